"""Filling from an assumption set the ratings, PDs, LGDs and spreads that the user's files leave open."""

import re

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, of_cells
from cvar_opt.common.labels import is_missing, quoted
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import SHIPPED, Assumptions
from cvar_opt.portfolio.fields import YIELD_SLACK, is_negligible
from cvar_opt.portfolio.government import government_bonds, is_labelled_government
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
from cvar_opt.readers.portfolio.derived_fields import lacks_lgd
from cvar_opt.readers.portfolio.durations import credit_years
from cvar_opt.readers.portfolio.fields import Fields, as_text
from cvar_opt.readers.portfolio.ratings import check_national_ratings, implied_ratings, mean_factor, nearest_notches
from cvar_opt.readers.portfolio.sides import has_par_spread
from cvar_opt.readers.portfolio.yields import at_one_term
from cvar_opt.spelling import flag

# The first that fits decides, on a text in small letters with a space for each run of other signs. A bank's senior
# preferred and non-preferred bonds are both senior. The words run together are ISDA's and Markit's codes.
_SENIORITIES = (
    ("junior_subordinated", r"\b(junior|jr|deeply) ?sub|\b(jsub|a?t ?1|rt1|preft1|tier ?(1|i)|hybrid|coco)\b"),
    ("junior_subordinated", r"\b(ut2|upper tier)\b"),
    ("subordinated", r"(?<!\bun )(?<!\bnon )\b(sub(ord\w*)?|sublt2|l?t2|t3|tier ?(2|ii|3|iii)|mezz\w*)\b"),
    (
        "senior_unsecured",
        r"\b(un|non|not) ?(sec|sub|pref)|(second|2nd|third|3rd|junior) lien|\b(2l|snp|snrfor|snrlac)\b",
    ),
    ("senior_unsecured", r"^(?=.*\b(senior|sn?r)\b).*\b(pref\w*|junior|jr)\b|\bbail in\b"),
    ("junior_subordinated", r"\b(junior|jr|pref\w*|pfd)\b"),
    ("secured_loan", r"loan"),
    ("senior_secured", r"\b(sec|secd|secr|secured|secdom|1l)\b|(first|1st) lien|covered|mortgage"),
    ("senior_unsecured", r"\b(senior|sn?r|sen|unsec\w*)\b|^$"),
)
# Years of spread duration. Within this of a call or maturity, a spread shows the odds of being repaid on that day.
_NEAR_ITS_END = 1.0
_IN_A_NAME = re.compile(r"\b(junior |jr |un-|non-)?subordinated|\btier[ -]?(1|2|ii?)\b(?= (bond|note|cap)|$)|\bat1\b")


def average_notch(text: str | None, assumptions: Assumptions | None) -> str | None:
    """The notch that the user gave as the average rating."""
    if text is None:
        return None
    option = flag("average-rating")
    if assumptions is None:
        raise InputError(f"{option} sets the level of implied ratings, so it needs {flag('assume', SHIPPED)}.")
    if rating_key(str(text)) not in NOTCHES[:-1]:
        raise InputError(f"{option} is {quoted(str(text))}. Give a rating from AAA to CC, such as A- or Baa1.")
    return rating_key(str(text))


