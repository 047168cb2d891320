"""What may be quoted of a model at one lag, where the user named no estimator."""

from contextlib import suppress

import numpy as np

from ..base.errors import InputError
from ..base.facts import Doubt
from ..engine.doubts import samples_rare_events
from ..engine.model import Model, implied
from ..engine.pair_moments import PairMoments
from ..engine.store.result import Result
from ..linear.moments import Moments
from ..markov.metastable import without_fast_timescales
from ..markov.model import MarkovModel
from ..markov.recrossing import decays_more_slowly, partner_lags
from .verdict import FASTER_THAN_LAG

_LEAST_IN_LAGS = 0.5  # of a timescale
_ABOVE_NOISE, _NEVER_NOISE = 1.25, 0.9  # times the largest eigenvalue of white noise; an eigenvalue
_RARITY = 3  # the fourth moment of a mode, which is not stored and so is taken as Gaussian
_MOST_OVERFIT = 0.1  # of a rate
_RIDGE = 1e-8  # so that features may repeat each other
_FEW_TIMESCALES = 5  # after so many, a correlation has died out, and so has the start of a run
_LEAST_EXCESS, _BY_CHANCE = 2, 1e-3  # of the variance between folds

_TWO_LAGS = "a longer lag; or several lags and folds, from which a report or a rate model gives the timescale"
RISES = Doubt("other lags show slower motion than this one, as where the features are noisy", _TWO_LAGS, True)
FOLDS_DIFFER = Doubt(
    "the folds differ more than so fast a process allows, as where features are noisy", _TWO_LAGS, True
)
IN_NOISE = Doubt("so many features would give as slow a mode by chance", "more data, fewer features, or a shorter lag")
OVERFITTED = Doubt(
    "so many slow directions share so few relaxations that the slowest are too slow by chance",
    "more data, fewer features, or a report, which holds folds out",
)
INDEFINITE = Doubt("negative weights make the covariance indefinite", "more data, a longer lag, or fewer features")


def quotable(model: Model, sums: Result) -> Model:
    """Leave a lower bound of each timescale that the sums show to be too short, and nothing of one that is noise."""
    if all(model.doubts):
        return model
    times = model.fitted.timescales / model.time_step
    if isinstance(model, MarkovModel):
        model = without_fast_timescales(model)
    elif isinstance(sums, Moments):
        model = _linear(model, sums.equilibrium if model.reweighted else sums, times)
    return _marked(model, ~(times >= _LEAST_IN_LAGS * model.lag), FASTER_THAN_LAG)


def _marked(model: Model, is_doubted: np.ndarray, doubt: Doubt) -> Model:
    return model.doubting([doubt if each else None for each in is_doubted])


def _linear(model: Model, moments: Moments, times: np.ndarray) -> Model:
    if model.is_indefinite:
        return model.doubting([INDEFINITE] * len(times))
    n_pairs = moments[model.lag].effective_size or 1.0
    by_chance = min(_ABOVE_NOISE * np.sqrt(2 * (model.rank + 3) / n_pairs), _NEVER_NOISE)
    is_signal = (np.abs(model.eigenvalues) > by_chance) & (times > 0)
    if is_signal.any() and not samples_rare_events(moments):
        model = _marked(model, is_signal & _overfitted(model, moments[model.lag], by_chance), OVERFITTED)
    if (tested := np.flatnonzero(is_signal & np.isfinite(times))).size:
        modes, is_slower = model.eigenvectors[:, tested], np.zeros(len(times), bool)
        own, partners = _correlations(model, moments, modes, model.lag), partner_lags(moments, model.lag)
        for lag in partners:
            with suppress(InputError, np.linalg.LinAlgError):  # too few pairs at that lag
                found = {model.lag: own, lag: _correlations(model, moments, modes, lag)}
                is_slower[tested] |= decays_more_slowly(found, times[tested], _RARITY, moments[lag].effective_size)
        model = _marked(model, is_slower, RISES)
        is_untested = not any(lag < _FEW_TIMESCALES * times[0] for lag in partners) and model.method == "tica"
        if tested[0] == 0 and is_untested and _folds_differ(moments, model.lag, modes[:, 0], times[0]):
            model = _marked(model, np.arange(len(times)) == 0, FOLDS_DIFFER)
    return _marked(model, ~is_signal & (times >= _LEAST_IN_LAGS * model.lag), IN_NOISE)


def _overfitted(model: Model, pairs: PairMoments, by_chance: float) -> np.ndarray:
    """Mark the modes whose rates are too low, since each faster mode takes its timescale over the pairs off them."""
    from scipy.linalg import eigh

    def times_of(values: np.ndarray) -> np.ndarray:
        return np.where(np.abs(values) > by_chance, implied(values, model.lag, model.reversible), 0)

    times, most = np.nan_to_num(times_of(model.eigenvalues)), _MOST_OVERFIT * pairs.n_pairs
    n_modes = len(times)
    if model.rank > n_modes and times[1:].sum() + times[-1] * (model.rank - n_modes) > most:
        both = pairs.symmetrised().select(np.flatnonzero(pairs.varying()))
        same = both.cov_00
        same[np.diag_indices_from(same)] *= 1 + _RIDGE
        with suppress(np.linalg.LinAlgError):
            times = np.r_[times, np.nan_to_num(times_of(eigh(both.cov_0t, same, eigvals_only=True)[::-1][n_modes:]))]
    # A complex pair is one process, and one that outlasts the data has a doubt of its own.
    counted = np.where(times < pairs.n_pairs, times, 0)
    return np.array([counted[times < time].sum() > most for time in times[:n_modes]])


def _correlations(model: Model, moments: Moments, modes: np.ndarray, lag: int) -> np.ndarray:
    """Return what is left of each mode after a lag. Out of equilibrium that takes a regression on all of them."""
    pairs = moments[lag].symmetrised() if model.reversible else moments[lag]
    same, later = pairs.cov_00 @ modes, pairs.cov_0t @ modes
    if model.reversible:
        return (modes * later).sum(axis=0) / (modes * same).sum(axis=0)
    return np.abs(np.diagonal(np.linalg.solve(modes.conj().T @ same, modes.conj().T @ later)))


def _folds_differ(moments: Moments, lag: int, mode: np.ndarray, time: float) -> bool:
    """Tell whether a mode's means in the folds are too far apart for its timescale, in frames.

    Noise in the features hides a slow process from one short lag, but it averages out of a long mean.
    """
    from scipy.special import chdtri

    ledger, n_folds = moments.record.ledger, len(moments.record.folds)
    n_runs, whole = len(ledger.inputs), moments[lag]
    # Folds of many short runs differ by where those started.
    are_long = ledger.n_frames / n_runs > _FEW_TIMESCALES * time * max(1, n_runs / n_folds)
    if n_folds < 2 or not are_long or whole.weight_squares != whole.n_pairs:
        return False
    folds = (fold.term("pairs", lag) for fold in moments.folds)
    squares = [each.n_pairs * ((each.mean_0 - whole.mean_0) @ mode) ** 2 for each in folds if each.n_pairs]
    freedom = max(1, len(squares) - 1)
    return bool(sum(squares) * np.tanh(0.5 / time) > max(_LEAST_EXCESS * freedom, chdtri(freedom, _BY_CHANCE)))
