"""The sources of the weights that users give: for frames, for whole runs, and for paths."""

import os
import re
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from ...base.errors import InputError, collecting_warnings, counted, listing, warn
from ...data.functions import Builtin
from ...data.opening import as_trajectories
from ...data.path_logs import PathLogs, following_sums, summed_over_stride
from ...data.sources import Source, Stored
from ...data.spans import offsets, sampled_spans
from ...data.suspects import check_no_raw_angles, linear_features
from ...data.trajectories import Trajectories
from ...data.views import Mapped, Strided
from ...io.bundles import LONGEST_BUNDLED, Bundle, unbundled
from ...io.reader import Reader
from ...io.spliced import SplicedReader
from ..store.record import PATH_WEIGHTS
from .setup import PerFrame, check_lags, open_values, per_frame

_OFFSET_STEP = 100.0
_LOGARITHM = re.compile(r"^(log|ln)[ _.(-]?(w|weights?)?\)?$|(log|ln)[ _.(-]?weight|(\b|_)r?bias$", re.IGNORECASE)
_IF_LOGARITHMS = (
    "If they are logarithms or a bias, use koopstream.bias_weights (--bias), which takes their exponential; for "
    "logarithms, with kT=1. If they are weights, open the data with unchecked='weights'."
)
_SAMPLED_WEIGHTS, _FEWEST_WEIGHTS = 4096, 50
_SAMPLED_BYTES, _SAMPLED_PLACES = 8 << 20, 16


class _RunValue(Reader):
    """One value for all the frames of a run."""

    def __init__(self, value: float, length: int, name: str) -> None:
        self.value, self.name = value, name
        self._take_shape((length,), float)

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.full((stop - start, 1), self.value)


class _RunValues(Bundle):
    def __init__(self, values: np.ndarray, data: Trajectories, what: str) -> None:
        self.values, self.run_lengths, self.run_names = values.astype(float), data.source.lengths, data.names
        self.name = f"the {what}"
        self._take_shape((int(self.run_lengths.max()),), float)

    def run(self, number: int) -> Reader:
        return _RunValue(float(self.values[number]), int(self.run_lengths[number]), *self.names([number]))

    def names(self, numbers: Sequence[int]) -> list[str]:
        return [f"{self.name} of {self.run_names[number]}" for number in numbers]

    def read_runs(self, numbers: np.ndarray) -> np.ndarray:
        return np.repeat(self.values[numbers], self.run_lengths[numbers])[:, None]


def for_each_run(values: np.ndarray, data: Trajectories, what: str) -> Source:
    bundle = _RunValues(values, data, what)
    return Stored([bundle] if bundle.length * bundle.dtype.itemsize <= LONGEST_BUNDLED else unbundled([bundle]))


def _rows_of_runs(row_names: Sequence[str], data: Trajectories) -> list[int] | None:
    """Return the row that names each run, by the end of its path, or None if no row names any."""
    row_of = {os.path.normpath(name): row for row, name in enumerate(row_names)}
    rows: list[int | None] = []
    for reader in data.source.readers if row_of else ():
        path = PurePath(os.path.abspath(reader.name))
        ends = [os.path.join(*path.parts[first:]) for first in range(len(path.parts))]
        spellings = [reader.name, *ends, *(os.path.splitext(end)[0] for end in ends), path.parent.name]
        rows.append(next((row_of[name] for name in spellings if name in row_of), None))
    if not (found := [row for row in rows if row is not None]):
        return None
    if len(set(found)) < len(rows) or len(row_of) < len(row_names):
        unclear = [name for name, row in zip(data.names, rows, strict=True) if row is None or rows.count(row) > 1]
        raise InputError(
            f"The table of weights names runs, but not each once: {listing(unclear or ['a name is repeated'])}. Give "
            "every run one row, with enough of its path to tell it from the others."
        )
    return found


def _of_frames(weights: PerFrame, data: Trajectories) -> Source:
    if callable(weights) or (isinstance(weights, np.ndarray) and weights.ndim > 1):
        return per_frame(weights, data, "weights", 1)
    with collecting_warnings(mute=True) as notes:
        given = (
            open_values(weights, data.source.lengths) if isinstance(weights, list | tuple) else as_trajectories(weights)
        )
    if not any(given.lengths) and any(data.lengths):
        raise InputError(f"{given.names[0]} holds no weights. Give one for each run, or for each frame.")
    row_names = given.source.readers[0].row_names() if len(given) == 1 and given.lengths != data.lengths else None
    rows = _rows_of_runs(row_names or (), data)
    if rows is None:
        for note in notes:  # that on a column of text would be untrue
            warn(note)
    is_checked = "weights" not in data.unchecked | given.unchecked
    if is_checked and _LOGARITHM.search(given.feature_names[0]):
        raise InputError(f"The weights are named {given.feature_names[0]}. {_IF_LOGARITHMS}")
    is_one_for_each_run = given.n_features == 1 and given.lengths == [len(data)] and given.lengths != data.lengths
    if not (is_one_for_each_run or (rows and given.n_features == 1)):
        if len(given) == 1 < len(data):
            raise InputError(
                f"weights has 1 trajectory, but the data has {len(data):,}. For each, give one number or a value for "
                f"every frame; got {counted(given.lengths[0], 'number')} in all."
            )
        return per_frame(given, data, "weights", 1)
    if rows is None and row_names and all(map(str.isdecimal, row_names)):  # the runs are numbered
        rows = np.argsort(list(map(int, row_names))).tolist()
    values = given.load()[0][rows or slice(None), 0].astype(float)
    if not np.isfinite(values).all():
        raise InputError(
            f"The weight of {data.names[np.isfinite(values).argmin()]} is not finite. Give 0 to leave it out."
        )
    return for_each_run(values, data, "weight")


