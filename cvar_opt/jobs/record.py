"""What every result has in common, and its form as JSON."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvar_opt.common.notes import Notes
from cvar_opt.sampling.base import Sampler
from cvar_opt.version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(ABC):
    """The settings of a run, and what must be known about its numbers.

    Attributes:
        alpha: the confidence level of VaR and CVaR.
        seed: the seed that the scenarios were drawn with.
        notes: the files that were read, and the sentences of `warnings` and `assumptions`.
    """

    alpha: float
    seed: int
    notes: Notes

    def __post_init__(self) -> None:
        if self.alpha < 0.5:
            doubt = (
                f"A confidence level of {self.alpha:g} averages over {1 - self.alpha:.0%} of all outcomes, which is no "
                f"tail. For the worst {self.alpha:.3g} of them, give --alpha {1 - self.alpha:g}."
            )
            object.__setattr__(self, "notes", Notes(warnings=(doubt,)) + self.notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the numbers, as sentences."""
        return self.notes.warnings

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What was taken as given, as sentences."""
        return self.notes.assumptions

    @abstractmethod
    def _content(self) -> dict[str, Any]:
        """The JSON keys of this kind of result."""

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data that `json.dumps` accepts. A figure that is not known is None."""
        return dict(plain(record_head(self.alpha, self.seed) | self._content() | asdict(self.notes)))


def record_head(alpha: float, seed: int) -> dict[str, Any]:
    """The keys that every JSON result opens with."""
    return {"format_version": FORMAT_VERSION, "version": __version__, "alpha": alpha, "seed": seed}


def sampler_record(sampler: Sampler | None) -> dict[str, Any]:
    """The keys that name a sampler and its settings; None for imported scenarios."""
    settings = asdict(sampler) if is_dataclass(sampler) and not isinstance(sampler, type) else None
    return {"sampler": sampler.name if sampler else None, "sampler_settings": settings}


def plain(value: Any) -> Any:
    """`value` in the types of JSON: a table becomes a list of rows, and NaN or infinity None."""
    if isinstance(value, pd.DataFrame):
        known = value.notna() & ~value.isin([math.inf, -math.inf])
        columns = list(map(str, value))
        return [
            dict(zip(columns, row, strict=True)) for row in value.astype(object).where(known, None).to_numpy().tolist()
        ]
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value
