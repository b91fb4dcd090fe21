"""Filling from an assumption set the ratings, PDs, LGDs and spreads that the user's files leave open."""

import re

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assumptions
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.portfolio.government import government_bonds
from cvar_opt.portfolio.ratings import (
    DEFAULT,
    NOT_RATED,
    NOTCHES,
    RATING_FACTORS,
    SOVEREIGN,
    long_term_notch,
    rating_key,
    rating_of_factor,
)
from cvar_opt.readers.portfolio import spreads
from cvar_opt.readers.portfolio.derived_fields import is_bond, is_kind, lacks_lgd
from cvar_opt.readers.portfolio.field_values import Fields, as_text

# The first that fits decides. A bank's senior preferred and non-preferred bonds are both senior.
_SENIORITIES = {
    "junior_subordinated": r"\b(junior|jr|at ?1|tier[ -]?(1|i)|hybrid)\b|^pref",
    "subordinated": r"\bsub(ord\w*)?\b|\b(l?t2|tier[ -]?(2|ii)|mezz\w*)\b",
    "senior_unsecured": r"unsec|preferred|(second|2nd)[ -]lien",
    "secured_loan": r"loan",
    "senior_secured": r"\bsec(ured)?\b|(first|1st)[ -]lien|covered|mortgage",
}
_IN_A_NAME = re.compile(r"(junior |jr )?subordinated|\btier[ -]?(1|2|ii?)\b(?= (bond|note|cap)|$)|\bat1\b")


def average_notch(text: str | None, assumptions: Assumptions | None) -> str | None:
    """The notch that --average-rating gives."""
    if text is None:
        return None
    if assumptions is None:
        raise InputError("--average-rating sets the level of implied ratings, so it needs --assume corporate-bonds.")
    if rating_key(str(text)) not in NOTCHES[:-1]:
        raise InputError(f"--average-rating is {quoted(str(text))}. Give a rating from AAA to CC, such as A- or Baa1.")
    return rating_key(str(text))


def fill(fields: Fields, assumptions: Assumptions, average: str | None) -> None:
    """Fill every blank that the set has a figure for, and say so."""
    fields.notes += assumptions.notes
    owners = np.where(fields.labels("obligor") != "", fields.labels("obligor"), "\0" + fields.labels("id"))
    owners = pd.factorize(pd.Series(list(zip(owners, is_kind(fields, "cash"), strict=True))))[0]
    notches = _ratings(fields, owners, assumptions, average)
    rated, is_government = notches != "", notches == SOVEREIGN

    open_pd = rated & np.isnan(_by_obligor(fields.floats("pd"), owners, "first"))
    pds = pd.Series(notches).map({**assumptions.pd, DEFAULT: 1.0}).to_numpy(dtype=float)
    fields.fill("pd", open_pd & ~is_government, pds, f"The PD is that of {assumptions.name} for the rating")
    fields.fill("pd", open_pd & is_government, 0.0, "Government bonds are taken as free of credit risk")
    if (derived := is_government & fields.assumed.get("spread", False)).any():
        fields.values["spread"] = fields.values["spread"].mask(derived, 0.0)
    usual = pd.Series(notches).map({**assumptions.spread, DEFAULT: assumptions.spread["C"], SOVEREIGN: 0.0})
    how = f"The spread is that of {assumptions.name} for the rating"
    fields.fill("spread", rated & np.isnan(fields.floats("spread")), usual.to_numpy(dtype=float), how)

    seniorities, blank = _seniorities(fields), lacks_lgd(fields)
    for seniority, lgd in assumptions.lgd.items():
        how = f"The LGD is {100 * lgd:g}%, that of {assumptions.name} for {seniority.replace('_', ' ')} debt"
        fields.fill("lgd", blank & (seniorities == seniority), lgd, how)


def _by_obligor(values: Floats, owners: np.ndarray, how: str) -> Floats:
    return pd.Series(values).groupby(owners).transform(how).to_numpy(dtype=float)


def _ratings(fields: Fields, owners: np.ndarray, assumptions: Assumptions, average: str | None) -> np.ndarray:
    """Each position's notch, which is its obligor's; "" for cash and for ratings on a scale of the user's own."""
    own, rateable = _own_notches(fields, owners)
    notches = _commonest(fields, own, owners)
    pds = _by_obligor(fields.floats("pd"), owners, "max")
    bond_spreads = np.where(rateable, fields.floats("spread"), np.nan)
    safe = government_bonds(notches, fields.labels("sector"), _by_obligor(bond_spreads, owners, "median"), pds)
    is_government = rateable & (_by_obligor(np.where(is_bond(fields), safe, np.nan), owners, "min") == 1)
    notches = np.where(is_government, SOVEREIGN, np.where(notches == SOVEREIGN, "", notches))
    _take_obligors_ratings(fields, own, notches)

    by_pd = rateable & (notches == "") & ~np.isnan(pds)
    notches = np.where(by_pd, spreads.nearest_notches(pds, assumptions.pd), notches)
    fields.fill("rating", by_pd, notches, "The rating is the one nearest to the obligor's PD")

    adjusted = spreads.at_one_term(np.where(is_government, np.nan, bond_spreads), fields.floats("duration"), owners)
    issuer_spreads = _by_obligor(adjusted, owners, "median")
    by_spread = rateable & (notches == "") & ~np.isnan(issuer_spreads)
    unrated = rateable & (notches == "") & ~by_spread
    _refuse_unrated(fields, unrated)
    if by_spread.any():
        notches, how = spreads.implied_ratings(fields, owners, issuer_spreads, notches, assumptions.spread, average)
        how = f"Ratings are implied from issuers' spreads, adjusted for term, {how}"
        fields.fill("rating", by_spread, notches, how)
    elif average is not None:
        raise InputError("--average-rating is not used, since no rating is implied from a spread. Drop it.")
    if unrated.any():
        notches[unrated] = rating_of_factor(spreads.mean_factor(notches, fields.sizes))
        fields.fill("rating", unrated, notches, "With no rating and no spread, the rating is the portfolio's average")
    return notches


