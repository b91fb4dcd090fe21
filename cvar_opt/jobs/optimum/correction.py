"""Newton steps to the true optimum, each of them a linear program.

What is left of the noise in an importance sample is which obligors happened to default. A precise gradient g has none
of it. Near holdings y, the true CVaR is g @ x plus a curvature, and the sample knows the curvature well. So each step
minimises the sample's CVaR plus c @ x, where c is g less the sample's own gradient.

An LP ends on a vertex, and a sample's vertices lie far apart. So the sample is also zoomed: with f its CVaR,
f(y + K·(x − y))/K² has the curvature of f and vertices K times as close. That is again the CVaR of a set of scenarios:
each position's loss over K, and one more column that draws the book's loss toward its VaR.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.jobs.extra_column import with_column
from cvar_opt.jobs.sources.base import Drawn
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.terms import CVaRTerm
from cvar_opt.measures.tail import tail, tail_scatter, tail_weights
from cvar_opt.sampling.conditional.gradient import Gradient, Quadrature
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Past this the loss near VaR is too lumpy for a smooth gradient to describe.
_MOST_ROUGHNESS = 0.01
# The share of CVaR by which the gradient may differ from the sample.
_MOST_DISAGREEMENT = 0.03


class Corrected(NamedTuple):
    """What to solve: scenarios, and a vector to add to each of the mandate's terms."""

    samples: Drawn
    corrections: list[Floats | None] | None = None


class Expansion(NamedTuple):
    """The precise gradient of each of a mandate's terms at the holdings `x`.

    `cvars` are the sample's own figures there. Gradients are scaled to them, so that only the direction is corrected,
    and a limit that the corrected program meets is met on the plain sample too.
    """

    bound: BoundMandate
    x: Floats
    gradients: list[Gradient]
    cvars: list[float]

    def slopes(self, kept: Flags | slice = slice(None)) -> list[Floats]:
        """For each term, ∂CVaR/∂x from the gradient's batches `kept`."""
        found = [gradient.of(kept) for gradient in self.gradients]
        terms = zip(self.bound.terms, found, self.cvars, strict=True)
        return [slope * cvar / (slope @ term.position(self.x)) for term, slope, cvar in terms]

    def program(self, samples: Drawn, zoom: float, kept: Flags | slice = slice(None)) -> Corrected:
        """The LP whose terms have the precise gradients at `x` and the curvature of `samples`."""
        zoomed = {}
        corrections = list[Floats | None]()
        for term, slope in zip(self.bound.terms, self.slopes(kept), strict=True):
            assert isinstance(term, CVaRTerm)
            scenarios = samples[term.stress]
            position = term.position(self.x)
            losses = scenarios.matrix.times(position)
            if term.stress not in zoomed:
                pull = (1 / zoom**2 - 1 / zoom) * slope / (slope @ position)
                centred = losses - tail(losses, scenarios.probabilities, term.measure)[0]
                zoomed[term.stress] = with_column(scenarios, centred, pull, scale=1 / zoom)
            weights = tail_weights(losses, scenarios.probabilities, term.measure)
            corrections.append(slope - zoomed[term.stress].matrix.weighted_sums(weights))
        return Corrected(samples | zoomed, corrections)

    def distance(self, x: Floats, samples: Drawn) -> float:
        """How far the step to `x` scatters the losses in the tail, over CVaR less VaR: the most of any term."""
        found = []
        for term in self.bound.terms:
            assert isinstance(term, CVaRTerm)
            matrix = samples[term.stress].matrix
            probabilities = samples[term.stress].probabilities
            losses = matrix.times(term.position(self.x))
            moved = matrix.times(x - self.x)
            weights = tail_weights(losses, probabilities, term.measure)
            (var, cvar) = tail(losses, probabilities, term.measure)
            found.append(tail_scatter(weights, moved) / (cvar - var) if cvar > var else np.inf)
        return float(max(found))

    def tightened(self, x: Floats, samples: Drawn) -> "Expansion":
        """With each limited term raised by twice what the plain sample finds its limit to be exceeded by at `x`."""
        cvars = [
            cvar + 2 * max(term.risk(x, samples) - term.max, 0) if isinstance(term.max, float) else cvar
            for term, cvar in zip(self.bound.terms, self.cvars, strict=True)
        ]
        return self._replace(cvars=cvars)

    def tangent(self) -> Corrected:
        """The LP with no curvature at all. CVaR is convex, so its optimum is a bound on the true one."""
        slopes = self.slopes()
        terms = self.bound.terms
        main = ScenarioSet(slopes[0][None], ids=self.bound.portfolio.ids)
        return Corrected(dict.fromkeys([None, *(term.stress for term in terms)], main), [g - slopes[0] for g in slopes])


def near_optimum(bound: BoundMandate, program: Corrected, start: Floats) -> Floats:
    """An estimate of the optimum where one can be had, and else HiGHS's."""
    x = bound.estimate(program.samples, start=start, corrections=program.corrections)
    return (
        bound.solve(program.samples, start=start, corrections=program.corrections, explain=False).x if x is None else x
    )


def expand(
    bound: BoundMandate, samples: Drawn, quadratures: Mapping[str | None, Quadrature], x: Floats, effort: float
) -> Expansion | None:
    """With the share `effort` of each quadrature's draws. None where the sample's own gradient is the better one."""
    gradients = []
    cvars = []
    for term in bound.terms:
        if not isinstance(term, CVaRTerm) or term.stress not in quadratures:
            return None
        scenarios = samples[term.stress]
        position = term.position(x)
        var, cvar = tail(scenarios.matrix.times(position), scenarios.probabilities, term.measure)
        gradient = quadratures[term.stress].gradient(position, term.measure, var, effort)
        if not (gradient.roughness <= _MOST_ROUGHNESS and np.all(gradient.density > 0)):
            return None
        # By Euler's theorem the gradient times the holdings is the CVaR, which the sample has measured too.
        if not abs(gradient.of() @ position - cvar) < _MOST_DISAGREEMENT * cvar:
            return None
        gradients.append(gradient)
        cvars.append(cvar)
    return Expansion(bound, x, gradients, cvars) if gradients else None
