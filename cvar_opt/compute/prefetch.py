"""A hint to the processor, for kernels that jump about in an array larger than its cache."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def hint(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = context.make_array(array)(context, builder, arguments[0]).data
        offset = context.cast(builder, arguments[1], index, types.intp)
        address = builder.bitcast(builder.gep(first, [offset]), cgutils.voidptr_t)
        to_read, to_keep, is_data = map(cgutils.int32_t, (0, 3, 1))
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, to_read, to_keep, is_data])
        return context.get_dummy_value()

    return types.none(array, index), hint


# In a kernel, `prefetch(array, index)` starts to load that cell of a contiguous array. It changes no result.
prefetch = cast(Callable[[np.ndarray, int], None], intrinsic(_prefetch))
