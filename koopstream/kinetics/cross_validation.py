"""Cross-validation: from stored folds, or with the states fitted again to each training set."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Unpack, cast

import numpy as np

from ..base.errors import InputError
from ..base.estimates import Estimates, Withholding
from ..base.facts import Doubt, refuse_under
from ..base.machine import within_memory
from ..base.options import check_integer
from ..base.progress import showing_progress
from ..base.teams import side_by_side
from ..data.functions import FunctionOfFrames
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..data.sampling import sample_frames
from ..data.trajectories import Trajectories
from ..engine.options import StreamOptions, documents_run_options
from ..engine.passes.setup import PerFrame
from ..engine.resampling.splits import held_out_folds, split, training_data
from ..engine.store.result import Result, check_folds, stored_lag
from ..linear.moments import Moments, moments_settings
from ..markov.count import count
from ..markov.msm import msm
from .estimators import Estimator, LagOrWindow, fit, threads_for_fits, warning_once
from .scores import SCORES, ScoreFunction

_MOST_REFITS = 10_000
_FRAMES_TO_CLUSTER = 50_000  # the sample that a scikit-learn clusterer is fitted to
_SEEN = Doubt(
    "the compression was fitted to some of these runs, so no fold is unseen (data leakage)",
    "a score on runs that were left out of compress",
)


@dataclass(frozen=True, eq=False, repr=False)
class Scores(Withholding):
    """Scores on the training and on the test data, from `cross_validate` or `cross_validate_states`. Higher is better.

    Attributes
    ----------
    train, test : ndarray of shape (splits,) or (candidates, splits)
        With a row for each candidate, where several were tried. `test` is NaN if there is a `doubt`.
    score : str
        The name of the score.
    option : str
        What the candidates are values of.
    candidates : tuple
        The values or names that were compared; empty if there was one setting.
    shared_weights : bool
        Whether the folds share Koopman weights from all the data, so test scores are slightly optimistic.
    shared_compression : bool
        Whether the features come from a compression that saw these runs, so that no fold is unseen.
    doubt : Doubt or None
        Why the test scores are withheld.
    """

    train: np.ndarray
    test: np.ndarray
    score: str
    option: str = ""
    candidates: tuple[Any, ...] = ()
    shared_weights: bool = False
    shared_compression: bool = False
    doubt: Doubt | None = None

    @property
    def ranking(self) -> list[tuple[Any, float]]:
        """The candidates with their mean test scores, best first."""
        if not self.candidates:
            raise InputError(
                "Only one setting was scored. Compare several with over=, such as over={'rho': [1e-4, 1e-3]}."
            )
        refuse_under(self.doubt, "ranking")
        mean_scores = self.test.mean(axis=1).tolist()
        scored = zip(self.candidates, mean_scores, strict=True)
        return sorted(scored, key=lambda pair: -pair[1])

    @property
    def best(self) -> Any:
        """The candidate with the highest mean test score."""
        candidate, _ = self.ranking[0]
        return candidate

    def _title(self) -> str:
        return f"Cross-validated {self.score} over {self.test.shape[-1]} splits"

    @property
    def estimates(self) -> Estimates:
        if not self.candidates:
            return score_estimates(self.test, self.train, self.doubt)
        return Estimates(
            replace(row, index=(candidate,))
            for candidate, test, train in zip(self.candidates, self.test, self.train, strict=True)
            for row in score_estimates(test, train, self.doubt)
        )

    def description(self) -> dict[str, str]:
        estimates, facts = self.estimates, {}
        names = [f"{self.option} {candidate}" for candidate in self.candidates] or ["score"]
        for name, train, test in zip(names, estimates.texts("train_score"), held_out_texts(estimates), strict=True):
            facts[name] = f"train {train}, test {test}"
        facts |= estimates.doubt_lines()
        if self.shared_weights:
            facts["note"] = "The folds share Koopman weights from all the data, so test scores are slightly optimistic."
        return facts


def _without_leaks(scores: Scores) -> Scores:
    return scores.withholding(test=np.nan * scores.test, doubt=_SEEN) if scores.shared_compression else scores


def score_estimates(test: np.ndarray, train: np.ndarray | None = None, doubt: Doubt | None = None) -> Estimates:
    """Return the mean score over some splits, and the spread of the held-out one: its standard deviation."""
    return Estimates(
        () if train is None else Estimates.of("train_score", train.mean(), digits=6),
        Estimates.of("test_score", test.mean(), doubt=doubt, digits=6),
        Estimates.of("test_spread", test.std(), doubt=doubt, digits=2),
    )


def held_out_texts(estimates: Estimates) -> list[str]:
    """Return each held-out score as every route shows it, such as "1.95709 ± 0.0065"."""
    rows = zip(estimates.only("test_score"), estimates.only("test_spread"), strict=True)
    return [score.text if score.doubt else f"{score.text} ± {spread.text}" for score, spread in rows]


class _SplitScores(NamedTuple):
    train: float
    test: float


def train_and_test(rows: list[list[_SplitScores]], several: bool) -> tuple[np.ndarray, np.ndarray]:
    """Turn a row of splits for each candidate into the arrays of `Scores`."""
    table = np.array(rows if several else rows[0])
    train, test = np.moveaxis(table, -1, 0)
    return train, test


def _score_function(score: str | ScoreFunction) -> ScoreFunction:
    if callable(score):
        return score
    spelling = str(score).lower().replace("-", "").replace("_", "")
    for name, function in SCORES.items():
        if name.lower() == spelling:
            return function
    raise InputError(f"score must be one of {', '.join(map(repr, SCORES))} or a function; got {score!r}.")


def score_name(score: str | ScoreFunction) -> str:
    return cast(str, getattr(score, "__name__", score))


def split_scores(
    estimator: Estimator,
    moments: Result,
    held_out: np.ndarray,
    lag: LagOrWindow,
    dim: int,
    score: str | ScoreFunction,
    **options: Any,
) -> _SplitScores:
    train, test = split(moments, held_out)
    try:
        model = fit(estimator, train, lag, dim, **options)
        score_of = _score_function(score)
        return _SplitScores(train=score_of(model, train, dim), test=score_of(model, test, dim))
    except InputError as error:
        folds = ", ".join(map(str, np.flatnonzero(held_out)))
        raise InputError(f"With fold {folds} held out: {error}") from None


def _candidates(over: Mapping[str, Any] | None) -> tuple[str, dict[Any, Any]]:
    """Return the option to vary and its values by label. Without `over`, that is one value of no option."""
    if over is None:
        return "", {None: None}
    if not isinstance(over, Mapping) or len(over) != 1:
        raise InputError("over takes one option with its values, such as over={'shrinkage': [0, 0.1]}.")
    option, values = next(iter(over.items()))
    if option in ("lag", "dim"):
        raise InputError(f"Scores at unlike values of {option} do not compare. Choose it with implied_timescales.")
    if isinstance(values, Mapping):
        return option, dict(values)
    return option, {_label_of(value): value for value in values}


def _label_of(value: object) -> object:
    """Return the value in a form that can be a key."""
    if isinstance(value, list | np.ndarray):
        return tuple(np.ravel(value).tolist())
    return value


def _longest_lag(moments: Result, lag: LagOrWindow) -> int | None:
    """Check the lags that are asked for, and return the longest; None if that is left to the estimator."""
    if lag is None:
        return moments.lags[0] if len(moments.lags) == 1 else None
    return max(stored_lag(moments, one) for one in np.ravel(lag).tolist())


@within_memory()
def cross_validate(
    estimator: Estimator,
    moments: Result,
    lag: LagOrWindow = None,
    *,
    dim: int,
    score: str | ScoreFunction = "gmrq",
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
        Such as `tica` or `msm`.
    moments : Moments or Counts
        Accumulated with `folds=`.
    lag : int or list of int, optional
        A stored lag, or the window of `ivac`. It may be left out if there is only one.
    dim : int
        The number of modes to score.
    score : {"gmrq", "vamp1", "vamp2", "vampE"} or function of (model, moments, dim)
        See `gmrq` and `vamp_score`.
    splits : int, optional
        By default each fold is left out in turn. With k, split i leaves out the folds i, i + k, ...
    test_fraction : float, optional
        Instead, leave out this share of the folds at random, `splits` times (by default, 10).
    seed : int
        For those random splits.
    over : dict, optional
        One option and the values to compare, as a list or by name: `{"rho": [1e-4, 1e-3]}`. The
        option "columns" compares feature sets: `{"columns": {"backbone": ["*phi*", "*psi*"], ...}}`.
    **options
        Passed to the estimator.

    Returns
    -------
    Scores
        With `train` and `test`, and after `over=` also `ranking` and `best`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> basis = data.map(ks.basis.Gaussians(np.linspace(0.2, 1.8, 6), 0.3))
    >>> moments = ks.accumulate(basis, lags=10, folds=5)
    >>> scores = ks.cross_validate(ks.tica, moments, dim=1, over={"columns": {"one": [0], "all": "*"}})
    >>> scores.test.shape, scores.best
    ((2, 5), 'all')
    """
    if not isinstance(moments, Result):
        raise InputError(f"cross_validate takes an estimator and then moments or counts; got {type(moments).__name__}.")
    _score_function(score)  # refuse a misspelt score before any fit
    n_folds = check_folds(moments, "Cross-validation", _longest_lag(moments, lag))
    test_sets = held_out_folds(n_folds, splits, test_fraction, seed)
    option, candidates = _candidates(over)
    if option == "columns" and not isinstance(moments, Moments):
        raise InputError("Counts have no columns to choose among. Compare states with cross_validate_states.")

    rows = []
    with warning_once("cross-validation"):
        for value in candidates.values():
            chosen = moments
            given = dict(options)
            if option == "columns":
                chosen = cast(Moments, moments).select(value)
            elif option != "":
                given[option] = value
            scored = partial(split_scores, estimator, chosen, lag=lag, dim=dim, score=score, **given)
            threads = threads_for_fits(estimator, chosen) if isinstance(score, str) else None
            rows.append(side_by_side(scored, test_sets, threads, "splits"))

    several = over is not None
    train, test = train_and_test(rows, several)
    scores = Scores(
        train=train,
        test=test,
        score=score_name(score),
        option=option,
        shared_compression=moments.facts.seen_by_fit,
        candidates=tuple(candidates) if several else (),
        shared_weights=moments_settings(moments).reweight is True,  # "one-pass" folds have their own
    )
    return _without_leaks(scores)


