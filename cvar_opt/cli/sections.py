"""What several commands share: their sections of flags, and the mandate that these state."""

import click

from cvar_opt.cli.import_options import IMPORT_OPTIONS
from cvar_opt.cli.mandate_options import MANDATE_OPTIONS, load_mandate
from cvar_opt.cli.model_options import MODEL_OPTIONS
from cvar_opt.cli.options import PORTFOLIO_ARGUMENT, SAMPLING_OPTIONS
from cvar_opt.cli.portfolio_options import PORTFOLIO_OPTIONS
from cvar_opt.cli.run import Run, Sections

HOLDINGS = click.Option(["--holdings"], metavar="FILE", help="A proposed book, as trades.csv, in place of today's.")
TRADES = click.Option(["--trades"], metavar="FILE", help="What if: the id and trade of just the rows that change.")
STRESSES = click.Option(["--stresses"], metavar="FILE", help="Stresses, as TOML. The mandate may name them.")

BOOK: Sections = {"Portfolio": [PORTFOLIO_ARGUMENT, *PORTFOLIO_OPTIONS], "Model": MODEL_OPTIONS}
SIMULATED: Sections = {"Mandate": MANDATE_OPTIONS, **BOOK, "Sampling": SAMPLING_OPTIONS}
SIMULATED_OR_IMPORTED: Sections = {**SIMULATED, "Imported scenarios": IMPORT_OPTIONS}


def stated_mandate(run: Run) -> object:
    """The mandate, or None where no flag states one."""
    return load_mandate(run.options) if run.given(*(str(flag.name) for flag in MANDATE_OPTIONS)) else None
