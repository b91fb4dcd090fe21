"""The files that `--out` gets. They replace earlier ones only once all are written."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cvar_opt.common.file_names import FileNames
from cvar_opt.common.notes import Notes
from cvar_opt.common.spreadsheet_text import csv_bytes
from cvar_opt.common.staging import older_results, protecting, staged_directory
from cvar_opt.compute.threads import Errands
from cvar_opt.jobs.frontier import FrontierResult
from cvar_opt.jobs.optimum.result import OptimizeResult
from cvar_opt.jobs.price.run import PriceResult
from cvar_opt.jobs.record import Result
from cvar_opt.jobs.risk import RiskResult
from cvar_opt.jobs.stress.run import StressResult
from cvar_opt.jobs.study.repeat import StudyResult
from cvar_opt.output.summaries import stress_frame

if TYPE_CHECKING:
    from cvar_opt.output.workbook import Sheets

# Rows beyond which nobody reads a table of the JSON cell by cell.
_LONG_TABLE = 100


def with_frontier_warnings(result: Result, frontier: FrontierResult | None) -> Result:
    """The result, warning also of the frontier that is shown beside it."""
    if frontier is None:
        return result
    warnings = tuple(warning.under("Frontier") for warning in frontier.warnings)
    return replace(result, notes=result.notes + Notes(inputs=frontier.notes.inputs, warnings=warnings))


def result_json(
    result: Result, *, frontier: FrontierResult | None = None, extra: Mapping[str, Any] | None = None
) -> str:
    """The result as JSON, with the frontier that was computed beside it and any `extra` keys."""
    content = result.to_dict()
    if frontier:
        content["frontier"] = frontier.to_dict()
    content |= FileNames(result.notes.inputs).within(extra or {})
    return "{\n" + ",\n".join(f"  {json.dumps(key)}: {_dumped(value)}" for key, value in content.items()) + "\n}"


def _dumped(value: Any) -> str:
    """Indented, but with a line for each row of a long table, which also takes a third of the time."""
    if isinstance(value, list) and len(value) > _LONG_TABLE:
        return "[\n    " + ",\n    ".join(map(json.JSONEncoder(allow_nan=False).encode, value)) + "\n  ]"
    return json.dumps(value, indent=2, allow_nan=False).replace("\n", "\n  ")


def write_result(
    result: Result,
    directory: str | os.PathLike[str],
    *,
    frontier: FrontierResult | None = None,
    extra: Mapping[str, Any] | None = None,
) -> list[Path]:
    """Write a result's files as `--out` does, and return their paths.

    They replace only the files of their own names, and never an input of the result. A file that you wrote or edited
    is kept as, for instance, `orders.kept-1.csv`. Such copies, and older results that remain in the folder, are
    logged as warnings to the logger "cvar_opt".

    Args:
        result: of `optimize`, `risk`, `price`, `stress`, `frontier` or `study`. Each gives `result.json` and its own
            tables.
        directory: the folder, which is made if need be.
        frontier: one that was computed beside an optimum. It goes into that one's files and report.
        extra: further keys for the JSON.
    """
    result = with_frontier_warnings(result, frontier)
    inputs = (file.path for file in result.notes.inputs)
    with protecting(inputs), staged_directory(directory, as_run=True) as staging, Errands() as errands:
        workbooks = {name: errands.start(book.packed) for name, book in _workbooks(result)}
        for name, table in _tables(result, frontier):
            _write_table(table, staging / f"{name}.csv")
        if isinstance(result, OptimizeResult | FrontierResult):
            from cvar_opt.output.report.page import render_report

            page = render_report(result, frontier=frontier, settings=(extra or {}).get("settings"))
            (staging / "report.html").write_text(page, "utf-8")
        if isinstance(result, StudyResult):
            from cvar_opt.output.study_figures import study_figures

            for name, figure in study_figures(result).items():
                figure.savefig(staging / f"{name}.png", dpi=150)
        names = sorted(["result.json", *workbooks, *(file.name for file in staging.iterdir())])
        # Whoever opens the folder later would otherwise take them for this result's.
        if older := older_results(directory, names):
            extra = {**(extra or {}), "older_files": older}
        (staging / "result.json").write_text(result_json(result, frontier=frontier, extra=extra) + "\n", "utf-8")
        for name, packed in workbooks.items():
            (staging / name).write_bytes(packed())
    return [Path(directory) / name for name in names]


def _workbooks(result: Result) -> Iterator[tuple[str, "Sheets"]]:
    from cvar_opt.output.risk_workbooks import price_workbook, risk_workbook
    from cvar_opt.output.workbook import optimum_workbook

    if isinstance(result, OptimizeResult):
        yield "result.xlsx", optimum_workbook(result)
    if isinstance(result, RiskResult):
        yield "risk.xlsx", risk_workbook(result)
    if isinstance(result, PriceResult):
        yield "prices.xlsx", price_workbook(result)


def _tables(result: Result, frontier: FrontierResult | None) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(result, OptimizeResult):
        yield "trades", result.positions
        yield "orders", _for_a_desk(result.orders)
        if result.targets is not None:
            yield "targets", result.targets
    if isinstance(result, RiskResult):
        yield "contributions", result.positions
        if result.groups is not None:
            yield "groups", result.groups
        if result.subtotals is not None:
            yield "subtotals", result.subtotals
    if isinstance(result, PriceResult):
        yield "prices", result.prices
    if isinstance(result, StressResult):
        yield "stresses", stress_frame([result.base, *result.stresses])
    if isinstance(result, OptimizeResult | RiskResult) and result.stresses:
        yield "stresses", stress_frame(result.stresses)
    if curve := result if isinstance(result, FrontierResult) else frontier:
        yield "frontier", _frontier_table(curve)
        yield "exposures", curve.exposures
    if isinstance(result, StudyResult):
        yield "repetitions", result.runs


def _for_a_desk(orders: pd.DataFrame) -> pd.DataFrame:
    """With a coupon of 0.0648 and not 0.06480000000000001, whole amounts whole, and large orders' costs in cents."""

    def tidy(cell: Any) -> Any:
        cell = float(f"{cell:.15g}") if isinstance(cell, float) else cell
        return int(cell) if isinstance(cell, float) and cell.is_integer() else cell

    if orders["market_value"].max() >= 1e6:
        orders = orders.round({"cost": 2, "cvar_change": 2, "premium": 2})
    return pd.DataFrame([list(map(tidy, row)) for row in orders.to_numpy(object)], columns=orders.columns, dtype=object)


def _write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV file in which no text runs as a spreadsheet formula."""
    path.write_bytes(csv_bytes([list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]))


def _frontier_table(result: FrontierResult) -> pd.DataFrame:
    rows = [
        {"point": point}
        | {name: getattr(optimal, name) for name in ("expected_return", "expected_loss", "names_held")}
        | {name: getattr(validated, name, None) for name in ("var", "cvar", "cvar_stderr")}
        | {"in_sample_cvar": optimal.cvar}
        for point, (optimal, validated) in enumerate(zip(result.points, result.validation, strict=True), start=1)
    ]
    return pd.DataFrame(rows)
