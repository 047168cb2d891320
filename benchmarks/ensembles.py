"""MBAR beside pymbar, and TRAM beside deeptime and exact answers."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

import koopstream as ks
from synthetic.umbrella import gaussian_free_energies, gaussian_windows, hidden_barrier

from .common import Row, Scale, at_most, faster, in_new_process, mean_and_spread, scratch

_SPRING = 30.0


def _against_pymbar(scale: Scale) -> Row:
    import pymbar

    centres, length = np.linspace(-4, 4, scale(50, 15)), scale(20_000, 100)
    runs, found = gaussian_windows(centres, _SPRING, length, seed=0), {}
    energies = _SPRING / 2 * (np.concatenate(runs) - centres[:, None]) ** 2
    has_jax = importlib.util.find_spec("jax") is not None

    def ours() -> None:
        found["ours"] = ks.mbar(ks.Ensembles.umbrella(runs, centres, _SPRING, kT=1)).free_energies

    def theirs(protocol: str) -> None:
        found["theirs"] = pymbar.MBAR(energies, [length] * len(runs), solver_protocol=protocol).f_k

    ours()
    protocols = scale(["default", "robust", *["jax"] * has_jax], ["default"])
    their_times = scale.seconds(*(lambda each=each: theirs(each) for each in protocols), repeats=2)
    case = f"MBAR of {len(runs)} windows and {len(runs) * length:,} frames"
    row = faster(case, scale.seconds(ours)[0], min(their_times), "pymbar" + " on JAX" * has_jax, 5)
    return replace(row, measured=f"{row.measured}; within {np.abs(found['ours'] - found['theirs']).max():.0e} kT")


def _memory(scale: Scale) -> Row:
    centres, length = np.linspace(-4, 4, scale(100, 15)), scale(1_000_000, 100)
    with scratch() as folder:
        for number in range(len(centres)):
            np.save(folder / f"{number}.npy", gaussian_windows(centres[[number]], _SPRING, length, number)[0])
        report = in_new_process(
            "import koopstream as ks\n"
            f"windows = ks.Ensembles.umbrella({str(folder)!r}, {centres.tolist()}, {_SPRING}, kT=1)\n"
            "report['free'] = ks.mbar(windows).free_energies.tolist()"
        )
    error = np.abs(report["free"] - gaussian_free_energies(centres, _SPRING)).max()
    measured = f"{report['wall']:.0f} s; within {error:.3f} kT of exact"
    return at_most(
        f"MBAR of {len(centres)} windows and {len(centres) * length:,} frames", measured, report["MB"], " MB", 500
    )


def _many_windows(scale: Scale) -> Row:
    n_frames, few, many = scale(2_000_000, 8000), scale(30, 10), scale(1000, 80)

    def fit(n_windows: int) -> Callable[[], object]:
        centres = np.linspace(-4, 4, n_windows)
        spring = (1.2 / (centres[1] - centres[0])) ** 2  # so that neighbours overlap alike
        runs = gaussian_windows(centres, spring, n_frames // n_windows, seed=0)
        return lambda: ks.mbar(ks.Ensembles.umbrella(runs, centres, spring, kT=1))

    of_few, of_many = scale.seconds(fit(few), fit(many), repeats=2)
    case = f"MBAR of {many:,} windows, against {few} with the same {n_frames:,} frames"
    return at_most(case, f"{of_many:.3g} s against {of_few:.3g} s", of_many / of_few, "× the time", 3)


def _against_deeptime(scale: Scale) -> Row:
    from deeptime.markov.msm import TRAM

    system, found = hidden_barrier(scale(20_000, 300), seed=0), {}
    biases = [system.springs * (run[:, None] - system.centres) ** 2 / 2 for run in system.x]

    def ours() -> None:
        windows = ks.Ensembles.umbrella(system.x, system.centres, system.springs, kT=1)
        found["ours"] = ks.tram(windows, system.labels, 1).fitted.markov.mean

    ours()
    started = time.perf_counter()
    twin = TRAM(1, maxiter=scale(10_000, 5), maxerr=1e-4, init_strategy=None).fit_fetch((system.labels, biases))
    their_time, populations = time.perf_counter() - started, np.exp(-twin.markov_state_energies)
    case = f"TRAM of {len(biases)} windows and {sum(map(len, biases)):,} frames"
    row = faster(case, scale.seconds(ours)[0], their_time, "deeptime", 20)
    difference = np.abs(found["ours"] - populations / populations.sum()).max()
    return replace(row, measured=f"{row.measured}; populations within {difference:.1g}")


def ensembles(scale: Scale) -> Iterator[Row]:
    """Umbrella windows, against pymbar's fastest solver and deeptime's TRAM"""
    yield _against_pymbar(scale)
    yield _memory(scale)
    yield _many_windows(scale)
    yield _against_deeptime(scale)


def ensemble_accuracy(scale: Scale) -> Iterator[Row]:
    """Umbrella windows whose frames are correlated"""
    centres, edges, held, bins_held = np.linspace(-3, 3, 9), np.linspace(-2.5, 2.5, 11), [], []
    seeds = range(1000, scale(1300, 1002))
    for seed in seeds:
        found = ks.mbar(ks.Ensembles.umbrella(gaussian_windows(centres, 5, 5000, seed, 20), centres, 5, kT=1))
        held.append((np.abs(found.free_energies - gaussian_free_energies(centres, 5)) < 1.645 * found.errors)[1:])
        surface = found.surface(bins=[edges], level=0.9)
        exact = np.log(surface.probability.max() / np.diff(ndtr(edges)))
        bins_held.append((surface.low < exact) & (exact < surface.high))
    for what, share in (("free energy of a window", np.mean(held)), ("surface", np.mean(bins_held))):
        case = f"How often a 90 % interval of MBAR holds the {what}"
        yield Row(case, f"{len(seeds)} repeats", f"**{100 * share:.0f} %**", "85 to 95 %", 0.85 <= share <= 0.95)

    by_mbar, by_tram, timescales = [], [], []  # as fitted, so that no doubt hides an error
    for seed in range(scale(8, 1)):
        system = hidden_barrier(scale(20_000, 300), seed, n_unbiased=12)
        biased = ks.Ensembles.umbrella(system.x[:14], system.centres[:14], system.springs[:14], kT=1)
        channel = [run % 2 for run in system.labels[:14]]
        by_mbar.append(ks.average(channel, weights=ks.mbar(biased).fitted.weights))
        by_tram.append(ks.average(channel, weights=ks.tram(biased, system.labels[:14], 1).fitted.weights))
        everything = ks.Ensembles.umbrella(system.x, system.centres, system.springs, kT=1)
        timescales.append(ks.tram(everything, system.labels, 1).fitted.markov.timescales[0] / system.timescale)
    yield Row(
        "TRAM's population behind a barrier that the windows hide",
        f"MBAR gives {mean_and_spread(by_mbar)}; {len(by_tram)} simulations",
        f"**{mean_and_spread(by_tram, 3)}**; exact {system.populations[1::2].sum():.3f}",
    )
    yield Row(
        "Its timescale, with 12 unbiased runs from the barrier", "", f"**{mean_and_spread(timescales)}** of exact"
    )


BENCHMARKS = [ensembles, ensemble_accuracy]
