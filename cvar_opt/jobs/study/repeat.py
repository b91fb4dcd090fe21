"""The variance study: repeat simulate-and-optimize, and measure how far the optimum scatters under each sampler."""

import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA, check_count
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.common.progress import listening, task
from cvar_opt.compute.footprint import Footprint
from cvar_opt.compute.processes import process_map
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InfeasibleError, InputError, UnboundedError
from cvar_opt.jobs.optimum.answer import find_optimum
from cvar_opt.jobs.record import Result, fields_record, plain
from cvar_opt.jobs.sources.simulated import Simulated
from cvar_opt.jobs.streams import Stream, root_seed, stream
from cvar_opt.jobs.study import tilke
from cvar_opt.jobs.study.exact_optimum import ExactOptimum, exact_optimum
from cvar_opt.lp.core.answer import PROMISED_GAP
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.file import MandateLike
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.measures.tail import tail
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Sampler
from cvar_opt.sampling.conditional.gradient import why_no_gradient
from cvar_opt.sampling.names import as_sampler
from cvar_opt.sampling.two_step import Crude

_MOST_REPETITIONS = 100_000


@dataclass(frozen=True, kw_only=True, eq=False)
class SamplerScatter:
    """One sampler's in-sample optimum over the repetitions that had one.

    The dictionaries have the keys "cvar", "var" and, but for `mean`, "weights", which sums over the multiples x_i.

    Attributes:
        x: (repetitions, positions). cvar, var: (repetitions,).
        seconds: processor time of all repetitions, pilots included.
        ratio, ratio_interval: crude sampling's variance over this one's, with a 95% interval; None without crude.
            The ratio is infinite, with no interval, where all of this sampler's repetitions agree.
        bias, mean_squared_error: about the exact optimum, where that is known. The weights' bias is a distance.
    """

    sampler: Sampler
    x: Floats
    cvar: Floats
    var: Floats
    seconds: float
    mean: dict[str, float]
    variance: dict[str, float]
    ratio: dict[str, float] | None
    ratio_interval: dict[str, tuple[float, float]] | None
    bias: dict[str, float] | None
    mean_squared_error: dict[str, float] | None

    def to_dict(self) -> dict[str, Any]:
        """The sampler and the figures, without the repetitions themselves."""
        return dict(plain(fields_record(self, "x", "cvar", "var")))


@dataclass(frozen=True, kw_only=True, eq=False)
class StudyResult(Result):
    """How far the optimum scatters from one simulation to the next.

    Attributes:
        portfolio, mandate, samples, repetitions: as given.
        samplers: each sampler's scatter, by its name.
        exact: the true optimum, for a book that is small enough to enumerate.
        printed: Tilke's variances, when this is that paper's experiment.
    """

    portfolio: Portfolio
    mandate: Mandate
    samples: int
    repetitions: int
    samplers: dict[str, SamplerScatter]
    exact: ExactOptimum | None
    printed: dict[str, dict[str, float]] | None

    @property
    def runs(self) -> pd.DataFrame:
        """A row per repetition: `sampler`, `repetition`, `cvar`, `var`, then `x_<id>` for each position's multiple."""
        columns = [f"x_{label}" for label in self.portfolio.ids]
        tables = []
        for name, found in self.samplers.items():
            head = {"sampler": name, "repetition": np.arange(len(found.x)) + 1, "cvar": found.cvar, "var": found.var}
            tables.append(pd.DataFrame(head).join(pd.DataFrame(found.x, columns=columns)))
        return pd.concat(tables, ignore_index=True)


class _Repetition(NamedTuple):
    x: Floats
    cvar: float
    var: float
    seconds: float


