"""Plain moments at one lag for the cost of symmetrised ones: 2 n² flops for each frame, and not 3 n².

Three frames x, y and z, each a lag after the last, make two pairs. With u = z + y and d = z − y,

    y yᵀ + z zᵀ = (u uᵀ + d dᵀ) / 2
    x yᵀ + y zᵀ = (u uᵀ − d dᵀ) / 2 − (z − x) yᵀ

and x is the z of the triple before. So two frames take two triangles and one whole product.
"""

import numpy as np

from ..base.teams import current_team
from ..data.spans import expand
from ..engine.batch import PairRuns
from ..engine.pair_moments import PairMoments
from .sums import typical_frame, varying_columns

_TRIPLES_AT_ONCE = 384
_FEWEST_FEATURES = 128  # with fewer, making the factors costs as much as is saved


def moments_by_triples(frames: np.ndarray, runs: PairRuns, lag: int) -> PairMoments | None:
    """Return the plain moments of unweighted pairs, or None where another way is faster."""
    from koopstream_kernels.products import CROSS, SQUARE, Products
    from koopstream_kernels.triples import fill_factors

    # A run's first pairs go into triples, in rounds of two lags. The rest is summed as it is.
    n_rounds = np.maximum(runs.count - lag, 0) // (2 * lag) * (runs.later - runs.earlier == lag)
    n_taken, n = 2 * lag * n_rounds, frames.shape[1]
    if frames.dtype.kind != "f" or n < _FEWEST_FEATURES or 2 * n_taken.sum() <= runs.n_pairs:
        return None
    products = Products(frames, current_team())
    if products.bits is not None or varying_columns(frames) is not None:
        return None
    shift = typical_frame(frames, runs)
    products.centre_on(shift)
    rounds = np.repeat(runs.later, n_rounds) + 2 * lag * expand(0 * n_rounds, n_rounds)
    middles = (rounds[:, None] + np.arange(lag)).ravel()

    factors = np.zeros((4, _TRIPLES_AT_ONCE, n))
    of_factors = Products(factors.reshape(-1, n), current_team())
    totals = [(of_factors.zeros(), *each) for each in ((SQUARE, 0, 0), (SQUARE, 1, 1), (CROSS, 3, 2))]
    for first in range(0, len(middles), _TRIPLES_AT_ONCE):
        rows = middles[first : first + _TRIPLES_AT_ONCE]
        fill_factors(products.frames, rows, lag, shift, factors)
        for total, kind, left, right in totals:
            of_factors.add(total, kind, np.array([[left * _TRIPLES_AT_ONCE, right * _TRIPLES_AT_ONCE, 0, len(rows)]]))
    (uu, sums), (dd, _), (spans, _) = (of_factors.finish(total, kind) for total, kind, *_ in totals)

    def summed(kind: int, *parts: PairRuns) -> tuple[np.ndarray, np.ndarray]:
        return products.finish(products.add(products.zeros(), kind, PairRuns.joined(parts).table), kind)

    rest, n_first = runs.without_first(n_taken), lag * (n_rounds > 0)
    first_rows = PairRuns.of_rows(runs.earlier, runs.earlier + n_first)
    square_0, sum_0 = summed(SQUARE, first_rows, rest.without_first(n_first))
    square_t, sum_t = summed(SQUARE, PairRuns.of_rows(rest.later, rest.later + rest.count))
    with np.errstate(invalid="ignore", over="ignore"):  # the caller checks the sums
        squares, lagged = (uu + dd) / 2, (uu - dd) / 2 - spans + summed(CROSS, rest)[0]
        matrices, vectors = (squares + square_0, lagged, squares + square_t), (sums + sum_0, sums + sum_t)
    count = runs.n_pairs
    return PairMoments(count, float(count), float(count), float(count), 0, shift, *vectors, *matrices)
