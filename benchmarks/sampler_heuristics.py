"""What each heuristic of the adaptive sampler gains: a measure of cost with it switched off, over that with it on.

`python -m benchmarks sampler_heuristics [WORD ...]` runs the rows whose heuristic holds one of the words; all by
default. No measure is a time, so the ratios are the same on any machine. A heuristic that gains nothing should go.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import cvar_opt as co
from benchmarks.exact_books import measured_shortfall
from benchmarks.exact_books_distributions import Book, Names
from benchmarks.exact_books_generated import as_model, generated_book
from benchmarks.measure import print_table
from benchmarks.sector_books import sector_model, sector_table
from benchmarks.small_books import uneven_table
from cvar_opt.compute.threads import use_threads
from cvar_opt.measures.estimates import estimate_mean, estimate_tail
from cvar_opt.sampling import audit, maxima, outcomes, shift
from cvar_opt.sampling.adaptive import aiming
from cvar_opt.sampling.adaptive.mixture import MixtureProposal
from cvar_opt.sampling.base import Aim, SamplingGoal
from cvar_opt.sampling.factor_proposals import ShiftedNormal
from cvar_opt.sampling.generate import draw_scenarios, draw_totals

ALPHA = 0.999
SAMPLES = 8000
SEEDS = np.random.SeedSequence(0).spawn(3)
ORDINARY = (Names(40, 1, 0.02, 0.05),)
UNDER_AND_OVERWEIGHT = (Names(40, 1, 0.2, 0.03), Names(40, -1, 0.2, 0.6), Names(20, 4, 0.001, 0.7))
FAR_WAY, FAR_WAY_ALPHA = generated_book("gaussian", 1044, most_names=500)
SMALL_SECTOR = (Names(5, 1, 0.002, 0.5),)


def one_factor(table: pd.DataFrame) -> co.GaussianCopula:
    return co.GaussianCopula(co.Portfolio(table))


def exact(*sectors: tuple[Names, ...], rotated: bool = False, **common: float) -> Any:
    return as_model(Book(sectors, **common), rotated=rotated)


BOOKS: dict[str, Callable[[], Any]] = {
    "a safe, large sector": lambda: exact(*[ORDINARY] * 5, (Names(30, 20, 1e-5, 0.9),)),
    "two sides": lambda: exact(*[UNDER_AND_OVERWEIGHT] * 3, market=0.5, rotated=True),
    "sixty sectors": lambda: exact(*[SMALL_SECTOR] * 60),
    "forty correlated sectors": lambda: exact(*[SMALL_SECTOR] * 40, market=0.05, rotated=True),
    "a t copula": lambda: as_model(generated_book("t", 1001, most_names=300)[0]),
    "granular": lambda: exact((Names(1000, 1, 0.05, 0.3),)),
    "granular, t": lambda: exact((Names(600, 1, 0.02, 0.3),), dof=6),
    "a far way": lambda: as_model(FAR_WAY, rotated=True),
    "one giant": lambda: exact((Names(200, 1, 0.02, 0.1), Names(1, 2000, 1e-5, 0.1))),
    "VaR of zero": lambda: exact((Names(30, 1, 2e-5, 0.1), Names(3, 30, 1e-5, 0.1))),
    "VaR of zero, many names": lambda: exact((Names(300, 1, 2e-6, 0.1), Names(80, 30, 1e-6, 0.1))),
    "uneven bonds": lambda: (one_factor(uneven_table(40, 0)), np.ones(40)),
    "200 uneven bonds": lambda: (one_factor(uneven_table(200, 0)), np.ones(200)),
    "random recovery": lambda: (one_factor(uneven_table(16, 0).assign(lgd_sd=0.25)), np.ones(16)),
    "ten sectors": lambda: (sector_model(sector_table(300)), np.ones(300)),
}
# Each with its beta.
EXPONENTIAL_BOOKS = {
    "sectors that fail together": (Book(((Names(300, 1, 0.005, 0.15),),) * 3), 0.15),
    "a safe sector under a t copula": (Book(((Names(100, 1, 2e-5, 0.6),),), dof=7), 0.18),
    "a poor first aim": (generated_book("gaussian", 1033, most_names=200)[0], 0.0066),
}


@cache
def book(name: str) -> Any:
    """The model and the holdings."""
    return BOOKS[name]()


def alpha(name: str) -> float:
    return FAR_WAY_ALPHA if name == "a far way" else ALPHA


def aimed(name: str, seed: np.random.SeedSequence) -> MixtureProposal:
    model, holdings = book(name)
    return co.Adaptive().proposal(model, Aim(holdings, alpha(name)), seed)


def cvar_variance(name: str) -> float:
    """Variance of CVaR"""
    runs = [draw_totals(aimed(name, seed), SAMPLES, seed, book(name)[1][None]) for seed in SEEDS]
    return float(np.mean([estimate_tail(run, run.losses[:, 0], alpha(name)).cvar_stderr ** 2 for run in runs]))


def gradient_variance(name: str) -> float:
    """Variance of CVaR's gradient, which moves an optimum"""
    drawn = draw_scenarios(aimed(name, SEEDS[0]), SAMPLES, SEEDS[1])
    totals = drawn.matrix.times(book(name)[1])
    is_beyond = totals > estimate_tail(drawn, totals, ALPHA).var
    return sum(
        estimate_mean(drawn, is_beyond * drawn.matrix.times(unit))[1] ** 2 for unit in np.eye(len(book(name)[1]))
    )


