"""`Trajectories`: what `koopstream.open` returns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, overload

import numpy as np

from ..base.display import Described, spacing_text
from ..base.errors import InputError, counted, listing
from ..base.files import PathLike
from ..base.machine import in_order, thread_count
from ..base.options import whole
from ..base.progress import progress_bar
from .handles import files_kept_open
from .reader import Clock, Reader
from .sinks import writing_frames
from .sources import WORTH_A_SEEK, Delayed, Mapped, Source, Strided, ViewReader
from .spans import cut, sizes, spans_at, spans_of, whole_spans


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories(Described):
    """Trajectories of equal width, read only when frames are asked for.

    Attributes
    ----------
    dt : float or None
        The time between stored frames, before any stride.
    unit : str or None
        The unit of `dt`.
    """

    _source: Source
    dt: float | None = None
    unit: str | None = None
    _notes: tuple[str, ...] = ()  # the warnings given when it was opened

    def __len__(self) -> int:
        return len(self._source.lengths)

    @property
    def lengths(self) -> list[int]:
        """The number of frames in each trajectory, after skip and stride."""
        return self._source.lengths.tolist()

    @property
    def names(self) -> list[str]:
        """The file, dataset or array of each trajectory."""
        return [reader.name for reader in self._source.readers]

    @property
    def n_features(self) -> int:
        return self._source.width

    @property
    def feature_names(self) -> list[str]:
        return list(self._source.feature_names)

    @property
    def _stride(self) -> int:
        return int(np.prod([layer.stride for layer in self._source.layers() if isinstance(layer, Strided)]))

    @property
    def _clock(self) -> Clock:
        """The time between frames of this view."""
        return Clock(self._stride * (self.dt or 1.0), self.unit)

    @overload
    def __getitem__(self, index: int) -> "Trajectory": ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | np.ndarray) -> "Trajectories": ...
    def __getitem__(self, index: Any) -> "Trajectory | Trajectories":
        """Return one trajectory, or several for a slice or a list."""
        if isinstance(index, int | np.integer):
            return Trajectory(self, range(len(self))[index])
        if not len(chosen := np.arange(len(self))[index]):
            raise InputError(f"That index selects none of the {counted(len(self), 'trajectory')}.")
        return replace(self, _source=self._source.subset(chosen))

    def __iter__(self) -> Iterator["Trajectory"]:
        return (Trajectory(self, index) for index in range(len(self)))

    def map(self, function: Callable[[np.ndarray], Any]) -> "Trajectories":
        """Return a lazy view of `function` applied to the frames.

        `function` takes a (frames, features) array and returns one row or value for each frame. It must
        treat each frame alone, since it sees them in arbitrary chunks and on several threads.
        """
        return replace(self, _source=Mapped(self._source, function))

    def delay(self, n: int) -> "Trajectories":
        """Return a view in which frame t is frames t, t + 1, ..., t + `n` side by side; `n` frames shorter."""
        return replace(self, _source=Delayed(self._source, n)) if whole("delay", n, 0) else self

    def load(self) -> list[np.ndarray]:
        """Read everything: one (frames, features) array for each trajectory."""
        lengths = self._source.lengths
        out, row = np.empty((lengths.sum(), self.n_features), self._source.dtype), 0
        with closing(self._blocks(None)) as blocks:
            for _, frames in blocks:
                out[row : row + len(frames)], row = frames, row + len(frames)
        return np.split(out, np.cumsum(lengths)[:-1])

    def write(
        self, path: PathLike, *, overwrite: bool = False, threads: int | None = None, progress: bool | None = None
    ) -> Path:
        """Write the frames, with the feature names and `dt`, to `.h5` or `.zarr` (or one trajectory to `.npy`).

        Nothing appears at `path` until all is written. An existing path is refused unless `overwrite`.
        """
        total = int(self._source.lengths.sum())
        with (
            writing_frames(path, self._source, self._clock if self.dt else None, overwrite) as sink,
            progress_bar("Writing", total, progress) as advance,
            closing(self._blocks(threads)) as blocks,
        ):
            sink.create()
            for spans, frames in blocks:
                sink.put(spans, frames)
                advance(int(sizes(spans).sum()))
        return sink.target

    def _blocks(self, threads: int | None) -> Any:
        source = self._source
        with files_kept_open:
            groups = cut(whole_spans(source.lengths), source.natural_block, source.boundary)
            yield from in_order(lambda spans: (spans, source.read(spans)), groups, thread_count(threads))

    def _sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Return up to `count` frames, one at random from each of as many equal stretches of the data."""
        source, total = self._source, int(self._source.lengths.sum())
        if total <= count:
            return np.concatenate(self.load())
        edges = np.linspace(0, total, count + 1).astype(np.int64)
        positions = np.random.default_rng(seed).integers(edges[:-1], edges[1:])
        if total // count >= source.chunk and total // count * source.effort > WORTH_A_SEEK:
            with files_kept_open:
                return source.read(spans_at(source.lengths, positions))
        picked, row = [], 0
        with closing(self._blocks(None)) as blocks:
            for _, frames in blocks:
                picked.append(frames[positions[slice(*np.searchsorted(positions, [row, row + len(frames)]))] - row])
                row += len(frames)
        return np.concatenate(picked)

    def _facts(self) -> dict[str, str]:
        lengths = self._source.lengths
        spread = f"{lengths.min():,} to {lengths.max():,} each" if len(set(self.lengths)) > 1 else ""
        return {
            "trajectories": f"{len(self):,} ({listing(self.names, 3)})",
            "frames": f"{lengths.sum():,}" + (f" ({spread})" if spread else ""),
            "features": f"{self.n_features:,} ({listing(self.feature_names)})",
            "frame spacing": spacing_text(self._stride, self.dt, self.unit),
        }


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One trajectory. Index it like a (frames, features) array."""

    _data: Trajectories
    _index: int

    def __len__(self) -> int:
        return int(self._data._source.lengths[self._index])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self._data.n_features

    def __getitem__(self, index: Any) -> np.ndarray:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        source = self._data._source
        if isinstance(rows, slice) and (wanted := range(len(self))[rows]).step > 0:
            view = Strided(source, wanted.start, wanted.step)
            with files_kept_open:
                return np.array(view.read(spans_of(self._index, 0, len(wanted)))[:, columns])
        chosen = np.array(range(len(self))[rows]) if isinstance(rows, int | np.integer) else np.arange(len(self))[rows]
        with files_kept_open:
            frames = source.read(spans_of(self._index, chosen, chosen + 1))
        return np.array(frames[0, columns] if chosen.ndim == 0 else frames[:, columns])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def as_reader(self) -> Reader:
        reader = ViewReader(self._data._source, self._index)
        reader.clock = self._data._clock if self._data.dt or self._data._stride > 1 else None
        return reader

    def __repr__(self) -> str:
        return f"<Trajectory {self._data._source.readers[self._index].name}: {counted(len(self), 'frame')}>"
