"""Whether any figure is confidently wrong, on generated books whose exact distribution is known.

`python -m benchmarks exact_books` runs `risk` and `optimize` with their defaults on a quarter of the books, and
`python -m benchmarks exact_books all [FIRST_SEED]` on all of them.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import cvar_opt as co
from benchmarks.exact_books_distributions import Book, Names, distribution, log_mean_exponential, var_and_cvar
from benchmarks.exact_books_generated import as_model, generated_book
from benchmarks.measure import print_table
from cvar_opt.common.arrays import Floats
from cvar_opt.compute.processes import process_map
from cvar_opt.sampling.shortfall.figure import model_shortfall

# The exact figures are good to this share, which matters only where a simulated one has no error at all.
_QUADRATURE = 1e-6
_FINE_CELLS = 30_000


class Outcome(NamedTuple):
    """A simulated figure beside the exact one. `reach` is half its 95% interval."""

    exact: float
    value: float
    stderr: float
    reach: float
    effective: float
    warned: bool

    @property
    def error(self) -> float:
        return abs(self.value - self.exact)

    @property
    def is_covered(self) -> bool:
        return self.error <= self.reach + _QUADRATURE * max(abs(self.exact), 1)

    @property
    def is_confidently_wrong(self) -> bool:
        return not self.warned and self.error > max(0.01 * abs(self.exact), 4 * self.stderr, _QUADRATURE)


def _doubts(warnings: tuple[str, ...]) -> bool:
    """Whether any warning is about the sample. One about the book, such as a free hedge, excuses nothing."""
    return any("scenario" in warning for warning in warnings)


def measured_cvar(book: Book, alpha: float, seed: int, **form: bool) -> Outcome:
    model, holdings = as_model(book, **form)
    found = co.risk(model, holdings=holdings, alpha=alpha, seed=seed, threads=1)
    exact, warned = var_and_cvar(*distribution(book), alpha)[1], _doubts(found.warnings)
    reach = found.cvar_interval[1] - found.cvar
    return Outcome(exact, found.cvar, found.cvar_stderr, reach, found.effective_tail_scenarios, warned)


def measured_shortfall(book: Book, measure: co.ExponentialShortfall | co.PolynomialShortfall, seed: int) -> Outcome:
    """As `risk` finds it, without the cost of a CVaR beside it."""
    if isinstance(measure, co.ExponentialShortfall):
        exact = (log_mean_exponential(book, measure.beta) - np.log(measure.level)) / measure.beta
    else:
        losses, probabilities = distribution(book)
        exact = measure.risk(losses, np.maximum(probabilities, 0))
    stream = np.random.SeedSequence(seed)
    found, notes = model_shortfall(*as_model(book, rotated=seed % 4 == 0), measure, co.Adaptive(), 20_000, stream)
    # The exponential measure has independent draws, and the polynomial one 16 batches.
    reach = found.stderr * stats.t.ppf(0.975, 20_000 if isinstance(measure, co.ExponentialShortfall) else 15)
    return Outcome(exact, found.value, found.stderr, reach, found.effective_scenarios, bool(notes.warnings))


def cvar(model: str, seed: int, most_names: int = 5000) -> Outcome:
    book, alpha = generated_book(model, seed, most_names=most_names)
    return measured_cvar(book, alpha, seed, rotated=seed % 4 == 0, hedges=seed % 3 == 0)


def polynomial(model: str, seed: int, most_names: int = 5000) -> Outcome:
    """With the level at which the measure is close to the book's VaR."""
    book, alpha = generated_book(model, seed, most_names=most_names)
    losses, probabilities = distribution(book)
    excess = np.maximum(losses - var_and_cvar(losses, probabilities, alpha)[0] + 0.5, 0)
    return measured_shortfall(book, co.PolynomialShortfall(level=probabilities @ excess**2 / 2), seed)


def exponential(model: str, seed: int, most_names: int = 5000) -> Outcome:
    """With a beta of 5 to 250 over the sum of all losses on default: from where few sectors fail to where all do."""
    book, _ = generated_book(model, seed, most_names=most_names)
    gross = sum(names.count * abs(names.loss) for sector in book.sectors for names in sector)
    beta = 5 * 50 ** np.random.default_rng(seed).random() / gross
    return measured_shortfall(book, co.ExponentialShortfall(beta=beta, level=0.05), seed)