def _own_notches(fields: Fields, owners: np.ndarray) -> tuple[np.ndarray, Flags]:
    """Each position's rating as a notch or "", and the positions that are to be rated on the agencies' scale."""
    written, rateable = fields.labels("rating"), ~is_kind(fields, "cash")
    notch_of = {text: long_term_notch(text) or "" for text in set(written)}
    own = np.where(rateable, np.array([notch_of[text] for text in written], dtype=object), "")
    unknown = rateable & (own == "") & np.array([rating_key(text) not in ("", NOT_RATED) for text in written])
    # Mostly unknown ratings are a scale of the user's own, on which A or B may mean anything.
    if unknown.sum() > (own != "").sum():
        return np.full_like(own, ""), rateable & (_by_obligor(written != "", owners, "max") == 0)
    if unknown.any():
        texts = listing(map(quoted, dict.fromkeys(written[unknown])))
        fields.warn(f"These are no agency's ratings, and were taken as blank: {texts} ({fields.extent(unknown)}).")
    return own, rateable


def _take_obligors_ratings(fields: Fields, own: np.ndarray, notches: np.ndarray) -> None:
    written = fields.labels("rating")
    differs = (notches != "") & (np.array([rating_key(text) for text in written], dtype=object) != notches)
    is_government = notches == SOVEREIGN
    if (replaced := differs & (own != "") & ~is_government).any():
        fields.values["bond_rating"] = as_text(written)
    how = (
        "Each obligor has the one long-term rating that most of its exposure has. The column bond_rating keeps the "
        "ratings that this replaces"
    )
    fields.fill("rating", replaced, notches, how)
    blank = differs & (own == "")
    fields.fill("rating", blank & ~is_government, notches, "The rating is that of the obligor's other bonds")
    fields.fill("rating", blank & is_government, notches, "Government bonds with no rating are rated SOV")


def _commonest(fields: Fields, notches: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each position, the notch of most of its obligor's exposure in bonds. A tie goes to the lower rating."""
    sizes = np.where(is_bond(fields), fields.sizes, 0)
    rows = pd.DataFrame({"owner": owners, "notch": notches, "size": sizes})[notches != ""]
    held = rows.groupby(["owner", "notch"], as_index=False)["size"].sum()
    ranked = held.assign(factor=held["notch"].map(RATING_FACTORS)).sort_values(["size", "factor"])
    chosen = dict(zip(ranked["owner"], ranked["notch"], strict=True))
    return np.array([chosen.get(owner, "") for owner in owners], dtype=object)


def _refuse_unrated(fields: Fields, unrated: Flags) -> None:
    sizes = np.fmax(np.abs(fields.floats("exposure")), fields.floats("reference_exposure"))
    if not unrated.any() or (is_negligible(unrated, sizes) and sizes[unrated].all()):
        return
    has_yield = is_bond(fields) & ~np.isnan(fields.floats("yield"))
    remedy = "Add a rating, pd or spread column, or --join a table that has one."
    if has_yield[unrated].any():
        remedy = "Their yields imply ratings once you give the government yield, as in --risk-free 0.04."
    elif has_yield.any() and (has_yield | unrated | ~is_bond(fields)).all():
        header = fields.sources.get("yield", [None])[0]
        remedy += f' If they are not debt, leave them out with --exclude "{header.label if header else "yield"}=".'
    fields.refuse(unrated, "rating", f"there is no rating, PD or spread to go by ({fields.extent(unrated)}). {remedy}")


def _seniority(text: str) -> str | None:
    found = (key for key, words in _SENIORITIES.items() if re.search(words, text.casefold().replace("_", " ")))
    return next(found, "senior_unsecured" if re.match("(?i)senior|sn?r|$", text) else None)


def _seniorities(fields: Fields) -> np.ndarray:
    """From the seniority column, else from a word such as "subordinated" in the name, else senior unsecured."""
    stated = fields.labels("seniority")
    in_names = [found[0] if (found := _IN_A_NAME.search(name.casefold())) else "" for name in fields.labels("name")]
    texts = np.where(stated != "", stated, in_names)
    classes = {text: _seniority(text) for text in dict.fromkeys(texts[lacks_lgd(fields)])}
    if unknown := [quoted(text) for text, key in classes.items() if key is None]:
        fields.warn(f"The seniorities {listing(unknown)} are not known, and were taken as senior unsecured.")
    return np.array([classes.get(text) or "senior_unsecured" for text in texts], dtype=object)
