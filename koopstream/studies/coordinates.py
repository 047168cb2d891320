"""From sets of features to a few slow coordinates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.display import lags_text
from ..base.errors import AllConstant, InputError, collecting_warnings, counted, listing
from ..data.columns import find_columns
from ..data.lineages import longest_lines
from ..data.trajectories import Trajectories
from ..engine.model import Model, implied
from ..engine.options import Run, StreamOptions
from ..engine.resampling.splits import held_out_folds, training_data
from ..engine.store.result import with_clock_of
from ..kinetics.estimators import fit_up_to
from ..kinetics.processes import HeldOut, held_out
from ..kinetics.scores import covariances
from ..linear.accumulate import accumulate
from ..linear.compress import compress
from ..linear.compression import Compression
from ..linear.moments import Moments, about_own_means
from ..linear.reversible import tica
from .features import Features
from .folder import Folder, store_name
from .metadata import RunMetadata
from .step import Choice, Step, as_ranges, pass_options, simplest_near_best

FOLDS = 20
MOST_MODES = 8
_MOST_SCORED = 4  # modes
_FEWEST_FRAMES = 10 * FOLDS
_MOST_LAGS = 10
_WIDEST, _COMPRESSED = 150, 60  # features
_LAGS_IN_SLOWEST = 20  # at the lag for the coordinates: short enough to keep faster processes too
_FAINT, _SURE = 0.1, 3  # a correlation, and a multiple of its noise


def lags_for(data: Trajectories, wanted: int | None) -> list[int]:
    """Return 1, 2, 5, 10, ... up to what the runs allow."""
    source = data.source
    lengths, total = np.sort(source.lengths), int(source.lengths.sum())
    typical = int(lengths[np.searchsorted(np.cumsum(lengths), total / 2)])
    if source.branching:
        typical = min(longest_lines(source).values()) // 5
    if total < _FEWEST_FRAMES or typical < 2:
        raise InputError(f"A study needs {_FEWEST_FRAMES} frames or more, in runs of two or more; got {total:,}.")
    longest = max(1, min(typical // 2, total // (5 * FOLDS)))
    lags = [lag for power in range(_MOST_LAGS) for first in (1, 2, 5) if (lag := first * 10**power) <= longest]
    lags = lags[:_MOST_LAGS]
    if wanted is not None:
        lags += [wanted, *(lag for lag in (2 * wanted, 4 * wanted) if lag <= longest)]
    return sorted(set(lags))


@dataclass(frozen=True, eq=False)
class FeatureMoments:
    """One set of features with its moments."""

    name: str
    original: Trajectories
    compression: Compression | None
    moments: Moments

    @property
    def data(self) -> Trajectories:
        return self.original if self.compression is None else self.original.map(self.compression)


@dataclass(frozen=True, eq=False)
class Coordinates(Step):
    linear: FeatureMoments
    model: Model
    longest_lag: float  # that can still tell something of the slowest process
    n_lasting: int  # leading modes that hold all which is about as slow as the slowest
    tested: HeldOut
    choice: Choice
    all_names: Sequence[str]  # of the features that `linear` was chosen from
    metadata: RunMetadata
    options: StreamOptions

    @property
    def choices(self) -> Sequence[Choice]:
        return [self.choice]

    def script(self) -> list[str]:
        lines, names = [], self.linear.original.feature_names
        if names != self.all_names:
            columns = as_ranges(find_columns(names, self.all_names).tolist())
            lines.append(f"data = ks.open(data, columns={columns})  # {self.linear.name}")
        if self.linear.compression is not None:
            lines.append('data = data.map(ks.load(here / "compression.h5"))  # from ks.compress')
        if self.metadata.facts.pooled:
            return [*lines, 'tica = ks.load(here / "tica.h5")  # of all systems, each about its own mean']
        options = self.metadata.arguments("weights") + pass_options(self.options)
        return [*lines, f"tica = ks.tica(ks.accumulate(data, lags={self.model.lag}{options}))"]

    def saved(self) -> Mapping[str, Any]:
        compression = {} if self.linear.compression is None else {"compression.h5": self.linear.compression}
        return compression | ({"tica.h5": self.model} if self.metadata.facts.pooled else {})

    def methods(self) -> str:
        linear, model = self.linear, self.model
        names = linear.original.feature_names
        text = f"Frames were described by {counted(len(names), 'feature')} ({listing(names, 3)})."
        if len(self.choice.rows) > 1:
            others = listing([str(row[0]) for row in self.choice.rows if row[0] != linear.name])
            text = (
                f"Frames were described by {linear.name} ({counted(len(names), 'feature')}), chosen over {others} by "
                "the cross-validated GMRQ (McGibbon and Pande 2015)."
            )
        if linear.compression is not None:
            text += f" Hierarchical TICA (Pérez-Hernández and Noé 2016) reduced them to {linear.compression.dim}."
        centring = ", with each system centred on its own mean" * self.metadata.facts.pooled
        return (
            f"{text} Slow coordinates were found by time-lagged independent component analysis (TICA; Pérez-Hernández "
            f"et al. 2013; Schwantes and Pande 2013) at a lag of {lags_text([model.lag], model.time_step, model.unit)}"
            f"{centring}."
        )


def _summed(
    name: str, data: Trajectories, lags: Sequence[int], metadata: RunMetadata, folder: Folder, options: StreamOptions
) -> FeatureMoments | None:
    """Return None for a set that is constant, as are the contacts of a ligand that never comes near.

    A set that is too wide is compressed on the even folds alone, so that the odd ones can still judge it.
    """
    fitting = math.isqrt(Run(**options).memory // (4 * 3 * 8 * FOLDS * len(lags)))  # a quarter, for 3 matrices a lag
    widest, compression, summed = max(MOST_MODES, min(_WIDEST, fitting)), None, data
    if data.n_features > widest:
        _, odd = held_out_folds(FOLDS, 2)
        even = data if data.source.branching else training_data(data, odd, lags[0])
        lag, dim = lags[len(lags) // 3], min(_COMPRESSED, widest)
        try:
            with collecting_warnings(mute=True):  # of runs that the cuts made short
                compression = folder.kept(
                    store_name("compression", name),
                    lambda store, anew: compress(even, lag, dim=dim, store=store, overwrite=anew, **options),
                )
        except AllConstant:
            return None
        summed = data.map(compression)

    def of_system(system: str) -> Moments:
        runs, own = metadata.of_system(summed, system), metadata.options(system, "weights")
        moments = folder.kept(
            store_name("moments", name, system),
            lambda store, anew: accumulate(runs, lags, folds=FOLDS, store=store, overwrite=anew, **own, **options),
        )
        return with_clock_of(data, moments)

    moments = about_own_means([of_system(system) for system in metadata.systems])
    return FeatureMoments(name, data, compression, moments) if moments[lags[0]].varying().any() else None


def _last_lag_above(by_lag: Mapping[int, HeldOut], correlation: float) -> int:
    return max((lag for lag, each in by_lag.items() if each.test[0] > correlation), default=min(by_lag))


def _n_lasting(model: Model, moments: Moments, by_lag: Mapping[int, HeldOut]) -> int:
    """A rare or blurred state gives a mode that is faint and yet slow, which scores at a short lag overlook."""
    lag = _last_lag_above(by_lag, by_lag[min(by_lag)].test[0] / math.e)
    noise = math.sqrt(lag / moments[lag].n_pairs)
    n_slow = int((by_lag[lag].test > max(_FAINT / 2, _SURE * noise)).sum())
    found = covariances(model, moments, model.eigenvectors, model.eigenvectors, symmetric=True, lag=lag)
    slowest_first = np.argsort(-np.diagonal(found.cov_0t) / np.diagonal(found.cov_00))
    return int(slowest_first[:n_slow].max(initial=0)) + 1


def choose_coordinates(
    features: Features, metadata: RunMetadata, wanted_lag: int | None, folder: Folder, options: StreamOptions
) -> Coordinates:
    """Take the set whose slow modes hold up best on runs that were held out, and its TICA."""
    lags = min((lags_for(metadata.of_system(features.data, name), wanted_lag) for name in metadata.systems), key=len)
    by_set = features.by_set().items()
    sets = [each for name, data in by_set if (each := _summed(name, data, lags, metadata, folder, options))]
    if not sets:
        raise AllConstant
    both_ways = all(each.compression is None for each in sets)
    tests: Mapping[str, dict[int, HeldOut]] = {
        each.name: {lag: held_out(tica, each.moments, lag, MOST_MODES, both_ways) for lag in lags} for each in sets
    }
    confirmed = [(implied(of_set[lag].test, lag, True)[0], lag) for of_set in tests.values() for lag in lags]
    slowest = max((float(time) for time, lag in confirmed if time > lag), default=1.0)
    lag = max([lags[0], *(lag for lag in lags if lag <= slowest / _LAGS_IN_SLOWEST)])
    n_slow = max(int((of_set[lag].test > math.exp(-1)).sum()) for of_set in tests.values())
    n_scored = int(np.clip(n_slow, 1, _MOST_SCORED))

    sets = sorted(sets, key=lambda each: each.original.n_features)
    scores = {each: 1 + float(tests[each.name][lag].test[:n_scored].sum()) for each in sets}
    best = simplest_near_best(scores, n_scored)
    rows = [
        [
            each.name,
            f"{each.original.n_features:,}" + (f", compressed to {each.compression.dim}" if each.compression else ""),
            f"{1 + tests[each.name][lag].train[:n_scored].sum():.4f}",
            f"{score:.4f}",
        ]
        for each, score in scores.items()
    ]
    reason = f"The fewest whose held-out GMRQ, of {counted(n_scored, 'mode')} at lag {lag}, is about the best."
    header = ["features", "number", "training", "held out"]
    choice = Choice(
        "features",
        best.name,
        reason if features.tried else "They were given.",
        header,
        rows,
        is_given=not features.tried,
    )
    with collecting_warnings(mute=True):  # the report judges the timescales
        model = fit_up_to(tica, best.moments, lag, MOST_MODES)
    by_lag = tests[best.name]
    longest = max(2 * slowest, _last_lag_above(by_lag, _FAINT))
    n_lasting = _n_lasting(model, best.moments, by_lag)
    return Coordinates(
        best, model, longest, n_lasting, by_lag[lag], choice, features.data.feature_names, metadata, options
    )
