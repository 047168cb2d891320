"""The frames of one piece, and where each lag's pairs lie among them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..base.errors import InputError
from ..io.sources import Mapped, Source
from ..io.spans import expand, offsets, sizes, spans_of
from ..moments.terms import Terms

if TYPE_CHECKING:
    from koopstream_kernels.products import Products


class Reduction(Protocol):
    """The one thing that the engine runs: frames of a piece in, terms to add up out."""

    @property
    def lags(self) -> Sequence[int]: ...

    @property
    def whole_windows(self) -> bool:
        """Whether it needs the frames between the two of a pair."""

    def partial_bytes(self) -> int:
        """Return the size of what it returns."""

    def frame_bytes(self) -> int:
        """Return the working memory that it needs for each frame."""

    def __call__(self, batch: "Batch") -> Terms: ...


def rows_of(runs: np.ndarray, column: int) -> slice | np.ndarray:
    """Index the earlier (0) or later (1) frames of the pairs in `runs`."""
    if len(runs) == 1:
        return slice(runs[0, column], runs[0, column] + runs[0, 3])
    return expand(runs[:, column], runs[:, 3])


def runs_of(earlier: np.ndarray, later: np.ndarray, weight_rows: np.ndarray | None = None) -> np.ndarray:
    """Join single pairs of rows into runs of (first earlier row, first later row, first weight, count)."""
    weight_rows = earlier if weight_rows is None else weight_rows
    apart = (np.diff(earlier) != 1) | (np.diff(later) != 1) | (np.diff(weight_rows) != 1)
    starts = np.flatnonzero(np.r_[len(earlier) > 0, apart])
    return np.column_stack([earlier[starts], later[starts], weight_rows[starts], np.diff(starts, append=len(earlier))])


class Batch:
    """Reads what the pairs of a piece need, once for all lags.

    A piece owns the pairs whose later frame lies in its spans. Their earlier frames come from one window
    for each lag; windows that overlap are read as one, and the gaps between the others are not read.
    """

    def __init__(
        self, sources: Mapping[str, Source], piece: np.ndarray, reduction: Reduction, team: int, skip_nonfinite: bool
    ) -> None:
        self.sources, self.team, self.skip_nonfinite = sources, team, skip_nonfinite
        self.spans, self.fold, self.whole_windows = piece[:, :3], int(piece[0, 3]), reduction.whole_windows
        self.lags = sorted({0, *reduction.lags}, reverse=True)
        begins, ends = (np.maximum(piece[:, [column]] - np.array(self.lags), 0) for column in (1, 2))
        begins[:, 1:] = ends[:, :-1] if self.whole_windows else np.maximum(begins[:, 1:], ends[:, :-1])
        # In each window of each span, frame f is row f + displacement.
        self._displacement = offsets((ends - begins).ravel()).reshape(ends.shape) - begins
        opens = np.ones(ends.shape, bool)
        opens[:, 1:] = begins[:, 1:] > ends[:, :-1]
        closes = np.roll(opens, -1, axis=1)
        self.read = spans_of(np.broadcast_to(piece[:, :1], ends.shape)[opens], begins[opens], ends[closes])
        self.bad: np.ndarray | None = None  # rows whose pairs are dropped
        self._values: dict[str, np.ndarray] = {}

    @property
    def frames(self) -> np.ndarray:
        return self.values("data")

    def values(self, role: str) -> np.ndarray:
        """Return the rows of one of the job's sources. A function of the frames does not read them again."""
        if role not in self._values:
            source = self.sources[role]
            under = next(
                (name for name, other in self.sources.items() if getattr(source, "inner", None) is other), None
            )
            if isinstance(source, Mapped) and under is not None:
                self._values[role] = source.evaluate(self.values(under))
            else:
                self._values[role] = source.read(self.read)
        return self._values[role]

    def products(self, frames: np.ndarray | None = None) -> "Products":
        """Return the kernel's handle on some rows, by default the frames."""
        from koopstream_kernels.products import Products

        return Products(self.frames if frames is None else frames, self.team)

    @cached_property
    def weights(self) -> np.ndarray | None:
        return np.ascontiguousarray(self.values("weights")[:, 0], float) if "weights" in self.sources else None

    def all_pairs(self, lag: int) -> np.ndarray:
        """Return one run for each span, perhaps of no pairs; a pair's weight is in its earlier row."""
        first = np.minimum(np.maximum(self.spans[:, 1], lag), self.spans[:, 2])
        count = self.spans[:, 2] - first
        earlier = np.where(count > 0, first - lag + self._displacement[:, self.lags.index(lag)], 0)
        return np.column_stack([earlier, first + self._displacement[:, -1], earlier, count])

    def pairs(self, lag: int) -> np.ndarray:
        """Return the runs of pairs that touch no dropped row."""
        runs = self.all_pairs(lag)
        if self.bad is None:
            return runs
        earlier, later = (expand(runs[:, column], runs[:, 3]) for column in (0, 1))
        if self.whole_windows:
            seen = np.r_[0, np.cumsum(self.bad)]
            kept = seen[later + 1] == seen[earlier]
        else:
            kept = ~(self.bad[earlier] | self.bad[later])
        return runs_of(earlier[kept], later[kept])

    def dropped(self) -> Terms:
        """Count the pairs that were left out, as terms to add to a partial."""
        if self.bad is None:
            return {}
        lost = {
            lag: int(self.all_pairs(lag)[:, 3].sum() - self.pairs(lag)[:, 3].sum()) for lag in self.lags[:-1] or [0]
        }
        return {f"dropped/{lag}": count for lag, count in lost.items()}

    def screen(self, roles: Sequence[str] = ()) -> bool:
        """Look for non-finite values in frames that are in a pair. Refuse them, or mark their rows."""
        found = {}
        for role in roles or self.sources:
            values = self.values(role)
            if values.dtype.kind == "f" and not np.isfinite(values).all():
                found[role] = ~np.isfinite(values).all(axis=1)
        if not found:
            return False
        used = np.zeros(sizes(self.read).sum(), bool)
        for runs in map(self.all_pairs, self.lags[:-1] or [0]):
            reach = (runs[:, 1] - runs[:, 0]) * (runs[:, 3] > 0) * self.whole_windows
            used[expand(runs[:, 0], runs[:, 3] + reach)] = used[rows_of(runs, 1)] = True
        for role, bad in found.items():
            if not self.skip_nonfinite and (bad & used).any():
                raise self._refusal(role, int((bad & used).argmax()))
        self.bad = np.any(list(found.values()), axis=0)
        return True

    def locate(self, row: int) -> tuple[int, int]:
        """Return the trajectory and the frame of a row."""
        starts = offsets(sizes(self.read))
        span = int(np.searchsorted(starts, row, side="right")) - 1
        return int(self.read[span, 0]), int(self.read[span, 1] + row - starts[span])

    def place(self, row: int, role: str = "data") -> str:
        """Name the file and stored frame of a row."""
        return self.sources[role].place(*self.locate(row))

    def _refusal(self, role: str, row: int) -> InputError:
        source, values = self.sources[role], self.values(role)[row]
        column = int(np.isfinite(values).argmin())
        name = source.feature_names[column]
        where = f"column {column}" + ("" if name == f"x{column}" else f" ({name})")
        if functions := [layer.role for layer in source.layers() if isinstance(layer, Mapped)]:
            where += f" of the {functions[-1]} function's output"
        return InputError(
            f"{'' if role == 'data' else f'In the {role}: '}{self.place(row, role)}, {where} is "
            f"{'NaN' if np.isnan(values[column]) else 'infinite'}. Mend the data, or pass skip_nonfinite=True to drop "
            "the pairs that touch such frames."
        )
