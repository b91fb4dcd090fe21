"""Huang, Oosterlee and Mesters (2007): VaR and contributions under one factor, by every method.

The column "exact" holds each method's own figure, recomputed with the factor left untruncated.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from cvar_opt.analytic.methods import analytic_risk, prepared
from cvar_opt.analytic.one_factor import OneFactor
from cvar_opt.measures.contributions import ContributionSums
from cvar_opt.measures.estimates import estimate_mean
from cvar_opt.models.build import GaussianCopula
from cvar_opt.reproduce.books import huang_model, portfolio_a
from cvar_opt.reproduce.rows import PaperTable, Row, computed, simulated
from cvar_opt.reproduce.variances import var_and_cvar
from cvar_opt.sampling.base import Aim, Draws, Proposal, child_seed, chunk_rows, split
from cvar_opt.sampling.generate import draw_scenarios, draw_totals
from cvar_opt.sampling.glasserman_li import GlassermanLi
from cvar_opt.sampling.maxima import local_maxima
from cvar_opt.sampling.outcomes import draw_outcomes, total_losses
from cvar_opt.sampling.shift import ShiftSearch, shifted_normals
from cvar_opt.sampling.twist import solve_twist

Books = Mapping[str, GaussianCopula]

A = "A"
B20 = "B with S = 20"
B100 = "B with S = 100"
C = "C"
_SIMPLIFIED = "simplified-saddlepoint"
_ADAPTIVE = "adaptive-saddlepoint"
_VAR_METHODS = ("exact", "vasicek", "normal", "saddlepoint")
# By book and level: the printed and the recomputed VaR of each method, the exact CVaR, and the printed simulation.
_VARS = {
    (A, 0.999): ((3960.3, 3680.5, 3924, 3965), (3964, 3680.52, 3924.28, 3965.09), 5190.584, 3975.3),
    (A, 0.9999): ((6851.6, 6477.0, 6804, 6841), (6844, 6477.04, 6807.20, 6845.00), 8347.644, 6836.8),
    (B20, 0.9999): ((125, 122.3, 125, 126), (125, 122.34, 124.90, 125.23), 153.1063, 124.1),
    (B100, 0.9999): ((170, 131.9, 149, 168), (170, 131.94, 149.04, 167.69), 199.3014, 170.5),
    (C, 0.999): ((None,), (438,), 563.6188, None),
    (C, 0.9999): ((None,), (732,), 882.2054, None),
}
_SIZES = {A: (1, 10, 50, 100, 500, 800), B20: (1, 20), B100: (1, 100), C: (1, 25, 50, 75, 100)}
_PLOTTED = (None,) * 5
# By book, loss and method: the printed and the recomputed probability of default given that loss, in percent, by size.
_SHARES = {
    (A, 4000, "exact"): ((6.33, 6.38, 6.54, 6.86, 9.36, 11.32), (6.347, 6.389, 6.578, 6.823, 9.209, 11.638)),
    (A, 4000, "normal"): ((6.55, 6.59, 6.78, 7.02, 8.92, 10.35), (6.547, 6.590, 6.780, 7.018, 8.924, 10.353)),
    (A, 4000, "saddlepoint"): ((6.35, 6.39, 6.58, 6.82, 9.21, 11.65), (6.348, 6.390, 6.579, 6.824, 9.215, 11.647)),
    (A, 4000, _SIMPLIFIED): ((6.35, 6.37, 6.50, 6.68, 9.12, 12.46), (6.346, 6.372, 6.497, 6.676, 9.123, 12.465)),
    (A, 6800, "exact"): ((11.23, 11.29, 11.56, 11.87, 14.89, 17.86), (11.232, 11.289, 11.548, 11.881, 14.94, 17.774)),
    (A, 6800, "normal"): ((11.42, 11.48, 11.74, 12.06, 14.65, 16.59), (11.424, 11.482, 11.741, 12.064, 14.651, 16.591)),
    (A, 6800, "saddlepoint"): (
        (11.23, 11.29, 11.55, 11.88, 14.94, 17.78),
        (11.232, 11.289, 11.549, 11.882, 14.942, 17.777),
    ),
    (A, 6800, _SIMPLIFIED): (
        (11.23, 11.27, 11.48, 11.75, 14.89, 18.44),
        (11.23, 11.274, 11.477, 11.751, 14.892, 18.441),
    ),
    (B20, 125, "exact"): ((12.06, 21.78), (12.064, 21.784)),
    (B20, 125, "normal"): ((12.12, 18.94), (12.121, 18.945)),
    (B20, 125, "saddlepoint"): ((12.05, 21.70), (12.046, 21.700)),
    (B20, 125, _SIMPLIFIED): ((11.96, 27.06), (11.959, 27.058)),
    (B100, 170, "exact"): ((8.29, 87.07), (8.293, 87.072)),
    (B100, 170, "normal"): ((12.68, 43.18), (12.682, 43.176)),
    (B100, 170, "saddlepoint"): ((8.89, 90.79), (8.892, 90.792)),
    (B100, 170, _SIMPLIFIED): ((9.15, 78.52), (9.148, 78.517)),
    (C, 700, "exact"): (_PLOTTED, (9.429, 10.799, 12.453, 14.378, 16.619)),
    (C, 700, "normal"): (_PLOTTED, (10.121, 11.481, 12.898, 14.315, 15.732)),
    (C, 700, "saddlepoint"): (_PLOTTED, (9.429, 10.799, 12.453, 14.378, 16.619)),
    (C, 700, _SIMPLIFIED): (_PLOTTED, (9.423, 10.701, 12.344, 14.370, 16.835)),
}
# P(L > x) of B with S = 100: exact, by the saddlepoint, by the adaptive one, and by that at x + ½.
_TAILS = {
    20: (0.027909, 0.074953, 0.029144, 0.027921),
    50: (0.0059641, 0.017709, 0.0060462, 0.0059646),
    90: (0.0036489, 0.0030273, 0.0036566, 0.0036490),
}
# By loss of A: how far the window reaches, its exact probability, and the printed percentage of draws within it.
_WINDOWS = {4000: (20, 3.44e-5, 3.16), 6800: (68, 9.99e-6, 7.72)}
_VASICEK_SHARE = 11.99
_SIMULATED = "The printed figure is a simulation."
_TRUNCATED = "The paper confines the factor to [−5, 5], which lowers A's 99.99% VaR by 4, and rounds the root up."


def books() -> Books:
    """The paper's portfolios by name, each in the order of its exposures."""
    b20, b100 = (huang_model(np.r_[np.ones(1000), large]) for large in (20, 100))
    return {A: portfolio_a(), B20: b20, B100: b100, C: huang_model(np.arange(1, 101))}


