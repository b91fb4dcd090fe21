"""The `simulate` command."""

import json
from typing import Any

import click

from cvar_opt.cli.options import OUT, load_sampler
from cvar_opt.cli.run import Run, command
from cvar_opt.cli.sections import HOLDINGS, SIMULATED, stated_mandate
from cvar_opt.common.log import stage
from cvar_opt.errors import InputError


@command(
    {
        "Options": [
            OUT,
            click.Option(["--format"], type=click.Choice(["csv", "parquet"]), help="[default: csv]"),
            HOLDINGS,
        ],
        **SIMULATED,
    }
)
def simulate(run: Run) -> None:
    """Write scenarios and their likelihood ratios to --out DIR.

    They are the scenarios that optimize solves on with the same flags; --holdings aims them at one book instead.
    """
    from cvar_opt.common.checks import DEFAULT_ALPHA
    from cvar_opt.jobs.record import as_record, record_head
    from cvar_opt.jobs.simulate import simulate
    from cvar_opt.output.scenario_files import file_names, write_scenarios
    from cvar_opt.scenarios.file_format import EXPECTED_LOSSES_STEM, LIKELIHOODS_STEM, SCENARIOS_STEM

    if not run.options["out"]:
        raise InputError("simulate needs a folder to write to. Give --out DIR.")
    settings: dict[str, Any] = {"alpha": DEFAULT_ALPHA, "seed": 0} | run.given("alpha", "seed")
    choices = run.given("samples", "holdings")
    choices |= {"mandate": stated_mandate(run), "sampler": load_sampler(run.options)}
    model = run.model()
    stems = (SCENARIOS_STEM, LIKELIHOODS_STEM, EXPECTED_LOSSES_STEM)
    run.will_write(*(f"{stem}.{run.options.get('format') or 'csv'}" for stem in stems))
    with run.working():
        scenarios = simulate(model, **settings, **choices)
    with run.working(), stage("Writing the files"):
        first, _ = write_scenarios(scenarios, run.options["out"], **run.given("format"))
    written = [first.with_name(name) for name in file_names(scenarios, first.suffix[1:])]
    notes = run.notes + scenarios.notes
    run.terminal.closing(notes)
    run.terminal.line(f"Wrote {len(scenarios):,} scenarios: {', '.join(map(str, written))}")
    if run.terminal.json_only:
        record = as_record(record_head(**settings) | {"samples": len(scenarios)} | run.record, notes)
        run.terminal.json(json.dumps(record | {"files": [str(path) for path in written]}, indent=2))
