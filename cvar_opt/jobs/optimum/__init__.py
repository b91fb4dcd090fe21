"""The steps of an optimization: aim, solve, validate, resample and tabulate."""
