"""Each obligor's rating today and its chances of every rating at the horizon."""

import copy
from dataclasses import dataclass

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.market.transitions import Transitions, as_chances, best_to_default, read_transitions
from cvar_opt.models.columns import can_default, obligor_labels, obligor_numbers, obligor_rows, refuse
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import match_rating, rating_key
from cvar_opt.tables.source import Source


@dataclass(frozen=True, eq=False)
class Outlook:
    """Where the obligors may end.

    Attributes:
        states: the ratings' keys, from the best to default.
        today: each obligor's state today, shape (obligors,); -1 where it has no rating among them.
        chances: shape (obligors, states), rows summing to one.
    """

    states: tuple[str, ...]
    today: Integers
    chances: Floats
    notes: Notes


def with_pds(portfolio: Portfolio, pds: Floats, notes: Notes) -> Portfolio:
    """A copy of the portfolio with `pds` (obligors,) in its `pd` column."""
    supplied = copy.copy(portfolio)
    supplied.table = portfolio.table.assign(pd=np.where(portfolio.is_cash, 0.0, pds[portfolio.obligor_index]))
    supplied.notes = portfolio.notes + notes
    return supplied


def with_rated_pds(portfolio: Portfolio, transitions: Source | None) -> Portfolio:
    """The portfolio for a default model, its missing PDs supplied by `transitions`."""
    if transitions is None:
        return portfolio
    given = obligor_numbers(portfolio, "pd")
    missing = np.isnan(given) & can_default(portfolio)
    if not missing.any():
        raise InputError(
            "--transitions would go unused, since every obligor has a PD. Add --migration to count rating changes, "
            "or leave the file out."
        )
    outlook = find_outlook(portfolio, transitions, missing)
    pds = outlook.chances[:, -1]
    notes = Notes(
        assumptions=(
            f"The PDs of {missing.sum():,} obligors are their chances of a transition to default. Other rating "
            "changes count only with --migration.",
        ),
    ) + zero_pd_note(portfolio, missing & (pds == 0))
    return with_pds(portfolio, np.where(missing, pds, np.nan_to_num(given)), outlook.notes + notes)


def zero_pd_note(portfolio: Portfolio, obligors: Flags) -> Notes:
    """Published matrices often show no default from the best ratings, and an optimizer takes that at its word."""
    names = [quoted(portfolio.obligors[obligor]) for obligor in np.flatnonzero(obligors)]
    warning = (
        f"The PD of {listing(names)} is 0, so the optimizer will treat it as free of default. A pd overrides this."
    )
    return Notes(warnings=(warning,) * bool(names))


def state_fields(portfolio: Portfolio, prefix: str) -> dict[str, str]:
    """The columns named `prefix` and a rating, by the rating's key."""
    fields: dict[str, str] = {}
    for suffix in portfolio.suffixes(prefix):
        if (other := fields.setdefault(rating_key(suffix), prefix + suffix)) != prefix + suffix:
            raise InputError(f"The columns {other} and {prefix + suffix} are for the same rating. Keep one.")
    return fields


def find_outlook(portfolio: Portfolio, transitions: Source | None, needed: Flags) -> Outlook:
    """The outlook of the `needed` obligors, from their `probability_` columns or else the matrix. Others stay put."""
    matrix = None if transitions is None else read_transitions(transitions)
    fields = state_fields(portfolio, "probability_")
    if matrix is not None:
        states, notes = matrix.states, matrix.notes
    elif fields:
        keys = list(fields)
        states, notes = tuple(keys[place] for place in best_to_default(keys, "The probability_ columns")), Notes()
    else:
        raise InputError(
            "Migration needs the chances of each rating change. Give a matrix with --transitions, or a "
            "probability_<rating> column for each end state."
        )
    chances = np.zeros((len(needed), len(states)))
    chances[:, 0] = 1
    own = np.zeros(len(needed), bool)
    if fields:
        own, stated, stated_notes = _stated_chances(portfolio, fields, states, needed)
        chances[own], notes = stated, notes + stated_notes

    labels = np.array(obligor_labels(portfolio, "rating", rating_key), dtype=object)
    matches = {label: match_rating(label, states) for label in dict.fromkeys(labels[needed]) if label}
    today = np.full(len(needed), -1)
    for label, state in matches.items():
        today[labels == label] = -1 if state is None else states.index(state)
    pooled = [f"{label} as {state}" for label, state in matches.items() if state not in (None, rating_key(label))]
    notes += Notes(assumptions=(f"Ratings with no state of their own count as: {listing(pooled, 10)}.",) * bool(pooled))

    rated = needed & ~own
    if matrix is not None:
        chances[rated] = _matrix_rows(portfolio, matrix, labels, today, rated)
    else:
        blank = rated[portfolio.obligor_index] & ~portfolio.is_cash
        refuse(portfolio, blank, fields[states[-1]], "no probabilities are given. Fill them in, or give --transitions.")
    return Outlook(states, today, chances, notes)


def with_given_pds(outlook: Outlook, portfolio: Portfolio) -> Outlook:
    """The outlook with each given `pd` as the chance of default, and the other chances scaled to fit."""
    given, chances = obligor_numbers(portfolio, "pd"), outlook.chances.copy()
    differs = np.abs(given - chances[:, -1]) > 1e-9 * given
    if field := state_fields(portfolio, "probability_").get(outlook.states[-1]):
        differs &= given != obligor_numbers(portfolio, field)  # A mere copy, from before its row was scaled to one.
    if not differs.any():
        return outlook
    survival = chances[:, :-1].sum(axis=1)
    refuse(
        portfolio,
        (differs & (survival == 0))[portfolio.obligor_index],
        "pd",
        "the obligor's rating makes default certain, but its PD does not. Correct one of them.",
    )
    chances[differs, :-1] *= ((1 - given[differs]) / survival[differs])[:, None]
    chances[differs, -1] = given[differs]
    assumption = (
        f"For {differs.sum():,} obligors the pd column replaces the chance of a transition to default, and their "
        "other chances were scaled to fit."
    )
    return Outlook(outlook.states, outlook.today, chances, outlook.notes + Notes(assumptions=(assumption,)))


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
    if not rated.any():
        raise InputError("--transitions would go unused, since the portfolio has its own probabilities. Leave it out.")
    blank = np.full(len(matrix.states), np.nan)
    # The last row serves the obligors whose state is -1.
    rows = np.array([*(matrix.rows.get(state, blank) for state in matrix.states), blank])[today]

    def problem(row: int) -> str:
        label = labels[portfolio.obligor_index[row]]
        if not label:
            return f"no rating is given to look up in {matrix.name}. Add a rating column, or --join a table of them."
        return (
            f"{matrix.name} has no row for {quoted(label)}, only for {listing(matrix.rows, 12)}. Correct the rating, "
            "or set the position aside with --exclude."
        )

    refuse(portfolio, (rated & np.isnan(rows[:, 0]))[portfolio.obligor_index] & ~portfolio.is_cash, "rating", problem)
    return rows[rated]
