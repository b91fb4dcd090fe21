"""Fields that follow from others: exposure from par and price, LGD from recovery, and the user's floor and defaults."""

from collections.abc import Container

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import STATE_AMOUNTS, is_negligible
from cvar_opt.portfolio.ratings import INVESTMENT_GRADES, rating_key, without_notch
from cvar_opt.readers.portfolio.field_values import Fields

OBLIGOR_PDS = {"highest": "max", "mean": "mean"}
# Accrued interest and stale quotes move a market value less than this from par × price; a currency or a scale more.
_VALUE_SLACK = 1.15
# No bond trades at these prices per 100 of par, and whole books do not trade at the first two.
_LEAST_MEDIAN_PRICE, _MOST_MEDIAN_PRICE, _MOST_PRICE = 5, 200, 400
# The worst year on record saw about 1% of BBB issuers default.
_IMPLAUSIBLE_INVESTMENT_GRADE_PD = 0.03
# Over the long run 3% to 4% of B issuers default in a year, and a quarter of CCC issuers.
_HIGHLY_SPECULATIVE, _IMPLAUSIBLE_SPECULATIVE_PD = ("B", "CCC"), 0.003
# Medians past these are possible, but a wrong unit is likelier. The least is Basel II's floor.
_LOW_PD, _HIGH_PD, _HIGH_RETURN = 0.0003, 0.1, 0.2
# Beside columns in percent, a lower median PD is enough for doubt.
_HIGH_PD_BESIDE_PERCENT = 0.02
# A return above this, among ordinary ones, may be a small one in percent.
_STRAY_RETURN = 0.4


def is_kind(fields: Fields, kind: str) -> Flags:
    """The positions marked as cash, or as cds."""
    return np.broadcast_to(fields.values.get("kind", "") == kind, len(fields.values["id"]))


def is_bond(fields: Fields) -> Flags:
    return ~(is_kind(fields, "cash") | is_kind(fields, "cds"))


def settle_sizes(fields: Fields, price_unit_given: bool) -> None:
    """Make `exposure` the market value (protection bought, for a cds), and check it against par and price."""
    exposure, par, price = map(fields.floats, ("exposure", "par", "price"))
    bonds, hedges = is_bond(fields), is_kind(fields, "cds")
    if np.isnan(par).all():
        if not np.isnan(price).all():
            fields.assume("No par is given, so the price is not used, and LGD applies to the exposure.")
        fields.values.pop("par", None)
        return
    quotes = price[bonds & (price > 0)]
    if quotes.size and not price_unit_given and not _LEAST_MEDIAN_PRICE < np.median(quotes) < _MOST_MEDIAN_PRICE:
        raise InputError(
            f"{fields.sources['price'][0].name}: prices near {np.median(quotes):g} do not look like prices per 100 of "
            "par. Check that they have the same decimal mark as the other columns. Otherwise give --unit "
            "price=fraction or --unit price=percent, or ignore them with --column price=@none."
        )
    if "exposure" in fields.values or quotes.size:
        worth = np.where(bonds & (par != 0), par * price / 100, par)
        rule = "par × price / 100"
    else:
        worth, rule = par, "par, since no market value or price is given"
    unvalued = np.isnan(exposure) & np.isnan(worth) & ~np.isnan(par)
    fields.refuse(unvalued, "price", "there is neither a price nor a market value. Fill one in.")
    computed = np.isnan(exposure) & ~np.isnan(worth)
    if computed.any():
        some = "" if computed.all() else f" for {computed.sum():,} positions that have none"
        fields.assume(f"Exposure is {rule}{some}.")
    _check_value_against_par(fields, bonds & ~computed)
    by_notional = hedges & ~np.isnan(par)
    if by_notional.any():
        fields.assume("The exposure of a cds is its notional, taken as protection bought.")
    fields.derive("exposure", np.where(computed | by_notional, worth, exposure), "par")
    if rule.startswith("par ×"):
        fields.assume("Recovery and lots count on par, and the budget on market value.")


