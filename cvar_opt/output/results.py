"""The jobs as Python users call them. Their results are those of `jobs/`, which also print and draw themselves.

matplotlib is imported only when something is drawn.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import wraps
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, Self, TypeVar

from cvar_opt.common.boundary import guarded
from cvar_opt.errors import InputError
from cvar_opt.jobs import frontier as frontier_job
from cvar_opt.jobs import optimize as optimize_job
from cvar_opt.jobs import risk as risk_job
from cvar_opt.jobs.price import run as price_job
from cvar_opt.jobs.record import Result
from cvar_opt.jobs.segments import By
from cvar_opt.jobs.stress import run as stress_job
from cvar_opt.jobs.study import repeat as study_job
from cvar_opt.output.display import Displayed, SummaryText
from cvar_opt.output.headlines import headline
from cvar_opt.output.optimum_summaries import frontier_tables, optimum_tables
from cvar_opt.output.price_summaries import price_tables
from cvar_opt.output.risk_summaries import comparison, risk_tables, stress_tables
from cvar_opt.output.study_summaries import study_tables
from cvar_opt.output.summaries import Exhibit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")
Shown = TypeVar("Shown")


class DisplayedResult(Displayed, Result):
    """A subclass names the `_tables` that its command prints, and takes its fields and its docstring from its job."""

    _tables: Callable[[], Iterable[Exhibit]]

    @classmethod
    def _of(cls, result: Result) -> Self:
        return cls(**{field.name: getattr(result, field.name) for field in fields(result)})

    def summary(self) -> SummaryText:
        """What the command prints, as a string. A notebook shows it as tables."""
        return SummaryText.of(self.notes, headline(self), self._tables())

    def _gist(self) -> str:
        return headline(self)[0]

    def __repr__(self) -> str:
        count = len(self.warnings)
        warned = f" See its {count:,} warnings." if count > 1 else " See its warning." if count else ""
        return f"{super().__repr__().removesuffix('>')}{warned}>"


def _tail(result: "OptimizeResult | RiskResult", by: By | None, ax: "Axes | None") -> "Axes":
    from cvar_opt.output.plots import draw_chart
    from cvar_opt.output.report.charts import tail_chart

    if by is not None:
        raise InputError('`by` sums contributions, and the tail is the whole book\'s. Give kind="contributions".')
    if not result.tails:
        raise InputError('Only scenarios give the tail, and this method draws none. Measure with method="simulation".')
    return draw_chart(tail_chart(result), ax)


class OptimizeResult(DisplayedResult, optimize_job.OptimizeResult):
    __doc__ = optimize_job.OptimizeResult.__doc__
    _tables = optimum_tables

    @guarded
    def plot(
        self, kind: Literal["tail", "contributions"] = "tail", *, by: By | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the "tail" of the losses before and after, or the largest "contributions" to CVaR, summed `by` a column.

        It draws on matplotlib's axes `ax`, or on new ones, and returns them.
        """
        from cvar_opt.output.plots import draw_contributions

        if kind == "tail":
            return _tail(self, by, ax)
        books = {"Today": self.positions["cvar_contribution"], "Proposed": self.positions["new_cvar_contribution"]}
        return draw_contributions(self.portfolio, books, by or self.by, self.alpha, ax)


class RiskResult(DisplayedResult, risk_job.RiskResult):
    __doc__ = risk_job.RiskResult.__doc__
    _tables = risk_tables

    @guarded
    def plot(
        self,
        kind: Literal["contributions", "tail"] = "contributions",
        *,
        by: By | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the largest "contributions" to CVaR, summed `by` a column or as the job was asked to, or the "tail".

        It draws on matplotlib's axes `ax`, or on new ones, and returns them.
        """
        from cvar_opt.output.plots import draw_contributions

        if kind == "tail":
            return _tail(self, by, ax)
        books = {"CVaR": self.positions["cvar_contribution"]}
        return draw_contributions(self.portfolio, books, by or self.by, self.alpha, ax)


class StressResult(DisplayedResult, stress_job.StressResult):
    __doc__ = stress_job.StressResult.__doc__
    _tables = stress_tables

    @guarded
    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw CVaR under each stress on matplotlib's axes `ax`, or on new ones, and return them."""
        from cvar_opt.output.plots import draw_stresses

        return draw_stresses(self, ax)


class FrontierResult(DisplayedResult, frontier_job.FrontierResult):
    __doc__ = frontier_job.FrontierResult.__doc__
    _tables = frontier_tables

    @guarded
    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw expected return against CVaR on matplotlib's axes `ax`, or on new ones, and return them."""
        from cvar_opt.output.plots import draw_chart
        from cvar_opt.output.report.charts import frontier_chart

        return draw_chart(frontier_chart(self, None), ax)


class PriceResult(DisplayedResult, price_job.PriceResult):
    __doc__ = price_job.PriceResult.__doc__
    _tables = price_tables

    @guarded
    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the break-even and the offered spreads on matplotlib's axes `ax`, or on new ones, and return them."""
        from cvar_opt.output.plots import draw_prices

        return draw_prices(self, ax)


class StudyResult(DisplayedResult, study_job.StudyResult):
    __doc__ = study_job.StudyResult.__doc__
    _tables = study_tables

    @guarded
    def plot(
        self, kind: Literal["risk", "weights"] = "risk", *, sampler: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw each repetition's optimal "risk" or "weights", for all samplers or for the one that `sampler` names.

        It draws on matplotlib's axes `ax`, or on new ones, and returns them. Each sampler's picture has the same scale.
        """
        from cvar_opt.output.study_figures import draw_study

        if sampler is not None and sampler not in self.samplers:
            raise InputError(f"The study has no sampler {sampler!r}. Choose {', '.join(self.samplers)}.")
        return draw_study(self, kind, sampler, ax)

    def _gist(self) -> str:
        return f"{self.repetitions:,} repetitions of {self.samples:,} scenarios with {', '.join(self.samplers)}."


class Comparison(Displayed, dict[str, RiskResult]):
    """What `compare_methods` returns: a dictionary of the `results` of `risk`, by the method's name."""

    def __init__(self, results: Mapping[str, RiskResult]) -> None:
        super().__init__(results)

    def summary(self) -> SummaryText:
        """What the command prints, as a string. A notebook shows it as tables."""
        result, tables = comparison(self)
        return SummaryText.of(result.notes, headline(result), tables)

    @guarded
    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each method's VaR and CVaR on matplotlib's axes `ax`, or on new ones, and return them."""
        from cvar_opt.output.plots import draw_methods

        return draw_methods(self, ax)

    def _gist(self) -> str:
        return ", ".join(self)


def _compared(results: dict[str, risk_job.RiskResult]) -> Comparison:
    return Comparison({name: RiskResult._of(found) for name, found in results.items()})


def _returning(job: Callable[Arguments, Found], show: Callable[[Found], Shown]) -> Callable[Arguments, Shown]:
    @wraps(job)
    def call(*arguments: Any, **keywords: Any) -> Shown:
        return show(job(*arguments, **keywords))

    return call


optimize = _returning(optimize_job.optimize, OptimizeResult._of)
risk = _returning(risk_job.risk, RiskResult._of)
compare_methods = _returning(risk_job.compare_methods, _compared)
stress = _returning(stress_job.stress, StressResult._of)
frontier = _returning(frontier_job.frontier, FrontierResult._of)
price = _returning(price_job.price, PriceResult._of)
study = _returning(study_job.study, StudyResult._of)
