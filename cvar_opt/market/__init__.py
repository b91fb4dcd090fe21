"""Market data beside the portfolio: correlations, curves, rates and transitions."""
