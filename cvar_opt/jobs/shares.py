"""Each position's or segment's share of a book's risk, capital and return, as tables."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats, Integers, sums_by
from cvar_opt.jobs.segments import Grouping
from cvar_opt.jobs.sources.base import Source
from cvar_opt.measures.contributions import Contributions

SegmentContributions = Callable[[Integers | None], Contributions]
"""The contributions of the positions, or of the segments that their labels number from 0."""


def capital_columns(
    source: Source, holdings: Floats, capital: float | None, cvar_contributions: Floats, labels: Integers | None = None
) -> dict[str, Floats]:
    """What each position, or each segment of `labels`, earns in a year and uses of the book's economic `capital`.

    Capital is shared in proportion to the contribution to CVaR less the expected loss, so it adds up. A return on a
    share that is not above zero is unknown, like any figure that the source does not give.
    """

    def summed(at_one: Floats | None) -> Floats:
        money = holdings * (np.nan if at_one is None else at_one)
        return money if labels is None else sums_by(labels, money)

    returns = summed(source.returns.values)
    losses = summed(source.expected_losses)
    unexpected = cvar_contributions - losses
    shares = (np.nan if capital is None else capital) * unexpected / (unexpected.sum() or np.inf)
    return {
        "expected_return": returns,
        "return_on_cvar": returns / np.where(cvar_contributions > 0, cvar_contributions, np.nan),
        "expected_loss": losses,
        "economic_capital": shares + 0.0,
        # Where VaR is below the expected loss there is no capital, and only a hedge's share of it would be positive.
        "raroc": returns / np.where((shares > 0) & (unexpected > 0), shares, np.nan),
    }


@dataclass(frozen=True, eq=False)
class Shares:
    """What the tables of one book are made from. `active` has its position less a benchmark, and that one's sums."""

    source: Source
    holdings: Floats
    capital: float | None
    summed: SegmentContributions
    active: tuple[Floats, SegmentContributions] | None = None

    def by_position(self) -> pd.DataFrame:
        return pd.DataFrame({"id": self.source.portfolio.ids} | self._columns(None))

    def by_segment(self, segments: Grouping) -> pd.DataFrame:
        """The column `group` names each. Segments of several columns also have their value in each of those."""
        columns = {"group": segments.names} | self._columns(segments.labels)
        values = {f"by_{name}" if name in columns else name: cells for name, cells in segments.values.items()}
        return pd.DataFrame({"group": segments.names} | (values if len(values) > 1 else {}) | columns)

    def _columns(self, labels: Integers | None) -> dict[str, Floats]:
        whole = self.summed(labels)
        columns = {
            "exposure": self._exposures(self.holdings, labels),
            "var_contribution": whole.var,
            "var_contribution_stderr": whole.var_stderr,
            "cvar_contribution": whole.cvar,
            "cvar_contribution_stderr": whole.cvar_stderr,
            **capital_columns(self.source, self.holdings, self.capital, whole.cvar, labels),
        }
        if self.active is None:
            return columns
        position, summed = self.active
        active = summed(labels)
        # Protection that is bought is an underweight.
        signed = np.where(self.source.portfolio.credit_sign < 0, -position, position) + 0.0
        return columns | {
            "active_exposure": self._exposures(signed, labels),
            "active_cvar_contribution": active.cvar,
            "active_cvar_contribution_stderr": active.cvar_stderr,
        }

    def _exposures(self, holdings: Floats, labels: Integers | None) -> Floats:
        """A segment's leaves out its hedges, as the book's does."""
        book = self.source.portfolio
        exposures = holdings * (book.reference_exposure if self.source.has_exposures else np.nan)
        return exposures if labels is None else sums_by(labels, np.where(book.in_budget, exposures, 0))
