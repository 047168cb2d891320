"""Walking and unpacking XTC frames without the GIL, with every read checked against the buffer.

A frame is a big-endian header and, above nine atoms, a bit stream of coordinates on an integer
grid. An atom is stored either whole, or as a small step from the one before. Three numbers are
packed as the digits of one mixed-radix integer.
"""

import numpy as np

from .jit import kernel

HEADER_BYTES = 96
PADDING = 64  # readable bytes that must follow a buffer: more than one group of atoms can overrun
_MAGIC, _MAGIC_LARGE = 1995, 2023
# The format's radix for steps of each bit count: about 2^(bits/3), with its historical irregularities.
_RADIX = np.array(
    [0] * 9 + [8, 10, 12, 16, 20, 25, 32, 40, 50, 64, 80, 101, 128, 161, 203, 256, 322, 406, 512, 645, 812, 1024,
    1290, 1625, 2048, 2580, 3250, 4096, 5060, 6501, 8192, 10321, 13003, 16384, 20642, 26007, 32768, 41285,
    52015, 65536, 82570, 104031, 131072, 165140, 208063, 262144, 330280, 416127, 524287, 660561, 832255,
    1048576, 1321122, 1664510, 2097152, 2642245, 3329021, 4194304, 5284491, 6658042, 8388607, 10568983,
    13316085, 16777216]
)  # fmt: skip


@kernel
def _word(data: np.ndarray, at: int) -> int:
    byte = np.uint64(at)
    high = (np.int64(data[byte]) << 24) | (np.int64(data[byte + np.uint64(1)]) << 16)
    return high | (np.int64(data[byte + np.uint64(2)]) << 8) | np.int64(data[byte + np.uint64(3)])


@kernel
def _real(data: np.ndarray, at: int) -> np.float32:
    return np.uint32(_word(data, at)).view(np.float32)


@kernel
def _frame_bytes(data: np.ndarray, at: int, n_atoms: int) -> int:
    """Return the size of the frame whose header is at `at`, or −1 if that is no header."""
    magic = _word(data, at)
    if magic not in (_MAGIC, _MAGIC_LARGE) or _word(data, at + 4) != n_atoms or _word(data, at + 52) != n_atoms:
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
def _bits(data: np.ndarray, position: int, count: int) -> int:
    """Return up to 32 bits of the stream."""
    window = (_word(data, position >> 3) << 8) | np.int64(data[np.uint64((position >> 3) + 4)])
    return (window >> (40 - (position & 7) - count)) & ((1 << count) - 1)


@kernel
def _low_bytes_first(data: np.ndarray, position: int, count: int) -> int:
    """Return a number of up to 32 bits that is stored by bytes, lowest first, with the odd bits last."""
    odd = count & 7
    raw = _bits(data, position, count)
    whole = (raw >> odd) << (32 - count + odd)
    swapped = (whole >> 24) | ((whole >> 8) & 0xFF00) | ((whole & 0xFF00) << 8) | ((whole & 0xFF) << 24)
    return swapped | ((raw & ((1 << odd) - 1)) << (count - odd))


@kernel
def _divide(value: int, radix: int) -> tuple[int, int]:
    quotient = np.int64(np.uint64(value) // np.uint64(radix))
    return quotient, value - quotient * radix


@kernel
def _digits(data: np.ndarray, position: int, count: int, radix_y: int, radix_z: int) -> tuple[int, int, int]:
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


@kernel
def _unpack(data: np.ndarray, at: int, n_atoms: int, needed: int, grid: np.ndarray) -> bool:
    """Fill `grid` with at least the first `needed` atoms of a frame; tell whether they are sound."""
    low = [np.int64(np.int32(_word(data, at + 60 + 4 * axis))) for axis in range(3)]
    size = [np.int64(np.int32(_word(data, at + 72 + 4 * axis))) - low[axis] + 1 for axis in range(3)]
    if min(size) < 1:
        return False
    separate = max(size) > 0xFFFFFF
    axis_bits = [min(32, int(np.log2(extent + 0.5)) + 1) for extent in size]
    whole_bits = 0
    if not separate:  # the bit length of the product, which may not fit 64 bits
        plane = size[0] * size[1]
        top = (plane >> 24) * size[2] + (((plane & 0xFFFFFF) * size[2]) >> 24)
        rest = top if top else plane * size[2]
        whole_bits = 24 if top else 0
        while rest:
            whole_bits, rest = whole_bits + 1, rest >> 1
    step_bits = _word(data, at + 84)
    start = at + (92 if _word(data, at) == _MAGIC else 96)
    position, end = 8 * start, 8 * (start + _word(data, start - 4))
    atom = steps = 0
    while atom < needed:
        if separate:
            x = _bits(data, position, axis_bits[0])
            y = _bits(data, position + axis_bits[0], axis_bits[1])
            z = _bits(data, position + axis_bits[0] + axis_bits[1], axis_bits[2])
            position += sum(axis_bits)
        else:
            x, y, z = _digits(data, position, whole_bits, size[1], size[2])
            position += whole_bits
        if x >= size[0]:
            return False
        x, y, z = x + low[0], y + low[1], z + low[2]
        change, flags = 0, _bits(data, position, 6)
        position += 6 if flags & 32 else 1
        if flags & 32:
            steps, change = (flags & 31) // 3, (flags & 31) % 3 - 1
        if atom + steps >= n_atoms or not 9 <= step_bits < len(_RADIX) or position + steps * step_bits > end:
            return False
        # The first step of a group precedes the atom stored whole: that suits water.
        whole = atom + min(steps, 1)
        grid[whole, 0], grid[whole, 1], grid[whole, 2] = x, y, z
        radix = _RADIX[step_bits]
        for step in range(steps):
            dx, dy, dz = _digits(data, position, step_bits, radix, radix)
            if dx >= radix:
                return False
            position += step_bits
            x, y, z = x + dx - radix // 2, y + dy - radix // 2, z + dz - radix // 2
            row = atom + step + 1 if step else atom
            grid[row, 0], grid[row, 1], grid[row, 2] = x, y, z
        atom, step_bits = atom + steps + 1, step_bits + change
    return atom < n_atoms or end - position < 8


@kernel
def decode(
    data: np.ndarray,
    size: int,
    skip: int,
    n_atoms: int,
    atoms: np.ndarray,
    out: np.ndarray,
    box: np.ndarray,
    time: np.ndarray,
) -> int:
    """Pass `skip` frames, then start each row of `out` with the coordinates of `atoms`. Count the sound frames."""
    needed, width = atoms.max() + 1, 3 * len(atoms)
    grid = np.empty((min(n_atoms, needed + 12), 3), np.int32)
    at = 0
    for frame in range(-skip, len(out)):
        length = _frame_bytes(data, at, n_atoms) if at + 56 <= size else -1
        if length < 0 or at + length > size:
            return max(frame, 0)
        if frame >= 0:
            row = out[frame]
            for index in range(9):
                box[frame, index] = _real(data, at + 16 + 4 * index)
            time[frame] = _real(data, at + 12)
            if n_atoms <= 9:
                for index in range(width):
                    row[index] = _real(data, at + 56 + 12 * atoms[index // 3] + 4 * (index % 3))
            else:
                precision = _real(data, at + 56)
                if not (precision > 0 and _unpack(data, at, n_atoms, needed, grid)):
                    return frame
                spacing = np.float32(1.0 / np.float64(precision))
                for index in range(len(atoms)):
                    for axis in range(3):
                        row[3 * index + axis] = np.float32(grid[atoms[index], axis]) * spacing
        at += length
    return len(out)
