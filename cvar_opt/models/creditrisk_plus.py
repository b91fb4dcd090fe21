"""CreditRisk+: Poisson default counts whose means are mixed over independent gamma sectors."""

from collections.abc import Mapping

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.confirm import confirming, require_confirmation
from cvar_opt.common.labels import label_key, quoted
from cvar_opt.common.notes import Kind, Note, Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assume
from cvar_opt.models.base import CreditModel, Law, read_only
from cvar_opt.models.columns import loading_field, obligor_loadings, refuse
from cvar_opt.models.quantiles import GammaQuantile
from cvar_opt.models.ratings import with_rated_pds
from cvar_opt.models.valuation import FixedValuation
from cvar_opt.portfolio.fields import FIELDS
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag
from cvar_opt.tables.source import Source

# Shares printed to three places may sum to a little over one.
_ROUNDED_SUM = 1.002
_SHARED_OUT = 0.99
_VARIANCE_RANGE = (1e-6, 100.0)


class CreditRiskPlus(CreditModel):
    """Obligor i defaults a Poisson number of times, with mean specific_means[i] + Σ_j sector_means[i, j]·G_j.

    The G_j are independent gamma variables of mean one. `pd` is the Poisson mean, and a loading is the share of it
    in that sector, the rest being specific. An obligor can default more than once, so losses have no upper bound.

    Args:
        sector_variances: the variance of each sector's G_j, by the name in `loading_<sector>` or `factor`. With no
            loadings, give one sector under any name, and every obligor belongs wholly to it.
        transitions: a path or DataFrame of a transition matrix, whose default column supplies missing PDs by rating.
        assume: an assumption set, as for `read_assumptions`, for the PDs by rating that nothing else gives.

    Attributes:
        sector_means: shape (obligors, sectors), the sectors being `factor_names`. Read-only, like the next three.
        specific_means: shape (obligors,). It includes any sector of variance 0.
        sector_variances: shape (sectors,), all positive.
        pd: shape (obligors,).
    """

    law = Law.POISSON

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        sector_variances: Mapping[str, float],
        transitions: Source | None = None,
        assume: Assume | None = None,
    ) -> None:
        assumptions = self._keep(
            locals(), model="creditrisk-plus", sector_variances=None, sector_variance=sector_variances
        )
        if not isinstance(sector_variances, Mapping):
            raise InputError('Give sector_variances by the name of each sector, as {"energy": 1.5}.')
        self.portfolio = portfolio = with_rated_pds(portfolio, transitions, assumptions)
        self.pd = read_only(portfolio.obligor_pd())
        names, shares, notes = _sector_shares(portfolio, [str(name) for name in sector_variances])
        variances = _in_order(sector_variances, names)
        described = listing((f"{name} {variance:g}" for name, variance in zip(names, variances, strict=True)), 8)
        summary = f"CreditRisk+: Poisson default counts, and independent gamma sectors of variance: {described}."
        self.notes = portfolio.notes + Notes(assumptions=(summary,)) + notes

        varying = np.flatnonzero(variances)
        if varying.size:
            names = tuple(names[place] for place in varying)
            shares = shares[:, varying]
            variances = variances[varying]
        else:  # Samplers need a factor, so keep one that nothing loads on.
            names = names[:1]
            shares = np.zeros_like(shares[:, :1])
            variances = np.ones(1)
        self.factor_names = names
        self.sector_variances = read_only(variances)
        self.sector_means = read_only(self.pd[:, None] * shares)
        self.specific_means = read_only(self.pd * np.maximum(1 - shares.sum(axis=1), 0))
        self.sectors = tuple(GammaQuantile(variance) for variance in variances)
        self._means = np.vstack([self.sector_means.T, self.specific_means])
        means = self.pd[:, None]
        self._set_valuation(FixedValuation(portfolio, portfolio.loss_on_default()[None], means), means)

    def chances(self, factors: Floats) -> Floats:
        levels = np.ones((len(factors), len(self.sectors) + 1))
        for place, sector in enumerate(self.sectors):
            levels[:, place] = sector(factors[:, place])
        return (levels @ self._means)[:, None, :]


