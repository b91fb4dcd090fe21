"""For each model a small, uneven book and its exact joint law, worked out with none of the model's code.

`small_case(name)` for each of `NAMES`; `hedged=True` adds a cds on the first obligor and a cash row. Discrete laws are
exact to about 1e-9. Those in `CONTINUOUS` are cut into cells, which keeps their means to 1e-7 and their CVaR to about
1e-4.
"""

from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import cvar_opt as co
from cvar_opt.models.base import CreditModel

# The last position is a second bond of the second obligor.
BONDS = pd.DataFrame(
    {
        "id": [f"B{number}" for number in range(1, 10)],
        "obligor": list("abcdefghb"),
        "exposure": [130.0, 60, 210, 85, 40, 170, 95, 25, 55],
        "pd": [0.012, 0.035, 0.004, 0.02, 0.06, 0.007, 0.027, 0.09, 0.035],
        "lgd": [0.6, 0.45, 0.7, 0.55, 0.8, 0.4, 0.65, 0.5, 0.75],
        "yield": [0.052, 0.071, 0.04, 0.061, 0.112, 0.041, 0.073, 0.118, 0.088],
    }
)
LOADINGS = dict(zip("abcdefgh", [0.5, 0.35, 0.6, 0.45, 0.3, 0.55, 0.4, 0.25], strict=True))
STATES = ["A", "BBB", "BB", "D"]
RATINGS = dict(zip("abcde", ["BBB", "BB", "A", "BBB", "BB"], strict=True))
MATRIX = pd.DataFrame(
    [[0.92, 0.065, 0.012, 0.003], [0.05, 0.87, 0.068, 0.012], [0.01, 0.09, 0.86, 0.04]], STATES[:3], STATES
)
SPREADS = {"A": 0.006, "BBB": 0.018, "BB": 0.045}
SPREAD_TABLE = pd.DataFrame({"rating": list(SPREADS), "spread": list(SPREADS.values())})
HEDGE, CASH = 50.0, 30.0
# The figures under which rates move in parallel, and all spreads by one lognormal multiple.
SIMPLE_MARKET = {
    "level": [1, 1, 1, 1],
    "slope": [0, 0, 0, 0],
    "curvature": [0, 0, 0, 0],
    "spread_duration_power": 0,
    "spread_dof": 1e6,
    "issuer_spread_volatility": 0,
}


class SmallCase(NamedTuple):
    """A model, its exact law, and each obligor's probability of default (its Poisson mean under CreditRisk+)."""

    model: CreditModel
    exact: co.ScenarioSet
    pd: np.ndarray


def normal_nodes(count):
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def grid(*rules):
    """The nodes of a product rule, one array for each variable, and its weights."""
    nodes = [axis.ravel() for axis in np.meshgrid(*(rule[0] for rule in rules), indexing="ij")]
    return nodes, reduce(np.multiply.outer, (rule[1] for rule in rules)).ravel()


def joint(weights, laws):
    """Every combination of outcomes (combinations, obligors) and its probability, from laws (nodes, outcomes)."""

    def together(some):
        return reduce(lambda left, right: (left[:, :, None] * right[:, None, :]).reshape(len(weights), -1), some)

    half = len(laws) // 2
    probabilities = (weights[:, None] * together(laws[:half])).T @ together(laws[half:])
    return np.array(list(product(*(range(law.shape[1]) for law in laws)))), probabilities.ravel()


def copula_nodes(dof, skew):
    """Z, Λ, skew·W and their weights. Λ is integrated on a logarithmic grid of its own density."""
    shock = half_normal = (np.ones(1), np.ones(1))
    if dof:
        values = np.exp(np.arange(-26 / dof, 1.8, 0.08))
        shock = values, 0.08 * values * stats.chi.pdf(values, dof, scale=dof**-0.5)
    if skew:
        nodes, weights = special.roots_legendre(30)
        half_normal = 4 * (nodes + 1), 4 * weights * stats.halfnorm.pdf(4 * (nodes + 1))
    (z, shocks, folded), weights = grid(normal_nodes(48), shock, half_normal)
    return z, shocks, skew * (folded - np.sqrt(2 / np.pi)), weights


