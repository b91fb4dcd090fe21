"""The files that `--out` gets. They replace earlier ones only once all are written."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from cvar_opt.common.notes import Notes
from cvar_opt.common.spreadsheet_text import csv_bytes
from cvar_opt.common.staging import protecting, staged_directory
from cvar_opt.jobs.frontier import FrontierResult
from cvar_opt.jobs.optimize import OptimizeResult
from cvar_opt.jobs.record import Result
from cvar_opt.jobs.risk import RiskResult
from cvar_opt.jobs.study.repeat import StudyResult


def with_frontier_warnings(result: Result, frontier: FrontierResult | None) -> Result:
    """The result, warning also of the frontier that is shown beside it."""
    doubts = tuple(f"Frontier: {warning}" for warning in (frontier.warnings if frontier else ()))
    return replace(result, notes=result.notes + Notes(warnings=doubts))


def result_json(
    result: Result, *, frontier: FrontierResult | None = None, extra: Mapping[str, Any] | None = None
) -> str:
    """The result as JSON, with the frontier that was computed beside it and any `extra` keys."""
    content = result.to_dict() | ({"frontier": frontier.to_dict()} if frontier else {}) | dict(extra or {})
    return json.dumps(content, indent=2, allow_nan=False)


def write_result(
    result: Result,
    directory: str | os.PathLike[str],
    *,
    frontier: FrontierResult | None = None,
    extra: Mapping[str, Any] | None = None,
) -> list[Path]:
    """Write `result.json` and the result's tables and pictures into `directory`, and return their paths.

    `optimize` gives `trades.csv` and `report.html`; `frontier` gives `frontier.csv`, `exposures.csv` and
    `report.html`; `risk` gives `contributions.csv`; `study` gives `repetitions.csv` and its figures. A `frontier`
    beside an optimum goes into that one's report. `extra` adds keys to the JSON.
    """
    result = with_frontier_warnings(result, frontier)
    curve = result if isinstance(result, FrontierResult) else frontier
    inputs = (file.path for file in result.notes.inputs)
    with protecting(inputs), staged_directory(directory, as_run=True) as staging:
        (staging / "result.json").write_text(result_json(result, frontier=frontier, extra=extra) + "\n", "utf-8")
        if isinstance(result, OptimizeResult):
            write_table(result.positions, staging / "trades.csv")
        if isinstance(result, RiskResult):
            write_table(result.positions, staging / "contributions.csv")
            if result.groups is not None:
                write_table(result.groups, staging / "groups.csv")
        if curve is not None:
            write_table(_frontier_table(curve), staging / "frontier.csv")
            write_table(curve.exposures, staging / "exposures.csv")
        if isinstance(result, OptimizeResult | FrontierResult):
            from cvar_opt.output.report.page import render_report

            page = render_report(result, frontier=frontier, settings=(extra or {}).get("settings"))
            (staging / "report.html").write_text(page, "utf-8")
        if isinstance(result, StudyResult):
            from cvar_opt.output.study_figures import study_figures

            write_table(result.runs, staging / "repetitions.csv")
            for name, figure in study_figures(result).items():
                figure.savefig(staging / f"{name}.png", dpi=150)
        return [Path(directory) / file.name for file in sorted(staging.iterdir())]


def write_table(table: pd.DataFrame, path: Path) -> None:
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
