"""The `stress` command."""

from cvar_opt.cli.options import OUT, SAMPLING_OPTIONS, load_sampler
from cvar_opt.cli.run import Run, command
from cvar_opt.cli.sections import BOOK, HOLDINGS, STRESSES, TRADES


@command({"Options": [STRESSES, HOLDINGS, TRADES, OUT], **BOOK, "Sampling": SAMPLING_OPTIONS})
def stress(run: Run) -> None:
    """Measure today's book, and a proposed one, under each stress.

    `cvar-opt init` writes a file of standard stresses to start from.
    """
    from cvar_opt.jobs.stress.run import stress
    from cvar_opt.output.stress_summaries import stress_table

    run.will_write("stresses.csv", "result.json")
    settings, sampler = run.given("holdings", "trades", "alpha", "seed", "samples"), load_sampler(run.options)
    model = run.model()
    with run.working():
        result = stress(model, run.options["stresses"], sampler=sampler, **settings)
    run.deliver(result, [stress_table([result.base, *result.stresses], result.alpha)])
