"""Eight numbers at a time, in the processor's vector registers.

The compiler vectorises a loop by adding checks for overlapping arrays, and a remainder. On the few
dozen candidates of a selection, those cost more than the arithmetic. So those loops are written as

    for k in range(0, count, LANES):
        store(y, k, load(y, k) + a * load(x, k))

on rows that are padded to a multiple of `LANES`. A value from `load` takes + − × /, also with a
plain number. The compiled forms of the functions below work on any processor.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from ma_gym.common.arrays import Floats

LANES = 8
VECTOR = ir.VectorType(ir.DoubleType(), LANES)

Lanes = Any  # (LANES,) numbers. Without the compiler it is an array.


class LanesType(types.Type):
    """What numba calls such a value."""

    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, VECTOR)


@register_jitable
def padded(count: int) -> int:
    """The length of a row that has room for `count` entries."""
    return count + -count % LANES


def load(row: Floats, start: int) -> Lanes:
    """The entries of a contiguous `row` from `start` on."""
    return row[start : start + LANES].copy()


@overload(load, strict=False)
def _compiled_load(row: Any, start: Any) -> Any:
    return lambda row, start: _load(row, start)


def store(row: Floats, start: int, values: Lanes) -> None:
    """Set those entries."""
    row[start : start + LANES] = values


@overload(store, strict=False)
def _compiled_store(row: Any, start: Any, values: Any) -> Any:
    return lambda row, start, values: _store(row, start, values)


def minimum(a: Lanes, b: Lanes) -> Lanes:
    """The lower of the two, in each lane."""
    return np.minimum(a, b)


def maximum(a: Lanes, b: Lanes) -> Lanes:
    """The higher of the two, in each lane."""
    return np.maximum(a, b)


def is_below(a: Lanes, b: Lanes) -> Lanes:
    """1 in the lanes where a < b, and 0 in the others."""
    return np.less(a, b) * 1.0


def constant(value: Any, kind: Any = VECTOR) -> Any:
    """`value` in every lane, for the compiler."""
    return ir.Constant(kind, [value] * LANES)


def _define(function: Callable[..., Any], build: Callable[[Any, Any, Any], Any]) -> None:
    """Compile `function` of two values, of which one may be a plain number, by `build`."""

    @intrinsic
    def apply(typing_context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return build(builder, *(_spread(context, builder, *pair) for pair in pairs))

        return LanesType()(a, b), generate

    @overload(function, strict=False)
    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if LanesType() in (a, b) else None


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == LanesType():
        return value
    number, index = context.cast(builder, value, kind, types.float64), ir.IntType(32)
    first = builder.insert_element(constant(0.0), number, index(0))
    return builder.shuffle_vector(first, first, constant(0, ir.VectorType(index, LANES)))


_FUSED = ("contract",)  # A product and a sum may be rounded once.
_define(operator.add, lambda code, a, b: code.fadd(a, b, flags=_FUSED))
_define(operator.sub, lambda code, a, b: code.fsub(a, b, flags=_FUSED))
_define(operator.mul, lambda code, a, b: code.fmul(a, b, flags=_FUSED))
_define(operator.truediv, lambda code, a, b: code.fdiv(a, b))
_define(minimum, lambda code, a, b: code.select(code.fcmp_ordered("<", a, b), a, b))
_define(maximum, lambda code, a, b: code.select(code.fcmp_ordered(">", a, b), a, b))
_define(is_below, lambda code, a, b: code.uitofp(code.fcmp_ordered("<", a, b), VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), VECTOR.as_pointer())


@intrinsic
def _load(typing_context: Any, row: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=8)

    return LanesType()(types.float64[::1], types.int64), generate


@intrinsic
def _store(typing_context: Any, row: Any, start: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(types.float64[::1], types.int64, LanesType()), generate
