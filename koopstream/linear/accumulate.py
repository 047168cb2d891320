"""`koopstream.accumulate`: from data to moments."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError, listing
from ..base.files import PathLike
from ..base.options import check_lag_list
from ..base.teams import current_team
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..data.sources import Source
from ..data.suspects import as_fitted
from ..data.trajectories import Trajectories
from ..engine.analysis import Analysis, Parameters
from ..engine.basis.function import centred_product, check_features
from ..engine.batch import Batch, PairRuns
from ..engine.job import Job
from ..engine.options import DEFAULT_CHECKPOINT, Run, documents_run_options
from ..engine.pair_moments import PairMoments, has_finite_sums, rescaled
from ..engine.passes.setup import PerFrame
from ..engine.passes.weights import checked_features, for_linear_model, weight_sources
from ..engine.resampling.second_pass import job_of
from ..engine.runner import execute
from ..engine.store.record import IS_BORROWED, SOURCE, Record, missing_shards
from ..engine.store.result import check_stride
from ..engine.store.terms import Terms
from ..engine.whitening import Regression
from ..io.handles import files_kept_open
from . import third_moments
from .block_moments import BlockMoments
from .koopman import plain_digest
from .moments import Moments, moments_settings, plain_pairs, stationary_mean
from .sums import (
    FEWEST_SPECTRAL_LAGS,
    FEWEST_TO_SKIP,
    typical_frame,
    unweighted_moments,
    varying_columns,
    weighted_moments,
)
from .third_moments import ThirdMoments

if TYPE_CHECKING:
    import distributed

    from koopstream_kernels.products import Products


def matrix_bytes(n_features: int) -> int:
    """Return the size of one matrix of sums, with the vectors that go with it."""
    return 8 * (n_features + 2) ** 2


@dataclass(frozen=True)
class MomentsReduction:
    lags: Sequence[int]
    n_features: int
    pairs: str | None  # "plain" or "symmetric"
    # For each lag, the (mean, slope) of its Koopman weights: rows of two arrays.
    koopman: Mapping[str, Any] | None = None
    third: bool = False
    whole_windows = False

    def partial_bytes(self) -> int:
        matrices = {None: 0, "symmetric": 2, "plain": 3}[self.pairs]
        if self.koopman:
            matrices += 2
        if self.third:
            matrices += 2 * (self.n_features + 1)
        return len(self.lags) * matrices * matrix_bytes(self.n_features)

    def frame_bytes(self) -> int:
        spectra = 64 * self.n_features * (self.pairs is not None and len(self.lags) >= FEWEST_SPECTRAL_LAGS)
        varying = 6 * self.n_features * (self.n_features >= FEWEST_TO_SKIP)
        return 64 + spectra + varying  # the first is for weights and row numbers

    def __call__(self, batch: Batch) -> Terms:
        frames, grid = (batch.frames, None) if self.third else (batch.steps, batch.grid)
        if batch.skip_nonfinite and grid is None:  # gaps are expected, and to look is quicker than to sum twice
            batch.screen()
        return screened(batch, lambda: self.sums(batch, frames, grid), is_first_pass=self.pairs is not None)

    def sums(self, batch: Batch, frames: np.ndarray, grid: float | None) -> dict[str, Any]:
        """Return the terms of some features, which have a row for each of the batch's, and are steps of any `grid`."""
        if self.third or (columns := varying_columns(frames)) is None:
            terms = self._terms(batch, batch.products(frames))
        else:
            varying = self._terms(batch, batch.products(_taken(frames, columns)))
            terms = ((key, moments.among_constants(columns, frames[0])) for key, moments in varying)
        return {key: moments if grid is None else rescaled(moments, grid) for key, moments in terms}

    def _terms(self, batch: Batch, products: Products) -> Iterator[tuple[str, Any]]:
        shared = self.pairs is not None and not batch.is_weighted and batch.bad is None
        if shared:
            products.centre_on(typical_frame(products.source, batch.pairs(self.lags[0])))
            for lag, moments in unweighted_moments(products, batch, self.lags, self.pairs == "symmetric"):
                yield f"pairs/{lag}", moments
            if not (self.koopman or self.third):
                return
        for index, lag in enumerate(self.lags):
            runs, weights = batch.pairs(lag), batch.weights(lag)
            products.centre_on(typical_frame(products.source, runs, weights))
            if self.pairs is not None and not shared:
                yield f"pairs/{lag}", weighted_moments(products, runs, weights, self.pairs == "symmetric")
            if self.koopman:
                factors = _koopman_weights(batch.frames, self.koopman["means"][index], self.koopman["slopes"][index])
                yield f"equilibrium/{lag}", weighted_moments(products, runs, _times(factors, weights), True)
            if self.third:
                yield f"third/{lag}", _third_moments(products, batch.frames, runs, weights)