def tables(*, full: bool, seed: int) -> Iterator[PaperTable]:
    """The methods without simulation, then importance sampling."""
    models = books()
    samples = 10_000 if full else 4000
    root = np.random.SeedSequence(seed)
    yield from analytic_tables(models)
    caption = f"{samples:,} draws for each level, with the tail-bound shift and the twist."
    yield PaperTable("VaR by importance sampling", list(_simulated_vars(models, samples, child_seed(root, 0))), caption)
    for level in _WINDOWS:
        rows = list(_simulated_shares(models[A], level, samples, child_seed(root, level)))
        yield PaperTable(f"A at a loss of {level}: probability of default (%) by importance sampling", rows, caption)


def analytic_tables(models: Books) -> Iterator[PaperTable]:
    """Every figure that needs no simulation."""
    caption = "Asset correlation 0.2 and PD 0.332%: the paper states 0.33%, which does not give its results."
    yield PaperTable("VaR and CVaR", list(_vars(models)), caption)
    yield PaperTable("Probability of default (%) given the loss, by exposure", list(_shares(models)))
    yield PaperTable(f"{B100}: P(L > x) below the large exposure", list(_tails(models[B100])))


def _vars(models: Books) -> Iterator[Row]:
    for (book, alpha), (printed, recomputed, cvar, _) in _VARS.items():
        for method, shown, exact in zip(_VAR_METHODS, printed, recomputed, strict=False):
            found = analytic_risk(models[book], models[book].portfolio.today, method=method, alpha=alpha)
            label = f"{book}, {100 * alpha:g}%, {method}"
            is_exact = method == "exact"
            reason, tolerance = (_SIMULATED, 0.0) if is_exact else (_TRUNCATED, 0.1)
            row = partial(computed, exact=exact, printed=shown, absolute=tolerance, print_error=0.5, reason=reason)
            yield row(f"{label}: VaR", found.var)
            if is_exact:
                yield computed(f"{label}: CVaR", found.cvar, exact=cvar, relative=1e-5)


def _shares(models: Books) -> Iterator[Row]:
    for (book, level, method), (printed, recomputed) in _SHARES.items():
        portfolio = models[book].portfolio
        reason = _SIMULATED if (book, method) == (A, "exact") else ""
        chosen = prepared(models[book], portfolio.today, method)
        assert isinstance(chosen, OneFactor)
        percents = 100 * chosen.shares_at(level)
        for size, shown, exact in zip(_SIZES[book], printed, recomputed, strict=True):
            ours = percents[np.searchsorted(portfolio.exposure, size)]
            label = f"{book} at {level}, {method}: {size}"
            yield computed(label, ours, exact=exact, printed=shown, absolute=0.01, print_error=0.01, reason=reason)
    found = analytic_risk(models[A], models[A].portfolio.today, method="vasicek", alpha=0.9999).var_contributions[0]
    yield computed("A, 99.99%, vasicek: every size", 100 * found, exact=_VASICEK_SHARE, absolute=0.01)


