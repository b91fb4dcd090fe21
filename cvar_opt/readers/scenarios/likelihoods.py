"""Likelihoods from a file or column, as ratios, logarithms or probabilities."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import header_key, quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.shares import NEARLY_WHOLE
from cvar_opt.errors import InputError
from cvar_opt.readers.scenarios.headers import counts_up, meaning, summary_rows
from cvar_opt.scenarios.loss_matrix import stack
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.source import TableLike
from cvar_opt.tables.streaming.frame_sheet import open_sheet
from cvar_opt.tables.streaming.sheet import Sheet, dense

# Right ratios need not average one, but a sample aimed at the tail rarely averages less than this.
_TINY_MEAN = 0.02
# One huge ratio can lift a right sample's mean into the hundreds. Once capped, their mean stays near one or below.
CAP = 20
_HUGE_CAPPED_MEAN = 3
# A probability that no figure would miss: a hundredth of the tail at the usual level.
_SLIGHT_PROBABILITY = 1e-5
_AS_THEY_STAND = "the likelihoods are right as they stand"


@dataclass(frozen=True)
class Likelihoods:
    """A figure for each scenario as the source has it, under the header `label`. `locate` gives figure k's place."""

    name: str
    label: str
    figures: Floats
    locate: Callable[[int], str]
    scenario_ids: np.ndarray | None = None
    batches: np.ndarray | None = None
    total_scenarios: int | None = None
    notes: Notes = Notes()  # noqa: RUF009  (frozen)
    column: str = ""  # Follows `locate` where the figure is at fault, rather than its row.


def read_likelihoods(source: TableLike) -> Likelihoods:
    """A table of one column of figures, perhaps with columns of scenario ids and batches; or one row of figures."""
    sheet = open_sheet(source, role="likelihoods", is_header=lambda row: meaning(row[0]) is not None)
    sheet.likelihoods = range(len(sheet.header))
    if not any(sheet.header) and len(sheet.sample) == 1 and len(sheet.header) > 2:
        figures = dense(stack(sheet.read([], range(len(sheet.header))).blocks)).ravel()
        return Likelihoods(sheet.name, "", figures, lambda k: f"{sheet.name}, column {k + 1}", notes=sheet.notes)
    column, others = _columns(sheet)
    rows = sheet.read(list(others.values()), [column])
    sheet.refuse_bare_percentages(column)
    texts = {name: labels.texts for name, labels in zip(others, rows.labels, strict=True)}
    figures = dense(stack(rows.blocks)).ravel()
    numbers = rows.numbers
    if "scenario" in texts:
        kept = ~summary_rows(texts["scenario"])
        figures = figures[kept]
        numbers = numbers[kept]
        texts = {name: cells[kept] for name, cells in texts.items()}
    totals = set(texts.get("count", ()))
    if len(totals) > 1 or not all(re.fullmatch("[0-9]{1,15}", total) for total in totals):
        raise InputError(f"{sheet.name}: total_scenarios is {listing(sorted(totals))}. Give one whole number for all.")
    sheet.set_aside([other for other in sheet.used if other not in (column, *others.values())])
    return Likelihoods(
        sheet.name,
        sheet.header[column],
        figures,
        lambda k: f"{sheet.name}, row {numbers[k]}",
        texts.get("scenario"),
        texts.get("batch"),
        int(totals.pop()) if totals else None,
        sheet.notes,
        f", column {sheet.column_name(column)}",
    )


def _columns(sheet: Sheet) -> tuple[int, dict[str, int]]:
    """The column of figures, and those of the scenario ids, batches and total count that are there."""
    used = sheet.used
    meanings = {column: meaning(sheet.header[column]) if any(sheet.header) else None for column in used}
    if len(used) == 1:
        if counts_up(sheet.cells(used[0])) and meanings[used[0]] in ("scenario", "id"):
            raise InputError(f"{sheet.name} only numbers the scenarios. Add a column headed likelihood_ratio.")
        return used[0], {}
    others = {name: column for column, name in reversed(meanings.items()) if name in ("scenario", "batch", "count")}
    rest = [column for column in used if column not in others.values()]
    named = [column for column in rest if meanings[column] == "likelihood"]
    if "scenario" not in others:
        ids = [column for column in rest if meanings[column] == "id"]
        unnamed = [column for column in rest if column not in named]
        if not ids and len(rest) == 2 and unnamed and not (named and sheet.repeats(unnamed[0])):
            ids = unnamed
        if len(rest) == 2 and not named and counts_up(sheet.cells(rest[1])):
            ids = rest[1:]
        if ids:
            others["scenario"] = ids[0]
    numeric = [c for c in rest if c not in others.values() and any(map(is_number, sheet.sample[:, c]))]
    choices = named or numeric
    if len(choices) != 1:
        raise InputError(
            f"{sheet.name}: which of the columns {listing(map(sheet.column_name, used))} holds the likelihoods is not "
            "clear. Keep one column of them, headed likelihood_ratio, beside the one headed scenario."
        )
    return choices[0], others


