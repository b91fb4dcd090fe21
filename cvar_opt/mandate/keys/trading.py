"""A mandate's costs and turnover on one book, and its trade rules: lots, least sizes and counts."""

import copy

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import Kind
from cvar_opt.common.shares import NEGLIGIBLE, ROUNDING
from cvar_opt.lp.problem import TradeRules
from cvar_opt.lp.trades.model import DUST
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.limits import MOST_TURNOVER, Trading
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.rules import Rule, Total
from cvar_opt.mandate.units import Unit, capitalised, figure

LOT = "trading.lot"
MIN_TRADE = "trading.min_trade"
MAX_TRADES = "trading.max_trades"
MIN_HOLDING = "positions.min_holding"
MAX_HOLDINGS = "positions.max_holdings"
_WORDS = {
    LOT: "trades are whole lots of {}",
    MIN_TRADE: "no trade is smaller than {}",
    MAX_TRADES: "the number of trades is at most {}",
    MIN_HOLDING: "no holding is smaller than {}",
    MAX_HOLDINGS: "the number of holdings is at most {}",
}
# Less than one lot by a margin that the solver can tell, so that no whole lot is left unspent to lower the risk.
_UNDER_A_LOT = 0.999


class BoundTrading:
    """Arrays of shape (positions,), all zero for cash, which is the other side of trades and never a trade itself.

    Attributes:
        traded: the exposure that changes hands when x changes by one.
        buy_costs, sell_costs: what that costs, in money.
        sides: for each key that gives one side its own cost, the sign of those trades.
        sizes: for the keys of the lot, the least trade and the least holding, money on par; 0 for none.
        counts: the most trades and the most holdings by their keys, where they are set.
        rules: the cap on turnover, if any.
        words: a clause for each key that makes the problem a MIP.
    """

    def __init__(self, mandate: Mandate, columns: Columns, frozen: Flags) -> None:
        self.portfolio = book = columns.portfolio
        trading = mandate.trading
        positions = mandate.positions
        self.traded = np.where(book.is_dealt, book.reference_exposure, 0.0)
        takes_assumed = mandate.objective == "min-cost" and bool(book.assumed_costs.any())
        self.buy_costs = _costs(trading, "buy", columns, takes_assumed) * self.traded
        self.sell_costs = _costs(trading, "sell", columns, takes_assumed) * self.traded
        by_side = {"trading.buy_cost": (trading.buy_cost, 1), "trading.sell_cost": (trading.sell_cost, -1)}
        self.sides = {key: sign for key, (setting, sign) in by_side.items() if setting is not None}
        self.rules = [] if trading.max_turnover is None else [self._turnover_rule(trading.max_turnover, columns)]
        sizes = {LOT: trading.lot, MIN_TRADE: trading.min_trade, MIN_HOLDING: positions.min_holding}
        counts = {MAX_TRADES: trading.max_trades, MAX_HOLDINGS: positions.max_holdings}
        self.sizes = {key: _amounts(key, setting, columns) for key, setting in sizes.items()}
        self.counts = {key: most for key, most in counts.items() if most is not None}
        shown = {key: _shown(setting) for key, setting in sizes.items() if self.sizes[key].any()}
        shown |= {key: f"{most:,}" for key, most in self.counts.items()}
        self.words = {key: words.format(shown[key]) for key, words in _WORDS.items() if key in shown}
        held = np.abs(book.today) * book.dealt_par
        if (small := frozen & (held > 0) & (held < self.sizes[MIN_HOLDING])).any():
            columns.warn("Frozen, and so left below min_holding", columns.names(small), kind=Kind.ANSWER)
        self.sizes[MIN_HOLDING] = np.where(frozen, 0.0, self.sizes[MIN_HOLDING])
        self._remark_on_sizes(columns)

    def _remark_on_sizes(self, columns: Columns) -> None:
        book = self.portfolio
        lots = self.sizes[LOT]
        if (tiny := (lots > 0) & (lots < ROUNDING * book.dealt_par)).any():
            raise columns.error(
                LOT, f"{columns.named(tiny)} would be over {1 / ROUNDING:g} lots, which is the limit. Give it in money."
            )
        is_sized = np.any(list(self.sizes.values()), axis=0)
        if (is_sized & (book.dealt_par != book.reference_exposure)).any():
            columns.assume("Lots and least sizes are face amounts; the budget is market value.")
            point = "With neither a par nor a price, lots and least sizes count on the exposure"
            columns.assume_of(is_sized & np.isnan(book.reference_face), point)

    def _turnover_rule(self, most: float, columns: Columns) -> Rule:
        book = self.portfolio
        if book.total_exposure <= 0:
            raise columns.error("trading.max_turnover", "turnover is a share of today's exposure, and there is none.")
        shares = self.traded / book.total_exposure
        return Rule(
            key="trading.max_turnover",
            words=f"buys and sells are together at most {Unit.SHARE.show(most)} of today's total exposure",
            quantity=Total("the turnover", np.zeros(len(book)), shares, book.today, Unit.SHARE),
            is_upper=True,
            limits=np.array([most]),
            setting=most,
            reach=MOST_TURNOVER,
        )

    @property
    def has_costs(self) -> bool:
        return bool(self.buy_costs.any() or self.sell_costs.any())

    def before_costs(self) -> "BoundTrading":
        """The same, with trades that cost nothing."""
        free = copy.copy(self)
        free.buy_costs = free.sell_costs = np.zeros(len(self.portfolio))
        return free

    def costs(self, x: Floats) -> Floats:
        """What each position's trade from today to x costs, in money."""
        trades = x - self.portfolio.today
        return np.where(trades > 0, self.buy_costs, self.sell_costs) * np.abs(trades)

    def net_return(self, returns: Floats, per: float = 1.0) -> Total:
        """The expected return less costs, over `per`. A cost by side is a mean cost on |trade| and a linear rest."""
        today = self.portfolio.today
        mean = (self.buy_costs + self.sell_costs) / 2
        rest = self.buy_costs - mean
        title = "the expected return" + (" net of costs" if mean.any() else "")
        charges = -mean / per if mean.any() else None
        return Total(title, (returns - rest) / per, charges, today, Unit.RATE, True, float(rest @ today) / per)

    def without(self, *keys: str) -> "BoundTrading":
        """The same but for these keys of `words`, or all of them if none is given."""
        fewer = copy.copy(self)
        fewer.words = {key: words for key, words in self.words.items() if keys and key not in keys}
        fewer.sizes = {key: sizes if key in fewer.words else np.zeros_like(sizes) for key, sizes in self.sizes.items()}
        fewer.counts = {key: most for key, most in self.counts.items() if key in fewer.words}
        return fewer

    def with_count(self, key: str, most: int) -> "BoundTrading":
        """The same with another limit on the number of trades or holdings."""
        other = copy.copy(self)
        other.counts = self.counts | {key: most}
        return other

    def on_the_list(self, x: Floats) -> tuple[Floats, Floats]:
        """The least and the most x at which the same positions trade and are held, each on its side, as in the list x.

        Within these every trade rule holds but for the lots.
        """
        book = self.portfolio
        lower = np.full(len(x), -np.inf)
        upper = np.full(len(x), np.inf)
        for origin, size, count in ((book.today, MIN_TRADE, MAX_TRADES), (np.zeros(len(x)), MIN_HOLDING, MAX_HOLDINGS)):
            least = self.sizes[size] / book.dealt_par
            is_ruled = book.is_dealt if count in self.counts else least > 0
            away = np.where(np.abs(x - origin) > DUST, x - origin, 0.0)
            edge = origin + np.sign(away) * least
            # What does not move, and the sale of a whole holding that is below the least trade, stay as they are.
            is_fixed = (away == 0) | (np.abs(away) < least - DUST)
            lower = np.maximum(lower, np.select([~is_ruled, is_fixed, away > 0], [-np.inf, x, edge], -np.inf))
            upper = np.minimum(upper, np.select([~is_ruled, is_fixed, away < 0], [np.inf, x, edge], np.inf))
        return np.minimum(lower, x), np.maximum(upper, x)

    def trade_rules(self) -> TradeRules:
        """The rules in units of x."""
        lot, min_trade, min_holding = (sizes / self.portfolio.dealt_par for sizes in self.sizes.values())
        return TradeRules(
            lot=lot,
            min_trade=min_trade,
            max_trades=self.counts.get(MAX_TRADES),
            min_holding=min_holding,
            max_holdings=self.counts.get(MAX_HOLDINGS),
            uncounted=~self.portfolio.is_dealt,
        )

    def remarks(self, unspent: float) -> list[str]:
        """The rules as sentences, and what follows from them, given the `unspent` part of the budget."""
        said = [f"{capitalised(words)}." for words in self.words.values()]
        if self.words.keys() & {LOT, MIN_TRADE}:
            said.append("A whole holding may be sold whatever its size.")
        if unspent:
            said.append(
                f"Whole lots cannot add up to the budget exactly. It is never exceeded, and at most "
                f"{figure(unspent)} stays unspent and earns nothing."
            )
        return said

    def unspent(self, budget: float, room: Floats) -> float:
        """How much of the budget whole lots may leave over, in money. `room` is the range of each x.

        Nothing, if cash can take the remainder. Where equal lots add up to the budget, it is what the sales of whole
        holdings can raise beyond their whole lots. It is never more than the dearest lot.
        """
        book = self.portfolio
        in_lots = (self.sizes[LOT] > 0) & book.in_budget & (room > 0)
        if not in_lots.any():
            return 0.0
        worth = (self.sizes[LOT] * book.reference_exposure / book.dealt_par)[in_lots]
        dearest = float(worth.max())
        if (room * book.reference_exposure)[~book.is_dealt].sum() >= dearest:
            return 0.0
        most = min(dearest, budget / 2)
        if worth.min() < dearest * (1 - ROUNDING) or _part_lots(np.array(budget - book.total_exposure), dearest):
            return most
        may_close = in_lots & (room >= np.abs(book.today))
        odd = float(_part_lots(book.exposure[may_close], dearest).sum())
        return min(most, odd if odd < dearest else _UNDER_A_LOT * dearest)


