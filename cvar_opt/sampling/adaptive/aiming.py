"""The mixture components that aim at one book's tail."""

import numpy as np
from scipy.special import logsumexp

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.sampling.adaptive.fitting import Seen, fitted_lines
from cvar_opt.sampling.adaptive.focus import Focus
from cvar_opt.sampling.adaptive.guided import MOST_GUIDED
from cvar_opt.sampling.adaptive.lines import Line, ShiftedLine, TabulatedLine
from cvar_opt.sampling.adaptive.mixture import Component, Pull
from cvar_opt.sampling.shift import Shift, ShiftSearch, distinct
from cvar_opt.sampling.twist import as_states, solve_twist

# The part of a focused aim that is shifted and twisted in the plain way, as cover for what the focus misjudges.
_TWISTED_PART = 0.12
_COARSE_NODES = np.arange(-5, 8.1, 0.5)
_FINE_NODES = 48
_SIDEWAYS_DRAWS = 12
_NORMAL_NODES = np.linspace(-4, 4, 65)
_NORMAL_LOG_WEIGHTS = -0.5 * _NORMAL_NODES**2 - logsumexp(-0.5 * _NORMAL_NODES**2)


def twisted_components(search: ShiftSearch, target: float, share: float) -> list[Component]:
    """Shift and twist toward the loss `target`, a component for each way to reach it; shares sum to `share`."""
    shifts = _shifts(search, target)
    return _shifted(shifts, Pull(search.holdings, target, _leading(search, shifts, target)), share)


def focused_components(search: ShiftSearch, focus: Focus, share: float, seen: Seen) -> list[Component]:
    """Components that together draw nearly in proportion to P·g(L); their shares sum to `share`."""
    model = search.model
    # Where VaR is no more than the expected loss, aiming at it would be crude sampling.
    target = focus.level + (focus.excess if focus.level <= model.expected_losses() @ search.holdings else 0)
    shifts = _shifts(search, target)
    pull = Pull(search.holdings, target, _leading(search, shifts, target), focus)
    guided = model.law is not Law.POISSON and len(pull.leading) > 0

    tables = [_tabulated(search, _direction(shift), target, focus) for shift in shifts]
    lines: list[Line] = [line for line, _ in tables]
    shares = _shares(np.array([log_mass for _, log_mass in tables]), 1.0)
    if len(model.factor_names) > 1:
        lines, shares = fitted_lines(lines, shares, seen)
    shares = shares * share * (1 - _TWISTED_PART)
    focused = [Component(part, line, pull, guided) for part, line in zip(shares, lines, strict=True)]
    return focused + _shifted(shifts, pull, share * _TWISTED_PART)


def _shifts(search: ShiftSearch, target: float) -> list[Shift]:
    """The local maxima of the tail bound, and far points on a ridge between them, which one shift would not cover."""
    starts = search.on_rays(target)
    maxima = search.maxima(starts, target, precise=False) or [Shift(np.zeros(search.axes.shape[1]), 0.0)]
    if search.axes.shape[1] == 1:
        return maxima
    ridge = [
        shift
        for shift in distinct(starts, distance=2.0, depth=1.5)
        if shift.score > maxima[0].score - 1.5 and all(np.linalg.norm(shift.point - top.point) > 2 for top in maxima)
    ]
    return maxima + ridge


def _direction(shift: Shift) -> Floats:
    length = np.linalg.norm(shift.point)
    return shift.point / length if length > 1e-9 else np.eye(len(shift.point))[0]


def _shares(log_masses: Floats, power: float) -> Floats:
    """Shares that grow with the mass each covers, none of them negligible."""
    shares = np.exp(power * (log_masses - log_masses.max()))
    return 0.9 * shares / shares.sum() + 0.1 / len(shares)


def _shifted(shifts: list[Shift], pull: Pull, share: float) -> list[Component]:
    shares = share * _shares(np.array([shift.score for shift in shifts]), 0.5)
    lines = [ShiftedLine(_direction(shift), float(np.linalg.norm(shift.point))) for shift in shifts]
    return [Component(part, line, pull) for part, line in zip(shares, lines, strict=True)]


