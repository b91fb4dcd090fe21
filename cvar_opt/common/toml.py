"""The one loader of TOML files: mandates, settings, rates, assumptions and stresses."""

import hashlib
import os
import re
import tomllib
from itertools import accumulate
from pathlib import Path
from typing import Any

from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import InputFile, Notes
from cvar_opt.common.text import decode
from cvar_opt.errors import InputError, LimitError

# Far past any file that a person writes, and short of what tomllib cannot bear.
MAX_BYTES = 2 << 20
MAX_DEPTH = 16
MAX_DIGITS = 100

# A closing quotation mark is optional, so that a text that lacks one is scanned once.
_TEXTS_AND_COMMENTS = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)
_TOO_LONG = {
    f"a key of more than {MAX_DEPTH} dotted parts": re.compile(rf"(?:\.[\w \t-]*+){{{MAX_DEPTH}}}"),
    f"a number of more than {MAX_DIGITS} digits": re.compile(rf"\b(?:0[box])?[0-9A-Fa-f_]{{{MAX_DIGITS + 1}}}"),
}


def read_toml(path: str | os.PathLike[str], role: str) -> tuple[dict[str, Any], Notes]:
    """A file's keys, and notes that record it as an input with its hash. `role` is, for instance, "mandate"."""
    name = os.fspath(path)
    try:
        with Path(name).expanduser().open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the {role} file {name}: {reason}. Check the path.") from error
    if len(content) > MAX_BYTES:
        raise LimitError(f"{name} is larger than the {MAX_BYTES >> 20} MB of a {role} file. Is it the right file?")
    text, notes = decode(content, name)
    text = re.sub("\r\n?", "\n", text)
    # Mail and word processors put no-break spaces between the words.
    text = re.sub(f"({_TEXTS_AND_COMMENTS.pattern})|\xa0", lambda found: found[1] or " ", text, flags=re.DOTALL)
    _check_limits(name, text)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+), column \d+\)$", str(error))
        line = ": " + quoted(text.split("\n")[int(found[1]) - 1]) if found else ""
        raise InputError(
            f'{name} is not valid TOML: {error}{line}. Write one key a line, as name = "text" or name = 0.4: texts go '
            "in straight quotes, paths have /, and numbers have no % sign or commas."
        ) from error
    return table, notes + Notes(inputs=(InputFile(role, name, hashlib.sha256(content).hexdigest()),))


def _check_limits(name: str, text: str) -> None:
    """tomllib recurses on brackets, takes quadratic memory on dotted keys, and gives integers that no float holds."""
    bare = _TEXTS_AND_COMMENTS.sub(lambda found: "s" + "\n" * found[0].count("\n"), text)
    for what, pattern in _TOO_LONG.items():
        if found := pattern.search(bare):
            line = bare.count("\n", 0, found.start()) + 1
            raise LimitError(f"{name}, line {line} has {what}, which is the limit. Shorten it.")
    if max(accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare)), default=0) > MAX_DEPTH:
        raise LimitError(f"{name} nests brackets more than {MAX_DEPTH} deep, which is the limit. Close each one.")
