"""The quantities of DGA, each from `(moments, lag)`. No frames are read. `lag` may be left out if there is only one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError, warn
from ..base.estimates import Estimate
from ..base.facts import Doubt
from ..base.options import check_choice
from ..engine.batch import GAPS
from ..engine.resampling.bootstrap import Bootstrap, bootstrap
from ..engine.store.result import NeedsOwnWeights
from . import galerkin
from .checks import checked_passage, checked_rate, doubt_of_basis, doubt_of_motion
from .doubts import MANY_GAPS
from .estimates import Rate, row_of
from .functions import Solution
from .moments import DgaMoments, require_dga
from .setup import BACKWARD_PROBLEMS
from .solving import passage, solved, solved_weights, weighted

_MOST_GAPS = 0.01  # of the frames; each gap in an observable repeats the value before it


def _say_why(what: str, doubt: Doubt | None) -> None:
    """A plain number has no place for its doubt, and a function's may be written to a file unread."""
    if doubt:
        warn(f"The {what} is withheld, as NaN, since {doubt}")


def _solve(moments: DgaMoments, problem: str, lag: int, low: float = -math.inf, high: float = math.inf) -> Solution:
    """Solve a problem whose true solution lies between `low` and `high`."""
    found, record = solved(moments, problem, lag), moments.record
    if problem.startswith("mfpt_"):
        scale, doubt = checked_passage(moments, lag, problem.removeprefix("mfpt_"), found)
    else:
        scale, doubt = 1.0, doubt_of_motion(moments, problem, lag) or doubt_of_basis(moments, problem, lag, found)
        if problem in BACKWARD_PROBLEMS:  # which are weighted by π
            doubt = doubt or doubt_of_basis(moments, "whole", lag)
    clock = (record.dt is not None, record.unit)
    return Solution(moments.setup, problem, found.coefficients, None, low, high, clock, scale, doubt)


def _told(solution: Solution) -> Solution:
    _say_why(solution._name, solution.doubt)
    return solution


def _passage_row(moments: DgaMoments, lag: int, target: str) -> Estimate:
    solution = _solve(moments, f"mfpt_{target}", lag)
    time = solution.scale * passage(moments, lag, target, solution.coefficients)
    return row_of("mfpt_A_to_B" if target == "B" else "mfpt_B_to_A", time, moments.time_unit, solution.doubt)


def _autocorrelation_rows(moments: DgaMoments, lag: int) -> dict[str, Estimate]:
    frames = galerkin.integrated_times(moments.term("whole", lag), weighted(moments, "observables", lag))
    times = {f"autocorrelation_time_{index}": moments.time_step * time for index, time in enumerate(frames.tolist())}
    has_gaps = moments.terms.get(f"{GAPS}observables/0", 0) > _MOST_GAPS * moments.record.ledger.n_frames
    doubt = doubt_of_motion(moments, "whole", lag) or doubt_of_basis(moments, "whole", lag)
    doubt = doubt or (MANY_GAPS if has_gaps and moments.is_judged else None)
    return {key: row_of(key, time, moments.time_unit, doubt) for key, time in times.items()}


