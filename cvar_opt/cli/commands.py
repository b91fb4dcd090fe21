"""The commands that measure and optimize a book."""

import json
from dataclasses import asdict, replace

import click

from cvar_opt.cli.input_options import IMPORT_OPTIONS, PORTFOLIO_OPTIONS
from cvar_opt.cli.mandate_options import MANDATE_OPTIONS, load_mandate
from cvar_opt.cli.model_options import MODEL_OPTIONS
from cvar_opt.cli.options import (
    OUT,
    POINTS,
    PORTFOLIO_ARGUMENT,
    SAMPLER_NAMES,
    SAMPLES,
    SAMPLING_OPTIONS,
    TOLERANCE,
    load_sampler,
    refuse_unused,
)
from cvar_opt.cli.run import Run, command
from cvar_opt.errors import InputError

_ROWS_SHOWN = 15
_METHODS = ("simulation", "exact", "vasicek", "normal", "saddlepoint", "simplified-saddlepoint", "adaptive-saddlepoint")
_HOLDINGS = click.Option(["--holdings"], metavar="FILE", help="A proposed book, as trades.csv, in place of today's.")

BOOK = {"Portfolio": [PORTFOLIO_ARGUMENT, *PORTFOLIO_OPTIONS], "Model": MODEL_OPTIONS}
_SIMULATED = {"Mandate": MANDATE_OPTIONS, **BOOK, "Sampling": SAMPLING_OPTIONS}
_EITHER = {**_SIMULATED, "Imported scenarios": IMPORT_OPTIONS}


def _mandate(run: Run) -> object:
    """The mandate, or None where no flag states one."""
    return load_mandate(run.options) if run.given(*(str(flag.name) for flag in MANDATE_OPTIONS)) else None


@command(
    {
        "Options": [
            OUT,
            TOLERANCE,
            POINTS,
            click.Option(
                ["--resamples"], type=int, metavar="N", help="Solves behind the holdings' errors; 0 for none."
            ),
            click.Option(
                ["--time-limit"], type=float, metavar="SECONDS", help="For the solver.  [default: 60 with lots]"
            ),
        ],
        **_EITHER,
    }
)
def optimize(run: Run) -> None:
    """Find the holdings with the least CVaR.

    By default the total exposure stays the same, the expected return does not fall, and nothing is sold short.
    --out gets trades.csv, result.json and report.html, and --points adds the frontier to them.
    """
    from cvar_opt.jobs.frontier import frontier
    from cvar_opt.jobs.optimize import optimize
    from cvar_opt.output import summaries

    shared = run.given("alpha", "seed", "samples") | {"mandate": _mandate(run), "sampler": load_sampler(run.options)}
    source, book = run.source()
    with run.working():
        curve = frontier(source, portfolio=book, **shared, **run.given("points")) if run.given("points") else None
        result = optimize(source, portfolio=book, **shared, **run.given("tolerance", "resamples", "time_limit"))
    tables = [summaries.before_and_after(result), summaries.cvar_limits(result), summaries.trades(result, _ROWS_SHOWN)]
    tables += [summaries.frontier_points(curve)] if curve else []
    binding = [limit.sentence for limit in result.binding_limits]
    title = "Binding limits" + (
        f": the costliest {_ROWS_SHOWN} of {len(binding)}" if len(binding) > _ROWS_SHOWN else ""
    )
    run.deliver(result, tables, findings=[(title, binding[:_ROWS_SHOWN])], frontier=curve)


