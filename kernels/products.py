"""Sums of outer products over runs of frames, on whichever kernel suits the CPU and the width."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from . import tiles
from .jit import frozen
from .tiles import CROSS, DRIFT, SQUARE, STEP, STRIPS_PER_TILE, Panel

__all__ = ["CROSS", "DRIFT", "SQUARE", "STEP", "TILES", "Products", "Tile", "Total", "host_tile"]


@dataclass(frozen=True)
class Tile:
    """A register tile of `rows` × 3·`rows` sums in vectors of `lanes`, and where BLAS takes over."""

    name: str
    lanes: int
    rows: int
    block: int  # frames packed at a time, so that three strips fit the level-1 cache
    blas_from: int  # features; fixed here and never timed, so that equal jobs give equal bits
    has_integers: bool = False  # whether there is also a tile of 16-bit integers, with twice the lanes


TILES = {
    tile.name: tile
    for tile in (
        Tile("avx512", lanes=8, rows=8, block=128, blas_from=8192, has_integers=True),
        Tile("avx2", lanes=4, rows=4, block=192, blas_from=8192, has_integers=True),
        Tile("neon", lanes=2, rows=4, block=256, blas_from=2048),
        Tile("generic", lanes=2, rows=2, block=256, blas_from=64),
    )
}
Outcome = TypeVar("Outcome")
_BLAS_BLOCK = 512
_BLAS_ROWS, _BLAS_COLUMNS = 256, 4096  # of one call; fixed, since BLAS may round another shape differently
_NARROWEST_PANEL = 64
_PACKING = 25  # to pack a value takes about as long as so many products
_LAGGING = 0.1  # the share of a panel by which the last thread ends after the others
_SWEEP = 32  # to load and store the sums takes about as long as the products of so many frames
_WORTH_A_THREAD = 20_000_000  # products
_FEWEST_FOR_BITS = 64
_FEWEST_FOR_INTEGERS = 24
_INTEGER_SPEEDUP = 3
_NO_WEIGHTS = frozen(np.zeros(0))


class Team(Protocol):
    """The threads that share the work."""

    @property
    def size(self) -> int: ...

    def map(self, work: Callable[[Any], Outcome], items: Sequence[Any]) -> list[Outcome]: ...

    def by_bands(self, work: Callable[[slice], Outcome], array: np.ndarray) -> list[Outcome]: ...


class _Remembered(Generic[Outcome]):
    """A `cached_property` without the lock that, in Python 3.11, makes all instances wait for each other."""

    def __init__(self, compute: Callable[[Any], Outcome]) -> None:
        self.compute = compute

    def __get__(self, instance: object, _: object = None) -> Outcome:
        value = vars(instance)[self.compute.__name__] = self.compute(instance)
        return value


@lru_cache(maxsize=256)
def panels(width: int, unit: int, threads: int, is_symmetric: bool) -> list[Panel]:
    """Divide a result among some threads, largest panel first. Borders lie a multiple of `unit` from the end.

    Each panel packs its own columns, so no thread waits for another, and the fewest that keep all busy are quickest.
    """

    def duration(sides: int) -> float:
        turns = -(-(sides**2) // threads)  # of a symmetric result, in half panels, which those on the diagonal are
        whole = 2 if is_symmetric and sides > 1 else 1
        return (max(turns, whole) + _LAGGING * whole * (threads > 1)) / sides**2 * (1 + _PACKING * sides / width)

    sides = min(range(1, max(1, width // max(unit, _NARROWEST_PANEL)) + 1), key=duration)
    borders = [0, *(width - unit * round(width * left / sides / unit) for left in range(sides - 1, -1, -1))]
    ranges = list(itertools.pairwise(borders))
    found = [(*rows, *columns) for rows in ranges for columns in ranges if rows <= columns or not is_symmetric]
    return sorted(found, key=lambda panel: panel[0] == panel[2])


@cache
def host_tile() -> Tile:
    """Choose the tile for the instructions that Numba compiles for."""
    from numba.core.registry import cpu_target

    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    enabled = set(features.split(","))
    if "+avx512f" in enabled:
        return replace(TILES["avx512"], has_integers="+avx512bw" in enabled)
    if {"+avx2", "+fma"} <= enabled:
        return TILES["avx2"]
    return TILES["neon" if triple.startswith(("aarch64", "arm64")) else "generic"]


def _aligned_zeros(size: int) -> np.ndarray:
    raw = np.zeros(size + 8)
    return raw[-raw.ctypes.data % 64 // 8 :][:size]


def _rows(runs: np.ndarray) -> np.ndarray:
    """Spell runs out as one row of (x, y, weight) for each pair."""
    counts = runs[:, 3]
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(runs[:, :3], counts, axis=0) + within[:, None]


def _runs(rows: np.ndarray) -> np.ndarray:
    """Undo `_rows`."""
    starts = np.flatnonzero(np.r_[True, (np.diff(rows, axis=0) != 1).any(axis=1)])
    return np.column_stack([rows[starts], np.diff(np.r_[starts, len(rows)])])


def _from(runs: np.ndarray, first: int) -> np.ndarray:
    """Return the runs without their first so many pairs."""
    dropped = np.clip(first - (np.cumsum(runs[:, 3]) - runs[:, 3]), 0, runs[:, 3])
    return (runs + dropped[:, None] * [1, 1, 1, -1])[dropped < runs[:, 3]]


@dataclass
class Total:
    """A running sum of products, with the sum of their left factors. Both are padded."""

    matrix: np.ndarray
    vector: np.ndarray


class Products:
    """Adds up products of the rows of `frames`, about a shift that starts at zero.

    The `team` shares each product by dividing the result. That leaves the bits unchanged.
    """

    def __init__(self, frames: np.ndarray, team: Team) -> None:
        self.source, self.tile, self.team, self.n = frames, host_tile(), team, frames.shape[1]
        self.use_blas = self.n >= self.tile.blas_from
        self.may_use_integers = self.tile.has_integers and frames.dtype.kind in "iu" and self.n >= _FEWEST_FOR_INTEGERS
        self.strip = 2 * self.tile.lanes if self.may_use_integers else 1 if self.use_blas else self.tile.rows
        self.width = -(-self.n // self.strip) * self.strip
        self.shift = np.zeros(self.width)
        self.block = min(self.tile.block, 128) if self.n <= 64 else self.tile.block

    def _converted(self, dtype: type) -> np.ndarray:
        if self.source.dtype == dtype:
            return frozen(self.source)
        out: np.ndarray = np.empty(self.source.shape, dtype)
        self.team.by_bands(lambda rows: np.copyto(out[rows], self.source[rows], "unsafe"), out)
        return frozen(out)

    @_Remembered
    def frames(self) -> np.ndarray:
        """The frames in one of the two types that the kernel is compiled for, with no loss."""
        narrow = self.source.dtype.itemsize <= 2 or self.source.dtype == np.float32
        return self._converted(np.float32 if narrow else np.float64)

    @_Remembered
    def bits(self) -> np.ndarray | None:
        """The frames as bytes, if they hold only 0 and 1 and are wide enough for that to pay."""
        if self.n < _FEWEST_FOR_BITS:
            return None
        if self.source.dtype == bool:
            return frozen(self.source).view(np.uint8)

        def is_binary(rows: slice) -> bool:
            part = self.source[rows]
            return bool(np.count_nonzero(part == 1) + np.count_nonzero(part == 0) == part.size)

        if is_binary(slice(2)) and all(self.team.by_bands(is_binary, self.source)):
            return self._converted(bool).view(np.uint8)
        return None

    @_Remembered
    def integers(self) -> np.ndarray | None:
        """The frames in 16 bits, if they are whole numbers that fit and the CPU has a tile for those."""
        source = self.source
        if not self.may_use_integers:
            return None
        fits = np.can_cast(source.dtype, np.int16) or -(2**15) <= source.min(initial=0) <= source.max(initial=0) < 2**15
        return self._converted(np.int16) if fits else None

    @property
    def speedup(self) -> float:
        """About how much faster than in float64 its unweighted products are."""
        return 1 if self.integers is None else _INTEGER_SPEEDUP

    def centre_on(self, shift: np.ndarray) -> None:
        self.shift[: self.n] = shift

    def zeros(self) -> Total:
        return Total(_aligned_zeros(self.width**2).reshape(self.width, self.width), np.zeros(self.width))

    def copy(self, total: Total) -> Total:
        twin = self.zeros()
        self.team.by_bands(lambda rows: np.copyto(twin.matrix[rows], total.matrix[rows]), total.matrix)
        twin.vector[:] = total.vector
        return twin

    def add(self, total: Total, kind: int, runs: np.ndarray, weights: np.ndarray | None = None) -> Total:
        """Add the products of `kind` over `runs`: rows of (first x row, first y row, first weight, count)."""
        if not runs[:, 3].any():
            return total
        runs = frozen(runs, np.int64)
        if weights is None and kind != DRIFT and self.bits is not None and (self.shift * (1 - self.shift) == 0).all():
            from . import bits

            x, y, _ = np.ascontiguousarray(_rows(runs).T)
            shift = None if kind == STEP else self.shift[: self.n]
            later = None if kind == SQUARE else y
            bits.add_products(self.bits, x, later, shift, total.matrix, total.vector, self.team.map)
            return total
        if weights is None and kind != DRIFT and self.integers is not None and self._has_short_shift:
            runs = self._add_integers(self.integers, total, kind, runs)
        return self._add_floats(total, kind, runs, weights)

    @property
    def _has_short_shift(self) -> bool:
        return bool((self.shift == np.clip(np.rint(self.shift), -(2**15), 2**15 - 1)).all())

    def _panels(self, kind: int, n_pairs: int) -> list[Panel]:
        threads = max(1, min(self.team.size, (n_pairs + _SWEEP) * self.n**2 // _WORTH_A_THREAD))
        return panels(self.width, STRIPS_PER_TILE * self.strip, threads, kind in (SQUARE, STEP))

    def _as_floats(self, runs: np.ndarray, is_weighted: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return frames of floats, and the runs of the same pairs among them. Of integers, a few rows will do."""
        if self.integers is None or is_weighted or 4 * runs[:, 3].sum() >= len(self.source):
            return self.frames, runs
        x, y, _ = _rows(runs).T
        return frozen(self.source[np.concatenate([x, y])], np.float32), np.array([[0, len(x), 0, len(x)]])

    def _add_floats(self, total: Total, kind: int, runs: np.ndarray, weights: np.ndarray | None) -> Total:
        if not (n_pairs := int(runs[:, 3].sum())):
            return total
        frames, runs = self._as_floats(runs, weights is not None)
        factors = _NO_WEIGHTS if weights is None else frozen(weights, np.float64)
        if self.use_blas:
            self._add_with_blas(total, kind, frames, runs, factors)
        else:
            self.team.map(
                partial(self._add_with_tiles, total, kind, frames, runs, factors), self._panels(kind, n_pairs)
            )
        return total

    def _add_integers(self, frames: np.ndarray, total: Total, kind: int, runs: np.ndarray) -> np.ndarray:
        """Add the whole bundles of pairs, and return the runs that are left. All sums are exact, in any order."""
        from . import integers

        # The kernel reads a little past each frame, so it does not get the last.
        ends = runs[:, :1] if kind == SQUARE else runs[:, :2]
        inner = runs.copy()
        inner[:, 3] = np.minimum(np.maximum(len(frames) - 1 - ends.max(axis=1), 0), runs[:, 3])
        n_pairs, bundle = int(inner[:, 3].sum()), integers.BUNDLE
        if n_pairs < bundle:
            return runs
        shape, shift = ((0,) * 2 * self.tile.lanes,) * self.tile.rows, frozen(self.shift, np.int16)

        def add(panel: Panel) -> np.ndarray:
            is_left_out, sums = np.empty(n_pairs // bundle, bool), (total.matrix, total.vector)
            integers.add_products(shape, kind, frames.ravel(), self.n, inner, shift, *sums, panel, is_left_out)
            return np.flatnonzero(is_left_out)

        parts = self._panels(kind, n_pairs)
        unsafe = {
            panel: bundles for panel, bundles in zip(parts, self.team.map(add, parts), strict=True) if len(bundles)
        }
        if unsafe:  # in 16 bits, so those panels take those bundles as floats
            bundles = np.unique(np.concatenate(list(unsafe.values())))
            pairs = _rows(inner)[: n_pairs - n_pairs % bundle].reshape(-1, bundle, 3)[bundles]
            floats, of_floats = self._as_floats(_runs(pairs.reshape(-1, 3)), False)
            pairs = _rows(of_floats).reshape(pairs.shape)

            def add_unsafe(panel: Panel) -> None:
                own = _runs(pairs[np.searchsorted(bundles, unsafe[panel])].reshape(-1, 3))
                self._add_with_tiles(total, kind, floats, own, _NO_WEIGHTS, panel)

            self.team.map(add_unsafe, list(unsafe))
        is_last = runs[:, 3] > inner[:, 3]
        last = runs[is_last] + inner[is_last, 3:] * [1, 1, 1, -1]
        return np.concatenate([last, _from(inner, n_pairs - n_pairs % bundle)])

    def finish(self, total: Total, kind: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole matrix and the vector, as views of `total`."""
        if kind in (SQUARE, STEP):
            self.team.by_bands(lambda rows: tiles.mirror(total.matrix, rows.start, rows.stop), total.matrix)
        return total.matrix[: self.n, : self.n], total.vector[: self.n]

    def _add_with_tiles(
        self, total: Total, kind: int, frames: np.ndarray, runs: np.ndarray, weights: np.ndarray, panel: Panel
    ) -> None:
        shape = ((0,) * self.tile.lanes,) * self.tile.rows
        tiles.add_products(
            shape, kind, frames, frozen(runs), self.shift, weights, self.block, total.matrix, total.vector, panel
        )

    def _add_with_blas(
        self, total: Total, kind: int, frames: np.ndarray, runs: np.ndarray, weights: np.ndarray
    ) -> None:
        """The team widens a block of frames once, and then multiplies it, a part of the result each."""
        matrix, pairs = total.matrix[: self.n, : self.n], _rows(runs)
        # Parts need no full-size temporary, and skip most of the lower triangle.
        parts = [
            (slice(top, top + _BLAS_ROWS), slice(start, start + _BLAS_COLUMNS))
            for top in range(0, self.n, _BLAS_ROWS)
            for start in range(top if kind in (SQUARE, STEP) else 0, self.n, _BLAS_COLUMNS)
        ]

        def add_block(x: np.ndarray, y: np.ndarray, w: np.ndarray) -> None:
            left = np.empty((len(x), self.n))
            right = left if kind in (SQUARE, STEP) and not len(weights) else np.empty_like(left)

            def widen(rows: slice) -> np.ndarray:
                own, right[rows] = self._factors(kind, frames, x[rows], y[rows])
                if left is not right:
                    left[rows] = own * weights[w[rows], None] if len(weights) else own
                return left[rows].sum(axis=0)

            def multiply(part: tuple[slice, slice]) -> None:
                matrix[part] += left[:, part[0]].T @ right[:, part[1]]

            total.vector[: self.n] += sum(self.team.by_bands(widen, left))
            self.team.map(multiply, parts)

        with np.errstate(invalid="ignore", over="ignore"):  # the caller checks the sums
            for first in range(0, len(pairs), _BLAS_BLOCK):
                add_block(*pairs[first : first + _BLAS_BLOCK].T)

    def _factors(self, kind: int, frames: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift = self.shift[: self.n]
        if kind in (STEP, DRIFT):
            step = np.subtract(frames[y], frames[x], dtype=np.float64)
            return step if kind == STEP else frames[x] - shift, step
        left = frames[x] - shift
        return left, left if kind == SQUARE else frames[y] - shift
