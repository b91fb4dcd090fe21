"""Refusing an input that has two readings, until the user says which is meant."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from contextvars import ContextVar

from cvar_opt.common.context import holding
from cvar_opt.common.labels import suggestion
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.spelling import flag

READINGS = frozenset(
    """bare-hedges bonds cash cds-notional face-per-unit footnotes global-scale header issuer-above
    limit-units low-alpha new-sector nines no-loadings no-losses no-match no-totals obligors one-book one-currency
    one-sector own-issuer pooling positions ratios scale-rows senior-unsecured short
    short-term-ratings sound-sellers split-ratings spread-level stored-values stressed tight-spreads unweighted values
    whole-benchmark whole-file""".split()  # noqa: SIM905
)
Readings = str | Iterable[str] | None
_CONFIRMED: ContextVar[frozenset[str]] = ContextVar("confirmed readings", default=frozenset())


def confirming(readings: Readings) -> AbstractContextManager[None]:
    """Inside the block these readings are taken as the user's word, beside any that already are."""
    names = [readings] if isinstance(readings, str) else list(readings or ())
    for name in names:
        if name not in READINGS:
            nearest = suggestion(str(name), READINGS)
            raise InputError(f"{flag('confirm')} has {name!r}, which no refusal offers.{nearest}")
    return holding(_CONFIRMED, _CONFIRMED.get() | frozenset(names))


def is_confirmed(reading: str) -> bool:
    """Whether the user has confirmed `reading`, for a refusal that offers a word for each of two."""
    return reading in _CONFIRMED.get()


def require_confirmation(reading: str, problem: str, *, meaning: str) -> Notes:
    """An error, unless the user has confirmed `reading`; then the assumption that says so.

    Args:
        reading: the word for `--confirm`.
        problem: the place, the cause and the remedy for the other reading, in whole sentences.
        meaning: what is being confirmed, as a clause: "row 7 is a position".
    """
    if not is_confirmed(reading):
        raise InputError(f"{problem} If {meaning}, give {flag('confirm', reading)}.")
    return Notes(assumptions=(f"As confirmed, {meaning}.",))
