"""Time `reproduce` for each paper, and write its tables into docs/papers.md, between the comments that name it."""

import re
from functools import partial
from pathlib import Path

from benchmarks.measure import print_table, seconds
from cvar_opt.reproduce.names import CITATIONS
from cvar_opt.reproduce.run import Reproduction, reproduce_paper
from cvar_opt.reproduce.summaries import reproduction_tables

PAGE = Path(__file__).parents[1] / "docs" / "papers.md"


def markdown(result: Reproduction) -> str:
    """Each table folded under its title and its count of figures within tolerance."""
    lines = []
    for table, (summary, reasons) in zip(result.tables, reproduction_tables(result), strict=True):
        within = sum(row.passed for row in table.rows)
        lines += [f"<details><summary>{table.title}: {within} of {len(table.rows)} within tolerance</summary>", ""]
        for cells in [summary.header, ["---", *["--:"] * (len(summary.header) - 1)], *summary.rows]:
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
        for sentence in filter(None, [summary.caption, *reasons]):
            lines += ["", sentence]
        lines += ["", "</details>"]
    return "\n".join(lines)


def main() -> None:
    page, rows = PAGE.read_text("utf-8"), []
    for name in CITATIONS:
        spent, result = seconds(partial(reproduce_paper, name))
        within = f"{sum(row.passed for row in result.rows)} of {len(result.rows)}"
        rows.append([f"`reproduce {name}`", within, f"{spent:.0f} s", "all, under 60 s"])
        before, _, after = re.split(f"<!-- /?{name} -->", page)
        page = f"{before}<!-- {name} -->\n{markdown(result)}\n<!-- /{name} -->{after}"
    PAGE.write_text(page, "utf-8")
    print_table("Reproducing the papers", ["Command", "Figures within tolerance", "Time", "Target"], rows)
