"""Weights from a bias potential."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.errors import InputError
from ...base.facts import Facts
from ...base.options import check_number
from ...data.columns import ColumnsLike, find_columns
from ...data.functions import Builtin
from ...data.opening import open
from ...data.opening.checks import UnlikeColumns
from ...data.opening.inputs import DataLike
from ...data.readers import Readers
from ...data.sampling import spread_stretches
from ...data.sources import Source
from ...data.spans import evenly_spaced
from ...data.suspects import of_a_bias
from ...data.trajectories import Trajectories
from ...data.views import Mapped, Selected
from ..batch import LARGEST_LOG
from .grids import bin_edges

_OFFSET_STEP = 200.0
_CHECKED_RUNS, _SAMPLE, _STRETCH, _FEWEST_FRAMES = 15, 4000, 200, 30
_MOST_COORDINATES = 64  # that are tried as the one which a spring holds
_HARMLESS = 0.02  # kT; a bias with a smaller range changes no time by more than that share
_OVERRULE = "open the data with unchecked='weights'."


@dataclass(frozen=True)
class _Boltzmann(Builtin):
    kT: float
    offset: float
    matters: bool

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # only for an infinite bias, which the pass then names
            return np.exp(frames.sum(axis=1, dtype=float) / self.kT - self.offset)

    def identity(self) -> str:
        return f"exp(bias / {self.kT:g} − {self.offset:g})"

    def _facts(self, runs: Readers) -> Facts:
        return Facts(biased=self.matters)

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return ["weight"]


def _without_growth(columns: ColumnsLike, names: Sequence[str]) -> ColumnsLike:
    """Put PLUMED's `rbias` in the place of its `bias`: that is the bias less the offset which grows with time."""
    chosen = [names[column] for column in find_columns(columns, names).tolist()]
    reweighted = [name.removesuffix("bias") + "rbias" for name in chosen]
    better = [
        new if old.endswith(".bias") and new in names else old for old, new in zip(chosen, reweighted, strict=True)
    ]
    return columns if better == chosen else list(dict.fromkeys(better))


def _samples(source: Source) -> dict[int, np.ndarray]:
    """Return, by its number, frames from the start to the end of each of some runs."""
    runs = np.flatnonzero(source.lengths >= _FEWEST_FRAMES)
    alone = {run: source.subset(np.array([run])) for run in runs[evenly_spaced(len(runs), _CHECKED_RUNS)].tolist()}
    return {run: own.read(spread_stretches(own.lengths, _SAMPLE, _STRETCH)).astype(float) for run, own in alone.items()}


def _check_not_growing(bias: np.ndarray, run: str) -> None:
    """Refuse a bias, in kT, that rises through a run so far that only its end has any weight."""
    fifths = np.array_split(bias[np.isfinite(bias)], 5)
    if len(fifths[-1]) < _FEWEST_FRAMES // 5:
        return
    medians, top = np.array([np.median(each) for each in fifths]), max(each.max() for each in fifths)
    shares = np.array([np.exp(each - top).sum() for each in fifths])
    shares /= shares.sum()
    if shares[-1] > 0.5 and (np.diff(medians) > 0).sum() >= 3 and medians[-2:].min() > medians[0] + 1:
        raise InputError(
            f"The bias of {run} is still growing, as in metadynamics: about {100 * shares[-1]:.0f} % of the weight "
            "lies in the last fifth of the run. Let PLUMED print its rbias (CALC_RCT), which is then used, or leave "
            f"out the frames before the bias levels off, with skip=. To use it as it is, {_OVERRULE}"
        )


def _is_parabola(x: np.ndarray, bias: np.ndarray) -> bool:
    if not (np.isfinite(x).all() and np.isfinite(bias).all() and np.ptp(x) and np.ptp(bias)):
        return False
    powers = np.vander((x - x.mean()) / x.std(), 3)
    fit = np.linalg.lstsq(powers, bias)[0]
    return bool(fit[0] > 0.01 * bias.std() and np.std(bias - powers @ fit) < 0.02 * bias.std())


def _is_function_of(x: np.ndarray, bias: np.ndarray) -> bool:
    """Tell whether frames that are neighbours in x have the same bias, whichever run they come from."""
    order = np.lexsort((bias, x))
    changes = np.abs(np.diff(bias[order]))
    # Where x repeats, as a label does, every change counts against it.
    return bool(changes.mean() < 0.02 * bias.std() and changes[np.diff(x[order]) == 0].sum() < 0.1 * changes.sum())