def _taken(frames: np.ndarray, columns: np.ndarray) -> np.ndarray:
    out = np.empty((len(frames), len(columns)), frames.dtype)
    current_team().by_bands(lambda rows: frames[rows].take(columns, axis=1, out=out[rows], mode="clip"), frames)
    return out


def _koopman_weights(frames: np.ndarray, mean: np.ndarray, slope: np.ndarray) -> np.ndarray:
    return 1 + np.concatenate(current_team().by_bands(lambda rows: centred_product(frames[rows], mean, slope), frames))


def screened(batch: Batch, sums: Callable[[], dict[str, Any]], is_first_pass: bool) -> Terms:
    """Return the moments that `sums` makes. A non-finite value shows in them, so sound data is not searched for one."""
    terms = sums()
    if not all(map(_is_finite, terms.values())):
        if batch.screen():
            terms = sums()
        if not all(map(_is_finite, terms.values())):
            raise InputError(
                f"The frames from {batch.place(0)} on, or their weights, are so large that their products overflow. "
                "Rescale them."
            )
    return {**terms, **batch.tallies()} if is_first_pass else terms  # a later pass drops the same pairs


def _times(factors: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return factors if weights is None else factors * weights


def _third_moments(products: Products, frames: np.ndarray, runs: PairRuns, weights: np.ndarray | None) -> ThirdMoments:
    shift = products.shift[: products.n].copy()
    parts = [
        weighted_moments(products, runs, _times(column - centre, weights), True)
        for column, centre in zip(frames.T, shift, strict=True)
    ]
    parts.append(weighted_moments(products, runs, weights, True))
    stacks = (np.array([getattr(part, name) for part in parts]) for name in ("weight", "sum_0", "sum_00", "sum_0t"))
    return ThirdMoments(parts[-1].n_pairs, parts[-1].mass, shift, shift, *stacks)


def _is_finite(term: PairMoments | ThirdMoments | BlockMoments) -> bool:
    if isinstance(term, BlockMoments):
        return all(has_finite_sums(term[index]) for index in range(len(term)))
    if isinstance(term, ThirdMoments):
        return bool(np.isfinite(term.squares).all() and np.isfinite(term.lagged).all())
    return has_finite_sums(term)


@documents_run_options()
def accumulate(
    data: DataLike,
    lags: int | Sequence[int],
    *,
    weights: PerFrame | None = None,
    path_weights: PerFrame | None = None,
    symmetric: bool = False,
    reweight: bool | str | Moments = False,
    folds: int = 1,
    store: PathLike | None = None,
    overwrite: bool = False,
    checkpoint_every: float = DEFAULT_CHECKPOINT,
    shard: str | tuple[int, int] | None = None,
    skip_nonfinite: bool = False,
    threads: int | None = None,
    memory: str | int | None = None,
    client: distributed.Client | None = None,
    progress: bool | None = None,
    verify: bool = True,
) -> Moments:
    """Read the data and return the moments of the pairs (frame t, frame t + lag) within each trajectory.

    The options from `folds` on are the run options, which the other functions that read data share.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        The frames.
    lags : int or list of int
        In frames after the stride. All are summed in one read.
    weights : data or function of frames, optional
        One value for each frame, or one number for each trajectory. A pair has the weight of its earlier frame.
        Weights may be zero or negative.
    path_weights : data or function of frames, optional
        For each frame, the log-weight of the path since the frame before, from a biased run (Girsanov). A pair's
        weight is multiplied by the exponential of their sum. The log-weights of frames that a stride skips are
        included.
    symmetric : bool
        Count each pair half forwards and half backwards. It is cheaper, and serves only reversible models.
    reweight : bool, "one-pass" or Moments
        Also sum under the Koopman weights, which correct for runs that are out of equilibrium, as
        `moments.equilibrium`. True reads the data twice. "one-pass" keeps third moments, for up to 128 features.
        Given other moments, it uses their weights; shards must do so, since the weights depend on all the data.

    Returns
    -------
    Moments
        For `tica`, `koopman` and the other estimators. Their size does not depend on the number of frames.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> moments = ks.accumulate(np.arange(5.0), lags=[1, 2])
    >>> moments[2].n_pairs, moments[2].mean_0, moments[2].mean_t
    (3, array([1.]), array([3.]))
    """
    run = Run(
        folds, store, overwrite, checkpoint_every, shard, skip_nonfinite, threads, memory, client, progress, verify
    )
    with files_kept_open:
        data, lags = as_trajectories(data), check_lag_list(lags)
        weighting = weight_sources(data, weights, path_weights, lags)
        data = for_linear_model(data)
        analysis = _MomentsAnalysis(data, lags, bool(symmetric), reweight)
        return Moments(execute(Job(analysis, data, weighting, checked_features(data, lags)), run))


class _MomentsAnalysis(Analysis):
    """Plain moments, and with `reweight=True` a second pass under the Koopman weights that those give."""

    kind = Moments._kind
    label = "Moments"
    later_terms = Moments._estimated
    to_shard = (
        "A shard cannot estimate the weights of the whole job. Run the shards without reweight=, merge them, and "
        "run them again with reweight=merged (--reweight-from merged.h5)."
    )

    def __init__(
        self, data: Trajectories, lags: Sequence[int], symmetric: bool, reweight: bool | str | Moments
    ) -> None:
        one_pass = isinstance(reweight, str) and reweight == "one-pass"
        if not (one_pass or isinstance(reweight, bool | np.bool_ | Moments)):
            raise InputError(f"reweight must be True, False, 'one-pass' or other moments; got {reweight!r}.")
        if one_pass and data.n_features > third_moments.MOST_FEATURES:
            raise InputError(
                f"reweight='one-pass' (--one-pass) costs features³ and is limited to {third_moments.MOST_FEATURES} "
                "features; there "
                f"are {data.n_features:,}. Use reweight=True."
            )
        self.lags, self.n_features = lags, data.n_features
        self.settings = {"symmetric": symmetric, "reweight": "one-pass" if one_pass else bool(reweight)}
        if isinstance(reweight, Moments):
            self.first_parameters = _borrowed_weights(reweight, data, lags)
        elif reweight and not one_pass:
            self.most_passes = 2
        is_symmetric = symmetric and not reweight
        self.first = MomentsReduction(
            lags, data.n_features, "symmetric" if is_symmetric else "plain", self.first_parameters, one_pass
        )

    def reduction(self, number: int, parameters: Parameters) -> MomentsReduction:
        return MomentsReduction(self.lags, self.n_features, None, parameters) if number else self.first

    def next_pass(self, record: Record) -> Parameters:
        return koopman_parameters(Moments(record), self.lags)

    def fold_bytes(self) -> int:
        second = 2 * matrix_bytes(self.n_features) * len(self.lags) if self.most_passes > 1 else 0
        return self.first.partial_bytes() + second


@job_of.register(Moments)
def _job_of(moments: Moments, data: Trajectories, weights: Mapping[str, Source], lags: Sequence[int]) -> Job:
    settings = moments_settings(moments)
    if settings.selected:
        raise InputError(
            "A selection keeps the weights of the full basis. "
            "Bootstrap the full moments, and select within the statistic."
        )
    data = data.with_source(as_fitted(data.source, moments.feature_names))
    return Job(_MomentsAnalysis(data, lags, settings.symmetric, bool(settings.reweight)), data, weights)


def koopman_parameters(moments: Moments, lags: Sequence[int]) -> Parameters:
    """Solve for the Koopman weights of each lag."""
    means, slopes = [], []
    for lag in lags:
        pairs = plain_pairs(moments, lag, "reweight=")
        regression = Regression.of(pairs)
        means.append(pairs.mean_0)
        slopes.append(regression.whitening.matrix @ stationary_mean(regression, moments, lag))
    return {SOURCE: plain_digest(moments), "means": np.array(means), "slopes": np.array(slopes)}


def _borrowed_weights(other: Moments, data: Trajectories, lags: Sequence[int]) -> Parameters:
    check_features(data.feature_names, other.feature_names, "What was given to reweight by")
    if missing := missing_shards(other.record.shards):
        raise InputError(f"The moments to reweight by lack the shards {listing(missing)}. Merge all of them first.")
    check_stride(other, data, "The moments to reweight by")
    return {**koopman_parameters(other, lags), IS_BORROWED: True}
