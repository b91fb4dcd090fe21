"""What every sampler is: a way to choose a proposal for a model, and the proposal's way to draw from it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.notes import Notes
from cvar_opt.common.sizes import CHUNK_CELLS
from cvar_opt.errors import InputError
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag

# What is drawn at once stays in cache. A change to this changes the scenarios of every seed.
_DRAWN_CELLS = 2**17


@dataclass(frozen=True, eq=False)
class Aim:
    """The losses that sampling should make common: those of `holdings` beyond their VaR at `alpha`.

    A `threshold`, in money, takes the place of VaR.
    """

    holdings: Floats
    alpha: float
    threshold: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class SamplingGoal:
    """What an optimizer will ask of one model's scenarios. Holdings are multiples x, shape (positions,).

    Attributes:
        levels: those of the CVaRs that are minimised or limited, the main one first.
        broad: holdings spread over everything that may be bought.
        benchmark: the risk is that of the holdings less these, which are zeros where there is no benchmark.
        needs_mild_scenarios: what makes scenarios outside today's tail matter, as "the hedge CDS1".
    """

    levels: Sequence[float]
    shortfall: Shortfall | None
    broad: Floats
    benchmark: Floats
    needs_mild_scenarios: str | None


class Draws(NamedTuple):
    """Factors (draws, factors), int16 outcomes (draws, obligors) and the logarithms of their likelihood ratios."""

    factors: Floats
    outcomes: Integers
    log_ratios: Floats


class Proposal(ABC):
    """A fixed law to draw a model's scenarios from. It holds no random state, and can be pickled.

    `is_on_lines` says that its factors follow the tail's edge, so that half as many scenarios show as much.
    """

    model: CreditModel
    notes = Notes()
    is_on_lines = False

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        """One block of `size` scenarios, in chunks of about `chunk_rows`."""

    def factor_density(self, factors: Floats) -> Floats | None:
        """The log density of the factors drawn against the standard normal, at `factors`; None if it is not known."""
        return None

    def block_sizes(self, count: int) -> list[int]:
        """How `count` scenarios are cut into blocks, each drawn from a random stream of its own."""
        return split(count, block_rows(self.model))

    def batches(self, count: int) -> Integers | None:
        """For each of `count` scenarios a label, shared by those that depend on each other; None if none do."""
        return None


class Aiming(ABC):
    """A sampler's way to an optimum that is yet to be found: the optimizer solves each pilot and reports back."""

    rounds = 0

    def pilots(self) -> Iterator[ScenarioSet]:
        """At most `rounds` small samples, each aimed by what `aim_at` was last told."""
        return iter(())

    def aim_at(self, optima: Sequence[Floats]) -> bool:
        """Take the last pilot's optimum under each mandate, and say whether the aim has stopped moving."""
        return True

    @abstractmethod
    def proposal(self) -> Proposal:
        """What the final scenarios are drawn from."""


@dataclass(frozen=True)
class _FixedAim(Aiming):
    fixed: Proposal

    def proposal(self) -> Proposal:
        return self.fixed


class Sampler(ABC):
    """A method of choosing a proposal. `name` is its value for `--sampler`.

    One that `follows_the_optimum` has an `aiming` of its own. One that `corrects_the_optimum` has the optimizer's LP
    corrected by a precise gradient, where that helps.
    """

    name: ClassVar[str]
    draws_mild_scenarios: ClassVar[bool] = True
    follows_the_optimum: ClassVar[bool] = False
    corrects_the_optimum: ClassVar[bool] = False

    @abstractmethod
    def proposal(self, model: CreditModel, aim: Aim, seed: np.random.SeedSequence) -> Proposal:
        """The proposal for `aim`. `seed` is for pilot runs."""

    def common_proposal(self, model: CreditModel, aims: Sequence[Aim], seed: np.random.SeedSequence) -> Proposal:
        """One proposal that serves all `aims`. Unless a sampler knows better, that for the mean of their holdings."""
        return self.proposal(model, replace(aims[0], holdings=np.mean([aim.holdings for aim in aims], axis=0)), seed)

    def aiming(self, model: CreditModel, goal: SamplingGoal, samples: int, seed: np.random.SeedSequence) -> Aiming:
        """How to aim `samples` scenarios for an optimizer. Unless a sampler knows better, at today's book."""
        if goal.needs_mild_scenarios and not self.draws_mild_scenarios:
            raise InputError(
                f"The {self.name} sampler draws no mild scenarios, and the optimizer needs them for "
                f"{goal.needs_mild_scenarios}. Use {flag('sampler', 'adaptive')}."
            )
        return _FixedAim(self.proposal(model, Aim(model.portfolio.today - goal.benchmark, goal.levels[0]), seed))


def split(count: int, most: int) -> list[int]:
    """`count` as pieces of `most`, and the remainder."""
    return [min(most, count - start) for start in range(0, count, most)]


def block_rows(model: CreditModel) -> int:
    """How many draws make one thread's task, which has its own random stream and is held whole."""
    return int(np.clip(CHUNK_CELLS // len(model.portfolio), 256, 4096))


def chunk_rows(model: CreditModel) -> int:
    """How many draws to work on at once, so that their arrays stay in cache."""
    planes = 8 if model.law is Law.CATEGORICAL else 1
    return max(_DRAWN_CELLS // (planes * len(model.portfolio.obligors)), 8)


def pass_rows(model: CreditModel) -> int:
    """How many draws to give kernels that go a row at a time, so that the Python between them costs little."""
    return 4 * chunk_rows(model)


def counting_holdings(model: CreditModel, holdings: Floats) -> Floats:
    """Holdings whose loss counts the defaults among the obligors on which `holdings` would lose.

    Where VaR is 0 every default adds to CVaR, and a twist on the loss would show only those of the largest obligors.
    Needed by `sampler_heuristics`: VaR of zero, many names.
    """
    on_default = model.obligor_losses(np.zeros((1, len(model.factor_names))), holdings)[0, -1]
    return holdings / np.where(on_default > 0, on_default, np.inf)[model.portfolio.obligor_index]


def child_seed(seed: np.random.SeedSequence, *keys: int) -> np.random.SeedSequence:
    """The independent stream numbered `keys` under `seed`. Unlike `spawn`, asking twice gives the same one."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *keys))
