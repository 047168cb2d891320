"""The linear model for a user who names no estimator."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ..base.errors import InputError, collecting_warnings, warn
from ..base.facts import Doubt
from ..engine.doubts import doubt_of_motion
from ..engine.model import Model, implied
from ..engine.pair_moments import PairMoments
from ..engine.store.result import stored_lag
from ..engine.whitening import EPSILON, Regression
from .koopman import koopman
from .moments import Moments, moments_settings, require_moments
from .reversible import reversible_koopman, tica

_MODES = 3  # along which the runs are checked
_TOLERANCE = (0.03, 0.25)  # of the logarithm of a timescale: the least and the most that passes for noise
_SURE = 2.5  # standard errors
_TURNING = 0.1  # of a correlation over the lag
_RUN_IN_TIMESCALES = 5  # in a longer run, where it started hardly matters

_OFF_EQUILIBRIUM = Doubt("the runs are out of equilibrium, and shrinkage is for TICA", "moments with reweight=True")
_STARTS_UNKNOWN = Doubt(
    "the runs are short for it, and symmetrised sums cannot show whether they are at equilibrium",
    "moments without symmetric=, or naming tica if the runs started at equilibrium",
)


def suited_model(
    moments: Moments,
    lag: int | None = None,
    *,
    dim: int | None = None,
    epsilon: float = EPSILON,
    shrinkage: float | str | None = None,
) -> Model:
    """Fit TICA, which is the least noisy, unless the runs are out of equilibrium or driven. Then fit a Koopman model.

    A resample takes the estimator of all the data.
    """
    lag, settings = stored_lag(require_moments(moments, "A linear model"), lag), moments_settings(moments)
    estimators: dict[str, Callable[..., Model]] = {
        "tica": partial(tica, shrinkage=shrinkage),
        "reversible-koopman": partial(reversible_koopman, shrinkage=shrinkage),
        "koopman": koopman,
    }

    def fit(method: str) -> Model:
        return estimators[method](moments, lag, dim=dim, epsilon=epsilon)

    if moments.resample is not None:
        whole = partial(suited_model, lag=lag, dim=dim, epsilon=epsilon, shrinkage=shrinkage)
        key = ("suited", lag, dim, epsilon, shrinkage, settings)
        return fit(moments.resample.of_whole(key, lambda sums: whole(_like(moments, sums)).method))
    if settings.equilibrium or (settings.reweight and shrinkage):
        return fit("reversible-koopman")
    if doubt_of_motion(moments, lag):  # only the modes serve, and a Koopman model would undo the weights of a bias
        return fit("tica")
    if settings.reweight:
        return _unless_flawed(partial(fit, "reversible-koopman")) or fit("koopman")
    with collecting_warnings(mute=True) as notes:
        model = fit("tica")
    if settings.symmetric:
        longest = _frames_in_a_run(moments) * moments.time_step / _RUN_IN_TIMESCALES
        model = model.doubting([_STARTS_UNKNOWN if time > longest else None for time in model.timescales])
    elif _is_off_equilibrium(model.fitted, moments) or _oscillates(model.fitted, moments, epsilon):
        if not shrinkage:
            return fit("koopman")
        model = model.doubting([_OFF_EQUILIBRIUM] * len(model.timescales))
    for note in notes:
        warn(note)
    return model


def _like(resample: Moments, whole: Moments) -> Moments:
    """Take the same features and view of the whole as were taken of a resample."""
    settings = moments_settings(resample)
    if resample.feature_names != whole.feature_names:
        whole = whole.select(np.array([whole.feature_names.index(name) for name in resample.feature_names]))
    return whole.equilibrium if settings.equilibrium else whole


def _unless_flawed(fit: Callable[[], Model]) -> Model | None:
    """Return None if the weights are refused, or spoil the covariance."""
    with collecting_warnings(mute=True) as notes, suppress(InputError):
        model = fit()
        return None if notes else model
    return None


def _frames_in_a_run(moments: Moments) -> float:
    ledger = moments.record.ledger
    return ledger.n_frames / len(ledger.inputs)


def _is_off_equilibrium(model: Model, moments: Moments) -> bool:
    """Tell whether the Koopman model within TICA's slowest modes has other timescales, by more than chance."""
    pairs, modes = moments[model.lag], model.eigenvectors[:, :_MODES]
    times = np.nan_to_num(implied(model.eigenvalues[:_MODES], model.lag, reversible=True), posinf=np.inf)
    try:
        values = np.linalg.eigvals(Regression.of(pairs.projected(modes)).operator)
    except InputError:  # the modes do not vary among the earlier frames: all runs start alike, and give one pair
        return False
    others = np.sort(implied(values, model.lag, reversible=False))[::-1]
    times, length = times[: len(others)], _frames_in_a_run(moments)
    with np.errstate(divide="ignore", invalid="ignore"):
        # At equilibrium the two differ through the squares of the modes at the two ends of each run.
        by_chance = times / length * np.sqrt(-np.expm1(-2 * length / times) / len(moments.record.ledger.inputs))
        differs = np.abs(np.log(others / times)) > np.clip(_SURE * by_chance, *_TOLERANCE)
    return bool((differs & (np.fmax(times, others) > model.lag)).any())


def _has_asymmetry(pairs: PairMoments) -> bool:
    """Tell, without a solve, whether some feature surely leads another."""
    lagged, spread = pairs.cov_0t, np.sqrt(np.where(pairs.varying(), np.abs(np.diagonal(pairs.cov_00)), np.inf))
    return bool((np.abs(lagged - lagged.T) / spread / spread[:, None]).max() / 2 > _TURNING + 4 / pairs.n_pairs**0.5)


def _oscillates(model: Model, moments: Moments, epsilon: float) -> bool:
    """Tell whether a lasting mode turns so fast that TICA, which sees only the real part, passes over it."""
    if not _has_asymmetry(moments[model.lag]):
        return False
    with collecting_warnings(mute=True):
        values = koopman(moments, model.lag, dim=min(_MODES, model.rank), epsilon=epsilon).eigenvalues
    return bool(((np.abs(values.imag) > _TURNING) & (np.abs(values) > np.exp(-1))).any())
