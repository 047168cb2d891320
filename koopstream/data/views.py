"""Views of stored frames. Skip, stride, columns, functions, delays and block means each exist once, here."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..base.errors import InputError, listing, warn
from ..base.facts import NO_FACTS, Facts
from ..base.teams import current_team
from .columns import default_names
from .functions import Builtin, FunctionOfFrames, apply, check_framewise
from .sources import BLOCK_BYTES, WORTH_A_SEEK, Source, as_steps
from .spans import Spans, expand, offsets

_REVIEWED_FRAMES = 600
_MOST_FEATURES = 2_000_000
_MOST_NOISE = 0.05  # the share by which rounding may shorten a timescale
_LEAST_MEMORY = 0.25  # a correlation from frame to frame that chance does not give in the sample
_SAMPLE = 600


class Strided(Source):
    """The view `[skip::stride]`."""

    def __init__(self, inner: Source, skip: int, stride: int) -> None:
        super().__init__(inner)
        self.skip, self.stride = skip, stride
        self.lengths = np.maximum(0, -(-(inner.lengths - skip) // stride))

    def read(self, spans: Spans) -> np.ndarray:
        return self._read(spans, self.inner.read, self.width)

    def read_columns(self, spans: Spans, columns: np.ndarray) -> np.ndarray:
        return self._read(spans, lambda block: self.inner.read_columns(block, columns), len(columns))

    def read_ahead(self, spans: Spans) -> None:
        if not self._seeks:
            self.inner.read_ahead(self._under(spans))

    @property
    def grid(self) -> float | None:
        return self.inner.grid

    @property
    def _seeks(self) -> bool:
        """Whether it reads each frame alone, and not those between."""
        return self.stride > 1 and self.stride >= self.inner.chunk and self.stride * self.inner.effort > WORTH_A_SEEK

    def _under(self, spans: Spans) -> Spans:
        """Return the spans of the inner view from the first wanted frame to the last."""
        first, last = self.skip + spans.start * self.stride, self.skip + (spans.stop - 1) * self.stride
        return Spans(spans.trajectory, first, np.maximum(first, last + 1))

    def _read(self, spans: Spans, read: Callable[[Spans], np.ndarray], width: int) -> np.ndarray:
        if self.stride == 1:
            return read(self._under(spans))
        if self._seeks:
            return read(self._under(spans).single_frames(self.stride))
        out, row = np.empty((spans.n_frames, width), self.dtype), 0
        for block in spans.cut(max(1, self.inner.block // self.stride), self.boundary):
            stored = self._under(block)
            wanted = expand(offsets(stored.sizes), block.sizes, self.stride)
            out[row : row + len(wanted)] = read(stored)[wanted]
            row += len(wanted)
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

    def stored_frame(self, frame: int) -> int:
        return self.inner.stored_frame(self.skip + frame * self.stride)


class Selected(Source):
    """Some of the columns; the others are left unread where the format allows."""

    def __init__(self, inner: Source, columns: Sequence[int] | np.ndarray) -> None:
        super().__init__(inner)
        self.columns = np.asarray(columns, np.int64)

    def read(self, spans: Spans) -> np.ndarray:
        return self.inner.read_columns(spans, self.columns)

    def read_columns(self, spans: Spans, columns: np.ndarray) -> np.ndarray:
        return self.inner.read_columns(spans, self.columns[columns])

    @property
    def grid(self) -> float | None:
        return self.inner.grid

    def read_steps(self, spans: Spans, columns: np.ndarray | None = None) -> np.ndarray:
        return self.inner.read_steps(spans, self.columns if columns is None else self.columns[columns])

    def read_ahead(self, spans: Spans) -> None:
        if 2 * self.width > self.inner.width:  # or it might fetch much that stays unread
            self.inner.read_ahead(spans)

    @property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        names = self.inner.feature_names
        return tuple(names[column] for column in self.columns)


class Mapped(Source):
    """A function of each frame alone."""

    def __init__(self, inner: Source, function: FunctionOfFrames, role: str = "map") -> None:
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
        if isinstance(self.function, Builtin):
            self.function._review(self.inner.feature_names, lambda: self.inner.sample(_REVIEWED_FRAMES))
        if getattr(self.function, "framewise", False):
            return apply(self.function, frames[:1], self.role)
        return check_framewise(self.function, frames, self.role)

    def evaluate(self, frames: np.ndarray, threads: int = 1) -> np.ndarray:
        """Apply the function to frames of the view under this one, on up to so many threads of the current team."""
        if 0 < len(frames) <= self._step:
            return np.ascontiguousarray(self._checked(frames), self.dtype)
        out = np.empty((len(frames), self.width), self.dtype)
        parts = [slice(first, first + self._step) for first in range(0, len(frames), self._step)]
        current_team().map(lambda part: self._fill(frames[part], out[part]), parts, threads)
        return out

    def _fill(self, frames: np.ndarray, out: np.ndarray) -> None:
        for first in range(0, len(frames), self._step):
            part = slice(first, first + self._step)
            if isinstance(self.function, Builtin) and self.function.framewise:
                self.function._fill(frames[part], out[part])
            else:
                out[part] = self._checked(frames[part])

    def _checked(self, frames: np.ndarray) -> np.ndarray:
        values = apply(self.function, frames, self.role)
        if values.shape[1] != self.width or not np.can_cast(values.dtype, self.dtype):
            raise InputError(
                f"The {self.role} function returned {self.width} {self.dtype} columns for some frames and "
                f"{values.shape[1]} {values.dtype} columns for others. It must always return the same."
            )
        return values

    @property
    def _step(self) -> int:
        """Frames that the function gets at once, so that its temporaries are bounded."""
        return self._rounded(max(1, BLOCK_BYTES // max(self.frame_bytes, self.inner.frame_bytes)))

    def _rounded(self, frames: int) -> int:
        multiple = self.function._frames_at_once if isinstance(self.function, Builtin) and self.chunk == 1 else 1
        return frames - frames % multiple or frames

    @property
    def block(self) -> int:
        return self._rounded(super().block)

    def read(self, spans: Spans) -> np.ndarray:
        if spans.n_frames <= self.inner.block:
            return self.evaluate(self.inner.read(spans))
        out, row = np.empty((spans.n_frames, self.width), self.dtype), 0
        for block in spans.cut(self._rounded(self.inner.block), self.inner.boundary):
            self._fill(self.inner.read(block), out[row : row + block.n_frames])
            row += block.n_frames
        return out

    def read_columns(self, spans: Spans, columns: np.ndarray) -> np.ndarray:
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

    def facts(self, trajectories: Sequence[int] | None = None) -> Facts:
        added = self.function._facts(self.readers_of(trajectories)) if isinstance(self.function, Builtin) else NO_FACTS
        return self.inner.facts(trajectories) | added

    def bytes_to_read(self, frames: int) -> int:
        return super().bytes_to_read(frames) + self.bytes_to_evaluate(frames)

    def bytes_to_evaluate(self, frames: int) -> int:
        """Allow for a few temporaries within the function."""
        return 3 * min(BLOCK_BYTES, frames * max(self.frame_bytes, self.inner.frame_bytes))


def attachments_of(source: Source) -> dict[str, object]:
    """Collect what the built-in functions of a view ask a result to keep."""
    functions = [layer.function for layer in source.layers() if isinstance(layer, Mapped)]
    return {
        key: value
        for function in functions
        if isinstance(function, Builtin)
        for key, value in function._attachments().items()
    }


def _check_delay(n: int, width: int) -> None:
    if n and (n + 1) * width > _MOST_FEATURES:
        raise InputError(
            f"A delay of {n:,} gives {(n + 1) * width:,} features, and the limit is {_MOST_FEATURES:,}. Use a shorter "
            "one, with a stride if need be."
        )


class Delayed(Source):
    """Each frame with the `n` after it, side by side and earliest first."""

    def __init__(self, inner: Source, n: int) -> None:
        super().__init__(inner)
        if inner.branching:
            raise InputError("A delay does not follow the lineages of a weighted ensemble. Use longer lags instead.")
        _check_delay(n, inner.width)
        self.n, self.lengths = n, np.maximum(0, inner.lengths - n)

    def read(self, spans: Spans) -> np.ndarray:
        def produce(block: Spans) -> np.ndarray:
            frames = self.inner.read(Spans(block.trajectory, block.start, block.stop + self.n))
            rows = expand(offsets(block.sizes + self.n), block.sizes)
            return frames.take(rows[:, None] + np.arange(self.n + 1), axis=0).reshape(len(rows), self.width)

        return self._gather(spans, self, produce, self.width)

    @property
    def width(self) -> int:
        return self.inner.width * (self.n + 1)

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        names = self.inner.feature_names
        return tuple(f"{name} (t+{k})" if k else name for k in range(self.n + 1) for name in names)

    @property
    def reach(self) -> int:
        return self.inner.reach + self.n * self.spacing


class BlockMeans(Source):
    """The means of n frames each. What is left at the end of a run is left out."""

    def __init__(self, inner: Source, n: int) -> None:
        super().__init__(inner)
        if inner.branching:
            raise InputError("Block means do not follow the lineages of a weighted ensemble. Use its frames.")
        self.n, self.lengths = n, inner.lengths // n

    def read(self, spans: Spans) -> np.ndarray:
        out, row = np.empty((spans.n_frames, self.width), self.dtype), 0
        for block in spans.cut(max(1, self.inner.block // self.n)):
            frames = self.inner.read(Spans(block.trajectory, block.start * self.n, block.stop * self.n))
            out[row : row + block.n_frames] = frames.reshape(-1, self.n, self.width).mean(axis=1, dtype=float)
            row += block.n_frames
        return out

    def read_ahead(self, spans: Spans) -> None:
        self.inner.read_ahead(Spans(spans.trajectory, spans.start * self.n, spans.stop * self.n))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.inner.dtype, np.float32)

    @property
    def chunk(self) -> int:
        return -(-self.inner.chunk // self.n)

    @property
    def effort(self) -> int:
        return self.n * self.inner.effort

    @property
    def reach(self) -> int:
        return self.inner.reach + (self.n - 1) * self.inner.spacing

    def bytes_to_read(self, frames: int) -> int:
        at_once = min(frames * self.n, max(self.n, self.inner.block))
        return frames * self.frame_bytes + self.inner.bytes_to_read(at_once)

    def boundary(self, trajectory: int, frame: int) -> int:
        return -(-self.inner.boundary(trajectory, frame * self.n) // self.n)

    def stored_frame(self, frame: int) -> int:
        return self.inner.stored_frame(frame * self.n)


class Central(Source):
    """The central frame of each frame of a `Delayed` view; of two, the later."""

    def __init__(self, inner: Source, n: int) -> None:
        super().__init__(inner)
        self.offset, self.lengths = n - n // 2, np.maximum(0, inner.lengths - n)

    def read(self, spans: Spans) -> np.ndarray:
        return self.inner.read(Spans(spans.trajectory, spans.start + self.offset, spans.stop + self.offset))

    def stored_frame(self, frame: int) -> int:
        return self.inner.stored_frame(frame + self.offset)


class Gridded(Source):
    """Features rounded to multiples of a resolution, so that they can be summed and stored as integers."""

    def __init__(self, inner: Source, resolution: float) -> None:
        super().__init__(inner)
        self.resolution = resolution

    def read(self, spans: Spans) -> np.ndarray:
        return self.read_steps(spans) * self.resolution

    def read_columns(self, spans: Spans, columns: np.ndarray) -> np.ndarray:
        return self.read_steps(spans, columns) * self.resolution

    def read_steps(self, spans: Spans, columns: np.ndarray | None = None) -> np.ndarray:
        if self.inner.grid == self.resolution:
            return self.inner.read_steps(spans, columns)
        # Block by block, so that the floats stay in the cache.
        blocks = list(spans.cut(self.inner.block, self.boundary)) or [spans]
        floats = (self.inner.read(b) if columns is None else self.inner.read_columns(b, columns) for b in blocks)
        return np.concatenate([as_steps(each, self.resolution) for each in floats])

    @property
    def grid(self) -> float:
        return self.resolution

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float)

    @property
    def effort(self) -> int:
        return self.inner.effort


def on_grid(source: Source, resolution: float, is_forced: bool) -> Source:
    """Return the view rounded to a resolution, unless that would change its timescales or it is on that grid."""
    if source.dtype.kind != "f" and (1 / resolution).is_integer():
        return source
    if not is_forced and source.grid != resolution and (coarse := _spoilt_by_rounding(source, resolution)):
        warn(
            f"resolution={resolution:g} is too coarse for {listing(coarse)}: the noise of rounding would shorten the "
            "timescales. The features are left unrounded. A finer resolution gives the speed back."
        )
        return source
    return Gridded(source, resolution)


def _spoilt_by_rounding(source: Source, resolution: float) -> list[str]:
    """Name the features with a memory, whose change from frame to frame is not large against that of the rounding.

    The mean square of that change is 2 (1 − λ) times the variance, so rounding shortens a timescale by their ratio.
    """
    sample = np.nan_to_num(source.sample(_SAMPLE).astype(float), posinf=0, neginf=0)
    if len(sample) < _SAMPLE // 10:
        return []
    errors = sample - np.rint(sample / resolution) * resolution
    # The two largest changes may be where the stretches of the sample meet.
    change = np.partition(np.diff(sample, axis=0) ** 2, -2, axis=0)[:-2].mean(axis=0)
    noise = (np.diff(errors, axis=0) ** 2).mean(axis=0)
    varies = (change > (1e-6 * resolution) ** 2) & (change < 2 * (1 - _LEAST_MEMORY) * sample.var(axis=0))
    return [source.feature_names[column] for column in np.flatnonzero(varies & (noise > _MOST_NOISE * change))]
