"""Digesting every stored frame behind a piece, as the piece is read.

A digest is taken under all functions, so that it can be checked by reading alone, and on any machine.
"""

import copy
import threading
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import xxhash

from ...data.path_logs import PathLogs
from ...data.sources import Source, Stored, as_steps
from ...data.spans import Spans, offsets
from ...data.view_reader import ViewReader
from ...data.views import Central, Delayed, Gridded, Mapped, Selected, Strided
from ...io.arrays.sinks import MISSING_STEP
from ...io.bundles import Bundle
from ...io.reader import Reader
from ...io.spliced import SplicedReader
from ...io.versions import NO_STAMP, Versions
from .ledger import DATA, EXTRAS
from .origin import written_runs

_PLAIN = (Stored, Strided, Selected)  # the views that only choose among stored values
_FRAMEWISE = (*_PLAIN, Mapped, Gridded, Central)  # those that make each frame from one stored frame


@dataclass(frozen=True)
class _Behind:
    """Where the frames behind a view lie in the `plain` view under it. All numbers count frames of that."""

    plain: Source
    first: int
    scale: int  # from one frame of the view to the next
    step: int  # from one frame that it draws on to the next
    ahead: int  # how far beyond its own frame one of the view reaches

    @classmethod
    def of(cls, source: Source) -> "_Behind":
        layers = list(source.layers())
        plain = next((layer.inner for layer in layers if type(layer) not in _PLAIN), source)
        joining = [layer for layer in layers if type(layer) not in _FRAMEWISE]
        step = joining[0].inner.spacing if joining else source.spacing
        stored = source.stored_frame(0) - plain.stored_frame(0), source.spacing, step, sum(map(_reach, joining))
        return cls(plain, *(frames // plain.spacing for frames in stored))

    def owned_by(self, spans: Spans) -> Spans:
        """Return the frames that some spans are the first to draw on. Those of neighbouring spans do not overlap."""
        before = self.first - self.scale + self.ahead
        start = np.where(spans.start > 0, before + spans.start * self.scale + self.step, self.first)
        stop = np.minimum(before + spans.stop * self.scale + 1, self.plain.lengths[spans.trajectory])
        return Spans(spans.trajectory, start, np.where(spans.sizes > 0, np.maximum(stop, start), start))


def _reach(layer: Source) -> int:
    """Return how many stored frames after its own a view joins into one frame."""
    if isinstance(layer, Delayed):
        return layer.n * layer.spacing
    return 0 if isinstance(layer, PathLogs) else layer.spacing - layer.inner.spacing


def _views_behind(sources: Mapping[str, Source]) -> list[tuple[int, str, _Behind]]:
    """Return the column and the role of each. A function of the data has no frames of its own."""
    role_of: dict[_Behind, str] = {}
    for role, source in sources.items():
        role_of.setdefault(_Behind.of(source), role)
    return [(DATA if role == "data" else EXTRAS, role, behind) for behind, role in role_of.items()]


def _words(frames: np.ndarray, grid: float | None) -> np.ndarray:
    """Return the frames as the kernel takes them. Those on a `grid` are given as steps."""
    if grid is not None and frames.dtype != np.int16:
        frames = np.nan_to_num(frames, nan=MISSING_STEP).clip(MISSING_STEP, -MISSING_STEP - 1).astype(np.int16)
    # Long doubles are padded with arbitrary bytes.
    frames = np.ascontiguousarray(frames, float if frames.itemsize > 8 else None)
    size = next(size for size in (4, 2, 1) if frames.shape[1] * frames.itemsize % size == 0)
    return frames.view(f"u{size}")


class _Tally:
    """The digests of every `step`-th frame of some spans, from whichever reads come by."""

    def __init__(self, spans: Spans, step: int) -> None:
        from koopstream_kernels.digests import FRAME_BITS

        self.n_spans, self.step, self.bits = len(spans), step, FRAME_BITS
        # Ranges of addresses that are still to be digested, in order, and the span that each is of.
        self.owners: np.ndarray = np.lexsort((spans.stop, spans.trajectory))
        spans = spans[self.owners]
        self.trajectory, origins = spans.trajectory, spans.trajectory.astype(np.int64) << FRAME_BITS
        self.reached, self.stops = origins + spans.start, origins + spans.stop
        self.sums: np.ndarray = np.zeros(len(spans), np.uint64)
        self._lock = threading.Lock()

    def add(self, spans: Spans, words: np.ndarray) -> None:
        from koopstream_kernels.digests import add_digests
        from koopstream_kernels.jit import frozen

        read = np.column_stack([(spans.trajectory.astype(np.int64) << self.bits) + spans.start, spans.sizes])
        with self._lock:
            if len(read):
                self._cut_at(int(read[0, 0]))
            add_digests(frozen(words).ravel(), words.shape[1], read, self.reached, self.stops, self.step, self.sums)

    def _cut_at(self, address: int) -> None:
        """Start a range at an address, since the thread that reads the frames before it may come later."""
        at = int(self.stops.searchsorted(address, side="right"))
        if at == len(self.stops) or address <= self.reached[at]:
            return
        address += int(self.reached[at] - address) % self.step
        if address < self.stops[at]:
            twice = np.insert(np.arange(len(self.stops)), at, at)
            columns = (self.owners, self.trajectory, self.reached, self.stops, self.sums)
            self.owners, self.trajectory, self.reached, self.stops, self.sums = (column[twice] for column in columns)
            self.stops[at], self.reached[at + 1], self.sums[at + 1] = address, address, 0

    def left(self) -> Spans:
        origins = self.trajectory.astype(np.int64) << self.bits
        spans = Spans(self.trajectory, self.reached - origins, self.stops - origins)
        return spans[spans.sizes > 0]

    def digests(self) -> np.ndarray:
        found = np.zeros(self.n_spans, np.uint64)
        np.add.at(found, self.owners, self.sums)
        return found


def digests_of(spans: Spans, frames: np.ndarray, grid: float | None) -> np.ndarray:
    """Return the digest of each span, from their frames end to end. Those on a `grid` are given as steps."""
    tally = _Tally(spans, 1)
    tally.add(spans, _words(frames, grid))
    return tally.digests()


class _Tapped(Source):
    """A plain view that shows all that is read from it to some tallies."""

    def __init__(self, inner: Source, trajectories: np.ndarray) -> None:
        super().__init__(inner)
        self.tallies: list[_Tally] = []
        self._has_one_type = {holder.dtype for holder, _ in self.readers.groups(trajectories)} <= {inner.dtype}

    @property
    def grid(self) -> float | None:
        return self.inner.grid

    def read(self, spans: Spans) -> np.ndarray:
        frames = self.inner.read(spans)
        if self.grid is not None:
            self._show(spans, as_steps(frames, self.grid))
        elif self._has_one_type:
            self._show(spans, frames)
        else:  # a run's digest must not change when one of a wider type joins it
            for (run, start, stop), row in zip(spans, offsets(spans.sizes).tolist(), strict=True):
                self._show(Spans.of(run, start, stop), frames[row : row + stop - start].astype(self.readers[run].dtype))
        return frames

    def read_steps(self, spans: Spans, columns: np.ndarray | None = None) -> np.ndarray:
        steps = self.inner.read_steps(spans)
        self._show(spans, steps)
        return steps if columns is None else np.ascontiguousarray(steps[:, columns])

    def _show(self, spans: Spans, frames: np.ndarray) -> None:
        words = _words(frames, self.grid)
        for tally in self.tallies:
            tally.add(spans, words)

    def complete(self, tally: _Tally) -> None:
        """Read the frames that nothing else has asked for."""
        if not len(left := tally.left()):
            return
        if tally.step == 1:
            for block in left.cut(self.block, self.boundary):
                self.read(block) if self.grid is None else self.read_steps(block)
            return
        view = Strided(self, int(left.start[0]) % tally.step, tally.step)
        first = left.start // tally.step
        for block in Spans(left.trajectory, first, first - (-left.sizes // tally.step)).cut(view.block):
            view.read(block)


class Digesting:
    """A job's `sources` for one piece, which digest its frames for some `columns` of a ledger's checks."""

    def __init__(self, sources: Mapping[str, Source], piece: Spans, columns: Collection[int]) -> None:
        self._n_spans = len(piece)
        self._tallies: list[tuple[int, str, _Tapped, _Tally]] = []
        taps: dict[Source, _Tapped] = {}
        for column, role, behind in _views_behind(sources):
            if column in columns:
                if behind.plain not in taps:
                    taps[behind.plain] = _Tapped(behind.plain, piece.trajectory)
                taps[behind.plain].tallies.append(tally := _Tally(behind.owned_by(piece), behind.step))
                self._tallies.append((column, role, taps[behind.plain], tally))
        copies: dict[Source, Source] = dict(taps.items())

        def restacked(layer: Source) -> Source:
            """A view that roles share stays shared, so it is still read once."""
            if layer not in copies and not isinstance(layer, Stored):
                copies[layer] = copy.copy(layer)
                copies[layer].inner = restacked(layer.inner)
            return copies.get(layer, layer)

        self.sources = {role: restacked(source) for role, source in sources.items()}

    def digests(self) -> np.ndarray:
        """Return a row for each span of the piece."""
        found = np.zeros((self._n_spans, 2), np.uint64)
        for column, role, tap, tally in self._tallies:
            tap.complete(tally)
            key = 1 if column == DATA else xxhash.xxh3_64_intdigest(role.encode()) | 1  # roles may swap their inputs
            found[:, column] += tally.digests() * np.uint64(key)
        return found


def stamps_of(sources: Mapping[str, Source], spans: Spans, versions: Versions) -> np.ndarray:
    """Return a row for each span, with the stamps of the files behind it and behind the frames before it."""
    stamps, is_stamped = np.full((len(spans), 2), 2, np.uint64), np.ones((len(spans), 2), bool)
    for column, _, behind in _views_behind(sources):
        plain, readers = behind.plain, behind.plain.readers
        stops = plain.stored_frame(0) + (behind.owned_by(spans).stop - 1) * plain.spacing + 1
        found = np.full(len(spans), NO_STAMP, np.uint64)
        for holder, rows in readers.groups(spans.trajectory) if readers.has_files else ():
            if holder.path and isinstance(holder, Bundle):
                found[rows] = versions.stamps(holder, readers.number[spans.trajectory[rows]].tolist())
            elif holder.path:
                found[rows] = np.array([versions.stamp(holder, stop) for stop in stops[rows].tolist()], np.uint64)
        stamps[:, column] = stamps[:, column] * np.uint64(3) + found
        is_stamped[:, column] &= found != NO_STAMP
    return np.where(is_stamped, stamps, np.uint64(NO_STAMP))


def digests_as_written(data: Source, spans: Spans) -> np.ndarray:
    """Return for each run what the digests of some spans must add up to, or 0.

    That is known if the run lies in a store from `featurize`, and the spans draw on all its frames and columns.
    """
    behind, expected = _Behind.of(data), np.zeros(len(data.readers), np.uint64)
    if type(behind.plain) is Stored and behind.step == 1 and any(each.made_from for each in data.readers.holders):
        n_read, runs_in = np.bincount(spans.trajectory, behind.owned_by(spans).sizes), cache(written_runs)
        for run in np.flatnonzero(n_read).tolist():
            if (reader := data.readers[run]).made_from and not isinstance(reader, ViewReader):
                shape, written = runs_in(reader.path).get(reader.member.rpartition("/")[2], ((), 0))
                if shape == (n_read[run], reader.width) and reader.resolution == behind.plain.grid:
                    expected[run] = written
    return expected


def hides_a_function(reader: Reader) -> bool:
    """Tell whether a reader's frames come from a function, whose last bits may depend on how they are cut up."""
    if isinstance(reader, SplicedReader):
        return any(hides_a_function(part.reader) for part in reader.parts)
    return isinstance(reader, ViewReader) and (
        any(isinstance(layer, Mapped) for layer in reader.source.layers())
        or hides_a_function(reader.source.readers[reader.index])
    )
