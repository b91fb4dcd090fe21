"""The positions whose losses imported scenarios do not measure. Held-out scenarios share these blind spots."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.measures.estimates import FEWEST_TO_TELL
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.loss_matrix import row_chunks
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Both are from the benchmark `imported`. Where a fifth is shown, barring nothing leaves quotes a third too low.
_MOSTLY_SHOWN = 1 / 2
# At a third, more of the gain is lost, and at a tenth some quotes are over a fifth too low.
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
        reasons["it loses far less in the scenarios than PD × LGD"] = _loses_far_less(counts, means, book, is_risky)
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


def _loses_far_less(counts: Floats, means: Floats, book: Portfolio, is_risky: Flags) -> Flags:
    """The positions whose bad years the sample lacks, judged by the share of PD × LGD that it shows.

    A sample that shows most of the book's expected loss has drawn ordinary years too. A low share is then noise, which
    held-out scenarios expose. Any other understates every mean at once, so a position must stand out from those at
    which it was aimed: the money that loses in the draws.
    """
    expected = book.expected_default_losses()
    known = is_risky & (expected > 0)
    shares = means / np.where(known, expected, 1)
    money = np.where(known, book.exposure, 0.0)
    if _median(shares, money) > _MOSTLY_SHOWN:
        return np.zeros(len(book), dtype=bool)
    return known & (shares < _FAR_LESS * min(_median(shares, money * counts), 1))


def _median(shares: Floats, weights: Floats) -> float:
    held = weights > 0
    return float(np.quantile(shares[held], 0.5, weights=weights[held], method="inverted_cdf")) if held.any() else 1.0
