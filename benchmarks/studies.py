"""The whole study: how long it takes, and how close it comes to exact answers."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import koopstream as ks

from .accuracy import ALANINE
from .common import Row, Scale, at_most, in_new_process, mean_and_spread, scratch
from .protein import complex_structure, simulate

LEAVING, RETURNING = 0.004, 0.012  # a ligand's chances in each frame
BOUND_SHARE, BINDING_TIME = RETURNING / (LEAVING + RETURNING), -1 / np.log(1 - LEAVING - RETURNING)
_TOUCHING = 0.25  # nm


def write_binding_runs(folder: Path, n_residues: int, n_runs: int, n_frames: int, seed: int = 0) -> None:
    """Write `system.pdb` and `run*.xtc` of a protein that only trembles, while its ligand comes and goes."""
    structure, random = complex_structure(n_residues, tries=5), np.random.default_rng(seed)
    ligand = structure.topology.select("not protein")
    gaps = (structure.xyz[0, : ligand[0], None] - structure.xyz[0, ligand]).reshape(-1, 3)
    shortest = gaps[np.linalg.norm(gaps, axis=1).argmin()]
    structure.xyz[0, ligand] += shortest * (1 - _TOUCHING / np.linalg.norm(shortest))
    for index in range(n_runs):
        is_away = np.zeros(n_frames, bool)
        for frame, chance in enumerate(random.random(n_frames - 1), start=1):
            is_away[frame] = chance > RETURNING if is_away[frame - 1] else chance < LEAVING
        run = simulate(structure, n_frames, seed=seed * n_runs + index, memory=0.7)
        outwards = run.xyz[:, ligand].mean(axis=1) - run.xyz.mean(axis=1)
        outwards *= (0.5 * is_away / np.linalg.norm(outwards, axis=1))[:, None]
        run.xyz[:, ligand] += outwards[:, None]
        run.save(folder / f"run{index}.xtc")
    run[0].save(folder / "system.pdb")


def _command(*arguments: object) -> dict[str, float]:
    words = [str(argument) for argument in arguments]
    return in_new_process(f"from koopstream.cli import main\nmain({words!r}, standalone_mode=False)")


def whole_study(scale: Scale) -> Iterator[Row]:
    """From MD files to a report with intervals, as wall time of the commands"""
    with scratch() as folder:
        write_binding_runs(folder, scale(226, 8), scale(10, 2), scale(2000, 150))
        inputs = [folder / "run*.xtc", "--top", folder / "system.pdb", "--dt", 1, "--unit", "ps"]
        sums = ["--features", "torsions", "--lags", scale("1,2,5,10", 1), "--reweight", "--folds", scale(20, 2)]
        reading = _command("accumulate", *inputs, *sums, "--store", folder / "run.h5")["wall"]
        reporting = _command("report", folder / "run.h5", "-o", folder / "run.html")["wall"]
        case = f"`accumulate` and `report`: 20,000 frames of {ks.load(folder / 'run.h5').n_features} torsion features"
        yield at_most(case, f"{reading:.3g} s and {reporting:.3g} s", reading + reporting, " s", 60)
        if scale.toy:
            return
        done = _command("study", *inputs, "-o", folder / "protein")
        yield at_most("`study` of the same 226 residues with a ligand", f"{done['MB']:,.0f} MB", done["wall"], " s")
        if ALANINE.exists():
            done = _command("study", ALANINE, "--dt", 1, "--unit", "ps", "-o", folder / "alanine")
            yield at_most(
                "`study` of 100,000 frames of alanine dipeptide", f"{done['MB']:,.0f} MB", done["wall"], " s", 60
            )


def exact_populations(system: ks.systems.jump.JumpProcess, n_sets: int) -> np.ndarray:
    """Return those of the sets that deeptime's PCCA+ finds on the exact process, largest first."""
    from deeptime.markov import pcca
    from scipy.linalg import expm

    sets = pcca(expm(system.generator * system.dt * system.lag), n_sets, system.stationary).assignments
    return np.sort(np.bincount(sets, system.stationary))[::-1]


def study_accuracy(scale: Scale) -> Iterator[Row]:
    """`study` with no choice given, on short runs out of equilibrium, as mean ± deviation over seeds"""
    cases = [("Double well", ks.systems.double_well(), 2, 10), ("Three wells", ks.systems.three_wells(), 3, 5)]
    for name, system, n_sets, n_seeds in scale(cases, cases[:1]):
        with scratch() as folder:
            studies = [
                ks.study(system.simulate(seed=seed), folder / str(seed), dt=system.dt, **scale({}, {"states": 5}))
                for seed in range(scale(n_seeds, 1))
            ]
        for mode, exact in enumerate(system.timescales[: n_sets - 1]):
            ratios = np.array([each.timescales[mode] / exact for each in studies])
            resolved = sum(each.resolved[mode] for each in studies)
            yield Row(
                f"{name}, timescale {mode + 1}",
                f"{ratios.min():.2f} to {ratios.max():.2f}; resolved in {resolved} of {len(studies)}",
                f"**{mean_and_spread(ratios)}** of exact",
                "within 10 %",
                abs(ratios.mean() - 1) <= 0.1,
            )
        exact = exact_populations(system, n_sets)
        found = np.array([each.populations for each in studies if len(each.populations) == n_sets])
        errors = np.abs(found - exact).max(axis=1)
        yield Row(
            f"{name}, populations",
            f"exact {', '.join(f'{share:.3f}' for share in exact)}; {n_sets} sets in {len(found)} of {len(studies)}, "
            f"and within 0.03 in {(errors <= 0.03).sum()}",
            f"**{', '.join(mean_and_spread(shares, 3) for shares in found.T)}**",
            "within 0.03",
            np.abs(found.mean(axis=0) - exact).max() <= 0.03,
        )


BENCHMARKS = [whole_study, study_accuracy]
