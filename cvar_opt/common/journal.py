"""The notes that a reader gathers as it goes. A note about `items` is left out if there are none."""

from collections.abc import Iterable

from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.notes import Kind, Note, Notes, as_note


def assumption(point: str, items: Iterable[object] | None = None, *, detail: str = "") -> Notes:
    return Notes(assumptions=_note(point, items, detail, Kind.INPUT))


def warning(point: str, items: Iterable[object] | None = None, *, detail: str = "", kind: Kind = Kind.MODEL) -> Notes:
    return Notes(warnings=_note(point, items, detail, kind))


def of_a_part(notes: Notes, heading: str, whole: Notes) -> Notes:
    """The `notes` under a heading such as "In the benchmark", but for those that the `whole` has too."""
    said = {*whole.reconciliation, *whole.assumptions, *whole.warnings}
    reconciliation, assumptions, warnings = (
        tuple(as_note(text).under(heading) for text in section if text not in said)
        for section in (notes.reconciliation, notes.assumptions, notes.warnings)
    )
    return Notes(notes.inputs, reconciliation, assumptions, warnings)


class Journal:
    """Something being read, with its `notes` so far."""

    notes = Notes()

    def reconcile(self, point: str, items: Iterable[object] | None = None) -> None:
        self.notes += Notes(reconciliation=_note(point, items, "", Kind.INPUT))

    def assume(self, point: str, items: Iterable[object] | None = None, *, detail: str = "") -> None:
        self.notes += assumption(point, items, detail=detail)

    def warn(
        self, point: str, items: Iterable[object] | None = None, *, detail: str = "", kind: Kind = Kind.INPUT
    ) -> None:
        self.notes += warning(point, items, detail=detail, kind=kind)

    def confirm(self, reading: str, problem: str, meaning: str) -> None:
        """Refuse the `problem` unless the user has confirmed the `reading`, as `require_confirmation` does."""
        self.notes += require_confirmation(reading, problem, meaning=meaning)


def _note(point: str, items: Iterable[object] | None, detail: str, kind: Kind) -> tuple[Note, ...]:
    note = Note(point, kind, items=() if items is None else items, detail=detail)
    return (note,) if items is None or note.items else ()
