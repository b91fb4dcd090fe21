"""From a proposal to scenarios, block by block. Each block has its own random stream, so it can be redrawn anywhere."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import TypeVar

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.progress import Advance, task
from cvar_opt.compute.cluster import current_cluster
from cvar_opt.compute.footprint import Footprint
from cvar_opt.compute.threads import map_blocks, thread_count, use_threads
from cvar_opt.sampling.base import Proposal, child_seed
from cvar_opt.scenarios.block_store import BlockStore, StoredMatrix, memory_budget
from cvar_opt.scenarios.cluster_matrix import ClusterMatrix
from cvar_opt.scenarios.disk import require_disk
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.loss_matrix import Block, Kept, LossMatrix, block_bytes, in_memory, sparse_bytes, stack_kept
from cvar_opt.scenarios.packed import packed
from cvar_opt.scenarios.scenario_set import ScenarioSet

Value = TypeVar("Value")
WeightedBlock = tuple[Kept, Floats]

# Cells, zeros included, up to which blocks are joined into one part. Sums are taken part by part.
_PART_CELLS = 1 << 23
# For each thread, a block in the making, its joined copy, and two that wait to be collected.
_BLOCKS_PER_THREAD = 4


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

    @cached_property
    def parts(self) -> list[range]:
        """The blocks that are stored together. They follow from the sizes alone, so they are the same anywhere."""
        model = self.proposal.model
        width = len(model.portfolio.obligors) + int(model.full_columns.sum())
        most = max(_PART_CELLS // (width * max(self.sizes)), 1)
        blocks = range(len(self.sizes))
        return [blocks[first : first + most] for first in blocks[::most]]

    def chunks(self, block: int) -> Iterator[tuple[Block, Floats]]:
        """The factored losses and log likelihood ratios of one block, a few rows at a time."""
        rng, recovery_rng = (np.random.default_rng(child_seed(self.seed, block, stream)) for stream in (0, 1))
        for draws in self.proposal.draw(self.sizes[block], rng):
            current_deadline().check()
            yield self.proposal.model.factored_losses(draws.factors, draws.outcomes, recovery_rng), draws.log_ratios

    def pieces(self, block: int) -> list[WeightedBlock]:
        """The chunks of one block, already joined if it is a whole part. So no cell is copied twice."""
        chunks: Iterable[WeightedBlock] = self.chunks(block)
        is_full = self.proposal.model.full_columns
        if len(self.parts) > 1 or self.count * is_full.sum() > _PART_CELLS // 8:
            chunks = ((packed(losses, is_full), log_ratios) for losses, log_ratios in chunks)
        return [_joined(chunks)] if len(self.parts[0]) == 1 else list(chunks)

    def part(self, part: int) -> WeightedBlock:
        """The factored losses and log likelihood ratios of one part."""
        return _joined(*map(self.pieces, self.parts[part]))

    def each_block(self, function: Callable[[int], Value], label: str) -> Iterator[Value]:
        """`function` of each block's number, in order, on all threads or workers and with progress reported."""
        spread = cluster.map if (cluster := current_cluster()) else map_blocks
        with task(label, self.count) as advance:
            for size, value in zip(self.sizes, spread(function, range(len(self.sizes))), strict=True):
                current_deadline().check()
                advance(size)
                yield value


def _joined(*blocks: Iterable[WeightedBlock]) -> WeightedBlock:
    losses, log_ratios = zip(*chain(*blocks), strict=True)
    return stack_kept(losses), np.concatenate(log_ratios)


def draw_scenarios(
    proposal: Proposal, count: int, seed: np.random.SeedSequence, *, solves: bool = False
) -> ScenarioSet:
    """`count` scenarios of every position's loss: in memory, on disk or on the cluster, with the same results.

    `solves` leaves room for the solver.
    """
    recipe = Recipe(proposal, count, seed)
    model = proposal.model
    footprint = Footprint(count, len(model.portfolio), solves)
    footprint.require()
    label = "Drawing scenarios"
    matrix: LossMatrix
    if len(recipe.parts) == 1:
        # A pass over one part is quicker than a round trip to a worker.
        losses, log_ratios = _joined(*recipe.each_block(recipe.pieces, label))
        matrix = in_memory(losses)
    else:
        with task(label, count) as advance:
            if cluster := current_cluster():
                matrix = ClusterMatrix(cluster, recipe.part, len(recipe.parts), advance)
                log_ratios = matrix.log_ratios
            else:
                matrix, log_ratios = _stored(recipe, footprint, advance)
    return ScenarioSet(
        FactoredMatrix(matrix, model.loss_map),
        likelihood_ratios=np.exp(log_ratios),
        ids=model.portfolio.ids,
        batches=proposal.batches(count),
        notes=model.notes + proposal.notes,
    )


def _stored(recipe: Recipe, footprint: Footprint, advance: Advance) -> tuple[StoredMatrix, Floats]:
    """The scenarios in memory as far as they fit. Where that is in doubt, the first block says how large they are."""
    threads = thread_count()
    rows = max(recipe.sizes)
    drawn = []
    outcomes = recipe.proposal.model.loss_map.shape[0]
    budget = memory_budget(footprint.nbytes)
    row_bytes = float(sparse_bytes(outcomes))
    if row_bytes * (recipe.count + _BLOCKS_PER_THREAD * threads * rows) > budget:
        drawn.append(recipe.pieces(0))
        row_bytes = sum(block_bytes(losses) for losses, _ in drawn[0]) / recipe.sizes[0]
        footprint.require(row_bytes * rows * 2 * len(recipe.parts[0]))
        threads = int(np.clip(budget / (row_bytes * rows * _BLOCKS_PER_THREAD), 1, threads))
        if row_bytes * recipe.count > budget:
            require_disk(row_bytes * recipe.count - budget, str(footprint))
    store = BlockStore(budget=budget)
    log_ratios = []
    with use_threads(threads):
        blocks = chain(drawn, map_blocks(recipe.pieces, range(len(drawn), len(recipe.sizes))))
        for part in recipe.parts:
            losses, of_part = _joined(*islice(blocks, len(part)))
            store.append(losses)
            log_ratios.append(of_part)
            advance(len(of_part))
    return StoredMatrix(store), np.concatenate(log_ratios)


def draw_totals(
    proposal: Proposal, count: int, seed: np.random.SeedSequence, books: Floats, *, label: str = "Drawing scenarios"
) -> ScenarioSet:
    """The same scenarios as `draw_scenarios`, keeping only the total loss of each of `books`, (books, positions)."""
    recipe = Recipe(proposal, count, seed)
    # The totals are held in blocks, joined, and copied without the ratios.
    Footprint(count, len(proposal.model.portfolio)).require(3 * 8 * count * len(books))

    per_outcome = proposal.model.loss_map @ books.T

    def totals(block: int) -> Floats:
        return np.vstack([np.column_stack([losses @ per_outcome, ratios]) for losses, ratios in recipe.chunks(block)])

    columns = np.vstack(list(recipe.each_block(totals, label)))
    return ScenarioSet(columns[:, :-1], likelihood_ratios=np.exp(columns[:, -1]), batches=proposal.batches(count))
