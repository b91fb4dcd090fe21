"""Fields that follow from others: LGD from recovery, rates from amounts, and the user's floor and defaults."""

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import STATE_AMOUNTS, is_negligible
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.spelling import flag

OBLIGOR_PDS = {"highest": "max", "mean": "mean"}


def odd_rows(fields: Fields, assumes: bool, lgd: float | None) -> Flags:
    """The bonds that would stop the book for want of a price, par, PD or LGD, if they are of next to no weight."""
    exposure, par, price = map(fields.floats, ("exposure", "par", "price"))
    no_pd = np.isnan(fields.floats("pd"))
    no_lgd = np.isnan(fields.floats("lgd"))
    has_risk = ~no_pd | (fields.labels("rating") != "") | _among(fields, ~no_pd)
    lacking = (~has_risk & ~no_pd.all()) | (no_lgd & ~no_lgd.all() & (lgd is None))
    unpriced = (price <= 0) & any("exposure" in column.fields for column in fields.columns)
    contrary = (exposure * par <= 0) & (exposure != 0)
    impossible = (np.abs(fields.floats("pd") - 0.5) > 0.5) | (np.abs(fields.floats("lgd") - 0.5) > 0.5)
    is_candidate = (exposure == 0) & ~np.isnan(fields.floats("reference_exposure"))
    unusable = unpriced | contrary | impossible | (lacking & ~is_candidate & (not assumes))
    odd = fields.is_debt & ~np.isnan(exposure) & unusable
    return odd if is_negligible(odd, exposure) else np.zeros_like(odd)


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


def settle_recovery(fields: Fields) -> None:
    """Take LGD from recovery where it is blank."""
    if "recovery" in fields.values:
        lgd = fields.floats("lgd")
        recovery = fields.floats("recovery")
        scale = flag("unit", {"recovery": "percent"})
        problem = f"the recovery is outside 0 to 1. Correct it, or give the column's scale with {scale}."
        fields.refuse((recovery < 0) | (recovery > 1), "recovery", problem)
        choices = " or ".join(flag("column", {name: "HEADER"}) for name in ("lgd", "recovery"))
        problem = f"the LGD and the recovery do not add up to 1. Say which counts with {choices}."
        fields.refuse(np.abs(lgd + recovery - 1) > 0.0051, "lgd", problem)
        fields.derive("lgd", np.where(np.isnan(lgd), np.round(1 - recovery, 15), lgd), "recovery")
        del fields.values["recovery"]


def _among(fields: Fields, rows: Flags) -> Flags:
    """The positions whose obligor has one of `rows`."""
    owners = fields.labels("obligor")
    return pd.Series(owners, dtype=object).isin(owners[rows]).to_numpy() & (owners != "")


def lacks_lgd(fields: Fields) -> Flags:
    """The bonds with no LGD, and the hedges that have none and no bond to take one from."""
    return ~fields.is_given("lgd") & fields.has_credit & (fields.is_debt | ~_among(fields, fields.is_debt))


def fill_lgd(fields: Fields, lgd: float | None) -> None:
    """Give the user's one figure to the positions that have no LGD."""
    if lgd is None:
        return
    blank = lacks_lgd(fields)
    if not blank.any():
        unread = flag("column", {"lgd": "@none"})
        raise InputError(f"{flag('lgd')} is not used, since every position has an LGD. Drop it, or add {unread}.")
    fields.values["lgd"] = pd.Series(np.where(blank, lgd, fields.floats("lgd")))
    fields.assume(f"LGD is {100 * lgd:g}% for the {blank.sum():,} positions that have none.")


def settle_pd(fields: Fields, floor: float | None, obligor_pd: str | None) -> None:
    """Make the PD one per obligor if asked, and floor it."""
    pds = fields.floats("pd")
    for option, value in (("pd-floor", floor), ("obligor-pd", obligor_pd)):
        if value is not None and np.isnan(pds).all():
            raise InputError(f"{flag(option)} is not used, as the portfolio and its side tables give no PD. Drop it.")
    if ((pds < 0) | (pds > 1)).any():
        return  # The portfolio's own check names the cell, which a floor or a mean would hide.
    if obligor_pd is not None:
        owners = fields.values.get("obligor", fields.values["id"]).where(fields.is_debt)
        shared = pd.Series(pds).groupby(owners).transform(OBLIGOR_PDS[obligor_pd]).to_numpy(dtype=float)
        changed = np.abs(shared - pds) > 1e-9 * pds
        if changed.any():
            fields.assume(f"Obligors with several PDs take the {obligor_pd}", owners[changed].unique())
        else:
            fields.assume(f"{flag('obligor-pd')} changed nothing, since no obligor has several PDs.")
        fields.values["pd"] = pd.Series(np.where(changed, shared, pds))
    if floor is not None:
        floor_pds(fields, floor)


def floor_pds(fields: Fields, floor: float) -> None:
    """Raise each PD to the `floor`, but for those that are assumed to be 0."""
    pds = fields.floats("pd")
    is_riskless = ~fields.has_credit | (fields.assumed.get("pd", False) & (pds == 0))
    raised = (pds >= 0) & (pds < floor) & ~is_riskless
    fields.values["pd"] = pd.Series(np.where(raised, floor, pds))
    fields.assume(f"The PD floor of {100 * floor:g}% raised {raised.sum():,} positions.")
