"""Several doubles as one value inside a kernel, which the compiler then keeps in vector registers.

A plain loop over lanes goes through memory at every operation, which is several times too slow for a recursion.
Vectors of one width take + - * /, also with a number, and round as numbers do. Nothing checks bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"coverlab.vector{width}")


def _doubles(kind: _Vector) -> Any:
    return ir.VectorType(ir.DoubleType(), kind.width)


register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _doubles(kind)))


def _among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _Vector)), None)


def _pick(builder: Any, value: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INDEX, len(places)), places))


def _widened(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    vector = signature.return_type

    def widen(value: Any, kind: Any) -> Any:
        number = context.cast(builder, value, kind, types.float64)
        return _pick(builder, builder.insert_element(_doubles(vector)(None), number, _INDEX(0)), [0] * vector.width)

    return [x if kind == vector else widen(x, kind) for x, kind in zip(values, signature.args, strict=True)]


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, vector = signature.args[0], _among(signature.return_type, *signature.args)
    assert (kind.dtype, kind.ndim, kind.layout) == (types.float64, 2, "C")
    array = context.make_array(kind)(context, builder, values[0])
    place = cgutils.get_item_pointer(context, builder, kind, array, values[1:3])
    return builder.bitcast(place, _doubles(vector).as_pointer())


def of_width(width: int) -> tuple[Any, Any]:
    """The two ways to make a vector, for a power of two.

    `load(array, row, column)` is `array[row, column : column + width]`. `spread(number)` has it in every lane.
    """
    vector = _Vector(width)

    def load(_: Any, array: Any, row: Any, column: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature, values), align=8)

        return vector(array, types.intp, types.intp), build

    def spread(_: Any, number: Any) -> Any:
        return vector(number), lambda *arguments: _widened(*arguments)[0]

    return intrinsic(load), intrinsic(spread)


@intrinsic
def _store(_: Any, array: Any, row: Any, column: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, signature, values), align=8)

    return types.void(array, types.intp, types.intp, vector), build


@intrinsic
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    vector = _among(a, b, c)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_doubles(vector), [_doubles(vector)] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{vector.width}f64")
        return builder.call(function, _widened(context, builder, signature, values))

    return vector(a, b, c), build


@intrinsic
def _if_above(_: Any, a: Any, b: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, value = _widened(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", a, b), value, value.type(None))

    return _among(a, b, value)(a, b, value), build


@intrinsic
def _total(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, size = values[0], vector.width
        while size := size // 2:
            value = builder.fadd(*(_pick(builder, value, list(range(first, first + size))) for first in (0, size)))
        return builder.extract_element(value, _INDEX(0))

    return types.float64(vector), build


def _define(operation: Any, instruction: str) -> None:
    def result(a: Any, b: Any) -> Any:
        return _among(a, b)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_widened(context, builder, signature, values))

    type_callable(operation)(lambda context: result)
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(operation, *kinds)(build)


for _each in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"), (operator.truediv, "fdiv")):
    _define(*_each)

store: Any = _store
"""`store(array, row, column, vector)` writes where `load` reads."""
fused: Any = _fused
"""`fused(a, b, c)` is `a * b + c`, with one rounding where the CPU can."""
if_above: Any = _if_above
"""`if_above(a, b, value)` has `value` in the lanes where `a > b`, and zero in the others."""
total: Any = _total
"""`total(vector)` is the sum of its lanes, always in the same order."""
