"""`koopstream.compress`: a sketch by variance, or one pass for each level of hierarchical TICA."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np

from ..base.errors import AllConstant, InputError, warn
from ..base.options import check_choice, check_integer
from ..base.storable import stored
from ..base.teams import current_team, in_order
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..engine.analysis import Parameters
from ..engine.batch import Batch
from ..engine.job import Job
from ..engine.options import RunOptions, documents_run_options, storing_run
from ..engine.pair_moments import PairMoments
from ..engine.passes.setup import PerFrame
from ..engine.passes.weights import checked_features, for_linear_model, weight_sources
from ..engine.runner import execute
from ..engine.store.record import RESULT, Record
from ..engine.store.terms import Terms
from ..engine.whitening import signs
from ..io.handles import files_kept_open
from .accumulate import MomentsReduction, matrix_bytes, screened
from .block_moments import BlockMoments
from .compression import BlockModes, Compressing, Compression, Level, block_modes, block_slices
from .triples import moments_by_triples

DIM = 100
_PASSES, _SPARE = 3, 10
_VALUES_AT_ONCE = 1 << 22
_NEGLIGIBLE = 1e-13  # of the largest variance
MOST_FEATURES = 1_000_000
_DIM = 1000
_BLOCK, _LARGEST_BLOCK = 250, 400  # by default; a larger block is taken where that saves a pass
_FEWEST_MODES, _AMPLE_MODES = 3, 10  # of a block
_PAIRS_FOR_A_FEATURE = 25  # by default; with fewer, the next TICA overfits more than further modes help it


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
    def of(cls, frames: np.ndarray, weights: np.ndarray, directions: np.ndarray) -> Sketch:
        centred = frames - frames[:1].astype(float)  # so that a constant feature is exactly 0
        offset = weights @ centred / (weights.sum() or 1)
        centred -= offset
        mean, squares = frames[:1].sum(axis=0) + offset, np.einsum("t,ti,ti->i", weights, centred, centred)
        return cls(
            weights.sum(), mean, mean @ directions, squares, centred.T @ (weights[:, None] * (centred @ directions))
        )

    def __add__(self, other: Sketch) -> Sketch:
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


class _Plan(NamedTuple):
    block: int
    modes: list[int]  # the most that a block keeps, at each level


def _plan(n_features: int, dim: int, block: int | None) -> _Plan:
    if block is None:
        for_one_level = -(-n_features // max(1, dim // _FEWEST_MODES))
        block = for_one_level if _BLOCK < for_one_level <= _LARGEST_BLOCK else _BLOCK
    width, modes = n_features, []
    while (n_blocks := -(-width // block)) > 1 and dim // n_blocks < min(_FEWEST_MODES, block):
        # Keep as many as are wanted in the end, unless that would cost a further pass.
        for_last_level = max(1, dim // _FEWEST_MODES) * block // n_blocks
        modes.append(min(max(_FEWEST_MODES, min(dim, _AMPLE_MODES, for_last_level)), block // 2))
        if n_blocks * modes[-1] >= width:
            modes[-1] = (width - 1) // n_blocks
        width = n_blocks * modes[-1]
    return _Plan(block, [*modes, dim // n_blocks])


@dataclass(frozen=True)
class _BlockReduction:
    """The moments within each block of the features that the `earlier` levels give."""

    lags: Sequence[int]
    blocks: Sequence[slice]
    earlier: Sequence[Level]
    whole_windows = False

    def partial_bytes(self) -> int:
        return 2 * len(self.blocks) * matrix_bytes(self.blocks[0].stop)

    def frame_bytes(self) -> int:
        return 64 + 32 * self.blocks[0].stop + sum(16 * level.n_outputs for level in self.earlier)

    def __call__(self, batch: Batch) -> Terms:
        frames = batch.frames if self.earlier else batch.steps
        for level in self.earlier:
            frames = level.apply(frames)
        return screened(batch, partial(self._sums, batch, frames), is_first_pass=not self.earlier)

    def _sums(self, batch: Batch, frames: np.ndarray) -> dict[str, BlockMoments]:
        grid = None if self.earlier else batch.grid
        is_plain = grid is None and not batch.is_weighted and batch.bad is None

        def of_block(columns: slice) -> PairMoments:
            own = np.ascontiguousarray(frames[:, columns])
            if is_plain and (pairs := moments_by_triples(own, batch.pairs(self.lags[0]), self.lags[0])):
                return pairs
            (pairs,) = MomentsReduction(self.lags, own.shape[1], "plain").sums(batch, own, grid).values()
            return pairs

        sizes = np.array([columns.stop - columns.start for columns in self.blocks])
        blocks = in_order(of_block, self.blocks, current_team().size)
        return {_key(len(self.earlier)): BlockMoments.of(sizes, blocks)}


def _key(level: int) -> str:
    return f"level{level}/blocks"


class _Hierarchy(Compressing):
    to_save_memory = "fewer features or a smaller block="

    def __init__(self, n_features: int, lag: int, dim: int | None, block: int | None, threads: int) -> None:
        self.n_features, self.lags, self.threads = n_features, (lag,), threads
        self.plan, self.is_tuned = _plan(n_features, dim or _DIM, block), dim is not None
        self.settings = {"dim": dim, "block": self.plan.block}
        self.most_passes = len(self.plan.modes)
        self.later_terms = tuple(_key(level) for level in range(1, self.most_passes))

    def reduction(self, number: int, parameters: Parameters) -> _BlockReduction:
        levels = parameters.get("levels", ())
        width = levels[-1].n_outputs if levels else self.n_features
        return _BlockReduction(self.lags, block_slices(width, self.plan.block), levels)

    def next_pass(self, record: Record) -> Parameters:
        """Add the level whose sums have just been made."""
        levels = record.parameters.get("levels", ())
        blocks: BlockMoments = record.terms[_key(len(levels))]
        count, size = self.plan.modes[len(levels)], blocks.tally.effective_size
        if not self.is_tuned and len(levels) + 1 == len(self.plan.modes):
            count = min(count, max(_FEWEST_MODES, int(size) // (_PAIRS_FOR_A_FEATURE * len(blocks))))
        level = Level.of(
            list(in_order(lambda index: block_modes(blocks[index], count), range(len(blocks)), self.threads))
        )
        if not level.n_outputs:
            raise AllConstant
        if not levels and size < (block := level.vectors.shape[1]):
            warn(
                f"There are {size:,.0f} effective pairs for blocks of {block} features, so each block keeps to its "
                "directions of most variance, and may miss slow ones. Use more data or a smaller block=."
            )
        return {"levels": (*levels, level)}

    def levels(self, record: Record) -> Sequence[Level]:
        return self.next_pass(record)["levels"]


@documents_run_options(without=("folds", "shard"))
def compress(
    data: DataLike,
    lag: int | None = None,
    *,
    by: str = "slowness",
    dim: int | None = None,
    block: int | None = None,
    weights: PerFrame | None = None,
    path_weights: PerFrame | None = None,
    **options: Unpack[RunOptions],
) -> Compression:
    """Find a function from very many features to a few slow ones, by hierarchical TICA (Pérez-Hernández and Noé 2016).

    The covariances of 100,000 features would not fit in memory, and would overfit. So the features are split into
    blocks of neighbours, and each block keeps its slowest modes and any lasting oscillation. If too many modes are
    left, another pass does the same to them. Time and memory are linear in the features.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        With up to a million features.
    lag : int
        In frames after the stride. It is not needed with `by="variance"`.
    by : {"slowness", "variance"}
        "variance" takes the principal components, in three randomised passes, each scaled to variance 1.
    dim : int, optional
        The most features to give. By default at most 1,000, and fewer where frames are few; by variance, 100.
    block : int, optional
        The most features in a block. By default 250, or up to 400 where that saves a pass.
    weights, path_weights : data or function of frames, optional
        As for `koopstream.accumulate`.
    **options
        The run options. `load` gives the compression of a `store`.

    Returns
    -------
    Compression
        For `data.map`. Test scores on the runs that it was fitted to would be too good, and are withheld. For a test
        score, accumulate other runs.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> frames = np.random.default_rng(0).normal(size=(2000, 600)).cumsum(axis=0)
    >>> ks.compress(frames, 1, dim=12)(frames).shape
    (2000, 12)
    """
    run, is_by_variance = storing_run(options), check_choice("by", by, ("slowness", "variance")) == "variance"
    if is_by_variance and (block is not None or path_weights is not None):
        raise InputError("block= and path_weights= do not go with by='variance'. Leave them out.")
    lags = [0 if is_by_variance else check_integer("lag", lag)]
    dim = None if dim is None else check_integer("dim", dim)
    block = None if block is None else check_integer("block", block, 2)
    if run.folds > 1 or run.shard:
        raise InputError(
            "A compression has no folds or shards. Pass those to accumulate, with the compressed data; to spread "
            "this job over machines, use client=."
        )
    with files_kept_open:
        data = as_trajectories(data)
        if data.n_features > MOST_FEATURES:
            raise InputError(
                f"There are {data.n_features:,} features, and compress takes up to {MOST_FEATURES:,}. Choose fewer, "
                "with columns= or a narrower selection."
            )
        extras, data = weight_sources(data, weights, path_weights, lags), for_linear_model(data)
        notes = checked_features(data, lags)
        if is_by_variance:
            analysis: Compressing = ByVariance(data.n_features, dim or DIM)
        else:
            analysis = _Hierarchy(data.n_features, lags[0], dim, block, run.threads)
        return execute(Job(analysis, data, extras, notes), run).parameters[RESULT]
