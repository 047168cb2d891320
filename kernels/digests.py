"""Digests of frames that add up, so that they do not depend on how a trajectory is cut into pieces.

The frames of a trajectory are one stream of words, in blocks of `BLOCK`. The digest is the sum, modulo 2⁶⁴, of each
word times the key of its place in the block, times the key of the block. Keys are odd and the first two factors have
32 bits, so a change to one word always shows. Any other escapes with a chance of at most about 2⁻³⁰.
"""

import numpy as np

from .jit import inlined, kernel
from .scratch import empty

BLOCK = 1024
FRAME_BITS = 40  # an address is the number of a trajectory, and below it so many bits for the number of a frame


@inlined
def _key(number: int) -> np.uint64:
    """The output function of SplitMix64, made odd."""
    mixed = np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (mixed ^ (mixed >> np.uint64(31))) | np.uint64(1)


@inlined
def _in_quarters(words: np.ndarray, start: int, first_block: int, n_blocks: int, keys: np.ndarray) -> np.uint64:
    """Return the share of 4 × `n_blocks` whole blocks. Memory serves four streams almost twice as fast as one."""
    total, quarter = np.uint64(0), n_blocks * BLOCK
    for block in range(n_blocks):
        at = start + block * BLOCK
        of_a = of_b = of_c = of_d = np.uint64(0)
        for i in range(BLOCK):
            key = np.uint64(keys[i])
            of_a += np.uint64(words[np.uint64(at + i)]) * key
            of_b += np.uint64(words[np.uint64(at + quarter + i)]) * key
            of_c += np.uint64(words[np.uint64(at + 2 * quarter + i)]) * key
            of_d += np.uint64(words[np.uint64(at + 3 * quarter + i)]) * key
        number = BLOCK + first_block + block
        total += of_a * _key(number) + of_b * _key(number + n_blocks)
        total += of_c * _key(number + 2 * n_blocks) + of_d * _key(number + 3 * n_blocks)
    return total


@inlined
def _digest(words: np.ndarray, start: int, count: int, position: int, keys: np.ndarray) -> np.uint64:
    """Return the share of `count` words from `start` on, of which the first is at `position` in its stream."""
    total = np.uint64(0)
    while count > 0:
        block, place = position // BLOCK, position % BLOCK
        if place == 0 and count >= 4 * BLOCK:
            done = count - count % (4 * BLOCK)
            total += _in_quarters(words, start, block, done // (4 * BLOCK), keys)
        else:
            done, products = min(count, BLOCK - place), np.uint64(0)
            for i in range(done):
                products += np.uint64(words[np.uint64(start + i)]) * np.uint64(keys[np.uint64(place + i)])
            total += products * _key(BLOCK + block)
        start, count, position = start + done, count - done, position + done
    return total


@kernel
def add_digests(
    words: np.ndarray, width: int, read: np.ndarray, reached: np.ndarray, stops: np.ndarray, step: int, out: np.ndarray
) -> None:
    """Add to `out[i]` every `step`-th frame from the address `reached[i]` to `stops[i]`, as far as `words` has them.

    `reached` moves on, so a frame that is read twice counts once. The ranges are disjoint and in order. `words` holds
    frames of `width` words, end to end, and `read` has a row (address, count) for each span of them.
    """
    keys = empty(BLOCK, np.uint32)
    for place in range(BLOCK):
        keys[place] = np.uint32(_key(place) & np.uint64(0xFFFFFFFF))
    row = 0
    for span in range(len(read)):
        first, end = read[span, 0], read[span, 0] + read[span, 1]
        low, high = 0, len(stops)
        while low < high:
            middle = (low + high) // 2
            if stops[middle] <= first:
                low = middle + 1
            else:
                high = middle
        for i in range(low, len(stops)):
            last = min(end, stops[i])
            while first <= reached[i] < last:
                count = last - reached[i] if step == 1 else 1
                start, frame = (row + reached[i] - first) * width, reached[i] & ((1 << FRAME_BITS) - 1)
                out[i] += _digest(words, start, count * width, frame * width, keys)
                reached[i] += count * step
            if stops[i] >= end:
                break
        row += end - first
