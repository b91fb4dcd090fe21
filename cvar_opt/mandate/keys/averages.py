"""The rules of a mandate's [[averages]], and the words that they share with those of [[groups]]."""

from collections.abc import Iterator

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.credit import best_factor, worst_factor
from cvar_opt.mandate.limits import AverageLimit
from cvar_opt.mandate.rules import Average, Rule, at_most_or_least
from cvar_opt.mandate.slips import check_unit, typical_size
from cvar_opt.mandate.units import Unit, figure

SOFT = ", if the other limits allow"
_NO_RATING = 'a rating limits only the average of a rating column. Give a number, or of = "rating".'
_NO_NUMBER = 'the average rating is limited by a rating, as "BBB+". For a number or relative_to, use of = "warf".'


def average_rules(key: str, limit: AverageLimit, columns: Columns, budget: float) -> Iterator[Rule]:
    """One rule for each side that is given."""
    book = columns.portfolio
    futures = columns.overlays(f"{key}.of", limit.of, ~book.in_budget)
    values, unit = columns.averaged(f"{key}.of", limit.of, book.in_budget | futures)
    overlay = np.where(futures, book.reference_exposure / budget, 0.0)
    average = Average(limit.of, values, book.budget_used / budget, overlay, unit)
    base = 0.0
    if limit.relative_to is not None:
        base = float(average.measure(columns.base_holdings(f"{key}.relative_to", limit.relative_to, budget))[0])
    for name, stated, is_upper in (("min", limit.min, False), ("max", limit.max, True)):
        if stated is None:
            continue
        if isinstance(stated, str) != (unit is Unit.RATING):
            raise columns.error(f"{key}.{name}", _NO_RATING if isinstance(stated, str) else _NO_NUMBER)
        setting = (worst_factor if is_upper else best_factor)(stated) if isinstance(stated, str) else stated
        amount = f"{at_most_or_least(is_upper)} {figure(base + setting)}"
        if limit.relative_to is not None:
            amount += f" ({whose(limit.relative_to)} {figure(base)} {offset(setting, Unit.NUMBER)})"
        if unit is Unit.RATING:
            amount = f"no {'worse' if is_upper else 'better'} than {stated} (a WARF of {amount})"
        if unit is Unit.RATING and limit.max is None:
            raise columns.error(
                f"{key}.min",
                f"min limits the rating factor from below, and so keeps the rating from improving. For no worse than "
                f'{stated}, write max = "{stated}" in its place. For no better, add max = "C".',
            )
        if unit is Unit.NUMBER:
            members = np.flatnonzero(book.in_budget)
            size = typical_size(columns, values, members, np.zeros_like(members))
            check_unit(columns, f"{key}.{name}", limit.of, values, setting, size, limit.relative_to is not None)
        yield Rule(
            key=f"{key}.{name}",
            words=f"the average {limit.of} is {amount}{SOFT if limit.soft else ''}",
            quantity=average,
            is_upper=is_upper,
            limits=np.array([base + setting]),
            setting=setting,
            breach_unit=typical_value(values, book.in_budget) if limit.soft else 0.0,
        )


def typical_value(values: Floats, rows: Flags) -> float:
    """The mean size of `values` over `rows`, by which the breach of a soft limit is divided."""
    return float(np.abs(values[rows]).mean()) or 1.0


def whose(relative_to: str) -> str:
    """The owner of the figure that a limit counts from."""
    return "today's" if relative_to == "current" else "the benchmark's"


def offset(setting: float, unit: Unit) -> str:
    """A limit on a difference, as "plus 2 percentage points"."""
    return f"{'plus' if setting >= 0 else 'less'} {unit.show_step(abs(setting))}"
