"""Telling the files of cvar-opt 0.1, which kept no record of them, from the user's own."""

import re
from pathlib import Path

# A run's files were written within moments of each other, so one that is later than that has been edited.
_SECONDS_APART = 2
_CONTRIBUTIONS = rb",exposure,var_contribution,var_contribution_stderr,cvar_contribution,cvar_contribution_stderr\n"
_PICTURE = rb"\x89PNG.*Matplotlib"
# Each kind of run: the files that it wrote last, and the others, with the bytes that each begins with.
_RUNS = [
    (
        {
            "result.json": rb'\{\s+"format_version": 1,\s+"version": "[^"]+",\s+"alpha"',
            "report.html": rb"\s*<!DOCTYPE html>.*<title>(Proposed portfolio|Efficient frontier)</title>",
        }
        | {
            f"{kind}_{name}.png": _PICTURE
            for kind in ("weights", "risk")
            for name in ("adaptive", "glasserman-li", "crude")
        },
        {
            "trades.csv": rb"id,obligor,kind,exposure,new_exposure,trade,trade_par,multiple,[a-z_,]*stderr\n",
            "contributions.csv": b"id" + _CONTRIBUTIONS,
            "groups.csv": b"group" + _CONTRIBUTIONS,
            "frontier.csv": rb"point,expected_return,expected_loss,names_held,var,cvar,cvar_stderr,in_sample_cvar\n",
            "exposures.csv": rb"id,exposure,point_1,",
            "repetitions.csv": rb"sampler,repetition,",
        },
    ),
    (
        {"likelihoods.csv": rb"scenario,likelihood_ratio,batch[a-z_,]*\ncvar-opt-v1-"},
        {"scenarios.csv": rb"scenario,[^\n]*\ncvar-opt-v1-"},
    ),
]
_HEAD_BYTES = 1 << 20


def unrecorded_files(folder: Path) -> list[Path]:
    """The files that have a run's name and beginning, and were not changed after it. In doubt, a file is the user's."""
    found = []
    for last, others in _RUNS:
        marks = _matching(folder, last)
        if marks and marks[0].name == next(iter(last)):
            end = max(file.stat().st_mtime for file in marks) + _SECONDS_APART
            found += marks + [file for file in _matching(folder, others) if file.stat().st_mtime <= end]
    return found


def _matching(folder: Path, beginnings: dict[str, bytes]) -> list[Path]:
    def begins(file: Path) -> bool:
        with file.open("rb") as stream:
            return bool(re.match(beginnings[file.name], stream.read(_HEAD_BYTES), re.DOTALL))

    return [file for name in beginnings if (file := folder / name).is_file() and begins(file)]
