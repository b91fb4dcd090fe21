"""A model's flags by name, as the command line, a settings file or a stress gives them, and which model each serves."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields
from numbers import Real
from typing import Any

from cvar_opt.common.checks import MODELS
from cvar_opt.common.journal import assumption
from cvar_opt.common.labels import quoted, suggestion
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import MARKET_RANGES, VOLATILITY_OF
from cvar_opt.models.parts import Parts
from cvar_opt.models.ratings import lacks_pd
from cvar_opt.portfolio.maturities import read_date
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import parse_number

_COPULAS = MODELS[:3]
# Each of these says by itself how obligors move together.
_DEPENDENCE = ("correlation", "sector_correlation", "obligor_correlation")
# The first that is given counts: the market-value model includes migration.
_SWITCHES = ("mark_to_market", "migration")
_NUMBERS = ("correlation", "dof", "skew", "specific_sd", *MARKET_RANGES)
# The models that each flag serves.
_SERVES = {
    **dict.fromkeys(("model", "transitions", "assume", "horizon", "pd_horizon"), MODELS),
    **dict.fromkeys((*_DEPENDENCE, "factor_correlation", *_SWITCHES, "downturn_lgd"), _COPULAS),
    **dict.fromkeys(("curves", "rates", "as_of", "unhedged", *MARKET_RANGES), _COPULAS),
    **dict.fromkeys(("dof", "thresholds", "specific_sd"), ("t", "skew-t")),
    "skew": ("skew-t",),
    "sector_variance": ("creditrisk-plus",),
}
# The switches of which a flag needs one; None stands for neither.
_NEEDS: dict[str, tuple[str | None, ...]] = {
    **dict.fromkeys(("curves", "as_of"), ("migration", "mark_to_market")),
    "rates": ("migration",),
    **dict.fromkeys(("unhedged", *MARKET_RANGES), ("mark_to_market",)),
    **dict.fromkeys(("thresholds", "specific_sd"), (None,)),
}
MODEL_FLAGS = tuple(_SERVES)


def used_flags(portfolio: Portfolio, flags: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The model's name and the other flags that are given. One that is missing or would go unused is an error."""
    given = _checked(flags)
    model = given.pop("model", "gaussian")
    if "as_of" in given and read_date(given["as_of"]) == portfolio.as_of:
        del given["as_of"]  # The portfolio was read with it, and every model takes it from there.
    for name in given:
        if reason := _unused(name, model, given):
            raise InputError(f"{_spelled(name)} would go unused {reason}, or leave it out.")
    for name, usual in (("dof", "4 to 15"), ("skew", "0.5 to 1.5")):
        if model in _SERVES[name] and name not in given:
            raise InputError(f"The {model} model needs {flag(name)}; {usual} are usual.")
    return model, given


def changed_flags(parts: Parts, portfolio: Portfolio, changes: Mapping[str, Any]) -> tuple[Portfolio, dict[str, Any]]:
    """The portfolio and flags for `NamedModel.rebuilt`: `changes`, and whatever of `parts` still serves beside them."""
    if not isinstance(portfolio, Portfolio):
        raise InputError(f"A model needs a Portfolio, not a {type(portfolio).__name__}. Read it with read_portfolio.")
    changed = _checked(changes)
    kept = {name: value for name, value in _as_flags(parts).items() if name not in changes}
    if any(name in changed for name in _DEPENDENCE):
        kept = {name: value for name, value in kept.items() if name not in (*_DEPENDENCE, "factor_correlation")}
        portfolio = _without_dependence(portfolio)
    if "migration" in changed:
        kept.pop("mark_to_market", None)
    for correlation, volatility in VOLATILITY_OF.items():
        if changed.get(volatility) == 0:
            kept.pop(correlation, None)
    merged = kept | changed
    kept = {name: value for name, value in kept.items() if not _unused(name, merged.get("model", "gaussian"), merged)}
    if not any(name in kept | changed for name in _SWITCHES) and not lacks_pd(portfolio).any():
        kept.pop("transitions", None)
    return portfolio, kept | changed


def _as_flags(parts: Parts) -> dict[str, Any]:
    """The fields of the parts that are not at their defaults. Each has the name of its flag."""
    flags: dict[str, Any] = dict(parts.period.market)
    for part in (parts.period, parts.dependence, parts.copula, parts.valuation):
        for field in fields(part):
            value = getattr(part, field.name)
            if field.name in MODEL_FLAGS and not (isinstance(value, Real) and value == field.default):
                flags[field.name] = value
    if parts.dependence.sector_variance is not None:
        flags["model"] = "creditrisk-plus"
    elif parts.copula.dof is not None:
        flags["model"] = "skew-t" if parts.copula.skew else "t"
    return {name: value for name, value in flags.items() if value is not None}


def _checked(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given."""
    given = {}
    for name, value in flags.items():
        if name not in MODEL_FLAGS:
            raise InputError(f"{quoted(name)} is no flag of a model.{suggestion(name, MODEL_FLAGS)}")
        if value is None or value is False or (isinstance(value, tuple | list) and not value):
            continue
        if name in (*_SWITCHES, "downturn_lgd", "unhedged") and value is not True:
            raise InputError(f"{name} is {value!r}. Give true or false.")
        if name in _NUMBERS and (isinstance(value, bool) or not isinstance(value, Real)):
            raise InputError(f"{name} is {value!r}. Give a number, without quotes.")
        given[name] = value
    if str(given.get("model", "gaussian")) not in MODELS:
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
    return portfolio.with_columns(dict.fromkeys(given), assumption(replaced))


def sector_variances(pairs: Mapping[str, float] | Iterable[str]) -> Mapping[str, float]:
    """From a mapping, or from "NAME=V" as the flag takes it."""
    if isinstance(pairs, Mapping):
        pairs = [f"{name}={variance}" for name, variance in pairs.items()]
    variances: dict[str, float] = {}
    for pair in pairs if isinstance(pairs, list | tuple) else [pairs]:
        name, _, number = (part.strip() for part in str(pair).rpartition("="))
        variance = parse_number(number)
        if math.isnan(variance) or not name or name in variances:
            raise InputError(
                f"{flag('sector-variance')} has {pair}. Give each sector's variance once, as "
                f"{flag('sector-variance', {'energy': 1.5})}."
            )
        variances[name] = variance
    return variances
