"""What is said about holdings under a mandate: the limits that bind, with their worth, and the limits that break."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.notes import MOST_LISTED, listing
from cvar_opt.common.shares import NEGLIGIBLE, TOLERANCE
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.keys.positions import NO_SHORTS
from cvar_opt.mandate.keys.trading import LOT, BoundTrading
from cvar_opt.mandate.rules import ExcessCover, Holdings, LinearQuantity, Rule
from cvar_opt.mandate.solving.objectives import Goal
from cvar_opt.mandate.terms import Risk, ShortfallTerm
from cvar_opt.mandate.units import Unit, capitalised, rounded

# Under whole lots a limit binds when it is within this many lots, or for a limit on risk within this share.
_LOTS_NEAR = 2
_RISK_NEAR = 1e-3
_NO_EFFECT = "would gain nothing by itself"


@dataclass(frozen=True, kw_only=True)
class BindingLimit:
    """A limit that the optimum sits on.

    Attributes:
        key: where the mandate sets it, as "groups[2].max_weight".
        name: what is limited, as "the weight of sector Energy".
        count: how many positions or groups this stands for. For several, `value` and `limit` are the costliest one's.
        value, limit, step: in `unit`, which is "multiple", "share", "rate", "money", "number" or "rating" (a WARF).
        worth: what the objective gains by relaxing all of them by `step`, found by solving again: money, unless the
            objective is a ratio. None if that was not done. Under trade rules it is the gain of a list that was
            found, and another may gain more. For a trade rule itself it is the gain from dropping the rule, after any
            that `sentence` names.
        sentence: all this in words.
    """

    key: str
    name: str
    count: int
    value: float
    limit: float
    unit: str
    sentence: str
    step: float
    worth: float | None


class Brief(NamedTuple):
    """What a solve is asked for: the rules, the goal, and all risk terms on their scenarios, the goal's first."""

    rules: Sequence[Rule]
    goal: Goal
    risks: Sequence[Risk]


class Prospect(NamedTuple):
    """A binding limit whose step is yet to be tried, by solving the changed mandate.

    A dual price only says which to try. It overstates the gain where the optimum is degenerate, and wherever another
    limit begins to bind within the step.

    Attributes:
        limit: as it is stated without that.
        words: its sentence up to the effect, as "The turnover is held down by its limit of 15%; raising it by 1%".
        estimate: the gain by the dual prices. Where it is 0 there is nothing to try.
        change: makes the step.
    """

    limit: BindingLimit
    words: str
    estimate: float
    change: Callable[[Brief], Brief]

    def gaining(self, worth: float, benefit: str, *, is_all: bool) -> BindingLimit:
        """The limit, once the step is known to gain `worth`. Unless that `is_all`, a full search may find more."""
        if not (worth or is_all):
            return self.limit
        effect = f"would {benefit} by {'about' if is_all else 'at least'} {rounded(worth)}" if worth else _NO_EFFECT
        return replace(self.limit, worth=worth, sentence=f"{self.words} {effect}.")


def untried(words: str, benefit: str) -> str:
    """The sentence for a step that has a dual price and has not been tried."""
    return f"{words} may {benefit}, by an amount that was not worked out."


@dataclass(frozen=True)
class Breach:
    """A limit that holdings break. Where `count` is above one, `value` and `limit` are those of the worst."""

    key: str
    count: int
    value: float
    limit: float
    sentence: str


def _bundles(rows: Integers, most: int) -> list[Integers]:
    """Each row alone if they are few, else all together."""
    return [rows] if len(rows) > most else [rows[[place]] for place in range(len(rows))]


def near_limits(rule: Rule, x: Floats, trading: BoundTrading, tolerance: float = TOLERANCE) -> Flags:
    """The rows that x is on, or as near to as whole lots allow."""
    quantity = rule.quantity
    size = quantity.size(rule.limits)
    lots = trading.sizes[LOT] / trading.portfolio.dealt_par
    reach = 0.0
    if lots.any() and isinstance(quantity, LinearQuantity):
        matrix, _, per_trade = quantity.rows(rule.limits)
        effects = abs(sparse.csr_array(matrix if per_trade is None else abs(matrix) + abs(per_trade)))
        # A position may be one lot short, and a sum must leave room for the other side of a trade.
        lots_away = 1 if isinstance(quantity, Holdings) else _LOTS_NEAR
        reach = lots_away * effects.multiply(lots).max(axis=1).toarray().ravel()
    elif lots.any():
        reach = _RISK_NEAR * size
    return np.abs(rule.excess(x)) <= np.maximum(tolerance * size, reach * (1 - TOLERANCE))


