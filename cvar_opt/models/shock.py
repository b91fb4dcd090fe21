"""Losses over the horizon after a shock that has already cost something today."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.models.valuation import FixedValuation, LossColumns, Residual, Valuation, joined, side_by_side


@dataclass(frozen=True, eq=False)
class Shock:
    """What a stress has done to each position. All have shape (positions,), and money is at x = 1.

    Attributes:
        immediate: the money lost today. A later default costs that much less, and at least nothing.
        counted: the part of it that the model's losses in every rating hold too, and must not count again.
        scale: what is left of the value on which the model's losses in a rating are measured.
        settled: the positions in default, which lose nothing more.
    """

    immediate: Floats
    counted: Floats
    scale: Floats
    settled: Flags


class AfterShock(Valuation):
    """`before`, measured from the value that the shock leaves.

    `probabilities` are (obligors, planes), and `origin` is factors of 0, (1, factors).
    """

    def __init__(self, before: Valuation, shock: Shock, probabilities: Floats, origin: Floats) -> None:
        self.portfolio = before.portfolio
        self.claim_factor = before.claim_factor
        self._before = before
        self._alive = ~shock.settled
        self._scale = np.where(shock.settled, 0.0, shock.scale)
        offsets = np.tile(-shock.counted, (probabilities.shape[1], 1))
        on_default = before.outcome_losses(origin)[0, -1]
        # A bond that has fallen below its recovery gains nothing by a default, and its hedge loses nothing.
        sign = self.portfolio.credit_sign
        spent = sign * np.minimum(sign * shock.immediate, np.maximum(sign * on_default, 0))
        offsets[-1] = (1 - shock.scale) * on_default - spent
        self._offsets = FixedValuation(self.portfolio, np.where(self._alive, offsets, 0.0), probabilities)

    def outcome_losses(self, factors: Floats) -> Floats:
        return self._scale * self._before.outcome_losses(factors) + self._offsets.losses

    def obligor_losses(self, factors: Floats, holdings: Floats) -> Floats:
        scaled = self._before.obligor_losses(factors, self._scale * holdings)
        return scaled + self._offsets.obligor_losses(factors, holdings)

    def expected_losses(self) -> Floats:
        return self._scale * self._before.expected_losses() + self._offsets.expected_losses()

    def claims(self, factors: Floats) -> Floats:
        return np.where(self._alive, self._before.claims(factors), 0.0)

    def residuals(self, scale: Floats) -> tuple[Residual, ...]:
        return self._before.residuals(scale * self._scale)

    def columns(self) -> LossColumns:
        before = self._before.columns()
        scaled = before._replace(loss_map=sparse.csr_array(before.loss_map @ sparse.diags_array(self._scale)))
        return joined([scaled, self._offsets.columns()])

    def values(self, factors: Floats, outcomes: Integers) -> sparse.csr_array:
        return side_by_side([self._before.values(factors, outcomes), self._offsets.values(factors, outcomes)])


def after_shock(
    valuation: Valuation, shock: Shock | None, lapsing: Flags, probabilities: Floats, origin: Floats
) -> Valuation:
    """The valuation after any `shock`. The hedges that are `lapsing` (positions,) gain and lose nothing."""
    if shock is None and not lapsing.any():
        return valuation
    if shock is None:
        nothing = np.zeros(len(lapsing))
        shock = Shock(nothing, nothing, np.ones(len(lapsing)), lapsing)
    shock = replace(shock, settled=shock.settled | lapsing)
    after = AfterShock(valuation, shock, probabilities, origin)
    if isinstance(valuation, FixedValuation):
        return FixedValuation(valuation.portfolio, after.outcome_losses(origin)[0], probabilities, ~shock.settled)
    return after
