"""SIMD values for kernels: several floats that arithmetic treats as one.

LLVM unrolls a short loop of fixed length before it tries to vectorise it, and then leaves it scalar. With
this type a kernel is written as if for one unit, and runs on LANES of them at once on any processor.

`as_lanes(array)` views a float array whose last axis has length LANES as an array of such values, and
`as_strips` does the same for the narrower STRIP. They mix with floats in + - * /. A comparison gives 1.0 or
0.0 in each lane, so * is "and".
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

LANES = 16
STRIP = 8

# For annotations: one such value, or an array of them. They exist only inside kernels.
Lanes = Any

_FUSE = ("contract",)
_INT32 = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, width: int, number: Any = types.float64) -> None:
        self.width, self.number = width, number
        self.suffix = f"v{width}f{number.bitwidth}"
        super().__init__(f"Lanes_{self.suffix}")

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.number].get_value_type(), kind.width))


def _among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _LanesType)), None)


def _like(vector: Any, value: float) -> Any:
    return ir.Constant(vector.type, [value] * vector.type.count)


def _integers(values: range | list[int]) -> Any:
    return ir.Constant(ir.VectorType(_INT32, len(values)), list(values))


def _repeat(builder: Any, value: Any, width: int) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, width), None), value, _INT32(0))
    return builder.shuffle_vector(first, first, _integers([0] * width))


def _not_zero(builder: Any, vector: Any) -> Any:
    return builder.fcmp_ordered("!=", vector, _like(vector, 0.0))


@lower_cast(types.Float, _LanesType)
@lower_cast(types.Integer, _LanesType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return _repeat(builder, context.cast(builder, value, source, target.number), target.width)


def _call(builder: Any, name: str, result: Any, arguments: list[Any], flags: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments, fastmath=flags
    )


def _define(operators: tuple[Any, ...], emit: Callable[[Any, Any, Any], Any]) -> None:
    """Typed and lowered directly: an overload would compile a function for each operator and pair of types."""

    def result(left: Any, right: Any) -> Any:
        return _among(left, right)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(context.cast(builder, *pair, signature.return_type) for pair in pairs))

    for each in operators:
        type_callable(each)(lambda _: result)
        for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(each, *pair)(lower)


def _comparison(sign: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.select(
        builder.fcmp_ordered(sign, a, b), _like(a, 1.0), _like(a, 0.0)
    )


_define((operator.add, operator.iadd), lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define((operator.sub, operator.isub), lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define((operator.mul, operator.imul), lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define((operator.truediv, operator.itruediv), lambda builder, a, b: builder.fdiv(a, b))
_define((operator.gt,), _comparison(">"))
_define((operator.ge,), _comparison(">="))
_define((operator.eq,), _comparison("=="))


@intrinsic
def where(_: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `condition` is not zero, else `other`. A NaN not taken does no harm."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.select(_not_zero(builder, values[0]), values[1], values[2])

    return condition(condition, condition, condition), emit


def _spreader(kind: _LanesType) -> Any:
    @intrinsic
    def spread(_: Any, value: Any) -> Any:
        """A number in every lane."""
        return kind(kind), lambda _, __, ___, values: values[0]

    return spread


spread, spread_strip = _spreader(_LanesType(LANES)), _spreader(_LanesType(STRIP))
spread_single = _spreader(_LanesType(LANES, types.float32))


@intrinsic
def root(_: Any, value: Any) -> Any:
    """The square root."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _call(builder, f"sqrt.{value.suffix}", values[0].type, list(values))

    return value(value), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over lanes."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        arguments = [ir.DoubleType()(-0.0), values[0]]
        return _call(builder, f"vector.reduce.fadd.{value.suffix}", ir.DoubleType(), arguments, ("reassoc",))

    return types.float64(value), emit


def _bits(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), ir.IntType(64))


@intrinsic
def lane_bits(_: Any, condition: Any) -> Any:
    """An integer with bit i set where lane i is not zero."""
    return types.int64(condition), lambda _, builder, __, values: _bits(
        builder, _not_zero(builder, values[0])
    )


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.cttz(values[0], cgutils.true_bit)


def _has_compress(context: Any) -> bool:
    """Whether numba compiles for AVX-512. Elsewhere LLVM's compress is slow, and with ARM's SVE it is wrong."""
    triple, _, listed = context.codegen().magic_tuple()
    features = set(listed.split(","))
    return (
        triple.startswith("x86_64")
        and "+avx512f" in features
        and not features & {"-avx512f", "-avx2", "-avx"}
    )


