"""Write docs/reference/ from the docstrings of the public names and from each command's `--help`.

python scripts/reference.py
"""

import inspect
import re
import textwrap
from pathlib import Path

import click

import cvar_opt as co
from cvar_opt.cli.main import cli

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
NOTICE = "`python scripts/reference.py` writes this page from {}."
# Headings, by the part of the package that defines a name.
TOPICS = {
    "Portfolios and files": ("portfolio", "readers", "market", "tables", "output"),
    "Models": ("models",),
    "Samplers and scenarios": ("sampling", "scenarios"),
    "Mandates": ("mandate",),
    "Jobs and their results": ("jobs", "reproduce"),
    "Risk measures": ("measures", "analytic"),
    "The linear program": ("lp",),
    "Memory and clusters": ("compute", "common"),
    "Errors": ("errors",),
}
# The methods and properties that users need, by the class that has them or its base. The others are plumbing.
MEMBERS = {
    "Assumptions": "transitions",
    "Portfolio": "exposure total_exposure reference_exposure reference_par today obligors obligor_index obligor_pd lgd "
    "loss_on_default expected_default_losses expected_returns kinds is_cash is_hedge is_government is_assumed has "
    "labels numbers",
    "CreditModel": "expected_losses risks",
    "NamedModel": "rebuilt",
    "ScenarioSet": "is_complete is_weighted losses probabilities reweighted",
    "Mandate": "to_dict",
    "Result": "summary plot assumptions warnings to_dict",
    "OptimizeResult": "holdings proposed changes targets",
    "FrontierResult": "holdings proposed",
    "RiskResult": "holdings",
    "StudyResult": "runs",
    "Comparison": "summary plot",
    "Reproduction": "summary passed rows verdicts to_dict",
    "ExponentialShortfall": "risk",
    "PolynomialShortfall": "risk",
}
SECTION = re.compile(r"^(Args|Attributes|Returns|Yields|Raises):\n((?:(?: .*)?\n)*)", re.MULTILINE)
ENTRY = re.compile(r"^(\*{0,2}\w+(?:, \w+)*): (.*(?:\n .*)*)", re.MULTILINE)


def docstring(value):
    """Without the signature that `dataclass` puts in place of a missing docstring."""
    text = inspect.getdoc(value) or ""
    return "" if text.startswith(f"{getattr(value, '__name__', '')}(") else text + "\n"


def entries(section):
    """Each `name: text` of a section. One entry may describe several names: `lower, upper: text`."""
    return [(names.split(", "), " ".join(text.split())) for names, text in ENTRY.findall(textwrap.dedent(section))]


def parameters(value):
    if inspect.isclass(value) and issubclass(value, Exception) and not inspect.isfunction(value.__init__):
        return []
    return [each for each in inspect.signature(value).parameters.values() if not re.match("self$|cls$|_", each.name)]


def undescribed(value):
    """The arguments that have no entry under Args or Attributes, and that no sentence names in backticks."""
    owners = [base for base in value.__mro__ if is_ours(base)] if inspect.isclass(value) else [value]
    text = "\n".join(map(docstring, owners))
    listed = {name.lstrip("*") for _, body in SECTION.findall(text) for names, _ in entries(body) for name in names}
    named = set(re.findall(r"`(\w+)[^`]*`", SECTION.sub("", text)))
    return [each.name for each in parameters(value) if each.name not in listed | named]


def is_ours(value):
    return value.__module__.startswith("cvar_opt")


def signature(name, value):
    words, is_keyword = [], False
    for each in parameters(value):
        if each.kind is each.KEYWORD_ONLY and not is_keyword:
            words.append("*")
        is_keyword |= each.kind in (each.KEYWORD_ONLY, each.VAR_POSITIONAL)
        default = f"{type(each.default).__name__}()" if is_ours(type(each.default)) else repr(each.default)
        bare = str(each.replace(annotation=each.empty, default=each.empty))
        words.append(bare if each.default is each.empty else f"{bare}={default.replace('<factory>', '...')}")
    return f"{name}({', '.join(words)})"


def described(value):
    """The docstring as Markdown, its sections as lists."""

    def as_list(match):
        title, body = match.groups()
        items = [f"- {', '.join(f'`{name}`' for name in names)}: {text}" for names, text in entries(body)]
        return f"{title.replace('Args', 'Arguments')}:\n\n" + ("\n".join(items) or " ".join(body.split())) + "\n\n"

    return SECTION.sub(as_list, docstring(value)).strip()


def members(owner):
    """A line for each method and property that `MEMBERS` lists."""
    names = " ".join(MEMBERS.get(base.__name__, "") for base in owner.__mro__).split()
    for name in dict.fromkeys(names):
        member = getattr(owner, name)
        label = signature(name, member) if inspect.isroutine(member) and callable(member) else name
        yield f"- `{label}`: {' '.join(inspect.getdoc(member).split())}"


def home(value):
    """The part of the package that defines a name. The public results, which can show themselves, are the jobs'."""
    module = inspect.unwrap(value).__module__
    return "jobs" if module == "cvar_opt.output.results" else module.split(".")[1]


def python_page():
    topic_of = {part: topic for topic, parts in TOPICS.items() for part in parts}
    by_topic = {topic: [] for topic in TOPICS}
    for name in sorted(co.__all__, key=str.lower):
        by_topic[topic_of[home(getattr(co, name))]].append(name)
    index = [f"| {topic} | {', '.join(f'[`{n}`](#{n.lower()})' for n in names)} |" for topic, names in by_topic.items()]
    blocks = ["# Python reference", "After `import cvar_opt as co`, each name below is `co.NAME`."]
    blocks += [NOTICE.format("the docstrings"), "\n".join(["| Topic | Names |", "|---|---|", *index])]
    for topic, names in by_topic.items():
        blocks.append(f"## {topic}")
        for name in names:
            value = getattr(co, name)
            call = textwrap.fill(signature(f"co.{name}", value), 110, subsequent_indent="    ", break_on_hyphens=False)
            blocks += [f"### `{name}`", f"```text\n{call}\n```", described(value)]
            if inspect.isclass(value) and (lines := list(members(value))):
                blocks += ["Methods and properties:", "\n".join(lines)]
    return "\n\n".join(blocks) + "\n"


def commands_page():
    top = click.Context(cli, info_name="cvar-opt", terminal_width=110, **cli.context_settings)
    contexts = [top, *(click.Context(command, top, name) for name, command in cli.commands.items())]
    blocks = ["# Commands and flags", NOTICE.format("each command's `--help`")]
    for context in contexts:
        blocks += [f"## `{context.command_path}`", f"```text\n{context.get_help()}\n```"]
    return "\n\n".join(blocks) + "\n"


def pages():
    """Each page's path and text."""
    return {FOLDER / "python.md": python_page(), FOLDER / "commands.md": commands_page()}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, page in pages().items():
        path.write_text(page, "utf-8")
