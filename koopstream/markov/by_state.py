"""Values on the states of a Markov model, as a function of labels or of the frames that the states were made for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from ..base.errors import InputError
from ..base.storable import stored
from ..data.columns import default_names
from ..data.functions import as_frames
from ..data.trajectories import Trajectories
from ..engine.basis.function import FrameFunction, check_features, with_features
from ..engine.basis.states import States
from ..engine.batch import NO_STATE
from ..engine.passes.averages import Reweighting
from ..engine.resampled_runs import Draw
from .counts import Counts

_LABEL_NAMES = ("state",)  # as `States` names its output
_SAMPLED_FRAMES = 600


def holds_labels(values: np.ndarray) -> bool:
    """Tell whether each value is a whole number from 0, or marks a frame in no state."""
    known = values[~np.isnan(values)]
    return bool(np.isfinite(known).all() and (known >= NO_STATE).all() and not (known % 1).any())


def _are_memberships(values: np.ndarray) -> bool:
    return bool((values >= 0).all() and np.allclose(values.sum(axis=1), 1))


@stored("assignment")
@dataclass(frozen=True, eq=False, repr=False)
class Assignment(FrameFunction):
    """The states of some counts, with the features that they were counted on: a function from frames to labels."""

    states: States
    feature_names: tuple[str, ...]
    is_discrete: bool = False  # the counted frames took few values, so they may look like labels

    @property
    def _inputs(self) -> Sequence[str]:
        return self.feature_names

    @property
    def _label(self) -> str:
        return "This model"

    def __call__(self, data: Any) -> Any:
        if isinstance(data, np.ndarray):
            return self.states(as_frames(data, len(self.feature_names), self._label))
        return super().__call__(data)

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return _LABEL_NAMES

    def identity(self) -> str:
        return self.states.identity()

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        return self.states.evaluate(frames)

    def __repr__(self) -> str:
        return f"<function from {len(self.feature_names):,} features to {self.states.n_states:,} states>"


def assignment_of(counts: Counts) -> Assignment | None:
    if counts.states is None:
        return None
    is_discrete = not counts.record.ledger.inputs.distinctive.any()
    return Assignment(counts.states, tuple(counts.feature_names), is_discrete)


def _may_be_frames(assign: Assignment, numbers: np.ndarray, are_floats: bool = False) -> bool:
    """Tell whether a column of whole numbers could be the one feature, with another result than as labels."""
    is_likely = are_floats or assign.is_discrete or bool((numbers >= assign.states.n_states).any())
    return is_likely and not np.array_equal(assign.evaluate(numbers), numbers[:, 0], equal_nan=True)


def labels_from(assign: Assignment, data: Trajectories) -> Trajectories:
    """Return the labels of data that may be labels already. Where that is in doubt, it is taken as frames."""
    names = tuple(data.feature_names)
    if len(names) > 1 or names == assign.feature_names != default_names(1):
        return assign(data)
    if names == _LABEL_NAMES:
        return data
    sample = data.source.sample(_SAMPLED_FRAMES)
    is_in_doubt = len(assign.feature_names) == 1 and _may_be_frames(assign, sample)
    return data if holds_labels(sample) and not is_in_doubt else assign(data)


@stored("by_state")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ByState(FrameFunction):
    """A function of labels, or of frames where the model has built-in states, with a value or a row for each state.

    Which of the two it is given is settled once for all the data: by the width and the names of the columns, and
    where those leave it open, by whether a sample holds only whole numbers.

    Attributes
    ----------
    table : ndarray of shape (labels,) or (labels, values)
        The output for each label.
    output_names : tuple of str
        The name of each value.
    assign : function of frames, or None
        From frames to labels.
    elsewhere : float
        The output for a label beyond the table.
    takes : {"labels", "frames"} or None
        What it is given, once that is settled.
    """

    table: np.ndarray
    output_names: tuple[str, ...]
    assign: Assignment | None = None
    elsewhere: float = 0.0
    takes: Literal["labels", "frames"] | None = None

    def __call__(self, data: Any) -> Any:
        """Apply it to labels or frames.

        Parameters
        ----------
        data : ndarray of shape (frames,) or (frames, features), or anything that `open` takes
            Labels, or frames if there is an `assign`. The label −1 or NaN gives NaN.

        Returns
        -------
        ndarray of shape (frames,) or (frames, values), or Trajectories
            An array for an array, and a lazy view for other data.
        """
        if not isinstance(data, np.ndarray):
            return super().__call__(data)
        is_one_frame = data.ndim == 1 and not holds_labels(data) and len(data) == len(self._features)
        frames = data[None] if is_one_frame else as_frames(data, None, "This model")
        names = default_names(frames.shape[1])
        bound = self.bind(names)
        bound._settle(names, lambda: frames, are_floats=frames.dtype.kind == "f" and not np.isnan(frames).any())
        return bound.evaluate(frames)

    @property
    def _features(self) -> tuple[str, ...]:
        return self.assign.feature_names if self.assign else ()

    def _over(self, data: Trajectories) -> Trajectories:
        has_more = self._features and set(self._features) <= set(data.feature_names)
        if has_more and self._features != default_names(len(self._features)):
            data = with_features(data, self._features, "This model")
        return data.map(self)

    def bind(self, inputs: Sequence[str]) -> Self:
        if self.takes:
            return self
        inputs, fits_labels = tuple(inputs), len(inputs) in (1, len(self.table))
        if not self.assign or (fits_labels and len(inputs) != len(self._features)):
            return replace(self, takes="labels")
        if inputs == _LABEL_NAMES != self._features:
            return replace(self, takes="labels")
        if not fits_labels:
            check_features(inputs, self._features, "This model")
        is_named = inputs == self._features != default_names(len(inputs))
        return replace(self, takes="frames" if is_named or not fits_labels else None)

    def _review(self, inputs: Sequence[str], sample: Callable[[], np.ndarray]) -> None:
        self._settle(inputs, sample, are_floats=False)  # a table of text gives even labels as floats

    def _settle(self, inputs: Sequence[str], sample: Callable[[], np.ndarray], are_floats: bool) -> None:
        if self.takes is None:  # on the copy from `bind`, before any frame is evaluated
            frames = sample()
            are_labels = (holds_labels if len(inputs) == 1 else _are_memberships)(frames)
            if are_labels and len(inputs) == 1 and self.assign and _may_be_frames(self.assign, frames, are_floats):
                raise InputError(
                    "These whole numbers may be labels, or values of the model's one feature. For frames, pass "
                    "markov.assign([frames]). For labels, pass integers, or a column named 'state'."
                )
            if not are_labels:
                check_features(inputs, self._features, "This model")
            object.__setattr__(self, "takes", "labels" if are_labels else "frames")

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        if self.takes == "frames" and self.assign:
            frames = self.assign.evaluate(frames)[:, None]
        elif frames.shape[1] == len(self.table):
            return frames @ self.table
        if frames.shape[1] != 1 or not holds_labels(frames):
            raise InputError(
                "This Markov state model takes labels here, which are whole numbers from 0. Pass the frames through "
                "their states first: data.map(states) (`koopstream project COUNTS INPUTS`)."
            )
        unassigned = np.isnan(frames[:, 0]) | (frames[:, 0] == NO_STATE)
        labels = np.where(unassigned, 0, frames[:, 0]).astype(np.int64)
        values = self.table[np.minimum(labels, len(self.table) - 1)]
        values[labels >= len(self.table)] = self.elsewhere
        values[unassigned] = np.nan
        return values

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return self.output_names

    def __repr__(self) -> str:
        return f"<function on {len(self.table):,} states: {', '.join(self.output_names[:6])}>"


@stored("state_weights")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateWeights(ByState, Reweighting):
    """The stationary probability of a frame's state over its share of the earlier frames of the pairs.

    It is a function of labels or frames, and is 0 in a state that the model left out.

    Attributes
    ----------
    lag : int
        The lag of the model, in frames after the stride.
    on_top_of_weights : bool
        Whether the counts had `weights` of your own, which these multiply.
    """

    lag: int
    on_top_of_weights: bool
    _draw: Draw | None = None

    def __repr__(self) -> str:
        return f"<equilibrium weights of {np.count_nonzero(self.table):,} states at lag {self.lag}>"
