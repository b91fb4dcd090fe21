"""The columns that every kind of position fills: its sizes, the budget that it uses, its claim and its carry."""

from functools import cached_property

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.hazard import pds_over
from cvar_opt.portfolio.fields import PAR_RATE, is_negligible
from cvar_opt.portfolio.government import government_bonds
from cvar_opt.portfolio.kinds import ROLES, names_facility, names_security
from cvar_opt.portfolio.sellers import seller_index
from cvar_opt.portfolio.table import PositionTable


class Positions(PositionTable):
    """Arrays of shape (positions,), made from the table and from each row's entry in `ROLES`."""

    @cached_property
    def kinds(self) -> np.ndarray:
        """Each position's kind, shape (positions,): one of `ROLES`."""
        stated = self.labels("kind")
        return np.where(stated == "", "bond", stated)

    def _by_role(self, column: str) -> np.ndarray:
        figures = [getattr(role, column) for role in ROLES.values()]
        return np.select([self.kinds == kind for kind in ROLES], figures, figures[0])

    @cached_property
    def in_budget(self) -> Flags:
        """Positions that are paid for, and so count in the budget and in weights."""
        return self._by_role("in_budget")

    @cached_property
    def budget_used(self) -> Floats:
        """The money of the budget that each position uses at x = 1."""
        return np.where(self.in_budget, self.reference_exposure, 0.0)

    @cached_property
    def is_dealt(self) -> Flags:
        """Positions whose change is an order. The others settle the orders."""
        return self._by_role("is_dealt")

    @cached_property
    def is_two_way(self) -> Flags:
        """Positions that may be short as well as long with no leave from the mandate: futures."""
        return self._by_role("is_two_way")

    @cached_property
    def is_overlay(self) -> Flags:
        """Positions that add to the book's duration and use none of its budget: futures."""
        return self._by_role("bears_rates") & ~self.in_budget

    @cached_property
    def is_owed(self) -> Flags:
        """Positions that rest on an obligor. Those among them with no credit risk left are in default."""
        return self._by_role("is_owed")

    @cached_property
    def credit_sign(self) -> Floats:
        """1 where a default of the obligor is a loss at x = 1, −1 where it is a gain, and 0 with no credit risk."""
        return self._by_role("credit_sign")

    @cached_property
    def has_credit(self) -> Flags:
        """Positions whose value depends on their obligor."""
        return self.credit_sign != 0

    @cached_property
    def credit_exposure(self) -> Floats:
        """The value that is at stake on the obligor at x = 1, in money; negative for protection."""
        return self.credit_sign * self.reference_exposure

    @cached_property
    def protection(self) -> Floats:
        """The notional that pays out on the obligor's default at x = 1, in money; 0 for all but hedges."""
        return np.maximum(-self.credit_exposure, 0) + 0.0

    @cached_property
    def claim(self) -> Floats:
        """The claim in default at x = 1, on which recovery is paid, in money; negative for protection."""
        return self.credit_sign * self.reference_par

    @cached_property
    def rate_exposure(self) -> Floats:
        """The value on which a move in riskless rates acts, through the duration, at x = 1, in money."""
        return np.where(self._by_role("bears_rates"), self.reference_exposure, 0.0)

    @cached_property
    def carry(self) -> np.ndarray:
        """What each position's yearly carry is: a "yield" that it earns, a "premium" that it pays, or "none"."""
        return self._by_role("carry")

    @cached_property
    def premium_paid(self) -> Floats:
        """What protection costs while it runs, in money a year at x = 1; 0 for other positions, and with no premium."""
        return np.where(self.carry == "premium", np.nan_to_num(self.numbers("premium")) * self.reference_exposure, 0.0)

    @property
    def yearly_share(self) -> Floats:
        """What a year's expected loss is of the horizon's, (positions,): a year's PD over the horizon's.

        One over the horizon would flatter weak names, whose yield stops when they default. It serves with no PD.
        """
        pds = self.numbers("pd")
        evenly = np.full(len(self), 1 / self.horizon)
        return np.divide(pds_over(pds, evenly), pds, out=evenly, where=(pds > 0) & (pds < 1))

    @cached_property
    def seller_index(self) -> Integers:
        """The place in `obligors` of the seller of each hedge that is bought; −1 for none, and for other positions."""
        return seller_index(self, self.is_hedge & (self.exposure >= 0))

    @cached_property
    def names_seller(self) -> Flags:
        """The rows that are there only to give a seller its PD: they have no size, and no return to buy them for."""
        is_seller = self.is_debt & np.isin(self.obligor_index, self.seller_index)
        if not is_seller.any():
            return is_seller
        fields = ("exposure", "reference_exposure", "yield", "spread", "expected_return")
        figures = [np.where(self.is_assumed(field), 0.0, np.nan_to_num(self.numbers(field))) for field in fields]
        return is_seller & ~np.any(figures, axis=0)

    @cached_property
    def is_debt(self) -> Flags:
        """Money lent to an obligor: bonds, loans and the like."""
        return self.in_budget & self.has_credit

    @cached_property
    def is_loan(self) -> Flags:
        """A bank's facilities. Each bank has its own names for them, so on a loan tape all but securities are."""
        words = self.labels("kind_as_written")
        return self.is_debt & (names_facility(words) | (self.is_assumed("on_tape") & ~names_security(words)))

    @cached_property
    def is_cash(self) -> Flags:
        """Positions that use budget and never lose."""
        return self.kinds == "cash"

    @cached_property
    def is_hedge(self) -> Flags:
        """Protection bought (`cds`): pays on its obligor's default and uses no budget."""
        return self.kinds == "cds"

    @cached_property
    def is_government(self) -> Flags:
        """Bonds that count as free of credit risk: marked as a government's, with no rating or yield against it."""
        return self.is_debt & government_bonds(
            self.labels("rating"), self.labels("sector"), *map(self.numbers, ("spread", "pd", "yield"))
        )

    @cached_property
    def exposure(self) -> Floats:
        """Today's market value (protection bought, for a hedge), shape (positions,). 0 marks a candidate."""
        return self.numbers("exposure")

    @cached_property
    def total_exposure(self) -> float:
        """Today's budget: the exposure of everything but hedges."""
        return float(self.exposure[self.in_budget].sum())

    @cached_property
    def reference_exposure(self) -> Floats:
        """The positive exposure that x = 1 stands for: as given, else today's size, else the mean held exposure."""
        size = np.abs(self.exposure)
        held = size[(size > 0) & self.in_budget]
        given = self.numbers("reference_exposure")
        return np.where(np.isnan(given), np.where(size > 0, size, held.mean() if held.size else np.nan), given)

    @cached_property
    def reference_face(self) -> Floats:
        """The face amount at x = 1, shape (positions,); NaN for cash, and for a bond with neither a par nor a price.

        It is in proportion to `par`, or else the market value over `price`, as for a candidate, which holds no par
        today. What is not paid for, such as a hedge, is sized by its notional, which is its face.
        """
        par = self.numbers("par")
        price = self.numbers("price")
        with np.errstate(divide="ignore", invalid="ignore"):
            by_price = np.where(price > 0, 100 / price, np.nan)
            per_value = np.where((self.exposure != 0) & ~np.isnan(par), par / self.exposure, by_price)
        return self.reference_exposure * np.select([~self.is_dealt, self.in_budget], [np.nan, per_value], 1.0)

    @cached_property
    def reference_par(self) -> Floats:
        """What recovery counts on at x = 1, in money: the `reference_face`, or else the reference exposure."""
        return np.where(np.isnan(self.reference_face), self.reference_exposure, self.reference_face)

    @cached_property
    def dealt_par(self) -> Floats:
        """What orders and lots count on at x = 1: the `reference_par`, in the currency that the file gave par in."""
        return self.reference_par / np.nan_to_num(self.numbers(PAR_RATE), nan=1.0)

    @cached_property
    def today(self) -> Floats:
        """Today's holdings x."""
        return self.exposure / self.reference_exposure

    def hedges_on(self, rows: Flags) -> Flags:
        """The protection on the obligors of `rows`."""
        return self.is_hedge & self.of_same_obligor(rows)

    def obligor_numbers(self, field: str) -> Floats:
        """A numeric field by obligor, (obligors,); NaN where all its positions are blank or cash."""
        return self.per_obligor(np.where(self.has_credit, self.numbers(field), np.nan), field)

    def mean_of_bonds(self, figures: Floats, sizes: Floats) -> Floats:
        """For each position, the mean of `figures` over its obligor's bonds by their `sizes`; NaN if none has one."""
        index = self.obligor_index
        known = self.is_debt & ~np.isnan(figures)
        sizes = np.where(known, sizes, 0.0)
        # Measured from the first, so that bonds with one figure give exactly that.
        first = self.first_of_obligors(figures, known, np.nan)[index]
        with np.errstate(invalid="ignore"):
            rise = np.bincount(index, sizes * np.nan_to_num(figures - first)) / np.bincount(index, sizes)
        return first + rise[index]

    def refuse_unless_slight(self, wrong: Flags, field: str, problem: str) -> None:
        """`refuse`, unless the positions that are `wrong` are together of next to no weight."""
        if not is_negligible(wrong, self.reference_exposure):
            self.refuse(wrong, field, problem)

    def loss_given(self, lgd: Floats) -> Floats:
        """Money lost in default at x = 1 with these LGDs: the value at stake less the recovery. NaN where they are."""
        return np.where(self.has_credit, lgd * self.claim + (self.credit_exposure - self.claim), 0.0)
