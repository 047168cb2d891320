"""The quantities of DGA, each from `(moments, lag)`. No frames are read. `lag` may be left out if there is only one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..base.errors import InputError, collecting_warnings, warn
from ..base.estimates import Estimated, Estimates
from ..base.facts import RECYCLED
from ..base.options import check_choice
from ..engine.batch import GAPS
from ..engine.resampling.bootstrap import Bootstrap, bootstrap
from ..engine.store.result import NeedsOwnWeights, Resample
from . import galerkin, memory
from .bundles import Bundle, step_name
from .estimates import scalar_estimates
from .functions import Solution
from .moments import DgaMoments, require_dga
from .setup import BACKWARD_PROBLEMS

_MOST_GAPS = 0.01  # of the frames; each gap in an observable repeats the value before it


def _weighted(moments: DgaMoments, name: str, lag: int) -> Bundle:
    """Return a sum of the second pass. If that pass was skipped, solving for what it lacked tells why."""
    if f"weighted {name}/{lag}" not in moments.terms:
        stationary(moments, lag)
        if name == "flux":
            committor(moments, lag)
    return moments.term(f"weighted {name}", lag)


def _solved(moments: DgaMoments, problem: str, lag: int) -> memory.Solved:
    """Return the coefficients of a stopped problem, and the corrections of its memory."""
    setup, backwards = moments.setup, problem in BACKWARD_PROBLEMS
    term = partial(_weighted if backwards else DgaMoments.term, moments)
    needs_constant = setup.has_one_basis and not backwards and "guess" not in setup.roles
    plain = galerkin.solve_stopped(term(problem, lag), problem, lag, moments.time_step, needs_constant)
    if not setup.memory_terms:
        return memory.Solved(plain, np.zeros((0, len(plain))))
    sums = [term(step_name(problem, step, setup.n_steps), lag) for step in range(1, setup.n_steps + 1)]
    carried = [term(f"{problem} carried {step}", lag) for step in range(1, setup.n_steps)] if backwards else None
    return memory.solve_stopped(sums, carried, plain, moments.time_step)


def _solve(moments: DgaMoments, problem: str, lag: int, low: float = -math.inf, high: float = math.inf) -> Solution:
    """Solve a problem whose true solution lies between `low` and `high`."""
    coefficients, record = _solved(moments, problem, lag).coefficients, moments.record
    clock = (record.dt is not None, record.unit)
    return Solution(moments.setup, problem, coefficients, low=low, high=high, clock=clock)


def _solved_weights(moments: DgaMoments, lag: int) -> tuple[memory.Solved, np.ndarray | None]:
    """Return the coefficients of π with their corrections, and for a smooth basis the mean they are centred on."""
    n_steps = moments.setup.n_steps
    plain, mean = galerkin.stationary(moments.term("whole", lag), lag)
    if n_steps == 1:
        return memory.Solved(plain, np.zeros((0, len(plain)))), mean
    sums = [moments.term(step_name("whole", step, n_steps), lag) for step in range(1, n_steps + 1)]
    return memory.solve_stationary(sums, plain), mean


def _approximated(moments: DgaMoments) -> Resample | None:
    """Return the resample that these sums are of, if it is to do without weights of its own.

    A passage time hardly depends on π, which only averages it within the other state. The rate is one over the
    passage time from where paths enter A, and the flux one over the time there and back, so both vary as those do.
    """
    resample = moments.resample
    if resample is None or resample.has_own_weights or not resample.may_approximate:
        return None
    resample.approximation = "resamples keep the stationary weights of all the data, and rates vary as 1 / MFPT"
    return resample


def _passages(moments: DgaMoments, lag: int | None) -> tuple[float, float]:
    return mfpt(moments, lag, to="B", start="A"), mfpt(moments, lag, to="A", start="B")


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
    return _solve(moments, "committor", lag, low=0, high=1)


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
    return _solve(moments, "backward", lag, low=0, high=1)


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
    solution = _solve(moments, f"mfpt_{to}", lag, low=0)
    if start is None:
        return solution
    moments._require("stationary", lag)
    if _approximated(moments):
        moments = moments.with_resample(None)
    sums = _weighted(moments, f"mfpt_{to}", lag)
    if not sums["weight"] > 0:
        raise InputError(f"State {start} has no stationary weight: runs leave it but none enters it. Add runs that do.")
    return galerkin.evaluate(sums, solution.coefficients) / float(sums["weight"])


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
    if moments.facts.recycled:
        warn(f"These are not the weights of equilibrium: {RECYCLED}")
    solved, mean = _solved_weights(moments, lag)
    return Solution(moments.setup, "whole", solved.coefficients, mean)


@dataclass(frozen=True, repr=False)
class Rate(Estimated):
    """How often the system goes from A to B, per unit of `dt`, or else per stored frame.

    Attributes
    ----------
    flux : float
        Transitions per unit of all time.
    rate : float
        The rate constant: transitions per unit of the time spent having last been in A.
    unit : str
        The unit of time.
    """

    flux: float
    rate: float
    unit: str

    @property
    def reverse(self) -> float:
        """The rate constant from B to A. It is NaN if walkers were recycled, since none then goes back."""
        time_from_b = 1 / self.flux - 1 / self.rate  # for each transition
        return 1 / time_from_b if time_from_b > 0 else math.nan

    @property
    def estimates(self) -> Estimates:
        return scalar_estimates({"flux": self.flux, "rate": self.rate, "reverse_rate": self.reverse}, self.unit)

    def _title(self) -> str:
        return "Rate"


class RecycledRate(Rate):
    reverse = math.nan


def rate(moments: DgaMoments, lag: int | None = None) -> Rate:
    """Return the reactive flux and the rate constant from A to B.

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
    if moments.setup.averages_passage and (resample := _approximated(moments)):
        whole, (there, back) = resample.of_whole(("rate", lag), lambda sums: (rate(sums, lag), _passages(sums, lag)))
        own_there, own_back = _passages(moments, lag)
        time_from_a, time_from_b = own_there / there / whole.rate, own_back / back * (1 / whole.flux - 1 / whole.rate)
        return replace(whole, flux=1 / (time_from_a + time_from_b), rate=1 / time_from_a)
    flux = _weighted(moments, "flux", lag)
    origin = _weighted(moments, "origin", lag)
    backward, corrections = _solved(moments, "backward", lag)
    transitions = galerkin.evaluate(flux, backward)
    for step, correction in enumerate(corrections, start=1):
        transitions += galerkin.evaluate(
            _weighted(moments, f"flux of correction {step}", lag), correction, with_guess=False
        )
    transitions /= moments.time_step
    time_from_a = galerkin.evaluate(origin, backward)
    if not (transitions > 0 and time_from_a > 0):
        raise InputError(
            f"At lag {lag} the data gives no positive flux from A to B: "
            "no chain of pairs leads from A to B and back, or the basis is too poor. "
            "Add runs between the states."
        )
    kind = RecycledRate if moments.facts.recycled else Rate
    return kind(flux=transitions / float(origin["weight"]), rate=transitions / time_from_a, unit=moments.time_unit)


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
    sums = _weighted(moments, "observables", lag)
    times = moments.time_step * galerkin.integrated_times(moments.term("whole", lag), sums)
    if moments.terms.get(f"{GAPS}observables/0", 0) > _MOST_GAPS * moments.record.ledger.n_frames:
        warn(f"The observables have gaps in over {_MOST_GAPS:.0%} of the frames, so their times are NaN. Mend them.")
        return np.full(times.shape, np.nan)
    return times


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
    return _solve(moments, "general", lag)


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
    return _solve(moments, "adjoint", lag)


