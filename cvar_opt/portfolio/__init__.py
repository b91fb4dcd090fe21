"""Positions and their fields, checked."""
