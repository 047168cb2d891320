"""Exact sums of outer products of 16-bit integers.

Each 32-bit lane holds one feature of two frames, so one instruction does four times the products of a float64 one.
As in `tiles`, frames are packed into strips, and the type of the tile argument carries its shape, `rows` × `lanes`.

Sums wrap, so they are exact just if each column's sum of squares is below 2³¹ (Cauchy–Schwarz). Packing finds the
largest for each *bundle* of frames. A tile takes as many bundles as are safe together, and one that is not safe alone
is left to float64.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import inlined, kernel
from .scratch import empty, zeros
from .tiles import CROSS, SQUARE, STEP, STRIPS_PER_TILE, Emitter, Panel, tile_adder

BUNDLE = 64  # frames
BLOCK = 8 * BUNDLE
# Squares are summed in float32, hence the margin. A sum below this also means that each value fits 16 bits.
_SAFE_ALONE, _SAFE_TOGETHER = 0.999 * 2.0**30, 0.999 * 2.0**31
_SWEEP = 8  # steps packed for one strip before the next
_INT16, _INT32, _INT64, _FLOAT = ir.IntType(16), ir.IntType(32), ir.IntType(64), ir.FloatType()
_INSTRUCTIONS = {8: ("+avx2", "llvm.x86.avx2.pmadd.wd"), 16: ("+avx512bw", "llvm.x86.avx512.pmaddw.d.512")}


class _Emitter(Emitter):
    def of(self, element: ir.Type) -> ir.VectorType:
        return ir.VectorType(element, self.lanes)

    def constant(self, value: int) -> ir.Constant:
        return ir.Constant(self.of(_INT32), [value] * self.lanes)

    def get(self, pointer: Any, element: ir.Type) -> Any:
        return self.build.load(self.build.bitcast(pointer, self.of(element).as_pointer()), align=2)

    def set(self, value: Any, pointer: Any) -> None:
        self.build.store(value, self.build.bitcast(pointer, value.type.as_pointer()), align=4)

    def products_of_halves(self, left: Any, right: Any) -> Any:
        """LLVM fuses this with the add that follows, where the CPU has VNNI."""
        build, (feature, name) = self.build, _INSTRUCTIONS[self.lanes]
        if feature in self.context.codegen().magic_tuple()[2].split(","):
            halves = ir.VectorType(_INT16, 2 * self.lanes)
            return self.call(name, left.type, build.bitcast(left, halves), build.bitcast(right, halves))
        sixteen = self.constant(16)
        lows = (build.ashr(build.shl(each, sixteen), sixteen) for each in (left, right))
        return build.add(build.mul(*lows), build.mul(build.ashr(left, sixteen), build.ashr(right, sixteen)))


def _emit_tile(
    emit: _Emitter, rows: int, strips: int, left: Any, right: Any, stride: Any, steps: Any, out: Any, width: Any
) -> None:
    build = emit.build
    sources = [emit.at(right, emit.times(stride, strip)) for strip in range(strips)]
    targets = [emit.at(out, emit.times(width, row)) for row in range(rows)]
    for target in targets:
        for offset in range(0, strips * emit.lanes, 8):
            emit.prefetch(emit.at(target, offset))
    sums = [[cgutils.alloca_once_value(build, emit.constant(0)) for _ in sources] for _ in targets]
    # AVX2 has one register too few, so each row loads the last strip again. LLVM must not see that it is the same.
    reloads, unknown_zero = emit.lanes == 8 and strips == STRIPS_PER_TILE, build.and_(stride, _INT64(1))
    with cgutils.for_range(build, steps) as loop:
        step = emit.times(loop.index, emit.lanes)
        columns = [emit.get(emit.at(source, step), _INT32) for source in sources]
        for row, registers in enumerate(sums):
            value = emit.broadcast(build.load(emit.at(left, step, row)))
            if reloads:
                columns[-1] = emit.get(emit.at(sources[-1], step, emit.times(unknown_zero, row)), _INT32)
            for column, register in zip(columns, registers, strict=True):
                build.store(build.add(build.load(register), emit.products_of_halves(value, column)), register)
    for target, registers in zip(targets, sums, strict=True):
        for strip, register in enumerate(registers):
            emit.add_to(build.sitofp(build.load(register), emit.vector), emit.at(target, strip * emit.lanes))


_add_tile = tile_adder(_Emitter, _emit_tile)  # a step is two frames


@intrinsic
def _pack_strip(
    _: Any,
    tile: Any,
    frames: Any,
    starts: Any,
    less: Any,
    less_starts: Any,
    first: Any,
    column: Any,
    packed: Any,
    place: Any,
    sums: Any,
    squares: Any,
) -> Any:
    """Pack a sweep of `frames[starts[t]] − less[less_starts[t]]` from t = `first`, and add up it and its squares."""
    index = numba.int64

    def generate(context: Any, build: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(context, build, tile.dtype.count)
        source, rows, other, other_rows, target, total, square = (
            emit.data(signature.args[number], values[number]) for number in (1, 2, 3, 4, 7, 9, 10)
        )
        first, column, place = values[5], values[6], values[8]
        total, square = emit.at(total, column), emit.at(square, column)

        def value_at(array: Any, table: Any, frame: int) -> Any:
            start = build.load(emit.at(table, first, frame))
            return build.sext(emit.get(emit.at(array, start, column), _INT16), emit.of(_INT32))

        running, squared = emit.get(total, _INT32), [emit.get(square, _FLOAT), emit.of(_FLOAT)(None)]
        for step in range(_SWEEP):
            pair = [
                build.sub(value_at(source, rows, t), value_at(other, other_rows, t)) for t in (2 * step, 2 * step + 1)
            ]
            both = build.or_(build.and_(pair[0], emit.constant(0xFFFF)), build.shl(pair[1], emit.constant(16)))
            emit.set(both, emit.at(target, place, step * emit.lanes))
            running = build.add(running, build.add(*pair))
            for half, value in enumerate(pair):
                real = build.sitofp(value, emit.of(_FLOAT))
                squared[half] = emit.call(f"llvm.fmuladd.v{emit.lanes}f32", real.type, real, real, squared[half])
        emit.set(running, total)
        emit.set(build.fadd(*squared), square)
        return context.get_dummy_value()

    return numba.void(tile, frames, starts, less, less_starts, index, index, packed, index, sums, squares), generate


@inlined
def _multiply(
    tile: Any, packed: np.ndarray, left: int, right: int, stride: int, steps: int, out: np.ndarray, panel: Panel
) -> None:
    """Add the product of some packed steps to a panel of `out`. That of a side with itself is an upper triangle."""
    rows, lanes, width, (top, bottom, start, stop) = len(tile), len(tile[0]), out.shape[1], panel
    down, across, band = (bottom - top) // lanes, (stop - start) // lanes, max(1, 65536 // stride)
    for upper in range(0, down, band):
        for group in range(-(-across % STRIPS_PER_TILE), across, STRIPS_PER_TILE):
            end = group + STRIPS_PER_TILE
            for i in range(upper, min(upper + band, end if left == right else down)):
                j = max(group, i if left == right else 0)
                for row in range(0, lanes, rows):
                    ours, theirs = left + i * stride + row, right + j * stride
                    corner = (top + i * lanes + row) * width + start + j * lanes
                    _add_tile(tile, end - j, packed, ours, theirs, stride, steps, out, corner, width)


@kernel
def add_products(
    tile: Any,
    kind: int,
    flat: np.ndarray,
    n: int,
    runs: np.ndarray,
    shift: np.ndarray,
    out: np.ndarray,
    sums: np.ndarray,
    panel: Panel,
    is_left_out: np.ndarray,
) -> None:
    """Do what `tiles.add_products` does without weights, and mark each whole bundle that was left out.

    `flat` has frames of `n` features, end to end. Strips read past the end of a frame, into columns that nobody uses,
    so it must go on for a strip beyond any row of `runs`. The pairs after the last whole bundle are left out too.
    """
    lanes, width, (top, bottom, start, stop) = len(tile[0]), out.shape[1], panel
    stride, sides = BLOCK // 2 * lanes + 16, 2 if kind == CROSS or top != start else 1
    right, steps = (sides - 1) * (bottom - top) // lanes * stride, BUNDLE // 2
    packed = empty(right + (stop - start) // lanes * stride, np.int32)
    x, y, origin = empty(BUNDLE, np.int64), empty(BUNDLE, np.int64), zeros(BUNDLE, np.int64)
    own_sums, spare = empty(width, np.int32), zeros(width, np.int32)
    squares = empty(width, np.int32)  # the bits of float32
    run, done, first, filled, so_far = 0, 0, 0, 0, 0.0
    for bundle in range(len(is_left_out)):
        for t in range(BUNDLE):
            while done == runs[run, 3]:
                run, done = run + 1, 0
            x[t], y[t], done = (runs[run, 0] + done) * n, (runs[run, 1] + done) * n, done + 1
        largest = 0.0
        for side in range(sides):
            low, high = (start, stop) if side else (top, bottom)
            starts, total = x if kind == SQUARE or (kind == CROSS and side == 0) else y, spare if side else own_sums
            less, less_starts = (flat, x) if kind == STEP else (shift, origin)
            for column in range(low, high):
                squares[np.uint64(column)] = total[np.uint64(column)] = 0
            for t in range(0, BUNDLE, 2 * _SWEEP):
                for strip in range((high - low) // lanes):
                    place = side * right + strip * stride + (filled + t // 2) * lanes
                    column = low + strip * lanes
                    _pack_strip(tile, flat, starts, less, less_starts, t, column, packed, place, total, squares)
            largest = _largest(squares, low, min(high, n), largest)
        is_left_out[bundle] = largest > _SAFE_ALONE
        # What waits is multiplied before a bundle that cannot join it, and after one that ends a block.
        is_due, is_taken = is_left_out[bundle] or so_far + largest > _SAFE_TOGETHER, False
        while True:
            if is_due and filled > first:
                _multiply(tile, packed, first * lanes, right + first * lanes, stride, filled - first, out, panel)
                first, so_far = filled, 0.0
            if is_taken or is_left_out[bundle]:
                break
            filled, so_far = filled + steps, so_far + largest
            for column in range(top, min(bottom, n) if top == start else top):
                sums[np.uint64(column)] += own_sums[np.uint64(column)]
            is_due, is_taken = filled == BLOCK // 2 or bundle + 1 == len(is_left_out), True
        if filled == BLOCK // 2:
            first = filled = 0


@inlined
def _largest(bits: np.ndarray, start: int, stop: int, so_far: float) -> float:
    """The bits of floats that are not negative are in their order, and a maximum of integers is vectorised."""
    most = np.float32(so_far).view(np.int32)
    for index in range(start, stop):
        value = bits[np.uint64(index)]
        most = value if value > most else most
    return np.float64(np.int32(most).view(np.float32))


@kernel
def to_steps(values: np.ndarray, resolution: float, out: np.ndarray) -> bool:
    """Round flat values to multiples of the resolution, and tell whether all those fit `out`, of 16 bits."""
    fits, inverse = True, 1 / resolution
    is_power_of_two = np.log2(resolution) % 1 == 0  # then multiplying is exact too, and quicker
    for index in range(len(values)):
        step = np.rint(values[index] * inverse if is_power_of_two else values[index] / resolution)
        fits &= abs(step) < 2**15
        out[index] = np.int32(step)
    return fits
