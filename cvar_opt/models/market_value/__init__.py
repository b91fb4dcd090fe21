"""The market-value model: defaults, rating changes, and moving spreads and rates."""
