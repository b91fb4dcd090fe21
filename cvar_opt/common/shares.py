"""How small a part must be to count as few, or as nothing."""

# Rows that together are under this share of a book never stop it, and a total may be out by as much.
NEGLIGIBLE_SHARE = 0.0005
# A difference of this share of a figure is worth a remark, if it is no noise.
MATERIAL_SHARE = 0.01
# An order of magnitude below the whole: what tells strays from a kind of their own, and a slight loss from a default.
SMALL_SHARE = 0.1
# A sum of floats may be this share off, and a printed total this share off its printed parts.
ROUNDING = 1e-12
ROUNDED_SUM = 1e-5
# Shares that add up to within this of one are the whole, and lack only their rounding or an index's cash.
NEARLY_WHOLE = 0.05
# A figure this close to its limit, as a share of its typical size, is on it: solvers and files both round.
TOLERANCE = 1e-6
# What is this small a share of its typical size is the rounding of a solver, and counts as none.
NEGLIGIBLE = 1e-9
