"""The positions whose losses imported scenarios do not measure. Held-out scenarios share these blind spots."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.jobs.sources.base import FEWEST_TO_TELL
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.loss_matrix import row_chunks
from cvar_opt.scenarios.scenario_set import ScenarioSet

# At a third, sound purchases are barred too, and more of the gain is lost (benchmark `imported`).
_FAR_LESS = 1 / 5


def is_aimed(scenarios: ScenarioSet) -> bool:
    """Whether they are an importance sample that was drawn for some other purpose than choosing a new book."""
    return scenarios.is_weighted and not scenarios.is_for_optimizer


def unmeasured(scenarios: ScenarioSet, book: Portfolio) -> dict[str, str]:
    """By id, why the scenarios cannot tell what more of a bond would risk."""
    if scenarios.is_for_optimizer:
        return {}
    is_risky = book.is_debt & ~book.is_government & (book.expected_default_losses() != 0)
    counts, means = _losses(scenarios)
    reasons = {"no scenario shows what it can lose": counts == 0}
    if is_aimed(scenarios):
        reasons[f"it loses in fewer than {FEWEST_TO_TELL} of the weighted scenarios"] = counts < FEWEST_TO_TELL
        reasons["it loses far less in the scenarios than PD × LGD"] = _loses_far_less(means, book, is_risky)
    found: dict[str, str] = {}
    for reason, rows in reasons.items():
        for row in np.flatnonzero(rows & is_risky):
            found.setdefault(book.ids[row], reason)
    return found


def _losses(scenarios: ScenarioSet) -> tuple[Floats, Floats]:
    """For each position, the scenarios in which it loses, and its mean loss with gains left out."""
    counts = np.zeros(scenarios.matrix.shape[1])
    means = np.zeros(scenarios.matrix.shape[1])
    for index, block in row_chunks(scenarios.matrix, np.flatnonzero(scenarios.probabilities)):
        losses = sparse.csr_array(block).maximum(0)
        counts += (losses > 0).sum(axis=0)
        means += losses.T @ scenarios.probabilities[index]
    return counts, means


def _loses_far_less(means: Floats, book: Portfolio, is_risky: Flags) -> Flags:
    """An importance sample often understates every mean at once, so a position must stand out from the others.

    The sample was aimed at today's money, so the usual share is the median of that: small names do not outvote it.
    """
    expected = book.expected_default_losses()
    known = is_risky & (expected > 0)
    shares = means / np.where(known, expected, 1)
    held = known & (book.exposure > 0)
    usual = np.quantile(shares[held], 0.5, weights=book.exposure[held], method="inverted_cdf") if held.any() else 1.0
    return known & (shares < _FAR_LESS * min(usual, 1))
