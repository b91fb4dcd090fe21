"""A generated bond fund and its index, written with the quirks of a fund provider's holdings export.

`python -m benchmarks.generated_export scenarios/fund` writes the worked case. Every issuer and code is made up.
"""

import csv
import sys
from pathlib import Path

import numpy as np
import pandas as pd

AS_OF = pd.Timestamp("2025-11-28")
RISK_FREE = {1: 0.036, 2: 0.035, 5: 0.036, 7: 0.038, 10: 0.041, 20: 0.046, 30: 0.047}
NAME_WIDTH = 34
_FIRST_WORDS = (
    "ALDERNEY BIRCHMOOR CEDARHOLM DUNMARROW ELMSWORTHY FERNGATE GORSEFIELD HAZELBROOK IVYRIDGE JUNIPERA KESTRAVALE "
    "LARCHMERE MARLOWICK NETTLECOMB OAKHAVEN PINEMARSH QUILLFORD ROWANTIDE SORRELTON TANSYHILL UMBERLEY VETCHWOOD "
    "WILLOWMERE YARROWDALE"
)
# Each sector's words in a name, and its share of the issuers.
_SECTORS = {
    "Banking": (("BANCORP", "TRUST BANK", "SAVINGS AND COMMERCIAL BANKING"), 0.2),
    "Consumer Non-Cyclical": (("FOODS", "HEALTH", "PHARMACEUTICAL LABORATORIES"), 0.17),
    "Technology": (("SYSTEMS", "SEMICONDUCTOR"), 0.13),
    "Energy": (("PETROLEUM", "PIPELINE PARTNERS"), 0.11),
    "Communications": (("TELECOM", "MEDIA"), 0.1),
    "Consumer Cyclical": (("MOTOR", "STORES"), 0.09),
    "Electric": (("POWER & LIGHT", "ELECTRIC GENERATION AND TRANSMISSION"), 0.08),
    "Insurance": (("ASSURANCE", "LIFE"), 0.07),
    "Reits": (("REAL ESTATE EQUITIES", "PROPERTIES"), 0.05),
}
# Each notch's spread at seven years, and its share of the issuers.
_NOTCHES = {
    "AA": (0.0042, 0.04),
    "AA-": (0.0049, 0.06),
    "A+": (0.0056, 0.14),
    "A": (0.0065, 0.22),
    "A-": (0.0076, 0.22),
    "BBB+": (0.0089, 0.17),
    "BBB": (0.0106, 0.11),
    "BBB-": (0.0132, 0.04),
}
_FOOTER = (
    "This fund, its issuers and their codes are generated. None of them exists.\n"
    "Holdings are subject to change, and this note is here because real exports end with one."
)


def generated_bonds(issuers: int = 110, seed: int = 0) -> pd.DataFrame:
    """An index's bonds, with the truth that an export hides: each one's `issuer`, `rating` and `spread`."""
    names = len(_FIRST_WORDS.split()) * sum(len(words) for words, _ in _SECTORS.values())
    if issuers > names:
        raise ValueError(f"There are names for only {names} issuers.")
    rng = np.random.default_rng(seed)
    sectors, notches, taken, rows = list(_SECTORS), list(_NOTCHES), set(), []
    while len(taken) < issuers:
        sector = rng.choice(sectors, p=[share for _, share in _SECTORS.values()])
        issuer = f"{rng.choice(_FIRST_WORDS.split())} {rng.choice(_SECTORS[sector][0])}"
        if issuer in taken:
            continue
        taken.add(issuer)
        rating = rng.choice(notches, p=[share for _, share in _NOTCHES.values()])
        level, is_bank = _NOTCHES[rating][0] * rng.lognormal(0, 0.04), sector == "Banking"
        legal_name = f"{issuer} {rng.choice(['INC', 'CORP', 'CO', 'PLC', 'INC/THE'])}"
        arm = f"{issuer} {'PRIVATE BANK NA' if is_bank else 'FINANCE LLC'}" if rng.random() < 0.12 else None
        for number in range(min(1 + rng.geometric(0.12 if is_bank else 0.25), 24)):
            by_arm = arm is not None and number % 3 == 1
            suffix = rng.choice(["", " MTN", " (FXD-FRN) MTN" if is_bank else " 144A"], p=[0.7, 0.2, 0.1])
            name = (arm if by_arm else legal_name)[:NAME_WIDTH].strip() + suffix
            cusip = (
                f"{7 * len(taken) + 3 * by_arm:03}9Z{'ABCDEFGH'[len(taken) % 8]}A{'ABCDEFGHJKLMNPQRSTUVWXYZ'[number]}"
            )
            years = rng.choice([rng.uniform(3, 10), rng.uniform(15, 30)], p=[0.62, 0.38])
            spread = level * (years / 7) ** 0.2 + rng.normal(0, 0.0003)
            rows.append((name, issuer, sector, rating, cusip, years, spread))
    bonds = pd.DataFrame(rows, columns=["name", "issuer", "sector", "rating", "cusip", "years", "spread"])
    return _priced(bonds.assign(par=np.round(rng.lognormal(6.6, 0.45, len(bonds))) * 1e6), rng)


