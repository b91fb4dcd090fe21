"""Moved."""

from cvar_opt.models.build import TCopula

__all__ = ["TCopula"]
