"""A book of positions with checked, canonical fields. Reading files and guessing headers is the job of `readers`."""

import copy
import datetime
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.confirm import confirming
from cvar_opt.common.labels import header_key
from cvar_opt.common.notes import Notes
from cvar_opt.portfolio import checks, costs, distress, doubts, hedges, maturities, returns, terms
from cvar_opt.portfolio.fields import DESCRIPTIONS, largest_currency, offer
from cvar_opt.portfolio.kinds import with_risky_cash_as_bonds
from cvar_opt.portfolio.labels import as_labels, in_order, with_text_labels
from cvar_opt.portfolio.positions import Positions
from cvar_opt.portfolio.table import Locate
from cvar_opt.spelling import flag

if TYPE_CHECKING:
    from cvar_opt.market.assumptions import Assumptions

_OWN_SCALE = "An assumption set gives PDs only for the agencies' ratings."


class Portfolio(Positions):
    """Positions, one per row of `table`. Position i is held at x_i times its reference exposure.

    Args:
        table: columns under their canonical names (`id`, `exposure`, `pd`, `lgd`, `yield`, …), money in one unit and
            every rate as a fraction. `price` is per 100 of par, and `maturity` is in years or holds dates. Other
            columns are kept for limits and reports. A blank `obligor` stands alone, and a blank `kind` is a bond.
            So is cash with a PD above 0. A hedge that has expired is left out.
        notes: how the table was read.
        locate: gives the place of (row number from 0, field) in the user's own file, for messages.
        left_out: the ids of rows that filters set aside, which a scenario file may still hold.
        headers: the kept column that holds `name`, `sector`, `seniority` or `spread_duration`, where its header is
            another word, as in {"sector": "Industry"}.
        as_of: the date of the holdings, where the export states one.
        fitted_date: with no `as_of`, the day that prices and yields point to. It only bounds the `terms`.
        base_currency: the code of the currency that the others in the column `currency` are hedged into. By default
            it is the largest.
        assumptions: the assumption set (`Assumptions`) that filled the table, for the models to draw on too.
        assumed: for each field, the positions whose value the user's files did not give, shape (positions,).
        outliers: by id, why a position's own figures are in doubt, as a clause. An optimizer does not buy these.
        dirty_prices: whether `price` includes accrued interest.
        pd_unit: the unit in which the file wrote its PDs. In `table` they are fractions all the same.
        confirm: the readings that a refusal of this book, or of a model of it, has offered to confirm.

    Attributes:
        table, notes, outliers: as above, with what the checks have changed or added. The table gains `term`, the
            bucket of each position's term such as "3-7y", unless it has such a column.
        base_currency: as above; "" if no currency is named.
        horizon: the years that the PDs and a model's losses span. Returns are yearly whatever it is.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        notes: Notes | None = None,
        locate: Locate | None = None,
        left_out: Iterable[str] = (),
        headers: Mapping[str, str] | None = None,
        as_of: datetime.date | None = None,
        fitted_date: datetime.date | None = None,
        base_currency: str | None = None,
        assumptions: "Assumptions | None" = None,
        assumed: Mapping[str, Flags] | None = None,
        outliers: Mapping[str, str] | None = None,
        dirty_prices: bool = False,
        pd_unit: str = "fraction",
        confirm: str | Iterable[str] = (),
    ) -> None:
        self.headers = dict(headers or {})
        self.outliers = dict(outliers or {})
        self.as_of = as_of
        self._fitted_date = fitted_date
        self._assumed = dict(assumed or {})
        self._locate = locate
        self.dirty_prices = dirty_prices
        self.pd_unit = pd_unit
        self.assumptions = assumptions
        self.confirmed = (confirm,) if isinstance(confirm, str) else tuple(confirm)
        self.left_out = tuple(left_out)
        self.base_currency = base_currency or ""
        self._settle(table, notes or Notes())

    def _settle(self, table: pd.DataFrame, notes: Notes) -> None:
        """Make `table` the book's, check it, and add what follows from it."""
        assumptions = self.assumptions
        self._set_table(with_text_labels(table))
        spelled = {header_key(header): header for header in reversed(self.table.columns)}
        found = {field: spelled[key] for field in DESCRIPTIONS if (key := header_key(field)) in spelled}
        self.headers = found | self.headers
        checks.check_positions(self)
        columns, kind_notes = with_risky_cash_as_bonds(self.table)
        self._set_table(self.table.assign(**columns))
        expired, expiry_notes = maturities.expired_hedges(self)
        if expired.any():
            self._leave_out(expired)
        recovery_notes = Notes()
        if assumptions is not None and self.is_assumed("lgd").any():
            self.table["lgd"], recovery_notes = distress.bounded_lgds(self, assumptions.market["most_recovery"])
        with confirming(self.confirmed):
            hedge_notes = hedges.tie_to_bonds(self)
        self.notes = notes + kind_notes + expiry_notes + recovery_notes + hedge_notes + checks.remarks(self)
        sizes = np.abs(self.exposure) * self.in_budget
        self.base_currency = self.base_currency or largest_currency(self.labels("currency"), sizes)
        self._add_term_buckets()
        self._add_assumed_costs()
        doubts.judge(self)
        if assumptions is not None:
            distress.doubt_distressed(self, assumptions.market["most_recovery"])

    def extended(self, rows: pd.DataFrame, assumed: Mapping[str, Flags], locate: Locate, notes: Notes) -> Self:
        """The book and then `rows`, checked anew. The other arguments are the constructor's, for those rows alone."""
        held = self.table if "obligor" in self.table else self.table.assign(obligor=self.table["id"])
        none = np.zeros(len(rows), bool)
        names = {*self._assumed, *assumed}
        longer = copy.copy(self)
        longer._assumed = {name: np.append(self.is_assumed(name), assumed.get(name, none)) for name in names}
        longer._locate = partial(_locate_beyond, self, locate)
        longer._settle(pd.concat([held, rows], ignore_index=True), self.notes + notes)
        return longer

    def _add_term_buckets(self) -> None:
        """A position with no duration goes by its maturity, and cash has no bucket."""
        years = np.where(np.isnan(self.terms), self._years_left, self.terms)
        years = np.where(self.is_dealt, years, np.nan)
        if not np.isnan(years).all() and terms.TERM not in map(header_key, self.table.columns):
            self.table[terms.TERM] = pd.Series(terms.buckets(years), dtype=object)

    def _add_assumed_costs(self) -> None:
        if self.assumptions is None or costs.COST in self.table:
            return
        assumed = costs.assumed_costs(self, self.assumptions.bid_offer)
        if not np.isnan(assumed).all():
            self.table[costs.COST] = assumed

    @property
    def assumed_costs(self) -> Floats:
        """What the assumption set says that a trade costs, as a fraction of the exposure traded, (positions,).

        It is 0 with no set, for cash, and with no agency's rating or no duration. The column `assumed_cost` has it too.
        """
        return np.nan_to_num(self.numbers(costs.COST))

    @property
    def cover(self) -> Floats:
        """The share of the horizon for which a hedge pays, shape (positions,); 1 for other positions."""
        return hedges.cover(self)

    @property
    def _years_left(self) -> Floats:
        return maturities.years_left(self, undated=self._fitted_date)

    @cached_property
    def terms(self) -> Floats:
        """Years of the par bond with each position's duration and yield, (positions,); NaN with no duration.

        A bond's term is at most its maturity. With no yield, 4.5% is taken.
        """
        # A future's maturity is that of the contract, and not of the bond behind it.
        years = np.where(self.in_budget, self._years_left, np.nan)
        return terms.par_terms(self.numbers("duration"), self.numbers("yield"), years)

    @cached_property
    def currencies(self) -> np.ndarray:
        """Each position's currency code, (positions,): the column `currency`, and the base currency for a blank."""
        codes = as_labels(self.table.get("currency"), len(self))
        return np.where(codes == "", self.base_currency, codes)

    def _leave_out(self, rows: Flags) -> None:
        kept = np.flatnonzero(~rows)
        self.left_out += tuple(self.table["id"][rows])
        self._set_table(self.table.iloc[kept].reset_index(drop=True))
        self._assumed = {field: assumed[kept] for field, assumed in self._assumed.items()}
        self.outliers = {id_: reason for id_, reason in self.outliers.items() if id_ not in self.left_out}
        if self._locate is not None:
            self._locate = partial(_locate_among, self._locate, kept)

    def __repr__(self) -> str:
        return (
            f"Portfolio({len(self):,} positions, {len(self.obligors):,} obligors, exposure {self.total_exposure:,.10g})"
        )

    def require(self, field: str, remedy: str, rows: Flags | None = None) -> Floats:
        """`numbers`, or an error ending in `remedy` if one of `rows` (by default all with credit risk) is blank."""
        values = self.numbers(field)
        blank = np.isnan(values) & (self.has_credit if rows is None else in_order(rows, self.ids))
        self.refuse(blank, field, f"no {field} is given. {remedy}")
        return np.nan_to_num(values)

    def outliers_bought(self, x: Floats) -> Notes:
        """A warning that names the `outliers` which the holdings `x`, multiples of shape (positions,), add to."""
        return doubts.purchases(self, in_order(x, self.ids))

    def obligor_pd(self) -> Floats:
        """Each obligor's probability of default, shape (obligors,); 0 for cash."""
        shared = self.obligor_numbers("pd")
        blank = np.isnan(shared[self.obligor_index]) & self.has_credit
        remedy = (
            f"Give one in a pd column ({flag('column', {'pd': 'HEADER'})}), add a table of PDs by rating with "
            f"{flag('join')}, or give {flag('transitions')}."
        )
        self.require("pd", f"{remedy} {offer() if self.assumptions is None else _OWN_SCALE}", blank)
        return np.nan_to_num(shared)

    def lgd(self) -> Floats:
        """Each position's mean loss given default as a fraction of par; for a hedge, the fraction it pays."""
        column = flag("column", {"lgd": "HEADER"})
        remedy = f"Give one in an lgd or recovery column ({column}), or use {flag('lgd', 0.6)}, say. {offer()}"
        return self.require("lgd", remedy)

    def loss_on_default(self) -> Floats:
        """Money lost at x = 1 when the obligor defaults: market value less recovery on par. Negative for a hedge."""
        return self.loss_given(self.lgd())

    def expected_default_losses(self) -> Floats:
        """PD times the loss on default, in money at x = 1, with no model. NaN where the PD or the LGD is not given.

        A hedge that ends early counts for its `cover`. Only a model can tell how often its seller fails when it is due.
        """
        given = self.numbers("pd")
        shared = self.first_of_obligors(given, ~np.isnan(given), np.nan)
        chance = np.where(np.isnan(given), shared[self.obligor_index], given)
        return np.where(self.has_credit, chance * self.cover * self.loss_given(self.numbers("lgd")), 0.0)

    def expected_returns(self, expected_losses: Floats | None) -> tuple[Floats | None, Notes]:
        """Expected return in a year, in money at x = 1 (None with no return data), and a note on its source.

        It is `expected_return`, else `spread` or `yield` less the expected loss. A hedge earns its expected payout
        less its `premium`, and cash with no figure earns 0. Any other blank is an error. `expected_losses` is money at
        x = 1 over the `horizon`, or None where nothing reliable gives it, and then PD × LGD must.

        A bond in another currency earns its spread over the base currency's rate. Where the PD is assumed, the return
        lies between the risk-free rate and the set's `most_premium` above it, and never above the yield.
        """
        losses = None if expected_losses is None else in_order(expected_losses, self.ids)
        return returns.expected_returns(self, losses, self.expected_default_losses(), self.assumptions)


def _locate_among(locate: Locate, kept: Integers, row: int, field: str) -> str:
    return locate(int(kept[row]), field)


def _locate_beyond(book: Portfolio, of_further: Locate, row: int, field: str) -> str:
    return book.locate(row, field) if row < len(book) else of_further(row - len(book), field)
