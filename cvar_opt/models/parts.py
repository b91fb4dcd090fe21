"""The frozen parts that a model is made of, with every file already read. None means that the user gave none.

A model is a function of its parts, so a stress is `dataclasses.replace` and reads no file.
"""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvar_opt.common.horizons import read_span
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assumptions, read_assumptions
from cvar_opt.market.correlations import CorrelationMatrix, read_correlations
from cvar_opt.market.curves import Curves, read_curves
from cvar_opt.market.rates import RateParameters, read_rates
from cvar_opt.market.transitions import Transitions, read_transitions
from cvar_opt.models.sectors import SectorCorrelation
from cvar_opt.models.shock import Shock
from cvar_opt.portfolio.maturities import read_date
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag


@dataclass(frozen=True, eq=False)
class PeriodInputs:
    """What `period_figures` needs beside the portfolio. Spans are in years, and `market` holds yearly figures."""

    transitions: Transitions | None = None
    assume: Assumptions | None = None
    horizon: float | None = None
    pd_horizon: float | None = None
    as_of: datetime.date | None = None
    thresholds: ArrayLike | None = None
    market: Mapping[str, float | None] = field(default_factory=dict)

    @classmethod
    def read(
        cls, transitions: Any, assume: Any, horizon: Any, pd_horizon: Any, as_of: Any = None, **figures: Any
    ) -> "PeriodInputs":
        matrix = _read(read_transitions, transitions)
        spans = read_span("horizon", horizon), read_span("pd-horizon", pd_horizon)
        return cls(matrix, _read(read_assumptions, assume), *spans, _read(read_date, as_of), **figures)


@dataclass(frozen=True, eq=False)
class DependenceInputs:
    """How obligors move together, where the portfolio's columns do not say. `sector_variance` is for CreditRisk+."""

    correlation: float | None = None
    sector_correlation: SectorCorrelation | None = None
    factor_correlation: CorrelationMatrix | None = None
    obligor_correlation: CorrelationMatrix | None = None
    sector_variance: Mapping[str, float] | None = None

    @classmethod
    def read(cls, correlation: float | None, by_sector: Any, of_factors: Any, of_obligors: Any) -> "DependenceInputs":
        of_factors = _read(partial(read_correlations, role="factor correlations"), of_factors)
        of_obligors = _read(partial(read_correlations, role="obligor correlations"), of_obligors)
        return cls(correlation, by_sector, of_factors, of_obligors)


@dataclass(frozen=True)
class Copula:
    """Gaussian with no `dof`, and otherwise t or skew-t. See `Latent`."""

    dof: float | None = None
    skew: float = 0.0
    specific_sd: float = 1.0

    def __post_init__(self) -> None:
        if self.dof is not None and not 1 <= self.dof <= 1e6:
            raise InputError(
                f"{flag('dof')} is {self.dof:g}. Give degrees of freedom from 1 to 1,000,000; 4 to 15 are usual."
            )
        if not abs(self.skew) <= 10:
            raise InputError(f"{flag('skew')} is {self.skew:g}. Give a skew between -10 and 10; 0.5 to 1.5 are usual.")
        if self.skew and self.dof is None:
            raise InputError(f"A skew belongs to the skew-t copula. Give its degrees of freedom with {flag('dof')}.")
        if not 0 < self.specific_sd < np.inf:
            raise InputError(f"specific_sd is {self.specific_sd:g}. Give a positive standard deviation, by default 1.")

    @property
    def name(self) -> str:
        """The copula in words."""
        if self.dof is None:
            return "Gaussian copula"
        freedom = f"t copula with {self.dof:g} degrees of freedom"
        return f"skew-{freedom} and skew {self.skew:g}" if self.skew else freedom


@dataclass(frozen=True, eq=False)
class ValuationInputs:
    """What counts as a loss beside defaults, and what values it."""

    curves: Curves | None = None
    rates: RateParameters | None = None
    migration: bool = False
    mark_to_market: bool = False
    downturn_lgd: bool = False
    unhedged: bool = False

    @classmethod
    def read(cls, curves: Any, rates: Any = None, **switches: Any) -> "ValuationInputs":
        return cls(_read(read_curves, curves), _read(read_rates, rates), **switches)


@dataclass(frozen=True, eq=False)
class Parts:
    """All that a model depends on. `portfolio` is as it was given, and `shock` is what a stress has cost today."""

    portfolio: Portfolio
    period: PeriodInputs
    dependence: DependenceInputs
    copula: Copula = field(default_factory=Copula)
    valuation: ValuationInputs = field(default_factory=ValuationInputs)
    shock: Shock | None = None

    @property
    def assumptions(self) -> Assumptions | None:
        """The set that the model is given, else the one that the portfolio was read with, if any."""
        return self.period.assume or _read(read_assumptions, self.portfolio.assumptions)


def _read(reader: Callable[[Any], Any], source: Any) -> Any:
    """What `reader` makes of a path, table or mapping. What has been read already stays as it is."""
    is_read = isinstance(source, Transitions | Curves | CorrelationMatrix | RateParameters)
    return source if source is None or is_read else reader(source)
