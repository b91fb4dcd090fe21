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
