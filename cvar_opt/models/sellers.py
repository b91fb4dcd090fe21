"""What a hedge fails to pay because its seller has defaulted too."""

from cvar_opt.common.arrays import Floats
from cvar_opt.models.latent import Bands
from cvar_opt.models.recovery import Recovery
from cvar_opt.models.valuation import Residual, Valuation


def seller_residuals(
    valuation: Valuation, recovery: Recovery | None, bands: Bands | Floats, origin: Floats, states: int
) -> tuple[Residual, ...]:
    """The further losses of hedges that name a seller.

    Args:
        valuation: after any shock, with the period's portfolio.
        recovery: the model's, where it is random.
        bands: the copula's, or with no copula the outcomes' means, (obligors, planes).
        origin: factors of 0, (1, factors).
        states: the model's number of states, or 0 where outcomes count defaults.
    """
    return ()
