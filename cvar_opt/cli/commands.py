"""The commands. Each imports its job only when it runs, so that `--help` loads no numerical library."""

import json
from collections.abc import Callable, Sequence
from threading import Thread
from typing import TYPE_CHECKING, Any

import click

from cvar_opt.cli import flags
from cvar_opt.common.checks import APPROXIMATIONS, DEFAULT_ALPHA
from cvar_opt.common.deadline import within_seconds
from cvar_opt.common.horizons import span_words
from cvar_opt.common.log import stage
from cvar_opt.errors import InputError
from cvar_opt.reproduce.names import CITATIONS
from cvar_opt.version import __version__

if TYPE_CHECKING:
    from cvar_opt.cli.run import Run

_RESAMPLES = click.Option(["--resamples"], type=int, metavar="N", help="Solves behind holdings' errors; 0 for none.")
_TARGETS = click.Option(["--by"], metavar="COLUMN", multiple=True, help="Sum orders into targets. Repeatable.")
_METHODS = click.Choice(["simulation", "exact", *APPROXIMATIONS, "all"])


class Command(click.Command):
    """A command whose flags are shown in titled sections, and whose function takes a `Run`."""

    def __init__(self, function: Callable[["Run"], None], sections: flags.Sections) -> None:
        params = [param for section in sections.values() for param in section]
        super().__init__(function.__name__, params=params, help=function.__doc__)
        self.function = function
        self.sections = sections

    def invoke(self, ctx: click.Context) -> None:
        from cvar_opt.common.text import decode

        # The first text to be decoded unpacks chardet's models, which another core can do while the libraries load.
        Thread(target=decode, args=[b"id", ""], daemon=True).start()
        from cvar_opt.cli.run import Run

        self.function(Run(ctx, ctx.params))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, section in self.sections.items():
            records = [param.get_help_record(ctx) for param in section if isinstance(param, click.Option)]
            with formatter.section(title):
                formatter.write_dl(list(filter(None, records)))


def command(own: Sequence[click.Parameter], shared: flags.Sections) -> Callable[[Callable[["Run"], None]], Command]:
    """Make a function of a `Run` into a command with its `own` flags, these `shared` ones and those of all commands."""
    return lambda function: Command(function, {"Options": own, **shared, "Everywhere": flags.COMMON_OPTIONS})


@command(
    [flags.OUT, _TARGETS, flags.STRESSES, flags.TOLERANCE, flags.POINTS, _RESAMPLES, flags.TIME_LIMIT],
    {"Objective": flags.OBJECTIVE_OPTIONS, **flags.SIMULATED_OR_IMPORTED},
)
def optimize(run: "Run") -> None:
    """Find the holdings with the least CVaR.

    By default the total exposure stays the same, the expected return does not fall, and nothing is sold short.
    --out gets orders.csv, trades.csv, result.xlsx, result.json and report.html, and --points adds the frontier.
    """
    from cvar_opt.jobs.frontier import frontier
    from cvar_opt.jobs.optimize import optimize
    from cvar_opt.output.optimum_summaries import optimum_tables

    run.will_write("orders.csv", "trades.csv", "result.xlsx", "result.json", "report.html")
    if run.given("by"):
        run.will_write("targets.csv")
    if run.given("points"):
        run.will_write("frontier.csv", "exposures.csv")
    shared = run.given("stresses", "alpha", "seed", "samples", "mandate", "sampler")
    source, book = run.source()
    # The frontier goes first, since a search for trades may use all the time that is left.
    with run.working(), within_seconds(run.options["time_limit"]):
        curve = frontier(source, portfolio=book, **shared, **run.given("points")) if run.given("points") else None
        result = optimize(source, portfolio=book, **shared, **run.given("tolerance", "resamples", "by"))
    run.deliver(result, optimum_tables(result, curve), frontier=curve)


