"""What a result says of how its answer was found."""

import numpy as np

from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.jobs.optimum.answer import OUT_OF_TIME, OUT_OF_WORK
from cvar_opt.jobs.optimum.realism import Realism
from cvar_opt.jobs.optimum.validation import Validation
from cvar_opt.jobs.refinements import Lack, lack_notes
from cvar_opt.jobs.sources.base import Source
from cvar_opt.mandate.units import figure
from cvar_opt.spelling import flag

_CORRECTED = "The optimum is corrected by a precise gradient, in which the obligors' own defaults are integrated out."
_MATCHED = "The answer matches the benchmark so closely that its active CVaR is zero."
_UNPROVED = (
    "The search ended at holdings that match the benchmark. An active CVaR below zero was not sought, so the answer "
    "is not proved optimal."
)
_SETTLED = (
    "The answer meets the mandate, but is only an estimate of the optimum: the exact one would take several times as "
    "long as an ordinary job."
)


def remarks(source: Source, validation: Validation, gain: Realism | None, lacks: list[Lack]) -> Notes:
    """How the answer was found, and what it `lacks`."""
    bound = validation.solved_for
    answer = validation.answer
    free = answer.solution.without_rules or answer.solution
    said = [] if validation.is_cut else [source.validation_words(len(answer.scenarios), validation.count)]
    warnings = []
    if answer.not_corrected_because is None:
        said.append(_CORRECTED)
    else:
        said.append(f"The optimum is not corrected by a precise gradient, since {answer.not_corrected_because}.")
    if validation.is_matched:
        said.append(_MATCHED)
    if answer.solution.stopped_early and not bound.has_trade_rules:
        warnings.append(Note(_SETTLED, Kind.PRECISION, detail=f"Give {flag('time-limit')} to wait that long for it."))
    elif validation.is_matched and np.isinf(free.gap) and not answer.solution.timed_out:
        said.append(_UNPROVED)
    for term, stated in zip(bound.terms, validation.bound.terms, strict=True):
        if term is not stated:
            most = figure(term.limit(bound.pro_rata, answer.samples))
            said.append(
                f"The {term.name} is held to {most} in the sample, so that its limit holds on unseen scenarios."
            )
    # Only the clock makes a list depend on the machine, so only that is a warning. The headline tells of the rest.
    if answer.solution.timed_out:
        remedy = f"Raise {flag('time-limit')} to get a better list."
        warnings.append(Note("The time limit stopped the search for tradable holdings.", Kind.ANSWER, detail=remedy))
    if answer.not_corrected_because in (OUT_OF_TIME, OUT_OF_WORK):
        lacks = [Lack("the correction by a precise gradient", answer.not_corrected_because == OUT_OF_TIME), *lacks]
    warnings += lack_notes(lacks).warnings
    if gain is not None and gain.is_enough:
        said.append(gain.sentence)
    elif gain is not None:
        warnings.append(Note(gain.sentence, Kind.PRECISION))
    return Notes(assumptions=tuple(said), warnings=tuple(warnings))
