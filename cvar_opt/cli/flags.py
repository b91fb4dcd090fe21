"""The flags that several commands share. None has a default here, so that what was typed can be told apart."""

from collections.abc import Sequence
from functools import partial

import click

from cvar_opt.common.checks import MODELS

Sections = dict[str, Sequence[click.Parameter]]
_any_case = partial(click.Choice, case_sensitive=False)

SAMPLER_NAMES = click.Choice(["adaptive", "adaptive-plain", "glasserman-li", "crude"])

OUT = click.Option(["--out"], metavar="DIR", help="Write the result's files into this folder.")
SAMPLES = click.Option(["--samples"], type=int, metavar="N", help="Scenarios to draw, pilots aside.")
TOLERANCE = click.Option(
    ["--tolerance"], type=float, metavar="X", help="Add scenarios until CVaR is known to this share, as 0.002."
)
CLUSTER = click.Option(["--cluster"], metavar="ADDRESS", help="Run on this dask scheduler, as tcp://HOST:8786.")
POINTS = click.Option(["--points"], type=int, metavar="N", help="Points on the frontier.")
TIME_LIMIT = click.Option(
    ["--time-limit"],
    type=float,
    metavar="SECONDS",
    help="A cap on the whole job: drawing, solving and validating. Under trade rules the best list by then is given.",
)
HOLDINGS = click.Option(["--holdings"], metavar="FILE", help="A proposed book, as trades.csv, in place of today's.")
TRADES = click.Option(["--trades"], metavar="FILE", help="What if: the id and trade of just the rows that change.")
RISK_RELATIVE_TO = click.Option(
    ["--risk-relative-to"], metavar="COLUMN", help="Measure risk against these benchmark weights."
)
STRESSES = click.Option(["--stresses"], metavar="FILE", help="Stresses, as TOML. The mandate may name them.")

COMMON_OPTIONS = [
    click.Option(["--alpha"], type=float, metavar="X", help="The confidence level.  [default: 0.999]"),
    click.Option(["--seed"], type=int, metavar="N", help="The same seed gives the same result.  [default: 0]"),
    click.Option(["--threads"], type=int, metavar="N", help="Threads to use.  [default: all cores]"),
    click.Option(
        ["--memory"], metavar="SIZE", help="Memory to stay within, as 6GB; the rest goes to disk.  [default: all free]"
    ),
    click.Option(
        ["--encoding"], metavar="NAME", help="Of text files that are not Unicode, as cp1250.  [default: Windows-1252]"
    ),
    click.Option(
        ["--confirm"], multiple=True, metavar="READING", help="Confirm a reading that a refusal offers. Repeatable."
    ),
    click.Option(["--settings"], metavar="FILE", help="Any of these flags, as TOML."),
    click.Option(["--json"], is_flag=True, help="Print JSON alone on stdout; notes go to stderr."),
    click.Option(["--verbose"], is_flag=True, help="Show each stage, its time and each fallback on stderr."),
]

SAMPLER_SETTINGS = [
    click.Option(
        ["--default-draws"], type=int, metavar="N", help="crude and glasserman-li: scenarios for each factor draw."
    ),
    click.Option(
        ["--shift"],
        type=click.Choice(["tail-bound", "normal", "constant", "none"]),
        help="glasserman-li: the rule for the factors' shift.  [default: tail-bound]",
    ),
    click.Option(["--unshifted"], multiple=True, metavar="FACTOR", help="glasserman-li: do not shift it. Repeatable."),
    click.Option(["--no-twist"], is_flag=True, help="glasserman-li: shift the factors only."),
]
SAMPLING_OPTIONS = [
    click.Option(["--sampler"], type=SAMPLER_NAMES, help="How scenarios are drawn.  [default: adaptive]"),
    SAMPLES,
    *SAMPLER_SETTINGS,
    CLUSTER,
]

