"""Warnings about imported scenarios: signs that they were misread, and gaps in them that an optimizer will exploit."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cvar_opt.arrays import Flags, Floats, Integers
from cvar_opt.errors import InputError
from cvar_opt.measures import tail_weights
from cvar_opt.notes import Notes, listing
from cvar_opt.portfolio import Portfolio
from cvar_opt.scenario_set import ScenarioSet

_GROWTH = 3
_FEW_TAIL_LOSSES = 10
_FAR_LESS = 1 / 3
_NOISY_SHARE = 0.1
_MOST_NAMES = 30
_BLOCK_CELLS = 1_000_000
_GLANCE_CELLS = 2_000_000


def _blocks(scenarios: ScenarioSet, index: Integers) -> Iterator[tuple[Integers, sparse.csr_array]]:
    step = max(_BLOCK_CELLS // scenarios.matrix.shape[1], 1)
    for start in range(0, len(index), step):
        yield index[start : start + step], sparse.csr_array(scenarios.matrix.rows(index[start : start + step]))


def plausibility_warnings(scenarios: ScenarioSet, portfolio: Portfolio | None, name: str, values: str | None) -> Notes:
    """Whether the mean loss can be trusted, and whether the cells behave like the `values` that the user called them."""
    today = np.ones(scenarios.matrix.shape[1]) if portfolio is None else portfolio.today
    terms = scenarios.likelihood_ratios * scenarios.matrix.times(today)
    warnings = list(_misreadings(scenarios, portfolio, name, values)) if values else []
    if scenarios.is_complete and scenarios.is_weighted:
        sums = np.bincount(scenarios.batch_index, terms - terms.mean())
        error = float(np.linalg.norm(sums)) / len(terms)
        if error > _NOISY_SHARE * abs(terms.mean()) or len(sums) == 1:
            warnings.append(
                f"The weighted scenarios of {name} say little about expected loss ({terms.mean():.4g} ± {error:.2g}), "
                "so it will not tie out with the source system. They are aimed at VaR and CVaR."
            )
    elif scenarios.is_complete and portfolio is not None and values:
        expected = float(portfolio.expected_default_losses() @ today)
        if terms.mean() - 3 * terms.std() / np.sqrt(len(terms)) > 3 * expected > 0:
            warnings.append(
                f"The mean loss in {name} is {terms.mean():.4g}, against {expected:.4g} from PD × LGD. If the scenarios "
                "were importance-sampled, give --likelihoods; if they are a tail, --total-scenarios."
            )
    return Notes(warnings=tuple(warnings))


def _misreadings(scenarios: ScenarioSet, portfolio: Portfolio | None, name: str, values: str) -> Iterator[str]:
    """A bond can lose nearly all and gain a little, and usually does neither. Judged on scenarios spread evenly."""
    count, width = scenarios.matrix.shape
    index = np.arange(0, count, max(count * width // _GLANCE_CELLS, 1))
    bonds = np.arange(width) if portfolio is None else np.flatnonzero(~(portfolio.is_cash | portfolio.is_hedge))
    if not bonds.size:
        return
    rows = scenarios.matrix.rows(index)
    losses = (rows if isinstance(rows, np.ndarray) else rows.toarray())[:, bonds]
    worst, best = np.maximum(losses.max(axis=0), 0), np.maximum(-losses.min(axis=0), 0)
    advice = f"Check --values {values}, and that the file and the portfolio count money in the same unit."
    if best.sum() > 2 * worst.sum() and (
        values == "loss" or (losses.max(axis=0) <= np.median(losses, axis=0) + best / 4).all()
    ):
        yield f"Read as {values}, the positions of {name} can gain far more than they can lose. {advice}"
    if portfolio is None and values != "return":
        return
    size = np.ones(width) if portfolio is None else np.maximum(portfolio.reference_exposure, portfolio.reference_par)
    beyond = worst > 1.5 * size[bonds]
    if beyond.any():
        names = listing(np.array(scenarios.ids)[bonds[beyond]])
        percent = " A return is a fraction: write -0.4 or -40%." * (values == "return")
        yield f"Read as {values}, {names} can lose far more than their exposure in {name}. {advice}{percent}"
    elif (
        scenarios.is_complete and np.median(np.median(losses, axis=0) / size[bonds]) > 0.9 and not scenarios.is_weighted
    ):
        yield f"Read as {values}, most positions lose nearly everything in most scenarios of {name}. {advice}"
    elif len(index) >= 1000 and 0 < (worst / size[bonds]).max() < 0.005:
        yield f"Read as {values}, no position of {name} loses even 0.5% of its exposure. {advice}"


def import_warnings(scenarios: ScenarioSet, portfolio: Portfolio, holdings: Floats, alpha: float) -> Notes:
    """The positions whose risk at `holdings` (multiples x, in the portfolio's order) the scenarios may understate.

    Imported scenarios were aimed at today's book, and an optimizer moves into whatever they leave unseen. Named are
    those that grow past three times their size and, among those not sold down, those with few losses in the tail or
    far less loss than PD × LGD.
    """
    if scenarios.matrix.shape[1] != len(portfolio) or scenarios.ids not in (None, portfolio.ids):
        raise InputError("The scenarios' positions are not the portfolio's. Read them with portfolio= to match them.")
    x, today = np.asarray(holdings, dtype=float), portfolio.today
    bonds = ~(portfolio.is_cash | portfolio.is_hedge)
    growth = np.abs(x) / np.where(today == 0, 1, np.abs(today))
    kept = bonds & (x > 1e-9) & (x > today - 1e-9)
    tail = np.flatnonzero(tail_weights(scenarios.matrix.times(x), scenarios.probabilities, alpha))
    tail_losses = np.sum([(block > 0).sum(axis=0) for _, block in _blocks(scenarios, tail)], axis=0)
    shares, far_less = _shares_of_expected_loss(scenarios, portfolio, bonds)
    largest_first = np.argsort(-np.abs(x) * portfolio.reference_exposure, kind="stable")

    def named(rows: Flags, figures: Floats, form: str) -> str:
        places = largest_first[rows[largest_first]]
        return listing((f"{portfolio.ids[place]} ({form.format(figures[place])})" for place in places), _MOST_NAMES)

    one_cap = "Cap them with --max-multiple, or one by one with a max_multiple column named in the mandate."
    cases = (
        (
            named(~portfolio.is_cash & (growth > _GROWTH * (1 + 1e-6)), growth, "×{:.3g}"),
            f"These grow past {_GROWTH} times the size for which the scenarios were drawn: {{}}. Their risk may be "
            f"understated. Cap them with --max-multiple {_GROWTH}.",
        ),
        (
            named(kept & (tail_losses < _FEW_TAIL_LOSSES), tail_losses, "{:.0f}"),
            f"These lose in fewer than {_FEW_TAIL_LOSSES} of the {len(tail):,} tail scenarios, so their risk is barely "
            f"measured: {{}}. {one_cap}",
        ),
        (
            named(kept & far_less, shares, "{:.0%}"),
            f"These lose far less in the scenarios than PD × LGD, and so look safer than they are: {{}}. {one_cap}",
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
