"""Where an answer's gain comes from: what it does to each source of risk, to each rating, to cash and to duration."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats, of_cells
from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.sources.base import Sample
from cvar_opt.mandate.credit import average_of
from cvar_opt.measures.estimates import STANDARD_ERRORS, estimate_tail, stderr_of_sum
from cvar_opt.measures.tail import conditional_value_at_risk, cvar_influence
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import DEFAULT, NOT_RATED, NOTCHES, SOVEREIGN, long_term_notch, rating_key
from cvar_opt.scenarios.scenario_set import ScenarioSet

CASH = "Cash"


class Change(NamedTuple):
    """A figure of today's book and of the answer, and the second less the first."""

    current: float
    proposed: float
    change: float

    @classmethod
    def of(cls, current: float, proposed: float) -> "Change":
        return cls(float(current), float(proposed), float(proposed - current))


@dataclass(frozen=True, eq=False)
class Changes:
    """Today's book beside the answer. A part that is not known, or does not apply, is None.

    Attributes:
        by_source: each source's part of CVaR, in money. The parts add up to today's CVaR and to the validated one.
        active_by_source: the same against the benchmark.
        by_rating: for each `rating`, the best first and cash last, its `exposure`, its `weight` and the `protection`
            on it, and those of the answer as `new_exposure`, `new_weight` and `new_protection`.
        cash: in money.
        duration: in years, with futures.
        protection, premium: the protection bought, in money, and what it costs a year.
    """

    by_source: dict[str, Change] | None
    active_by_source: dict[str, Change] | None
    by_rating: pd.DataFrame | None
    cash: Change | None
    duration: Change | None
    protection: Change | None
    premium: Change | None

    def to_dict(self) -> dict[str, object]:
        return dict(vars(self))


def changes(
    book: Portfolio, x: Floats, whole: tuple[Figures, Figures], active: tuple[Figures, Figures] | None
) -> Changes:
    """From today's holdings to x. `whole` and `active` are the two books' figures, alone and less the benchmark."""

    def summed(at_one: Floats) -> Change | None:
        return Change.of(float(book.today @ at_one), float(x @ at_one)) if at_one.any() else None

    old_duration, new_duration = (average_of(book, holdings, "duration") for holdings in (book.today, x))
    return Changes(
        by_source=_by_source(*whole),
        active_by_source=_by_source(*active) if active else None,
        by_rating=_by_rating(book, x),
        cash=summed(np.where(book.is_dealt, 0.0, book.budget_used)),
        duration=None if old_duration is None or new_duration is None else Change.of(old_duration, new_duration),
        protection=summed(book.protection),
        premium=summed(book.premium_paid),
    )


def best_for_change(own: ScenarioSet, unseen: Sample | None, today: Floats, alpha: float) -> ScenarioSet:
    """The scenarios on which to measure the position `today`: its `own`, or those that validate the answer.

    A fund's gain can be as small as the noise in either figure, and its split by source is noisier still. On one sample
    that noise cancels, if the books' tails are alike. A sample that was not aimed at today's can be far off with
    a small error, so it must also agree with the one that was.
    """
    if unseen is None:
        return own
    common = unseen.scenarios
    losses = common.matrix.times(today)
    old, new = (cvar_influence(each, common.probabilities, alpha) for each in (losses, unseen.losses))
    alone = estimate_tail(own, own.matrix.times(today), alpha)
    of_answer = stderr_of_sum(common, new)
    is_alike = stderr_of_sum(common, new - old) < of_answer
    difference = abs(alone.cvar - conditional_value_at_risk(losses, common.probabilities, alpha))
    return common if is_alike and difference < STANDARD_ERRORS * np.hypot(alone.cvar_stderr, of_answer) else own


def _by_source(before: Figures, after: Figures) -> dict[str, Change] | None:
    if before.cvar_by_source is None or after.cvar_by_source is None:
        return None
    return {source: Change.of(part, after.cvar_by_source[source]) for source, part in before.cvar_by_source.items()}


def size_columns(book: Portfolio, x: Floats) -> dict[str, Floats]:
    """What each position adds to a group's exposure, weight and protection, today and at x, shape (positions,)."""
    columns = {}
    for prefix, holdings in (("", book.today), ("new_", x)):
        exposures = holdings * book.budget_used
        columns[f"{prefix}exposure"] = exposures
        columns[f"{prefix}weight"] = exposures / (exposures.sum() or np.nan)
        columns[f"{prefix}protection"] = holdings * book.protection + 0.0
    names = ("exposure", "weight", "protection")
    return {prefix + name: columns[prefix + name] for name in names for prefix in ("", "new_")}


def _by_rating(book: Portfolio, x: Floats) -> pd.DataFrame | None:
    if not book.has("rating"):
        return None
    stated = of_cells(lambda cell: long_term_notch(cell) or rating_key(cell) or NOT_RATED, book.labels("rating"))
    in_default = book.is_owed & ~book.has_credit
    ratings = np.select([~book.is_dealt, in_default, book.is_government], [CASH, DEFAULT, SOVEREIGN], stated)
    sizes = pd.DataFrame(size_columns(book, x))
    table = sizes[sizes.any(axis=1)].groupby(pd.Series(ratings, name="rating")).sum()
    # A bank's own grades have no order but that of their PDs.
    mean_pds = pd.Series(book.numbers("pd")).groupby(ratings).mean().fillna(0)
    own = sorted(set(table.index) - {SOVEREIGN, *NOTCHES, DEFAULT, NOT_RATED, CASH}, key=lambda name: (len(name), name))
    order = [SOVEREIGN, *NOTCHES, *sorted(own, key=lambda name: mean_pds[name]), DEFAULT, NOT_RATED, CASH]
    return table.loc[[rating for rating in order if rating in table.index]].reset_index()
