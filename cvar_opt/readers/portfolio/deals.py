"""A file of new deals, read like a portfolio and set beside the book as positions that are not held."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Integers
from cvar_opt.common.journal import of_a_part
from cvar_opt.common.labels import header_key, matching_columns
from cvar_opt.common.log import stage
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.portfolio import assumed, headers
from cvar_opt.readers.portfolio.clients import (
    ModelNeeds,
    check_new_clients,
    fill_from_book,
    match_clients,
    take_from_clients,
)
from cvar_opt.readers.portfolio.currencies import Currencies, find_currencies
from cvar_opt.readers.portfolio.derived_fields import floor_pds, lacks_lgd
from cvar_opt.readers.portfolio.durations import settle_durations
from cvar_opt.readers.portfolio.export import Instructions, read_export
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.readers.portfolio.ratings import settle_paired_ratings
from cvar_opt.readers.portfolio.risk_free import RiskFree, spreads_from_yields
from cvar_opt.spelling import flag, mentions
from cvar_opt.tables.source import TableLike
from cvar_opt.tables.table import Table, read_table

# Headers that say more of a new deal than of a position: its tenor is all still to run, and its amount is its size.
_IDS = ("deal", "dealid", "dealno", "dealnumber", "dealname")
_TENORS = ("tenor", "tenoryears")
_AMOUNTS = ("amount", "dealamount", "loanamount", "size", "dealsize")


@dataclass(frozen=True)
class DealFile:
    """The deals' table, and those of `read_portfolio`'s arguments for the book that hold for it where they fit."""

    source: TableLike
    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    lgd: float | None = None
    pd_floor: float | None = None
    risk_free: RiskFree | None = None


class WithDeals(NamedTuple):
    """The `deals` are the last rows of the `portfolio`, where one that has an id of the book's goes by another."""

    portfolio: Portfolio
    deals: Integers
    ids: list[str]


def with_deals(book: Portfolio, deals: DealFile | TableLike, needs: ModelNeeds | None) -> WithDeals:
    """The book and then the deals, each with its size as its reference exposure. `needs` is None with no model."""
    file = deals if isinstance(deals, DealFile) else DealFile(deals)
    with stage("Reading the deals"):
        table = read_table(file.source, role="deals")
        fields = _read(table, _instructions(table, file, book))
        _check_rows(fields)
        _check_pd_unit(fields, book)
        settle_paired_ratings(fields)
        clients = match_clients(fields, book)
        take_from_clients(fields, book, clients, file.pd_floor or 0.0)
        if file.lgd is not None:
            fields.fill("lgd", lacks_lgd(fields), file.lgd, f"LGD is {100 * file.lgd:g}% where a deal has none")
            fields.assumed.pop("lgd", None)
        fill_from_book(fields, book, clients)
        if needs is not None:
            check_new_clients(fields, book, clients < 0, needs)
        _complete(fields, file, book)
        present = np.count_nonzero(clients >= 0)
        counts = f"{len(fields):,} deal{'s' if len(fields) > 1 else ''}, {present:,} with present clients"
        notes = Notes(reconciliation=(f"{table.name}: {counts}.",)) + of_a_part(
            fields.notes, "In the deals", book.notes
        )
        held = {*book.ids, *book.left_out}
        ids = {f"{label} (deal)" if label in held else label: label for label in fields.labels("id")}
        rows = _as_candidates(fields, book).assign(id=list(ids))
        joined = book.extended(rows, fields.assumed, fields.locate, notes)
    if len(joined) == len(book):
        raise InputError(f"{table.name}: every deal is a hedge that has expired. Correct their maturities.")
    return WithDeals(joined, np.arange(len(book), len(joined)), [ids[label] for label in joined.ids[len(book) :]])


def _read(table: Table, given: Instructions) -> Fields:
    """The reader's remedies are options, which here would change how the book is read too."""
    try:
        return read_export(table, given)
    except InputError as error:
        if not any(mentions(str(error), option) for option in ("column", "unit")):
            raise
        raise InputError(
            f"{error} That option would hold for the book too. For the deals alone, say it in their header, as in "
            "'Exposure', 'PD (%)' or 'Margin (bp)'."
        ) from error


def _instructions(table: Table, file: DealFile, book: Portfolio) -> Instructions:
    named = {headers.canonical_field(name, flag("column")): label for name, label in file.columns.items()}
    # A number is a column of the book's file, which the deals' share only if they too have no header.
    choices = {
        name: label
        for name, label in named.items()
        if label == headers.NO_COLUMN or not table.has_header or matching_columns(label, table.header)
    }
    choices = _own_headers(table, choices) | choices
    units = {headers.canonical_field(name, flag("unit")): unit for name, unit in file.units.items()}
    units = {
        name: unit
        for name, unit in units.items()
        if choices.get(name) != headers.NO_COLUMN
        and (name in choices or any(headers.rank(header, name) is not None for header in table.header))
    }
    # A blank PD or LGD is no fault here, since the book may fill it.
    return Instructions(choices, units, [], {}, {}, lgd=file.lgd, assumes=True, as_of=book.as_of)


