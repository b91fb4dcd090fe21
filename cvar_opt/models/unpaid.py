"""What a hedge fails to pay, because it ends before the default comes or its seller defaults too.

Each default is given a time, uniform over the horizon, so a hedge that ends early pays in full or not at all. To scale
its payout would give the same mean, but would hide the years in which the whole loss is borne, and those are the tail.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers, sums_by
from cvar_opt.models import double_default
from cvar_opt.models.downturn import Downturn
from cvar_opt.models.latent import Bands
from cvar_opt.models.parts import Parts
from cvar_opt.models.valuation import LossColumns, Residual, Valuation, joined, plus_on_default


class ModelSoFar(Protocol):
    """What is needed of a `CreditModel`, with the residuals that it has so far."""

    parts: Parts
    factor_names: tuple[str, ...]
    states: tuple[str, ...]
    residuals: tuple[Residual, ...]

    def chances(self, factors: Floats) -> Floats: ...


def unpaid_hedges(
    model: ModelSoFar, valuation: Valuation, bands: Bands | Floats, downturn: Downturn | None
) -> tuple[Residual, ...]:
    """The residual `Unpaid`, if any hedge may fail. `bands` are the copula's, or else the outcomes' means."""
    book = valuation.portfolio
    may_fail = (book.cover > 0) & ((book.cover < 1) | (book.seller_index >= 0))
    if model.parts.shock is not None:
        may_fail &= ~model.parts.shock.settled
    return (Unpaid(model, valuation, bands, downturn, np.flatnonzero(may_fail)),) if may_fail.any() else ()


class Unpaid(Residual):
    """Takes back what the valuation and the earlier residuals credit to the positions `hedges`.

    A hedge that has ended is worth nothing at the horizon. One whose seller has defaulted gains nothing, but still owes
    what it has lost. Each hedge has a column for each source, so that a gain is taken from where it was counted.
    """

    is_additive = False

    def __init__(
        self,
        model: ModelSoFar,
        valuation: Valuation,
        bands: Bands | Floats,
        downturn: Downturn | None,
        hedges: Integers,
    ) -> None:
        book = valuation.portfolio
        rows = np.isin(np.arange(len(book)), hedges)
        early = "Hedges that end before the horizon pay only on the defaults that come before they end"
        remedy = "Give one that will be renewed its later maturity."
        self.notes = book.assumption(rows & (book.cover < 1), early, remedy)
        sold = rows & (book.seller_index >= 0)
        self.notes += book.assumption(sold, "Hedges pay nothing if their seller defaults within the horizon")
        self._valuation = valuation
        self._earlier = model.residuals
        self._chances = model.chances
        self._states = len(model.states)
        self._origin = np.zeros((1, len(model.factor_names)))
        self._bands = bands
        self._downturn = downturn
        self._hedges = hedges
        self._owners = book.obligor_index[hedges]
        self._sellers = book.seller_index[hedges]
        self._cover = book.cover[hedges]
        # What a stress has cost a hedge today is undone with the rest.
        shock = model.parts.shock
        self._immediate = np.zeros(len(hedges)) if shock is None else shock.immediate[hedges]
        self._by_plane = valuation.outcome_losses(self._origin)[0][:, hedges] + self._immediate
        self._in_force = np.vstack([np.tile(self._cover == 1, (len(self._by_plane) - 1, 1)), self._cover])

        earlier = [valuation.columns(), *(residual.columns() for residual in self._earlier)]
        self._sources = tuple(dict.fromkeys(["default", *joined(earlier).sources.tolist()]))
        self._maps = [self._by_source(columns) for columns in earlier]

    def _by_source(self, columns: LossColumns) -> sparse.csr_array:
        """The map from these columns to this residual's own."""
        of_hedges = columns.loss_map[:, self._hedges]
        masks = (sparse.diags_array((columns.sources == source).astype(float)) for source in self._sources)
        return sparse.hstack([mask @ of_hedges for mask in masks], format="csr")

    def columns(self) -> LossColumns:
        places = sparse.eye_array(len(self._valuation.portfolio), format="csr")[self._hedges]
        return joined([LossColumns.of(source, places) for source in self._sources])

    def values(
        self, factors: Floats, outcomes: Integers, rng: np.random.Generator, earlier: Sequence[sparse.csr_array]
    ) -> sparse.csr_array:
        defaults = outcomes == self._states - 1 if self._states else outcomes
        counts = defaults[:, self._owners]
        losses = np.sum([(block @ to_own).toarray() for block, to_own in zip(earlier, self._maps, strict=True)], axis=0)
        losses = losses.reshape(len(outcomes), len(self._sources), len(self._hedges))
        losses[:, 0] += self._immediate * (1 if self._states else counts)
        has_failed = (defaults[:, self._sellers] > 0) & (self._sellers >= 0)
        kept = np.where(has_failed & (losses.sum(axis=1) < 0), 0.0, self._share_in_time(counts, rng))
        return sparse.csr_array(((kept - 1)[:, None] * losses).reshape(len(outcomes), -1))

    def _share_in_time(self, counts: Integers, rng: np.random.Generator) -> Floats:
        """The share of these defaults (draws, hedges) that come before the hedge ends; with none, whether it lasts."""
        shares = np.tile((self._cover == 1).astype(float), (len(counts), 1))
        short = np.flatnonzero(self._cover < 1)
        owners, places = np.unique(self._owners[short], return_inverse=True)
        counts = counts[:, short]
        for event in range(int(counts.max(initial=0))):
            # All the hedges on one obligor see the same time.
            times = rng.random((len(counts), len(owners)))[:, places]
            shares[:, short] += ((counts > event) & (times < self._cover[short])) / np.maximum(counts, 1)
        return shares

    def added_to_outcomes(self, losses: Floats, factors: Floats) -> Floats:
        """With the mean over a default's time. A seller's default is no outcome of the hedge's own obligor."""
        losses = np.array(losses, order="C")
        losses[:, :, self._hedges] = self._in_force * (losses[:, :, self._hedges] + self._immediate) - self._immediate
        return losses

    def added_to_obligors(self, losses: Floats, factors: Floats, holdings: Floats) -> Floats:
        """As `added_to_outcomes`. For samplers to aim by, a seller's default costs what it owes when it owes any.

        Its mean over all years is next to nothing, and would leave the double defaults of a hedged book undrawn.
        """
        held = holdings[self._hedges]
        count = losses.shape[2]
        if self._states and (self._cover < 1).any():
            ended = np.zeros(len(holdings))
            ended[self._hedges] = held * (self._cover < 1)
            survives = (np.arange(self._states) < self._states - 1)[:, None]
            losses = losses - survives * self._valuation.obligor_losses(factors, ended)
        payouts = -held * self._by_plane[-1]
        on_default = sums_by(self._owners, payouts * (1 - self._cover), count)[None]
        if not (sold := (self._sellers >= 0) & (held != 0)).any():
            return plus_on_default(losses, on_default)
        sellers, places = np.unique(self._sellers[sold], return_inverse=True)
        owners, rows = np.unique(self._owners[sold], return_inverse=True)
        at_stake = sparse.coo_array(((payouts * self._cover)[sold], (rows, places))).toarray()
        chances = self._chances(factors)[:, -1, owners]
        owes = -np.expm1(-chances @ (at_stake != 0))
        total = plus_on_default(losses, np.broadcast_to(on_default, (len(factors), count)))
        total[:, -1, sellers] += chances @ at_stake / np.where(owes > 0, owes, 1)
        return total

    def expected_losses(self) -> Floats:
        """Where a payout moves with the market, what is unpaid is valued with the market unmoved."""
        expected = np.zeros(len(self._valuation.portfolio))
        bands = self._bands
        chances = (bands.probabilities if isinstance(bands, Bands) else bands)[self._owners].T
        of_recovery = np.zeros(len(self._hedges))
        for residual in self._earlier:
            of_recovery += np.broadcast_to(residual.expected_losses(), expected.shape)[self._hedges]
        whole = self._valuation.expected_losses()[self._hedges] + of_recovery + self._immediate * chances.sum(axis=0)
        on_default = chances[-1] * self._by_plane[-1] + of_recovery
        expected[self._hedges] = np.where(self._cover < 1, self._cover * on_default - whole, 0.0)
        if (sold := np.flatnonzero(self._sellers >= 0)).size:
            expected[self._hedges[sold]] += self._lost_with_sellers(sold)
        return expected

    def _lost_with_sellers(self, sold: Integers) -> Floats:
        """The mean gain that the hedges numbered `sold` would have had in the years when their sellers default."""
        pairs = np.array([self._owners[sold], self._sellers[sold]])
        gains = np.maximum(-self._in_force * self._by_plane, 0)[:, sold]
        if not isinstance(self._bands, Bands):
            return np.sum(double_default.of_counts(self._chances, self._origin, pairs) * gains, axis=0)
        together = double_default.of_states(self._bands, pairs)
        lost = np.sum(together * gains, axis=0)
        if self._downturn is None:
            return lost
        rows = self._hedges[sold]
        curves = self._downturn.curves[rows]
        times_lgd = double_default.of_states(self._bands, pairs, self._downturn.k[curves])[-1]
        excess = np.where(curves < 0, 0.0, times_lgd - self._valuation.portfolio.numbers("lgd")[rows] * together[-1])
        return lost - excess * self._cover[sold] * self._valuation.claims(self._origin)[0, rows]
