"""Rates in many dimensions, from a learned basis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import koopstream as ks

from .accuracy import ALANINE, ALPHA, BETA, rate_of_psi
from .common import Row, Scale, for_terminal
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
    terminal_only: bool = False


class Accuracy(NamedTuple):
    error: float
    flux: float  # over the exact one
    rate: float


CASES = [
    Case("2 dimensions", 2),
    Case("20 dimensions", 20, most_error=0.05, judges_rate=True),
    Case("20 dimensions, slow noise, mixed linearly", 20, 100, rotated, most_error=0.05, judges_rate=True),
    Case("20 dimensions, mixed nonlinearly", 20, disguise=bent, most_error=0.12),
    Case("20 dimensions, only 5,000 frames", 20, n_runs=833),
    Case("200 dimensions", 200, n_seeds=3, terminal_only=True),
    Case("1,000 dimensions, only 5,000 frames", 1000, n_runs=833, n_seeds=3, terminal_only=True),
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
    moments = ks.dga.accumulate(
        ks.open(list(runs), dt=1), basis, 1, A=system.A, B=system.B, quantities="rate", memory_terms=0
    )
    frames = np.concatenate(runs)
    frames = frames[~(system.A(frames) | system.B(frames))]
    error = np.sqrt(np.nanmean((ks.dga.committor(moments)(frames) - exact_committor(frames)) ** 2))
    found = ks.dga.rate(moments)
    return Accuracy(error, found.flux / DISCS.flux, found.rate / DISCS.rate)


def _compare(case: Case, n_seeds: int, exact_committor: Callable) -> Iterator[Row]:
    system, seen = ks.systems.mueller_brown(), slice(2, None)
    learned, plain, shapes = [], [], []
    for seed in range(n_seeds):
        runs = simulated(case, seed)
        basis = ks.dga.learn_basis(list(runs), 1, A=system.A, B=system.B, columns=seen, seed=seed)
        learned.append(accuracy(runs, basis, exact_committor))
        shapes.append((basis.n_states, basis.dim))
        states = ks.basis.KMeans(basis.n_states, columns=seen, seed=seed).fit(list(runs))
        plain.append(accuracy(runs, states, exact_committor))
    median, k_means = Accuracy(*np.median(learned, axis=0)), Accuracy(*np.median(plain, axis=0))
    most = k_means.error if case.dimensions == 2 else case.most_error
    target, met = "", None
    if most is not None:
        target, met = f"error ≤ {most:.3f}", median.error <= most
    if case.judges_rate:
        target += "; flux and rate within 25 %"
        met = met and max(abs(median.flux - 1), abs(median.rate - 1)) <= 0.25
    figure = f"error **{median.error:.3f}**; rate **{median.rate:.2f}** of exact"
    measured = f"k-means: error {k_means.error:.3f}; rate {k_means.rate:.2f} of exact"
    yield Row(case.name, measured, figure, target, met, case.terminal_only)
    (errors, fluxes, _), (n_states, dim) = np.transpose(learned), np.median(shapes, axis=0)
    spread = f"error {errors.min():.3f} to {errors.max():.3f}; flux {fluxes.min():.2f} to {fluxes.max():.2f} of exact"
    yield for_terminal(Row(f"Over its {n_seeds} seeds", f"{n_states:.0f} states, dim {dim:.0f}", spread))


def learned_basis(scale: Scale) -> Iterator[Row]:
    """`learn_basis` beside k-means states on Müller–Brown: the committor's error and the rate, as medians"""
    exact_committor = ks.systems.mueller_brown().reference(scale(0.01, 0.1)).committor
    for case in scale(CASES, [Case("3 dimensions", 3, n_runs=300)]):
        if not (scale.for_page and case.terminal_only):
            yield from _compare(case, scale(case.n_seeds, 1, page=3), exact_committor)
    if not (scale.toy or scale.for_page):
        yield for_terminal(_alanine(scale))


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
