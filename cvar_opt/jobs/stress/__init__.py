"""Stresses: their file, the figures under each, and what a portfolio that holds under them costs."""