def _tails(model: GaussianCopula) -> Iterator[Row]:
    for level, values in _TAILS.items():
        cases = (("exact", level), ("saddlepoint", level), (_ADAPTIVE, level), (_ADAPTIVE, level + 0.5))
        for (method, threshold), exact in zip(cases, values, strict=True):
            yield computed(f"x = {threshold}, {method}", _above(model, threshold, method), exact=exact, relative=1e-3)


def _above(model: GaussianCopula, threshold: float, method: str = "exact") -> float:
    return prepared(model, model.portfolio.today, method).tail_probability(threshold)[0]


def _simulated_vars(models: Books, samples: int, seed: np.random.SeedSequence) -> Iterator[Row]:
    for number, ((book, alpha), (_, recomputed, _, printed)) in enumerate(_VARS.items()):
        if printed is None:
            continue
        model = models[book]
        own = child_seed(seed, number)
        holdings = model.portfolio.today
        target = analytic_risk(model, holdings, method="saddlepoint", alpha=alpha).var
        proposal = GlassermanLi().proposal(model, Aim(holdings, alpha, target), own)
        estimate, _ = var_and_cvar(draw_totals(proposal, samples, own, holdings[None]), alpha)
        # Losses are whole numbers, so the interval can be narrower than the step to the next one.
        row = partial(simulated, exact=recomputed[0], printed=printed, largest_stderr=0.02, rounding=1)
        yield row(f"{book}, {100 * alpha:g}%", estimate, print_error=printed / 100)


class ClusteringAt(Proposal):
    """The paper's sampler: the tail-bound shift, and a twist of either sign that centres today's loss on `level`."""

    def __init__(self, model: GaussianCopula, level: float) -> None:
        self.model = model
        self._level = level
        self._mixture = shifted_normals(local_maxima(ShiftSearch(model, model.portfolio.today), level))

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        model = self.model
        for rows in split(size, chunk_rows(model)):
            factors = self._mixture.draw(rows, rng)
            chances = model.chances(factors)
            losses = model.obligor_losses(factors, model.portfolio.today)
            up = solve_twist(model.law, chances, losses, self._level)
            down = solve_twist(model.law, chances, -losses, -self._level)
            # At most one of the two twists is not zero.
            theta = up.theta - down.theta
            outcomes = draw_outcomes(model.law, chances, losses, theta, rng.random((rows, chances.shape[2])))
            of_outcomes = up.cumulant + down.cumulant - theta * total_losses(model.law, losses, outcomes)
            yield Draws(factors, outcomes, of_outcomes - self._mixture.log_density(factors))


def _simulated_shares(model: GaussianCopula, level: int, samples: int, seed: np.random.SeedSequence) -> Iterator[Row]:
    holdings = model.portfolio.today
    exposure = model.portfolio.exposure
    drawn = draw_scenarios(ClusteringAt(model, level), samples, seed)
    losses = drawn.matrix.times(holdings)
    sizes = np.searchsorted(_SIZES[A], exposure)
    found = ContributionSums(drawn, holdings, losses, 1 - 1e-6, level=level).summed(sizes)
    percents = 100 * np.array([found.var, found.var_stderr]) / np.bincount(sizes, exposure)
    for size, (ours, stderr), exact in zip(_SIZES[A], percents.T, _SHARES[A, level, "exact"][1], strict=True):
        yield simulated(f"Exposure {size}", (ours, stderr), exact=exact, largest_stderr=0.15)

    reach, chance, printed = _WINDOWS[level]
    inside = np.abs(losses - level) < reach
    label = f"P(loss within {reach})"
    exact = _above(model, level - reach) - _above(model, level + reach - 1)
    yield computed(f"{label}, exact method", exact, exact=chance, relative=2e-3)
    yield simulated(f"{label}, simulated", estimate_mean(drawn, inside * 1.0), exact=chance, largest_stderr=0.25)
    share = 100 * inside.mean()
    stderr, of_printed = np.sqrt(printed * (100 - printed) / np.array([samples, 10_000]))
    label = "Draws in that window (%)"
    yield simulated(label, (share, stderr), printed=printed, largest_stderr=0.1, rounding=of_printed)
