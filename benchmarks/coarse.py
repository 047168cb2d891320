"""Rates through coarse states: what the default and memory correct, and how good the report's intervals are."""

from collections.abc import Iterator

import numpy as np

import koopstream as ks
from koopstream.dga.quantities import resampled_scalars, scalars
from synthetic.chain import Chain, ExactChain, coarsely_seen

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
    for name, (chain, labels) in list(coarsely_seen().items())[: scale(5, 1)]:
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
