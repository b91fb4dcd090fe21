"""The loops of the market-value model.

A bond keeps the share exp(a − b·X − a·ratio·g) of its value. a is its spread times its spread duration, and ratio that
of its new rating's spread to the old one's. X holds the market's factors, and b the bond's sensitivity to each.
"""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.compile import kernel, wide_vectors
from cvar_opt.compute.elementary import exp


class Bonds(NamedTuple):
    """The terms of some positions, each of shape (positions,) but `b` and `widened`.

    Attributes:
        b: per standard deviation of each market factor, (factors, positions).
        widened: a·ratio for each state but default, (states − 1, positions).
        recovered: the share of the value that is left in default.
        classes: the column of g that applies.
    """

    a: Floats
    b: Floats
    widened: Floats
    recovered: Floats
    classes: Integers
    obligors: Integers

    def take(self, positions: Integers) -> "Bonds":
        return Bonds._make(np.take(terms, positions, axis=-1) for terms in self)


@kernel
def _base(a: Floats, b: Floats, moves: Floats, j: int) -> float:
    """a − b·X of position j, where X is `moves` (factors,)."""
    base = a[j]
    for factor in range(len(moves)):
        base -= b[factor, j] * moves[factor]
    return base


@kernel
def _kept(base: float, widened: float, level: float) -> float:
    """The share of its value that a position keeps. With `_base`, it is the one formula of market values."""
    return exp(base - widened * level)


@kernel
def shares_kept(levels: Floats, moves: Floats, a: Floats, b: Floats, widened: Floats) -> Floats:
    """Shape (states, draws, positions), for one g (draws,), X (draws, factors) and `widened` (states, positions)."""
    kept = np.empty((len(widened), len(moves), len(a)))
    for draw in range(len(moves)):
        for j in range(len(a)):
            base = _base(a, b, moves[draw], j)
            for state in range(len(widened)):
                kept[state, draw, j] = _kept(base, widened[state, j], levels[draw])
    return kept


@kernel
def fill_values(
    levels: Floats,
    moves: Floats,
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
    those for the market's factors, in which a is 0, and those for spreads.
    """
    a = bonds.a
    b = bonds.b
    classes = bonds.classes
    count = 0
    default = len(bonds.widened)
    for draw in range(len(moves)):
        level = levels[draw]
        move = moves[draw]
        drawn = outcomes[draw]
        for j in range(firsts[0, 0]):
            base = _base(a, b, move, j)
            before = _kept(base, a[j], 1.0) if a[j] else 1.0
            cells[count] = before - _kept(base, a[j], level[classes[j]])
            places[count] = j
            count += 1
        for source in range(2):
            for obligor in range(len(drawn)):
                state = drawn[obligor]
                if (state == default) if source else (state != today[obligor] and state != default):
                    for j in range(firsts[source, obligor], firsts[source, obligor + 1]):
                        base = _base(a, b, move, j)
                        g = level[classes[j]]
                        after = bonds.recovered[j] if source else _kept(base, bonds.widened[state, j], g)
                        cells[count] = _kept(base, a[j], g) - after
                        places[count] = j
                        count += 1
        starts[draw + 1] = count


@kernel
def add_obligor_losses(levels: Floats, moves: Floats, bonds: Bonds, values: Floats, losses: Floats) -> None:
    """Add what `bonds`, held at these `values`, lose in each rating to `losses` (draws, states, obligors)."""
    wide_vectors()
    count = len(values)
    base = np.empty(count)
    level = np.empty(count)
    lost = np.empty(count)
    for draw in range(len(moves)):
        move = moves[draw]
        for j in range(count):
            base[j] = _base(bonds.a, bonds.b, move, j)
            level[j] = levels[draw, np.uint32(bonds.classes[j])]
        for state in range(len(bonds.widened)):
            widened = bonds.widened[state]
            plane = losses[draw, state]
            for j in range(count):
                lost[j] = values[j] * (1 - _kept(base[j], widened[j], level[j]))
            for j in range(count):
                plane[np.uint32(bonds.obligors[j])] += lost[j]


@kernel
def add_expected_shares(
    chances: Floats, levels: Floats, weights: Floats, normals: Floats, bonds: Bonds, shares: Floats
) -> None:
    """Add each position's mean share of value lost outside default. Here `bonds.classes` are the kinds of obligor.

    `chances` (nodes, states, kinds) hold the nodes' weights, and `levels` (nodes, draws of U, kinds) are g, whose
    draws have `weights`. The exponent's constant is a, and b its slope on `normals` (nodes, 1).
    """
    wide_vectors()
    count = len(shares)
    base = np.empty(count)
    level = np.empty((len(weights), count))
    chance = np.empty(count)
    for node in range(len(normals)):
        normal = normals[node]
        for j in range(count):
            base[j] = _base(bonds.a, bonds.b, normal, j)
            for own in range(len(weights)):
                level[own, j] = levels[node, own, bonds.classes[j]]
        for state in range(len(bonds.widened)):
            widened = bonds.widened[state]
            for j in range(count):
                chance[j] = chances[node, state, bonds.classes[j]]
            for own in range(len(weights)):
                g = level[own]
                weight = weights[own]
                for j in range(count):
                    shares[j] += weight * chance[j] * (1 - _kept(base[j], widened[j], g[j]))
