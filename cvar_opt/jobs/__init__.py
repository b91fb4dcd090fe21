"""Whole jobs, which need both a sampler and the LP: simulate, risk, optimize, frontier and study."""
