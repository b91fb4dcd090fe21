"""From a holdings file, its side tables, a benchmark and assumptions to a checked `Portfolio`."""

import datetime
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from cvar_opt.common.confirm import Readings, confirming
from cvar_opt.common.log import stage
from cvar_opt.common.notes import Notes
from cvar_opt.common.text import use_dialect
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assume, read_assumptions
from cvar_opt.portfolio.maturities import read_date
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.portfolio import assumed, derived_fields, headers, yields
from cvar_opt.readers.portfolio.benchmark import add_benchmark
from cvar_opt.readers.portfolio.currencies import find_currencies
from cvar_opt.readers.portfolio.defaults import mark_defaulted, warn_of_bad_loans
from cvar_opt.readers.portfolio.durations import fitted_date, settle_durations
from cvar_opt.readers.portfolio.export import Instructions, read_export
from cvar_opt.readers.portfolio.fields import Reading
from cvar_opt.readers.portfolio.filters import Filter
from cvar_opt.readers.portfolio.issuers import group_issuers
from cvar_opt.readers.portfolio.joins import Join, SideTable
from cvar_opt.readers.portfolio.kinds import is_on_tape
from cvar_opt.readers.portfolio.ratings import settle_paired_ratings, warn_of_national_ratings
from cvar_opt.readers.portfolio.risk_free import RiskFree, spreads_from_yields
from cvar_opt.spelling import flag
from cvar_opt.tables.source import TableLike, exists
from cvar_opt.tables.table import Table, read_table


def read_portfolio(
    source: TableLike,
    *,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    join: Join | Sequence[Join] = (),
    where: Filter | None = None,
    exclude: Filter | None = None,
    lgd: float | None = None,
    pd_floor: float | None = None,
    obligor_pd: str | None = None,
    assume: Assume | None = None,
    risk_free: RiskFree | None = None,
    base_currency: str | None = None,
    average_rating: str | None = None,
    benchmark: TableLike | None = None,
    as_of: datetime.date | str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    confirm: Readings = (),
) -> Portfolio:
    """Read a table of positions. `notes` on the result says how, and what was assumed.

    Only a size is required. A model that needs a PD or an LGD says what to supply.

    Args:
        source: a CSV, workbook or Parquet file, or a DataFrame, with a row for each position.
        columns: field → header, "FILE:HEADER" or the column's number from 1. "@row" numbers the rows as ids, or makes
            each its own obligor; "@terms" makes ids of name, coupon and maturity; and "@none" leaves a field unread.
            Other fields are found by their usual headers.
        units: field → "fraction", "percent", "bp" or "amount"; for maturity "years", "days", "dmy" or "mdy"; for side
            "protection" or "credit". Otherwise the header or the cells decide.
        join: side tables, each a source or (source, the portfolio's column, its own column).
        where: column → a value or a list of them. Only rows that have one in every such column are kept.
        exclude: the same, for rows to leave out.
        lgd: the LGD, as a fraction, of positions that have none.
        pd_floor: the least PD, as a fraction.
        obligor_pd: "highest" or "mean", to settle an obligor whose bonds have different PDs.
        assume: "corporate-bonds", or a TOML file or dictionary that changes some of its figures. It fills the
            ratings, PDs, LGDs and spreads that the files leave open, and the models draw on it too.
        risk_free: a yearly rate as a fraction, or a table of rates by term, which may be a history. A bond with no
            spread gets its yield less this rate at its term. For bonds in several currencies, give one for each, as
            {"USD": 0.045, "EUR": "bunds.csv"}.
        base_currency: the currency that the others are hedged into, such as "EUR". By default it is the largest.
        average_rating: the portfolio's average rating, such as "A-", to which the ratings that `assume` implies from
            spreads are fitted. The average is that of Moody's rating factors, weighted by exposure.
        benchmark: an index's holdings, in any form that `source` may have. It gives the column `benchmark`, of weights
            that add up to 1, and the bonds that are not held become candidates to buy.
        as_of: the date of the holdings, as a date or "2025-12-31". By default it is the one that the file states.
        decimal: "point" or "comma", for files in which 1,234 could mean either.
        encoding: the text encoding of the files that are not Unicode, such as "cp1250". By default it is Windows-1252.
        confirm: the readings that a refusal has offered to confirm, such as "one-currency".
    """
    _check_options(lgd, pd_floor, obligor_pd)
    with stage("Reading the portfolio"), use_dialect(encoding=encoding, decimal=decimal), confirming(confirm):
        assumptions = None if assume is None else read_assumptions(assume)
        average = assumed.average_notch(average_rating, assumptions)
        table = read_table(source, role="portfolio")
        choices = {headers.canonical_field(name, flag("column")): str(label) for name, label in (columns or {}).items()}
        stand_alone = choices.get("obligor") == headers.ROW_NUMBERS
        given = Instructions(
            choices=choices | {"obligor": headers.NO_COLUMN} if stand_alone else choices,
            units={headers.canonical_field(name, flag("unit")): unit for name, unit in (units or {}).items()},
            sides=[SideTable.read(side) for side in _listed(join)],
            where=where or {},
            exclude=exclude or {},
            lgd=lgd,
            assumes=assumptions is not None,
            as_of=None if as_of is None else read_date(as_of),
        )
        fields = read_export(table, given)
        if benchmark is not None:
            add_benchmark(fields, read_table(benchmark, role="benchmark"), given)
        fields.assumed["on_tape"] = is_on_tape(fields)
        yields.drop_placeholder_spreads(fields)
        currencies = find_currencies(fields, base_currency)
        settle_paired_ratings(fields)
        if not stand_alone:
            group_issuers(fields, given, settles_pds=obligor_pd is not None)
        mark_defaulted(fields)
        settle_durations(fields, estimates=assumptions is not None)
        if risk_free is not None:
            spreads_from_yields(fields, risk_free, currencies)
        derived_fields.fill_lgd(fields, lgd)
        if assumptions is not None:
            assumed.fill(fields, assumptions, average)
        derived_fields.settle_pd(fields, pd_floor, obligor_pd)
        yields.compare_within_issuers(fields)
        warn_of_national_ratings(fields)
        warn_of_bad_loans(fields)
        book = Portfolio(
            pd.DataFrame(fields.values),
            notes=fields.notes,
            locate=fields.locate,
            left_out=fields.left_out,
            headers=fields.headers,
            as_of=fields.as_of,
            fitted_date=fitted_date(fields),
            base_currency=currencies.base,
            assumptions=assumptions,
            assumed=fields.assumed,
            outliers=fields.outliers,
            dirty_prices=fields.dirty_prices,
            pd_unit=fields.readings.get("pd", Reading("fraction")).unit,
            confirm=confirm or (),
        )
    book.notes = Notes(reconciliation=(_totals(table, book),)) + book.notes
    return book


