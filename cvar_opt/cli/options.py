"""From a command's options, keyed by the names of its flags, to the library's objects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import click
import pandas as pd

from cvar_opt.cli.flags import BETA, GAMMA, LEVEL, MANDATE_OPTIONS, MODEL_OPTIONS, SAMPLER_SETTINGS, SHORTFALL_OPTIONS
from cvar_opt.errors import InputError
from cvar_opt.mandate.file import read_overridden
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall, Shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.models.build import build_model
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.portfolio.read import read_portfolio
from cvar_opt.readers.portfolio.risk_free import split_currency
from cvar_opt.sampling.base import Sampler
from cvar_opt.sampling.names import SAMPLERS
from cvar_opt.scenarios.scenario_set import ScenarioSet

_PLAIN = ("lgd", "pd_floor", "obligor_pd", "assume", "base_currency", "average_rating", "benchmark", "as_of", "decimal")
# The fields of `--unit` and `--column` that are about the scenario file, if there is one. No portfolio has them.
_FILE_FIELDS = {
    "unit": ("return",),
    "column": ("scenario", "position", "loss", "pnl", "value", "return", "default"),
}


def is_given(value: object) -> bool:
    """Whether a flag was set, on the command line or in the settings."""
    return not (value is None or value is False or (isinstance(value, tuple | list) and not value))


def given(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """Those of `names` that were set, as keyword arguments."""
    return {name: options[name] for name in names if is_given(options.get(name))}


def refuse_unused(options: Mapping[str, Any], unused: list[click.Option], reason: str) -> None:
    """An error if one of the `unused` flags is set; `reason` completes "would go unused"."""
    for flag in unused:
        if is_given(options.get(str(flag.name))):
            raise InputError(f"{flag.opts[0]} would go unused {reason}, or leave it out.")


def load_sampler(options: Mapping[str, Any]) -> Sampler | None:
    """The sampler that `SAMPLING_OPTIONS` describe; None if they leave it to the default."""
    name = options.get("sampler")
    if name != "glasserman-li":
        unused = SAMPLER_SETTINGS[1:] if name == "crude" else SAMPLER_SETTINGS
        refuse_unused(options, unused, f"by the {name or 'adaptive'} sampler. Give --sampler glasserman-li")
    settings = given(options, "default_draws", "shift", "unshifted")
    if settings.get("shift") == "none":
        settings["shift"] = None
    if options.get("no_twist"):
        settings["twist"] = False
    return None if name is None else SAMPLERS[name](**settings)


def load_portfolio(options: Mapping[str, Any]) -> Portfolio:
    """Read a portfolio as `PORTFOLIO_OPTIONS` say. `options` is keyed by their names, and may hold others."""
    return read_portfolio(options["portfolio"], **portfolio_arguments(options))


def portfolio_arguments(options: Mapping[str, Any]) -> dict[str, Any]:
    """`PORTFOLIO_OPTIONS` as the keyword arguments of `read_portfolio`."""
    return {
        **_named_fields(options),
        "risk_free": _risk_free(options),
        "join": list(options.get("join") or ()),
        "where": _pairs(options, "where", "COLUMN=VALUE"),
        "exclude": _pairs(options, "exclude", "COLUMN=VALUE"),
        **{name: options.get(name) for name in _PLAIN},
    }


def _risk_free(options: Mapping[str, Any]) -> dict[str, str] | None:
    """Each currency's rate or file, and under "" that of no named currency."""
    rates: dict[str, str] = {}
    for currency, rate in map(split_currency, options.get("risk_free") or ()):
        if rates.setdefault(currency, rate) != rate:
            raise InputError(
                f"--risk-free gives {currency or 'the rate'} as both {rates[currency]!r} and {rate!r}. Keep one, or "
                "name each one's currency, as EUR=0.028."
            )
    return rates or None


def _pairs(options: Mapping[str, Any], name: str, form: str) -> dict[str, list[str]]:
    pairs: dict[str, list[str]] = {}
    for text in options.get(name) or ():
        left, equals, right = text.partition("=")
        if not (equals and left.strip()):
            raise InputError(f"--{name} {text!r} is not of the form {form}. Put quotes around it if it has spaces.")
        pairs.setdefault(left.strip(), []).append(right.strip())
    return pairs


def _named_fields(options: Mapping[str, Any]) -> dict[str, Any]:
    """`--column` and `--unit`, as a reader's `columns` and `units`."""
    units = {field: unit.lower() for field, unit in _one_each(options, "unit", "FIELD=UNIT").items()}
    return {"columns": _one_each(options, "column", "FIELD=HEADER"), "units": units}


