"""The portfolio's columns, as a mandate names and reads them."""

import numpy as np
import pandas as pd

from cvar_opt.common import labels
from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import Note, Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.mandate.credit import DERIVED
from cvar_opt.mandate.units import Unit
from cvar_opt.mandate.values import LARGEST, Selection, label, selection, suggestion
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import is_agency_rating, rating_key, without_notch

_OBLIGOR_HEADERS = ("obligor", "issuer")
_DERIVED_FROM = {"warf": "an agency rating", "dts": "a spread and a duration"}


class Columns:
    """Looks up columns for the keys of one mandate, and gathers in `notes` what had to be assumed about them.

    Attributes:
        used: the columns that keys have named so far, by their names in the portfolio's table.
    """

    def __init__(self, portfolio: Portfolio, mandate_name: str, whose: str = "The mandate's") -> None:
        self.portfolio = portfolio
        self.notes = Notes()
        self.used: set[str] = set()
        self._mandate_name, self._whose = mandate_name, whose

    def error(self, key: str, message: str) -> InputError:
        """An error about one key of the mandate."""
        return InputError(f"{self._mandate_name}, {key}: {message}")

    def assume(self, sentence: str) -> None:
        self.notes += Notes(assumptions=(sentence,))

    def warn(self, note: Note) -> None:
        self.notes += Notes(warnings=(note,))

    def names(self, rows: Flags) -> list[str]:
        """The ids of some rows, each with its name if it has one: the items of a note."""
        ids = np.array(self.portfolio.ids, dtype=object)[rows]
        names = self.portfolio.labels("name")[rows]
        return [id_ if name in ("", id_) else f"{id_} ({name})" for id_, name in zip(ids, names, strict=True)]

    def named(self, rows: Flags) -> str:
        """The first few of `names`, for an error."""
        return listing(self.names(rows))

    def resolve(self, key: str, name: str) -> str:
        """The column of the portfolio's table that `name` stands for."""
        column = self._find(key, name)
        self.used.add(column)
        return column

    def _find(self, key: str, name: str) -> str:
        known = [str(column) for column in self.portfolio.table.columns]
        if (place := labels.find_column(name, known, f"{self._mandate_name}, {key}")) is not None:
            return known[place]
        for field, header in self.portfolio.headers.items():
            if labels.header_key(field) == labels.header_key(name):
                return header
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
        self.refuse(
            key, name, np.abs(values) > LARGEST, f"needs a number below {LARGEST:g}. Leave the cell blank for no limit."
        )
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
            is_rating = self.resolve(key, name) == "rating"
            key_of = rating_key if is_rating else labels.label_key
            keys = {key_of(value) for value in wanted}
            is_wanted = np.array([key_of(value) in keys for value in present])
            found.append(is_wanted[codes])
            others = [value for value in present[~is_wanted] if value]
            absent = keys - {key_of(value) for value in present[is_wanted]}
            for value in (value for value in wanted if key_of(value) in absent):
                # A standing mandate may list a rating that is not held today; a near spelling is more likely a slip.
                is_slip = not (is_rating and is_agency_rating(value)) and labels.suggestion(value, others)
                if is_slip or not (may_be_empty or is_wanted.any()):
                    raise self.error(key, f"no position has {name} {value!r}. {suggestion(value, others)}")
                self.warn(f"{self._whose} {key} lists {name} {value!r}, which no position has.")
            if notches := [value for value in others if is_rating and without_notch(rating_key(value)) in keys]:
                self.warn(f"{self._whose} {key} does not select {listing(notches)}: each notch must be listed.")
        return found

    def selected(self, key: str, where: Selection, *, may_be_empty: bool) -> Flags:
        """The rows that match in every column."""
        return np.all(
            [np.ones(len(self.portfolio), bool), *self.matches(key, where, may_be_empty=may_be_empty)], axis=0
        )

    def averaged(self, key: str, name: str, rows: Flags) -> tuple[Floats, Unit]:
        """The values whose average `name` stands for, which each of `rows` but cash must have, and their unit."""
        book, word, unit = self.portfolio, labels.header_key(name), Unit.NUMBER
        if word in DERIVED and not labels.matching_columns(name, list(book.table.columns)):
            values, needs = DERIVED[word](book), _DERIVED_FROM[word]
        elif self.resolve(key, name) == "rating" and not np.isnan(DERIVED["warf"](book)).all():
            values, needs, unit = DERIVED["warf"](book), _DERIVED_FROM["warf"], Unit.RATING
        else:
            values, needs = self.numbers(key, name), ""
        blank = np.isnan(values) & rows
        if not needs:
            self.refuse(key, name, blank & ~book.is_cash, f"averages {name}, which is blank here. Fill it in.")
        elif (lacking := blank & ~book.is_cash).any():
            raise self.error(key, f"the {name} needs {needs}, and there is none for {self.named(lacking)}. Fill it in.")
        if blank.any():
            self.assume(f"Cash counts as 0 in the average {'rating factor' if unit is Unit.RATING else name}.")
        return np.nan_to_num(values), unit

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


def described(chosen: Selection, joint: str = "and") -> str:
    """A selection in words, as "rating BB, B and sector Energy"."""
    return f" {joint} ".join(f"{name} {listing(wanted)}" for name, wanted in chosen)


def select_rows(portfolio: Portfolio, where: object, place: str) -> tuple[Flags, Notes]:
    """The rows that a table such as { sector = ["Banking"] } selects, as a mandate's `where` does, and any warnings.

    `place` opens the messages, as "stresses.toml, stress 'Banks'". A column or a value that looks misspelt is an error,
    and so is a table that selects nothing.
    """
    columns = Columns(portfolio, place, f"In {place},")
    try:
        chosen = selection("where", where)
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
    rows = columns.selected("where", chosen, may_be_empty=False)
    if not rows.any():
        raise columns.error("where", f"no position has {described(chosen)}. Widen it.")
    return rows, columns.notes
