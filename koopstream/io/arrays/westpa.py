"""WESTPA's `west.h5`: one group for each iteration, with a row for each segment. Its pickled bins are never read."""

import copy
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError, listing, warn
from ...base.facts import Facts
from ...base.machine import check_size
from ..file import File
from ..handles import borrow
from ..lineage import NO_FRAME, Lineage
from ..reader import Reader
from .hdf5_files import MISSING_CURE, open_file, translating_hdf5_errors

if TYPE_CHECKING:
    import h5py

_COMPLETE = 2  # a segment's status
_RECYCLED = 3  # its endpoint_type
_FROM_RECYCLING = 0  # the source_type of a new weight
_NO_SEGMENT = -1
_SAMPLED = 6  # iterations, and segments of each


def is_ensemble(root: "h5py.Group", datasets: Sequence[str] | None) -> bool:
    """Tell a WESTPA file, unless `datasets` asks for its arrays by their full paths."""
    if root.name != "/" or "iterations" not in root:
        return False
    if datasets and all(pattern.strip("/").startswith(("iterations", "*")) for pattern in datasets):
        return False
    return "west_file_format_version" in root.attrs or any("seg_index" in group for group in _groups(root).values())


def _groups(root: "h5py.Group") -> "dict[int, h5py.Group]":
    """Return the iterations by number. Number 0 holds only starting structures."""
    iterations = root["iterations"]
    names = iterations if hasattr(iterations, "keys") else ()
    numbered = {int(match[1]): name for name in names if (match := re.fullmatch(r"iter_(\d+)", name))}
    return {number: iterations[numbered[number]] for number in sorted(numbered) if number}


@dataclass(frozen=True, eq=False)
class _Iteration:
    """One that finished. The arrays have an entry for each segment."""

    number: int
    group: str
    weights: np.ndarray
    parents: np.ndarray  # in the iteration before, or _NO_SEGMENT
    recycled_parents: np.ndarray  # the same, with the recycled walker for its restart
    n_recycled: int
    n_untraced: int


def _restarts(group: "h5py.Group") -> dict[int, int]:
    """Return the recycled segment of the iteration before, by the `parent_id` that its restart has."""
    if "new_weights/index" not in group:
        return {}
    index = group["new_weights/index"][()]
    index = index[index["source_type"] == _FROM_RECYCLING]
    return dict(zip((-1 - index["initial_state_id"]).tolist(), index["prev_seg_id"].tolist(), strict=True))


def _check_written(dataset: "h5py.Dataset", name: str, allow_missing: bool) -> None:
    """What was never written reads as zeros."""
    check_size(f"The {dataset.size:,} values of {name}:{dataset.name[1:]}", dataset.nbytes)
    if dataset.chunks:
        n_chunks = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        is_whole = dataset.id.get_num_chunks() >= n_chunks
    else:
        is_whole = dataset.is_virtual or dataset.id.get_storage_size() >= dataset.nbytes
    if not is_whole and not allow_missing:
        raise InputError(f"Part of {name}:{dataset.name[1:]} was never written. {MISSING_CURE}")


def _finished(root: "h5py.Group", name: str) -> list[_Iteration]:
    found: list[_Iteration] = []
    for number, group in _groups(root).items():
        if "seg_index" in group:
            _check_written(group["seg_index"], name, allow_missing=True)  # its unwritten rows are unfinished
        index: np.ndarray = group["seg_index"][()] if "seg_index" in group else np.zeros(0)
        if not len(index) or (index["status"] != _COMPLETE).any():
            continue
        weights, parents = index["weight"].astype(float), index["parent_id"].astype(np.int64)
        is_recycled = index["endpoint_type"] == _RECYCLED if "endpoint_type" in (index.dtype.names or ()) else False
        before = found[-1] if found and found[-1].number == number - 1 else None
        if before is None:
            if found:
                warn(f"{name}: iteration {number - 1} did not finish, so the lineages start anew after it.")
            parents = np.full(len(index), _NO_SEGMENT)
        restarts = _restarts(group) if before else {}
        traced = np.array([restarts.get(parent, parent) for parent in parents.tolist()]) if restarts else parents
        if (
            not (weights >= 0).all()
            or not np.isfinite(weights).all()
            or (before and traced.max() >= len(before.weights))
        ):
            raise InputError(f"{name}: iteration {number} has a weight or a parent that cannot be. Restore the file.")
        found.append(
            _Iteration(
                number=number,
                group=group.name,
                weights=weights,
                parents=np.maximum(parents, _NO_SEGMENT),
                recycled_parents=np.maximum(traced, _NO_SEGMENT),
                n_recycled=int(np.sum(is_recycled)),
                n_untraced=int((traced < 0).sum()) if before and before.n_recycled else 0,
            )
        )
    if not found:
        raise InputError(f"{name} has no iteration that finished. Open it once WESTPA has run one.")
    return found