def _check_mostly_positive(weights: Source, is_for_sums: bool) -> None:
    """Some weights may be negative, as Koopman weights are. Logarithms are negative in large part.

    Sums under weights that cancel have their uses, but a mean is divided by what is left of them.
    """
    if isinstance(weights, Mapped) and isinstance(weights.function, Builtin):
        return
    most = max(_FEWEST_WEIGHTS, min(_SAMPLED_WEIGHTS, _SAMPLED_BYTES // weights.effort))
    values = weights.read(sampled_spans(weights.lengths, _SAMPLED_PLACES, most + _SAMPLED_PLACES)).astype(float)
    values = values[np.isfinite(values)]
    negative, positive = values[values < 0], values[values > 0]
    cancel = not is_for_sums and -negative.sum() > positive.sum() / 2
    if len(values) >= _FEWEST_WEIGHTS and (cancel or len(negative) > 1.5 * len(positive)):
        raise InputError(f"{100 * (values < 0).mean():.0f} % of the weights in a sample are negative. {_IF_LOGARITHMS}")


def _of_paths(path_weights: PerFrame, data: Trajectories, lags: Sequence[int]) -> PathLogs:
    frames = data.source
    if frames.reach:
        raise InputError(
            "path_weights= does not go with a delay or block means, which reach beyond the path. Drop one."
        )
    if frames.branching:
        raise InputError("path_weights= does not go with a weighted ensemble, whose walkers have their own weights.")
    if not callable(path_weights) and (frames.stored_frame(0), frames.spacing) != (0, 1):
        all_frames = next(frames.layers())
        given = open_values(path_weights, all_frames.lengths)
        if sorted(given.lengths) == sorted(all_frames.lengths):  # they are given for the frames before skip and stride
            stored = per_frame(given, data.with_source(all_frames), PATH_WEIGHTS, 1)
            path_weights = data.with_source(Strided(stored, frames.stored_frame(0), frames.spacing))
    logs = summed_over_stride(per_frame(path_weights, data, PATH_WEIGHTS, 1))
    _check_no_step_is_lost(logs)
    logs.offsets = _offsets(logs, lags)
    return logs


def _check_no_step_is_lost(logs: Source) -> None:
    """A restart repeats a frame, but not the log-weight of the steps that led to it."""
    for reader in logs.readers:
        if isinstance(reader, SplicedReader) and (restart := next(reader.altered_restarts(), None)):
            raise InputError(
                f"{restart.name} starts by repeating a frame with other values, so the log-weight of the steps "
                "before it would be lost. Join the files with parts=, which keeps the earlier of the two."
            )


def _offsets(logs: PathLogs, lags: Sequence[int]) -> dict[int, float]:
    """Return a round number near the largest log-weight of sampled pairs, for the lags where that is far from 0.

    A common factor changes no estimate. True path weights have a mean of 1, and need none until they collapse.
    """
    most = max(_SAMPLED_BYTES // logs.effort, 2 * _SAMPLED_PLACES * max(lags))
    spans = sampled_spans(logs.lengths, _SAMPLED_PLACES, most)
    steps = np.nan_to_num(logs.read(spans)[:, 0], posinf=0, neginf=0)
    place_in_span = np.arange(spans.n_frames) - np.repeat(offsets(spans.sizes), spans.sizes)
    found = {}
    for lag in filter(None, lags):
        later = np.flatnonzero(place_in_span >= lag)
        largest = following_sums(steps, lag)[later - lag].max() if len(later) else 0.0
        if _OFFSET_STEP < abs(largest) < np.inf:
            found[lag] = _OFFSET_STEP * round(largest / _OFFSET_STEP)
    return found


def weight_sources(
    data: Trajectories, weights: PerFrame | None, path_weights: PerFrame | None = None, lags: Sequence[int] = ()
) -> dict[str, Source]:
    """Return the weights that were given, by role."""
    sources: dict[str, Source] = {}
    if weights is not None:
        sources["weights"] = _of_frames(weights, data)
        if "weights" not in data.unchecked | (weights.unchecked if isinstance(weights, Trajectories) else set()):
            _check_mostly_positive(sources["weights"], is_for_sums=bool(len(lags)))
    if path_weights is not None:
        sources[PATH_WEIGHTS] = _of_paths(path_weights, data, lags)
    return sources


def for_linear_model(data: Trajectories) -> Trajectories:
    """Return the data with the columns that a linear model can take."""
    return data if "columns" in data.unchecked else data.with_source(linear_features(data.source))


def checked_features(data: Trajectories, lags: Sequence[int]) -> list[str]:
    """Check data whose columns go into a linear model as they are, and return the warnings for its result to keep."""
    with collecting_warnings() as notes:
        check_lags(data, lags)
    if "columns" not in data.unchecked:
        check_no_raw_angles(data.source)
    return notes
