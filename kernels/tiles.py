"""Register-tiled sums of outer products.

A block of frames is converted, centred or differenced, weighted and packed into *strips*: `rows`
neighbouring features, frame after frame. A *tile* multiplies one strip by up to three, holding
the sums in vector registers. LLVM's own vectoriser does not find this, so both loops are written
with explicit vector types.

In a symmetric product, a tile would spend half its work on a strip times itself below the diagonal.
That product is taken during packing instead, where the multipliers are idle: the strip times each
of its rotations by up to half its length meets every pair of its features.

The tile shape is an argument whose *type* carries it (a `rows` × `lanes` nested tuple). Each shape
is thereby its own cached compilation, and any shape runs on any CPU.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import inlined, kernel
from .scratch import empty, zeros

STRIPS_PER_TILE = 3
# The part of a result that one thread sums, and packs the columns for: (top, bottom, start, stop), in rows and columns.
# Borders lie whole tiles from the last column, so each sum has the same bits in any panel.
Panel = tuple[int, int, int, int]
# What is summed for each pair of rows x and y, with s the shift.
SQUARE = 0  # (x − s)(x − s)ᵀ, upper triangle
STEP = 1  # (y − x)(y − x)ᵀ, upper triangle
CROSS = 2  # (x − s)(y − s)ᵀ
DRIFT = 3  # (x − s)(y − x)ᵀ

_FEWEST_IN_SWEEP = 8  # frames packed for one strip before the next
_PREFETCH_VALUES = 2048  # how far beyond that packing asks for frames, so that they wait in the cache

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


class Emitter:
    """Vector instructions of one width, on top of an LLVM builder."""

    def __init__(self, context: Any, build: Any, lanes: int) -> None:
        self.context, self.build, self.lanes = context, build, lanes
        self.vector = ir.VectorType(_DOUBLE, lanes)

    def data(self, array_type: Any, array: Any) -> Any:
        return self.context.make_array(array_type)(self.context, self.build, array).data

    def at(self, pointer: Any, *offsets: Any) -> Any:
        for offset in offsets:
            pointer = self.build.gep(pointer, [_INT64(offset) if isinstance(offset, int) else offset])
        return pointer

    def times(self, value: Any, factor: int) -> Any:
        return self.build.mul(value, _INT64(factor))

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.build.call(cgutils.get_or_insert_function(self.build.module, signature, name), arguments)

    def load(self, pointer: Any, element: Any = _DOUBLE, mask: Any = None) -> Any:
        """Load a vector as doubles; lanes outside `mask` are zero and their memory is not touched."""
        vector = ir.VectorType(element, self.lanes)
        pointer = self.build.bitcast(pointer, vector.as_pointer())
        if mask is None:
            value = self.build.load(pointer, align=1)
        else:
            name = f"llvm.masked.load.v{self.lanes}{element.intrinsic_name}.p0"
            value = self.call(name, vector, pointer, _INT32(1), mask, vector(None))
        return value if element == _DOUBLE else self.build.fpext(value, self.vector)

    def store(self, value: Any, pointer: Any) -> None:
        self.build.store(value, self.build.bitcast(pointer, self.vector.as_pointer()), align=8)

    def add_to(self, value: Any, pointer: Any) -> None:
        self.store(self.build.fadd(self.load(pointer), value), pointer)

    def broadcast(self, scalar: Any) -> Any:
        value = self.build.insert_element(ir.VectorType(scalar.type, self.lanes)(None), scalar, _INT32(0))
        return self.build.shuffle_vector(value, value, ir.VectorType(_INT32, self.lanes)(None))

    def rotated(self, value: Any, by: int) -> Any:
        order = [(lane + by) % self.lanes for lane in range(self.lanes)]
        return self.build.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INT32, self.lanes), order))

    def register(self) -> Any:
        return cgutils.alloca_once_value(self.build, self.vector(None))

    def multiply_add(self, left: Any, right: Any, register: Any) -> None:
        total = self.call(f"llvm.fmuladd.v{self.lanes}f64", self.vector, left, right, self.build.load(register))
        self.build.store(total, register)

    def prefetch(self, pointer: Any, level: int = 1) -> None:
        """Start loading an address into a cache; one outside any array does no harm."""
        pointer = self.build.bitcast(pointer, cgutils.voidptr_t)
        self.call("llvm.prefetch.p0", ir.VoidType(), pointer, _INT32(0), _INT32(4 - level), _INT32(1))


def _emit_tile(
    emit: Emitter, rows: int, strips: int, left: Any, right: Any, stride: Any, frames: Any, out: Any, width: Any
) -> None:
    """Emit the loop that adds a `rows` × (`strips` · `rows`) tile to `out`."""
    build = emit.build
    lanes = range(0, rows, emit.lanes)
    sources = [emit.at(right, emit.times(stride, strip), lane) for strip in range(strips) for lane in lanes]
    targets = [emit.at(out, emit.times(width, row)) for row in range(rows)]
    for target in targets:
        for offset in (*range(0, strips * rows, 8), strips * rows - 1):
            emit.prefetch(emit.at(target, offset))
    # Two frames a turn. A narrow tile gives each its own sums, or it would wait on the adder's latency.
    banks = 2 if rows * len(sources) < 8 else 1
    sums = [[[emit.register() for _ in sources] for _ in targets] for _ in range(banks)]
    with cgutils.for_range(build, build.lshr(frames, _INT64(1))) as loop:
        for turn in range(2):
            frame = build.add(emit.times(loop.index, 2 * rows), _INT64(turn * rows))
            columns = [emit.load(emit.at(source, frame)) for source in sources]
            for row, registers in enumerate(sums[turn % banks]):
                value = emit.broadcast(build.load(emit.at(left, frame, row)))
                for column, register in zip(columns, registers, strict=True):
                    emit.multiply_add(value, column, register)
    for row, target in enumerate(targets):
        for column in range(len(sources)):
            total = build.load(sums[0][row][column])
            if banks == 2:
                total = build.fadd(total, build.load(sums[1][row][column]))
            emit.add_to(total, emit.at(target, column * emit.lanes))


def tile_adder(emitter: type[Emitter], emit_tile: Callable[..., None]) -> Any:
    """Return an intrinsic that has the loop of `emit_tile` for each number of strips."""

    @intrinsic
    def add_tile(
        _: Any,
        tile: Any,
        strips: Any,
        packed: Any,
        left: Any,
        right: Any,
        stride: Any,
        steps: Any,
        out: Any,
        corner: Any,
        width: Any,
    ) -> Any:
        """Multiply the strip at `packed[left]` by `strips` strips from `packed[right]`."""
        index = numba.int64

        def generate(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
            _, count, packed_value, left, right, stride, steps, out_value, corner, width = arguments
            emit = emitter(context, build, tile.dtype.count)
            start = emit.data(packed, packed_value)
            left, right, corner = (
                emit.at(start, left),
                emit.at(start, right),
                emit.at(emit.data(out, out_value), corner),
            )
            for strips in range(1, STRIPS_PER_TILE + 1):
                with build.if_then(build.icmp_signed("==", count, _INT64(strips))):
                    emit_tile(emit, tile.count, strips, left, right, stride, steps, corner, width)
            return context.get_dummy_value()

        return numba.void(tile, index, packed, index, index, index, index, out, index, index), generate

    return add_tile


_add_tile = tile_adder(Emitter, _emit_tile)  # a step is a frame, and their number is even


def _each_case(build: Any, conditions: list[Any], body: Any, *known: bool) -> None:
    """Emit `body` on a branch of its own for each outcome of the conditions, so that no loop tests them."""
    if not conditions:
        body(*known)
        return
    with build.if_else(conditions[0]) as (yes, no):
        with yes:
            _each_case(build, conditions[1:], body, *known, True)
        with no:
            _each_case(build, conditions[1:], body, *known, False)


@intrinsic
def _pack_strip(
    _: Any,
    tile: Any,
    frames: Any,
    width: Any,
    column: Any,
    row: Any,
    minus: Any,
    count: Any,
    shift: Any,
    weights: Any,
    weight_row: Any,
    packed: Any,
    place: Any,
    sums: Any,
    squares: Any,
    square_place: Any,
) -> Any:
    """Pack `count` frames from `row` on, less those from `minus` on (or less the shift, if that is −1).

    They are weighted unless `weight_row` is −1, and also added to `sums`. Unless `square_place` is −1,
    their products with their own rotations are added to `squares` from there on.
    """
    index = numba.int64

    def generate(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        _, source, width, column, row, minus, count, centre, factors, weight_row, *outputs = arguments
        target, place, total, own_products, square_place = outputs
        rows = tile.count
        emit = Emitter(context, build, rows)
        element = context.get_data_type(frames.dtype)
        source = emit.at(emit.data(frames, source), column)
        minuend, subtrahend = (emit.at(source, build.mul(first, width)) for first in (row, minus))
        centre = emit.load(emit.at(emit.data(shift, centre), column))
        factors = emit.at(emit.data(weights, factors), weight_row)
        target = emit.at(emit.data(packed, target), place)
        own_products = emit.at(emit.data(squares, own_products), square_place)
        frames_ahead = build.add(build.udiv(_INT64(_PREFETCH_VALUES), width), _INT64(_FEWEST_IN_SWEEP))
        upcoming = emit.at(minuend, build.mul(frames_ahead, width))
        left_over = build.sub(width, column)
        lane_numbers = ir.Constant(ir.VectorType(_INT64, rows), list(range(rows)))
        inside = build.icmp_signed("<", lane_numbers, emit.broadcast(left_over))
        running = emit.register()

        def sweep(ragged: bool, differenced: bool, weighted: bool, squared: bool) -> None:
            mask = inside if ragged else None
            by_rotation = [emit.register() for _ in range(rows // 2 + 1)] if squared else []
            with cgutils.for_range(build, count) as loop:
                offset = build.mul(loop.index, width)
                emit.prefetch(emit.at(upcoming, offset), level=2)
                less = emit.load(emit.at(subtrahend, offset), element, mask) if differenced else centre
                value = plain = build.fsub(emit.load(emit.at(minuend, offset), element, mask), less)
                if weighted:
                    value = build.fmul(plain, emit.broadcast(build.load(emit.at(factors, loop.index))))
                emit.store(value, emit.at(target, emit.times(loop.index, rows)))
                build.store(build.fadd(build.load(running), value), running)
                for rotation, register in enumerate(by_rotation):
                    emit.multiply_add(value, emit.rotated(plain, rotation), register)
            for rotation, register in enumerate(by_rotation):
                emit.add_to(build.load(register), emit.at(own_products, rotation * rows))

        is_ragged = build.icmp_signed("<", left_over, _INT64(rows))
        are_given = [build.icmp_signed(">=", first, _INT64(0)) for first in (minus, weight_row, square_place)]
        _each_case(build, [is_ragged, *are_given], sweep)
        emit.add_to(build.load(running), emit.at(emit.data(sums, total), column))
        return context.get_dummy_value()

    signature = numba.void(tile, frames, *[index] * 5, shift, weights, index, packed, index, sums, squares, index)
    return signature, generate


@inlined
def _place_squares(rows: int, squares: np.ndarray, out: np.ndarray, top: int) -> None:
    """Add each strip's products with its rotations to their places in the upper triangle of `out`."""
    n_rotations = rows // 2 + 1
    for strip in range(len(squares) // (n_rotations * rows)):
        corner = top + strip * rows
        for i in range(rows):
            for j in range(i, rows):
                rotation, lane = (j - i, i) if j - i <= rows // 2 else (rows + i - j, j)
                out[corner + i, corner + j] += squares[(strip * n_rotations + rotation) * rows + lane]


@inlined
def _multiply(
    tile: Any, packed: np.ndarray, right: int, stride: int, frames: int, triangle: bool, out: np.ndarray, panel: Panel
) -> None:
    """Add the product of a packed block to a panel of `out`. A `triangle` has only the tiles above the diagonal."""
    rows, width, (top, bottom, start, stop) = len(tile), out.shape[1], panel
    down, across = (bottom - top) // rows, (stop - start) // rows
    if frames % 2:
        for strip in range(right // stride + across):
            for lane in range(frames * rows, (frames + 1) * rows):
                packed[strip * stride + lane] = 0.0
        frames += 1
    # Left strips are taken a level-2 cache's worth at a time; three right strips stay in level 1.
    band = max(1, 32768 // stride)
    # The narrow group of strips comes first, where the triangle has the fewest tiles.
    first = 1 if triangle else 0
    origin = first - (first - across) % STRIPS_PER_TILE
    for upper in range(0, down, band):
        for group in range(origin, across, STRIPS_PER_TILE):
            end = group + STRIPS_PER_TILE
            for i in range(upper, min(upper + band, end - 1 if triangle else down)):
                j = max(group, i + 1 if triangle else 0)
                corner = (top + i * rows) * width + start + j * rows
                _add_tile(tile, end - j, packed, i * stride, right + j * stride, stride, frames, out, corner, width)


@kernel
def add_products(
    tile: Any,
    kind: int,
    frames: np.ndarray,
    runs: np.ndarray,
    shift: np.ndarray,
    weights: np.ndarray,
    block: int,
    out: np.ndarray,
    sums: np.ndarray,
    panel: Panel,
) -> None:
    """Add the products of `kind` to a panel of `out`; if that is on the diagonal, also their left factors to `sums`.

    Each row of `runs` is (first x row, first y row, first weight, count). `weights` is empty for
    none. `shift`, `sums` and `out` are padded to whole strips. `block` frames are packed at a time.
    A non-finite value shows as a non-finite sum.
    """
    rows, n, (top, bottom, start, stop) = len(tile), frames.shape[1], panel
    down, across = (bottom - top) // rows, (stop - start) // rows
    stride = block * rows + 8  # the extra cache line keeps the strips from competing for one set of the cache
    weighted, triangle = len(weights) > 0, kind <= STEP and top == start
    right = down * stride if weighted or not triangle else 0
    packed, spare = empty(right + across * stride, np.float64), zeros(len(sums), np.float64)
    # Few frames at a time, so that their cache lines last through all the strips.
    sweep = max(_FEWEST_IN_SWEEP, 1024 // n)
    # Like the tiles, the strips' own squares are summed block by block, which keeps the rounding small.
    square_size = (rows // 2 + 1) * rows
    block_squares, squares = zeros(down * square_size, np.float64), zeros(down * square_size, np.float64)
    run = done = 0
    while run < len(runs):
        filled = 0
        while filled < block and run < len(runs):
            if done >= runs[run, 3]:
                run, done = run + 1, 0
                continue
            count = min(min(runs[run, 3] - done, block - filled), sweep)
            x, y = runs[run, 0] + done, runs[run, 1] + done
            for side in range(2 if right else 1):
                differenced = kind == STEP or (side == 1 and kind == DRIFT)
                row = y if differenced or (side == 1 and kind == CROSS) else x
                minus = x if differenced else -1
                weight = runs[run, 2] + done if weighted and side == 0 else -1
                place = side * right + filled * rows
                total = sums if side == 0 and top == start else spare
                for strip in range(across if side else down):
                    _pack_strip(
                        tile,
                        frames,
                        n,
                        (start if side else top) + strip * rows,
                        row,
                        minus,
                        count,
                        shift,
                        weights,
                        weight,
                        packed,
                        place + strip * stride,
                        total,
                        block_squares,
                        strip * square_size if triangle and side == 0 else -1,
                    )
            done += count
            filled += count
        if filled:
            _multiply(tile, packed, right, stride, filled, triangle, out, panel)
            for index in range(len(squares)):
                squares[index] += block_squares[index]
                block_squares[index] = 0.0
    if triangle:
        _place_squares(rows, squares, out, top)


@kernel
def mirror(matrix: np.ndarray, top: int, bottom: int) -> None:
    """Fill some rows of a square matrix's lower triangle from the upper, in blocks that fit the cache."""
    for start in range(0, bottom, 8):
        for j in range(max(top, start), bottom):
            for i in range(start, min(start + 8, j)):
                matrix[j, i] = matrix[i, j]
