"""The moments of each fold at the two lags of a window, so that the ladder judges linear modes as it does counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.errors import collecting_warnings
from ..engine.doubts import doubt_of_motion
from ..engine.model import real_modes
from ..engine.pair_moments import PairMoments
from ..linear.moments import Moments
from ..markov.windows import Window
from .choosing import windows_from
from .crossings import crossings_of_mode
from .estimators import Estimator, fit_up_to, threads_for_fits
from .ladder import Rung, climb, timescales_on
from .verdict import NO_SIGNAL, Process, judged, usable_lags

_MOST_MODES = 8


def _about(pairs: PairMoments, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Σ (1, x)(1, x)ᵀ and Σ (1, x)(1, y)ᵀ over the pairs, with x and y taken from a centre."""
    weight, sum_0, sum_t = pairs.weight, pairs.sum_0, pairs.sum_t
    move = np.eye(len(centre) + 1)
    move[0, 1:] = pairs.shift - centre
    blocks = ((sum_0, pairs.sum_00), (sum_t, pairs.sum_0t))
    same, later = (move.T @ np.block([[weight, top], [sum_0[:, None], rest]]) @ move for top, rest in blocks)
    return same, later


@dataclass(frozen=True, eq=False)
class MomentWindow:
    """A function is a column of coefficients: that of the constant, and then those of the centred features."""

    moments: Moments
    folds: np.ndarray  # the numbers of those that hold pairs
    window: Window
    estimator: Estimator  # of the slow functions

    @property
    def n_folds(self) -> int:
        return len(self.folds)

    @property
    def n_frames(self) -> float:
        return self._whole.effective_size

    @property
    def size(self) -> int:
        return self.moments.n_features

    @cached_property
    def _whole(self) -> PairMoments:
        return self.moments.term("pairs", self.window.last)

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self._whole.cov_00

    def slow_functions(self, is_used: np.ndarray) -> np.ndarray:
        taken = np.isin(np.arange(len(self.moments.record.folds)), self.folds[is_used])
        moments = self.moments if is_used.all() else self.moments.sum_of_folds(taken.astype(int).tolist())
        with collecting_warnings(mute=True):  # the verdict says what matters
            model = fit_up_to(self.estimator, moments, self.window.lag, _MOST_MODES)
        modes = real_modes(model, min(_MOST_MODES, len(model.eigenvalues)))
        values, vectors = np.linalg.eigh(modes.T @ self._covariance @ modes)
        # Gram–Schmidt, by the QR factors of a root of their covariance, keeps the slowest first.
        triangle = np.linalg.qr(np.sqrt(np.maximum(values, 1e-12 * values.max()))[:, None] * vectors.T)[1]
        functions = np.eye(self.size + 1, modes.shape[1] + 1)
        functions[1:, 1:] = modes @ np.linalg.pinv(triangle)
        return functions

    def _sums(self, moments: Moments, lag: int, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        directions = functions[1:, 1:]
        return _about(moments.term("pairs", lag).projected(directions), self._whole.mean_0 @ directions)

    def _starts(self, functions: np.ndarray) -> list[np.ndarray]:
        return [self._sums(self.moments, lag, functions)[0] for lag in (self.window.lag, self.window.last)]

    def projected(self, functions: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """The two lags have other first frames, so the earlier one is rescaled to those of the later."""
        (first, last), every = self.window, self.moments.folds
        folds = [every[number] for number in self.folds[is_used]] if self.n_folds > 1 else [self.moments]
        starts, late = np.swapaxes([self._sums(fold, last, functions) for fold in folds], 0, 1)
        if not first:
            return np.array([starts, late])
        own, wanted = self._starts(functions)
        early = np.array([self._sums(fold, first, functions)[1] for fold in folds])
        return np.array([wanted @ np.linalg.pinv(own) @ early, late])

    def overlaps(self, some: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.outer(some[0], others[0]) + some[1:].T @ self._covariance @ others[1:]

    def mismatch(self, function: np.ndarray) -> float:
        own, wanted = self._starts(np.column_stack([np.eye(self.size + 1, 1), function]))
        return float(np.abs(own[1] / own[0, 0] - wanted[1] / wanted[0, 0]).sum())


def processes_of_moments(
    moments: Moments, estimator: Estimator, dim: int, lag: int | None = None
) -> tuple[list[Process], Sequence[Rung], Window]:
    """Judge the slowest processes in the span of the features. Also return the rungs, and the slowest's window.

    `lag` fixes the first of the two lags.
    """
    windows = windows_from(usable_lags(moments), None, lag)

    def pairs_by_fold(window: Window) -> list[float]:
        return [fold.term("pairs", window.last).n_pairs for fold in moments.folds]

    def step(window: Window, most: int) -> tuple[Rung, np.ndarray]:
        sums, every = MomentWindow(moments, folds, window, estimator), np.ones(len(folds), bool)
        own = sums.slow_functions(every)
        return Rung.of(sums, own[:, : 1 + most], sums.projected(own[:, : 1 + most], every)), own

    folds = np.flatnonzero(pairs_by_fold(windows[0]))
    climbed = climb(windows, pairs_by_fold, step, threads_for_fits(estimator, moments))
    rungs, functions = [rung for rung, _ in climbed], {rung.window: own for rung, own in climbed}
    found = timescales_on(rungs, len(folds), is_given=lag is not None)[:dim]
    window = found[0].window if found else windows[0]
    of_data = doubt_of_motion(moments, window.last)
    crossings = [
        crossings_of_mode(moments, functions[each.window][1:, mode], each.window.lag, each.value)
        for mode, each in enumerate(found, 1)
    ]
    processes = judged(found, crossings, of_data, len(folds) > 1, moments.time_step)
    return processes or [Process.unknown(of_data or NO_SIGNAL)], rungs, window
