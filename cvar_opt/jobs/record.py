"""What every result has in common, and its form as JSON."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.file_names import FileNames
from cvar_opt.common.notes import Note, Notes, as_note
from cvar_opt.spelling import flag
from cvar_opt.version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The settings of a run, and what must be known about its numbers.

    Attributes:
        alpha: the confidence level of VaR and CVaR.
        seed: the seed that the scenarios were drawn with.
        horizon: the years that the losses span; None for imported scenarios, which do not state it.
        notes: the files that were read, and the sentences of `warnings` and `assumptions`.
    """

    alpha: float
    seed: int
    horizon: float | None = None
    notes: Notes
    _unrecorded: ClassVar[tuple[str, ...]] = ("notes", "portfolio")
    _recorded_properties: ClassVar[tuple[str, ...]] = ()

    @property
    def warnings(self) -> tuple[Note, ...]:
        """What to beware of, as sentences. Each also has its `kind`, and all the `items` that it concerns."""
        return self.notes.warnings

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What was taken as given, as sentences."""
        return self.notes.assumptions

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data that `json.dumps` accepts. An unknown figure is None, and a file has no folder."""
        content = record_head(self.alpha, self.seed) | fields_record(self, *self._unrecorded)
        return as_record(content | {name: getattr(self, name) for name in self._recorded_properties}, self.notes)


def check_tail_level(alpha: float) -> Notes:
    """A low `alpha` may be the size of the tail, as other tools take it. So it is refused, unless it is confirmed."""
    if not 0 < alpha < 0.5:
        return Notes()
    problem = (
        f"A confidence level of {alpha:g} leaves no tail. For the worst {100 * alpha:g}% of outcomes, give "
        f"{flag('alpha', round(1 - alpha, 12))}."
    )
    meaning = f"CVaR is to average the worst {100 - 100 * alpha:g}% of outcomes"
    return require_confirmation("low-alpha", problem, meaning=meaning)


def as_record(content: Mapping[str, Any], notes: Notes) -> dict[str, Any]:
    """`content` and then the `notes`, in the types of JSON and with the inputs' names in the place of their paths."""
    sections = {"reconciliation": notes.reconciliation, "assumptions": notes.assumptions, "warnings": notes.warnings}
    sentences = {section: list(map(str, said)) for section, said in sections.items()}
    parts = [
        {"section": section, "kind": note.kind.name.lower(), "text": str(note), "items": note.items}
        for section, said in sections.items()
        for note in map(as_note, said)
        if note.items or section == "warnings"
    ]
    record = plain({**content, "inputs": notes.inputs, **sentences, "notes": parts})
    return dict(FileNames(notes.inputs).within(record))


def record_head(alpha: float, seed: int) -> dict[str, Any]:
    """The keys that every JSON result opens with."""
    return {"format_version": FORMAT_VERSION, "version": __version__, "alpha": alpha, "seed": seed}


def fields_record(value: Any, *left_out: str) -> dict[str, Any]:
    """A dataclass's fields as keys. A sampler comes first, as its name and its settings: None if nothing was drawn."""
    content = {field.name: getattr(value, field.name) for field in fields(value) if field.name not in left_out}
    if "sampler" not in content:
        return content
    sampler = content.pop("sampler")
    settings = sampler if is_dataclass(sampler) else None
    return {"sampler": sampler.name if sampler else None, "sampler_settings": settings} | content


def plain(value: Any) -> Any:
    """`value` in the types of JSON: a table becomes a list of rows, and NaN or infinity None."""
    if isinstance(value, pd.DataFrame):
        known = value.notna() & ~value.isin([math.inf, -math.inf])
        columns = list(map(str, value))
        return [
            dict(zip(columns, row, strict=True)) for row in value.astype(object).where(known, None).to_numpy().tolist()
        ]
    if hasattr(value, "to_dict"):
        return plain(value.to_dict())
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value
