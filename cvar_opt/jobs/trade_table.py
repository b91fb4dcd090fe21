"""The trade list: a row for each position, with how sure its trade is and what it adds to the risk."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cvar_opt.common.arrays import Floats
from cvar_opt.measures.contributions import estimate_contributions
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.scenario_set import ScenarioSet


def trade_table(
    book: Portfolio, x: Floats, errors: Floats, resamples: int, alpha: float, before: ScenarioSet, after: ScenarioSet
) -> pd.DataFrame:
    """The rows of trades.csv.

    `errors` are the standard errors of x, from `resamples` solves. Today's contributions are measured on the scenarios
    `before`, and the new ones on `after`.
    """
    size, change = book.reference_exposure, x - book.today
    old, new = estimate_contributions(before, book.today, alpha), estimate_contributions(after, x, alpha)
    is_noise = (change != 0) & (np.abs(change) < stdtrit(max(resamples, 1), 0.975) * errors)
    table = {
        "id": book.ids,
        "obligor": np.array(book.obligors)[book.obligor_index],
        "kind": np.select([book.is_hedge, book.is_cash], ["cds", "cash"], "bond"),
        "exposure": book.exposure,
        "new_exposure": np.where(change == 0, book.exposure, x * size),
        "trade": change * size,
        # A whole number of lots is to read as one, and not as 299999.99999999994.
        "trade_par": [float(f"{amount:.12g}") for amount in change * book.reference_par],
        "multiple": x,
        "new_exposure_stderr": errors * size,
        "trade_is_noise": pd.Series(is_noise, dtype="boolean").mask(np.isnan(errors)),
        "cvar_contribution": old.cvar,
        "cvar_contribution_stderr": old.cvar_stderr,
        "new_cvar_contribution": new.cvar,
        "new_cvar_contribution_stderr": new.cvar_stderr,
    }
    return pd.DataFrame(table)
