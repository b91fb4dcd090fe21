"""A mandate's [trading] table on one book: costs, turnover, lots, the least trade and the number of trades."""

import copy

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.problem import TradeRules
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.mandate import MOST_TURNOVER, Trading
from cvar_opt.mandate.rules import Rule, Total
from cvar_opt.mandate.units import Unit, capitalised, figure


class BoundTrading:
    """Arrays of shape (positions,), all zero for cash, which is the other side of trades and never a trade itself.

    Attributes:
        traded: the exposure that changes hands when x changes by one.
        costs: what that costs, in money.
        lots, min_trades: in money on par; 0 for none.
        rules: the cap on turnover, if any.
        words: a clause for each key that makes the problem a MIP.
    """

    def __init__(self, trading: Trading, columns: Columns) -> None:
        self.portfolio = book = columns.portfolio
        self.max_trades = trading.max_trades
        self.traded = np.where(book.is_cash, 0.0, book.reference_exposure)
        self.costs = _amounts("cost", trading.cost, columns) * self.traded
        self.lots = _amounts("lot", trading.lot, columns)
        self.min_trades = _amounts("min_trade", trading.min_trade, columns)
        self.rules = [] if trading.max_turnover is None else [self._turnover_rule(trading.max_turnover, columns)]
        self.words: dict[str, str] = {}
        if self.lots.any():
            self.words["trading.lot"] = f"trades are whole lots of {_shown(trading.lot)}"
        if self.min_trades.any():
            self.words["trading.min_trade"] = f"no trade is smaller than {_shown(trading.min_trade)}"
        if self.max_trades is not None:
            self.words["trading.max_trades"] = f"the number of trades is at most {self.max_trades:,}"
        if self.costs.any():
            rate = Unit.RATE.show(trading.cost) if isinstance(trading.cost, float) else _shown(trading.cost)
            columns.assume(f"Each unit of exposure traded costs {rate}, which is charged to the return.")
        if self.lots.any() or self.min_trades.any():
            if not np.array_equal(book.reference_par, book.reference_exposure):
                columns.assume("Lots and the least trade are face amounts; the budget is market value.")
            smallest = np.maximum(self.lots, self.min_trades)
            stuck = (book.today > 0) & (book.today * book.reference_par < smallest * (1 - 1e-9))
            if stuck.any():
                columns.warn(f"Smaller than the least trade allowed, and so never sold off: {columns.named(stuck)}.")

    def _turnover_rule(self, most: float, columns: Columns) -> Rule:
        book = self.portfolio
        if book.total_exposure <= 0:
            raise columns.error("trading.max_turnover", "turnover is a share of today's exposure, and there is none.")
        return Rule(
            key="trading.max_turnover",
            words=f"buys and sells are together at most {Unit.SHARE.show(most)} of today's total exposure",
            quantity=Total(
                "the turnover", np.zeros(len(book)), self.traded / book.total_exposure, book.today, Unit.SHARE
            ),
            is_upper=True,
            limits=np.array([most]),
            setting=most,
            reach=MOST_TURNOVER,
        )

    def without(self, *keys: str) -> "BoundTrading":
        """The same but for these keys of `words`, or all of them if none is given."""
        fewer = copy.copy(self)
        fewer.words = {name: words for name, words in self.words.items() if keys and name not in keys}
        fewer.lots = self.lots * ("trading.lot" in fewer.words)
        fewer.min_trades = self.min_trades * ("trading.min_trade" in fewer.words)
        fewer.max_trades = self.max_trades if "trading.max_trades" in fewer.words else None
        return fewer

    def with_max_trades(self, count: int) -> "BoundTrading":
        """The same with another limit on the number of trades."""
        other = copy.copy(self)
        other.max_trades = count
        return other

    def trade_rules(self) -> TradeRules:
        """The rules in units of x, counting trades from `origin`."""
        par = self.portfolio.reference_par
        count = None if self.max_trades is None else self.max_trades + int(self.portfolio.is_cash.sum())
        return TradeRules(lot=self.lots / par, min_trade=self.min_trades / par, max_trades=count)

    def origin(self, lower: Floats) -> Floats:
        """Where the LP measures trades from: today, but for cash where trades are counted.

        The LP counts every position that moves. Cash starts from below its lower bound, so that it always counts, and
        `trade_rules` allows for exactly that.
        """
        book = self.portfolio
        return book.today if self.max_trades is None else np.where(book.is_cash, lower - 1, book.today)

    def remarks(self, unspent: float) -> list[str]:
        """The rules as sentences, and what follows from them, given the `unspent` part of the budget."""
        said = [f"{capitalised(words)}." for words in self.words.values()]
        said += ["What relaxing a limit is worth is worked out without the rules on trades."] if said else []
        if unspent:
            said.append(
                f"Whole lots cannot add up to the budget exactly. It is never exceeded, and at most one lot "
                f"({figure(unspent)}) stays unspent and earns nothing."
            )
        return said

    def unspent(self, budget: float, room: Floats) -> float:
        """How much of the budget whole lots may leave over, in money. `room` is the range of each x.

        Nothing, if cash can take the remainder or equal lots add up to the budget; otherwise the dearest lot.
        """
        book = self.portfolio
        worth = (self.lots * book.reference_exposure / book.reference_par)[~book.is_hedge & (room > 0)]
        worth = worth[worth > 0]
        if not worth.size:
            return 0.0
        dearest = float(worth.max())
        needed = (budget - book.total_exposure) / dearest
        adds_up = worth.min() >= dearest * (1 - 1e-12) and abs(needed - round(needed)) < 1e-9
        has_cash = (room * book.reference_exposure)[book.is_cash].sum() >= dearest
        return 0.0 if adds_up or has_cash else min(dearest, budget / 2)


def _amounts(name: str, setting: float | str | None, columns: Columns) -> Floats:
    key, book = f"trading.{name}", columns.portfolio
    values = columns.per_position(key, setting, is_share=name == "cost")
    if isinstance(setting, str) and setting != "none":
        columns.refuse(key, setting, values < 0, "cannot be negative. Give 0 for none.")
        if (blank := np.isnan(values) & ~book.is_cash).any():
            columns.warn(f"The column {setting!r} is blank, so {name} is 0, for {columns.named(blank)}.")
    return np.where(book.is_cash | np.isnan(values), 0.0, values)


def _shown(setting: float | str | None) -> str:
    return figure(setting) if isinstance(setting, float) else f"what column {setting!r} says"
