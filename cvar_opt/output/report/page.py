"""Puts a result's tables, charts and notes into one page that needs no script and no network."""

import json
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from cvar_opt.jobs.frontier import FrontierResult
from cvar_opt.jobs.optimize import OptimizeResult
from cvar_opt.output import optimum_summaries as summaries
from cvar_opt.output.formats import Money, level, percent, visible
from cvar_opt.output.report import breakdowns, charts
from cvar_opt.version import __version__

_TRADES_SHOWN = 30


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
        "Solver gap": f"{result.gap:.1e}",
        "Version": f"cvar-opt {__version__}",
    }
    if settings:
        facts["Settings"] = json.dumps(settings, ensure_ascii=False)
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, finalize=_shown
    )
    template = environment.from_string(files(__package__).joinpath("report.html.jinja").read_text("utf-8"))
    return template.render(
        title="Proposed portfolio" if optimum else "Efficient frontier",
        level=level(result.alpha),
        notes=result.notes,
        facts=facts,
        optimum=optimum and _optimum(optimum),
        frontier=frontier
        and {"chart": charts.frontier_chart(frontier, optimum), "points": summaries.frontier_points(frontier)},
        trades_shown=_TRADES_SHOWN,
    )


def _shown(value: object) -> object:
    # Escaping leaves control and direction characters, which could reorder the figures beside a name.
    return value if isinstance(value, Markup) else visible(value)


def _optimum(result: OptimizeResult) -> dict[str, Any]:
    before, after, money = result.current, result.validation or result.optimal, Money(result.current.cvar)
    basis = "on unseen scenarios" if result.validation else "in-sample, not validated"
    trades = breakdowns.trade_table(result)
    noisy = int(result.positions["trade_is_noise"].sum())
    headlines = [
        (
            f"CVaR {level(result.alpha)}, {basis}",
            money.with_error(after.cvar, after.cvar_stderr),
            f"today {money.with_error(before.cvar, before.cvar_stderr)}",
        ),
        ("Expected return", percent(after.expected_return, 3), f"today {percent(before.expected_return, 3)}"),
        ("Turnover", percent(result.turnover, 1), f"{len(trades.rows):,} trades, {noisy:,} of them noise"),
    ]
    return {
        "headlines": headlines,
        "tables": [summaries.before_and_after(result), summaries.cvar_limits(result)],
        "charts": [charts.risk_chart(result), charts.tail_chart(result)],
        "binding_limits": [limit.sentence for limit in result.binding_limits],
        "contributions": list(breakdowns.contribution_tables(result)),
        "trades": trades,
    }
