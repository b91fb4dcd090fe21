"""Each deal's change in CVaR on imported scenarios, in which it loses when its client's present loans do."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.labels import quoted, suggestion
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.common.shares import ROUNDED_SUM
from cvar_opt.errors import InputError
from cvar_opt.jobs.job import Job
from cvar_opt.jobs.price.effects import Effects, in_lots
from cvar_opt.jobs.tolerance import thin_tail
from cvar_opt.measures.changes import CVaRChanges
from cvar_opt.measures.estimates import FEWEST_TO_TELL
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Aim
from cvar_opt.scenarios.loss_matrix import LossMatrix, row_chunks
from cvar_opt.scenarios.scenario_set import ScenarioSet

_FOLLOWS = "A deal loses in each scenario what its client's loans lose, in proportion to the loss in default."


def imported_effects(job: Job, joined: Portfolio, deals: Integers) -> Effects:
    """For the positions `deals` of `joined`, whose earlier positions are those of the job's scenarios."""
    source = job.source
    today = source.portfolio.today
    scenarios, losses, _, _ = source.for_holdings(Aim(today, job.alpha), None, job.root)
    if not scenarios.is_complete:
        raise InputError(
            "These scenarios are only the tail of today's book, and a deal may carry others into it. Export every one."
        )
    if source.expected_losses is None:
        raise InputError("A price needs expected losses, which these scenarios do not give. Give pd and lgd columns.")
    loans = _clients_loans(joined, deals, scenarios)
    changes = CVaRChanges(scenarios, losses, job.alpha)
    probabilities = scenarios.probabilities
    on_default = joined.loss_given(joined.numbers("lgd"))
    scales, values, stderrs, counts = np.zeros((4, len(deals)))
    for lot in in_lots(np.arange(len(deals)), len(scenarios)):
        for place, of_client in zip(lot, _summed_losses(scenarios.matrix, loans[:, lot]), strict=True):
            scales[place] = _scale(joined, on_default, deals[place], loans[:, [place]].indices, of_client)
            added = scales[place] * of_client
            values[place], stderrs[place] = changes.of(losses[None], added[None], probabilities[None])
            counts[place] = np.count_nonzero(added[np.maximum(losses, losses + added) >= changes.tail.var])
    # A client whose losses never reach the tail would seem to need no capital.
    is_unseen = (counts == 0) & (scales != 0)
    values[is_unseen] = stderrs[is_unseen] = np.nan
    is_rough = (counts > 0) & (counts < FEWEST_TO_TELL)
    ids = np.array(joined.ids)[deals]
    warnings = [
        *thin_tail(changes.tail.effective_tail_scenarios, source.remedy),
        *_warning("These deals have no price, since no scenario in the tail shows their client's loss", ids, is_unseen),
        *_warning(f"These prices are rough, as they rest on fewer than {FEWEST_TO_TELL} scenarios", ids, is_rough),
    ]
    expected = scales * (source.expected_losses @ loans)
    notes = Notes(assumptions=(_FOLLOWS,), warnings=tuple(warnings))
    return Effects(changes.tail, len(scenarios), expected, values, stderrs, notes)


def _warning(point: str, ids: np.ndarray, rows: Flags) -> list[Note]:
    remedy = "Import more scenarios, or price them under a model."
    return [Note(point, Kind.PRECISION, items=ids[rows], detail=remedy)] if rows.any() else []


def _clients_loans(joined: Portfolio, deals: Integers, scenarios: ScenarioSet) -> sparse.csc_array:
    """1 for each loan of each deal's client that the scenarios have, (the book's positions, deals)."""
    held = scenarios.matrix.shape[1]
    is_loan = (joined.is_debt & ~np.isin(joined.ids, scenarios.omitted))[:held]
    rows = np.flatnonzero(is_loan)
    by_client = sparse.csc_array((np.ones(len(rows)), (rows, joined.obligor_index[rows])), (held, len(joined.obligors)))
    loans = by_client[:, joined.obligor_index[deals]]

    def unknown(row: int) -> str:
        name = joined.obligors[joined.obligor_index[row]]
        present = (joined.obligors[client] for client in np.unique(joined.obligor_index[rows]))
        return (
            f"the scenarios have no loan of {quoted(name)}, so they do not show when it defaults."
            f"{suggestion(name, present)} A new client can be priced only under a model."
        )

    joined.refuse(np.isin(np.arange(len(joined)), deals[np.diff(loans.indptr) == 0]), "obligor", unknown)
    may_fail = (np.arange(len(joined)) >= held) & ((joined.seller_index >= 0) | (joined.cover < 1))
    problem = "the scenarios do not show when a hedge with a seller, or one that ends early, pays. Use a model."
    joined.refuse(may_fail, "kind", problem)
    return loans


def _summed_losses(matrix: LossMatrix, loans: sparse.csc_array) -> Floats:
    """The loss of each column of `loans` in each scenario, (columns, scenarios)."""
    inner, loss_map = matrix.factored()
    per_outcome = sparse.csr_array(loans if loss_map is None else loss_map @ loans)
    summed = np.empty((loans.shape[1], matrix.shape[0]))
    for index, rows in row_chunks(inner, np.arange(matrix.shape[0])):
        block = rows @ per_outcome
        summed[:, index] = (block.toarray() if sparse.issparse(block) else block).T
    return summed


def _scale(joined: Portfolio, on_default: Floats, deal: int, loans: Integers, of_client: Floats) -> float:
    """The deal's loss for each unit that its client's `loans` lose, which they do by `of_client` in the scenarios."""
    at_stake = on_default[loans].sum()
    if np.isnan(on_default[deal]):
        # With no LGD of its own, it is like them.
        return float(joined.credit_exposure[deal] / joined.credit_exposure[loans].sum())
    seen = of_client[of_client != 0]
    if np.isnan(at_stake) and np.allclose(seen, seen[:1], rtol=ROUNDED_SUM):
        # A loss that is always the same is that of a default.
        at_stake = seen[0] if seen.size else joined.credit_exposure[loans].sum()
    if not at_stake > 0:
        raise InputError(
            f"{joined.locate(deal, 'lgd')}: the deal has an LGD, but what its client's loans lose in default is not "
            "known. Give their LGD in the portfolio, or leave this one blank to price the deal as one more like them."
        )
    return float(on_default[deal] / at_stake)
