"""Small files of every stored kind. Run this once for each new format version, and never for an old one."""

import contextlib
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from twins import quietly

import koopstream as ks
from koopstream.engine.store.codec import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "stores"
MOMENTS = {"lags": [1, 3], "reweight": True, "folds": 2}

STATES = {"A": ks.dga.Range(0, high=-0.7), "B": ks.dga.Ball([0.8, 0], 0.5)}


def frames(n_runs=2):
    """Whole numbers over 64, so that every machine makes the same bits."""
    runs = []
    for run in range(n_runs):
        state, position, rows = run + 1, np.zeros(2, int), []
        for _ in range(300):
            state = (1103515245 * state + 12345) % 2**31
            position = position * np.array([9, 6]) // 10 + np.array([state >> 8, state >> 16]) % 65 - 32
            rows.append(position / 64)
        runs.append(np.array(rows))
    return ks.open(runs, dt=0.5, unit="ps")


def results():
    data = frames()
    moments, bins = ks.accumulate(data, **MOMENTS), ks.basis.Bins(3, [(-1, 1)], columns=0)
    counts, states = ks.count(data, bins, 1), STATES
    smooth = ks.basis.Polynomials(1, constant=True)
    return {
        "moments": moments,
        "third": ks.accumulate(data, 1, reweight="one-pass"),
        "counts": counts,
        "rates": ks.dga.accumulate(data, bins, 1, **states),
        "smooth_rates": ks.dga.accumulate(data, smooth, 1, **states),
        "model": ks.reversible_koopman(moments, 1),
        "sparse_model": ks.sparse_tica(moments, 1, n_nonzero=1),
        "markov_model": ks.msm(counts),
    }


def path_weighted(n_runs=2, **options):
    data = frames(n_runs)
    return ks.accumulate(data, [1, 3], path_weights=[run[:, 1] / 8 for run in data.load()], **options)


def with_memory(n_runs=2, **options):
    bins = ks.basis.Bins(3, [(-1, 1)], columns=0)
    return ks.dga.accumulate(frames(n_runs), bins, 2, memory_terms=1, **STATES, **options)


def results_from_version_3():
    data = frames()
    markov = ks.msm(ks.count(data, ks.basis.Bins(5, [(-1, 1)], columns=0), 1))
    learned = ks.dga.learn_basis(data, 1, **STATES)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        study = ks.study(data, "study", dim=1, states=4, sets=2)
    return {
        "path_weighted": path_weighted(),
        "memory": with_memory(),
        "learned_rates": ks.dga.accumulate(data, learned, 1, **STATES),
        "markov_with_states": markov,
        "metastable": ks.metastable(markov, 2),
        "study": replace(study, report="report.html"),
    }


def figures(results):
    """What those gave when they were saved. Fitted states may differ between releases, so a new fit cannot tell."""
    some = frames().load()[0][:20]
    study, markov = results["study"].fitted, results["markov_with_states"]
    found = {
        "path-weighted covariance": results["path_weighted"][3].cov_0t,
        "effective size": results["path_weighted"].effective_sizes[3],
        "rate with memory": ks.dga.rate(results["memory"]).rate,
        "learned committor": ks.dga.committor(results["learned_rates"])(some),
        "modes of frames": markov.transform(some, 1),
        "passage times": results["metastable"].passage_times,
        "study": [*study.timescales, *study.intervals[0], *study.sets.populations, *study.markov.stationary],
    }
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def windows(n_runs=2):
    runs = [run[:, 0] + centre for centre, run in enumerate(frames(n_runs).load())]
    return ks.Ensembles.umbrella(runs, range(n_runs), springs=1, kT=1)


def results_from_version_4():
    data, bins = frames(), ks.basis.Bins(5, [(-1, 1)], columns=0)
    counts = ks.count(data, bins, [1, 2, 5], folds=4, observables=data)
    rates = ks.rate_model(counts, 2)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        study = ks.study(ks.open(frames(4).load(), system=list("aabb")), "study", dim=1, states=4, sets=2)
    return {
        "observed_counts": counts,
        "rate_model": rates,
        "binding": ks.binding(rates, bound=0, concentration=0.1),
        "pca": ks.pca(ks.accumulate(data, 1)),
        "tram": ks.tram(windows(), ks.basis.Bins(3, (-1, 2)), 1, folds=4),
        "systems": replace(study, report="report.html"),
    }


def figures_from_version_4(results):
    rates, second = results["rate_model"].fitted, results["systems"].fitted.systems["b"]
    binding = results["binding"].fitted
    found = {
        "observed at equilibrium": rates.observed,
        "rates": [rates.rates, *rates.rate_intervals.T, rates.observed_by_set],
        "binding": [binding.k_on, *binding.free_energy_interval],
        "components": results["pca"].transform(frames().load()[0][:5]),
        "TRAM": results["tram"].markov.stationary,
        "second system": [*second.timescales, *second.populations, *second.ddG],
    }
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def interrupted(path):
    """Leave a store whose first pass is done and whose second is not."""
    from unittest import mock

    with (
        mock.patch("koopstream.linear.accumulate.koopman_parameters", side_effect=KeyboardInterrupt),
        contextlib.suppress(KeyboardInterrupt),
    ):
        ks.accumulate(frames(), store=path, **MOMENTS)


if __name__ == "__main__":
    (folder := FOLDER / f"version{FORMAT_VERSION}").mkdir()
    with quietly():
        for name, result in results().items():
            result.save(folder / f"{name}.h5")
        for name, result in (newer := results_from_version_3()).items():
            result.save(folder / f"{name}.h5")
        (folder / "figures.json").write_text(json.dumps(figures(newer), indent=1) + "\n")
        for name, result in (newer := results_from_version_4()).items():
            result.save(folder / f"{name}.h5")
        (folder / "figures4.json").write_text(json.dumps(figures_from_version_4(newer), indent=1) + "\n")
        ks.mbar(windows(), store=folder / "mbar.h5")
        ks.featurize(ks.open(frames(), resolution=1 / 64), folder / "gridded.h5")
        interrupted(folder / "unfinished.h5")
        frames().write(folder / "features.h5")
        ks.compress(frames(), 1, dim=1, store=folder / "compression.h5")
