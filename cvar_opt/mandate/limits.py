"""The tables of a mandate as immutable values: limits on positions, groups, averages and trading."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

from cvar_opt.errors import InputError
from cvar_opt.mandate import values
from cvar_opt.mandate.units import Unit
from cvar_opt.mandate.values import Check, Checked, ColumnName, Count, Number, Selection, Share, Switch, Where
from cvar_opt.portfolio.ratings import NOTCHES, rating_key

# Selling the whole book and buying another is a turnover of 2.
MOST_TURNOVER = 2.0

_amount = partial(values.number, least=0)


def _or_column(check: Check) -> Check:
    return lambda key, value: values.column_name(key, value) if isinstance(value, str) else check(key, value)


def _multiple(key: str, value: object) -> float | str:
    unlimited = -math.inf if key == "min_multiple" else math.inf
    return "none" if isinstance(value, float) and value == unlimited else values.number(key, value)


def _cover(key: str, value: object) -> float | str:
    return "none" if isinstance(value, str | float) and value in ("none", math.inf) else _amount(key, value)


def _selection_or_all(key: str, value: object) -> Selection | str:
    if isinstance(value, str) and value != "all":
        raise InputError(f'{key} is {value!r}. Give "all", or columns and their values, as {{ rating = ["BB", "B"] }}.')
    return "all" if isinstance(value, str) else values.selection(key, value)


def _number_or_rating(key: str, value: object) -> float | str:
    return rating_key(value) if isinstance(value, str) and rating_key(value) in NOTCHES else values.number(key, value)


def _check_sides(part: object, low: str, high: str) -> None:
    least = getattr(part, low)
    most = getattr(part, high)
    if isinstance(least, float) and isinstance(most, float) and least > most:
        raise InputError(f"{low} is {least:g}, above {high} at {most:g}. Lower the one or raise the other.")
    if least in NOTCHES and most in NOTCHES and low == "min" and NOTCHES.index(least) > NOTCHES.index(most):
        raise InputError(f"min is {least} and max is {most}, but max is the worst rating allowed. Swap them.")


def _is_set(size: float | str | None) -> bool:
    return size not in (None, 0, "none")


_Multiple = Annotated[float | str | None, _or_column(_multiple)]
_Fraction = Annotated[float | str | None, _or_column(partial(values.share, least=0))]
_Amount = Annotated[float | str | None, _or_column(_amount)]
_Barred = Annotated[Mapping[str, Any] | Selection | str, _selection_or_all]


@dataclass(frozen=True, kw_only=True)
class PositionLimits(Checked):
    """Limits on each position. The first three are each a number, a column's name, or "none".

    Attributes:
        min_multiple, max_multiple: on x, the holding over its reference exposure. By default nothing goes short.
        max_weight: on the position's share of the budget.
        max_cover: the most protection on an obligor, as a multiple of its new exposure: 1 by default, or "none".
        frozen: ids that stay as they are today, whatever the limits above and `min_holding` say.
        no_buy, no_sell: "all", or {column: values} for the rows that match in every column. Cash is exempt.
        min_holding: in money, on par where there is a price, or a column's name. A holding is zero or at least this.
        max_holdings: how many positions may be held, cash aside.
        buy_doubted: whether positions whose own figures are in doubt may be bought.
        move_together: one or more columns. Positions that are alike in all of them are held at one multiple.
    """

    min_multiple: _Multiple = None
    max_multiple: _Multiple = None
    max_weight: _Fraction = None
    max_cover: Annotated[float | str | None, _cover] = None
    frozen: Annotated[Sequence[str], values.labels] = ()
    no_buy: _Barred = ()
    no_sell: _Barred = ()
    min_holding: _Amount = None
    max_holdings: Count = None
    buy_doubted: Switch = False
    move_together: Annotated[str | Sequence[str], values.column_names] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_sides(self, "min_multiple", "max_multiple")

    @property
    def has_rules(self) -> bool:
        """Whether a least holding or a number of holdings is asked for, which takes a MIP."""
        return _is_set(self.min_holding) or self.max_holdings is not None


class Sides(NamedTuple):
    """One figure of a group: what it is called, its unit, and the keys of its lower and upper limit."""

    noun: str
    unit: Unit
    low: str
    high: str


_GROUP_SIDES = (
    Sides("weight", Unit.SHARE, "min_weight", "max_weight"),
    Sides("contribution", Unit.NUMBER, "min", "max"),
    Sides("amount", Unit.MONEY, "min_amount", "max_amount"),
)


@dataclass(frozen=True, kw_only=True)
class GroupLimit(Checked):
    """A limit on each group's share of the budget, on its contribution to an average, or on its amount in money.

    Attributes:
        by: a column; each of its values is a group. Without it the selected rows are one group.
        where: {column: values}; only rows that match in every column count.
        except_: {column: values}; rows that match in any column do not count.
        relative_to: "current" or a column of benchmark weights; the limits are then on the difference from it.
        min_weight, max_weight: on the group's share of the budget, as fractions.
        of: a numeric column, "warf", "dts" or "risk_weight".
        min, max: on the group's contribution, which is the sum of weight times `of`, in the column's unit.
        min_amount, max_amount: on the sum of exposure, times `of` if that is given, in money. It is that of the hedges
            or futures where the selection, `by` or `of` fits those alone, as "seller" and "premium" do.
        net_of_hedges: whether protection is taken off the loans that it covers.
        soft: whether the limit may be broken, by as little as the other limits allow.
    """

    by: ColumnName = None
    where: Where = ()
    except_: Where = ()
    relative_to: ColumnName = None
    min_weight: Share = None
    max_weight: Share = None
    of: ColumnName = None
    min: Number = None
    max: Number = None
    min_amount: Number = None
    max_amount: Number = None
    net_of_hedges: Switch = False
    soft: Switch = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for side in ("min", "max"):
            if self.of is None and getattr(self, side) is not None:
                raise InputError(
                    f"{side} limits a contribution to an average, whose column goes in `of`. "
                    f"Did you mean '{side}_weight' or '{side}_amount'?"
                )
            if self.of is not None and getattr(self, f"{side}_weight") is not None:
                raise InputError(
                    f"with `of`, the limit is {side} or {side}_amount. Give {side}_weight a [[groups]] of its own."
                )
        if not self.stated:
            keys = "min_weight, max_weight" if self.of is None else "min, max"
            raise InputError(f"this limits nothing. Give {keys}, min_amount or max_amount.")
        for sides in self.stated:
            _check_sides(self, sides.low, sides.high)
        is_plain = self.of is None or any(sides.unit is not Unit.MONEY for sides in self.stated)
        if self.by is None and not self.where and not self.except_ and not self.net_of_hedges and is_plain:
            raise InputError("this selects the whole book. Give by, where or except.")

    @property
    def stated(self) -> list[Sides]:
        """The figures that it limits."""
        return [sides for sides in _GROUP_SIDES if {getattr(self, sides.low), getattr(self, sides.high)} != {None}]


@dataclass(frozen=True, kw_only=True)
class AverageLimit(Checked):
    """A limit on the average of a column, weighted by exposure.

    Attributes:
        of: a numeric column; "warf", the mean of Moody's rating factors; "dts", spread duration times spread;
            "risk_weight"; or "rating", which is the WARF with its limits written as ratings.
        relative_to: "current" or a column of benchmark weights; the limits are then on the difference from it.
        min, max: in the column's unit. For "rating", `max` is the worst average rating allowed, as "BBB+".
        soft: whether the limit may be broken, by as little as the other limits allow.
    """

    of: Annotated[str, values.column_name]
    relative_to: ColumnName = None
    min: Annotated[float | str | None, _number_or_rating] = None
    max: Annotated[float | str | None, _number_or_rating] = None
    soft: Switch = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for side in ("min", "max"):
            # The difference from another book's average is no rating.
            if self.relative_to is not None and getattr(self, side) is not None:
                values.number(side, getattr(self, side))
        if self.min is None and self.max is None:
            raise InputError("this limits nothing. Give min, max or both.")
        _check_sides(self, "min", "max")


@dataclass(frozen=True, kw_only=True)
class Trading(Checked):
    """Limits on the trades. Cash moves freely and is no trade. The costs, `lot` and `min_trade` may name a column.

    Attributes:
        max_turnover: (buys + sells) / today's total exposure.
        cost: per unit of exposure traded, charged to the return.
        buy_cost, sell_cost: the same for one side, in place of `cost`.
        lot, min_trade: in money, on par where there is a price. A trade is whole lots, and zero or at least min_trade.
        max_trades: how many positions may change.
    """

    max_turnover: Annotated[float | None, partial(values.share, least=0, most=MOST_TURNOVER)] = None
    cost: _Fraction = None
    buy_cost: _Fraction = None
    sell_cost: _Fraction = None
    lot: _Amount = None
    min_trade: _Amount = None
    max_trades: Count = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if None not in (self.cost, self.buy_cost, self.sell_cost):
            raise InputError("cost has no effect beside both buy_cost and sell_cost. Leave it out.")

    @property
    def has_rules(self) -> bool:
        """Whether lots, a least trade or a number of trades are asked for, which takes a MIP."""
        return _is_set(self.lot) or _is_set(self.min_trade) or self.max_trades is not None
