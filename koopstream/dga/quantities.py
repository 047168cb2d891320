"""The quantities of DGA, each from `(moments, lag)`. No frames are read. `lag` may be left out if there is only one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import InputError, noting
from ..base.options import one_of
from ..moments.result import record_of, term_of, terms_of, time_step_of
from . import galerkin
from .functions import Solution
from .moments import DgaMoments, require_dga


def _weighted(moments: DgaMoments, name: str, lag: int) -> Any:
    """Return a sum of the second pass. If that pass was skipped, solving for what it lacked tells why."""
    if f"weighted {name}/{lag}" not in terms_of(moments):
        stationary(moments, lag)
        if name == "flux":
            committor(moments, lag)
    return term_of(moments, f"weighted {name}", lag)


def _solve(moments: DgaMoments, problem: str, lag: int, **limits: Any) -> Solution:
    backwards = problem in ("backward", "adjoint")
    sums = _weighted(moments, problem, lag) if backwards else term_of(moments, problem, lag)
    setup = moments._setup
    needs_constant = "basis" in setup.roles and not (backwards or "guess" in setup.roles)
    coefficients = galerkin.solve_stopped(sums, problem, lag, time_step_of(moments), needs_constant)
    return Solution(
        setup, problem, coefficients, None, **limits, clock=(record_of(moments).dt is not None, record_of(moments).unit)
    )


def committor(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Return the probability of reaching B before A, as a function of frames."""
    return _solve(moments, "committor", require_dga(moments)._require("committor", lag, "AB"), low=0, high=1)


def backward_committor(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Return the probability, in equilibrium, of having come from A and not from B, as a function of frames."""
    return _solve(moments, "backward", require_dga(moments)._require("backward_committor", lag, "AB"), low=0, high=1)


def mfpt(moments: DgaMoments, lag: int | None = None, *, to: str = "A", start: str | None = None) -> Any:
    """Return the mean first-passage time to a state, as a function of frames.

    With `start`, the other state, return a number: its equilibrium average over that state.
    """
    lag = require_dga(moments)._require(
        "mfpt", lag, one_of("to", to, ("A", "B")) + (one_of("start", start, (None, "AB".replace(to, ""))) or "")
    )
    solution = _solve(moments, f"mfpt_{to}", lag, low=0)
    if start is None:
        return solution
    sums = _weighted(moments, f"mfpt_{to}", moments._require("stationary", lag))
    if not sums["weight"] > 0:
        raise InputError(f"State {start} has no stationary weight: runs leave it but none enters it. Add runs that do.")
    return galerkin.evaluate(sums, solution.coefficients) / float(sums["weight"])


def stationary(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Return the weight that turns the sampled distribution into the stationary one, as a function of frames."""
    lag = require_dga(moments)._require("stationary", lag)
    return Solution(moments._setup, "whole", *galerkin.stationary(term_of(moments, "whole", lag), lag))


@dataclass(frozen=True)
class Rate:
    """`flux` is transitions from A to B per unit of time, and `rate` per unit of time spent last in A."""

    flux: float
    rate: float


def rate(moments: DgaMoments, lag: int | None = None) -> Rate:
    """Return the reactive flux and the rate constant from A to B."""
    lag = require_dga(moments)._require("rate", lag, "AB")
    flux, origin = (_weighted(moments, name, lag) for name in ("flux", "origin"))
    backward = backward_committor(moments, lag).coefficients
    transitions, time_from_a = (
        galerkin.evaluate(flux, backward) / time_step_of(moments),
        galerkin.evaluate(origin, backward),
    )
    if not (transitions > 0 and time_from_a > 0):
        raise InputError(
            f"At lag {lag} the data gives no positive flux from A to B: no chain of pairs leads from A to B and "
            "back, or the "
            "basis is too poor. Add runs between the states."
        )
    return Rate(transitions / float(origin["weight"]), transitions / time_from_a)


def autocorrelation_time(moments: DgaMoments, lag: int | None = None) -> np.ndarray:
    """Return the integrated autocorrelation time, dt · (1 + 2 Σ correlation), of each observable."""
    lag = require_dga(moments)._require("autocorrelation_time", lag)
    sums = _weighted(moments, "observables", lag)
    return time_step_of(moments) * galerkin.integrated_times(term_of(moments, "whole", lag), sums, lag)


def solve(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Return g with 𝓛g = `source` in `domain` and g = `boundary` outside it: (33) of Thiede et al. (2019)."""
    return _solve(moments, "general", require_dga(moments)._require("solve", lag))


def solve_adjoint(moments: DgaMoments, lag: int | None = None) -> Solution:
    """Like `solve`, for the process run backwards in equilibrium: (34), with the weight π."""
    return _solve(moments, "adjoint", require_dga(moments)._require("solve_adjoint", lag))


def estimates(moments: DgaMoments, lag: int) -> tuple[dict[str, Any], list[str]]:
    """Return what the second pass needs at a lag, as far as it can be solved, and why the rest cannot."""
    found: dict[str, Any] = {}
    try:
        with noting(mute=True):  # each is said when that quantity is asked for
            density = stationary(moments, lag)
            found |= {"stationary": density.coefficients, "mean": density.mean}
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
    found = dict(vars(rate(moments, lag))) if "rate" in moments.quantities else {}
    if moments._setup.averages_passage:
        found |= {f"mfpt_{start}_to_{end}": mfpt(moments, lag, to=end, start=start) for start, end in ("AB", "BA")}
    if "autocorrelation_time" in moments.quantities:
        found |= {f"autocorrelation_time_{k}": float(time) for k, time in enumerate(autocorrelation_time(moments, lag))}
    return found