def _check_value_against_par(fields: Fields, rows: Flags) -> None:
    exposure, par, price = map(fields.floats, ("exposure", "par", "price"))
    rows = rows & (np.abs(exposure) > 0) & (np.abs(par) > 0)
    with np.errstate(all="ignore"):
        implied = np.abs(100 * exposure / par)
        # A few points of accrued interest are a large share of a distressed price.
        apart = (np.abs(np.log(implied / price)) > np.log(_VALUE_SLACK)) & (np.abs(implied - price) > 8)
    unpriced = rows & np.isnan(price)
    all_cheap = unpriced.any() and np.median(implied[unpriced]) < _LEAST_MEDIAN_PRICE
    wrong = rows & np.where(unpriced, (implied > _MOST_PRICE) | (implied < 1) | all_cheap, apart)
    for row in np.flatnonzero(wrong)[:1]:
        quote = "" if unpriced[row] else f", but the price is {price[row]:g}"
        problem = (
            f"{fields.locate(int(row), 'par')}: a market value of {exposure[row]:,.10g} on a par of {par[row]:,.10g} "
            f"is {implied[row]:.4g} per 100{quote}."
        )
        on_par = np.abs(par) * np.where(np.isnan(price), 1, price / 100)
        if not is_negligible(wrong, np.fmax(np.abs(exposure), np.where(wrong, on_par, 0))):
            raise InputError(
                f"{problem} Put both in one currency and unit, or apply LGD to the market value with --column "
                "par=@none."
            )
        fields.warn(f"{problem} Such rows count at their market value alone ({fields.extent(wrong)}).")
        fields.values |= {name: fields.values[name].mask(wrong) for name in ("par", "price") if name in fields.values}


def odd_rows(fields: Fields, assumes: bool, lgd: float | None) -> tuple[Flags, str]:
    """Bonds of next to no weight that would stop the book, and the warning with which to set them aside."""
    exposure, par, price = map(fields.floats, ("exposure", "par", "price"))
    bonds, owners = is_bond(fields), fields.labels("obligor")
    no_pd, no_lgd = np.isnan(fields.floats("pd")), np.isnan(fields.floats("lgd"))
    has_risk = ~no_pd | (fields.labels("rating") != "") | _among(owners, ~no_pd)
    lacking = (~has_risk & ~no_pd.all()) | (no_lgd & ~no_lgd.all() & (lgd is None))
    unpriced = (price <= 0) & any("exposure" in column.fields for column in fields.columns)
    contrary = (exposure * par <= 0) & (exposure != 0)
    impossible = (np.abs(fields.floats("pd") - 0.5) > 0.5) | (np.abs(fields.floats("lgd") - 0.5) > 0.5)
    is_candidate = (exposure == 0) & ~np.isnan(fields.floats("reference_exposure"))
    odd = bonds & ~np.isnan(exposure) & (unpriced | contrary | impossible | (lacking & ~is_candidate & (not assumes)))
    if not is_negligible(odd, exposure):
        return np.zeros_like(odd), ""
    return odd, (
        f"Set aside for want of a usable price, par, PD or LGD: {listing(fields.labels('id')[odd])} "
        f"({fields.extent(odd)}). Correct their rows to count them."
    )


def settle_amounts(fields: Fields) -> None:
    """Turn rates given in money into fractions, and a short position's state amounts into those of the same long."""
    exposure, reference, par = map(fields.floats, ("exposure", "reference_exposure", "par"))
    size = np.where(np.isnan(reference), np.abs(exposure), reference)
    with np.errstate(all="ignore"):
        face = np.where(np.abs(par * exposure) > 0, size * np.abs(par / exposure), size)
        for name in dict.fromkeys(fields.in_money):
            amounts = fields.floats(name)
            unsized = (size == 0) & ~np.isnan(amounts)
            fields.refuse(unsized, name, "a candidate's amounts need a reference_exposure. Add one.")
            whole = face if name in ("lgd", "lgd_sd", "recovery", "coupon", "premium") else size
            fields.values[name] = pd.Series(np.where(exposure < 0, np.abs(amounts), amounts) / whole)
    for prefix in STATE_AMOUNTS:
        names = [name for name in fields.values if name.startswith(prefix)]
        as_held = (exposure < 0) & (np.nansum([fields.floats(name) for name in names], axis=0) < 0)
        for name in names:
            fields.values[name] = fields.values[name].where(~as_held, -fields.values[name])


