"""What is said about holdings under a mandate: the limits that bind, with their worth, and the limits that break."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.notes import listing
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.rules import ExcessCover, Holdings, Rule
from cvar_opt.mandate.units import Unit, capitalised, figure

# A figure this close to its limit, relative to its typical size, is on it: solvers and files both round.
TOLERANCE = 1e-6
MOST_LISTED = 8


@dataclass(frozen=True, kw_only=True)
class _Finding:
    key: str
    name: str
    count: int
    value: float
    limit: float
    unit: str
    sentence: str

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON."""
        return asdict(self)

    @property
    def shown(self) -> tuple[str, str]:
        """The value and the limit as texts in their unit."""
        return Unit(self.unit).show(self.value), Unit(self.unit).show(self.limit)


@dataclass(frozen=True, kw_only=True)
class BindingLimit(_Finding):
    """A limit that the optimum sits on.

    Attributes:
        key: where the mandate sets it, as "groups[2].max_weight".
        name: what is limited, as "the weight of sector Energy".
        count: how many positions or groups this stands for. For several, `value` and `limit` are the costliest one's.
        value, limit, step: in `unit`, which is "multiple", "share", "rate", "money" or "number".
        worth: money gained, in less risk or more return, by relaxing all of them by `step`; to first order.
    """

    step: float
    worth: float


@dataclass(frozen=True, kw_only=True)
class Breach(_Finding):
    """A limit that holdings break. Where `count` is above one, `value` and `limit` are those of the worst."""


def _bundles(rows: Integers, most: int) -> list[Integers]:
    """Each row alone if they are few, else all together."""
    return [rows] if len(rows) > most else [rows[[place]] for place in range(len(rows))]


def _name(rule: Rule, rows: Integers) -> str:
    first = rule.quantity.name(int(rows[0]))
    return first if len(rows) == 1 else f"{first} and {len(rows) - 1:,} more {rule.quantity.plural}"


def binding_limits(
    gains: Iterable[tuple[Rule, Floats]], solution: Solution, risk: str | None, *, may_be_slack: bool = False
) -> list[BindingLimit]:
    """The limits that bind, the costliest first, given what a unit of each row gains.

    `risk` names the objective, unless it is the return. Under rules on trades a limit with a price `may_be_slack`,
    since whole lots seldom reach it.
    """
    benefit, noise = f"lower the {risk}" if risk else "add to the expected return", 1e-9 * abs(solution.objective)
    found = [
        limit for rule, each in gains for limit in _binding_rows(rule, solution.x, each, noise, benefit, may_be_slack)
    ]
    return sorted(found, key=lambda limit: -limit.worth)


def _binding_rows(
    rule: Rule, x: Floats, gains: Floats, noise: float, benefit: str, may_be_slack: bool
) -> Iterator[BindingLimit]:
    quantity, unit = rule.quantity, rule.quantity.unit
    values, size = quantity.measure(x), quantity.size(rule.limits)
    step = unit.step(size if unit in (Unit.MONEY, Unit.NUMBER) else float(np.abs(rule.limits).max()))
    on_positions, distance = isinstance(quantity, Holdings), np.abs(values - rule.limits) / size
    # An interior-point answer stops a little short of a limit that is worth little.
    is_tight, is_near = distance <= TOLERANCE, (distance <= 100 * TOLERANCE) | may_be_slack
    worth = np.where((gains * step > noise) & is_near, gains * step, 0.0)
    # A position that merely rests at zero or is frozen is no news, nor is an obligor that is neither held nor hedged.
    rows = np.flatnonzero((worth > 0) | (is_tight & (rule.setting is not None)))
    for bundle in _bundles(rows[np.argsort(-worth[rows], kind="stable")], 1 if on_positions else MOST_LISTED):
        first, total = int(bundle[0]), float(worth[bundle].sum())
        effect = f"would {benefit} by about {figure(total, 3)}" if total else "would gain nothing by itself"
        yield BindingLimit(
            key=rule.key,
            name=_name(rule, bundle),
            count=len(bundle),
            value=float(values[first]),
            limit=float(rule.limits[first]),
            unit=unit.value,
            step=step,
            worth=total,
            sentence=f"{capitalised(_held(rule, bundle))} by {unit.show_step(step)} {effect}.",
        )


