"""Matching the columns of imported scenarios to the portfolio's positions."""

import pandas as pd

from cvar_opt.common.arrays import Integers
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.factored import merge_proportional_columns
from cvar_opt.scenarios.loss_matrix import ReorderedMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet


def arranged(scenarios: ScenarioSet, portfolio: Portfolio | None) -> ScenarioSet:
    """In the portfolio's order, and with one column for all the bonds of an issuer where these are proportional."""
    matrix = merge_proportional_columns(scenarios.matrix)
    expected = scenarios.expected_losses
    ids = scenarios.ids
    if portfolio is not None and ids != portfolio.ids:
        order = _order(scenarios, portfolio)
        ids = portfolio.ids
        matrix = ReorderedMatrix(matrix, order)
        expected = None if expected is None else expected[order]
    return scenarios.with_losses(matrix, ids=ids, expected_losses=expected)


def _order(scenarios: ScenarioSet, portfolio: Portfolio) -> Integers:
    if scenarios.ids is None:
        raise InputError(
            "Positions match by label, never by order, and these scenarios have no ids. If their columns are in the "
            "portfolio's order, say so: ScenarioSet(losses, ids=portfolio.ids)."
        )
    order = pd.Index(scenarios.ids).get_indexer(pd.Index(portfolio.ids))
    for lacking, has, missing in (
        ("scenarios", "portfolio", [label for label, place in zip(portfolio.ids, order, strict=True) if place < 0]),
        ("portfolio", "scenarios", sorted(set(scenarios.ids) - set(portfolio.ids))),
    ):
        if missing:
            raise InputError(f"{listing(missing)}: in the {has} but not in the {lacking}. Give both the same ids.")
    return order
