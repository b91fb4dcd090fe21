"""The flags that choose each model."""

MODELS = {
    "gaussian": {},
    "t": {"model": "t", "dof": 5},
    "creditrisk-plus": {"model": "creditrisk-plus", "sector_variance": {"market": 1}},
    "migration": {"migration": True},
    "rates": {"migration": True, "rates": {"speed": 0.3, "mean": 0.04, "volatility": 0.012}},
    "mark-to-market": {"mark_to_market": True},
}