def _own_headers(table: Table, chosen: Mapping[str, str]) -> dict[str, str]:
    """By field, the headers that only a list of deals is taken to mean so."""

    def fitting(name: str) -> list[str]:
        return [chosen[name]] if name in chosen else [each for each in table.header if headers.rank(each, name)]

    def among(keys: tuple[str, ...]) -> list[str]:
        return [header for header in table.header if header_key(header) in keys]

    found = {"id": among(_IDS), "maturity": [] if fitting("maturity") else among(_TENORS)}
    if not any(map(fitting, ("exposure", "par", "drawn", "undrawn"))):
        # Nothing is drawn on a new facility yet. With no CCF, all of it will be.
        sized = ("limit", "undrawn") if fitting("ccf") else ("exposure",)
        found |= dict.fromkeys(sized, fitting("limit") or among(_AMOUNTS))
    return {name: labels[0] for name, labels in found.items() if labels}


def _check_pd_unit(fields: Fields, book: Portfolio) -> None:
    """A whole book shows that its PDs are in percent by those above 1, which a few deals may lack."""
    if book.pd_unit != "fraction" and fields.inferred_unit("pd") == "fraction":
        raise InputError(
            f"{fields.sources['pd'][0].name}: the book's PDs are in {book.pd_unit}, and these may be too, or "
            f"fractions. Head the column 'PD ({book.pd_unit})' or 'PD (fraction)'."
        )


def _check_rows(fields: Fields) -> None:
    if fields.id_origin == headers.ROW_NUMBERS:
        fields.values["id"] = "Deal " + fields.values["id"]
    fields.refuse(fields.labels("id") == "", "id", "there is no id. Give each deal one.")
    fields.refuse(fields.values["id"].duplicated().to_numpy(), "id", "this id is repeated. Give each deal its own.")
    fields.refuse(~fields.is_dealt, "kind", "cash is no deal, and uses no capital. Leave this row out.")
    exposure = fields.floats("exposure")
    sizes = np.where(exposure == 0, fields.floats("reference_exposure"), exposure)
    problem = f"a deal needs an exposure above 0. To measure a sale, give risk its {flag('trades')}."
    fields.refuse(~(sizes > 0), "exposure", problem)
    fields.values["exposure"] = pd.Series(sizes)


def _complete(fields: Fields, file: DealFile, book: Portfolio) -> None:
    """The steps of `read_portfolio` that fill a row from its own cells."""
    fields.assumed["on_tape"] = np.full(len(fields), book.is_assumed("on_tape").any())
    has_base = bool(book.base_currency) and "currency" in fields.headers
    currencies = find_currencies(fields, book.base_currency if has_base else None)
    if not currencies.base:
        currencies = Currencies(np.full(len(fields), book.base_currency, object), book.base_currency)
    settle_durations(fields, estimates=book.assumptions is not None)
    if file.risk_free is not None and (fields.is_debt & fields.is_given("yield") & ~fields.is_given("spread")).any():
        spreads_from_yields(fields, file.risk_free, currencies)
    if book.assumptions is not None:
        assumed.fill(fields, book.assumptions, None)
    if file.pd_floor is not None:
        floor_pds(fields, file.pd_floor)


def _as_candidates(fields: Fields, book: Portfolio) -> pd.DataFrame:
    """The deals' rows under the book's headers, with nothing held."""
    rows = pd.DataFrame(fields.values)
    exposure, par = fields.floats("exposure"), fields.floats("par")
    if "par" in rows:
        # A candidate holds no par, so its price says what its claim is.
        rows["price"] = np.where(par > 0, 100 * exposure / np.where(par > 0, par, 1), fields.floats("price"))
    rows = rows.drop(columns="par", errors="ignore").assign(exposure=0.0, reference_exposure=exposure)
    spelled = {header_key(header): header for header in book.table if header not in headers.READABLE}
    renamed = {header: spelled.get(header_key(header), header) for header in rows if header not in headers.READABLE}
    renamed |= {header: book.headers.get(name, name) for name, header in fields.headers.items()}
    if "currency" in rows and "currency" not in fields.headers:
        # These are the codes as read, beside which the deals' own column says nothing more.
        rows = rows.drop(columns=[header for header in rows if header != "currency" == header_key(header)])
        renamed["currency"] = book.headers.get("currency", "currency")
    rows = rows.rename(columns=renamed)
    if not rows.columns.is_unique:
        twice = rows.columns[rows.columns.duplicated()][0]
        raise InputError(f"{fields.columns[0].table.name}: two columns stand for the book's {twice}. Keep one.")
    return rows
