"""Accuracy from weighted ensembles and biased runs."""

from collections.abc import Iterator

import numpy as np

import koopstream as ks
from synthetic import ensemble

from .common import Row, Scale, mean_and_spread, scratch

_STATES = {"A": ks.dga.Range(0, high=int(ensemble.A.sum())), "B": ks.dga.Range(0, low=int((~ensemble.B).sum()))}


def _covered(case: str, resampled: list, exact: float) -> Row:
    held = sum(low < exact < high for low, high in (each.interval(0.9) for each in resampled))
    ratios = [each.estimate / exact for each in resampled]
    return Row(case, f"{held} of {len(ratios)} intervals of 90 % held it", f"**{mean_and_spread(ratios)}** of exact")


def weighted_ensemble(scale: Scale) -> Iterator[Row]:
    """A weighted ensemble in a double well of 5 kT: 150 iterations of 8 frames, at lag 12"""
    matrix, start = ensemble.chain(), np.array([[ensemble.START]])
    for recycle in (False, True):
        timescales, times, rates = [], [], []
        for seed in range(scale(100, 1, page=50)):
            with scratch() as folder:
                size = {"iterations": scale(150, 40), "steps": 8, "per_bin": scale(16, 4)}
                path = ensemble.write_ensemble(folder / "west.h5", recycle=recycle, seed=seed, **size)
                data, options = ks.open(path, datasets="auxdata/site"), {"n": scale(100, 3), "seed": seed}
                sums = ks.dga.accumulate(data, lambda sites: sites, 12, folds=10, **_STATES)
                times.append(ks.bootstrap(lambda m: ks.dga.mfpt(m, to="B")(start)[0], sums, **options))
                rates.append(ks.dga.rate(sums).rate / ensemble.exact_rate(matrix))
                if not recycle:
                    counts = ks.count(data, None, 12, folds=10)
                    timescales.append(ks.bootstrap(lambda c: ks.msm(c, dim=1).timescales[0], counts, **options))
        kind = "With recycling" if recycle else "No recycling"
        if not recycle:
            yield _covered(f"{kind}, slowest timescale", timescales, ensemble.slowest_timescale(matrix))
        yield _covered(f"{kind}, passage time to B", times, ensemble.time_to_b(matrix))
        yield Row(f"{kind}, rate", "", f"**{mean_and_spread(rates)}** of exact")


def path_weights(scale: Scale) -> Iterator[Row]:
    """A double well of 5 kT with a bias of 3 kT on its barrier: the slowest timescale, over 10 simulations"""
    lags, states, exact = [5, 20, 100, 400], ks.basis.Bins(60, [(-1.5, 1.5)]), ensemble.unbiased_timescale()
    corrected, uncorrected, shares = [], [], []
    for seed in range(scale(10, 1)):
        runs = ensemble.biased_runs(scale(400, 20), scale(2500, 500), seed=seed)
        weights = ks.bias_weights(runs.bias, kT=1)
        with_paths = ks.count(runs.positions, states, lags, weights=weights, path_weights=runs.path_weights)
        without = ks.count(runs.positions, states, lags, weights=weights)
        corrected.append([ks.msm(with_paths, lag, dim=1).fitted.timescales[0] / exact for lag in lags])
        uncorrected.append([ks.msm(without, lag, dim=1).fitted.timescales[0] / exact for lag in lags])
        shares.append([size / sum(map(len, runs.positions)) for size in with_paths.effective_sizes.values()])
    for lag, good, bad, share in zip(lags, *map(np.transpose, (corrected, uncorrected, shares)), strict=True):
        measured = f"{100 * share.mean():.2g} % of the pairs are effective; frame weights alone give {bad.mean():.2f}"
        is_judged = bool(share.mean() > 0.1)
        met = bool(abs(good.mean() - 1) <= 0.05) if is_judged else None
        yield Row(f"Lag {lag}", measured, f"**{mean_and_spread(good)}** of exact", "within 5 %" * is_judged, met)


BENCHMARKS = [weighted_ensemble, path_weights]
