"""The polynomial and the exponential shortfall risk of losses with probabilities, which are never normalised."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import special

from cvar_opt.common.arrays import Floats
from cvar_opt.errors import InputError
from cvar_opt.measures.tail import checked_law


@dataclass(frozen=True, kw_only=True)
class Shortfall(ABC):
    """The s, in money, that solves E[ℓ(L − s)] = `level` for a convex, increasing penalty ℓ."""

    kind: ClassVar[str]
    level: float

    def __post_init__(self) -> None:
        _check_above(self, "level", 0, "It is the mean penalty that is accepted, as 0.05.")

    def risk(self, losses: ArrayLike, probabilities: ArrayLike) -> float:
        """The measure of `losses` in money, with `probabilities` of the same shape (scenarios,)."""
        losses, probabilities = checked_law(losses, probabilities)
        if not probabilities.any():
            raise InputError("The scenarios all have probability 0, so they give no shortfall risk.")
        return self._root(losses[probabilities > 0], np.log(probabilities[probabilities > 0]))

    @abstractmethod
    def log_penalty(self, excess: Floats) -> Floats:
        """log ℓ(excess); −∞ where ℓ is 0."""

    @abstractmethod
    def log_slope(self, excess: Floats) -> Floats:
        """log ℓ′(excess); −∞ where ℓ′ is 0."""

    @abstractmethod
    def tolerance(self, excess: Floats) -> Floats:
        """ℓ′/ℓ″ in money, where ℓ′ is above 0."""

    @abstractmethod
    def _root(self, losses: Floats, log_probabilities: Floats) -> float: ...


@dataclass(frozen=True, kw_only=True)
class PolynomialShortfall(Shortfall):
    """Shortfall risk with the penalty ℓ(x) = (x⁺)^gamma/gamma.

    Attributes:
        level: the mean penalty accepted, in the portfolio's money unit to the power `gamma`.
        gamma: above 1.
    """

    kind: ClassVar[str] = "polynomial"
    gamma: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_above(self, "gamma", 1, "It is the power of the penalty, as 2.")

    def __str__(self) -> str:
        return f"polynomial, γ = {self.gamma:g}, λ = {self.level:g}"

    def log_penalty(self, excess: Floats) -> Floats:
        return special.xlogy(self.gamma, np.maximum(excess, 0)) - math.log(self.gamma)

    def log_slope(self, excess: Floats) -> Floats:
        return special.xlogy(self.gamma - 1, np.maximum(excess, 0))

    def tolerance(self, excess: Floats) -> Floats:
        return excess / (self.gamma - 1)

    def _root(self, losses: Floats, log_probabilities: Floats) -> float:
        # The γ-norm of the excess is nearly linear in s. The secant method on the mean penalty itself diverges.
        log_norm = (math.log(self.gamma) + math.log(self.level)) / self.gamma
        gaps = losses.max() - losses

        def surplus(depth: float) -> float:
            inside = gaps < depth
            terms = log_probabilities[inside] + self.gamma * np.log(depth - gaps[inside])
            return math.expm1(min(special.logsumexp(terms) / self.gamma - log_norm, 700)) if inside.any() else -1.0

        # At this depth below the largest loss, some scenario alone has more than the penalty accepted.
        deepest = float(np.min(gaps + 2 * np.exp(np.minimum(log_norm - log_probabilities / self.gamma, 700))))
        return float(
            losses.max() - scipy.optimize.brentq(surplus, 0, deepest * (1 + 1e-9), xtol=1e-15 * deepest, maxiter=500)
        )


@dataclass(frozen=True, kw_only=True)
class ExponentialShortfall(Shortfall):
    """Shortfall risk with the penalty ℓ(x) = exp(beta·x), which is (log E[exp(beta·L)] − log level)/beta.

    Attributes:
        level: the mean penalty accepted, a pure number.
        beta: the aversion to risk, per unit of the portfolio's money.
    """

    kind: ClassVar[str] = "exponential"
    beta: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_above(self, "beta", 0, "It is the aversion to risk per unit of money, as 1 over a large loss.")

    def __str__(self) -> str:
        return f"exponential, β = {self.beta:g}, λ = {self.level:g}"

    def log_penalty(self, excess: Floats) -> Floats:
        return self.beta * excess

    def log_slope(self, excess: Floats) -> Floats:
        return self.beta * excess + math.log(self.beta)

    def tolerance(self, excess: Floats) -> Floats:
        return np.full(len(excess), 1 / self.beta)

    def from_cumulant(self, cumulant: float) -> float:
        """The measure, given log E[exp(beta·L)]."""
        return float(cumulant - math.log(self.level)) / self.beta

    def _root(self, losses: Floats, log_probabilities: Floats) -> float:
        return self.from_cumulant(special.logsumexp(log_probabilities + self.beta * losses))


def _check_above(measure: Shortfall, name: str, least: float, meaning: str) -> None:
    value = getattr(measure, name)
    if isinstance(value, bool) or not isinstance(value, Real) or not least < float(value) < math.inf:
        raise InputError(f"The {measure.kind} shortfall's {name} is {value!r}. Give a number above {least}. {meaning}")
    object.__setattr__(measure, name, float(value))
