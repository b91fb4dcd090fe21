"""Other tools on an `Instance`, each through its own public interface. Every function returns the holdings x.

All but cvxpy take only the instances with two rows: a budget, and a floor on the return.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.lp_instances import Instance


class Shares(NamedTuple):
    """An instance as portfolio tools want it: returns per share of the budget, and probabilities that sum to one."""

    returns: np.ndarray
    probabilities: np.ndarray
    alpha: float
    mean: np.ndarray
    floor: float
    caps: np.ndarray
    per_share: np.ndarray

    @classmethod
    def of(cls, lp: Instance) -> "Shares":
        sizes, budget = lp.rows[0], lp.low[0]
        losses = lp.losses.toarray() if sparse.issparse(lp.losses) else lp.losses
        alpha = 1 - (1 - lp.alpha) / lp.ratios.mean()
        mean, floor, caps = lp.rows[1] / sizes, lp.low[1] / budget, lp.upper * sizes / budget
        return cls(-losses / sizes, lp.ratios / lp.ratios.sum(), alpha, mean, floor, caps, budget / sizes)


def skfolio(lp: Instance, solver: str) -> np.ndarray:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk
    from skfolio.prior import BasePrior, ReturnDistribution

    shares = Shares.of(lp)

    class Given(BasePrior):
        def __init__(self) -> None:
            pass

        def fit(self, X: np.ndarray, y: None = None) -> "Given":
            # CVaR needs no covariance, so the peer is spared estimating one.
            self.return_distribution_ = ReturnDistribution(
                mu=shares.mean, covariance=np.eye(len(shares.mean)), returns=X, sample_weight=shares.probabilities
            )
            return self

    model = MeanRisk(
        risk_measure=RiskMeasure.CVAR,
        cvar_beta=shares.alpha,
        prior_estimator=Given(),
        max_weights=shares.caps,
        min_return=shares.floor,
        solver=solver,
    )
    return model.fit(shares.returns).weights_ * shares.per_share


def fortitudo(lp: Instance) -> np.ndarray:
    from fortitudo.tech import MeanCVaR

    shares, identity = Shares.of(lp), np.eye(len(lp.lower))
    model = MeanCVaR(
        shares.returns,
        G=np.vstack([-identity, identity, -shares.mean]),
        h=np.concatenate([0 * shares.caps, shares.caps, [-shares.floor]]),
        p=shares.probabilities[:, None],
        alpha=float(shares.alpha),
        options={"demean": False},
    )
    return model.efficient_portfolio().ravel() * shares.per_share


def pyportfolioopt(lp: Instance, solver: str) -> np.ndarray:
    from pypfopt import EfficientCVaR

    shares = Shares.of(lp)
    bounds = [(0.0, cap) for cap in shares.caps]
    model = EfficientCVaR(shares.mean, shares.returns, beta=shares.alpha, weight_bounds=bounds, solver=solver)
    model.efficient_return(shares.floor)
    return model.weights * shares.per_share


def riskfolio(lp: Instance, solver: str) -> np.ndarray:
    from riskfolio import Portfolio

    shares = Shares.of(lp)
    model = Portfolio(returns=pd.DataFrame(shares.returns), alpha=1 - shares.alpha, lowerret=shares.floor)
    model.assets_stats()
    model.solvers = [solver]
    return model.optimization(rm="CVaR", obj="MinRisk").to_numpy().ravel() * shares.per_share


def plain_cvxpy(lp: Instance, solver: str) -> np.ndarray:
    import cvxpy as cp

    x, level = cp.Variable(len(lp.lower)), cp.Variable()
    cvar = level + (lp.ratios / len(lp.ratios) / (1 - lp.alpha)) @ cp.pos(lp.losses @ x - level)
    rows, has_low, has_high = sparse.csr_array(lp.rows), np.isfinite(lp.low), np.isfinite(lp.high)
    has_low[0] = has_high[0] = False
    limits = [x >= lp.lower, x <= lp.upper, lp.rows[0] @ x == lp.low[0], rows[has_low] @ x >= lp.low[has_low]]
    if lp.turnover is not None:
        limits += [rows[has_high] @ x <= lp.high[has_high], lp.rows[0] @ cp.abs(x - 1) <= lp.turnover]
    cp.Problem(cp.Minimize(cvar), limits).solve(solver=solver)
    return x.value


def cvqp_most_return(lp: Instance, limit: float) -> np.ndarray:
    """Most return under a CVaR limit, on equally likely scenarios. cvqp's tolerances want figures of order one."""
    import cvqp

    rows = sparse.vstack([lp.rows[:1], sparse.eye(len(lp.lower))], format="csr")
    low, high = np.r_[lp.low[0], lp.lower], np.r_[lp.high[0], lp.upper]
    return cvqp.solve(None, -lp.rows[1] / lp.rows[1].max(), lp.losses / limit, rows, low, high, lp.alpha, 1.0).x