PORTFOLIO_OPTIONS = [
    click.Option(
        ["--column"],
        multiple=True,
        metavar="FIELD=HEADER",
        help="A field's column, by header or number. id=@row numbers the rows, FIELD=@none skips one. Repeatable.",
    ),
    click.Option(
        ["--unit"],
        multiple=True,
        metavar="FIELD=UNIT",
        help="fraction, percent, bp or amount; for maturity years, days, dmy or mdy; for side protection or credit. "
        "Repeatable.",
    ),
    click.Option(
        ["--join"],
        multiple=True,
        metavar="FILE[:LEFT=RIGHT]",
        help="A side table, matched on a shared column or on the two named. Repeatable.",
    ),
    click.Option(["--where"], multiple=True, metavar="COLUMN=VALUE", help="Keep only such rows. Repeatable."),
    click.Option(["--exclude"], multiple=True, metavar="COLUMN=VALUE", help="Leave out such rows. Repeatable."),
    click.Option(["--lgd"], type=float, metavar="X", help="The LGD, as a fraction, where the file has none."),
    click.Option(["--pd-floor"], type=float, metavar="X", help="The least PD, as a fraction."),
    click.Option(["--obligor-pd"], type=_any_case(["highest", "mean"]), help="Settle an obligor's differing PDs."),
    click.Option(
        ["--assume"],
        metavar="NAME|FILE",
        help="Fill missing issuers, ratings, PDs, LGDs and correlations: corporate-bonds, or your own TOML file.",
    ),
    click.Option(
        ["--risk-free"],
        multiple=True,
        metavar="[CCY=]RATE|FILE",
        help="The government yield, as 0.041, or a table of them by term. It turns yields into spreads. Repeat it for "
        "each currency, as EUR=0.028.",
    ),
    click.Option(
        ["--base-currency"], metavar="CCY", help="The currency that others are hedged into.  [default: the largest]"
    ),
    click.Option(
        ["--average-rating"], metavar="RATING", help="The fund's average rating, as A-. It anchors implied ratings."
    ),
    click.Option(
        ["--benchmark"],
        metavar="FILE",
        help="An index's holdings. They give the benchmark column of weights, and candidates to buy.",
    ),
    click.Option(
        ["--decimal"], type=_any_case(["point", "comma"]), help="The decimal mark, if 1,234 could mean either."
    ),
]

MODEL_OPTIONS = [
    click.Option(["--model"], type=click.Choice(MODELS), help="How defaults cluster.  [default: gaussian]"),
    click.Option(
        ["--correlation"],
        type=float,
        metavar="R",
        help="Asset correlation of any two obligors, as 0.15.  [default: the portfolio's, else Basel's formula]",
    ),
    click.Option(
        ["--sector-correlation"],
        metavar="WITHIN,BETWEEN",
        help="Asset correlations within a sector and between sectors, as 0.25,0.14.",
    ),
    click.Option(["--factor-correlation"], metavar="FILE", help="Correlations between the portfolio's factors."),
    click.Option(["--obligor-correlation"], metavar="FILE", help="Asset correlations between obligors."),
    click.Option(["--dof"], type=float, metavar="N", help="Degrees of freedom of the t or skew-t copula."),
    click.Option(["--skew"], type=float, metavar="X", help="Skew of the skew-t copula; positive adds joint defaults."),
    click.Option(
        ["--sector-variance"], multiple=True, metavar="NAME=V", help="Variance of a CreditRisk+ sector. Repeatable."
    ),
    click.Option(["--downturn-lgd"], is_flag=True, help="Let LGD rise with the default rate."),
    click.Option(["--transitions"], metavar="FILE", help="Rating transition matrix. It supplies missing PDs."),
    click.Option(["--migration"], is_flag=True, help="Count rating changes as well as defaults."),
    click.Option(["--mark-to-market"], is_flag=True, help="Count rating changes, spreads and interest rates too."),
    *(
        click.Option([flag], type=float, metavar="X", help=f"{text}  [default: the assumption set's]")
        for flag, text in (
            ("--spread-volatility", "Yearly volatility of spreads, as a share of their level."),
            ("--issuer-spread-volatility", "The same for each issuer's own move."),
            ("--spread-credit-correlation", "Correlation of spreads with bad years for credit."),
            ("--rate-volatility", "Yearly volatility of the ten-year rate; 0 if rates are hedged."),
            ("--rate-credit-correlation", "Correlation of interest rates with asset returns."),
            ("--foreign-rate-correlation", "Correlation of two currencies' interest rates."),
            ("--currency-volatility", "Yearly volatility of an exchange rate, under --unhedged."),
        )
    ),
    click.Option(["--unhedged"], is_flag=True, help="Count the currency risk of foreign bonds."),
    click.Option(["--curves"], metavar="FILE", help="Zero rates or spreads by rating, to value bonds at the horizon."),
    click.Option(["--rates"], metavar="FILE", help="Parameters of a Vasicek short rate, to count interest-rate risk."),
    click.Option(
        ["--horizon"],
        metavar="SPAN",
        help="The span of the risk, as 1m, 3m, 3y or years: up to 1y if spreads or rates move, else 10y. For imported "
        "scenarios, the span that they cover.  [default: 1y]",
    ),
    click.Option(
        ["--pd-horizon"],
        metavar="SPAN",
        help="The span that your own PDs and matrix cover, as 1y. Needed beside another horizon.",
    ),
    click.Option(["--as-of"], metavar="YYYY-MM-DD", help="The date of the holdings, if the file states none."),
]

