"""The exact optimum of a small default model, from every pattern of defaults. The study measures bias against it."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import comb

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.jobs.parts import if_solvable
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Within these, the listing and its LP take seconds.
_MOST_PATTERNS = 2**16
_MOST_OBLIGORS = 200
_NODE_SPACING = {1: 0.02, 2: 0.1}


class ExactOptimum(NamedTuple):
    """The optimal multiples, (positions,), with their CVaR and VaR."""

    x: Floats
    cvar: float
    var: float


def exact_optimum(model: CreditModel, mandate: BoundMandate) -> ExactOptimum | None:
    """None unless the model has defaults alone, fixed recovery, at most two factors and few enough patterns."""
    book = model.portfolio
    dimensions = len(model.factor_names)
    is_listable = model.law is Law.BERNOULLI and not model.has_residual_losses and not model.losses_depend_on_factors
    if not is_listable or dimensions not in _NODE_SPACING or len(book.obligors) > _MOST_OBLIGORS:
        return None
    axis = np.arange(-8, 8.001, _NODE_SPACING[dimensions])
    nodes = np.stack(np.meshgrid(*[axis] * dimensions), axis=-1).reshape(-1, dimensions)
    chances = model.chances(nodes)[:, 0]
    on_default = model.outcome_losses(nodes[:1])[0, 0]
    weights = np.exp(-0.5 * np.sum(nodes**2, axis=1))
    weights /= weights.sum()
    # At a correlation near one the chances jump between nodes, which shows in the expected losses.
    if not np.allclose((weights @ chances)[book.obligor_index] * on_default, model.expected_losses(), 1e-6, 0):
        return None
    classes = _classes(model, mandate, chances, on_default)
    sizes = np.bincount(classes)
    if math.prod(int(size) + 1 for size in sizes) > _MOST_PATTERNS:
        return None

    # Only the number of defaults in each class is listed, spread evenly over its members. That is exact for holdings
    # equal within a class, and a lower bound for others, so equal holdings that meet the mandate are optimal.
    counts = np.indices((sizes + 1).tolist()).reshape(len(sizes), -1).T
    member = classes[book.obligor_index]
    probabilities = _pattern_probabilities(chances[:, np.unique(classes, return_index=True)[1]], sizes, weights)
    scenarios = ScenarioSet(
        (counts / sizes)[:, member] * on_default, likelihood_ratios=probabilities * len(counts), ids=book.ids
    )
    solution = if_solvable(lambda: mandate.solve(scenarios), "The study has no exact optimum")
    if solution is None:
        return None
    x = np.where(sizes[member] > 1, (np.bincount(member, solution.x) / np.bincount(member))[member], solution.x)
    if mandate.check(x, scenarios) or mandate.costs(x) > mandate.costs(solution.x) * (1 + 1e-9):
        return None
    return ExactOptimum(x, solution.cvar, solution.var)


def _classes(model: CreditModel, mandate: BoundMandate, chances: Floats, on_default: Floats) -> Integers:
    """For each obligor a number, shared by those with one position that are alike in law, size and return."""
    book = model.portfolio
    returns = np.zeros(len(book)) if mandate.expected_returns is None else mandate.expected_returns
    terms = np.column_stack([on_default, book.reference_exposure, book.today, returns])
    keys = []
    for obligor in range(len(book.obligors)):
        rows = terms[book.obligor_index == obligor]
        keys.append(chances[:, obligor].tobytes() + rows.tobytes() if len(rows) == 1 else str(obligor).encode())
    return pd.factorize(np.array(keys, dtype=object))[0]


def _pattern_probabilities(chances: Floats, sizes: Integers, weights: Floats) -> Floats:
    """P(counts) for every pattern, the last class varying fastest, from chances (nodes, classes) and node weights."""

    def joint(classes: range) -> Floats:
        law = np.ones((len(chances), 1))
        for number in classes:
            count = np.arange(sizes[number] + 1)
            size = sizes[number]
            chance = chances[:, number, None]
            binomial = comb(size, count) * chance**count * (1 - chance) ** (size - count)
            law = (law[:, :, None] * binomial[:, None, :]).reshape(len(chances), -1)
        return law

    half = len(sizes) // 2
    return ((joint(range(half)).T * weights) @ joint(range(half, len(sizes)))).ravel()