def true_cvar(book: Book, multiples: Floats, alpha: float) -> float:
    """The CVaR of any holdings, their losses rounded to a fine lattice."""
    kinds = [(number, names) for number, sector in enumerate(book.sectors) for names in sector]
    singles = [(number, names) for number, names in kinds for _ in range(names.count)]
    losses = multiples * [names.loss for _, names in singles]
    cell = np.abs(losses).sum() / _FINE_CELLS
    # Rounding the running sum keeps the total of like names, which would otherwise all round the same way.
    cells = np.diff(np.round(np.cumsum(losses) / cell), prepend=0).astype(int)
    sectors: dict[int, tuple[Names, ...]] = {}
    for (number, names), loss in zip(singles, cells, strict=True):
        if loss:
            sectors[number] = (*sectors.get(number, ()), names._replace(count=1, loss=int(loss)))
    return cell * var_and_cvar(*distribution(book._replace(sectors=tuple(sectors.values()))), alpha)[1]


def optimum_over_today(seed: int) -> tuple[float, bool]:
    """How far the answer's true CVaR lies above today's, and whether it came with a warning.

    No position may more than double, and today's book is feasible. In one book in four, whose names are all alike,
    it is the optimum itself.
    """
    book, alpha = generated_book("gaussian", seed, most_names=120, long_only=True)
    if seed % 4 == 0:
        book = book._replace(sectors=(book.sectors[0][:1],) * len(book.sectors))
    model, _ = as_model(book)
    found = co.optimize(model, mandate={"positions": {"max_multiple": 2}}, alpha=alpha, resamples=0, threads=1)
    excess = true_cvar(book, found.x, alpha) / var_and_cvar(*distribution(book), alpha)[1] - 1
    return excess, _doubts(found.warnings)


FIGURES: dict[str, tuple[Callable[[int], Outcome], int]] = {
    "CVaR, Gaussian": (partial(cvar, "gaussian"), 200),
    "CVaR, t": (partial(cvar, "t"), 30),
    "CVaR, CreditRisk+": (partial(cvar, "creditrisk+"), 30),
    "Exponential shortfall, Gaussian": (partial(exponential, "gaussian"), 60),
    "Exponential shortfall, t": (partial(exponential, "t"), 40),
    "Polynomial shortfall, Gaussian": (partial(polynomial, "gaussian"), 30),
    "Polynomial shortfall, t": (partial(polynomial, "t"), 10),
    "Polynomial shortfall, CreditRisk+": (partial(polynomial, "creditrisk+"), 10),
}
OPTIMIZED_BOOKS = 16


def unless_refused(outcome: Callable[[int], Outcome], seed: int) -> Outcome | None:
    try:
        return outcome(seed)
    except co.LimitError:
        return None


def summary(name: str, tried: range, found: list[Outcome | None]) -> list[str]:
    seeds = [seed for seed, outcome in zip(tried, found, strict=True) if outcome is not None]
    outcomes = [outcome for outcome in found if outcome is not None]
    if refused := len(found) - len(outcomes):
        name += f" ({refused} more refused)"
    wrong = [seed for seed, outcome in zip(seeds, outcomes, strict=True) if outcome.is_confidently_wrong]
    errors = [outcome.error / max(abs(outcome.exact), 1) for outcome in outcomes]
    effective = [outcome.effective for outcome in outcomes]
    return [
        name,
        str(len(outcomes)),
        f"{len(wrong)} (seeds {wrong})" if wrong else "0",
        str(sum(outcome.warned for outcome in outcomes)),
        f"{np.mean([outcome.is_covered for outcome in outcomes]):.1%}",
        f"{np.median(errors):.3%}, {max(errors):.2%}",
        f"{np.median(effective):,.0f}, {min(effective):,.0f}",
    ]


def main() -> None:
    divisor = 1 if sys.argv[1:2] == ["all"] else 4
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 1000
    headers = ["Figure", "Books", "Wrong", "Warned", "Covered", "Error: median, worst", "Effective: median, least"]
    with process_map(200) as spread:

        def rows() -> Iterator[list[str]]:
            for name, (outcome, books) in FIGURES.items():
                seeds = range(first, first + books // divisor)
                yield summary(name, seeds, list(spread(partial(unless_refused, outcome), seeds)))

        print_table("A figure is wrong if it is off by both 1% and four standard errors, unwarned", headers, rows())
        seeds = range(first, first + OPTIMIZED_BOOKS // divisor)
        excess, warned = np.array(list(spread(optimum_over_today, seeds))).T
    print_table(
        "The true CVaR of the optimum against today's",
        ["Books", "Worse by over 0.1%", "Worst", "Median", "Warned"],
        [[len(excess), np.sum(excess > 0.001), f"{excess.max():+.3%}", f"{np.median(excess):+.1%}", int(warned.sum())]],
    )
