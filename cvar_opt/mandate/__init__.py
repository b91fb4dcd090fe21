"""Mandates: limits in a portfolio manager's terms, turned into the arrays of the LP and explained back."""
