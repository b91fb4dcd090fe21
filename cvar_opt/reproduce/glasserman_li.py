"""Glasserman and Li (2005): tail probabilities of 1,000 obligors on 21 factors, by two-step importance sampling."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cvar_opt.jobs.simulate import simulate
from cvar_opt.measures.estimates import STANDARD_ERRORS, estimate_tail_probability
from cvar_opt.reproduce import books
from cvar_opt.reproduce.rows import PaperTable, Row, computed, ratio, simulated
from cvar_opt.reproduce.variances import variance_reduction
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.glasserman_li import GlassermanLi

# Loss: the printed probability of exceeding it, and the printed variance reduction.
PRINTED = {
    10_000: (0.0114, 33),
    14_000: (0.0065, 53),
    18_000: (0.0037, 83),
    22_000: (0.0021, 125),
    30_000: (0.0006, 278),
    40_000: (0.0001, 977),
}
_PRINTED_SHIFTS = {"market": 2.46, "others": 0.20}
_ESTIMATES = "The printed probabilities are allowed their rounding to four places, and an error as large as ours."
_SHIFTS_ADD_UP = (
    "The paper gives about 0.20 for all twenty. Each obligor loads 0.8 on the market and 0.4 on two other factors, so "
    "at a maximum the twenty shifts add up to the market's. Only the industries with the largest exposures reach 0.20."
)


def tables(*, full: bool, seed: int) -> Iterator[PaperTable]:
    """One run is all that the paper makes, so `full` changes nothing."""
    model = books.glasserman_li()
    target = min(PRINTED)
    sampler = GlassermanLi(target=target)
    draws = 20_000
    today = model.portfolio.today
    shift = sampler.proposal(model, Aim(today, 0.99), np.random.SeedSequence(seed)).shifts[0]
    market, others = _PRINTED_SHIFTS.values()
    row = partial(computed, printed=others, exact=market / 20, absolute=0.001, reason=_SHIFTS_ADD_UP)
    rows = [computed("Market factor", shift[0], printed=market, absolute=0.005)]
    rows.append(row("Mean of the other twenty", shift[1:].mean()))
    yield PaperTable("the shift", rows, f"The tail-bound shift for a loss of {target:,}.")

    sample = simulate(model, draws, sampler=sampler, holdings=today, seed=seed)
    losses = sample.matrix.times(today)
    probabilities = list[Row]()
    reductions = list[Row]()
    for loss, (probability, reduction) in PRINTED.items():
        found = estimate_tail_probability(sample, losses, loss)
        allowed = 5e-5 + STANDARD_ERRORS * (np.sqrt(2) - 1) * found.stderr
        label = f"P(L > {loss:,})"
        probabilities.append(simulated(label, found, printed=probability, rounding=allowed, largest_stderr=0.06))
        reduced = variance_reduction(sample, 1.0 * (losses > loss))
        reductions.append(ratio(f"Variance reduction at {loss:,}", *reduced, printed=reduction))
    yield PaperTable("the tail", probabilities + reductions, f"{draws:,} draws aimed at {target:,}. {_ESTIMATES}")
