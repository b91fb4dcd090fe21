"""A small loan book whose hedges have sellers and maturities, and its exact law, made with none of the model's code."""

from itertools import product

import numpy as np
import pandas as pd
from models.small_cases import MATRIX, STATES, banded, copula_nodes, joint
from scipy import special, stats

import cvar_opt as co

# The bank both borrows and sells protection. The insurer's row is there only to name it.
COLUMNS = ["id", "obligor", "kind", "exposure", "reference_exposure", "lgd", "spread", "premium", "maturity", "seller"]
ROWS = [
    ["A", "alder", "bond", 700, None, 0.3, 0.025, None, 5, None],
    ["B", "birch", "bond", 400, None, 0.45, 0.02, None, 5, None],
    ["C", "cedar", "bond", 300, None, 0.5, 0.04, None, 5, None],
    ["S", "bank", "bond", 100, None, 0.6, 0.01, None, 5, None],
    ["T", "insurer", "bond", 0, None, None, None, None, None, None],
    ["HA", "alder", "cds", 300, None, 0.6, None, 0.018, 5, "bank"],
    ["HA half", "alder", "cds", 100, None, 0.6, None, 0.014, 0.5, None],
    ["HA quarter", "alder", "cds", 0, 300, 0.6, None, 0.013, 0.25, "insurer"],
    ["HB", "birch", "cds", 400, None, 0.45, None, 0.007, 5, "insurer"],
    ["HC", "cedar", "cds", 200, None, 0.5, None, 0.016, 0.5, "bank"],
]
NAMES = ["alder", "birch", "cedar", "bank", "insurer"]
PDS = np.array([0.02, 0.01, 0.03, 0.008, 0.015])
LOADINGS = np.array([0.5, 0.6, 0.4, 0.7, 0.65])
RATINGS = ["BBB", "BBB", "BB", "A", "BBB"]
VARIANCE = 1.5
TABLE = pd.DataFrame(ROWS, columns=COLUMNS)
OWNERS = TABLE["obligor"].map(NAMES.index).to_numpy()
SELLERS = np.array([NAMES.index(name) if name in NAMES else -1 for name in TABLE["seller"]])
IS_HEDGE = (TABLE["kind"] == "cds").to_numpy()
# The insurer's size is the mean held exposure, and it is never held.
SIZES = np.array([700, 400, 300, 100, 375, 300, 100, 300, 400, 200.0])
CLAIMS = np.where(IS_HEDGE, -SIZES, SIZES)
LGDS = TABLE["lgd"].fillna(1).to_numpy(dtype=float)
ENDS = np.where(IS_HEDGE, np.minimum(TABLE["maturity"].to_numpy(dtype=float), 1), 1)
# What each rating costs, as a share of the size: the second is an upgrade for most, which a hedge loses on.
BY_RATING = np.array([-0.03, 0.0, 0.08])


def book(**columns):
    return co.Portfolio(TABLE.assign(**{"pd": PDS[OWNERS], "loading_market": LOADINGS[OWNERS]} | columns))


def copula_law(chances, dof=None, skew=0.0):
    z, shocks, skews, weights = copula_nodes(dof, skew)
    rows = zip(chances, LOADINGS, strict=True)
    return joint(weights, [banded(row, a * z + skews, np.sqrt(1 - a * a), shocks, weights) for row, a in rows])


def exact(defaults, probabilities, surviving=0.0):
    """The scenarios of these counts (outcomes, obligors), each split by when alder and cedar default."""
    losses, chances = [], []
    counts = defaults[:, OWNERS]
    has_failed = (defaults[:, SELLERS] > 0) & (SELLERS >= 0)
    most = range(defaults.max() + 1)
    for by_quarter, by_half, cedar in product(most, repeat=3):
        chance = stats.binom.pmf(by_half, defaults[:, 0], 0.5) * stats.binom.pmf(by_quarter, by_half, 0.5)
        chance = np.nan_to_num(chance) * stats.binom.pmf(cedar, defaults[:, 2], 0.5) * probabilities
        paid = counts.copy()
        paid[:, [6, 7, 9]] = by_half, by_quarter, cedar
        loss = paid * CLAIMS * LGDS + (counts == 0) * (ENDS == 1) * surviving
        losses.append(np.where(has_failed, np.maximum(loss, 0), loss)[chance > 1e-15])
        chances.append(chance[chance > 1e-15])
    chances = np.concatenate(chances)
    return co.ScenarioSet(np.vstack(losses), likelihood_ratios=chances * len(chances), ids=TABLE["id"].tolist())


def copula(dof=None, skew=0.0):
    model = co.TCopula(book(), dof=dof, skew=skew) if dof else co.GaussianCopula(book())
    return model, exact(*copula_law([[1 - chance, chance] for chance in PDS], dof, skew))


def three_years():
    """The hedges' lives stretch with the horizon, so that each covers the same share of it."""
    model = co.GaussianCopula(book(maturity=3 * TABLE["maturity"]), horizon="3y", pd_horizon="1y")
    return model, exact(*copula_law([[chance, 1 - chance] for chance in (1 - PDS) ** 3]))


def creditrisk_plus():
    nodes, weights = special.roots_genlaguerre(40, 1 / VARIANCE - 1)
    means = PDS * (1 - LOADINGS + LOADINGS * VARIANCE * nodes[:, None])
    law = joint(weights / weights.sum(), [stats.poisson.pmf(np.arange(6), mean[:, None]) for mean in means.T])
    return co.CreditRiskPlus(book(), sector_variances={"market": VARIANCE}), exact(*law)


def migration(dof=None):
    today = np.array([STATES.index(rating) for rating in RATINGS])[OWNERS]
    by_state = (BY_RATING[:, None] - BY_RATING[today]) * CLAIMS
    stated = {f"loss_{state}": losses for state, losses in zip(STATES, by_state, strict=False)}
    table = book(pd=np.nan, rating=np.array(RATINGS)[OWNERS], reference_exposure=SIZES, lgd=LGDS, **stated)
    states, probabilities = copula_law(MATRIX.loc[RATINGS].to_numpy(), dof)
    surviving = by_state[np.minimum(states[:, OWNERS], 2), np.arange(len(TABLE))]
    return co.Migration(table, transitions=MATRIX, dof=dof), exact((states == 3).astype(int), probabilities, surviving)


CASES = {
    "gaussian": copula,
    "t": lambda: copula(5),
    "skew-t": lambda: copula(6, 0.8),
    "three years": three_years,
    "creditrisk-plus": creditrisk_plus,
    "migration": migration,
    "migration-t": lambda: migration(5),
}