def limit_prospects(
    gains: Iterable[tuple[Rule, Floats]],
    solution: Solution,
    trading: BoundTrading,
    benefit: str,
    easing: Mapping[Rule, Floats] | None = None,
) -> list[Prospect]:
    """The limits that bind, the most promising first, given each row's dual price.

    `benefit` is what a gain does, as "lower the CVaR". Where soft limits are broken, `easing` is what a unit of each
    row would take off their breach. That comes before the objective, to which such a row is worth nothing.
    """
    found: list[Prospect] = []
    for rule, each in gains:
        size = rule.quantity.size(rule.limits)
        eases = np.zeros(len(each), bool) if easing is None else easing[rule] * size > TOLERANCE
        found += _binding_rows(rule, solution, trading, np.where(eases, 0.0, each), benefit, eases)
    return sorted(found, key=lambda prospect: -prospect.estimate)


def _binding_rows(
    rule: Rule, solution: Solution, trading: BoundTrading, gains: Floats, benefit: str, eases: Flags
) -> Iterator[Prospect]:
    quantity = rule.quantity
    unit = quantity.unit
    x = solution.x
    values = quantity.measure(x)
    size = quantity.size(rule.limits)
    step = unit.step(float(np.abs(rule.limits).max()) if unit in (Unit.SHARE, Unit.RATE, Unit.MULTIPLE) else size)
    # An interior-point answer stops a little short of a limit that is worth little.
    is_tight = np.abs(values - rule.limits) <= TOLERANCE * size
    is_near = near_limits(rule, x, trading, 100 * TOLERANCE)
    worth = np.where((gains * step > NEGLIGIBLE * abs(solution.objective)) & is_near, gains * step, 0.0)
    if rule.key == NO_SHORTS and isinstance(quantity, Holdings):
        # A quote that is not taken would otherwise head the list, though nobody who buys protection means to sell it.
        worth *= trading.portfolio.in_budget[quantity.members]
    # A position that merely rests at zero or is frozen is no news, nor is an obligor that is neither held nor hedged.
    is_stated = is_tight & (rule.setting is not None) & ~np.isnan(gains)
    rows = np.flatnonzero((worth > 0) | is_stated | (is_near & eases))
    most = 1 if isinstance(quantity, Holdings) else MOST_LISTED
    for bundle in _bundles(rows[np.argsort(-worth[rows], kind="stable")], most):
        first = int(bundle[0])
        total = float(worth[bundle].sum())
        others = f" and {len(bundle) - 1:,} more {quantity.plural}" if len(bundle) > 1 else ""
        words = f"{capitalised(_held(rule, bundle))} by {unit.show_step(step)}"
        if eases[bundle].any():
            # The breach comes first, and the objective may then go either way.
            total = 0.0
            sentence = f"{words} would lessen the breach of the soft limits."
        else:
            sentence = untried(words, benefit) if total else f"{words} {_NO_EFFECT}."
        limit = BindingLimit(
            key=rule.key,
            name=quantity.name(first) + others,
            count=len(bundle),
            value=float(values[first]),
            limit=float(rule.limits[first]),
            unit=unit.value,
            step=step,
            worth=None if total else 0.0,
            sentence=sentence,
        )
        yield Prospect(limit, words, total, partial(_relaxed, rule, bundle, step))


def _relaxed(like: Rule, rows: Integers, step: float, brief: Brief) -> Brief:
    """With these rows of one of its rules relaxed by `step`. That is `like` this one, maybe on other scenarios."""
    twins = (each for each in brief.rules if (each.key, each.is_upper) == (like.key, like.is_upper))
    rule = like if like in brief.rules else next(twins)
    limits = rule.limits.astype(float)
    limits[rows] += rule.sign * step
    moved = replace(rule, limits=limits)
    risks = brief.risks
    if isinstance(risk := rule.quantity, Risk) and isinstance(risk.term, ShortfallTerm):
        # The conic solver reads this limit from its term.
        risks = [
            replace(risk, term=replace(risk.term, max=float(limits[0]))) if each is risk else each for each in risks
        ]
    return Brief([moved if each is rule else each for each in brief.rules], brief.goal, risks)


def _held(rule: Rule, rows: Integers) -> str:
    """What a rule holds back, and the way to relax it, up to the size of the step."""
    quantity = rule.quantity
    first = int(rows[0])
    held = "held down" if rule.is_upper else "held up"
    relaxing = "raising" if rule.is_upper else "lowering"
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
    quantity = rule.quantity
    unit = quantity.unit
    values = quantity.measure(x)
    excess = rule.sign * (values - rule.limits)
    rows = np.flatnonzero(excess > TOLERANCE * quantity.size(rule.limits))
    for bundle in _bundles(rows[np.argsort(-excess[rows], kind="stable")], MOST_LISTED):
        first = int(bundle[0])
        value = float(values[first])
        limit = float(rule.limits[first])
        digits = next((n for n in range(5, 12) if unit.show(value, n) != unit.show(limit, n)), 12)
        others = f" So are {len(bundle) - 1:,} more {quantity.plural}." if len(bundle) > 1 else ""
        side = "above" if rule.is_upper else "below"
        sentence = (
            f"{capitalised(quantity.name(first))} is {unit.show(value, digits)}, {side} the "
            f"{'soft limit' if rule.is_soft else 'limit'} of {unit.show(limit, digits)} ({rule.key}).{others}"
        )
        yield Breach(rule.key, len(bundle), value, limit, sentence)
