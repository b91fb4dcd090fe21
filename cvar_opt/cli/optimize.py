"""The `optimize` command."""

from typing import Any

import click

from cvar_opt.cli.mandate_options import OBJECTIVE_OPTIONS, load_mandate
from cvar_opt.cli.options import OUT, POINTS, TOLERANCE, load_sampler
from cvar_opt.cli.run import Run, command
from cvar_opt.cli.sections import ROWS_SHOWN, SIMULATED_OR_IMPORTED, STRESSES


@command(
    {
        "Options": [
            OUT,
            STRESSES,
            TOLERANCE,
            POINTS,
            click.Option(
                ["--resamples"], type=int, metavar="N", help="Solves behind the holdings' errors; 0 for none."
            ),
            click.Option(["--time-limit"], type=float, metavar="SECONDS", help="A bound on the whole job."),
        ],
        "Objective": OBJECTIVE_OPTIONS,
        **SIMULATED_OR_IMPORTED,
    }
)
def optimize(run: Run) -> None:
    """Find the holdings with the least CVaR.

    By default the total exposure stays the same, the expected return does not fall, and nothing is sold short.
    --out gets orders.csv, trades.csv, result.xlsx, result.json and report.html, and --points adds the frontier.
    """
    from cvar_opt.jobs.frontier import frontier
    from cvar_opt.jobs.optimize import optimize
    from cvar_opt.output import optimum_summaries as summaries
    from cvar_opt.output.stress_summaries import stress_table
    from cvar_opt.output.summaries import against_benchmark, by_source

    run.will_write("orders.csv", "trades.csv", "result.xlsx", "result.json", "report.html")
    run.will_write(*(["frontier.csv", "exposures.csv"] if run.given("points") else []))
    shared: dict[str, Any] = run.given("stresses", "alpha", "seed", "samples") | {
        "mandate": load_mandate(run.options),
        "sampler": load_sampler(run.options),
    }
    source, book = run.source()
    with run.working():
        curve = frontier(source, portfolio=book, **shared, **run.given("points")) if run.given("points") else None
        result = optimize(source, portfolio=book, **shared, **run.given("tolerance", "resamples", "time_limit"))
    tables = [summaries.before_and_after(result), by_source(summaries.today_and_proposed(result))]
    tables += [against_benchmark(summaries.today_and_proposed(result.active), result.alpha)] if result.active else []
    tables += [stress_table(result.stresses, result.alpha), summaries.trades(result, ROWS_SHOWN)]
    tables += [summaries.frontier_points(curve)] if curve else []
    tables += [summaries.cvar_limits(result), summaries.limits(result, ROWS_SHOWN)]
    binding = [limit.sentence for limit in result.binding_limits]
    most = ROWS_SHOWN // 2
    title = "Binding limits" + (f": the costliest {most} of {len(binding)}" if len(binding) > most else "")
    run.deliver(result, tables, findings=[(title, binding[:most])], frontier=curve)