def committor(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Solve for the probability of reaching B before A.

    Parameters
    ----------
    moments : DgaMoments
        From `koopstream.dga.accumulate`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.

    Returns
    -------
    Solution
        A function of frames, clipped to [0, 1].

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> A, B = ks.dga.Range(0, high=0.6), ks.dga.Range(0, low=1.4)
    >>> sums = ks.dga.accumulate(data, ks.basis.Bins(20, (0, 2)), lags=1, A=A, B=B)
    >>> ks.dga.committor(sums)(np.array([0.5, 1.05, 1.5])).round(1)
    array([0. , 0.7, 1. ])
    """
    lag = require_dga(moments)._require("committor", lag, states="AB")
    return _told(_solve(moments, "committor", lag, low=0, high=1))


def backward_committor(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Solve for the probability, in equilibrium, of having come from A and not from B.

    Parameters
    ----------
    moments : DgaMoments
        From `koopstream.dga.accumulate`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.

    Returns
    -------
    Solution
        A function of frames, clipped to [0, 1]. For a reversible process it is 1 − the committor.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> A, B = ks.dga.Range(0, high=0.6), ks.dga.Range(0, low=1.4)
    >>> sums = ks.dga.accumulate(data, ks.basis.Bins(20, (0, 2)), lags=1, A=A, B=B)
    >>> ks.dga.backward_committor(sums)(np.array([0.5, 1.05, 1.5])).round(1)
    array([1. , 0.3, 0. ])
    """
    lag = require_dga(moments)._require("backward_committor", lag, states="AB")
    return _told(_solve(moments, "backward", lag, low=0, high=1))


def mfpt(moments: DgaMoments, lag: int | None = None, *, to: str = "A", start: str | None = None) -> Any:
    """Solve for the mean first-passage time to a state.

    Parameters
    ----------
    moments : DgaMoments
        From `koopstream.dga.accumulate`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.
    to : {"A", "B"}
        The state to reach.
    start : {"A", "B"}, optional
        The other state, to average the time over its equilibrium.

    Returns
    -------
    Solution or float
        A function of frames, or with `start` a number. Times are in the unit of `dt`, or else in stored frames.
        They are corrected as the `rate` is, and are NaN if they are withheld.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> A, B = ks.dga.Range(0, high=0.6), ks.dga.Range(0, low=1.4)
    >>> sums = ks.dga.accumulate(data, ks.basis.Bins(20, (0, 2)), lags=1, A=A, B=B)
    >>> round(ks.dga.mfpt(sums, to="B", start="A"), 1)
    0.2
    """
    require_dga(moments)
    target = check_choice("to", to, ("A", "B"))
    other = "B" if target == "A" else "A"
    origin = check_choice("start", start, (None, other))
    lag = moments._require("mfpt", lag, states=target + (origin or ""))
    if start is None:
        return _told(_solve(moments, f"mfpt_{target}", lag, low=0))
    row = _passage_row(moments, moments._require("stationary", lag), target)
    _say_why(row.label + f", which is {row.text}," * (row.low > 0), row.doubt)
    return row.value


def stationary(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Solve for the weight that turns the sampled distribution into the stationary one.

    Parameters
    ----------
    moments : DgaMoments
        From `koopstream.dga.accumulate`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.

    Returns
    -------
    Solution
        A function of frames, whose mean over the frames that start a window is 1.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(), dt=0.002)  # short runs that start in one well
    >>> weight = ks.dga.stationary(ks.dga.accumulate(data, ks.basis.Bins(10, (0, 2)), lags=1))
    >>> weight(np.array([0.5, 1.5])) > 1  # the second well was sampled too little
    array([False,  True])
    """
    lag = require_dga(moments)._require("stationary", lag)
    found, mean = solved_weights(moments, lag)
    doubt = doubt_of_motion(moments, "whole", lag) or doubt_of_basis(moments, "whole", lag, found)
    return _told(Solution(moments.setup, "whole", found.coefficients, mean, doubt=doubt))


def rate(moments: DgaMoments, lag: int | None = None) -> Rate:
    """Return the reactive flux and the rate constant from A to B.

    With a poor basis or a short lag, recrossings look like transitions. Unless `memory_terms` was given, the rate is
    checked against the transitions that the runs make in longer windows, and is corrected or withheld where those
    disagree.

    Parameters
    ----------
    moments : DgaMoments
        From `koopstream.dga.accumulate`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.

    Returns
    -------
    Rate
        With `flux`, `rate` and its `reverse`, per unit of `dt`, or else per stored frame.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> A, B = ks.dga.Range(0, high=0.6), ks.dga.Range(0, low=1.4)
    >>> sums = ks.dga.accumulate(data, ks.basis.Bins(20, (0, 2)), lags=1, A=A, B=B)
    >>> round(ks.dga.rate(sums).rate, 1)
    4.5
    """
    lag = require_dga(moments)._require("rate", lag, states="AB")
    return checked_rate(moments, lag)


def autocorrelation_time(moments: DgaMoments, lag: int | None = None) -> np.ndarray:
    """Return the integrated autocorrelation time, dt · (1 + 2 Σ correlation), of each observable.

    Parameters
    ----------
    moments : DgaMoments
        Accumulated with `observables=`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.

    Returns
    -------
    ndarray of shape (observables,)
        In the unit of `dt`, or else in stored frames.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> sums = ks.dga.accumulate(data, ks.basis.Bins(20, (0, 2)), lags=1, observables=lambda frames: frames)
    >>> ks.dga.autocorrelation_time(sums).round(1)
    array([0.3])
    """
    lag = require_dga(moments)._require("autocorrelation_time", lag)
    rows = list(_autocorrelation_rows(moments, lag).values())
    _say_why("autocorrelation time", rows[0].doubt)
    return np.array([row.value for row in rows])


def solve(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Solve 𝓛g = `source` in `domain`, with g = `boundary` outside it: (33) of Thiede et al. (2019).

    𝓛 is the generator of the dynamics, per unit of `dt`, or else per stored frame.

    Parameters
    ----------
    moments : DgaMoments
        Accumulated with `domain=`, and with `source=` or `boundary=`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.

    Returns
    -------
    Solution
        The function of frames g.

    Examples
    --------
    A source of −1 gives the mean time to leave the domain.

    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> sums = ks.dga.accumulate(data, ks.basis.Bins(20, (0, 2)), lags=1, domain=ks.dga.Range(0, high=1.4), source=-1)
    >>> ks.dga.solve(sums)(np.array([0.5, 1.5])).round(1)
    array([0.2, 0. ])
    """
    lag = require_dga(moments)._require("solve", lag)
    return _told(_solve(moments, "general", lag))


def solve_adjoint(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Like `solve`, for the process run backwards in equilibrium: (34) of Thiede et al. (2019), with the weight π.

    Parameters
    ----------
    moments : DgaMoments
        Accumulated with `domain=`, and with `source=` or `boundary=`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.

    Returns
    -------
    Solution
        The function of frames g.

    Examples
    --------
    A source of −1 gives the mean time since the domain was entered.

    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> sums = ks.dga.accumulate(data, ks.basis.Bins(20, (0, 2)), lags=1, domain=ks.dga.Range(0, high=1.4), source=-1)
    >>> ks.dga.solve_adjoint(sums)(np.array([0.5, 1.5])).round(1)
    array([0.2, 0. ])
    """
    lag = require_dga(moments)._require("solve_adjoint", lag)
    return _told(_solve(moments, "adjoint", lag))


def scalar_rows(moments: DgaMoments, lag: int | None) -> dict[str, Estimate]:
    """Return every quantity of these moments that is one number, by its key in JSON."""
    found: dict[str, Estimate] = {}
    if "rate" in moments.quantities:
        found["flux"], found["rate"], reverse = rate(moments, lag).estimates
    if moments.setup.averages_passage:
        lag = moments._require("mfpt", lag, states="AB")
        found["mfpt_A_to_B"], found["mfpt_B_to_A"] = (_passage_row(moments, lag, target) for target in "BA")
    if "autocorrelation_time" in moments.quantities:
        found |= _autocorrelation_rows(moments, moments._require("autocorrelation_time", lag))
    if "rate" in found:
        found["reverse_rate"] = reverse
    return found


def scalars(moments: DgaMoments, lag: int | None) -> dict[str, float]:
    return {key: row.value for key, row in scalar_rows(moments, lag).items()}


def resampled_scalars(moments: DgaMoments, lags: Sequence[int], **options: Any) -> Bootstrap:
    """Resample the `scalars` at some lags: exactly with the `data`, and else approximately."""

    def statistic(sample: DgaMoments) -> list[list[float]]:
        return [list(scalars(sample, lag).values()) for lag in lags]

    try:
        return bootstrap(statistic, moments, approximate=True, **options)
    except NeedsOwnWeights:
        raise InputError(
            "Without the passage times both ways, or with observables, intervals need the data again. Accumulate with "
            "mfpt among the quantities=, or give the frames: koopstream fit STORE INPUTS --bootstrap 100"
        ) from None
