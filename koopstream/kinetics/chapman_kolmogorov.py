"""The Chapman–Kolmogorov test, of modes or of metastable sets."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError, listing
from ..base.estimates import Estimated, Estimates
from ..base.machine import within_memory
from ..base.storable import stored
from ..engine.batch import NO_STATE
from ..engine.model import Model
from ..engine.resampling.bootstrap import Bootstrap, OnThreads, bootstrap_if_folds, derived, low_and_high, stacked_ends
from ..engine.store.result import Result, stored_lag
from ..markov.chains import Matrix
from ..markov.counts import Counts
from ..markov.metastable import Metastable
from ..markov.model import MarkovModel
from .count_windows import shares
from .estimators import Estimator, default_estimator, fit, number_of_modes, threads_for_fits
from .scores import covariances

_ROUNDING = 1e-9  # at the model's own lag, observed and predicted differ by this alone


@stored("chapman_kolmogorov")
@dataclass(frozen=True, eq=False, repr=False)
class ChapmanKolmogorov(Estimated):
    """What a model predicts at multiples of its lag and what the data shows there, from `koopstream.ck_test`.

    Attributes
    ----------
    lags : ndarray of shape (lags,)
        The model's lag and its stored multiples, in frames after the stride.
    lag_times : ndarray of shape (lags,)
        The same in `unit`.
    predicted, observed : ndarray of shape (lags, columns)
        The autocorrelation of each mode, or the probability of being in each set after starting in it.
    low, high : ndarray of shape (lags, columns), or None
        The ends of the interval of `observed − predicted`, if there were resamples.
    level : float
        The confidence level of the intervals.
    unit : str
        The unit of time.
    columns_are : {"mode", "set"}
        What was tested.
    """

    lags: np.ndarray
    lag_times: np.ndarray
    predicted: np.ndarray
    observed: np.ndarray
    low: np.ndarray | None
    high: np.ndarray | None
    level: float
    unit: str
    columns_are: Literal["mode", "set"] = "mode"

    @property
    def consistent(self) -> np.ndarray:
        """Whether each interval holds a difference of zero, of shape (lags, columns)."""
        if self.low is None or self.high is None:
            raise InputError("There are no intervals to judge by. Accumulate with folds=20, say.")
        return (self.low <= _ROUNDING) & (self.high >= -_ROUNDING)

    def _title(self) -> str:
        return f"Chapman–Kolmogorov test{' of the sets' if self.columns_are == 'set' else ''}: observed / predicted"

    @property
    def estimates(self) -> Estimates:
        first = int(self.columns_are == "mode")  # modes count from 1, and sets from 0
        axes = [self.lags.tolist(), range(first, first + self.observed.shape[1])]
        ends = stacked_ends(self.observed, self.low, self.high)
        return Estimates(
            Estimates.of("observed", self.observed, axes=axes, digits=4),
            Estimates.of("predicted", self.predicted, axes=axes, digits=4),
            Estimates.of("difference", self.observed - self.predicted, ends, axes=axes),
        )

    def description(self) -> dict[str, str]:
        estimates, cells = self.estimates, defaultdict(list)
        for observed, predicted in zip(estimates.only("observed"), estimates.only("predicted"), strict=True):
            cells[f"lag {observed.index[0]}"].append(f"{observed.text} / {predicted.text}")
        return {lag: listing(texts) for lag, texts in cells.items()} | estimates.doubt_lines()


def compared(
    moments: Result,
    lags: ArrayLike,
    predicted: np.ndarray,
    observed: np.ndarray,
    differences: Bootstrap | None,
    level: float,
    columns_are: Literal["mode", "set"],
    jointly: bool = False,
) -> ChapmanKolmogorov:
    """`differences` are the resamples of `observed − predicted`.

    With `jointly` the level is for all columns and lags together (Bonferroni), so that chance alone does not fail a
    model of many sets.
    """
    from scipy.special import ndtri

    lags, low, high = np.array(lags), None, None
    if differences is not None:
        low, high = low_and_high(differences, "linear", level)
        if jointly and low is not None and high is not None:
            tail, centre = (1 - level) / 2, differences.estimate
            widening = ndtri(tail / centre.size) / ndtri(tail)
            low, high = (centre + widening * (end - centre) for end in (low, high))
    times = lags * moments.time_step
    return ChapmanKolmogorov(lags, times, predicted, observed, low, high, level, moments.time_unit, columns_are)


def moves_between_sets(pairs: Matrix, weights: np.ndarray, indicators: np.ndarray) -> np.ndarray:
    """Return the counted chance of each set (column) a lag after each (row).

    `weights` are on the first state of each pair, and `indicators` are (states, sets).
    """
    return shares(indicators.T @ ((pairs * weights[:, None]) @ indicators))


@within_memory()
def ck_test(
    moments: Result,
    lag: int | None = None,
    estimator: Estimator | None = None,
    *,
    sets: Metastable | None = None,
    dim: int | None = None,
    n: int = 100,
    level: float = 0.95,
    **options: Any,
) -> ChapmanKolmogorov:
    """Test whether a model predicts the data at multiples of its lag (Chapman–Kolmogorov).

    The correlations of the slow modes at each stored multiple k of `lag` are compared with the eigenvalues to the k.

    Parameters
    ----------
    moments : Moments or Counts
        With a multiple of `lag` among their lags, and with `folds=` for intervals.
    lag : int, optional
        The model's lag. By default that of the `sets`, or else the shortest stored.
    estimator : function of (moments, lag), optional
        As for `implied_timescales`, but not `vamp` or `ivac`.
    sets : Metastable, optional
        From the same counts. Compare instead the probability of being in each set after starting from equilibrium
        within it: as counted at each multiple, and as the model predicts. Every resample uses these same sets.
    dim : int, optional
        The number of modes; by default, up to 3. It does not go with `sets`.
    n, level, **options
        As for `implied_timescales`.

    Returns
    -------
    ChapmanKolmogorov
        With `predicted`, `observed` and `consistent`; also for `koopstream.plots.ck_test`.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> counts = ks.count(data, ks.basis.Bins(20, (0, 2)), lags=[10, 20, 40])
    >>> test = ks.ck_test(counts, lag=10, dim=1)
    >>> test.predicted.ravel().round(1), test.observed.ravel().round(1)
    (array([0.9, 0.8, 0.6]), array([0.9, 0.8, 0.6]))
    """
    if sets is not None:
        if not isinstance(sets, Metastable) or not isinstance(moments, Counts):
            raise InputError("sets= takes the result of koopstream.metastable, with the counts that it came from.")
        if dim is not None:
            raise InputError("dim= counts modes, and with sets= the test is of the sets. Leave one of them out.")
        if sets.states.max() >= moments.n_states:
            raise InputError("The sets hold states that these counts lack. Use the counts that they came from.")
        lag = lag or sets.lag
    estimator = estimator or default_estimator(moments)
    base = stored_lag(moments, lag or moments.lags[0])
    lags = np.array([stored for stored in moments.lags if stored % base == 0])
    if len(lags) < 2:
        raise InputError(
            f"No multiple of lag {base} is stored. Add some to lags=, such as lags=[{base}, {2 * base}, {4 * base}]."
        )
    dim = number_of_modes(estimator, moments, base, dim if sets is None else 1)

    def statistic(sample: Result) -> np.ndarray:
        model = fit(estimator, sample, base, dim).fitted
        return np.array(_of_modes(model, sample, dim, lags) if sets is None else _of_sets(model, sample, sets, lags))

    threads = threads_for_fits(estimator, moments, options.get("threads"))
    found = bootstrap_if_folds(OnThreads(statistic, threads), moments, n, options)
    predicted, observed = found.estimate
    differences = derived(found, lambda both: both[..., 1, :, :] - both[..., 0, :, :])
    return compared(moments, lags, predicted, observed, differences, level, "mode" if sets is None else "set")


def _of_modes(model: Model, moments: Result, dim: int, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the predicted and the observed correlation of each mode with itself."""
    if model.window or model.later_vectors is not None:
        raise InputError(f"A {model.method} model has no eigenvalues to raise to a power. Use tica, koopman or msm.")
    modes, steps = model.eigenvectors[:, :dim], lags // model.lag
    observed = np.array([_observed_correlations(model, modes, moments, lag) for lag in lags.tolist()])
    return (model.eigenvalues[:dim] ** steps[:, None]).real, observed


