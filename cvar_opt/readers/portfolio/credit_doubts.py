"""Signs that a portfolio's issuers or ratings are other than they seem."""

import numpy as np

from cvar_opt.common.notes import Notes, listing
from cvar_opt.portfolio.ratings import is_national
from cvar_opt.readers.portfolio import obligors
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.derived_fields import is_bond
from cvar_opt.readers.portfolio.field_values import Fields


def _row(column: Column, position: int | np.integer) -> str:
    return f"row {column.table.row_numbers[column.rows[position]]}"


def obligor_notes(fields: Fields) -> Notes:
    """Signs that positions of one issuer would be modelled as independent."""
    columns, bonds, names = fields.columns, is_bond(fields), fields.labels("obligor")
    alone = (names == "") & bonds
    notes = obligors.near_duplicates(names)
    if not alone.any():
        return notes
    # A benchmark's candidates follow the file's own rows.
    in_file = alone[: len(columns[0].rows)]
    notes += obligors.shared_issuer_warnings(columns, in_file)
    if alone[bonds].all():
        return notes + Notes(assumptions=("Each position is an obligor of its own.",))
    rows = [_row(columns[0], place) for place in np.flatnonzero(in_file)]
    rows += [f"the benchmark's {id_}" for id_ in fields.labels("id")[alone][len(rows) :]]
    warning = (
        f"{columns[0].table.name}: no obligor is given in {listing(rows)}, so each is an obligor of its own. "
        f"{obligors.DANGER} Name the obligor in every row."
    )
    return notes + Notes(warnings=(warning,))


def rating_notes(fields: Fields) -> Notes:
    """Ratings that rank issuers within one country."""
    warnings = []
    national = [rating for rating in dict.fromkeys(fields.labels("rating")) if is_national(rating)]
    if national:
        warnings.append(
            f"The ratings {listing(national, 3)} are on a national scale, which ranks issuers within one country only. "
            "Default and transition rates for the global scale understate their risk: use PDs made for that scale."
        )
    return Notes(warnings=tuple(warnings))
