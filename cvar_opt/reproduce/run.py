"""Computing a paper's tables."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from cvar_opt.common.checks import check_count
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError
from cvar_opt.jobs.record import plain
from cvar_opt.reproduce.names import CITATIONS
from cvar_opt.reproduce.rows import PaperTable, Row


@dataclass(frozen=True, kw_only=True)
class Reproduction:
    """A paper's figures beside ours. Each of the `tables` has a `title`, `rows` and a `caption`."""

    name: str
    tables: tuple[PaperTable, ...]

    @property
    def rows(self) -> list[Row]:
        """The rows of all the tables."""
        return [row for table in self.tables for row in table.rows]

    @property
    def passed(self) -> bool:
        """Whether every figure is within its tolerance."""
        return all(row.passed for row in self.rows)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data that `json.dumps` accepts."""
        tables = [table._asdict() for table in self.tables]
        return dict(plain({"citation": CITATIONS[self.name], "passed": self.passed, "tables": tables}))


def reproduce_paper(name: str, *, full: bool = False, seed: int = 0, threads: int | None = None) -> Reproduction:
    """Compute a paper's figures, and hold each to its exact or printed value.

    `name` is "tilke", "glasserman-li", "dunkel-weber", "grundke", "chan-kroese" or "huang". Standard errors come from
    one run; `full` uses the paper's numbers of draws and repetitions, which takes far longer.
    """
    if name not in CITATIONS:
        raise InputError(f"There is no paper {name!r}. Choose {', '.join(CITATIONS)}.")
    paper = import_module(f"cvar_opt.reproduce.{name.replace('-', '_')}")
    with use_threads(threads):
        return Reproduction(name=name, tables=tuple(paper.tables(full=full, seed=check_count("seed", seed, 0))))