def _is_energy_of_a_spring(bias: np.ndarray) -> bool:
    """Tell a spring's energy, in kT, without its coordinate: it stays at a few kT, and its values crowd just above 0.

    The square of a normal variable is under a hundredth of its median 5 % of the time. A bias that only starts at 0,
    and rises in proportion to some coordinate, is there less than 1 % of the time.
    """
    tenth, median = np.quantile(bias, [0.1, 0.5])
    return bool(tenth > 0 and 0.05 < median < 3 and np.mean((bias > 0) & (bias < 0.01 * median)) > 0.015)


def _are_windows(biases: Sequence[np.ndarray], table: Source, chosen: np.ndarray) -> bool:
    """Tell runs that were each held by a spring of their own from runs under one bias. The biases are in kT."""
    left_out = [*of_a_bias(table.feature_names), *chosen]
    if len(others := np.setdiff1d(np.arange(table.width), left_out)[:_MOST_COORDINATES]):
        samples = list(_samples(Selected(table, others)).values())
        for column in range(len(others)):
            values = [sample[:, column] for sample in samples]
            if np.mean(list(map(_is_parabola, values, biases))) >= 0.5:
                return not _is_parabola(np.concatenate(values), np.concatenate(biases))
        if any(_is_function_of(x, np.concatenate(biases)) for x in np.concatenate(samples).T):
            return False
    return bool(min(map(np.min, biases)) >= 0 and np.mean(list(map(_is_energy_of_a_spring, biases))) >= 0.4)


def bias_weights(data: DataLike, columns: ColumnsLike | None = None, *, kT: float) -> Trajectories:
    """Return the weights exp(bias / kT), for `weights=`. They correct averages; only `path_weights=` corrects times.

    They are right only if all runs had one bias that no longer grew, so umbrella windows and unfinished metadynamics
    are refused. For windows, use `mbar` or `tram`. If a table also has PLUMED's `rbias`, that is used in place of
    `bias`.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        What holds the bias, with the skip and stride of the features.
    columns : name, pattern, number, or a list of those, optional
        The bias column; several are added up. It may be left out if the data has only one.
    kT : float
        In the unit of the bias: 2.494 for kJ/mol at 300 K.

    Returns
    -------
    Trajectories
        A lazy view with one weight for each frame.

    Notes
    -----
    One pass finds the largest bias. If it exceeds 300 kT, a multiple of 200 kT is subtracted so that nothing overflows.
    Stores with different multiples refuse to merge or grow.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.bias_weights(np.array([0.0, 2.494]), kT=2.494).load()[0].ravel().round(2)
    array([1.  , 2.72])
    """
    kT = check_number("kT", kT)
    try:
        table = open(data, columns=None if columns is None else slice(None))
    except UnlikeColumns:  # the files have only some columns in common
        table, columns = open(data, columns=columns), slice(None)
    is_checked = "weights" not in table.unchecked
    if columns is None and table.n_features > 1:
        raise InputError(f"The data has {table.n_features} columns. Name the bias among them, such as 'metad.bias'.")
    if columns is not None and is_checked:
        columns = _without_growth(columns, table.feature_names)
    bias = open(table, columns=columns)
    samples = {run: sample.sum(axis=1) / kT for run, sample in _samples(bias.source).items()}
    if is_checked:
        for run, sample in samples.items():
            _check_not_growing(sample, bias.source.readers[run].name)
        chosen = find_columns(slice(None) if columns is None else columns, table.feature_names)
        if len(samples) > 1 and _are_windows(list(samples.values()), table.source, chosen):
            raise InputError(
                "These runs look like umbrella windows, and the weights of a bias are right only if all runs had the "
                f"same one. Take the weights from koopstream.mbar (`koopstream ensembles`). If they had, {_OVERRULE}"
            )
    total = bias.map(lambda frames: np.nan_to_num(frames.sum(axis=1, dtype=float), nan=-1e300, posinf=-1e300))
    largest = bin_edges(total, {"coordinates": total.source}, 1, None, {"progress": False})[0][-1] / kT
    offset = _OFFSET_STEP * round(largest / _OFFSET_STEP) if abs(largest) > LARGEST_LOG else 0.0
    matters = bool(np.ptp(total.source.sample(_SAMPLE)) > _HARMLESS * kT) and "bias" not in table.unchecked
    return bias.with_source(Mapped(bias.source, _Boltzmann(kT, offset, matters), "weights"))