def banded(chances, systematic, specific, shocks, weights):
    """The law (nodes, states) of the band in which (systematic + specific·ε)/shock falls, matching `chances`."""

    def above(level):
        return special.ndtr((systematic - level * shocks) / specific)

    tails = np.cumsum(chances[::-1])[-2::-1]
    levels = [optimize.brentq(lambda x, p=tail: weights @ above(x) - p, -30, 30, xtol=1e-13) for tail in tails]
    return -np.diff(np.column_stack([np.ones_like(weights), *map(above, levels), np.zeros_like(weights)]), axis=1)


def bonds_of(obligors):
    return BONDS[BONDS["obligor"].isin(list(obligors))].reset_index(drop=True)


def book(bonds, hedged):
    extra = [
        {"id": "H", "obligor": "a", "kind": "cds", "exposure": HEDGE, "premium": 0.012},
        {"id": "C", "obligor": "cash", "kind": "cash", "exposure": CASH, "yield": 0.01},
    ]
    return co.Portfolio(pd.concat([bonds.assign(kind="bond"), pd.DataFrame(extra)]) if hedged else bonds)


def case(model, pds, losses, first_lgd, probabilities):
    """`first_lgd` is the share of its par that the first obligor's default costs in each scenario."""
    if model.portfolio.is_hedge.any():
        losses, pds = np.column_stack([losses, -HEDGE * first_lgd, np.zeros(len(losses))]), np.r_[pds, 0]
    kept = probabilities > 1e-16
    exact = co.ScenarioSet(losses[kept], likelihood_ratios=probabilities[kept] * kept.sum(), ids=model.portfolio.ids)
    return SmallCase(model, exact, np.asarray(pds))


def default_case(model, bonds, counts, probabilities):
    losses = counts[:, pd.factorize(bonds["obligor"])[0]] * (bonds["exposure"] * bonds["lgd"]).to_numpy()
    return case(model, bonds["pd"][: counts.shape[1]], losses, counts[:, 0] * bonds["lgd"][0], probabilities)


def gaussian(hedged):
    north, south = np.array([0.5, 0.1, 0.6, 0, 0.3, 0, 0.2, 0.25]), np.array([0, 0.4, 0.1, 0.55, 0.2, 0.6, 0.35, -0.1])
    (first, second), weights = grid(normal_nodes(48), normal_nodes(48))
    laws = []
    for a, b, pd_ in zip(north, south, BONDS["pd"], strict=False):
        systematic = a * first + b * (0.3 * first + np.sqrt(1 - 0.3**2) * second)
        laws.append(banded([1 - pd_, pd_], systematic, np.sqrt(1 - a * a - b * b - 0.6 * a * b), 1, weights))
    table = BONDS.assign(loading_north=np.r_[north, north[1]], loading_south=np.r_[south, south[1]])
    matrix = pd.DataFrame([[1, 0.3], [0.3, 1]], ["north", "south"], ["north", "south"])
    return default_case(co.GaussianCopula(book(table, hedged), factor_correlation=matrix), BONDS, *joint(weights, laws))


def one_factor_law(chances, dof=None, skew=0.0):
    z, shocks, skews, weights = copula_nodes(dof, skew)
    pairs = zip(chances, LOADINGS.values(), strict=False)
    return joint(weights, [banded(row, a * z + skews, np.sqrt(1 - a * a), shocks, weights) for row, a in pairs])


def with_loadings(bonds):
    return bonds.assign(loading_market=bonds["obligor"].map(LOADINGS))


def t_copula(hedged, dof, skew=0.0):
    model = co.TCopula(book(with_loadings(BONDS), hedged), dof=dof, skew=skew)
    return default_case(model, BONDS, *one_factor_law([[1 - pd_, pd_] for pd_ in BONDS["pd"][:8]], dof, skew))


def creditrisk_plus(hedged):
    bonds, variances = bonds_of("abcde"), {"energy": 1.5, "retail": 0.6}
    energy, retail = np.array([0.8, 0, 0.5, 0.2, 0.3]), np.array([0, 0.9, 0.5, 0.4, 0.1])
    rules = [(special.roots_genlaguerre(30, 1 / variance - 1), variance) for variance in variances.values()]
    (first, second), weights = grid(*((nodes * scale, mass / mass.sum()) for (nodes, mass), scale in rules))
    means = [p * (1 - a - b + a * first + b * second) for p, a, b in zip(bonds["pd"], energy, retail, strict=False)]
    table = bonds.assign(loading_energy=np.r_[energy, energy[1]], loading_retail=np.r_[retail, retail[1]])
    law = joint(weights, [stats.poisson.pmf(np.arange(10), mean[:, None]) for mean in means])
    return default_case(co.CreditRiskPlus(book(table, hedged), sector_variances=variances), bonds, *law)


