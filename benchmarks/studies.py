"""The whole study: how long it takes, and how close it comes to exact answers."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import koopstream as ks
from synthetic.binding import write_binding_runs
from synthetic.wells import exact_populations

from .accuracy import ALANINE
from .common import Row, Scale, at_most, in_new_process, mean_and_spread, noise, scratch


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


def study_again(scale: Scale) -> Iterator[Row]:
    """What a protein's study reads of its feature store, and what it costs to call it again"""
    with scratch() as folder:
        write_binding_runs(folder, scale(60, 8), scale(10, 4), scale(2000, 500))
        report = in_new_process(f"""
import os, warnings
import koopstream as ks
warnings.simplefilter("ignore")
runs, out, top = {[str(folder / name) for name in ("run*.xtc", "study", "system.pdb")]}
sizes, preadv = [], os.preadv
def counting(descriptor, *arguments):
    size = preadv(descriptor, *arguments)
    sizes.append(size * ("/features/" in os.readlink(f"/proc/self/fd/{{descriptor}}")))
    return size
os.preadv = counting
for name, options in {{"first": {{}}, "unchanged": {{}}, "sets": {{"sets": 2}}}}.items():
    sizes.clear()
    started = time.perf_counter()
    ks.study(runs, out, top=top, **options)
    report[name] = time.perf_counter() - started, sum(sizes) / os.path.getsize(out + "/features/0.h5")
os.preadv = preadv
""")
    (first, reads), (unchanged, _), (other_sets, reads_again) = (
        report[name] for name in ("first", "unchanged", "sets")
    )
    yield at_most("The first call, with five sets of features", f"{first:.3g} s", reads, " readings of the store", 4)
    yield at_most("The same call again", f"{unchanged:.2g} s", unchanged / first, " of the first's time", 0.2)
    yield at_most("With other `sets`", f"{other_sets:.3g} s", reads_again, " readings of the store", 0.1)


def _write_wells(folder: Path, n_runs: int, length: int) -> list[Path]:
    """Four wells in 60 noisy features."""
    random = np.random.default_rng(0)
    centres, paths = random.normal(size=(4, 60)).astype(np.float32), [folder / f"{run}.npy" for run in range(n_runs)]
    for run, path in enumerate(paths):
        wells = np.cumsum((random.random(length) < 0.004) * random.integers(4, size=length)) % 4
        np.save(path, centres[wells] + 2 * noise(length, 60, run))
    return paths


def study_cost(scale: Scale) -> Iterator[Row]:
    """`study` of 60 features, beside one pass at ten lags with 20 folds"""
    lags = scale([1, 2, 5, 10, 20, 50, 100, 200, 500, 1000], [1])
    for length in scale((100_000, 420_000, 4_200_000), (300,)):
        with scratch() as folder:
            paths = [str(path) for path in _write_wells(folder, 10, length)]
            report = in_new_process(f"""
from unittest import mock
import koopstream as ks
from koopstream.studies import study as steps
def timed(name, action):
    def call(*arguments, **options):
        started, found = time.perf_counter(), action(*arguments, **options)
        report[name] = time.perf_counter() - started
        return found
    return call
ks.study(ks.open({paths})[0][:3000], {str(folder / "first")!r}, dim=1, states=5)
timed("pass", ks.accumulate)({paths}, {lags}, folds=20)
with mock.patch.object(steps, "choose_states", timed("choices", steps.choose_states)):
    timed("study", ks.study)({paths}, {str(folder / "study")!r})
""")
        measured = "{study:.3g} s, of which {choices:.2g} s choose the states; the pass {pass:.3g} s; {MB:,.0f} MB"
        yield at_most(
            f"{2400 * length / 1e9:.2g} GB",
            measured.format(**report),
            report["study"] / report["pass"],
            "× the time",
            4,
        )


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
        if n_sets == 3:  # its barriers are about 1 kT, so it has no metastable sets
            continue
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


BENCHMARKS = [whole_study, study_again, study_cost, study_accuracy]
