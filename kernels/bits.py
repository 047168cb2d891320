"""Exact products of 0/1 data, 64 frames to a word, by counting bits.

A factor is −1, 0 or 1: a *mask* bit says that it is not 0 and a *sign* bit that it is negative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba.extending import intrinsic

from .jit import kernel

_WORDS = 64  # for each feature in a block
_BAND = 128  # features that one thread counts at a time
_PACKED_BAND = 512


@intrinsic
def _ones(_: Any, word: Any) -> Any:
    return word(word), lambda context, build, signature, arguments: build.ctpop(arguments[0])


@kernel
def _pack(frames: np.ndarray, rows: np.ndarray, first: int, out: np.ndarray) -> None:
    """Set bit t of `out[feature]` to `frames[rows[t], first + feature]`."""
    n, octets = len(out), out.view(np.uint8)
    staged = np.empty((8, n), np.uint8)
    for word in range(out.shape[1]):
        staged[:] = 0
        for bit, row in enumerate(rows[64 * word : 64 * word + 64]):
            source, target, value = frames[row, first:], staged[bit >> 3], np.uint8(1 << (bit & 7))
            for feature in range(np.uint64(n)):
                target[feature] |= value if source[feature] else np.uint8(0)
        for feature in range(n):
            for octet in range(8):
                octets[feature, 8 * word + octet] = staged[octet, feature]


@kernel
def _count(left: np.ndarray, right: np.ndarray, signs: np.ndarray, triangle: bool, out: np.ndarray, band: int) -> None:
    """Add the products of masks whose features each have one sign, in the band of rows from `band` on."""
    for top in range(band, min(band + _BAND, len(left)), 32):
        for j in range(top if triangle else 0, len(left)):
            column = right[j]
            for i in range(top, min(top + 32, j + 1 if triangle else len(left))):
                row, total = left[i], np.uint64(0)
                for word in range(np.uint64(len(row))):
                    total += _ones(row[word] & column[word])
                out[i, j] += signs[i] * signs[j] * np.int64(total)


@kernel
def _count_signed(masks: np.ndarray, signs: np.ndarray, out: np.ndarray, band: int) -> None:
    """Add a band of the upper triangle of the products of factors whose sign changes from frame to frame."""
    for top in range(band, min(band + _BAND, len(masks)), 16):
        for j in range(top, len(masks)):
            mask, sign = masks[j], signs[j]
            for i in range(top, min(top + 16, j + 1)):
                other_mask, other_sign, total, opposed = masks[i], signs[i], np.uint64(0), np.uint64(0)
                for word in range(np.uint64(len(mask))):
                    both = mask[word] & other_mask[word]
                    total += _ones(both)
                    opposed += _ones(both & (sign[word] ^ other_sign[word]))
                out[i, j] += np.int64(total) - 2 * np.int64(opposed)


def add_products(
    frames: np.ndarray,
    x: np.ndarray,
    y: np.ndarray | None,
    shift: np.ndarray | None,
    out: np.ndarray,
    sums: np.ndarray,
    each: Callable[..., object],
) -> None:
    """Add, over the rows x and y of uint8 `frames`: (x − s)(y − s)ᵀ; without y, (x − s)²; without s, (y − x)².

    `each(work, items)` may share the items among threads.
    """
    n = frames.shape[1]
    bands = range(0, n, _BAND)

    def packed(rows: np.ndarray) -> np.ndarray:
        words = np.empty((n, -(-len(rows) // 64)), "<u8")
        each(lambda top: _pack(frames, rows, top, words[top : top + _PACKED_BAND]), range(0, n, _PACKED_BAND))
        if shift is not None:
            used = np.packbits(np.arange(64 * words.shape[1]) < len(rows), bitorder="little").view("<u8")
            words[shift == 1] ^= used
        return words

    for first in range(0, len(x), 64 * _WORDS):
        earlier = packed(x[first : first + 64 * _WORDS])
        later = earlier if y is None else packed(y[first : first + 64 * _WORDS])
        counts = [np.bitwise_count(words).sum(axis=1, dtype=np.int64) for words in (earlier, later)]
        if shift is None:
            each(partial(_count_signed, earlier ^ later, earlier, out), bands)
            sums[:n] += counts[1] - counts[0]
        else:
            each(partial(_count, earlier, later, 1 - 2 * shift, y is None, out), bands)
            sums[:n] += (1 - 2 * shift) * counts[0]
