"""The market-value model as a plain simulation, written from the manual's formulas with none of the model's code."""

import numpy as np
import pandas as pd
from models.small_cases import MATRIX, SPREADS
from scipy import linalg, special, stats

TERMS = [2, 5, 10, 30]
FIGURES = {
    "rate_volatility": 0.011,
    "level": [1.29, 1.14, 0.97, 0.78],
    "slope": [-0.39, -0.01, 0.23, 0.37],
    "curvature": [0.07, -0.10, -0.05, 0.10],
    "rate_credit_correlation": 0.0,
    "spread_volatility": 0.47,
    "spread_credit_correlation": 0.8,
    "typical_spread_duration": 6,
    "spread_duration_power": 0.3,
    "least_volatility_multiple": 0.75,
    "most_volatility_multiple": 1.4,
    "spread_dof": 4,
    "spread_dof_per_year": 6,
    "issuer_spread_volatility": 0.2,
    "least_spread_share": 1 / 3,
    "foreign_rate_correlation": 0.75,
    "currency_volatility": 0.09,
    "currency_correlation": 0.5,
}
# Asset correlations within a sector and between sectors.
CORRELATIONS = (0.3, 0.15)


def student(normals, dof):
    grid = np.linspace(-7, 7, 2801)
    return np.interp(normals, grid, stats.t.ppf(special.ndtr(grid), dof)) * np.sqrt((dof - 2) / dof)


def chances(rating, years):
    power = linalg.fractional_matrix_power(np.vstack([MATRIX, [0, 0, 0, 1]]), years).real
    return power[list(MATRIX.index).index(rating)]


def curve_loadings(bond, figures):
    rate = 0.045 if np.isnan(bond["yield"]) else bond["yield"]
    term = np.fmin(-np.log(1 - bond["duration"] * rate) / rate, bond["maturity"])
    return np.array([np.interp(term, TERMS, figures[name]) for name in ("level", "slope", "curvature")])


def plain_simulation(book, count, *, years=1.0, dof=None, skew=0.0, unhedged=False, **changes):
    """The losses (count, positions) of `book`, whose base currency is USD, and whether each position defaulted."""
    figures = FIGURES | changes
    book = book.reindex(columns=[*{*book.columns, "yield", "maturity", "currency", "spread_duration"}])
    rng = np.random.default_rng(1)
    root = np.sqrt(years)

    def normal():
        return rng.normal(size=count)

    def alike(names, correlation):
        common = normal()
        return {name: np.sqrt(correlation) * common + np.sqrt(1 - correlation) * normal() for name in names}

    issuers = book[book["kind"] == "bond"].drop_duplicates("obligor").set_index("obligor")
    corporate = issuers[issuers["sector"] != "Treasury"]
    within, between = CORRELATIONS
    by_sector = alike(corporate["sector"].unique(), between / within)
    shock = np.sqrt(rng.chisquare(dof, count) / dof) if dof else 1
    skewed = skew * (np.abs(normal()) - np.sqrt(2 / np.pi))
    deviation = np.sqrt((within + skew**2 * (1 - 2 / np.pi)) * (dof / (dof - 2) if dof else 1))
    on_credit = figures["spread_credit_correlation"]
    u = normal()
    states = {}
    moves = {}
    own = {}
    for name, issuer in corporate.iterrows():
        systematic = (np.sqrt(within) * by_sector[issuer["sector"]] + skewed) / shock
        latent = systematic + np.sqrt(1 - within) * normal() / shock
        states[name] = np.searchsorted(np.quantile(latent, np.cumsum(chances(issuer["rating"], years)[:3])), latent)
        w = on_credit * systematic / deviation + np.sqrt(1 - on_credit**2) * u
        moves[name] = w if dof else student(w, figures["spread_dof"] + figures["spread_dof_per_year"] * years)
        own[name] = normal()

    currencies = book["currency"].astype(object).where(book["currency"].notna(), "USD")
    curves = [alike(currencies.unique(), figures["foreign_rate_correlation"]) for _ in range(3)]
    if on_assets := figures["rate_credit_correlation"]:
        # The level leans on the mean of the obligors' systematic parts. This holds for a book of one currency.
        mean = np.sqrt(within) * np.mean([by_sector[sector] for sector in corporate["sector"]], axis=0)
        lean = -on_assets / mean.var()
        curves[0]["USD"] = lean * mean + np.sqrt(1 - lean**2 * mean.var()) * normal()
    exchange = alike(currencies.unique(), figures["currency_correlation"])

    losses = np.zeros((count, len(book)))
    defaults = np.zeros((count, len(book)), bool)
    for place, (_, bond) in enumerate(book.iterrows()):
        name = bond["obligor"]
        currency = currencies.iloc[place]
        exponent = np.zeros(count)
        if bond["kind"] in ("bond", "future"):
            loadings = figures["rate_volatility"] * root * curve_loadings(bond, figures)
            rise = loadings @ np.array([factor[currency] for factor in curves])
            exponent -= bond["duration"] * rise + bond["duration"] ** 2 * (loadings @ loadings) / 2
        if name in states:
            duration = bond["duration"] if pd.isna(bond["spread_duration"]) else bond["spread_duration"]
            usual = SPREADS[corporate["rating"][name]]
            spread = max(bond["spread"], figures["least_spread_share"] * usual)
            multiple = (duration / figures["typical_spread_duration"]) ** -figures["spread_duration_power"]
            multiple = np.clip(multiple, figures["least_volatility_multiple"], figures["most_volatility_multiple"])
            v = figures["spread_volatility"] * root * multiple
            i = figures["issuer_spread_volatility"] * root
            ratio = np.array([*SPREADS.values(), 0])[states[name]] / usual
            moved = spread * ratio * np.exp(v * moves[name] - v**2 / 2) * np.exp(i * own[name] - i**2 / 2)
            exponent -= duration * (moved - spread)
            defaults[:, place] = states[name] == 3
        on_default = bond["exposure"] - (1 - bond["lgd"]) * bond["par"]
        lost = np.where(defaults[:, place], on_default, -bond["exposure"] * np.expm1(exponent))
        lost = -lost if bond["kind"] == "cds" else lost
        if unhedged and currency != "USD":
            volatility = figures["currency_volatility"] * root
            value = bond["exposure"] if bond["kind"] in ("bond", "cash") else 0
            lost = value - (value - lost) * np.exp(volatility * exchange[currency] - volatility**2 / 2)
        losses[:, place] = lost
    return losses, defaults
