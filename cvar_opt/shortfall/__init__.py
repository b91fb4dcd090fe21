"""Utility-based shortfall risk (Dunkel and Weber, 2007): the least cash s that makes E[ℓ(L − s)] ≤ λ."""
