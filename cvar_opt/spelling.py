"""Options in messages: a flag on the command line, and what does the same in Python."""

import json
import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

# One value for the whole process, since messages are also made on worker threads.
_in_flags = False

_KEYWORDS = {"column": "columns", "unit": "units", "sector-variance": "sector_variances"}
# Flags for which Python has a class or a function.
_NAMES = {
    "memory": "use_memory()",
    "cluster": "use_cluster()",
    "migration": "Migration()",
    "mark-to-market": "MarkToMarket()",
    "scenarios": "read_scenarios()",
    "out": "write_result()",
}
# Flags that set a key of the mandate, and the table that holds it.
_MANDATE_TABLES = {
    **dict.fromkeys(("objective", "min-return", "cash-flow", "risk-relative-to", "max-shortfall", "trust-scenarios")),
    **dict.fromkeys(("max-multiple", "min-holding", "max-holdings"), "positions"),
    **dict.fromkeys(("max-turnover", "lot", "min-trade", "max-trades"), "trading"),
}
_NEEDS_NO_QUOTES = re.compile(r"[\w@%+=:,./…-]+")
_EXPANDED_IN_DOUBLE_QUOTES = re.compile(r'[$`"!]')


@contextmanager
def speaking_flags() -> Iterator[None]:
    """Inside the block, messages name the command's flags."""
    global _in_flags
    before = _in_flags
    _in_flags = True
    try:
        yield
    finally:
        _in_flags = before


def flag(name: str, value: object = None) -> str:
    """An option as its caller would write it. Call this when the message is made, and never on import.

    Args:
        name: the flag without its dashes, as "pd-floor".
        value: None to name the option alone, True for a switch, a tuple for `--flag A,B`, and a mapping for
            `--flag KEY=VALUE`, whose values may be lists.
    """
    return _as_flag(name, value) if _in_flags else _as_python(name, value)


def mentions(message: str, name: str) -> bool:
    """Whether a message names the option, alone or with a value."""
    alone = flag(name)
    return alone in message or f"{alone.strip('`')}=" in message


def _as_flag(name: str, value: object) -> str:
    if value is None or value is True:
        return f"--{name}"
    if isinstance(value, Mapping):
        words = [f"{key}={item}" for key, items in value.items() for item in _listed(items)]
    elif isinstance(value, tuple):
        words = [",".join(map(str, value))]
    else:
        words = [str(value)]
    return " ".join(f"--{name} {_for_a_shell(word)}" for word in words)


def _listed(items: object) -> list[object]:
    return items if isinstance(items, list) else [items]


def _for_a_shell(word: str) -> str:
    """In double quotes where those will do, since the Command Prompt knows no others."""
    if _NEEDS_NO_QUOTES.fullmatch(word):
        return word
    return shlex.quote(word) if _EXPANDED_IN_DOUBLE_QUOTES.search(word) else f'"{word}"'


def _as_python(name: str, value: object) -> str:
    if name in _NAMES:
        return _NAMES[name]
    keyword = _KEYWORDS.get(name, name.replace("-", "_"))
    if name not in _MANDATE_TABLES:
        return f"`{keyword}`" if value is None else f"{keyword}={_literal(value)}"
    if value is None:
        return f"the mandate's `{keyword}`"
    table = _MANDATE_TABLES[name]
    keys = {keyword: value}
    return f"mandate={_literal({table: keys} if table else keys)}"


def _literal(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_literal(key)}: {_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_literal, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value)
