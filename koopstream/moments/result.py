"""What moments, counts and DGA moments have in common: lags, folds, merging and saving."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from ..base.display import Described, spacing_text
from ..base.errors import InputError, counted, listing
from ..base.files import PathLike
from ..base.options import whole
from . import store
from .record import Record, in_memory, merged, missing_shards
from .terms import LazyTerms, Terms, summed


class NeedsOwnWeights(InputError):
    """A resample was asked for sums that were weighted with the whole data's estimates."""


class Result(Described):
    _kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type["Result"]]] = {}
    # The groups of terms that a second pass makes, with weights estimated in the first.
    _estimated: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        Result._kinds[cls._kind] = cls

    def __init__(self, record: Record, terms: Terms | None = None, resampled: bool = False) -> None:
        terms = record.terms if terms is None else terms
        self._terms = terms if isinstance(terms, dict) else LazyTerms(terms, terms.__getitem__, remember=True)
        self._record, self._resampled = record, resampled

    def _like(self, record: Record, terms: Terms | None = None, resampled: bool | None = None) -> Self:
        """Return another result of this kind, which keeps whatever a subclass holds besides."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        Result.__init__(twin, record, terms, self._resampled if resampled is None else resampled)
        return twin

    @property
    def _settings(self) -> Any:
        return self._record.identity.settings

    @property
    def lags(self) -> list[int]:
        """The stored lags, in frames after the stride."""
        return list(self._settings["lags"])

    @property
    def feature_names(self) -> list[str]:
        return list(self._record.identity.feature_names)

    @property
    def n_features(self) -> int:
        return len(self._record.identity.feature_names)

    @property
    def dt(self) -> float | None:
        """The time between stored frames, if it was given."""
        return self._record.dt

    @property
    def unit(self) -> str | None:
        return self._record.unit

    @property
    def _time_step(self) -> float:
        """The time of a lag of 1."""
        return self._settings["stride"] * (self.dt or 1.0)

    @property
    def _time_unit(self) -> str:
        return self.unit or ("units of dt" if self.dt else "frames")

    @property
    def folds(self) -> list[Self]:
        """The disjoint parts, which add up to the whole."""
        record = self._record
        return [
            self._like(replace(record, ledger=record.ledger.of_fold(index), folds=(fold,), total=None))
            for index, fold in enumerate(record.folds)
        ]

    def _resample(self, counts: Sequence[int], resampled: bool = False) -> Self:
        """Return the sum of the folds, each taken `counts` times."""
        terms = summed(self._record.folds, counts)
        return self._like(replace(self._record, folds=(terms,), total=None), terms, resampled)

    def _check_folds(self, purpose: str, lag: int | None = None) -> int:
        """Return the number of folds, if there are several and each holds pairs (by default, at every lag)."""
        count, (_, start, stop, fold) = len(self._record.folds), self._record.ledger.stretches.T
        if count < 2:
            raise InputError(f"{purpose} needs folds, and none are stored. Accumulate with folds=, such as folds=20.")
        lag = lag or max(self.lags)
        pairs = np.bincount(fold, np.maximum(stop - np.maximum(start, lag), 0), count)
        if not pairs.all():
            raise InputError(
                f"Fold {listing(np.flatnonzero(pairs == 0).tolist())} of {count} is empty at lag {lag}: its "
                "trajectories "
                "are too short. Accumulate with fewer folds, or leave those trajectories out."
            )
        return count

    def _lag(self, lag: int | None) -> int:
        """Check a lag, which may be left out if only one is stored."""
        if lag is None and len(self.lags) > 1:
            raise InputError(f"Several lags are stored ({listing(self.lags, 20)}). Choose one with lag=.")
        if lag is not None and whole("lag", lag) not in self.lags:
            raise InputError(
                f"Lag {lag} was not accumulated; the stored lags are {listing(self.lags, 20)}. Add it to lags=."
            )
        return self.lags[0] if lag is None else int(lag)

    def _term(self, group: str, lag: int | None) -> Any:
        key = f"{group}/{self._lag(lag)}"
        if key not in self._terms:
            return self._nothing(group)
        if self._resampled and group.startswith(self._estimated):
            raise NeedsOwnWeights(
                "This statistic uses weights that were estimated from all the data. A resample must solve its own, or "
                "the interval comes out too narrow. Pass data= to bootstrap, to stream again, or use state counts. For "
                "Koopman models, reweight='one-pass' (third moments) also serves."
            )
        return self._terms[key]

    def _nothing(self, group: str) -> Any:
        """Return the term of a fold or shard that got no frames."""
        raise InputError("This part of the data is empty. Use fewer folds or shards.")

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Result):
            return NotImplemented
        record = merged([self._record, other._record])
        return self._like(in_memory(record) if all(isinstance(f, dict) for f in self._record.folds) else record)

    def __radd__(self, other: int) -> Self:
        return self if other == 0 else NotImplemented  # so that `sum` works

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a store that `koopstream.load` opens. Only other saved moments are replaced unasked."""
        record = self._record if len(self._record.folds) == 1 else replace(self._record, total=self._terms)
        store.save(path, record, overwrite, set(record.ledger.inputs.paths) - {""})

    def _facts(self) -> dict[str, str]:
        return record_facts(self._record)


def record_facts(record: Record) -> dict[str, str]:
    """Describe a record, finished or not."""
    settings, inputs, names = record.identity.settings, record.ledger.inputs, record.identity.feature_names
    facts = {
        "trajectories": f"{len(inputs):,} ({listing(inputs.names, 3)})",
        "frames": f"{record.ledger.n_frames:,}",
        "features": f"{len(names):,} ({listing(names)})",
        "lags": listing(settings.get("lags", ()), 20),
        "frame spacing": spacing_text(settings["stride"], record.dt, record.unit),
        "folds": str(len(record.folds)),
    }
    facts |= {key: str(settings[key]) for key in ("symmetric", "reweight", "weights", "skip") if settings.get(key)}
    if record.shards:
        facts["shards missing"] = listing(missing_shards(record.shards))
    if record.progress is not None:
        stage = f"pass {record.progress.stage + 1} of {record.progress.n_stages}"
        facts["state"] = f"unfinished: {int(1000 * record.fraction_done()) / 10:g} % done, in {stage}"
    if record.notes:
        facts["warnings"] = f"{counted(len(record.notes), 'warning')}: " + " ".join(record.notes)
    return facts


def finished(record: Record, name: object) -> Record:
    if record.progress is not None:
        raise InputError(
            f"{name} is unfinished ({int(100 * record.fraction_done())} % done), so it holds no result yet. Run the "
            "same accumulate call or command again to resume it."
        )
    return record


def load(path: PathLike) -> Any:
    """Open anything that koopstream has saved: moments, counts, a model, or a function of frames."""
    value = store.read(path)
    if not isinstance(value, Record):
        return value
    if finished(value, path).identity.kind not in Result._kinds:
        raise InputError(f"{path} holds {value.identity.kind}, which this koopstream cannot load. Upgrade to read it.")
    return Result._kinds[value.identity.kind](value)
