"""The notes that a reader gathers as it goes."""

from collections.abc import Iterable

from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.notes import Kind, Note, Notes


class Journal:
    """Something being read, with its `notes` so far. A note about `items` is left out if there are none."""

    notes = Notes()

    def reconcile(self, point: str, items: Iterable[object] | None = None) -> None:
        self.notes += Notes(reconciliation=_note(point, items, "", Kind.INPUT))

    def assume(self, point: str, items: Iterable[object] | None = None, *, detail: str = "") -> None:
        self.notes += Notes(assumptions=_note(point, items, detail, Kind.INPUT))

    def warn(
        self, point: str, items: Iterable[object] | None = None, *, detail: str = "", kind: Kind = Kind.INPUT
    ) -> None:
        self.notes += Notes(warnings=_note(point, items, detail, kind))

    def confirm(self, reading: str, problem: str, meaning: str) -> None:
        """Refuse the `problem` unless the user has confirmed the `reading`, as `require_confirmation` does."""
        self.notes += require_confirmation(reading, problem, meaning=meaning)


def _note(point: str, items: Iterable[object] | None, detail: str, kind: Kind) -> tuple[Note, ...]:
    note = Note(point, kind, items=() if items is None else items, detail=detail)
    return (note,) if items is None or note.items else ()
