"""Rates through coarse states: what the default and memory correct, and how good the report's intervals are."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm, null_space

import koopstream as ks
from koopstream.dga.quantities import resampled_scalars, scalars
from synthetic.chain import Chain, ExactChain

from .common import Row, Scale, mean_and_spread


def memory(scale: Scale) -> Iterator[Row]:
    """A chain of 60 sites seen through only 6 states, at lag 10: the passage time, over 5 simulations"""
    chain, states = Chain(60, 5), ks.basis.Bins(6, [(0, 60)])
    exact_time = np.average(chain.time_to_b, weights=chain.stationary * chain.a)
    times, rates = {terms: [] for terms in (0, 1, 4)}, {terms: [] for terms in (0, 1, 4)}
    for seed in range(scale(5, 1)):
        runs = chain.simulate(scale(2000, 50), scale(5000, 1000), seed)
        for terms in times:
            sums = ks.dga.accumulate(runs, states, 10, memory_terms=terms, **chain.states)
            times[terms].append(ks.dga.mfpt(sums, to="B", start="A") / exact_time)
            rates[terms].append(ks.dga.rate(sums).rate / chain.rate)
    for terms in times:
        figure = f"**{mean_and_spread(times[terms], 3)}** of exact"
        yield Row(f"`memory_terms={terms}`", f"the rate is {mean_and_spread(rates[terms], 3)} of exact", figure)


def rate_coverage(scale: Scale) -> Iterator[Row]:
    """How often a 90 % interval of the report on rates holds the exact value: a chain of 12 sites, 150 repeats"""
    chain, held = Chain(12, 3), []
    exact = {"flux": chain.flux, "rate": chain.rate}
    exact["mfpt_A_to_B"] = np.average(chain.time_to_b, weights=chain.stationary * chain.a)
    for seed in range(scale(150, 1)):
        sums = ks.dga.accumulate(chain.simulate(20, 2000, seed), lambda sites: sites, 4, folds=20, **chain.states)
        resampled = resampled_scalars(sums, [4], n=scale(100, 3), seed=seed)
        ends = [end[0] for end in resampled.interval(0.9, scale="log")]
        limits = dict(zip(scalars(sums, 4), zip(*ends, strict=True), strict=True))
        held.append([limits[name][0] < value < limits[name][1] for name, value in exact.items()])
    for name, share in zip(("Flux", "Rate", "Passage time"), np.mean(held, axis=0), strict=True):
        yield Row(name, "", f"**{100 * share:.0f} %**", "85 to 95 %", 0.85 <= share <= 0.95)


def _hopping(energy: np.ndarray, neighbours: np.ndarray, a: np.ndarray, b: np.ndarray, time: float) -> ExactChain:
    """`neighbours` has the rate of each hop on a flat landscape."""
    rates = neighbours * np.exp((energy[:, None] - energy) / 2)
    generator = rates - np.diag(rates.sum(axis=1))
    stationary = np.abs(null_space(generator.T)[:, 0])
    return ExactChain(expm(time * generator), stationary / stationary.sum(), a, b)


def _systems() -> dict[str, tuple[ExactChain, np.ndarray]]:
    """Return each chain, and the state in which each of its sites is seen."""
    x, line = np.linspace(0, 1, 45), np.eye(45, k=1) + np.eye(45, k=-1)
    rough = _hopping(1.5 * np.sin(np.pi * x) ** 2 + 0.9 * np.cos(10 * np.pi * x), line, x < 0.15, x > 0.85, 4)
    y = np.linspace(-1.3, 1.3, 24).repeat(2)  # each place, heading left and heading right
    heading = np.kron(np.eye(24, k=-1), np.diag([1, 0.3])) + np.kron(np.eye(24, k=1), np.diag([0.3, 1]))
    turning = 0.3 * np.kron(np.eye(24), 1 - np.eye(2))
    persistent = _hopping(4.5 * (y**2 - 1) ** 2, heading + turning, y < -0.9, y > 0.9, 2)
    u, v = (axis.ravel() for axis in np.meshgrid(np.linspace(-1.4, 1.4, 16), np.linspace(-1.5, 1.5, 8), indexing="ij"))
    along, across = np.kron(line[:16, :16], np.eye(8)), np.kron(np.eye(16), line[:8, :8])
    island = 3 * np.exp(-2 * u**2 - 3 * v**2)
    channels = _hopping(3 * (u**2 - 1) ** 2 + 0.5 * v**2 + island, along + across, u < -1, u > 1, 1)
    coupled = _hopping(2 * (u**2 - 1) ** 2 + 1.5 * (v - 0.9 * u) ** 2, along + 0.1 * across, u < -1, u > 1, 1)
    return {
        "A rough barrier, each site seen": (rough, np.arange(45)),
        "A rough barrier, 4 states": (rough, np.arange(45) // 12),
        "Persistent motion, its heading unseen, 8 states": (persistent, np.arange(48) // 6),
        "Two channels, not told apart, 4 states": (channels, np.arange(128) // 32),
        "A slow coordinate unseen, 16 states": (coupled, np.arange(128) // 8),
    }


def _judged(chain: ExactChain, labels: np.ndarray, runs: list[np.ndarray], n_resamples: int) -> list[float]:
    """Return the formula's and the default's rate over the exact one, and if the intervals of rate and time hold."""
    of_sites = {"A": chain.a, "B": chain.b, "basis": labels}
    functions = {
        role: lambda x, table=table: table[x[:, 0].astype(int) % len(table)] for role, table in of_sites.items()
    }
    sums = ks.dga.accumulate(runs, lags=1, folds=20, **functions)
    found, exact = ks.dga.rate(sums), [chain.rate, np.average(chain.time_to_b, weights=chain.stationary * chain.a)]
    held = [np.nan, np.nan]
    if found.rate > 0:
        low, high = (end[0, 1:3] for end in resampled_scalars(sums, [1], n=n_resamples).interval(scale="log"))
        held = ((low < exact) & (exact < high)).tolist()
    return [found.fitted.rate / chain.rate, found.rate / chain.rate, *held]


def default_rates(scale: Scale) -> Iterator[Row]:
    """The default rate at lag 1, over 20 simulations. Of these chains, only the last helped to set its rules"""
    for name, (chain, labels) in list(_systems().items())[: scale(5, 1)]:
        even = np.full(len(labels), 1 / len(labels))
        for kind, size, start in (("20 long runs", (20, 5000), None), ("2,000 runs of 40 frames", (2000, 40), even)):
            simulations = (chain.simulate(*size, seed, start) for seed in range(scale(20, 1)))
            found = np.array([_judged(chain, labels, runs, scale(40, 3)) for runs in simulations])
            given = found[np.isfinite(found[:, 1])]
            figure = f"**{mean_and_spread(given[:, 1].tolist())}** of exact" if len(given) else "**only a bound**"
            measured = f"`memory_terms=0` gives {found[:, 0].mean():.2f}"
            if len(given):
                n_rates, n_times = given[:, 2:].sum(axis=0)
                measured += (
                    f"; {len(given)} given, whose 95 % intervals held {n_rates:.0f} rates and {n_times:.0f} MFPTs"
                )
            yield Row(f"{name}, {kind}", measured, figure)


BENCHMARKS = [memory, default_rates, rate_coverage]
