"""What every view offers: frames by spans, and what it costs to read them."""

import copy
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import cached_property

import numpy as np

from ..base.errors import InputError, listing
from ..base.facts import Facts
from ..base.machine import thread_count
from ..base.teams import in_order
from ..io.arrays.chunks import sharing_chunks
from ..io.handles import files_kept_open
from ..io.reader import Reader
from .columns import default_names
from .readers import Readers
from .spans import Spans, spans_at, whole_spans

# A view reads what lies under it this much at a time, so its memory is its output and a constant.
BLOCK_BYTES = 4 << 20
WORTH_A_SEEK = 1 << 16  # bytes between wanted frames
_WORTH_A_HINT = 1 << 18  # bytes


def as_steps(values: np.ndarray, resolution: float) -> np.ndarray:
    """Return the nearest multiples of a resolution, over it: in 16 bits if all fit, and else in float64."""
    from koopstream_kernels.integers import to_steps
    from koopstream_kernels.jit import frozen

    flat = frozen(values, np.float32 if values.dtype == np.float32 else float).ravel()
    steps = np.empty(values.shape, np.int16)
    return steps if to_steps(flat, resolution, steps.ravel()) else np.rint(values.astype(float) / resolution)


class Source:
    """Trajectories of equal width that give frames by spans.

    Views stack: each but `Stored` has one `inner` under it, and passes on whatever it does not change.
    """

    def __init__(self, inner: "Source") -> None:
        self.inner: Source = inner
        self.readers: Readers = inner.readers
        self.lengths: np.ndarray = inner.lengths

    def read(self, spans: Spans) -> np.ndarray:
        """Return the frames of `spans`, end to end."""
        raise NotImplementedError

    def read_columns(self, spans: Spans, columns: np.ndarray) -> np.ndarray:
        return self._gather(spans, self, lambda block: self.read(block)[:, columns], len(columns))

    @property
    def grid(self) -> float | None:
        """The resolution of which all values are multiples, if that is known. Few views pass it on."""
        return None

    def read_steps(self, spans: Spans, columns: np.ndarray | None = None) -> np.ndarray:
        """Return frames over the `grid`, as `as_steps` does."""
        assert self.grid is not None
        return as_steps(self.read(spans) if columns is None else self.read_columns(spans, columns), self.grid)

    def read_ahead(self, spans: Spans) -> None:
        """Hint that these frames will soon be read."""
        self.inner.read_ahead(spans)

    @property
    def width(self) -> int:
        return self.inner.width

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.inner.feature_names

    @property
    def chunk(self) -> int:
        """Frames that are decoded together."""
        return self.inner.chunk

    @property
    def branching(self) -> float:
        """The most segments per frame of any run that branches, or 0 if none does. See `lineages`."""
        return self.inner.branching

    @property
    def frame_bytes(self) -> int:
        return max(1, self.width * self.dtype.itemsize)

    @property
    def block(self) -> int:
        """Frames that are worth one read."""
        return self.chunk * max(1, BLOCK_BYTES // (self.frame_bytes * self.chunk))

    @property
    def natural_block(self) -> int:
        """Frames for which no layer handles more than about one block."""
        return min(self.block, self.inner.natural_block)

    @property
    def effort(self) -> int:
        """The most bytes that any layer handles for one frame: a measure of the time it takes."""
        return max(self.frame_bytes, self.inner.effort)

    def bytes_to_read(self, frames: int) -> int:
        """Return a bound on the memory that reading this many frames takes."""
        return frames * self.frame_bytes + self.inner.bytes_to_read(min(frames, self.inner.block))

    def boundary(self, trajectory: int, frame: int) -> int:
        """Move a frame back to the start of its chunk."""
        return self.inner.boundary(trajectory, frame)

    def stored_frame(self, frame: int) -> int:
        """Convert a frame number of this view to that of the reader."""
        return self.inner.stored_frame(frame)

    @property
    def spacing(self) -> int:
        """How many stored frames lie from one frame of this view to the next."""
        return self.stored_frame(1) - self.stored_frame(0)

    @property
    def reach(self) -> int:
        """How many stored frames after its own go into a frame of this view."""
        return 0 if isinstance(self, Stored) else self.inner.reach

    def facts(self, trajectories: Sequence[int] | None = None) -> Facts:
        """Return what is known of some trajectories; by default, of all."""
        return self.inner.facts(trajectories)

    def readers_of(self, trajectories: Sequence[int] | None) -> Readers:
        return self.readers if trajectories is None else self.readers[np.array(trajectories, np.int64)]

    def layers(self) -> Iterator["Source"]:
        """Yield the views from the stored frames up to this one."""
        yield from self.inner.layers()
        yield self

    def subset(self, trajectories: np.ndarray) -> "Source":
        """Return the same view of only some trajectories."""
        part = copy.copy(self)
        part.inner = self.inner.subset(trajectories)
        part.readers, part.lengths = part.inner.readers, self.lengths[trajectories]
        return part

    def on_readers(self, readers: Readers) -> "Source":
        """Return the same view, through other readers of the same frames."""
        twin = copy.copy(self)
        twin.readers = readers
        if not isinstance(self, Stored):
            twin.inner = self.inner.on_readers(readers)
        return twin

    def leaves(self) -> list[Reader]:
        """Return the readers of all the files that it draws on."""
        return [leaf for reader in self.readers.holders if reader.path for leaf in reader.leaves()]

    def paths(self) -> set[str]:
        return {path for leaf in self.leaves() for path in leaf.paths()}

    def place(self, trajectory: int, frame: int) -> str:
        return self.readers[trajectory].place(self.stored_frame(frame))

    def sample(self, count: int = 24) -> np.ndarray:
        """Return a few frames: runs from the start, the middle and the end of the data."""
        total = int(self.lengths.sum())
        run = max(1, min(count // 3, total // 3, self.block // 3))
        positions = [0, total // 2, max(0, total - run)][: min(3, total)]
        return self.read(spans_at(self.lengths, np.array(positions, np.int64), run))

    def blocks(self, threads: int | None = None) -> Generator[tuple[Spans, np.ndarray], None, None]:
        """Yield all the frames in order, a block at a time, with their spans."""
        with files_kept_open:
            groups = whole_spans(self.lengths).cut(self.natural_block, self.boundary)
            yield from in_order(lambda spans: (spans, self.read(spans)), groups, thread_count(threads))

    def _gather(self, spans: Spans, source: "Source", produce: Callable[[Spans], np.ndarray], width: int) -> np.ndarray:
        """Fill an array block by block, with blocks that suit `source`."""
        out, row = np.empty((spans.n_frames, width), self.dtype), 0
        for block in spans.cut(source.block, source.boundary):
            frames = produce(block)
            out[row : row + len(frames)] = frames
            row += len(frames)
        return out


def _branching(readers: Sequence[Reader]) -> float:
    return max((len(r.lineage.starts) / r.length for r in readers if r.lineage is not None and r.length), default=0.0)


class Stored(Source):
    """The frames as the readers give them, in their common type."""

    def __init__(self, readers: Sequence[Reader], branching: float | None = None) -> None:
        self.readers = Readers(readers)
        self.lengths = self.readers.lengths
        filled = [reader for reader in readers if reader.length] or readers
        self._first = filled[0]
        self._dtype = np.result_type(*{reader.dtype for reader in filled})
        self._grid = self._first.resolution if len({reader.resolution for reader in filled}) == 1 else None
        self._chunk = max((min(reader.chunk, reader.length or 1) for reader in filled if reader.chunk > 1), default=1)
        self._branching = _branching(readers) if branching is None else branching

    def read(self, spans: Spans) -> np.ndarray:
        frames = self._joined(spans)
        if len(frames) != spans.n_frames:
            names = self.readers[np.unique(spans.trajectory)].names()
            raise InputError(f"Fewer frames came from {listing(names)} than there were on opening. Open it again.")
        return frames

    def read_columns(self, spans: Spans, columns: np.ndarray) -> np.ndarray:
        return self._gather(spans, self, lambda block: self._joined(block, columns), len(columns))

    @property
    def grid(self) -> float | None:
        return self._grid

    def read_steps(self, spans: Spans, columns: np.ndarray | None = None) -> np.ndarray:
        parts = [self.readers[index].read_steps(start, stop, columns) for index, start, stop in spans if start < stop]
        if not parts or sum(map(len, parts)) != spans.n_frames:
            return super().read_steps(spans, columns)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def read_ahead(self, spans: Spans) -> None:
        for index, start, stop in spans[spans.sizes * self.effort >= _WORTH_A_HINT]:
            self.readers[index].read_ahead(start, stop)

    def _joined(self, spans: Spans, columns: np.ndarray | None = None) -> np.ndarray:
        with sharing_chunks():
            parts, width = list(self.readers.parts(spans, columns)), self.width if columns is None else len(columns)
        frames = parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty((0, width), self.dtype)])
        return np.ascontiguousarray(frames, self.dtype)

    @property
    def width(self) -> int:
        return self._first.width

    @property
    def dtype(self) -> np.dtype:
        return self._dtype

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        named = (reader for reader in self.readers.holders if reader.column_names and reader.width == self.width)
        return next(named, self._first).column_names or default_names(self.width)

    @property
    def chunk(self) -> int:
        return self._chunk

    @property
    def branching(self) -> float:
        return self._branching

    @property
    def natural_block(self) -> int:
        return self.block

    @property
    def effort(self) -> int:
        return max(self.frame_bytes, self._first.stored_bytes)

    def bytes_to_read(self, frames: int) -> int:
        return 2 * (frames + self.chunk) * self.frame_bytes

    def boundary(self, trajectory: int, frame: int) -> int:
        return frame - frame % self.readers[trajectory].chunk

    def stored_frame(self, frame: int) -> int:
        return frame

    def facts(self, trajectories: Sequence[int] | None = None) -> Facts:
        return Facts.of_all(reader.facts for reader in self.readers_of(trajectories).holders)

    def layers(self) -> Iterator[Source]:
        yield self

    def subset(self, trajectories: np.ndarray) -> Source:
        part = copy.copy(self)
        part.readers, part.lengths = self.readers[trajectories], self.lengths[trajectories]
        part._branching = self._branching and _branching(part.readers.holders)
        return part
