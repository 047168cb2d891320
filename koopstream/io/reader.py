"""The contract that every format meets."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..base.errors import InputError
from ..base.facts import NO_FACTS, Facts
from .lineage import Lineage
from .scans import Scan


@dataclass(frozen=True)
class Clock:
    """The time between stored frames."""

    dt: float
    unit: str | None


class Stamp(NamedTuple):
    """The time that a file gives to one frame."""

    time: float
    unit: str | None


class Reader:
    """One stored trajectory: a picklable description that holds no open file.

    A subclass sets `name` and `path`, calls `_take_shape`, and gives `read`, which raises `_shortened()` where the
    file ends too soon. The methods with an underscore are for subclasses. The length is fixed when the reader is
    made, so a file that grows later does no harm.
    """

    name: str  # for messages
    length: int
    width: int
    dtype: np.dtype
    shape: tuple[int, ...]  # as stored, for the formats that hold arrays
    path: str = ""  # the resolved file, folder or URL; empty for arrays in memory
    member: str = ""  # the place within `path`
    made_from: str = ""  # the name of the run behind a trajectory of a store that we wrote
    chunk: int = 1  # rows that are decoded together
    stored_chunks: tuple[int, ...] | None = None  # the same along each axis of `shape`, if it is stored in chunks
    stored_bytes: int = 0  # of one frame, where the file holds more than is returned
    column_names: tuple[str, ...] | None = None
    periods: Mapping[str, float] = {}  # of the columns that the file marks as periodic, by name
    clock: Clock | None = None  # set only by stores that we wrote
    spacing: Clock | None = None  # of its stamps, once `open` has measured it
    has_time = False  # whether its stamps are times, and not counts of steps or rows
    file_scan: Scan | None = None  # for the formats that need one
    lineage: Lineage | None = None  # of a weighted ensemble, whose frames are not one after another in time
    facts: Facts = NO_FACTS
    resolution: float | None = None  # where the values are stored as whole multiples of one
    version_held: tuple[int, int] | None = None  # the size and time of a file whose frames were loaded on opening

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return frames `start` to `stop` as a (frames, width) array, which may be a view of the input."""
        raise NotImplementedError

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        """Return some columns; formats that can leave the others unread override this."""
        return self.read(start, stop)[:, columns]

    def read_steps(self, start: int, stop: int, columns: np.ndarray | None) -> np.ndarray:
        """Return the values over the `resolution`, if there is one: in 16 bits, or in float64 where any is missing."""
        raise NotImplementedError

    def read_region(self, region: Sequence[tuple[int, int]]) -> np.ndarray:
        """Return the values between two limits on each axis. Only the formats that can name their axes need this."""
        raise NotImplementedError

    def read_slab(self, index: int, start: int, stop: int) -> np.ndarray:
        """Return `array[index, start:stop]` of a 3-D array, whose rows are whole trajectories."""
        return self.read(index, index + 1).reshape(self.shape[1:])[start:stop]

    def read_row(self, index: int, start: int, stop: int) -> np.ndarray:
        """Return `array[index, start:stop]` of a 2-D array of labels."""
        return self.read_columns(index, index + 1, np.arange(start, stop))[0]

    def read_ahead(self, start: int, stop: int) -> None:
        """Hint that these frames will soon be read, so that the disk works while others are summed."""

    def excerpt(self, start: int, stop: int) -> "Reader":
        """Return a reader to send to a worker that needs only these frames, which keep their numbers.

        A format whose index grows with the file overrides this. The result must never give a wrong frame for another.
        """
        return self

    def thinned(self, skip: int, stride: int) -> "Reader | None":
        """Return every `stride`-th step of time from `skip` on. Only a reader with a lineage need do this itself."""
        return None

    @property
    def is_in_memory(self) -> bool:
        """Whether it reads a plain array, which is quick to read whole and has no time stamp to show an edit."""
        return False

    def stamp(self, frame: int) -> Stamp | None:
        """Return the time stamp of a frame and its unit, if the format has real ones."""
        return None

    def stamps(self, frames: Sequence[int]) -> Iterable[Stamp | None]:
        """Return the stamps of a few frames, which are in order."""
        return map(self.stamp, frames)

    def step(self, frame: int) -> float | None:
        """Return a count of steps or the like, where that shows how parts meet and yet is no time."""
        return None

    def with_unnamed_clocks(self) -> "Reader":
        """Return a reader that also gives the columns which were taken for times only because they rise evenly."""
        return self

    def row_names(self) -> Sequence[str] | None:
        """Return the text beside each row of a short table, such as the names of runs."""
        return None

    def for_fingerprint(self) -> "Reader":
        """Return the reader of the frames by which a store knows this trajectory."""
        return self

    def paths(self) -> tuple[str, ...]:
        """Return the files that it reads itself."""
        return (self.path,) if self.path else ()

    def paths_within(self, start: int, stop: int) -> tuple[str, ...]:
        """Return at least the files that hold these frames. One that has very many files overrides this."""
        return tuple(path for leaf in self.leaves() for path in leaf.paths())

    def has_grown(self) -> bool:
        """Tell whether frames were appended since it was made, for a format whose file then need not get larger."""
        return False

    def leaves(self) -> tuple["Reader", ...]:
        """Return the readers of the files or arrays that it draws on."""
        return (self,)

    def locate(self, frame: int) -> tuple["Reader", int]:
        """Return the reader of the file that holds a frame, and the frame's number there."""
        return self, frame

    def place(self, frame: int) -> str:
        """Say where a frame is, for a message."""
        reader, frame = self.locate(frame)
        return f"{reader.name}, frame {frame}"

    def _take_shape(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        """Set the length, width and type from an array's; axes after the first are flattened."""
        dtype = dtype if isinstance(dtype, np.dtype) else np.dtype(dtype)
        if dtype.kind not in "fiub" or not len(shape):
            found = f"{dtype} values" if len(shape) else "a single value"
            raise InputError(
                f"{self.name} holds {found}. Frames must be a (frames, features) array of real numbers, "
                "integers or booleans."
            )
        self.shape, self.length, self.width = shape, shape[0], math.prod(shape[1:])
        self.dtype = dtype if dtype.isnative else dtype.newbyteorder("=")

    def _shortened(self) -> InputError:
        return InputError(f"{self.name} was shortened or rewritten after it was opened. Open it again.")
