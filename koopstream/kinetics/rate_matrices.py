"""Algebra on a small rate matrix, whose rows sum to 0."""

import numpy as np

from ..markov.routes import widest_path

_LEAST_POPULATION = 1e-9
_MOST_RESCALED = 1e6  # a mode that does not decay at all is lost to rounding


def _off_diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix - np.diag(np.diagonal(matrix))


def valid_rates(rates: np.ndarray, populations: np.ndarray) -> np.ndarray:
    """Make every rate at least 0, and keep the populations and the flux across each barrier.

    Noise, or the time that a crossing takes, can give a flux of −f from one well to another that is no neighbour.
    That flux is set to 0, and f is subtracted from each step of the widest path between the two.
    """
    populations = np.maximum(populations, _LEAST_POPULATION)
    flux = _off_diagonal(populations[:, None] * rates)
    for start, end in np.argwhere(flux < 0).tolist():
        lacking, flux[start, end] = -min(flux[start, end], 0), max(flux[start, end], 0)
        if path := widest_path(flux, start, end, 2 * lacking):
            flux[path[:-1], path[1:]] -= lacking
        else:
            flux[end, start] += lacking
    flux = np.maximum(flux, 0)
    return (flux - np.diag(flux.sum(axis=1))) / populations[:, None]


def populations_of(rates: np.ndarray) -> np.ndarray:
    """Solve for the flux out of each set, since next to a very fast rate all others would be lost to rounding."""
    exits = np.abs(rates).max(axis=1)
    exits = np.where(exits > 0, exits, exits.max() or 1)
    balance = np.vstack([rates.T / exits, np.ones(len(rates))])
    found = np.maximum(np.linalg.lstsq(balance, np.eye(len(rates) + 1)[-1])[0], 0) / exits
    return found / found.sum()


def modes_of(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the timescales, slowest first, and each one's value on the sets, which has the mean 0."""
    populations, fastest = populations_of(rates), max(np.abs(rates).max(), 1e-300)
    values, vectors = np.linalg.eig(rates - 10 * fastest * populations)  # this sends the constant to the far end
    order = np.argsort(-values.real, kind="stable")[:-1]
    with np.errstate(divide="ignore"):
        return np.where(values.real < -1e-13 * fastest, -1 / values.real, np.inf)[order], vectors[:, order].real


def with_timescales(rates: np.ndarray, timescales: np.ndarray) -> np.ndarray:
    """Return the rates that have the same modes and populations, and other timescales, slowest first."""
    values, vectors = np.linalg.eig(rates)
    moving = np.argsort(np.abs(values))[1:]
    moving = moving[np.argsort(-values.real[moving], kind="stable")]
    factors = -1 / (timescales * values.real[moving])
    if not (np.isfinite(factors) & (factors > 0) & (factors < _MOST_RESCALED)).all():
        return rates
    values[moving] *= factors
    return ((vectors * values) @ np.linalg.pinv(vectors)).real


def waits_for(rates: np.ndarray, is_end: np.ndarray) -> np.ndarray:
    """Return the mean time from each set to the first arrival in any of some."""
    others, times = ~is_end, np.zeros(len(rates))
    try:
        waits = np.linalg.solve(-rates[others][:, others], np.ones(others.sum()))
    except np.linalg.LinAlgError:  # some set never gets there
        waits = times[others]
    times[others] = np.where(waits > 0, waits, np.inf)
    return times


def passage_times_of(rates: np.ndarray) -> np.ndarray:
    return np.reshape([waits_for(rates, is_end) for is_end in np.eye(len(rates), dtype=bool)], rates.shape).T


def circulation_of(rates: np.ndarray, populations: np.ndarray) -> np.ndarray:
    """Return the net flux between sets at equilibrium, as a share of all flux. Detailed balance gives 0."""
    flux = _off_diagonal(populations[:, None] * rates)
    return (flux - flux.T) / max(flux.sum(), 1e-300)


def lumped(rates: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return rates between groups, (sets, groups), that keep the integrated correlations (Hummer and Szabo 2015)."""
    populations = populations_of(rates)
    totals, scale = populations @ groups, np.abs(rates).max()
    resolvent = (groups.T * populations) @ np.linalg.pinv(scale * populations - rates) @ groups
    return valid_rates(
        scale * totals - np.linalg.pinv(resolvent / np.maximum(totals, _LEAST_POPULATION)[:, None]), totals
    )
