"""Chan and Kroese's cases by quadrature. More than γ obligors default exactly when the (⌊γ⌋ + 1)-th worst does."""

import numpy as np
from scipy.special import gammainc
from scipy.stats import beta, norm

from cvar_opt.reproduce.chan_kroese import CASES, PD_BY_SKEW

STEP = 0.004
GRID = STEP * np.arange(-6000, 6001)


def moments(rank, among, *, obligors=250, dof=12, loading=0.25, skew=0.0):
    """The mean and the second moment of the probability, given all but the shock, that the rank-th worst defaults."""
    specific = 3 * np.sqrt(1 - loading**2)
    density = beta.pdf(norm.sf(GRID / specific), rank, among + 1 - rank) * norm.pdf(GRID, scale=specific)
    # ρ·Z + δ·|W| is skew-normal.
    scale, centred = np.hypot(loading, skew), GRID + skew * np.sqrt(2 / np.pi)
    common = 2 * norm.pdf(centred, scale=scale) * norm.cdf(skew / loading * centred / scale)
    density = np.convolve(density, common, mode="same") * STEP**2
    given = gammainc(dof / 2, dof / 2 * np.maximum(GRID, 0) ** 2 / (obligors / 4))
    return density @ given, density @ given**2


def figures():
    yield "PDs", [moments(1, 1, skew=skew)[0] for skew in PD_BY_SKEW], list(PD_BY_SKEW.values()), 1e-5
    for case in CASES:
        count = case.change.get("obligors", 250)
        mean, second = moments(int(case.share * count + 1e-9) + 1, count, **case.change)
        yield f"{case.label}: probability", mean, case.exact, 1e-5
        yield f"{case.label}: variance reduction", mean * (1 - mean) / (second - mean**2), case.exact_reduction, 1e-3
