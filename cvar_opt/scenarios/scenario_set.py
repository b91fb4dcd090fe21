"""Weighted scenarios: the one value that passes from samplers and importers to risk measures and the optimizer."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers, like
from cvar_opt.common.checks import check_count
from cvar_opt.common.horizons import Span, read_span
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.scenarios.loss_matrix import LossMatrix, MemoryMatrix


class ScenarioSet:
    """Losses per position in each scenario, with one likelihood ratio per scenario.

    Args:
        losses: scenarios × positions, a numpy array, scipy.sparse matrix or DataFrame (whose columns become the ids).
            Money lost per unit of holding; a gain is negative. It is not copied, so leave it unchanged.
        likelihood_ratios: shape (scenarios,), ones by default. Scenario j has probability h_j / total_scenarios.
            They are never normalised, and need not average one.
        ids: a label for each position. Positions match a portfolio by these.
        batches: a label for each scenario. Scenarios with different labels are independent, which error bars rely on.
            By default all are.
        total_scenarios: the number drawn, where `losses` holds only the tail of them.
        expected_losses: shape (positions,), money at x = 1: the expected loss of each position under the model that
            drew the scenarios. Returns are net of it. By default it is the portfolio's PD × LGD.
        omitted: the ids for which the source has nothing. Their columns are zeros, which do not mean riskless.
        is_for_optimizer: whether cvar-opt drew them to measure every book that an optimizer may choose, and not
            today's alone.
        horizon: the span of the losses, as "1m" or in years, if it is known. It makes expected returns yearly.
        pd_horizon: the span of the portfolio's own PDs, needed beside a horizon other than a year.
        notes: where the scenarios came from.
    """

    def __init__(
        self,
        losses: Any,
        *,
        likelihood_ratios: ArrayLike | None = None,
        ids: Iterable[object] | None = None,
        batches: ArrayLike | Sequence[str] | pd.Series | None = None,
        total_scenarios: int | None = None,
        expected_losses: ArrayLike | None = None,
        omitted: Iterable[object] = (),
        is_for_optimizer: bool = False,
        horizon: Span | None = None,
        pd_horizon: Span | None = None,
        notes: Notes | None = None,
    ) -> None:
        if ids is None and isinstance(losses, pd.DataFrame):
            ids = losses.columns
        self.matrix = losses if isinstance(losses, LossMatrix) else _checked_matrix(losses)
        count, positions = self.matrix.shape
        self.likelihood_ratios = _checked_ratios(like(likelihood_ratios, losses), count)
        self.ids = None if ids is None else _checked_ids(ids, positions)
        if isinstance(losses, pd.DataFrame):
            _check_column_order(self.ids or (), tuple(map(str, losses.columns)))
        self.batches = None if batches is None else _per_scenario("batches", np.asarray(like(batches, losses)), count)
        self.total_scenarios = (
            count if total_scenarios is None else check_count("total_scenarios", total_scenarios, count)
        )
        self.omitted = _checked_omitted(omitted, self.ids)
        self.is_for_optimizer = is_for_optimizer
        self.horizon = read_span("horizon", horizon)
        self.pd_horizon = read_span("pd-horizon", pd_horizon)
        self.notes = notes or Notes()
        self.expected_losses = (
            None if expected_losses is None else _checked_expected(expected_losses, self.ids, positions)
        )

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __repr__(self) -> str:
        return f"ScenarioSet({len(self):,} scenarios × {self.matrix.shape[1]:,} positions)"

    @cached_property
    def losses(self) -> Any:
        """The numpy or CSR array of losses. A large set is joined from its blocks; `LimitError` if that cannot fit."""
        return self.matrix.whole()

    @cached_property
    def probabilities(self) -> Floats:
        """h_j / total_scenarios, shape (scenarios,)."""
        return self.likelihood_ratios / self.total_scenarios

    @cached_property
    def batch_index(self) -> Integers:
        """The batches numbered from 0 in order of appearance, shape (scenarios,)."""
        return np.arange(len(self)) if self.batches is None else pd.factorize(self.batches, use_na_sentinel=False)[0]

    @property
    def is_complete(self) -> bool:
        """Whether every scenario drawn is here, not the tail alone."""
        return self.total_scenarios == len(self)

    @property
    def is_weighted(self) -> bool:
        """Whether any likelihood ratio differs from one."""
        return not np.allclose(self.likelihood_ratios, 1, rtol=1e-9, atol=0)

    def reweighted(self, likelihood_ratios: Floats) -> "ScenarioSet":
        """The same losses under other `likelihood_ratios`, shape (scenarios,), as resampling needs."""
        return self.with_losses(self.matrix, likelihood_ratios=likelihood_ratios)

    def with_losses(self, losses: LossMatrix, **changed: Any) -> "ScenarioSet":
        """The same scenarios with these `losses`. Any other argument that is not `changed` stays as it is."""
        arguments: dict[str, Any] = {
            "likelihood_ratios": self.likelihood_ratios,
            "ids": self.ids,
            "batches": self.batches,
            "total_scenarios": self.total_scenarios,
            "expected_losses": self.expected_losses,
            "omitted": self.omitted,
            "is_for_optimizer": self.is_for_optimizer,
            "horizon": self.horizon,
            "pd_horizon": self.pd_horizon,
            "notes": self.notes,
        }
        return ScenarioSet(losses, **(arguments | changed))


def _checked_matrix(losses: Any) -> MemoryMatrix:
    try:
        if np.iscomplexobj(losses):
            raise TypeError("they are complex")
        if sparse.issparse(losses):
            array = sparse.csr_array(losses, dtype=float)
            array.check_format()  # Kernels trust the column numbers.
        else:
            array = np.ascontiguousarray(
                np.ma.filled(losses.astype(float), np.nan) if np.ma.isMA(losses) else losses, float
            )
    except (TypeError, ValueError) as error:
        raise InputError(f"losses must be numbers, scenarios × positions: {error}") from error
    if array.ndim != 2 or 0 in array.shape:
        raise InputError(f"losses has shape {array.shape}. Give a row per scenario and a column per position.")
    matrix = MemoryMatrix(array)
    if not matrix.is_finite():
        where = sparse.coo_array(array)
        first = np.argmin(np.isfinite(where.data))
        raise InputError(
            f"losses[{where.row[first]}, {where.col[first]}] is {where.data[first]}. Give a finite number."
        )
    return matrix


def _per_scenario(name: str, values: np.ndarray, count: int) -> np.ndarray:
    if values.shape != (count,):
        raise InputError(
            f"{name} has shape {values.shape}, but there are {count:,} scenarios. Give one value for each."
        )
    return values


def _checked_ratios(ratios: ArrayLike | None, count: int) -> Floats:
    if ratios is None:
        return np.ones(count)
    try:
        values = np.asarray(ratios, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"likelihood_ratios must be numbers, one for each scenario: {error}") from error
    _per_scenario("likelihood_ratios", values, count)
    wrong = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if wrong.size:
        raise InputError(
            f"likelihood_ratios[{wrong[0]}] is {values[wrong[0]]:g}. A ratio is a finite number of at least 0; "
            "if these are logarithms, pass their exponentials."
        )
    if not values.any():
        raise InputError("The likelihood ratios are all 0, so no scenario counts. Leave them out for equal weights.")
    return values


def _checked_expected(expected: ArrayLike, ids: tuple[str, ...] | None, positions: int) -> Floats:
    if isinstance(expected, pd.Series) and ids is not None:
        expected = expected.rename(str).reindex(ids)
    values = np.asarray(pd.to_numeric(np.ravel(expected), errors="coerce"), dtype=float)
    if values.shape != (positions,) or not np.isfinite(values).all():
        raise InputError(f"expected_losses needs a finite number for each of the {positions:,} positions.")
    return values


def _checked_ids(ids: Iterable[object], positions: int) -> tuple[str, ...]:
    if isinstance(ids, str):
        raise InputError(f"ids is the text {ids!r}. Give a list, with a label for each position.")
    labels = tuple(map(str, ids))
    if len(labels) != positions:
        raise InputError(f"There are {len(labels):,} ids for {positions:,} positions. Give one for each column.")
    if len(set(labels)) < positions:
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        raise InputError(f"The ids {listing(repeated)} are repeated. Give each position an id of its own.")
    return labels


def _checked_omitted(omitted: Iterable[object], ids: tuple[str, ...] | None) -> tuple[str, ...]:
    labels = tuple(str(label) for label in omitted)
    if unknown := sorted(set(labels).difference(ids or ())):
        raise InputError(f"omitted holds {listing(unknown)}, which ids does not. Give a list of the positions' ids.")
    return labels


def _check_column_order(ids: tuple[str, ...], headers: tuple[str, ...]) -> None:
    """Relabelling columns with their own names in another order would give positions each other's losses."""
    if ids != headers and set(ids) == set(headers):
        raise InputError("ids holds the table's own column names in another order. Leave ids out: they match by name.")
