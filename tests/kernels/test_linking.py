"""A kernel gives the same whether Python or another kernel calls it, with or without arguments that are compiled in."""

import pickle

import numpy as np

from cvar_opt.compute.compile import Fixed, kernel
from cvar_opt.compute.elementary import exp


@kernel
def _power(choice: Fixed, x: float) -> float:
    if choice == 1:
        return x
    return x * x


@kernel
def _plus_square(choice: Fixed, x: float) -> float:
    return _power(choice, x) + _power(2, x)


def test_each_value_of_a_fixed_argument_takes_its_own_branch():
    assert [_plus_square(choice, 3.0) for choice in (1, 2, np.int64(1))] == [12, 18, 12]
    assert not _power.dispatcher.signatures


def test_a_kernel_travels_to_other_processes_by_its_name():
    assert pickle.loads(pickle.dumps(exp)) is exp
