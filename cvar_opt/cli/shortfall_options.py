"""The flags that state a shortfall risk measure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from cvar_opt.cli.options import refuse_unused
from cvar_opt.errors import InputError

if TYPE_CHECKING:
    from cvar_opt.measures.shortfall import Shortfall

_LEVEL = click.Option(["--shortfall-level"], type=float, metavar="X", help="The mean penalty accepted, as 0.05.")
_GAMMA = click.Option(["--shortfall-gamma"], type=float, metavar="X", help="polynomial: the power.  [default: 2]")
_BETA = click.Option(["--shortfall-beta"], type=float, metavar="X", help="exponential: aversion per unit of money.")
SHORTFALL_OPTIONS = [
    click.Option(["--shortfall"], type=click.Choice(["polynomial", "exponential"]), help="The measure's penalty."),
    _LEVEL,
    _GAMMA,
    _BETA,
]


def load_shortfall(options: Mapping[str, Any]) -> "Shortfall | None":
    """The measure that `SHORTFALL_OPTIONS` describe, if any."""
    kind, level, gamma, beta = (options.get(str(flag.name)) for flag in SHORTFALL_OPTIONS)
    if kind is None:
        refuse_unused(options, [_LEVEL, _GAMMA, _BETA], "with no measure. Give --shortfall polynomial or exponential")
        return None
    from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall

    if level is None:
        raise InputError("--shortfall needs the mean penalty that is accepted. Give it, as --shortfall-level 0.05.")
    if kind == "polynomial":
        refuse_unused(options, [_BETA], "by the polynomial measure. Give --shortfall exponential")
        return PolynomialShortfall(level=level) if gamma is None else PolynomialShortfall(level=level, gamma=gamma)
    refuse_unused(options, [_GAMMA], "by the exponential measure. Give --shortfall polynomial")
    if beta is None:
        raise InputError("--shortfall exponential needs the aversion per unit of money. Give --shortfall-beta.")
    return ExponentialShortfall(level=level, beta=beta)
