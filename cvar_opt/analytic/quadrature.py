"""Averages over the factor, by the trapezoid rule: on smooth, bell-shaped integrands it converges exponentially."""

import numpy as np
from scipy import special

from cvar_opt.analytic.book import Book
from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.compute.compile import vector_kernel
from cvar_opt.compute.elementary import log, normal_cdf
from cvar_opt.measures.tail import TIE

# The nodes reach this far, and the factor lies further out with that chance.
REACH = 9.0
BEYOND_REACH = float(2 * special.ndtr(-REACH))
# The tail that a threshold is assumed to have when deciding what is negligible beside it. No level lies further out.
FAR_TAIL = 1e-10
# However little the book depends on the factor, the nodes must still follow the factor's own density.
_WIDEST_STEP = 0.125


def normal_density(x: Floats) -> Floats:
    """φ(x)."""
    return np.exp(-0.5 * np.square(x)) / np.sqrt(2 * np.pi)


class Grid:
    """Equally spaced nodes with their weights, and what is known of the book's level given each.

    Attributes:
        means, variances: of the level.
        log_none, log_all: the logarithms of the chances of the lowest level and of the highest.
    """

    def __init__(self, book: Book, step: float) -> None:
        self.book = book
        self.step = step
        # With no dependence any nodes serve. Two, so that every other node is a grid too.
        half = np.ceil(REACH / step)
        self.nodes = step * np.arange(-half, half + 1) if np.isfinite(step) else np.zeros(2)
        self.weights = normal_density(self.nodes) / normal_density(self.nodes).sum()
        live = book[book.sizes > 0]
        moments = np.empty((len(self.nodes), 4))
        _fill_moments(self.nodes, live.sizes, live.counts, live.intercepts, live.slopes, moments)
        self.means, self.variances, self.log_none, self.log_all = moments.T

    def surely_above(self, level: float, tail: float) -> Flags:
        """The nodes at which the chance of not exceeding `level` is negligible beside a probability `tail`."""
        return self._is_negligible(self.means - level, tail)

    def surely_below(self, level: float, tail: float) -> Flags:
        """The nodes at which the chance of reaching `level` is negligible beside a probability `tail`."""
        return self._is_negligible(level - self.means, tail)

    def _is_negligible(self, distances: Floats, tail: float) -> Flags:
        """By Bennett's inequality, these nodes hold so little that the tail counts as the same without them."""
        largest = self.book.largest or 1.0
        spread = np.maximum(self.variances / largest**2, 1e-100)
        reach = np.maximum(distances, 0) / largest
        bound = np.exp(reach - (spread + reach) * np.log1p(reach / spread))
        return (distances > 0) & (self.weights * bound < TIE * tail / len(self.nodes) ** 0.5)


def exact_step(book: Book) -> float:
    """A step that resolves the chance of any event, from the most that the defaults can reveal of the factor."""
    if not book.steepest:
        return np.inf
    information = 2 / np.pi * np.sum(book.counts * book.slopes**2, where=book.sizes > 0)
    return min(_WIDEST_STEP, 0.9 / np.sqrt(information + 8 * book.steepest**2))


def smooth_step(book: Book) -> float:
    """A step that moves the mean level by about one deviation at most: enough where a method smooths the law."""
    if not book.steepest:
        return np.inf
    # The ratio of the deviation to the slope of the mean is least where the chances are near one half.
    deviation = 0.5 * np.sqrt(book.amounts @ book.sizes)
    speed = book.amounts @ np.abs(book.slopes) / np.sqrt(2 * np.pi)
    return min(deviation / speed, _WIDEST_STEP / max(1, 2 * book.steepest))


def log_mean_exponential(book: Book, beta: float) -> float:
    """log E[exp(beta·level)]. The exponential moves the weight far out in the factor, so it has nodes of its own."""

    def log_terms(nodes: Floats) -> Floats:
        raised = [
            np.log1p(book.chances(nodes[block]) * growth) @ book.counts for block in book.blocks(np.arange(len(nodes)))
        ]
        return np.concatenate(raised) - nodes**2 / 2

    growth = np.expm1(beta * book.sizes)
    step = exact_step(book)
    if not np.isfinite(step):
        return float(log_terms(np.zeros(1))[0])
    # Further out, the factor's density outweighs even the highest level.
    half = np.ceil((np.sqrt(2 * beta * book.total) + REACH) / _WIDEST_STEP)
    coarse = _WIDEST_STEP * np.arange(-half, half + 1)
    weighty = coarse[(rough := log_terms(coarse)) > rough.max() - 50]
    nodes = np.arange(weighty[0] - 0.5, weighty[-1] + 0.5, step)
    return float(special.logsumexp(log_terms(nodes)) + np.log(step / np.sqrt(2 * np.pi)))


@vector_kernel
def _fill_moments(
    nodes: Floats, sizes: Floats, counts: Floats, intercepts: Floats, slopes: Floats, moments: Floats
) -> None:
    for node in range(nodes.shape[0]):
        factor = nodes[node]
        mean = variance = log_none = log_all = 0.0
        for group in range(sizes.shape[0]):
            score = intercepts[group] + slopes[group] * factor
            rare = max(normal_cdf(-abs(score)), 1e-100)
            log_rare = log(rare)
            log_usual = log(1 - rare) if rare > 1e-8 else -rare
            amount = counts[group] * sizes[group]
            mean += amount * (rare if score < 0 else 1 - rare)
            variance += amount * sizes[group] * rare * (1 - rare)
            log_none += counts[group] * (log_usual if score < 0 else log_rare)
            log_all += counts[group] * (log_rare if score < 0 else log_usual)
        moments[node, 0] = mean
        moments[node, 1] = variance
        moments[node, 2] = log_none
        moments[node, 3] = log_all
