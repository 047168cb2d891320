"""XᵀY at dozens of evenly spaced lags, from block cross-spectra, at a cost that hardly grows with their number.

Lags that are multiples of g never mix frames of unlike t mod g, so each residue is a series of its own.
A block of later frames, padded with zeros, and the same block with the frames before it are Fourier
transformed; their products are summed over blocks at each frequency and transformed back at the lags wanted.
Every step is a real matrix product.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_BAND = 64  # rows of the result at a time, so that the spectra of all frequencies fit the cache
_GROUP = 4 * _BAND  # features that one thread transforms, and columns of the result that it sums, at a time
_MARGIN = 1.6  # these products run further from the peak than the tiles, which must be beaten clearly


@dataclass(frozen=True)
class Spectra:
    lags: Sequence[int]
    spacing: int
    reach: int  # the longest lag, in units of the spacing
    block: int  # later frames in one transform

    @classmethod
    def plan(cls, lags: Sequence[int]) -> "Spectra":
        spacing = math.gcd(*lags)
        reach = max(lags) // spacing
        return cls(lags, spacing, reach, 2 * reach + 1 - reach % 2)

    @property
    def size(self) -> int:
        return self.block + self.reach  # odd, so that only frequency 0 is its own conjugate

    def _blocks(self, counts: np.ndarray) -> np.ndarray:
        return -(-counts // (self.block * self.spacing))

    def beats(self, n: int, counts: np.ndarray, units: float) -> bool:
        """Tell, from flops alone, whether spans of `counts` frames cost less than at `units` n² a frame and lag."""
        per_block = self.size * (4 * n + 2 * (self.size + self.block) + 200)  # the last is the gathering
        cost = self.spacing * self._blocks(counts).sum() * per_block + 2 * len(self.lags) * self.size * n
        return bool(_MARGIN * cost < units * n * sum(np.maximum(counts - lag, 0).sum() for lag in self.lags))

    def products(
        self, frames: np.ndarray, shift: np.ndarray, spans: np.ndarray, each: Callable[..., list[Any]]
    ) -> np.ndarray:
        """Return Σ (x − shift)(y − shift)ᵀ as (lags, n, n).

        A row of `spans` is (first row that may be an earlier frame, first later frame, end of the later frames).
        `each(work, items)` may share the items among threads.
        """
        n, size, step = frames.shape[1], self.size, self.block * self.spacing
        blocks = self._blocks(spans[:, 2] - spans[:, 1])
        low, first, end = np.repeat(spans, blocks * self.spacing, axis=0).T
        number = np.arange(len(first)) - np.repeat(np.cumsum(blocks) - blocks, blocks * self.spacing) * self.spacing
        starts = first + number // self.spacing * step + number % self.spacing
        rows = starts + self.spacing * np.arange(-self.reach, self.block)[:, None]
        is_outside, rows = (rows < low) | (rows >= end), np.clip(rows, 0, len(frames) - 1)

        def waves(times: np.ndarray) -> np.ndarray:
            angles = 2 * np.pi / size * (np.outer(np.arange(size // 2 + 1), times) % size)
            return np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(size + 1, -1)

        forward = waves(np.arange(size))
        back = waves(np.array(self.lags) // self.spacing).T * (np.where(np.arange(size + 1) < 2, 1, 2) / size)
        out = np.empty((len(self.lags), n, n))

        def transform(start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            values = frames[:, start : start + _GROUP][rows] - shift[start : start + _GROUP]
            values[is_outside] = 0
            values, width = values.reshape(size, -1), values.shape[-1]
            earlier = (forward @ values).reshape(-1, 2 * len(first), width)
            later = (forward[:, self.reach :] @ values[self.reach :]).reshape(-1, 2, len(first), width)
            del values
            turned = np.stack([later[:, 1], -later[:, 0]], axis=1)
            return earlier, later.reshape(earlier.shape), turned.reshape(earlier.shape)

        groups = range(0, n, _GROUP)
        spectra = dict(zip(groups, each(transform, groups), strict=True))

        def multiply(corner: tuple[int, int]) -> None:
            top, start = corner
            earlier, (_, *rights) = spectra[top][0], spectra[start]
            width, target = rights[0].shape[-1], out[:, top : top + _GROUP, start : start + _GROUP]
            spectrum = np.empty((size // 2 + 1, 2, min(_BAND, n), width))
            for row in range(0, earlier.shape[-1], _BAND):
                left = earlier[:, :, row : row + _BAND].transpose(0, 2, 1)
                band = spectrum[:, :, : left.shape[1]]
                for part, right in enumerate(rights):
                    np.matmul(left, right, out=band[:, part])
                target[:, row : row + _BAND] = (back @ band.reshape(size + 1, -1)).reshape(len(self.lags), -1, width)

        each(multiply, list(itertools.product(groups, groups)))
        return out
