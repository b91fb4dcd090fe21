"""Run the manual's examples, and write what they print into the pages.

python -m scripts.manual [PAGE ...]

A `text` block after an `sh` or `python` block is an excerpt of what that block prints, with `...` for lines left out.
A block with a file name after its language is written to that file.
"""

import difflib
import io
import math
import re
import shlex
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

from cvar_opt.cli.main import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), *sorted((ROOT / "scenarios").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*) ?(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# Windows commands, commands for several terminals, and lines of a file or a message that depend on the machine.
NOT_RUN = {"bat", "console", "plain"}
_NUMBER = re.compile(r"\d+(?:,\d{3})*(?:\.\d+)?")
_LEFT_OUT = "..."


def _command_lines(block):
    """The arguments of each call of the command. Installing and benchmarking are left to CI and to the benchmarks."""
    for line in block.replace("\\\n", " ").splitlines():
        for part in line.split("&&"):
            words = shlex.split(part, comments=True)
            if words and Path(words[0]).name == "cvar-opt":
                yield words[1:]


def _printed_by(language, block, namespace):
    out = io.StringIO()
    errors = io.StringIO()
    with redirect_stdout(out), redirect_stderr(errors):
        if language == "python":
            exec(block, namespace)
        else:
            for arguments in _command_lines(block):
                if run(arguments) != 0:
                    raise RuntimeError(f"cvar-opt {shlex.join(arguments)}\n{errors.getvalue()}")
    return out.getvalue() + errors.getvalue()


def excerpts(page):
    """Run a page in a folder of its own. Gives the match of each excerpt, with the lines that were really printed."""
    found = []
    namespace = {"__name__": "example"}
    printed = None
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(ROOT / "scenarios", "scenarios")
        for match in BLOCK.finditer(page.read_text("utf-8")):
            language, file_name, block = match.groups()
            if file_name:
                Path(file_name).write_text(block, "utf-8")
            elif language in ("python", "sh"):
                printed = _printed_by(language, block, namespace)
            elif language == "text":
                if printed is not None:
                    found.append((match, printed.splitlines()))
            elif language not in NOT_RUN:
                raise ValueError(f"Nothing runs this block. Give it a file name, or mark it as plain:\n{block}")
    return found


def _words(line):
    """The line without its figures, and without the padding and the rules whose width follows from them."""
    return re.sub("─+", "─", "".join(_NUMBER.sub("#", line).split()))


def _is_near(shown, printed):
    """Another processor or library rounds otherwise, so a figure may be off by 1% or by one in its last digit."""
    last_digit = 10.0 ** -len(shown.partition(".")[2])
    figures = [float(figure.replace(",", "")) for figure in (shown, printed)]
    return math.isclose(*figures, rel_tol=0.01, abs_tol=1.5 * last_digit if "." in shown else 0.0)


def _agrees(shown, printed):
    return _words(shown) == _words(printed) and all(map(_is_near, _NUMBER.findall(shown), _NUMBER.findall(printed)))


def _is_output(line):
    return line.strip() not in ("", _LEFT_OUT)


def lines_not_printed(excerpt, printed):
    """The lines of the excerpt that are not among the printed ones, in that order."""
    missing = []
    for line in filter(_is_output, excerpt.splitlines()):
        places = [place for place, other in enumerate(printed) if _agrees(line, other)]
        if places:
            printed = printed[places[0] + 1 :]
        else:
            missing.append(line)
    return missing


def _renewed(excerpt, printed):
    """The excerpt with each line replaced by the printed line that is most like it."""
    lines = []
    for line in excerpt.splitlines():
        if _is_output(line) and printed:
            alike = [other for other in printed if _words(other) == _words(line)]
            line = alike[0] if alike else difflib.get_close_matches(line, printed, n=1, cutoff=0)[0]
            printed = printed[printed.index(line) + 1 :]
        lines.append(line.rstrip() + "\n")
    return "".join(lines)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        text = page.read_text("utf-8")
        for match, printed in reversed(excerpts(page)):
            text = text[: match.start(3)] + _renewed(match[3], printed) + text[match.end(3) :]
        page.write_text(text, "utf-8")
