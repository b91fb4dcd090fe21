"""The `price` command."""

from typing import TYPE_CHECKING

import click

from cvar_opt.cli import flags
from cvar_opt.cli.commands import command
from cvar_opt.errors import InputError

if TYPE_CHECKING:
    from cvar_opt.cli.run import Run


@command(
    [
        click.Option(["--deals"], metavar="FILE", help="A row for each new deal, with the columns of a portfolio."),
        click.Option(["--hurdle"], type=float, metavar="X", help="The yearly return that capital must earn, as 0.12."),
        flags.OUT,
    ],
    {**flags.BOOK, "Sampling": flags.SAMPLING_OPTIONS, "Imported scenarios": flags.IMPORT_OPTIONS},
)
def price(run: "Run") -> None:
    """Give each new deal's capital and break-even spread.

    Each deal is added to today's book alone. A present client brings its PD and correlations from the book, and a new
    client's row gives its own. --out gets prices.csv, prices.xlsx and result.json.
    """
    from cvar_opt.cli.options import for_the_portfolio, portfolio_arguments
    from cvar_opt.jobs.price.run import price
    from cvar_opt.output.price_summaries import price_tables
    from cvar_opt.readers.portfolio.deals import DealFile

    if not run.given("deals"):
        raise InputError("No deal is given. Name their file with --deals FILE.")
    if not run.given("hurdle"):
        raise InputError("A price needs the yearly return that capital must earn. Give it, as --hurdle 0.12.")
    run.will_write("prices.csv", "prices.xlsx", "result.json")
    settings = run.given("hurdle", "alpha", "seed", "samples", "sampler")
    source, book = run.source()
    of_book = portfolio_arguments(for_the_portfolio(run.options))
    shared = {name: of_book[name] for name in ("columns", "units", "lgd", "pd_floor", "risk_free")}
    with run.working():
        result = price(source, DealFile(run.options["deals"], **shared), portfolio=book, **settings)
    run.terminal.sentences("Deals read", result.notes.reconciliation)
    run.deliver(result, price_tables(result))
