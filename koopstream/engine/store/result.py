"""What moments, counts and DGA moments have in common: lags, folds, merging and saving."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ...base.display import Described, spacing_text
from ...base.errors import InputError, collecting_warnings, counted, listing
from ...base.facts import Facts
from ...base.files import PathLike
from ...base.machine import within_memory
from ...base.options import check_integer
from ...data import lineages
from ...data.trajectories import Trajectories
from . import codec
from .merge import merged
from .record import RESULT, STEP_STRIDES, Record, Settings, finished, in_memory, missing_shards
from .terms import LazyTerms, Terms, summed
from .weight_sums import path_sums

Fit = TypeVar("Fit")


class NeedsOwnWeights(InputError):
    """A resample was asked for sums that were weighted with the whole data's estimates."""


@dataclass(eq=False)
class Resample:
    """One draw of the folds. A statistic is the user's own function, so this reaches the estimators with the sums."""

    whole: Result
    draw: np.ndarray  # how often it takes each fold
    fits: dict[Hashable, Any]  # of the whole, shared by all its resamples
    may_approximate: bool = False
    has_own_weights: bool = False  # whether a second pass was redone for it
    # What the estimators report back.
    approximation: str | None = None
    lost_population: float | None = None  # of the states that it lost, in the whole

    def of_whole(self, key: Hashable, fit: Callable[[Any], Fit]) -> Fit:
        """Return a fit to all the data, which is made once."""
        if key not in self.fits:
            with collecting_warnings(mute=True):
                self.fits[key] = fit(self.whole)
        return self.fits[key]


