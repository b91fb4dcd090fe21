"""A model's scenarios of today's book, each with every outcome that a deal's client could have had in it.

Given the factors, a client is independent of the rest of the book. So a scenario can stand for all of its outcomes,
each with its probability, and a default that is never drawn still counts in full.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.sampling.base import Draws, child_seed
from cvar_opt.sampling.generate import Recipe
from cvar_opt.sampling.outcomes import draw_outcomes


class ClientOutcomes(NamedTuple):
    """The last axis of each is the scenarios'.

    Attributes:
        losses, log_ratios: the book's loss in money, and the logarithm of the likelihood ratio.
        drawn: the outcome that each deal's client had, (deals, scenarios).
        chances: the probability of each of its outcomes given the factors, (deals, outcomes, scenarios).
        moved, added: in that shape, how much more the book loses in that outcome than as drawn, and the deal's loss.
    """

    losses: Floats
    log_ratios: Floats
    drawn: Integers
    chances: Floats
    moved: Floats
    added: Floats


def outcome_count(model: CreditModel) -> int:
    """The ratings; or no default and one; or under a Poisson law also several."""
    return {Law.CATEGORICAL: len(model.states), Law.BERNOULLI: 2, Law.POISSON: 3}[model.law]


def draw_client_outcomes(recipe: Recipe, deals: Integers) -> ClientOutcomes:
    """For the positions `deals` of the recipe's model, which are not held. Any deals meet the same scenarios."""
    model = recipe.proposal.model
    clients = _Clients(model, deals)

    def of_block(block: int) -> ClientOutcomes:
        rng, *others = (np.random.default_rng(child_seed(recipe.seed, block, key)) for key in range(3))
        chunks = [clients.outcomes(draws, *others) for draws in recipe.proposal.draw(recipe.sizes[block], rng)]
        return ClientOutcomes(*(np.concatenate(parts) for parts in zip(*chunks, strict=True)))

    whole: list[np.ndarray] = []
    first = 0
    for block in recipe.each_block(of_block, "Drawing scenarios"):
        whole = whole or [np.empty((*part.shape[1:], recipe.count), part.dtype) for part in block]
        for array, part in zip(whole, block, strict=True):
            array[..., first : first + len(part)] = np.moveaxis(part, 0, -1)
        first += len(block.losses)
    return ClientOutcomes(*whole)


class _Turn(NamedTuple):
    """Deals, by their places, whose clients' outcomes can be changed together without reaching each other.

    Attributes:
        of_book, of_deals: from factored losses to what hangs on each one's client, and to its own; (columns, deals).
    """

    places: Integers
    of_book: sparse.csr_array
    of_deals: sparse.csr_array


class _Clients:
    def __init__(self, model: CreditModel, deals: Integers) -> None:
        book = model.portfolio
        self._model = model
        self._owners = book.obligor_index[deals]
        self._of_book = model.loss_map @ book.today
        # A seller's default reaches the hedges that it sold, and they share their draws with the loans that they cover.
        sellers = book.seller_index
        turns = np.where(np.isin(self._owners, sellers), self._owners, -1)
        held = sparse.csc_array((book.today, (np.arange(len(book)), book.obligor_index)))
        self._turns = []
        for turn in np.unique(turns):
            places = np.flatnonzero(turns == turn)
            reached = held[:, self._owners[places]]
            if turn >= 0:
                rows = book.of_same_obligor((sellers == turn) | (book.obligor_index == turn))
                reached = sparse.csc_array(np.outer(book.today * rows, np.ones(len(places))))
            of_book = sparse.csr_array(model.loss_map @ reached)
            self._turns.append(_Turn(places, of_book, model.loss_map[:, deals[places]]))

    def outcomes(self, draws: Draws, residual_rng: np.random.Generator, rng: np.random.Generator) -> ClientOutcomes:
        """With the scenarios on the first axis. `rng` draws what happens in the outcomes that were not drawn."""
        model = self._model
        actual = model.factored_losses(draws.factors, draws.outcomes, residual_rng)
        given = model.chances(draws.factors)[:, :, self._owners]
        count = outcome_count(model)
        moved = np.empty((len(given), len(self._owners), count), np.float32)
        added = np.empty_like(moved)
        for places, of_book, of_deals in self._turns:
            as_drawn = (actual @ of_book).toarray()
            changed = draws.outcomes.copy()
            for outcome in range(count):
                is_several = model.law is Law.POISSON and outcome == count - 1
                changed[:, self._owners[places]] = _several(given[:, :, places], rng) if is_several else outcome
                losses = model.factored_losses(draws.factors, changed, rng)
                moved[:, places, outcome] = (losses @ of_book).toarray() - as_drawn
                added[:, places, outcome] = (losses @ of_deals).toarray()
        drawn = np.minimum(draws.outcomes[:, self._owners], count - 1).astype(np.int8)
        chances = _chances(model.law, given).swapaxes(1, 2).astype(np.float32)
        return ClientOutcomes(actual @ self._of_book, draws.log_ratios, drawn, chances, moved, added)


def _chances(law: Law, given: Floats) -> Floats:
    """Of each outcome, (draws, outcomes, clients), from the model's planes."""
    if law is Law.CATEGORICAL:
        return given
    if law is Law.BERNOULLI:
        return np.concatenate([1 - given, given], axis=1)
    return np.concatenate([np.exp(-given), given * np.exp(-given), special.pdtrc(1, given)], axis=1)


def _several(means: Floats, rng: np.random.Generator) -> Integers:
    """Poisson counts (draws, clients) with these `means` (draws, 1, clients), given that they are two or more."""
    means = np.ascontiguousarray(means)
    uniforms = special.pdtrc(1, means[:, 0]) * rng.random(means[:, 0].shape)
    return np.maximum(draw_outcomes(Law.POISSON, means, np.zeros_like(means[:1]), np.zeros(len(means)), uniforms), 2)
