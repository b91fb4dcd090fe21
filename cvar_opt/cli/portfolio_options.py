"""The flags that say how to read a portfolio, and the call that they turn into."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from cvar_opt.cli.options import choice
from cvar_opt.errors import InputError

if TYPE_CHECKING:
    from cvar_opt.portfolio.portfolio import Portfolio
    from cvar_opt.tables.source import Source


PORTFOLIO_OPTIONS = [
    click.Option(
        ["--column"],
        multiple=True,
        metavar="FIELD=HEADER",
        help="A field's column, by header or number. id=@row numbers the rows, FIELD=@none skips one. Repeatable.",
    ),
    click.Option(
        ["--unit"],
        multiple=True,
        metavar="FIELD=UNIT",
        help="fraction, percent, bp or amount; for maturity years, days, dmy or mdy; for side protection or credit. "
        "Repeatable.",
    ),
    click.Option(
        ["--join"],
        multiple=True,
        metavar="FILE[:LEFT=RIGHT]",
        help="A side table, matched on a shared column or on the two named. Repeatable.",
    ),
    click.Option(["--where"], multiple=True, metavar="COLUMN=VALUE", help="Keep only such rows. Repeatable."),
    click.Option(["--exclude"], multiple=True, metavar="COLUMN=VALUE", help="Leave out such rows. Repeatable."),
    click.Option(["--lgd"], type=float, metavar="X", help="The LGD, as a fraction, where the file has none."),
    click.Option(["--pd-floor"], type=float, metavar="X", help="The least PD, as a fraction."),
    click.Option(["--obligor-pd"], type=choice("highest", "mean"), help="Settle an obligor's differing PDs."),
    click.Option(
        ["--assume"],
        metavar="NAME|FILE",
        help="Fill missing issuers, ratings, PDs, LGDs and correlations: corporate-bonds, or your own TOML file.",
    ),
    click.Option(
        ["--risk-free"],
        metavar="RATE|FILE",
        help="The government yield, as 0.041, or a table of them by term. It turns yields into spreads.",
    ),
    click.Option(
        ["--average-rating"], metavar="RATING", help="The fund's average rating, as A-. It anchors implied ratings."
    ),
    click.Option(
        ["--benchmark"],
        metavar="FILE",
        help="An index's holdings. They give the benchmark column of weights, and candidates to buy.",
    ),
    click.Option(["--decimal"], type=choice("point", "comma"), help="The decimal mark, if 1,234 could mean either."),
]


_PLAIN = ("lgd", "pd_floor", "obligor_pd", "assume", "risk_free", "average_rating", "benchmark", "as_of", "decimal")


def load_portfolio(path: "Source", options: Mapping[str, Any]) -> "Portfolio":
    """Read a portfolio as `PORTFOLIO_OPTIONS` say. `options` is keyed by their names, and may hold others."""
    from cvar_opt.readers.portfolio.read import read_portfolio

    return read_portfolio(
        path,
        **named_fields(options),
        join=list(options.get("join") or ()),
        where=_pairs(options, "where", "COLUMN=VALUE"),
        exclude=_pairs(options, "exclude", "COLUMN=VALUE"),
        **{name: options.get(name) for name in _PLAIN},
    )


def _pairs(options: Mapping[str, Any], name: str, form: str) -> dict[str, list[str]]:
    pairs: dict[str, list[str]] = {}
    for text in options.get(name) or ():
        left, equals, right = text.partition("=")
        if not (equals and left.strip()):
            raise InputError(f"--{name} {text!r} is not of the form {form}. Put quotes around it if it has spaces.")
        pairs.setdefault(left.strip(), []).append(right.strip())
    return pairs


def named_fields(options: Mapping[str, Any]) -> dict[str, Any]:
    """`--column` and `--unit`, as a reader's `columns` and `units`."""
    units = {field: unit.lower() for field, unit in _one_each(options, "unit", "FIELD=UNIT").items()}
    return {"columns": _one_each(options, "column", "FIELD=HEADER"), "units": units}


def _one_each(options: Mapping[str, Any], name: str, form: str) -> dict[str, str]:
    pairs = _pairs(options, name, form)
    for field, values in pairs.items():
        if len({value.lower() for value in values}) > 1:
            raise InputError(f"--{name} gives {field} as both {values[0]!r} and {values[-1]!r}. Keep one.")
    return {field: values[0] for field, values in pairs.items()}