def fill(fields: Fields, assumptions: Assumptions, average: str | None) -> None:
    """Fill every blank that the set has a figure for, and say so."""
    fields.notes += assumptions.notes
    owners = np.where(fields.labels("obligor") != "", fields.labels("obligor"), "\0" + fields.labels("id"))
    owners = pd.factorize(pd.Series(list(zip(owners, fields.has_credit, strict=True))))[0]
    notches = _ratings(fields, owners, assumptions, average)
    rated = notches != ""
    is_government = notches == SOVEREIGN

    open_pd = rated & np.isnan(_by_obligor(fields.floats("pd"), owners, "first"))
    check_national_ratings(fields, open_pd & ~is_government)
    pds = pd.Series(notches).map({**assumptions.pd, DEFAULT: 1.0}).to_numpy(dtype=float)
    fields.fill("pd", open_pd & ~is_government, pds, f"The PD is that of {assumptions.name} for the rating")
    fields.fill("pd", open_pd & is_government, 0.0, "Government bonds are taken as free of credit risk")
    if (derived := is_government & fields.assumed.get("spread", False)).any():
        fields.values["spread"] = fields.values["spread"].mask(derived, 0.0)
    usual = pd.Series(notches).map({**assumptions.spread, DEFAULT: assumptions.spread["C"], SOVEREIGN: 0.0})
    how = f"The spread is that of {assumptions.name} for the rating"
    is_open = rated & np.isnan(fields.floats("spread")) & ~has_par_spread(fields)
    fields.fill("spread", is_open, usual.to_numpy(dtype=float), how)

    blank = lacks_lgd(fields)
    seniorities = _seniorities(fields, blank)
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
    sectors = fields.labels("sector")
    issuer_yields = _by_obligor(fields.floats("yield"), owners, "median")
    safe = government_bonds(notches, sectors, _by_obligor(bond_spreads, owners, "median"), pds, issuer_yields)
    overruled = fields.is_debt & is_labelled_government(notches, sectors) & ~safe
    point = "These bear credit risk, since their yield, spread or PD overrules the label of a government"
    fields.assume(point, fields.labels("id")[overruled])
    is_government = rateable & (_by_obligor(np.where(fields.is_debt, safe, np.nan), owners, "min") == 1)
    notches = np.where(is_government, SOVEREIGN, np.where(notches == SOVEREIGN, "", notches))
    _take_obligors_ratings(fields, own, notches)

    by_pd = rateable & (notches == "") & ~np.isnan(pds)
    notches = np.where(by_pd, nearest_notches(pds, assumptions.pd), notches)
    fields.fill("rating", by_pd, notches, "The rating is the one nearest to the obligor's PD")

    issuer_spreads, is_guessed = _issuer_spreads(fields, np.where(is_government, np.nan, bond_spreads), owners)
    by_spread = rateable & (notches == "") & ~np.isnan(issuer_spreads)
    unrated = rateable & (notches == "") & ~by_spread
    _refuse_unrated(fields, unrated, overruled)
    if by_spread.any():
        # A guess says nothing of the level of the rated issuers' spreads.
        issuer_spreads = np.where(is_guessed & ~by_spread, np.nan, issuer_spreads)
        notches, how = implied_ratings(fields, owners, issuer_spreads, notches, assumptions.spread, average)
        how = f"Ratings are implied from issuers' spreads, adjusted for term, {how}"
        fields.fill("rating", by_spread, notches, how)
        point = (
            "These issuers have only bonds that are near a call or maturity, or yield less than the risk-free rate, so "
            "they are rated no better than the median issuer"
        )
        fields.assume(point, dict.fromkeys(_issuer_names(fields)[by_spread & is_guessed]))
        reason = "it yields far less than the risk-free rate, and nothing else shows its rating"
        fields.bar(by_spread & is_guessed & fields.is_debt & (bond_spreads < -YIELD_SLACK), lambda _: reason)
    elif average is not None:
        raise InputError(f"{flag('average-rating')} is not used, since no rating is implied from a spread. Drop it.")
    if unrated.any():
        notches[unrated] = rating_of_factor(mean_factor(notches, fields.sizes))
        fields.fill("rating", unrated, notches, "With no rating and no spread, the rating is the portfolio's average")
    return notches


def _issuer_spreads(fields: Fields, spreads: Floats, owners: np.ndarray) -> tuple[Floats, Flags]:
    """By position, the issuer's median spread at one term, and whether none of its bonds shows its credit.

    The bonds that show nothing are passed over. If an issuer has no other, their spread counts only where it is wide.
    """
    years = credit_years(fields)
    is_telling = (spreads >= 0) & ~(years < _NEAR_ITS_END)
    if not is_telling.any():
        is_telling = ~np.isnan(spreads)
    telling = _by_obligor(at_one_term(np.where(is_telling, spreads, np.nan), years, owners), owners, "median")
    usual = pd.Series(telling).groupby(owners).first().median()
    guesses = np.maximum(_by_obligor(spreads, owners, "median"), usual)
    is_guessed = np.isnan(telling) & ~np.isnan(guesses)
    return np.where(is_guessed, guesses, telling), is_guessed


def _issuer_names(fields: Fields) -> np.ndarray:
    return np.where(fields.labels("obligor") != "", fields.labels("obligor"), fields.labels("id"))