@command(
    [
        flags.HOLDINGS,
        flags.TRADES,
        flags.STRESSES,
        click.Option(["--method"], type=_METHODS, help="[default: simulation]"),
        click.Option(["--threshold"], type=float, metavar="L", help="Also give the probability of losing more than L."),
        click.Option(["--by"], metavar="COLUMN", multiple=True, help="Sum risk and capital by a column. Repeatable."),
        flags.OUT,
        flags.TOLERANCE,
    ],
    {"Shortfall risk": flags.SHORTFALL_OPTIONS, **flags.SIMULATED_OR_IMPORTED},
)
def risk(run: "Run") -> None:
    """Measure VaR, CVaR and each position's share of them.

    --method all sets every method that fits side by side. With a mandate, the limits that the book breaks are listed.
    """
    from cvar_opt.jobs.risk import compare_methods, risk
    from cvar_opt.output.risk_summaries import comparison, risk_tables

    grouped = ["groups.csv", "subtotals.csv"][: len(set(run.options["by"]))]
    run.will_write("result.json", "contributions.csv", "risk.xlsx", *grouped)
    settings = run.given("holdings", "alpha", "threshold", "by", "seed", "samples", "tolerance")
    settings |= run.given("mandate", "sampler", "shortfall")
    source, book = run.source()
    if run.options["method"] == "all":
        run.refuse_unused([flags.TRADES, flags.STRESSES], "where methods are compared. Give --method simulation")
        with run.working():
            results = compare_methods(source, **settings)
        run.deliver(*comparison(results), extra={"methods": {name: each.to_dict() for name, each in results.items()}})
    else:
        with run.working():
            result = risk(source, portfolio=book, **settings, **run.given("method", "trades", "stresses"))
        run.deliver(result, risk_tables(result))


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


@command(
    [flags.STRESSES, flags.HOLDINGS, flags.TRADES, flags.RISK_RELATIVE_TO, flags.OUT],
    {**flags.BOOK, "Sampling": flags.SAMPLING_OPTIONS, "Imported scenarios": flags.IMPORT_OPTIONS},
)
def stress(run: "Run") -> None:
    """Measure today's book, and a proposed one, under each stress.

    `cvar-opt init` writes a file of standard stresses to start from.
    """
    from cvar_opt.jobs.stress.run import stress
    from cvar_opt.output.risk_summaries import stress_tables

    run.will_write("stresses.csv", "result.json")
    settings = run.given("holdings", "trades", "risk_relative_to", "alpha", "seed", "samples", "sampler")
    source, book = run.source()
    with run.working():
        result = stress(source, run.options["stresses"], portfolio=book, **settings)
    run.deliver(result, stress_tables(result))


@command([flags.POINTS, flags.STRESSES, flags.TIME_LIMIT, flags.OUT], flags.SIMULATED_OR_IMPORTED)
def frontier(run: "Run") -> None:
    """Trace expected return against the least CVaR, at 20 points by default."""
    from cvar_opt.jobs.frontier import frontier
    from cvar_opt.output.optimum_summaries import frontier_tables

    run.will_write("frontier.csv", "exposures.csv", "result.json", "report.html")
    settings = run.given("points", "stresses", "alpha", "seed", "samples", "time_limit", "mandate", "sampler")
    source, book = run.source()
    with run.working():
        result = frontier(source, portfolio=book, **settings)
    run.deliver(result, frontier_tables(result))


@command(
    [
        flags.OUT,
        click.Option(["--format"], type=click.Choice(["csv", "parquet"]), help="[default: csv]"),
        flags.HOLDINGS,
    ],
    flags.SIMULATED,
)
def simulate(run: "Run") -> None:
    """Write scenarios and their likelihood ratios to --out DIR.

    They are the scenarios that optimize solves on with the same flags; --holdings aims them at one book instead.
    """
    from cvar_opt.jobs.record import as_record, record_head
    from cvar_opt.jobs.simulate import simulate
    from cvar_opt.output.scenario_files import file_names, write_scenarios

    if not run.options["out"]:
        raise InputError("simulate needs a folder to write to. Give --out DIR.")
    settings: dict[str, Any] = {"alpha": DEFAULT_ALPHA, "seed": 0} | run.given("alpha", "seed")
    choices = run.given("samples", "holdings", "mandate", "sampler")
    model = run.model()
    format = run.options["format"] or "csv"
    run.will_write(*file_names(format))
    with run.working():
        scenarios = simulate(model, **settings, **choices)
    with run.working(), stage("Writing the files"):
        first, _ = write_scenarios(scenarios, run.options["out"], format=format)
    written = [first.with_name(name) for name in file_names(format, scenarios)]
    notes = run.notes + scenarios.notes
    run.terminal.closing(notes)
    span = span_words(model.period.horizon)
    run.terminal.line(f"Wrote {len(scenarios):,} scenarios of {span}: {', '.join(map(str, written))}")
    if run.terminal.json_only:
        record = as_record(record_head(**settings) | {"samples": len(scenarios)} | run.record, notes)
        run.terminal.json(json.dumps(record | {"files": [str(path) for path in written]}, indent=2))


