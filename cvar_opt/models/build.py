"""A model from its flags by name, as the command line, a settings file or a stress gives them."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from cvar_opt.common.labels import quoted, suggestion
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.models.base import CreditModel
from cvar_opt.models.columns import check_portfolio, with_columns
from cvar_opt.models.creditrisk_plus import CreditRiskPlus
from cvar_opt.models.gaussian import GaussianCopula
from cvar_opt.models.market_value.model import MARKET_KEYS, MarkToMarket
from cvar_opt.models.migration.model import Migration
from cvar_opt.models.migration.schedule import Calendar
from cvar_opt.models.ratings import lacks_pd
from cvar_opt.models.t_copula import TCopula
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

MODELS = ("gaussian", "t", "skew-t", "creditrisk-plus")
_COPULAS = MODELS[:3]
# Each of these says by itself how obligors move together.
_DEPENDENCE = ("correlation", "sector_correlation", "obligor_correlation")
# The first that is given counts: the market-value model includes migration.
_SWITCHES = ("mark_to_market", "migration")
_NUMBERS = ("correlation", "dof", "skew", "horizon", "specific_sd", *MARKET_KEYS)
# The models that each flag serves.
_SERVES = {
    **dict.fromkeys(("model", "transitions", "assume"), MODELS),
    **dict.fromkeys((*_DEPENDENCE, "factor_correlation", *_SWITCHES, "downturn_lgd"), _COPULAS),
    **dict.fromkeys(("curves", "rates", "horizon", "as_of", *MARKET_KEYS), _COPULAS),
    **dict.fromkeys(("dof", "thresholds", "specific_sd"), ("t", "skew-t")),
    "skew": ("skew-t",),
    "sector_variance": ("creditrisk-plus",),
}
# The switches of which a flag needs one; None stands for neither.
_NEEDS: dict[str, tuple[str | None, ...]] = {
    **dict.fromkeys(("curves", "as_of"), ("migration", "mark_to_market")),
    **dict.fromkeys(("rates", "horizon"), ("migration",)),
    **dict.fromkeys(MARKET_KEYS, ("mark_to_market",)),
    **dict.fromkeys(("thresholds", "specific_sd"), (None,)),
}
MODEL_FLAGS = tuple(_SERVES)


def build_model(portfolio: Portfolio, **flags: Any) -> CreditModel:
    """The model that the command line's flags describe. A flag or file that would go unused is an error.

    Args:
        portfolio: the positions.
        flags: each under its name with underscores, as `model="t", dof=5, migration=True`. None and False count as
            not given. `sector_variance` maps each sector to its variance.
    """
    given = _checked(flags)
    model = given.pop("model", "gaussian")
    check_portfolio(portfolio)
    if "as_of" in given and Calendar.checked(None, given["as_of"]).as_of == portfolio.as_of:
        del given["as_of"]  # The portfolio was read with it, and every model takes it from there.
    for name in given:
        if reason := _unused(name, model, given):
            raise InputError(f"{_spelled(name)} would go unused {reason}, or leave it out.")
    for name, usual in (("dof", "4 to 15"), ("skew", "0.5 to 1.5")):
        if model in _SERVES[name] and name not in given:
            raise InputError(f"The {model} model needs {flag(name)}; {usual} are usual.")
    migration = given.pop("migration", False)
    if given.pop("mark_to_market", False):
        return MarkToMarket(portfolio, **given)
    if migration:
        return Migration(portfolio, **given)
    if model == "creditrisk-plus":
        return CreditRiskPlus(portfolio, sector_variances=_variances(given.pop("sector_variance", ())), **given)
    return GaussianCopula(portfolio, **given) if model == "gaussian" else TCopula(portfolio, **given)


def rebuild(portfolio: Portfolio, flags: Mapping[str, Any], changes: Mapping[str, Any]) -> CreditModel:
    """See `CreditModel.rebuilt`."""
    check_portfolio(portfolio)
    changed = _checked(changes)
    kept = {name: value for name, value in flags.items() if name not in changes}
    if any(name in changed for name in _DEPENDENCE):
        kept = {name: value for name, value in kept.items() if name not in (*_DEPENDENCE, "factor_correlation")}
        portfolio = _without_dependence(portfolio)
    if "migration" in changed:
        kept.pop("mark_to_market", None)
    for volatility, correlation in (MARKET_KEYS[:2], MARKET_KEYS[2:]):
        if changed.get(volatility) == 0:
            kept.pop(correlation, None)
    merged = kept | changed
    kept = {name: value for name, value in kept.items() if not _unused(name, merged.get("model", "gaussian"), merged)}
    if not any(name in kept | changed for name in _SWITCHES) and not lacks_pd(portfolio).any():
        kept.pop("transitions", None)
    return build_model(portfolio, **kept, **changed)


def _checked(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given."""
    given = {}
    for name, value in flags.items():
        if name not in MODEL_FLAGS:
            raise InputError(f"{quoted(name)} is no flag of a model.{suggestion(name, MODEL_FLAGS)}")
        if value is None or value is False or (isinstance(value, tuple | list) and not value):
            continue
        if name in (*_SWITCHES, "downturn_lgd") and value is not True:
            raise InputError(f"{name} is {value!r}. Give true or false.")
        if name in _NUMBERS and (isinstance(value, bool) or not isinstance(value, Real)):
            raise InputError(f"{name} is {value!r}. Give a number, without quotes.")
        given[name] = value
    if given.get("model", "gaussian") not in MODELS:
        raise InputError(f"There is no model {given['model']!r}. Choose {', '.join(MODELS)}.")
    return given


def _spelled(name: str) -> str:
    return flag(name.replace("_", "-"))


def _unused(name: str, model: str, given: Mapping[str, Any]) -> str:
    """Why the flag would go unused beside the others, and the remedy; "" if it is used."""
    if model not in _SERVES[name]:
        return f"by the {model} model. Give {' or '.join(flag('model', other) for other in _SERVES[name])}"
    switch = next((switch for switch in _SWITCHES if switch in given), None)
    if name not in _NEEDS or switch in _NEEDS[name]:
        return ""
    needed = " or ".join(_spelled(other) for other in _NEEDS[name] if other) or "a default model"
    return f"under {_spelled(switch)}. Give {needed} instead" if switch else f"where only defaults count. Add {needed}"


def _without_dependence(portfolio: Portfolio) -> Portfolio:
    fields = ["correlation", "factor", "loading", *(f"loading_{name}" for name in portfolio.suffixes("loading_"))]
    if not (given := [field for field in fields if field in portfolio.table]):
        return portfolio
    replaced = f"The changed correlations replace the portfolio's columns {listing(given)}."
    return with_columns(portfolio, dict.fromkeys(given), Notes(assumptions=(replaced,)))


def _variances(pairs: Mapping[str, float] | Iterable[str]) -> Mapping[str, float]:
    if isinstance(pairs, Mapping):
        pairs = [f"{name}={variance}" for name, variance in pairs.items()]
    variances: dict[str, float] = {}
    for pair in pairs if isinstance(pairs, list | tuple) else [pairs]:
        name, _, number = (part.strip() for part in str(pair).rpartition("="))
        try:
            variance = float(number)
        except ValueError:
            variance = None
        if variance is None or not name or name in variances:
            raise InputError(
                f"{flag('sector-variance')} has {pair}. Give each sector's variance once, as "
                f"{flag('sector-variance', {'energy': 1.5})}."
            )
        variances[name] = variance
    return variances