def _refitted(states: Any, training: Trajectories) -> FunctionOfFrames | None:
    if hasattr(states, "predict"):  # one of scikit-learn's
        from sklearn.base import clone

        fitted = clone(states).fit(sample_frames(training, _FRAMES_TO_CLUSTER).astype(float))
        return lambda frames: fitted.predict(frames.astype(float))
    if hasattr(states, "fit"):
        return states.fit(training)
    return states


@documents_run_options()
@within_memory()
def cross_validate_states(
    data: DataLike,
    states: Any,
    lag: int,
    *,
    dim: int,
    folds: int = 5,
    score: str | ScoreFunction = "gmrq",
    method: str = "symmetrised",
    weights: PerFrame | None = None,
    path_weights: PerFrame | None = None,
    **options: Unpack[StreamOptions],
) -> Scores:
    """Cross-validate a way to build states, refitting them on each training set. The data is read for each fold.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        The frames.
    states : states, clusterer or function of frames, or a dict of those
        Unfitted `koopstream.basis` states such as `KMeans(100)`, a scikit-learn clusterer with `predict`,
        or a fixed function of frames. A dict compares them by name.
    lag : int
        In frames after the stride.
    dim : int
        The number of modes to score.
    folds : int
        The number of parts of the data; each is left out in turn.
    score : str or function
        As for `cross_validate`.
    method : str
        As for `msm`. The default maximises the score on the training data.
    weights, path_weights : data or function of frames, optional
        As for `koopstream.accumulate`.

    Returns
    -------
    Scores
        With `train` and `test`, and for a dict also `ranking` and `best`.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> grids = {"coarse": ks.basis.Bins(3, (0, 2)), "fine": ks.basis.Bins(20, (0, 2))}
    >>> ks.cross_validate_states(data, grids, lag=10, dim=1, folds=2).best
    'fine'
    """
    data = as_trajectories(data)
    several = isinstance(states, Mapping)
    candidates = states if several else {None: states}
    folds, lag = check_integer("folds", folds, 2, _MOST_REFITS), check_integer("lag", lag)

    counts = counted_with = None

    def scored(candidate: Any, held_out: np.ndarray) -> _SplitScores:
        nonlocal counts, counted_with
        fitted = _refitted(candidate, training_data(data, held_out, lag))
        # A fixed function is counted once. What has `fit` may have changed in place.
        if counts is None or fitted is not counted_with or hasattr(fitted, "fit"):
            counts = count(data, fitted, lag, folds=folds, weights=weights, path_weights=path_weights, **options)
            counted_with = fitted
        check_folds(counts, "Cross-validation")
        return split_scores(msm, counts, held_out, lag, dim, score, method=method)

    test_sets = held_out_folds(folds, folds)
    with warning_once("cross-validation"), showing_progress(options.get("progress")):
        rows = [side_by_side(partial(scored, each), test_sets, None, "splits") for each in candidates.values()]

    train, test = train_and_test(rows, several)
    labels = tuple(candidates) if several else ()
    is_shared = counts is not None and counts.facts.seen_by_fit
    return _without_leaks(Scores(train, test, score_name(score), "states", labels, shared_compression=is_shared))
