"""The experiment of Tilke (2006): twenty bonds, one factor, and the variances printed in its Table 2."""

import pandas as pd

from cvar_opt.common.notes import Notes
from cvar_opt.models.build import GaussianCopula
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.adaptive.sampler import Adaptive
from cvar_opt.sampling.base import Sampler
from cvar_opt.sampling.glasserman_li import GlassermanLi
from cvar_opt.sampling.two_step import Crude

_PD_PERCENT = (1, 10, 1, 5, 5, 1, 5, 5, 10, 5, 10, 5, 5, 10, 10, 1, 1, 1, 5, 5)
_YIELD_BY_PD_PERCENT = {1: 0.06, 5: 0.12, 10: 0.2}

SAMPLES = 10_000
SAMPLERS: tuple[Sampler, ...] = (Crude(default_draws=10), GlassermanLi(default_draws=10), Adaptive())
PRINTED_VARIANCES = {
    Crude.name: {"cvar": 2192.26, "var": 1713.89, "weights": 6.4268},
    GlassermanLi.name: {"cvar": 6.1842, "var": 3.3933, "weights": 0.014334},
}


def tilke_model() -> GaussianCopula:
    """The paper's bonds, each of exposure 100 and lost whole on default, at an asset correlation of 0.15."""
    table = pd.DataFrame(
        {
            "id": [str(number) for number in range(1, len(_PD_PERCENT) + 1)],
            "exposure": 100.0,
            "pd": [percent / 100 for percent in _PD_PERCENT],
            "lgd": 1.0,
            "yield": [_YIELD_BY_PD_PERCENT[percent] for percent in _PD_PERCENT],
        }
    )
    notes = Notes(assumptions=("The portfolio is the twenty bonds of Tilke (2006).",))
    return GaussianCopula(Portfolio(table, notes=notes), correlation=0.15)
