"""Users' files, turned into portfolios, side tables and scenario sets."""
