"""Tail probabilities, VaR, CVaR and contributions without simulation: which methods fit a model, and their results.

Holdings are multiples of the reference exposures, shape (positions,). The jobs check them, the level and the threshold.
"""

from dataclasses import dataclass

import numpy as np

from cvar_opt.analytic.book import is_uncertain, single_factor_loadings
from cvar_opt.analytic.one_factor import OneFactor
from cvar_opt.analytic.poisson import PoissonInversion
from cvar_opt.analytic.quadrature import FAR_TAIL
from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import APPROXIMATIONS, DEFAULT_ALPHA
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.measures.shortfall import ExponentialShortfall, Shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.models.build import CreditRiskPlus, GaussianCopula
from cvar_opt.sampling.shortfall.cumulant import Cumulant
from cvar_opt.spelling import flag

METHODS = (*APPROXIMATIONS, "exact")

# Beyond this a default is a step in the factor, which no quadrature of a workable size resolves.
_HIGHEST_CORRELATION = 0.999


@dataclass(frozen=True, eq=False)
class AnalyticRisk:
    """One method's figures, in money.

    Attributes:
        tail_probability: P(L > threshold), strictly; None without a threshold.
        var_contributions, cvar_contributions: shape (positions,). Each adds up to its measure.
        notes: the method's own assumptions and warnings, without the model's.
    """

    var: float
    cvar: float
    tail_probability: float | None
    var_contributions: Floats
    cvar_contributions: Floats
    notes: Notes


def applicable_methods(model: CreditModel, holdings: Floats) -> tuple[tuple[str, ...], str]:
    """Those of `METHODS` that fit the model with these holdings, and why any other does not."""
    if not model.is_additive:
        return (), "it needs losses that each depend on one default, and a hedge has a seller or ends early"
    random_recovery = "it needs fixed losses on default, and lgd_sd makes them random"
    if isinstance(model, CreditRiskPlus):
        return ((), random_recovery) if model.has_random_recovery else (("exact",), "it is not made for CreditRisk+")
    if not isinstance(model, GaussianCopula):
        return (), "it needs a default model with the Gaussian copula, or CreditRisk+ for the exact method"
    if model.losses_depend_on_factors:
        return (), f"it needs fixed losses on default, and {flag('downturn-lgd')} makes them vary"
    loadings = single_factor_loadings(model.loadings, _obligor_losses(model, holdings), model.pd)
    if loadings is None:
        return (), "it needs one factor, and the obligors held load on several"
    if np.max(loadings**2, where=is_uncertain(model.pd), initial=0) > _HIGHEST_CORRELATION + 1e-12:
        return (), f"it needs asset correlations of {_HIGHEST_CORRELATION} at most"
    # Independent recoveries average out in the limit.
    return (("vasicek",), random_recovery) if model.has_random_recovery else (METHODS, "")


def prepared(model: CreditModel, holdings: Floats, method: str) -> OneFactor | PoissonInversion:
    """The `method` set to work on these holdings. One that does not fit is refused."""
    fitting, reason = applicable_methods(model, holdings)
    if method not in fitting:
        problem = f"The {method} method does not fit: {reason}" if method in METHODS else f"No method is {method!r}"
        raise InputError(f"{problem}. The methods that fit are: {', '.join(('simulation', *fitting))}.")
    losses = _obligor_losses(model, holdings)
    if isinstance(model, CreditRiskPlus):
        return PoissonInversion(model, losses)
    assert isinstance(model, GaussianCopula)
    loadings = single_factor_loadings(model.loadings, losses, model.pd)
    assert loadings is not None
    return OneFactor(method, losses, model.pd, loadings, model.portfolio.obligors)


def analytic_risk(
    model: CreditModel, holdings: Floats, *, method: str, alpha: float = DEFAULT_ALPHA, threshold: float | None = None
) -> AnalyticRisk:
    """The risk of `holdings` by one of `METHODS`."""
    if min(alpha, 1 - alpha) < FAR_TAIL:
        raise InputError(f"alpha is {alpha!r}, too extreme to compute. Keep it {FAR_TAIL:g} or more from 0 and 1.")
    chosen = prepared(model, holdings, method)
    figures = chosen.risk(alpha)
    chance, notes = (None, Notes()) if threshold is None else chosen.tail_probability(float(threshold))
    losses = _position_losses(model, holdings)
    obligor = model.portfolio.obligor_index
    net = _obligor_losses(model, holdings)
    movable = is_uncertain(model.pd).astype(float) if isinstance(model, GaussianCopula) else np.ones(len(net))
    var_shares, var_notes = _added_up(figures.var_shares, net, movable, figures.var, "VaR", method)
    cvar_shares, cvar_notes = _added_up(figures.cvar_shares, net, movable, figures.cvar, "CVaR", method)
    return AnalyticRisk(
        float(figures.var),
        float(figures.cvar),
        chance,
        losses * var_shares[obligor],
        losses * cvar_shares[obligor],
        figures.notes + notes + var_notes + cvar_notes,
    )


def exact_shortfall(
    model: CreditModel, holdings: Floats, measure: Shortfall, *, method: str = "exact"
) -> tuple[float, Notes]:
    """The shortfall risk of `holdings` in money. Any `method` but the exact one is refused."""
    chosen = prepared(model, holdings, method)
    if method != "exact":
        fitting = "simulation, exact" if "exact" in applicable_methods(model, holdings)[0] else "simulation"
        raise InputError(f"The {method} method gives no shortfall risk. The methods that do are: {fitting}.")
    if isinstance(measure, ExponentialShortfall):
        closed = Cumulant(model, holdings, measure.beta).closed_form()
        if closed is not None:
            return measure.from_cumulant(closed), Notes()
    return chosen.shortfall(measure)


def _position_losses(model: CreditModel, holdings: Floats) -> Floats:
    return holdings * model.outcome_losses(np.zeros((1, len(model.factor_names))))[0, 0]


def _obligor_losses(model: CreditModel, holdings: Floats) -> Floats:
    losses = _position_losses(model, holdings)
    obligor = model.portfolio.obligor_index
    net = np.bincount(obligor, losses)
    # What rounding leaves of a perfect hedge is no loss.
    return np.where(np.abs(net) > 1e-13 * np.bincount(obligor, np.abs(losses)), net, 0.0)


def _added_up(
    shares: Floats, losses: Floats, movable: Floats, total: float, measure: str, method: str
) -> tuple[Floats, Notes]:
    """`shares` with the `movable` ones changed by one proportion, so that the contributions add up to `total`."""
    contributions = losses * shares
    gross = movable @ np.abs(contributions)
    change = (total - contributions.sum()) / gross if gross else 0.0
    notes = Notes()
    if abs(change) > 1e-6:
        rescaled = (
            f"The {method} method's {measure} contributions add up to {contributions.sum():,.6g}. Each is rescaled by "
            f"{abs(change):.2g} of its size, so that they add up to the {measure}."
        )
        notes = Notes(assumptions=(rescaled,))
    return shares * (1 + change * movable * np.sign(contributions)), notes
