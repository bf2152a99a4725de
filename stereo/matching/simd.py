"""Vectors of numbers for kernels, which the compiler maps to the processor's SIMD registers.

A vector holds LANES floats, or BYTES integers of 8 or 16 bits. These are LLVM's generic vectors,
so they run on any processor. Arithmetic and comparisons work lane by lane, and a plain number on
either side is converted to the vector's type and repeated. Sums and differences of bytes saturate.

`load` and `store` take an index into the flattened array and check no bounds: the plain function
beside each kernel pads the arrays. The compiled cache does not see changes to this file; delete
`__pycache__` after making one.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from relief_core.arrays import Array

LANES, BYTES = 16, 32
CACHE_LINE = 64

_INDEX = ir.IntType(32)
_FLAGS = ("nsz", "arcp", "contract")

Emitter = Callable[[Any, "Vector", Any, Any], Any]


def aligned(*shape: int) -> Array:
    """Empty bytes that start on a line of the cache, so that no vector straddles two."""
    size = math.prod(shape)
    room = np.empty(size + CACHE_LINE, np.uint8)
    return room[-room.ctypes.data % CACHE_LINE :][:size].reshape(shape)


class Vector(types.Type):
    """The Numba type of a vector."""

    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype, self.lanes = dtype, lanes or (LANES if dtype.bitwidth > 16 else BYTES)
        super().__init__(f"Vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.lanes))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    lane = context.cast(builder, value, kind, wanted.dtype)
    first = builder.insert_element(empty, lane, _INDEX(0))
    return _shuffled(builder, first, empty, [0] * wanted.lanes)


def _shuffled(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _shared_type(*kinds: Any) -> Vector | None:
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _is_real(kind: Vector) -> bool:
    return isinstance(kind.dtype, types.Float)


def _llvm(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    lane = "f32" if isinstance(kind.element, ir.FloatType) else str(kind.element)
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}{lane}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _binary(function: Any, emit: Emitter, mask: bool = False) -> None:
    @type_callable(function)
    def typed(_: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            kind = _shared_type(a, b)
            return Vector(types.boolean, kind.lanes) if kind and mask else kind

        return typer

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _shared_type(*signature.args)
        assert kind
        pairs = zip(values, signature.args, strict=True)
        a, b = (_as_vector(context, builder, value, given, kind) for value, given in pairs)
        return emit(builder, kind, a, b)

    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(real: str, whole: str, byte: str = "") -> Emitter:
    def emit(builder: Any, kind: Vector, a: Any, b: Any) -> Any:
        if _is_real(kind):
            return getattr(builder, real)(a, b, flags=_FLAGS)
        if byte and kind.dtype == types.uint8:
            return _llvm(builder, byte, a, b)
        return getattr(builder, whole)(a, b)

    return emit


def _comparison(sign: str) -> Emitter:
    def emit(builder: Any, kind: Vector, a: Any, b: Any) -> Any:
        if _is_real(kind):
            return builder.fcmp_ordered(sign, a, b)
        return (builder.icmp_signed if kind.dtype.signed else builder.icmp_unsigned)(sign, a, b)

    return emit


def _choice(sign: str) -> Emitter:
    compare = _comparison(sign)
    return lambda builder, kind, a, b: builder.select(compare(builder, kind, a, b), a, b)


def _midway(builder: Any, kind: Vector, a: Any, b: Any) -> Any:
    wide = ir.VectorType(ir.IntType(16), kind.lanes)
    one = ir.Constant(wide, [1] * kind.lanes)
    total = builder.add(builder.add(builder.zext(a, wide), builder.zext(b, wide)), one)
    return builder.trunc(builder.lshr(total, one), a.type)


def midway(a: Any, b: Any) -> Any:
    """The mean of two vectors of bytes, rounded up."""
    raise NotImplementedError("only for kernels")


def lesser(a: Any, b: Any) -> Any:
    """The smaller in each lane; `b` where either is NaN."""
    raise NotImplementedError("only for kernels")


def greater(a: Any, b: Any) -> Any:
    """The larger in each lane; `b` where either is NaN."""
    raise NotImplementedError("only for kernels")


for _function, _emit in {
    operator.add: _arithmetic("fadd", "add", "uadd.sat"),
    operator.iadd: _arithmetic("fadd", "add", "uadd.sat"),
    operator.sub: _arithmetic("fsub", "sub", "usub.sat"),
    operator.and_: _arithmetic("", "and_"),
    operator.or_: _arithmetic("", "or_"),
    operator.rshift: _arithmetic("", "lshr"),
    midway: _midway,
    operator.mul: _arithmetic("fmul", "mul"),
    operator.truediv: _arithmetic("fdiv", "sdiv"),
    lesser: _choice("<"),
    greater: _choice(">"),
}.items():
    _binary(_function, _emit)
for _function, _sign in {operator.lt: "<", operator.gt: ">", operator.eq: "=="}.items():
    _binary(_function, _comparison(_sign), mask=True)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(data, [index])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The items of a C-ordered array from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type).as_pointer()
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, vector), align=1)

    return (Vector(array.dtype)(array, index), emit) if array.layout == "C" else None


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """The one item of a C-ordered array at `index`, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_address(context, builder, signature, values))
        return _as_vector(context, builder, value, array.dtype, signature.return_type)

    return (Vector(array.dtype)(array, index), emit) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector of the array's own type."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(address, values[2].type.as_pointer()), align=1)

    fits = array.layout == "C" and isinstance(vector, Vector) and vector.dtype == array.dtype
    return (types.none(array, index, vector), emit) if fits else None


