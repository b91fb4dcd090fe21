"""What a downgrade by some notches does under each model: to the PDs, to the other ratings' odds, and to values."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers, of_cells
from cvar_opt.errors import InputError
from cvar_opt.market.curves import Curves
from cvar_opt.models.base import CreditModel
from cvar_opt.models.columns import is_government, obligor_labels
from cvar_opt.models.copulas import RatingCopula
from cvar_opt.models.market_value.model import MarketValues
from cvar_opt.models.market_value.terms import spread_durations, spreads_by_rating
from cvar_opt.models.migration.model import RatingValues
from cvar_opt.models.migration.valuation import assumed_curves, stated_losses
from cvar_opt.models.period import pds_by_rating
from cvar_opt.models.ratings import state_fields
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import NOTCHES, match_rating, rating_key
from cvar_opt.spelling import flag


class Say(Protocol):
    def __call__(self, rows: Flags, sentence: str, *, warn: bool = False) -> None: ...


class Downgrade(NamedTuple):
    """The changes that make a downgrade.

    Attributes:
        columns: those of the stressed portfolio. Under a model with ratings they replace its matrix.
        pds: each obligor's new PD, (obligors,).
        spread_moves: the rise in each position's spread, (positions,).
        losses: what it costs today where the migration model's values tell that in place of a spread move, in money at
            x = 1, (positions,).
        counted: the loss that the migration model itself sees in the move to the new state, likewise.
    """

    columns: dict[str, np.ndarray | None]
    pds: Floats
    spread_moves: Floats
    losses: Floats
    counted: Floats


def downgraded(model: CreditModel, obligors: Flags, spreads: Floats, notches: int, say: Say) -> Downgrade:
    """Move `obligors` (obligors,) down the scale, or up for negative `notches`. None goes past the last rating.

    `spreads` (positions,) are today's, NaN where unknown.
    """
    book = model.portfolio
    index = book.obligor_index
    assumptions = model.parts.assumptions
    by_rating = pds_by_rating(model.parts, model.period)
    if not by_rating:
        raise InputError(
            "a downgrade needs the probabilities of each rating, and this model has only those of each obligor. Run "
            f"with {flag('transitions')} or {flag('assume', 'corporate-bonds')}, or give a pd_multiple instead."
        )
    old = of_cells(rating_key, obligor_labels(book, "rating", rating_key))
    new = _new_ratings(book, old, obligors, notches, list(by_rating), say)
    moved = new != old
    pds = book.obligor_pd()
    before = _pds_between(by_rating, old[moved])
    after = _pds_between(by_rating, new[moved])
    scaled = np.minimum(pds[moved] * after / np.where(before > 0, before, 1), 1)
    pds[moved] = np.where(before > 0, scaled, pds[moved] + after)

    columns: dict[str, np.ndarray | None] = {}
    rows = moved[index] & book.has_credit
    curves = None if assumptions is None else assumed_curves(book, assumptions, rows)
    if isinstance(model, MarketValues):
        curves = model.curves
    durations = spread_durations(book)
    priced = rows & ~np.isnan(durations) & (curves is not None)
    losses: Floats = np.zeros(len(book))
    counted: Floats = np.zeros(len(book))
    if isinstance(model, RatingCopula):
        states = model.today.copy()
        states[moved] = [model.states.index(match_rating(key, model.states) or "") for key in new[moved]]
        columns = _state_columns(model, states)
    if isinstance(model, RatingValues):
        # The rating column stays, since this model measures its losses from the worth in that rating.
        priced &= ~stated_losses(book, model.outlook)[1] & (model.parts.valuation.curves is None)
        counted = _loss_between(model, rows, model.today[index], states[index])
        places = (_places(ratings[index], model.states[:-1]) for ratings in (old, new))
        losses = _loss_between(model, rows & ~priced, *places)
    else:
        columns["rating"] = np.where(rows, new[index], book.labels("rating"))
        unpriced = "the downgrade raises the PD but costs nothing today, for want of a duration or of spreads by rating"
        say(rows & ~priced, unpriced, warn=True)
    moves = _spread_moves(spreads, curves, priced, durations, old[index], new[index])
    return Downgrade(columns, pds, moves, losses, counted)


def _new_ratings(
    book: Portfolio, old: np.ndarray, obligors: Flags, notches: int, known: list[str], say: Say
) -> np.ndarray:
    """Each obligor's rating after the move: along the notches, or along `known` for a scale of the user's own."""
    index = book.obligor_index
    chosen = obligors[index] & book.has_credit
    scale = [notch for notch in NOTCHES if match_rating(notch, known)]
    ladders = {key: scale if key in scale else known for key in set(old) if key in (*scale, *known)}
    governments = is_government(book)
    rated = obligors & ~governments & np.array([key in ladders for key in old])
    new = old.copy()
    for key, ladder in ladders.items():
        new[rated & (old == key)] = ladder[min(max(ladder.index(key) + notches, 0), len(ladder) - 1)]
    unrated = chosen & (~rated & ~governments & (book.obligor_pd() < 1))[index]
    problem = "a downgrade needs a rating that has a PD. Give one, narrow `where`, or use a pd_multiple instead."
    book.refuse_unless_slight(unrated, "rating", problem)
    say(chosen & ~rated[index], "governments, and obligors that are unrated or in default, are not downgraded")
    say(chosen & (rated & (new == old))[index], "a rating at the end of the scale stays there")
    return new


def _places(ratings: np.ndarray, grades: Sequence[str]) -> Floats:
    """Where each rating lies among `grades`, which run from the best, and default after them: 1⅓ for AA− in AAA, AA, A.

    A notch above the best grade is at that grade, and a rating on no such scale at 0.
    """
    places = {grade: float(place) for place, grade in enumerate(grades)}
    if set(grades) <= set(NOTCHES):
        steps = [*map(NOTCHES.index, grades), len(NOTCHES)]
        places = dict(zip(NOTCHES, np.interp(range(len(NOTCHES)), steps, range(len(steps))), strict=True))
    return np.array([places.get(rating, places.get(match_rating(rating, grades) or "", 0.0)) for rating in ratings])


def _pds_between(by_rating: Mapping[str, float], ratings: np.ndarray) -> Floats:
    """The PD of each rating. Between two grades it grows by one ratio at each notch, or from 0 by one step."""
    places = _places(ratings, list(by_rating))
    pds = np.array([*by_rating.values(), 1.0])
    better = pds[np.floor(places).astype(int)]
    worse = pds[np.ceil(places).astype(int)]
    part = places % 1
    return np.where(better > 0, better ** (1 - part) * worse**part, worse * part)


def _loss_between(model: RatingValues, rows: Flags, start: np.ndarray, end: np.ndarray) -> Floats:
    """What `rows` lose in money at x = 1 from one place among the states to another, linearly between states."""
    by_state = model.outcome_losses(np.zeros((1, len(model.factor_names))))[0]
    states = np.arange(len(by_state))[:, None]
    weights = np.maximum(1 - np.abs(states - end), 0) - np.maximum(1 - np.abs(states - start), 0)
    return np.where(rows, np.sum(weights * by_state, axis=0), 0.0)


def _state_columns(model: RatingCopula, states: Integers) -> dict[str, np.ndarray | None]:
    """The `probability_` columns of a portfolio whose obligors have moved to `states` (obligors,)."""
    matrix = model.outlook.matrix
    assert matrix is not None
    chances = model.probabilities.copy()
    for obligor in np.flatnonzero(states != model.today):
        chances[obligor] = matrix.rows[model.states[states[obligor]]]
    by_position = chances[model.portfolio.obligor_index]
    dropped = dict.fromkeys(state_fields(model.portfolio, "probability_").values())
    return dropped | {f"probability_{state}": by_position[:, place] for place, state in enumerate(model.states)}


def _spread_moves(
    spreads: Floats, curves: Curves | None, priced: Flags, durations: Floats, old: np.ndarray, new: np.ndarray
) -> Floats:
    """For the `priced` positions, the spread times the ratio of the `new` and `old` ratings' spreads, less itself."""
    moves = np.zeros(len(spreads))
    for pair in set(zip(old[priced], new[priced], strict=True)):
        assert curves is not None
        rows = priced & (old == pair[0]) & (new == pair[1])
        before, after = (_spreads_between(curves, rating, durations[rows]) for rating in pair)
        moves[rows] = np.where(np.isnan(spreads[rows]), before, spreads[rows]) * (after / before - 1)
    return moves


def _spreads_between(curves: Curves, rating: str, terms: Floats) -> Floats:
    """A rating's spreads at `terms`. Between two grades they grow by one ratio at each notch."""
    grades = [notch for notch in NOTCHES if notch in curves.points]
    if rating in curves.points or rating not in NOTCHES or not grades:
        return spreads_by_rating(curves, [rating], terms)[0]
    place = min(_places(np.array([rating]), grades)[0], len(grades) - 1)
    better, worse = spreads_by_rating(curves, [grades[int(place)], grades[int(np.ceil(place))]], terms)
    return better * (worse / better) ** (place % 1)
