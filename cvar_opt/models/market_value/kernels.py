"""The loops of the market-value model.

A bond keeps the share exp(a − b·X − b·b/2 − a·ratio·g) of its value, where g = exp(v·t − v²/2). a is its spread times
its spread duration, and ratio that of its new rating's spread to the old one's. t is the move of its class's spreads,
and v its volatility. X holds the factors of its currency's curve, and b the bond's sensitivity to each.
"""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.compile import kernel, wide_vectors
from cvar_opt.compute.elementary import exp, log, turn
from cvar_opt.compute.uniforms import splitmix

# Far beyond this logarithm of g, every bond with any spread duration is already worthless.
_LARGEST_LOG = 50.0


class Bonds(NamedTuple):
    """The terms of some positions, each of shape (positions,) but `b` and `widened`.

    Attributes:
        b: per standard deviation of each factor of a curve, (factors, positions).
        widened: a·ratio for each state but default, (states − 1, positions).
        classes, curves: which t, and which X, applies.
    """

    a: Floats
    b: Floats
    v: Floats
    widened: Floats
    classes: Integers
    curves: Integers
    obligors: Integers

    def take(self, positions: Integers) -> "Bonds":
        return Bonds._make(terms.take(positions, axis=-1) for terms in self)


@kernel
def _base(a: Floats, b: Floats, curves: Integers, rates: Floats, j: int) -> float:
    """a − b·X − b·b/2 of position j, where `rates` (curves, factors) holds each X."""
    base = a[j]
    curve = np.uint32(curves[j])
    for factor in range(len(b)):
        base -= b[factor, j] * (rates[curve, factor] + b[factor, j] / 2)
    return base


@kernel
def _log_level(v: float, move: float) -> float:
    """The logarithm of g."""
    return min(v * (move - v / 2), _LARGEST_LOG)


@kernel
def _kept(base: float, widened: float, level: float) -> float:
    """The share of its value that a position keeps."""
    return exp(base - widened * level)


@kernel
def _prepare(spreads: Floats, rates: Floats, bonds: Bonds, base: Floats, level: Floats) -> None:
    """Fill each bond's `base` and `level` in one draw, of t (classes,) and X (curves, factors)."""
    wide_vectors()
    a = bonds.a
    b = bonds.b
    v = bonds.v
    curves = bonds.curves
    classes = bonds.classes
    for j in range(len(base)):
        base[j] = a[j]
        level[j] = spreads[np.uint32(classes[j])]
    # A pass for each curve runs as vector code, and looking up each bond's own would not.
    for curve in range(len(rates)):
        for factor in range(len(b)):
            rate = rates[curve, factor]
            slopes = b[factor]
            for j in range(len(base)):
                base[j] -= slopes[j] * (rate + slopes[j] / 2) * (curves[j] == curve)
    for j in range(len(base)):
        level[j] = exp(_log_level(v[j], level[j]))


@kernel
def shares_kept(spreads: Floats, rates: Floats, own: Floats, bonds: Bonds, widened: Floats) -> Floats:
    """Shape (positions, states, draws), for `widened` (states, positions), if all bonds share their moves.

    Those are t (draws,), X (factors, draws) and a further multiple of spreads, `own` (draws,).
    """
    wide_vectors()
    kept = np.empty((len(bonds.a), len(widened), len(spreads)))
    base = np.empty(len(spreads))
    level = np.empty(len(spreads))
    for j in range(len(kept)):
        base[:] = bonds.a[j]
        for factor in range(len(rates)):
            b = bonds.b[factor, j]
            for draw in range(len(spreads)):
                base[draw] -= b * (rates[factor, draw] + b / 2)
        v = bonds.v[j]
        for draw in range(len(spreads)):
            level[draw] = exp(_log_level(v, spreads[draw])) * own[draw]
        for state in range(len(widened)):
            wide = widened[state, j]
            shares = kept[j, state]
            for draw in range(len(spreads)):
                shares[draw] = _kept(base[draw], wide, level[draw])
    return kept


