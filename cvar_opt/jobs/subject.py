"""The name by which older tests ask for a source."""

from cvar_opt.jobs.sources.choice import as_source as Subject

__all__ = ["Subject"]
