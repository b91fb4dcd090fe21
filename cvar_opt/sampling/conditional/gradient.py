"""The gradient of CVaR: each position's mean loss in the tail, from Sobol draws of the factors alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.sizes import BLOCK_CELLS
from cvar_opt.compute.compile import kernel
from cvar_opt.compute.threads import map_blocks
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.models.market_value.sketch import Sketch
from cvar_opt.models.valuation import summed_by_obligor
from cvar_opt.sampling.adaptive.mixture import MixtureProposal
from cvar_opt.sampling.base import child_seed
from cvar_opt.sampling.conditional.control import CONTROL_DRAWS, Control, Scatter
from cvar_opt.sampling.conditional.inversion import invert

# Independent Sobol nets. Four are the fewest whose halves give three estimates of the error.
BATCHES = 4
# A net of fewer points is no better than random ones over ten factors.
_FEWEST_POINTS = 128
# With fewer, the loss is too lumpy for the series, and the sample itself has seen every name default often.
_FEWEST_OBLIGORS = 50
# However few the scenarios, a small book can afford this much work, up to so many draws.
_CHEAP_CELLS = 2_500_000
_ENOUGH_DRAWS = 8192
# A draw is left out, or counted as wholly in the tail, if the error is below this share of the mean draw's part.
_NEGLIGIBLE = 1e-4
# A sketch is fitted at so many points (benchmark `stable_weights`).
_TRIALS = 256


@dataclass(frozen=True, eq=False)
class Gradient:
    """Each batch's estimates at a level near VaR.

    Attributes:
        beyond, at: E[L_i; L > level], and the density of L at the level times E[L_i | L = level]; (batches, positions).
        probability, density: P(L > level) and that density, (batches,).
        roughness: how far the loss near the level is from smooth, from 0 to 1.
        is_of_market: whether market values move, so that CVaR is nearly linear.
    """

    alpha: float
    beyond: Floats
    at: Floats
    probability: Floats
    density: Floats
    roughness: float
    immediate: Floats
    is_of_market: bool

    def of(self, kept: Flags | slice = slice(None)) -> Floats:
        """∂CVaR/∂x from the batches `kept`, shape (positions,), moved to first order from the level to VaR."""
        excess = self.probability[kept].mean() - (1 - self.alpha)
        at_level = self.at[kept].sum(axis=0) / self.density[kept].sum()
        return (self.beyond[kept].mean(axis=0) - excess * at_level) / (1 - self.alpha) + self.immediate


class _Points(NamedTuple):
    """Factors (batches, draws, factors), their likelihood `ratios`, and what a `Control` says of them."""

    nets: Floats
    ratios: Floats
    shift: Floats | float = 0.0
    lumps_left: float = 1.0


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Up to `draws` factors, placed as `proposal` places them. Every position also loses `immediate` for certain."""

    proposal: MixtureProposal
    draws: int
    seed: np.random.SeedSequence
    immediate: Floats

    def gradient(self, holdings: Floats, alpha: float, level: float, effort: float = 1.0) -> Gradient:
        """At `holdings` (positions,), whose VaR at `alpha` is near `level`, from the share `effort` of the draws."""
        model = self.proposal.model
        level -= float(self.immediate @ holdings)
        nets, ratios, shift, lumps_left = self._points(holdings, alpha, level, effort * self.draws / BATCHES)
        size = nets.shape[1]
        # Losses that no factor moves are spread over the positions once, which may be many to an obligor.
        (losses, *_), held = _losses(model, holdings, nets[0][:2])
        fixed = held if len(losses) == len(held) == 1 else None

        def summed(piece: tuple[int, slice]) -> Floats:
            net, rows = piece
            return _sums(model, holdings, fixed, alpha, level, nets[net][rows], ratios[net][rows])

        # The pieces fit the processor's cache, and do not depend on how many threads there are.
        step = max(BLOCK_CELLS // _cells(model), 8)
        pieces = [(net, slice(first, first + step)) for net in range(BATCHES) for first in range(0, size, step)]
        sums = np.zeros((BATCHES, 2, (len(holdings) if fixed is None else fixed.size) + 2))
        for (net, _), part in zip(pieces, map_blocks(summed, pieces), strict=True):
            sums[net] += part / size
        if fixed is not None:
            by_obligor = sums[..., :-2].reshape(BATCHES, 2, *fixed.shape[1:])
            of_positions = np.sum(by_obligor[..., model.portfolio.obligor_index] * losses[0], axis=2)
            sums = np.concatenate([of_positions, sums[..., -2:]], axis=2)
        roughness = lumps_left * float(sums[:, 1, -1].sum() / sums[:, 0, -1].sum()) if sums[:, 0, -1].sum() > 0 else 1.0
        sums[..., :-1] += shift
        beyond = sums[:, 0]
        at = sums[:, 1]
        return Gradient(
            alpha,
            beyond[:, :-2],
            at[:, :-2],
            beyond[:, -2],
            at[:, -2],
            roughness,
            self.immediate,
            model.has_market_moves,
        )

    def _points(self, holdings: Floats, alpha: float, level: float, wanted: float) -> _Points:
        """About `wanted` in each batch, with a control variate if market values move and the holdings bear credit."""
        if self.proposal.model.sketcher and (scatter := self._scatter(holdings)).variances.all():
            size = _net_size(wanted, _FEWEST_POINTS // BATCHES)
            control = Control(self._sketch, self.proposal, holdings, level, 1 - alpha, scatter, self._rng(size, 0))
            nets, ratios = control.nets(BATCHES, size)
            return _Points(nets, ratios, control.shift(nets, ratios, CONTROL_DRAWS * size), control.lumps_left)
        size = _net_size(wanted, _FEWEST_POINTS)
        nets = np.array([self.proposal.factor_net(size, self._rng(size, batch)) for batch in range(BATCHES)])
        return _Points(nets, np.exp(-np.array(list(map_blocks(self.proposal.factor_density, nets)))))

    def _rng(self, size: int, number: int) -> np.random.Generator:
        return np.random.default_rng(child_seed(self.seed, size, number))

    @cached_property
    def _trials(self) -> Floats:
        return self.proposal.factor_net(_TRIALS, self._rng(0, 0))

    @cached_property
    def _sketch(self) -> Sketch:
        model = self.proposal.model
        assert model.sketcher is not None

        def means(factors: Floats) -> Floats:
            losses = sum(weight * each.outcome_losses(factors) for weight, each in model.given_own_moves)
            return np.einsum("dsp,dsp->dp", model.chances(factors)[..., model.portfolio.obligor_index], losses)

        return model.sketcher(self._trials, np.vstack(list(map_blocks(means, np.split(self._trials, _TRIALS // 8)))))

    def _scatter(self, holdings: Floats) -> Scatter:
        model = self.proposal.model

        def measured(factors: Floats) -> Floats:
            chances = _chances(model, factors)
            held = _losses(model, holdings, factors)[1]
            surprises = held - np.sum(chances * held, axis=1, keepdims=True)
            return np.array([np.sum(chances * surprises**2, axis=(1, 2)), surprises.max(axis=(1, 2))])

        return Scatter(self._trials, *np.hstack(list(map_blocks(measured, np.split(self._trials, _TRIALS // 8)))))


def why_no_gradient(model: CreditModel) -> str | None:
    """A clause on why this gradient would not improve on the model's scenarios; None if it would."""
    if not model.is_additive:
        return "the model's loss is not a sum over single obligors"
    if model.has_market_moves and model.sketcher is None:
        return "rates move, and under migration the correction does not lower their noise"
    if len(model.portfolio.obligors) < _FEWEST_OBLIGORS:
        return f"the book has fewer than {_FEWEST_OBLIGORS} obligors"
    return None


def worthwhile_draws(model: CreditModel, samples: int) -> int:
    """The draws that cost about as much as `samples` scenarios do."""
    return max(int(samples / 3 / np.sqrt(_planes(model))), min(_CHEAP_CELLS // _cells(model), _ENOUGH_DRAWS))


def _net_size(wanted: float, least: int) -> int:
    """A Sobol net is at its best at a power of two."""
    return 2 ** int(np.log2(max(wanted, least)))


def _planes(model: CreditModel) -> int:
    return (len(model.states) or 1) * len(model.given_own_moves)


def _cells(model: CreditModel) -> int:
    return _planes(model) * len(model.portfolio.obligors)


def _sums(
    model: CreditModel,
    holdings: Floats,
    fixed: Floats | None,
    alpha: float,
    level: float,
    factors: Floats,
    ratios: Floats,
) -> Floats:
    """Weighted sums over some draws, (2, positions + 2): of `beyond` and `at`, their totals, and roughness's parts.

    If the obligors' losses are `fixed`, the probabilities of each state and obligor take the positions' place.
    """
    chances = _chances(model, factors)
    losses, held = _losses(model, holdings, factors) if fixed is None else (None, fixed)
    levels = np.full(len(factors), level)
    if model.law is Law.CATEGORICAL:
        # What an obligor loses in every state alike, as when spreads widen, only moves the level.
        means = np.sum(chances * held, axis=1, keepdims=True)
        held = held - means
        levels = levels - means.sum(axis=(1, 2))
    found = np.empty((2, *chances.shape), np.float32)
    totals = np.empty((len(factors), 3))
    negligible = _NEGLIGIBLE * (1 - alpha) / ratios
    invert(chances, held, levels, negligible, model.law is Law.POISSON, found[0], found[1], totals)
    owners = model.portfolio.obligor_index
    weights = ratios.astype(np.float32)
    if losses is None:
        parts = weights @ found.reshape(2, len(weights), -1)
    else:
        parts = np.zeros((2, len(owners)))
        for node, of_node in enumerate(losses):
            _add_parts(found, node * of_node.shape[1], ratios, owners, of_node, parts)
    at_level = ratios * np.abs(totals[:, 1])
    return np.column_stack([parts, ratios @ totals[:, :2], [at_level.sum(), at_level @ totals[:, 2]]])


@kernel
def _add_parts(found: Floats, first: int, ratios: Floats, owners: Integers, losses: Floats, parts: Floats) -> None:
    """Add the `losses` (draws, planes, positions) times `found` (2, draws, planes from the `first`, obligors)."""
    beyond = parts[0]
    at = parts[1]
    for draw in range(len(ratios)):
        for plane in range(losses.shape[1]):
            lost = losses[draw, plane]
            tail = found[0, draw, first + plane]
            density = found[1, draw, first + plane]
            for position in range(len(owners)):
                owner = np.uint32(owners[position])
                loss = ratios[draw] * lost[position]
                beyond[position] += loss * tail[owner]
                at[position] += loss * density[owner]


def _chances(model: CreditModel, factors: Floats) -> Floats:
    """Each state's probability. Random recovery splits the default, and an issuer's own move every state."""
    chances = model.chances(factors)
    if model.recovery is not None:
        chances = np.concatenate([chances[:, :-1], chances[:, -1:] * model.recovery.nodes(factors[:1])[0]], axis=1)
    weights = [weight for weight, _ in model.given_own_moves]
    return chances if len(weights) == 1 else np.concatenate([weight * chances for weight in weights], axis=1)


def _losses(model: CreditModel, holdings: Floats, factors: Floats) -> tuple[list[Floats], Floats]:
    """The loss in each state of `_chances`: by position for each own move, and by obligor."""
    losses = [each.outcome_losses(factors) for _, each in model.given_own_moves]
    if model.recovery is not None:
        surprises = model.recovery.nodes(factors)[1]
        losses = [_with_default_split(each, surprises) for each in losses]
    elif len(losses) == 1:
        return losses, model.obligor_losses(factors, holdings)
    return losses, np.concatenate([summed_by_obligor(model.portfolio, each, holdings) for each in losses], axis=1)


def _with_default_split(losses: Floats, surprises: Floats) -> Floats:
    on_default = losses[:, -1:] + surprises
    alive = np.broadcast_to(losses[:, :-1], (len(on_default), *losses[:, :-1].shape[1:]))
    return np.concatenate([alive, on_default], axis=1)