class Result(Described):
    """The base of what a pass returns. Its `terms` are the sums over all folds, by "<group>/<lag>"."""

    _kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type[Result]]] = {}
    # The groups of terms that a second pass makes, with weights estimated in the first.
    _estimated: ClassVar[tuple[str, ...]] = ()
    _shown_settings: ClassVar[tuple[str, ...]] = ()  # those that its description names, where they are set

    def __init_subclass__(cls) -> None:
        Result._kinds[cls._kind] = cls

    def __init__(self, record: Record, terms: Terms | None = None, resample: Resample | None = None) -> None:
        terms = record.terms if terms is None else terms
        self.terms = terms if isinstance(terms, dict) else LazyTerms(terms, terms.__getitem__, remember=True)
        self.record, self.resample = record, resample

    @property
    def lags(self) -> list[int]:
        """The stored lags, in frames after the stride."""
        return list(self.record.settings.lags)

    @property
    def feature_names(self) -> list[str]:
        """The name of each feature of the data."""
        return list(self.record.identity.feature_names)

    @property
    def n_features(self) -> int:
        """The number of features of the data."""
        return len(self.record.identity.feature_names)

    @property
    def dt(self) -> float | None:
        """The time between stored frames, if it was given."""
        return self.record.dt

    @property
    def unit(self) -> str | None:
        """The unit of `dt`, if it was given."""
        return self.record.unit

    @property
    def effective_sizes(self) -> dict[int, float]:
        """The effective number of pairs at each lag, under path weights. Without those, it is empty."""
        return {lag: sums.effective_size for lag, sums in path_sums(self.terms).items()}

    @property
    def folds(self) -> list[Self]:
        """The disjoint parts, which add up to the whole."""
        record = self.record
        return [
            self.with_record(replace(record, ledger=record.ledger.of_fold(index), folds=(fold,), total=None))
            for index, fold in enumerate(record.folds)
        ]

    def __iter__(self) -> Iterator[int]:
        """Go through the stored lags."""
        return iter(self.lags)

    def _nothing(self, group: str) -> Any:
        """Return the term of a fold or shard that got no frames."""
        raise InputError("This part of the data is empty. Use fewer folds or shards.")

    def __add__(self, other: Self) -> Self:
        """Merge with the sums of other runs or shards, made with the same settings."""
        if not isinstance(other, Result):
            return NotImplemented
        record = merged([self.record, other.record])
        return self.with_record(in_memory(record) if all(isinstance(f, dict) for f in self.record.folds) else record)

    def __radd__(self, other: int) -> Self:
        """Let `sum` merge a list of results."""
        return self if other == 0 else NotImplemented  # so that `sum` works

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a store that `koopstream.load` opens.

        Parameters
        ----------
        path : path
            The HDF5 file to write.
        overwrite : bool
            Replace whatever is there. Without it, a store is replaced only if these sums include all its frames.
        """
        record = self.record if len(self.record.folds) == 1 else replace(self.record, total=self.terms)
        codec.save(path, record, overwrite, record.ledger.paths)

    def description(self) -> dict[str, str]:
        return describe_record(self.record)

    # What follows is for the estimators, and is left out of the reference.

    @property
    def settings(self) -> Settings:
        return self.record.settings

    @property
    def facts(self) -> Facts:
        return self.record.facts

    @property
    def time_step(self) -> float:
        """The time of a lag of 1."""
        return self.settings.stride * (self.dt or 1.0)

    @property
    def time_unit(self) -> str:
        return self.unit or ("units of dt" if self.dt else "frames")

    @property
    def lacks_own_weights(self) -> bool:
        return self.resample is not None and not self.resample.has_own_weights

    def is_from_second_pass(self, key: str) -> bool:
        """Tell whether a term was summed with weights that were estimated from all the data."""
        return key.startswith(self._estimated)

    def term(self, group: str, lag: int | None) -> Any:
        """Return one sum, whose type depends on its group."""
        key = f"{group}/{stored_lag(self, lag)}"
        if key not in self.terms:
            return self._nothing(group)
        if self.lacks_own_weights and self.is_from_second_pass(key):
            raise NeedsOwnWeights(
                "This statistic uses weights that were estimated from all the data. A resample must solve its own, "
                "or the interval comes out too narrow. Give the frames again, with data= (`koopstream fit STORE "
                "INPUTS --bootstrap 100`), or use state counts. For Koopman models, the third moments of "
                "reweight='one-pass' (--one-pass) also serve."
            )
        return self.terms[key]

    def with_record(self, record: Record, terms: Terms | None = None) -> Self:
        """Return another result of the same kind, which keeps whatever a subclass holds besides."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        Result.__init__(twin, record, terms, self.resample)
        return twin

    def with_resample(self, resample: Resample | None) -> Self:
        twin = self.with_record(self.record, self.terms)
        twin.resample = resample
        return twin

    def sum_of_folds(self, counts: Sequence[int]) -> Self:
        """Return the sum of the folds, each taken `counts` times."""
        terms = summed(self.record.folds, counts)
        return self.with_record(replace(self.record, folds=(terms,), total=None), terms)


AnyResult = TypeVar("AnyResult", bound=Result)


def _empty_folds(result: Result, lag: int) -> list[int]:
    """Return the folds that hold no pair at a lag."""
    stretches = result.record.ledger.stretches
    pairs_in_stretch = np.maximum(stretches.stop - np.maximum(stretches.start, lag), 0)
    return np.flatnonzero(np.bincount(stretches.fold, pairs_in_stretch, len(result.record.folds)) == 0).tolist()


def has_full_folds(result: Result, lag: int) -> bool:
    """Tell whether there are several folds, and each holds pairs at this lag."""
    return len(result.record.folds) > 1 and not _empty_folds(result, lag)


def check_folds(result: Result, purpose: str, lag: int | None = None) -> int:
    """Return the number of folds, if there are several and each holds pairs (by default, at every lag)."""
    count, lag = len(result.record.folds), lag or max(result.lags)
    if count < 2:
        raise InputError(f"{purpose} needs folds, and none are stored. Accumulate with folds=20, say.")
    if empty := _empty_folds(result, lag):
        raise InputError(
            f"Fold {listing(empty)} of {count} is empty at lag {lag}: its trajectories are too short, or its "
            "iterations too few. Accumulate with fewer folds, or leave those trajectories out."
        )
    return count


