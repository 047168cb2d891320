"""What an analysis declares. It is all that the engine knows of one; docs/contributing.md has a recipe."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeAlias

from .store.record import Record, StoredSetting
from .store.terms import Terms

if TYPE_CHECKING:
    from .batch import Batch

# What a pass takes from the one before it, such as weights that were solved from its sums.
Parameters: TypeAlias = Mapping[str, Any]


class Reduction(Protocol):
    """Takes the frames of a piece, and returns terms to add up."""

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


class Analysis(ABC):
    """What each pass over the data sums, and what comes next.

    The sums of the first pass stay, and grow with the data. A later pass depends on all the data, so its sums replace
    those of the later pass before it, and go when the data grows.
    """

    kind: ClassVar[str]  # its name in a store, and that of the `Result` which loads it
    label: str  # on the progress bar
    lags: Sequence[int] = ()
    settings: Mapping[str, StoredSetting] = {}  # all else that changes its answer
    attachments: Mapping[str, object] = {}  # for its result to keep
    most_passes = 1
    later_terms: tuple[str, ...] = ()  # how the keys of the terms of later passes start
    first_parameters: Mapping[str, Any] = {}
    # Whether a partial holds the frames themselves, for `received` to write to a place that is laid out for each run.
    writes_frames = False
    is_kept = True  # whether its record may be stored or merged, and so must know its inputs again
    # The cures that the engine's refusals name.
    to_save_memory = "fewer features, lags or folds. Very many features can be compressed first"
    to_shard = "A shard cannot take further passes, which depend on all the data. Run it as one job."

    @abstractmethod
    def reduction(self, number: int, parameters: Parameters) -> Reduction:
        """Return what the pass of this number, from 0, does with each piece."""

    def next_pass(self, record: Record) -> Parameters | None:
        """Return the parameters of the pass after the one just summed, or None if the answer has converged."""
        return None

    def conclude(self, record: Record) -> Parameters:
        """Return the parameters that the finished record keeps. Warnings that are given here are kept too."""
        return record.parameters

    def received(self, partial: Terms) -> Terms:
        """Return what to add up of a partial. This runs on the client, before a checkpoint can count the piece."""
        return partial

    def without_runs(self, terms: Terms, trajectories: Sequence[int]) -> Terms | None:
        """Return a fold's terms less the share of some runs, or None if the whole fold must be summed again."""
        return None

    def fold_bytes(self) -> int:
        """Return the size of one fold's sums when all passes are done."""
        return self.reduction(0, self.first_parameters).partial_bytes()


class OnePass(Analysis):
    """A reduction whose sums are used at once, and never stored."""

    kind = "tally"
    is_kept = False

    def __init__(self, label: str, reduction: Reduction) -> None:
        self.label, self.lags, self._reduction = label, reduction.lags, reduction

    def reduction(self, number: int, parameters: Parameters) -> Reduction:
        return self._reduction
