"""Generated books with a market factor and ten sectors, and their exact CVaR, found with none of the package's code.

A name's credit depends on its sector's factor alone, and the sectors are independent given the market. So the Laplace
transform of the loss is two nested quadratures in one dimension each, with no sampling. It is inverted along Re s < 0.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special

import cvar_opt as co

ALPHA, SECTORS, BETWEEN, MOST = 0.999, 10, 0.6, 5.0
MANDATE = {"positions": {"max_multiple": MOST}}


def sector_table(names: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng([names, seed])
    pds = np.exp(rng.uniform(np.log(3e-4), np.log(0.04), names))
    lgds = rng.uniform(0.35, 0.75, names).round(3)
    return pd.DataFrame(
        {
            "id": [f"N{number}" for number in range(names)],
            "exposure": rng.lognormal(0, 0.6, names).round(4),
            "pd": pds.round(6),
            "lgd": lgds,
            "spread": (pds * lgds + 0.09 * np.sqrt(pds) * rng.lognormal(0, 0.15, names)).round(6),
            "factor": [f"S{sector}" for sector in np.arange(names) % SECTORS],
            "loading": rng.uniform(0.4, 0.55, names).round(3),
        }
    )


def sector_correlations() -> pd.DataFrame:
    names = [f"S{sector}" for sector in range(SECTORS)]
    return pd.DataFrame(BETWEEN + (1 - BETWEEN) * np.eye(SECTORS), names, names)


def sector_model(table: pd.DataFrame) -> co.GaussianCopula:
    return co.GaussianCopula(co.Portfolio(table), factor_correlation=sector_correlations())


class Truth:
    """CVaR, its gradient and its optimum under `MANDATE`, in multiples of today's exposures."""

    def __init__(self, table: pd.DataFrame, terms: int = 256) -> None:
        self.table, self.terms = table, terms
        self.on_default = (table["exposure"] * table["lgd"]).to_numpy()
        self.members = [np.flatnonzero(table["factor"] == name) for name in table["factor"].unique()]
        # Even grids: the trapezoid rule converges fast on smooth functions that decay.
        market, sector = np.arange(-7, 7.01, 0.05), np.arange(-7.5, 7.51, 0.05)
        self.market = np.exp(-(market**2) / 2) / np.exp(-(market**2) / 2).sum()
        kernel = np.exp(-((sector - np.sqrt(BETWEEN) * market[:, None]) ** 2) / (2 * (1 - BETWEEN)))
        self.given_market = kernel / kernel.sum(axis=1, keepdims=True)
        loadings = table["loading"].to_numpy()
        self.pds = special.ndtr(
            (special.ndtri(table["pd"].to_numpy()) + loadings * sector[:, None]) / np.sqrt(1 - loadings**2)
        )

    def _series(self, x: np.ndarray, near: float):
        """Points s, and the weights that turn E e^{sL} e^{−s·level} into the density at a level close to `near`."""
        step = 2 * np.pi / (2 * near)
        terms = np.arange(self.terms)
        weights = np.where(terms, 2, 1) * step / (2 * np.pi) * np.exp(-30 * (terms / self.terms) ** 8)
        points = -11 / near + 1j * step * terms
        return points, weights, np.expm1(np.outer(points, x * self.on_default))

    def evaluate(self, x: np.ndarray, near: float, *, gradient: bool = False):
        """VaR, CVaR and, if asked, the gradient. `near` is within a factor of 1.3 or so of VaR."""
        points, weights, jumps = self._series(x, near)
        products = np.array(
            [[np.prod(1 + self.pds[:, own] * jump[own], axis=1) for jump in jumps] for own in self.members]
        )
        of_sectors = products @ self.given_market.T
        transform = of_sectors.prod(axis=0) @ self.market

        def inverted(level: float, power: int) -> np.ndarray:
            return weights * np.exp(-points * level) / (-points) ** power

        var = optimize.brentq(lambda level: (inverted(level, 1) @ transform).real - ALPHA, 0.7 * near, 1.3 * near)
        expected = self.table["pd"].to_numpy() * self.on_default
        cvar = var + (expected @ x - var + (inverted(var, 2) @ transform).real) / (1 - ALPHA)
        if not gradient:
            return var, cvar
        below = np.zeros(len(x))
        for sector, own in enumerate(self.members):
            others = np.delete(of_sectors, sector, axis=0).prod(axis=0) * self.market
            by_node = inverted(var, 1)[:, None] * (others @ self.given_market) * products[sector]
            for weight, jump in zip(by_node, jumps[:, own], strict=True):
                below[own] += (weight @ (self.pds[:, own] / (1 + self.pds[:, own] * jump)) * (1 + jump)).real
        return var, cvar, (expected - self.on_default * below) / (1 - ALPHA)

    def _curvature(self, x: np.ndarray, var: float) -> tuple[np.ndarray, np.ndarray]:
        """Roughly the Hessian, as a diagonal and a few factors. It sets only how fast the optimum is reached."""
        rng, losses = np.random.default_rng(0), x * self.on_default
        market = rng.normal(3, 0.7, 4000)
        factors = np.sqrt(BETWEEN) * market[:, None] + np.sqrt(1 - BETWEEN) * rng.normal(size=(4000, SECTORS))
        nodes = np.clip(np.rint((factors + 7.5) / 0.05).astype(int), 0, len(self.pds) - 1)
        pds = np.empty((4000, len(x)))
        for sector, own in enumerate(self.members):
            pds[:, own] = self.pds[:, own][nodes[:, sector]]
        spread = np.sqrt((pds * (1 - pds)) @ losses**2)
        weights = 0.7 * np.exp(((market - 3) / 0.7) ** 2 / 2 - market**2 / 2 - ((var - pds @ losses) / spread) ** 2 / 2)
        weights /= spread * np.sqrt(2 * np.pi) * 4000 * (1 - ALPHA)
        centred = np.sqrt(weights)[:, None] * (pds - weights @ pds / weights.sum()) * self.on_default
        basis = np.linalg.qr(centred.T @ (centred @ (centred.T @ rng.normal(size=(4000, 25)))))[0]
        return weights @ (pds * (1 - pds)) * self.on_default**2, np.linalg.qr(centred @ basis)[1] @ basis.T

    def optimum(self, start: np.ndarray, near: float) -> tuple[np.ndarray, float, float]:
        """The optimal multiples, their CVaR, and a proven bound on how far that is above the least, as a share."""
        import cvxpy as cp

        sizes = self.table["exposure"].to_numpy()
        returns = sizes * (self.table["spread"] - self.table["pd"] * self.table["lgd"]).to_numpy()
        new, x = cp.Variable(len(start)), start
        rows = [new >= 0, new <= MOST, sizes @ new == sizes.sum(), returns @ new >= returns.sum()]
        diagonal, factors = self._curvature(x, near)
        for _ in range(40):
            near, cvar, slopes = self.evaluate(x, near, gradient=True)
            gap = (slopes @ x - cp.Problem(cp.Minimize(slopes @ new), rows).solve(solver="HIGHS")) / cvar
            if gap < 1e-5:
                break
            bends = cp.sum(cp.multiply(diagonal, cp.square(new - x))) + cp.sum_squares(factors @ (new - x))
            cp.Problem(cp.Minimize(1e3 * (slopes @ (new - x) + 1.6 * bends)), rows).solve(solver="CLARABEL")
            x, last = np.clip(new.value, 0, MOST), x
        else:
            x = last
        return x, cvar, gap
