"""Whether the verdict of a study can be trusted, on systems with exact answers."""

import multiprocessing
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
from scipy.optimize import linear_sum_assignment

import koopstream as ks
from koopstream.studies.report.page import Page
from synthetic.kinetics import HARDER, HELD_OUT, SUITE

from .common import Row, Scale, scratch

_WRONG = 0.1  # a timescale is wrong if it is off by more, and its interval misses the truth too
_FIGURES = ("timescales", "populations", "passage times")


def _tally(name: str, seed: int, options: dict[str, int]) -> Counter[str]:
    system = (SUITE | HARDER | HELD_OUT)[name]()
    features, cells = system.simulate(seed)
    with scratch() as folder, warnings.catch_warnings(action="ignore"), mock.patch.object(Page, "picture"):
        found = ks.study(list(features), folder, threads=1, **options)
    exact, (low, high), n = system.timescales[0], found.intervals[0], len(system.populations)
    is_wrong = abs(found.timescales[0] / exact - 1) > _WRONG and not low <= exact <= high
    tally = Counter(studies=1, resolved=int(found.resolved[0]), wrong=int(found.resolved[0] and is_wrong))
    tally["right sets"] = int(len(found.populations) == n)
    resolved = np.flatnonzero(found.resolved[: len(system.timescales)])
    compared = {"timescales": (system.timescales[resolved], found.intervals[resolved])}
    if n and tally["right sets"]:
        sets = found.sets(found.markov.assign(np.concatenate(features))).astype(int)
        overlap = np.histogram2d(system.landscape.wells[cells.ravel()], sets, [np.arange(n + 1)] * 2)[0]
        order, others = linear_sum_assignment(overlap, maximize=True)[1], ~np.eye(n, dtype=bool)
        compared["populations"] = system.populations, found.population_intervals[order]
        compared["passage times"] = (
            system.passage_times[others],
            found.sets.passage_intervals[np.ix_(order, order)][others],
        )
    for figure, (truth, ends) in compared.items():
        tally[figure], tally[f"{figure} held"] = len(truth), int(((ends[:, 0] <= truth) & (truth <= ends[:, 1])).sum())
    return tally


def _row(case: str, tally: Counter[str], has_targets: bool = False) -> Row:
    held = {figure: tally[f"{figure} held"] / tally[figure] for figure in _FIGURES if tally[figure]}
    n = tally["studies"]
    is_met = tally["wrong"] <= n * 5 / 110 and min(tally["resolved"], tally["right sets"]) >= n * 95 / 110
    return Row(
        case,
        "Intervals hold " + ", ".join(f"{share:.0%} of {figure}" for figure, share in held.items()),
        f"**{tally['resolved']} of {n}** resolved, {tally['wrong']} of them wrong; right sets in {tally['right sets']}",
        "of 110: ≥ 95 resolved, ≤ 5 wrong, ≥ 95 right sets; ≥ 88 % held" if has_targets else "",
        is_met and min(held.values(), default=0) >= 0.88 if has_targets else None,
    )


def _rows(scale: Scale, names: Sequence[str], n_seeds: int) -> Iterator[Row]:
    if scale.toy:
        yield _row(names[1], _tally(names[1], 0, {"dim": 1, "states": 5}))
        return
    total: Counter[str] = Counter()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), max_workers=2) as pool:
        futures = {name: [pool.submit(_tally, name, seed, {}) for seed in range(n_seeds)] for name in names}
        for name, of_seeds in futures.items():
            total += (tally := sum((future.result() for future in of_seeds), Counter()))
            yield _row(name, tally)
    yield _row("All", total, has_targets=True)


def verdicts(scale: Scale) -> Iterator[Row]:
    """The slowest timescale of `study` with no choice given, on the systems that its thresholds were set on"""
    yield from _rows(scale, list(SUITE), 10)


def harder_verdicts(scale: Scale) -> Iterator[Row]:
    """The same on harder systems, for which rules were added"""
    yield from _rows(scale, list(HARDER), 4)


def held_out_verdicts(scale: Scale) -> Iterator[Row]:
    """The same on systems that were written after all rules were fixed"""
    yield from _rows(scale, list(HELD_OUT), 4)


BENCHMARKS = [verdicts, harder_verdicts, held_out_verdicts]