@command(
    {
        "Options": [
            _HOLDINGS,
            click.Option(["--method"], type=click.Choice([*_METHODS, "all"]), help="[default: simulation]"),
            click.Option(["--threshold"], type=float, metavar="L", help="Also give the chance of losing more than L."),
            click.Option(["--by"], metavar="COLUMN", help="Sum the contributions by this column."),
            OUT,
            TOLERANCE,
        ],
        **_EITHER,
    }
)
def risk(run: Run) -> None:
    """Measure VaR, CVaR and each position's share of them.

    --method all sets every method that fits side by side. With a mandate, the limits that the book breaks are listed.
    """
    from cvar_opt.jobs.risk import compare_methods, risk
    from cvar_opt.output import summaries

    settings = run.given("holdings", "alpha", "threshold", "by", "seed", "samples", "tolerance")
    settings |= {"mandate": _mandate(run), "sampler": load_sampler(run.options)}
    source, book = run.source()
    with run.working():
        if run.options["method"] == "all":
            results = compare_methods(source, **settings)
        else:
            results = {"": risk(source, portfolio=book, **settings, **run.given("method"))}
    result = next(iter(results.values()))
    tables = [
        summaries.risk_figures(result),
        summaries.contributions(result, result.positions, "position", _ROWS_SHOWN),
    ]
    if result.groups is not None:
        tables.append(summaries.contributions(result, result.groups, str(result.by), 2 * _ROWS_SHOWN))
    if run.options["method"] != "all":
        return run.deliver(result, tables)
    notes = sum((found.notes for found in results.values()), result.notes)
    others = {"methods": {name: found.to_dict() for name, found in results.items()}}
    return run.deliver(replace(result, notes=notes), [*tables, summaries.methods(results)], extra=others)


@command({"Options": [POINTS, OUT], **_EITHER})
def frontier(run: Run) -> None:
    """Trace expected return against the least CVaR, at 20 points by default."""
    from cvar_opt.jobs.frontier import frontier
    from cvar_opt.output.summaries import frontier_points

    settings = run.given("points", "alpha", "seed", "samples")
    settings |= {"mandate": _mandate(run), "sampler": load_sampler(run.options)}
    source, book = run.source()
    with run.working():
        result = frontier(source, portfolio=book, **settings)
    run.deliver(result, [frontier_points(result)])


@command(
    {
        "Options": [
            OUT,
            click.Option(["--format"], type=click.Choice(["csv", "parquet"]), help="[default: csv]"),
            _HOLDINGS,
        ],
        **_SIMULATED,
    }
)
def simulate(run: Run) -> None:
    """Write scenarios and their likelihood ratios to --out DIR.

    They are the scenarios that optimize solves on with the same flags; --holdings aims them at one book instead.
    """
    from cvar_opt.checks import DEFAULT_ALPHA
    from cvar_opt.jobs.record import record_head
    from cvar_opt.jobs.simulate import simulate
    from cvar_opt.output.scenario_files import write_scenarios

    if not run.options["out"]:
        raise InputError("simulate needs a folder to write to. Give --out DIR.")
    settings = {"alpha": DEFAULT_ALPHA, "seed": 0} | run.given("alpha", "seed")
    choices = run.given("samples", "holdings") | {"mandate": _mandate(run), "sampler": load_sampler(run.options)}
    model = run.model()
    with run.working():
        scenarios = simulate(model, **settings, **choices)
        written = write_scenarios(scenarios, run.options["out"], **run.given("format"))
    notes = run.notes + scenarios.notes
    run.terminal.closing(notes)
    run.terminal.line(f"Wrote {len(scenarios):,} scenarios: {', '.join(map(str, written))}")
    if run.terminal.json_only:
        content = {"samples": len(scenarios), "files": [str(path) for path in written]}
        click.echo(json.dumps(record_head(**settings) | content | asdict(notes) | run.record, indent=2))


@command(
    {
        "Options": [
            click.Option(["--repetitions"], type=int, metavar="N", help="Runs of each sampler.  [default: 50]"),
            click.Option(["--sampler"], type=SAMPLER_NAMES, multiple=True, help="Repeatable.  [default: all three]"),
            SAMPLES,
            OUT,
        ],
        "Mandate": MANDATE_OPTIONS,
        **BOOK,
    }
)
def study(run: Run) -> None:
    """Measure how far the optimum scatters between simulations.

    Each repetition draws 10,000 scenarios by default. With no portfolio this is the experiment of Tilke (2006).
    """
    from cvar_opt.jobs.study import study
    from cvar_opt.output.summaries import study_tables

    model = None
    if run.options["portfolio"]:
        model = run.model()
    else:
        refuse_unused(run.options, [*PORTFOLIO_OPTIONS, *MODEL_OPTIONS], "in Tilke's study. Name a portfolio's file")
    settings = run.given("repetitions", "samples", "alpha", "seed")
    with run.working():
        result = study(model, samplers=run.options["sampler"] or None, mandate=_mandate(run), **settings)
    run.deliver(result, study_tables(result))
