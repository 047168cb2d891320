"""The readers of a data set, by the number of the run."""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import overload

import numpy as np

from ..io.bundles import Bundle
from ..io.reader import Reader
from .spans import Spans, expand, offsets

_MOST_UNWANTED = 4 << 20  # bytes that are read only because a run of a bundle is read whole


class Readers(Sequence[Reader]):
    """Run i is `holders[holder[i]]`, or if that is a bundle, its run `number[i]`.

    The reader of a bundled run is made when it is asked for. So a question about all runs goes to the `holders`.
    """

    def __init__(self, holders: Sequence[Reader]) -> None:
        self.holders = holders
        lengths = [each.run_lengths if isinstance(each, Bundle) else (each.length,) for each in holders]
        counts = np.fromiter(map(len, lengths), np.int64, len(holders))
        self.holder, self.number = np.repeat(np.arange(len(holders)), counts), expand(0 * counts, counts)
        self.lengths: np.ndarray = np.concatenate([np.zeros(0, np.int64), *lengths], dtype=np.int64)

    def __len__(self) -> int:
        return len(self.holder)

    @overload
    def __getitem__(self, run: np.ndarray) -> "Readers": ...
    @overload
    def __getitem__(self, run: int) -> Reader: ...
    @overload
    def __getitem__(self, run: slice) -> "Readers": ...
    def __getitem__(self, run: int | slice | np.ndarray) -> "Reader | Readers":
        if isinstance(run, slice | np.ndarray):
            part = copy.copy(self)
            kept, part.holder = np.unique(self.holder[run], return_inverse=True)
            part.holders = [self.holders[place] for place in kept.tolist()]
            part.number, part.lengths = self.number[run], self.lengths[run]
            return part
        holder = self.holders[self.holder[run]]
        return holder.run(int(self.number[run])) if isinstance(holder, Bundle) else holder

    def __iter__(self) -> Iterator[Reader]:
        for holder, rows in self.groups():
            is_bundle = isinstance(holder, Bundle)
            yield from (self[row] if is_bundle else holder for row in range(rows.start, rows.stop))

    def through(self, holders: Sequence[Reader]) -> "Readers":
        """Return the same runs, with another reader in the place of each holder."""
        twin = copy.copy(self)
        twin.holders = holders
        return twin

    def holding(self, runs: np.ndarray) -> "Readers":
        """Return the same runs, of which those that are given and bundled have been read."""
        holders, places = list(self.holders), self.holder[runs]
        for place in np.unique(places).tolist():
            if isinstance(bundle := holders[place], Bundle):
                holders[place] = bundle.holding(np.unique(self.number[runs[places == place]]))
        return self.through(holders)

    def groups(self, runs: np.ndarray | slice = slice(None)) -> Iterator[tuple[Reader, slice]]:
        """Cut some runs, by default all, into ranges that have one holder each."""
        places = self.holder[runs]
        cuts = (np.flatnonzero(places[1:] != places[:-1]) + 1).tolist()
        for first, end in itertools.pairwise([0, *cuts, len(places)] if len(places) else []):
            yield self.holders[places[first]], slice(first, end)

    @property
    def has_files(self) -> bool:
        return any(holder.path for holder in self.holders)

    def _texts(self, of_reader: Callable[[Reader], str], of_bundle: str | None = None) -> tuple[str, ...]:
        texts: list[str] = []
        for holder, rows in self.groups():
            if of_bundle and isinstance(holder, Bundle):
                texts += getattr(holder, of_bundle)(self.number[rows].tolist())
            else:
                texts += [of_reader(holder)] * (rows.stop - rows.start)
        return tuple(texts)

    def names(self) -> tuple[str, ...]:
        return self._texts(lambda reader: reader.name, "names")

    def members(self) -> tuple[str, ...]:
        return self._texts(lambda reader: reader.member, "members")

    def paths(self) -> tuple[str, ...]:
        return self._texts(lambda reader: reader.path)

    def parts(self, spans: Spans, columns: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Yield the frames of some spans in order, in as few arrays as the holders allow."""
        for holder, rows in self.groups(spans.trajectory):
            if isinstance(holder, Bundle):
                for frames in _bundled_frames(holder, spans[rows].renumbered(self.number)):
                    yield frames if columns is None else frames[:, columns]
                continue
            for start, stop in zip(spans.start[rows].tolist(), spans.stop[rows].tolist(), strict=True):
                if start < stop:
                    yield holder.read(start, stop) if columns is None else holder.read_columns(start, stop, columns)


def _bundled_frames(bundle: Bundle, spans: Spans) -> Iterator[np.ndarray]:
    """Read the runs of some spans whole, and take the frames of the spans from those."""
    if not len(spans := spans[spans.sizes > 0]):
        return
    numbers, place = np.unique(spans.trajectory, return_inverse=True)
    lengths, sizes = bundle.run_lengths[numbers], spans.sizes
    if len(numbers) > 1 and (lengths.sum() - sizes.sum()) * bundle.width * bundle.dtype.itemsize > _MOST_UNWANTED:
        yield from _bundled_frames(bundle, spans[: len(spans) // 2])
        yield from _bundled_frames(bundle, spans[len(spans) // 2 :])
        return
    frames, firsts = bundle.read_runs(numbers), offsets(lengths)[place] + spans.start
    if np.array_equal(np.diff(firsts), sizes[:-1]):
        yield frames[firsts[0] : firsts[-1] + sizes[-1]]
    else:
        yield frames.take(expand(firsts, sizes), axis=0)
