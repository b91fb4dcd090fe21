"""The figures of Grundke (2009), printed and exact. Each tuple of four runs over `LEVELS`.

Books are keyed by rating and asset correlation. Exact values come from quadrature over both factors with Fourier
inversion, under the matrix and spreads of `books.grundke`. Ratios are plain simulation's standard error over the
sampler's.
"""

from typing import NamedTuple

LEVELS = (0.9998, 0.999, 0.99, 0.95)


class Quantiles(NamedTuple):
    """One book's VaR, its CVaR where known, and the printed ratio for VaR under two-step sampling."""

    printed_var: tuple[float, ...]
    exact_var: tuple[float, ...]
    ratios: tuple[float, ...]
    exact_cvar: tuple[float, ...] = ()


# fmt: off
BONDS = {
    ("Aa", 0.1): Quantiles((17.59, 15.41, 11.68, 8.34), (17.5899, 15.4094, 11.6863, 8.3415),
                           (41.5, 16.9, 6.2, 3.1), (18.793, 16.751, 13.339, 10.392)),
    ("Aa", 0.4): Quantiles((17.92, 15.84, 11.78, 8.37), (18.9718, 15.8538, 11.7959, 8.3774),
                           (4.3, 0.5, 2.8, 2.9), (23.358, 18.221, 13.652, 10.501)),
    ("Baa", 0.1): Quantiles((19.67, 17.04, 12.87, 9.29), (19.6559, 17.0364, 12.8687, 9.2841),
                            (21.3, 11.5, 6.0, 3.1), (21.270, 18.670, 14.714, 11.490)),
    ("Baa", 0.4): Quantiles((50.25, 32.51, 15.57, 9.84), (50.1098, 32.4216, 15.5616, 9.8363),
                            (44.4, 16.4, 1.5, 1.9), (62.793, 43.514, 22.382, 13.925)),
    ("B", 0.1): Quantiles((70.33, 60.27, 44.64, 32.66), (70.3548, 60.2818, 44.6591, 32.6742),
                          (44.1, 17.5, 6.9, 3.3), (76.171, 66.494, 51.493, 40.069)),
    ("B", 0.4): Quantiles((151.10, 133.51, 93.51, 55.97), (151.1069, 133.5051, 93.5120, 55.9832),
                          (41.3, 16.6, 6.1, 3.3), (157.838, 144.086, 111.481, 78.561)),
}
CALLS = {
    ("Aa", 0.1): Quantiles((1.7255, 1.6996, 1.5938, 1.3780), (1.72545, 1.69956, 1.59376, 1.37784),
                           (36.3, 17.2, 6.7, 3.2)),
    ("Aa", 0.4): Quantiles((1.7254, 1.6995, 1.5936, 1.3776), (1.72545, 1.69956, 1.59376, 1.37784),
                           (33.5, 16.0, 5.9, 3.2)),
    ("Baa", 0.1): Quantiles((1.7206, 1.6948, 1.5894, 1.3744), (1.72063, 1.69485, 1.58948, 1.37440),
                            (35.1, 17.3, 6.1, 3.1)),
    ("Baa", 0.4): Quantiles((1.7206, 1.6948, 1.5894, 1.3743), (1.72063, 1.69485, 1.58948, 1.37441),
                            (35.4, 17.5, 6.2, 3.1)),
    ("B", 0.1): Quantiles((1.7046, 1.6801, 1.5796, 1.3740), (1.70460, 1.68015, 1.57992, 1.37471),
                          (32.6, 16.0, 5.7, 2.9)),
    ("B", 0.4): Quantiles((1.7047, 1.6803, 1.5802, 1.3751), (1.70472, 1.68039, 1.58059, 1.37605),
                          (35.1, 17.9, 6.1, 3.2)),
}

# The bonds' printed ratios for VaR with Z not shifted, with X not shifted, and under three-step sampling.
VARIANT_RATIOS = {
    ("Aa", 0.1): ((39.5, 16.9, 6.4, 3.0), (1.0, 0.9, 1.0, 1.0), (36.6, 17.0, 6.2, 3.2)),
    ("Aa", 0.4): ((1.5, 0.4, 1.2, 2.6), (4.5, 0.9, 1.0, 1.0), (3.2, 2.3, 3.6, 2.4)),
    ("Baa", 0.1): ((4.3, 3.3, 3.5, 2.6), (1.5, 0.8, 0.9, 1.1), (13.1, 9.0, 5.7, 3.1)),
    ("Baa", 0.4): ((0.9, 1.1, 1.1, 1.1), (34.8, 12.4, 1.0, 0.6), (1.5, 0.9, 0.8, 2.4)),
    ("B", 0.1): ((0.9, 1.2, 1.1, 1.2), (21.0, 9.2, 3.8, 2.4), (2.6, 1.3, 1.4, 1.6)),
    ("B", 0.4): ((1.6, 0.9, 1.0, 1.0), (30.6, 14.0, 5.6, 3.0), (1.8, 1.0, 0.7, 1.0)),
}
# For expected shortfall beyond a fixed threshold, under two-step sampling, where one cause drives the tail.
SHORTFALL_RATIOS = {
    ("Aa", 0.1): (217.2, 53.6, 11.4, 5.5),
    ("B", 0.1): (207.5, 44.2, 11.2, 5.3),
    ("B", 0.4): (276.7, 49.6, 10.5, 5.1),
}
# fmt: on
MIXED_RATIOS = (39.8, 15.9, 5.6, 2.9)
# At 99.98% the paper finds at least this for Aa, Baa and B under each change of the rates or the book's size.
LEAST_CHANGED_RATIO = 35

# The printed and the exact shift (Z, X) at 99.98%, for an asset correlation of 0.1.
SHIFTS = {
    ("two-step", "Aa"): ((0, 3.6), (-0.13, 3.55)),
    ("two-step", "B"): ((-3.5, 1.1), (-3.31, 1.13)),
    ("three-step", "Aa"): ((-0.6, 3.5), (-0.22, 3.55)),
    ("three-step", "B"): ((-2.6, 3.5), (-2.49, 3.55)),
}
# Of the Aa bonds with an asset correlation of 0.4, at 99.98%, and the ratio of an equal mixture of the two.
TWO_MAXIMA = {"credit": (-3.48, 1.17), "rates": (-0.15, 3.87)}
MIXTURE_RATIO = 32
RISKLESS_VAR = {"bonds": (17.43815, 15.26113, 11.53865, 8.190142), "calls": (1.726974, 1.701055, 1.595145, 1.379005)}
