"""The positions as far as they have been read, on which each step of the reader works."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.journal import Journal
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LABELS, is_negligible
from cvar_opt.portfolio.kinds import ROLES, Role
from cvar_opt.portfolio.labels import as_labels
from cvar_opt.readers.portfolio.columns import Column


class Reading(NamedTuple):
    """How a column was read: its `unit` or form, if there is one to tell, and whether only its figures showed that."""

    unit: str = ""
    is_inferred: bool = False

    def __str__(self) -> str:
        return f"{self.unit}, inferred" if self.is_inferred else self.unit


@dataclass
class Fields(Journal):
    """The fields read so far, a value per position in each, with the columns that they came from.

    `in_money` marks the rates that are still amounts of money, which only the positions' sizes can turn into fractions.
    `described` has the columns that hold a name, a sector or the like, which stay under their own headers.
    `id_origin` is "" for ids from a column, else "@terms" or "@row".
    The attributes from `locate` on are `Portfolio`'s arguments.
    """

    columns: list[Column]
    described: dict[str, Column]
    values: dict[str, pd.Series] = field(default_factory=dict)
    sources: dict[str, list[Column]] = field(default_factory=dict)
    readings: dict[str, Reading] = field(default_factory=dict)
    in_money: list[str] = field(default_factory=list)
    id_origin: str = ""
    locate: Callable[[int, str], str] = field(init=False)
    left_out: list[str] = field(default_factory=list)
    headers: dict[str, str] = field(default_factory=dict)
    as_of: datetime.date | None = None
    assumed: dict[str, Flags] = field(default_factory=dict)
    outliers: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        """A benchmark's candidates count, which `columns` do not have."""
        return len(self.values.get("id", self.columns[0].rows))

    def inferred_unit(self, name: str) -> str | None:
        """The field's unit, if neither the user, the header nor a mark in the cells stated it."""
        unit, is_inferred = self.readings.get(name, Reading())
        return unit if is_inferred else None

    @property
    def spare(self) -> list[Column]:
        """The columns that are neither a field's nor among those `described`."""
        return [column for column in self.columns if not column.fields and column not in self.described.values()]

    @property
    def dirty_prices(self) -> bool:
        """Whether the header of the prices says that they include accrued interest."""
        return "price" in self.sources and bool(re.search("(?i)dirty|full|gross|incl", self.sources["price"][0].header))

    @property
    def in_budget(self) -> Flags:
        """As in `Portfolio`, and so are the next three. A row of no stated kind is a bond."""
        return self._but_for(lambda role: not role.in_budget)

    @property
    def is_dealt(self) -> Flags:
        return self._but_for(lambda role: not role.is_dealt)

    @property
    def has_credit(self) -> Flags:
        return self._but_for(lambda role: role.credit_sign == 0)

    @property
    def is_debt(self) -> Flags:
        return self._but_for(lambda role: role.credit_sign == 0 or not role.in_budget)

    def _but_for(self, is_excepted: Callable[[Role], bool]) -> Flags:
        if (kinds := self.values.get("kind")) is None:
            return np.ones(len(self), bool)
        return ~kinds.isin([kind for kind, role in ROLES.items() if is_excepted(role)]).to_numpy()

    @property
    def sizes(self) -> Floats:
        """`amounts` without their signs."""
        return np.abs(self.amounts)

    @property
    def amounts(self) -> Floats:
        """Each position's exposure, or its par until that is known, and 0 where it has neither."""
        return np.nan_to_num(np.where(self.is_given("exposure"), self.floats("exposure"), self.floats("par")))

    def floats(self, name: str) -> Floats:
        """A field as floats, NaN where it is blank or absent."""
        return self.values.get(name, pd.Series(np.nan, self.values["id"].index)).to_numpy(dtype=float)

    def labels(self, name: str) -> np.ndarray:
        """A field or kept column as text, "" where it is blank or absent."""
        return as_labels(self.values.get(self.headers.get(name, name)), len(self))

    def is_given(self, name: str) -> Flags:
        """The positions that have a value in a field."""
        return self.values[name].notna().to_numpy() if name in self.values else np.zeros(len(self), bool)

    def fill(self, name: str, rows: Flags, values: np.ndarray | float, how: str) -> None:
        """Give `rows` values that the user's files did not, and say `how` with the exposure that rests on them."""
        if not rows.any():
            return
        old = self.values.get(name, pd.Series(None, self.values["id"].index, object if name in LABELS else float))
        self.values[name] = old.where(~rows, values)
        self.assumed[name] = self.assumed.get(name, False) | rows
        self.assume(f"{how} ({self.extent(rows)}).")

    def extent(self, rows: Flags) -> str:
        """For messages: "12 positions, exposure 1,500, 3.2% of the total"."""
        count = int(rows.sum())
        size = self.sizes[rows].sum()
        amount = f"{size:,.0f}" if size >= 1000 else f"{size:.4g}"
        share = size / (self.sizes.sum() or 1)
        return f"{count:,} position{'s' if count > 1 else ''}, exposure {amount}, {100 * share:.3g}% of the total"

    def matter(self, rows: Flags) -> bool:
        """Whether there are such rows, and too much of the book is in them to pass over a doubt."""
        return bool(rows.any()) and not is_negligible(rows, self.sizes)

    def bar(self, rows: Flags, reason: Callable[[int], str]) -> None:
        """Keep the optimizer from buying these rows. `reason` gives a row's clause, and the first one given stands."""
        for row in np.flatnonzero(rows).tolist():
            self.outliers.setdefault(self.values["id"][row], reason(row))

    def refuse(self, rows: Flags, name: str, problem: str) -> None:
        """Stop at the cell of the first of `rows`, if there is one."""
        if rows.any():
            raise InputError(f"{self.locate(int(np.argmax(rows)), name)}: {problem}")

    def derive(self, name: str, values: Floats, source: str) -> None:
        """Set a field computed from the field `source`, whose cells messages should then point to."""
        self.values[name] = pd.Series(values)
        self.sources[name] = self.sources.get(name, []) + self.sources.get(source, [])


def as_text(cells: list[str] | np.ndarray) -> pd.Series:
    """A column of labels, with None for a blank."""
    return pd.Series([str(cell) if cell else None for cell in cells], dtype=object)
