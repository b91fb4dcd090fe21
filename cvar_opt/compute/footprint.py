"""What a job needs in memory besides its scenarios' cells, which may go to disk. Measured on whole jobs."""

from typing import NamedTuple

from cvar_opt.common.sizes import CHUNK_CELLS
from cvar_opt.compute.memory import require_memory, stated_limit
from cvar_opt.spelling import flag

# Ratios, batches, losses, sort orders and tail weights: numbers that are kept for every scenario.
_BYTES_PER_SCENARIO = 260
# The solver's matrices are dense in the positions that end between their bounds, which are rarely more than so many.
_SOLVER_BYTES_PER_PAIR = 24
_MOST_FREE = 3000
_SOLVER_BYTES_PER_POSITION = 4000


class Footprint(NamedTuple):
    """The size of a job, and whether it `solves` for an optimum or only measures."""

    scenarios: int
    positions: int
    solves: bool = False

    def __str__(self) -> str:
        verb = "Optimizing on" if self.solves else "Working on"
        return f"{verb} {self.scenarios:,} scenarios of {self.positions:,} positions"

    @property
    def nbytes(self) -> int:
        size = _BYTES_PER_SCENARIO * self.scenarios
        if self.solves:
            size += _SOLVER_BYTES_PER_POSITION * self.positions
            size += _SOLVER_BYTES_PER_PAIR * min(self.positions, self.scenarios, _MOST_FREE) ** 2
        return size

    def require(self, more_bytes: float = 0) -> None:
        """Raise `LimitError`, with the estimate, unless the job and `more_bytes` fit."""
        needed = self.nbytes + more_bytes
        # Any pass takes a chunk of doubles unasked, and asking the system takes longer than a job that small.
        if needed > 8 * CHUNK_CELLS or stated_limit() is not None:
            remedy = f"Lower {flag('samples')}, use fewer positions, or allow more memory with {flag('memory')}."
            require_memory(needed, str(self), remedy)
