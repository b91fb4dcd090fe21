"""A result in a few sentences, for the terminal, the report and the workbook. Each names its horizon and its risks."""

import math
from collections.abc import Callable, Iterator

from cvar_opt.common.horizons import span_words
from cvar_opt.common.shares import MATERIAL_SHARE
from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.frontier import FrontierResult
from cvar_opt.jobs.optimum.result import OptimizeResult, TradeRulesCost, today_and_proposed
from cvar_opt.jobs.price.run import PriceResult
from cvar_opt.jobs.record import Result
from cvar_opt.jobs.risk import RiskResult
from cvar_opt.jobs.stress.run import StressResult
from cvar_opt.output.change_summaries import gain_sentences
from cvar_opt.output.formats import Money, basis_points, is_visible, level, percent, share
from cvar_opt.output.price_summaries import price_headline
from cvar_opt.output.summaries import risk_money


def headline(result: Result) -> list[str]:
    """The main figure with the risks that it counts, then whatever qualifies it. A study has none."""
    cvar = f"CVaR {level(result.alpha)} {horizon_words(result)}"
    opening = []
    if isinstance(result, OptimizeResult):
        opening = [_cost(result)] if result.mandate.objective == "min-cost" else []
        first, *rest = _optimum(result, cvar)
    elif isinstance(result, RiskResult):
        first, *rest = _risk(result, cvar)
    elif isinstance(result, StressResult):
        first, *rest = _stress(result, cvar)
    elif isinstance(result, FrontierResult):
        first, *rest = _frontier(result, cvar)
    elif isinstance(result, PriceResult):
        first, *rest = price_headline(result, cvar)
    else:
        return []
    return [*opening, f"{first} Risks counted: {result.risks}.", *filter(None, rest)]


def horizon_words(result: Result) -> str:
    """As "over one month"."""
    return "over " + ("the scenarios' horizon" if result.horizon is None else span_words(result.horizon))


def _cost(result: OptimizeResult) -> str:
    if result.orders.empty:
        return "No order is needed, so trading costs nothing."
    before, after = (book.exposure or 0.0 for book in today_and_proposed(result).values())
    flow = after - before
    money = Money.rough([result.costs, result.pro_rata_costs or 0.0])
    said = f"The orders cost {money(result.costs)}"
    if is_visible(share(flow, before)):
        purpose = f"{'Investing' if flow > 0 else 'Paying out'} {Money(flow)(abs(flow))}"
        said = (
            f"{purpose} costs {money(result.costs)}, or {basis_points(1e4 * result.costs / abs(flow))} of that amount"
        )
    said += f", in {len(result.orders):,} trade{'s' if len(result.orders) > 1 else ''}."
    return f"{said} Trading pro rata would cost {money(result.pro_rata_costs)}." if result.pro_rata_costs else said


def _tracking(*books: Figures) -> Iterator[str]:
    """Of one book less its benchmark, or from the first to the second."""
    if books[0].tracking_error_bp is not None:
        old, new = (basis_points(book.tracking_error_bp) for book in (books[0], books[-1]))
        yield "The tracking error over that horizon " + (f"is {new}." if old == new else f"goes from {old} to {new}.")


def _size(figures: Figures) -> str:
    part = share(figures.cvar, figures.exposure)
    return risk_money([figures])(figures.cvar) + ("" if part is None else f", or {percent(part)} of the portfolio")


def _move(before: Figures, after: Figures) -> str:
    """As "falls by 14.8%, from 1,104m to 941m"."""
    money = risk_money([before, after])
    if before.exposure and after.exposure and is_visible(after.exposure / before.exposure - 1):
        # Between books of different sizes, money that leaves would pass for a fall in risk.
        old, new = (share(book.cvar, book.exposure) or 0.0 for book in (before, after))
        per_unit = _change(old, new, percent, " for each unit of money,")
        return f"{per_unit} of the portfolio (in money, from {money(before.cvar)} to {money(after.cvar)})"
    return _change(before.cvar, after.cvar, money, "")


def _change(old: float, new: float, show: Callable[[float], str], basis: str) -> str:
    change = share(abs(new - old), old)
    if show(old) == show(new) or not is_visible(change):
        return f"stays at about {show(new)}"
    by = f" by {percent(change, 1)}{basis or ','}" if change else basis
    return f"{'falls' if new < old else 'rises'}{by} from {show(old)} to {show(new)}"


