"""A loan tape's exposures at default, from what is drawn, what may yet be, and the share of that which would be."""

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.readers.portfolio.headers import FACILITY_FIELDS, NO_COLUMN
from cvar_opt.readers.portfolio.kinds import is_loan
from cvar_opt.readers.portfolio.sizes import EAD
from cvar_opt.readers.portfolio.units import read_rates
from cvar_opt.spelling import flag


def size_facilities(fields: Fields, chosen: set[str], ccf_unit: str | None) -> Flags:
    """Give the rows that have no exposure drawn + CCF × undrawn, and say which rows those were.

    `chosen` are the fields whose column the user has named. Columns that give no size stay ordinary ones.
    """
    columns = {name: fields.described.pop(name) for name in FACILITY_FIELDS if name in fields.described}
    if not _is_tape(fields, columns, chosen):
        return np.zeros(len(fields), bool)
    if "drawn" in chosen - {"exposure"} and "drawn" in columns and "exposure" in columns["drawn"].fields:
        del fields.values["exposure"], fields.sources["exposure"]
    # Beside facilities, a hedge has its notional if the file gives one.
    rows = ~fields.is_given("exposure") & (fields.in_budget | ~fields.is_given("par"))
    if not (rows & fields.is_debt).any():
        _settle_stated_exposure(fields, columns, chosen)
        return np.zeros(len(fields), bool)
    fields.described |= columns
    drawn, undrawn = _drawn_and_undrawn(fields, columns, rows)
    is_open = fields.is_debt & (undrawn > 0)
    exposure = drawn + np.where(is_open, _factors(fields, columns, is_open, ccf_unit) * undrawn, 0.0)
    exposure = np.where(fields.in_budget, exposure, _notionals(columns, rows & ~fields.in_budget, drawn, undrawn))
    sized = rows & ~np.isnan(exposure)
    fields.values["exposure"] = pd.Series(np.where(sized, exposure, fields.floats("exposure")))
    fields.sources.setdefault("exposure", []).append(columns.get("drawn") or columns["undrawn"])
    facilities = sized & fields.is_debt & (drawn + undrawn > 0)
    drawn_total, undrawn_total = (amounts[facilities].sum() for amounts in (drawn, undrawn))
    fields.assume(
        f"The exposure at default of {np.count_nonzero(facilities):,} facilities is drawn + CCF × undrawn: "
        f"{drawn_total:,.10g} is drawn, and {undrawn_total:,.10g} undrawn. The spread is earned on that exposure."
    )
    return sized


def _settle_stated_exposure(fields: Fields, columns: dict[str, Column], chosen: set[str]) -> None:
    """With no other column for what is drawn, one headed Exposure may hold that, and the risk would be too low."""
    stated = fields.sources["exposure"][0]
    unused = listing(column.label for column in columns.values())
    is_open = "ccf" in columns and "drawn" not in columns and "exposure" not in chosen
    if is_open and not EAD.search(stated.header.casefold()):
        raise InputError(
            f"{stated.name} stands beside {unused}, so it may be what is drawn or the exposure at default. Say which "
            f"with {flag('column', {'drawn': stated.label})} or {flag('column', {'exposure': stated.label})}."
        )
    fields.assume(f"The exposure is {stated.name}, so it is not worked out from {unused}.")


def _is_tape(fields: Fields, columns: dict[str, Column], chosen: set[str]) -> bool:
    """Whether the columns are those of facilities. In a file of bonds, Outstanding is the size of the whole issue."""
    if "drawn" not in columns:
        return len(columns) > 1 and ({"undrawn", "limit"} <= set(columns) or "exposure" in fields.values)
    if {"undrawn", "ccf"} & set(columns) or "drawn" in chosen or "drawn" in columns["drawn"].header.casefold():
        return True
    return bool(is_loan(fields).any()) and ("limit" in columns or "par" not in fields.values)


def _drawn_and_undrawn(fields: Fields, columns: dict[str, Column], rows: Flags) -> tuple[Floats, Floats]:
    """Of drawn, undrawn and limit, any two give the third. Drawn is NaN for a row with none that is no candidate."""
    blank = np.full(len(fields), np.nan)
    drawn, undrawn, limit = (
        columns[name].figures(rows) if name in columns else blank for name in ("drawn", "undrawn", "limit")
    )
    if "undrawn" in columns:
        columns["undrawn"].refuse_any(undrawn > limit, "is more than the facility's limit. Correct one of them")
    if "ccf" in columns and "limit" not in columns:
        limit = np.where(rows, fields.floats("par"), np.nan)
    for name, amounts in (("drawn", drawn), ("limit", limit)):
        if name in columns:
            problem = "is negative. Write what the client owes or may draw as a positive amount, and 0 for none"
            columns[name].refuse_any(fields.is_debt & (amounts < 0), problem)
    is_unsized = np.isnan([drawn, undrawn, limit]).all(axis=0) & ~(rows & fields.is_given("reference_exposure"))
    drawn = np.where(np.isnan(drawn), np.fmax(limit - undrawn, 0), drawn)
    # A client that is over its limit has nothing left to draw.
    undrawn = np.fmax(np.where(np.isnan(undrawn), limit - drawn, undrawn), 0)
    return np.where(is_unsized, np.nan, drawn), undrawn


def _factors(fields: Fields, columns: dict[str, Column], needed: Flags, unit: str | None) -> Floats:
    """Each position's credit conversion factor, which the positions `needed` must have."""
    column = columns.get("ccf")
    factors = np.full(len(fields), np.nan) if column is None else read_rates(column, "ccf", unit)[0]
    if column is not None:
        column.refuse_any(needed & ((factors < 0) | (factors > 1)), "is outside 0 to 100%. Correct it")
    lacking = needed & np.isnan(factors)
    unread = dict.fromkeys(sorted({"undrawn", "limit"} & set(columns)) or ["par"], NO_COLUMN)
    problem = (
        "part of this facility is undrawn, but no CCF says how much of that would be drawn by a default. Give it in a "
        f"CCF column, or add a table of CCFs by product with {flag('join')}. To count only what is drawn, give "
        f"{flag('column', unread)}."
    )
    fields.refuse(lacking, "ccf", problem)
    return factors


def _notionals(columns: dict[str, Column], rows: Flags, drawn: Floats, undrawn: Floats) -> Floats:
    """The size of the contracts `rows`, which nobody draws on: whichever one of the amounts the tape gives."""
    if "drawn" in columns:
        problem = "is not the limit of this hedge, so its notional is in doubt. Give that in one column alone"
        columns["drawn"].refuse_any(rows & ~np.isnan(columns["drawn"].figures(rows)) & (undrawn > 0), problem)
    return drawn + undrawn
