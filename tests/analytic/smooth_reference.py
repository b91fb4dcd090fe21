"""The VaR contributions of the small mark-to-market case, worked out with none of the code under test.

That case's law is a lattice in three factors. It gives means and CVaR well, but its points near one loss are too few
and too uneven to say who loses there. Here the rate's move is solved for, so that each point loses exactly the level.
"""

from itertools import product

import numpy as np
import pandas as pd
from models.small_cases import HEDGE, LOADINGS, SPREADS, banded, grid, rated
from scipy import stats

DURATIONS = np.array([6.0, 3, 9, 7])
BOND_SPREADS = np.array([0.02, 0.04, 0.007, 0.055])
RATE_VOLATILITY = 0.005
DEFAULT = 3


def mark_to_market_at(level):
    """The mean loss of each of the four bonds, the hedge and the cash, given that the book loses `level`."""
    bonds, chances = rated("abc")
    exposures = bonds["exposure"].to_numpy()
    owners = pd.factorize(bonds["obligor"])[0]
    axis = np.arange(-7, 7.01, 0.25)
    rule = axis, 0.25 * stats.norm.pdf(axis)
    (credit, other), weights = grid(rule, rule)
    pairs = zip(chances.to_numpy(), LOADINGS.values(), strict=False)
    laws = [banded(row, loading * credit, np.sqrt(1 - loading**2), 1, weights) for row, loading in pairs]
    market = np.exp(0.33 * (0.8 * credit + 0.6 * other) - 0.33**2 / 2)
    by_state = np.array([*SPREADS.values(), 0])
    sensitivities = DURATIONS * RATE_VOLATILITY

    sums = np.zeros(6)
    total = 0.0
    for states in product(range(4), repeat=3):
        ends = np.array(states)[owners]
        spreads = np.outer(market, BOND_SPREADS * by_state[ends] / bonds["rating"].map(SPREADS).to_numpy())
        exponents = -DURATIONS * (spreads - BOND_SPREADS) - sensitivities**2 / 2
        at_steady_rates = np.where(ends == DEFAULT, 0, exposures * np.exp(exponents))
        at_stake = np.where(ends == DEFAULT, exposures * bonds["lgd"], exposures)
        hedge = -HEDGE * bonds["lgd"][0] if states[0] == DEFAULT else 0.0
        survivors_worth = at_stake.sum() + hedge - level
        if survivors_worth <= 0 or np.all(ends == DEFAULT):
            continue
        move = np.zeros(len(weights))
        for _ in range(20):
            values = at_steady_rates * np.exp(-np.outer(move, sensitivities))
            worth = values.sum(axis=1)
            slope = values @ sensitivities
            move += np.log(worth / survivors_worth) * worth / slope
        chance = weights * np.prod([law[:, state] for law, state in zip(laws, states, strict=True)], axis=0)
        density = chance * stats.norm.pdf(move) / slope
        sums += np.r_[density @ (at_stake - values), hedge * density.sum(), 0]
        total += density.sum()
    return sums / total
