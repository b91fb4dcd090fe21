"""What a mandate seeks. Each objective names its risk terms, and states itself to the solver."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.problem import MaxReturn, MinCVaR, Objective
from cvar_opt.mandate.terms import CVaRTerm, Risk, RiskTerm


@dataclass(frozen=True, eq=False)
class Goal(ABC):
    """`terms` are the risks in the objective, and `alpha` the level of the CVaR that is reported."""

    alpha: float
    terms: tuple[RiskTerm, ...]

    @property
    def least(self) -> str | None:
        """The kind of risk that is minimised, as "CVaR"; None where more is better."""
        return None

    @property
    @abstractmethod
    def words(self) -> str:
        """As "least CVaR at 99.9%"."""

    @abstractmethod
    def stated(self, risks: Sequence[Risk]) -> Objective:
        """The LP's objective, given each of `terms` on its scenarios."""


class LeastRisk(Goal):
    """The least value of one term."""

    @property
    def least(self) -> str:
        return self.terms[0].kind

    @property
    def words(self) -> str:
        return f"least {self.terms[0].name}"

    def stated(self, risks: Sequence[Risk]) -> Objective:
        return risks[0].minimised() if isinstance(self.terms[0], CVaRTerm) else MinCVaR(self.alpha)


@dataclass(frozen=True, eq=False)
class MostReturn(Goal):
    """The most of returns @ x − costs @ |x − today|."""

    returns: Floats
    costs: Floats
    words = "most expected return"

    def stated(self, risks: Sequence[Risk]) -> Objective:
        return MaxReturn(self.returns, costs=self.costs if self.costs.any() else None, alpha=self.alpha)
