"""The frames of one piece, and where each lag's pairs lie among them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError
from ..base.teams import current_team
from ..data.lineages import Unfolded, unfold
from ..data.path_logs import PathLogs, following_sums
from ..data.sources import Source
from ..data.spans import Spans, expand, offsets
from ..data.views import Mapped
from .analysis import Reduction
from .plan import Piece
from .reading import read_in_parts
from .store.record import PATH_WEIGHTS
from .store.terms import Terms
from .store.weight_sums import PathSums, WeightSums

if TYPE_CHECKING:
    from koopstream_kernels.products import Products

NO_STATE = -1
GAPS = "gaps in the "  # how the keys start of the terms that count them
_OF_EARLIER_FRAME = ("weights", "reweight")  # roles
LARGEST_LOG = 300.0  # the square of such a weight is still finite


@dataclass(frozen=True, eq=False)
class PairRuns:
    """Run i pairs `count[i]` rows from `earlier[i]` on with as many from `later[i]` on.

    Their weights start at `weight[i]` in whatever array of weights goes with the runs.
    """

    earlier: np.ndarray
    later: np.ndarray
    weight: np.ndarray
    count: np.ndarray

    @classmethod
    def of_pairs(cls, earlier: np.ndarray, later: np.ndarray, weight: np.ndarray) -> "PairRuns":
        """Join single pairs of rows into runs."""
        apart = (np.diff(earlier) != 1) | (np.diff(later) != 1) | (np.diff(weight) != 1)
        firsts = np.flatnonzero(np.r_[len(earlier) > 0, apart])
        return cls(earlier[firsts], later[firsts], weight[firsts], np.diff(firsts, append=len(earlier)))

    @classmethod
    def of_rows(cls, starts: np.ndarray, stops: np.ndarray) -> "PairRuns":
        """Pair each row of some ranges with itself, as a Gram matrix does."""
        return cls(starts, starts, starts, np.maximum(stops - starts, 0))

    @classmethod
    def joined(cls, parts: Sequence["PairRuns"]) -> "PairRuns":
        return cls(*np.vstack([part.table for part in parts]).T)

    @property
    def n_pairs(self) -> int:
        return int(self.count.sum())

    def only(self, is_kept: np.ndarray) -> "PairRuns":
        """Keep the marked pairs, which cuts the runs."""
        starts, is_edge = offsets(self.count), np.ones(len(is_kept) + 1, bool)
        np.not_equal(is_kept[1:], is_kept[:-1], out=is_edge[1:-1])
        is_edge[starts] = True
        edges = np.flatnonzero(is_edge)
        firsts, counts = (each[is_kept[edges[:-1]]] for each in (edges[:-1], np.diff(edges)))
        run = np.searchsorted(starts, firsts, side="right") - 1
        earlier, later, weight = (rows[run] + firsts - starts[run] for rows in (self.earlier, self.later, self.weight))
        return PairRuns(earlier, later, weight, counts)

    def without_first(self, n_pairs: np.ndarray) -> "PairRuns":
        return PairRuns(self.earlier + n_pairs, self.later + n_pairs, self.weight + n_pairs, self.count - n_pairs)

    @property
    def table(self) -> np.ndarray:
        """The four arrays side by side, as kernels take them."""
        return np.array([self.earlier, self.later, self.weight, self.count]).T.copy()

    def earlier_rows(self) -> np.ndarray:
        return expand(self.earlier, self.count)

    def index(self, firsts: np.ndarray) -> slice | np.ndarray:
        """Index the rows that start at `earlier`, `later` or `weight`; one run gives a slice, which copies nothing."""
        if len(firsts) == 1:
            return slice(firsts[0], firsts[0] + self.count[0])
        return expand(firsts, self.count)

    def at_earlier(self, values: np.ndarray) -> np.ndarray:
        """Return the values of each pair's earlier frame."""
        return values[self.index(self.earlier)]

    def at_later(self, values: np.ndarray) -> np.ndarray:
        return values[self.index(self.later)]

    def weights(self, values: np.ndarray) -> np.ndarray:
        return values[self.index(self.weight)]


def _capped_exp(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(logs, LARGEST_LOG))


