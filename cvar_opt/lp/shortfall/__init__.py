"""Shortfall risk as the objective or a limit."""
