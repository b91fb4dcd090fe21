"""A quick approximate optimum, which tells the exact solver which scenarios matter."""
