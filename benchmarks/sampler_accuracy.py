"""How near the true optimum the answer comes, on generated books of 16 bonds whose exact law is known."""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import cvar_opt as co
from benchmarks.measure import print_table
from benchmarks.small_books import KINDS, SmallBook, small_book
from cvar_opt.compute.processes import process_map

BOOKS, SEEDS, SAMPLES = 10, 20, 20_000


class Errors(NamedTuple):
    """As shares: the answer's true CVaR above the least; today's and the validated CVaR against the truth."""

    excess: float
    today: float
    validated: float
    warned: bool


@cache
def numbered_book(number: int) -> tuple[SmallBook, float]:
    book = small_book(KINDS[number % len(KINDS)], number)
    return book, book.least_cvar()


def errors(number: int, sampler: str, seed: int) -> Errors:
    book, least = numbered_book(number)
    found = co.optimize(book.model, sampler=sampler, samples=SAMPLES, seed=seed, resamples=0, threads=1)
    true = book.true_cvar(found.x)
    return Errors(
        true / least - 1,
        abs(found.current.cvar / book.true_cvar(book.model.portfolio.today) - 1),
        abs(found.validation.cvar / true - 1),
        any("Validation disagrees" in warning for warning in found.warnings),
    )


def rows(sampler: str, numbers: range, seeds: int) -> Iterator[list[str]]:
    with process_map(seeds) as spread:
        for number in numbers:
            excess, today, validated, warned = np.array(list(spread(partial(errors, number, sampler), range(seeds)))).T
            figures = (np.median(excess), excess.max(), today.max(), validated.max())
            counts = f"{warned.sum():.0f}", f"{np.sum((excess > 0.02) & (warned == 0))}"
            yield [f"{number}, {KINDS[number % len(KINDS)]}", *(f"{figure:.3%}" for figure in figures), *counts]


def main() -> None:
    headers = ["Book", "Median excess", "Worst", "Today's, worst", "Validated, worst", "Warned", "2% off, unwarned"]
    print_table(
        f"adaptive, {SEEDS} seeds. Targets: median excess CVaR at most 0.1%; today's and validated CVaR within 2%",
        headers,
        rows("adaptive", range(BOOKS), SEEDS),
    )
    print_table(
        "glasserman-li on the concentrated books, 5 seeds. Target: no failure goes unwarned",
        headers,
        rows("glasserman-li", range(KINDS.index("concentrated"), BOOKS, len(KINDS)), 5),
    )
