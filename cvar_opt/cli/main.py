"""The `cvar-opt` command: its subcommands, and the exit code and message of each way to fail."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from typing import TextIO, cast

import click

from cvar_opt.cli.commands import frontier, init, optimize, price, reproduce, risk, simulate, stress, study
from cvar_opt.errors import CvarOptError, InputError, LimitError
from cvar_opt.output.formats import visible
from cvar_opt.output.streams import Forgiving
from cvar_opt.spelling import speaking_flags
from cvar_opt.version import __version__

# The shells' code for Ctrl-C.
_INTERRUPTED = 130
# Just under the 32 MiB at which glibc stops adapting.
_LARGEST_KEPT_BLOCK = 31 * 2**20


@click.group(
    commands=[optimize, risk, price, stress, frontier, simulate, study, reproduce, init],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="cvar-opt")
def cli() -> None:
    """Find the credit portfolio with the least tail risk.

    Start with: cvar-opt optimize bonds.csv

    Exit codes: 0 done, 1 a reproduced figure missed, 2 bad input, 3 infeasible or unbounded, 4 the solver or a limit
    stopped it.
    """


@speaking_flags()
def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit code."""
    out = Forgiving(sys.stdout)
    errors = Forgiving(sys.stderr)
    with redirect_stdout(cast(TextIO, out)), redirect_stderr(cast(TextIO, errors)):
        code = _exit_code(arguments)
        out.flush()
        if out.fault and not code:
            cause = out.fault.strerror or out.fault
            return _failed(InputError(f"Cannot write to standard output: {cause}. Send it somewhere else."))
        return code


def _exit_code(arguments: Sequence[str] | None) -> int:
    try:
        return int(cli.main(arguments, prog_name="cvar-opt", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted. No output is left half-written.", err=True)
        return _INTERRUPTED
    except MemoryError:
        remedy = "Use fewer scenarios (--samples), or state the memory there is (--memory), so that they go to disk."
        return _failed(LimitError(f"The machine ran out of memory. {remedy}"))
    except CvarOptError as error:
        return _failed(error)


def _failed(error: CvarOptError) -> int:
    click.echo("Error: " + "\n".join(visible(line) for line in str(error).split("\n")), err=True)
    return error.exit_code


def main() -> None:
    """The console script."""
    # A job holds BLAS to one thread anyway. Accelerate can be told so only now, and OpenBLAS then starts no idle ones.
    os.environ.update(VECLIB_MAXIMUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    # The libraries make a million lasting objects, which the collector would otherwise scan again and again.
    gc.set_threshold(500_000)
    # Once it has freed a block this large, glibc keeps the memory of smaller ones, and does not fault it in afresh.
    bytes(_LARGEST_KEPT_BLOCK)
    for output in (sys.stdout, sys.stderr):
        if hasattr(output, "reconfigure"):
            output.reconfigure(errors="replace")  # A narrow encoding must not lose a finished result over a "±".
    finished: list[int] = []
    # Taking the libraries apart on the way out serves nobody. Registered before theirs, this runs after their handlers.
    atexit.register(lambda: finished and os._exit(*finished))
    code = run()
    if code == _INTERRUPTED:
        # Python would wait for the threads that are still finishing their blocks.
        os._exit(code)
    finished.append(code)
    sys.exit(code)
