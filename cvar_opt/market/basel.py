"""The Basel Committee's formulas for corporate exposures under the internal ratings-based (IRB) approach."""

import numpy as np
from scipy.special import ndtr, ndtri

from cvar_opt.common.arrays import Floats

LEAST_PD = 0.0005
USUAL_MATURITY = 2.5
# Capital is 8% of risk-weighted assets, so this weight is capital for the whole exposure.
FULL_WEIGHT = 12.5


def basel_correlation(pd: Floats) -> Floats:
    """The asset correlation of the Basel corporate formula: 24% for the safest names, falling to 12%."""
    weight = np.expm1(-50 * pd) / np.expm1(-50)
    return 0.12 * weight + 0.24 * (1 - weight)


def irb_risk_weight(pd: Floats, lgd: Floats, years: Floats) -> Floats:
    """Risk-weighted assets for each unit of exposure, from the yearly PD, the LGD and the years left (NaN: unknown)."""
    pd = np.maximum(pd, LEAST_PD)
    maturity = np.clip(np.nan_to_num(years, nan=USUAL_MATURITY), 1, 5)
    correlation = basel_correlation(pd)
    stressed = ndtr((ndtri(pd) + np.sqrt(correlation) * ndtri(0.999)) / np.sqrt(1 - correlation))
    slope = (0.11852 - 0.05478 * np.log(pd)) ** 2
    adjustment = (1 + (maturity - USUAL_MATURITY) * slope) / (1 - 1.5 * slope)
    return FULL_WEIGHT * lgd * (stressed - pd) * adjustment
