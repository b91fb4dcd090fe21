"""Small books with every kind of row, and scenarios for them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import cvar_opt as co
from cvar_opt.mandate.bound import BoundMandate

ALPHA = 0.95


class Case(NamedTuple):
    book: co.Portfolio
    scenarios: co.ScenarioSet
    returns: np.ndarray
    stressed: dict = {}  # noqa: RUF012

    @property
    def samples(self):
        return {None: self.scenarios} | self.stressed

    def bind(self, mandate):
        stated = co.read_mandate(mandate)
        return BoundMandate(stated, self.book, alpha=ALPHA, expected_returns=self.returns, stresses=list(self.stressed))

    def solve(self, mandate, **options):
        return self.bind(mandate).solve(self.samples, **options)

    def todays_cvar(self, alpha):
        return cvar(self.scenarios, self.book.today, alpha)


def cvar(scenarios, x, alpha):
    """The Rockafellar-Uryasev function at its best threshold, which is one of the losses."""
    losses = scenarios.losses @ x
    return min(losses + np.maximum(losses - losses[:, np.newaxis], 0) @ scenarios.probabilities / (1 - alpha))


def case_of(table, seed=0, count=300):
    """Weighted scenarios in which issuers default together, with a little market noise to break ties."""
    rng = np.random.default_rng(seed)
    book = co.Portfolio(pd.DataFrame(table))
    risk = rng.uniform(0.02, 0.12, len(book.obligors))
    side = np.select([book.is_cash, book.is_hedge], [0.0, -1.0], 1.0) * book.reference_exposure

    def draw(pd, count):
        defaults = rng.random((count, len(pd))) < pd * rng.gamma(2, 0.5, (count, 1))
        defaults = defaults[:, book.obligor_index] & book.has_credit
        return (0.6 * defaults + rng.normal(0, 0.02, (count, len(book)))) * side

    losses = draw(risk, count)
    rates = 0.01 + 0.5 * risk[book.obligor_index] + rng.uniform(0, 0.02, len(book))
    scenarios = co.ScenarioSet(losses, likelihood_ratios=rng.uniform(0.5, 1.5, count), ids=book.ids)
    stressed = {
        name: co.ScenarioSet(draw(risk * np.where(np.arange(len(risk)) % 3 == sector, 3, 0.7), 200), ids=book.ids)
        for sector, name in enumerate(["Energy", "Banks"])
    }
    return Case(book, scenarios, rates * side * book.has_credit, stressed)


def mixed_case(seed=0, money=1e6):
    """Fourteen bonds of seven issuers (B12 and B13 are candidates), cash, a hedge that is held and one that is not."""
    return case_of(_mixed_table(seed, money), seed)


def bank_case(seed=0):
    """The same with PDs, LGDs and terms, a future, and hedges from two sellers, one of them beyond its bonds."""
    rng = np.random.default_rng([seed, 1])
    more = {
        "id": ["H2", "H3", "H4", "F"],
        "obligor": ["Issuer 0", "Issuer 2", "Issuer 3", "F"],
        "kind": ["cds", "cds", "cds", "future"],
        "exposure": [0.0, 21e6, 0.0, -2e6],
        "duration": [4.0, 4.0, 4.0, 8.0],
    }
    table = pd.concat([_mixed_table(seed, 1e6), pd.DataFrame(more)], ignore_index=True)
    is_bond = table.kind == "bond"
    pds = {f"Issuer {n}": pd_ for n, pd_ in enumerate([0.02, 0.008, 0.03, 0.001, 0.0002, 0.004, 0.01])}
    table["pd"] = table.obligor.map(pds)
    table["lgd"] = np.where(is_bond, rng.uniform(0.25, 0.65, len(table)), np.nan)
    table["maturity"] = np.where(is_bond, table.duration * 1.1, np.nan)
    table["premium"] = np.where(table.kind == "cds", rng.uniform(0.01, 0.04, len(table)), np.nan)
    table["seller"] = table.id.map({"H0": "Issuer 4", "H2": "Issuer 5", "H3": "Issuer 4", "H4": "Issuer 5"})
    table["bucket"] = np.where(is_bond | (table.id == "F"), np.where(table.duration < 6, "short", "long"), None)
    return case_of(table, seed)


def _mixed_table(seed, money):
    rng = np.random.default_rng(seed)
    issuers = np.arange(14) % 7
    exposure = rng.uniform(4, 10, 14) * (np.arange(14) < 12)
    bonds = pd.DataFrame(
        {
            "id": [f"B{n:02d}" for n in range(14)],
            "obligor": [f"Issuer {n}" for n in issuers],
            "kind": "bond",
            "exposure": exposure * money,
            "sector": np.array(["Energy", "Banks", "Retail"])[issuers % 3],
            "rating": np.array(["A", "BBB", "BB", "B"])[issuers % 4],
            "duration": rng.uniform(1, 12, 14),
            "index": rng.dirichlet(np.full(14, 20)),
            "most": np.where(np.arange(14) % 5, rng.uniform(1.1, 2, 14), np.nan),
            "least": rng.uniform(-0.4, 0.4, 14),
            "cap": rng.uniform(0.08, 0.16, 14),
            "fee": rng.uniform(0.001, 0.01, 14),
            "spread": rng.uniform(0.005, 0.04, 14),
        }
    )
    others = pd.DataFrame(
        {
            "id": ["Cash", "H0", "H1"],
            "obligor": ["Cash", "Issuer 0", "Issuer 1"],
            "kind": ["cash", "cds", "cds"],
            "exposure": np.array([3.0, 2.0, 0.0]) * money,
            "sector": [None, "Energy", "Banks"],
            "duration": [np.nan, 4.0, 4.0],
            "fee": [np.nan, 0.002, 0.002],
        }
    )
    return pd.concat([bonds, others], ignore_index=True)


def plain_case(exposure, seed=0, **columns):
    """Bonds A, B, C, … with these exposures."""
    return case_of({"id": list("ABCDEFGHIJKL"[: len(exposure)]), "exposure": np.array(exposure, float)} | columns, seed)


def with_key(mandate, key, value):
    """A copy of a mandate's dictionary with a key such as "groups[2].max_weight" set."""
    changed = co.read_mandate(mandate).to_dict()
    table, _, name = key.rpartition(".")
    if table == "cvar_limits":
        return changed | {"cvar_limits": [{"alpha": ALPHA, "max": value}]}
    if table.endswith("]"):
        table, number = table[:-1].split("[")
        changed[table][int(number) - 1][name] = value
    else:
        (changed.setdefault(table, {}) if table else changed)[name] = value
    return changed
