"""Whether the verdict of a study can be trusted, on systems with exact answers."""

import multiprocessing
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.optimize import linear_sum_assignment

import koopstream as ks
from koopstream.studies.report.page import Page
from synthetic import rough
from synthetic.kinetics import HARDER, HELD_OUT, SUITE

from .common import Row, Scale, scratch

_FIGURES = ("slowest", "later timescales", "populations", "passage times")
_FRESH_SEEDS = 200  # no rule was set on a seed from here on
Exact = tuple[np.ndarray, np.ndarray] | None  # the populations of a study's sets, and the passage times between them


class Outcome(NamedTuple):
    tally: Counter[str]
    widths: list[float]  # high over low, of the slowest timescales that are resolved


def _outcome(
    runs: list, timescales: np.ndarray, exact_for: Callable[[np.ndarray, int], Exact], options: dict
) -> Outcome:
    with scratch() as folder, warnings.catch_warnings(action="ignore"), mock.patch.object(Page, "picture"):
        found = ks.study(runs, folder, threads=1, progress=False, **options)
    low, high = found.intervals[0]
    is_bound = not found.resolved[0] and low > 0
    tally = Counter(studies=1, bounds=int(is_bound), false=int(is_bound and low > timescales[0]))
    resolved = np.flatnonzero(found.resolved[: len(timescales)])
    compared = {
        figure: (timescales[own], found.intervals[own])
        for figure, own in zip(_FIGURES, (resolved[resolved == 0], resolved[resolved > 0]), strict=False)
    }
    if (n := len(found.populations)) and np.isfinite(found.populations).all():
        frames = np.concatenate(runs)
        labels = frames if frames.ndim == 1 else found.markov.assign(frames)
        if exact := exact_for(found.sets(labels).astype(int).ravel(), n):
            others = ~np.eye(n, dtype=bool)
            compared["populations"] = exact[0], found.population_intervals
            compared["passage times"] = exact[1][others], found.sets.passage_intervals[others]
    for figure, (truth, ends) in compared.items():
        tally[figure], tally[f"{figure} held"] = len(truth), int(((ends[:, 0] <= truth) & (truth <= ends[:, 1])).sum())
    return Outcome(tally, [high / low] * int(found.resolved[0]))


def _of_clean_system(name: str, seed: int, **options: Any) -> Outcome:
    system = (SUITE | HARDER | HELD_OUT)[name]()
    features, cells = system.simulate(seed)

    def exact_for(sets: np.ndarray, n: int) -> Exact:
        if n != len(system.populations):
            return None
        overlap = np.histogram2d(sets, system.landscape.wells[cells.ravel()], [np.arange(n + 1)] * 2)[0]
        order = linear_sum_assignment(overlap, maximize=True)[1]
        return system.populations[order], system.passage_times[np.ix_(order, order)]

    return _outcome(list(features), system.timescales, exact_for, options)


def _of_rough_system(name: str, seed: int, **options: Any) -> Outcome:
    project = rough.project_of(name, seed)

    def exact_for(sets: np.ndarray, n: int) -> Exact:
        return None if project.wells is None else rough.exact_for_sets(project, sets, n)

    return _outcome(project.runs, project.timescales, exact_for, options)


def _row(case: str, outcomes: Sequence[Outcome], has_targets: bool = False) -> Row:
    tally = sum((each.tally for each in outcomes), Counter())
    widths = [width for each in outcomes for width in each.widths]
    held = {figure: (tally[f"{figure} held"], tally[figure]) for figure in _FIGURES if tally[figure]}
    details = [f"{figure} {good} of {n}" for figure, (good, n) in held.items() if figure != "slowest"]
    details += [f"lower bounds {tally['bounds'] - tally['false']} of {tally['bounds']}"] * bool(tally["bounds"])
    result = f"{tally['slowest']} of {tally['studies']} resolved"
    if widths:
        result += f"; **{tally['slowest held']} of {tally['slowest']}** hold; high / low {np.median(widths):.2f}"
    is_met = (
        tally["slowest"] >= 0.78 * tally["studies"]
        and all(good >= (0.92 if figure == "slowest" else 0.88) * n for figure, (good, n) in held.items())
        and np.median(widths) <= 1.8
        and 20 * tally["false"] <= tally["bounds"]
    )
    target = "≥ 78 % resolved, ≥ 92 % hold, high / low ≤ 1.8; ≥ 88 % of the others and 95 % of bounds hold"
    return Row(case, "; ".join(details), result, target * has_targets, bool(is_met) if has_targets else None)


def _rows(scale: Scale, judge: Callable[..., Outcome], names: Sequence[str], n_seeds: int) -> Iterator[Row]:
    if scale.toy:
        yield _row(names[-1], [judge(names[-1], 0, sets=2)])
        return
    everything, seeds = [], range(_FRESH_SEEDS, _FRESH_SEEDS + n_seeds)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), max_workers=2) as pool:
        futures = {name: [pool.submit(judge, name, seed) for seed in seeds] for name in names}
        for name, of_seeds in futures.items():
            everything += (outcomes := [future.result() for future in of_seeds])
            yield _row(name.replace("_", " ").capitalize() if name.islower() else name, outcomes)
    yield _row("All", everything, has_targets=True)


def rough_verdicts(scale: Scale) -> Iterator[Row]:
    """The slowest timescale of `study` on rough systems, with no choice given; and how many other intervals held"""
    yield from _rows(scale, _of_rough_system, list(rough.ROUGH), 8)


def unseen_verdicts(scale: Scale) -> Iterator[Row]:
    """The same on kinds of system that no rule was set on"""
    yield from _rows(scale, _of_rough_system, list(rough.UNSEEN), 5)


def verdicts(scale: Scale) -> Iterator[Row]:
    """The same on systems of a few clean wells"""
    yield from _rows(scale, _of_clean_system, [*HARDER, *HELD_OUT, *SUITE], 3)


BENCHMARKS = [rough_verdicts, unseen_verdicts, verdicts]
