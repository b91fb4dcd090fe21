"""The `reproduce` command."""

import json
from typing import Any

import click

from cvar_opt.cli.run import Run, command
from cvar_opt.common.log import stage
from cvar_opt.errors import InputError
from cvar_opt.reproduce.names import CITATIONS


@command(
    {
        "Options": [
            click.Argument(["name"], type=click.Choice(list(CITATIONS)), required=False, metavar="[NAME]"),
            click.Option(["--full"], is_flag=True, help="Use the paper's draws and repetitions, which is slow."),
        ]
    }
)
def reproduce(run: Run) -> None:
    """Compute a paper's tables, and print its figures beside ours.

    NAME is tilke, glasserman-li, dunkel-weber, grundke, chan-kroese or huang; with none, all are run. The exit code
    is 1 if any figure is a miss. The others either agree with the paper, or differ from it for a reason that is shown.
    """
    from cvar_opt.jobs.record import FORMAT_VERSION, as_record
    from cvar_opt.reproduce.run import reproduce_paper
    from cvar_opt.reproduce.summaries import reproduction_tables, verdict
    from cvar_opt.version import __version__

    if run.given("alpha"):
        raise InputError("--alpha would go unused, since each paper sets its own levels. Leave it out.")
    settings: dict[str, Any] = {"full": False, "seed": 0} | run.given("full", "seed")
    results = []
    for name in [run.options["name"]] if run.options["name"] else CITATIONS:
        with run.working(), stage(f"Reproducing {name}"):
            results.append(reproduce_paper(name, **settings))
        for table, reasons in reproduction_tables(results[-1]):
            run.terminal.table(table)
            if reasons and not run.terminal.json_only:
                for line in [*reasons, ""]:
                    run.terminal.line(line)
    for result in results:
        run.terminal.line(verdict(result))
    passed = all(result.passed for result in results)
    if run.terminal.json_only:
        head = {"format_version": FORMAT_VERSION, "version": __version__, **settings, "passed": passed}
        papers = {"papers": {result.name: result.to_dict() for result in results}}
        run.terminal.json(json.dumps(as_record(head | papers | run.record, run.notes), indent=2, allow_nan=False))
    if not passed:
        raise click.exceptions.Exit(1)
