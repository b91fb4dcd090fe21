import numpy as np
import pandas as pd

import cvar_opt as co

STATES = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D")


def creditmetrics():
    """CreditMetrics (1997): a BBB and an A bond of face 100, worth 107.55 and 106.30 at the horizon if not re-rated."""
    percents = [[0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18], [0.09, 2.27, 91.05, 5.52, 0.74, 0.26, 0.01, 0.06]]
    values = [
        [109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64, 51.13],
        [106.59, 106.49, 106.30, 105.64, 103.15, 101.39, 88.71, 51.13],
    ]
    columns = {f"probability_{state}": np.array(percents)[:, place] / 100 for place, state in enumerate(STATES)}
    columns |= {f"value_{state}": np.array(values)[:, place] for place, state in enumerate(STATES)}
    return co.Migration(
        co.Portfolio(pd.DataFrame({"id": ["1", "2"], "exposure": 100, "rating": ["BBB", "A"]} | columns)),
        correlation=0.3,
    )
