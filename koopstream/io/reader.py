"""The contract that every format meets, and the readers that need no format."""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import InputError


@dataclass(frozen=True)
class Clock:
    """The time between stored frames."""

    dt: float
    unit: str | None


class Reader:
    """One stored trajectory: a picklable description that holds no open file.

    Its length is fixed when it is made, so a file that grows later does no harm.
    """

    name: str  # for messages
    length: int
    width: int
    dtype: np.dtype
    shape: tuple[int, ...]  # as stored, for the formats that hold arrays
    path: str = ""  # the resolved file, folder or URL; empty for arrays in memory
    member: str = ""  # the place within `path`
    chunk: int = 1  # rows that are decoded together
    stored_bytes: int = 0  # of one frame, where the file holds more than is returned
    column_names: tuple[str, ...] | None = None
    clock: Clock | None = None  # set only by stores that we wrote
    origin: str | None = None  # a digest of what `featurize` made these frames from

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return frames `start` to `stop` as a (frames, width) array, which may be a view of the input."""
        raise NotImplementedError

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        """Return some columns; formats that can leave the others unread override this."""
        return self.read(start, stop)[:, columns]

    def read_slab(self, index: int, start: int, stop: int) -> np.ndarray:
        """Return `array[index, start:stop]` of a 3-D array, whose rows are whole trajectories."""
        return self.read(index, index + 1).reshape(self.shape[1:])[start:stop]

    def stamp(self, frame: int) -> tuple[float, str | None] | None:
        """Return the time stamp of a frame and its unit, if the format has real ones."""
        return None

    def paths(self) -> tuple[str, ...]:
        return (self.path,) if self.path else ()

    def place(self, frame: int) -> str:
        """Say where a frame is, for a message."""
        return f"{self.name}, frame {frame}"

    def _take_shape(self, shape: tuple[int, ...], dtype: Any) -> None:
        """Set the length, width and type from an array's; axes after the first are flattened."""
        dtype = dtype if isinstance(dtype, np.dtype) else np.dtype(dtype)
        if dtype.kind not in "fiub" or not len(shape):
            found = f"{dtype} values" if len(shape) else "a single value"
            raise InputError(
                f"{self.name} holds {found}. Frames must be a (frames, features) array of real numbers, "
                "integers or booleans."
            )
        self.shape, self.length, self.width = shape, shape[0], shape[1] if len(shape) == 2 else math.prod(shape[1:])
        self.dtype = dtype if dtype.isnative else dtype.newbyteorder("=")

    def _shortened(self) -> InputError:
        return InputError(f"{self.name} was shortened or rewritten after it was opened. Open it again.")


class ArrayReader(Reader):
    """A NumPy array, or anything else with a shape, a type and slicing, such as a Dask array."""

    def __init__(self, array: Any, name: str) -> None:
        self.name, self.array = name, array
        self._take_shape(array.shape, array.dtype)

    def read(self, start: int, stop: int) -> np.ndarray:
        frames = self.array
        if type(frames) is np.ndarray and frames.shape == (stop - start, self.width):
            return frames  # short trajectories are read whole, and a view would cost as much as the rest
        frames = frames[start:stop]
        if type(frames) is not np.ndarray or len(frames) != stop - start:
            frames = self._take(frames, stop - start)
        return frames if frames.ndim == 2 else frames.reshape(stop - start, self.width)

    def read_slab(self, index: int, start: int, stop: int) -> np.ndarray:
        return self._take(self.array[index, start:stop], stop - start)

    def _take(self, frames: Any, count: int) -> np.ndarray:
        if type(frames) is not np.ndarray:
            if hasattr(frames, "dask"):  # we are already one of several threads or workers
                frames = frames.compute(scheduler="synchronous")
            if np.ma.is_masked(frames):
                raise InputError(f"{self.name} has masked values. Fill them, as with array.filled(numpy.nan).")
            frames = np.asarray(frames)
        if len(frames) != count:
            raise self._shortened()
        return frames


class SplicedReader(Reader):
    """Stretches of other readers, end to end: a trajectory split over files, or one part of a file."""

    def __init__(self, parts: Sequence[tuple[Reader, int, int]], name: str, member: str = "") -> None:
        first = parts[0][0]
        self.parts, self.name, self.path, self.member = list(parts), name, first.path, first.member + member
        self.width, self.chunk = first.width, max(reader.chunk for reader, _, _ in parts)
        self.dtype = np.result_type(*(reader.dtype for reader, _, _ in parts))
        self.column_names, self.clock, self.stored_bytes = first.column_names, first.clock, first.stored_bytes
        self.starts = [0, *itertools.accumulate(stop - start for _, start, stop in parts)]
        self.length = self.starts[-1]

    def _find(self, frame: int) -> tuple[Reader, int, int]:
        """Return the reader of a frame, its number there, and the end of that part."""
        index = min(bisect.bisect_right(self.starts, frame), len(self.parts)) - 1
        reader, start, stop = self.parts[index]
        return reader, start + frame - self.starts[index], stop

    def read(self, start: int, stop: int) -> np.ndarray:
        blocks = []
        while start < stop:
            reader, first, end = self._find(start)
            blocks.append(reader.read(first, min(end, first + stop - start)))
            start += len(blocks[-1])
        if len(blocks) == 1:
            return blocks[0].astype(self.dtype, copy=False)
        return np.concatenate([np.empty((0, self.width), self.dtype), *blocks])

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        reader, first, end = self._find(start)
        if first + stop - start <= end:
            return reader.read_columns(first, first + stop - start, columns)
        return super().read_columns(start, stop, columns)

    def stamp(self, frame: int) -> tuple[float, str | None] | None:
        reader, frame, _ = self._find(frame)
        return reader.stamp(frame)

    def paths(self) -> tuple[str, ...]:
        return tuple(path for reader, _, _ in self.parts for path in reader.paths())

    def place(self, frame: int) -> str:
        reader, frame, _ = self._find(frame)
        return reader.place(frame)