def study(
    model: CreditModel | None = None,
    *,
    samplers: Sequence[Sampler | str] | Sampler | str | None = None,
    repetitions: int = 50,
    samples: int = tilke.SAMPLES,
    mandate: MandateLike | None = None,
    alpha: float = DEFAULT_ALPHA,
    seed: int = 0,
    threads: int | None = None,
) -> StudyResult:
    """Simulate and optimize `repetitions` times with each sampler.

    Repetitions share nothing, not even a pilot. With no model this is Tilke's experiment, in which `crude` and
    `glasserman-li` draw ten scenarios for each factor draw.

    Args:
        model: a credit model.
        samplers: samplers or their names. By default "crude", "glasserman-li" and "adaptive", and on a book that is
            large enough for its optimum to be corrected "adaptive-plain", which shows what the correction gains.
        repetitions: from 3 to 100,000.
        samples: scenarios in each repetition.
        mandate, alpha, seed: as for `optimize`.
        threads: how many processes to use; by default all cores.
    """
    check_count("repetitions", repetitions, 3, _MOST_REPETITIONS)
    check_count("samples", samples)
    is_tilke = model is None
    model = model or tilke.tilke_model()
    source = Simulated(model)
    root = root_seed(seed)
    bound = source.bind(mandate, alpha)
    chosen, notes = _samplers(samplers, bound, is_tilke, is_corrected=why_no_gradient(model) is None)
    footprint = Footprint(samples, len(model.portfolio), solves=True)
    footprint.require()
    with use_threads(threads), process_map(repetitions, footprint.nbytes) as spread:
        pending = {}
        for sampler in chosen:
            # Keyed by name, so that a sampler's repetitions do not depend on which others run.
            key = int.from_bytes(sampler.name.encode()[:4])
            seeds = [stream(root, Stream.REPETITION, key, number) for number in range(repetitions)]
            pending[sampler.name] = spread(partial(_repeat, Simulated(model, sampler), bound, samples), seeds)
        exact = exact_optimum(model, bound.without_trade_rules())
        runs: dict[str, list[_Repetition]] = {}
        for name, outcomes in pending.items():
            runs[name], failures = _collect(name, outcomes, repetitions)
            notes += failures

    as_printed = tilke.SAMPLES, DEFAULT_ALPHA, Mandate().to_dict()
    is_as_printed = is_tilke and (samples, alpha, bound.mandate.to_dict()) == as_printed
    said = "The study describes the in-sample optimum, without lots or other rules on trades."
    return StudyResult(
        alpha=alpha,
        seed=seed,
        notes=source.notes + bound.notes + notes + Notes(assumptions=(said,)),
        portfolio=model.portfolio,
        mandate=bound.mandate,
        samples=samples,
        repetitions=repetitions,
        samplers={each.name: _scatter(each, runs[each.name], runs.get(Crude.name), exact) for each in chosen},
        exact=exact,
        printed=tilke.PRINTED_VARIANCES if is_as_printed else None,
    )


def _samplers(
    given: Sequence[Sampler | str] | Sampler | str | None, bound: BoundMandate, is_tilke: bool, *, is_corrected: bool
) -> tuple[list[Sampler], Notes]:
    papers = {sampler.name: sampler for sampler in tilke.SAMPLERS if is_tilke}
    usual = ["crude", "glasserman-li", "adaptive-plain", "adaptive"]
    if not is_corrected:
        usual.remove("adaptive-plain")
    wanted = [given] if isinstance(given, str | Sampler) else given or usual
    chosen = [papers[item] if isinstance(item, str) and item in papers else as_sampler(item) for item in wanted]
    if len({sampler.name for sampler in chosen}) < len(chosen):
        raise InputError("A sampler is named twice. Run a study for each of its settings.")
    if given or not bound.needs_mild_scenarios:
        return chosen, Notes()
    left_out = tuple(
        Note(f"The {sampler.name} sampler is left out: it cannot serve {bound.needs_mild_scenarios}.", Kind.ANSWER)
        for sampler in chosen
        if not sampler.draws_mild_scenarios
    )
    return [sampler for sampler in chosen if sampler.draws_mild_scenarios], Notes(warnings=left_out)


