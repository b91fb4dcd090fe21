"""The flags that say how to read imported scenarios, and the call that they turn into."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from cvar_opt.cli.options import choice
from cvar_opt.cli.portfolio_options import named_fields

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
        type=choice("loss", "pnl", "value", "return", "default"),
        help="What the cells are; needed unless simulate wrote them. --column loss=HEADER chooses among several.",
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
        type=choice("ratio", "log-ratio", "probability", "inverse-ratio"),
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
    click.Option(["--portfolio-only"], is_flag=True, help="Read just the portfolio's positions from the file."),
]


# The fields of `--unit` and `--column` that are about the scenario file, if there is one. No portfolio has them.
_FILE_FIELDS = {
    "unit": ("return",),
    "column": ("scenario", "position", "loss", "pnl", "value", "return", "default"),
}


def _field(pair: str) -> str:
    return pair.partition("=")[0].strip().lower()


def for_the_portfolio(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """The options as the portfolio is to see them, without the units and columns of a scenario file."""
    if not options.get("scenarios"):
        return options
    others = {
        name: tuple(pair for pair in options.get(name) or () if _field(pair) not in fields)
        for name, fields in _FILE_FIELDS.items()
    }
    return {**options, **others}


def load_scenarios(options: Mapping[str, Any], portfolio: "Portfolio | None") -> "ScenarioSet":
    """Read and pool the files of `--scenarios` as the other `IMPORT_OPTIONS`, `--unit` and `--column` say."""
    from cvar_opt.readers.scenarios.read import read_scenarios

    own = {
        name: [f"{_field(pair)}={pair.partition('=')[2]}" for pair in options.get(name) or () if _field(pair) in fields]
        for name, fields in _FILE_FIELDS.items()
    }
    names = ("values", "reference", "likelihood_kind", "total_scenarios", "layout", "decimal")
    return read_scenarios(
        options["scenarios"],
        portfolio=portfolio,
        likelihoods=options.get("likelihoods") or None,
        **named_fields(own),
        portfolio_only=bool(options.get("portfolio_only")),
        **{name: options.get(name) for name in names},
    )