def _optimum(result: OptimizeResult, cvar: str) -> Iterator[str]:
    basis = "" if result.validation else " (in-sample, not validated)"
    before, after = today_and_proposed(result).values()
    # With no trade the two figures differ by sampling noise alone.
    whole = f"stays at {_size(before)}, with no trade" if result.orders.empty else _move(before, after) + basis
    if result.active and not result.orders.empty:
        yield f"{cvar} against the benchmark {_move(*today_and_proposed(result.active).values())}{basis}."
        yield f"That of the whole portfolio {whole}."
    else:
        yield f"{cvar} {whole}."
    if result.active:
        yield from _tracking(*today_and_proposed(result.active).values())
    if not result.orders.empty:
        yield " ".join(gain_sentences(result))
    if result.reach and result.reach.limit < math.inf:
        yield result.reach.sentence
    if rules := result.trade_rules:
        yield _rules(rules, result.gap, has_trades=not result.orders.empty)
    elif not math.isfinite(result.gap):
        yield "It is not proved that no book does better."
    if broken := sum(not limit.is_met for limit in result.limits):
        yield f"The answer breaks {broken:,} of the mandate's limits; the table of limits marks them."
    if robust := result.robustness:
        if not result.active:
            rows = [(before, after), *((row.current, row.proposed or row.current) for row in result.stresses)]
            worst_books = (max(books, key=lambda book: book.cvar) for books in zip(*rows, strict=True))
            yield f"The worst CVaR, with or without a stress, {_move(*worst_books)}."
        money = Money(robust.plain.worst_cvar, after.cvar_stderr)
        base, worst = (
            f"{money(abs(rise))} {'higher' if rise > 0 else 'lower'}" for rise in (robust.cost, -robust.saving)
        )
        yield (
            f"Against the plain optimum, CVaR is {base} under the base model and {worst} under the worst, which is now "
            f"{robust.robust.worst_stress or 'the base model'}."
        )
    elif gain := result.realism:
        money = Money.rough([gain.promised_gain])
        real = money(min(gain.likely_gain, gain.promised_gain)) if gain.likely_gain > 0 else "none"
        yield f"The scenarios promise a fall of {money(gain.promised_gain)}, of which {real} is likely to be real."
    # Dear rules on trades are all the distance from the optimum that is worth a sentence.
    if result.optimality and not (rules and (rules.cost or 0) >= min(result.optimality.within, MATERIAL_SHARE)):
        yield result.optimality.sentence.removesuffix(".") + (" without those rules." if rules else ".")


def _rules(rules: TradeRulesCost, gap: float, *, has_trades: bool) -> str:
    found = "this is the best list found by then" if has_trades else "today's book stands for lack of a better one"
    stopped = f"The time limit stopped the search early: {found}, and it is not known to be optimal."
    if rules.objective_without_rules is None:
        return f"{stopped} What the rules on trades cost is not known."
    if rules.cost is None:
        difference = abs(rules.objective - rules.objective_without_rules)
        cost = Money.rough([difference])(difference)
    else:
        cost = percent(rules.cost) if rules.cost >= 5e-5 else "less than 0.01%"
    if rules.timed_out:
        return f"{stopped} It is {cost} from the optimum without the rules on trades."
    said = f"The rules on trades cost {cost} against the optimum without them."
    if not rules.stopped_early:
        return said
    if rules.cost is None or not math.isfinite(gap):
        return f"{said} The search stopped early, and what a better list could gain is not known."
    return f"{said} The search stopped early; a better list could gain at most {percent(min(gap, rules.cost))}."


def _risk(result: RiskResult, cvar: str) -> Iterator[str]:
    if result.what_if:
        yield f"With these trades, {cvar} {_move(result.what_if.before, result.what_if.after)}."
    else:
        yield f"{cvar} is {_size(result)}."
    if result.active:
        yield f"Against the benchmark it is {'then ' if result.what_if else ''}{_size(result.active)}."
        compared = result.active_what_if
        yield from _tracking(compared.before, compared.after) if compared else _tracking(result.active)


def _stress(result: StressResult, cvar: str) -> Iterator[str]:
    worst = max(result.stresses, key=lambda row: row.current.cvar, default=result.base)
    base = risk_money([row.current for row in (result.base, *result.stresses)])(result.base.current.cvar)
    yield f"{cvar} is {base}. Under the worst stress, {worst.name}, it is {_size(worst.current)}."
    if worst.proposed:
        yield f"With the proposed book, CVaR under that stress {_move(worst.current, worst.proposed)}."


def _frontier(result: FrontierResult, cvar: str) -> Iterator[str]:
    safest, richest = (result.proposed[end] for end in (0, -1))
    money = risk_money([safest, richest])
    against = " against the benchmark" if result.relative_to else ""
    yield (
        f"{cvar}{against} runs from {money(safest.cvar)} at a return of "
        f"{percent(safest.expected_return, 3)} to {money(richest.cvar)} at {percent(richest.expected_return, 3)}; "
        f"today's is {money(result.current.cvar)}."
    )
