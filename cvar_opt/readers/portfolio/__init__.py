"""A holdings file, turned into a checked portfolio."""
