"""From a program to its answer, by HiGHS."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.log import log_fallback
from cvar_opt.common.work import within_share
from cvar_opt.errors import LimitError, SolverError
from cvar_opt.lp.core.answer import Answer, user_holdings
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.core.relaxation import every_scenario
from cvar_opt.lp.exact.tie_break import with_ties_broken
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.start.first_set import first_working_set, refuse_if_out_of_reach
from cvar_opt.lp.start.matching import matching_point
from cvar_opt.lp.trades.search import FEW_POSITIONS, TradeSearch


def optimum(
    program: Program,
    *,
    is_whole: bool = False,
    start: Floats | None = None,
    least_turnover: Floats | None = None,
    farthest: float = np.inf,
    stop_at_match: bool = False,
    stop_at_list: bool = False,
) -> Answer:
    """Raises `NoHoldings` or `NoOptimum` if there is none. `start` is in the user's units."""

    def begin(program: Program, start: Floats | None, weights: Floats | None) -> WorkingSet:
        if is_whole:
            return WorkingSet(program, every_scenario(program))
        return first_working_set(program, start, weights, stop_at_match=stop_at_match)

    try:
        if program.statement.rules is None:
            return begin(program, start, least_turnover).solve(least_turnover)
        return _under_rules(program, begin, start, least_turnover, farthest, stop_at_list)
    except SolverError:
        refuse_if_out_of_reach(program, start)
        raise


def _under_rules(
    program: Program,
    begin: Callable[[Program, Floats | None, Floats | None], WorkingSet],
    start: Floats | None,
    least_turnover: Floats | None,
    farthest: float,
    stop_at_list: bool,
) -> Answer:
    def search(program: Program, known: Floats | None, weights: Floats | None) -> Answer:
        return TradeSearch(program, begin, weights, farthest).solve(known, stop_at_list=stop_at_list)

    def best_list(program: Program, known: Floats | None = None, weights: Floats | None = None) -> Floats | None:
        try:
            with within_share(program.usual_work):
                return search(program, known, weights).x
        except LimitError as error:
            log_fallback("No list of least turnover was found", error)
            return None

    match = matching_point(program, least_turnover, partial(best_list, weights=least_turnover))
    answer = search(program, start if match is None else user_holdings(program, match.columns), least_turnover)
    # On a large book the search's own solves break ties, and a second search would only repeat the first.
    if program.statement.positions.count > FEW_POSITIONS:
        return answer
    return with_ties_broken(program, answer, least_turnover, partial(best_list, known=answer.x))
