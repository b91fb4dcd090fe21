"""CreditRisk+: Poisson default counts whose means are mixed over independent gamma sectors."""

from collections.abc import Mapping

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.confirm import confirming, require_confirmation
from cvar_opt.common.journal import assumption, warning
from cvar_opt.common.labels import label_key, quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.models.base import CreditModel, Law, read_only
from cvar_opt.models.columns import loading_field, obligor_loadings
from cvar_opt.models.quantiles import GammaQuantile
from cvar_opt.models.valuation import FixedValuation, Valuation
from cvar_opt.portfolio.fields import FIELDS, LAST_PLACE
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

# Far wider than any in use. A variance outside it is likelier a slip than meant.
_VARIANCE_RANGE = (1e-6, 100.0)


class GammaSectors(CreditModel):
    """The model that `CreditRiskPlus` describes."""

    law = Law.POISSON

    def _assemble(self) -> tuple[Valuation, Floats]:
        portfolio = self.portfolio
        sector_variances = self.parts.dependence.sector_variance or {}
        self.pd = read_only(portfolio.obligor_pd())
        names, shares, notes = _sector_shares(portfolio, [str(name) for name in sector_variances])
        variances = _in_order(sector_variances, names)
        described = listing((f"{name} {variance:g}" for name, variance in zip(names, variances, strict=True)), 8)
        summary = f"CreditRisk+: Poisson default counts, and independent gamma sectors of variance: {described}."
        self.notes = portfolio.notes + assumption(summary) + notes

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
        return FixedValuation(portfolio, portfolio.loss_on_default()[None], means), means

    def chances(self, factors: Floats) -> Floats:
        levels = np.ones((len(factors), len(self.sectors) + 1))
        for place, sector in enumerate(self.sectors):
            levels[:, place] = sector(factors[:, place])
        return (levels @ self._means)[:, None, :]


def _sector_shares(portfolio: Portfolio, given: list[str]) -> tuple[tuple[str, ...], Floats, Notes]:
    notes = Notes()
    if portfolio.has("correlation"):
        ignored = "CreditRisk+ has no asset correlations: the portfolio's correlation column is not used."
        notes = warning(ignored)
    named = obligor_loadings(portfolio)
    if named is None:
        return tuple(given), np.ones((len(portfolio.obligors), 1)), notes + _one_sector_notes(portfolio, given)
    names, shares = named
    totals = shares.sum(axis=1)
    wrong = ((shares < 0).any(axis=1) | (totals > 1 + LAST_PLACE))[portfolio.obligor_index] & portfolio.has_credit
    first = shares[portfolio.obligor_index[np.argmax(wrong)]]
    problem = (
        f"the loadings are {listing(f'{share:g}' for share in first[first != 0])}. Under CreditRisk+ they are shares "
        "of the PD: make each at least 0, and their sum at most 1."
    )
    portfolio.refuse(wrong, loading_field(portfolio, np.minimum(first, 0) if first.min() < 0 else first), problem)
    is_over = (totals.round(9) > 1)[portfolio.obligor_index]
    notes += portfolio.assumption(is_over, "Sector shares that add up to just over 1 are scaled down to it")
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
        return assumption(f"With no loadings given, {whole}.")
    with confirming(portfolio.confirmed):
        problem = f"The portfolio names no sectors. {hint} Each of them then needs a variance."
        return require_confirmation("one-sector", problem, meaning=whole)


def _share_columns(portfolio: Portfolio, given: list[str]) -> list[str]:
    """Columns that hold no field but look like sector shares: those `given` a variance, or several that sum to one."""
    others = portfolio.table.drop(columns=list(FIELDS), errors="ignore").select_dtypes("number").fillna(0)
    shares = others.loc[:, ((others >= 0) & (others <= 1)).all() & others.any()]
    # Small figures beside the shares, such as a PD's standard deviation, spoil their sum.
    for found in (shares, shares.loc[:, shares.max() > 0.5]):
        if found.shape[1] > 1 and abs(found.sum(axis=1).max() - 1) < LAST_PLACE:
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