def rated(obligors):
    bonds = with_loadings(bonds_of(obligors)).drop(columns="pd")
    return bonds.assign(rating=bonds["obligor"].map(RATINGS)), MATRIX.loc[[RATINGS[name] for name in obligors]]


def migration(hedged, dof=None):
    bonds, chances = rated("abcde")
    durations = np.array([6.0, 3, 9, 4.5, 2, 7])
    values = bonds["exposure"].to_numpy()[:, None] * np.exp(-durations[:, None] * np.array(list(SPREADS.values())))
    table = bonds.assign(**{f"value_{state}": values[:, place] for place, state in enumerate(SPREADS)})
    rows = np.arange(len(bonds))
    unchanged = values[rows, [STATES.index(rating) for rating in bonds["rating"]]]
    by_state = np.column_stack([unchanged[:, None] - values, bonds["exposure"] * bonds["lgd"]])
    states, probabilities = one_factor_law(chances.to_numpy(), dof)
    losses = by_state[rows, states[:, pd.factorize(bonds["obligor"])[0]]]
    model = co.Migration(book(table, hedged), transitions=MATRIX, dof=dof)
    return case(model, chances["D"], losses, (states[:, 0] == 3) * bonds["lgd"][0], probabilities)


def zero_price(rate, term, speed=0.3, level=0.04 + 0.2 * 0.012 / 0.3, volatility=0.012):
    """Vasicek's price in its textbook form, with `level` the risk-neutral mean."""
    b = (1 - np.exp(-speed * term)) / speed
    log_a = (level - volatility**2 / (2 * speed**2)) * (b - term) - volatility**2 * b**2 / (4 * speed)
    return np.exp(log_a - b * rate)


def rates(hedged):
    bonds, chances = rated("abcd")
    bonds = bonds.assign(maturity=[5.0, 3, 8, 2, 6], coupon=[0.05, 0.07, 0, 0.02, 0.08], loading_market=0.5)
    step, on_rates = 0.04, 0.15
    xs = np.arange(-6.4, 6.41, step)
    expected_rate = 0.04 - 0.01 * np.exp(-0.3)
    short_rates = expected_rate + 0.012 * np.sqrt((1 - np.exp(-0.6)) / 0.6) * np.r_[0, xs]

    by_state = []
    for bond in bonds.itertuples():
        waits = np.arange(bond.maturity)
        flows = (bond.coupon + (waits == waits[-1])) * zero_price(short_rates[:, None], waits)
        riskless = flows.sum(axis=1)
        worth = [flows @ np.exp(-spread * waits) for spread in SPREADS.values()]
        worth = np.array([*worth, (1 - bond.lgd) * riskless / max(riskless[0], 1)])
        by_state.append(bond.exposure * (worth[STATES.index(bond.rating), 0] - worth[:, 1:]))

    z, z_weights = normal_nodes(40)
    levels = special.ndtri(np.cumsum(chances.to_numpy()[:, ::-1], axis=1)[:, -2::-1])
    losses, defaults, probabilities = [], [], []
    for node, x in enumerate(xs):
        systematic = np.sqrt(0.25 - on_rates**2) * z + on_rates * x
        tails = special.ndtr((systematic[None, :, None] + levels[:, None, :]) / np.sqrt(0.75))
        states, given_x = joint(z_weights, list(-np.diff(tails, prepend=1, append=0)))
        owners = pd.factorize(bonds["obligor"])[0]
        losses.append(np.column_stack([own[states[:, i], node] for own, i in zip(by_state, owners, strict=True)]))
        defaults.append(states[:, 0] == 3)
        probabilities.append(given_x * step * stats.norm.pdf(x))
    model = co.Migration(
        book(bonds, hedged),
        transitions=MATRIX,
        curves=SPREAD_TABLE,
        rates={"speed": 0.3, "mean": 0.04, "volatility": 0.012, "initial": 0.03, "risk_price": 0.2, "rho": -on_rates},
    )
    first_lgd = np.concatenate(defaults) * bonds["lgd"][0]
    return case(model, chances["D"], np.vstack(losses), first_lgd, np.concatenate(probabilities))


