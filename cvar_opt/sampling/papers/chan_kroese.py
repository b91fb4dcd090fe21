"""Tail probabilities under the t and skew-t copulas by conditional Monte Carlo (Chan and Kroese, 2009).

Everything but the shock Λ is drawn. The loss is then a step function of Λ, and the chance that it exceeds the
threshold is a gamma probability. CondMC-CE also fits the law of the draws to the tail by cross-entropy.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import special

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import check_count
from cvar_opt.common.progress import task
from cvar_opt.compute.threads import map_blocks, use_threads
from cvar_opt.errors import InputError, SolverError
from cvar_opt.measures.estimates import Estimate
from cvar_opt.models.build import TCopula
from cvar_opt.models.quantiles import HALF_NORMAL_MEAN
from cvar_opt.portfolio.labels import in_order
from cvar_opt.sampling.base import child_seed, chunk_rows, split

# As in the paper.
_PILOT_DRAWS = 1000
# At half the original variance or less, the likelihood ratios would have infinite variance.
_LEAST_VARIANCE = 0.6


def conditional_tail_probability(
    model: TCopula,
    threshold: float,
    *,
    samples: int = 50_000,
    holdings: ArrayLike | None = None,
    cross_entropy: bool = False,
    seed: int = 0,
    threads: int | None = None,
) -> Estimate:
    """P(L > threshold), strictly, with its standard error: CondMC, or with `cross_entropy` CondMC-CE.

    Args:
        model: a t or skew-t default model with fixed recoveries.
        threshold: the loss, in money.
        samples: the number of draws. CondMC-CE first makes 1,000 pilot draws, which are not among them.
        holdings: multiples of the reference exposures, shape (positions,); today's by default.
        seed: the same seed gives the same answer.
        threads: how many to use; by default all.
    """
    if not isinstance(model, TCopula) or model.has_residual_losses or model.losses_depend_on_factors:
        raise InputError("CondMC needs a t or skew-t default model with fixed recovery. Simulate any other model.")
    book = model.portfolio
    multiples = book.today if holdings is None else in_order(holdings, book.ids).astype(float)
    if multiples.shape != (len(model.portfolio),) or not np.isfinite(multiples).all() or not np.isfinite(threshold):
        raise InputError(
            f"Give a finite threshold, and a finite multiple for each of {len(model.portfolio):,} positions."
        )
    samples = check_count("samples", samples, 2)
    stream = np.random.SeedSequence(check_count("seed", seed, 0))
    losses = model.obligor_losses(np.zeros((1, len(model.factor_names))), multiples)[0, 0]
    count = model.loadings.shape[1]
    estimator = _Estimator(model, losses, threshold)
    law = _DrawingLaw(np.zeros(count + 1), np.ones(count + 1), 0.0)
    with use_threads(threads):
        if cross_entropy:
            law = _fitted_law(list(estimator.blocks(law, _PILOT_DRAWS, child_seed(stream, 0))), bool(model.latent.skew))
        values = np.concatenate([block.values for block in estimator.blocks(law, samples, child_seed(stream, 1))])
    return Estimate(float(values.mean()), float(values.std(ddof=1) / np.sqrt(samples)))


class _DrawingLaw(NamedTuple):
    """Normal laws for each factor and, last, for all the specific variables; and the location of |N| before folding."""

    means: Floats
    variances: Floats
    skew_location: float


class _Weighed(NamedTuple):
    """Each draw's estimate, the first two moments of its normal variables as `_DrawingLaw` orders them, and its |N|."""

    values: Floats
    firsts: Floats
    seconds: Floats
    half_normals: Floats


