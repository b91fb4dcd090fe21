"""Telling bonds from cash, protection and what no model here values: by a column of types, or by names and sectors."""

import re
from functools import lru_cache

import numpy as np

from cvar_opt.common.arrays import Flags, of_cells
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import CURRENCY, header_key, is_missing, label_key, quoted
from cvar_opt.common.notes import listing
from cvar_opt.portfolio.checks import NO_DURATION
from cvar_opt.portfolio.kinds import names_facility
from cvar_opt.readers.portfolio.columns import Column, holding
from cvar_opt.readers.portfolio.fields import Fields, as_text
from cvar_opt.readers.portfolio.names import is_company
from cvar_opt.readers.portfolio.one_book import naming_column
from cvar_opt.spelling import flag

_UNSUPPORTED = "derivative"
# The first that fits decides: a credit default swap is a swap, a bond future a future, and an FX loan a loan.
_PATTERNS = {
    "cds": r"cds|credit default swaps?|credit insurance|credit protection|(^|bought |buy |sold |sell )protection"
    r"|guarantees? (received|bought|taken)|(received|bought) guarantees?",
    "future": r"^((us|euro|ultra|long|short|\d+ ?(y|yr|year)?|t|bonds?|notes?|bund|bobl|schatz|gilt|treasury|ust"
    r"|government|govt|fixed income|interest|rates?|ir) )*(futures?|fut)( contracts?)?$",
    "loan": r"(loans?|facility|facilities|overdrafts?|guarantees?)$",
    _UNSUPPORTED: r"futures?|fut|swaps?|swaptions?|forwards?|fwd|fx|options?|derivatives?|irs|trs|cdx|itraxx|equity"
    r"|equities|warrants?|etfs?|(common|ordinary) (stocks?|shares?)|^(stocks?|shares?)$",
    "bond": r"bonds?|notes?|loans?|fixed income|corp|corporates?|debt|debentures?|government|govt|sovereign|treasury"
    r"|bills?|frn|mtn|senior|subordinated|anleihe|revolvers?|revolving|rcf|overdrafts?|guarantees?|facility"
    r"|facilities|mortgages?|leases?|credit lines?|(letters?|lines?) of credit|leasing|factoring|standby"
    r"|(trade|project|asset|export|acquisition) finance",
}
_KINDS = {kind: re.compile(rf"\b({pattern})\b") for kind, pattern in _PATTERNS.items()}
# Cash is riskless, so every word must say so: "Local Currency" and "Cash CLO" are credit.
_CASH_WORDS = r"cash|money market|mmf|margins?|currency|kasse"
_CASH = re.compile(
    rf"(?=.*\b({_CASH_WORDS})\b)(({_CASH_WORDS}|and|or|other|net|foreign|equivalents?|equiv|collateral|balances?"
    rf"|accounts?|funds?|deposits?|derivatives|variation|initial|{CURRENCY.lower()})( |$))+"
)
# A positive amount is protection bought on one name, which these are not.
_OTHER_CDS = re.compile(r"\b(sold|sell|seller|short|written|index|cdx|itraxx|tranche|options?|swaptions?)\b")
_LENDING = re.compile(
    r"loan|facilit|revolv|overdraft|borrower|client|customer|debtor|drawn|exposure at default"
    r"|\b(ead|rcf|guarantees?)\b",
    re.IGNORECASE,
)
_DESCRIBES = re.compile(r"name|descr|sector|industry|class|type|category|ticker|instrument|security|product")
_DERIVATIVE = re.compile(r"\b(cds|cdx|itraxx|swaps?|swaptions?|derivatives?|irs|trs|fwd|fut)\b")
# Firms have these words too, but mostly at the start of their names: Forward Air, Option Care Health.
_EVERYDAY_DERIVATIVE = re.compile(r"(^|\w.*\b)(futures?|forwards?|options?|fx)$|\w.*\b(futures?|forwards?|options?)\b")
_SHARE = re.compile(r"\b(equity|equities|warrants?|etf|(common|ordinary) (stock|shares?))\b")
_NEAR_CASH = re.compile(
    r"\b(cash|money market|mmf|margins?|collateral|repos?|treps|receivables?|payables?|net (current|other) assets"
    rf"|other (net )?assets)\b|^(({CURRENCY.lower()}|euro|us dollars?)( currency)?)$"
)
# Fixed to floating, in a bond's name.
_FIXED = re.compile(r"fx[ /-](to[ -])?(frn|flt|float|fx)")


