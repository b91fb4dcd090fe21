"""Each obligor's rating today and its chances of every rating at the horizon."""

from dataclasses import dataclass, replace

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.journal import assumption
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assumptions
from cvar_opt.market.transitions import Transitions, as_chances, best_to_default
from cvar_opt.models.columns import assumed_for, can_default, is_government, obligor_labels, obligor_rows
from cvar_opt.portfolio.doubts import judge_zero_pds
from cvar_opt.portfolio.fields import offer
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import match_rating, rating_key
from cvar_opt.spelling import flag


@dataclass(frozen=True, eq=False)
class Outlook:
    """Where the obligors may end.

    Attributes:
        states: the ratings' keys, from the best to default.
        today: each obligor's state today, shape (obligors,); -1 where it has no rating among them.
        chances: shape (obligors, states), rows summing to one.
        matrix: the transition matrix that they come from, if any.
    """

    states: tuple[str, ...]
    today: Integers
    chances: Floats
    notes: Notes
    matrix: Transitions | None


def with_pds(portfolio: Portfolio, pds: Floats, notes: Notes) -> Portfolio:
    """A copy of the portfolio with `pds` (obligors,) in its `pd` column. Those that it lacked count as assumed."""
    index = portfolio.obligor_index
    changed = portfolio.with_columns({"pd": np.where(portfolio.has_credit, pds[index], 0.0)}, notes)
    supplied = (lacks_pd(portfolio) & ~np.isnan(pds))[index] & portfolio.has_credit
    changed._assumed["pd"] = portfolio.is_assumed("pd") | supplied
    return changed


def lacks_pd(portfolio: Portfolio) -> Flags:
    """The obligors (obligors,) whose PD a user's transition matrix would supply: it is blank, or only assumed."""
    stated = ~np.isnan(portfolio.numbers("pd")) & portfolio.has_credit
    stated &= ~portfolio.is_assumed("pd") | portfolio.is_government
    return can_default(portfolio) & ~portfolio.obligors_of(stated)


def with_matrix_pds(portfolio: Portfolio, transitions: Transitions) -> Portfolio:
    """The portfolio for a default model, its missing PDs supplied by `transitions`."""
    given = np.nan_to_num(portfolio.obligor_numbers("pd"))
    missing = lacks_pd(portfolio)
    if not missing.any():
        raise InputError(
            f"{flag('transitions')} would go unused, since every obligor has a PD. Leave it out, or count rating "
            f"changes with {flag('migration')}."
        )
    outlook = find_outlook(portfolio, transitions, missing)
    pds = outlook.chances[:, -1]
    note = (
        f"The PDs of {missing.sum():,} obligors are their probabilities of a transition to default. Other rating "
        f"changes count only with {flag('migration')}."
    )
    filled = with_pds(portfolio, np.where(missing, pds, given), outlook.notes + assumption(note))
    judge_matrix_pds(filled, missing & (pds == 0) & ~is_government(portfolio))
    return filled


def with_assumed_pds(portfolio: Portfolio, assumptions: Assumptions) -> Portfolio:
    """The reader has done this already for a portfolio that was read with the set."""
    given = portfolio.obligor_numbers("pd")
    missing = np.isnan(given) & can_default(portfolio)
    if not missing.any():
        return portfolio
    rated = [assumptions.pd.get(rating_key(label), np.nan) for label in obligor_labels(portfolio, "rating", rating_key)]
    pds = np.where(missing, np.where(is_government(portfolio), 0.0, rated), given)
    filled = (missing & ~np.isnan(pds))[portfolio.obligor_index] & portfolio.has_credit
    notes = assumed_for(portfolio, filled, f"PDs are those of {assumptions.name} by rating")
    return with_pds(portfolio, pds, assumptions.notes + notes)


def judge_matrix_pds(portfolio: Portfolio, obligors: Flags) -> None:
    """Published matrices often show no default from the best ratings, and an optimizer takes that at its word."""
    judge_zero_pds(portfolio, obligors[portfolio.obligor_index], "A pd column overrides the transition matrix.")


def state_fields(portfolio: Portfolio, prefix: str) -> dict[str, str]:
    """The columns named `prefix` and a rating, by the rating's key."""
    fields: dict[str, str] = {}
    for suffix in portfolio.suffixes(prefix):
        if (other := fields.setdefault(rating_key(suffix), prefix + suffix)) != prefix + suffix:
            raise InputError(f"The columns {other} and {prefix + suffix} are for the same rating. Keep one.")
    return fields