@cache
def reference(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Factors from all over the tail, and weights that integrate the square of the mean loss beyond VaR."""
    model, holdings = book(name)
    proposal = aimed(name, SEEDS[1])
    run = draw_totals(proposal, SAMPLES, SEEDS[1], holdings[None])
    var = estimate_tail(run, run.losses[:, 0], alpha(name)).var
    wide = MixtureProposal(
        model, [part._replace(share=part.share + 1 / len(proposal.aimed)) for part in proposal.aimed]
    )
    rng = np.random.default_rng(0)
    factors = wide.factor_net(2**14, rng)
    return factors, audit.mean_excess(model, holdings, var, factors, rng) ** 2 * np.exp(-wide.factor_density(factors))


def second_moment(name: str) -> float:
    """Second moment over the factors"""
    # A sample's own variance misses what the sample misses. So both proposals are judged on the same points.
    factors, weights = reference(name)
    return float(weights @ np.exp(-aimed(name, SEEDS[0]).factor_density(factors)))


def exponential_error(name: str) -> float:
    """Squared error against the exact figure, plus variance"""
    sectors, beta = EXPONENTIAL_BOOKS[name]
    found = measured_shortfall(sectors, co.ExponentialShortfall(beta=beta, level=0.05), 1)
    return found.error**2 + found.stderr**2


def twists(name: str) -> float:
    """Passes over the obligors for a scenario of the optimizer"""
    model, holdings = book(name)
    goal = SamplingGoal(
        levels=[ALPHA], shortfall=None, broad=holdings, benchmark=0 * holdings, needs_mild_scenarios=None
    )
    pilots = co.Adaptive().aiming(model, goal, SAMPLES, SEEDS[0])
    for _ in pilots.pilots():
        if pilots.aim_at([holdings]):
            break
    return 1 + len(pilots.proposal().tilts)


def evaluations(name: str) -> float:
    """Evaluations of the book in an aim, beside its pilots"""
    model, _ = book(name)
    with (
        mock.patch.object(type(model), "chances", autospec=True, side_effect=type(model).chances) as chances,
        mock.patch.object(aiming, "draw_totals", wraps=draw_totals) as pilots,
    ):
        aimed(name, SEEDS[0])
    evaluated = sum(len(call.args[1]) for call in chances.call_args_list)
    return evaluated - sum(call.args[1] for call in pilots.call_args_list)


def climbs(name: str) -> float:
    """Slopes taken in finding the shifts of Glasserman and Li"""
    search = shift.ShiftSearch(*book(name))
    with mock.patch.object(maxima, "value_and_slope", wraps=maxima.value_and_slope) as slopes:
        maxima.local_maxima(search, search.rough_var(ALPHA))
    return slopes.call_count


def independent_outcomes(law: Any, chances: np.ndarray, losses: Any, theta: Any, rng: Any, _: Any) -> np.ndarray:
    return outcomes.draw_outcomes(law, chances, losses, theta, rng.random(chances[:, 0].shape))


def unfocused(search: shift.ShiftSearch, focus: Any, _: Any, share: float) -> Any:
    return aiming.twisted_components(search, focus.level, share)


def normal_along(search: shift.ShiftSearch, direction: np.ndarray, target: float, focus: Any) -> ShiftedNormal:
    return ShiftedNormal(direction, search.shifts(target, focus.excess)[0].point @ direction)


SHIFTS = shift.ShiftSearch.shifts


def by_probability_alone(search: shift.ShiftSearch, target: float, excess: float) -> list[shift.Shift]:
    return SHIFTS(search, target, np.inf)


class Row(NamedTuple):
    """`heuristic` is switched off by putting `instead` in the place of `name`, under cvar_opt.sampling."""

    heuristic: str
    book: str
    measure: Callable[[str], float]
    name: str
    instead: object


ROWS = [
    Row("A shift for every way", "a safe, large sector", second_moment, "shift._MOST_SHIFTS", 1),
    Row(
        "Rays with sectors apart",
        "two sides",
        second_moment,
        "shift.ShiftSearch._sectors_apart",
        lambda s: s.origin[:0],
    ),
    Row("Pairs of sectors", "two sides", second_moment, "shift._MOST_PAIRED", 0),
    Row("Skipping climbs", "ten sectors", climbs, "maxima._MOST_COMPARED", 0),
    Row("Skipping weak rays", "sixty sectors", evaluations, "shift.ShiftSearch.rays_toward", lambda s, _: s.rays),
    Row("Tables for sectors", "sixty sectors", second_moment, "adaptive.aiming.tilted_together", lambda *_: None),
    Row("No tables where the market decides", "ten sectors", cvar_variance, "together._MOSTLY_COMMON", np.inf),
    Row("Rotation to sectors", "forty correlated sectors", second_moment, "directions._MOST_ROTATIONS", 0),
    Row("Fit to the pilot", "a safe, large sector", second_moment, "adaptive.aiming.fitted_mixture", lambda m, *_: m),
    Row("Clusters in the fit", "a t copula", second_moment, "adaptive.fitting._MOST_CLUSTERS", 0),
    Row("Table along the tail", "granular", cvar_variance, "adaptive.aiming.table_along", normal_along),
    Row("Table along the tail", "granular, t", cvar_variance, "adaptive.aiming.table_along", normal_along),
    Row("Scoring by the excess", "a far way", cvar_variance, "shift.ShiftSearch.shifts", by_probability_alone),
    Row("Focus", "uneven bonds", cvar_variance, "adaptive.aiming._focused_components", unfocused),
    Row("Sharper focus", "VaR of zero", cvar_variance, "adaptive.focus._MOST_BELOW_VAR", 1),
    Row("Lattice guide", "uneven bonds", cvar_variance, "adaptive.obligor_tilt.MOST_GUIDED", 0),
    Row("Bands in the guide", "random recovery", gradient_variance, "adaptive.guided._REMAINDER_BANDS", 1),
    Row("Cap on the twist", "one giant", cvar_variance, "shift.loss_cap", lambda *_: np.inf),
    Row(
        "Counting defaults",
        "VaR of zero, many names",
        cvar_variance,
        "adaptive.aiming.counting_holdings",
        lambda _, x: x,
    ),
    Row("Blur of recoveries", "random recovery", cvar_variance, "adaptive.aiming._residual_blur", lambda *_: 0),
    Row("Sobol points", "ten sectors", cvar_variance, "adaptive.mixture._MOST_SOBOL_FACTORS", 0),
    Row(
        "Balanced obligors",
        "200 uneven bonds",
        gradient_variance,
        "adaptive.mixture.draw_balanced",
        independent_outcomes,
    ),
    Row("No tilt where factors decide", "granular", twists, "adaptive.obligor_tilt._LITTLE_NOISE", -np.inf),
    Row("No tilt for other books", "200 uneven bonds", twists, "adaptive.optimum.MOST_GUIDED", np.inf),
    Row(
        "Exponential: tables",
        "sectors that fail together",
        exponential_error,
        "shortfall.modes.Modes.tables",
        lambda _: None,
    ),
    Row("Exponential: fit", "a poor first aim", exponential_error, "shortfall.modes.PILOT_ROUNDS", 0),
    Row(
        "Exponential: diagonals",
        "a safe sector under a t copula",
        exponential_error,
        "shortfall.modes.Modes._rays",
        lambda m: m._search.rays,
    ),
]


def ratio(row: Row) -> list[str]:
    with_it = row.measure(row.book)
    with mock.patch(f"cvar_opt.sampling.{row.name}", row.instead):
        without = row.measure(row.book)
    return [row.heuristic, row.book, str(row.measure.__doc__), f"{without / with_it:,.2f}"]


def main() -> None:
    words = [word.lower() for word in sys.argv[1:]] or [""]
    rows = [row for row in ROWS if any(word in row.heuristic.lower() for word in words)]
    with use_threads(1):
        print_table("Each heuristic switched off", ["Heuristic", "Book", "Measure", "Off over on"], map(ratio, rows))
