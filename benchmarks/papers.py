"""Time `reproduce` for each paper, and write its tables to docs/papers/.

`python -m benchmarks.papers NAME ...` does only those papers.
"""

import sys
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import cvar_opt as co
from benchmarks.measure import print_table, seconds
from cvar_opt.reproduce.names import CITATIONS
from cvar_opt.reproduce.run import verdict
from cvar_opt.reproduce.summaries import reproduction_tables

FOLDER = Path(__file__).parents[1] / "docs" / "papers"


def markdown(result: co.Reproduction) -> str:
    """The page of one paper."""
    blocks = [
        f"# The tables of {CITATIONS[result.name]}",
        f"This is the output of `cvar-opt reproduce {result.name}`: the quick form, without `--full`, at seed 0.\n"
        "[The papers](../papers.md) explains the columns and the verdicts. "
        "`python -m benchmarks papers` writes this page.",
        verdict(result),
    ]
    for table, summary in zip(result.tables, reproduction_tables(result.name, result.tables), strict=True):
        rows = [summary.header, ["---", *["--:"] * (len(summary.header) - 1)], *summary.rows]
        lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |" for cells in rows]
        title = table.title[0].upper() + table.title[1:] if table.title[1] != "." else table.title
        blocks += [f"## {title}", summary.caption, "\n".join(lines), *summary.footnotes]
    return "\n\n".join(filter(None, blocks)) + "\n"


def reproduced(names: Iterable[str]) -> Iterator[list[object]]:
    """Write each paper's page, and give its counts and its time."""
    for name in names:
        spent, result = seconds(partial(co.reproduce_paper, name))
        (FOLDER / f"{name}.md").write_text(markdown(result), "utf-8")
        yield [f"`reproduce {name}`", *result.verdicts.values(), f"{spent:.0f} s"]


def main(names: Iterable[str] = CITATIONS) -> None:
    print_table("Reproducing the papers", ["Command", "Agrees", "Differs", "Miss", "Time"], reproduced(names))


if __name__ == "__main__":
    main(sys.argv[1:] or CITATIONS)
