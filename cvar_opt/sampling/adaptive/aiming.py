"""The mixture components that aim at one book's tail."""

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.sampling.adaptive.fitting import Seen, fitted_lines, thinned
from cvar_opt.sampling.adaptive.focus import Focus
from cvar_opt.sampling.adaptive.guided import MOST_GUIDED
from cvar_opt.sampling.adaptive.mixture import Component, Pull
from cvar_opt.sampling.base import chunk_rows
from cvar_opt.sampling.caps import loss_cap
from cvar_opt.sampling.lines import Line, TabulatedLine, shifted_to
from cvar_opt.sampling.shift import Shift, ShiftSearch, covering
from cvar_opt.sampling.together import tilted_together
from cvar_opt.sampling.twist import as_states, solve_twist, twist_at

# The part of a focused aim that is shifted and twisted in the plain way, as cover for what the focus misjudges.
_TWISTED_PART = 0.12
_RADII = np.arange(0.5, 7.1, 0.5)
# A way this far below the best, in logarithms, adds too little to CVaR to deserve scenarios.
_DEPTH = 9.0
# Where gains offset losses, the best way is often luck among the obligors in an ordinary year. The bound overstates
# that by a factor of some fifty, and it ends just past VaR, while the ways through bad years lead far beyond.
_DEPTH_OF_TWO_SIDES = 13.0
_FEW_SHIFTS = 6
_MOST_SHIFTS = 400
_COMMON_LEVELS = 3
_GUESSES = 512
_LITTLE_NOISE = 0.08
_LARGEST_EXPONENT = 300.0
_COARSE_NODES = np.arange(-5, 8.1, 0.5)
_FINE_NODES = 48
_SIDEWAYS_DRAWS = (3, 12)
_NORMAL_NODES = np.linspace(-4, 4, 65)
_NORMAL_LOG_WEIGHTS = -0.5 * _NORMAL_NODES**2 - logsumexp(-0.5 * _NORMAL_NODES**2)


def twisted_components(search: ShiftSearch, target: float, share: float) -> list[Component]:
    """Shift and twist toward the loss `target`, a component for each way to reach it; shares sum to `share`."""
    search = search.with_cap(loss_cap(target, float(search.model.expected_losses() @ search.holdings)))
    shifts, _ = _shifts(search, target, search.cap / 20)
    points, scores = (np.array(values) for values in zip(*shifts, strict=True))
    # With no pilot yet, points about the shifts stand in for the tail.
    rng = np.random.default_rng(0)
    guessed = rng.choice(points, _GUESSES, p=softmax(scores)) + rng.standard_normal((_GUESSES, points.shape[1]))
    together = tilted_together(search, target, guessed, np.ones(_GUESSES), parts=1)
    pull = Pull(search.holdings, target, search.cap) if _needs_pull(search, shifts) else None
    return _twisted(shifts, together, pull, share)


def focused_components(search: ShiftSearch, focus: Focus, share: float, seen: Seen) -> list[Component]:
    """Components that together draw nearly in proportion to P·g(L); their shares sum to `share`."""
    model = search.model
    expected = float(search.model.expected_losses() @ search.holdings)
    # Where VaR is no more than the expected loss, aiming at it would be crude sampling.
    target = focus.level + (focus.excess if focus.level <= expected else 0)
    search = search.with_cap(loss_cap(target, expected))
    shifts, tops = _shifts(search, target, focus.excess)
    pull = None
    if _needs_pull(search, shifts):
        pull = Pull(search.holdings, target, search.cap, _leading(search, shifts, target), focus)
    guided = pull is not None and model.law is not Law.POISSON and len(pull.leading) > 0

    plain = [shifted_to(shift.point) for shift in shifts]
    tables = [_tabulated(search.with_cap(np.inf), line.direction, target, focus) for line in plain[:tops]]
    lines: list[Line] = [line for line, _ in tables]
    together: list[Line] = []
    if len(model.factor_names) == 1:
        shares = _shares(np.array([log_mass for _, log_mass in tables]), 1.0)
    else:
        if seen.weights.sum() > 0:
            together = tilted_together(search, target, *thinned(seen), parts=_COMMON_LEVELS)
        shares = _beside(_shares(np.array([shift.score for shift in shifts]), 1.0), together)
        lines, shares = fitted_lines([*lines, *plain[tops:], *together], shares, seen)
    shares = shares * share * (1 - _TWISTED_PART)
    focused = [Component(part, line, pull, guided) for part, line in zip(shares, lines, strict=True)]
    return focused + _twisted(shifts, together, pull, share * _TWISTED_PART)