def settle_default(fields: Fields) -> None:
    """Take LGD from recovery where it is blank, and PD from the default state's probability if there is no other."""
    if "pd" not in fields.values and "probability_D" in fields.values:
        fields.derive("pd", fields.floats("probability_D"), "probability_D")
    if "recovery" in fields.values:
        lgd, recovery = fields.floats("lgd"), fields.floats("recovery")
        for row in np.flatnonzero((recovery < 0) | (recovery > 1))[:1]:
            raise InputError(
                f"{fields.locate(int(row), 'recovery')}: recovery is {recovery[row]:g}, outside 0 to 1. Correct it, "
                "or give the column's scale with --unit recovery=percent."
            )
        for row in np.flatnonzero(np.abs(lgd + recovery - 1) > 0.0051)[:1]:
            raise InputError(
                f"{fields.locate(int(row), 'lgd')}: an LGD of {lgd[row]:g} and a recovery of {recovery[row]:g} do "
                "not add up to 1. Say which counts with --column lgd=HEADER or --column recovery=HEADER."
            )
        fields.derive("lgd", np.where(np.isnan(lgd), np.round(1 - recovery, 15), lgd), "recovery")
        del fields.values["recovery"]


def _among(owners: np.ndarray, rows: Flags) -> Flags:
    """The positions whose obligor has one of `rows`."""
    theirs = set(owners[rows]) - {""}
    return np.array([owner in theirs for owner in owners])


def lacks_lgd(fields: Fields) -> Flags:
    """The bonds with no LGD, and the hedges that have none and no bond to take one from."""
    owners = fields.labels("obligor")
    uncovered = is_kind(fields, "cds") & ~_among(owners, is_bond(fields))
    return np.isnan(fields.floats("lgd")) & (is_bond(fields) | uncovered)


def fill_lgd(fields: Fields, lgd: float | None) -> None:
    """Give the user's one figure to the positions that have no LGD."""
    if lgd is None:
        return
    blank = lacks_lgd(fields)
    if not blank.any():
        raise InputError("--lgd is not used, since every position has an LGD. Drop it, or add --column lgd=@none.")
    fields.values["lgd"] = pd.Series(np.where(blank, lgd, fields.floats("lgd")))
    fields.assume(f"LGD is {100 * lgd:g}% for the {blank.sum():,} positions that have none.")


def settle_pd(fields: Fields, floor: float | None, obligor_pd: str | None) -> None:
    """Make the PD one per obligor if asked, and floor it."""
    pds, bonds = fields.floats("pd"), is_bond(fields)
    for flag, value in (("--pd-floor", floor), ("--obligor-pd", obligor_pd)):
        if value is not None and np.isnan(pds).all():
            raise InputError(f"{flag} is not used, since the portfolio and its side tables give no PD. Drop it.")
    if ((pds < 0) | (pds > 1)).any():
        return  # The portfolio's own check names the cell, which a floor or a mean would hide.
    if obligor_pd is not None:
        owners = fields.values.get("obligor", fields.values["id"]).where(bonds)
        shared = pd.Series(pds).groupby(owners).transform(OBLIGOR_PDS[obligor_pd]).to_numpy(dtype=float)
        changed = np.abs(shared - pds) > 1e-9 * pds
        several = f"{listing(owners[changed].unique())} had several PDs, and each now has the {obligor_pd}."
        fields.assume(several if changed.any() else "--obligor-pd changed nothing, since no obligor has several PDs.")
        fields.values["pd"] = pd.Series(pds := np.where(changed, shared, pds))
    if floor is not None:
        is_riskless = is_kind(fields, "cash") | (fields.assumed.get("pd", False) & (pds == 0))
        raised = (pds < floor) & ~is_riskless
        fields.values["pd"] = pd.Series(np.where(raised, floor, pds))
        fields.assume(f"The PD floor of {100 * floor:g}% raised {raised.sum():,} positions.")


