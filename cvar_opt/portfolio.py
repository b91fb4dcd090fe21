"""A book of positions with checked, canonical fields. Reading files and guessing headers is the job of `readers`."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from cvar_opt.arrays import Flags, Floats, Integers
from cvar_opt.errors import InputError
from cvar_opt.notes import Notes

Locate = Callable[[int, str], str]


class Portfolio:
    """Positions, one per row of `table`. Position i is held at x_i times its reference exposure.

    Args:
        table: columns under their canonical names (`id`, `exposure`, `pd`, `lgd`, `yield`, …), money in one unit and
            every rate as a fraction. Other columns are kept for limits and reports.
        notes: how the table was read.
        locate: gives the place of (row number from 0, field) in the user's own file, for messages.
    """

    def __init__(self, table: pd.DataFrame, *, notes: Notes | None = None, locate: Locate | None = None) -> None:
        self.table = table.reset_index(drop=True)
        self.notes = notes or Notes()
        self._locate = locate
        self.ids: tuple[str, ...] = tuple(self.table["id"].astype(str))

    def __len__(self) -> int:
        return len(self.table)

    def locate(self, row: int, field: str) -> str:
        """Where a cell came from, to open a message with: "bonds.csv, row 4, column 'PD'"."""
        return self._locate(row, field) if self._locate else f"position {self.ids[row]!r}, column {field!r}"

    def has(self, field: str) -> bool:
        """Whether any position has a value in this field or kept column."""
        return field in self.table and bool(self.table[field].notna().any())

    def numbers(self, field: str) -> Floats:
        """A field or kept column as floats, shape (positions,), NaN where blank or absent."""
        return self.table[field].to_numpy(dtype=float) if field in self.table else np.full(len(self), np.nan)

    def require(self, field: str, remedy: str, rows: Flags | None = None) -> Floats:
        """`numbers`, or an error ending in `remedy` if one of `rows` (all but cash by default) is blank."""
        values = self.numbers(field)
        blank = np.flatnonzero(np.isnan(values) & (~self.is_cash if rows is None else rows))
        if blank.size:
            raise InputError(f"{self.locate(int(blank[0]), field)}: no {field} is given. {remedy}")
        return np.nan_to_num(values)

    def suffixes(self, prefix: str) -> tuple[str, ...]:
        """What follows `prefix` in the column names, in order: "loading_" gives the factors' names."""
        return tuple(name.removeprefix(prefix) for name in self.table.columns if name.startswith(prefix))

    def _is_kind(self, kind: str) -> Flags:
        return (self.table["kind"] == kind).to_numpy() if "kind" in self.table else np.zeros(len(self), bool)

    @cached_property
    def is_cash(self) -> Flags:
        """Positions that use budget and never lose."""
        return self._is_kind("cash")

    @cached_property
    def is_hedge(self) -> Flags:
        """Protection bought (`cds`): pays on its obligor's default and uses no budget."""
        return self._is_kind("cds")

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
        return np.where(np.isnan(given), np.where(size > 0, size, held.mean()), given)

    @cached_property
    def reference_par(self) -> Floats:
        """The face amount at x = 1, on which recovery and lots count; the reference exposure where there is no price."""
        return self.reference_exposure

    @cached_property
    def today(self) -> Floats:
        """Today's holdings x."""
        return self.exposure / self.reference_exposure

    @cached_property
    def _obligors(self) -> tuple[Integers, tuple[str, ...]]:
        index, names = pd.factorize(self.table["obligor" if "obligor" in self.table else "id"].astype(str))
        return index, tuple(names)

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
        known = np.flatnonzero(~np.isnan(values))
        shared = np.full(len(self.obligors), np.nan)
        shared[self.obligor_index[known[::-1]]] = values[known[::-1]]
        differing = known[~np.isclose(values[known], shared[self.obligor_index[known]], rtol=1e-9, atol=0)]
        if differing.size:
            row = int(differing[0])
            obligor = self.obligor_index[row]
            raise InputError(
                f"{self.locate(row, field)}: obligor {self.obligors[obligor]!r} has {field} {values[row]:g} here and "
                f"{shared[obligor]:g} in an earlier row. Its positions default together, so give them one {field}."
            )
        return shared

    def obligor_pd(self) -> Floats:
        """Each obligor's probability of default, shape (obligors,); 0 for cash."""
        given = np.where(self.is_cash, np.nan, self.numbers("pd"))
        shared = self.per_obligor(given, "pd")
        blank = np.isnan(shared[self.obligor_index]) & ~self.is_cash
        self.require("pd", "Add a pd column, or --join a table of PDs by rating, or give --transitions.", blank)
        return np.nan_to_num(shared)

    def lgd(self) -> Floats:
        """Each position's mean loss given default as a fraction of par; for a hedge, the fraction it pays."""
        return self.require("lgd", "Add an lgd or recovery column, or give one figure with --lgd.")

    def loss_on_default(self) -> Floats:
        """Money lost at x = 1 when the obligor defaults: market value less recovery on par. Negative for a hedge."""
        lgd = self.lgd()
        bond = lgd * self.reference_par + (self.reference_exposure - self.reference_par)
        return np.select([self.is_cash, self.is_hedge], [0.0, -lgd * self.reference_par], bond)

    def expected_returns(self, expected_losses: Floats | None) -> tuple[Floats | None, Notes]:
        """Expected return in money at x = 1 (None with no return data), and a note on its source.

        It is `expected_return`, else `spread` or `yield` less the expected loss. A hedge earns its expected payout
        less its `premium`. `expected_losses` is money at x = 1, or None where nothing reliable gives it.
        """
        for field in ("expected_return", "spread", "yield"):
            if self.has(field):
                earned = self.numbers(field) * self.reference_exposure
                if field != "expected_return" and expected_losses is not None:
                    earned = earned - expected_losses
                return earned, Notes()
        return None, Notes()
