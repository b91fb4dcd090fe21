"""The portfolio's columns, as a mandate names and reads them."""

import numpy as np
import pandas as pd

from cvar_opt.common import labels
from cvar_opt.common.arrays import Flags, Floats, of_cells
from cvar_opt.common.journal import Journal
from cvar_opt.common.notes import listing
from cvar_opt.common.shares import NEARLY_WHOLE, TOLERANCE
from cvar_opt.errors import InputError
from cvar_opt.mandate.credit import DERIVED, is_rate_duration, rating_factors
from cvar_opt.mandate.risk_weights import is_in_percent, is_risk_weight, risk_weights
from cvar_opt.mandate.units import Unit
from cvar_opt.mandate.values import LARGEST, label, suggestion
from cvar_opt.market.basel import USUAL_MATURITY
from cvar_opt.portfolio.maturities import years_left
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import long_term_notch, rating_key, without_notch
from cvar_opt.portfolio.returns import hedged_yields

_OBLIGOR_HEADERS = ("obligor", "issuer")
_DERIVED_FROM = {"warf": "an agency rating", "dts": "a spread and a duration", "riskweight": "a PD and an LGD"}


class Columns(Journal):
    """Looks up columns for the keys of one mandate, and gathers in `notes` what had to be assumed about them.

    Attributes:
        used: the columns that keys have named so far, by their names in the portfolio's table.
        whose: what opens a note on a key, as "The mandate's".
    """

    def __init__(self, portfolio: Portfolio, mandate_name: str, whose: str = "The mandate's") -> None:
        self.portfolio = portfolio
        self.used: set[str] = set()
        self.whose = whose
        self._mandate_name = mandate_name

    def place(self, key: str) -> str:
        """Where a key of the mandate stands, to open a message with."""
        return f"{self._mandate_name}, {key}"

    def error(self, key: str, message: str) -> InputError:
        """An error about one key of the mandate."""
        return InputError(f"{self.place(key)}: {message}")

    def assume_of(self, rows: Flags, point: str) -> None:
        """Note `point` with the `names` of these rows, if there are any."""
        if rows.any():
            self.assume(point, self.names(rows))

    def names(self, rows: Flags) -> list[str]:
        """The ids of some rows, each with its name if it has one: the items of a note."""
        ids = np.array(self.portfolio.ids, dtype=object)[rows]
        names = self.portfolio.labels("name")[rows]
        return [id_ if name in ("", id_) else f"{id_} ({name})" for id_, name in zip(ids, names, strict=True)]

    def named(self, rows: Flags) -> str:
        """The first few of `names`, for an error."""
        return listing(self.names(rows))

    def has(self, name: str) -> bool:
        """Whether the portfolio's table has a column that is spelled like this."""
        return bool(labels.matching_columns(self._as_headed(name), list(self.portfolio.table.columns)))

    def _as_headed(self, name: str) -> str:
        """`name`, unless it stands for risk weights that the book gives under another header, such as RW."""
        own = list(filter(is_risk_weight, self.portfolio.table.columns))
        if not own or labels.header_key(name) != "riskweight" or labels.matching_columns(name, own):
            return name
        if len(own) > 1:
            raise self.error(name, f"the columns {listing(own)} all hold risk weights. Name one of them in `of`.")
        return own[0]

    def resolve(self, key: str, name: str) -> str:
        """The column of the portfolio's table that `name` stands for."""
        column = self._find(key, name)
        self.used.add(column)
        return column

    def _find(self, key: str, name: str) -> str:
        known = [str(column) for column in self.portfolio.table.columns]
        if (place := labels.find_column(self._as_headed(name), known, self.place(key))) is not None:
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
        complaint = f"needs a number below {LARGEST:g}. Leave the cell blank for no limit."
        self.refuse(key, name, np.abs(values) > LARGEST, complaint)
        return values

    def refuse(self, key: str, name: str, wrong: Flags, complaint: str) -> None:
        """An error at the first cell of a column that is `wrong`, if any is."""
        self.portfolio.refuse(wrong, self.resolve(key, name), f"the mandate's {key} {complaint}")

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

    def cells(self, key: str, name: str) -> np.ndarray:
        """A column as texts, "" where blank."""
        codes, values = pd.factorize(self.portfolio.table[self.resolve(key, name)])
        return np.array([*map(label, values.tolist()), ""], dtype=object)[codes]

    def holds_ratings(self, key: str, name: str) -> bool:
        """Whether a column is the rating, or holds mostly agencies' ratings that are more than classes A, B and C."""
        column = self.resolve(key, name)
        if column in ("rating", "id", "obligor"):
            return column == "rating"
        notches = [long_term_notch(cell) for cell in set(self.cells(key, name)) - {""}]
        grades = [without_notch(notch) for notch in notches if notch]
        return 2 * len(grades) > len(notches) and not {"AAA", "AA", "BBB", "BB", "CCC"}.isdisjoint(grades)

    def labels(self, key: str, name: str) -> np.ndarray:
        """`cells`, in which the spellings of one label, or of one rating, all become the first of them."""
        cells = self.cells(key, name)
        if self.resolve(key, name) in ("id", "obligor"):
            return cells
        key_of = _notch_or_key if self.holds_ratings(key, name) else labels.label_key
        first: dict[str, str] = {}
        return of_cells(lambda cell: first.setdefault(key_of(cell), cell), cells)

    def figures(self, key: str, name: str) -> tuple[Floats, Unit, str]:
        """The values that `name` stands for, NaN where blank; their unit; and what any derived ones need."""
        book = self.portfolio
        word = labels.header_key(name)
        if word in DERIVED and not self.has(name):
            if is_risk_weight(name):
                self._say_risk_weights_are_derived()
            return DERIVED[word](book), Unit.NUMBER, _DERIVED_FROM[word]
        if self.resolve(key, name) == "rating" and not np.isnan(rating_factors(book)).all():
            return rating_factors(book), Unit.RATING, _DERIVED_FROM["warf"]
        values = self.numbers(key, name)
        if self.resolve(key, name) == "yield":
            values = hedged_yields(book)
        if is_risk_weight(name):
            self.assume(f"Risk weights are those of the column {self.resolve(key, name)!r}.")
            blank = np.isnan(values) & book.has_credit
            self.assume_of(blank & book.is_debt, "A blank risk weight is that of the IRB formula for corporates")
            values = np.where(blank, risk_weights(book) * (100 if is_in_percent(values) else 1), values)
        return values, Unit.NUMBER, ""

    def _say_risk_weights_are_derived(self) -> None:
        book = self.portfolio
        self.assume(
            "Risk weights are those of the IRB formula for corporates: a figure for planning, not for reporting."
        )
        undated = book.is_debt & np.isnan(years_left(book))
        self.assume_of(undated, f"With no years to maturity, the risk weight takes {USUAL_MATURITY:g}")

    def overlays(self, key: str, name: str, rows: Flags) -> Flags:
        """Those of `rows` that add to the figure `name` without using the budget: futures, if it is a duration."""
        futures = rows & self.portfolio.is_overlay
        if is_rate_duration(name):
            return futures
        if futures.any() and self.has(name):
            has_value = np.nan_to_num(self.figures(key, name)[0]) != 0
            self.assume_of(futures & has_value, f"Futures count in limits on duration alone, and not in {key}")
        return np.zeros_like(futures)

    def averaged(self, key: str, name: str, rows: Flags) -> tuple[Floats, Unit]:
        """`figures` and their unit. Blanks become 0, but each of `rows` but cash and defaulted bonds needs one."""
        book = self.portfolio
        values, unit, needs = self.figures(key, name)
        blank = np.isnan(values) & rows
        lacking = blank & (book.has_credit | ~book.in_budget)
        if not needs:
            self.refuse(key, name, lacking, f"counts {name}, which is blank here. Fill it in.")
        elif lacking.any():
            raise self.error(key, f"the {name} needs {needs}, and there is none for {self.named(lacking)}. Fill it in.")
        average = f"the average {'rating factor' if unit is Unit.RATING else name}"
        if (blank & ~book.is_dealt).any():
            self.assume(f"Cash counts as 0 in {average}.")
        self.assume_of(blank & book.is_dealt, f"Bonds in default count as 0 in {average}")
        return np.nan_to_num(values), unit

    def base_weights(self, key: str, relative_to: str) -> Floats:
        """Today's weights or a benchmark's: they add up to one, and are zero outside the budget."""
        is_today = relative_to == "current"
        given = self.portfolio.exposure if is_today else np.nan_to_num(self.numbers(key, relative_to))
        weights = np.where(self.portfolio.in_budget, given, 0.0)
        total = float(weights.sum())
        if total <= 0:
            raise self.error(key, f"the weights of {relative_to!r} add up to {total:g}. They need a total above 0.")
        if not is_today and abs(total - 1) > TOLERANCE:
            said = f"column {relative_to!r} adds up to {total:,.6g}"
            # A total above 100 is money, and a filter on the portfolio takes the same rows out of its benchmark.
            is_partial = abs(total - 1) > NEARLY_WHOLE and total < 100 * (1 - NEARLY_WHOLE)
            marks_members = bool(np.isin(weights, (0, 1)).all())
            if is_partial and not marks_members and not self.portfolio.left_out:
                problem = (
                    f"{self.place(key)}: the {said}, which is neither 1 nor 100, so part of the benchmark may be "
                    "missing. Add its other bonds to the portfolio, as candidates with an exposure of 0."
                )
                self.confirm("whole-benchmark", problem, meaning=f"column {relative_to!r} is the whole benchmark")
            self.assume(f"The benchmark {said}; it is rescaled to add up to 100%.")
        return weights / total

    def base_holdings(self, key: str, relative_to: str, budget: float) -> Floats:
        """The x of a benchmark, or of today's book with its hedges and futures, at the size of `budget`."""
        book = self.portfolio
        shares = self.base_weights(key, relative_to)
        if relative_to == "current":
            shares = book.exposure / book.total_exposure
        return shares * budget / book.reference_exposure


def _notch_or_key(rating: str) -> str:
    return long_term_notch(rating) or rating_key(rating)