def check_stride(result: Result, data: Trajectories, described_as: str) -> None:
    """Refuse data in which a lag is another number of stored frames than in the result."""
    settings, source = result.settings, data.source
    of_lineages = settings.details.get(STEP_STRIDES)
    stored = list(of_lineages) if isinstance(of_lineages, tuple) else [settings.stride]
    given = list(lineages.strides(source) or [source.spacing])
    if stored != given:
        raise InputError(
            f"{described_as} have stride {listing(stored)}, and the data has {listing(given)}. Use the same."
        )


def stored_lag(result: Result, lag: int | None) -> int:
    """Check a lag, which may be left out if only one is stored."""
    lags = result.lags
    if lag is None and len(lags) > 1:
        raise InputError(f"Several lags are stored ({listing(lags, 20)}). Choose one with lag=.")
    if lag is not None and check_integer("lag", lag) not in lags:
        raise InputError(
            f"Lag {lag} was not accumulated; the stored lags are {listing(lags, 20)}. "
            "Choose one of those, or accumulate again with it."
        )
    return lags[0] if lag is None else int(lag)


def describe_record(record: Record) -> dict[str, str]:
    """Describe a record, finished or not."""
    settings, inputs, names = record.settings, record.ledger.inputs, record.identity.feature_names
    rows = {
        "trajectories": f"{len(inputs):,} ({listing(inputs.names, 3)})",
        "frames": f"{record.ledger.n_frames:,}",
        "features": f"{len(names):,} ({listing(names)})",
        "lags": listing(settings.lags, 20),
        "frame spacing": spacing_text(settings.stride, record.dt, record.unit),
        "folds": str(len(record.folds)),
    }
    for name in (*Result._kinds.get(record.identity.kind, Result)._shown_settings, "weights", "skip"):
        if value := record.identity.named_settings.get(name):
            rows[name.replace("_", " ")] = str(value)
    if by_lag := path_sums(record.terms):
        sizes = [f"{sums.effective_size:,.0f} ({sums.share:.0%}) at lag {lag}" for lag, sums in by_lag.items()]
        rows["effective pairs"] = listing(sizes, 20)
    if doubts := record.facts.doubts:
        rows["no kinetics, since"] = "; ".join(doubt.reason for doubt in doubts)
    if record.shards:
        rows["shards missing"] = listing(missing_shards(record.shards))
    if record.progress is not None:
        stage = f"pass {record.progress.stage + 1} of {record.progress.n_stages}"
        rows["state"] = f"unfinished: {int(1000 * record.fraction_done()) / 10:g} % done, in {stage}"
    if record.notes:
        rows["warnings"] = f"{counted(len(record.notes), 'warning')}: " + " ".join(record.notes)
    return rows


@within_memory()
def load(path: PathLike) -> Any:
    """Open anything that koopstream has saved.

    Parameters
    ----------
    path : path
        A file from `save`, or the `store` of a finished job.

    Returns
    -------
    object
        What was saved: moments, counts, DGA sums, a model, a compression or another function of frames.

    Examples
    --------
    >>> import numpy as np
    >>> import tempfile
    >>> import koopstream as ks
    >>> folder = tempfile.TemporaryDirectory()
    >>> ks.accumulate(np.arange(5.0), lags=[1, 2]).save(f"{folder.name}/run.h5")
    >>> ks.load(f"{folder.name}/run.h5").lags
    [1, 2]
    >>> folder.cleanup()
    """
    value = codec.read(path)
    if not isinstance(value, Record):
        return value
    if RESULT in finished(value, path).parameters:
        return value.parameters[RESULT]
    if value.identity.kind not in Result._kinds:
        raise InputError(f"{path} holds {value.identity.kind}, which this koopstream cannot load. Upgrade to read it.")
    return Result._kinds[value.identity.kind](value)


def with_clock_of(data: Trajectories, result: AnyResult) -> AnyResult:
    """A store keeps its `dt` where a later call gives none. This forgets it."""
    return result.with_record(replace(result.record, dt=data.dt, unit=data.unit), result.terms)
