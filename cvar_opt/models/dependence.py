"""How obligors move together under a copula: every accepted input, reduced to loadings on independent factors.

Obligor i has the asset variable Σ_j loadings[i, j]·Z_j + specific[i]·ε_i, of variance one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.hazard import pds_over
from cvar_opt.common.journal import assumption
from cvar_opt.common.labels import label_key, quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.shares import ROUNDED_SUM
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError, LimitError
from cvar_opt.market.assumptions import Assumptions
from cvar_opt.market.basel import basel_correlation
from cvar_opt.market.correlations import CorrelationMatrix
from cvar_opt.models.columns import assumed_for, can_default, loading_field, obligor_loadings
from cvar_opt.models.factorization import common_loadings, matrix_root, principal_components
from cvar_opt.models.parts import Copula, Parts
from cvar_opt.models.sectors import obligor_sectors, sector_loadings, within_and_between
from cvar_opt.portfolio.fields import LAST_PLACE
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

# Factorising takes time as the cube of the number of obligors, and memory as its square.
_LARGEST_MATRIX = 5000


@dataclass(frozen=True, eq=False)
class Dependence:
    """Loadings (obligors, factors) on independent standard normal factors, of which there is at least one."""

    factor_names: tuple[str, ...]
    loadings: Floats
    notes: Notes

    @property
    def specific(self) -> Floats:
        """The weight of each obligor's own normal variable, shape (obligors,)."""
        return np.sqrt(np.maximum(1 - np.sum(self.loadings**2, axis=1), 0))


def find_dependence(portfolio: Portfolio, pd: Floats | None, parts: Parts) -> Dependence:
    """The dependence from whichever one way the portfolio or the model's `parts` give it.

    If none does, it is that of the assumption set, or else Basel's for `pd` (obligors,).
    """
    inputs = parts.dependence
    assumptions = parts.assumptions
    named = obligor_loadings(portfolio)
    ways = {
        flag("obligor-correlation"): inputs.obligor_correlation is not None,
        "the portfolio's loadings": named is not None,
        flag("sector-correlation"): inputs.sector_correlation is not None,
        flag("correlation"): inputs.correlation is not None,
        "the portfolio's correlation column": inputs.correlation is None and portfolio.has("correlation"),
    }
    given = [way for way, is_given in ways.items() if is_given]
    if len(given) > 1:
        raise InputError(f"Both {given[0]} and {given[1]} say how obligors move together. Remove one of them.")
    if inputs.factor_correlation is not None and (named is None or len(named[0]) < 2):
        raise InputError(
            f"{flag('factor-correlation')} would go unused, since the portfolio loads on fewer than two factors. "
            "Add loading_<factor> columns, or factor with loading, or leave the file out."
        )
    with use_threads(None):  # Eigenvectors, and so a seed's scenarios, would vary with the threads of BLAS.
        if inputs.obligor_correlation is not None:
            return _from_obligor_matrix(portfolio, inputs.obligor_correlation)
        if named is not None:
            return _from_loadings(portfolio, *named, inputs.factor_correlation)
    if inputs.sector_correlation is not None:
        return Dependence(*sector_loadings(portfolio, *within_and_between(inputs.sector_correlation)))
    if assumptions is None or given or not any(obligor_sectors(portfolio)[0]):
        return _one_factor(portfolio, pd, inputs.correlation, assumptions)
    assumed = assumptions.correlation
    names, loadings, notes = sector_loadings(portfolio, assumed["within_sector"], assumed["between_sectors"])
    rows = portfolio.has_credit & ~portfolio.is_government
    source = assumed_for(portfolio, rows, f"Asset correlations are those of {assumptions.name}")
    return Dependence(names, loadings, assumptions.notes + source + notes)


