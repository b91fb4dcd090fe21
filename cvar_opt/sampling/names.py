"""Samplers by the names that `--sampler` takes."""

from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.sampling.adaptive.sampler import Adaptive, PlainAdaptive
from cvar_opt.sampling.base import Sampler
from cvar_opt.sampling.glasserman_li import GlassermanLi
from cvar_opt.sampling.two_step import Crude

SAMPLERS: dict[str, type[Sampler]] = {
    sampler.name: sampler for sampler in (Crude, GlassermanLi, Adaptive, PlainAdaptive)
}


def as_sampler(sampler: Sampler | str | None) -> Sampler:
    """The sampler given or named; `Adaptive` by default."""
    if isinstance(sampler, Sampler):
        return sampler
    if sampler is not None and sampler not in SAMPLERS:
        raise InputError(f"There is no sampler {sampler!r}. Choose {listing(SAMPLERS)}.")
    return SAMPLERS[sampler or Adaptive.name]()