@kernel
def fill_values(
    spreads: Floats,
    rates: Floats,
    outcomes: Integers,
    today: Integers,
    bonds: Bonds,
    firsts: Integers,
    cells: Floats,
    places: Integers,
    starts: Integers,
) -> None:
    """The CSR arrays of the factored losses, whose column j is the loss of `bonds`' j-th from one source.

    `firsts` (2, obligors + 1) says where each obligor's columns for migration, and for default, begin. Before them come
    those for rates, in which a is 0, and those for spreads. Those for default take back the loss from rates, come again
    to take back that from spreads, and are followed by one for each obligor, which is 1 if it defaults.
    """
    wide_vectors()
    a = bonds.a
    b = bonds.b
    v = bonds.v
    curves = bonds.curves
    classes = bonds.classes
    by_state = bonds.widened
    shared = firsts[0, 0]
    bases, levels, befores, afters = np.empty((4, len(a)))
    changed = np.empty(len(today), np.int64)
    failed = np.empty(len(today), np.int64)
    taken_back = len(a) - firsts[1, 0]
    count = 0
    for draw in range(len(spreads)):
        moves = rates[draw]
        drawn = outcomes[draw]
        _prepare(spreads[draw], moves, bonds, bases[:shared], levels[:shared])
        row = cells[count:]
        for j in range(shared):
            before = _kept(bases[j], a[j], 1.0)
            row[j] = (before if a[j] else 1.0) - _kept(bases[j], a[j], levels[j])
        for j in range(shared):
            places[count + j] = j
        count += shared
        # Without branches, which the processor could not foresee.
        changes = failures = 0
        for obligor in range(len(drawn)):
            changed[changes] = failed[failures] = obligor
            failures += drawn[obligor] == len(by_state)
            changes += (drawn[obligor] != today[obligor]) & (drawn[obligor] != len(by_state))
        # The terms are gathered first, so that the exponentials run as vector code.
        moved = 0
        for obligor in changed[:changes]:
            state = np.uint16(drawn[obligor])
            for j in range(np.uint64(firsts[0, obligor]), np.uint64(firsts[0, obligor + 1])):
                bases[moved] = _base(a, b, curves, moves, j)
                levels[moved] = _log_level(v[j], spreads[draw, np.uint32(classes[j])])
                befores[moved] = a[j]
                afters[moved] = by_state[state, j]
                places[count + moved] = j
                moved += 1
        row = cells[count:]
        for k in range(moved):
            g = exp(levels[k])
            row[k] = _kept(bases[k], befores[k], g) - _kept(bases[k], afters[k], g)
        count += moved
        for source in range(2):
            for obligor in failed[:failures]:
                for j in range(firsts[1, obligor], firsts[1, obligor + 1]):
                    base = _base(a, b, curves, moves, j)
                    by_rates = _kept(base, a[j], 1.0)
                    g = exp(_log_level(v[j], spreads[draw, classes[j]]))
                    cells[count] = _kept(base, a[j], g) - by_rates if source else by_rates - 1
                    places[count] = j + source * taken_back
                    count += 1
        for obligor in failed[:failures]:
            cells[count] = 1.0
            places[count] = len(a) + taken_back + obligor
            count += 1
        starts[draw + 1] = count


@kernel
def own_losses(
    spreads: Floats, rates: Floats, outcomes: Integers, volatility: float, seed: np.uint64, bonds: Bonds
) -> Floats:
    """The shares of value (draws, positions) that `bonds` lose by their issuers' own moves, drawn from `seed`.

    They are lost in the obligor's new rating, and in default nothing is.
    """
    wide_vectors()
    count = len(bonds.a)
    lost = np.empty((len(spreads), count))
    base = np.empty(count)
    level = np.empty(count)
    widened = np.empty(count)
    own = np.empty(count)
    multiples = np.empty(outcomes.shape[1] + outcomes.shape[1] % 2)
    radii, angles = multiples.reshape(2, -1)
    by_state = bonds.widened
    obligors = bonds.obligors
    for draw in range(len(spreads)):
        seed = splitmix(seed, multiples)
        # Box and Muller's normals, since numpy's cost more than all the rest.
        for i in range(len(radii)):
            radius = volatility * np.sqrt(-2 * log(1 - radii[i]))
            cosine, sine = turn(np.pi * (2 * angles[i] - 1))
            radii[i] = radius * cosine
            angles[i] = radius * sine
        for i in range(len(multiples)):
            multiples[i] = exp(multiples[i] - volatility * volatility / 2)
        _prepare(spreads[draw], rates[draw], bonds, base, level)
        for j in range(count):
            obligor = np.uint32(obligors[j])
            state = np.uint16(outcomes[draw, obligor])
            widened[j] = by_state[state, j] if state < len(by_state) else 0.0
            own[j] = multiples[obligor]
        row = lost[draw]
        for j in range(count):
            row[j] = _kept(base[j], widened[j], level[j]) - _kept(base[j], widened[j], level[j] * own[j])
    return lost


@kernel
def add_obligor_losses(spreads: Floats, rates: Floats, bonds: Bonds, values: Floats, losses: Floats) -> None:
    """Add what `bonds`, held at these `values`, lose in each rating to `losses` (draws, states, obligors)."""
    wide_vectors()
    count = len(values)
    base = np.empty(count)
    level = np.empty(count)
    lost = np.empty(count)
    for draw in range(len(spreads)):
        _prepare(spreads[draw], rates[draw], bonds, base, level)
        for state in range(len(bonds.widened)):
            widened = bonds.widened[state]
            plane = losses[draw, state]
            for j in range(count):
                lost[j] = values[j] * (1 - _kept(base[j], widened[j], level[j]))
            for j in range(count):
                plane[np.uint32(bonds.obligors[j])] += lost[j]


@kernel
def mean_shares_lost(spreads: Floats, rates: Floats, chances: Floats, bonds: Bonds, on_default: Floats) -> Floats:
    """The mean shares of value (draws, positions) that `bonds` lose, under `chances` (draws, states, obligors)."""
    wide_vectors()
    count = len(on_default)
    lost = np.empty((len(spreads), count))
    base = np.empty(count)
    level = np.empty(count)
    chance = np.empty(count)
    obligors = bonds.obligors
    default = len(bonds.widened)
    for draw in range(len(spreads)):
        _prepare(spreads[draw], rates[draw], bonds, base, level)
        row = lost[draw]
        plane = chances[draw, default]
        for j in range(count):
            row[j] = plane[np.uint32(obligors[j])] * on_default[j]
        for state in range(default):
            widened = bonds.widened[state]
            plane = chances[draw, state]
            for j in range(count):
                chance[j] = plane[np.uint32(obligors[j])]
            for j in range(count):
                row[j] += chance[j] * (1 - _kept(base[j], widened[j], level[j]))
    return lost
