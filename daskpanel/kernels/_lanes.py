"""A SIMD value for kernels: LANES floats that arithmetic treats as one.

LLVM unrolls a short loop of fixed length before it tries to vectorise it, and then leaves it scalar. With
this type a kernel is written as if for one unit, and runs on LANES of them at once on any processor.

`as_lanes(array)` views a float array whose last axis has length LANES as an array of such values. They
mix with floats in + - * /. A comparison gives 1.0 or 0.0 in each lane, so * is "and".
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_cast, models, overload, register_model

LANES = 16

# For annotations: one such value, or an array of them. They exist only inside kernels.
Lanes = Any

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSE = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * LANES)


@lower_cast(types.Float, _LANES)
@lower_cast(types.Integer, _LANES)
def _broadcast(context: Any, builder: Any, source: Any, _: Any, value: Any) -> Any:
    first = builder.insert_element(
        _constant(0.0), context.cast(builder, value, source, types.float64), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _call(builder: Any, name: str, result: Any, arguments: list[Any], flags: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"),
        arguments,
        fastmath=flags,
    )


def _define(operators: tuple[Any, ...], emit: Callable[[Any, Any, Any], Any]) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _LANES(_LANES, _LANES), lambda _, builder, __, values: emit(builder, *values)

    def select(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if _LANES in (left, right) else None

    select.__annotations__ = {}  # numba wants the signature that the lambda has
    for each in operators:
        overload(each)(select)


def _comparison(sign: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.select(
        builder.fcmp_ordered(sign, a, b), _constant(1.0), _constant(0.0)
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
        return builder.select(builder.fcmp_ordered("!=", values[0], _constant(0.0)), values[1], values[2])

    return _LANES(_LANES, _LANES, _LANES), emit


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _LANES(_LANES), lambda _, __, ___, values: values[0]


@intrinsic
def root(_: Any, value: Any) -> Any:
    """The square root."""
    return _LANES(_LANES), lambda _, builder, __, values: _call(builder, "sqrt", _VECTOR, list(values))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over lanes."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _call(
            builder, "vector.reduce.fadd", ir.DoubleType(), [ir.DoubleType()(-0.0), values[0]], ("reassoc",)
        )

    return types.float64(_LANES), emit


@intrinsic
def as_lanes(_: Any, array: Any) -> Any:
    if not (
        isinstance(array, types.Array)
        and array.dtype == types.float64
        and array.layout == "C"
        and array.ndim > 1
    ):
        return None
    result = types.Array(_LANES, array.ndim - 1, "C", readonly=not array.mutable, aligned=False)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        view = context.make_array(result)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=context.get_constant(types.intp, 8 * LANES),
            meminfo=source.meminfo,
            parent=source.parent,
        )
        context.nrt.incref(builder, result, view._getvalue())
        return view._getvalue()

    return result(array), emit
