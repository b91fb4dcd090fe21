"""What a user must know about a number: where it came from, what was assumed, and what to beware of."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from enum import IntEnum, auto

# About a line of ids. The JSON and the report have the rest.
MOST_LISTED = 8
# How many things a reader takes in at a glance, and how many fill a page.
FEW = 5
PAGEFUL = 40


class Kind(IntEnum):
    """What a note is about, the gravest first."""

    PRECISION = auto()  # How closely the scenarios or a method pin the figures down.
    ANSWER = auto()  # The holdings and the mandate: a limit that gave way, a search that was cut short.
    MODEL = auto()  # What the model leaves out.
    INPUT = auto()  # The files, and how they were read.


class Note(str):
    """A sentence or a few, made of parts by which it is ranked and folded. As text it lists its first few items.

    Attributes:
        point: what it says, in one sentence. Before `items` it has no full stop, since a colon and their list follow.
        kind: what it is about.
        items: all the positions, rows or names that it concerns, as they are to be shown.
        detail: the sentences after the point, such as the remedy.
    """

    point: str
    kind: Kind
    items: tuple[str, ...]
    detail: str

    def __new__(cls, point: str, kind: Kind = Kind.INPUT, *, items: Iterable[object] = (), detail: str = "") -> "Note":
        shown = tuple(map(str, items))
        note = super().__new__(cls, f"{_opening(point, shown, MOST_LISTED)} {detail}".rstrip())
        note.point = point
        note.kind = kind
        note.items = shown
        note.detail = detail
        return note

    def opening(self, most: int = MOST_LISTED) -> str:
        """The point, with at `most` so many of the items."""
        return _opening(self.point, self.items, most)

    def under(self, heading: str) -> "Note":
        """The same note about one part of a job, as "Stress Banks" or "Point 3"."""
        return Note(f"{heading}: {self.point}", self.kind, items=self.items, detail=self.detail)


def _opening(point: str, items: tuple[str, ...], most: int) -> str:
    return f"{point}: {listing(items, most)}." if items else point


def as_note(text: str) -> Note:
    """A note as it is, and plain text as a note that is all point."""
    return text if isinstance(text, Note) else Note(text)


def ranked(warnings: Iterable[Note]) -> list[Note]:
    """The gravest first, and otherwise in their order."""
    return sorted(warnings, key=lambda warning: warning.kind)


@dataclass(frozen=True)
class InputFile:
    """A file that was read. `role` is, for instance, "portfolio" or "likelihoods"."""

    role: str
    path: str
    sha256: str


@dataclass(frozen=True)
class Notes:
    """What travels with portfolios, models, scenarios and results. `+` joins them without repeats.

    A reconciliation or an assumption is plain text, or a `Note` if it has a list or a detail to fold away. A warning
    is for figures that are right as they stand: a doubt is settled, bars a purchase, or is refused.
    """

    inputs: tuple[InputFile, ...] = ()
    reconciliation: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    warnings: tuple[Note, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", tuple(map(as_note, self.warnings)))

    def __add__(self, other: "Notes") -> "Notes":
        names = [field.name for field in fields(self)]
        return Notes(**{name: tuple(dict.fromkeys(getattr(self, name) + getattr(other, name))) for name in names})


def listing(items: Iterable[object], most: int = FEW) -> str:
    """The first few items for a message: "a, b, c and 12 more"."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
