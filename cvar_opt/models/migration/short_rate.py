"""Vasicek's short rate: zero-coupon prices, and European calls on zero-coupon bonds."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cvar_opt.common.arrays import Floats


@dataclass(frozen=True)
class Vasicek:
    """dr = speed·(mean − r)·dt + volatility·dW from r = initial. A positive `risk_price` raises yields.

    Times are in years, and rates are fractions. Arrays broadcast.
    """

    speed: float
    mean: float
    volatility: float
    initial: float
    risk_price: float

    def expected_rate(self, time: float) -> float:
        """The mean of the short rate at `time`, under the real-world law."""
        return self.mean + (self.initial - self.mean) * float(np.exp(-self.speed * time))

    def deviation(self, time: Floats | float) -> Floats:
        """The standard deviation of the short rate after `time`."""
        return self.volatility * np.sqrt(-np.expm1(-2 * self.speed * time) / (2 * self.speed))

    def duration(self, term: Floats | float) -> Floats:
        """−d log price / d rate of a zero with `term` left."""
        return -np.expm1(-self.speed * np.asarray(term)) / self.speed

    def log_price(self, rate: Floats | float, term: Floats | float) -> Floats:
        """The logarithm of the price of a default-free zero of face 1."""
        ratio = self.volatility / self.speed
        duration = self.duration(term)
        long_yield = self.mean + self.risk_price * ratio - ratio**2 / 2
        return -long_yield * (term - duration) - self.speed * (ratio * duration) ** 2 / 4 - duration * rate

    def call(
        self, rate: Floats | float, expiry: Floats | float, term: Floats | float, strike: Floats | float
    ) -> Floats:
        """The price of a call with `expiry` left, on a default-free zero of face 1 with `term` left."""
        log_bond = self.log_price(rate, term)
        log_strike = self.log_price(rate, expiry) + np.log(strike)
        spread = np.maximum(self.duration(term - expiry) * self.deviation(expiry), 1e-100)
        distance = (log_bond - log_strike) / spread + spread / 2
        return np.exp(log_bond) * ndtr(distance) - np.exp(log_strike) * ndtr(distance - spread)


class ShortRate(NamedTuple):
    """A short rate's `law`, and the rate's mean and standard deviation at the end of a period."""

    law: Vasicek
    mean: float
    deviation: Floats

    @classmethod
    def after(cls, parameters: Mapping[str, float], years: float) -> "ShortRate":
        law = Vasicek(*(parameters[field.name] for field in fields(Vasicek)))
        return cls(law, law.expected_rate(years), law.deviation(years))
