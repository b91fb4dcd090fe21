"""The `price` job."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.confirm import Readings, confirming
from cvar_opt.common.log import stage
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError
from cvar_opt.jobs.figures import Figures, book_figures
from cvar_opt.jobs.job import new_job
from cvar_opt.jobs.price.effects import Effects
from cvar_opt.jobs.price.imported import imported_effects
from cvar_opt.jobs.price.simulated import simulated_effects
from cvar_opt.jobs.record import Result, check_tail_level
from cvar_opt.jobs.tolerance import require_a_tail
from cvar_opt.measures.estimates import LIKELY_ERRORS
from cvar_opt.models.base import CreditModel
from cvar_opt.models.columns import obligor_loadings
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.portfolio.clients import ModelNeeds
from cvar_opt.readers.portfolio.deals import DealFile, with_deals
from cvar_opt.sampling.base import Sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag
from cvar_opt.tables.source import TableLike

_RECORDED = ["id", "expected_loss", "cvar_change", "cvar_change_stderr", "economic_capital", "break_even_spread"]


@dataclass(frozen=True, kw_only=True, eq=False)
class PriceResult(Result):
    """New deals, each added alone to today's book. Money is in the portfolio's unit, and spreads are yearly fractions.

    Attributes:
        sampler, samples: the sampler, which is None for imported scenarios, and the number of scenarios.
        risks: the risks that the figures count, in words.
        hurdle: the yearly return that capital must earn.
        book: the `Figures` of today's book.
        deals: for each deal its `id`, `expected_loss`, `cvar_change`, `cvar_change_stderr`, `economic_capital` and
            `break_even_spread`.
        prices: the same with each one's `obligor` and `exposure`, the standard errors of its capital and spread, and
            the `spread` that its row offers with the `raroc` of that.
    """

    sampler: Sampler | None
    samples: int
    risks: str
    hurdle: float
    book: Figures
    deals: pd.DataFrame
    prices: pd.DataFrame
    _unrecorded = (*Result._unrecorded, "prices")


def price(
    source: CreditModel | ScenarioSet,
    deals: TableLike | DealFile,
    *,
    hurdle: float,
    portfolio: Portfolio | None = None,
    alpha: float = DEFAULT_ALPHA,
    seed: int = 0,
    sampler: Sampler | str | None = None,
    samples: int | None = None,
    threads: int | None = None,
    confirm: Readings = (),
) -> PriceResult:
    """The capital that each new deal would use, and the spread at which it earns the hurdle on that.

    Args:
        source: a model of today's book, or imported scenarios, which serve its present clients alone.
        deals: a file or table like a portfolio's, with a row for each deal. A present client brings its PD, rating and
            sector or loadings from the book, and a new client's row gives them.
        hurdle: the yearly return that capital must earn, as 0.12.
        portfolio: the positions that imported scenarios belong to. A model brings its own.
        alpha: the confidence level of VaR and CVaR.
        seed: the same seed gives the same result.
        sampler: a sampler or its name; by default `Adaptive()`.
        samples: scenarios to draw, 20,000 by default.
        threads: how many to use; by default all cores.
        confirm: the readings that a refusal has offered to confirm.
    """
    _check_hurdle(hurdle)
    with use_threads(threads), confirming(confirm):
        job = new_job(source, portfolio, None, alpha, seed, sampler, samples)
        book = job.source.portfolio
        model = job.source.model
        if not job.source.has_exposures:
            raise InputError("A price needs to know whose each position of the scenarios is. Give the portfolio too.")
        if not book.today.any():
            raise InputError("Nothing is held, so there is no book to add a deal to. Give today's exposures.")
        if model is None:
            joined, rows, ids = with_deals(book, deals, None)
            notes = job.source.notes + joined.notes
        else:
            joined, rows, ids = with_deals(model.parts.portfolio, deals, _needs(model))
            model = model.with_parts(replace(model.parts, portfolio=joined))
            joined = model.portfolio
            notes = model.notes + check_tail_level(alpha)
        with stage("Pricing"):
            effects = imported_effects(job, joined, rows) if model is None else simulated_effects(job, model, rows)
    require_a_tail(effects.tail.effective_tail_scenarios, job.source.remedy)
    today = book_figures(job.source, book.today, **effects.tail._asdict())
    prices = _prices(joined, rows, today, effects, hurdle)
    prices.insert(0, "id", ids)
    return PriceResult(
        alpha=job.alpha,
        seed=seed,
        horizon=job.source.horizon,
        notes=notes + effects.notes,
        sampler=job.source.sampler,
        samples=effects.samples,
        risks=job.source.risks,
        hurdle=float(hurdle),
        book=today,
        deals=prices[_RECORDED],
        prices=prices,
    )


def _needs(model: CreditModel) -> ModelNeeds:
    book = model.portfolio
    # The factors of loadings may bear the sectors' names too.
    by_sector = obligor_loadings(book) is None and not set(book.labels("sector")).isdisjoint(model.factor_names)
    return ModelNeeds(by_sector, model.parts.period.transitions is not None or model.parts.assumptions is not None)


def _check_hurdle(hurdle: float) -> None:
    if not 0 <= hurdle < 1:
        hint = f" For {hurdle:g}% write {hurdle / 100:g}." if 1 <= hurdle < 100 else ""
        raise InputError(f"{flag('hurdle')} is {hurdle!r}. Give a yearly return from 0 to below 1, as 0.12.{hint}")


def _prices(joined: Portfolio, rows: Integers, book: Figures, effects: Effects, hurdle: float) -> pd.DataFrame:
    """A deal's capital is to its unexpected loss in the tail as the book's is to its own."""
    scale, scale_error = _capital_scale(book)
    capital = scale * (effects.changes - effects.expected_losses)
    capital_stderr = np.hypot(scale * effects.stderrs, scale_error * capital)
    exposure = joined.reference_exposure[rows]
    yearly_loss = effects.expected_losses * joined.yearly_share[rows]
    offered = _offered_spreads(joined)[rows]
    columns = {
        "obligor": np.array(joined.obligors, object)[joined.obligor_index[rows]],
        "exposure": exposure,
        "expected_loss": effects.expected_losses,
        "cvar_change": effects.changes,
        "cvar_change_stderr": effects.stderrs,
        "economic_capital": capital,
        "economic_capital_stderr": capital_stderr,
        "break_even_spread": (yearly_loss + hurdle * capital) / exposure,
        "break_even_spread_stderr": hurdle * capital_stderr / exposure,
        "spread": offered,
        "raroc": (offered * exposure - yearly_loss) / np.where(capital > 0, capital, np.nan),
    }
    return pd.DataFrame(columns)


def _offered_spreads(book: Portfolio) -> Floats:
    """What each row says that it earns in a year, which for protection is minus its premium while it runs."""
    is_own = book.is_assumed("spread_from_yield") | ~book.is_assumed("spread")
    premiums = np.where(book.is_assumed("premium"), np.nan, -book.numbers("premium") * book.cover)
    return np.where(book.is_debt, np.where(is_own, book.numbers("spread"), np.nan), premiums)


def _capital_scale(book: Figures) -> tuple[float, float]:
    """The book's capital over its CVaR less its expected loss, and the relative error that VaR gives that."""
    assert book.expected_loss is not None
    assert book.var_interval is not None
    capital = book.var - book.expected_loss
    if capital <= 0:
        raise InputError(
            f"The book's VaR of {book.var:,.6g} is not above its expected loss of {book.expected_loss:,.6g}, so it has "
            f"no economic capital to charge for. Raise {flag('alpha')}."
        )
    low, high = book.var_interval
    return capital / (book.cvar - book.expected_loss), (high - low) / (2 * LIKELY_ERRORS * capital)
