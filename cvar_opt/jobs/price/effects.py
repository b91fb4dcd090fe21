"""What deals do to a book's risk, however it was found."""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.notes import Notes
from cvar_opt.measures.estimates import TailEstimate

# The outcomes of so many scenarios and deals are held at once: 2,500 deals on the default sample, or 600 MB at most.
_MOST_CELLS = 50_000_000


class Effects(NamedTuple):
    """The `tail` of today's book on so many `samples`, and each deal's figures in money, shape (deals,)."""

    tail: TailEstimate
    samples: int
    expected_losses: Floats
    changes: Floats
    stderrs: Floats
    notes: Notes


def in_lots(deals: Integers, cells_each: int) -> list[Integers]:
    """`deals` in as few lots as fit, whatever memory the machine has, so that no figure depends on it."""
    return np.array_split(deals, min(-(-len(deals) * cells_each // _MOST_CELLS), len(deals)))
