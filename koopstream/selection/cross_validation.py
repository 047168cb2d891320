"""Cross-validation: from stored folds, or with the states refitted on each training set."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ..base.display import Described
from ..base.errors import InputError
from ..base.options import real, whole
from ..data.sampling import sample_frames
from ..data.trajectories import Trajectories, source_of, with_source
from ..data.views.as_reader import ViewReader
from ..data.views.stored import Stored
from ..engine.options import StreamOptions
from ..engine.plan import deal
from ..formats.spliced import Part, SplicedReader
from ..models.msm import msm
from ..moments.ledger import Stretches
from ..moments.result import Result, check_folds, settings_of, stored_lag, sum_of_folds
from ..opening import as_trajectories
from ..opening.inputs import DataLike
from ..passes.count import count
from ..passes.setup import PerFrame
from .estimators import Estimator, fit, warning_once
from .scores import SCORES


@dataclass(frozen=True, eq=False, repr=False)
class Scores(Described):
    """Scores on the training and on the test data: (splits,), or (candidates, splits) where several were tried."""

    train: np.ndarray
    test: np.ndarray
    score: str
    option: str = ""  # what the candidates are values of
    candidates: tuple[Any, ...] = ()
    shared_weights: bool = False

    @property
    def ranking(self) -> list[tuple[Any, float]]:
        """The candidates with their mean test scores, best first."""
        if not self.candidates:
            raise InputError(
                "Only one setting was scored. Compare several with over=, such as over={'rho': [1e-4, 1e-3]}."
            )
        return sorted(zip(self.candidates, self.test.mean(axis=1).tolist(), strict=True), key=lambda item: -item[1])

    @property
    def best(self) -> Any:
        return self.ranking[0][0]

    def _title(self) -> str:
        return f"Cross-validated {self.score} over {self.test.shape[-1]} splits"

    def _facts(self) -> dict[str, str]:
        names = [f"{self.option} {candidate}" for candidate in self.candidates] or ["score"]
        facts = {
            name: f"train {train.mean():.5f}, test {test.mean():.5f} ± {test.std():.5f}"
            for name, train, test in zip(names, np.atleast_2d(self.train), np.atleast_2d(self.test), strict=True)
        }
        note = "The folds share Koopman weights from all the data, which flatters the test scores a little."
        return facts | ({"note": note} if self.shared_weights else {})


def _scorer(score: Any) -> Callable[..., float]:
    by_spelling = {name.lower(): function for name, function in SCORES.items()}
    found = score if callable(score) else by_spelling.get(str(score).lower().replace("-", "").replace("_", ""))
    if found is None:
        raise InputError(f"score must be one of {', '.join(map(repr, SCORES))} or a function; got {score!r}.")
    return found


def _test_sets(n_folds: int, splits: int | None, test_fraction: float | None, seed: int) -> list[np.ndarray]:
    folds = np.arange(n_folds)
    if test_fraction is not None:
        size = min(max(1, round(real("test_fraction", test_fraction, 0, 1) * n_folds)), n_folds - 1)
        random = np.random.default_rng(seed)
        return [random.permutation(n_folds) < size for _ in range(whole("splits", splits or 10))]
    if (splits := whole("splits", n_folds if splits is None else splits, 2)) > n_folds:
        raise InputError(
            f"splits={splits}, but only {n_folds} folds are stored. Use fewer, or accumulate with more folds."
        )
    return [folds % splits == split for split in range(splits)]


@contextmanager
def _naming(tested: np.ndarray) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"With fold {', '.join(map(str, np.flatnonzero(tested)))} held out: {error}") from None


def _split_scores(
    estimator: Estimator, moments: Result, tested: np.ndarray, lag: Any, dim: int, score: Any, **options: Any
) -> tuple[float, float]:
    train, test = (sum_of_folds(moments, part.astype(int).tolist()) for part in (~tested, tested))
    with _naming(tested):
        model = fit(estimator, train, lag, dim, **options)
        return _scorer(score)(model, train, dim), _scorer(score)(model, test, dim)


def _candidates(over: Mapping[str, Any] | None) -> tuple[str, dict[Any, Any]]:
    if over is None:
        return "", {None: None}
    if not isinstance(over, Mapping) or len(over) != 1:
        raise InputError("over takes one option with its values, such as over={'shrinkage': [0, 0.1]}.")
    ((option, values),) = over.items()
    if option in ("lag", "dim"):
        raise InputError(f"Scores at unlike values of {option} do not compare. Choose it with implied_timescales.")
    if isinstance(values, Mapping):
        return option, dict(values)
    return option, {
        tuple(np.ravel(value).tolist()) if isinstance(value, list | np.ndarray) else value: value for value in values
    }


def cross_validate(
    estimator: Estimator,
    moments: Result,
    lag: Any = None,
    *,
    dim: int,
    score: Any = "gmrq",
    splits: int | None = None,
    test_fraction: float | None = None,
    seed: int = 0,
    over: Mapping[str, Any] | None = None,
    **options: Any,
) -> Scores:
    """Fit on some of the stored folds and score on the others. No frames are read.

    Parameters
    ----------
    estimator : function of (moments, lag)
        Such as `tica`. Further keywords go to it.
    dim : int
        The number of modes to score.
    score : {"gmrq", "vamp1", "vamp2", "vampE"} or function of (model, moments, dim)
    splits : int
        By default each fold is left out in turn. With k, split i leaves out the folds i, i + k, ...
    test_fraction : float
        Instead, leave out this share of the folds at random, `splits` times.
    over : dict
        One option and the values to compare, as a list or by name: `{"rho": [1e-4, 1e-3]}`. The
        option "columns" compares feature sets: `{"columns": {"backbone": ["*phi*", "*psi*"], ...}}`.
    """
    if not isinstance(moments, Result):
        raise InputError(f"cross_validate takes an estimator and then moments or counts; got {type(moments).__name__}.")
    _scorer(score)
    longest = (
        max(stored_lag(moments, one) for one in np.ravel(lag).tolist())
        if lag is not None or len(moments.lags) == 1
        else None
    )
    test_sets = _test_sets(check_folds(moments, "Cross-validation", longest), splits, test_fraction, seed)
    option, candidates = _candidates(over)
    if option == "columns" and not hasattr(moments, "select"):
        raise InputError("Counts have no columns to choose among. Compare states with cross_validate_states.")
    rows = []
    with warning_once("cross-validation"):
        for value in candidates.values():
            chosen = moments.select(value) if option == "columns" else moments  # type: ignore[attr-defined]
            given = options | ({option: value} if option not in ("", "columns") else {})
            rows.append([_split_scores(estimator, chosen, tested, lag, dim, score, **given) for tested in test_sets])
    train, test = np.moveaxis(np.array(rows if over else rows[0]), -1, 0)
    name = getattr(score, "__name__", score)
    return Scores(train, test, name, option, tuple(candidates) if over else (), settings_of(moments).reweight is True)


def _training_data(data: Trajectories, stretches: Stretches) -> Trajectories:
    source = source_of(data)
    if (stretches.start == 0).all() and (stretches.stop == source.lengths[stretches.trajectory]).all():
        return data[stretches.trajectory]
    readers = [SplicedReader([Part(ViewReader(source, i), start, stop)], data.names[i]) for i, start, stop in stretches]
    return with_source(data, Stored(readers))


def _refitted(states: Any, training: Trajectories) -> Any:
    if hasattr(states, "predict"):  # one of scikit-learn's
        from sklearn.base import clone

        fitted = clone(states).fit(sample_frames(training, 50_000).astype(float))
        return lambda frames: fitted.predict(frames.astype(float))
    return states.fit(training) if hasattr(states, "fit") else states


def cross_validate_states(
    data: DataLike,
    states: Any,
    lag: int,
    *,
    dim: int,
    folds: int = 5,
    score: Any = "gmrq",
    method: str = "symmetrised",
    weights: PerFrame | None = None,
    **options: Unpack[StreamOptions],
) -> Scores:
    """Cross-validate a way to build states, refitting them on each training set. The data is read for each fold.

    Parameters
    ----------
    states
        Unfitted `koopstream.basis` states such as `KMeans(100)`, a scikit-learn clusterer with `predict`,
        or a fixed function of frames. A dict of those compares them by name.
    method : str
        As for `msm`. The default maximises the score on the training data.
    dim, score, folds, weights, **options
        As for `cross_validate` and `accumulate`.
    """
    data, candidates = as_trajectories(data), states if isinstance(states, Mapping) else {None: states}
    stretches, rows = deal(source_of(data).lengths, whole("folds", folds, 2), whole("lag", lag)), []
    with warning_once("cross-validation"):
        for candidate in candidates.values():
            row, counts, last = [], None, None
            for fold in range(folds):
                fitted = _refitted(candidate, _training_data(data, stretches[stretches.fold != fold]))
                if counts is None or fitted is not last or hasattr(fitted, "fit"):
                    counts, last = count(data, fitted, lag, folds=folds, weights=weights, **options), fitted
                check_folds(counts, "Cross-validation")
                row.append(_split_scores(msm, counts, np.arange(folds) == fold, lag, dim, score, method=method))
            rows.append(row)
    several = isinstance(states, Mapping)
    train, test = np.moveaxis(np.array(rows if several else rows[0]), -1, 0)
    return Scores(train, test, getattr(score, "__name__", score), "states", tuple(candidates) if several else ())