def _repeat(
    source: Simulated, bound: BoundMandate, samples: int, seed: np.random.SeedSequence
) -> _Repetition | InfeasibleError | UnboundedError:
    # The solver may work on a thread of its own. Only a cluster's workers run several repetitions in one process.
    clock = time.process_time if threading.current_thread() is threading.main_thread() else time.thread_time
    started = clock()
    with use_threads(1), listening(None):
        try:
            free = bound.without_trade_rules()
            answer = find_optimum(source.for_optimizer([free], samples, seed), free, least_turnover=False)
        except (InfeasibleError, UnboundedError) as error:
            return error
        x = answer.x
        scenarios = answer.scenarios
        losses = scenarios.matrix.times(bound.reported.position(x))
        var, cvar = tail(losses, scenarios.probabilities, bound.alpha)
    return _Repetition(x, cvar, var, clock() - started)


def _collect(
    name: str, outcomes: Iterator[_Repetition | InfeasibleError | UnboundedError], repetitions: int
) -> tuple[list[_Repetition], Notes]:
    """The repetitions that had an optimum. Noise can leave some with none, and that is part of the finding."""
    runs = []
    errors = []
    with task(f"Repeating with {name}", repetitions) as advance:
        for outcome in outcomes:
            if isinstance(outcome, _Repetition):
                runs.append(outcome)
            else:
                errors.append(outcome)
            advance(1)
    if len(runs) < 3:
        raise errors[0]
    if not errors:
        return runs, Notes()
    point = f"{len(errors)} of {repetitions} {name} repetitions had no optimum and are left out."
    return runs, Notes(warnings=(Note(point, Kind.ANSWER, detail=f"The first said: {errors[0]}"),))


def _figures(runs: list[_Repetition]) -> dict[str, Floats]:
    """Each figure as (repetitions, components)."""
    return {
        "cvar": np.array([[run.cvar] for run in runs]),
        "var": np.array([[run.var] for run in runs]),
        "weights": np.array([run.x for run in runs]),
    }


def _variance(values: Floats) -> tuple[float, float]:
    """The summed variance of the columns, and the standard error of its logarithm, which assumes no normality."""
    squares = np.sum((values - values.mean(axis=0)) ** 2, axis=1)
    count = len(squares)
    total = float(squares.sum())
    # Optima that agree as closely as the solver promises are the same one.
    if total <= PROMISED_GAP**2 * np.sum(values**2):
        return 0.0, np.nan
    without_each = np.log(np.maximum(total - squares * count / (count - 1), 1e-6 * total))
    return total / (count - 1), float(np.sqrt((count - 1) * np.var(without_each)))


def _scatter(
    sampler: Sampler, runs: list[_Repetition], crude: list[_Repetition] | None, exact: ExactOptimum | None
) -> SamplerScatter:
    figures = _figures(runs)
    variances = {name: _variance(values) for name, values in figures.items()}
    ratio = interval = bias = squared_error = None
    if crude is not None and crude is not runs:
        ratio = {}
        interval = {}
        multiple = stdtrit(min(len(runs), len(crude)) - 1, 0.975)
        for name, values in _figures(crude).items():
            above, above_error = _variance(values)
            below, below_error = variances[name]
            ratio[name] = above / below if below else np.inf if above else np.nan
            reach = np.exp(multiple * np.hypot(above_error, below_error))
            interval[name] = (ratio[name] / reach, ratio[name] * reach)
    if exact is not None:
        truth: dict[str, Any] = {"cvar": exact.cvar, "var": exact.var, "weights": exact.x}
        errors = {name: values - truth[name] for name, values in figures.items()}
        bias = {name: float(error.mean()) for name, error in errors.items()}
        bias["weights"] = float(np.linalg.norm(errors["weights"].mean(axis=0)))
        squared_error = {name: float(np.sum(error**2) / len(runs)) for name, error in errors.items()}
    return SamplerScatter(
        sampler=sampler,
        x=figures["weights"],
        cvar=figures["cvar"][:, 0],
        var=figures["var"][:, 0],
        seconds=sum(run.seconds for run in runs),
        mean={name: float(figures[name].mean()) for name in ("cvar", "var")},
        variance={name: variance for name, (variance, _) in variances.items()},
        ratio=ratio,
        ratio_interval=interval,
        bias=bias,
        mean_squared_error=squared_error,
    )