@dataclass(frozen=True, eq=False)
class _Estimator:
    model: TCopula
    losses: Floats
    threshold: float

    def blocks(self, law: _DrawingLaw, count: int, seed: np.random.SeedSequence) -> Iterator[_Weighed]:
        sizes = split(count, chunk_rows(self.model))

        def draw(number: int) -> _Weighed:
            return self._block(law, sizes[number], np.random.default_rng(child_seed(seed, number)))

        with task("Conditional Monte Carlo", count) as advance:
            for block in map_blocks(draw, range(len(sizes))):
                advance(len(block.values))
                yield block

    def _block(self, law: _DrawingLaw, size: int, rng: np.random.Generator) -> _Weighed:
        latent = self.model.latent
        obligors = len(self.losses)
        deviations = np.sqrt(law.variances)
        factors = law.means[:-1] + deviations[:-1] * rng.standard_normal((size, len(law.means) - 1))
        specific = law.means[-1] + deviations[-1] * rng.standard_normal((size, obligors))
        firsts = np.column_stack([factors, specific.mean(axis=1)])
        seconds = np.column_stack([factors**2, np.einsum("ij,ij->i", specific, specific) / obligors])
        under_law = (seconds - 2 * law.means * firsts + law.means**2) / law.variances
        log_ratios = (np.log(deviations) + (under_law - seconds) / 2) @ np.r_[np.ones(factors.shape[1]), obligors]

        location = law.skew_location
        log_kept = special.log_ndtr(law.skew_location)
        half_normals = location - special.ndtri_exp(log_kept - rng.standard_exponential(size))
        log_ratios += np.log(2) + log_kept + location * (location / 2 - half_normals)

        common = factors @ latent.loadings.T + latent.skew * (half_normals - HALF_NORMAL_MEAN)[:, None]
        chances = self._chances_over_shock(common + latent.specific * specific)
        return _Weighed(chances * np.exp(log_ratios), firsts, seconds, half_normals)

    def _chances_over_shock(self, numerators: Floats) -> Floats:
        """P(L > threshold) in each draw, where obligor i defaults when its numerator exceeds Λ·thresholds[i]."""
        levels = self.model.thresholds
        half_dof = (self.model.latent.dof or 0) / 2
        with np.errstate(divide="ignore"):
            turning_points = np.maximum(numerators / (levels + 0.0), 0)
        # As Λ falls from infinity, obligors default in turn. Those with a negative threshold leave default instead.
        start = self.losses[levels < 0].sum()
        steps = np.where(levels < 0, -self.losses, self.losses)
        limit = self.threshold + 1e-12 * np.abs(self.losses).sum()
        if np.ptp(steps) == 0 and start <= limit < start + steps.sum():
            # With equal losses one order statistic decides, and nothing need be sorted.
            place = len(steps) - 1 - int((limit - start) / steps[0])
            return special.gammainc(half_dof, half_dof * np.partition(turning_points, place)[:, place] ** 2)
        order = np.argsort(-turning_points, axis=1)
        exceeds = np.empty((len(order), order.shape[1] + 1), bool)
        exceeds[:, 0] = start > limit
        exceeds[:, 1:] = start + np.cumsum(steps[order], axis=1) > limit
        draws, places = np.nonzero(exceeds[:, 1:] != exceeds[:, :-1])
        below = special.gammainc(half_dof, half_dof * turning_points[draws, order[draws, places]] ** 2)
        return exceeds[:, 0] + np.bincount(draws, np.where(exceeds[draws, places], -below, below), len(order))


def _fitted_law(pilot: list[_Weighed], is_skewed: bool) -> _DrawingLaw:
    values, firsts, seconds, half_normals = (np.concatenate(parts) for parts in zip(*pilot, strict=True))
    if not values.sum() > 0:
        raise SolverError(
            "No pilot draw can exceed the threshold, so there is nothing to fit. Lower it, or leave out cross_entropy."
        )
    shares = values / values.sum()
    means = shares @ firsts
    wanted = max(float(shares @ half_normals), 0.05)

    def excess(location: float) -> float:
        # The mean of a normal cut off below zero. The paper's equation 21 misprints this sign.
        return location + np.exp(-(location**2) / 2 - special.log_ndtr(location)) / np.sqrt(2 * np.pi) - wanted

    location = scipy.optimize.brentq(excess, -30, wanted + 1) if is_skewed else 0.0
    return _DrawingLaw(means, np.maximum(shares @ seconds - means**2, _LEAST_VARIANCE), location)
