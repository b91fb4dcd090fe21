"""Runs every example in the README and the docs, and follows their links. Blocks of output are marked `text`."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

import cvar_opt as co

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), *sorted((ROOT / "scenarios").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
BLOCK = re.compile(r"^```(\w*) ?(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def command_lines(block):
    """The arguments of each call of the command. Installing and benchmarking are left to CI and to the benchmarks."""
    for line in block.replace("\\\n", " ").splitlines():
        for part in line.split("&&"):
            words = shlex.split(part, comments=True)
            if words and Path(words[0]).name == "cvar-opt":
                yield words[1:]


@each_page
def test_examples_run(page, cli, worked_cases, tmp_path, monkeypatch):
    shutil.copytree(worked_cases, tmp_path / "scenarios")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, file_name, block in BLOCK.findall(page.read_text("utf-8")):
        if file_name:
            Path(file_name).write_text(block, "utf-8")
        elif language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        elif language == "sh":
            for arguments in command_lines(block):
                done = cli(*arguments)
                assert done.code == 0, f"cvar-opt {shlex.join(arguments)}\n{done.err}"
        else:
            assert language == "text", f"No test runs this block. Give it a file name, or mark it as text:\n{block}"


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
