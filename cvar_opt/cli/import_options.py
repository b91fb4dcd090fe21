"""The flags that say how to read imported scenarios, and the call that they turn into."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from cvar_opt.cli.options import choice
from cvar_opt.errors import InputError

if TYPE_CHECKING:
    from cvar_opt.portfolio.portfolio import Portfolio
    from cvar_opt.scenarios.scenario_set import ScenarioSet


IMPORT_OPTIONS = [
    click.Option(
        ["--scenarios"],
        multiple=True,
        metavar="FILE",
        help="Each position's outcome per scenario, in place of a model. Repeat it to pool runs of one book.",
    ),
    click.Option(
        ["--values"],
        type=choice("loss", "pnl", "value", "return"),
        help="What the cells are. Needed unless the file came from simulate.",
    ),
    click.Option(
        ["--reference"],
        metavar="exposure|expected|COLUMN",
        help="What a horizon value is measured from; by default the exposure.",
    ),
    click.Option(
        ["--likelihoods"],
        multiple=True,
        metavar="FILE",
        help="A likelihood ratio per scenario: a file, or a column's header. One for each run, or @none.",
    ),
    click.Option(
        ["--likelihood-kind"],
        type=choice("ratio", "log-ratio", "probability"),
        help="What the likelihoods are; by default ratios.",
    ),
    click.Option(
        ["--total-scenarios"], type=int, metavar="N", help="The number drawn, if the file holds only the tail."
    ),
    click.Option(
        ["--layout"],
        type=choice("scenario-rows", "position-rows", "long"),
        help="The scenario file's layout; by default found from the ids.",
    ),
    click.Option(
        ["--portfolio-only"], is_flag=True, default=False, help="Read just the portfolio's positions from the file."
    ),
]


def _return_unit(pair: str) -> str | None:
    field, _, unit = pair.lower().partition("=")
    return unit.strip() if field.strip() == "return" else None


def without_return_unit(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """The options as the portfolio is to see them: `--unit return=…` is about the scenario file, if there is one."""
    if not options.get("scenarios"):
        return options
    return {**options, "unit": tuple(pair for pair in options.get("unit") or () if _return_unit(pair) is None)}


def load_scenarios(options: Mapping[str, Any], portfolio: "Portfolio | None") -> "ScenarioSet":
    """Read and pool the files of `--scenarios` as the other `IMPORT_OPTIONS` and `--unit` say."""
    from cvar_opt.readers.scenarios.read import read_scenarios

    if not options.get("scenarios"):
        raise InputError("No scenario file is given. Name it with --scenarios FILE.")
    units = sorted({unit for pair in options.get("unit") or () if (unit := _return_unit(pair)) is not None})
    if len(units) > 1:
        raise InputError(f"--unit gives return as both {units[0]!r} and {units[1]!r}. Keep one.")
    names = ("values", "reference", "likelihood_kind", "total_scenarios", "layout", "decimal")
    return read_scenarios(
        options["scenarios"],
        portfolio=portfolio,
        likelihoods=options.get("likelihoods") or None,
        units={"return": units[0]} if units else None,
        portfolio_only=bool(options.get("portfolio_only")),
        **{name: options.get(name) for name in names},
    )