def _held(rule: Rule, rows: Integers) -> str:
    """What a rule holds back, and the way to relax it, up to the size of the step."""
    quantity, first = rule.quantity, int(rows[0])
    held, relaxing = ("held down", "raising") if rule.is_upper else ("held up", "lowering")
    if isinstance(quantity, ExcessCover):
        whose = listing(map(quantity.label, rows.tolist()))
        return f"the protection on {whose} is at its cap; raising {'the' if len(rows) == 1 else 'each'} cap"
    if len(rows) > 1:
        return f"{len(rows):,} {quantity.plural} are {held} because {rule.words}; {relaxing} their limits"
    if rule.setting is None:
        return f"{quantity.name(first)} is {held} because {rule.words}; {relaxing} its limit"
    return f"{quantity.name(first)} is {held} by its limit of {quantity.unit.show(rule.limits[first])}; {relaxing} it"


def breaches(rule: Rule, x: Floats) -> Iterator[Breach]:
    """The rows of a rule that x breaks, the worst first."""
    quantity, unit = rule.quantity, rule.quantity.unit
    values = quantity.measure(x)
    excess = rule.sign * (values - rule.limits)
    rows = np.flatnonzero(excess > TOLERANCE * quantity.size(rule.limits))
    for bundle in _bundles(rows[np.argsort(-excess[rows], kind="stable")], MOST_LISTED):
        first = int(bundle[0])
        value, limit = float(values[first]), float(rule.limits[first])
        digits = next((n for n in range(5, 12) if unit.show(value, n) != unit.show(limit, n)), 12)
        others = f" So are {len(bundle) - 1:,} more {quantity.plural}." if len(bundle) > 1 else ""
        yield Breach(
            key=rule.key,
            name=_name(rule, bundle),
            count=len(bundle),
            value=value,
            limit=limit,
            unit=unit.value,
            sentence=f"{capitalised(quantity.name(first))} is {unit.show(value, digits)}, "
            f"{'above' if rule.is_upper else 'below'} the limit of {unit.show(limit, digits)} ({rule.key}).{others}",
        )


def trade_breaches(trading: BoundTrading, x: Floats) -> Iterator[Breach]:
    """Trades that are not whole lots, are too small or are too many."""
    book = trading.portfolio
    sizes = np.where(book.is_cash, 0.0, np.abs(x - book.today) * book.reference_par)
    slack = TOLERANCE * np.maximum(book.reference_par, np.maximum(trading.lots, trading.min_trades))
    is_traded = sizes > slack
    lots = np.where(trading.lots > 0, trading.lots, 1.0)
    is_odd = (trading.lots > 0) & (np.abs(sizes - lots * np.round(sizes / lots)) > slack)
    is_small = is_traded & (sizes < trading.min_trades - slack)
    for key, wrong, limits in (("trading.lot", is_odd, lots), ("trading.min_trade", is_small, trading.min_trades)):
        if (rows := np.flatnonzero(wrong)).size:
            name = f"the trade in {listing(book.ids[row] for row in rows)}"
            yield Breach(
                key=key,
                name=name,
                count=len(rows),
                value=float(sizes[rows[0]]),
                limit=float(limits[rows[0]]),
                unit=Unit.MONEY.value,
                sentence=f"{capitalised(name)} breaks the rule that {trading.words[key]} ({key}).",
            )
    if trading.max_trades is not None and (count := int(is_traded.sum())) > trading.max_trades:
        yield Breach(
            key="trading.max_trades",
            name="the number of trades",
            count=1,
            value=float(count),
            limit=float(trading.max_trades),
            unit=Unit.NUMBER.value,
            sentence=f"There are {count:,} trades, above the limit of {trading.max_trades:,} (trading.max_trades).",
        )
