"""The portfolio's columns, as a mandate names and reads them."""

import numpy as np
import pandas as pd

from cvar_opt.common import labels
from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.mandate.values import Selection, label, suggestion
from cvar_opt.portfolio.portfolio import Portfolio

_OBLIGOR_HEADERS = ("obligor", "issuer")


class Columns:
    """Looks up columns for the keys of one mandate, and gathers in `notes` what had to be assumed about them."""

    def __init__(self, portfolio: Portfolio, mandate_name: str) -> None:
        self.portfolio = portfolio
        self.notes = Notes()
        self._mandate_name = mandate_name

    def error(self, key: str, message: str) -> InputError:
        """An error about one key of the mandate."""
        return InputError(f"{self._mandate_name}, {key}: {message}")

    def assume(self, sentence: str) -> None:
        self.notes += Notes(assumptions=(sentence,))

    def warn(self, sentence: str) -> None:
        self.notes += Notes(warnings=(sentence,))

    def named(self, rows: Flags) -> str:
        """The ids of some rows, for a message."""
        return listing(self.portfolio.ids[row] for row in np.flatnonzero(rows))

    def resolve(self, key: str, name: str) -> str:
        """The column of the portfolio's table that `name` stands for."""
        known = [str(column) for column in self.portfolio.table.columns]
        if name in known:
            return name
        alike = [column for column in known if labels.header_key(column) == labels.header_key(name)]
        if len(alike) == 1:
            return alike[0]
        if name.casefold() in _OBLIGOR_HEADERS and ("obligor" in known or name == "obligor"):
            return "obligor" if "obligor" in known else "id"
        raise self.error(key, f"the portfolio has no column {name!r}. {suggestion(name, known)}")

    def numbers(self, key: str, name: str) -> Floats:
        """A column as finite numbers, NaN where blank."""
        column = self.resolve(key, name)
        try:
            values = self.portfolio.numbers(column)
        except ValueError as error:
            raise self.error(key, f"the column {name!r} must hold numbers. {error}") from error
        if np.isnan(values).all():
            raise self.error(key, f"the column {name!r} is empty. Fill it in, or leave this key out.")
        self.refuse(key, name, np.isinf(values), "needs a finite number. Leave the cell blank for no limit.")
        return values

    def refuse(self, key: str, name: str, wrong: Flags, complaint: str) -> None:
        """An error at the first cell of a column that is `wrong`, if any is."""
        if wrong.any():
            place = self.portfolio.locate(int(np.argmax(wrong)), self.resolve(key, name))
            raise InputError(f"{place}: the mandate's {key} {complaint}")

    def per_position(self, key: str, setting: float | str | None, *, is_share: bool = False) -> Floats:
        """A setting that is a number or a column's name, for each position; NaN where there is none."""
        if setting is None or setting == "none":
            return np.full(len(self.portfolio), np.nan)
        if not isinstance(setting, str):
            return np.full(len(self.portfolio), setting)
        values = self.numbers(key, setting)
        if is_share:
            self.refuse(key, setting, values > 1, "is above 1, which looks like a percentage. For 5% write 0.05.")
        return values

    def labels(self, key: str, name: str) -> np.ndarray:
        """A column as texts, "" where blank. Spellings that differ only in case or spacing become the first of them."""
        column = self.resolve(key, name)
        codes, values = pd.factorize(self.portfolio.table[column])
        spellings = [label(value) for value in values.tolist()]
        if column not in ("id", "obligor"):
            first: dict[str, str] = {}
            spellings = [first.setdefault(labels.label_key(spelling), spelling) for spelling in spellings]
        return np.array([*spellings, ""], dtype=object)[codes]

    def matches(self, key: str, selection: Selection, *, may_be_empty: bool) -> list[Flags]:
        """For each column of the selection, the rows that hold one of its values, whatever the case."""
        found = []
        for name, wanted in selection:
            codes, present = pd.factorize(self.labels(key, name))
            keys = {labels.label_key(value) for value in wanted}
            is_wanted = np.array([labels.label_key(value) in keys for value in present])
            found.append(is_wanted[codes])
            others = [value for value in present[~is_wanted] if value]
            absent = keys - {labels.label_key(value) for value in present[is_wanted]}
            for value in (value for value in wanted if labels.label_key(value) in absent):
                # A standing mandate may list a rating that is not held today; a near spelling is more likely a slip.
                if labels.suggestion(value, others) or not (may_be_empty or is_wanted.any()):
                    raise self.error(key, f"no position has {name} {value!r}. {suggestion(value, others)}")
                self.warn(f"The mandate's {key} lists {name} {value!r}, which no position has.")
        return found

    def base_weights(self, key: str, relative_to: str) -> Floats:
        """Today's weights or a benchmark's: they add up to one, and are zero for hedges."""
        is_today = relative_to == "current"
        given = self.portfolio.exposure if is_today else np.nan_to_num(self.numbers(key, relative_to))
        weights = np.where(self.portfolio.is_hedge, 0.0, given)
        total = float(weights.sum())
        if total <= 0:
            raise self.error(key, f"the weights of {relative_to!r} add up to {total:g}. They need a total above 0.")
        if not is_today and abs(total - 1) > 1e-6:
            tell = self.warn if total < 0.99 or 1.01 < total < 99 else self.assume
            tell(f"The benchmark column {relative_to!r} adds up to {total:,.6g}; it is rescaled to add up to 100%.")
        return weights / total