def mark_to_market(hedged):
    bonds, chances = rated("abc")
    bonds = bonds.assign(duration=[6.0, 3, 9, 7], spread=[0.02, 0.04, 0.007, 0.055])
    axes = [np.arange(-7, 7.01, step) for step in (0.5, 1.0, 0.875)]
    nodes, weights = grid(*((axis, stats.norm.pdf(axis) / stats.norm.pdf(axis).sum()) for axis in axes))
    (z, u, x), weights = np.array(nodes)[:, weights > 1e-12], weights[weights > 1e-12]
    pairs = zip(chances.to_numpy(), LOADINGS.values(), strict=False)
    laws = [banded(row, a * z, np.sqrt(1 - a * a), 1, weights) for row, a in pairs]
    states = np.array(list(product(range(4), repeat=3)))
    probabilities = weights[:, None] * np.prod([law[:, ends] for law, ends in zip(laws, states.T, strict=True)], axis=0)
    level, by_rating = np.exp(0.33 * (0.8 * z + 0.6 * u) - 0.33**2 / 2), np.array(list(SPREADS.values()))
    losses = []
    for bond, owner in zip(bonds.itertuples(), pd.factorize(bonds["obligor"])[0], strict=True):
        spreads = bond.spread * by_rating / SPREADS[bond.rating] * level[:, None]
        lost = -np.expm1(
            -bond.duration * (spreads - bond.spread + 0.005 * x[:, None]) - (0.005 * bond.duration) ** 2 / 2
        )
        losses.append(bond.exposure * np.column_stack([lost, np.full(len(z), bond.lgd)])[:, states[:, owner]].ravel())
    market = SIMPLE_MARKET | {"rate_volatility": 0.005, "spread_volatility": 0.33}
    model = co.MarkToMarket(book(bonds, hedged), transitions=MATRIX, curves=SPREAD_TABLE, assume={"market": market})
    first_lgd = np.tile(states[:, 0] == 3, len(z)) * bonds["lgd"][0]
    return case(model, chances["D"], np.column_stack(losses), first_lgd, probabilities.ravel())


def beta_cells(mean, deviation, count):
    """The mean and the probability of each of `count` equal slices of [0, 1]."""
    size = mean * (1 - mean) / deviation**2 - 1
    a, b, edges = mean * size, (1 - mean) * size, np.linspace(0, 1, count + 1)
    mass = np.diff(stats.beta.cdf(edges, a, b))
    return mean * np.diff(stats.beta.cdf(edges, a + 1, b)) / mass, mass


def recovery(hedged):
    bonds = with_loadings(BONDS[:5]).assign(lgd_sd=[0.25, 0.2, 0.15, 0.3, 0.18])
    lgds, probabilities = [], []
    for pattern, chance in zip(*one_factor_law([[1 - pd_, pd_] for pd_ in bonds["pd"]]), strict=True):
        cells = (1, 400, 48, 12, 6, 4)[pattern.sum()]
        terms = zip(pattern, bonds["lgd"], bonds["lgd_sd"], strict=True)
        nodes, weights = grid(*(beta_cells(m, s, cells) if hit else (np.zeros(1), np.ones(1)) for hit, m, s in terms))
        lgds.append(np.column_stack(nodes))
        probabilities.append(chance * weights)
    lgds, model = np.vstack(lgds), co.GaussianCopula(book(bonds, hedged))
    return case(model, bonds["pd"], lgds * bonds["exposure"].to_numpy(), lgds[:, 0], np.concatenate(probabilities))


_BUILDERS = {
    "gaussian": gaussian,
    "t": lambda hedged: t_copula(hedged, 5),
    "skew-t": lambda hedged: t_copula(hedged, 8, 0.8),
    "creditrisk-plus": creditrisk_plus,
    "migration": migration,
    "migration-t": lambda hedged: migration(hedged, 6),
    "rates": rates,
    "mark-to-market": mark_to_market,
    "recovery": recovery,
}
NAMES = tuple(_BUILDERS)
CONTINUOUS = ("rates", "mark-to-market", "recovery")


@cache
def small_case(name, *, hedged=False):
    return _BUILDERS[name](hedged)