def _shifts(search: ShiftSearch, target: float, excess: float) -> tuple[list[Shift], int]:
    """Shifts that cover every way to `target`, and how many of the first are maxima worth a table of their own.

    A way is scored by its probability and by how far beyond the target it leads, against the usual `excess`.
    """
    origin = Shift(np.zeros(search.axes.shape[1]), 0.0)
    if search.axes.shape[1] == 1:
        maxima = search.maxima(search.on_rays(target), target, precise=False) or [origin]
        return maxima, len(maxima)

    def scores(points: Floats) -> Floats:
        weighted = search.scores(points, target)
        # Only where the mean loss is past the target is the bound on the probability one.
        past = np.flatnonzero(weighted + np.sum(points**2, axis=1) / 2 > -1)
        if len(past) and excess > 0:
            weighted[past] += np.log1p(np.maximum(search.mean_losses(points[past]) - target, 0) / excess)
        return weighted

    points = (search.rays_toward(target)[:, None, :] * _RADII[:, None]).reshape(-1, search.axes.shape[1])
    on_rays = scores(points)
    starts = covering([], points, on_rays, depth=_DEPTH, most=_MOST_SHIFTS)
    few = len(starts) <= _FEW_SHIFTS
    climbed = np.array([start.point for start in starts[: _FEW_SHIFTS if few else 2]])
    bounds = map(Shift, climbed, search.scores(climbed, target))
    # Climbing costs an evaluation for each factor at every step, so among many ways only the best are climbed.
    maxima = search.maxima(sorted(bounds, key=lambda start: -start.score), target, precise=False)
    tops = np.array([top.point for top in maxima or [origin]])
    depth = _DEPTH_OF_TWO_SIDES if search.has_two_sides else _DEPTH
    shifts = covering(list(map(Shift, tops, scores(tops))), points, on_rays, depth=depth, most=_MOST_SHIFTS)
    return shifts, len(tops) if few else 0


def _needs_pull(search: ShiftSearch, shifts: list[Shift]) -> bool:
    """Whether steering the obligors is worth its cost, which is most of that of a scenario.

    It is not where the factors all but fix the loss. Near a shift z the tail's probability falls by the factor e for
    each 1/θ of loss, θ = |z|²/(z·∇ mean loss), and leaving the obligors alone multiplies the variance by
    exp(ψ(2θ) − 2ψ(θ)).
    """

    def noise(points: Floats) -> Floats:
        rises = (search.mean_losses(1.01 * points) - search.mean_losses(0.99 * points)) / 0.02
        squares = np.sum(points**2, axis=1)
        laws = search.laws(points)
        is_steep = _LARGEST_EXPONENT * rises / search.cap > 2 * squares
        theta = np.divide(squares, rises, out=np.zeros(len(points)), where=is_steep)
        once, twice = (twist_at(search.model.law, *laws, times * theta).cumulant for times in (1, 2))
        return np.where(is_steep, twice - 2 * once, np.inf)

    points, scores = (np.array(values) for values in zip(*shifts, strict=True))
    with np.errstate(over="ignore"):  # Older scipy warns where a term is infinite.
        return not logsumexp(log_softmax(scores) + search.in_chunks(noise, points)) < _LITTLE_NOISE


def _beside(shares: Floats, together: list[Line]) -> Floats:
    """The `shares` of the shifts, and after them those of `together`, which take half."""
    return np.r_[shares, np.full(len(together), 1 / len(together))] / 2 if together else shares


def _shares(log_masses: Floats, power: float) -> Floats:
    """Shares that grow with the mass each covers, none of them negligible."""
    shares = np.exp(power * (log_masses - log_masses.max()))
    return 0.9 * shares / shares.sum() + 0.1 / len(shares)


def _twisted(shifts: list[Shift], together: list[Line], pull: Pull | None, share: float) -> list[Component]:
    shares = share * _beside(_shares(np.array([shift.score for shift in shifts]), 0.5), together)
    lines = [*(shifted_to(shift.point) for shift in shifts), *together]
    return [Component(part, line, pull) for part, line in zip(shares, lines, strict=True)]


def _leading(search: ShiftSearch, shifts: list[Shift], target: float) -> Integers:
    """The obligors that add most variance to the loss at the shifts, the weightiest first."""
    law = search.model.law

    def variances(points: Floats) -> Floats:
        chances, losses = search.laws(points)
        theta = solve_twist(law, chances, losses, target).theta[:, None, None]
        if law is Law.POISSON:
            return (chances * np.exp(theta * losses) * losses**2)[:, 0]
        chances, losses = as_states(law, chances, losses)
        losses = losses - losses[:, :1]
        twisted = chances * np.exp(theta * losses)
        twisted /= twisted.sum(axis=1, keepdims=True)
        return np.sum(twisted * (losses - np.sum(twisted * losses, axis=1, keepdims=True)) ** 2, axis=1)

    points, scores = (np.array(values) for values in zip(*shifts, strict=True))
    variance = _shares(scores, 1.0) @ search.in_chunks(variances, points)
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
    # Each costs an evaluation of the whole book at every node, so a large book gets fewer.
    count = int(np.clip(chunk_rows(model) // 10, *_SIDEWAYS_DRAWS))
    points = np.random.default_rng(0).standard_normal((count, len(model.factor_names)))
    points -= np.outer(points @ direction, direction)
    return np.vstack([points, -points])


def _log_sums(terms: Floats) -> Floats:
    peak = terms.max(axis=1)
    return peak + np.log(np.exp(terms - peak[:, None]).sum(axis=1))