def _sector_shares(portfolio: Portfolio, given: list[str]) -> tuple[tuple[str, ...], Floats, Notes]:
    notes = Notes()
    if portfolio.has("correlation"):
        ignored = "CreditRisk+ has no asset correlations: the portfolio's correlation column is not used."
        notes = Notes(warnings=(Note(ignored, Kind.MODEL),))
    named = obligor_loadings(portfolio)
    if named is None:
        return tuple(given), np.ones((len(portfolio.obligors), 1)), notes + _one_sector_notes(portfolio, given)
    names, shares = named
    totals = shares.sum(axis=1)
    wrong = ((shares < 0).any(axis=1) | (totals > _ROUNDED_SUM))[portfolio.obligor_index] & ~portfolio.is_cash
    first = shares[portfolio.obligor_index[np.argmax(wrong)]]
    refuse(
        portfolio,
        wrong,
        loading_field(portfolio, np.minimum(first, 0) if first.min() < 0 else first),
        f"the loadings are {listing(f'{share:g}' for share in first[first != 0])}. Under CreditRisk+ they are shares "
        "of the PD: make each at least 0, and their sum at most 1.",
    )
    return names, shares / np.maximum(totals, 1)[:, None], notes


def _one_sector_notes(portfolio: Portfolio, given: list[str]) -> Notes:
    """For a portfolio with no loadings, all of whose obligors belong to the one sector that is `given` a variance."""
    unread = _share_columns(portfolio, given)
    flags = flag("column", {f"loading_{name}": name for name in unread})
    hint = f"If the columns {listing(map(quoted, unread))} hold the sectors' shares, add {flags}."
    if len(given) != 1:
        general = f"Name each sector's column of shares with {flag('column', {'loading_SECTOR': 'HEADER'})}."
        raise InputError(
            f"The portfolio names no sectors. {hint if unread else general} Or put every obligor in one sector by "
            f"giving a single variance, as {flag('sector-variance', {'market': 1})}."
        )
    whole = f"every obligor belongs wholly to the sector {quoted(given[0])}"
    if not unread:
        return Notes(assumptions=(f"With no loadings given, {whole}.",))
    with confirming(portfolio.confirmed):
        problem = f"The portfolio names no sectors. {hint} Each of them then needs a variance."
        return require_confirmation("one-sector", problem, meaning=whole)


def _share_columns(portfolio: Portfolio, given: list[str]) -> list[str]:
    """Columns that hold no field but look like sector shares: those `given` a variance, or several that sum to one."""
    others = portfolio.table.drop(columns=list(FIELDS), errors="ignore").select_dtypes("number").fillna(0)
    shares = others.loc[:, ((others >= 0) & (others <= 1)).all() & others.any()]
    # Small figures beside the shares, such as a PD's standard deviation, spoil their sum.
    for found in (shares, shares.loc[:, shares.max() > 0.5]):
        if found.shape[1] > 1 and _SHARED_OUT < found.sum(axis=1).max() <= _ROUNDED_SUM:
            return list(found.columns)
    return [name for name in shares.columns if label_key(name) in map(label_key, given)]


def _in_order(given: Mapping[str, float], names: tuple[str, ...]) -> Floats:
    keys = [label_key(name) for name in names]
    variances: dict[str, float] = {}
    for name, variance in given.items():
        key = label_key(str(name))
        if key not in keys or key in variances:
            raise InputError(
                f"{flag('sector-variance', {name: variance})} would go unused. Give one for each of the portfolio's "
                f"sectors: {listing(names, 12)}."
            )
        if variance != 0 and not _VARIANCE_RANGE[0] <= variance <= _VARIANCE_RANGE[1]:
            raise InputError(
                f"The variance of sector {quoted(str(name))} is {variance:g}. Give 0, or a number from "
                f"{_VARIANCE_RANGE[0]:g} to {_VARIANCE_RANGE[1]:g}; 0.25 to 2 are usual."
            )
        variances[key] = variance
    missing = [name for name, key in zip(names, keys, strict=True) if key not in variances]
    if missing:
        raise InputError(
            f"CreditRisk+ has no variance for the sector {listing(map(quoted, missing))}. Give one for each, "
            f"as {flag('sector-variance', {missing[0]: 1})}."
        )
    return np.array([variances[key] for key in keys], dtype=float)
