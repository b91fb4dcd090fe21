"""The other run that a stress of imported scenarios names."""

from collections.abc import Mapping

from cvar_opt.common.confirm import confirming
from cvar_opt.common.horizons import span_words
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.jobs.stress.file import Stress
from cvar_opt.models.flags import MODEL_FLAGS
from cvar_opt.models.stressed_rows import OF_RATES, OF_SPREADS
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag

# The changes that need no model, since they only cost something today.
_AT_ONCE = tuple(dict.fromkeys(("default", *OF_SPREADS, *OF_RATES)))


def stressed_run(stress: Stress, book: Portfolio) -> ScenarioSet | None:
    """The other run of the book that a stress of imported scenarios names, if it names one."""
    if needs_model := [key for key in stress.changes if key not in _AT_ONCE] + [*stress.flags.keys() & MODEL_FLAGS]:
        raise InputError(
            f"{listing(sorted(needs_model))} would change a model, and imported scenarios have none. Make that change "
            f'in the system that drew them, and name its stressed run here, as scenarios = "FILE". What needs no '
            f"model is {listing(_AT_ONCE, len(_AT_ONCE))}."
        )
    flags = dict(stress.flags)
    run = flags.pop("scenarios", None)
    if run is None or isinstance(run, ScenarioSet):
        if flags:
            raise InputError(f'{listing(flags)} is about a file of scenarios. Name one, as scenarios = "FILE".')
        return _of_same_horizon(run, book)
    from cvar_opt.readers.scenarios.read import read_scenarios

    if "unit" in flags:
        flags["units"] = {"return": str(flags.pop("unit")).rpartition("=")[2].strip().lower()}
    if "column" in flags:
        flags["columns"] = _columns(flags.pop("column"))
    try:
        # To name a run as a stress is to say that it may be harsher than the portfolio's PDs.
        with confirming("stressed"):
            found = read_scenarios(run, portfolio=book, **flags)
    except InputError as error:
        remedy = 'A stress takes the options for its run as keys of its own, as values = "pnl".'
        raise type(error)(f"{error.args[0]} {remedy}") from error
    found.notes += Notes(assumptions=found.notes.reconciliation)
    return _of_same_horizon(found, book)


def _of_same_horizon(run: ScenarioSet | None, book: Portfolio) -> ScenarioSet | None:
    if run is not None and run.horizon is not None and run.horizon != book.horizon:
        raise InputError(
            f"its scenarios span {span_words(run.horizon)}, and the base run counts as {span_words(book.horizon)}. "
            f"Draw both over one horizon, or give the base run's with {flag('horizon')}."
        )
    return run


def _columns(given: object) -> Mapping[str, str]:
    """From a table of headers by field, from "FIELD=HEADER" as the flag takes it, or from a list of those."""
    if isinstance(given, Mapping):
        return given
    pairs = [str(pair).partition("=") for pair in (given if isinstance(given, list) else [given])]
    if not all(equals for _, equals, _ in pairs):
        raise InputError(f'column is {given!r}. Give a field and its header, as column = "loss=Net loss".')
    return {field.strip().lower(): header.strip() for field, _, header in pairs}
