"""The `risk` command."""

from dataclasses import replace

import click

from cvar_opt.cli.options import OUT, TOLERANCE, load_sampler, refuse_unused
from cvar_opt.cli.run import Run, command
from cvar_opt.cli.sections import HOLDINGS, SIMULATED_OR_IMPORTED, STRESSES, TRADES, stated_mandate
from cvar_opt.cli.shortfall_options import SHORTFALL_OPTIONS, load_shortfall

_METHODS = ("simulation", "exact", "vasicek", "normal", "saddlepoint", "simplified-saddlepoint", "adaptive-saddlepoint")


@command(
    {
        "Options": [
            HOLDINGS,
            TRADES,
            STRESSES,
            click.Option(["--method"], type=click.Choice([*_METHODS, "all"]), help="[default: simulation]"),
            click.Option(
                ["--threshold"], type=float, metavar="L", help="Also give the probability of losing more than L."
            ),
            click.Option(["--by"], metavar="COLUMN", help="Sum the contributions by this column."),
            OUT,
            TOLERANCE,
        ],
        "Shortfall risk": SHORTFALL_OPTIONS,
        **SIMULATED_OR_IMPORTED,
    }
)
def risk(run: Run) -> None:
    """Measure VaR, CVaR and each position's share of them.

    --method all sets every method that fits side by side. With a mandate, the limits that the book breaks are listed.
    """
    from cvar_opt.jobs.risk import compare_methods, risk
    from cvar_opt.output import risk_summaries as summaries
    from cvar_opt.output.stress_summaries import stress_table
    from cvar_opt.output.summaries import ROWS_SHOWN, against_benchmark, by_source, position_names

    run.will_write("result.json", "contributions.csv", *(["groups.csv"] if run.given("by") else []))
    settings = run.given("holdings", "alpha", "threshold", "by", "seed", "samples", "tolerance")
    settings |= {"mandate": stated_mandate(run), "sampler": load_sampler(run.options)}
    settings |= {"shortfall": load_shortfall(run.options)}
    source, book = run.source()
    with run.working():
        if run.options["method"] == "all":
            refuse_unused(run.options, [TRADES, STRESSES], "where methods are compared. Give --method simulation")
            results = compare_methods(source, **settings)
        else:
            results = {"": risk(source, portfolio=book, **settings, **run.given("method", "trades", "stresses"))}
    result = next(iter(results.values()))
    book = book or getattr(source, "portfolio", None)
    names = position_names(book) if book else {}
    change = result.what_if
    tables = [
        summaries.risk_figures(result),
        summaries.what_if(change, result.alpha) if change else None,
        by_source({"Before": change.before, "After": change.after} if change else {"CVaR": result}),
        against_benchmark({"Active": result.active}, result.alpha) if result.active else None,
        stress_table(result.stresses, result.alpha),
        summaries.contributions(result, result.positions, "position", ROWS_SHOWN, names),
    ]
    if result.groups is not None:
        tables.append(summaries.contributions(result, result.groups, str(result.by), 2 * ROWS_SHOWN, {}))
    if run.options["method"] != "all":
        return run.deliver(result, tables)
    notes = sum((found.notes for found in results.values()), result.notes)
    others = {"methods": {name: found.to_dict() for name, found in results.items()}}
    return run.deliver(replace(result, notes=notes), [*tables, summaries.methods(results)], extra=others)
