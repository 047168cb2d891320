"""From sets of features to a few slow coordinates."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.display import lags_text
from ..base.errors import AllConstant, InputError, collecting_warnings, counted, listing
from ..data.angles import periods_of
from ..data.columns import find_columns
from ..data.lineages import longest_lines
from ..data.trajectories import Trajectories
from ..engine.model import Model, implied
from ..engine.options import Run, StreamOptions
from ..engine.resampling.splits import held_out_folds, training_data
from ..engine.store.ledger import Ledger
from ..engine.store.result import with_clock_of
from ..kinetics.estimators import fit_up_to
from ..kinetics.scores import covariances
from ..kinetics.thresholds import LEAST_SIGNAL
from ..linear.accumulate import accumulate
from ..linear.compress import compress
from ..linear.compression import Compression
from ..linear.moments import Moments, about_own_means
from ..linear.reversible import tica
from .feature_stores import cached, fits_in_memory
from .features import Features
from .folder import Folder, store_name
from .held_out import HeldOut, held_out
from .last_call import LastCall
from .metadata import RunMetadata
from .step import Choice, Step, as_ranges, pass_options, simplest_near_best

FOLDS = 20
MOST_MODES = 8
_MOST_SCORED = 4  # modes
_FEWEST_FRAMES = 10 * FOLDS
_MOST_LAGS = 10  # for the moments; the counts take all
_WIDEST, _COMPRESSED = 150, 60  # features
_LAGS_IN_SLOWEST = 20  # at the lag for the coordinates: short enough to keep faster processes too
_BLOCKS = (8, 32, 128)  # frames that are averaged, to see if that shows more
_FEWEST_LAGS = 3  # for a verdict on them
_MUCH_LONGER = 4  # times the lag up to which single frames show a correlation
_MUCH_SLOWER = 2.5  # times the timescale of the next shorter means; averaging alone adds about half
_FAINT, _SURE = 0.05, 3  # a correlation, and a multiple of its noise


def _lags_of(data: Trajectories, wanted: int | None, most: int | None) -> list[int]:
    """Return 1, 2, 5, 10, ... up to what the runs allow."""
    source = data.source
    lengths, total = np.sort(source.lengths), int(source.lengths.sum())
    typical = int(lengths[np.searchsorted(np.cumsum(lengths), total / 2)])
    if source.branching:
        typical = min(longest_lines(source).values()) // 5
    if total < _FEWEST_FRAMES or typical < 2:
        raise InputError(f"A study needs {_FEWEST_FRAMES} frames or more, in runs of two or more; got {total:,}.")
    longest = max(1, min(typical // 2, total // (5 * FOLDS)))
    lags = [lag for power in range(9) for first in (1, 2, 5) if (lag := first * 10**power) <= longest][:most]
    if wanted is not None:
        lags += [wanted, *(lag for lag in (2 * wanted, 4 * wanted) if lag <= longest)]
    return sorted(set(lags))


def lags_for(data: Trajectories, metadata: RunMetadata, wanted: int | None, most: int | None = None) -> list[int]:
    """Return those that the runs of every system allow."""
    return min((_lags_of(metadata.of_system(data, name), wanted, most) for name in metadata.systems), key=len)


@dataclass(frozen=True, eq=False)
class LinearInput:
    """One set of features, as its linear model takes it."""

    name: str
    original: Trajectories
    compression: Compression | None

    @property
    def data(self) -> Trajectories:
        return self.original if self.compression is None else self.original.map(self.compression)


@dataclass(frozen=True, eq=False)
class FeatureMoments(LinearInput):
    moments: Moments


@dataclass(frozen=True, eq=False)
class Coordinates(Step):
    linear: LinearInput
    of_frames: LinearInput  # the same, before any frames were averaged
    ledger: Ledger  # of the pass over those
    model: Model
    block: int  # from here on, each frame is the mean of so many
    n_lasting: int  # leading modes that hold all which is about as slow as the slowest
    tested: HeldOut
    choice: Choice
    all_names: Sequence[str]  # of the features that `linear` was chosen from
    metadata: RunMetadata
    options: StreamOptions

    @classmethod
    def of(
        cls,
        features: Features,
        metadata: RunMetadata,
        wanted_lag: int | None,
        last_call: LastCall,
        options: StreamOptions,
    ) -> tuple["Coordinates", Trajectories]:
        """Also return the frames of `linear.data`, from memory if they are there."""
        by_set, in_memory = features.by_set(), None

        def choose() -> dict[str, Any]:
            nonlocal in_memory
            found, in_memory = _choose(by_set, bool(features.tried), metadata, wanted_lag, last_call.folder, options)
            return found

        found = last_call.found("coordinates", choose)
        name, block = found["choice"]["value"], found["block"]
        of_frames = LinearInput(name, by_set[name], found["compression"])
        coordinates = cls(
            replace(of_frames, original=of_frames.original.block_means(block)),
            of_frames,
            found["ledger"],
            found["model"],
            block,
            found["n_lasting"],
            HeldOut(*found["tested"]),
            Choice(**found["choice"]),
            features.data.feature_names,
            metadata,
            options,
        )
        return coordinates, coordinates.linear.data if in_memory is None else in_memory

    @property
    def choices(self) -> Sequence[Choice]:
        reason = "Their means show a slow process that the noise of single frames hides."
        return [self.choice] + [Choice("block", str(self.block), reason, has_flag=False)] * (self.block > 1)

    def script(self) -> list[str]:
        lines, names = [], self.linear.original.feature_names
        if names != self.all_names:
            columns = as_ranges(find_columns(names, self.all_names).tolist())
            lines.append(f"data = ks.open(data, columns={columns})  # {self.linear.name}")
        if self.block > 1:
            lines.append(f"data = data.block_means({self.block})")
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
        text += f" From here on, each frame was the mean of {self.block}." * (self.block > 1)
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


def _by_lag(moments: Moments, both_ways: bool) -> dict[int, HeldOut]:
    return {lag: held_out(tica, moments, lag, MOST_MODES, both_ways) for lag in moments.lags}


def _noise(moments: Moments, lag: int) -> float:
    """Return that of a correlation at a lag, if the process lasts about so long."""
    return math.sqrt(lag / max(1, moments[lag].n_pairs))


def _last_sure_lag(moments: Moments, by_lag: Mapping[int, HeldOut]) -> int:
    return max((lag for lag, each in by_lag.items() if each.test[0] > LEAST_SIGNAL * _noise(moments, lag)), default=0)


def _sure_timescale(moments: Moments, by_lag: Mapping[int, HeldOut]) -> float:
    """Return the slowest that is seen at the last sure lag, or 0 if there is none."""
    lag = _last_sure_lag(moments, by_lag)
    return float(implied(by_lag[lag].test, lag, True)[0]) if lag else 0


def _n_lasting(model: Model, moments: Moments, by_lag: Mapping[int, HeldOut]) -> int:
    """A rare or blurred state gives a mode that is faint and yet slow, which scores at a short lag overlook."""
    least = by_lag[min(by_lag)].test[0] / math.e
    lag = max((lag for lag, each in by_lag.items() if each.test[0] > least), default=min(by_lag))
    lags = (lag, max(lag, _last_sure_lag(moments, by_lag)))
    return max(_n_lasting_at(model, moments, lag, by_lag[lag]) for lag in lags)


def _n_lasting_at(model: Model, moments: Moments, lag: int, tested: HeldOut) -> int:
    n_slow = int((tested.test > max(_FAINT, _SURE * _noise(moments, lag))).sum())
    found = covariances(model, moments, model.eigenvectors, model.eigenvectors, symmetric=True, lag=lag)
    slowest_first = np.argsort(-np.diagonal(found.cov_0t) / np.diagonal(found.cov_00))
    return int(slowest_first[:n_slow].max(initial=0)) + 1


def _lag_for_modes(tests: Iterable[Mapping[int, HeldOut]], lags: Sequence[int]) -> int:
    confirmed = [(implied(by_lag[lag].test, lag, True)[0], lag) for by_lag in tests for lag in lags]
    slowest = max((float(time) for time, lag in confirmed if time > lag), default=1.0)
    return max([lags[0], *(lag for lag in lags if lag <= slowest / _LAGS_IN_SLOWEST)])


def _on_blocks(
    linear: FeatureMoments, data: Trajectories, by_lag: Mapping[int, HeldOut], options: StreamOptions
) -> tuple[int, Moments, Mapping[int, HeldOut]]:
    """Return the shortest block whose means stay correlated much longer than the frames do, with their moments.

    If there is none, the block is 1. Data that is too large to hold shows a faint process in single frames too.
    """
    best, size = (1, linear.moments, by_lag), 1
    quiet: StreamOptions = {**options, "client": None, "progress": False}
    reach, timescale = _last_sure_lag(linear.moments, by_lag), 0.0
    for block in _BLOCKS:
        longest = linear.moments.lags[-1] // block
        lags = [lag for lag in linear.moments.lags if lag <= longest]
        if len(lags) < _FEWEST_LAGS or block * lags[-1] < _MUCH_LONGER * reach or periods_of(data.source):
            break
        if not fits_in_memory(data := data.block_means(block // size), options):
            break
        data, size = cached(data, options), block
        with collecting_warnings(mute=True):  # the frames have given theirs
            moments = accumulate(data, lags, folds=FOLDS, **quiet)
        tests = _by_lag(moments, linear.compression is None)
        own = block * _last_sure_lag(moments, tests)
        on_shorter, timescale = timescale, block * _sure_timescale(moments, tests)
        # The longest means are few and blur all faster processes, so they must show what the shorter ones do not.
        if block == _BLOCKS[-1]:
            shows_more = timescale > _MUCH_SLOWER * on_shorter
        else:
            shows_more = own >= max(_MUCH_LONGER * reach, 2 * block)
        if shows_more:
            best, reach = (block, moments, tests), own
    return best


def _choose(
    by_set: Mapping[str, Trajectories],
    were_tried: bool,
    metadata: RunMetadata,
    wanted_lag: int | None,
    folder: Folder,
    options: StreamOptions,
) -> tuple[dict[str, Any], Trajectories]:
    """Take the set whose slow modes hold up best on runs that were held out, and its TICA. Also return its frames."""
    lags = lags_for(next(iter(by_set.values())), metadata, wanted_lag, _MOST_LAGS)
    sets = [each for name, data in by_set.items() if (each := _summed(name, data, lags, metadata, folder, options))]
    if not sets:
        raise AllConstant
    both_ways = all(each.compression is None for each in sets)
    tests = {each.name: _by_lag(each.moments, both_ways) for each in sets}
    lag = _lag_for_modes(tests.values(), lags)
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
        "features", best.name, reason if were_tried else "They were given.", header, rows, is_given=not were_tried
    )
    by_lag: Mapping[int, HeldOut]
    block, moments, by_lag = 1, best.moments, tests[best.name]
    # The blocks and the modes then need only one more reading of wide features between them.
    frames = best.data if best.compression is None else cached(best.data, options)
    is_plain = len(metadata.systems) == 1 and metadata.weights is None and metadata.observables is None
    if is_plain and wanted_lag is None and not best.data.source.branching:
        block, moments, by_lag = _on_blocks(best, frames, by_lag, options)
        lag = lag if block == 1 else _lag_for_modes([by_lag], moments.lags)
    with collecting_warnings(mute=True):  # the report judges the timescales
        model = fit_up_to(tica, moments, lag, MOST_MODES)
    found = {
        "choice": vars(choice),
        "compression": best.compression,
        "ledger": best.moments.record.ledger,
        "block": block,
        "model": model,
        "n_lasting": _n_lasting(model, moments, by_lag),
        "tested": by_lag[lag],
    }
    return found, frames.block_means(block)