@intrinsic
def repeated(_: Any, number: Any, dtype: Any) -> Any:
    """`number`, as `dtype`, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[0], number, signature.return_type)

    return Vector(dtype.instance_type)(number, dtype), emit


@intrinsic
def converted(_: Any, vector: Any, dtype: Any) -> Any:
    """Each lane as another type that can hold it. Fractions are dropped."""
    source, target = vector.dtype, dtype.instance_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted, value = context.get_value_type(signature.return_type), values[0]
        if isinstance(target, types.Float):
            return (builder.sitofp if source.signed else builder.uitofp)(value, wanted)
        if _is_real(vector):
            value = builder.fptosi(value, ir.VectorType(_INDEX, vector.lanes))
        if target.bitwidth <= source.bitwidth:
            return builder.trunc(value, wanted)
        return (builder.sext if source.signed else builder.zext)(value, wanted)

    return Vector(target, vector.lanes)(vector, dtype), emit


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane. One of the choices may be a plain number."""
    kind = _shared_type(yes, no)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        assert kind
        a = _as_vector(context, builder, values[1], yes, kind)
        return builder.select(values[0], a, _as_vector(context, builder, values[2], no, kind))

    return (kind(mask, yes, no), emit) if kind else None


@intrinsic
def blend(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """As `where`, by a mask of bytes that are 255 or 0."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        chosen = builder.icmp_signed("<", values[0], ir.Constant(values[0].type, None))
        return builder.select(chosen, values[1], values[2])

    return yes(mask, yes, no), emit


@intrinsic
def transpose(_: Any, source: Any, at: Any, pitch: Any, target: Any, to: Any, stride: Any) -> Any:
    """Copy a square of BYTES x BYTES bytes, with rows for columns. Rows are a pitch apart."""
    half = BYTES // 2
    # Interleaving row i with row i + 8, four times over, transposes each half of 16 rows.
    zips = [
        [side * half + start + i // 2 + i % 2 * BYTES for side in (0, 1) for i in range(half)]
        for start in (0, half // 2)
    ]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def row(first: int, number: int, skip: int, lanes: int) -> Any:
            data = context.make_array(signature.args[first])(context, builder, values[first]).data
            start, step = values[first + 1 : first + 3]
            start = builder.add(start, builder.mul(step, step.type(number)))
            address = builder.gep(data, [builder.add(start, step.type(skip))])
            return builder.bitcast(address, ir.VectorType(ir.IntType(8), lanes).as_pointer())

        for left in (0, half):
            parts = [builder.load(row(0, i, left, half), align=1) for i in range(BYTES)]
            rows = [
                _shuffled(builder, parts[i], parts[i + half], [*range(BYTES)]) for i in range(half)
            ]
            for _ in range(4):
                pairs = list(zip(rows[: half // 2], rows[half // 2 :], strict=True))
                rows = [_shuffled(builder, a, b, order) for a, b in pairs for order in zips]
            for i, vector in enumerate(rows):
                builder.store(vector, row(3, left + i, 0, BYTES), align=1)

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), emit


@intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return (
            _llvm(builder, "fabs", values[0])
            if _is_real(vector)
            else _choice(">")(builder, vector, values[0], builder.neg(values[0]))
        )

    return vector(vector), emit


def _lanewise(name: str) -> Any:
    def typed(_: Any, vector: Any) -> Any:
        return vector(vector), lambda _, builder, __, values: _llvm(builder, name, values[0])

    return intrinsic(typed)


def _picking(order: list[int]) -> Any:
    def typed(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, __, values: _shuffled(
            builder, values[0], values[1], order
        )

    return intrinsic(typed)


root, floor = _lanewise("sqrt"), _lanewise("floor")
# Two vectors of floats that follow each other in a row, as its even and its odd items, and back.
evens, odds = (_picking([*range(first, 2 * LANES, 2)]) for first in (0, 1))
first_half, second_half = (
    _picking([first + i // 2 + i % 2 * LANES for i in range(LANES)]) for first in (0, LANES // 2)
)


@intrinsic
def smallest(_: Any, vector: Any) -> Any:
    """The least lane, of a vector with no NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, lanes = values[0], vector.lanes
        while lanes := lanes // 2:
            a, b = (_shuffled(builder, value, value, [*range(n, n + lanes)]) for n in (0, lanes))
            value = _choice("<")(builder, vector, a, b)
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), emit