def _leading(search: ShiftSearch, shifts: list[Shift], target: float) -> Integers:
    """The obligors that add most variance to the loss at the shifts, the weightiest first."""
    law = search.model.law
    chances, losses = search.laws(np.array([shift.point for shift in shifts]))
    theta = solve_twist(law, chances, losses, target).theta[:, None, None]
    if law is Law.POISSON:
        variances = (chances * np.exp(theta * losses) * losses**2)[:, 0]
    else:
        chances, losses = as_states(law, chances, losses)
        losses = losses - losses[:, :1]
        twisted = chances * np.exp(theta * losses)
        twisted /= twisted.sum(axis=1, keepdims=True)
        variances = np.sum(twisted * (losses - np.sum(twisted * losses, axis=1, keepdims=True)) ** 2, axis=1)
    variance = _shares(np.array([shift.score for shift in shifts]), 1.0) @ variances
    order = np.argsort(-variance, kind="stable")[:MOST_GUIDED]
    return order[variance[order] > 0]


def _tabulated(search: ShiftSearch, direction: Floats, target: float, focus: Focus) -> tuple[TabulatedLine, float]:
    """The law along `direction` in proportion to φ(t)·E[g(L) | t], and the logarithm of that function's integral."""
    sideways = _sideways_points(search.model, direction)

    def log_mean_weights(points: Floats) -> Floats:
        # Under the twist the loss is nearly normal, even where it is far in the tail without it.
        twist = solve_twist(search.model.law, *search.laws(points), target)
        losses = twist.mean[:, None] + np.sqrt(twist.variance)[:, None] * _NORMAL_NODES
        log_chances = twist.cumulant[:, None] - twist.theta[:, None] * losses + _NORMAL_LOG_WEIGHTS
        return _log_sums(np.minimum(log_chances, 0) + focus.log_weight(losses))

    def log_weights(nodes: Floats) -> Floats:
        points = (nodes[:, None, None] * direction + sideways).reshape(-1, len(direction))
        # With the other directions left standard normal, the root mean square over them gives the least variance.
        squares = 2 * search.in_chunks(log_mean_weights, points).reshape(len(nodes), -1)
        return 0.5 * (_log_sums(squares) - nodes**2)

    coarse = log_weights(_COARSE_NODES)
    weighty = _COARSE_NODES[coarse > coarse.max() - 9]
    nodes = np.linspace(weighty[0] - 0.5, weighty[-1] + 0.5, _FINE_NODES)
    fine = log_weights(nodes)
    if len(direction) > 1:
        # A few sideways points miss the rare ones that reach the tail early, so the law is widened.
        peak = nodes[np.argmax(fine)]
        wide = np.union1d(nodes, np.linspace(peak - 4, peak + 4, 33))
        cover = _log_sums(fine[None])[0] + np.log(0.2 * (nodes[1] - nodes[0]) / 2.5) - 0.5 * (wide - peak) ** 2
        line = TabulatedLine(direction, wide, np.logaddexp(np.interp(wide, nodes, fine, -1e9, -1e9), cover))
    else:
        line = TabulatedLine(direction, nodes, fine)
    return line, float(_log_sums(fine[None])[0] + np.log(nodes[1] - nodes[0]))


def _sideways_points(model: CreditModel, direction: Floats) -> Floats:
    """Fixed standard normal points at right angles to `direction`, in opposite pairs."""
    if len(direction) == 1:
        return np.zeros((1, 1))
    points = np.random.default_rng(0).standard_normal((_SIDEWAYS_DRAWS, len(model.factor_names)))
    points -= np.outer(points @ direction, direction)
    return np.vstack([points, -points])


def _log_sums(terms: Floats) -> Floats:
    peak = terms.max(axis=1)
    return peak + np.log(np.exp(terms - peak[:, None]).sum(axis=1))
