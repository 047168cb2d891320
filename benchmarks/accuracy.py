"""Accuracy at full size: the studies that are too long for the tests."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import koopstream as ks

from .common import Row, Scale, for_terminal, mean_and_spread
from .sampled import DISCS, sampled_answers

ALANINE = Path(os.environ.get("KOOPSTREAM_DATA", Path(__file__).parents[2] / "shared" / "data")) / "alanine"
BETA, ALPHA = ks.dga.Range(1, 2.0, -2.9, period=2 * np.pi), ks.dga.Range(1, -1.0, 0.2)


def koopman_systems(scale: Scale) -> Iterator[Row]:
    """`reversible_koopman` and reweighting on the systems of Wu et al. (2017): medians of 30 simulations"""
    for name, system, border in (
        ("Double well", ks.systems.double_well(), 1),
        ("Three wells", ks.systems.three_wells(), 0),
    ):
        found = []
        for seed in range(scale(30, 1)):
            runs = system.simulate(scale(None, 300), seed=seed)
            data = ks.open(runs, dt=system.dt).map(
                ks.basis.random_gaussians(scale(100, 9), runs[0].shape[1], seed=seed)
            )
            moments, left = ks.accumulate(data, system.lag, reweight=True), [run[:, 0] < border for run in runs]
            times = [estimator(moments).timescales[0] for estimator in (ks.tica, ks.koopman, ks.reversible_koopman)]
            found.append(times + [ks.average(data, left, reweight=w) for w in (None, ks.equilibrium_weights(moments))])
        tica, koopman, reversible, counted, reweighted = np.median(found, axis=0)
        share = system.stationary[system.centres[:, 0] < border].sum()
        yield Row(
            f"{name}, slowest timescale",
            f"`koopman` {koopman:.3f}; `tica`, which does not correct, {tica:.3f}",
            f"**{reversible:.3f}**; exact {system.timescales[0]:.3f}",
        )
        yield Row(
            f"{name}, population of x < {border}",
            f"counting frames gives {counted:.3f}",
            f"**{reweighted:.3f}**; exact {share:.3f}",
        )


def coverage(scale: Scale) -> Iterator[Row]:
    """How often a 90 % interval holds the exact timescale of a linear process"""
    decays, repeats = np.array([0.9, 0.5]), scale(1000, 2, page=400)
    for case, estimator, start, options in (
        ("TICA, runs in equilibrium", ks.tica, 0, {"symmetric": True}),
        ("Reversible Koopman, runs started out of equilibrium", ks.reversible_koopman, 1, {"reweight": "one-pass"}),
    ):
        held = []
        for seed in range(repeats):
            kicks = np.random.default_rng(seed).normal(size=(2, 400, 40))
            kicks[:, :, 1:] *= np.sqrt(1 - decays**2)[:, None, None]
            kicks[0, :, 0] += start
            runs = np.stack([lfilter([1], [1, -a], e) for a, e in zip(decays, kicks, strict=True)], axis=2) @ [
                [1, 0.5],
                [0.3, 1],
            ]
            moments = ks.accumulate(list(runs), 2, folds=20, **options)
            low, high = ks.bootstrap(
                lambda m: estimator(m).timescales[0], moments, n=scale(200, 5), seed=seed
            ).interval(0.9)
            held.append(low < -1 / np.log(decays[0]) < high)
        share = np.mean(held)
        measured = f"{repeats:,} repeats; standard error {100 * np.sqrt(share * (1 - share) / repeats):.1f} %"
        yield Row(case, measured, f"**{100 * share:.1f} %**", "85 to 95 %", 0.85 <= share <= 0.95)


def mueller_brown(scale: Scale) -> Iterator[Row]:
    """Müller–Brown at lag 1 with 200 functions: committor RMSE outside A and B, as mean ± deviation of 3 seeds

    The diffusion map has 1,500 landmarks. Its targets were set for 4,000 landmarks and 500 functions, which take
    minutes for each seed and gave 0.033 and 0.122 on one.
    """
    reference, size = ks.systems.mueller_brown().reference(scale(0.01, 0.1)), scale(200, 20)
    bases = {"diffusion map": ks.basis.DiffusionMap(size, landmarks=scale(1500, 100)), "k-means": ks.basis.KMeans(size)}
    for dimensions, target in scale(((2, 0.035), (20, 0.13)), ((2, 1),)):
        system = ks.systems.mueller_brown(dimensions)
        simulations = [system.simulate(scale(10_000, 700), seed=seed) for seed in range(scale(3, 1))]
        for name, basis in bases.items():
            errors, fluxes, times = [], [], []
            for runs in simulations:
                data, frames = ks.open(runs, dt=1), np.concatenate(runs)
                frames = frames[~(system.A(frames) | system.B(frames))]
                wanted = None if dimensions == 2 else "rate"
                moments = ks.dga.accumulate(
                    data, basis.fit(data), 1, A=system.A, B=system.B, quantities=wanted, memory_terms=0
                )
                errors.append(
                    np.sqrt(np.nanmean((ks.dga.committor(moments)(frames) - reference.committor(frames)) ** 2))
                )
                fluxes.append(ks.dga.rate(moments).flux / DISCS.flux)
                if dimensions == 2:
                    times.append(ks.dga.mfpt(moments, start="B"))
            measured = f"flux {mean_and_spread(fluxes)} of exact"
            if times:
                measured += f"; passage from B to A {mean_and_spread(times, 1)} (exact {DISCS.mfpt})"
            judged = name == "diffusion map"
            yield Row(
                f"{dimensions} dimensions, {name}",
                measured,
                f"**{mean_and_spread(errors, 3)}**",
                f"≤ {target}" * judged,
                bool(np.mean(errors) <= target) if judged else None,
            )


def delay_embedding(scale: Scale) -> Iterator[Row]:
    """Müller–Brown with only y observed: the passage time from y < 0.15 to y > 1.15, over 10 simulations"""
    system, a, b = ks.systems.mueller_brown(), ks.dga.Range(-1, low=1.15), ks.dga.Range(-1, high=0.15)
    exact = sampled_answers(a, b, scale(0.02, 0.1)).mfpt  # at 0.02, both borders fall midway between grid points
    cases = {f"`delay={delay}`": ([1], delay) for delay in scale((0, 1, 2, 4, 6, 8), (1,), page=(0, 2, 4, 8))}
    cases["Both x and y, no delay"] = ([0, 1], 0)
    times: dict[str, list[float]] = {case: [] for case in cases}
    for seed in range(scale(10, 1)):
        runs = system.simulate(scale(2000, 300), scale(3000, 1000), seed=seed)
        for case, (columns, delay) in cases.items():
            data = ks.open(runs, dt=1, columns=columns)
            basis = ks.basis.KMeans(scale(200, 10), sample=20_000).fit(data.delay(delay))
            moments = ks.dga.accumulate(
                data, basis, 1, A=a, B=b, delay=delay, quantities=["mfpt", "stationary"], memory_terms=0
            )
            times[case].append(ks.dga.mfpt(moments, start="B"))
    for case, found in times.items():
        measured = f"{mean_and_spread(np.divide(found, exact).tolist())} of exact"
        yield Row(case, measured, f"**{mean_and_spread(found, 1)}**; exact {exact:.1f}")


def _opened(scale: Scale, features: object) -> ks.Trajectories:
    return ks.open(ks.open(ALANINE, features=features, dt=1, unit="ps")[: scale(10, 2)].load(), dt=1, unit="ps")


def _state_scores(scale: Scale) -> Iterator[Row]:
    kinds = {"k-means": ks.basis.KMeans, "k-centers": ks.basis.KCenters, "UPGMA": ks.basis.UPGMA}
    for metric, features in scale(
        (("torsions", "torsions"), ("DRID", "drid"), ("RMSD", "coordinates")), (("torsions", "torsions"),)
    ):
        data, options = _opened(scale, features), {"metric": "rmsd"} if metric == "RMSD" else {}
        for name, kind in list(kinds.items())[metric == "RMSD" :]:
            sample = scale(500 if name == "UPGMA" else 10_000, 100)
            states = {n: kind(n, sample=sample, **options) for n in scale((10, 30, 100, 300), (4,))}
            scores = ks.cross_validate_states(data, states, 10, dim=2, folds=scale(5, 2))
            train, test = (" / ".join(f"{value:.3f}" for value in s.mean(axis=1)) for s in (scores.train, scores.test))
            yield Row(
                f"GMRQ of 2 modes, {metric}, {name}",
                f"10 / 30 / 100 / 300 states: test {test}; training {train}",
                f"**{scores.ranking[0][1]:.3f}** at {scores.best} states",
            )


def alanine(scale: Scale) -> Iterator[Row]:
    """Alanine dipeptide at a lag of 10 ps"""
    if not ALANINE.is_dir():
        yield Row("Alanine", "", "not run: set KOOPSTREAM_DATA")
        return
    torsions = _opened(scale, ks.features.Torsions(trig=False))
    yield rate_of_psi(torsions, ks.basis.KMeans(scale(100, 9)).fit(torsions), scale)
    moments = ks.accumulate(
        ks.open(ALANINE, features="distances,angles,dihedrals", dt=1, unit="ps"), 10, symmetric=True
    )
    model = ks.sparse_tica(moments, rho=3e-3, standardize=True)
    yield Row(
        f"Slowest timescale, by sparse tICA of {moments.n_features} features",
        f"it keeps {len(model.supports[0])} of them",
        f"**{model.timescales[0]:.0f} ps**; with all features {model.dense_timescales[0]:.0f}",
    )
    if not scale.for_page:
        yield from map(for_terminal, _state_scores(scale))


def rate_of_psi(data: ks.Trajectories, basis: Callable[[np.ndarray], np.ndarray], scale: Scale) -> Row:
    """Compare the rate between two states on ψ, which is column 1, with the counted one."""
    a, b, crossings, time_from_a = BETA, ALPHA, 0, 0
    for run in data.load():
        visits = np.flatnonzero(a(run) | b(run))
        crossings += (np.diff(b(run)[visits].astype(int)) == 1).sum()
        time_from_a += np.diff(visits, append=len(run))[a(run)[visits]].sum()
    moments = ks.dga.accumulate(data, basis, 10, A=a, B=b, quantities="rate", folds=20)
    rate = ks.bootstrap(lambda m: 1000 * ks.dga.rate(m).rate, moments, n=scale(200, 3), data=data)
    (low, high), counted = rate.interval(0.95), 1000 * crossings / time_from_a
    measured = f"95 % interval {low:.2f} to {high:.2f}; {crossings} transitions"
    return Row(
        "Rate from β to α, states on ψ",
        measured,
        f"**{rate.estimate:.2f} / ns**; counted {counted:.2f}",
        "the interval holds the counted rate",
        bool(low <= counted <= high),
    )


BENCHMARKS = [koopman_systems, coverage, mueller_brown, delay_embedding, alanine]
