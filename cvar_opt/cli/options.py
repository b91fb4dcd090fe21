"""The flags that belong to no single stage. None has a default here, so that what was typed can be told apart."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from cvar_opt.errors import InputError

if TYPE_CHECKING:
    from cvar_opt.sampling.base import Sampler

SAMPLER_NAMES = click.Choice(["adaptive", "adaptive-plain", "glasserman-li", "crude"])

PORTFOLIO_ARGUMENT = click.Argument(["portfolio"], required=False)
OUT = click.Option(["--out"], metavar="DIR", help="Write the result's files into this folder.")
SAMPLES = click.Option(["--samples"], type=int, metavar="N", help="Scenarios to draw, pilots aside.")
TOLERANCE = click.Option(
    ["--tolerance"], type=float, metavar="X", help="Add scenarios until CVaR is known to this share, as 0.002."
)
CLUSTER = click.Option(["--cluster"], metavar="ADDRESS", help="Run on this dask scheduler, as tcp://HOST:8786.")
POINTS = click.Option(["--points"], type=int, metavar="N", help="Points on the frontier.")
TIME_LIMIT = click.Option(
    ["--time-limit"],
    type=float,
    metavar="SECONDS",
    help="A cap on the whole job's solving, from its start. Under trade rules the best list by then is given. "
    "Scenarios are still drawn and validated in full.",
)

COMMON_OPTIONS = [
    click.Option(["--alpha"], type=float, metavar="X", help="The confidence level.  [default: 0.999]"),
    click.Option(["--seed"], type=int, metavar="N", help="The same seed gives the same result.  [default: 0]"),
    click.Option(["--threads"], type=int, metavar="N", help="Threads to use.  [default: all cores]"),
    click.Option(
        ["--memory"], metavar="SIZE", help="Memory to stay within, as 6GB; the rest goes to disk.  [default: all free]"
    ),
    click.Option(
        ["--encoding"], metavar="NAME", help="Of text files that are not Unicode, as cp1250.  [default: Windows-1252]"
    ),
    click.Option(
        ["--confirm"], multiple=True, metavar="READING", help="Confirm a reading that a refusal offers. Repeatable."
    ),
    click.Option(["--settings"], metavar="FILE", help="Any of these flags, as TOML."),
    click.Option(["--json"], is_flag=True, help="Print JSON alone on stdout; notes go to stderr."),
    click.Option(["--verbose"], is_flag=True, help="Show each stage, its time and each fallback on stderr."),
]

_SAMPLER_SETTINGS = [
    click.Option(
        ["--default-draws"], type=int, metavar="N", help="crude and glasserman-li: scenarios for each factor draw."
    ),
    click.Option(
        ["--shift"],
        type=click.Choice(["tail-bound", "normal", "constant", "none"]),
        help="glasserman-li: the rule for the factors' shift.  [default: tail-bound]",
    ),
    click.Option(["--unshifted"], multiple=True, metavar="FACTOR", help="glasserman-li: do not shift it. Repeatable."),
    click.Option(["--no-twist"], is_flag=True, help="glasserman-li: shift the factors only."),
]
SAMPLING_OPTIONS = [
    click.Option(["--sampler"], type=SAMPLER_NAMES, help="How scenarios are drawn.  [default: adaptive]"),
    SAMPLES,
    *_SAMPLER_SETTINGS,
    CLUSTER,
]


def is_given(value: object) -> bool:
    """Whether a flag was set, on the command line or in the settings."""
    return not (value is None or value is False or (isinstance(value, tuple | list) and not value))


def given(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """Those of `names` that were set, as keyword arguments."""
    return {name: options[name] for name in names if is_given(options.get(name))}


def refuse_unused(options: Mapping[str, Any], flags: list[click.Option], reason: str) -> None:
    """An error if one of `flags` is set; `reason` completes "would go unused"."""
    for flag in flags:
        if is_given(options.get(str(flag.name))):
            raise InputError(f"{flag.opts[0]} would go unused {reason}, or leave it out.")


def load_sampler(options: Mapping[str, Any]) -> "Sampler | None":
    """The sampler that `SAMPLING_OPTIONS` describe; None if they leave it to the default."""
    from cvar_opt.sampling.names import SAMPLERS

    name = options.get("sampler")
    if name != "glasserman-li":
        unused = _SAMPLER_SETTINGS[1:] if name == "crude" else _SAMPLER_SETTINGS
        refuse_unused(options, unused, f"by the {name or 'adaptive'} sampler. Give --sampler glasserman-li")
    settings = given(options, "default_draws", "shift", "unshifted")
    if settings.get("shift") == "none":
        settings["shift"] = None
    if options.get("no_twist"):
        settings["twist"] = False
    return None if name is None else SAMPLERS[name](**settings)


def choice(*words: str) -> click.Choice:
    """One of `words`, in any letter case."""
    return click.Choice(words, case_sensitive=False)