def as_ratios(likelihoods: Likelihoods, kind: str | None, total: int, journal: Journal) -> Floats:
    """Likelihood ratios h, such that a scenario's probability is h / `total`. They are never normalised."""
    figures = likelihoods.figures

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            place = int(np.argmax(wrong))
            raise InputError(f"{likelihoods.locate(place)}{likelihoods.column}: {figures[place]:g} {problem}.")

    if_ratios = f"If these are ratios, give {flag('likelihood-kind', 'ratio')}"
    refuse(~np.isfinite(figures), "is not a finite number. Correct it")
    if kind != "log-ratio":
        if_logarithms = f"if these are logarithms, give {flag('likelihood-kind', 'log-ratio')}"
        refuse(figures < 0, f"is negative. Correct it or, {if_logarithms}")
        refuse(figures > 1e50, "is too large for a likelihood ratio. Correct it")
    ratios = figures
    if kind == "log-ratio":
        refuse(figures > 100, f"is too large for a logarithm. {if_ratios}")
        ratios = np.exp(figures)
    elif kind == "probability":
        refuse(figures > 1, f"is no probability. {if_ratios}")
        ratios = figures * total
    elif kind == "inverse-ratio":
        refuse(figures < 1e-50, f"has no inverse. {if_ratios}")
        ratios = 1 / figures
    if not ratios.any():
        raise InputError(f"{likelihoods.name}: every likelihood is 0. Export them again, with more digits.")
    journal.reconcile(
        f"{likelihoods.name}: {len(figures):,} likelihoods read as {kind or 'ratio'}; the ratios run from "
        f"{ratios.min():.3g} to {ratios.max():.3g} and average {ratios.mean():.3g}."
    )
    return ratios


def check_ratios(likelihoods: Likelihoods, ratios: Floats, kind: str | None, total: int, journal: Journal) -> None:
    """Refuse `ratios` that no right sample has, and figures of no stated `kind` that are plainly something else."""
    name = likelihoods.name
    if kind is None:
        _refuse_other_kinds(likelihoods, total)
    if np.minimum(ratios, CAP).sum() > _HUGE_CAPPED_MEAN * total:
        confirm_ratios(journal, f"{name}: too many likelihoods are far above one for a right sample.")
    zeros = np.count_nonzero(ratios == 0)
    if not zeros:
        return
    fact = f"{name}: the likelihood is 0 in {zeros:,} of the scenarios, which never count."
    # A figure that was rounded to 0 lay below half of the least one that was not.
    if zeros * ratios[ratios > 0].min() / 2 > _SLIGHT_PROBABILITY * total:
        problem = f"{fact} The worst scenarios have the least ratios, so export them with more digits."
        journal.confirm("ratios", problem, meaning=_AS_THEY_STAND)
    journal.assume(fact)


def confirm_ratios(journal: Journal, problem: str) -> None:
    """Refuse the `problem`, which inverted or rescaled ratios would cause, unless the user has confirmed them."""
    remedy = (
        "A ratio is the true probability over the sampled one. If these are the other way up, give "
        f"{flag('likelihood-kind', 'inverse-ratio')}; if they are in percent or on another scale, export them again."
    )
    journal.confirm("ratios", f"{problem} {remedy}", meaning=_AS_THEY_STAND)


def _refuse_other_kinds(likelihoods: Likelihoods, total: int) -> None:
    key = header_key(likelihoods.label)
    count = len(likelihoods.figures)
    mass = float(likelihoods.figures.sum())
    # Probabilities are ratios over their count, and a right sample's mean ratio seldom passes the cap.
    is_tiny = count == total and mass < min(_TINY_MEAN * count, CAP) and likelihoods.figures.max() <= 1
    is_tiny = is_tiny and "ratio" not in key
    remedy = f"Give {flag('likelihood-kind', 'probability')}"
    if re.match("log|ln", key):
        reason = f"are headed {quoted(likelihoods.label)}"
        remedy = f"Give {flag('likelihood-kind', 'log-ratio')}"
    elif count > 1 and (abs(mass - 1) < NEARLY_WHOLE or (mass < 1 and count >= 100) or is_tiny):
        reason = f"add up to {mass:.4g} over {count:,} scenarios, as probabilities do"
    elif "prob" in key:
        reason = f"are headed {quoted(likelihoods.label)}"
    elif abs(mass - 100) < NEARLY_WHOLE and count == total and abs(count - 100) > 1:
        reason = "add up to 100, as percentages do"
        remedy += " after dividing them by 100"
    else:
        return
    raise InputError(
        f"{likelihoods.name}: the likelihoods {reason}. {remedy} or, if they really are ratios, "
        f"{flag('likelihood-kind', 'ratio')}."
    )