@command(
    [
        click.Option(["--repetitions"], type=int, metavar="N", help="Runs of each sampler.  [default: 50]"),
        click.Option(["--sampler"], type=flags.SAMPLER_NAMES, multiple=True, help="Repeatable.  [default: all]"),
        flags.SAMPLES,
        flags.CLUSTER,
        flags.OUT,
    ],
    {"Mandate": flags.MANDATE_OPTIONS, **flags.BOOK},
)
def study(run: "Run") -> None:
    """Measure how far the optimum scatters between simulations.

    Each repetition draws 10,000 scenarios by default. With no portfolio this is the experiment of Tilke (2006).
    """
    from cvar_opt.jobs.study.repeat import study
    from cvar_opt.output.study_summaries import study_tables

    charts = [f"{chart}_{name}.png" for chart in ("weights", "risk") for name in flags.SAMPLER_NAMES.choices]
    run.will_write("repetitions.csv", "result.json", *charts)
    model = None
    if run.options["portfolio"]:
        model = run.model()
    else:
        run.refuse_unused([*flags.PORTFOLIO_OPTIONS, *flags.MODEL_OPTIONS], "in Tilke's study. Name a portfolio's file")
    settings = run.given("repetitions", "samples", "alpha", "seed", "mandate")
    with run.working():
        result = study(model, samplers=run.options["sampler"] or None, **settings)
    run.deliver(result, study_tables(result))


@command(
    [
        click.Argument(["name"], type=click.Choice(list(CITATIONS)), required=False, metavar="[NAME]"),
        click.Option(["--full"], is_flag=True, help="Use the paper's draws and repetitions, which is slow."),
    ],
    {},
)
def reproduce(run: "Run") -> None:
    """Compute a paper's tables, and print its figures beside ours.

    NAME is tilke, glasserman-li, dunkel-weber, grundke, chan-kroese or huang; with none, all are run. The exit code
    is 1 if any figure is a miss. The others either agree with the paper, or differ from it for a reason that is shown.
    """
    from cvar_opt.jobs.record import FORMAT_VERSION, as_record
    from cvar_opt.reproduce.run import reproduce_paper, verdict
    from cvar_opt.reproduce.summaries import reproduction_tables

    if run.given("alpha"):
        raise InputError("--alpha would go unused, since each paper sets its own levels. Leave it out.")
    settings: dict[str, Any] = {"full": False, "seed": 0} | run.given("full", "seed")
    results = []
    for name in [run.options["name"]] if run.options["name"] else CITATIONS:
        with run.working(), stage(f"Reproducing {name}"):
            results.append(reproduce_paper(name, **settings))
        for table in reproduction_tables(name, results[-1].tables):
            run.terminal.table(table)
    for result in results:
        run.terminal.line(verdict(result))
    passed = all(result.passed for result in results)
    if run.terminal.json_only:
        head = {"format_version": FORMAT_VERSION, "version": __version__, **settings, "passed": passed}
        papers = {"papers": {result.name: result.to_dict() for result in results}}
        run.terminal.json(json.dumps(as_record(head | papers | run.record, run.notes), indent=2, allow_nan=False))
    if not passed:
        raise click.exceptions.Exit(1)


@command(
    [
        click.Option(["--out"], metavar="DIR", help="Where to write.  [default: this folder]"),
        click.Option(["--force"], is_flag=True, help="Replace files that are already there."),
    ],
    flags.BOOK,
)
def init(run: "Run") -> None:
    """Write commented settings, a starting mandate and standard stresses for a book.

    The portfolio and model flags given here go into the settings, so that they need not be typed again. It also writes
    the issuers that it found and, with --assume, the assumptions, for you to review.
    """
    from cvar_opt.cli.starter import write_starter

    write_starter(run)
