"""The `study` command."""

import click

from cvar_opt.cli.mandate_options import MANDATE_OPTIONS
from cvar_opt.cli.model_options import MODEL_OPTIONS
from cvar_opt.cli.options import CLUSTER, OUT, SAMPLER_NAMES, SAMPLES, refuse_unused
from cvar_opt.cli.portfolio_options import PORTFOLIO_OPTIONS
from cvar_opt.cli.run import Run, command
from cvar_opt.cli.sections import BOOK, stated_mandate


@command(
    {
        "Options": [
            click.Option(["--repetitions"], type=int, metavar="N", help="Runs of each sampler.  [default: 50]"),
            click.Option(["--sampler"], type=SAMPLER_NAMES, multiple=True, help="Repeatable.  [default: all]"),
            SAMPLES,
            CLUSTER,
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
    from cvar_opt.jobs.study.repeat import study
    from cvar_opt.output.study_summaries import study_tables

    charts = [f"{chart}_{name}.png" for chart in ("weights", "risk") for name in SAMPLER_NAMES.choices]
    run.will_write("repetitions.csv", "result.json", *charts)
    model = None
    if run.options["portfolio"]:
        model = run.model()
    else:
        refuse_unused(run.options, [*PORTFOLIO_OPTIONS, *MODEL_OPTIONS], "in Tilke's study. Name a portfolio's file")
    settings = run.given("repetitions", "samples", "alpha", "seed")
    with run.working():
        result = study(model, samplers=run.options["sampler"] or None, mandate=stated_mandate(run), **settings)
    run.deliver(result, study_tables(result))
