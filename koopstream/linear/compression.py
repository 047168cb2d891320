"""A compression: very many features to a few hundred slow ones, and the way back."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xxhash

from ..base.display import Described
from ..base.errors import InputError, collecting_warnings, counted, listing
from ..base.facts import Facts
from ..base.options import check_integer
from ..base.storable import stored
from ..data.columns import default_names
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..data.readers import Readers
from ..engine.analysis import Analysis, Parameters
from ..engine.basis.function import FrameFunction, with_features
from ..engine.batch import Batch, PairRuns
from ..engine.doubts import PAIRS_FOR_A_DIRECTION
from ..engine.model import Model, real_modes
from ..engine.pair_moments import PairMoments
from ..engine.passes.averages import Tally, stream, weighted_mean
from ..engine.store.fingerprints import head_digests
from ..engine.store.record import RESULT, Record
from ..engine.store.result import Result
from ..engine.whitening import signs, whiten
from .moments import Moments, moments_settings, require_moments

_LASTING = 0.2  # a correlation that turns or flips counts if it is this far above what noise gives
_VALUES_AT_ONCE = 1 << 17  # so that the float64 copy stays in the cache
_FEWEST_FRAMES_AT_ONCE = 32


def block_slices(width: int, most: int) -> list[slice]:
    """Cut the columns into the fewest blocks of at most `most`. Only the last may be shorter than the others."""
    size = -(-width // -(-width // most))
    return [slice(first, min(first + size, width)) for first in range(0, width, size)]


class BlockModes(NamedTuple):
    """Arrays with one row for each feature of a block."""

    mean: np.ndarray
    spread: np.ndarray  # the standard deviation; 0 for a constant
    vectors: np.ndarray  # of uncorrelated modes of variance 1, slowest first
    covariances: np.ndarray  # of each feature with each mode


def _by_persistence(symmetric: np.ndarray, operator: np.ndarray, n_pairs: float) -> np.ndarray:
    """Return the directions of a whitened lagged covariance, from the one that lasts longest.

    They are TICA's, unless something oscillates. Its `symmetric` form hides that, or sorts it last.
    """
    turning = (operator - operator.T) / 2
    values, vectors = np.linalg.eigh(symmetric)
    squared_turning, by_chance = turning.T @ turning, 1.5 * np.sqrt(len(operator) / n_pairs)
    if max(-values[0], np.sqrt(abs(np.linalg.eigvalsh(squared_turning)[-1]))) > by_chance + _LASTING:
        vectors = np.linalg.eigh(symmetric @ symmetric + squared_turning)[1]
    return vectors[:, ::-1]


def block_modes(block: PairMoments, count: int) -> BlockModes:
    """Return at most `count` modes; none if all the features are constant."""
    pairs = block.symmetrised()
    covariance, varying = pairs.cov_00, pairs.varying()
    varying &= np.diagonal(covariance) > 0
    spread, vectors = np.sqrt(np.where(varying, np.diagonal(covariance), 0)), np.zeros((len(varying), 0))
    if varying.any():
        most = max(count, int(pairs.effective_size) // PAIRS_FOR_A_DIRECTION)
        basis = whiten(covariance, varying).matrix[:, -most:]  # the directions of most variance come last
        symmetric, plain = (basis.T @ each.cov_0t @ basis for each in (pairs, block))
        vectors = basis @ _by_persistence(symmetric, plain, pairs.effective_size)[:, :count]
        vectors *= signs(vectors)
    return BlockModes(pairs.mean_0, spread, vectors, covariance @ vectors)


@stored("compression_level")
@dataclass(frozen=True, eq=False)
class Level:
    """A block-diagonal linear map. Its stacks are (blocks, features of a block, modes), padded with zeros."""

    mean: np.ndarray
    spread: np.ndarray
    vectors: np.ndarray
    covariances: np.ndarray
    counts: np.ndarray  # of the modes that each block has

    @classmethod
    def of(cls, blocks: Sequence[BlockModes]) -> Level:
        counts = np.array([block.vectors.shape[1] for block in blocks])
        vectors, covariances = np.zeros((2, len(blocks), len(blocks[0].mean), counts.max()))
        for index, block in enumerate(blocks):
            filled = index, slice(len(block.mean)), slice(counts[index])
            vectors[filled], covariances[filled] = block.vectors, block.covariances
        mean = np.concatenate([block.mean for block in blocks])
        spread = np.concatenate([block.spread for block in blocks])
        return cls(mean, spread, vectors, covariances, counts)

    @property
    def n_outputs(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def _is_mode(self) -> np.ndarray:
        """(blocks, modes): False for padding."""
        return np.arange(self.vectors.shape[2]) < self.counts[:, None]

    def apply(self, frames: np.ndarray) -> np.ndarray:
        n_blocks, size, n_modes = self.vectors.shape
        out = np.empty((len(frames), n_blocks, n_modes))
        rows = max(_FEWEST_FRAMES_AT_ONCE, _VALUES_AT_ONCE // (n_blocks * size))
        group = max(1, _VALUES_AT_ONCE // (rows * size))
        for top in range(0, len(frames), rows):
            for first in range(0, n_blocks, group):
                blocks = slice(first, first + group)
                out[top : top + rows, blocks] = self._apply_blocks(frames[top : top + rows], blocks)
        return out[:, self._is_mode]

    def _apply_blocks(self, frames: np.ndarray, blocks: slice) -> np.ndarray:
        vectors = self.vectors[blocks]
        count, size, _ = vectors.shape
        columns = slice(blocks.start * size, blocks.stop * size)
        mean, centred = self.mean[columns], np.empty((len(frames), count * size))
        centred[:, len(mean) :] = 0
        centred[:, : len(mean)] = frames[:, columns]
        with np.errstate(invalid="ignore"):
            centred[:, : len(mean)] -= mean
            return (centred.reshape(len(frames), count, size).swapaxes(0, 1) @ vectors).swapaxes(0, 1)

    def back(self, stack: np.ndarray, by_output: np.ndarray) -> np.ndarray:
        """Turn (outputs, k) into (features, k), through `vectors` or `covariances`."""
        padded = np.zeros((*self._is_mode.shape, by_output.shape[1]))
        padded[self._is_mode] = by_output
        return (stack @ padded).reshape(-1, by_output.shape[1])[: len(self.mean)]


@stored("compression")
@dataclass(frozen=True, eq=False, repr=False)
class Compression(Described, FrameFunction):
    """A linear function of frames, from `koopstream.compress`. Use it as `data.map(compression)`.

    Attributes
    ----------
    feature_names : tuple of str
        Those of the original features.
    lag : int
        The lag at which it was fitted, in frames after the stride; 0 for one by variance.
    warnings : tuple of str
        Those given during the fit.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> frames = np.random.default_rng(0).normal(size=(2000, 60))
    >>> frames[:, 42] += 3 * np.sin(np.arange(2000) / 10)  # the one slow feature
    >>> wide = ks.open(frames)
    >>> compression = ks.compress(wide, lag=1, dim=9, block=20)
    >>> slow = ks.tica(ks.accumulate(wide.map(compression), lags=1), dim=1)
    >>> compression.loadings(slow).shape, compression.leading(slow, wide, n=1)
    ((60, 1), array([42]))
    """

    _levels: tuple[Level, ...]
    _tag: str  # in the names of its outputs, so that a model of another compression is not read as its own
    _seen: np.ndarray  # the heads of the runs that it was fitted to
    feature_names: tuple[str, ...]
    lag: int
    warnings: tuple[str, ...] = ()

    @property
    def dim(self) -> int:
        """The number of features that it gives."""
        return self._levels[-1].n_outputs

    @property
    def _inputs(self) -> Sequence[str]:
        return self.feature_names

    @cached_property
    def _outputs(self) -> tuple[str, ...]:
        return tuple(f"z{index}@{self._tag}" for index in range(self.dim))

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return self._outputs

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        for level in self._levels:
            frames = level.apply(frames)
        return frames

    @property
    def widest_fit(self) -> int:
        """The most features that were searched at once for slow ones."""
        return max(level.vectors.shape[1] for level in self._levels) if self.lag else 0

    def _attachments(self) -> Mapping[str, object]:
        return {"compression": self}

    def _facts(self, runs: Readers) -> Facts:
        return Facts(seen_by_fit=bool(np.isin(head_digests(runs), self._seen).any()))

    def _modes(self, model: Model, dim: int | None) -> np.ndarray:
        """Return a model's modes as (outputs, modes), though it may use only some outputs, or have lost their names."""
        if not isinstance(model, Model):
            raise InputError(
                f"Pass a linear model of the compressed features, such as tica's; got {type(model).__name__}."
            )
        number = {name: index for index, name in enumerate(self._outputs)}
        if len(model.feature_names) == self.dim and model.feature_names == default_names(self.dim):
            number = {name: index for index, name in enumerate(model.feature_names)}
        if not set(model.feature_names) <= number.keys():
            raise InputError(
                f"The model has the features {listing(model.feature_names, 3)}, and this compression gives "
                f"{listing(self._outputs, 3)}. Fit it to the features of data.map(compression) (--compress)."
            )
        own = real_modes(model, dim)
        modes = np.zeros((self.dim, own.shape[1]))
        np.add.at(modes, [number[name] for name in model.feature_names], own)
        return modes

    def loadings(self, model: Model, dim: int | None = None) -> np.ndarray:
        """Express the modes of a model of the compressed features in the original ones.

        Parameters
        ----------
        model : Model
            A linear model of `data.map(compression)`.
        dim : int, optional
            The number of modes; by default, all of the model's.

        Returns
        -------
        ndarray of shape (original features, modes)
            `frames @ loadings` is `model.transform(compression(frames))`, up to a constant for each mode.
        """
        modes = self._modes(model, dim)
        for level in reversed(self._levels):
            modes = level.back(level.vectors, modes)
        return modes

    def correlations(self, model: Model, data: Moments | DataLike, dim: int | None = None) -> np.ndarray:
        """Return the correlation of each original feature with each mode.

        Parameters
        ----------
        model : Model
            A linear model of `data.map(compression)`.
        data : Moments, or anything that `open` takes
            Given the original data, it reads all finite frames, unweighted, and is exact. Given the moments of the
            compressed features, it estimates: a feature comes out too weak if its block lost that process.
        dim : int, optional
            The number of modes; by default, all of the model's.

        Returns
        -------
        ndarray of shape (original features, modes)
            From −1 to 1, and 0 for a constant feature.
        """
        if isinstance(data, Result):
            return self._estimated_correlations(model, data, dim)
        return self._exact_correlations(self.loadings(model, dim), data)

    def _exact_correlations(self, loadings: np.ndarray, data: DataLike) -> np.ndarray:
        def summary(batch: Batch, runs: PairRuns, _: np.ndarray) -> np.ndarray:
            shifted = runs.at_earlier(batch.frames) - self._levels[0].mean
            squares = np.einsum("ij,ij->j", shifted, shifted)
            return np.vstack([shifted.sum(axis=0), squares, (shifted @ loadings).T @ shifted])

        data = with_features(as_trajectories(data), self.feature_names, self._label)
        sums = stream(data, {}, Tally([0], summary), "Correlations", {"skip_nonfinite": True})
        mean, squares, *products = weighted_mean(sums, 0)
        variances, covariances = squares - mean**2, np.transpose(products) - np.outer(mean, mean @ loadings)
        variances[variances <= 1e-13 * squares] = np.inf  # a constant has the correlation 0
        return covariances / np.sqrt(np.outer(variances, (loadings * covariances).sum(axis=0)))

    def _estimated_correlations(self, model: Model, moments: Result, dim: int | None) -> np.ndarray:
        """Take the part of each feature that the modes of its own block explain."""
        moments, modes = require_moments(moments, "correlations"), self._modes(model, dim)
        if tuple(moments.feature_names) not in (self._outputs, default_names(self.dim)):
            raise InputError(
                "Pass the moments of all the compressed features, accumulated through data.map(compression) "
                "(--compress)."
            )
        if model.reweighted and moments_settings(moments).reweight:
            moments = moments.equilibrium
        covariances = moments[model.lag].symmetrised().cov_00 @ modes
        covariances /= np.sqrt(np.abs((modes * covariances).sum(axis=0)))
        for level in reversed(self._levels):
            covariances = level.back(level.covariances, covariances)
        spread = self._levels[0].spread
        return np.clip(covariances / np.where(spread > 0, spread, np.inf)[:, None], -1, 1)

    def leading(self, model: Model, data: Moments | DataLike, n: int = 200, dim: int | None = None) -> np.ndarray:
        """Find the original features that correlate most with the modes. The modes take turns to choose.

        Parameters
        ----------
        model, data, dim
            As for `correlations`.
        n : int
            The number of features.

        Returns
        -------
        ndarray of int, of shape (n,)
            Their numbers, to pass as `columns=` to `open`.
        """
        n, sizes = check_integer("n", n), np.abs(self.correlations(model, data, dim))
        in_turn = np.argsort(-sizes, axis=0, kind="stable")[:n].ravel()
        return np.array(list(dict.fromkeys(in_turn.tolist()))[:n], np.int64)

    def _title(self) -> str:
        return "Compression"

    def summary(self) -> dict[str, Any]:
        sizes = {"n_features": len(self.feature_names), "dim": self.dim}
        return {"finished": True, **sizes, "lag": self.lag, "warnings": self.warnings}

    def description(self) -> dict[str, str]:
        widths = [len(self.feature_names), *(level.n_outputs for level in self._levels)]
        how = f"at lag {self.lag}" if self.lag else "by variance"
        facts = {
            "compressed": " to ".join(f"{width:,}" for width in widths) + f" features, {how}",
            "fitted to": f"{counted(len(self._seen), 'trajectory')}, which give no held-out scores",
        }
        return facts | ({"warnings": " ".join(self.warnings)} if self.warnings else {})


def compression_of(result: Result) -> Compression | None:
    """Return the compression whose outputs are just the features of a result."""
    found = result.record.attachments.get("compression")
    is_linear = isinstance(result, Moments)
    return found if is_linear and found is not None and tuple(result.feature_names) == found._outputs else None


class Compressing(Analysis):
    """A job whose result is a `Compression`."""

    kind = "compression"
    label = "Compressing"

    @abstractmethod
    def levels(self, record: Record) -> Sequence[Level]:
        """Return the maps that the sums of the last pass give."""

    def conclude(self, record: Record) -> Parameters:
        with collecting_warnings() as notes:
            levels, inputs = tuple(self.levels(record)), record.ledger.inputs
        tag = xxhash.xxh32(repr(record.identity.named_settings).encode())
        for column in (inputs.bodies, inputs.lengths, inputs.weights):
            tag.update(np.sort(column).tobytes())
        names, warnings = record.identity.feature_names, (*record.notes, *notes)
        return {
            RESULT: Compression(levels, tag.hexdigest()[:6], inputs.heads, names, max(self.lags, default=0), warnings)
        }
