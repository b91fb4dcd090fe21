"""How a kernel, and the kernels that it calls, become machine code.

numba optimises a called function, makes machine code and a Python wrapper of it, and then does all that again in each
caller. Here a called kernel is only translated, and the kernel that Python calls is optimised once, as a whole. It
keeps its own copy of all that it calls, so its rounding cannot depend on what else was compiled or came from the cache.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.extending import intrinsic


class _Whole(JITCodeLibrary):
    """The code of a kernel that Python calls."""

    def _optimize_final_module(self) -> None:
        # Copies under a shared name would all give way to the first that was loaded.
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        super()._optimize_final_module()


class _Part(_Whole):
    """The code of a kernel that a kernel calls."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Compiler(compiler.Compiler):
    """numba's compiler, writing to one of the two libraries above."""

    def define_pipelines(self) -> Any:
        library = _Part if self.state.flags.no_compile else _Whole
        self.state.library = library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


def type_in_kernels(function: Callable[..., Any], options: dict[str, Any], fixed: list[int]) -> Any:
    """numba's type for `function` where a kernel calls it. The arguments at the places `fixed` are compiled in."""
    parts: dict[tuple[Any, ...], Any] = {}

    def typed(typing_context: Any, *given: Any) -> Any:
        arguments = tuple(
            types.Omitted(kind.literal_value) if place in fixed else types.unliteral(kind)
            for place, kind in enumerate(given)
        )
        if arguments not in parts:
            parts[arguments] = _translated(function, options, arguments)
        part = parts[arguments]

        def call(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            context.add_linking_libs([part.library])
            return context.call_internal(builder, part.fndesc, part.signature, cgutils.unpack_tuple(builder, *packed))

        return part.signature.return_type(types.StarArgTuple.from_types(given)), call

    called = intrinsic(prefer_literal=bool(fixed))(typed)
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(called)


def _translated(function: Callable[..., Any], options: dict[str, Any], arguments: tuple[Any, ...]) -> Any:
    flags: Any = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = flags.no_cpython_wrapper = flags.forceinline = True
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, pipeline_class=Compiler)