IMPORT_OPTIONS = [
    click.Option(
        ["--scenarios"],
        multiple=True,
        metavar="FILE",
        help="Each position's outcome per scenario, in place of a model. Repeat it to pool runs of one book.",
    ),
    click.Option(
        ["--values"],
        type=_any_case(["loss", "pnl", "value", "return", "default"]),
        help="What the cells are; needed unless simulate wrote them. --column loss=HEADER chooses among several.",
    ),
    click.Option(
        ["--reference"],
        metavar="exposure|expected|COLUMN",
        help="What a horizon value is measured from; by default the exposure.",
    ),
    click.Option(
        ["--likelihoods"],
        multiple=True,
        metavar="FILE",
        help="A likelihood ratio per scenario: a file, or a column's header. One for each run, or @none.",
    ),
    click.Option(
        ["--likelihood-kind"],
        type=_any_case(["ratio", "log-ratio", "probability", "inverse-ratio"]),
        help="What the likelihoods are; by default ratios.",
    ),
    click.Option(
        ["--total-scenarios"], type=int, metavar="N", help="The number drawn, if the file holds only the tail."
    ),
    click.Option(
        ["--layout"],
        type=_any_case(["scenario-rows", "position-rows", "long"]),
        help="The scenario file's layout; by default found from the ids.",
    ),
    click.Option(["--portfolio-only"], is_flag=True, help="Read just the portfolio's positions from the file."),
]

LEVEL = click.Option(["--shortfall-level"], type=float, metavar="X", help="The mean penalty accepted, as 0.05.")
GAMMA = click.Option(["--shortfall-gamma"], type=float, metavar="X", help="polynomial: the power.  [default: 2]")
BETA = click.Option(["--shortfall-beta"], type=float, metavar="X", help="exponential: aversion per unit of money.")
SHORTFALL_OPTIONS = [
    click.Option(["--shortfall"], type=click.Choice(["polynomial", "exponential"]), help="The measure's penalty."),
    LEVEL,
    GAMMA,
    BETA,
]

MANDATE_OPTIONS = [
    click.Option(["--mandate"], metavar="FILE", help="Objective and limits, as TOML. `init` writes a first one."),
    click.Option(["--max-multiple"], type=float, metavar="X", help="No position grows beyond X times its size."),
    click.Option(
        ["--max-turnover"], type=float, metavar="X", help="Most (buys + sells) / today's total exposure, as 0.2."
    ),
    click.Option(
        ["--min-return"],
        metavar="RATE|current|none",
        help="Floor on the expected return net of costs, as 0.055.  [default: current]",
    ),
    click.Option(["--cash-flow"], type=float, metavar="X", help="Money that comes in, or goes out if negative."),
    RISK_RELATIVE_TO,
    click.Option(["--lot"], type=float, metavar="X", help="Trades are whole lots of this face amount."),
    click.Option(["--min-trade"], type=float, metavar="X", help="No trade is smaller than this face amount."),
    click.Option(["--max-trades"], type=int, metavar="N", help="At most N positions trade."),
    click.Option(["--min-holding"], type=float, metavar="X", help="A holding is zero or at least this face amount."),
    click.Option(["--max-holdings"], type=int, metavar="N", help="At most N positions are held."),
    click.Option(["--trust-scenarios"], is_flag=True, help="The plain optimum of imported scenarios, however far."),
]
OBJECTIVE_OPTIONS = [
    click.Option(
        ["--objective"],
        type=click.Choice(
            ["min-cvar", "max-return", "min-shortfall", "min-worst-cvar", "max-return-on-cvar", "min-cost"]
        ),
        help="What is sought.  [default: min-cvar]",
    ),
    click.Option(["--max-shortfall"], type=float, metavar="X", help="A limit on shortfall risk, in money."),
    *SHORTFALL_OPTIONS,
]

_PORTFOLIO = click.Argument(["portfolio"], required=False)
BOOK: Sections = {"Portfolio": [_PORTFOLIO, *PORTFOLIO_OPTIONS], "Model": MODEL_OPTIONS}
SIMULATED: Sections = {"Mandate": MANDATE_OPTIONS, **BOOK, "Sampling": SAMPLING_OPTIONS}
SIMULATED_OR_IMPORTED: Sections = {**SIMULATED, "Imported scenarios": IMPORT_OPTIONS}
