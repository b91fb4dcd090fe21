"""A book of positions with checked, canonical fields. Reading files and guessing headers is the job of `readers`."""

import copy
import datetime
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.confirm import confirming
from cvar_opt.common.labels import header_key
from cvar_opt.common.notes import Note, Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio import checks, doubts, hedges, maturities, returns
from cvar_opt.portfolio.fields import DESCRIPTIONS, offer
from cvar_opt.portfolio.government import government_bonds
from cvar_opt.portfolio.kinds import ROLES, with_risky_cash_as_bonds
from cvar_opt.portfolio.labels import as_labels, in_order, with_text_labels
from cvar_opt.spelling import flag

Locate = Callable[[int, str], str]
_OWN_SCALE = "An assumption set gives PDs only for the agencies' ratings."


class Portfolio:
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
        assumptions: the assumption set (`Assumptions`) that filled the table, for the models to draw on too.
        assumed: for each field, the positions whose value the user's files did not give, shape (positions,).
        outliers: by id, why a position's own figures are in doubt, as a clause. An optimizer does not buy these.
        dirty_prices: whether `price` includes accrued interest.
        confirm: the readings that a refusal of this book, or of a model of it, has offered to confirm.

    Attributes:
        horizon: the years that the PDs and a model's losses span. Returns are yearly whatever it is.
    """

    horizon = 1.0

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        notes: Notes | None = None,
        locate: Locate | None = None,
        left_out: Iterable[str] = (),
        headers: Mapping[str, str] | None = None,
        as_of: datetime.date | None = None,
        assumptions: Any = None,
        assumed: Mapping[str, Flags] | None = None,
        outliers: Mapping[str, str] | None = None,
        dirty_prices: bool = False,
        confirm: str | Iterable[str] = (),
    ) -> None:
        self.outliers = dict(outliers or {})
        self.dirty_prices = dirty_prices
        self.as_of = as_of
        self.assumptions = assumptions
        self.confirmed = (confirm,) if isinstance(confirm, str) else tuple(confirm)
        self._assumed = dict(assumed or {})
        self.left_out = tuple(left_out)
        self.table = with_text_labels(table)
        spelled = {header_key(header): header for header in reversed(self.table.columns)}
        self.headers = {field: spelled[key] for field in DESCRIPTIONS if (key := header_key(field)) in spelled}
        self.headers |= headers or {}
        self._locate = locate
        self.ids: tuple[str, ...] = tuple(self.table["id"].tolist())
        checks.check_positions(self)
        columns, kind_notes = with_risky_cash_as_bonds(self.table)
        self._set_table(self.table.assign(**columns))
        expired, expiry_notes = maturities.expired_hedges(self)
        if expired.any():
            self._leave_out(expired)
        with confirming(self.confirmed):
            hedge_notes = hedges.tie_to_bonds(self)
        self.notes = (notes or Notes()) + kind_notes + expiry_notes + hedge_notes + checks.remarks(self)
        doubts.judge(self)

    def _set_table(self, table: pd.DataFrame) -> None:
        self.table = table
        for name, member in vars(Portfolio).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)

    def _leave_out(self, rows: Flags) -> None:
        kept = np.flatnonzero(~rows)
        self.left_out += tuple(self.table["id"][rows])
        self._set_table(self.table.iloc[kept].reset_index(drop=True))
        self.ids = tuple(self.table["id"].tolist())
        self._assumed = {field: assumed[kept] for field, assumed in self._assumed.items()}
        self.outliers = {id_: reason for id_, reason in self.outliers.items() if id_ not in self.left_out}
        if self._locate is not None:
            self._locate = partial(_locate_among, self._locate, kept)

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return (
            f"Portfolio({len(self):,} positions, {len(self.obligors):,} obligors, exposure {self.total_exposure:,.10g})"
        )

    def with_table(self, table: pd.DataFrame, notes: Notes | None = None) -> "Portfolio":
        """The same positions, in the same order, with the unchecked figures of `table`, and more `notes`."""
        other = copy.copy(self)
        other._set_table(table)
        other.notes = self.notes + (notes or Notes())
        return other

    def locate(self, row: int, field: str) -> str:
        """Where a cell came from, to open a message with: "bonds.csv, row 4, column 'PD'"."""
        return self._locate(row, field) if self._locate else f"position {self.ids[row]!r}, column {field!r}"

    def has(self, field: str) -> bool:
        """Whether any position has a value in this field or kept column."""
        field = self.headers.get(field, field)
        return field in self.table and bool(self.table[field].notna().any())

    def labels(self, field: str) -> np.ndarray:
        """A field or kept column, such as `name` or `sector`, as text, shape (positions,); "" where blank."""
        return as_labels(self.table.get(self.headers.get(field, field)), len(self))

    def assumption(self, rows: Flags, point: str, detail: str = "") -> Notes:
        """The assumption `point` with the ids of `rows` (positions,), or nothing if there are none."""
        if not rows.any():
            return Notes()
        return Notes(assumptions=(Note(point, items=self.table["id"][rows], detail=detail),))

    def doubt(self, rows: Flags, reason: str) -> None:
        """Make `rows` (positions,) `outliers`, for a `reason` such as "it has matured". Copies are not changed."""
        added = [id_ for id_ in self.table["id"][rows] if id_ not in self.outliers]
        self.outliers = self.outliers | dict.fromkeys(added, reason)

    def outliers_bought(self, x: Floats) -> Notes:
        """A warning that names the `outliers` which the holdings `x`, multiples of shape (positions,), add to."""
        return doubts.purchases(self, in_order(x, self.ids))

    def is_assumed(self, field: str) -> Flags:
        """The positions whose `field` was assumed or implied, not read from the user's files, shape (positions,)."""
        return self._assumed.get(field, np.zeros(len(self), bool))

    def numbers(self, field: str) -> Floats:
        """A field or kept column as floats, shape (positions,), NaN where blank or absent."""
        field = self.headers.get(field, field)
        if field not in self.table:
            return np.full(len(self), np.nan)
        column = self.table[field]
        if pd.api.types.is_datetime64_any_dtype(column):
            raise InputError(f"{self.locate(0, field)}: this column holds dates. Use a column of numbers here.")
        values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
        for row in np.flatnonzero(np.isnan(values) & column.notna().to_numpy())[:1]:
            raise InputError(f"{self.locate(int(row), field)}: {column.iloc[row]!r} is not a number. Write one there.")
        return values

    def require(self, field: str, remedy: str, rows: Flags | None = None) -> Floats:
        """`numbers`, or an error ending in `remedy` if one of `rows` (all but cash by default) is blank."""
        values = self.numbers(field)
        blank = np.flatnonzero(np.isnan(values) & (~self.is_cash if rows is None else in_order(rows, self.ids)))
        if blank.size:
            raise InputError(f"{self.locate(int(blank[0]), field)}: no {field} is given. {remedy}")
        return np.nan_to_num(values)

    def suffixes(self, prefix: str) -> tuple[str, ...]:
        """What follows `prefix` in the column names, in order: "loading_" gives the factors' names."""
        return tuple(name.removeprefix(prefix) for name in self.table.columns if name.startswith(prefix))

    @cached_property
    def kinds(self) -> np.ndarray:
        """Each position's kind, shape (positions,): "bond", "cds" or "cash"."""
        stated = self.labels("kind")
        return np.where(np.isin(stated, list(ROLES)), stated, "bond")

    def _by_role(self, column: str) -> np.ndarray:
        figures = [getattr(role, column) for role in ROLES.values()]
        return np.select([self.kinds == kind for kind in ROLES], figures, figures[0])

    @cached_property
    def in_budget(self) -> Flags:
        """Positions that are paid for, and so count in the budget and in weights."""
        return self._by_role("in_budget")

    @cached_property
    def budget_used(self) -> Floats:
        """The money of the budget that each position uses at x = 1."""
        return np.where(self.in_budget, self.reference_exposure, 0.0)

    @cached_property
    def is_dealt(self) -> Flags:
        """Positions whose change is an order. The others settle the orders."""
        return self._by_role("is_dealt")

    @cached_property
    def credit_sign(self) -> Floats:
        """1 where a default of the obligor is a loss at x = 1, −1 where it is a gain, and 0 with no credit risk."""
        return self._by_role("credit_sign")

    @cached_property
    def has_credit(self) -> Flags:
        """Positions whose value depends on their obligor."""
        return self.credit_sign != 0

    @cached_property
    def credit_exposure(self) -> Floats:
        """The value that is at stake on the obligor at x = 1, in money; negative for protection."""
        return self.credit_sign * self.reference_exposure

    @cached_property
    def claim(self) -> Floats:
        """The claim in default at x = 1, on which recovery is paid, in money; negative for protection."""
        return self.credit_sign * self.reference_par

    @cached_property
    def is_debt(self) -> Flags:
        """Money lent to an obligor: bonds, loans and the like."""
        return self.in_budget & self.has_credit

    @cached_property
    def is_cash(self) -> Flags:
        """Positions that use budget and never lose."""
        return self.kinds == "cash"

    @cached_property
    def is_hedge(self) -> Flags:
        """Protection bought (`cds`): pays on its obligor's default and uses no budget."""
        return self.kinds == "cds"

    @cached_property
    def is_government(self) -> Flags:
        """Bonds that count as free of credit risk: marked as a government's, with no rating or yield against it."""
        return self.is_debt & government_bonds(
            self.labels("rating"), self.labels("sector"), *map(self.numbers, ("spread", "pd", "yield"))
        )

    @cached_property
    def exposure(self) -> Floats:
        """Today's market value (protection bought, for a hedge), shape (positions,). 0 marks a candidate."""
        return self.numbers("exposure")

    @cached_property
    def total_exposure(self) -> float:
        """Today's budget: the exposure of everything but hedges."""
        return float(self.exposure[~self.is_hedge].sum())

    @cached_property
    def reference_exposure(self) -> Floats:
        """The positive exposure that x = 1 stands for: as given, else today's size, else the mean held exposure."""
        size = np.abs(self.exposure)
        held = size[(size > 0) & ~self.is_hedge]
        given = self.numbers("reference_exposure")
        return np.where(np.isnan(given), np.where(size > 0, size, held.mean() if held.size else np.nan), given)

    @cached_property
    def reference_face(self) -> Floats:
        """The face amount at x = 1, shape (positions,); NaN for cash, and for a bond with neither a par nor a price.

        It is in proportion to `par`, or else the market value over `price`, as for a candidate, which holds no par
        today. For a hedge it is the notional.
        """
        par = self.numbers("par")
        price = self.numbers("price")
        with np.errstate(divide="ignore", invalid="ignore"):
            by_price = np.where(price > 0, 100 / price, np.nan)
            per_value = np.where((self.exposure != 0) & ~np.isnan(par), par / self.exposure, by_price)
        return self.reference_exposure * np.select([self.is_cash, self.is_hedge], [np.nan, 1.0], per_value)

    @cached_property
    def reference_par(self) -> Floats:
        """What recovery and lots count on at x = 1: the `reference_face`, or the reference exposure where it is NaN."""
        return np.where(np.isnan(self.reference_face), self.reference_exposure, self.reference_face)

    @cached_property
    def today(self) -> Floats:
        """Today's holdings x."""
        return self.exposure / self.reference_exposure

    @cached_property
    def _obligors(self) -> tuple[Integers, tuple[str, ...]]:
        index, names = pd.factorize(self.table["obligor" if "obligor" in self.table else "id"])
        return index, tuple(names.tolist())

    @property
    def obligor_index(self) -> Integers:
        """Each position's place in `obligors`, shape (positions,)."""
        return self._obligors[0]

    @property
    def obligors(self) -> tuple[str, ...]:
        """The obligors' names in order of appearance. A position with none is its own obligor."""
        return self._obligors[1]

    def per_obligor(self, values: Floats, field: str) -> Floats:
        """One value per obligor from one per position, NaN skipped; an error if an obligor's positions disagree."""
        values = in_order(values, self.ids)
        known = np.flatnonzero(~np.isnan(values))
        shared = np.full(len(self.obligors), np.nan)
        shared[self.obligor_index[known[::-1]]] = values[known[::-1]]
        differing = known[~np.isclose(values[known], shared[self.obligor_index[known]], rtol=1e-9, atol=0)]
        if differing.size:
            row = int(differing[0])
            obligor = self.obligor_index[row]
            rules = " or ".join(flag("obligor-pd", rule) for rule in ("highest", "mean"))
            choice = f", or settle it with {rules}" if field == "pd" else ""
            raise InputError(
                f"{self.locate(row, field)}: obligor {self.obligors[obligor]!r} has {field} {values[row]:g} here and "
                f"{shared[obligor]:g} in an earlier row. Its positions default together, so give them one {field}"
                f"{choice}.{self.parting_remedy(row)}"
            )
        return shared

    def parting_remedy(self, row: int) -> str:
        """Ends a message about an obligor whose positions disagree, if it was only inferred that they are one."""
        if not self.is_assumed("obligor")[row]:
            return ""
        return f" If they are not one issuer, give {flag('column', {'obligor': '@row'})}."

    def obligor_pd(self) -> Floats:
        """Each obligor's probability of default, shape (obligors,); 0 for cash."""
        given = np.where(self.is_cash, np.nan, self.numbers("pd"))
        shared = self.per_obligor(given, "pd")
        blank = np.isnan(shared[self.obligor_index]) & ~self.is_cash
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

    def loss_given(self, lgd: Floats) -> Floats:
        """`loss_on_default` with these LGDs (positions,); NaN where they are."""
        bond = lgd * self.reference_par + (self.reference_exposure - self.reference_par)
        return np.select([self.is_cash, self.is_hedge], [0.0, -lgd * self.reference_par], bond)

    def expected_default_losses(self) -> Floats:
        """PD times the loss on default, in money at x = 1, with no model. NaN where the PD or the LGD is not given."""
        given = pd.Series(self.numbers("pd"))
        chance = given.fillna(given.groupby(self.obligor_index).transform("first")).to_numpy()
        return np.where(self.is_cash, 0.0, chance * self.loss_given(self.numbers("lgd")))

    def expected_returns(self, expected_losses: Floats | None) -> tuple[Floats | None, Notes]:
        """Expected return in a year, in money at x = 1 (None with no return data), and a note on its source.

        It is `expected_return`, else `spread` or `yield` less the expected loss. A hedge earns its expected payout
        less its `premium`, and cash with no figure earns 0. Any other blank is an error. `expected_losses` is money at
        x = 1 over the `horizon`, or None where nothing reliable gives it, and then PD × LGD must.
        """
        return returns.expected_returns(self, None if expected_losses is None else in_order(expected_losses, self.ids))


def _locate_among(locate: Locate, kept: Integers, row: int, field: str) -> str:
    return locate(int(kept[row]), field)
