"""The rules of a user's own `Linear` limits. As in `solve` they are on the multiples x, and here always by id."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import LabelIndex, quoted, suggestion
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.lp.core.inputs import Axis
from cvar_opt.lp.core.parts import checked_linear
from cvar_opt.lp.problem import Linear
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.rules import Rule, Total, at_most_or_least
from cvar_opt.mandate.slips import check_multiples
from cvar_opt.mandate.units import Unit, figure
from cvar_opt.portfolio.portfolio import Portfolio


class OwnTotal(Total):
    """A sum in whatever unit the user's coefficients give it."""

    def size(self, limits: Floats) -> float:
        terms = np.abs(self.held) + (0.0 if self.traded is None else np.abs(self.traded))
        return max(abs(float(limits[0])), float(terms[terms > 0].mean()))


def constraint_rules(constraints: Sequence[Linear], columns: Columns) -> list[Rule]:
    """A rule for each side of each row, so that each has its own price and its own nearest value in a conflict."""
    if constraints:
        columns.assume("Your own constraints are sums of coefficients times multiples, and today's holding is 1×.")
    return [rule for place, each in enumerate(constraints) for rule in _rules(f"constraints[{place}]", each, columns)]


def _rules(key: str, given: Linear, columns: Columns) -> Iterator[Rule]:
    book = columns.portfolio
    if given.per_auxiliary is not None:
        raise InputError(f"{key} has per_auxiliary, but only `solve` has such variables. Leave it out.")
    per_trade = None if given.per_trade is None else _by_id(f"{key}.per_trade", given.per_trade, book)
    whole = replace(given, matrix=_by_id(f"{key}.matrix", given.matrix, book), per_trade=per_trade)
    held, traded, lower, upper = checked_linear(key, whole, Axis(len(book), book.ids), Axis(0))
    count = held.shape[0]
    labelled = (Axis.of_rows(key, table, count).labels for table in (whole.matrix, per_trade))
    names = next(filter(None, labelled), None)
    for row in range(count):
        place = f"[{row}]" if count > 1 else ""
        title = f"constraint {names[row]}" if names else f"the sum in {key}{f', row {row}' if place else ''}"
        on_holdings, on_trades = (cells[[row]].toarray()[0] for cells in (held, traded))
        if not (on_holdings.any() or on_trades.any()):
            raise InputError(f"{key}.matrix{place} has no coefficient but 0, so it limits nothing. Give it some.")
        if np.isinf([lower[row], upper[row]]).all():
            raise InputError(f"{key}{place} has no limit. Give it lower, upper or both.")
        quantity = OwnTotal(title, on_holdings, on_trades if on_trades.any() else None, book.today, Unit.NUMBER)
        for side, limit, is_upper in (("lower", float(lower[row]), False), ("upper", float(upper[row]), True)):
            if np.isfinite(limit):
                check_multiples(columns, f"{key}.{side}{place}", limit, np.abs(on_holdings) + np.abs(on_trades))
                yield Rule(
                    key=f"{key}.{side}{place}",
                    words=f"{title} is {at_most_or_least(is_upper)} {figure(limit)}",
                    quantity=quantity,
                    is_upper=is_upper,
                    limits=np.array([limit]),
                    setting=limit,
                )


def _by_id(key: str, given: Any, book: Portfolio) -> pd.DataFrame:
    """With a column for each position, which is 0 where it is not named. A Series' name becomes that of its row."""
    if isinstance(given, Mapping):
        given = pd.Series(given)
    table = given.to_frame().T if isinstance(given, pd.Series) else given
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"{key} has no ids, and positions never match by their order. Give a dictionary or a Series by id, or a "
            "DataFrame with a column for each id."
        )
    ids = pd.Index(list(map(LabelIndex(book.ids).spelled, map(str, table.columns))))
    if unknown := list(ids[~ids.isin(book.ids)]):
        is_turned = isinstance(given, pd.DataFrame) and table.index.map(str).isin(book.ids).any()
        remedy = (
            " The ids go in the columns, so give the table's .T." if is_turned else suggestion(unknown[0], book.ids)
        )
        raise InputError(f"{key}: the portfolio has no id {listing(map(quoted, unknown))}.{remedy}")
    if ids.has_duplicates:
        raise InputError(f"{key} repeats {listing(map(quoted, ids[ids.duplicated()]))}. Give each id once.")
    if blank := list(ids[table.isna().any()]):
        raise InputError(f"{key} has no number for {listing(map(quoted, blank))}. If 0 is meant, use .fillna(0).")
    return table.set_axis(ids, axis="columns").reindex(columns=book.ids, fill_value=0.0)
