"""From a proposal to scenarios, block by block. Each block has its own random stream, so it can be redrawn anywhere."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from cvar_opt.arrays import Floats
from cvar_opt.loss_matrix import Block, MemoryMatrix
from cvar_opt.progress import task
from cvar_opt.sampling.base import Proposal, child_seed
from cvar_opt.scenario_set import ScenarioSet
from cvar_opt.threads import map_blocks

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that is needed to draw any block of `count` scenarios."""

    proposal: Proposal
    count: int
    seed: np.random.SeedSequence

    @cached_property
    def sizes(self) -> list[int]:
        """The scenarios in each block."""
        return self.proposal.block_sizes(self.count)

    def chunks(self, block: int) -> Iterator[tuple[Block, Floats]]:
        """The losses and log likelihood ratios of one block, a few rows at a time."""
        rng, recovery_rng = (np.random.default_rng(child_seed(self.seed, block, stream)) for stream in (0, 1))
        for draws in self.proposal.draw(self.sizes[block], rng):
            yield self.proposal.model.position_losses(draws.factors, draws.outcomes, recovery_rng), draws.log_ratios

    def block(self, block: int) -> tuple[Block, Floats]:
        """The losses and log likelihood ratios of one block."""
        losses, log_ratios = zip(*self.chunks(block), strict=True)
        return stack(losses), np.concatenate(log_ratios)

    def each_block(self, function: Callable[[int], Value], label: str) -> Iterator[Value]:
        """`function` of each block's number, in order, on all threads and with progress reported."""
        with task(label, self.count) as advance:
            for size, value in zip(self.sizes, map_blocks(function, range(len(self.sizes))), strict=True):
                advance(size)
                yield value


def stack(blocks: Sequence[Block]) -> Block:
    """Blocks of rows, one under the other."""
    if len(blocks) == 1:
        return blocks[0]
    return sparse.vstack(blocks, format="csr") if sparse.issparse(blocks[0]) else np.vstack(blocks)


def draw_scenarios(
    proposal: Proposal, count: int, seed: np.random.SeedSequence, *, label: str = "Drawing scenarios"
) -> ScenarioSet:
    """`count` scenarios of every position's loss."""
    recipe, model = Recipe(proposal, count, seed), proposal.model
    losses, log_ratios = zip(*recipe.each_block(recipe.block, label), strict=True)
    return ScenarioSet(
        MemoryMatrix(stack(losses)),
        likelihood_ratios=np.exp(np.concatenate(log_ratios)),
        ids=model.portfolio.ids,
        batches=proposal.batches(count),
        notes=model.notes + proposal.notes,
    )


def draw_totals(
    proposal: Proposal, count: int, seed: np.random.SeedSequence, books: Floats, *, label: str = "Drawing scenarios"
) -> ScenarioSet:
    """The same scenarios as `draw_scenarios`, keeping only the total loss of each of `books`, (books, positions)."""
    recipe = Recipe(proposal, count, seed)

    def totals(block: int) -> Floats:
        return np.vstack([np.column_stack([losses @ books.T, ratios]) for losses, ratios in recipe.chunks(block)])

    columns = np.vstack(list(recipe.each_block(totals, label)))
    return ScenarioSet(columns[:, :-1], likelihood_ratios=np.exp(columns[:, -1]), batches=proposal.batches(count))