def kind_of(text: str) -> str | None:
    """A kind of `ROLES`, "derivative", or None for words that say nothing of it."""
    if text == "CDs":  # Certificates of deposit.
        return None
    words = " ".join(re.findall(r"[^\W_]+", label_key(text)))
    if words == "defaulted":
        return words
    if _CASH.fullmatch(words):
        return "cash"
    kind = next((kind for kind, pattern in _KINDS.items() if pattern.search(words)), None)
    if kind == "loan":
        return "bond"
    return _UNSUPPORTED if kind == "cds" and _OTHER_CDS.search(words) else kind


def read_kinds(column: Column, journal: Journal) -> np.ndarray:
    """Each position's kind from a column of instrument types, "" where that is blank."""
    cells = column.cells
    kinds = {cell: "" if is_missing(cell) else kind_of(cell) for cell in dict.fromkeys(cells)}
    unknown = [cell for cell, kind in kinds.items() if kind is None]
    refused = [cell for cell, kind in kinds.items() if kind == _UNSUPPORTED]
    if header_key(column.header) == "kind":
        refused += unknown
    if refused:
        leave_out = flag("exclude", {column.label: refused})
        rows = column.rows[np.isin(cells, refused)]
        # A share that is left from a restructuring can lose only its market value, but a derivative far more.
        are_shares = all(re.search("(?i)^(equit(y|ies)|warrants?|.*(stock|share|etf)s?)$", cell) for cell in refused)
        problem = (
            "is not a bond, cash, a bond future or protection bought on one name. Leave such rows out with "
            f"{leave_out}, or take every row as a bond with {flag('column', {'kind': '@none'})}. Protection sold is a "
            "cds with a negative exposure"
        )
        column.refuse(rows[0], problem, rows if are_shares else None)
    journal.assume(f"{column.name}: taken as bonds", map(quoted, unknown))
    return np.array([kinds[cell] or "" for cell in cells], dtype=object)


def is_on_tape(fields: Fields) -> Flags:
    """All the rows if the file has the headers of a loan tape, and otherwise none."""
    headers = [column.header for field in ("id", "obligor", "exposure") for column in fields.sources.get(field, ())]
    return np.full(len(fields), "drawn" in fields.described or any(map(_LENDING.search, headers)))


def is_loan(fields: Fields) -> Flags:
    """The rows that the file calls loans, or all of them if its headers are those of a loan tape."""
    loans = is_on_tape(fields)
    for column in fields.sources.get("kind", ()):
        # A benchmark's candidates follow the file's own rows.
        loans[: len(column.rows)] |= names_facility(column.cells)
    return loans


def mark_plain_cash(fields: Fields) -> None:
    """Take as cash the rows of no stated kind or PD whose name or sector says so in every word."""
    is_unmarked = (fields.labels("kind") == "") & ~(fields.floats("pd") > 0)
    is_cash = _readings(fields.columns, is_unmarked)["cash"]
    if is_cash.any():
        _mark_cash(fields, is_cash)
        fields.assume("Taken as cash, by their names or sectors", items=_shown(fields, is_cash))


def check_futures(fields: Fields) -> None:
    """Refuse the futures with no duration, which is all that tells one on bonds from one on shares or currencies."""
    lacking = (fields.labels("kind") == "future") & (np.nan_to_num(fields.floats("duration")) == 0)
    if lacking.any():
        column = naming_column([*fields.sources["kind"], *fields.columns], lacking, prefer_ids=False)
        leave_out = flag("exclude", {column.label: list(dict.fromkeys(column.cells[lacking]))})
        fields.refuse(lacking, "duration", f"{NO_DURATION} Or leave such rows out with {leave_out}.")


