"""Grundke's books of 500 like positions by quadrature over both factors, and Fourier inversion over the ratings.

A book's loss is A − P(X)·S. P is the default-free price, and S sums each obligor's share of it in its final rating.
The distribution of S depends on the factors only through U, the systematic part of the asset return.
"""

import numpy as np
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import logsumexp, ndtr, ndtri, softmax
from scipy.stats import norm

import cvar_opt as co
from cvar_opt.reproduce import books, grundke
from cvar_opt.reproduce import grundke_figures as paper
from cvar_opt.sampling.base import Aim

COUNT, RECOVERY, ON_RATES = 500, 0.538, -0.05
SPEED, MEAN, VOLATILITY, RISK_PRICE = 0.4, 0.06, 0.01, 0.5
RATINGS = books._GRUNDKE_RATINGS.set_index("rating")
U, X, LATTICE = np.arange(-8, 6, 0.1), np.arange(-7, 8, 0.01), 2**17
DEVIATION = VOLATILITY * np.sqrt(-np.expm1(-2 * SPEED) / (2 * SPEED))


def duration(term):
    return -np.expm1(-SPEED * term) / SPEED


def bond(x, term=2):
    long_yield = MEAN + RISK_PRICE * VOLATILITY / SPEED - VOLATILITY**2 / (2 * SPEED**2)
    b = duration(term)
    return np.exp(-long_yield * (term - b) - (VOLATILITY * b) ** 2 / (4 * SPEED) - b * (MEAN + DEVIATION * x))


STRIKE = bond(0, 3) / bond(0, 2)


def call(x):
    spread = duration(1) * DEVIATION
    distance = np.log(bond(x) / (STRIKE * bond(x, 1))) / spread + spread / 2
    return bond(x) * ndtr(distance) - STRIKE * bond(x, 1) * ndtr(distance - spread)


class Book:
    def __init__(self, rating, correlation, price=bond):
        row = RATINGS.loc[rating].to_numpy(float)[:8]
        self.cuts = ndtri(np.minimum(np.r_[np.cumsum(row[::-1])[::-1] / row.sum(), 0], 1))
        self.cuts[0], self.correlation, self.price = np.inf, correlation, price
        of_calls = 1 - (1 - RECOVERY) * RATINGS["risk-neutral pd"]
        self.shares = np.r_[np.exp(-2e-4 * RATINGS["spread (bp)"]) if price is bond else of_calls, RECOVERY]
        self.today = COUNT * price(0) * self.shares[RATINGS.index.get_loc(rating)]
        self.link = ON_RATES / np.sqrt(correlation)

    def states(self, u):
        return -np.diff(ndtr((self.cuts - np.sqrt(self.correlation) * u) / np.sqrt(1 - self.correlation)))

    def invert(self):
        """For each U, the values of S and their probabilities. Splitting between lattice points keeps every mean."""
        step = COUNT * np.ptp(self.shares) / (LATTICE - COUNT - 1)
        places = (self.shares.max() - self.shares) / step
        one = np.maximum(1 - np.abs(np.arange(LATTICE) - places[:, None]), 0)
        transforms, values, self.sums = np.fft.rfft(one), COUNT * self.shares.max() - step * np.arange(LATTICE), []
        for u in U:
            transform = self.states(u) @ transforms
            matters = np.abs(transform) > 0.92
            transform[matters], transform[~matters] = transform[matters] ** COUNT, 0
            masses = np.fft.irfft(transform)
            kept = np.flatnonzero(masses > 1e-14)
            bins = (kept - kept[0]) * 400 // (np.ptp(kept) + 1)
            mass, moment = np.bincount(bins, masses[kept]), np.bincount(bins, (masses * values)[kept])
            self.sums.append((moment[mass > 0] / mass[mass > 0], mass[mass > 0]))
        self.u = np.concatenate([np.full(len(mass), u) for u, (_, mass) in zip(U, self.sums, strict=True)])
        self.s, mass = np.hstack(self.sums)
        self.mass = mass * norm.pdf(self.u) * 0.1
        return self

    def beyond(self, loss):
        """P(L > loss), and for bonds E[(L − loss)⁺], with X integrated in closed form."""
        log_prices = np.log(np.maximum((self.today - loss) / self.s, 1e-300))
        least = np.interp(-log_prices, -np.log(self.price(X)), X, left=-np.inf, right=np.inf)
        mean, deviation, slope = self.link * self.u, np.sqrt(1 - self.link**2), duration(2) * DEVIATION
        tail = ndtr((mean - least) / deviation)
        worth = self.s * bond(mean) * np.exp((slope * deviation) ** 2 / 2)
        excess = (self.today - loss) * tail - worth * ndtr((mean - least) / deviation - slope * deviation)
        return self.mass @ tail, self.mass @ excess

    def var(self, alpha):
        return brentq(lambda loss: self.beyond(loss)[0] - (1 - alpha), 0, self.today, xtol=1e-7)

    def tail_bound(self, z, x, target):
        u = np.sqrt(1 - self.link**2) * z + self.link * x
        losses, states = self.today / COUNT - self.price(x) * self.shares, self.states(u)

        def bound(theta):
            return COUNT * logsumexp(theta * losses, b=states) - theta * target

        return minimize_scalar(bound, bounds=(0, 50), options={"xatol": 1e-9}).fun - (z**2 + x**2) / 2

    def shift(self, start, target):
        return minimize(lambda point: -self.tail_bound(*point, target), start, method="Nelder-Mead").x

    def three_step_shift(self, alpha, target):
        slope = self.today * duration(2) * DEVIATION
        curvature, frozen = -slope * duration(2) * DEVIATION / 2, self.today * (1 - bond(ndtri(alpha)) / bond(0))

        def gap(x):
            return slope * x + curvature * (x**2 + 1 + 2 * curvature * x / slope) - frozen

        x = brentq(gap, 0, 6)
        return minimize_scalar(lambda z: -self.tail_bound(z, x, target), bounds=(-6, 1)).x, x

    def ratios(self, alpha, target, variants):
        """Plain simulation's standard error over that of each (shifts, deviations), for VaR; then the first's CVaR."""
        var, prices = self.var(alpha), self.price(X)
        excess_mean, seconds, plain = self.beyond(var)[1], np.zeros((len(variants), 2)), 0.0
        twists, shortfalls = np.r_[0, np.geomspace(1e-3, 300, 300)], 1 - self.shares
        for u, (sums, masses) in zip(U, self.sums, strict=True):
            logs = np.log(np.maximum(self.states(u), 1e-300)) + twists[:, None] * shortfalls
            means = COUNT * softmax(logs, axis=1) @ shortfalls
            twist = np.interp(COUNT - (self.today - target) / prices, means, twists)
            cumulant = COUNT * logsumexp(logs[0] + twist[:, None] * shortfalls, axis=1)
            excess = np.maximum(self.today - prices[:, None] * sums - var, 0)
            weights = np.exp(np.minimum(cumulant[:, None] - twist[:, None] * (COUNT - sums), 50)) * (excess > 0)
            points = np.column_stack([(self.link * X - u) / np.sqrt(1 - self.link**2), X])
            density = norm.pdf(points).prod(axis=1)
            cells = density * 0.1 * 0.01 / np.sqrt(1 - self.link**2)
            given = np.column_stack([weights @ masses, (weights * excess**2) @ masses])
            plain += cells @ (excess**2 @ masses)
            for second, (shifts, deviations) in zip(seconds, variants, strict=True):
                second += cells * density / norm.pdf(points[:, None], shifts, deviations).prod(axis=2).mean(1) @ given
        for_var = np.sqrt(alpha * (1 - alpha) / (seconds[:, 0] - (1 - alpha) ** 2))
        return [*for_var, np.sqrt((plain - excess_mean**2) / (seconds[0, 1] - excess_mean**2))]