def scalars(moments: DgaMoments, lag: int | None) -> dict[str, float]:
    """Return every quantity of these moments that is one number."""
    found: dict[str, float] = {}
    if "rate" in moments.quantities:
        forth = rate(moments, lag)
        found |= {"flux": forth.flux, "rate": forth.rate}
    if moments.setup.averages_passage:
        found["mfpt_A_to_B"], found["mfpt_B_to_A"] = _passages(moments, lag)
    if "autocorrelation_time" in moments.quantities:
        for index, time in enumerate(autocorrelation_time(moments, lag)):
            found[f"autocorrelation_time_{index}"] = float(time)
    if "rate" in found and not moments.facts.recycled:
        found["reverse_rate"] = forth.reverse
    return found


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


def solved_for_second_pass(moments: DgaMoments, lag: int) -> tuple[dict[str, np.ndarray | None], list[str]]:
    """Return what the second pass needs at a lag, as far as it can be solved, and why the rest cannot."""
    found: dict[str, np.ndarray | None] = {}
    try:
        with collecting_warnings(mute=True):  # each is said when that quantity is asked for
            density, mean = _solved_weights(moments, moments._require("stationary", lag))
            found["stationary"] = density.coefficients
            found["mean"] = mean
            if moments.setup.memory_terms:
                found["stationary memory"] = density.corrections
            if "autocorrelation_time" in moments.quantities:
                visits = moments.term("visits", lag)
                found["offsets"] = visits["observables"] / visits["frames"]
            if "rate" in moments.quantities:
                forward = _solved(moments, "committor", moments._require("committor", lag, states="AB"))
                found["committor"] = forward.coefficients
                if moments.setup.memory_terms:
                    found["committor memory"] = forward.corrections
    except InputError as error:
        return found, [str(error)]
    return found, []
