"""A Numba type for one number in each of `LANES` frames, so that geometry reads like scalar code.

Lanes take arithmetic and comparisons, with each other and with plain numbers. No operation mixes them, so a
frame's value never depends on its neighbours. A *block* holds frames as (atom, axis, lane).
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import inlined
from .products import host_tile
from .scratch import allocated

LANES = 2 * host_tile().lanes  # as many float32 as one register holds

Lanes: TypeAlias = Any  # these exist only in compiled code
Vector: TypeAlias = tuple[Lanes, Lanes, Lanes]
_INT32 = ir.IntType(32)
_ELEMENTS = {types.float32: ir.FloatType(), types.float64: ir.DoubleType(), types.boolean: ir.IntType(1)}


class LanesType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"{LANES} lanes of {dtype}")

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(_ELEMENTS[self.dtype], LANES)


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


def _call(build: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    vector = values[0].type
    signature = ir.FunctionType(vector, [vector] * len(values))
    name = f"llvm.{name}.v{LANES}{vector.element.intrinsic_name}"
    return build.call(cgutils.get_or_insert_function(build.module, signature, name), values)


def _spread(context: Any, build: ir.IRBuilder, value: ir.Value, kind: types.Type, wanted: LanesType) -> ir.Value:
    """Turn a plain number into lanes."""
    if isinstance(kind, LanesType):
        return value
    first = build.insert_element(wanted.vector(None), context.cast(build, value, kind, wanted.dtype), _INT32(0))
    return build.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))


def _lanewise(emit: Callable[..., ir.Value], kinds: tuple[types.Type, ...], result: types.Type | None = None) -> Any:
    """Type an operation whose operands are lanes of one precision, plain numbers or masks."""
    floats = {kind for kind in kinds if isinstance(kind, LanesType) and kind.dtype != types.boolean}
    if len(floats) != 1:
        return None
    (common,) = floats

    def generate(context: Any, build: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
        return emit(build, *(_spread(context, build, *operand, common) for operand in zip(values, kinds, strict=True)))

    return LanesType(result or common.dtype)(*kinds), generate


def _define_operator(function: Callable[..., Any], emit: Callable[..., ir.Value], result: types.Type | None) -> None:
    """An `overload` would be shorter, but would compile a function for each pair of types."""

    def result_of(a, b):  # type: ignore[no-untyped-def]  # Numba takes no annotations here
        return (found := _lanewise(emit, (a, b), result)) and found[0].return_type

    def generate(context: Any, build: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _lanewise(emit, signature.args, result)[1](context, build, signature, values)

    type_callable(function)(lambda _: result_of)
    for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *kinds)(generate)


_define_operator(operator.add, ir.IRBuilder.fadd, None)
_define_operator(operator.sub, ir.IRBuilder.fsub, None)
_define_operator(operator.mul, ir.IRBuilder.fmul, None)
_define_operator(operator.truediv, ir.IRBuilder.fdiv, None)
_define_operator(operator.lt, lambda build, a, b: build.fcmp_ordered("<", a, b), types.boolean)
_define_operator(operator.gt, lambda build, a, b: build.fcmp_ordered(">", a, b), types.boolean)
_define_operator(operator.eq, lambda build, a, b: build.fcmp_ordered("==", a, b), types.boolean)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _lanewise(lambda build, *values: _call(build, "fmuladd", *values), (a, b, c))


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _lanewise(lambda build, value: _call(build, "sqrt", value), (a,))


@intrinsic
def rint(_: Any, a: Any) -> Any:
    return _lanewise(lambda build, value: _call(build, "rint", value), (a,))


@intrinsic
def size(_: Any, a: Any) -> Any:
    return _lanewise(lambda build, value: _call(build, "fabs", value), (a,))


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    return _lanewise(ir.IRBuilder.select, (mask, a, b))


@intrinsic
def lesser(_: Any, a: Any, b: Any) -> Any:
    """The least of two, or `b` if either is NaN."""
    return _lanewise(lambda build, a, b: build.select(build.fcmp_ordered("<", a, b), a, b), (a, b))


@intrinsic
def greater(_: Any, a: Any, b: Any) -> Any:
    """The greatest of two, or `b` if either is NaN."""
    return _lanewise(lambda build, a, b: build.select(build.fcmp_ordered(">", a, b), a, b), (a, b))


@intrinsic
def like(_: Any, lanes: Any, number: Any) -> Any:
    """A number in every lane, in the precision of `lanes`."""
    return _lanewise(lambda build, _, value: value, (lanes, number))


@intrinsic
def double(_: Any, a: Any) -> Any:
    wide = LanesType(types.float64).vector
    return _lanewise(lambda build, v: v if v.type == wide else build.fpext(v, wide), (a,), types.float64)


@intrinsic
def single(_: Any, a: Any) -> Any:
    narrow = LanesType(types.float32).vector
    return _lanewise(lambda build, v: v if v.type == narrow else build.fptrunc(v, narrow), (a,), types.float32)


@intrinsic
def in_any(_: Any, mask: Any) -> Any:
    def generate(context: Any, build: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
        bits = ir.IntType(LANES)
        return build.icmp_unsigned("!=", build.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), generate


@intrinsic
def in_lane(_: Any, a: Any, lane: Any) -> Any:
    return a.dtype(a, types.intp), lambda context, build, _, values: build.extract_element(*values)


def _pointer(context: Any, build: ir.IRBuilder, kind: types.Array, array: ir.Value, item: ir.Value) -> ir.Value:
    data = context.make_array(kind)(context, build, array).data
    return build.bitcast(build.gep(data, [item]), LanesType(kind.dtype).vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Read one row of a C-ordered array whose last axis is the lanes; its other axes count as one."""

    def generate(context: Any, build: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
        item = build.mul(values[1], values[1].type(LANES))
        return build.load(_pointer(context, build, array, values[0], item), align=4)

    return LanesType(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, build: ir.IRBuilder, _: Any, values: Any) -> Any:
        item = build.mul(values[1], values[1].type(LANES))
        build.store(values[2], _pointer(context, build, array, values[0], item), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, LanesType(array.dtype)), generate


@intrinsic
def _store_transposed(_: Any, square: Any, out: Any, corner: Any, width: Any) -> Any:
    """Write each lane of `LANES` rows as a row of `out`, from its item `corner` on."""

    def generate(context: Any, build: ir.IRBuilder, _: Any, values: Any) -> Any:
        source, target, corner, width = values
        number, half = width.type, LANES // 2
        rows = [build.load(_pointer(context, build, square, source, number(k * LANES)), align=4) for k in range(LANES)]
        # Riffling the upper rows with the lower, log2(LANES) times, transposes them.
        riffles = [[start + k // 2 + k % 2 * LANES for k in range(LANES)] for start in (0, half)]
        orders = [ir.Constant(ir.VectorType(_INT32, LANES), riffle) for riffle in riffles]
        for _turn in range(half.bit_length()):
            rows = [build.shuffle_vector(rows[k], rows[k + half], order) for k in range(half) for order in orders]
        for lane, row in enumerate(rows):
            item = build.add(corner, build.mul(width, number(lane)))
            build.store(row, _pointer(context, build, out, target, item), align=4)
        return context.get_dummy_value()

    return types.void(square, out, types.intp, types.intp), generate


@intrinsic
def empty_rows(_: Any, count: Any, dtype: Any) -> Any:
    """Return (count, LANES) numbers that start on a cache line."""
    kind = types.Array(dtype.dtype, 2, "C")

    def generate(context: Any, build: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
        return allocated(context, build, kind, [values[0], cgutils.intp_t(LANES)])._getvalue()

    return kind(types.intp, dtype), generate


@inlined
def gather(frames: np.ndarray, first: int, atoms: np.ndarray, block: np.ndarray) -> None:
    """Fill a block with some atoms of the frames from `first` on. Lanes beyond the end repeat the last frame."""
    last = len(frames) - 1
    for index in range(len(atoms)):
        column, row = np.uint64(3 * atoms[index]), np.uint64(3 * index)
        for lane in range(LANES):
            frame = np.uint64(min(first + lane, last))
            for axis in range(np.uint64(3)):
                block[row + np.uint64(axis), lane] = frames[frame, column + np.uint64(axis)]


@inlined
def put(square: np.ndarray, value: Lanes, out: np.ndarray, first: int, column: int) -> None:
    """Set `out[first : first + LANES, column]`. Columns must come in order: they wait in `square`."""
    width, waiting = out.shape[1], (column & (LANES - 1)) + 1
    store(square, waiting - 1, single(value))
    if waiting == LANES and first + LANES <= len(out):
        _store_transposed(square, out, first * width + column + 1 - LANES, width)
    elif waiting == LANES or column + 1 == width:
        for lane in range(min(LANES, len(out) - first)):
            for k in range(waiting):
                out[np.uint64(first + lane), np.uint64(column + 1 - waiting + k)] = square[np.uint64(k), lane]


@inlined
def position(block: np.ndarray, atom: int) -> Vector:
    return load(block, 3 * atom), load(block, 3 * atom + 1), load(block, 3 * atom + 2)


@inlined
def exact_position(block: np.ndarray, atom: int) -> Vector:
    x, y, z = position(block, atom)
    return double(x), double(y), double(z)


@inlined
def plus(u: Vector, v: Vector) -> Vector:
    return u[0] + v[0], u[1] + v[1], u[2] + v[2]


@inlined
def minus(u: Vector, v: Vector) -> Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@inlined
def plus_times(u: Vector, factor: Lanes, v: Vector) -> Vector:
    return multiply_add(factor, v[0], u[0]), multiply_add(factor, v[1], u[1]), multiply_add(factor, v[2], u[2])


@inlined
def dot(u: Vector, v: Vector) -> Lanes:
    return multiply_add(u[2], v[2], multiply_add(u[1], v[1], u[0] * v[0]))


@inlined
def cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@inlined
def squared_distance(u: Vector, v: Vector) -> Lanes:
    step = minus(u, v)
    return dot(step, step)


@inlined
def centre_of(block: np.ndarray, start: int, stop: int) -> Vector:
    """Return the mean position of some atoms, in float64."""
    total = exact_position(block, start)
    for atom in range(start + 1, stop):
        total = plus(total, exact_position(block, atom))
    return total[0] / (stop - start), total[1] / (stop - start), total[2] / (stop - start)
