"""The flags that choose a credit model, shared by every command that simulates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from cvar_opt.cli.options import given

if TYPE_CHECKING:
    from cvar_opt.models.base import CreditModel
    from cvar_opt.portfolio.portfolio import Portfolio

_MODELS = ("gaussian", "t", "skew-t", "creditrisk-plus")

MODEL_OPTIONS = [
    click.Option(["--model"], type=click.Choice(_MODELS), help="How defaults cluster.  [default: gaussian]"),
    click.Option(
        ["--correlation"],
        type=float,
        metavar="R",
        help="Asset correlation of any two obligors, as 0.15.  [default: the portfolio's, else Basel's formula]",
    ),
    click.Option(
        ["--sector-correlation"],
        metavar="WITHIN,BETWEEN",
        help="Asset correlations within a sector and between sectors, as 0.25,0.14.",
    ),
    click.Option(["--factor-correlation"], metavar="FILE", help="Correlations between the portfolio's factors."),
    click.Option(["--obligor-correlation"], metavar="FILE", help="Asset correlations between obligors."),
    click.Option(["--dof"], type=float, metavar="N", help="Degrees of freedom of the t or skew-t copula."),
    click.Option(["--skew"], type=float, metavar="X", help="Skew of the skew-t copula; positive adds joint defaults."),
    click.Option(
        ["--sector-variance"], multiple=True, metavar="NAME=V", help="Variance of a CreditRisk+ sector. Repeatable."
    ),
    click.Option(["--downturn-lgd"], is_flag=True, help="Let LGD rise with the default rate."),
    click.Option(["--transitions"], metavar="FILE", help="Rating transition matrix. It supplies missing PDs."),
    click.Option(["--migration"], is_flag=True, help="Count rating changes as well as defaults."),
    click.Option(["--mark-to-market"], is_flag=True, help="Count rating changes, spreads and interest rates too."),
    *(
        click.Option([flag], type=float, metavar="X", help=f"{text}  [default: the assumed one, else {default}]")
        for flag, text, default in (
            ("--spread-volatility", "Yearly volatility of spreads, as a share of their level.", 0.33),
            ("--spread-credit-correlation", "Correlation of spreads with bad years for credit.", 0.8),
            ("--rate-volatility", "Yearly volatility of interest rates; 0 if they are hedged.", 0.01),
            ("--rate-credit-correlation", "Correlation of interest rates with asset returns.", 0),
        )
    ),
    click.Option(["--curves"], metavar="FILE", help="Zero rates or spreads by rating, to value bonds at the horizon."),
    click.Option(["--rates"], metavar="FILE", help="Parameters of a Vasicek short rate, to count interest-rate risk."),
    click.Option(
        ["--horizon"],
        type=float,
        metavar="YEARS",
        help="The span of the risk under --migration. Your own PDs and matrix must cover it.  [default: 1]",
    ),
    click.Option(["--as-of"], metavar="YYYY-MM-DD", help="The date of the holdings, if the file states none."),
]


def load_model(portfolio: "Portfolio", options: Mapping[str, Any]) -> "CreditModel":
    """The model that the flags in `options` describe. A flag or file that would go unused is an error."""
    from cvar_opt.models.build import build_model

    return build_model(portfolio, **given(options, *(str(option.name) for option in MODEL_OPTIONS)))
