"""Seeded jobs on generated books, which mix every model, objective, benchmark, stress and rule on trades.

Nothing makes a mandate feasible, and many are not.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.generated_books import corporate_book

MODELS = {
    "gaussian": "",
    "t": "--model t --dof 8",
    "skew-t": "--model skew-t --dof 8 --skew 0.3",
    "creditrisk-plus": "--model creditrisk-plus --sector-variance market=1",
    "downturn": "--downturn-lgd",
    "three years": "--horizon 3y --pd-horizon 1y",
    "migration": "--migration",
    "market values": "--mark-to-market",
}
_OBJECTIVES = {
    "min-cvar": 0.35,
    "max-return": 0.2,
    "min-worst-cvar": 0.12,
    "max-return-on-cvar": 0.13,
    "min-cost": 0.12,
    "min-shortfall": 0.08,
}
_STRESSES = [
    {"name": "banks", "where": {"sector": ["Financials"]}, "pd_multiple": 4},
    {"name": "recoveries", "lgd_add": 0.15},
    {"name": "downgrades", "where": {"sector": ["Energy", "Property"]}, "downgrade": 2},
]
_HIGH_YIELD = {"rating": ["BB", "B", "CCC"]}


class Job(NamedTuple):
    model: str
    book: pd.DataFrame
    mandate: dict[str, Any]
    stresses: list[dict[str, Any]]

    @property
    def terms(self) -> int:
        """How many risks are minimised or limited. A stress that is only reported does not count."""
        objective = self.mandate.get("objective")
        limits = len(self.mandate.get("cvar_limits", [])) + ("max_shortfall" in self.mandate)
        if objective == "max-return":
            return max(limits, 1)
        return 1 + limits + len(self.stresses) * (objective == "min-worst-cvar")


def _band(**keys: Any) -> dict[str, Any]:
    width = keys.pop("width")
    low, high = ("min", "max") if "of" in keys else ("min_weight", "max_weight")
    return {**keys, low: -width, high: width}


def plain_job(bonds: int, model: str) -> Job:
    """What the others are compared with: the least CVaR under a fund's usual limits."""
    mandate = {
        "positions": {"max_multiple": 2.0},
        "trading": {"max_turnover": 0.2},
        "groups": [_band(by="sector", relative_to="current", width=0.02)],
        "averages": [_band(of="duration", relative_to="current", width=0.1)],
    }
    return Job(model, _book(bonds, 0), mandate, [])


def model_of(seed: int) -> str:
    """Market values, the dearest model, take two turns in each round."""
    return [*MODELS, "market values"][seed % (len(MODELS) + 1)]


def _book(bonds: int, seed: int) -> pd.DataFrame:
    """With a second index, `close`, which is today's book with each weight a little off."""
    book = corporate_book(bonds, seed).drop(columns=["factor", "loading"]).rename(columns={"yield": "coupon"})
    close = book["exposure"].where(book["kind"] == "bond") * np.random.default_rng(seed).lognormal(0, 0.2, len(book))
    return book.assign(close=close / close.sum())


def seeded_job(bonds: int, seed: int, usual_cvar: float) -> Job:
    """`usual_cvar` is that of such a book under the seed's model, as a share of its size."""
    draw = _Draw(seed)
    book = _book(bonds, seed)
    size = float(book["exposure"][book["kind"] == "bond"].sum())
    if draw.chance(0.4):
        book.loc[len(book), ["id", "kind", "exposure", "cost"]] = ["CASH", "cash", round(0.02 * size), 0.0]
    objective = str(draw.rng.choice(list(_OBJECTIVES), p=list(_OBJECTIVES.values())))
    mandate: dict[str, Any] = {
        "objective": objective,
        "positions": draw.positions(book),
        "trading": draw.trading(objective),
        "groups": draw.groups(size, bonds),
        "averages": draw.averages(),
    }
    stresses = draw.some(_STRESSES, 2) if objective == "min-worst-cvar" or draw.chance(0.2) else []
    if draw.chance(0.25):
        mandate["cash_flow"] = round(draw.one(-0.05, -0.01, 0.03) * size)
    if objective.startswith("min") and draw.chance(0.2):
        mandate["min_return"] = draw.one("none", 0.012, 0.05)
    risk = usual_cvar * size
    if objective == "min-shortfall":
        exponential = {"kind": "exponential", "level": 1.1, "beta": 2 / risk}
        mandate["shortfall"] = draw.one(exponential, {"kind": "polynomial", "level": (risk / 50) ** 2})
    else:
        draw.add_trade_rules(mandate, bonds)
        if draw.chance(0.4):
            mandate["risk_relative_to"] = draw.one("benchmark", "close")
            risk /= 10
    if draw.chance(0.5 if objective == "max-return" else 0.2):
        levels = [{"alpha": 0.999}, {"alpha": 0.99}, *({"alpha": 0.999, "stress": s["name"]} for s in stresses)]
        limits = draw.some(levels, 2)
        mandate["cvar_limits"] = [each | {"max": round(draw.one(0.1, 0.5, 0.8, 1.5) * risk)} for each in limits]
    return Job(model_of(seed), book, mandate, stresses)


