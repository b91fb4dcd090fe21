"""The canonical fields of a portfolio, by what they hold."""

KINDS = ("bond", "cash", "cds")
LABELS = ("id", "obligor", "rating", "kind", "factor")
SIZES = ("exposure", "reference_exposure", "par", "price")
RATES = ("pd", "lgd", "lgd_sd", "yield", "spread", "expected_return", "premium", "coupon", "correlation", "loading")
TERMS = ("duration", "frequency", "maturity")
# Each of these begins a family of columns, one for each factor or rating.
STATE_AMOUNTS = ("value_", "loss_")
PREFIXES = ("loading_", "probability_", *STATE_AMOUNTS)
FIELDS = (*LABELS, *SIZES, *RATES, *TERMS)
