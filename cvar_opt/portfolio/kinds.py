"""The kinds of position. Each fills the same columns, and the rest of the package reads those and not the kind."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, of_cells
from cvar_opt.common.journal import assumption
from cvar_opt.common.notes import Notes


class Role(NamedTuple):
    """What a kind of position does in a book.

    Attributes:
        in_budget: whether it is paid for, so that its size is a market value which counts in the budget.
        credit_sign: 1 if it loses when its obligor defaults, −1 if it gains, and 0 if it has no credit risk.
        is_dealt: whether a change in it is an order. One that is not dealt settles the orders.
        carry: whether it earns its yield (or its spread), pays a premium, or does neither.
        bears_rates: whether its value moves with riskless rates, by its duration.
        is_owed: whether it rests on an obligor, even one that has defaulted already.
        is_two_way: whether it is as ordinary to be short of it as long, so that its multiple may have either sign.
    """

    in_budget: bool
    credit_sign: float
    is_dealt: bool
    carry: Literal["yield", "premium", "none"] = "none"
    bears_rates: bool = False
    is_owed: bool = False
    is_two_way: bool = False


ROLES = {
    "bond": Role(in_budget=True, credit_sign=1.0, is_dealt=True, carry="yield", bears_rates=True, is_owed=True),
    "cds": Role(in_budget=False, credit_sign=-1.0, is_dealt=True, carry="premium", is_owed=True),
    "cash": Role(in_budget=True, credit_sign=0.0, is_dealt=False, carry="yield"),
    # A bond in default has had its loss. It is carried at its market value, earns nothing and may be sold.
    "defaulted": Role(in_budget=True, credit_sign=0.0, is_dealt=True, is_owed=True),
    "future": Role(in_budget=False, credit_sign=0.0, is_dealt=True, bears_rates=True, is_two_way=True),
}


_FACILITY = re.compile(
    r"loan|facilit|revolv|overdraft|guarantee|mortgage|leas(e|ing)|credit line|of credit|factoring|standby"
    r"|\b(rcf|(trade|project|asset|export|acquisition) finance)\b",
    re.IGNORECASE,
)
_SECURITY = re.compile(
    r"\b(bonds?|notes?|debentures?|bills?|frn|mtn|paper|securit(y|ies)|backed|obligations?|anleihen?)\b", re.IGNORECASE
)


def names_security(words: np.ndarray) -> Flags:
    """Which of the instrument types `words` are those of securities, as a guaranteed bond or a loan note is."""
    return of_cells(_SECURITY.search, words, bool)


def names_facility(words: np.ndarray) -> Flags:
    """Which of the instrument types `words` are those of a bank's usual products."""
    return of_cells(_FACILITY.search, words, bool) & ~names_security(words)


def with_risky_cash_as_bonds(columns: Mapping[str, pd.Series] | pd.DataFrame) -> tuple[dict[str, pd.Series], Notes]:
    """The columns that change once cash with a PD above 0, such as commercial paper, is a bond."""
    if "kind" not in columns or "pd" not in columns:
        return {}, Notes()
    is_risky = (columns["kind"] == "cash") & (pd.to_numeric(columns["pd"], errors="coerce") > 0)
    if not is_risky.any():
        return {}, Notes()
    # The par and the price of cash are often a count of units and the price of one.
    changed = {field: columns[field].mask(is_risky) for field in ("par", "price") if field in columns}
    changed["kind"] = columns["kind"].mask(is_risky, "bond")
    return changed, assumption("Cash that has a PD counts as a bond at par, which can default", columns["id"][is_risky])
