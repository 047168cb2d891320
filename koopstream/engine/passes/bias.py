"""Weights from a bias potential."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.errors import InputError, warn
from ...base.facts import Facts
from ...base.options import check_number
from ...data.columns import ColumnsLike
from ...data.functions import Builtin
from ...data.opening import open
from ...data.opening.inputs import DataLike
from ...data.sources import Source
from ...data.spans import evenly_spaced
from ...data.trajectories import Trajectories
from ...data.views import Mapped
from ...io.reader import Reader
from ..batch import LARGEST_LOG
from .surfaces import bin_edges

_OFFSET_STEP = 200.0
_SAMPLE = 600


@dataclass(frozen=True)
class _Boltzmann(Builtin):
    kT: float
    offset: float

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # only for an infinite bias, which the pass then names
            return np.exp(frames.sum(axis=1, dtype=float) / self.kT - self.offset)

    def identity(self) -> str:
        return f"exp(bias / {self.kT:g} − {self.offset:g})"

    def _facts(self, runs: Sequence[Reader]) -> Facts:
        return Facts(biased=True)

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return ["weight"]


def _warn_of_windows(bias: Source, kT: float) -> None:
    """In an umbrella window the bias keeps coming close to 0, is never below it, and stays at a few kT."""
    runs = np.flatnonzero(bias.lengths >= _SAMPLE // 10)
    if len(runs) < 2:
        return
    samples = [bias.subset(runs[[place]]).sample(_SAMPLE) / kT for place in evenly_spaced(len(runs), 15)]
    least, tenth, median = np.transpose([np.quantile(each, [0, 0.1, 0.5]) for each in samples])
    if least.min() >= 0 and np.mean((least < 0.01 * median) & (tenth > 0) & (median < 3)) >= 0.4:
        warn(
            "These runs look like umbrella windows, and these weights are right only if all had one and the same bias. "
            "For windows, take the weights from koopstream.mbar (`koopstream ensembles`)."
        )


def bias_weights(data: DataLike, columns: ColumnsLike | None = None, *, kT: float) -> Trajectories:
    """Return the weights exp(bias / kT), for `weights=`. They correct averages; only `path_weights=` corrects times.

    They are right only if all runs had one bias. For umbrella windows, use `mbar` or `tram`.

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
    One pass finds the largest bias. Beyond 300 kT, a multiple of 200 kT is taken off so that nothing overflows.
    Stores with unlike multiples refuse to merge or grow.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.bias_weights(np.array([0.0, 2.494]), kT=2.494).load()[0].ravel().round(2)
    array([1.  , 2.72])
    """
    bias, kT = open(data, columns=columns), check_number("kT", kT)
    if columns is None and bias.n_features > 1:
        raise InputError(f"The data has {bias.n_features} columns. Name the bias among them, such as 'metad.bias'.")
    total = bias.map(lambda frames: np.nan_to_num(frames.sum(axis=1, dtype=float), nan=-1e300, posinf=-1e300))
    largest = bin_edges(total, {"coordinates": total.source}, 1, None, {"progress": False})[0][-1]
    _warn_of_windows(total.source, kT)
    offset = _OFFSET_STEP * round(largest / kT / _OFFSET_STEP) if abs(largest / kT) > LARGEST_LOG else 0.0
    return bias.with_source(Mapped(bias.source, _Boltzmann(kT, offset), "weights"))