def _rows_lacking(is_known: np.ndarray) -> np.ndarray:
    """Return `~is_known.all(axis=1)`, which NumPy takes slowly for short rows."""
    if np.count_nonzero(is_known) < is_known.size - len(is_known):  # then the places would take much memory
        return np.logical_not(is_known.all(axis=1))
    is_lacking = np.zeros(len(is_known), bool)
    is_lacking[np.flatnonzero(~is_known) // is_known.shape[1]] = True
    return is_lacking


def lacks_energies(values: np.ndarray) -> np.ndarray:
    """Mark the rows that are unknown. An energy of +∞ is known, as a weight of 0, unless the row has no other."""
    return ~np.isfinite(values.min(axis=1))


def role_under(function: Mapped, sources: Mapping[str, Source]) -> str | None:
    """Return the role of the source that a function is applied to, if the job reads that anyway."""
    return next((role for role, source in sources.items() if function.inner is source), None)


def reads_windows(sources: Mapping[str, Source], reduction: Reduction) -> bool:
    """Tell whether the frames between the two of a pair are read."""
    return reduction.whole_windows or PATH_WEIGHTS in sources or bool(sources["data"].branching)


class Batch:
    """Reads what the pairs of a piece need, once for all lags.

    A piece owns the pairs whose later frame lies in its spans. Their earlier frames come from one window
    for each lag; windows that overlap are read as one, and the gaps between the others are not read.
    Where runs branch, each segment has rows of its own for the frames that lead up to it.
    """

    def __init__(
        self, sources: Mapping[str, Source], piece: Piece, reduction: Reduction, readers: int, skip_nonfinite: bool
    ) -> None:
        self.sources, self.skip_nonfinite = sources, skip_nonfinite
        self._readers = readers  # the most threads that may read at once
        self.spans, self.fold = piece, int(piece.fold[0])
        self._reads_windows, self._sums_windows = reads_windows(sources, reduction), reduction.whole_windows
        self.lags = sorted({0, *reduction.lags}, reverse=True)
        # A reduction without lags takes single frames, which are pairs at lag 0. One may read more than it pairs.
        self.paired_lags: Sequence[int] = self.lags[:-1] or [0]
        self._unfolded: Unfolded | None = None
        if sources["data"].branching:
            # A window that stops at the target must not be lost where the run is restarted from there.
            self._unfolded = unfold(
                sources["data"].readers, piece, self.lags[0], through_recycling=reduction.whole_windows
            )
        self._own: Spans = piece if self._unfolded is None else self._unfolded.own
        self._plan_read()
        self.bad: np.ndarray | None = None  # rows whose pairs are dropped
        self._bad_between: np.ndarray | None = None  # those that also drop the pairs which pass over them
        self._unweighted: np.ndarray | None = None  # rows that start no pair, and may end one
        self._gaps: dict[str, np.ndarray] = {}  # by role, the rows with a non-finite value that drops no pair
        self._all_pairs: dict[int, PairRuns] = {}
        self._values: dict[str, np.ndarray] = {}
        self._fetched_values: dict[str, np.ndarray] = {}
        self._fetched_steps: np.ndarray | None = None
        # Not `cached_property`, whose lock in Python 3.11 would let only one batch be read at a time.
        self._steps: np.ndarray | None = None
        self._weights: np.ndarray | None = None

    def _plan_read(self) -> None:
        """Set `fetched`, the spans to read.

        A span's window at a lag is the span moved back by that lag. The arrays here are (span, lag), with the
        longest lag first, so that the windows of a span are in order of time.
        """
        lags = np.array(self.lags)
        starts, stops = np.maximum(self._own.start[:, None] - lags, 0), np.maximum(self._own.stop[:, None] - lags, 0)
        # No window reads what the one before it has read.
        starts[:, 1:] = stops[:, :-1] if self._reads_windows else np.maximum(starts[:, 1:], stops[:, :-1])
        # In each window, frame f is row f + displacement.
        self._displacement = offsets((stops - starts).ravel()).reshape(stops.shape) - starts
        after_gap = np.ones(stops.shape, bool)
        after_gap[:, 1:] = starts[:, 1:] > stops[:, :-1]
        before_gap = np.ones(stops.shape, bool)
        before_gap[:, :-1] = after_gap[:, 1:]
        self.fetched = Spans(self._own.trajectory[after_gap.nonzero()[0]], starts[after_gap], stops[before_gap])
        self.n_rows = self.fetched.n_frames
        if self._unfolded is not None:
            self.fetched = self._unfolded.fetched

    @property
    def frames(self) -> np.ndarray:
        return self.values("data")

    @property
    def grid(self) -> float | None:
        return self.sources["data"].grid

    @property
    def steps(self) -> np.ndarray:
        """The frames over their `grid`, which are quicker to sum; without one, the frames."""
        if self.grid is None:
            return self.frames
        if self._steps is None:
            self._fetched_steps = steps = read_in_parts(self.sources["data"], self.fetched, self._readers, True)
            self._steps = steps if self._unfolded is None else steps[self._unfolded.rows]
        return self._steps

    def values(self, role: str) -> np.ndarray:
        """Return the rows of one of the job's sources."""
        if role not in self._values:
            fetched = self._fetch(role)
            self._values[role] = fetched if self._unfolded is None else fetched[self._unfolded.rows]
        return self._values[role]

    def _fetch(self, role: str) -> np.ndarray:
        """A function of the frames does not read them again."""
        if role not in self._fetched_values:
            source = self.sources[role]
            if isinstance(source, Mapped) and (under := role_under(source, self.sources)) is not None:
                self._fetched_values[role] = source.evaluate(self._fetch(under), self._readers)
            elif role == "data" and self._fetched_steps is not None:
                self._fetched_values[role] = self._fetched_steps * source.grid
            else:
                self._fetched_values[role] = read_in_parts(source, self.fetched, self._readers)
        return self._fetched_values[role]

    def products(self, frames: np.ndarray | None = None) -> "Products":
        """Return the kernel's handle on some rows, by default the frames."""
        from koopstream_kernels.products import Products

        return Products(self.frames if frames is None else frames, current_team())

    @property
    def is_weighted(self) -> bool:
        return "weights" in self.sources or PATH_WEIGHTS in self.sources or self._unfolded is not None

    @property
    def _frame_weights(self) -> np.ndarray:
        if self._weights is None:
            has_own = "weights" in self.sources
            self._weights = (
                np.ascontiguousarray(self.values("weights")[:, 0], float) if has_own else np.ones(self.n_rows)
            )
        return self._weights

    def _path_logs(self, lag: int) -> np.ndarray:
        """Return, in each row, the log-weight of the `lag` steps that follow it."""
        steps, source = self.values(PATH_WEIGHTS)[:, 0], self.sources[PATH_WEIGHTS]
        assert isinstance(source, PathLogs)
        logs = following_sums(np.where(np.isfinite(steps), steps, np.nan if self.bad is None else 0.0), lag)
        return logs - source.offsets.get(lag, 0.0)

    def weights(self, lag: int) -> np.ndarray | None:
        """Return the weight of each pair, in its earlier row: that frame's, times its path's and its segment's."""
        if not self.is_weighted:
            return None
        weights = self._frame_weights
        with np.errstate(over="ignore", invalid="ignore"):  # it shows in the sums
            if PATH_WEIGHTS in self.sources:
                weights = weights * _capped_exp(self._path_logs(lag))
            if self._unfolded is not None:
                weights = weights * self._unfolded.weights
        return weights

    def all_pairs(self, lag: int) -> PairRuns:
        """Return one run for each span, perhaps of no pairs; a pair's weight is in its earlier row."""
        if lag not in self._all_pairs:
            self._all_pairs[lag] = self._find_pairs(lag)
        return self._all_pairs[lag]

    def _find_pairs(self, lag: int) -> PairRuns:
        first_later = np.minimum(np.maximum(self._own.start, lag), self._own.stop)
        count = self._own.stop - first_later
        earlier = np.where(count > 0, first_later - lag + self._displacement[:, self.lags.index(lag)], 0)
        return PairRuns(earlier, first_later + self._displacement[:, -1], earlier, count)

    def pairs(self, lag: int) -> PairRuns:
        """Return the runs of pairs that touch no dropped row."""
        runs = self.all_pairs(lag)
        if self.bad is None:
            return runs
        kept = ~(runs.at_earlier(self.bad) | runs.at_later(self.bad))
        if self._unweighted is not None:
            kept &= ~runs.at_earlier(self._unweighted)
        if self._bad_between is not None:
            bad_before = np.r_[0, np.cumsum(self._bad_between)]
            kept &= runs.at_later(bad_before[1:]) == runs.at_earlier(bad_before)
        return runs.only(kept)

    def tallies(self) -> Terms:
        """Return the terms that the first pass of any job keeps: the pairs left out, and how the weights fare."""
        terms: dict[str, object] = {
            f"{GAPS}{role}/0": int(self.all_pairs(0).at_earlier(rows).sum()) for role, rows in self._gaps.items()
        }
        if "weights" in self.sources:
            shortest = self.paired_lags[-1]
            terms[f"weights/{shortest}"] = WeightSums.of(self.pairs(shortest).at_earlier(self._frame_weights))
        for lag in self.paired_lags:
            if self.bad is not None:
                terms[f"dropped/{lag}"] = self.all_pairs(lag).n_pairs - self.pairs(lag).n_pairs
            if PATH_WEIGHTS in self.sources:
                terms[f"paths/{lag}"] = self._path_sums(lag)
        return terms

    def _path_sums(self, lag: int) -> PathSums:
        runs = self.pairs(lag)
        logs, of_frames = runs.at_earlier(self._path_logs(lag)), runs.at_earlier(self._frame_weights)
        with np.errstate(over="ignore"):
            weights = of_frames * _capped_exp(logs)
            return PathSums(
                weight=float(weights.sum()),
                squares=float(weights @ weights),
                frame_weight=float(of_frames.sum()),
                frame_squares=float(of_frames @ of_frames),
                n_capped=int((logs > LARGEST_LOG).sum()),
            )

    def _is_used_between(self, role: str) -> bool:
        """Tell whether a source matters in the rows between the two of a pair."""
        return self._sums_windows or role == PATH_WEIGHTS

    def _is_used_later(self, role: str) -> bool:
        """Tell whether a source matters in the later row of a pair."""
        return self._sums_windows or role not in _OF_EARLIER_FRAME

    def _rows_used(self, role: str) -> np.ndarray:
        """Mark the rows in which some pair or window uses a source."""
        used = np.zeros(self.n_rows, bool)
        for runs in map(self.all_pairs, self.paired_lags):
            between = np.where(runs.count > 0, runs.later - runs.earlier, 0) if self._is_used_between(role) else 0
            used[expand(runs.earlier, runs.count + between)] = True
            if self._is_used_later(role):
                used[runs.index(runs.later)] = True
        return used

    def screen(
        self,
        roles: Sequence[str] = (),
        labels: str | None = None,
        apart: Collection[str] = (),
        energies: str | None = None,
    ) -> bool:
        """Look for non-finite values in frames that are in a pair. Refuse them, or mark their rows.

        In the source of the role `labels`, a frame in no state is treated alike. In that of `energies`, +∞ is a value.
        The gaps of the roles that are `apart` drop no pair: the caller leaves them out of what it sums of those roles.
        """
        found: dict[str, np.ndarray] = {}
        for role in roles or self.sources:
            values = self.values(role)
            if values.dtype.kind == "f" and not (is_finite := np.isfinite(values)).all():
                found[role] = lacks_energies(values) if role == energies else _rows_lacking(is_finite)
            if role == labels and (unassigned := values[:, 0] == NO_STATE).any():
                found[role] = found.get(role, False) | unassigned
        for role, bad in found.items():
            if not self.skip_nonfinite and (refused := bad & self._rows_used(role)).any():
                raise self._refusal(role, int(refused.argmax()), role in apart, role == energies)
        self._gaps = {role: found.pop(role) for role in apart if role in found}
        if not any(bad.any() for bad in found.values()):
            return False
        if between := [bad for role, bad in found.items() if self._is_used_between(role)]:
            self._bad_between = np.any(between, axis=0)
        if unweighted := [found.pop(role) for role in list(found) if not self._is_used_later(role)]:
            self._unweighted = np.any(unweighted, axis=0)
        self.bad = np.any([np.zeros(self.n_rows, bool), *found.values()], axis=0)
        return True

    def gaps(self, role: str) -> np.ndarray | None:
        """Mark the values that are unknown in a role that was screened apart, or return None if there are none.

        A function may give a number even for a frame that is not finite, so its values there are unknown too.
        """
        if not self._gaps:
            return None
        source = self.sources[role]
        under = self._gaps.get(role_under(source, self.sources) or "") if isinstance(source, Mapped) else None
        if under is None and role not in self._gaps:
            return None
        return ~np.isfinite(self.values(role)) | (under is not None and under[:, None])

    def locate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the trajectory and the frame of each row."""
        if self._unfolded is not None:
            rows = self._unfolded.rows[rows]
        starts = offsets(self.fetched.sizes)
        span = np.searchsorted(starts, rows, side="right") - 1
        return self.fetched.trajectory[span], self.fetched.start[span] + rows - starts[span]

    def place(self, row: int, role: str = "data") -> str:
        """Name the file and stored frame of a row."""
        return self.sources[role].place(*map(int, self.locate(np.array(row))))

    def _refusal(self, role: str, row: int, is_apart: bool, is_energy: bool) -> InputError:
        source, values = self.sources[role], self.values(role)[row]
        if np.isfinite(values).all():
            return InputError(
                f"The label of {self.place(row, role)} is {NO_STATE}, for a frame in no state. Pass "
                "skip_nonfinite=True to drop the pairs that touch such frames. If they lie between core sets, that "
                "would drop the transitions: give each the label of the last set that was visited instead."
            )
        column = int(values.argmin() if is_energy else np.isfinite(values).argmin())  # a NaN counts as the least
        name = source.feature_names[column]
        where = f"column {column}" + ("" if name == f"x{column}" else f" ({name})")
        if functions := [layer.role for layer in source.layers() if isinstance(layer, Mapped)]:
            where += f" of the {functions[-1]} function's output"
        prefix = "" if role == "data" else f"In the {role}: "
        what = "NaN" if np.isnan(values[column]) else "infinite"
        effect = "leave out such values" if is_apart else "drop the pairs that touch such frames"
        if is_energy and np.isfinite(values).any():
            effect = "drop such frames if they are rare. For a frame that an ensemble forbids, the energy is +inf"
        return InputError(
            f"{prefix}{self.place(row, role)}, {where} is {what}. "
            f"Mend the data, or pass skip_nonfinite=True to {effect}."
        )