def _own_notches(fields: Fields, owners: np.ndarray) -> tuple[np.ndarray, Flags]:
    """Each position's rating as a notch or "", and the positions that are to be rated on the agencies' scale."""
    written = fields.labels("rating")
    rateable = fields.has_credit
    own = np.where(rateable, of_cells(lambda text: long_term_notch(text) or "", written), "")
    unknown = rateable & (own == "") & of_cells(lambda text: rating_key(text) not in ("", NOT_RATED), written, bool)
    # Mostly unknown ratings are a scale of the user's own, on which A or B may mean anything.
    if unknown.sum() > (own != "").sum():
        return np.full_like(own, ""), rateable & (_by_obligor(written != "", owners, "max") == 0)
    point = f"These are no agency's ratings, and were taken as blank ({fields.extent(unknown)})"
    fields.assume(point, items=map(quoted, dict.fromkeys(written[unknown])))
    return own, rateable


def _take_obligors_ratings(fields: Fields, own: np.ndarray, notches: np.ndarray) -> None:
    written = fields.labels("rating")
    differs = (notches != "") & (of_cells(rating_key, written) != notches)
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
    sizes = np.where(fields.is_debt, fields.sizes, 0)
    rows = pd.DataFrame({"owner": owners, "notch": notches, "size": sizes})[notches != ""]
    held = rows.groupby(["owner", "notch"], as_index=False)["size"].sum()
    ranked = held.assign(factor=held["notch"].map(RATING_FACTORS)).sort_values(["size", "factor"])
    chosen = dict(zip(ranked["owner"], ranked["notch"], strict=True))
    return np.array([chosen.get(owner, "") for owner in owners], dtype=object)


def _refuse_unrated(fields: Fields, unrated: Flags, overruled: Flags) -> None:
    """`overruled` marks the bonds that are labelled as a government's, but do not count as free of risk."""
    sizes = np.fmax(np.abs(fields.floats("exposure")), fields.floats("reference_exposure"))
    if not unrated.any() or (is_negligible(unrated, sizes) and sizes[unrated].all()):
        return
    has_yield = fields.is_debt & ~np.isnan(fields.floats("yield"))
    remedy = f"Add a rating, pd or spread column, or give {flag('join')} a table that has one."
    if has_yield[unrated].any():
        remedy = f"Their yields imply ratings once you give the government yield, as in {flag('risk-free', 0.04)}."
    elif has_yield.any() and (has_yield | unrated | ~fields.is_debt).all():
        column = fields.sources["yield"][0]
        blanks = sorted(set(column.cells[unrated[: len(column.rows)]])) or [""]
        remedy += f" Or leave out the rows with no yield, by {flag('exclude', {column.label: blanks})}."
    if overruled[unrated.argmax()]:
        remedy = f"It is labelled as a government's, but yields too much to be taken as free of risk. {remedy}"
    fields.refuse(unrated, "rating", f"there is no rating, PD or spread to go by ({fields.extent(unrated)}). {remedy}")


def _seniority(text: str) -> str | None:
    spaced = "" if is_missing(text) else re.sub(r"[\W_]+", " ", text.casefold()).strip()
    return next((key for key, words in _SENIORITIES if re.search(words, spaced)), None)


def _seniorities(fields: Fields, blank: Flags) -> np.ndarray:
    """From the seniority column, else from a word such as "subordinated" in the name, else senior unsecured."""
    stated = fields.labels("seniority")
    in_names = [found[0] if (found := _IN_A_NAME.search(name.casefold())) else "" for name in fields.labels("name")]
    classes = of_cells(_seniority, np.where(stated != "", stated, in_names))
    unknown = blank & pd.isna(classes)
    written = list(map(quoted, dict.fromkeys(stated[unknown])))
    if fields.matter(unknown):
        fields.confirm(
            "senior-unsecured",
            f"{fields.locate(int(unknown.argmax()), fields.headers.get('seniority', 'seniority'))}: the seniority sets "
            f"the LGD, but these are not known: {listing(written)} ({fields.extent(unknown)}). Write senior secured, "
            "senior unsecured, subordinated or junior subordinated, or give their LGD in a column or with "
            f"{flag('lgd')}.",
            f"debt marked {listing(written)} is senior unsecured",
        )
    else:
        fields.assume("These seniorities are not known, and were taken as senior unsecured", written)
    return np.where(pd.isna(classes), "senior_unsecured", classes)