def find_outlook(portfolio: Portfolio, matrix: Transitions | None, needed: Flags) -> Outlook:
    """The outlook of the `needed` obligors, from their `probability_` columns or else the matrix. Others stay put."""
    fields = state_fields(portfolio, "probability_")
    if matrix is not None:
        states = matrix.states
        notes = matrix.notes
    elif fields:
        keys = list(fields)
        states = tuple(keys[place] for place in best_to_default(keys, "The probability_ columns"))
        notes = Notes()
    else:
        raise InputError(
            f"Migration needs the probability of each rating change. Give a matrix with {flag('transitions')}, or a "
            f"probability_<rating> column for each end state. {offer()}"
        )
    chances = np.zeros((len(needed), len(states)))
    chances[:, 0] = 1
    own = np.zeros(len(needed), bool)
    if fields:
        own, stated, stated_notes = _stated_chances(portfolio, fields, states, needed)
        chances[own] = stated
        notes = notes + stated_notes

    labels = obligor_labels(portfolio, "rating", rating_key)
    matches = {label: match_rating(label, states) for label in dict.fromkeys(labels[needed]) if label}
    today = np.full(len(needed), -1)
    for label, state in matches.items():
        today[labels == label] = -1 if state is None else states.index(state)
    pooled = [f"{label} as {state}" for label, state in matches.items() if state not in (None, rating_key(label))]
    notes += assumption("Ratings with no state of their own count as", pooled)

    # A government has no row in a matrix of corporate ratings, even once it has been given a PD.
    unlisted = needed & ~own & (today < 0) & is_government(with_pds(portfolio, np.zeros(len(needed)), Notes()))
    rated = needed & ~own & ~unlisted
    today = np.where(unlisted, 0, today)
    if matrix is not None:
        if own.any() and not rated.any():
            raise InputError(
                f"{flag('transitions')} would go unused, since the portfolio has its own probabilities. Leave it out."
            )
        chances[rated] = _matrix_rows(portfolio, matrix, labels, today, rated)
    else:
        blank = rated[portfolio.obligor_index] & portfolio.has_credit
        problem = f"no probabilities are given. Fill them in, or give {flag('transitions')}."
        portfolio.refuse(blank, fields[states[-1]], problem)
    return Outlook(states, today, chances, notes, matrix)


def with_given_pds(outlook: Outlook, portfolio: Portfolio, given: Floats) -> Outlook:
    """The outlook with each `given` PD (obligors,) in place of its own, and the other probabilities scaled to fit."""
    chances = outlook.chances.copy()
    differs = np.abs(given - chances[:, -1]) > 1e-9 * given
    if field := state_fields(portfolio, "probability_").get(outlook.states[-1]):
        differs &= given != portfolio.obligor_numbers(field)  # A mere copy, from before its row was scaled to one.
    if not differs.any():
        return outlook
    survival = chances[:, :-1].sum(axis=1)
    problem = "the obligor's rating makes default certain, but its PD does not. Correct one of them."
    portfolio.refuse((differs & (survival == 0))[portfolio.obligor_index], "pd", problem)
    chances[differs, :-1] *= ((1 - given[differs]) / survival[differs])[:, None]
    chances[differs, -1] = given[differs]
    said = (
        f"For {differs.sum():,} obligors the pd column replaces the probability of a transition to default, and "
        "their other probabilities were scaled to fit."
    )
    return replace(outlook, chances=chances, notes=outlook.notes + assumption(said))


def _stated_chances(
    portfolio: Portfolio, fields: dict[str, str], states: tuple[str, ...], needed: Flags
) -> tuple[Flags, Floats, Notes]:
    if set(fields) != set(states):
        raise InputError(
            f"The probability_ columns are for {listing(fields, 12)}, and the matrix's end states are "
            f"{listing(states, 12)}. Use the same states in both."
        )
    written = obligor_rows(portfolio, [fields[state] for state in states])
    own = needed & ~np.isnan(written[:, 0])
    if not own.any():
        return own, written[own], Notes()

    def locate(place: int, state: int) -> str:
        row = np.argmax(portfolio.obligor_index == np.flatnonzero(own)[place])
        return portfolio.locate(int(row), fields[states[state]])

    return own, *as_chances(written[own], "The probability_ columns", locate)


def _matrix_rows(
    portfolio: Portfolio, matrix: Transitions, labels: np.ndarray, today: Integers, rated: Flags
) -> Floats:
    blank = np.full(len(matrix.states), np.nan)
    # The last row serves the obligors whose state is -1.
    rows = np.array([*(matrix.rows.get(state, blank) for state in matrix.states), blank])[today]

    def problem(row: int) -> str:
        label = labels[portfolio.obligor_index[row]]
        if not label:
            remedy = f"Add a rating column, or a table of them with {flag('join')}. {offer()}"
            return f"no rating is given to look up in {matrix.name}. {remedy}"
        return (
            f"{matrix.name} has no row for {quoted(label)}, only for {listing(matrix.rows, 12)}. Correct the rating, "
            f"or set the position aside with {flag('exclude', {'id': portfolio.ids[row]})}."
        )

    portfolio.refuse((rated & np.isnan(rows[:, 0]))[portfolio.obligor_index] & portfolio.has_credit, "rating", problem)
    return rows[rated]
