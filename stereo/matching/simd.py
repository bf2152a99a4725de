"""Vectors of 16 numbers for kernels, which the compiler maps to the processor's SIMD registers.

Numba vectorises only long loops, and a search range is short. These are LLVM's generic vectors,
so they run on any processor. Arithmetic and comparisons work lane by lane, and a plain number on
either side is converted to the vector's type and repeated.

`load` and `store` take an index into the flattened array and check no bounds: the plain function
beside each kernel pads the arrays. The compiled cache does not see changes to this file; delete
`__pycache__` after making one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

_INDEX = ir.IntType(32)
_FLAGS = ("nsz", "arcp", "contract")


class Vector(types.Type):
    """The Numba type of a vector."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, LANES))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    lane = context.cast(builder, value, kind, wanted.dtype)
    first = builder.insert_element(empty, lane, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _shared_type(*kinds: Any) -> Vector | None:
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _is_real(kind: Vector) -> bool:
    return isinstance(kind.dtype, types.Float)


def _llvm(builder: Any, name: str, result: Any, vector: Any) -> Any:
    lane = vector.type.element
    suffix = "f32" if isinstance(lane, ir.FloatType) else str(lane)
    signature = ir.FunctionType(result, [vector.type])
    name = f"llvm.{name}.v{LANES}{suffix}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [vector])


def _binary(function: Any, emit: Callable[[Any, bool, Any, Any], Any], mask: bool = False) -> None:
    @type_callable(function)
    def typed(_: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            kind = _shared_type(a, b)
            return Vector(types.boolean) if kind and mask else kind

        return typer

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _shared_type(*signature.args)
        assert kind
        pairs = zip(values, signature.args, strict=True)
        a, b = (_as_vector(context, builder, value, given, kind) for value, given in pairs)
        return emit(builder, _is_real(kind), a, b)

    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(real: str, whole: str) -> Callable[[Any, bool, Any, Any], Any]:
    return lambda builder, is_real, a, b: (
        getattr(builder, real)(a, b, flags=_FLAGS) if is_real else getattr(builder, whole)(a, b)
    )


def _comparison(sign: str) -> Callable[[Any, bool, Any, Any], Any]:
    return lambda builder, is_real, a, b: (
        builder.fcmp_ordered(sign, a, b) if is_real else builder.icmp_signed(sign, a, b)
    )


def _choice(sign: str) -> Callable[[Any, bool, Any, Any], Any]:
    compare = _comparison(sign)
    return lambda builder, is_real, a, b: builder.select(compare(builder, is_real, a, b), a, b)


def lesser(a: Any, b: Any) -> Any:
    """The smaller in each lane; `b` where either is NaN."""
    raise NotImplementedError("only for kernels")


def greater(a: Any, b: Any) -> Any:
    """The larger in each lane; `b` where either is NaN."""
    raise NotImplementedError("only for kernels")


for _function, _emit in {
    operator.add: _arithmetic("fadd", "add"),
    operator.iadd: _arithmetic("fadd", "add"),
    operator.sub: _arithmetic("fsub", "sub"),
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
    vector = context.get_value_type(Vector(array.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The 16 items of a C-ordered array from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=1)

    return (Vector(array.dtype)(array, index), emit) if array.layout == "C" else None


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """The one item of a C-ordered array at `index`, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lane = context.get_value_type(array.dtype).as_pointer()
        value = builder.load(builder.bitcast(_address(context, builder, signature, values), lane))
        return _as_vector(context, builder, value, array.dtype, signature.return_type)

    return (Vector(array.dtype)(array, index), emit) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector of the array's own type."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=1)

    fits = array.layout == "C" and vector == Vector(array.dtype)
    return (types.none(array, index, vector), emit) if fits else None


@intrinsic
def repeated(_: Any, number: Any, dtype: Any) -> Any:
    """`number`, as `dtype`, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[0], number, signature.return_type)

    return Vector(dtype.instance_type)(number, dtype), emit


@intrinsic
def converted(_: Any, vector: Any, dtype: Any) -> Any:
    """Each lane as an integer type that can hold it. Fractions are dropped."""
    source, target = vector.dtype, dtype.instance_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted, value = context.get_value_type(signature.return_type), values[0]
        if _is_real(vector):
            value = builder.fptosi(value, ir.VectorType(_INDEX, LANES))
        if target.bitwidth <= source.bitwidth:
            return builder.trunc(value, wanted)
        return (builder.sext if source.signed else builder.zext)(value, wanted)

    return Vector(target)(vector, dtype), emit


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
def least(_: Any, vector: Any) -> Any:
    """The smallest lane of a vector of integers that are not negative."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _llvm(builder, "vector.reduce.umin", values[0].type.element, values[0])

    return vector.dtype(vector), emit


@intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _llvm(builder, "fabs", values[0].type, values[0])

    return vector(vector), emit


@intrinsic
def root(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _llvm(builder, "sqrt", values[0].type, values[0])

    return vector(vector), emit
