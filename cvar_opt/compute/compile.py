"""The decorators that compile kernels: serial, free of the GIL, and cached on disk where a cache can be written."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property, update_wrapper
from types import FunctionType
from typing import Annotated, Any, TypeVar, cast

from numba import jit, types
from numba.core import event
from numba.extending import intrinsic

from cvar_opt.common.log import log_fallback
from cvar_opt.compute import linking
from cvar_opt.compute.kernel_cache import KernelCache, source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning, which full fastmath would drop.
_VECTOR_FLAGS = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_SETTINGS = source_digest(__file__) + source_digest(linking.__file__)

# The type of an argument that chooses among a kernel's branches. Each small whole number gets a kernel of its own, so a
# job compiles only the branches that it takes. A kernel that passes it on must have it as `Fixed` too.
Fixed = Annotated[int, "compiled in"]


class _CompiledIn:
    """A `Fixed` argument on its way to numba, which drops dead branches only for an argument that was omitted."""

    def __init__(self, value: int) -> None:
        self._numba_type_ = types.Omitted(int(value))


class _Kernel:
    """A function that is compiled when Python first calls it, or as a part of the kernel that calls it."""

    def __init__(self, function: FunctionType, fastmath: set[str]) -> None:
        update_wrapper(self, function)
        source_digest(function.__code__.co_filename)
        self.py_func = function
        self._options: dict[str, Any] = {**_OPTIONS, "fastmath": fastmath}
        self._fixed = [place for place, kind in enumerate(function.__annotations__.values()) if kind is Fixed]

    def __call__(self, *arguments: Any) -> Any:
        passed = list(arguments)
        for place in self._fixed:
            passed[place] = _CompiledIn(passed[place])
        return self.dispatcher(*passed)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    @cached_property
    def dispatcher(self) -> Any:
        dispatcher = jit(pipeline_class=linking.Compiler, **self._options)(self.py_func)
        try:
            dispatcher._cache = KernelCache(self.py_func, _SETTINGS)
        except RuntimeError as error:  # No folder for the cache is writable.
            log_fallback("The next run will compile a kernel again", error)
        return dispatcher

    @cached_property
    def _numba_type_(self) -> Any:
        return linking.type_in_kernels(self.py_func, self._options, self._fixed)


def kernel(function: Function) -> Function:
    """Compile with floating-point operations in the order written."""
    return cast(Function, _Kernel(cast(FunctionType, function), fastmath={"contract"}))


def vector_kernel(function: Function) -> Function:
    """Compile with sums and products free to be reordered across vector lanes."""
    return cast(Function, _Kernel(cast(FunctionType, function), fastmath=_VECTOR_FLAGS))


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

    LLVM stops at 256 bits unless the function asks for more, and numba has no option to ask. Such a kernel stays
    a function of its own, since its caller would not keep the request.
    """

    def mark(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.discard("alwaysinline")
        builder.function.attributes.add("noinline")
        # llvmlite's own `add` admits only the attributes that it lists.
        if isinstance(builder.function.attributes, set):
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), mark