def _part_lots(amounts: Floats, lot: float) -> Floats:
    """What each amount has beyond the whole lots below it, or 0 where that is only rounding."""
    rest = amounts % lot
    return np.where(np.minimum(rest, lot - rest) < NEGLIGIBLE * lot, 0.0, rest)


def _costs(trading: Trading, side: str, columns: Columns, takes_assumed: bool) -> Floats:
    """The cost of one side for each unit of exposure. If it `takes_assumed`, those stand in where none is stated."""
    is_one_cost = trading.buy_cost is None and trading.sell_cost is None
    name = "cost" if getattr(trading, f"{side}_cost") is None else f"{side}_cost"
    key = f"trading.{name}"
    setting = getattr(trading, name)
    verb = "traded" if is_one_cost else {"buy": "bought", "sell": "sold"}[side]
    costs = _amounts(key, setting, columns, "the assumed one" if takes_assumed else "0")
    if costs.any():
        rate = Unit.RATE.show(setting) if isinstance(setting, float) else _shown(setting)
        columns.assume(f"Each unit of exposure {verb} costs {rate}, which is charged to the return.")
    if not takes_assumed or setting == "none":
        return costs
    is_unstated = np.isnan(columns.per_position(key, setting)) & columns.portfolio.is_dealt
    return np.where(is_unstated, _assumed_costs(columns, is_unstated, verb), costs) if is_unstated.any() else costs


