"""The `stress` command."""

from cvar_opt.cli.import_options import IMPORT_OPTIONS
from cvar_opt.cli.options import OUT, SAMPLING_OPTIONS, load_sampler
from cvar_opt.cli.run import Run, command
from cvar_opt.cli.sections import BOOK, HOLDINGS, STRESSES, TRADES


@command(
    {
        "Options": [STRESSES, HOLDINGS, TRADES, OUT],
        **BOOK,
        "Sampling": SAMPLING_OPTIONS,
        "Imported scenarios": IMPORT_OPTIONS,
    }
)
def stress(run: Run) -> None:
    """Measure today's book, and a proposed one, under each stress.

    `cvar-opt init` writes a file of standard stresses to start from.
    """
    from cvar_opt.jobs.stress.run import stress
    from cvar_opt.output.stress_summaries import stress_table

    run.will_write("stresses.csv", "result.json")
    settings = run.given("holdings", "trades", "alpha", "seed", "samples")
    sampler = load_sampler(run.options)
    source, book = run.source()
    with run.working():
        result = stress(source, run.options["stresses"], portfolio=book, sampler=sampler, **settings)
    run.deliver(result, [stress_table([result.base, *result.stresses], result.alpha)])
