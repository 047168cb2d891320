"""The mean squared step of a committor: a score that compares bases on short runs.

Of all functions that are 0 on A and 1 on B, the committor of a reversible process changes least over a lag, on
average over starts at equilibrium.
"""

from __future__ import annotations

from typing import Unpack

import numpy as np

from ..base.errors import InputError, collecting_warnings
from ..base.options import check_integer
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..data.views import Central, Mapped
from ..engine.batch import Batch, PairRuns
from ..engine.options import StreamOptions, documents_run_options
from ..engine.passes.averages import Tally, stream, weighted_mean
from ..engine.passes.setup import PerFrame
from ..engine.passes.weights import weight_sources
from ..engine.resampling.splits import held_out_folds, split
from ..engine.store.result import check_folds
from .functions import Solution, look_up
from .moments import DgaMoments
from .setup import states_of_labels
from .solving import solved

_UNKNOWN = 0.5  # the committor in a state about which the training data says nothing
_MOST_SPLITS = 5


@documents_run_options()
def mean_squared_step(
    committor: Solution, data: DataLike, lag: int, *, weights: PerFrame | None = None, **options: Unpack[StreamOptions]
) -> float:
    """Score a committor q by the mean of (q(t + lag) − q(t))², which at equilibrium is least for the true one.

    Parameters
    ----------
    committor : Solution
        From `committor` or `backward_committor`. Where it is NaN, it counts as one half.
    data : Trajectories, or anything that `koopstream.open` takes
        Runs that were not used for it. One pair in a run is enough.
    lag : int
        In frames after the stride. Scores compare only at one lag, on the same data and states.
    weights : data or function of frames, optional
        As for `koopstream.accumulate`. For runs that start far from equilibrium, give the stationary weights, such as
        `dga.stationary(sums)`; without them, a committor that is flat where the runs crowd can beat the true one.

    Returns
    -------
    float
        The score. Lower is better.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> A, B = ks.dga.Range(0, high=0.6), ks.dga.Range(0, low=1.4)
    >>> sums = ks.dga.accumulate(data[:10], ks.basis.Bins(20, (0, 2)), lags=1, A=A, B=B)
    >>> round(ks.dga.mean_squared_step(ks.dga.committor(sums), data[10:], lag=1), 3)
    0.003
    """
    if not isinstance(committor, Solution) or committor.problem not in ("committor", "backward"):
        raise InputError("mean_squared_step takes the function from dga.committor.")
    committor = committor.fitted
    data, lag = as_trajectories(data), check_integer("lag", lag)
    embedded = data.with_source(committor(data).source.inner)  # the frames as it sees them, with any delay

    def defined(frames: np.ndarray) -> np.ndarray:
        return np.nan_to_num(committor.evaluate(frames), nan=_UNKNOWN)

    def summary(batch: Batch, runs: PairRuns, of_pairs: np.ndarray) -> float:
        values = batch.values("committor")[:, 0]
        return float(of_pairs @ (runs.at_later(values) - runs.at_earlier(values)) ** 2)

    extras = weight_sources(data, weights)
    if embedded.lengths != data.lengths:  # as in `accumulate`, a delayed frame has the weight of its central one
        extras = {role: Central(source, committor.setup.delay) for role, source in extras.items()}
    extras["committor"] = Mapped(embedded.source, defined, "committor")
    return float(weighted_mean(stream(embedded, extras, Tally([lag], summary), "Score", options), lag))


def held_out_steps(moments: DgaMoments, lag: int) -> np.ndarray:
    """Return the score on each of a few splits of the stored folds, with the committor of the others."""
    setup = moments.setup
    if not setup.indicator or "guess" in setup.roles or not {"committor", "stationary"} <= set(setup.quantities):
        raise InputError(
            "A store gives it only for a basis of states with no guess, and with committor and stationary among its "
            "quantities. For others, hold runs out and use, in Python, dga.mean_squared_step."
        )
    n_folds, scores = check_folds(moments, "The held-out score", lag), []
    for held_out in held_out_folds(n_folds, min(n_folds, _MOST_SPLITS)):
        train, test = split(moments, held_out)
        with collecting_warnings(mute=True):
            coefficients = solved(train, "committor", train._require("committor", lag, states="AB")).coefficients
        sums = test.term("whole", lag)
        pairs, labels = sums.matrix(sums.size).tocoo(), np.arange(sums.size)
        in_a, in_b = states_of_labels(labels)
        values = np.where(in_a | in_b, in_b, np.nan_to_num(look_up(coefficients, labels), nan=_UNKNOWN).clip(0, 1))
        scores.append(pairs.data @ (values[pairs.col] - values[pairs.row]) ** 2 / pairs.data.sum())
    return np.array(scores)
