"""Proposals and estimates for shortfall risk."""