def _check_options(lgd: float | None, pd_floor: float | None, obligor_pd: str | None) -> None:
    for option, value in (("lgd", lgd), ("pd-floor", pd_floor)):
        if value is not None and not 0 <= value <= 1:
            hint = f" For {value:g}% write {value / 100:g}." if 1 < value <= 100 else ""
            raise InputError(f"{flag(option)} is {value:g}. Give a fraction from 0 to 1.{hint}")
    if obligor_pd is not None and obligor_pd not in derived_fields.OBLIGOR_PDS:
        raise InputError(f"{flag('obligor-pd')} is {obligor_pd!r}. Give highest or mean.")


def _listed(join: Join | Sequence[Join]) -> Sequence[Join]:
    if isinstance(join, str | os.PathLike | pd.DataFrame):
        return [join]
    # (table, "issuer", "name") is one join, where a tuple of three files is three.
    is_one = (
        isinstance(join, tuple) and len(join) == 3 and all(isinstance(key, str) and not exists(key) for key in join[1:])
    )
    return [cast(Join, join)] if is_one else join


def _totals(table: Table, book: Portfolio) -> str:
    is_candidate = (book.exposure == 0) & ~book.names_seller
    counts = [*sorted(Counter(book.kinds[~book.is_debt]).items()), ("to buy", np.count_nonzero(is_candidate))]
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts if count)
    figures = {"exposure": book.total_exposure}
    if "par" in book.table:
        figures["par"] = float((book.reference_par * book.today)[book.in_budget].sum())
    if book.protection.any():
        figures["protection"] = float(book.protection @ book.today)
    figures["PD × LGD loss"] = float(book.expected_default_losses() @ book.today)
    totals = ", ".join(f"{name} {_amount(value)}" for name, value in figures.items() if not np.isnan(value))
    return (
        f"{table.name}: {len(table):,} rows read, {len(book):,} positions{f' ({kinds})' if kinds else ''}, "
        f"{len(book.obligors):,} obligors; {totals}."
    )


def _amount(value: float) -> str:
    return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:.7g}"
