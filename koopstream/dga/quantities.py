"""The quantities of DGA, each from `(moments, lag)`. No frames are read. `lag` may be left out if there is only one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import InputError, noting
from ..base.options import one_of
from ..moments.result import record_of, term_of, terms_of, time_step_of
from . import galerkin
from .bundles import Bundle
from .functions import Solution
from .moments import DgaMoments, require_dga
from .setup import BACKWARD_PROBLEMS


def _weighted(moments: DgaMoments, name: str, lag: int) -> Bundle:
    """Return a sum of the second pass. If that pass was skipped, solving for what it lacked tells why."""
    if f"weighted {name}/{lag}" not in terms_of(moments):
        stationary(moments, lag)
        if name == "flux":
            committor(moments, lag)
    return term_of(moments, f"weighted {name}", lag)


def _solve(moments: DgaMoments, problem: str, lag: int, low: float = -math.inf, high: float = math.inf) -> Solution:
    """Solve a problem whose true solution lies between `low` and `high`."""
    backwards = problem in BACKWARD_PROBLEMS
    sums = _weighted(moments, problem, lag) if backwards else term_of(moments, problem, lag)
    setup = moments._setup
    needs_constant = setup.has_one_basis and not backwards and "guess" not in setup.roles
    coefficients = galerkin.solve_stopped(sums, problem, lag, time_step_of(moments), needs_constant)
    record = record_of(moments)
    return Solution(setup, problem, coefficients, low=low, high=high, clock=(record.dt is not None, record.unit))


def committor(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Return the probability of reaching B before A, as a function of frames."""
    lag = require_dga(moments)._require("committor", lag, states="AB")
    return _solve(moments, "committor", lag, low=0, high=1)


def backward_committor(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Return the probability, in equilibrium, of having come from A and not from B, as a function of frames."""
    lag = require_dga(moments)._require("backward_committor", lag, states="AB")
    return _solve(moments, "backward", lag, low=0, high=1)


def mfpt(moments: DgaMoments, lag: int | None = None, *, to: str = "A", start: str | None = None) -> Any:
    """Return the mean first-passage time to a state, as a function of frames.

    With `start`, the other state, return a number: its equilibrium average over that state.
    """
    require_dga(moments)
    target = one_of("to", to, ("A", "B"))
    other = "B" if target == "A" else "A"
    origin = one_of("start", start, (None, other))
    lag = moments._require("mfpt", lag, states=target + (origin or ""))
    solution = _solve(moments, f"mfpt_{to}", lag, low=0)
    if start is None:
        return solution
    moments._require("stationary", lag)
    sums = _weighted(moments, f"mfpt_{to}", lag)
    if not sums["weight"] > 0:
        raise InputError(f"State {start} has no stationary weight: runs leave it but none enters it. Add runs that do.")
    return galerkin.evaluate(sums, solution.coefficients) / float(sums["weight"])


def stationary(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Return the weight that turns the sampled distribution into the stationary one, as a function of frames."""
    lag = require_dga(moments)._require("stationary", lag)
    coefficients, mean = galerkin.stationary(term_of(moments, "whole", lag), lag)
    return Solution(moments._setup, "whole", coefficients, mean)


@dataclass(frozen=True)
class Rate:
    """`flux` is transitions from A to B per unit of time, and `rate` per unit of time spent last in A."""

    flux: float
    rate: float


def rate(moments: DgaMoments, lag: int | None = None) -> Rate:
    """Return the reactive flux and the rate constant from A to B."""
    lag = require_dga(moments)._require("rate", lag, states="AB")
    flux = _weighted(moments, "flux", lag)
    origin = _weighted(moments, "origin", lag)
    backward = backward_committor(moments, lag).coefficients
    transitions = galerkin.evaluate(flux, backward) / time_step_of(moments)
    time_from_a = galerkin.evaluate(origin, backward)
    if not (transitions > 0 and time_from_a > 0):
        raise InputError(
            f"At lag {lag} the data gives no positive flux from A to B: "
            "no chain of pairs leads from A to B and back, or the basis is too poor. "
            "Add runs between the states."
        )
    return Rate(flux=transitions / float(origin["weight"]), rate=transitions / time_from_a)


def autocorrelation_time(moments: DgaMoments, lag: int | None = None) -> np.ndarray:
    """Return the integrated autocorrelation time, dt · (1 + 2 Σ correlation), of each observable."""
    lag = require_dga(moments)._require("autocorrelation_time", lag)
    sums = _weighted(moments, "observables", lag)
    return time_step_of(moments) * galerkin.integrated_times(term_of(moments, "whole", lag), sums, lag)


def solve(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Return g with 𝓛g = `source` in `domain` and g = `boundary` outside it: (33) of Thiede et al. (2019)."""
    lag = require_dga(moments)._require("solve", lag)
    return _solve(moments, "general", lag)


def solve_adjoint(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Like `solve`, for the process run backwards in equilibrium: (34), with the weight π."""
    lag = require_dga(moments)._require("solve_adjoint", lag)
    return _solve(moments, "adjoint", lag)


def estimates(moments: DgaMoments, lag: int) -> tuple[dict[str, np.ndarray | None], list[str]]:
    """Return what the second pass needs at a lag, as far as it can be solved, and why the rest cannot."""
    found: dict[str, np.ndarray | None] = {}
    try:
        with noting(mute=True):  # each is said when that quantity is asked for
            density = stationary(moments, lag)
            found["stationary"] = density.coefficients
            found["mean"] = density.mean
            if "autocorrelation_time" in moments.quantities:
                visits = term_of(moments, "visits", lag)
                found["offsets"] = visits["observables"] / visits["frames"]
            if "rate" in moments.quantities:
                found["committor"] = committor(moments, lag).coefficients
    except InputError as error:
        return found, [str(error)]
    return found, []


def scalars(moments: DgaMoments, lag: int | None) -> dict[str, float]:
    """Return every quantity of these moments that is one number."""
    found: dict[str, float] = {}
    if "rate" in moments.quantities:
        found.update(vars(rate(moments, lag)))
    if moments._setup.averages_passage:
        found["mfpt_A_to_B"] = mfpt(moments, lag, to="B", start="A")
        found["mfpt_B_to_A"] = mfpt(moments, lag, to="A", start="B")
    if "autocorrelation_time" in moments.quantities:
        for index, time in enumerate(autocorrelation_time(moments, lag)):
            found[f"autocorrelation_time_{index}"] = float(time)
    return found
