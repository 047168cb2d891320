"""`Trajectories`: what `koopstream.open` returns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import DTypeLike

from ..base.display import Described, spacing_text
from ..base.errors import InputError, counted, listing
from ..base.files import PathLike
from ..base.machine import check_size
from ..base.options import check_integer
from ..base.progress import progress_bar
from ..io.handles import files_kept_open
from ..io.reader import Clock, Reader
from .angles import periods_of
from .functions import Builtin, FunctionOfFrames
from .sources import Source
from .spans import Spans
from .suspects import mapped
from .view_reader import ViewReader
from .views import BlockMeans, Delayed, Mapped, Strided
from .writing import filling, put_frames, sink_for


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories(Described):
    """Trajectories of equal width, read only when frames are asked for. `koopstream.open` makes them.

    `len(data)` counts them, `data[i]` is one `Trajectory`, and a slice or a list of numbers gives several.

    Attributes
    ----------
    dt : float or None
        The time between stored frames, before any stride. A weighted ensemble's includes its stride.
    unit : str or None
        The unit of `dt`.
    unchecked : frozenset of str
        The checks that were turned off in `open`; "time" stands for `ignore_time`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open([np.arange(8.0).reshape(4, 2), np.ones((3, 2))])
    >>> len(data), data.lengths, data[0][1]
    (2, [4, 3], array([2., 3.]))
    """

    source: Source
    dt: float | None = None
    unit: str | None = None
    notes: tuple[str, ...] = ()  # the warnings given when it was opened
    unchecked: frozenset[str] = frozenset()

    def __len__(self) -> int:
        """Return the number of trajectories."""
        return len(self.source.lengths)

    @property
    def lengths(self) -> list[int]:
        """The number of frames in each trajectory, after skip and stride."""
        return self.source.lengths.tolist()

    @property
    def names(self) -> list[str]:
        """The file, dataset or array of each trajectory."""
        return list(self.source.readers.names())

    @property
    def n_features(self) -> int:
        """The number of values in a frame."""
        return self.source.width

    @property
    def feature_names(self) -> list[str]:
        """The name of each feature, as `columns=` takes them."""
        return list(self.source.feature_names)

    @property
    def systems(self) -> dict[str, Trajectories]:
        """The runs of each system, such as a wild type and its mutants, by the names that `open` gave them."""
        return {name: self[runs] for name, runs in self.runs_by_system().items()}

    @overload
    def __getitem__(self, index: int) -> Trajectory: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | np.ndarray) -> Trajectories: ...
    def __getitem__(self, index: int | slice | Sequence[int] | np.ndarray) -> Trajectory | Trajectories:
        """Return one trajectory, or several for a slice or a list."""
        if isinstance(index, int | np.integer):
            return Trajectory(self, range(len(self))[index])
        if not len(chosen := np.arange(len(self))[index]):
            raise InputError(f"That index selects none of the {counted(len(self), 'trajectory')}.")
        return replace(self, source=self.source.subset(chosen))

    def __iter__(self) -> Iterator[Trajectory]:
        """Go through the trajectories, each as a `Trajectory`."""
        return (Trajectory(self, index) for index in range(len(self)))

    def map(self, function: FunctionOfFrames) -> Trajectories:
        """Apply a function to the frames, whenever they are read.

        Parameters
        ----------
        function : function of frames
            It takes an array of shape (frames, features) and returns one row or value for each frame. It must treat
            each frame alone, since it sees them in arbitrary chunks and on several threads.

        Returns
        -------
        Trajectories
            A view of the same lengths, whose features are the function's output.

        Examples
        --------
        >>> import numpy as np
        >>> import koopstream as ks
        >>> ks.open(np.arange(3.0)).map(lambda frames: frames**2).load()[0].ravel()
        array([0., 1., 4.])
        """
        return replace(self, source=mapped(self.source, function))

    def delay(self, n: int) -> Trajectories:
        """Put consecutive frames side by side: a delay embedding.

        Parameters
        ----------
        n : int
            The number of further frames. Frame t becomes frames t, t + 1, ..., t + `n`.

        Returns
        -------
        Trajectories
            A view with `n` + 1 times the features, and `n` frames fewer in each trajectory.
        """
        return replace(self, source=Delayed(self.source, n)) if check_integer("delay", n, 0) else self

    def block_means(self, n: int) -> Trajectories:
        """Average consecutive frames, which takes fast noise away and lets a faint slow process show.

        A model from one lag on block means gives timescales that are too long, as if its lag were a third of a block
        shorter. A rate model has no such fault.

        Parameters
        ----------
        n : int
            The number of frames in a block. Those that are left at the end of a trajectory are left out.

        Returns
        -------
        Trajectories
            A view with one frame for each block. Lags then count blocks, and times stay in the same unit.
        """
        if check_integer("n", n) == 1:
            return self
        if angles := list(periods_of(self.source)):
            raise InputError(
                f"{listing(angles)}: periodic, so a mean is wrong where the period ends. Take the cosine and sine "
                "first, with trig=True (--trig auto)."
            )
        return replace(self, source=BlockMeans(self.source, n))

    def load(self) -> list[np.ndarray]:
        """Read everything into memory.

        Returns
        -------
        list of ndarray, each of shape (frames, features)
            One for each trajectory.
        """
        lengths = self.source.lengths
        check_size(f"{sum(self.lengths):,} frames", sum(self.lengths) * self.source.frame_bytes)
        out, row = np.empty((lengths.sum(), self.n_features), self.source.dtype), 0
        with closing(self.source.blocks()) as blocks:
            for _, frames in blocks:
                out[row : row + len(frames)] = frames
                row += len(frames)
        return np.split(out, np.cumsum(lengths)[:-1])

    def write(
        self, path: PathLike, *, overwrite: bool = False, threads: int | None = None, progress: bool | None = None
    ) -> Path:
        """Write the frames, with the feature names and `dt`. Nothing appears at `path` until all is written.

        Parameters
        ----------
        path : path
            It ends in `.h5` or `.zarr`, or for one trajectory in `.npy`. A name in `.csv`, `.txt` or `.dat` gives a
            table of text, in which each row starts with its trajectory and its stored frame, both from 0.
        overwrite : bool
            Replace what is at `path`, which is otherwise refused.
        threads, progress : optional
            As for `koopstream.accumulate`.

        Returns
        -------
        pathlib.Path
            What was written.
        """
        total = int(self.source.lengths.sum())
        sink = sink_for(path, self.source, self.clock if self.dt else None, self.unchecked, in_order=True)
        with (
            filling(sink, overwrite),
            progress_bar("Writing", total, progress) as advance,
            closing(self.source.blocks(threads)) as blocks,
        ):
            sink.create()
            for spans, frames in blocks:
                put_frames(sink, spans, frames)
                advance(spans.n_frames)
        return sink.target

    def description(self) -> dict[str, str]:
        lengths = self.source.lengths
        spread = f"{lengths.min():,} to {lengths.max():,} each" if len(set(self.lengths)) > 1 else ""
        facts = {
            "trajectories": f"{len(self):,} ({listing(self.names, 3)})",
            "frames": f"{lengths.sum():,}" + (f" ({spread})" if spread else ""),
            "features": f"{self.n_features:,} ({listing(self.feature_names)})",
            "frame spacing": spacing_text(self.source.spacing, self.dt, self.unit),
        }
        for layer in self.source.layers():
            if isinstance(layer, Mapped) and isinstance(layer.function, Builtin):
                facts |= layer.function.description()
        if self.source.facts().pooled:
            sizes = [f"{name} ({counted(len(runs), 'run')})" for name, runs in self.runs_by_system().items()]
            facts["systems"] = f"{len(sizes):,}: {listing(sizes)}"
        return facts

    # What follows is for the passes, and is left out of the reference.

    @property
    def clock(self) -> Clock:
        """The time between the frames of this view; without a `dt`, in stored frames."""
        return Clock(self.source.spacing * (self.dt or 1.0), self.unit)

    def with_source(self, source: Source) -> Trajectories:
        """Return another view with the same clock and warnings."""
        return replace(self, source=source)

    def runs_by_system(self) -> dict[str, list[int]]:
        """Return the numbers of each system's runs, in order of first appearance."""
        names: dict[tuple[str, ...], str] = {}
        found: dict[str, list[int]] = {}
        for holder, runs in self.source.readers.groups():
            facts = holder.facts
            if facts.systems not in names:
                name = " and ".join(facts.system_names) or "system"
                names[facts.systems] = f"{name} {len(names) + 1}" if name in found else name
            found.setdefault(names[facts.systems], []).extend(range(runs.start, runs.stop))
        return found


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One trajectory. Index it like an array of shape (frames, features); only those frames are read."""

    _data: Trajectories
    _index: int

    def __len__(self) -> int:
        """Return the number of frames."""
        return int(self._data.source.lengths[self._index])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of frames and of features."""
        return len(self), self._data.n_features

    def __getitem__(self, index: Any) -> np.ndarray:
        """Read some frames, or some columns of them, by NumPy's indexing."""
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        source = self._data.source
        if isinstance(rows, slice) and (wanted := range(len(self))[rows]).step > 0:
            view = Strided(source, wanted.start, wanted.step)
            with files_kept_open:
                return np.array(view.read(Spans.of(self._index, 0, len(wanted)))[:, columns])
        chosen = np.array(range(len(self))[rows]) if isinstance(rows, int | np.integer) else np.arange(len(self))[rows]
        with files_kept_open:
            frames = source.read(Spans.of(self._index, chosen, chosen + 1))
        return np.array(frames[0, columns] if chosen.ndim == 0 else frames[:, columns])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        """Read all the frames, for `numpy.asarray`."""
        return np.asarray(self[:], dtype)

    def as_reader(self) -> Reader:
        """Present this trajectory as an input, which is how `koopstream.open` takes a list of them.

        Returns
        -------
        Reader
            A source of its frames, with its clock.
        """
        reader = ViewReader(self._data.source, self._index)
        reader.clock = self._data.clock if self._data.dt or reader.source.spacing > 1 else None
        return reader

    def __repr__(self) -> str:
        return f"<Trajectory {self._data.source.readers[self._index].name}: {counted(len(self), 'frame')}>"
