"""The law of a sum of independent events with whole sizes, and each event's part in it."""

import math

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.compile import kernel


@kernel
def convolve(steps: Integers, counts: Integers, chances: Floats, negligible: float) -> tuple[int, Floats]:
    """The first point and the chances of the sum's law, its ends trimmed where they fall below `negligible`.

    Rising steps keep the law narrow for most of the work.
    """
    law = np.empty(1024)
    spare = np.empty(1024)
    binomial = np.empty(counts.max() + 1)
    law[0] = 1.0
    first = 0
    start = 0
    width = 1
    for group in range(steps.shape[0]):
        step = steps[group]
        count = counts[group]
        chance = chances[group]
        if step == 0:
            continue
        fewest = most = min(int((count + 1) * chance), count)
        binomial[most] = mass = 1.0
        while most < count and binomial[most] > negligible:
            binomial[most + 1] = binomial[most] * (count - most) * chance / ((most + 1) * (1 - chance))
            most += 1
            mass += binomial[most]
        while fewest > 0 and binomial[fewest] > negligible:
            binomial[fewest - 1] = binomial[fewest] * fewest * (1 - chance) / ((count - fewest + 1) * chance)
            fewest -= 1
            mass += binomial[fewest]

        wider = width + (most - fewest) * step
        if spare.shape[0] < wider:
            spare = np.empty(2 * wider)
        source = law[start : start + width]
        added = spare[width:wider]
        term = binomial[fewest] / mass
        for point in range(width):
            spare[point] = term * source[point]
        for point in range(added.shape[0]):
            added[point] = 0.0
        for events in range(fewest + 1, most + 1):
            target = spare[(events - fewest) * step :]
            term = binomial[events] / mass
            for point in range(width):
                target[point] += term * source[point]

        start = 0
        while spare[start] < negligible:
            start += 1
        while spare[wider - 1] < negligible:
            wider -= 1
        law, spare = spare, law
        first += fewest * step + start
        width = wider - start
    return first, law[start : start + width]


@kernel
def deconvolve(law: Floats, tails: Floats, point: int, steps: Integers, chances: Floats, joint: Floats) -> None:
    """Fill `joint` (2, groups) with the chance of each event together with L = point, and with L > point.

    `law` and `tails` are P(L = j) and P(L > j) from j = 0. The law without an event follows from
    law(j) = (1 − p)·rest(j) + p·rest(j − step), solved in the direction in which errors shrink.
    """
    width = law.shape[0]
    for group in range(steps.shape[0]):
        step = steps[group]
        chance = chances[group]
        usual = max(chance, 1 - chance)
        ratio = (1 - usual) / usual
        terms = int(min(40 / max(-math.log(ratio), 1e-9), (width + abs(point)) / max(step, 1))) + 1
        at = 0.0
        above = 1.0 if chance <= 0.5 else 0.0
        for term in range(terms if step else 0, -1, -1):
            place = point - (term + 1) * step if chance <= 0.5 else point + term * step
            inside = 0 <= place < width
            here, beyond = (law[place], tails[place]) if inside else (0.0, 1.0 if place < 0 else 0.0)
            at, above = (here / usual - ratio * at, beyond / usual - ratio * above) if step else (here, beyond)
        joint[0, group] = chance * max(at, 0.0)
        joint[1, group] = chance * max(above, 0.0)
