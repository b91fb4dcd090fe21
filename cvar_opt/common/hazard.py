"""Default at a constant rate."""

import numpy as np

from cvar_opt.common.arrays import Floats


def pds_over(pds: Floats, power: Floats | float) -> Floats:
    """1 − (1 − PD)^power: the PDs over `power` times their span, at a constant rate of default."""
    with np.errstate(divide="ignore"):
        return np.where(power == 1, pds, -np.expm1(power * np.log1p(-pds)))
