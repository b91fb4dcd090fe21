"""The parameters of a Vasicek short rate, from a TOML file, a table or a mapping."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from cvar_opt.common.labels import header_key, quoted, suggestion
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.toml import read_toml
from cvar_opt.errors import InputError
from cvar_opt.tables.numbers import is_number, parse_number, parse_numbers
from cvar_opt.tables.source import TableLike
from cvar_opt.tables.table import read_table

# Each parameter's other names, and the range in which it makes sense.
_PARAMETERS = {
    "speed": (("kappa", "meanreversion"), 0.001, 10.0),
    "mean": (("theta", "meanlevel", "longrunmean"), -0.05, 0.5),
    "volatility": (("sigma",), 0.0, 0.1),
    "initial": (("r0", "shortrate"), -0.05, 0.5),
    "risk_price": (("lambda", "marketpriceofrisk"), -5.0, 5.0),
    "asset_correlation": (("rho", "correlation"), -1.0, 1.0),
}
_NAMES = {header_key(alias): name for name, (aliases, *_) in _PARAMETERS.items() for alias in (name, *aliases)}


class RateParameters(NamedTuple):
    values: Mapping[str, float]
    notes: Notes


def read_rates(source: TableLike | Mapping[str, float]) -> RateParameters:
    """All six parameters by name, yearly and as fractions. A table has a row, or a column, for each.

    `speed`, `mean` and `volatility` must be given. `initial` defaults to the mean, and the other two to 0.
    """
    name, pairs, notes = _pairs(source)
    values: dict[str, float] = {}
    for label, cell in pairs:
        key = _NAMES.get(header_key(str(label)))
        if key is None or key in values:
            problem = "is given twice." if key else f"is no parameter.{suggestion(str(label), _PARAMETERS)}"
            raise InputError(f"{name}: {quoted(str(label))} {problem} Give {listing(_PARAMETERS, 6)}, each once.")
        _, low, high = _PARAMETERS[key]
        values[key] = parse_number(cell)
        if not low <= values[key] <= high:
            raise InputError(
                f"{name}: {label} is {quoted(str(cell))}. Give a number from {low:g} to {high:g}; rates are yearly "
                "fractions, or end in %."
            )
    missing = [key for key in ("speed", "mean", "volatility") if key not in values]
    if missing:
        raise InputError(f"{name} does not give the short rate's {listing(missing)}. Add a line for each.")
    return RateParameters({"initial": values["mean"], "risk_price": 0.0, "asset_correlation": 0.0} | values, notes)


def _pairs(source: TableLike | Mapping[str, float]) -> tuple[str, list[tuple[Any, Any]], Notes]:
    if isinstance(source, Mapping):
        return "rates", list(source.items()), Notes()
    if isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".toml"):
        keys, notes = read_toml(source, "rates")
        return os.fspath(source), list(keys.items()), notes
    table = read_table(source, role="rates", raw=True)
    across = len(table) == 2 and not any(map(is_number, table.cells[0])) and all(map(is_number, table.cells[1]))
    cells = table.cells.T if across else table.cells
    if cells.shape[1] < 2:
        raise InputError(f"{table.name} has one column. Give each parameter's name and then its value.")
    has_header = not is_number(cells[0, 1]) and header_key(cells[0, 0]) not in _NAMES
    rows = cells[int(has_header) :]
    numbers = parse_numbers(rows[:, 1], decimal=table.decimal, usual=table.usual_decimal)
    if numbers.faults:
        row, fault = next(iter(numbers.faults.items()))
        raise InputError(f"{table.name}: {rows[row, 0]} is {quoted(rows[row, 1])}, which {fault}.")
    return table.name, list(zip(rows[:, 0], numbers.values.tolist(), strict=True)), table.notes
