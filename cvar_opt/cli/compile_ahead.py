"""On a first run, a second process compiles the kernels that the job will need later, and leaves them in the cache.

numba compiles one kernel at a time in a process. Whatever is not ready in time, the job compiles itself, so a stale
entry here can only cost time.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from typing import Any

import numba
import numpy as np

from cvar_opt.compute.compile import while_compiling
from cvar_opt.compute.processes import process_count

# The later half of an ordinary optimization, by time to compile. An argument is a numpy type and its number of axes.
# The last few are against the job's order, so that the two processes meet and do not compile the same ones abreast.
LATER_KERNELS = {
    "lp.core.tails._tail": "f8:1 f8:1",
    "sampling.adaptive.guided._guide": "f8:3 f8:3 f8:1 f8:1 f8:1 u8:0 f8:4 i2:2 f8:1",
    "lp.start.normal._backward": "f8:1 i8:1 i8:1 f8:1",
    "lp.start.normal._forward": "f8:1 i8:1 i8:1 f8:2",
    "lp.start.normal._factorise": "f8:1 i8:1 i8:1",
    "lp.start.normal._add_squares": "u4:1 u4:1 f8:1 f8:1 i8:1 f8:1",
    "lp.start.normal._join": "i8:1 i8:1 i8:1 i8:1 i8:0 b1:1",
    "lp.start.smoothed_cvar._tail_shares": "f8:1 f8:1 f8:0 f8:0 f8:1",
}


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Start that process when a kernel is first compiled, if there is a thread and memory to spare."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start_once() -> AbstractContextManager[None]:
        if not helpers and process_count(2) == 2:
            helpers.append(_started())
        return nullcontext()

    try:
        with while_compiling(start_once):
            yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


def _started() -> subprocess.Popen[bytes]:
    # It imports from this process's path alone, and never from the user's folder.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    nowhere = subprocess.DEVNULL
    command = [sys.executable, "-P", "-m", __name__]
    return subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)


def later_kernels() -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """numba's dispatcher of each, and the types of its arguments."""
    for path, arguments in LATER_KERNELS.items():
        module, _, name = path.rpartition(".")
        yield getattr(import_module(f"cvar_opt.{module}"), name).dispatcher, tuple(map(_type, arguments.split()))


def _type(argument: str) -> Any:
    code, _, axes = argument.partition(":")
    return numba.typeof(np.zeros((1,) * int(axes), code)[()])


if __name__ == "__main__":
    gc.disable()  # It lives for seconds, and a tenth of those would go on collecting.
    for dispatcher, signature in later_kernels():
        dispatcher.compile(signature)