def with_factor(counted: Flags, dependence: Dependence, name: str, correlation: float, key: str) -> Dependence:
    """The dependence with one more factor, whose mean `correlation` with asset returns the user knows as `key`.

    It takes over part of the `counted` obligors' mean credit factor, so no correlation between obligors changes.
    """
    loadings = dependence.loadings
    mean = loadings[counted].sum(axis=0) / max(counted.sum(), 1)
    length = float(np.linalg.norm(mean))
    if abs(correlation) > length * (1 + 1e-12):
        raise InputError(
            f"{key} is {correlation:g}, but with these obligors' correlations it can be at "
            f"most ±{length:.4g}, the root of their mean. Give a smaller one."
        )
    # Asset returns are low where our latent variables are high.
    direction, share = (mean / length, -correlation / length) if length else (mean, 0.0)
    along = loadings @ direction
    credit = loadings - (1 - np.sqrt(max(1 - share**2, 0))) * np.outer(along, direction)
    return Dependence((*dependence.factor_names, name), np.column_stack([credit, share * along]), dependence.notes)


def copula_notes(portfolio: Portfolio, dependence: Dependence, copula: Copula, counted: str) -> Notes:
    """The portfolio's notes, what is `counted` under which copula, and the mean correlation over pairs of obligors."""
    notes = portfolio.notes + assumption(f"Losses come from {counted}, under a {copula.name}.")
    deviations = np.hypot(np.linalg.norm(dependence.loadings, axis=1), copula.specific_sd * dependence.specific)
    scaled = (dependence.loadings / deviations[:, None])[can_default(portfolio)]
    if len(scaled) < 2:
        return notes + dependence.notes
    mean = (np.sum(scaled.sum(axis=0) ** 2) - np.sum(scaled**2)) / (len(scaled) * (len(scaled) - 1))
    said = f"The mean asset correlation between obligors is {round(mean, 6) + 0:.4g}."
    return notes + dependence.notes + assumption(said)


def _one_factor(
    portfolio: Portfolio, pd: Floats | None, correlation: float | None, assumptions: Assumptions | None
) -> Dependence:
    if correlation is not None and not 0 <= correlation <= 1:
        hint = f" For {correlation:g}% write {correlation / 100:g}." if 1 < correlation <= 100 else ""
        raise InputError(
            f"{flag('correlation')} is {correlation:g}, but an asset correlation lies between 0 and 1.{hint}"
        )
    shares = portfolio.obligor_numbers("correlation")
    blank = np.isnan(shares) & can_default(portfolio)
    has_column = not np.isnan(shares).all()
    if has_column and correlation is not None and not blank.any():
        raise InputError(
            f"{flag('correlation')} would go unused, since the portfolio's correlation column is full. Remove one."
        )
    rule = "the Basel corporate formula (0.12 to 0.24, by PD)" if correlation is None else f"{correlation:g}"
    fill = correlation
    notes = Notes()
    if fill is None and assumptions is not None:
        fill = assumptions.correlation["between_sectors"]
        notes = assumptions.notes
        rule = f"{fill:g} (that of {assumptions.name} between sectors)"
    if has_column:
        source = "the correlation column" + (f", and {rule} where that is blank" if blank.any() else "")
    else:
        source = rule if correlation is not None else f"{rule}, since no correlation or loadings are given"
    shares = np.nan_to_num(shares)
    if fill is not None:
        shares[blank] = fill
    elif pd is not None:
        shares[blank] = basel_correlation(pds_over(pd[blank], 1 / portfolio.horizon))
    elif blank.any():
        raise InputError("The Basel formula needs PDs, and there are only thresholds. Give a correlation or loadings.")
    notes += assumption(f"One factor; the asset correlation is {source}.")
    return Dependence(("market",), np.sqrt(shares)[:, None], notes)


