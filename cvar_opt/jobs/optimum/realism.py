"""How much of the gain that imported scenarios promise is likely to be real, and how many would be enough.

An optimum looks better than the true one on the scenarios that chose it, and is worse on others. To second order the
two errors are equal, and each falls as one over the number of scenarios. In a thin tail they fall more slowly, so the
number that would be enough is a least one.
"""

import math
from dataclasses import dataclass

from cvar_opt.jobs.figures import Figures
from cvar_opt.mandate.units import figure

# An answer counts as good enough within this share of the best CVaR.
_ENOUGH = 0.005


@dataclass(frozen=True)
class Realism:
    """The fall in CVaR from today's, in money: as the scenarios promise it, and as held-out ones bear it out.

    Attributes:
        excess: about how far the answer's CVaR is above the best there is, as a share of it.
        enough_scenarios: at least how many scenarios of this kind would bring `excess` down to 0.5%.
    """

    promised_gain: float
    likely_gain: float
    excess: float
    enough_scenarios: int

    @property
    def is_enough(self) -> bool:
        return self.excess <= _ENOUGH

    @property
    def sentence(self) -> str:
        gain = f"Of the {figure(self.promised_gain, 3)} that these scenarios promise to take off CVaR, "
        share = min(self.likely_gain / self.promised_gain, 1)
        real = f"about {share:.0%} is likely to be real." if share > 0 else "none is likely to be real."
        if self.is_enough:
            return f"{gain}{real} There are enough of them: the answer is within about {_ENOUGH:.1%} of the best."
        return (
            f"{gain}{real} The answer may be about {self.excess:.1%} above the best. To come within {_ENOUGH:.1%} "
            f"takes at least {self.enough_scenarios:,} scenarios of this kind; pool several runs, or "
            "use importance sampling."
        )


def realism(current: Figures, optimal: Figures, validation: Figures | None, scenarios: int) -> Realism | None:
    """None where nothing validates the answer, or no gain is promised."""
    if validation is None or optimal.cvar >= current.cvar or not validation.cvar:
        return None
    excess = max(validation.cvar - optimal.cvar, 0) / abs(validation.cvar + optimal.cvar or 1.0)
    needed = max(scenarios * excess / _ENOUGH, 1)
    step = 10 ** max(math.floor(math.log10(needed)) - 1, 0)
    enough = scenarios if excess <= _ENOUGH else step * math.ceil(needed / step)
    return Realism(current.cvar - optimal.cvar, current.cvar - validation.cvar, excess, enough)
