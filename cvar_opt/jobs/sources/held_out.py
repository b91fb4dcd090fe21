"""Cross-validation: each scenario is measured on the optimum that was found without its fifth of the batches."""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.progress import listening
from cvar_opt.compute.threads import map_blocks
from cvar_opt.jobs.parts import if_solvable, part_of
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.scenarios.scenario_set import ScenarioSet

FOLDS = 5


class HeldOut(NamedTuple):
    """Each run's scenarios and the fold of each, by stress, and the optimum `books` that leave out each fold."""

    runs: dict[str | None, ScenarioSet]
    folds: dict[str | None, Integers]
    books: list[Floats]

    def losses(self, stress: str | None, less: Floats | None) -> Floats:
        """Each scenario's loss on the optimum that did not see it, `less` these holdings; shape (scenarios,)."""
        run = self.runs[stress]
        losses = np.empty(len(run))
        for fold, book in enumerate(self.books):
            rows = self.folds[stress] == fold
            losses[rows] = run.matrix.times(book if less is None else book - less)[rows]
        return losses


def hold_out(
    bound: BoundMandate, runs: dict[str | None, ScenarioSet], seed: np.random.SeedSequence, start: Floats
) -> HeldOut | None:
    """The optima of the mandate without its trade rules, from holdings near them. None if some fold has none."""
    # Runs of one size may share their random numbers, so they get the same folds.
    folds = {stress: _folds(run, seed) for stress, run in runs.items()}
    free = bound.without_trade_rules()

    def optimum(fold: int) -> Floats:
        parts = {stress: part_of(run, folds[stress] != fold) for stress, run in runs.items()}
        return free.solve(parts, start=start, least_turnover=True, explain=False).x

    count = max(int(each.max()) for each in folds.values()) + 1
    with listening(None):
        books = if_solvable(lambda: list(map_blocks(optimum, range(count))), "No held-out figures")
    return None if books is None else HeldOut(runs, folds, books)


def _folds(scenarios: ScenarioSet, seed: np.random.SeedSequence) -> Integers:
    batches = int(scenarios.batch_index.max()) + 1
    return np.random.default_rng(seed).permutation(batches)[scenarios.batch_index] % FOLDS