class _Draw:
    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 1])

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def one(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def some(self, choices: list[Any], most: int) -> list[Any]:
        return [choices[index] for index in self.rng.permutation(len(choices))[: self.rng.integers(1, most + 1)]]

    def kept(self, *offers: tuple[float, Any]) -> list[Any]:
        """Each offer with its own probability."""
        return [offer for probability, offer in offers if self.chance(probability)]

    def positions(self, book: pd.DataFrame) -> dict[str, Any]:
        keys = self.kept(
            (0.85, ("max_multiple", self.one(1.5, 2.0, 2.0, 5.0))),
            (0.1, ("min_multiple", self.one(0.5, -0.5))),
            (0.15, ("max_weight", self.one(4, 10) / len(book))),
            (0.15, ("frozen", list(book["id"][:: self.one(3, 20)]))),
            (0.15, ("no_buy", self.one(_HIGH_YIELD, {"kind": ["cds"]}))),
            (0.1, ("no_sell", {"sector": ["Utilities"]})),
            (0.06, ("move_together", self.one("obligor", ["sector", "rating"]))),
        )
        return dict(keys)

    def trading(self, objective: str) -> dict[str, Any]:
        costs = self.one({"cost": "cost"}, {"cost": 0.001}, {"buy_cost": 0.0005, "sell_cost": "cost"})
        keys = dict(self.kept((0.55, ("max_turnover", self.one(0.05, 0.2, 0.2, 0.6)))))
        return keys | (costs if objective == "min-cost" or self.chance(0.3) else {})

    def groups(self, size: float, bonds: int) -> list[dict[str, Any]]:
        relative_to = self.one("current", "current", "benchmark")
        return self.kept(
            (0.6, _band(by="sector", relative_to=relative_to, width=self.one(0.02, 0.04), soft=self.chance(0.2))),
            (0.08, {"by": "sector", "max_weight": self.one(0.12, 0.18)}),
            (0.3, {"by": "obligor", "max_weight": self.one(7, 12) / bonds, "soft": self.chance(0.3)}),
            (0.2, {"where": _HIGH_YIELD, "max_weight": self.one(0.08, 0.15), "soft": self.chance(0.3)}),
            (0.1, _band(by="sector", of="dts", relative_to="current", width=0.003)),
            (0.1, {"by": "obligor", "max_amount": round(10 * size / bonds), "net_of_hedges": True}),
            (0.1, {"where": {"kind": ["cds"]}, "of": "premium", "max_amount": round(0.001 * size)}),
            (0.06, {"of": "risk_weight", "max_amount": round(self.one(0.7, 1.0) * size), "net_of_hedges": True}),
        )

    def averages(self) -> list[dict[str, Any]]:
        relative_to = self.one("current", "current", "benchmark")
        return self.kept(
            (0.6, _band(of="duration", relative_to=relative_to, width=self.one(0.1, 0.3), soft=self.chance(0.2))),
            (0.15, {"of": "rating", "max": self.one("BBB", "BB+")}),
        )

    def add_trade_rules(self, mandate: dict[str, Any], bonds: int) -> None:
        if "move_together" in mandate["positions"] or self.chance(0.45):
            return
        mandate["trading"] |= self.kept(
            (0.65, ("lot", self.one(1_000, 100_000, 100_000))),
            (0.35, ("min_trade", self.one(200_000, 500_000))),
            (0.45, ("max_trades", self.one(6, 20, bonds // 5))),
        )
        mandate["positions"] |= self.kept(
            (0.15, ("min_holding", 500_000)),
            (0.12, ("max_holdings", round(self.one(0.5, 0.8) * bonds))),
        )
