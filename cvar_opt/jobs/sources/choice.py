"""The source that a caller's arguments describe."""

from cvar_opt.errors import InputError
from cvar_opt.jobs.sources.base import Source
from cvar_opt.jobs.sources.imported import Imported
from cvar_opt.jobs.sources.simulated import Simulated
from cvar_opt.jobs.tolerance import is_left_to_us
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag


def as_source(
    source: CreditModel | ScenarioSet,
    portfolio: Portfolio | None = None,
    *,
    sampler: Sampler | str | None = None,
    stresses: object = None,
    **drawing: object,
) -> Source:
    """`drawing` holds the caller's other options for drawing scenarios, which imported ones would leave unused."""
    if isinstance(source, ScenarioSet):
        refuse_sampling_options(sampler=sampler, **drawing)
        imported = Imported(source, portfolio)
        if stresses is not None:
            imported.add_stresses(stresses)
        return imported
    if not isinstance(source, CreditModel):
        raise InputError(
            f"Give a model, as GaussianCopula(portfolio), or a ScenarioSet, not a {type(source).__name__}."
        )
    if portfolio is not None and not portfolio.table.equals(source.portfolio.table):
        raise InputError("A model brings its own portfolio. Leave portfolio= out, or build the model on it.")
    simulated = Simulated(source, sampler)
    simulated.settles_doubts = is_left_to_us(simulated.sampler, drawing.get("samples"))
    if stresses is not None:
        simulated.add_stresses(stresses)
    return simulated


def refuse_sampling_options(**options: object) -> None:
    """An option for drawing scenarios would go unused where none are drawn."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{flag(name)} applies only where scenarios are drawn from a model. Leave it out.")