def _from_loadings(
    portfolio: Portfolio, names: tuple[str, ...], given: Floats, matrix: CorrelationMatrix | None
) -> Dependence:
    loadings = given
    count = len(names)
    if matrix is None:
        independent = f"{count} factors ({listing(names)}), independent since no {flag('factor-correlation')} is given."
        notes = assumption(independent if count > 1 else "One factor, with the portfolio's loadings.")
    else:
        correlations, notes = _matrix_between(matrix, "factor", names)
        loadings = given @ matrix_root(correlations)
    variances = np.sum(loadings**2, axis=1)
    # Printed loadings may square to a little over one.
    wrong = (variances[portfolio.obligor_index] > 1 + ROUNDED_SUM) & portfolio.has_credit
    first = portfolio.obligor_index[np.argmax(wrong)]
    problem = (
        f"the loadings give a systematic variance of {variances[first]:.6g}"
        f"{'' if matrix is None else ' with the factor correlations'}, but it can be at most 1. Scale them down by "
        f"more than {np.sqrt(variances[first]):.4g}."
    )
    portfolio.refuse(wrong, loading_field(portfolio, given[first]), problem)
    loadings = loadings / np.sqrt(np.maximum(variances, 1))[:, None]
    if matrix is None:
        return Dependence(names, loadings, notes)
    return _on_components(principal_components(loadings), notes, f"{count} correlated factors ({listing(names)})")


def _from_obligor_matrix(portfolio: Portfolio, matrix: CorrelationMatrix) -> Dependence:
    risky = np.flatnonzero(can_default(portfolio))
    if len(risky) > _LARGEST_MATRIX:
        raise LimitError(
            f"A correlation matrix may cover {_LARGEST_MATRIX:,} obligors, and there are {len(risky):,}. "
            "Give factor loadings instead."
        )
    correlations, notes = _matrix_between(matrix, "obligor", [portfolio.obligors[obligor] for obligor in risky])
    common = common_loadings(correlations)
    loadings = np.zeros((len(portfolio.obligors), common.shape[1]))
    loadings[risky] = common
    return _on_components(loadings, notes, f"The correlations between {len(risky):,} obligors")


def _on_components(loadings: Floats, notes: Notes, what: str) -> Dependence:
    count = loadings.shape[1]
    factors = "one factor" if count == 1 else f"{count} independent factors"
    notes += assumption(f"{what} are reproduced exactly by {factors} and specific risk.")
    return Dependence(tuple(f"component {number + 1}" for number in range(count)), loadings, notes)


def _matrix_between(given: CorrelationMatrix, kind: str, labels: Sequence[str]) -> tuple[Floats, Notes]:
    """The positive semidefinite correlations between `labels`, each the name of a `kind`, in their order."""
    frame, notes = given
    name = Path(notes.inputs[0].path).name if notes.inputs else f"the {kind} correlations DataFrame"
    places = {label_key(label): place for place, label in enumerate(frame.index)}
    missing = [quoted(label) for label in labels if label_key(label) not in places]
    if missing or not labels:
        raise InputError(
            f"{name} has no row for the {kind} {listing(missing)}. Its labels are {listing(map(quoted, frame.index))}: "
            f"label a row and a column with each {kind}'s name in the portfolio."
        )
    order = [places[label_key(label)] for label in labels]
    matrix = frame.to_numpy()[np.ix_(order, order)]
    smallest = np.linalg.eigvalsh(matrix)[0]
    if smallest > -1e-10:
        return matrix, notes
    root = matrix_root(matrix)
    root /= np.linalg.norm(root, axis=1)[:, None]
    repaired = root @ root.T
    change = np.abs(repaired - matrix)
    # A matrix that was rounded for printing may have to move as far to become a correlation matrix again.
    if change.max() > LAST_PLACE / 2:
        first, second = (quoted(labels[place]) for place in np.unravel_index(change.argmax(), change.shape))
        raise InputError(
            f"{name}: no variables have these correlations, since the matrix has the eigenvalue {smallest:.3g}. "
            f"That of {first} and {second} fits the rest worst. Correct it, or give the nearest correlation matrix."
        )
    said = (
        f"{name} is not quite positive semidefinite (eigenvalue {smallest:.2g}). Its negative eigenvalues were set "
        f"to zero, which moved no correlation by more than {change.max():.2g}."
    )
    return repaired, notes + assumption(said)
