"""Messages are written with the command's flags. A Python caller reads them with keyword arguments instead."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

# One value for the whole process, since messages are also made on worker threads.
_in_flags = [False]

_NUMBER = r"-?\d[\d.]*(?:e-?\d+)?(?<!\.)"
_PAIR = r'"[^"]*=[^"]*"|[^\s=]+=[^\s,;)]*(?<![.:])'
_WORDS = (
    "adaptive-plain|adaptive|glasserman-li|crude|comma|point|long|position-rows|scenario-rows|log-ratio|probability|"
    "ratio|highest|benchmark|mean|expected|exposure|return|value|loss|pnl|corporate-bonds|"
    "gaussian|skew-t|t|creditrisk-plus|simulation|exact"
)
_VALUE = rf"{_PAIR}|\d{{4}}-\d\d-\d\d|{_NUMBER}(?:,{_NUMBER})?|(?:{_WORDS}|[A-Z]+[-+,A-Z]*)(?![\w-])(?<!,)|\w+[_.]\w+"
# Not inside quotes or a word, where two dashes are the user's own text.
_FLAG = re.compile(rf"""(?<![\w'"`-])--(?P<name>[a-z][a-z-]*[a-z])(?: (?P<value>{_VALUE}))?""")
_KEYWORDS = {"column": "columns", "unit": "units", "sector-variance": "sector_variances"}
_OTHERWISE = {
    "memory": "use_memory()",
    "cluster": "use_cluster()",
    "migration": "Migration",
    "mark-to-market": "MarkToMarket",
    "scenarios": "read_scenarios()",
    "portfolio-only": "portfolio_only=True",
    "out": "write_result()",
    "downturn-lgd": "downturn_lgd=True",
}
# Flags of other programs.
_KEPT = ("help", "memory-limit")


@contextmanager
def speaking(*, flags: bool) -> Iterator[None]:
    """Inside the block, messages name the command's flags or else Python's keywords."""
    before, _in_flags[0] = _in_flags[0], flags
    try:
        yield
    finally:
        _in_flags[0] = before


def for_caller(message: str) -> str:
    """`message` as it is for the command line, and for Python with `--lgd 0.6` turned into `lgd=0.6`."""
    return message if _in_flags[0] or "--" not in message else _FLAG.sub(_keyword, message)


def _keyword(flag: re.Match[str]) -> str:
    name, value = flag["name"], flag["value"]
    if name in _KEPT or name in _OTHERWISE:
        return _OTHERWISE.get(name, flag[0])
    keyword = _KEYWORDS.get(name, name.replace("-", "_"))
    if value is None:
        return f"{keyword}="
    if "=" in value and name != "join":
        key, _, item = value.strip('"').partition("=")
        return f'{keyword}={{"{key}": {_literal(item)}}}'
    return f"{keyword}={_literal(value)}"


def _literal(value: str) -> str:
    if re.fullmatch(rf"{_NUMBER},{_NUMBER}", value):
        return f"({value.replace(',', ', ')})"
    return value if re.fullmatch(_NUMBER, value) else '"' + value.strip('"') + '"'