def _assumed_costs(columns: Columns, rows: Flags, verb: str) -> Floats:
    """Those of the assumption set, which are taken for these rows. An optimizer would trade first what has none."""
    book = columns.portfolio
    assert book.assumptions is not None
    is_unknown = rows & book.has_credit & (book.assumed_costs == 0)
    costs = np.where(is_unknown, book.assumed_costs.max(), book.assumed_costs)
    mean = Unit.RATE.show(float(np.average(costs[rows], weights=book.reference_exposure[rows])), 2)
    columns.assume(
        f"Where no cost is stated, each unit of exposure {verb} costs half the bid-offer of {book.assumptions.name} "
        f"for its rating and duration, {mean} on average. That is a judgement, and no quote: set cost under [trading] "
        "to your own."
    )
    columns.assume_of(is_unknown, "With no rating or duration to go by, these cost as much as the book's dearest")
    return costs


def _amounts(key: str, setting: float | str | None, columns: Columns, for_blanks: str = "0") -> Floats:
    name = key.partition(".")[2]
    book = columns.portfolio
    values = columns.per_position(key, setting, is_share=name.endswith("cost"))
    if isinstance(setting, str) and setting != "none":
        columns.refuse(key, setting, values < 0, "cannot be negative. Give 0 for none.")
        is_blank = np.isnan(values) & book.is_dealt
        columns.assume_of(is_blank, f"{name} is {for_blanks} where the column {setting!r} is blank")
    return np.where(book.is_dealt, np.nan_to_num(values), 0.0)


def _shown(setting: float | str | None) -> str:
    return figure(setting) if isinstance(setting, float) else f"what column {setting!r} says"