def _set_bit_positions(context: Any, builder: Any, byte: Any) -> Any:
    """A vector that starts with the positions of the byte's set bits, from a table."""
    rows = (bytes(bit for bit in range(8) if value >> bit & 1).ljust(8, b"\0") for value in range(256))
    table = context.insert_unique_const(
        builder.module, "set_bit_positions", cgutils.make_bytearray(b"".join(rows))
    )
    row = builder.gep(builder.bitcast(table, ir.VectorType(ir.IntType(8), 8).as_pointer()), [byte])
    return builder.zext(builder.load(row, align=1), ir.VectorType(_INT32, 8))


def _append(
    context: Any, builder: Any, chosen: Any, address: Any, vector: Any, pick: Callable[[int, Any], Any]
) -> Any:
    """Store the `chosen` lanes of `vector` side by side from `address` on, and return their number.

    `pick(start, positions)` gives the eight lanes `start + positions` of the vector.
    """

    def store(packed: Any, at: Any) -> None:
        builder.store(packed, builder.bitcast(at, packed.type.as_pointer()), align=1)

    flags = _not_zero(builder, chosen)
    bits = _bits(builder, flags)
    if _has_compress(context):
        # Packing in a register and storing it whole is far faster than a masked store on some processors.
        name = f"experimental.vector.compress.v{LANES}{'i' if vector.type.element == _INT32 else 'f'}32"
        store(_call(builder, name, vector.type, [vector, flags, vector.type(ir.Undefined)]), address)
    else:
        for start in range(0, LANES, 8):
            byte = builder.and_(builder.lshr(bits, bits.type(start)), bits.type(255))
            store(pick(start, _set_bit_positions(context, builder, byte)), address)
            address = builder.gep(address, [builder.ctpop(byte)])
    return builder.ctpop(bits)


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [position])


@intrinsic
def append_lanes(_: Any, chosen: Any, first: Any, labels: Any, end: Any) -> Any:
    """Write `first` + lane, for the `chosen` lanes, to the int32 `labels` from flat position `end` on.

    Returns how many there are. Up to LANES slots are overwritten.
    """

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def label(start: int, positions: Any) -> Any:
            origin = builder.add(builder.trunc(arguments[1], _INT32), _INT32(start))
            return builder.add(_repeat(builder, origin, positions.type.count), positions)

        address = _address(context, builder, labels, *arguments[2:])
        return _append(context, builder, arguments[0], address, label(0, _integers(range(LANES))), label)

    return types.int64(chosen, types.int64, labels, types.int64), emit


@intrinsic
def append_values(_: Any, chosen: Any, values: Any, numbers: Any, end: Any) -> Any:
    """Like `append_lanes`, for the lanes' single-precision values."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def permute(start: int, positions: Any) -> Any:
            # LLVM makes one instruction of this where the processor has a variable shuffle.
            eight = builder.shuffle_vector(arguments[1], arguments[1], _integers(range(start, start + 8)))
            picked = eight
            for lane in map(_INT32, range(8)):
                value = builder.extract_element(eight, builder.extract_element(positions, lane))
                picked = builder.insert_element(picked, value, lane)
            return picked

        address = _address(context, builder, numbers, *arguments[2:])
        return _append(context, builder, arguments[0], address, arguments[1], permute)

    return types.int64(chosen, values, numbers, types.int64), emit


def _viewer(width: int) -> Any:
    @intrinsic
    def view_as_vectors(_: Any, array: Any) -> Any:
        if not (
            isinstance(array, types.Array)
            and isinstance(array.dtype, types.Float)
            and array.layout == "C"
            and array.ndim > 1
        ):
            return None
        result = types.Array(
            _LanesType(width, array.dtype), array.ndim - 1, "C", readonly=not array.mutable, aligned=False
        )

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            source = context.make_array(array)(context, builder, values[0])
            view = context.make_array(result)(context, builder)
            context.populate_array(
                view,
                data=builder.bitcast(source.data, view.data.type),
                shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
                strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
                itemsize=context.get_constant(types.intp, array.dtype.bitwidth // 8 * width),
                meminfo=source.meminfo,
                parent=source.parent,
            )
            return impl_ret_borrowed(context, builder, result, view._getvalue())

        return result(array), emit

    return view_as_vectors


as_lanes, as_strips = _viewer(LANES), _viewer(STRIP)
