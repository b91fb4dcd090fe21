"""The gaps in imported scenarios that an optimizer's answer leans on."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.measures.tail import tail_weights
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.loss_matrix import row_chunks
from cvar_opt.scenarios.scenario_set import ScenarioSet

_GROWTH = 3
_FEW_TAIL_LOSSES = 10
_FAR_LESS = 1 / 3
_MOST_NAMES = 30


def _blocks(scenarios: ScenarioSet, index: Integers) -> Iterator[tuple[Integers, sparse.csr_array]]:
    return ((part, sparse.csr_array(block)) for part, block in row_chunks(scenarios.matrix, index))


def import_warnings(scenarios: ScenarioSet, portfolio: Portfolio, holdings: Floats, alpha: float) -> Notes:
    """The positions whose risk at `holdings` (multiples x, in the portfolio's order) the scenarios may understate.

    Imported scenarios were aimed at today's book, and an optimizer moves into whatever they leave unseen. Named are
    those that grow past three times their size and, among those still held, those with few losses in the tail or
    far less loss than PD × LGD.
    """
    if scenarios.matrix.shape[1] != len(portfolio) or scenarios.ids not in (None, portfolio.ids):
        raise InputError("The scenarios' positions are not the portfolio's. Read them with portfolio= to match them.")
    x, today = np.asarray(holdings, dtype=float), portfolio.today
    bonds = ~(portfolio.is_cash | portfolio.is_hedge)
    growth = np.abs(x) / np.where(today == 0, 1, np.abs(today))
    held = bonds & (x > 1e-9)
    tail = np.flatnonzero(tail_weights(scenarios.matrix.times(x), scenarios.probabilities, alpha))
    tail_losses = np.sum([(block > 0).sum(axis=0) for _, block in _blocks(scenarios, tail)], axis=0)
    shares, far_less = _shares_of_expected_loss(scenarios, portfolio, bonds)
    largest_first = np.argsort(-np.abs(x) * portfolio.reference_exposure, kind="stable")

    def named(rows: Flags, figures: Floats, form: str) -> str:
        places = largest_first[rows[largest_first]]
        return listing((f"{portfolio.ids[place]} ({form.format(figures[place])})" for place in places), _MOST_NAMES)

    one_cap = "Cap them with --max-multiple 1, or one by one with a max_multiple column named in the mandate."
    cases = (
        (
            named(~portfolio.is_cash & (growth > _GROWTH * (1 + 1e-6)), growth, "×{:.3g}"),
            f"These grow past {_GROWTH} times the size for which the scenarios were drawn: {{}}. Their risk may be "
            f"understated. Cap them with --max-multiple {_GROWTH}.",
        ),
        (
            named(held & (tail_losses < _FEW_TAIL_LOSSES), tail_losses, "in {:.0f}"),
            f"These lose in fewer than {_FEW_TAIL_LOSSES} of the {len(tail):,} tail scenarios, so their risk is barely "
            f"measured: {{}}. {one_cap}",
        ),
        (
            named(held & far_less, shares, "{:.0%} of it"),
            "These lose far less in the scenarios than PD × LGD, and so look safer than they are, in the held-out "
            f"figure too: {{}}. {one_cap}",
        ),
    )
    return Notes(warnings=tuple(sentence.format(names) for names, sentence in cases if names))


def _shares_of_expected_loss(scenarios: ScenarioSet, portfolio: Portfolio, bonds: Flags) -> tuple[Floats, Flags]:
    """Each position's mean loss, gains left out, as a share of PD × LGD, and where that is far too small."""
    expected = portfolio.expected_default_losses()
    known = bonds & (expected > 0)
    if not (known.any() and scenarios.is_complete):
        return np.zeros(len(portfolio)), np.zeros(len(portfolio), bool)
    weights = np.column_stack([scenarios.probabilities, np.full(len(scenarios), 1 / len(scenarios))])
    means = sum(block.maximum(0).T @ weights[index] for index, block in _blocks(scenarios, np.arange(len(scenarios))))
    weighted, unweighted = np.transpose(means) / np.where(known, expected, 1)
    # Weighted scenarios often understate every mean at once. Then a position must also stand out from the others,
    # or fall short even before its losses are weighted down.
    usual = min(float(np.median(weighted[known])), 1)
    return weighted, known & ((weighted < _FAR_LESS * usual) | (np.maximum(weighted, unweighted) < _FAR_LESS))