def variants(key, alpha, target):
    """The samplers' shifts are the library's: the ratios are exact for them. They are for its factors, −Z and X."""
    model, seed = books.grundke(key[0], correlation=key[1]), np.random.SeedSequence(0)
    aim = Aim(model.portfolio.today, alpha, target)
    two, three = co.GlassermanLi().proposal(model, aim, seed).shifts, co.GrundkeThreeStep().proposal(model, aim, seed)
    return [(two, 1), (two * [0, 1], 1), (two * [1, 0], 1), (three.shifts, three.deviations)]


def figures():
    stored = [row.exact for row in grundke.price_rows()]
    riskless = [COUNT * (price(0) - price(ndtri(alpha))) for price in (bond, call) for alpha in paper.LEVELS]
    calls = Book("Aa", 0.1, call)
    losses = calls.today - COUNT * call(3.5) * calls.shares
    derived = [STRIKE, DEVIATION, bond(0), call(0), call(3.5), *riskless, calls.states(3.5 * calls.link) @ losses]
    yield "Prices and rate risk alone", [*derived, losses.max()], stored, 1e-6
    for (name, rating), (_, shift) in paper.SHIFTS.items():
        book, target = Book(rating, 0.1), paper.BONDS[rating, 0.1].exact_var[0]
        found = book.shift(shift, target) if name == "two-step" else book.three_step_shift(paper.LEVELS[0], target)
        yield f"Shift, {name}, {rating}", found, shift, 0.06
    for cause, shift in paper.TWO_MAXIMA.items():
        yield f"Maximum for {cause}", Book("Aa", 0.4).shift(shift, paper.BONDS["Aa", 0.4].exact_var[0]), shift, 0.04
    for key, known in paper.CALLS.items():
        book = Book(*key, call).invert()
        yield f"VaR of calls {key}", [book.var(alpha) for alpha in paper.LEVELS], known.exact_var, 1e-4
    for key, known in paper.BONDS.items():
        book, levels = Book(*key).invert(), list(zip(paper.LEVELS, known.printed_var, strict=True))
        found = [book.var(alpha) for alpha in paper.LEVELS]
        yield f"VaR of bonds {key}", found, known.exact_var, 1e-4
        cvars = [var + book.beyond(var)[1] / (1 - alpha) for var, alpha in zip(found, paper.LEVELS, strict=True)]
        yield f"CVaR of bonds {key}", cvars, known.exact_cvar, 1e-4
        ratios = np.transpose([book.ratios(alpha, target, variants(key, alpha, target)) for alpha, target in levels])
        yield f"Ratios of bonds {key}", ratios, paper.EXACT_RATIOS[key], 0.01
