"""The flags that choose a credit model, shared by every command that simulates."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import click

from cvar_opt.cli.options import is_given
from cvar_opt.errors import InputError

if TYPE_CHECKING:
    from cvar_opt.models.base import CreditModel
    from cvar_opt.portfolio.portfolio import Portfolio

_MODELS = ("gaussian", "t", "skew-t", "creditrisk-plus")
_DEPENDENCE = ("correlation", "factor_correlation", "obligor_correlation")
_VALUATION = ("curves", "rates", "horizon", "as_of")
# The models that each flag serves, where that is not all of them.
_SERVES = {
    **dict.fromkeys((*_DEPENDENCE, "migration"), _MODELS[:3]),
    "dof": ("t", "skew-t"),
    "skew": ("skew-t",),
    "sector_variance": ("creditrisk-plus",),
}

MODEL_OPTIONS = [
    click.Option(["--model"], type=click.Choice(_MODELS), help="How defaults cluster.  [default: gaussian]"),
    click.Option(
        ["--correlation"],
        type=float,
        metavar="R",
        help="Asset correlation of any two obligors, as 0.15.  [default: the portfolio's, else Basel's formula]",
    ),
    click.Option(["--factor-correlation"], metavar="FILE", help="Correlations between the portfolio's factors."),
    click.Option(["--obligor-correlation"], metavar="FILE", help="Asset correlations between obligors."),
    click.Option(["--dof"], type=float, metavar="N", help="Degrees of freedom of the t or skew-t copula."),
    click.Option(["--skew"], type=float, metavar="X", help="Skew of the skew-t copula; positive adds joint defaults."),
    click.Option(
        ["--sector-variance"], multiple=True, metavar="NAME=V", help="Variance of a CreditRisk+ sector. Repeatable."
    ),
    click.Option(["--transitions"], metavar="FILE", help="Rating transition matrix. It supplies missing PDs."),
    click.Option(["--migration"], is_flag=True, default=False, help="Count rating changes as well as defaults."),
    click.Option(["--curves"], metavar="FILE", help="Zero rates or spreads by rating, to value bonds at the horizon."),
    click.Option(["--rates"], metavar="FILE", help="Parameters of a Vasicek short rate, to count interest-rate risk."),
    click.Option(["--horizon"], type=float, metavar="YEARS", help="The span of the transition matrix.  [default: 1]"),
    click.Option(["--as-of"], metavar="YYYY-MM-DD", help="Valuation date, needed where maturities are dates."),
]


def load_model(portfolio: "Portfolio", options: Mapping[str, Any]) -> "CreditModel":
    """The model that the flags in `options` describe. A flag or file that would go unused is an error."""
    names = [str(option.name) for option in MODEL_OPTIONS]
    given = {name: options[name] for name in names if is_given(options.get(name))}
    _check_flags(model := given.pop("model", "gaussian"), given)
    if given.pop("migration", False):
        from cvar_opt.models.migration.model import Migration

        return Migration(portfolio, **given)
    if model == "creditrisk-plus":
        from cvar_opt.models.creditrisk_plus import CreditRiskPlus

        return CreditRiskPlus(portfolio, sector_variances=_variances(given.pop("sector_variance", ())), **given)
    if model == "gaussian":
        from cvar_opt.models.gaussian import GaussianCopula

        return GaussianCopula(portfolio, **given)
    from cvar_opt.models.t_copula import TCopula

    return TCopula(portfolio, **given)


def _check_flags(model: str, given: Mapping[str, Any]) -> None:
    if model not in _MODELS:
        raise InputError(f"There is no model {model!r}. Choose {', '.join(_MODELS)}.")
    for name in given:
        flag = "--" + name.replace("_", "-")
        if model not in _SERVES.get(name, _MODELS):
            choices = " or ".join(_SERVES[name])
            raise InputError(f"{flag} would go unused by the {model} model. Give --model {choices}, or leave it out.")
        if name in _VALUATION and "migration" not in given:
            raise InputError(f"{flag} would go unused where only defaults count. Add --migration, or leave it out.")
    for name, usual in (("dof", "4 to 15"), ("skew", "0.5 to 1.5")):
        if model in _SERVES[name] and name not in given:
            raise InputError(f"The {model} model needs --{name}; {usual} are usual.")


def _variances(pairs: Iterable[str]) -> dict[str, float]:
    variances: dict[str, float] = {}
    for pair in pairs:
        name, _, number = (part.strip() for part in pair.rpartition("="))
        try:
            variance = float(number)
        except ValueError:
            variance = None
        if variance is None or not name or name in variances:
            raise InputError(f"--sector-variance {pair}: give NAME=VARIANCE once for each sector, as energy=1.5.")
        variances[name] = variance
    return variances
