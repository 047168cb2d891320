"""Rates in many dimensions, from a learned basis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import koopstream as ks

from .accuracy import ALANINE, ALPHA, BETA, rate_of_psi
from .common import Row, Scale
from .sampled import DISCS

_NUISANCE_TIME = 5.0  # in frames, as in `ks.systems.mueller_brown`
Disguise = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def rotated(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Mix all the coordinates, and give the features units that differ by up to 10,000."""
    width = frames.shape[-1]
    return frames @ np.linalg.qr(random.normal(size=(width, width)))[0] * 10 ** random.uniform(-2, 2, width)


def bent(frames: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """Shift x and y by curved functions of four nuisance coordinates, so that no linear map gives them back."""
    frames = frames.copy()
    frames[..., 0] += 0.5 * np.sin(2 * frames[..., 2]) + 0.3 * frames[..., 3] ** 2
    frames[..., 1] += 0.5 * np.sin(2 * frames[..., 4]) + 0.3 * frames[..., 5] ** 2
    return frames


@dataclass(frozen=True)
class Case:
    name: str
    dimensions: int
    nuisance_time: float = _NUISANCE_TIME
    disguise: Disguise | None = None
    n_runs: int = 10_000
    n_seeds: int = 5
    most_error: float | None = None
    judges_rate: bool = False


class Accuracy(NamedTuple):
    error: float
    flux: float  # over the exact one
    rate: float


CASES = [
    Case("2 dimensions", 2),
    Case("20 dimensions", 20, most_error=0.05, judges_rate=True),
    Case("20, nuisance time 100, rotated and rescaled", 20, 100, rotated, most_error=0.05, judges_rate=True),
    Case("20, mixed nonlinearly", 20, disguise=bent, most_error=0.12),
    Case("200 dimensions (3 seeds)", 200, n_seeds=3),
    Case("20 dimensions, 5,000 frames", 20, n_runs=833),
    Case("1,000 dimensions, 5,000 frames (3 seeds)", 1000, n_runs=833, n_seeds=3),
]


def simulated(case: Case, seed: int) -> np.ndarray:
    """Return (runs, frames, 2 + dimensions): the true x and y, for A and B, and then what the basis may see."""
    random = np.random.default_rng([seed, 1])
    plane = np.array(ks.systems.mueller_brown().simulate(case.n_runs, seed=seed))
    # The nuisance coordinates are harmonic and independent of x and y, so they are drawn exactly, frame by frame.
    nuisance = random.normal(0, np.sqrt(0.5), (*plane.shape[:2], case.dimensions - 2))
    decay = np.exp(-1 / case.nuisance_time)
    for frame in range(1, plane.shape[1]):
        nuisance[:, frame] = decay * nuisance[:, frame - 1] + np.sqrt(1 - decay**2) * nuisance[:, frame]
    seen = np.concatenate([plane, nuisance], axis=2)
    return np.concatenate([plane, case.disguise(seen, random) if case.disguise else seen], axis=2)


def accuracy(runs: np.ndarray, basis: Callable, exact_committor: Callable) -> Accuracy:
    system = ks.systems.mueller_brown()
    moments = ks.dga.accumulate(ks.open(list(runs), dt=1), basis, 1, A=system.A, B=system.B, quantities="rate")
    frames = np.concatenate(runs)
    frames = frames[~(system.A(frames) | system.B(frames))]
    error = np.sqrt(np.mean((ks.dga.committor(moments)(frames) - exact_committor(frames)) ** 2))
    found = ks.dga.rate(moments)
    return Accuracy(error, found.flux / DISCS.flux, found.rate / DISCS.rate)


def learned_basis(scale: Scale) -> Iterator[Row]:
    """A learned basis on Müller–Brown at lag 1: committor RMSE outside A and B, as the median of 5 seeds"""
    system, seen = ks.systems.mueller_brown(), slice(2, None)
    exact_committor = system.reference(scale(0.01, 0.1)).committor
    for case in scale(CASES, [Case("3 dimensions", 3, n_runs=500, n_seeds=1)]):
        learned, plain, dims, sizes = [], [], [], []
        for seed in range(case.n_seeds):
            runs = simulated(case, seed)
            basis = ks.dga.learn_basis(list(runs), 1, A=system.A, B=system.B, columns=seen, seed=seed)
            learned.append(accuracy(runs, basis, exact_committor))
            dims.append(basis.dim)
            sizes.append(basis.n_states)
            if case.dimensions == 2:
                states = ks.basis.KMeans(200, columns=seen, seed=seed).fit(list(runs))
                plain.append(accuracy(runs, states, exact_committor).error)
        median = Accuracy(*np.median(learned, axis=0))
        errors, fluxes, _ = np.transpose(learned)
        measured = (
            f"RMSE {errors.min():.3f} to {errors.max():.3f}; flux {median.flux:.2f} of exact ({fluxes.min():.2f} to "
            f"{fluxes.max():.2f}), rate {median.rate:.2f}; {np.median(sizes):.0f} states, dim {np.median(dims):.0f}"
        )
        most = float(np.median(plain)) if plain else case.most_error
        target, met = "", None
        if most is not None:
            target, met = f"≤ {most:.3f}, of 200 k-means states" if plain else f"≤ {most}", median.error <= most
        if case.judges_rate:
            target += "; flux and rate within 25 %"
            met = met and max(abs(median.flux - 1), abs(median.rate - 1)) <= 0.25
        yield Row(case.name, measured, f"**{median.error:.3f}**", target, met)
    if not scale.toy:
        yield _alanine(scale)


def _alanine(scale: Scale) -> Row:
    if not ALANINE.is_dir():
        return Row("Alanine", "", "not run: set KOOPSTREAM_DATA")
    torsions = ks.open(ALANINE, features=ks.features.Torsions(trig=False)).load()
    features = ks.open(ALANINE, features="distances,angles")
    data = ks.open([np.hstack(both) for both in zip(torsions, features.load(), strict=True)], dt=1, unit="ps")
    basis = ks.dga.learn_basis(data, 10, A=BETA, B=ALPHA, columns=slice(-features.n_features, None))
    row = rate_of_psi(data, basis, scale)
    return replace(
        row,
        case=f"Alanine, β to α from {features.n_features} distances and angles, lag 10 ps, one seed",
        measured=f"{row.measured}; {basis.n_states} states, dim {basis.dim}",
    )


BENCHMARKS = [learned_basis]
