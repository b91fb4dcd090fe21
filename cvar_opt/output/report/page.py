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
from cvar_opt.jobs.optimum.result import OptimizeResult, today_and_proposed
from cvar_opt.output import change_summaries
from cvar_opt.output import optimum_summaries as summaries
from cvar_opt.output.formats import Money, basis_points, level, percent, share, visible
from cvar_opt.output.headlines import headline, horizon_words
from cvar_opt.output.report import breakdowns, charts
from cvar_opt.output.summaries import Summary, figure_rows, risk_money, stress_table
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.version import __version__

# What leaves the first page on one sheet, and what a fold can hold before result.json serves better.
_ITEMS_UNFOLDED = 3
_ITEMS_IN_FOLD = 200
# The ratings that fit across a sheet.
_RATINGS_ACROSS = 13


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
        horizon=horizon_words(result),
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
    books = today_and_proposed(result)
    figures = figure_rows(list(books.values()), result.alpha)
    sizes = ("exposure", "names_held", "largest_obligor_weight")
    risks = ("expected_loss", "var", "cvar")
    rows = [figures[field] for field in sizes if field in figures] + change_summaries.amount_rows(result)
    rows += summaries.average_rows(result) + [figures[field] for field in risks if field in figures]
    return {
        "cards": _cards(result),
        "overview": Summary("The portfolio", ["", *books], rows),
        "sources": change_summaries.source_tables(result),
        "ratings": _across(change_summaries.by_rating(result, _RATINGS_ACROSS)),
        "footnote": _assumed_words(result.portfolio),
        "tail": charts.tail_chart(result),
        "net_trades": breakdowns.net_trades(result),
    }


def _cards(result: OptimizeResult) -> list[tuple[str, str, str]]:
    """A label, a figure of the answer, and what to compare it with. What the mandate is about comes first."""
    before, after = today_and_proposed(result).values()
    cards = []
    if result.pro_rata_costs is not None:
        money = Money.rough([result.costs, result.pro_rata_costs])
        cards.append(("Trading costs", money(result.costs), f"pro rata {money(result.pro_rata_costs)}"))
    if result.active:
        active = list(today_and_proposed(result.active).values())
        today, proposed = (risk_money(active)(book.cvar) for book in active)
        cards.append(("Against the benchmark", proposed, f"CVaR; today {today}"))
        today, proposed = (basis_points(book.tracking_error_bp) for book in active)
        cards.append(("Tracking error", proposed, f"today {today}"))
    money = risk_money([before, after])
    today, proposed = (percent(share(book.cvar, book.exposure)) for book in (before, after))
    cards.append((f"CVaR {level(result.alpha)}", money(after.cvar), f"today {money(before.cvar)}"))
    cards.append(("CVaR, share of the portfolio", proposed, f"today {today}"))
    cards.append(("Expected return a year", percent(after.expected_return), f"today {percent(before.expected_return)}"))
    if premium := result.changes.premium:
        money = Money.rough(premium)
        cards.append(("Premium a year", money(premium.proposed), f"today {money(premium.current)}"))
    costs = f", costing {Money.rough([result.costs])(result.costs)}" if result.costs else ""
    return [*cards, ("Turnover", percent(result.turnover, 1), f"{len(result.orders):,} orders{costs}")]


def _across(table: Summary) -> Summary | None:
    """With its rows as columns, which takes a few lines of the first page."""
    if not table.rows:
        return None
    table = table.compact()
    header, *rows = map(list, zip(table.header, *table.rows, strict=True))
    return table._replace(header=["", *header[1:]], rows=rows)


def _assumed_words(book: Portfolio) -> str:
    """A committee would otherwise take an assumed rating for an agency's."""
    sizes = np.abs(book.exposure)
    part = share(sizes[book.is_assumed("rating")].sum(), sizes.sum())
    return f"Ratings are estimates, and not the agencies', for {percent(part, 1)} of the exposure. " if part else ""


def _details(result: OptimizeResult) -> dict[str, Any]:
    return {
        "limits": summaries.limits(result),
        "cvar_limits": summaries.cvar_limits(result),
        "binding_limits": [limit.sentence for limit in result.binding_limits],
        "targets": change_summaries.targets(result),
        "active": summaries.active_figures(result),
        "stresses": stress_table(result.stresses, result.alpha),
        "orders": breakdowns.order_table(result),
        "contributions": list(breakdowns.contribution_tables(result)),
        "figures": summaries.before_and_after(result)._replace(title="All figures, validated and in-sample"),
    }
