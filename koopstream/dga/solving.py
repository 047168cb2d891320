"""The formulas of the papers, from stored sums. Nothing is checked, corrected or withheld here."""

import math
from functools import partial

import numpy as np

from ..base.errors import InputError, collecting_warnings
from ..base.machine import within_memory
from ..engine.store.result import Resample
from . import galerkin, memory
from .bundles import Bundle, step_name
from .estimates import Rate
from .moments import DgaMoments
from .setup import BACKWARD_PROBLEMS


def weighted(moments: DgaMoments, name: str, lag: int) -> Bundle:
    """Return a sum of the second pass. If that pass was skipped, solving for what it lacked tells why."""
    if f"weighted {name}/{lag}" not in moments.terms:
        solved_weights(moments, lag)
        if name == "flux":
            solved(moments, "committor", lag)
    return moments.term(f"weighted {name}", lag)


@within_memory()
def solved(moments: DgaMoments, problem: str, lag: int) -> memory.Solved:
    """Return the coefficients of a stopped problem, the corrections of its memory, and any doubt on its basis."""
    setup, backwards = moments.setup, problem in BACKWARD_PROBLEMS
    term = partial(weighted if backwards else DgaMoments.term, moments)
    needs_constant = setup.has_one_basis and not setup.is_guessed(problem)
    plain, doubt = galerkin.solve_stopped(term(problem, lag), problem, lag, moments.time_step, needs_constant)
    if not setup.memory_terms:
        return memory.Solved(plain, np.zeros((0, len(plain))), doubt)
    sums = [term(step_name(problem, step, setup.n_steps), lag) for step in range(1, setup.n_steps + 1)]
    carried = [term(f"{problem} carried {step}", lag) for step in range(1, setup.n_steps)] if backwards else None
    return memory.solve_stopped(sums, carried, plain, moments.time_step)._replace(doubt=doubt)


def solved_weights(moments: DgaMoments, lag: int) -> tuple[memory.Solved, np.ndarray | None]:
    """Return the coefficients of π with their corrections, and for a smooth basis the mean they are centred on."""
    n_steps = moments.setup.n_steps
    plain, mean, doubt = galerkin.stationary(moments.term("whole", lag), lag)
    if n_steps == 1:
        return memory.Solved(plain, np.zeros((0, len(plain))), doubt), mean
    sums = [moments.term(step_name("whole", step, n_steps), lag) for step in range(1, n_steps + 1)]
    return memory.solve_stationary(sums, plain)._replace(doubt=doubt), mean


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


def passage(moments: DgaMoments, lag: int, target: str, coefficients: np.ndarray | None = None) -> float:
    """Return the passage time to a state, averaged over the other. It is solved for unless `coefficients` are given."""
    if coefficients is None:
        coefficients = solved(moments, f"mfpt_{target}", lag).coefficients
    if _approximated(moments):
        moments = moments.with_resample(None)
    sums = weighted(moments, f"mfpt_{target}", lag)
    if not sums["weight"] > 0:
        start = "B" if target == "A" else "A"
        raise InputError(f"State {start} has no stationary weight: runs leave it but none enters it. Add runs that do.")
    return galerkin.evaluate(sums, coefficients) / float(sums["weight"])


def rate_of_times(time_from_a: float, time_from_b: float, unit: str) -> Rate:
    """Return the rates, given the time for each transition that is spent having last been in A, and in B."""
    reverse = 1 / time_from_b if time_from_b > 0 else math.nan
    return Rate(1 / (time_from_a + time_from_b), 1 / time_from_a, reverse, unit)


def times_of_rate(rate: Rate) -> dict[str, float]:
    """Return those two times, by the state that ends them."""
    return {"B": 1 / rate.rate, "A": 1 / rate.flux - 1 / rate.rate}


def plain_rate(moments: DgaMoments, lag: int) -> Rate:
    if moments.setup.averages_passage and (resample := _approximated(moments)):

        def times_by_passage(whole: DgaMoments) -> list[float]:
            times = times_of_rate(plain_rate(whole, lag))
            return [times[target] / passage(whole, lag, target) for target in "BA"]

        there, back = resample.of_whole(("rate", lag), times_by_passage)
        return rate_of_times(there * passage(moments, lag, "B"), back * passage(moments, lag, "A"), moments.time_unit)
    flux = weighted(moments, "flux", lag)
    origin = weighted(moments, "origin", lag)
    backward, corrections, _ = solved(moments, "backward", lag)
    transitions = galerkin.evaluate(flux, backward)
    for step, correction in enumerate(corrections, start=1):
        of_correction = weighted(moments, f"flux of correction {step}", lag)
        transitions += galerkin.evaluate(of_correction, correction, with_guess=False)
    transitions /= moments.time_step
    from_a = galerkin.evaluate(origin, backward)
    if not (transitions > 0 and from_a > 0):
        raise InputError(
            f"At lag {lag} the data gives no positive flux from A to B: "
            "no chain of pairs leads from A to B and back, or the basis is too poor. "
            "Add runs between the states."
        )
    return rate_of_times(from_a / transitions, (float(origin["weight"]) - from_a) / transitions, moments.time_unit)


def solved_for_second_pass(moments: DgaMoments, lag: int) -> tuple[dict[str, np.ndarray | None], list[str]]:
    """Return what the second pass needs at a lag, as far as it can be solved, and why the rest cannot."""
    found: dict[str, np.ndarray | None] = {}
    try:
        with collecting_warnings(mute=True):  # each is said when that quantity is asked for
            density, mean = solved_weights(moments, moments._require("stationary", lag))
            found["stationary"] = density.coefficients
            found["mean"] = mean
            if moments.setup.memory_terms:
                found["stationary memory"] = density.corrections
            if "autocorrelation_time" in moments.quantities:
                visits = moments.term("visits", lag)
                found["offsets"] = visits["observables"] / visits["frames"]
            if "rate" in moments.quantities:
                forward = solved(moments, "committor", moments._require("committor", lag, states="AB"))
                found["committor"] = forward.coefficients
                if moments.setup.memory_terms:
                    found["committor memory"] = forward.corrections
    except InputError as error:
        return found, [str(error)]
    return found, []