def _one_each(options: Mapping[str, Any], name: str, form: str) -> dict[str, str]:
    pairs = _pairs(options, name, form)
    for field, values in pairs.items():
        if len({value.lower() for value in values}) > 1:
            raise InputError(f"--{name} gives {field} as both {values[0]!r} and {values[-1]!r}. Keep one.")
    return {field: values[0] for field, values in pairs.items()}


def _field(pair: str) -> str:
    return pair.partition("=")[0].strip().lower()


def for_the_portfolio(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """The options as the portfolio is to see them, without the units and columns of a scenario file."""
    if not options.get("scenarios"):
        return options
    others = {
        name: tuple(pair for pair in options.get(name) or () if _field(pair) not in fields)
        for name, fields in _FILE_FIELDS.items()
    }
    return {**options, **others}


def load_scenarios(options: Mapping[str, Any], portfolio: Portfolio | None) -> ScenarioSet:
    """Read and pool the files of `--scenarios` as the other `IMPORT_OPTIONS`, `--unit` and `--column` say."""
    from cvar_opt.readers.scenarios.read import read_scenarios

    own = {
        name: [f"{_field(pair)}={pair.partition('=')[2]}" for pair in options.get(name) or () if _field(pair) in fields]
        for name, fields in _FILE_FIELDS.items()
    }
    names = ("values", "reference", "likelihood_kind", "total_scenarios", "layout", "decimal", "horizon", "pd_horizon")
    return read_scenarios(
        options["scenarios"],
        portfolio=portfolio,
        likelihoods=options.get("likelihoods") or None,
        **_named_fields(own),
        portfolio_only=bool(options.get("portfolio_only")),
        **{name: options.get(name) for name in names},
    )


def load_model(portfolio: Portfolio, options: Mapping[str, Any]) -> CreditModel:
    """The model that the flags in `options` describe. A flag or file that would go unused is an error."""
    return build_model(portfolio, **given(options, *(str(option.name) for option in MODEL_OPTIONS)))


def load_mandate(options: Mapping[str, Any]) -> Mandate | None:
    """The mandate of `--mandate`, or the default one, with the other flags in place of the file's own values.

    None for a command that has no objective, unless a flag states a mandate.
    """
    if "objective" not in options and not given(options, *(str(flag.name) for flag in MANDATE_OPTIONS)):
        return None
    aims = given(options, "objective", "max_shortfall")
    # A command with no objective, as `risk`, only reports the measure that its flags name.
    if "objective" in options:
        aims |= given({"shortfall": load_shortfall(options)}, "shortfall")
    mandate = Mandate() if options.get("mandate") is None else read_overridden(options["mandate"], aims)
    try:
        mandate = replace(mandate, **aims)
        positions = replace(mandate.positions, **given(options, "max_multiple", "min_holding", "max_holdings"))
        trading = replace(mandate.trading, **given(options, "max_turnover", "lot", "min_trade", "max_trades"))
        overall = given(options, "risk_relative_to", "trust_scenarios")
        mandate = replace(mandate, positions=positions, trading=trading, **overall)
        if (flow := options.get("cash_flow")) is not None:
            mandate = replace(mandate, budget=None, cash_flow=flow)
        if (floor := options.get("min_return")) is not None:
            rate = float(pd.to_numeric(floor, errors="coerce"))
            mandate = replace(mandate, min_return=floor if pd.isna(rate) else rate)
    except InputError as error:
        raise InputError(f"On the command line: {error}") from error
    return mandate


def load_shortfall(options: Mapping[str, Any]) -> Shortfall | None:
    """The measure that `SHORTFALL_OPTIONS` describe, if any."""
    kind, level, gamma, beta = (options.get(str(flag.name)) for flag in SHORTFALL_OPTIONS)
    if kind is None:
        refuse_unused(options, [LEVEL, GAMMA, BETA], "with no measure. Give --shortfall polynomial or exponential")
        return None
    if level is None:
        raise InputError("--shortfall needs the mean penalty that is accepted. Give it, as --shortfall-level 0.05.")
    if kind == "polynomial":
        refuse_unused(options, [BETA], "by the polynomial measure. Give --shortfall exponential")
        return PolynomialShortfall(level=level) if gamma is None else PolynomialShortfall(level=level, gamma=gamma)
    refuse_unused(options, [GAMMA], "by the exponential measure. Give --shortfall polynomial")
    if beta is None:
        raise InputError("--shortfall exponential needs the aversion per unit of money. Give --shortfall-beta.")
    return ExponentialShortfall(level=level, beta=beta)
