"""Binding, two systems and adaptive sampling, against exact answers."""

from collections.abc import Iterator
from dataclasses import replace
from unittest import mock

import numpy as np

import koopstream as ks
from koopstream.studies.report.page import Page
from synthetic.binding import K_OFF, K_ON, write_box_runs
from synthetic.kinetics import System, balanced, profile, states, with_noise

from .common import Row, Scale, mean_and_spread, scratch


def _holds(ends: np.ndarray, truth: float | np.ndarray) -> np.ndarray:
    return (np.asarray(ends)[..., 0] <= truth) & (truth <= np.asarray(ends)[..., 1])


def _binding(scale: Scale, edge: float, seed: int) -> "ks.Binding":
    with scratch() as folder, mock.patch.object(Page, "picture"):
        write_box_runs(folder / "runs", edge, scale(10, 4), scale(3000, 1500), seed=seed)
        inputs = {"top": folder / "runs/system.pdb", "features": "contacts select=protein other='not protein'"}
        choices = scale({}, {"dim": 1, "states": 4, "sets": 2})
        return ks.study(folder / "runs/*.xtc", folder / "study", dt=1, unit="ps", **inputs, **choices).binding


def binding_accuracy(scale: Scale) -> Iterator[Row]:
    """A ligand with exact rates, from XTC files by `study`, over 6 simulations of 30,000 frames"""
    for edge in scale((5, 7), (5,)):
        found = [_binding(scale, edge, seed) for seed in range(scale(6, 1))]
        ratios = {"k_on": [each.k_on / K_ON for each in found], "k_off": [each.k_off / K_OFF for each in found]}
        exact = {"k_on": K_ON, "k_off": K_OFF, "free_energy": np.log(K_OFF / K_ON)}
        held = [_holds(getattr(each, f"{name}_interval"), exact[name]) for each in found for name in exact]
        errors = [each.free_energy - exact["free_energy"] for each in found]
        yield Row(
            f"A box of {edge} nm",
            f"{np.mean([each.n_on for each in found]):.0f} bindings each; {sum(held)} of {len(held)} intervals hold",
            ", ".join(f"{name} {mean_and_spread(values)}" for name, values in ratios.items())
            + f" of the exact; ΔG° off by {mean_and_spread(errors)} kT",
        )


def _two_states(population: float, timescale: float, n_frames: int) -> System:
    landscape = states(balanced([1 - population, population], {(0, 1): 1}), apart=3, n_features=3)
    return System(landscape.slowed_to(timescale), with_noise(1, 1, 1), n_frames=n_frames)


def comparison_accuracy(scale: Scale) -> Iterator[Row]:
    """A wild type and a mutant whose states overlap, by `study`, over 30 simulations"""
    systems = [_two_states(0.2, 18, scale(3000, 500)), _two_states(0.7, scale(205, 30), scale(3000, 500))]
    wild, mutant = (system.landscape.rates[[0, 1], [1, 0]] for system in systems)
    exact = {"ΔΔG": np.log((0.2 / 0.8) / (0.7 / 0.3)), "Ratios of rates": mutant / wild, "An observable's mean": 0.7}
    values, held = {name: [] for name in exact}, {name: [] for name in exact}
    for seed in range(scale(30, 1)):
        runs = [system.simulate(2 * seed + index) for index, system in enumerate(systems)]
        data = [ks.open(list(features)) for features, _ in runs]
        in_second = ks.open([run.astype(float) for _, cells in runs for run in cells])
        with scratch() as folder, mock.patch.object(Page, "picture"):
            choices = scale({}, {"dim": 1, "states": 5, "sets": 2})
            study = ks.study(data, folder, system=["wild", "mutant"], observables=in_second, **choices)
        if (found := study.systems["mutant"]).doubt_of_differences is not None:
            continue
        # Sets are ordered by their pooled populations, which are nearly equal, so the wild type must tell them apart.
        first, second = np.argsort(-study.systems["wild"].populations)[:2]
        sign, both_ways = second - first, ([first, second], [second, first])
        estimates = {
            "ΔΔG": (sign * found.ddG[1], np.sort(sign * found.ddG_intervals[1])),
            "Ratios of rates": (found.rate_ratios[both_ways], found.rate_ratio_intervals[both_ways]),
            "An observable's mean": (found.observed[0], found.observed_intervals[0]),
        }
        for name, (value, ends) in estimates.items():
            values[name].append(value / exact[name])
            held[name].append(_holds(ends, exact[name]))
    for name in exact:
        measured = f"Intervals hold {np.mean(held[name]):.0%}, in the {len(held[name])} that were resolved"
        yield Row(name, measured, f"{mean_and_spread(values[name])} of the exact")


def _sample(system: System, n_rounds: int, is_adaptive: bool, seed: int) -> list[np.ndarray]:
    """Return the cells of each round's runs. All runs of the first start in the lowest well."""
    random, features, cells = np.random.default_rng(seed), [], []
    starts = np.full(system.n_runs, np.flatnonzero(system.landscape.bottoms)[0])
    for number in range(n_rounds):
        new_features, new_cells = system.run_from(starts, random)
        features.extend(new_features)
        cells.append(new_cells)
        starts = new_cells[:, -1]
        if is_adaptive:
            data = ks.open(features)
            labels = data.map(ks.basis.KMeans(30).fit(data))
            runs, frames = ks.next_starts(labels, system.n_runs, seed=seed * n_rounds + number).T
            starts = np.concatenate(cells)[runs, frames]
    return cells


def adaptive_sampling(scale: Scale) -> Iterator[Row]:
    """15 rounds of ten runs of 100 frames, from the first of five wells in a row, over 20 simulations"""
    n_rounds, n_seeds = scale(15, 2), scale(20, 1)
    for rise in (0, 1.5):
        landscape = profile(lambda x, rise=rise: rise * x - 2.5 * np.cos(2 * np.pi * x), 2.45, 120)
        system = System(replace(landscape, rates=3 * landscape.rates), with_noise(0.02), n_runs=10, n_frames=100)
        well_of_cell = np.where(landscape.bottoms, landscape.wells, 0)
        summaries = []
        for is_adaptive in (True, False):
            n_found = [1 + well_of_cell[_sample(system, n_rounds, is_adaptive, seed)].max() for seed in range(n_seeds)]
            summaries.append(f"{mean_and_spread(n_found, 1)} wells found, and all five in {n_found.count(5)}")
        case = f"Each well {rise} kT above the one before" if rise else "Wells of equal depth"
        yield Row(case, f"Continuing the runs: {summaries[1]}", f"`next_starts`: {summaries[0]}")


BENCHMARKS = [binding_accuracy, comparison_accuracy, adaptive_sampling]
