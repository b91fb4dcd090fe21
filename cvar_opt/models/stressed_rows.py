"""The positions that a stress reaches, and what its market moves and defaults cost today. That needs no model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.journal import assumption, warning
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import SHIPPED, Assumptions, read_assumptions
from cvar_opt.models.columns import share_of_book
from cvar_opt.models.episodes import Episode, high_yield, rate_moves
from cvar_opt.models.market_value import terms
from cvar_opt.portfolio.fields import LEAST_SPREAD
from cvar_opt.portfolio.hedges import credit_spreads
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

OF_SPREADS = ("episode", "spread_multiple", "spread_shift")
OF_RATES = ("episode", "rate_shift")
_OF_OBLIGORS = ("pd", "pd_multiple", "downgrade", "default")


class StressedRows:
    """A stress's `changes` to some rows of a book. Episodes are those of `assumptions`, or else of the book's set.

    Attributes:
        selected, rows, kin: those selected, those and their hedges, and all those of their obligors; shape
            (positions,), like the next three.
        failed: those in default.
        settled: those that gain and lose nothing more: the `failed`, and the protection that their obligors have sold.
        spreads: those that a multiple applies to; NaN where unknown.
        notes: what had to be assumed, each sentence opening with `place`.
    """

    def __init__(
        self,
        book: Portfolio,
        rows: Flags,
        changes: Mapping[str, Any],
        place: str,
        assumptions: Assumptions | None = None,
    ) -> None:
        self.book = book
        self.changes = changes
        self.place = place
        self.notes = Notes()
        rows = rows & (terms.signed_values(book) != 0)
        if not rows.any():
            raise InputError("it selects nothing but cash, which never loses. Select some bonds or hedges.")
        self.selected = rows
        self.obligors = book.obligors_of(rows)
        self.kin = book.of_same_obligor(rows) & book.has_credit
        self.rows = rows | book.hedges_on(rows)
        self.say(self.rows & ~rows, "hedges on the selected obligors are stressed too")
        if any(key in changes for key in _OF_OBLIGORS):
            self.say(self.kin & ~self.rows, "a change of PD or rating, or a default, reaches all of an obligor's bonds")
        self.credit = terms.bears_credit(book)
        self.failed = self.kin & bool(changes.get("default"))
        self._is_void = (book.seller_index >= 0) & book.obligors_of(self.failed)[book.seller_index]
        self.settled = self.failed | self._is_void
        self.say(self.settled & ~self.failed, "protection whose seller defaults pays nothing")
        self.spreads = np.maximum(credit_spreads(book), LEAST_SPREAD)
        self._assumptions = assumptions or read_assumptions(book.assumptions or SHIPPED)
        self._episode = Episode.named(changes["episode"], self._assumptions) if "episode" in changes else None

    def say(self, rows: Flags, sentence: str, *, warn: bool = False) -> None:
        """Note `sentence` about these positions, if there are any. A warning is for what the stress leaves out."""
        if not rows.any():
            return
        said = f"{self.place}: {sentence} ({share_of_book(self.book, rows)})."
        self.notes += warning(said) if warn else assumption(said)

    def immediate_losses(self) -> Floats:
        """In money at x = 1, shape (positions,)."""
        shifted = terms.signed_values(self.book) * (1 - self.share_left(self.spread_moves(), self.rate_moves()))
        return self.with_defaults(shifted, self.default_losses(self.book, self.failed))

    def with_defaults(self, losses: Floats, on_default: Floats) -> Floats:
        """`losses` once the `failed` have lost `on_default`, and the protection that they have sold gains nothing."""
        losses = np.where(self.failed, on_default, losses)
        return np.where(self._is_void, np.maximum(losses, 0), losses)

    def default_losses(self, book: Portfolio, needed: Flags) -> Floats:
        """Market value less the recovery on par, by the LGDs of `book`, which the positions `needed` must have."""
        return book.loss_given(book.require("lgd", "A default needs its lgd or recovery.", needed))

    def spread_moves(self, given: Floats | float = 0.0) -> Floats:
        """The rise in each spread, (positions,): by the moves `given`, then the multiples, then the shift."""
        moves = np.zeros(len(self.book)) + given
        if not any(key in self.changes for key in OF_SPREADS):
            return moves
        moves += np.nan_to_num((self.spreads + moves) * (self._multiples() - 1))
        if self.changes.get("spread_shift"):
            # A shift of the whole book's credit spreads leaves its government bonds, unless they alone are meant.
            selected = self.rows & self.book.has_credit
            shifted = selected & self.credit if (selected & self.credit).any() else selected
            self.say(self.rows & ~shifted, "government bonds and futures have no credit spread to shift")
            moves += np.where(shifted, self.changes["spread_shift"], 0.0)
        tightest = np.minimum(LEAST_SPREAD - self.spreads, 0)
        self.say(moves < tightest, f"spreads tighten no further than {1e4 * LEAST_SPREAD:g} bp")
        return np.fmax(moves, tightest)

    def _multiples(self) -> Floats:
        book = self.book
        rows = self.rows & self.credit & ~book.names_seller
        multiples = np.full(len(book), self.changes.get("spread_multiple", 1.0))
        if "spread_multiple" in self.changes and not rows.any():
            raise InputError("it selects nothing that has a credit spread to multiply. Give a spread_shift instead.")
        if self._episode is not None:
            is_below, unrated = high_yield(book, self.spreads, self._assumptions)
            multiples *= np.where(is_below, self._episode.high_yield, self._episode.investment_grade)
            self.say(rows, self._episode.spread_words)
            self.say(rows & unrated, "with no rating, the spread tells investment grade from high yield")
        unknown = rows & (multiples != 1) & np.isnan(self.spreads)
        problem = f"a multiple of spreads needs each bond's spread. Give it, or a yield with {flag('risk-free')}."
        book.refuse_unless_slight(unknown & (book.is_debt | (book.exposure < 0)), "spread", problem)
        self.say(unknown, "positions with no spread do not move with a multiple of spreads", warn=True)
        return np.where(rows, multiples, 1.0)

    def rate_moves(self, *, are_hedged: bool = False) -> Floats:
        """The rise in each position's risk-free rate, (positions,). An episode leaves rates that `are_hedged`."""
        moves = rate_moves(self.book, self.changes.get("rate_shift", 0.0))
        if self._episode is not None:
            rows = self.rows & (self.book.rate_exposure != 0)
            self.say(rows, "rates are hedged, and do not move" if are_hedged else self._episode.rate_words)
            moves += rate_moves(self.book, 0.0 if are_hedged else self._episode.rate_shift)
        return np.where(self.rows, moves, 0.0)

    def share_left(self, of_spreads: Floats, of_rates: Floats) -> Floats:
        """The share of each position's value that these moves of its spread and of its rate leave: all (positions,)."""
        book = self.book
        still = np.zeros(len(book))
        by_spread = terms.share_left(book, of_spreads, still)
        by_rate = terms.share_left(book, still, of_rates)
        unknown = np.isnan(by_spread)
        lacking = np.isnan(by_rate) | (unknown & book.is_debt)
        book.refuse(lacking, "duration", "a move of spreads or rates needs each bond's duration. Give it.")
        problem = "protection that is sold loses as spreads widen. Give its maturity or duration."
        book.refuse_unless_slight(unknown & (book.exposure < 0), "maturity", problem)
        self.say(unknown, "hedges with no duration or maturity gain nothing as spreads widen", warn=True)
        return np.where(unknown, 1.0, by_spread) * by_rate
