"""What may be quoted of the papers' formulas: by what is known of the runs, by the basis, and by the transitions.

A resample keeps the verdicts of all the data, so that its numbers vary and do not come and go.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from ..base.errors import InputError, collecting_warnings
from ..base.facts import POOLED, RECYCLED, Doubt
from ..engine.doubts import COLLAPSED, FEW_FRAMES
from ..engine.store.weight_sums import collapse_at, few_frames
from . import galerkin
from .bundles import longer_name
from .doubts import CUT_AT_TARGET, FEWER_COUNTED, ROUGH_CONSTANT, TIME_GROWS
from .estimates import Rate
from .memory import Solved
from .moments import DgaMoments
from .recrossing import Verdict, rate_in_windows, verdict_of_windows, window_length
from .solving import passage, plain_rate, rate_of_times, solved, solved_weights, times_of_rate

_Found = TypeVar("_Found")
_TOLERATED_EXCESS = 1.2  # of the transitions that a rate implies, over the most that the count allows
_SURE = 3  # standard deviations of that count
_MOST_GROWTH = 1.25  # of a passage time, from the lag to the longer one
_LEAST_PASSAGE = 0.85  # a passage time that is at least this share of one over the rate has not leaked


def _of_whole(moments: DgaMoments, key: Hashable, find: Callable[[DgaMoments], _Found]) -> _Found:
    return find(moments) if moments.resample is None else moments.resample.of_whole(key, find)


def doubt_of_motion(moments: DgaMoments, problem: str, lag: int) -> Doubt | None:
    """Return why these runs cannot answer a problem for the system itself, whatever the basis."""
    if not moments.is_judged:
        return None
    facts, paths = moments.facts, _of_whole(moments, ("paths", lag), lambda whole: whole.terms.get(f"paths/{lag}"))
    is_harmless = {
        POOLED: problem == "committor",  # which, like a mode, is a coordinate for all the systems
        RECYCLED: problem in moments.setup.stopped_before_recycling,
    }
    doubts = [CUT_AT_TARGET] if facts.cut_at_target else []
    doubts += [doubt for doubt in facts.doubts if not is_harmless.get(doubt)]
    doubts += [COLLAPSED] if paths is not None and collapse_at(lag, paths) else []
    doubts += [FEW_FRAMES] if _of_whole(moments, "few frames", lambda whole: few_frames(whole.terms)) else []
    return next(iter(doubts), None)


def doubt_of_basis(moments: DgaMoments, problem: str, lag: int, own: Solved | None = None) -> Doubt | None:
    """Return why a smooth basis cannot solve a problem. `own` is the solution of these moments, if it is at hand."""
    if moments.setup.indicator or not moments.is_judged:
        return None
    if own is not None and moments.resample is None:
        return own.doubt

    def solve(whole: DgaMoments) -> Solved:
        return solved_weights(whole, lag)[0] if problem == "whole" else solved(whole, problem, lag)

    return _of_whole(moments, ("basis", problem, lag), lambda whole: solve(whole).doubt)


def _has_too_few_transitions(moments: DgaMoments, flux: float) -> bool:
    """Tell whether the transitions that were counted rule out a flux. Each run may end in the middle of one."""
    record = moments.record
    is_partly_used = any(moments.terms[key] for key in moments.terms if key.startswith("dropped/"))
    if moments.n_transitions is None or record.settings.weights or record.settings.has_path_weights or is_partly_used:
        return False
    counted = sum(moments.n_transitions)
    implied = 2 * flux * moments.time_step * record.ledger.n_frames - len(record.ledger.inputs)
    return implied > _TOLERATED_EXCESS * (counted + _SURE * math.sqrt(counted + _SURE))


def _time_in_windows(moments: DgaMoments, key: str, target: str) -> float:
    """Return one over the rate into a state. It hardly depends on π, so a resample needs no weights of its own."""
    rate = rate_in_windows(moments.terms, key, target)
    if not rate > 0:
        raise InputError(f"These runs hold no transition to {target}. Add runs that have one.")
    return moments.time_step / rate


def _plain_times(moments: DgaMoments, lag: int) -> dict[str, float]:
    """Return the time that each way takes, by its target, or nothing where the sums do not tell."""
    with suppress(InputError):  # a time to one state may stand where there is no way back
        if "rate" in moments.quantities:
            return times_of_rate(plain_rate(moments, lag))
        if moments.setup.averages_passage:
            return {target: passage(moments, lag, target) for target in "AB"}
    return {}


def verdicts(moments: DgaMoments, lag: int) -> dict[str, Verdict]:
    """Judge the way to "A" and that to "B". An estimator that was named is left as it is."""

    def judge(whole: DgaMoments) -> dict[str, Verdict]:
        found = {target: verdict_of_windows(whole.terms, lag, target) for target in "AB"}
        times = _plain_times(whole, lag)
        times |= {target: _time_in_windows(whole, key, target) for target, (key, _) in found.items() if key}
        is_given = len(times) == 2 and sum(times.values()) > 0 and not any(each.doubt for each in found.values())
        if is_given and _has_too_few_transitions(whole, 1 / sum(times.values())):
            return dict.fromkeys("AB", Verdict(doubt=FEWER_COUNTED))
        return found

    if not (moments.is_judged and moments.setup.is_checked):
        return dict.fromkeys("AB", Verdict())
    return _of_whole(moments, ("verdicts", lag), judge)


def checked_rate(moments: DgaMoments, lag: int) -> Rate:
    plain, judged = plain_rate(moments, lag), verdicts(moments, lag)
    times, doubts = times_of_rate(plain), {}
    of_basis = doubt_of_basis(moments, "committor", lag) or doubt_of_basis(moments, "whole", lag)
    for target, (key, doubt) in judged.items():
        if key:  # the windows need no good committor
            times[target] = _time_in_windows(moments, key, target)
        doubts[target] = doubt_of_motion(moments, f"mfpt_{target}", lag) or (None if key else of_basis or doubt)
    if not any(doubts.values()) and not any(each.key for each in judged.values()):
        return plain
    found = rate_of_times(times["B"], times["A"], plain.unit)
    is_bound = all(doubt is None or doubt.at_least for doubt in doubts.values())
    of_flux = next((doubt for doubt in doubts.values() if doubt and doubt.at_least == is_bound), None)
    return plain.withholding(
        flux=math.nan if of_flux else found.flux,
        rate=math.nan if doubts["B"] else found.rate,
        reverse=math.nan if doubts["A"] else found.reverse,
        _doubts=(of_flux, doubts["B"], doubts["A"]),
    )


def _grows_with_lag(moments: DgaMoments, problem: str, lag: int, coefficients: np.ndarray) -> bool:
    """Compare a passage time with that at the longer lag, if all the frames were summed at one."""
    terms, n_frames = moments.terms, moments.record.ledger.n_frames
    for key in (key for key in terms if key.startswith("visits at lag ") and key.endswith(f"/{lag}")):
        if terms[key]["frames"] == n_frames and moments.setup.is_checked:
            longer_lag, own = window_length(key), moments.term(problem, lag)
            with suppress(InputError), collecting_warnings(mute=True):
                sums = moments.term(longer_name(problem, longer_lag), lag)
                longer, _ = galerkin.solve_stopped(sums, problem, longer_lag, moments.time_step)
                mean = partial(galerkin.mean_over_starts, own)
                return mean(longer) > _MOST_GROWTH * mean(coefficients)
    return False


def checked_passage(moments: DgaMoments, lag: int, target: str, own: Solved) -> tuple[float, Doubt | None]:
    """Return the factor that corrects the passage time to a state, which is that of the rate, or else the doubt."""
    problem = f"mfpt_{target}"

    def judge(whole: DgaMoments) -> tuple[str | None, float, float, Doubt | None]:
        """Return the windows that correct it, the passage time in units of one over the rate, the factor and doubt."""
        of_whole = own if whole is moments else solved(whole, problem, lag)
        doubt, verdict = doubt_of_basis(whole, problem, lag, of_whole), verdicts(whole, lag)[target]
        has_rate = "rate" in whole.quantities
        if not has_rate and not doubt and _grows_with_lag(whole, problem, lag, of_whole.coefficients):
            doubt = TIME_GROWS
        if not (has_rate and (verdict.key or doubt == ROUGH_CONSTANT)):
            return None, math.nan, 1.0, doubt or verdict.doubt
        plain_time = times_of_rate(plain_rate(whole, lag))[target]
        share = passage(whole, lag, target, of_whole.coefficients) / plain_time
        if doubt == ROUGH_CONSTANT and share >= _LEAST_PASSAGE:
            doubt = None
        factor = _time_in_windows(whole, verdict.key, target) / plain_time if verdict.key else 1.0
        return verdict.key, share, factor, doubt or verdict.doubt

    if (doubt := doubt_of_motion(moments, problem, lag)) or not moments.is_judged:
        return 1.0, doubt
    key, share, factor, doubt = _of_whole(moments, ("passage", target, lag), judge)
    if doubt:
        return 1.0, doubt
    if key and moments.resample is not None:  # it varies as the windows do
        plain = passage(moments.with_resample(None), lag, target, own.coefficients)
        return share * _time_in_windows(moments, key, target) / plain, None
    return factor, None
