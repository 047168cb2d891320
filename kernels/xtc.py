"""Walking and unpacking XTC frames without the GIL, with every read checked against the buffer.

A frame is a big-endian header and, above nine atoms, a bit stream of coordinates on an integer
grid. An atom is stored either whole, or as a small step from the one before. Three numbers are
packed as the digits of one mixed-radix integer.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import leading_zeros
from numba.extending import intrinsic

from .jit import inlined, kernel
from .scratch import empty, zeros

HEADER_BYTES = 96
PADDING = 64  # readable bytes that must follow a buffer: more than one group of atoms can overrun
_MAGIC, _MAGIC_LARGE = 1995, 2023
_LARGEST_GROUP = 11  # atoms
# The format's radix for steps of each bit count: about 2^(bits/3), with its historical irregularities.
_RADIX = np.array(
    [0] * 9 + [8, 10, 12, 16, 20, 25, 32, 40, 50, 64, 80, 101, 128, 161, 203, 256, 322, 406, 512, 645, 812, 1024,
    1290, 1625, 2048, 2580, 3250, 4096, 5060, 6501, 8192, 10321, 13003, 16384, 20642, 26007, 32768, 41285,
    52015, 65536, 82570, 104031, 131072, 165140, 208063, 262144, 330280, 416127, 524287, 660561, 832255,
    1048576, 1321122, 1664510, 2097152, 2642245, 3329021, 4194304, 5284491, 6658042, 8388607, 10568983,
    13316085, 16777216]
)  # fmt: skip


_INT64 = ir.IntType(64)
_pread = types.ExternalFunction("pread", types.intp(types.intc, types.uintp, types.uintp, types.int64))


@intrinsic
def _eight_bytes(_: Any, data: Any, at: Any) -> Any:
    """Load eight bytes from any address, the first as the lowest."""

    def generate(context: Any, build: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
        array = context.make_array(data)(context, build, values[0])
        if context.enable_boundscheck:
            for index in (values[1], build.add(values[1], _INT64(7))):
                cgutils.do_boundscheck(context, build, index, array.nitems)
        return build.load(build.bitcast(build.gep(array.data, [values[1]]), _INT64.as_pointer()), align=1)

    return types.uint64(data, types.int64), generate


@intrinsic
def _swapped(_: Any, value: Any) -> Any:
    return types.uint64(types.uint64), lambda context, build, _, values: build.bswap(values[0])


@intrinsic
def _high_product(_: Any, a: Any, b: Any) -> Any:
    """Return a · b // 2^64."""

    def generate(context: Any, build: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
        wide = ir.IntType(128)
        product = build.mul(*(build.zext(value, wide) for value in values))
        return build.trunc(build.lshr(product, wide(64)), _INT64)

    return types.int64(types.uint64, types.uint64), generate


@inlined
def _ahead(data: np.ndarray, position: int) -> np.uint64:
    """Return the stream from a bit on, as the highest bits of a number. At least 57 are real."""
    return _swapped(_eight_bytes(data, position >> 3)) << np.uint64(position & 7)


@inlined
def _word(data: np.ndarray, at: int) -> int:
    return np.int64(_ahead(data, 8 * at) >> np.uint64(32))


@inlined
def _real(data: np.ndarray, at: int) -> np.float32:
    return np.uint32(_word(data, at)).view(np.float32)


@inlined
def _frame_bytes(data: np.ndarray, at: int, n_atoms: int) -> int:
    """Return the size of the frame whose header is at `at`, or −1 if that is no header."""
    magic = _word(data, at)
    is_known = (magic == _MAGIC) | (magic == _MAGIC_LARGE)
    if not is_known or _word(data, at + 4) != n_atoms or _word(data, at + 52) != n_atoms:
        return -1
    if n_atoms <= 9:
        return 56 + 12 * n_atoms
    start = 92 if magic == _MAGIC else 96
    size = _word(data, at + start - 4)
    return start + (size + 3) // 4 * 4 if size <= 15 * n_atoms + 64 else -1


@kernel
def walk(data: np.ndarray, size: int, n_atoms: int, starts: np.ndarray) -> tuple[int, int, bool]:
    """Record the frames whose headers lie in `data[:size]`. Return their count, their end, and if all is well."""
    at = count = 0
    while at + (56 if n_atoms <= 9 else HEADER_BYTES) <= size and count < len(starts):
        length = _frame_bytes(data, at, n_atoms)
        if length < 0:
            return count, at, False
        starts[count] = at
        count, at = count + 1, at + length
    return count, at, True


@kernel
def read_starts(
    descriptor: int, offset: int, size: int, n_atoms: int, prefix: int, data: np.ndarray, starts: np.ndarray
) -> tuple[int, int, bool]:
    """Like `walk`, for a file of `size` bytes from `offset` on, of whose frames it reads only `prefix` bytes.

    Those go to `data`, one after the other. A read that fails just ends the walk.
    """
    for count in range(len(starts)):
        wanted, slot = min(min(prefix, len(data) - count * prefix), size - offset), np.uint64(count * prefix)
        if wanted < HEADER_BYTES or _pread(descriptor, data.ctypes.data + slot, wanted, offset) != wanted:
            return count, offset, True
        length = _frame_bytes(data, count * prefix, n_atoms)
        if length < 0:
            return count, offset, False
        starts[count] = offset
        offset += length
    return len(starts), offset, True


@inlined
def _bits(data: np.ndarray, position: int, count: int) -> int:
    """Return 1 to 57 bits of the stream."""
    return np.int64(_ahead(data, position) >> np.uint64(64 - count))


@inlined
def _low_bytes_first(data: np.ndarray, position: int, count: int) -> int:
    """Return a number of up to 56 bits that is stored by bytes, lowest first, with the odd bits last."""
    in_order, whole = np.int64(_swapped(_ahead(data, position))), count & 56
    odd = (in_order >> (8 - (count & 7))) & (((1 << (count & 7)) - 1) << whole)
    return (in_order & ((1 << whole) - 1)) | odd


@inlined
def _divide(value: int, radix: int) -> tuple[int, int]:
    quotient = np.int64(np.uint64(value) // np.uint64(radix))
    return quotient, value - quotient * radix


@inlined
def _long_digits(data: np.ndarray, position: int, count: int, radix_y: int, radix_z: int) -> tuple[int, int, int]:
    """Split a number of up to 72 bits into its three digits."""
    value = _low_bytes_first(data, position, min(count, 32))
    if count > 32:
        high = _low_bytes_first(data, position + 32, min(count - 32, 32))
        if count > 64:
            high |= _bits(data, position + 64, count - 64) << 32
        high, carry = _divide(high, radix_z)
        value, z = _divide((carry << 32) | value, radix_z)
        value += high << 32
    else:
        value, z = _divide(value, radix_z)
    x, y = _divide(value, radix_y)
    return x, y, z


@inlined
def _bit_length(value: int) -> int:
    return 64 - leading_zeros(value)


@inlined
def _reciprocal(radix: int) -> np.uint64:
    return np.uint64(2**64 - 1) // np.uint64(radix) + np.uint64(1)


@inlined
def _quotient(value: int, reciprocal: np.uint64) -> int:
    """Return value // radix, if radix > 1 and value · radix ≤ 2^64.

    The reciprocal is (2^64 + e) / radix with 0 ≤ e < radix. So the product over 2^64 exceeds value / radix by
    value · e / (radix · 2^64), which is less than 1 / radix and cannot reach the next whole number.
    """
    return _high_product(value, reciprocal)


@inlined
def _is_short(count: int, radix: int) -> bool:
    """Tell whether one load holds a number of `count` bits, and `_quotient` is exact for it."""
    return radix > 1 and count <= 56 and count + _bit_length(radix) <= 64


_RECIPROCAL = np.array([(2**64 - 1) // radix + 1 if radix else 0 for radix in _RADIX.tolist()], np.uint64)
_MOST_SHORT_STEP_BITS = 47  # the last for which `_is_short` holds


class _Grid(NamedTuple):
    """How a frame stores an atom whole."""

    low: tuple[int, int, int]
    size: tuple[int, int, int]
    axis_bits: tuple[int, int, int]  # all zero, unless the grid is so large that each axis has its own bits
    bits: int


@inlined
def _grid_of(data: np.ndarray, at: int) -> _Grid:
    low = _signed(data, at + 60), _signed(data, at + 64), _signed(data, at + 68)
    size = _signed(data, at + 72) - low[0] + 1, _signed(data, at + 76) - low[1] + 1, _signed(data, at + 80) - low[2] + 1
    if (size[0] < 1) | (size[1] < 1) | (size[2] < 1):
        return _Grid(low, size, (0, 0, 0), 0)
    if size[0] | size[1] | size[2] > 0xFFFFFF:
        x, y, z = min(32, _bit_length(size[0])), min(32, _bit_length(size[1])), min(32, _bit_length(size[2]))
        return _Grid(low, size, (x, y, z), x + y + z)
    plane = size[0] * size[1]  # the volume may not fit 64 bits
    top = (plane >> 24) * size[2] + (((plane & 0xFFFFFF) * size[2]) >> 24)
    return _Grid(low, size, (0, 0, 0), 24 + _bit_length(top) if top else _bit_length(plane * size[2]))


@inlined
def _signed(data: np.ndarray, at: int) -> int:
    return np.int64(np.int32(_word(data, at)))


@inlined
def _long_whole(data: np.ndarray, position: int, grid: _Grid) -> tuple[int, int, int]:
    x_bits, y_bits, z_bits = grid.axis_bits
    if not x_bits:
        return _long_digits(data, position, grid.bits, grid.size[1], grid.size[2])
    x, y = _bits(data, position, x_bits), _bits(data, position + x_bits, y_bits)
    return x, y, _bits(data, position + x_bits + y_bits, z_bits)


@inlined
def _set(points: np.ndarray, atom: int, x: int, y: int, z: int) -> None:
    points[np.uint64(3 * atom)], points[np.uint64(3 * atom + 1)], points[np.uint64(3 * atom + 2)] = x, y, z


@inlined
def _unpack(data: np.ndarray, at: int, stop: int, n_atoms: int, next_wanted: np.ndarray, points: np.ndarray) -> bool:
    """Put the wanted atoms of a frame into `points`; tell whether they are sound and end before the byte `stop`."""
    grid, step_bits = _grid_of(data, at), _word(data, at + 84)
    if not grid.bits:
        return False
    (size_x, size_y, size_z), (low_x, low_y, low_z) = grid.size, grid.low
    is_short = not grid.axis_bits[0] and _is_short(grid.bits, size_y) and _is_short(grid.bits, size_z)
    by_y, by_z = _reciprocal(size_y), _reciprocal(size_z)
    start = at + (92 if _word(data, at) == _MAGIC else 96)
    position, end = 8 * start, 8 * min(stop, start + _word(data, start - 4))
    atom = steps = 0
    while atom < len(next_wanted):
        if is_short:
            value = _low_bytes_first(data, position, grid.bits)
            rest = _quotient(value, by_z)
            x = _quotient(rest, by_y)
            y, z = rest - x * size_y, value - rest * size_z
        else:
            x, y, z = _long_whole(data, position, grid)
        flags = _bits(data, position + grid.bits, 6)
        is_new = flags >> 5
        position += grid.bits + 1 + 5 * is_new
        steps, change = ((flags & 31) // 3, (flags & 31) % 3 - 1) if is_new else (steps, 0)
        following = position + steps * step_bits
        if (x >= size_x) | (atom + steps >= n_atoms) | (step_bits < 9) | (step_bits >= len(_RADIX)) | (following > end):
            return False
        if next_wanted[np.uint64(atom)] <= atom + steps:
            x, y, z = x + low_x, y + low_y, z + low_z
            # The first step of a group precedes the atom stored whole: that suits water.
            _set(points, atom + min(steps, 1), x, y, z)
            radix, by_radix = _RADIX[np.uint64(step_bits)], _RECIPROCAL[np.uint64(step_bits)]
            half, row, step = radix >> 1, atom, 0
            while step < steps:
                if step_bits <= _MOST_SHORT_STEP_BITS:
                    value = _low_bytes_first(data, position, step_bits)
                    rest = _quotient(value, by_radix)
                    dx = _quotient(rest, by_radix)
                    dy, dz = rest - dx * radix, value - rest * radix
                else:
                    dx, dy, dz = _long_digits(data, position, step_bits, radix, radix)
                if dx >= radix:
                    return False
                x, y, z = x + dx - half, y + dy - half, z + dz - half
                _set(points, row, x, y, z)
                position, row, step = position + step_bits, atom + step + 2, step + 1
        position, atom, step_bits = following, atom + steps + 1, step_bits + change
    return atom < n_atoms or 8 * (start + _word(data, start - 4)) - position < 8


@inlined
def _scale(points: np.ndarray, atoms: np.ndarray, is_range: bool, spacing: np.float32, row: np.ndarray) -> None:
    if is_range:
        first = 3 * atoms[0]
        for item in range(3 * len(atoms)):
            row[item] = np.float32(points[np.uint64(first + item)]) * spacing
    else:
        for index in range(len(atoms)):
            for axis in range(3):
                row[np.uint64(3 * index + axis)] = np.float32(points[np.uint64(3 * atoms[index] + axis)]) * spacing


@kernel
def decode(
    data: np.ndarray,
    starts: np.ndarray,
    n_atoms: int,
    atoms: np.ndarray,
    out: np.ndarray,
    box: np.ndarray,
    time: np.ndarray,
) -> int:
    """Start each row of `out` with the coordinates of `atoms`, and count the sound frames.

    Frame f, or as much of it as was read, is `data[starts[f] : starts[f + 1]]`, and has a header.
    """
    n_reached, is_range = 0, True
    for index in range(len(atoms)):
        n_reached = atoms[index] + 1 if atoms[index] >= n_reached else n_reached
        is_range &= atoms[index] == atoms[0] + index
    next_wanted, points = zeros(n_reached, np.int32), empty(3 * (n_reached + _LARGEST_GROUP), np.int32)
    for index in range(len(atoms)):
        next_wanted[atoms[index]] = atoms[index]
    for atom in range(n_reached - 2, 0, -1):
        next_wanted[atom] = next_wanted[atom] or next_wanted[atom + 1]
    for frame in range(len(out)):
        at, row = starts[frame], out[frame]
        for index in range(9):
            box[frame, index] = _real(data, at + 16 + 4 * index)
        time[frame] = _real(data, at + 12)
        if n_atoms <= 9:
            for index in range(3 * len(atoms)):
                row[index] = _real(data, at + 56 + 12 * atoms[index // 3] + 4 * (index % 3))
            continue
        precision = _real(data, at + 56)
        if not (precision > 0 and _unpack(data, at, starts[frame + 1], n_atoms, next_wanted, points)):
            return frame
        _scale(points, atoms, is_range, np.float32(1.0 / np.float64(precision)), row)
    return len(out)
