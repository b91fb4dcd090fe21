"""Moved."""

from cvar_opt.models.build import GaussianCopula

__all__ = ["GaussianCopula"]