@dataclass(frozen=True)
class _Series:
    """A dataset of each iteration: (segments, points, ...)."""

    key: str
    shape: tuple[int, ...]  # after the first axis
    dtype: np.dtype
    repeats_parent: bool  # whether the first point of a segment is the last of its parent

    @property
    def n_steps(self) -> int:
        return self.shape[0] - self.repeats_parent

    @property
    def names(self) -> list[str]:
        stem, width = self.key.rpartition("/")[2], math.prod(self.shape[1:])
        return [stem] if width == 1 else [f"{stem}_{column}" for column in range(width)]


def _series(root: "h5py.Group", iterations: Sequence[_Iteration], key: str, file: File) -> _Series:
    first, name = root[iterations[0].group], file.name
    for iteration in iterations:
        dataset = root[iteration.group].get(key)
        if not hasattr(dataset, "shape"):
            group = root[iteration.group]
            held = [*({"pcoord"} & set(group)), *(f"auxdata/{other}" for other in group.get("auxdata", ()))]
            raise InputError(
                f"datasets: iteration {iteration.number} of {name} has no {key}. It has {listing(held, 20) or 'none'}."
            )
        if dataset.ndim < 2 or not dataset.shape[1] or dataset.shape != (len(iteration.weights), *first[key].shape[1:]):
            raise InputError(
                f"{name}: {key} has the shape {dataset.shape} in iteration {iteration.number}. It must be (segments, "
                "points, ...), with the same points in every iteration. Choose another with datasets=."
            )
        _check_written(dataset, name, file.choice.allow_missing)
    n_points, n_of_pcoord = first[key].shape[1], first["pcoord"].shape[1]
    if n_points in (1, n_of_pcoord - 1, n_of_pcoord):
        repeats = n_points == n_of_pcoord > 1
        if repeats and not file.choice.ignore_time:  # some drivers save no point before the first step
            repeats = not _starts_a_step_later(root, iterations, key)
    elif not (repeats := _seems_to_repeat(root, iterations, key)):
        raise InputError(
            f"{name}: {key} has {n_points} points in a segment and pcoord has {n_of_pcoord}, and the first is not its "
            "parent's last, so their times are unknown. Choose another with datasets=."
        )
    return _Series(key, first[key].shape[1:], first[key].dtype, repeats)


def _starts_a_step_later(root: "h5py.Group", iterations: Sequence[_Iteration], key: str) -> bool:
    """Tell whether some of the first segments jump from their parents about as far as they move in a step."""
    jumps, steps = [], []
    for earlier, later in itertools.pairwise(iterations[:_SAMPLED]):
        for child in np.flatnonzero(later.parents >= 0)[:_SAMPLED].tolist():
            last = root[earlier.group][key][later.parents[child], -1]
            first, second = root[later.group][key][child, :2].astype(float)
            jumps.append(np.abs(first - last).sum())
            steps.append(np.abs(second - first).sum())
    return bool(jumps) and bool(np.median(jumps) > np.median(steps) / 2 > 0)


def _seems_to_repeat(root: "h5py.Group", iterations: Sequence[_Iteration], key: str) -> bool:
    for earlier, later in itertools.pairwise(iterations):
        for child in np.flatnonzero(later.parents >= 0)[:1].tolist():
            last, first = root[earlier.group][key][later.parents[child], -1], root[later.group][key][child, 0]
            return bool(np.allclose(last, first, rtol=1e-4, atol=1e-3))
    return False


