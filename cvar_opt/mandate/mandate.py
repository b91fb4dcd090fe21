"""A mandate as immutable values that mirror the tables of a mandate file. They know no portfolio yet."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import partial
from typing import Any

from cvar_opt.common.checks import check_alpha, check_count
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.lp.problem import CVaRLimit
from cvar_opt.mandate import values
from cvar_opt.mandate.values import Selection
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall, Shortfall

OBJECTIVES = ("min-cvar", "max-return", "min-shortfall")
# Selling the whole book and buying another is a turnover of 2.
MOST_TURNOVER = 2.0

Check = Callable[[str, Any], Any]
_amount = partial(values.number, least=0)


def file_key(attribute: str) -> str:
    """The key in a mandate file: `except_` is `except` there."""
    return attribute.removesuffix("_")


def _keep_checked(part: object, **checks: Check) -> None:
    for name, check in checks.items():
        if (value := getattr(part, name)) is not None:
            object.__setattr__(part, name, check(file_key(name), value))


def _or_column(check: Check) -> Check:
    return lambda key, value: values.column_name(key, value) if isinstance(value, str) else check(key, value)


def _multiple(key: str, value: object) -> float | str:
    unlimited = -math.inf if key == "min_multiple" else math.inf
    return "none" if value == unlimited else values.number(key, value)


def _cover(key: str, value: object) -> float | str:
    return "none" if value in ("none", math.inf) else _amount(key, value)


def _floor(key: str, value: object) -> float | str:
    if not isinstance(value, str):
        return values.share(key, value)
    if value not in ("current", "none"):
        raise InputError(f'{key} is {value!r}. Give a rate such as 0.055, or "current", or "none".')
    return value


def _check_sides(part: object, low: str, high: str) -> None:
    least, most = getattr(part, low), getattr(part, high)
    if isinstance(least, float) and isinstance(most, float) and least > most:
        raise InputError(f"{low} is {least:g}, above {high} at {most:g}. Lower the one or raise the other.")


def _check_range(part: object, low: str, high: str) -> None:
    if getattr(part, low) is None and getattr(part, high) is None:
        raise InputError(f"this limits nothing. Give {low}, {high} or both.")
    _check_sides(part, low, high)


@dataclass(frozen=True, kw_only=True)
class PositionLimits:
    """Limits on each position. The first three are each a number, a column's name, or "none".

    Attributes:
        min_multiple, max_multiple: on x, the holding over its reference exposure. By default nothing goes short.
        max_weight: on the position's share of the budget.
        max_cover: the most protection on an obligor, as a multiple of its new exposure: 1 by default, or "none".
        frozen: ids that stay as they are today, whatever the limits above say.
    """

    min_multiple: float | str | None = None
    max_multiple: float | str | None = None
    max_weight: float | str | None = None
    max_cover: float | str | None = None
    frozen: Sequence[str] = ()

    def __post_init__(self) -> None:
        _keep_checked(
            self,
            min_multiple=_or_column(_multiple),
            max_multiple=_or_column(_multiple),
            max_weight=_or_column(partial(values.share, least=0)),
            max_cover=_cover,
            frozen=values.labels,
        )
        _check_sides(self, "min_multiple", "max_multiple")


@dataclass(frozen=True, kw_only=True)
class GroupLimit:
    """min_weight ≤ a group's share of the budget ≤ max_weight.

    Attributes:
        by: a column; each of its values is a group. Without it the selected rows are one group.
        where: {column: values}; only rows that match in every column count.
        except_: {column: values}; rows that match in any column do not count.
        relative_to: "current" or a column of benchmark weights; the limits are then on the difference from it.
    """

    by: str | None = None
    where: Mapping[str, Any] | Selection = ()
    except_: Mapping[str, Any] | Selection = ()
    relative_to: str | None = None
    min_weight: float | None = None
    max_weight: float | None = None

    def __post_init__(self) -> None:
        _keep_checked(
            self,
            by=values.column_name,
            where=values.selection,
            except_=values.selection,
            relative_to=values.column_name,
            min_weight=values.share,
            max_weight=values.share,
        )
        _check_range(self, "min_weight", "max_weight")
        if self.by is None and not self.where and not self.except_:
            raise InputError("this selects the whole book. Give by, where or except.")


@dataclass(frozen=True, kw_only=True)
class AverageLimit:
    """min ≤ the exposure-weighted average of column `of` ≤ max; with `relative_to`, its difference from that."""

    of: str
    relative_to: str | None = None
    min: float | None = None
    max: float | None = None

    def __post_init__(self) -> None:
        values.column_name("of", self.of)
        _keep_checked(self, relative_to=values.column_name, min=values.number, max=values.number)
        _check_range(self, "min", "max")


@dataclass(frozen=True, kw_only=True)
class Trading:
    """Limits on the trades. Cash moves freely and is no trade. `cost`, `lot` and `min_trade` may name a column.

    Attributes:
        max_turnover: (buys + sells) / today's total exposure.
        cost: per unit of exposure traded, charged to the return.
        lot, min_trade: in money, on par where there is a price. A trade is whole lots, and zero or at least min_trade.
        max_trades: how many positions may change.
    """

    max_turnover: float | None = None
    cost: float | str | None = None
    lot: float | str | None = None
    min_trade: float | str | None = None
    max_trades: int | None = None

    def __post_init__(self) -> None:
        _keep_checked(
            self,
            max_turnover=partial(values.share, least=0, most=MOST_TURNOVER),
            cost=_or_column(partial(values.share, least=0)),
            lot=_or_column(_amount),
            min_trade=_or_column(_amount),
            max_trades=partial(check_count, least=0),
        )

    @property
    def has_rules(self) -> bool:
        """Whether lots, a least trade or a number of trades are asked for, which takes a MIP."""
        return any(size not in (None, 0, "none") for size in (self.lot, self.min_trade)) or self.max_trades is not None


def checked_cvar_limit(*, alpha: float, max: float) -> CVaRLimit:
    """A `CVaRLimit` with a usable level and a finite amount."""
    return CVaRLimit(check_alpha(values.number("alpha", alpha)), values.number("max", max))


def shortfall_measure(*, kind: str, level: float, gamma: float | None = None, beta: float | None = None) -> Shortfall:
    """The measure that a [shortfall] table states."""
    if kind == PolynomialShortfall.kind and beta is None:
        return PolynomialShortfall(level=level) if gamma is None else PolynomialShortfall(level=level, gamma=gamma)
    if kind == ExponentialShortfall.kind and beta is not None and gamma is None:
        return ExponentialShortfall(level=level, beta=beta)
    raise InputError(f'kind is {kind!r}. Give "polynomial", which may have a gamma, or "exponential" with a beta.')


def _instance(kind: type, key: str, value: object) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"{key} holds {value!r}. Give a {kind.__name__}, or pass a dictionary to read_mandate.")
    return value


def _instances(kind: type, key: str, value: object) -> tuple[Any, ...]:
    return tuple(_instance(kind, key, item) for item in (value if isinstance(value, list | tuple) else [value]))


@dataclass(frozen=True, kw_only=True)
class Mandate:
    """What to optimize and under which limits.

    The default is least CVaR, total exposure unchanged, expected return no lower than today's, and no short positions.

    Attributes:
        objective: "min-cvar"; "min-shortfall"; or "max-return", under the limits on risk or else today's CVaR.
        min_return: a rate on the budget net of costs, "current" or "none". By default "current" for least risk where
            there is return data, and otherwise "none".
        budget: the new total exposure, today's by default.
        shortfall: the measure that "min-shortfall" minimises, or that `max_shortfall` limits in money.
        notes: the file that it came from.
    """

    objective: str = "min-cvar"
    min_return: float | str | None = None
    budget: float | None = None
    positions: PositionLimits = PositionLimits()
    groups: Sequence[GroupLimit] = ()
    averages: Sequence[AverageLimit] = ()
    cvar_limits: Sequence[CVaRLimit] = ()
    trading: Trading = Trading()
    shortfall: Shortfall | None = None
    max_shortfall: float | None = None
    notes: Notes = field(default=Notes(), compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.objective not in OBJECTIVES:
            raise InputError(f"objective is {self.objective!r}. {values.suggestion(str(self.objective), OBJECTIVES)}")
        _instance(PositionLimits, "positions", self.positions)
        _instance(Trading, "trading", self.trading)
        _keep_checked(self, min_return=_floor, budget=values.number, max_shortfall=values.number)
        if self.budget is not None and self.budget <= 0:
            raise InputError(f"budget is {self.budget:g}. Give the new total exposure, above 0.")
        for key, kind in (("groups", GroupLimit), ("averages", AverageLimit), ("cvar_limits", CVaRLimit)):
            object.__setattr__(self, key, _instances(kind, key, getattr(self, key)))
        limits = tuple(checked_cvar_limit(alpha=limit.alpha, max=limit.max) for limit in self.cvar_limits)
        object.__setattr__(self, "cvar_limits", limits)
        self._check_shortfall()

    def _check_shortfall(self) -> None:
        uses = (self.objective == "min-shortfall") + (self.max_shortfall is not None)
        if self.shortfall is None:
            if uses:
                raise InputError("no measure of shortfall risk is given. Add a [shortfall] table, or --shortfall.")
            return
        _instance(Shortfall, "shortfall", self.shortfall)
        if uses != 1:
            raise InputError(
                'shortfall risk is either the objective or limited. Set one of objective = "min-shortfall" and '
                "max_shortfall (--objective, --max-shortfall)."
            )
        if self.trading.has_rules:
            raise InputError(
                "shortfall risk cannot be optimized under lot, min_trade or max_trades. Leave those out and round the "
                "trades yourself; `risk --holdings` measures the result."
            )

    def to_dict(self) -> dict[str, Any]:
        """The keys that are set, as in a mandate file and ready for JSON. `read_mandate` reads it back."""
        return _plain(self)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if not is_dataclass(value):
        return value
    table = {file_key(key.name): _plain(getattr(value, key.name)) for key in fields(value) if key.compare}
    table |= {key: dict(table[key]) for key in ("where", "except") if key in table}
    if isinstance(value, Shortfall):
        table = {"kind": value.kind} | table
    return {key: item for key, item in table.items() if item not in (None, [], {})}
