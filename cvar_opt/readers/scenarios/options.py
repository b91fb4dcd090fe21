"""The arguments of `read_scenarios`, and their checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cvar_opt.common.labels import find_column, suggestion
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.outcomes import LAYOUTS
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import PARTS

VALUES = ("loss", "pnl", "value", "return", "default")
LIKELIHOOD_KINDS = ("ratio", "log-ratio", "probability", "inverse-ratio")


@dataclass(frozen=True)
class Options:
    """As `read_scenarios` describes them.

    Attributes:
        parts: how many of the cells' unit make a return of one.
        columns: the header, or the number from 1, of the column for "scenario", "position" or `values`.
        likelihood_header: the column of one run's own file that the user has named as its likelihoods.
    """

    portfolio: Portfolio | None
    stated_values: str | None
    reference: str | None
    likelihood_kind: str | None
    total_scenarios: int | None
    layout: str | None
    portfolio_only: bool
    parts: float
    columns: Mapping[str, str]
    likelihood_header: str | None = None

    @property
    def values(self) -> str:
        """What the cells are. Only a file that `simulate` wrote, of losses, is read with none stated."""
        return self.stated_values or "loss"

    def places(self, name: str, headers: Sequence[str]) -> dict[str, int]:
        """Where the chosen columns are among `headers`, by their meanings: "scenario", "position" and "amount"."""
        places: dict[str, int] = {}
        for key, label in self.columns.items():
            option = flag("column", {key: label})
            place = find_column(label, headers, option)
            if place is None and label.isdecimal() and 0 < int(label) <= len(headers):
                place = int(label) - 1
            if place is None:
                raise InputError(f"{option}: {name} has no such column.{suggestion(label, headers[:1000])}")
            if place in places.values():
                raise InputError(f"{option}: that column of {name} is chosen twice. Give each field its own.")
            places["amount" if key == self.values else key] = place
        return places


def return_parts(units: Mapping[str, str], values: str | None) -> float:
    """How many of the cells' unit make a return of one."""
    for field, unit in units.items():
        if field != "return" or values != "return" or unit not in PARTS:
            raise InputError(
                f"{flag('unit', {field: unit})} does not apply to these scenarios. Only returns, read with "
                f"{flag('values', 'return')}, have a unit: {listing(PARTS)}."
            )
    return PARTS[units.get("return", "fraction")]


def chosen_columns(columns: Mapping[str, str], values: str) -> dict[str, str]:
    """With the figures' column under the key `values`."""
    chosen = {}
    for field, header in columns.items():
        key = values if field == "loss" else field
        if key not in ("scenario", "position", values) or key in chosen:
            raise InputError(
                f"{flag('column', {field: header})} does not apply to these scenarios, which have one column each for "
                f"scenario, position and {values}. Check {flag('values')}."
            )
        chosen[key] = str(header)
    return chosen


def check_options(options: Options) -> None:
    """Refuse unknown words, and options that do not go together."""
    portfolio = options.portfolio
    values = options.stated_values
    stated = {"values": values, "likelihood-kind": options.likelihood_kind, "layout": options.layout}
    for (name, word), words in zip(stated.items(), (VALUES, LIKELIHOOD_KINDS, LAYOUTS), strict=True):
        if word not in (None, *words):
            raise InputError(f"{flag(name)} is {word!r}. Give one of {listing(words)}.")
    if options.reference is not None and values != "value":
        raise InputError(
            f"{flag('reference')} is not used, as it applies to horizon values. Give {flag('values', 'value')}, or "
            "drop it."
        )
    if portfolio is not None:
        return
    remedy = "Give a portfolio file with an id and an exposure for each position"
    if options.portfolio_only:
        raise InputError(f"{flag('portfolio-only')} needs a portfolio. {remedy}.")
    if values == "value":
        raise InputError(f"Horizon values become losses only against today's. {remedy}.")
    if values == "default":
        raise InputError(f"Default flags do not say what is lost. {remedy}, and its LGD.")
