"""How well slow coordinates hold up on runs that they were not fitted to."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, collecting_warnings
from ..engine.model import Model, real_modes
from ..engine.resampling.splits import held_out_folds, split
from ..engine.store.result import Result
from ..kinetics.estimators import Estimator, fit_up_to
from ..kinetics.scores import covariances
from ..kinetics.thresholds import LEAST_HELD_OUT


class HeldOut(NamedTuple):
    """The correlation of each mode over the lag, slowest first."""

    train: np.ndarray
    test: np.ndarray

    @property
    def generalises(self) -> np.ndarray:
        return self.test >= LEAST_HELD_OUT * self.train


def _correlations(model: Model, moments: Result, dim: int) -> np.ndarray:
    modes = real_modes(model, min(dim, len(model.eigenvalues)))
    found, values = covariances(model, moments, modes, modes, symmetric=True), np.zeros(dim)
    variances = np.diagonal(found.cov_00)
    values[: len(variances)] = np.diagonal(found.cov_0t) / np.where(variances > 1e-10, variances, np.inf)
    return np.sort(values)[::-1]


def held_out(estimator: Estimator, moments: Result, lag: int, dim: int, both_ways: bool = True) -> HeldOut:
    """Fit on the even folds and test on the odd ones, and then the other way round."""
    even, odd = held_out_folds(len(moments.record.folds), 2)
    rows = []
    for train, test in (split(moments, each) for each in ([odd, even] if both_ways else [odd])):
        with suppress(InputError), collecting_warnings(mute=True):
            model = fit_up_to(estimator, train, lag, dim)
            rows.append([_correlations(model, half, dim) for half in (train, test)])
    return HeldOut(*np.mean(rows, axis=0)) if rows else HeldOut(np.ones(dim), np.zeros(dim))
