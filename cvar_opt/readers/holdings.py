"""A proposed book: an exposure for each id, as in the `trades.csv` that `optimize` writes."""

import pandas as pd

from cvar_opt.common.notes import Notes
from cvar_opt.common.spreadsheet_text import unguard
from cvar_opt.errors import InputError
from cvar_opt.tables.source import Source
from cvar_opt.tables.table import read_table


def read_holdings(source: Source) -> tuple[pd.Series, Notes]:
    """Exposures in money by id, from the columns `id` and `new_exposure`, or `exposure` where there is no other."""
    table = read_table(source, role="holdings", header=True)
    ids = table.find("id")
    amounts = next((found for name in ("new_exposure", "exposure") if (found := table.find(name)) is not None), None)
    if ids is None or amounts is None:
        raise InputError(f"{table.name}: holdings need the columns id and new_exposure, as in trades.csv. Rename them.")
    if table.find("new_exposure") is None and table.find("trade") is not None:
        raise InputError(f"{table.name} has trades but no new_exposure. Add that column: exposure plus trade.")
    exposures = pd.Series(
        table.numbers(amounts, required=True), index=[unguard(label) for label in table.cells[:, ids]]
    )
    said = f"{table.name}: {len(table):,} proposed holdings, from column {table.column_name(amounts)}."
    return exposures, table.notes + Notes(reconciliation=(said,))
