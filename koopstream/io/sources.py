"""Views of stored frames. Skip, stride, columns, functions and delays each exist once, here."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..base.errors import InputError
from .functions import Builtin, apply, check_framewise
from .reader import Reader
from .spans import cut, expand, offsets, single_frames, sizes, spans_at, spans_of

# A view reads what lies under it this much at a time, so its memory is its output and a constant.
BLOCK_BYTES = 4 << 20
WORTH_A_SEEK = 1 << 16  # bytes between wanted frames


class Source:
    """Trajectories of equal width that give frames by spans. By default, a view that changes nothing."""

    def __init__(self, inner: "Source") -> None:
        self.inner = inner
        self.readers: Sequence[Reader] = inner.readers
        self.lengths: np.ndarray = inner.lengths

    def read(self, spans: np.ndarray) -> np.ndarray:
        """Return the frames of `spans`, end to end."""
        raise NotImplementedError

    def read_columns(self, spans: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._gather(spans, self, lambda block: self.read(block)[:, columns], len(columns))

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

    def stored_frame(self, frame: Any) -> Any:
        """Convert frame numbers of this view to those of the readers."""
        return self.inner.stored_frame(frame)

    def layers(self) -> Iterator["Source"]:
        """Yield the views from the stored frames up to this one."""
        yield from self.inner.layers()
        yield self

    def subset(self, trajectories: np.ndarray) -> "Source":
        """Return the same view of only some trajectories."""
        part = copy.copy(self)
        if isinstance(self, Stored):
            part.readers = [self.readers[index] for index in trajectories]
        else:
            part.inner = self.inner.subset(trajectories)
            part.readers = part.inner.readers
        part.lengths = self.lengths[trajectories]
        return part

    def paths(self) -> set[str]:
        return {path for reader in self.readers if reader.path for path in reader.paths()}

    def place(self, trajectory: int, frame: int) -> str:
        return self.readers[trajectory].place(int(self.stored_frame(frame)))

    def sample(self, count: int = 24) -> np.ndarray:
        """Return a few frames: runs from the start, the middle and the end of the data."""
        total = int(self.lengths.sum())
        run = max(1, min(count // 3, total // 3, self.block // 3)) if total else 0
        spans = spans_at(self.lengths, np.array([0, total // 2, max(0, total - run)][: min(3, total)], np.int64))
        spans[:, 2] = np.minimum(spans[:, 1] + run, self.lengths[spans[:, 0]])
        return self.read(spans)

    def _gather(
        self, spans: np.ndarray, source: "Source", produce: Callable[[np.ndarray], np.ndarray], width: int
    ) -> np.ndarray:
        """Fill an array block by block, with blocks that suit `source`."""
        out, row = np.empty((sizes(spans).sum(), width), self.dtype), 0
        for block in cut(spans, source.block, source.boundary):
            frames = produce(block)
            out[row : row + len(frames)] = frames
            row += len(frames)
        return out


class Stored(Source):
    """The frames as the readers give them, in their common type."""

    def __init__(self, readers: Sequence[Reader]) -> None:
        self.readers = readers
        self.lengths = np.array([reader.length for reader in readers], np.int64)
        filled = [reader for reader in readers if reader.length] or readers
        self._first = filled[0]
        self._dtype = np.result_type(*{reader.dtype for reader in filled})
        self._chunk = max((min(reader.chunk, reader.length or 1) for reader in filled if reader.chunk > 1), default=1)

    def read(self, spans: np.ndarray) -> np.ndarray:
        # By columns: a list for each of very many spans would keep the garbage collector busy.
        readers, rows = self.readers, zip(*spans[:, :3].T.tolist(), strict=True)
        return self._join([readers[i].read(a, b) for i, a, b in rows if a < b], self.width)

    def read_columns(self, spans: np.ndarray, columns: np.ndarray) -> np.ndarray:
        def produce(block: np.ndarray) -> np.ndarray:
            return self._join(
                [self.readers[i].read_columns(a, b, columns) for i, a, b in block[:, :3].tolist()], len(columns)
            )

        return self._gather(spans, self, produce, len(columns))

    def _join(self, parts: list[np.ndarray], width: int) -> np.ndarray:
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
        named = (reader for reader in self.readers if reader.column_names and reader.width == self.width)
        return next(named, self._first).column_names or default_names(self.width)

    @property
    def chunk(self) -> int:
        return self._chunk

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

    def stored_frame(self, frame: Any) -> Any:
        return frame

    def layers(self) -> Iterator[Source]:
        yield self


class Strided(Source):
    """The view `[skip::stride]`."""

    def __init__(self, inner: Source, skip: int, stride: int) -> None:
        super().__init__(inner)
        self.skip, self.stride = skip, stride
        self.lengths = np.maximum(0, -(-(inner.lengths - skip) // stride))

    def read(self, spans: np.ndarray) -> np.ndarray:
        return self._read(spans, self.inner.read, self.width)

    def read_columns(self, spans: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._read(spans, lambda block: self.inner.read_columns(block, columns), len(columns))

    def _read(self, spans: np.ndarray, read: Callable[[np.ndarray], np.ndarray], width: int) -> np.ndarray:
        def under(block: np.ndarray) -> np.ndarray:
            first, last = self.skip + block[:, 1] * self.stride, self.skip + (block[:, 2] - 1) * self.stride
            return spans_of(block[:, 0], first, np.maximum(first, last + 1))

        if self.stride == 1:
            return read(under(spans))
        if self.stride >= self.inner.chunk and self.stride * self.inner.effort > WORTH_A_SEEK:
            return read(single_frames(under(spans), self.stride))
        out, row = np.empty((sizes(spans).sum(), width), self.dtype), 0
        for block in cut(spans, max(1, self.inner.block // self.stride), self.boundary):
            stored = under(block)
            rows = expand(offsets(sizes(stored)), sizes(block), self.stride)
            out[row : row + len(rows)] = read(stored)[rows]
            row += len(rows)
        return out

    @property
    def chunk(self) -> int:
        return -(-self.inner.chunk // self.stride)

    @property
    def effort(self) -> int:
        return self.inner.effort + min((self.stride - 1) * self.inner.effort, WORTH_A_SEEK)

    def bytes_to_read(self, frames: int) -> int:
        return frames * self.frame_bytes + self.inner.bytes_to_read(min(frames * self.stride, self.inner.block))

    def boundary(self, trajectory: int, frame: int) -> int:
        start = self.inner.boundary(trajectory, self.skip + frame * self.stride)
        return -(-(start - self.skip) // self.stride)

    def stored_frame(self, frame: Any) -> Any:
        return self.inner.stored_frame(self.skip + frame * self.stride)


class Selected(Source):
    """Some of the columns; the others are left unread where the format allows."""

    def __init__(self, inner: Source, columns: Sequence[int] | np.ndarray) -> None:
        super().__init__(inner)
        self.columns = np.asarray(columns, np.int64)

    def read(self, spans: np.ndarray) -> np.ndarray:
        return self.inner.read_columns(spans, self.columns)

    def read_columns(self, spans: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.inner.read_columns(spans, self.columns[columns])

    @property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        names = self.inner.feature_names
        return tuple(names[column] for column in self.columns)


class Mapped(Source):
    """A function of each frame alone."""

    def __init__(self, inner: Source, function: Callable[[np.ndarray], Any], role: str = "map") -> None:
        super().__init__(inner)
        if not callable(function):
            raise InputError(f"{role} takes a function of a (frames, features) array; got {function!r}.")
        self.function = function.bind(inner.feature_names) if isinstance(function, Builtin) else function
        self.role = role

    @cached_property
    def _example(self) -> np.ndarray:
        frames = self.inner.sample()
        if not len(frames):
            frames = np.ones((1, self.inner.width), self.inner.dtype)
        if getattr(self.function, "framewise", False):
            return apply(self.function, frames[:1], self.role)
        return check_framewise(self.function, frames, self.role)

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        """Apply the function to frames of the view under this one, a bounded number at a time."""
        step = max(1, BLOCK_BYTES // max(self.frame_bytes, self.inner.frame_bytes))
        out = np.empty((len(frames), self.width), self.dtype)
        for first in range(0, len(frames), step):
            values = apply(self.function, frames[first : first + step], self.role)
            if values.shape[1] != self.width or not np.can_cast(values.dtype, self.dtype):
                raise InputError(
                    f"The {self.role} function returned {self.width} {self.dtype} columns for some frames and "
                    f"{values.shape[1]} {values.dtype} columns for others. It must always return the same."
                )
            if len(values) == len(frames):
                return np.ascontiguousarray(values, self.dtype)
            out[first : first + step] = values
        return out

    def read(self, spans: np.ndarray) -> np.ndarray:
        if sizes(spans).sum() <= self.inner.block:
            return self.evaluate(self.inner.read(spans))
        return self._gather(spans, self.inner, lambda block: self.evaluate(self.inner.read(block)), self.width)

    def read_columns(self, spans: np.ndarray, columns: np.ndarray) -> np.ndarray:
        part = self.function.restricted(columns) if isinstance(self.function, Builtin) else None
        if part is None:
            return super().read_columns(spans, columns)
        return self._gather(spans, self.inner, lambda block: part(self.inner.read(block)), len(columns))

    @property
    def width(self) -> int:
        return self._example.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self._example.dtype

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        numbered = default_names(self.width)
        names = self.function.names(self.inner.feature_names) if isinstance(self.function, Builtin) else None
        return tuple(names or numbered)

    def bytes_to_read(self, frames: int) -> int:
        return super().bytes_to_read(frames) + self.bytes_to_evaluate(frames)

    def bytes_to_evaluate(self, frames: int) -> int:
        """Allow for a few temporaries within the function."""
        return 3 * min(BLOCK_BYTES, frames * max(self.frame_bytes, self.inner.frame_bytes))


class Delayed(Source):
    """Each frame with the `n` after it, side by side and earliest first."""

    def __init__(self, inner: Source, n: int) -> None:
        super().__init__(inner)
        self.n, self.lengths = n, np.maximum(0, inner.lengths - n)

    def read(self, spans: np.ndarray) -> np.ndarray:
        def produce(block: np.ndarray) -> np.ndarray:
            frames = self.inner.read(spans_of(block[:, 0], block[:, 1], block[:, 2] + self.n))
            rows = expand(offsets(sizes(block) + self.n), sizes(block))
            return frames[rows[:, None] + np.arange(self.n + 1)].reshape(len(rows), self.width)

        return self._gather(spans, self, produce, self.width)

    @property
    def width(self) -> int:
        return self.inner.width * (self.n + 1)

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        names = self.inner.feature_names
        return tuple(f"{name} (t+{k})" if k else name for k in range(self.n + 1) for name in names)


class Central(Source):
    """The central frame of each frame of a `Delayed` view; of two, the later."""

    def __init__(self, inner: Source, n: int) -> None:
        super().__init__(inner)
        self.offset, self.lengths = n - n // 2, np.maximum(0, inner.lengths - n)

    def read(self, spans: np.ndarray) -> np.ndarray:
        return self.inner.read(spans[:, :3] + np.array([0, self.offset, self.offset]))

    def stored_frame(self, frame: Any) -> Any:
        return self.inner.stored_frame(frame + self.offset)


class ViewReader(Reader):
    """One trajectory of a view, so that it can stand in a list beside other inputs."""

    def __init__(self, source: Source, index: int) -> None:
        under = source.readers[index]
        self.source, self.index = source, index
        self.name, self.path, self.member, self.chunk = under.name, under.path, under.member, source.chunk
        self.length, self.width, self.dtype = int(source.lengths[index]), source.width, source.dtype
        if source.feature_names != default_names(self.width):
            self.column_names = source.feature_names

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.source.read(spans_of(self.index, start, stop))

    def stamp(self, frame: int) -> tuple[float, str | None] | None:
        return self.source.readers[self.index].stamp(int(self.source.stored_frame(frame)))

    def paths(self) -> tuple[str, ...]:
        return self.source.readers[self.index].paths()

    def place(self, frame: int) -> str:
        return self.source.place(self.index, frame)


def default_names(width: int) -> tuple[str, ...]:
    return tuple(f"x{column}" for column in range(width))
