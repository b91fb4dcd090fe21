"""Assumption sets: the figures that stand in, when the user asks, for what a holdings export leaves open."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cvar_opt.common.journal import assumption
from cvar_opt.common.labels import header_key, quoted, suggestion
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.toml import read_toml
from cvar_opt.errors import InputError
from cvar_opt.market.transitions import Transitions
from cvar_opt.portfolio.ratings import DEFAULT, rating_key
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import parse_number

SHIPPED = "corporate-bonds"
_Figure = float | tuple[float, ...]
_ByKey = dict[tuple[str, ...], _Figure]
# The figures under [market] that a model also takes as arguments.
MARKET_RANGES = {
    "spread_volatility": (0.0, 2.0),
    "spread_credit_correlation": (-1.0, 1.0),
    "rate_volatility": (0.0, 0.1),
    "rate_credit_correlation": (-1.0, 1.0),
    "issuer_spread_volatility": (0.0, 2.0),
    "foreign_rate_correlation": (0.0, 1.0),
    "currency_volatility": (0.0, 1.0),
}
# The volatility without which each correlation of the market would go unused.
VOLATILITY_OF = {
    "spread_credit_correlation": "spread_volatility",
    "rate_credit_correlation": "rate_volatility",
    "foreign_rate_correlation": "rate_volatility",
}
# The range of a figure, by its key or else by its table. Those past it are mostly percentages that lack their sign.
_RANGES: dict[str, tuple[float, float]] = {
    **MARKET_RANGES,
    **dict.fromkeys(("transitions", "lgd", "market"), (0, 1)),
    **dict.fromkeys(("level", "slope", "curvature"), (-5, 5)),
    "pd": (1e-9, 0.99),
    "spread": (1e-5, 1),
    "correlation": (0, 0.99),
    "bid_offer": (0, 0.2),
    "terms": (0, 100),
    "rate_shift": (-0.25, 0.25),
    "episodes": (0.01, 20),
    "typical_spread_duration": (0.1, 100),
    "most_volatility_multiple": (1, 5),
    "spread_dof": (2.1, 1e6),
    "spread_dof_per_year": (0, 1e6),
}


class CurveShapes(NamedTuple):
    """The move of the rate at each of `terms`, in years, with each factor of the curve, over `rate_volatility`."""

    terms: tuple[float, ...]
    level: tuple[float, ...]
    slope: tuple[float, ...]
    curvature: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Assumptions:
    """An assumption set, from `read_assumptions`. Every figure is a fraction, and for one year.

    Attributes:
        name: "corporate-bonds", or the user's file.
        pd: the probability of default at each notch, from "AAA" to "C".
        spread: the credit spread at each notch.
        moves: for each letter grade from "AAA" to "CCC", the probability of ending in each other one.
        lgd: the mean loss given default by seniority, such as "senior_unsecured".
        correlation: the asset correlations "within_sector" and "between_sectors".
        market: the single figures under [market] by their keys, such as "spread_volatility" and "most_premium".
        curve_shapes: the lists under [market]: `terms`, and the `level`, `slope` and `curvature` at each.
        bid_offer: the gap between bid and offer as a spread, by letter grade; "SOV" is a government's, "D" in default.
        episodes: by name, the `rate_shift` at `terms`, and the spreads' multiples `investment_grade` and `high_yield`.
        notes: the user's file, and the figures that it changes.
    """

    name: str
    pd: Mapping[str, float]
    spread: Mapping[str, float]
    moves: Mapping[str, Mapping[str, float]]
    lgd: Mapping[str, float]
    correlation: Mapping[str, float]
    market: Mapping[str, float]
    curve_shapes: CurveShapes
    bid_offer: Mapping[str, float]
    episodes: Mapping[str, Mapping[str, Any]]
    notes: Notes

    @cached_property
    def transitions(self) -> Transitions:
        """The transition matrix between the letter grades, with `pd` as its column for default."""
        states = (*self.moves, DEFAULT)
        rows = {DEFAULT: np.eye(len(states))[-1]}
        for grade, moves in self.moves.items():
            leaving = {**moves, DEFAULT: self.pd[grade]}
            rows[grade] = np.array([leaving.get(state, 1 - sum(leaving.values())) for state in states])
        name = f"the transition matrix of {self.name}"
        return Transitions(name, states, {state: rows[state] for state in states}, self.notes)


Assume: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Assumptions


def read_assumptions(source: Assume = SHIPPED) -> Assumptions:
    """Read an assumption set.

    Args:
        source: "corporate-bonds", the set that ships with the package; or a TOML file, or a dictionary with the same
            tables, whose keys replace that set's one by one. Figures are fractions, or text such as "0.05%" or "90bp".
    """
    if isinstance(source, Assumptions):
        return source
    name, given, notes = _given(source)
    shipped = _shipped()
    own = _figures(given, name, shipped)
    changes = [f"{'.'.join(key)} = {_shown(value)}" for key, value in own.items() if _differ(value, shipped[key])]
    notes += assumption(f"{name} replaces these figures of {SHIPPED}", changes)
    tables: dict[str, Any] = {}
    for (*path, last), value in (shipped | own).items():
        table = tables
        for part in path:
            table = table.setdefault(part, {})
        table[last] = value
    shapes = CurveShapes._make(tables["market"].pop(key) for key in CurveShapes._fields)
    assumptions = Assumptions(name=name, moves=tables.pop("transitions"), curve_shapes=shapes, notes=notes, **tables)
    _check(assumptions)
    return assumptions


def shipped_text() -> str:
    """The commented TOML of the set that ships with the package."""
    return files("cvar_opt.market").joinpath(f"assumptions-{SHIPPED}.toml").read_text("utf-8")


@cache
def _shipped() -> _ByKey:
    return {key: _figure(value) for key, value in _leaves(tomllib.loads(shipped_text()))}


def _given(source: str | os.PathLike[str] | Mapping[str, Any]) -> tuple[str, Mapping[str, Any], Notes]:
    if isinstance(source, Mapping):
        return "the given assumption set", source, Notes()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{flag('assume')} is {source!r}. Give {SHIPPED}, or a TOML file of your own figures.")
    if header_key(str(source)) == header_key(SHIPPED):
        return SHIPPED, {}, Notes()
    if not Path(source).suffix and not os.path.exists(source):  # noqa: PTH110 (Path.exists raises on a long name)
        raise InputError(
            f"{flag('assume', os.fspath(source))}: there is no such set or file. Give {SHIPPED}, or a TOML file of "
            "your own figures."
        )
    tables, notes = read_toml(source, "assumptions")
    if not tables:
        raise InputError(
            f"{source} has no figure. Write those that you want to change, or give {flag('assume', SHIPPED)}."
        )
    return os.fspath(source), tables, notes


def _leaves(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in table.items():
        # No figure lies deeper than transitions.A.BBB.
        if isinstance(value, Mapping) and len(path) < 2:
            yield from _leaves(value, (*path, str(key)))
        else:
            yield (*path, str(key)), value


def _figure(value: object) -> _Figure:
    return tuple(map(parse_number, value)) if isinstance(value, list | tuple | np.ndarray) else parse_number(value)


def _shown(figure: _Figure) -> str:
    return f"[{', '.join(map(_shown, figure))}]" if isinstance(figure, tuple) else f"{figure:g}"


def _differ(first: _Figure, second: _Figure) -> bool:
    return np.shape(first) != np.shape(second) or not np.allclose(first, second, 1e-12, 0)


def _figures(given: Mapping[str, Any], name: str, known: _ByKey) -> _ByKey:
    """The user's figures under the shipped set's keys, however they spell a rating or a word."""

    def spelling(key: tuple[str, ...]) -> tuple[str, ...]:
        by_rating = header_key(key[0]) in ("pd", "spread", "transitions", header_key("bid_offer"))
        return header_key(key[0]), *map(rating_key if by_rating else header_key, key[1:])

    keys = {spelling(key): key for key in known}
    figures: _ByKey = {}
    for written, value in _leaves(given):
        shown = ".".join(written)
        key = keys.get(spelling(written))
        if key is None:
            raise InputError(f"{name}: {quoted(shown)} is not a figure of an assumption set.{_hint(written, known)}")
        if key in figures:
            raise InputError(f"{name} gives {'.'.join(key)} twice, the second time as {quoted(shown)}. Keep one.")
        figures[key] = _figure(value)
        if remedy := _remedy(figures[key], known[key], *(_RANGES.get(key[-1]) or _RANGES[key[0]])):
            raise InputError(f"{name}: {shown} is {quoted(str(value))}. Give {remedy}.")
    return figures


def _remedy(figure: _Figure, shipped: _Figure, low: float, high: float) -> str:
    """What to give in place of `figure`; nothing if it is in range and of the same kind as the `shipped` one."""
    numbers = np.asarray(figure)
    if numbers.size and numbers.ndim == np.ndim(shipped) and np.all((low <= numbers) & (numbers <= high)):
        return ""
    if isinstance(shipped, tuple):
        return f"a list of numbers from {low:g} to {high:g}, such as {_shown(shipped)}"
    if shipped > 1:
        return f"a number from {low:g} to {high:g}, such as {shipped:g}"
    return f'a fraction from {low:g} to {high:g}, or a figure with its unit in quotes, such as "0.5%" or "90bp"'


def _hint(written: tuple[str, ...], known: _ByKey) -> str:
    tables = {header_key(key[0]): key[0] for key in known}
    table = tables.get(header_key(written[0]))
    if table == "transitions":
        return (
            ' Give moves between the letter grades AAA to CCC, as A = { BBB = "5%" }. Default comes from [pd], and '
            f"the rest stays. A whole matrix goes in {flag('transitions')}."
        )
    if table is not None:
        names = [key[1] for key in known if key[0] == table]
        return f"{suggestion(written[-1], names)} The keys under [{table}] are {listing(names, len(names))}."
    if homes := [key[0] for key in known if key[1] == written[-1]]:
        return f" Put it under a table's heading, such as [{homes[0]}]."
    return f"{suggestion(written[0], tables.values())} The tables are {listing(tables.values(), len(tables))}."


def _check(assumptions: Assumptions) -> None:
    name = assumptions.name
    for table, curve in (("pd", assumptions.pd), ("spread", assumptions.spread)):
        for (better, low), (worse, high) in pairwise(curve.items()):
            if high < low:
                raise InputError(
                    f"{name}: {table} falls from {100 * low:g}% at {better} to {100 * high:g}% at {worse}. A plain "
                    f"number is a fraction, and a notch that you leave out keeps the figure of {SHIPPED}. Give "
                    "figures that rise as the rating worsens."
                )
    for grade, row in assumptions.transitions.rows.items():
        if row.min() < 0:
            raise InputError(
                f"{name}: the moves from {grade} and its PD add up to {1 - row.min():.1%}. Keep them within 100%."
            )
    terms = assumptions.curve_shapes.terms
    if any(longer <= shorter for shorter, longer in pairwise(terms)):
        raise InputError(f"{name}: market.terms is {_shown(terms)}. Give them in years, from the shortest up.")
    for key, shape in assumptions.curve_shapes._asdict().items():
        if len(shape) != len(terms):
            raise InputError(
                f"{name}: market.{key} is {_shown(shape)}, and market.terms is {_shown(terms)}. Give level, slope and "
                "curvature one figure for each term."
            )
    for episode, moves in assumptions.episodes.items():
        if len(moves["rate_shift"]) != len(moves["terms"]) or np.any(np.diff(moves["terms"]) <= 0):
            raise InputError(f"{name}: give episodes.{episode} one rate_shift for each term, from the shortest up.")
    within = assumptions.correlation["within_sector"]
    between = assumptions.correlation["between_sectors"]
    if within < between:
        raise InputError(
            f"{name}: correlation.within_sector ({within:g}) is below between_sectors ({between:g}). Give both, the "
            "first at least as large."
        )
