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
    click.Option(["--scenarios"], metavar="FILE", help="Each position's outcome per scenario, in place of a model."),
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
        ["--likelihoods"], metavar="FILE", help="A likelihood ratio per scenario: a file, or a column's header."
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
]


def load_scenarios(options: Mapping[str, Any], portfolio: "Portfolio | None") -> "ScenarioSet":
    """Read the file of `--scenarios` as the other `IMPORT_OPTIONS` and `--decimal` say."""
    from cvar_opt.readers.scenarios.read import read_scenarios

    if not options.get("scenarios"):
        raise InputError("No scenario file is given. Name it with --scenarios FILE.")
    names = ("values", "reference", "likelihoods", "likelihood_kind", "total_scenarios", "layout", "decimal")
    return read_scenarios(options["scenarios"], portfolio=portfolio, **{name: options.get(name) for name in names})
