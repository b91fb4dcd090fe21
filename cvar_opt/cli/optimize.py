"""The `optimize` command."""

import click

from cvar_opt.cli.mandate_options import OBJECTIVE_OPTIONS, load_mandate
from cvar_opt.cli.options import OUT, POINTS, TIME_LIMIT, TOLERANCE, load_sampler
from cvar_opt.cli.run import Run, command
from cvar_opt.cli.sections import SIMULATED_OR_IMPORTED, STRESSES
from cvar_opt.common.deadline import within_seconds

_RESAMPLES = click.Option(["--resamples"], type=int, metavar="N", help="Solves behind holdings' errors; 0 for none.")


@command(
    {
        "Options": [OUT, STRESSES, TOLERANCE, POINTS, _RESAMPLES, TIME_LIMIT],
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
    from cvar_opt.output.summaries import ROWS_SHOWN, by_source, cut_title

    run.will_write("orders.csv", "trades.csv", "result.xlsx", "result.json", "report.html")
    if run.given("points"):
        run.will_write("frontier.csv", "exposures.csv")
    shared = run.given("stresses", "alpha", "seed", "samples")
    shared |= {"mandate": load_mandate(run.options), "sampler": load_sampler(run.options)}
    source, book = run.source()
    # The frontier goes first, since a search for trades may use all the time that is left.
    with run.working(), within_seconds(run.options["time_limit"]):
        curve = frontier(source, portfolio=book, **shared, **run.given("points")) if run.given("points") else None
        result = optimize(source, portfolio=book, **shared, **run.given("tolerance", "resamples"))
    tables = [
        summaries.before_and_after(result),
        by_source(summaries.today_and_proposed(result)),
        summaries.active_figures(result),
        stress_table(result.stresses, result.alpha),
        summaries.trades(result),
        summaries.frontier_points(curve) if curve else None,
        summaries.cvar_limits(result),
        summaries.limits(result, ROWS_SHOWN),
    ]
    binding = [limit.sentence for limit in result.binding_limits[: ROWS_SHOWN // 2]]
    title = cut_title("Binding limits", "costliest", len(binding), len(result.binding_limits))
    run.deliver(result, tables, findings=(title, binding), frontier=curve)
