"""A scenario file's cells as scenarios × labels, whatever its layout."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import quoted
from cvar_opt.common.sizes import CHUNK_CELLS
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LARGEST_FIGURE
from cvar_opt.scenarios.block_store import BlockStore
from cvar_opt.scenarios.loss_matrix import Block, stack
from cvar_opt.spelling import flag
from cvar_opt.tables.streaming.sheet import compact, dense

LAYOUTS = ("scenario-rows", "position-rows", "long")
SCENARIO_ROWS, POSITION_ROWS, LONG = LAYOUTS
# The cells, in scenarios spread evenly, by which a check judges a file of any size in a moment.
GLANCE_CELLS = 500_000


@dataclass
class Outcomes(Journal):
    """The figures of a scenario file, before it is known which labels are positions and what the cells mean.

    Attributes:
        labels: what each column of `blocks` is called; all "" if the file names none.
        blocks: the figures, a row per scenario.
        scenario_ids: one for each row, or None.
        row_numbers: each scenario's row in the file, where it has one.
        per_scenario: columns that are known not to be positions, such as batches, by their headers.
        amount_label: the header of the long layout's amounts, or the name of an archive's matrix.
        label_header: the header of the column that holds the `labels`, if one does.
        unread_weights: the columns or arrays that were set aside, but have a figure for each scenario.
        is_dated: whether the column of scenario ids is known to hold dates.
        is_own: whether `simulate` wrote the file.
    """

    name: str
    layout: str
    labels: list[str]
    blocks: BlockStore
    scenario_ids: np.ndarray | None
    row_numbers: Integers | None = None
    per_scenario: dict[str, np.ndarray] = field(default_factory=dict)
    has_percentages: bool = False
    amount_label: str = ""
    label_header: str = ""
    unread_weights: tuple[str, ...] = ()
    is_dated: bool = False
    is_layout_certain: bool = False
    is_own: bool = False

    @property
    def or_layout(self) -> str:
        """The end of a remedy for a fault that a wrong guess at the layout would also cause."""
        others = " or ".join(flag("layout", layout) for layout in LAYOUTS if layout != self.layout)
        return "" if self.is_layout_certain else f", or give {others} if that is the file's layout"

    def __len__(self) -> int:
        return sum(self.blocks.sizes)

    def parts(self) -> Iterator[tuple[slice, Block]]:
        """Each block, after the scenarios that it holds."""
        edges = pairwise(np.cumsum([0, *self.blocks.sizes]))
        return ((slice(*edge), block) for edge, block in zip(edges, self.blocks, strict=True))

    def column(self, place: int) -> Floats:
        return np.concatenate([dense(block[:, [place]]).ravel() for block in self.blocks])

    def headed(self, fits: Callable[[str], bool]) -> list[tuple[str, np.ndarray]]:
        """The header and cells of each column whose header `fits`, be it among the figures or beside them."""
        beside = [(header, cells) for header, cells in self.per_scenario.items() if fits(header)]
        return beside + [(label, self.column(place)) for place, label in enumerate(self.labels) if fits(label)]

    def locate(self, scenario: int) -> str:
        if self.row_numbers is not None:
            return f"{self.name}, row {self.row_numbers[scenario]}"
        return f"{self.name}, scenario {scenario + 1 if self.scenario_ids is None else self.scenario_ids[scenario]}"

    def first_cell(self, fits: Callable[[Floats], Flags]) -> str | None:
        """The place and the figure of the first cell that `fits`, which 0 must not."""
        for rows, block in self.parts():
            if fits(block if isinstance(block, np.ndarray) else block.data).any():
                stored = sparse.coo_array(block)
                place = np.argmax(fits(stored.data))
                label = self.labels[stored.col[place]]
                column = quoted(label) if label else stored.col[place] + 1
                return f"{self.locate(rows.start + stored.row[place])}, {column}: {stored.data[place]:.7g}"
        return None

    def refuse_absurd_figures(self) -> None:
        """Refuse NaN and infinity, and the huge numbers that some systems write in their place."""
        if cell := self.first_cell(lambda cells: ~((cells > -LARGEST_FIGURE) & (cells < LARGEST_FIGURE))):
            raise InputError(f"{cell} is not a finite amount below {LARGEST_FIGURE:g}. Correct it.")

    def keep(self, kept: Flags) -> None:
        """Drop the other scenarios."""
        for place, (rows, block) in enumerate(self.parts()):
            if not kept[rows].all():
                self.blocks[place] = block[kept[rows]]
        if 0 in self.blocks.sizes:
            self.blocks = BlockStore(block for block in self.blocks if block.shape[0])
        self.scenario_ids = None if self.scenario_ids is None else self.scenario_ids[kept]
        self.row_numbers = None if self.row_numbers is None else self.row_numbers[kept]
        self.per_scenario = {label: values[kept] for label, values in self.per_scenario.items()}


def transposed(blocks: BlockStore) -> BlockStore:
    """Blocks of positions' rows as blocks of scenarios' rows, made one range of scenarios at a time."""
    count = blocks[0].shape[1]
    ranges = min(sum(block.size for block in blocks) // CHUNK_CELLS + 1, count)
    turned = BlockStore()
    for first, end in pairwise(count * part // ranges for part in range(ranges + 1)):
        block: Block = stack([block[:, first:end] for block in blocks]).T
        turned.append(np.ascontiguousarray(block) if isinstance(block, np.ndarray) else compact(block.tocsr()))
    return turned


def unclear_layout(name: str, reason: str) -> InputError:
    """The error for a matrix that could be read either way round."""
    return InputError(
        f"{name}: {reason}, so it is not clear whether a row is a scenario or a position. Give "
        f"{flag('layout', SCENARIO_ROWS)} or {flag('layout', POSITION_ROWS)}."
    )
