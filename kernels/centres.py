"""The nearest centre of each point, and k-means."""

from collections.abc import Callable

import numpy as np

from .jit import frozen, inlined, kernel
from .lanes import LANES, Lanes, empty_rows, greater, in_lane, lesser, like, load, multiply_add, store, where
from .scratch import empty, zeros

_GROUP = 4  # centres, for each of two vectors of points: eight sums keep the multipliers busy
_ROUNDING = 2.0**-23
_MOST_STEPS, _SETTLED = 100, 1e-3  # the relative fall of the inertia in a step
_RELOCATING_STEPS = (0, 1, 3, 5, 8)
_SEEDING_POINTS, _FEWEST_SEEDING = 4, 1024  # for each centre, and in all


@inlined
def _distance(points: np.ndarray, row: int, centres: np.ndarray, centre: int, most: float) -> float:
    """Return the squared distance, or infinity as soon as it is above `most`."""
    distance = 0.0
    for feature in range(points.shape[1]):
        distance += (points[row, feature] - centres[centre, feature]) ** 2
        if distance > most:
            return np.inf
    return distance


@inlined
def _exact(points: np.ndarray, row: int, centres: np.ndarray, guess: int) -> float:
    least, best, most = np.inf, np.nan, _distance(points, row, centres, guess, np.inf)
    for centre in range(len(centres)):
        distance = _distance(points, row, centres, centre, most)
        if distance < least:
            least, best = distance, float(centre)
    return best


