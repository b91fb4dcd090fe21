"""Newton steps to the true optimum, each of them a linear program.

What is left of the noise in an importance sample is which obligors happened to default. A precise gradient g has none
of it. Near holdings y, the true CVaR is g @ x plus a curvature, and the sample knows the curvature well. So each step
minimises the sample's CVaR plus c @ x, where c is g less the sample's own gradient.

An LP ends on a vertex, and a sample's vertices lie far apart. So the sample is also zoomed: with f its CVaR,
f(y + K·(x − y))/K² has the curvature of f and vertices K times as close. That is again the CVaR of a set of scenarios:
each position's loss over K, plus an offset that draws the book's loss in each scenario toward its CVaR.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.jobs.changed_losses import rescaled
from cvar_opt.jobs.sources.base import Drawn
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.terms import Correction, CVaRTerm, Risk, RiskTerm
from cvar_opt.measures.tail import tail, tail_scatter, tail_weights
from cvar_opt.sampling.conditional.gradient import Gradient, Quadrature
from cvar_opt.scenarios.loss_matrix import LossMatrix

# Past this the loss near VaR is too lumpy for a smooth gradient to describe.
_MOST_ROUGHNESS = 0.01
# The share of CVaR by which the gradient may differ from the sample, whose own error is a tenth of that.
_MOST_DISAGREEMENT = 0.03


class NotCorrected(Exception):
    """The correction does not suit this book or this sample. The message is a clause that says why."""


class Corrected(NamedTuple):
    """What to solve: scenarios, and what to add to each of the mandate's terms."""

    samples: Drawn
    corrections: list[Correction] | None = None

    def solve(self, bound: BoundMandate, *, explain: bool = False, **options: Any) -> Solution:
        """The mandate's optimum on this program. `options` are those of `BoundMandate.solve`."""
        return bound.solve(self.samples, corrections=self.corrections, explain=explain, **options)

    def risks(self, bound: BoundMandate, x: Floats) -> Floats:
        """What this program takes each of the mandate's terms to be at the holdings x, in money."""
        assert self.corrections is not None
        pairs = zip(bound.terms, self.corrections, strict=True)
        return np.concatenate([Risk(term, self.samples[term.stress], *added).measure(x) for term, added in pairs])


class Expansion(NamedTuple):
    """The precise gradient of each of a mandate's terms at the holdings `x`.

    `cvars` are the sample's own figures there. Gradients are scaled to them, so that only the direction is corrected,
    and a limit that the corrected program meets is met on the plain sample too.
    """

    bound: BoundMandate
    x: Floats
    gradients: list[Gradient]
    cvars: Floats

    @property
    def is_of_market(self) -> bool:
        """Whether market values move, so that CVaR is nearly linear."""
        return all(gradient.is_of_market for gradient in self.gradients)

    def slopes(self, kept: Flags | slice = slice(None)) -> list[Floats]:
        """For each term, ∂CVaR/∂x from the gradient's batches `kept`."""
        found = [gradient.of(kept) for gradient in self.gradients]
        terms = zip(self.bound.terms, found, self.cvars, strict=True)
        return [slope * cvar / (slope @ term.position(self.x)) for term, slope, cvar in terms]

    def program(self, samples: Drawn, zoom: float, kept: Flags | slice = slice(None)) -> Corrected:
        """The LP whose terms have the precise gradients at `x` and the curvature of `samples`."""
        corrections = []
        for term, slope in zip(self.bound.terms, self.slopes(kept), strict=True):
            matrix, losses, weights = self._tail(term, samples)
            offset = (1 / zoom**2 - 1 / zoom) * (losses - weights @ losses)
            corrections.append(Correction(slope - matrix.weighted_sums(weights) / zoom, offset))
        return Corrected({stress: rescaled(each, 1 / zoom) for stress, each in samples.items()}, corrections)

    def _tail(self, term: RiskTerm, samples: Drawn) -> tuple[LossMatrix, Floats, Floats]:
        """The term's scenarios, its loss in each at `x`, and each one's share of its tail."""
        assert isinstance(term, CVaRTerm)
        scenarios = samples[term.stress]
        losses = scenarios.matrix.times(term.position(self.x))
        return scenarios.matrix, losses, tail_weights(losses, scenarios.probabilities, term.measure)

    def distance(self, x: Floats, samples: Drawn) -> float:
        """How far the step to `x` scatters the losses in the tail, over CVaR less VaR: the most of any term."""
        found = []
        for term in self.bound.terms:
            assert isinstance(term, CVaRTerm)
            matrix, losses, weights = self._tail(term, samples)
            var, cvar = tail(losses, samples[term.stress].probabilities, term.measure)
            found.append(tail_scatter(weights, matrix.times(x - self.x)) / (cvar - var) if cvar > var else np.inf)
        return float(max(found))

    def tightened(self, x: Floats, samples: Drawn) -> "Expansion":
        """With each limited term raised by twice what the plain sample finds its limit to be exceeded by at `x`."""
        cvars = [
            cvar + 2 * max(term.risk(x, samples) - term.max, 0) if isinstance(term.max, float) else cvar
            for term, cvar in zip(self.bound.terms, self.cvars, strict=True)
        ]
        return self._replace(cvars=np.array(cvars))

    def risks_at(self, other: "Expansion") -> Floats:
        """Each term at the holdings of `other`, by the trapezoid rule on the precise gradients at both ends.

        Near the optimum this is far more exact than the difference of two CVaRs.
        """
        return self.cvars + np.add(self.slopes(), other.slopes()) @ (other.x - self.x) / 2


def expand(
    bound: BoundMandate, samples: Drawn, quadratures: Mapping[str | None, Quadrature], x: Floats, effort: float
) -> Expansion:
    """With the share `effort` of each quadrature's draws. `NotCorrected` if the sample's own gradient is the better."""
    gradients = []
    cvars = []
    for term in bound.terms:
        assert isinstance(term, CVaRTerm)
        scenarios = samples[term.stress]
        position = term.position(x)
        var, cvar = tail(scenarios.matrix.times(position), scenarios.probabilities, term.measure)
        gradient = quadratures[term.stress].gradient(position, term.measure, var, effort)
        if not (gradient.roughness <= _MOST_ROUGHNESS and np.all(gradient.density > 0)):
            raise NotCorrected("the tail is made of too few defaults for a smooth gradient to describe it")
        # By Euler's theorem the gradient times the holdings is the CVaR, which the sample has measured too.
        if not abs(gradient.of() @ position - cvar) < _MOST_DISAGREEMENT * cvar:
            raise NotCorrected(f"the gradient and the scenarios disagree on the {term.name}")
        gradients.append(gradient)
        cvars.append(cvar)
    return Expansion(bound, x, gradients, np.array(cvars))