def _of_sets(model: Model, counts: Result, sets: Metastable, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the predicted and the observed probability of being in each set a lag after starting in it."""
    if not isinstance(model, MarkovModel) or not isinstance(counts, Counts):
        raise InputError(f"Sets are tested with a Markov state model, not a {model.method} model. Use msm.")
    matrix, is_connected = model.koopman_matrix, model.stationary > 0
    columns = np.r_[np.arange(len(sets.populations)), NO_STATE]  # the last is for states that no set has
    in_set = ((sets(model.states)[:, None] == columns) & is_connected[:, None]).astype(float)
    predicted, observed = [], []
    later, steps = in_set, 0  # from each state, the probability of each set that many steps later
    for lag in lags.tolist():
        for _ in range(steps, lag // model.lag):
            later = matrix @ later
        steps = lag // model.lag
        pairs = counts[lag][model.states][:, model.states]
        # Both sides start alike, from the states that have pairs at this lag. So the data need not be in equilibrium.
        n_started = pairs @ is_connected.astype(float)
        start = model.stationary * (n_started > 0)
        with np.errstate(invalid="ignore"):  # NaN for a set without pairs
            predicted.append(start @ (in_set * later) / (start @ in_set))
        moves = moves_between_sets(pairs, start / np.where(n_started > 0, n_started, 1), in_set)
        observed.append(np.where(np.isnan(predicted[-1]), np.nan, np.diagonal(moves)))
    return np.array(predicted)[:, :-1], np.array(observed)[:, :-1]


def _observed_correlations(model: Model, modes: np.ndarray, moments: Result, lag: int) -> np.ndarray:
    """Return the correlation of each mode with itself at a lag."""
    # The symmetrised estimators assume equilibrium. For the others, regressing on the modes holds out of it too.
    symmetric = model.reversible and model.method != "msm, reversible"
    found = covariances(model, moments, modes, modes, symmetric, lag)
    if symmetric:
        correlations = np.diagonal(found.cov_0t) / np.diagonal(found.cov_00)
    else:
        correlations = np.diagonal(np.linalg.solve(found.cov_00, found.cov_0t))
    return correlations.real
