"""The flags that state a mandate, shared by the commands that optimize."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from cvar_opt.cli.options import given
from cvar_opt.cli.shortfall_options import SHORTFALL_OPTIONS, load_shortfall
from cvar_opt.errors import InputError

if TYPE_CHECKING:
    from cvar_opt.mandate.mandate import Mandate

MANDATE_OPTIONS = [
    click.Option(["--mandate"], metavar="FILE", help="Objective and limits, as TOML. `init` writes a first one."),
    click.Option(["--max-multiple"], type=float, metavar="X", help="No position grows beyond X times its size."),
    click.Option(
        ["--max-turnover"], type=float, metavar="X", help="Most (buys + sells) / today's total exposure, as 0.2."
    ),
    click.Option(
        ["--min-return"],
        metavar="RATE|current|none",
        help="Floor on the expected return net of costs, as 0.055.  [default: current]",
    ),
]
OBJECTIVE_OPTIONS = [
    click.Option(
        ["--objective"], type=click.Choice(["min-cvar", "max-return", "min-shortfall"]), help="[default: min-cvar]"
    ),
    click.Option(["--max-shortfall"], type=float, metavar="X", help="A limit on shortfall risk, in money."),
    *SHORTFALL_OPTIONS,
]


def load_mandate(options: Mapping[str, Any]) -> "Mandate":
    """The mandate of `--mandate`, or the default one, with the other flags in place of the file's own values."""
    from cvar_opt.mandate.file import read_overridden
    from cvar_opt.mandate.mandate import Mandate

    aims = given(options, "objective", "max_shortfall")
    # A command with no objective, as `risk`, only reports the measure that its flags name.
    if "objective" in options:
        aims |= given({"shortfall": load_shortfall(options)}, "shortfall")
    mandate = Mandate() if options.get("mandate") is None else read_overridden(options["mandate"], aims)
    try:
        mandate = replace(mandate, **aims)
        if (multiple := options.get("max_multiple")) is not None:
            mandate = replace(mandate, positions=replace(mandate.positions, max_multiple=multiple))
        if (turnover := options.get("max_turnover")) is not None:
            mandate = replace(mandate, trading=replace(mandate.trading, max_turnover=turnover))
        if (floor := options.get("min_return")) is not None:
            mandate = replace(mandate, min_return=_number_or_word(floor))
    except InputError as error:
        raise InputError(f"On the command line: {error}") from error
    return mandate


def _number_or_word(text: str | float) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text
