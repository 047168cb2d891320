"""The principal components of very many features, by subspace iteration (Halko, Martinsson and Tropp 2011)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.errors import AllConstant, warn
from ..base.storable import stored
from ..data.spans import Spans, evenly_spaced, spans_over
from ..data.trajectories import Trajectories, source_of
from ..engine.analysis import Parameters
from ..engine.batch import Batch
from ..moments.whitening import signs
from ..results.record import Record
from ..results.terms import Terms
from .blocks import BlockModes, Level
from .compression import Compressing

DIM = 100
_PASSES, _SPARE = 3, 10
_VALUES_AT_ONCE = 1 << 22
_NEGLIGIBLE = 1e-13  # of the largest variance
_STRETCHES, _STRETCH, _MOST_COLUMNS, _COMPONENTS = 8, 64, 1000, 8  # of the sample that is searched for oscillations
_LASTING, _TURNING = 0.6, 0.8  # an eigenvalue's modulus, and the cosine of its angle


@stored("sketch")
@dataclass(frozen=True, eq=False)
class Sketch:
    """Centred sums of the features times themselves, and times a few combinations of them."""

    weight: float
    mean: np.ndarray
    combined_mean: np.ndarray
    squares: np.ndarray
    products: np.ndarray  # (features, combinations)

    @classmethod
    def of(cls, frames: np.ndarray, weights: np.ndarray, directions: np.ndarray) -> "Sketch":
        centred = frames - frames[:1].astype(float)  # so that a constant feature is exactly 0
        offset = weights @ centred / (weights.sum() or 1)
        centred -= offset
        mean, squares = frames[:1].sum(axis=0) + offset, np.einsum("t,ti,ti->i", weights, centred, centred)
        return cls(
            weights.sum(), mean, mean @ directions, squares, centred.T @ (weights[:, None] * (centred @ directions))
        )

    def __add__(self, other: "Sketch") -> "Sketch":
        if not self.weight:
            return other
        weight = self.weight + other.weight
        step = other.mean - self.mean
        combined_step = other.combined_mean - self.combined_mean
        share = other.weight / weight
        return Sketch(
            weight,
            self.mean + share * step,
            self.combined_mean + share * combined_step,
            self.squares + other.squares + share * self.weight * step**2,
            self.products + other.products + np.outer(share * self.weight * step, combined_step),
        )


@dataclass(frozen=True, eq=False)
class _Sketching:
    key: str
    directions: np.ndarray
    lags = ()
    whole_windows = False

    def partial_bytes(self) -> int:
        return 3 * self.directions.nbytes

    def frame_bytes(self) -> int:
        return 64

    def __call__(self, batch: Batch) -> Terms:
        batch.screen()
        rows, weights, directions = batch.pairs(0).earlier_rows(), batch.weights(0), self.directions
        total, step = Sketch.of(batch.frames[:0], np.zeros(0), directions), max(64, _VALUES_AT_ONCE // len(directions))
        for part in np.split(rows, range(step, len(rows), step)):
            total += Sketch.of(batch.frames[part], np.ones(len(part)) if weights is None else weights[part], directions)
        return {self.key: total, **(batch.tallies() if self.key == "sketch" else {})}


class ByVariance(Compressing):
    """Each pass multiplies some directions by the covariance, which turns them towards those of most variance."""

    most_passes = _PASSES
    later_terms = ("later sketch",)
    to_save_memory = "fewer features or a smaller dim="

    def __init__(self, n_features: int, dim: int) -> None:
        self.dim, self.shape = dim, (n_features, min(n_features, dim + _SPARE))
        self.settings = {"dim": dim, "by": "variance"}

    def reduction(self, number: int, parameters: Parameters) -> _Sketching:
        if number:
            return _Sketching("later sketch", parameters["directions"])
        return _Sketching("sketch", np.random.RandomState(0).standard_normal(self.shape))  # whose stream never changes

    def next_pass(self, record: Record) -> Parameters:
        return {"directions": np.linalg.qr(record.terms.get("later sketch", record.terms["sketch"]).products)[0]}

    def levels(self, record: Record) -> Sequence[Level]:
        sums, directions = record.terms["later sketch"], record.parameters["directions"]
        if not (sums.squares > 0).any():
            raise AllConstant
        covariances = sums.products / sums.weight
        variances, turn = np.linalg.eigh(directions.T @ covariances)
        kept = np.flatnonzero(variances > _NEGLIGIBLE * variances[-1])[::-1][: self.dim]
        turn = turn[:, kept] / np.sqrt(variances[kept])
        turn *= signs(directions @ turn)
        spread = np.sqrt(np.maximum(sums.squares / sums.weight, 0))
        return [Level.of([BlockModes(sums.mean, spread, directions @ turn, covariances @ turn)])]


def warn_of_oscillation(data: Trajectories, lag: int) -> None:
    """Look at the principal components of a sample. Slow modes of symmetrised moments leave out what turns quickly."""
    source = source_of(data)
    n_starts = np.maximum(source.lengths - lag, 0)
    if source.branching or n_starts.sum() < _STRETCHES * _STRETCH:
        return
    earlier = spans_over(n_starts, _STRETCHES, _STRETCH)
    columns = evenly_spaced(source.width, _MOST_COLUMNS)
    later = Spans(earlier.trajectory, earlier.start + lag, earlier.stop + lag)
    pairs = np.array([source.read_columns(spans, columns) for spans in (earlier, later)], float)
    pairs = pairs[:, np.isfinite(pairs).all(axis=(0, 2))]
    if pairs.shape[1] < 20 * _COMPONENTS:
        return
    pairs -= pairs.mean(axis=1, keepdims=True)
    probes = np.random.RandomState(0).standard_normal((pairs.shape[1], _COMPONENTS))
    x, y = pairs @ np.linalg.qr(pairs[0].T @ (pairs[0] @ (pairs[0].T @ probes)))[0]
    values = np.linalg.eigvals(np.linalg.lstsq(x, y, rcond=1e-6)[0])
    if len(turning := values[(np.abs(values) > _LASTING) & (values.real < _TURNING * np.abs(values))]):
        warn(
            f"The features oscillate, with a period of {2 * np.pi * lag / abs(np.angle(turning[0])):.2g} frames or an "
            "alias of it. compress keeps what is slow to change, and may drop that. For a driven system, pass "
            "by='variance'."
        )
