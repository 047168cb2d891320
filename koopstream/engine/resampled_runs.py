"""A pass within a resample gets that resample's frames, or is refused. Otherwise its interval would be too narrow."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError
from ..base.storable import stored
from ..data.sources import Source, Stored
from ..io.reader import Reader
from .store.ledger import Ledger
from .store.matching import match_samples
from .store.result import Result

DRAWN = "drawn"  # the role of the source that tells how often the resample took each frame
# The runs that are being resampled. A user's statistic may read them by itself, so no argument could carry this.
# It serves only to refuse such a read.
_resampled: ContextVar[Ledger | None] = ContextVar("resampled", default=None)


class ReadsAllFrames(InputError):
    """Every resample would fail alike."""

    def __init__(self) -> None:
        super().__init__(
            "The statistic reads the runs that are being resampled, and would get all their frames every time, so its "
            "interval would be too narrow. Only average, correlation and free_energy get the frames of a resample, if "
            "they are given the same data as its sums, and its own weights as reweight=."
        )


class _TimesDrawn(Reader):
    def __init__(self, length: int, name: str) -> None:
        self.name, self.stops, self.times = name, [0], [0]
        self._take_shape((length,), float)

    def read(self, start: int, stop: int) -> np.ndarray:
        stretches = np.searchsorted(self.stops, np.arange(start, stop), side="right")
        return np.array([*self.times, 0.0])[stretches, None]  # frames beyond the sums count for nothing


def _runs_in(ledger: Ledger, data: Source) -> np.ndarray | None:
    """Return the trajectory of each resampled run, or −1. None stands for other runs altogether."""
    runs = match_samples(ledger.inputs, data.readers)
    if (runs >= 0).any():
        return runs
    if sorted(data.lengths) == sorted(ledger.inputs.lengths):  # other features of the same runs, as it seems
        raise ReadsAllFrames
    return None


@stored("draw")
@dataclass(frozen=True, eq=False)
class Draw:
    """The frames of a resample."""

    ledger: Ledger
    times: np.ndarray  # that each fold was taken

    def source(self, data: Source) -> dict[str, Source]:
        if (runs := _runs_in(self.ledger, data)) is None:
            return {}
        if not np.array_equal(np.sort(runs[runs >= 0]), np.arange(len(data.lengths))):
            raise ReadsAllFrames
        readers = [
            _TimesDrawn(length, run.name) for length, run in zip(data.lengths.tolist(), data.readers, strict=True)
        ]
        stretches = self.ledger.stretches.in_order().renumbered(runs)
        for (run, start, stop), fold in zip(stretches, stretches.fold.tolist(), strict=True):
            if run >= 0:
                readers[run].stops += [start, stop]
                readers[run].times += [0, self.times[fold]]
        return {DRAWN: Stored(readers)}


def draw_of(result: Result) -> Draw | None:
    resample = result.resample
    return None if resample is None else Draw(resample.whole.record.ledger, resample.draw)


@contextmanager
def resampling(ledger: Ledger) -> Iterator[None]:
    token = _resampled.set(ledger)
    try:
        yield
    finally:
        _resampled.reset(token)


def check_not_resampled(sources: Mapping[str, Source]) -> None:
    if (
        (ledger := _resampled.get()) is not None
        and DRAWN not in sources
        and _runs_in(ledger, sources["data"]) is not None
    ):
        raise ReadsAllFrames
