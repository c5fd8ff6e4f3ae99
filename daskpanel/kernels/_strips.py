"""Operations across the lanes of a strip, and arrays whose views cost nothing to make."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from daskpanel.kernels._lanes import STRIP, _address, _call, _integers


def _rotation(by: int) -> Any:
    @intrinsic
    def rotate(_: Any, strip: Any) -> Any:
        """Lane i becomes lane i + `by`, round the end."""
        lanes = _integers([(lane + by) % STRIP for lane in range(STRIP)])
        return strip(strip), lambda _, builder, __, values: builder.shuffle_vector(*values, *values, lanes)

    return rotate


rotate_1, rotate_2, rotate_3, rotate_4 = map(_rotation, range(1, 5))


@intrinsic
def totals(_: Any, strips: Any) -> Any:
    """From a tuple of STRIP strips, the strip of their sums. Each is added up in the same order."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        parts = [builder.extract_value(values[0], i) for i in range(STRIP)]
        # Each step interleaves runs of two strips' partial sums, as one shuffle can on any processor.
        for low in ([0, 8, 2, 10, 4, 12, 6, 14], [0, 1, 8, 9, 4, 5, 12, 13], [0, 1, 2, 3, 8, 9, 10, 11]):
            run = STRIP // len(parts)
            halves = _integers(low), _integers([lane + run for lane in low])
            parts = [
                builder.fadd(*(builder.shuffle_vector(a, b, half) for half in halves))
                for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        return parts[0]

    return strips.dtype(strips), emit


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Ask for the cache line of this flat position. One beyond the array does no harm."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *values), ir.IntType(8).as_pointer())
        read, keep, data = map(ir.IntType(32), (0, 3, 1))
        _call(builder, "prefetch.p0", ir.VoidType(), [address, read, keep, data])
        return context.get_dummy_value()

    return types.none(array, types.int64), emit


@intrinsic
def borrowed(_: Any, arrays: Any) -> Any:
    """The tuple's arrays without their reference counts, which each slice or view would change atomically.

    They are valid for as long as the originals are: a kernel's arguments always, and others until `release`.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        found = values[0]
        for i, kind in enumerate(arrays):
            array = context.make_array(kind)(context, builder, builder.extract_value(found, i))
            array.meminfo = array.meminfo.type(None)
            found = builder.insert_value(found, array._getvalue(), i)
        return found

    return arrays(arrays), emit


@intrinsic
def release(_: Any, owner: Any) -> Any:
    """numba frees an array after its last use, and this is one."""
    return types.none(owner), lambda context, *_: context.get_dummy_value()
