"""What a user must know about a number: where it came from, what was assumed, and what to beware of."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

from cvar_opt.spelling import for_caller


@dataclass(frozen=True)
class InputFile:
    """A file that was read. `role` is, for instance, "portfolio" or "likelihoods"."""

    role: str
    path: str
    sha256: str


@dataclass(frozen=True)
class Notes:
    """Plain sentences that travel with portfolios, models, scenarios and results. `+` joins them without repeats."""

    inputs: tuple[InputFile, ...] = ()
    reconciliation: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("reconciliation", "assumptions", "warnings"):
            object.__setattr__(self, name, tuple(map(for_caller, getattr(self, name))))

    def __add__(self, other: "Notes") -> "Notes":
        names = [field.name for field in fields(self)]
        return Notes(**{name: tuple(dict.fromkeys(getattr(self, name) + getattr(other, name))) for name in names})


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items for a message: "a, b, c and 12 more"."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
