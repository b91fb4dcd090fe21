"""The test portfolios of Huang, Oosterlee and Mesters (2007), each in the order of its exposures."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cvar_opt.models.build import GaussianCopula
from cvar_opt.portfolio.portfolio import Portfolio

# The paper states 0.33%, but its tables follow from 0.332%.
PD = 0.00332
CORRELATION = 0.2
A_EXPOSURES = (1, 10, 50, 100, 500, 800)
A_COUNTS = (10_000, 1000, 200, 100, 20, 5)


def huang_model(exposures: ArrayLike) -> GaussianCopula:
    """The paper's model for one obligor per exposure, all of which is lost on default."""
    sizes = np.asarray(exposures, dtype=float)
    table = pd.DataFrame({"id": np.arange(1, len(sizes) + 1), "exposure": sizes, "pd": PD, "lgd": 1.0})
    return GaussianCopula(Portfolio(table), correlation=CORRELATION)


def portfolio_a() -> GaussianCopula:
    """11,325 obligors in six sizes."""
    return huang_model(np.repeat(A_EXPOSURES, A_COUNTS))


def portfolio_b(large_exposure: float) -> GaussianCopula:
    """1,000 exposures of 1, then a large one: 20 or 100 in the paper."""
    return huang_model(np.r_[np.ones(1000), large_exposure])


def portfolio_c() -> GaussianCopula:
    """Exposures of 1, 2, …, 100."""
    return huang_model(np.arange(1, 101))
