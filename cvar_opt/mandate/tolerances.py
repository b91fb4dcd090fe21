"""When two figures of a mandate count as equal. Each tolerance is a share of the figures' typical size."""

# A figure this close to its limit is on it: solvers and files both round.
TOLERANCE = 1e-6
# An amount or a gain this small is the solver's rounding, and counts as none.
NEGLIGIBLE = 1e-9
