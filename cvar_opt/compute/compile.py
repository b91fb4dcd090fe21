"""The decorators that compile kernels: serial, free of the GIL, and cached on disk where a cache can be written."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from types import FunctionType
from typing import Any, TypeVar, cast

from numba import njit, types
from numba.core import event
from numba.extending import intrinsic

from cvar_opt.compute.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning, which full fastmath would drop.
_VECTOR_FLAGS = {"reassoc", "contract", "nsz", "arcp"}


def _compiled(function: Function, fastmath: set[str]) -> Function:
    # A kernel that is called, and not inlined, exists in two builds that round differently. Which of them runs would
    # depend on whether it came from the cache, so a first run would differ from the rest.
    compiled: Any = njit(nogil=True, error_model="numpy", fastmath=fastmath, forceinline=True)(function)
    with suppress(RuntimeError, OSError):  # No folder for the cache is writable, or the source is in no file.
        compiled._cache = KernelCache(cast(FunctionType, function), __file__)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile with floating-point operations in the order written."""
    return _compiled(function, fastmath={"contract"})


def vector_kernel(function: Function) -> Function:
    """Compile with sums and products free to be reordered across vector lanes."""
    return _compiled(function, fastmath=_VECTOR_FLAGS)


class _Compiling(event.Listener):
    """Holds `notice` open from the start of the outermost compilation to its end. numba compiles one at a time."""

    def __init__(self, notice: Callable[[], AbstractContextManager[Any]]) -> None:
        self._notice = notice
        self._open = ExitStack()
        self._depth = 0

    def on_start(self, event: event.Event) -> None:
        self._depth += 1
        if self._depth == 1:
            self._open.enter_context(self._notice())

    def on_end(self, event: event.Event) -> None:
        self._depth -= 1
        if not self._depth:
            self._open.close()


def while_compiling(notice: Callable[[], AbstractContextManager[Any]]) -> AbstractContextManager[Any]:
    """Within this, `notice()` is entered for as long as a kernel is being compiled."""
    return event.install_listener("numba:compile", _Compiling(notice))


def _without_arguments(definition: Callable[[Any], Any]) -> Callable[[], None]:
    return cast(Callable[[], None], intrinsic(definition))


@_without_arguments
def wide_vectors(typing_context: Any) -> Any:
    """Call this in a kernel bound by arithmetic to let its loops use 512-bit vectors, where the processor has them.

    LLVM stops at 256 bits unless the function asks for more, and numba has no option to ask.
    """

    def mark(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own `add` admits only the attributes that it lists.
        if isinstance(builder.function.attributes, set):
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), mark
