"""A model after a stress, and what the stress costs today.

The stress strikes at once. The stressed model then runs over the horizon from the values that are left, so its losses
and the immediate ones add up to the loss from today's value.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.hazard import pds_over
from cvar_opt.common.horizons import span_words
from cvar_opt.common.journal import warning
from cvar_opt.common.labels import find_column, quoted, suggestion
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.models.base import CreditModel
from cvar_opt.models.build import NamedModel
from cvar_opt.models.downgrade import Downgrade, downgraded
from cvar_opt.models.flags import MODEL_FLAGS
from cvar_opt.models.market_value import terms
from cvar_opt.models.market_value.model import MarketValues
from cvar_opt.models.shock import Shock
from cvar_opt.models.stressed_rows import OF_RATES, OF_SPREADS, StressedRows
from cvar_opt.portfolio.hedges import with_hedges_following
from cvar_opt.portfolio.horizon import own_span
from cvar_opt.spelling import flag


def stressed(
    model: CreditModel, rows: Flags, changes: Mapping[str, Any], flags: Mapping[str, Any], place: str
) -> tuple[CreditModel, Floats]:
    """The stressed model, whose notes say what was done, and each position's immediate loss in money at x = 1.

    Args:
        rows: the positions that `changes` apply to, shape (positions,).
        changes: by their keys in a file of stresses. `pd` and `lgd` name a column, `downgrade` is in notches,
            `episode` is a name, `rate_shift` may map terms in years to shifts, and the rest are numbers.
        flags: changes to the model, as for `NamedModel.rebuilt`.
        place: opens every message, as "stresses.toml, stress 'Banks'".
    """
    assert isinstance(model, NamedModel) and model.parts.shock is None
    try:
        if of_a_run := [key for key in flags if key not in MODEL_FLAGS]:
            raise InputError(
                f"{listing(of_a_run)} is for a stress of imported scenarios, and these are drawn from a model. Write "
                f"the model's with `cvar-opt simulate`, and give them with {flag('scenarios')}."
            )
        changed: CreditModel = model.rebuilt(**flags) if flags else model
        immediate: Floats = np.zeros(len(rows))
        if given := {key: value for key, value in changes.items() if value is not False}:
            changed, immediate = _Stress(changed, rows, given, place).applied()
    except InputError as error:
        raise type(error)(f"{place}: {error}") from error
    if set(model.sources) - set(changed.sources):
        changed.notes += warning(f"{place}: This model counts fewer risks than the base one: {changed.risks}.")
    if changed.period.horizon != model.period.horizon:
        own, base = (span_words(each.period.horizon) for each in (changed, model))
        changed.notes += warning(f"{place}: Its losses span {own}, and the other figures {base}.")
    return changed, immediate


class _Stress(StressedRows):
    """The changed columns of the model's portfolio, gathered one kind of change at a time."""

    def __init__(self, model: CreditModel, rows: Flags, changes: Mapping[str, Any], place: str) -> None:
        super().__init__(model.portfolio, rows, changes, place, model.parts.assumptions)
        self.model = model
        if isinstance(model, MarketValues):
            self.spreads = model.spreads
        self.notes = Notes(inputs=model.notes.inputs) + self.notes
        self.columns: dict[str, np.ndarray | None] = {}

    def applied(self) -> tuple[CreditModel, Floats]:
        model = self.model
        parts = model.parts
        book = self.book
        if notches := self.changes.get("downgrade"):
            downgrade = downgraded(model, self.obligors, self.spreads, int(notches), self.say)
        else:
            nothing = np.zeros(len(book))
            downgrade = Downgrade({}, book.obligor_pd(), nothing, nothing, nothing)
        self.columns |= downgrade.columns
        self._change_pds(downgrade.pds)
        self._change_lgds()

        left = self._revalued(self.spread_moves(downgrade.spread_moves))
        failed = self.failed
        immediate: Floats = downgrade.losses + (terms.signed_values(book) - downgrade.losses) * (1 - left)
        changed = book.with_columns(self.columns, self.notes)
        if failed.any():
            stated = np.isnan(changed.numbers("lgd")) & parts.valuation.migration
            by_lgd = self.default_losses(changed, failed & ~stated)
            own = model.outcome_losses(np.zeros((1, len(model.factor_names))))[0, -1]
            immediate = self.with_defaults(immediate, np.where(stated, own, by_lgd))
        # Only the market-value model measures its losses on the market value; the others use face and cash flows.
        scale = left if parts.valuation.mark_to_market else np.ones(len(book))
        shock = Shock(immediate, downgrade.counted, scale, self.settled)
        # The columns now give every PD, and after a downgrade the chances of every rating too.
        matrix = parts.period.transitions if model.states and not notches else None
        period = replace(parts.period, transitions=matrix, thresholds=None)
        return model.with_parts(replace(parts, portfolio=changed, period=period, shock=shock)), immediate

    def _column(self, key: str) -> Floats:
        """The figures (positions,) in the column that `key` names; NaN where blank or not selected."""
        label = str(self.changes[key])
        headers = list(self.book.table.columns)
        if (found := find_column(label, headers, key)) is None:
            raise InputError(f"{key} names the column {quoted(label)}, and there is none.{suggestion(label, headers)}")
        figures = np.where(self.rows, self.book.numbers(headers[found]), np.nan)
        problem = f"a stressed {key} lies between 0 and 1. Write a fraction, or put % after each figure."
        self.book.refuse((figures < 0) | (figures > 1), headers[found], problem)
        blank = self.rows & np.isnan(figures) & self.book.is_debt
        self.say(blank, f"where {quoted(label)} is blank, it changes no {key}")
        return figures

    def _change_pds(self, pds: Floats) -> None:
        book = self.book
        if "pd" in self.changes:
            label = str(self.changes["pd"])
            span = own_span(f"the PDs in {quoted(label)}", book.horizon, self.model.parts.period.pd_horizon)
            given = pds_over(book.per_obligor(self._column("pd"), label), book.horizon / span)
            pds = np.where(np.isnan(given), pds, given)
        if "pd_multiple" in self.changes:
            pds = np.where(self.obligors, pds * self.changes["pd_multiple"], pds)
            self.say(self.kin & (pds > 1)[book.obligor_index], "PDs stop at 1")
            self.say(self.kin & (pds == 0)[book.obligor_index], "pd_multiple leaves a PD of 0 as it is")
        self.columns["pd"] = np.where(book.has_credit, np.minimum(pds, 1)[book.obligor_index], 0.0)

    def _change_lgds(self) -> None:
        if "lgd" not in self.changes and "lgd_add" not in self.changes:
            return
        book = self.book
        before = lgd = book.numbers("lgd")
        if "lgd" in self.changes:
            given = self._column("lgd")
            lgd = np.where(np.isnan(given), lgd, given)
        if "lgd_add" in self.changes:
            lgd = np.where(self.selected, lgd + self.changes["lgd_add"], lgd)
            self.say(self.rows & ((lgd < 0) | (lgd > 1)), "LGDs stop at 0 and 1")
            unseen = self.rows & self.credit & np.isnan(lgd)
            sentence = "lgd_add cannot change a loss in default that is stated in money"
            book.refuse_unless_slight(unseen, "lgd", f"{sentence}. Give its lgd, or leave it out with `where`.")
            self.say(unseen, sentence)
        self.columns["lgd"] = lgd = with_hedges_following(book, np.clip(lgd, 0, 1))
        deviations = book.numbers("lgd_sd")
        if (too_wide := (deviations > 0) & (deviations**2 >= lgd * (1 - lgd))).any():
            with np.errstate(invalid="ignore", divide="ignore"):
                narrowed = deviations * np.sqrt(lgd * (1 - lgd) / (before * (1 - before)))
            self.columns["lgd_sd"] = np.where(too_wide, narrowed, deviations)
            self.say(too_wide, "lgd_sd is narrowed where no beta distribution has it beside the stressed LGD")

    def _revalued(self, moves: Floats) -> Floats:
        """The share of each position's value that the `moves` of its spread and those of rates leave."""
        model = self.model
        book = self.book
        are_hedged = model.period.market.get("rate_volatility") == 0
        if are_hedged and self.changes.get("rate_shift"):
            raise InputError(
                "rate_volatility is 0, as for a book whose rates are hedged, but rate_shift would count no such hedge. "
                "Drop rate_shift, or to see the bonds without their hedge, give this stress a rate_volatility too."
            )
        left = self.share_left(moves, self.rate_moves(are_hedged=are_hedged))
        if moves.any() and model.parts.valuation.mark_to_market:
            self.columns["spread"] = np.where((moves != 0) & self.credit, self.spreads + moves, book.numbers("spread"))
        for source, keys in (("spread", OF_SPREADS), ("rates", () if are_hedged else OF_RATES)):
            for key in keys:
                if self.changes.get(key) and source not in model.sources:
                    self.say(self.rows, f"{key} costs its immediate loss alone, since the model counts {model.risks}")
        if "episode" in self.changes and model.parts.valuation.unhedged:
            is_foreign = ~np.isin(book.labels("currency"), ("", book.base_currency))
            self.say(self.rows & is_foreign, "an episode moves no exchange rate", warn=True)
        return left
