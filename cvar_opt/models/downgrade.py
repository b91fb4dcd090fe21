"""What a downgrade by some notches does under each model: to the PDs, to the other ratings' odds, and to values."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assumptions
from cvar_opt.market.curves import Curves
from cvar_opt.market.transitions import Transitions, read_transitions
from cvar_opt.models.base import CreditModel
from cvar_opt.models.columns import find_assumptions, is_government, obligor_labels
from cvar_opt.models.market_value.model import MarkToMarket
from cvar_opt.models.market_value.terms import LEAST_SPREAD, credit_spreads, spread_durations, spreads_by_rating
from cvar_opt.models.migration.rating_copula import RatingCopula
from cvar_opt.models.migration.schedule import Calendar
from cvar_opt.models.migration.valuation import assumed_curves
from cvar_opt.models.ratings import state_fields
from cvar_opt.portfolio.ratings import NOTCHES, match_rating, rating_key


class Say(Protocol):
    def __call__(self, rows: Flags, sentence: str, *, warn: bool = False) -> None: ...


class Downgrade(NamedTuple):
    """The changes that make a downgrade.

    Attributes:
        columns, flags: those of the stressed portfolio and model.
        pds: each obligor's new PD, (obligors,).
        losses: what the migration model's own values say it costs, in money at x = 1, (positions,).
        spread_moves: under the other models, the rise in each position's spread, (positions,).
    """

    columns: dict[str, np.ndarray | None]
    flags: dict[str, Any]
    pds: Floats
    losses: Floats
    spread_moves: Floats


def downgraded(model: CreditModel, obligors: Flags, notches: int, say: Say) -> Downgrade:
    """Move `obligors` (obligors,) down the scale, or up for negative `notches`. None goes past the last rating."""
    book, assumptions = model.portfolio, find_assumptions(model.portfolio, model.flags.get("assume"))
    index, held = book.obligor_index, ~book.is_cash
    matrix, by_rating = _rated_pds(model, assumptions)
    old = np.array([rating_key(label) for label in obligor_labels(book, "rating", rating_key)], dtype=object)
    scale = [notch for notch in NOTCHES if match_rating(notch, by_rating)]
    ladders = {key: scale if key in scale else list(by_rating) for key in set(old) if key in (*scale, *by_rating)}
    rated = obligors & ~is_government(book) & np.array([key in ladders for key in old])
    new = old.copy()
    for key, ladder in ladders.items():
        new[rated & (old == key)] = ladder[min(max(ladder.index(key) + notches, 0), len(ladder) - 1)]
    say(held & (obligors & ~rated)[index], "governments and unrated obligors cannot be downgraded", warn=True)
    say(held & (rated & (new == old))[index], "a rating at the end of the scale stays there")

    moved, pds = new != old, book.obligor_pd()
    before, after = (
        np.array([by_rating[match_rating(key, by_rating) or ""] for key in keys[moved]]) for keys in (old, new)
    )
    pds[moved] = np.where(
        before > 0, np.minimum(pds[moved] * after / np.where(before > 0, before, 1), 1), pds[moved] + after
    )
    unseen = np.zeros(len(old), bool)
    unseen[moved] = before == after
    say(held & unseen[index], "the new rating has the PD of the old; three notches make a whole grade", warn=True)

    columns, flags, losses = {}, {}, np.zeros(len(book))
    if isinstance(model, RatingCopula):
        assert matrix is not None
        states, chances = model.today.copy(), model.probabilities.copy()
        states[moved] = [model.states.index(match_rating(key, model.states) or "") for key in new[moved]]
        for obligor in np.flatnonzero(moved & (states != model.today)):
            chances[obligor] = matrix.rows[model.states[states[obligor]]]
        columns = dict.fromkeys(state_fields(book, "probability_").values())
        columns |= {f"probability_{state}": chances[index, place] for place, state in enumerate(model.states)}
        flags = {"transitions": None}
        if not isinstance(model, MarkToMarket):
            # The rating column stays, since this model measures its losses from the worth in that rating.
            by_state, rows = model.outcome_losses(np.zeros((1, len(model.factor_names))))[0], np.arange(len(book))
            losses = np.where(moved[index], by_state[states[index], rows] - by_state[model.today[index], rows], 0.0)
            same = held & (moved & (states == model.today))[index]
            say(same, "the migration model values whole grades, so a move within one costs nothing today", warn=True)
            return Downgrade(columns, flags, pds, losses, np.zeros(len(book)))
    columns["rating"] = np.where(moved[index], new[index], book.labels("rating"))
    curves = None if assumptions is None else assumed_curves(book, assumptions, held)
    curves = model.curves if isinstance(model, MarkToMarket) else curves
    return Downgrade(columns, flags, pds, losses, _spread_moves(model, curves, old[index], new[index], say))


def _rated_pds(model: CreditModel, assumptions: Assumptions | None) -> tuple[Transitions | None, dict[str, float]]:
    """The model's transition matrix, if any, and the PD of each rating from the best to the worst."""
    given, is_rated = model.flags.get("transitions"), isinstance(model, RatingCopula)
    matrix = (
        model.outlook.matrix if isinstance(model, RatingCopula) else None if given is None else read_transitions(given)
    )
    if given is not None and matrix is not None:
        return matrix, {state: matrix.rows[state][-1] for state in matrix.states[:-1] if state in matrix.rows}
    if assumptions is None or (is_rated and matrix is None):
        raise InputError(
            "a downgrade needs the probabilities of each rating, and this model has only those of each obligor. Run "
            "with --transitions or --assume corporate-bonds, or give a pd_multiple instead."
        )
    return matrix, dict(assumptions.pd)


def _spread_moves(model: CreditModel, curves: Curves | None, old: np.ndarray, new: np.ndarray, say: Say) -> Floats:
    """Each position's spread times the ratio of its `new` and `old` ratings' spreads, less that spread."""
    book, moves = model.portfolio, np.zeros(len(old))
    durations = spread_durations(book, Calendar.checked(None, model.flags.get("as_of", book.as_of)))
    moved = (old != new) & ~book.is_cash
    priced = moved & ~np.isnan(durations) & (curves is not None)
    unpriced = "the downgrade raises the PD but costs nothing today, for want of a duration or of spreads by rating"
    say(moved & ~priced, unpriced, warn=True)
    spreads = np.maximum(credit_spreads(book), LEAST_SPREAD)
    for pair in set(zip(old[priced], new[priced], strict=True)):
        assert curves is not None
        rows = priced & (old == pair[0]) & (new == pair[1])
        before, after = spreads_by_rating(curves, pair, durations[rows])
        moves[rows] = np.where(np.isnan(spreads[rows]), before, spreads[rows]) * (after / before - 1)
    return moves
