"""New arrays inside kernels. NumPy's functions would each be compiled anew for every kind of shape and type."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable
from numba.np.arrayobj import _empty_nd_impl


def _result(shape: Any, dtype: Any = None) -> Any:
    return types.Array(
        dtype.dtype if dtype else types.float64, len(shape) if isinstance(shape, types.BaseTuple) else 1, "C"
    )


def _allocator(fill: int | None) -> Callable[..., Any]:
    def allocate(shape: Any, dtype: Any = None) -> Any:
        raise NotImplementedError("only kernels call this")

    type_callable(allocate)(lambda _: _result)

    @lower_builtin(allocate, types.VarArg(types.Any))
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, shape = signature.return_type, signature.args[0]
        sizes = (
            zip(cgutils.unpack_tuple(builder, values[0]), shape, strict=True)
            if isinstance(shape, types.BaseTuple)
            else [(values[0], shape)]
        )
        array = _empty_nd_impl(
            context, builder, kind, [context.cast(builder, *each, types.intp) for each in sizes]
        )
        if fill is not None:
            with cgutils.for_range(builder, array.nitems) as loop:
                value = array.data.type.pointee(fill)
                builder.store(value, builder.gep(array.data, [loop.index]))
        return array._getvalue()

    return allocate


ALLOCATORS = new_empty, new_zeros, new_ones = tuple(map(_allocator, (None, 0, 1)))
