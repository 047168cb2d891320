"""Runs that are labelled already: telling them from a feature, and counting them as they are."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import InputError, collecting_warnings
from ..data.trajectories import Trajectories
from ..engine.basis.states import GivenLabels
from ..engine.batch import NO_STATE, Batch, PairRuns
from ..engine.options import StreamOptions
from ..engine.passes.averages import Tally, stream
from ..engine.passes.draws import MOST_LABELS
from ..kinetics.landscape import sampled_modes
from ..markov import chains
from ..markov.by_state import ByState, holds_labels
from ..markov.counts import Counts, counts_in_use
from .coordinates import lags_for
from .counting import Counting, count_systems, draws_by_system
from .feature_stores import cached, fits_in_memory, stored_copy
from .features import Features
from .folder import Folder
from .last_call import LastCall
from .metadata import RunMetadata
from .report.page import Page
from .step import LABELS, Choice, Step, StudyOptions

_SAMPLE = 600  # frames
_FRAMES_FOR_A_LABEL = 5  # with fewer, the numbers are a measurement that was rounded
_COUNTS_SOMETHING = re.compile("contact|count|bond|coordination", re.IGNORECASE)  # in the name of a column
_MODES, _LAG_FOR_MODES = 8, 10
_MOSTLY = 0.98  # of the pairs


@dataclass(frozen=True)
class _Distinct:
    values: np.ndarray

    @classmethod
    def of(cls, batch: Batch, runs: PairRuns, _: np.ndarray) -> "_Distinct":
        return cls(np.unique(runs.at_earlier(batch.frames)).astype(float))

    def __add__(self, other: "_Distinct") -> "_Distinct":
        return _Distinct(np.union1d(self.values, other.values))


def _may_be_labels(features: Features, given: StudyOptions) -> bool:
    data = features.data
    if given.states == LABELS:
        if data.n_features != 1:
            raise InputError(
                f"Labels are one column, and the data has {data.n_features:,}. Choose it with columns=; or if each row "
                "is a run, pass layout='trajectories'."
            )
        if given.dim is not None:
            raise InputError("Labels have no slow coordinates to choose. Leave out dim=.")
        return True
    is_feature = given.dim or data.n_features > 1 or features.store or _COUNTS_SOMETHING.search(data.feature_names[0])
    return not is_feature and holds_labels(data.source.sample(_SAMPLE))


def _connected_share(counts: Counts, lag: int) -> float:
    pairs = counts_in_use(counts, lag)[1]
    if not pairs.nnz:
        return 0
    connected = chains.largest_connected(pairs)
    return float(pairs[connected].sum() / pairs.sum())


def _bridging(counts: Counts) -> list[int]:
    """Return the lags from the first that joins the states. If no state is on a barrier, shorter ones never cross."""
    connected = np.array([_connected_share(counts, lag) for lag in counts.lags])
    return counts.lags[int((connected >= _MOSTLY * connected.max()).argmax()) :]


@dataclass(frozen=True, eq=False)
class Labels(Step):
    """Takes the place of the slow coordinates and of the clustering."""

    frames: Trajectories  # quick to read
    states: GivenLabels
    n_used: int
    has_gaps: bool  # frames in no state
    is_given: bool

    @classmethod
    def of(cls, features: Features, given: StudyOptions, folder: Folder, options: StreamOptions) -> "Labels | None":
        """Return None if the frames are features.

        A column of whole numbers counts as labels wherever it may be such. That is right for a feature too, whereas
        slow coordinates of labels depend on how these happen to be numbered.
        """
        if not _may_be_labels(features, given):
            return None
        frames, is_given = features.data, given.states == LABELS
        frames = (
            cached(frames, options)
            if fits_in_memory(frames, options)
            else stored_copy(frames, folder, "modes.h5", options)
        )
        with collecting_warnings(mute=True):  # the count says the same
            values = stream(frames, {}, Tally([0], _Distinct.of), "Finding the labels", options)["sum/0"].values
        used = values[values != NO_STATE]
        if is_given and not holds_labels(values):
            wrong = used[(used < 0) | (used % 1 != 0)][0]
            raise InputError(f"Labels are whole numbers from 0, or -1 for no state, and the data has {wrong:g}.")
        most = given.states if isinstance(given.states, int) else sum(frames.lengths) / _FRAMES_FOR_A_LABEL
        if not is_given and not (holds_labels(values) and 1 < len(used) <= most):
            return None
        if len(used) < 2:
            raise InputError("The runs have fewer than two labels, so nothing happens in them. Use finer states.")
        states = (
            GivenLabels(n=int(used[-1]) + 1) if used[-1] < MOST_LABELS else GivenLabels(n=len(used), originals=used)
        )
        return cls(frames, states, len(used), len(used) < len(values), is_given)

    def counted(
        self,
        data: Trajectories,
        metadata: RunMetadata,
        given: StudyOptions,
        last_call: LastCall,
        options: StreamOptions,
    ) -> Counting:
        """The slow coordinates are the slow modes of the counts, so they owe nothing to the numbering."""
        options = {**options, "skip_nonfinite": True} if self.has_gaps else options

        def counts_at(lags: list[int]) -> dict[str, Counts]:
            return count_systems(data, self.states, self.frames, self.states, lags, metadata, last_call.folder, options)

        counts = counts_at(lags := lags_for(data, metadata, given.lag))
        if self.has_gaps and given.lag is None and (later := min(map(_bridging, counts.values()), key=len)) != lags:
            counts = counts_at(lags := later)
        labels, centres = self.states(self.frames), np.zeros((self.states.n_states, _MODES))
        used, _, modes = sampled_modes(list(counts.values()), max(_LAG_FOR_MODES, lags[0]), _MODES)
        centres = centres[:, : modes.shape[1]]
        centres[used] = modes
        names = tuple(f"mode {number + 1}" for number in range(modes.shape[1]))
        on_modes = labels.map(ByState(table=centres, output_names=names, takes="labels"))
        draws = draws_by_system(labels, self.n_used, metadata, given.seed, options)
        return Counting(None, labels, on_modes, centres, metadata, counts, draws, options, last_call)

    @property
    def choices(self) -> Sequence[Choice]:
        reason = "The data is one column of whole numbers. If that is a feature, give --dim 1."
        choice = Choice.given("states", LABELS) if self.is_given else Choice("states", LABELS, reason)
        return [replace(choice, shown=f"{self.n_used:,} labels")]

    def script(self) -> list[str]:
        if self.states.originals is None:
            return ["states = None  # the data are the labels"]
        return ['states = ks.load(here / "states.h5")  # numbers the labels from 0']

    def saved(self) -> Mapping[str, Any]:
        return {} if self.states.originals is None else {"states.h5": self.states}

    def methods(self) -> str:
        gaps = " Pairs of frames of which one was in no state were left out." * self.has_gaps
        return f"Each frame had been assigned to one of {self.n_used:,} states.{gaps}"

    def answer(self, page: Page) -> None:
        if not self.is_given:
            page.finding(f"The data was counted as {self.n_used:,} labels of states. If it is a feature, give --dim 1.")
        if self.states.originals is not None:
            page.finding(f"Some labels exceed {MOST_LABELS - 1:,}, so each state is known by its rank, from 0.")