def check_scales(fields: Fields, stated: Container[str], lgd: float | None) -> None:
    """A PD of 0.2 may be 0.2%, which its own column cannot show. Ratings and yields can, and so can what is usual."""
    for name in ("yield", "expected_return"):
        rates = fields.floats(name)[is_bond(fields) & ~np.isnan(fields.floats(name))]
        if fields.readings.get(name) != "fraction, inferred" or not rates.size:
            continue
        taken = f"{fields.sources[name][0].name}: taken as fractions"
        ids = fields.values["id"][is_bond(fields) & (fields.floats(name) > _STRAY_RETURN)]
        strays = listing(f"{id_} ({rate:.0%})" for id_, rate in zip(ids, rates[rates > _STRAY_RETURN], strict=True))
        if (usual := np.median(rates)) > _HIGH_RETURN:
            fields.warn(f"{taken}, most are {usual:.0%} or more. If they are in percent, give --unit {name}=percent.")
        elif strays:
            remedy = f"Correct any that are in percent or, if all are right, give --unit {name}=fraction."
            fields.warn(f"{taken}, which makes it very high for {strays}. {remedy}")
    reading, pds = fields.readings.get("pd", ""), np.where(is_bond(fields), fields.floats("pd"), np.nan)
    if not reading or "pd" in stated or not (pds > 0).any() or fields.sources["pd"][0].parse().is_marked.any():
        return
    name, unit, is_inferred = fields.sources["pd"][0].name, reading.partition(",")[0], reading.endswith("inferred")
    smaller = "percent" if unit == "fraction" else "bp"
    safe, risky = (_median_pd(fields, pds, grades) for grades in (INVESTMENT_GRADES, _HIGHLY_SPECULATIVE))
    if is_inferred and safe > _IMPLAUSIBLE_INVESTMENT_GRADE_PD:
        raise InputError(
            f"{name}: taken as {unit}, the investment-grade PDs are near {safe:.1%}, far above any agency's. "
            f"Give --unit pd={smaller}, or --unit pd={unit} if that is meant."
        )
    if unit != "fraction" and risky < _IMPLAUSIBLE_SPECULATIVE_PD:
        raise InputError(
            f"{name}: taken as {unit}, the PDs of B and CCC names are near {risky:.3%}, far below any agency's. "
            f"Give --unit pd=fraction, or --unit pd={unit} if that is meant."
        )
    earned = np.where(np.isnan(fields.floats("yield")), fields.floats("spread"), fields.floats("yield"))
    net, middle = earned - pds * np.nan_to_num(fields.floats("lgd"), nan=lgd or np.nan), np.median(pds[pds > 0])
    if is_inferred and unit == "fraction" and (pds == 1).any():
        fields.warn(f"{name}: taken as fraction, a PD of 1 is 100%. If 1% was meant, give --unit pd=percent.")
    if is_inferred and (net < 0).sum() > (net >= 0).sum():
        doubt, other = "PD × LGD exceeds what most bonds earn", smaller
    elif not (np.isnan(safe) and np.isnan(risky)):
        return
    elif is_inferred and middle > _HIGH_PD and np.isnan(net).all():
        doubt, other = f"half the PDs are {middle:.0%} or more", smaller
    elif is_inferred and unit == "fraction" and middle > _HIGH_PD_BESIDE_PERCENT and _has_bare_percent(fields):
        doubt, other = f"half the PDs are {middle:.1%} or more, and other rates in the file are in percent", smaller
    elif unit == "percent" and middle < _LOW_PD:
        doubt, other = f"half the PDs are {middle:.4%} or less", "fraction"
    else:
        return
    fields.warn(f"{name}: taken as {unit}, {doubt}. If the unit is {other}, give --unit pd={other}.")


def _has_bare_percent(fields: Fields) -> bool:
    """Whether the table of the PDs gives another rate in percent without saying so."""
    table = fields.sources["pd"][0].table
    return any(
        reading == "percent, inferred" and fields.sources[name][0].table is table
        for name, reading in fields.readings.items()
    )


def _median_pd(fields: Fields, pds: Floats, grades: tuple[str, ...]) -> float:
    """Over the positions with one of these letter grades; NaN if there are none."""
    ratings = pd.Series(fields.labels("rating"))
    chosen = [text for text in set(ratings) if without_notch(rating_key(text)) in grades]
    return float(pd.Series(pds)[ratings.isin(chosen)].dropna().median())


def settle_premiums(fields: Fields) -> None:
    """Holdings systems put the premium of a cds in the coupon column, or else the spread column."""
    for source in ("coupon", "spread"):
        premium = fields.floats("premium")
        borrowed = is_kind(fields, "cds") & np.isnan(premium) & ~np.isnan(fields.floats(source))
        if borrowed.any():
            fields.derive("premium", np.where(borrowed, fields.floats(source), premium), source)
            fields.assume(f"The premium of {borrowed.sum():,} cds rows is their {source}.")