@inlined
def _ranked(ranks: tuple[Lanes, Lanes, Lanes], cost: Lanes, label: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    least, second, best = ranks
    return lesser(cost, least), lesser(greater(cost, least), second), where(cost < least, label, best)


@inlined
def _plus(sums: tuple[Lanes, ...], values: Lanes, factors: np.ndarray, place: int) -> tuple[Lanes, ...]:
    at = np.uint64(place)
    return (
        multiply_add(values, factors[at], sums[0]),
        multiply_add(values, factors[at + np.uint64(1)], sums[1]),
        multiply_add(values, factors[at + np.uint64(2)], sums[2]),
        multiply_add(values, factors[at + np.uint64(3)], sums[3]),
    )


@kernel
def _nearest(
    points: np.ndarray,
    centres: np.ndarray,
    origin: np.ndarray,
    table: np.ndarray,
    slack: float,
    widest: float,
    out: np.ndarray,
) -> None:
    """Rank in float32, and settle in float64 where the second is within `slack` × the squared sizes of the first."""
    width, last = points.shape[1], len(points) - 1
    block, ranked = empty_rows(2 * width, np.float32), empty_rows(6, np.float32)
    for first in range(0, len(points), 2 * LANES):
        for lane in range(2 * LANES):
            point, half = points[min(first + lane, last)], lane // LANES
            for feature in range(width):
                block[2 * feature + half, lane % LANES] = point[feature] - origin[feature]
        zero = like(load(block, 0), 0)
        upper = lower = (zero + np.inf, zero + np.inf, zero)
        label, upper_size, lower_size = zero, zero, zero
        for feature in range(width):
            upper_size = multiply_add(load(block, 2 * feature), load(block, 2 * feature), upper_size)
            lower_size = multiply_add(load(block, 2 * feature + 1), load(block, 2 * feature + 1), lower_size)
        for start in range(0, len(table), _GROUP * (width + 1)):
            at = np.uint64(start)
            above = below = (
                like(zero, table[at]),
                like(zero, table[at + np.uint64(1)]),
                like(zero, table[at + np.uint64(2)]),
                like(zero, table[at + np.uint64(3)]),
            )
            for feature in range(width):
                place = start + _GROUP * (feature + 1)
                above = _plus(above, load(block, 2 * feature), table, place)
                below = _plus(below, load(block, 2 * feature + 1), table, place)
            upper, lower = _ranked(upper, above[0], label), _ranked(lower, below[0], label)
            upper, lower = _ranked(upper, above[1], label + 1), _ranked(lower, below[1], label + 1)
            upper, lower = _ranked(upper, above[2], label + 2), _ranked(lower, below[2], label + 2)
            upper, lower = _ranked(upper, above[3], label + 3), _ranked(lower, below[3], label + 3)
            label = label + _GROUP
        store(ranked, 0, upper[1] - upper[0] - slack * (upper_size + widest))
        store(ranked, 1, lower[1] - lower[0] - slack * (lower_size + widest))
        store(ranked, 2, upper[2])
        store(ranked, 3, lower[2])
        for lane in range(min(2 * LANES, len(points) - first)):
            is_sure = 1e-30 < ranked[lane // LANES, lane % LANES] < np.inf
            guess = min(int(ranked[2 + lane // LANES, lane % LANES]), len(centres) - 1)
            out[first + lane] = guess if is_sure else _exact(points, first + lane, centres, guess)


def nearest(points: np.ndarray, centres: np.ndarray, is_exact: bool = True) -> np.ndarray:
    """Return the number of each point's nearest centre, as float64 finds it; NaN for a point that is not finite."""
    origin, (n, width) = centres.mean(axis=0), centres.shape
    # A point's cost is |c|² / 2 − x · c. Each group of centres has the first term, and then each feature's factors.
    costs = np.zeros((n + -n % _GROUP, width + 1), np.float32)
    with np.errstate(over="ignore"):
        sizes = ((centres - origin) ** 2).sum(axis=1)
        costs[:n] = np.column_stack([sizes / 2, origin - centres])
    costs[n:, 0] = np.inf
    table, out = costs.reshape(-1, _GROUP, width + 1).swapaxes(1, 2).ravel(), np.empty(len(points))
    slack = is_exact * (width + 4) * _ROUNDING
    _nearest(frozen(points, float), frozen(centres, float), origin, table, slack, float(sizes.max()), out)
    return out


@inlined
def _first_above(rising: np.ndarray, value: float) -> int:
    """Return the place of the first that is above a value, or else the last."""
    low, high = 0, len(rising) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if rising[middle] > value else (middle + 1, high)
    return low


@kernel
def _seeds(points: np.ndarray, weights: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Greedy k-means++ (Arthur and Vassilvitskii 2007) on (features, points). Each centre has a row of `chances`."""
    size, (n, trials) = np.uint64(points.shape[1]), chances.shape
    chosen, tried = zeros(n, np.int64), empty((trials, points.shape[1]), np.float32)
    least, bounds = empty(size, np.float32), empty(size, np.float64)
    for t in range(size):
        least[t] = 1e30
    for centre in range(n):
        total = 0.0
        for t in range(size):
            total += least[t]
            bounds[t] = total
        best, lowest = 0, np.inf
        for trial in range(trials if centre else 1):
            candidate = _first_above(bounds, chances[centre, trial] * total)
            distances = tried[trial]
            for t in range(size):
                distances[t] = 0
            for feature in range(len(points)):
                row, value = points[feature], points[feature, candidate]
                for t in range(size):
                    distances[t] += (row[t] - value) * (row[t] - value)
            sums = like(load(distances, 0), 0)
            for row_of_lanes in range(len(least) // LANES):
                closer = lesser(load(distances, row_of_lanes) * load(weights, row_of_lanes), load(least, row_of_lanes))
                store(distances, row_of_lanes, closer)
                sums = sums + closer
            inertia = 0.0
            for lane in range(LANES):
                inertia += in_lane(sums, lane)
            if inertia < lowest:
                best, lowest, chosen[centre] = trial, inertia, candidate
        for t in range(size):
            least[t] = tried[best, t]
    return chosen


@kernel
def _gathered(points: np.ndarray, labels: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each centre's number of points and the sum of their offsets, and each point's squared distance."""
    counts, offsets = zeros(len(centres), np.float64), zeros(centres.shape, np.float64)
    distances = empty(len(points), np.float64)
    for row in range(len(points)):
        label, distance = int(labels[row]), 0.0
        for feature in range(points.shape[1]):
            offset = points[row, feature] - centres[label, feature]
            offsets[label, feature] += offset
            distance += offset * offset
        counts[label], distances[row] = counts[label] + 1, distance
    return counts, offsets, distances


@kernel
def _halves(points: np.ndarray, labels: np.ndarray, centres: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Cut each cluster across its direction, into the labels 2 k and 2 k + 1."""
    halves = empty(len(points), np.float64)
    for row in range(len(points)):
        label, along = int(labels[row]), 0.0
        for feature in range(points.shape[1]):
            along += (points[row, feature] - centres[label, feature]) * directions[label, feature]
        halves[row] = 2 * label + (along > 0)
    return halves


def _relocated(points: np.ndarray, labels: np.ndarray, centres: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Merge two neighbours and cut another cluster in two, wherever that lowers the inertia."""
    from scipy.spatial import KDTree

    doubled = np.repeat(centres, 2, axis=0)
    sizes, offsets, _ = _gathered(points, _halves(points, labels, centres, directions), doubled)
    means, counts = doubled + offsets / np.maximum(sizes, 1)[:, None], sizes[::2] + sizes[1::2]
    gains = ((means[::2] - means[1::2]) ** 2).sum(axis=1) * sizes[::2] * sizes[1::2] / np.maximum(counts, 1)
    gaps, neighbours = (each[:, 1] for each in KDTree(centres).query(centres, 2))
    losses = gaps**2 * counts * counts[neighbours] / np.maximum(counts + counts[neighbours], 1)
    centres, is_moved = centres.copy(), np.zeros(len(centres), bool)
    for spare, wide in zip(np.argsort(losses, kind="stable"), np.argsort(-gains, kind="stable"), strict=True):
        if losses[spare] >= gains[wide]:
            break
        moved = [neighbours[spare], spare, wide]
        if len(set(moved)) == 3 and not is_moved[moved].any():
            centres[moved[0]] = np.average(centres[moved[:2]], axis=0, weights=counts[moved[:2]] + 1e-9)
            centres[moved[1:]], is_moved[moved] = means[2 * wide : 2 * wide + 2], True
    return centres


def k_means(points: np.ndarray, n: int, seed: int, advance: Callable[[int], object] = lambda _: None) -> np.ndarray:
    """Return `n` centres by Lloyd's iteration. The points are finite, and at least `n` are distinct."""
    random, origin = np.random.RandomState(seed), points.mean(axis=0)
    scale = np.abs(points - origin).max() or 1.0
    points = (points - origin) / scale
    # Seeds come from a sample that favours far points (Bachem et al. 2018), so that a rare cluster is not missed.
    squares = np.einsum("ij,ij->i", points, points)
    favour = squares + (squares.mean() or 1.0)
    size = -(-min(max(_SEEDING_POINTS * n, _FEWEST_SEEDING), len(points)) // 16) * 16  # in whole vectors
    turns = random.exponential(size=len(points)) / favour
    drawn = np.resize(np.argsort(turns), size)
    weights = -1 / np.expm1(-turns[drawn].max() * favour[drawn])  # one over the chance to be drawn
    chances = random.random_sample((n, 2 + int(np.log(n))))
    centres = points[
        drawn[_seeds(np.ascontiguousarray(points[drawn].T, np.float32), weights.astype(np.float32), chances)]
    ]
    before = np.inf
    for step in range(_MOST_STEPS):
        labels = nearest(points, centres, is_exact=False)
        counts, offsets, distances = _gathered(points, labels, centres)
        centres = centres + offsets / np.maximum(counts, 1)[:, None]
        if len(unused := np.flatnonzero(counts == 0)):
            far = np.argsort(-distances, kind="stable")
            distinct = np.sort(np.unique(distances[far], return_index=True)[1])[: len(unused)]
            centres[unused[: len(distinct)]] = points[far[distinct]]
        elif distances.sum() >= (1 - _SETTLED) * before:
            break
        elif step in _RELOCATING_STEPS and n > 2:
            members, shuffled = np.zeros(n, np.int64), random.permutation(len(points))
            members[labels[shuffled].astype(np.int64)] = shuffled
            centres = _relocated(points, labels, centres, points[members] - centres)
        before = distances.sum()
        advance(1)
    return origin + scale * centres
