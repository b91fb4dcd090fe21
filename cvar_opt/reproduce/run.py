"""Computing a paper's tables."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from cvar_opt.common.checks import check_count
from cvar_opt.common.notes import Notes
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError
from cvar_opt.jobs.record import plain
from cvar_opt.output.display import Displayed, SummaryText
from cvar_opt.reproduce.names import CITATIONS
from cvar_opt.reproduce.rows import PaperTable, Row
from cvar_opt.reproduce.summaries import reproduction_tables


@dataclass(frozen=True, kw_only=True, repr=False)
class Reproduction(Displayed):
    """A paper's figures beside ours.

    Attributes:
        name: the paper's, as given to `reproduce_paper`.
        tables: each has a `title`, a `caption` and `rows`. A row has its `figure`, the values `printed`, `exact` and
            `ours`, our `stderr`, the `tolerance` in words, a `verdict`, and the `reason` if that is "differs".
    """

    name: str
    tables: tuple[PaperTable, ...]

    @property
    def rows(self) -> list[Row]:
        """The rows of all the tables."""
        return [row for table in self.tables for row in table.rows]

    @property
    def passed(self) -> bool:
        """Whether no figure is a miss."""
        return all(row.passed for row in self.rows)

    @property
    def verdicts(self) -> dict[str, int]:
        """The number of rows with each verdict: "agrees", "differs" and "miss"."""
        return {kind: sum(row.verdict == kind for row in self.rows) for kind in ("agrees", "differs", "miss")}

    def summary(self) -> SummaryText:
        """What the command prints, as a string. A notebook shows it as tables."""
        return SummaryText.of(Notes(), [verdict(self)], reproduction_tables(self.name, self.tables))

    def _gist(self) -> str:
        return verdict(self)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data that `json.dumps` accepts."""
        head = {"citation": CITATIONS[self.name], "passed": self.passed, "verdicts": self.verdicts}
        return dict(plain(head | {"tables": self.tables}))


def verdict(result: Reproduction) -> str:
    """The count of each verdict, and how many of the agreements are not with the print."""
    counts = ", ".join(f"{kind} {count}" for kind, count in result.verdicts.items())
    unprinted = sum(row.verdict == "agrees" and row.printed is None for row in result.rows)
    aside = f" The paper does not print {unprinted} of those that agree: they were checked against exact values."
    return f"{result.name}: {counts}.{aside if unprinted else ''}"


def reproduce_paper(name: str, *, full: bool = False, seed: int = 0, threads: int | None = None) -> Reproduction:
    """Compute a paper's figures, and hold each to its exact or printed value.

    Args:
        name: "tilke", "glasserman-li", "dunkel-weber", "grundke", "chan-kroese" or "huang".
        full: whether to use the paper's numbers of draws and repetitions, which takes far longer.
        seed: a whole number from 0 that fixes every random draw.
        threads: how many to work on, by default one for each core. It changes no figure.
    """
    if name not in CITATIONS:
        raise InputError(f"There is no paper {name!r}. Choose {', '.join(CITATIONS)}.")
    paper = import_module(f"cvar_opt.reproduce.{name.replace('-', '_')}")
    with use_threads(threads):
        return Reproduction(name=name, tables=tuple(paper.tables(full=full, seed=check_count("seed", seed, 0))))
