"""Puts a result's tables, charts and notes into one page that needs no script and no network."""

import datetime
import json
from collections.abc import Mapping
from functools import partial
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from cvar_opt.common.file_names import FileNames
from cvar_opt.common.notes import as_note, ranked
from cvar_opt.jobs.frontier import FrontierResult
from cvar_opt.jobs.optimum.result import OptimizeResult
from cvar_opt.output import optimum_summaries as summaries
from cvar_opt.output.formats import Money, level, percent, share, visible
from cvar_opt.output.headlines import headline
from cvar_opt.output.report import breakdowns, charts
from cvar_opt.output.summaries import (
    Summary,
    by_source,
    convexity_words,
    figure_rows,
    risk_money,
    source_parts,
    stress_table,
)
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.version import __version__

# What leaves the first page on one sheet, and what a fold can hold before result.json serves better.
_ITEMS_UNFOLDED = 3
_ITEMS_IN_FOLD = 200


def render_report(
    result: OptimizeResult | FrontierResult,
    *,
    frontier: FrontierResult | None = None,
    settings: Mapping[str, Any] | None = None,
) -> str:
    """The HTML of an optimum, with the `frontier` computed beside it, or of a frontier alone."""
    optimum = result if isinstance(result, OptimizeResult) else None
    frontier = result if isinstance(result, FrontierResult) else frontier
    facts = {
        "Positions": f"{len(result.portfolio):,}, of {len(result.portfolio.obligors):,} obligors",
        "Scenarios": f"{result.samples:,}, " + (f"{result.sampler.name} sampler" if result.sampler else "imported"),
        "Seed": result.seed,
        "Solver gap": summaries.solver_gap(result),
        "Version": f"cvar-opt {__version__}",
    }
    names = FileNames(result.notes.inputs)
    if settings:
        facts["Settings"] = json.dumps(names.within(settings), ensure_ascii=False)
    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=partial(_shown, names),
    )
    template = environment.from_string(files(__package__).joinpath("report.html.jinja").read_text("utf-8"))
    return template.render(
        title="Proposed portfolio" if optimum else "Efficient frontier",
        holdings=next((file.path for file in result.notes.inputs if file.role == "portfolio"), ""),
        as_of=result.portfolio.as_of,
        today=datetime.date.today(),
        level=level(result.alpha),
        headline=headline(result),
        warnings=list(map(_folded, ranked(result.warnings))),
        assumptions=list(map(_folded, result.assumptions)),
        reconciliation=list(map(_folded, result.notes.reconciliation)),
        inputs=result.notes.inputs,
        facts=facts,
        optimum=_first_page(optimum) | _details(optimum) if optimum else None,
        frontier=(charts.frontier_chart(frontier, optimum), summaries.frontier_points(frontier)) if frontier else None,
    )


def _folded(sentence: str) -> dict[str, Any]:
    """What is seen of a note at once, and what its fold holds."""
    note = as_note(sentence)
    items = list(note.items[:_ITEMS_IN_FOLD]) if len(note.items) > _ITEMS_UNFOLDED else []
    if len(note.items) > _ITEMS_IN_FOLD:
        items.append(f"and {len(note.items) - _ITEMS_IN_FOLD:,} more, which result.json lists")
    return {"opening": note.opening(_ITEMS_UNFOLDED), "listed": items, "detail": note.detail}


def _shown(names: FileNames, value: object) -> object:
    # Escaping leaves control and direction characters, which could reorder the figures beside a name.
    return value if isinstance(value, Markup) else visible(names.within(value))


def _first_page(result: OptimizeResult) -> dict[str, Any]:
    books = summaries.today_and_proposed(result)
    before, after = books.values()
    money = risk_money([before, after])
    shares = [share(book.cvar, book.exposure) for book in (before, after)]
    costs = f", costing {Money.rough([result.costs])(result.costs)}" if result.costs else ""
    cards = [
        (f"CVaR {level(result.alpha)}", money(after.cvar), f"today {money(before.cvar)}"),
        ("CVaR, share of the portfolio", percent(shares[1]), f"today {percent(shares[0])}"),
        ("Expected return", percent(after.expected_return), f"today {percent(before.expected_return)}"),
        ("Turnover", percent(result.turnover, 1), f"{len(result.orders):,} orders{costs}"),
    ]
    if result.active:
        active = list(summaries.today_and_proposed(result.active).values())
        today, proposed = (risk_money(active)(book.cvar) for book in active)
        cards.insert(0, ("Against the benchmark", proposed, f"CVaR; today {today}"))
    figures = figure_rows([before, after], result.alpha)
    sizes = ("exposure", "names_held", "largest_obligor_weight")
    risks = ("expected_loss", "var", "cvar")
    rows = [figures[field] for field in sizes if field in figures] + summaries.average_rows(result)
    rows += [figures[field] for field in risks if field in figures]
    return {
        "cards": cards,
        "overview": Summary("The portfolio", ["", *books], rows, "± is one standard error of the simulation."),
        "footnote": _assumed_words(result.portfolio) + convexity_words([before, after]),
        "tail": charts.tail_chart(result),
        "net_trades": breakdowns.net_trades(result),
    }


def _assumed_words(book: Portfolio) -> str:
    """A committee would otherwise take an assumed rating for an agency's."""
    sizes = np.abs(book.exposure)
    part = share(sizes[book.is_assumed("rating")].sum(), sizes.sum())
    return f"Ratings are estimates, and not the agencies', for {percent(part, 1)} of the exposure. " if part else ""


def _details(result: OptimizeResult) -> dict[str, Any]:
    books = summaries.today_and_proposed(result)
    parts = np.array(list(source_parts(books.values()).values()), float)
    return {
        "limits": summaries.limits(result),
        "cvar_limits": summaries.cvar_limits(result),
        "binding_limits": [limit.sentence for limit in result.binding_limits],
        "sources": (by_source(books), breakdowns.bars(parts)),
        "active": summaries.active_figures(result),
        "stresses": stress_table(result.stresses, result.alpha),
        "orders": breakdowns.order_table(result),
        "contributions": list(breakdowns.contribution_tables(result)),
        "figures": summaries.before_and_after(result)._replace(title="All figures, validated and in-sample"),
    }