def _priced(bonds: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Adds each bond's terms, and its price and duration from its cash flows."""
    maturities = AS_OF + pd.to_timedelta(np.round(bonds["years"] * 365.25), unit="D")
    yields = np.round(np.interp(bonds["years"], list(RISK_FREE), list(RISK_FREE.values())) + bonds["spread"], 4)
    coupons = np.clip(np.round((yields + rng.normal(-0.004, 0.009, len(bonds))) * 800) / 800, 0.015, None)
    figures = []
    for years, rate, coupon in zip(bonds["years"], yields, coupons, strict=True):
        times = np.arange(years, 0, -0.5)
        values = (50 * coupon + 100 * (times == years)) * (1 + rate / 2) ** (-2 * times)
        accrued = 100 * coupon * (0.5 - times[-1])
        figures.append((values.sum() - accrued, accrued, times @ values / values.sum() / (1 + rate / 2)))
    prices, accrued, durations = np.transpose(figures)
    cusips = [code + _check_digit(code) for code in bonds["cusip"]]
    terms = {"maturity": maturities, "coupon": coupons, "ytm": yields, "ytw": yields, "duration": durations}
    return bonds.assign(cusip=cusips, price=prices.round(2), accrued=accrued, **terms)


def _check_digit(code: str, *, isin: bool = False) -> str:
    values = [int(letter, 36) for letter in code]
    values = [int(digit) for value in values for digit in str(value)] if isin else values
    doubled = (value * (2 - place % 2) for place, value in enumerate(reversed(values)))
    return str(-sum(sum(divmod(value, 10)) for value in doubled) % 10)


def generated_fund(index: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    """Some of the index's bonds and two government bonds. Three bonds near par get a YTM that is three points off."""
    rng = np.random.default_rng(seed + 1)
    fund = index[rng.random(len(index)) < 0.62].copy()
    fund["par"] = np.round(fund["par"] * rng.lognormal(0, 0.35, len(fund)) / 2e6) * 1e4
    fund.loc[(fund["price"] - 100).abs().nsmallest(3).index, "ytm"] += 0.031
    government = {
        "name": "GOVERNMENT NOTE",
        "issuer": "GOVERNMENT",
        "sector": "Treasury",
        "rating": "SOV",
        "spread": 0.0,
    }
    notes = pd.DataFrame(government | {"cusip": ["9999ZGAA", "9999ZGAB"], "years": [4.8, 9.7], "par": [1.2e7, 9e6]})
    return pd.concat([fund, _priced(notes, rng)], ignore_index=True)


def write_export(bonds: pd.DataFrame, path: Path, title: str, cash: float = 0.0) -> None:
    """The largest holding first, under a title and above a footnote, with no issuer, rating or spread."""
    values = (bonds["par"] * (bonds["price"] + bonds["accrued"]) / 100).round(2)
    total = values.sum() + cash
    rows = [
        [
            *(
                bond.name,
                bond.sector,
                "Fixed Income",
                f"{value:,.2f}",
                f"{100 * value / total:.2f}",
                f"{bond.par:,.2f}",
            ),
            *(bond.cusip, f"US{bond.cusip}{_check_digit('US' + bond.cusip, isin=True)}", f"{bond.price:g}", "USD"),
            *(f"{bond.duration:.2f}", f"{100 * bond.ytm:.2f}", f"{bond.maturity:%b %d, %Y}"),
            *(f"{100 * bond.coupon:.2f}", f"{100 * bond.ytw:.2f}"),
        ]
        for value, bond in sorted(zip(values, bonds.itertuples(), strict=True), key=lambda pair: -pair[0])
    ]
    if cash:
        amounts = [f"{cash:,.2f}", f"{100 * cash / total:.2f}", f"{cash:,.2f}"]
        terms = ["-", "-", "100", "USD", "0.00", "3.65", "-", "0.00", "3.65"]
        rows.insert(2, ["USD CASH", "Cash and/or Derivatives", "Cash", *amounts, *terms])
    header = (
        "Name,Sector,Asset Class,Market Value,Weight (%),Par Value,CUSIP,ISIN,Price,Currency,Duration,YTM (%),"
        "Maturity,Coupon (%),Yield to Worst (%)"
    )
    titles = [[title], ["Holdings as of", f"{AS_OF:%b %d, %Y}"], []]
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([*titles, header.split(","), *rows, [], [_FOOTER]])


def write_case(folder: Path, issuers: int = 110, seed: int = 0) -> pd.DataFrame:
    """Write holdings.csv, index.csv and risk_free.csv, and return the fund's bonds with the truth about them."""
    index = generated_bonds(issuers, seed)
    fund = generated_fund(index, seed)
    folder.mkdir(parents=True, exist_ok=True)
    write_export(fund, folder / "holdings.csv", "Generated Corporate Bond Fund", cash=12_345_678.9)
    write_export(index, folder / "index.csv", "Generated Corporate Bond Index")
    curve = "".join(f"{term}Y,{100 * rate:.2f}\n" for term, rate in RISK_FREE.items())
    (folder / "risk_free.csv").write_text(f"Term,Government (%)\n{curve}", "utf-8")
    return fund


if __name__ == "__main__":
    write_case(Path(sys.argv[1]))
