"""The `frontier` command."""

from cvar_opt.cli.options import OUT, POINTS, TIME_LIMIT, load_sampler
from cvar_opt.cli.run import Run, command
from cvar_opt.cli.sections import SIMULATED_OR_IMPORTED, STRESSES, stated_mandate


@command({"Options": [POINTS, STRESSES, TIME_LIMIT, OUT], **SIMULATED_OR_IMPORTED})
def frontier(run: Run) -> None:
    """Trace expected return against the least CVaR, at 20 points by default."""
    from cvar_opt.jobs.frontier import frontier
    from cvar_opt.output.optimum_summaries import frontier_points

    run.will_write("frontier.csv", "exposures.csv", "result.json", "report.html")
    settings = run.given("points", "stresses", "alpha", "seed", "samples", "time_limit")
    settings |= {"mandate": stated_mandate(run), "sampler": load_sampler(run.options)}
    source, book = run.source()
    with run.working():
        result = frontier(source, portfolio=book, **settings)
    run.deliver(result, [frontier_points(result)])
