"""A mandate as immutable values that mirror the tables of a mandate file. They know no portfolio yet."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import partial
from typing import Annotated, Any

from cvar_opt.common.checks import check_alpha
from cvar_opt.common.labels import label_key
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.lp.problem import CVaRLimit
from cvar_opt.mandate import values
from cvar_opt.mandate.limits import AverageLimit, GroupLimit, PositionLimits, Trading
from cvar_opt.mandate.values import Checked, ColumnName, Number, Switch, file_key
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall, Shortfall
from cvar_opt.spelling import flag

OBJECTIVES = ("min-cvar", "max-return", "min-shortfall", "min-worst-cvar", "max-return-on-cvar", "min-cost")
_SELECTIONS = ("where", "except", "no_buy", "no_sell")


def _objective(key: str, value: object) -> object:
    if str(value) not in OBJECTIVES:
        raise InputError(f"{key} is {value!r}. {values.suggestion(str(value), OBJECTIVES)}")
    return value


def _floor(key: str, value: object) -> float | str:
    if not isinstance(value, str):
        return values.share(key, value)
    if label_key(value) not in ("current", "none"):
        raise InputError(f'{key} is {value!r}. Give a rate such as 0.055, or "current", or "none".')
    return label_key(value)


def checked_cvar_limit(*, alpha: float, max: float, stress: str | None = None) -> CVaRLimit:
    """A `CVaRLimit` with a usable level and a finite amount."""
    if stress is not None and not (isinstance(stress, str) and stress.strip()):
        raise InputError(f"stress is {stress!r}. Give the name of a stress, in quotes.")
    return CVaRLimit(check_alpha(values.number("alpha", alpha)), values.number("max", max), stress=stress)


def shortfall_measure(*, kind: str, level: float, gamma: float | None = None, beta: float | None = None) -> Shortfall:
    """The measure that a [shortfall] table states."""
    # A polynomial measure's level is money to a power.
    level = values.number("level", level, largest=1e100)
    gamma, beta = (None if v is None else values.number(key, v) for key, v in (("gamma", gamma), ("beta", beta)))
    if kind == PolynomialShortfall.kind and beta is None:
        return PolynomialShortfall(level=level) if gamma is None else PolynomialShortfall(level=level, gamma=gamma)
    if kind == ExponentialShortfall.kind and beta is not None and gamma is None:
        return ExponentialShortfall(level=level, beta=beta)
    raise InputError(f'kind is {kind!r}. Give "polynomial", which may have a gamma, or "exponential" with a beta.')


def _instance(kind: type, key: str, value: object) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"{key} holds {value!r}. Give a {kind.__name__}, or pass a dictionary to read_mandate.")
    return value


def _at_most(most: int, kind: type, key: str, value: object) -> tuple[Any, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    if len(items) > most:
        raise InputError(f"{key} has more than {most:,} entries, which is the limit. Merge or remove some.")
    return tuple(_instance(kind, key, item) for item in items)


def _cvar_limits(key: str, limits: Sequence[CVaRLimit]) -> tuple[CVaRLimit, ...]:
    if any(p is not None for each in limits for p in (each.scenarios, each.benchmark, each.correction, each.offset)):
        raise InputError("a mandate's CVaRLimit takes alpha, max and stress. For a benchmark, set risk_relative_to.")
    return tuple(checked_cvar_limit(alpha=limit.alpha, max=limit.max, stress=limit.stress) for limit in limits)


@dataclass(frozen=True, kw_only=True)
class Mandate(Checked):
    """What to optimize and under which limits.

    The default is least CVaR, total exposure unchanged, expected return no lower than today's, and no short positions.

    Attributes:
        objective: "min-cvar"; "min-worst-cvar", the largest CVaR over the model and the stresses; "min-shortfall";
            "max-return", under the limits on risk or else today's CVaR; "max-return-on-cvar"; or "min-cost", the
            cheapest trades that meet the limits and leave the CVaR for each unit of money no higher than today's.
        min_return: a rate on the budget net of costs, "current" or "none". By default "current" for least risk where
            there is return data, and otherwise "none".
        budget: the new total exposure in money, today's by default.
        cash_flow: money that comes in, or goes out if negative, in place of `budget`.
        risk_relative_to: a column of benchmark weights. The CVaR in the objective and in limits is then that of the
            holdings less the benchmark, which is scaled to the budget.
        positions: the limits on each position.
        groups: the limits on groups of positions.
        averages: the limits on averages over the book.
        cvar_limits: the most CVaR at each of some levels, in money, under the model or a named stress.
        trading: costs, and the limits on the trades.
        shortfall: the measure that "min-shortfall" minimises, or that `max_shortfall` limits.
        max_shortfall: the most shortfall risk, in money.
        trust_scenarios: whether to take the plain optimum of imported scenarios, however far from today's book.
        notes: the file that it came from.
    """

    objective: Annotated[str, _objective] = "min-cvar"
    min_return: Annotated[float | str | None, _floor] = None
    budget: Number = None
    cash_flow: Number = None
    risk_relative_to: ColumnName = None
    positions: Annotated[PositionLimits, partial(_instance, PositionLimits)] = PositionLimits()  # noqa: RUF009 (frozen)
    groups: Annotated[Sequence[GroupLimit], partial(_at_most, 10_000, GroupLimit)] = ()
    averages: Annotated[Sequence[AverageLimit], partial(_at_most, 1_000, AverageLimit)] = ()
    cvar_limits: Annotated[Sequence[CVaRLimit], partial(_at_most, 100, CVaRLimit), _cvar_limits] = ()
    trading: Annotated[Trading, partial(_instance, Trading)] = Trading()  # noqa: RUF009
    shortfall: Annotated[Shortfall | None, partial(_instance, Shortfall)] = None
    max_shortfall: Number = None
    trust_scenarios: Switch = False
    notes: Notes = field(default=Notes(), compare=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.budget is not None and self.budget <= 0:
            raise InputError(f"budget is {self.budget:g}. Give the new total exposure, above 0.")
        if self.budget is not None and self.cash_flow is not None:
            raise InputError("budget and cash_flow both set the new total exposure. Give one of them.")
        self._check_shortfall()

    def _check_shortfall(self) -> None:
        is_sought = self.objective == "min-shortfall"
        is_limited = self.max_shortfall is not None
        if self.shortfall is None:
            if is_sought or is_limited:
                raise InputError(
                    f"no measure of shortfall risk is given. Add a [shortfall] table, or give {flag('shortfall')}."
                )
            return
        if is_sought == is_limited:
            raise InputError(
                'shortfall risk is either the objective or limited. Set one of objective = "min-shortfall" and '
                "max_shortfall."
            )
        if self.trading.has_rules or self.positions.has_rules:
            raise InputError(
                "shortfall risk cannot be optimized under lot, min_trade, max_trades, min_holding or max_holdings. "
                "Leave those out and round the trades yourself; `risk --holdings` measures the result."
            )
        if self.risk_relative_to is not None or self.objective in ("min-worst-cvar", "max-return-on-cvar"):
            raise InputError(
                "shortfall risk cannot be combined with risk_relative_to, min-worst-cvar or max-return-on-cvar. "
                "Leave out the one or the other."
            )
        if is_limited and (any(group.soft for group in self.groups) or any(mean.soft for mean in self.averages)):
            raise InputError("max_shortfall cannot be combined with soft limits. Make them hard, or limit the CVaR.")

    def to_dict(self) -> dict[str, Any]:
        """The keys that are set, as in a mandate file and ready for JSON. `read_mandate` reads it back."""
        return _plain(self)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if not is_dataclass(value):
        return value
    table = {file_key(key.name): _plain(getattr(value, key.name)) for key in fields(value) if key.compare}
    table |= {key: dict(table[key]) for key in _SELECTIONS if isinstance(table.get(key), list)}
    if isinstance(value, Shortfall):
        table = {"kind": value.kind} | table
    return {key: item for key, item in table.items() if item is not False and item not in (None, [], {})}
