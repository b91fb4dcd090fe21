"""Runs every example in the README and the docs, compares what it prints with the page, and follows their links."""

import json
import re

import pytest

import cvar_opt as co
from scripts.manual import BLOCK, PAGES, ROOT, excerpts, lines_not_printed

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.mark.slow
@each_page
def test_examples_print_what_the_page_shows(page):
    stale = [line for match, printed in excerpts(page) for line in lines_not_printed(match[3], printed)]
    assert stale == [], "If the new output is right, run: python -m scripts.manual"


def test_a_wrong_figure_word_or_order_is_found():
    printed = ["CVaR falls by 1.4%, to 1,857.42.", "Other lines", "Turnover   12%"]
    assert lines_not_printed("CVaR falls by 1.5%, to 1,858.00.\n...\nTurnover 12%", printed) == []
    for wrong in ("CVaR falls by 1.4%, to 1,900.00.", "CVaR rises by 1.4%, to 1,857.42.", "Turnover 13%"):
        assert lines_not_printed(wrong, printed) == [wrong]
    assert lines_not_printed("Turnover 12%\nOther lines", printed) == ["Other lines"]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page_and_notebook():
    readme = (ROOT / "README.md").read_text("utf-8")
    files = [*(ROOT / "docs").glob("*.md"), *(ROOT / "docs" / "reference").glob("*.md"), *NOTEBOOKS]
    assert [file.name for file in files if f"({file.relative_to(ROOT).as_posix()})" not in readme] == []


def test_the_papers_page_links_each_papers_tables():
    page = (ROOT / "docs" / "papers.md").read_text("utf-8")
    assert set(re.findall(r"\(papers/(.*?)\)", page)) == {file.name for file in (ROOT / "docs" / "papers").iterdir()}


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.name)
def test_notebooks_show_outputs_and_use_public_names(notebook):
    cells = [cell for cell in json.loads(notebook.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert all(cell["outputs"] and "execution" not in cell["metadata"] for cell in cells), (
        "Run scripts/run_notebooks.py"
    )
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [output for output in outputs if output["output_type"] == "error" or output.get("name") == "stderr"] == []
    texts = [line for output in outputs for line in output.get("text") or output["data"]["text/plain"]]
    assert [line for line in texts if re.search(r"(?<![\w.])/\w+/\w|[A-Z]:\\", line)] == []
    code = "\n".join("".join(cell["source"]) for cell in cells)
    assert set(re.findall(r"\bco\.(\w+)", code)) <= set(co.__all__)
    assert set(re.findall(r".*\bcvar_opt\b.*", code)) == {"import cvar_opt as co"}
