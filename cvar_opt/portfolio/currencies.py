"""Which currency a book counts in."""

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats


def largest_currency(codes: np.ndarray, sizes: Floats) -> str:
    """The code with the most of `sizes`, both (positions,); "" if all are blank."""
    named = codes != ""
    return str(pd.Series(sizes[named]).groupby(codes[named]).sum().idxmax()) if named.any() else ""
