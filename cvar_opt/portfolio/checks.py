"""What must hold of every portfolio, and what its user should hear about. `Portfolio` runs these as it is built."""

import numpy as np

from cvar_opt.common.arrays import Flags
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LARGEST_FIGURE, PREFIXES, RATES, SIZES, STATE_AMOUNTS, columns_among
from cvar_opt.portfolio.kinds import ROLES
from cvar_opt.portfolio.positions import Positions
from cvar_opt.spelling import flag

_BETWEEN_0_AND_1 = ("pd", "lgd", "lgd_sd", "correlation", "probability_")
NO_DURATION = "a future moves with rates by its duration, and this has none. Give that of the bond that it delivers."


def _refuse(book: Positions, wrong: Flags, field: str, problem: str) -> None:
    """Raise at the first wrong row. `{}` in `problem` stands for its value."""
    if count := np.count_nonzero(wrong):
        value = book.table[field].iloc[int(np.argmax(wrong))]
        shown = repr(value) if isinstance(value, str) else f"{value:.10g}"
        others = f" {count - 1:,} more rows have this fault." if count > 1 else ""
        book.refuse(wrong, field, problem.replace("{}", shown) + others)


def check_positions(book: Positions) -> None:
    """Refuse blank or repeated ids, unknown kinds, and figures that are missing, infinite or out of range."""
    ids = book.table["id"]
    by_row = flag("column", {"id": "@row"})
    no_id = (
        f"there is no id. If the row is a total or a heading, leave it out with {flag('exclude', {'id': ''})}. If it "
        f"is a position, fill its id in, or number the rows with {by_row}."
    )
    _refuse(book, (ids == "").to_numpy(), "id", no_id)
    if not ids.is_unique:
        row = int(np.argmax(ids.duplicated()))
        raise InputError(
            f"{book.locate(row, 'id')}: the id {book.ids[row]!r} is repeated from "
            f"{book.locate(book.ids.index(book.ids[row]), 'id')}. Give each position its own, choose another column "
            f"with {flag('column', {'id': 'HEADER'})}, or number the rows with {by_row}."
        )
    *others, last = sorted(ROLES)
    _refuse(book, ~np.isin(book.kinds, list(ROLES)), "kind", f"the kind is {{}}. Give {', '.join(others)} or {last}.")
    for field in columns_among(book.table.columns, (*SIZES, *RATES, *PREFIXES)):
        _refuse(book, np.abs(book.numbers(field)) > LARGEST_FIGURE, field, "{} is too large a number. Correct it.")
    for field in columns_among(book.table.columns, _BETWEEN_0_AND_1):
        values = book.numbers(field)
        problem = f"{field} is {{}}, outside 0 to 1. Correct it"
        _refuse(book, values < 0, field, f"{problem}.")
        in_percent = flag("unit", {field: "percent"})
        _refuse(book, values > 1, field, f"{problem}, or give the column's scale with {in_percent}.")
    _check_sizes(book)
    if book.is_overlay.any():
        book.refuse(book.is_overlay & (np.nan_to_num(book.numbers("duration")) == 0), "duration", NO_DURATION)


def _check_sizes(book: Positions) -> None:
    exposure = book.exposure
    reference = book.numbers("reference_exposure")
    _refuse(book, np.isnan(exposure), "exposure", "there is no exposure. Fill it in; 0 marks a candidate to buy.")
    _refuse(book, reference <= 0, "reference_exposure", "{} is not a size. Give a positive amount, or leave it blank.")
    unsized = (exposure == 0) & np.isnan(reference)
    if not exposure[book.in_budget].any():
        _refuse(book, unsized, "exposure", "no position is held. Give today's exposures, or a reference_exposure.")
    for field in columns_among(book.table.columns, STATE_AMOUNTS):
        problem = "this candidate has amounts in money. Give the size they refer to in a reference_exposure column."
        _refuse(book, unsized & (np.nan_to_num(book.numbers(field)) != 0), field, problem)
    if "par" in book.table:
        par = book.numbers("par")
        problem = "the par is {}, which does not go with the exposure in sign. Correct one of them."
        is_stated = book.is_debt & ~np.isnan(par) & (exposure != 0)
        _refuse(book, is_stated & (np.sign(par) != np.sign(exposure)), "par", problem)
        _refuse(book, book.is_debt & (book.numbers("price") <= 0), "price", "the price is {}. Give it per 100 of par.")


def remarks(book: Positions) -> Notes:
    """How the sizes were understood, where that is not plain."""
    sized_by_mean = (book.exposure == 0) & np.isnan(book.numbers("reference_exposure")) & ~book.names_seller
    candidates = book.assumption(sized_by_mean, "Candidates to buy, whose multiples refer to the mean held exposure")
    is_negative = book.exposure < 0
    shorts = book.assumption(is_negative & book.is_debt, "Short positions, held today at a negative multiple")
    sold = book.assumption(is_negative & (book.credit_sign < 0), "Protection sold, since the exposure is negative")
    futures = book.assumption(book.is_overlay, "Futures bear rate risk alone, and stay outside the budget")
    return candidates + shorts + sold + futures