def check_lookalikes(fields: Fields) -> None:
    """Refuse the rows that may be no bonds. A PD, a rating or a maturity shows a debt, but not against a swap."""
    kinds = holding(fields.columns, "kind")
    is_open = fields.is_debt
    if kinds is not None and header_key(kinds.header) == "kind":
        is_open &= kinds.cells == ""
    readings = _readings(fields.columns, is_open)
    has_terms = (fields.floats("pd") > 0) | fields.is_given("rating") | fields.is_given("maturity")
    is_bare = (fields.labels("kind") == "") & ~has_terms
    is_share = is_bare & readings["share"]
    # A derivative's market value says nothing of its size.
    is_other = readings["derivative"]
    if fields.matter(is_share):
        is_other |= is_share
    if is_other.any():
        problem = _problem(fields, is_other, "a derivative or a share, which no model here values")
        remedy = " In a column of kinds, protection on one name is marked cds, and a bond future is marked future."
        fields.confirm("bonds", problem + remedy, meaning="such rows are bonds")
    is_near_cash = is_bare & ~is_other & readings["near cash"]
    if fields.matter(is_near_cash):
        problem = _problem(fields, is_near_cash, "cash or the like") + " Give a bond its rating or PD."
        fields.confirm("cash", problem, meaning="such rows are cash")
        _mark_cash(fields, is_near_cash)


def _readings(columns: list[Column], rows: Flags) -> dict[str, Flags]:
    """For each thing that a row may be, those of `rows` of which some cell reads so."""
    found = {reading: np.zeros(len(rows), bool) for reading in ("cash", "derivative", "share", "near cash")}
    for column in columns:
        if {"id", "obligor"} & set(column.fields) or _DESCRIBES.search(column.header.casefold()) or not column.header:
            read = of_cells(_reading, column.cells[rows])
            for reading, flags in found.items():
                flags[rows] |= read == reading
    return found


@lru_cache(8192)
def _reading(cell: str) -> str:
    text = _FIXED.sub(" ", cell.casefold().replace("_", " "))
    is_derivative = _DERIVATIVE.search(text) and cell != "CDs"
    is_everyday = _EVERYDAY_DERIVATIVE.match(text)
    if not (is_derivative or is_everyday or _SHARE.search(text) or _NEAR_CASH.search(text) or "kasse" in text):
        return ""
    if kind_of(cell) == "cash":
        return "cash"
    if is_derivative or (is_everyday and (text.startswith("fx") or not is_company(text))):
        return "derivative"
    if is_company(text):
        return ""
    if _NEAR_CASH.search(text):
        return "near cash"
    # Equity Residential issues bonds.
    return "share" if _SHARE.search(text) and not re.search(r"equit(y|ies) (?!index|fund|shares)\w", text) else ""


def _mark_cash(fields: Fields, rows: Flags) -> None:
    fields.values["kind"] = as_text(np.where(rows, "cash", fields.labels("kind")))


def _described_by(fields: Fields, rows: Flags) -> Column:
    telling = [column for column in fields.columns if all(map(_reading, set(column.cells[rows])))]
    return telling[0] if telling else naming_column(fields.columns, rows)


def _shown(fields: Fields, rows: Flags) -> list[str]:
    cells = _described_by(fields, rows).cells[rows]
    return [f"{row} ({quoted(cell)})" for row, cell in zip(fields.columns[0].row_names(rows), cells, strict=True)]


def _problem(fields: Fields, rows: Flags, what: str) -> str:
    column = naming_column([_described_by(fields, rows), *fields.columns], rows)
    leave_out = flag("exclude", {column.label: list(dict.fromkeys(column.cells[rows]))})
    place = f"{fields.columns[0].table.name}, {listing(_shown(fields, rows), 8)}"
    return f"{place}: this reads like {what}. Leave such rows out with {leave_out}."