class EnsembleReader(Reader):
    """All the segments of a run, end to end. Only one that starts a lineage has its first point as a frame."""

    lineage: Lineage

    def __init__(self, root: "h5py.Group", file: File) -> None:
        keys = [pattern.strip("/") for pattern in file.choice.datasets or ["pcoord"]]
        self.path, self.name, self.member = file.path, file.name, " ".join(keys)
        self._iterations = _finished(root, file.name)
        self._series = [_series(root, self._iterations, key, file) for key in keys]
        if len({series.n_steps for series in self._series}) > 1:
            raise InputError(f"{file.name}: {listing(keys)} were saved at different times. Choose one with datasets=.")
        if file.choice.atoms and [series.shape[2:] for series in self._series] != [(3,)]:
            raise InputError(
                f"{file.name}: features= needs one dataset of the shape (segments, points, atoms, 3). Name it, as with "
                "datasets='auxdata/coord'."
            )
        self._n_steps = self._series[0].n_steps
        self._has_starts = all(series.repeats_parent for series in self._series)
        self.column_names = tuple(name for series in self._series for name in series.names)
        self._lay_out(skip=0, stride=1)

    def thinned(self, skip: int, stride: int) -> "EnsembleReader":
        """Return the frames that are `skip`, `skip` + `stride`, ... frames in time from the first."""
        twin = copy.copy(self)
        twin._lay_out(self._skip + skip * self._stride, self._stride * stride)
        return twin

    def _kept(self, iteration: _Iteration) -> np.ndarray:
        """Mark the points that are frames: (segments, steps + 1), of which the first is where a segment starts."""
        steps = (iteration.number - self._iterations[0].number) * self._n_steps + np.arange(self._n_steps + 1)
        since_skip = steps - self._skip
        kept = np.tile((since_skip >= 0) & (since_skip % self._stride == 0), (len(iteration.weights), 1))
        kept[:, 0] &= (iteration.parents == _NO_SEGMENT) & self._has_starts
        return kept

    def _lay_out(self, skip: int, stride: int) -> None:
        self._skip, self._stride = skip, stride
        starts, parents, recycled_parents, weights, borders = [], [], [], [], [0]
        # For each segment of the iteration before: the last frame of its line, and the frames in that line. The
        # entry at the end serves those with no parent.
        last = recycled_last = np.array([NO_FRAME])
        depths, longest, n_unseen = np.zeros(1, np.int64), 0, 0
        for iteration in self._iterations:
            kept = self._kept(iteration)
            sizes = kept.sum(axis=1)
            if borders[-1] + sizes.sum() and not kept[0, -1]:
                n_unseen += iteration.n_recycled
            ends, has_frames = borders[-1] + np.cumsum(sizes), sizes > 0
            inherited, recycled = last[iteration.parents], recycled_last[iteration.recycled_parents]
            starts.append((ends - sizes)[has_frames])
            parents.append(inherited[has_frames])
            recycled_parents.append(recycled[has_frames])
            weights.append(iteration.weights[has_frames])
            borders.append(int(ends[-1]))
            last = np.r_[np.where(has_frames, ends - 1, inherited), NO_FRAME]
            recycled_last = np.r_[np.where(has_frames, ends - 1, recycled), NO_FRAME]
            depths = np.r_[depths[iteration.parents] + sizes, 0]
            longest = max(longest, int(depths.max()))
        self.lineage = Lineage(
            starts=np.concatenate(starts),
            parents=np.concatenate(parents),
            recycled_parents=np.concatenate(recycled_parents),
            weights=np.concatenate(weights),
            iteration_starts=np.array(borders),
            longest=longest,
            n_recycled=sum(iteration.n_recycled for iteration in self._iterations),
            n_untraced=sum(iteration.n_untraced for iteration in self._iterations),
            n_unseen=n_unseen,
            skip=skip,
            stride=stride,
        )
        self.facts = Facts(recycled=self.lineage.n_recycled > 0, cut_at_target=self.lineage.n_untraced + n_unseen > 0)
        point = self._series[0].shape[1:] if len(self._series) == 1 else (len(self.column_names or ()),)
        self._take_shape((borders[-1], *point), np.result_type(*(series.dtype for series in self._series)))
        self._last_kept: tuple[int, np.ndarray, np.ndarray] | None = None

    def _places(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the segment and the step of each frame of an iteration."""
        known = self._last_kept  # the ancestors of a piece come as many small reads of one iteration
        if known is None or known[0] != index:
            segments, steps = np.nonzero(self._kept(self._iterations[index]))
            known = self._last_kept = index, segments, steps
        return known[1], known[2]

    def read(self, start: int, stop: int) -> np.ndarray:
        out, borders = np.empty((stop - start, self.width), self.dtype), self.lineage.iteration_starts
        with (
            translating_hdf5_errors(self.name),
            borrow(("west", self.path), lambda: open_file(self.path, self.name)) as root,
        ):
            frame = start
            while frame < stop:
                index = int(np.searchsorted(borders, frame, side="right")) - 1
                end = min(stop, int(borders[index + 1]))
                segments, steps = (of[frame - borders[index] : end - borders[index]] for of in self._places(index))
                out[frame - start : end - start] = self._points(root, self._iterations[index], segments, steps)
                frame = end
        return out

    def _points(self, root: "h5py.File", iteration: _Iteration, segments: np.ndarray, steps: np.ndarray) -> np.ndarray:
        columns = []
        for series in self._series:
            dataset = root.get(f"{iteration.group}/{series.key}")
            if dataset is None or dataset.shape != (len(iteration.weights), *series.shape):
                raise self._shortened()
            rows = dataset[segments[0] : segments[-1] + 1]
            columns.append(rows[segments - segments[0], steps - (not series.repeats_parent)].reshape(len(steps), -1))
        return np.concatenate(columns, axis=1)

    def place(self, frame: int) -> str:
        index = int(np.searchsorted(self.lineage.iteration_starts, frame, side="right")) - 1
        segments, steps = self._places(index)
        row = frame - self.lineage.iteration_starts[index]
        return f"{self.name}, iteration {self._iterations[index].number}, segment {segments[row]}, point {steps[row]}"
