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
    click.Option(["--cash-flow"], type=float, metavar="X", help="Money that comes in, or goes out if negative."),
    click.Option(["--risk-relative-to"], metavar="COLUMN", help="Measure CVaR against these benchmark weights."),
    click.Option(["--lot"], type=float, metavar="X", help="Trades are whole lots of this face amount."),
    click.Option(["--min-trade"], type=float, metavar="X", help="No trade is smaller than this face amount."),
    click.Option(["--max-trades"], type=int, metavar="N", help="At most N positions trade."),
    click.Option(["--min-holding"], type=float, metavar="X", help="A holding is zero or at least this face amount."),
    click.Option(["--max-holdings"], type=int, metavar="N", help="At most N positions are held."),
    click.Option(["--trust-scenarios"], is_flag=True, help="The plain optimum of imported scenarios, however far."),
]
OBJECTIVE_OPTIONS = [
    click.Option(
        ["--objective"],
        type=click.Choice(["min-cvar", "max-return", "min-shortfall", "min-worst-cvar", "max-return-on-cvar"]),
        help="What is sought.  [default: min-cvar]",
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
        positions = replace(mandate.positions, **given(options, "max_multiple", "min_holding", "max_holdings"))
        trading = replace(mandate.trading, **given(options, "max_turnover", "lot", "min_trade", "max_trades"))
        overall = given(options, "risk_relative_to", "trust_scenarios")
        mandate = replace(mandate, positions=positions, trading=trading, **overall)
        if (flow := options.get("cash_flow")) is not None:
            mandate = replace(mandate, budget=None, cash_flow=flow)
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
