"""A generated bank: a loan tape with quotes for protection, and new deals. Every client and figure is fictitious.

`python -m benchmarks.bank_book` writes scenarios/bank.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.generated_books import SECTORS

# Share of clients, one-year PD and the usual margin.
_GRADES = pd.DataFrame(
    {
        "share": [0.04, 0.18, 0.40, 0.30, 0.08],
        "pd": [0.0003, 0.0007, 0.002, 0.009, 0.035],
        "margin": [0.005, 0.008, 0.013, 0.022, 0.04],
    },
    index=["AA", "A", "BBB", "BB", "B"],
)
# Share of facilities, the share of the limit that is usually drawn, and the credit conversion factor.
_PRODUCTS = pd.DataFrame(
    {"share": [0.5, 0.38, 0.12], "usage": [1.0, 0.45, 0.6], "ccf": [1.0, 0.75, 0.5]},
    index=["Term loan", "Revolver", "Overdraft"],
)
_SELLERS = {"Sample Dealer North": "A", "Sample Dealer South": "A", "Sample Credit Insurer": "AA"}
_LOANS_PER_CLIENT = 3
_QUOTED_SHARE = 0.08
_CDS_LGD = 0.6
_SETTINGS = """\
portfolio = "loans.csv"
sector-correlation = "0.3,0.15"
"""


def _clients(count: int, rng: np.random.Generator) -> pd.DataFrame:
    sizes = np.sort(rng.lognormal(0, 1.1, count))[::-1]
    grades = rng.choice(_GRADES.index, count, p=_GRADES["share"])
    # A bank does not lend its largest amounts to its weakest grade.
    grades = np.where((grades == "B") & (sizes > np.quantile(sizes, 0.9)), "BBB", grades)
    return pd.DataFrame(
        {
            "Client": [f"Sample client {number + 1:04d}" for number in range(count)],
            "Group": [f"Group {number + 1:04d}" for number in rng.integers(0, count, count)],
            "Sector": rng.choice(SECTORS.index, count, p=SECTORS["share"]),
            "Rating": grades,
            "PD": _GRADES["pd"][grades].to_numpy(),
            "size": sizes,
        }
    )


def _loans(clients: pd.DataFrame, owners: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    count = len(owners)
    loans = clients.iloc[owners].reset_index(drop=True)
    products = _PRODUCTS.loc[rng.choice(_PRODUCTS.index, count, p=_PRODUCTS["share"])]
    limits = (4e6 * loans.pop("size") * rng.lognormal(0, 0.5, count)).round(-4)
    usage = np.where(products["usage"] < 1, np.clip(rng.normal(products["usage"], 0.25), 0, 1), 1)
    return loans.assign(
        Product=products.index,
        Limit=limits,
        Drawn=(limits * usage).round(-3),
        CCF=products["ccf"].to_numpy(),
        LGD=rng.choice([0.25, 0.45], count),
        Margin=(_GRADES["margin"][loans["Rating"]].to_numpy() * rng.lognormal(0, 0.25, count)).round(4),
        Maturity=rng.uniform(1, 6, count).round(1),
    )


def _quotes(clients: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Protection that could be bought on the largest clients, and a row of no exposure for each seller."""
    quoted = clients.head(round(_QUOTED_SHARE * len(clients))).drop(columns="size")
    premiums = _GRADES["margin"][quoted["Rating"]].to_numpy() * rng.lognormal(-0.1, 0.2, len(quoted))
    quotes = quoted.assign(Product="CDS", Drawn=0.0, LGD=_CDS_LGD, Maturity=5.0, Premium=premiums.round(4))
    quotes["Seller"] = rng.choice(list(_SELLERS), len(quoted))
    sellers = pd.DataFrame({"Client": list(_SELLERS), "Group": list(_SELLERS), "Rating": list(_SELLERS.values())})
    sellers["PD"] = _GRADES["pd"][sellers["Rating"]].to_numpy()
    sellers = sellers.assign(Sector="Financials", Product="Term loan", Drawn=0.0, LGD=0.45, Margin=0.0)
    return pd.concat([quotes, sellers])


def bank_book(loans: int, deals: int, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tape, and deals of which half are with new clients. Money is in units, and rates are fractions."""
    rng = np.random.default_rng(seed)
    count = loans // _LOANS_PER_CLIENT
    clients = _clients(count, rng)
    chances = np.sqrt(clients["size"]) / np.sqrt(clients["size"]).sum()
    owners = np.sort(np.append(np.arange(count), rng.choice(count, loans - count, p=chances)))
    tape = pd.concat([_loans(clients, owners, rng), _quotes(clients, rng)], ignore_index=True)
    tape.insert(0, "Facility", [f"F{number + 1:05d}" for number in range(len(tape))])
    offered = _loans(clients, rng.choice(count, deals, p=chances), rng).drop(columns=["Group", "Margin"])
    offered.loc[1::2, "Client"] = [f"Sample prospect {number + 1:04d}" for number in range(deals // 2)]
    offered.insert(0, "Facility", [f"D{number + 1:05d}" for number in range(deals)])
    return tape, offered


def write_bank(folder: Path, loans: int, deals: int = 1000) -> None:
    """Write loans.csv, deals.csv and settings.toml."""
    for name, table in zip(("loans", "deals"), bank_book(loans, deals), strict=True):
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.10g", lineterminator="\n")
    (folder / "settings.toml").write_text(_SETTINGS, newline="")


if __name__ == "__main__":
    case = Path(__file__).parents[1] / "scenarios" / "bank"
    case.mkdir(exist_ok=True)
    write_bank(case, 600, 4)
