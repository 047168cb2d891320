"""What our functions of frames share: they take an array or any data, and they can be saved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...base.errors import InputError, listing
from ...base.files import PathLike
from ...base.storable import is_storable, stored
from ...data.columns import ColumnsLike, default_names, find_columns
from ...data.functions import Builtin, as_frames
from ...data.opening import as_trajectories, open
from ...data.suspects import as_fitted
from ...data.trajectories import Trajectories
from ..store import codec


class FrameFunction(Builtin):
    """Called on an array it returns an array; on anything else that `open` takes, lazy `Trajectories`."""

    def __call__(self, data: Any) -> Any:
        """Apply it to frames.

        Parameters
        ----------
        data
            A (frames, features) array, or anything else that `koopstream.open` takes.

        Returns
        -------
        (frames, ...) ndarray or Trajectories
            An array for an array. Otherwise lazy data, which is computed as it is read.
        """
        if isinstance(data, np.ndarray):
            frames = as_frames(data, len(self._inputs) if self._inputs else None, self._label)
            self._review(default_names(frames.shape[1]), lambda: frames)
            return self.evaluate(frames)
        return self._over(as_trajectories(data))

    @property
    def _label(self) -> str:
        return f"This {type(self).__name__.lower()}"

    def _over(self, data: Trajectories) -> Trajectories:
        return with_features(data, self._inputs, self._label).map(self)

    def bind(self, inputs: Sequence[str]) -> Builtin:
        if self._inputs is not None:
            check_features(inputs, self._inputs, self._label)
        return self

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a file that `koopstream.load` opens.

        Parameters
        ----------
        path : path
            An HDF5 file.
        overwrite : bool
            Replace the file, whatever it holds. Without it, a result that needed a pass over the data is never
            replaced.
        """
        if not is_storable(self):
            raise InputError(
                "This function is built on a function of your own, which cannot be saved. Write its values instead."
            )
        codec.save(path, self, overwrite)


def _named(names: Sequence[str]) -> bool:
    return tuple(names) != default_names(len(names))


def check_features(found: Sequence[str], wanted: Sequence[str], owner: str) -> None:
    if len(found) != len(wanted) or (tuple(found) != tuple(wanted) and _named(found) and _named(wanted)):
        raise InputError(
            f"{owner} was made for {len(wanted):,} features ({listing(wanted)}), but the data has {len(found):,} "
            f"({listing(found)}). Open the data with the same features and columns."
        )


def with_features(data: Trajectories, wanted: Sequence[str] | None, owner: str) -> Trajectories:
    """Return the data with just the features `wanted`, picked by name where it has others besides."""
    if wanted is None:
        return data
    data = data.with_source(as_fitted(data.source, wanted))
    found = data.feature_names
    if found != list(wanted) and _named(wanted) and set(wanted) <= set(found) and len(set(found)) == len(found):
        return open(data, columns=list(wanted))
    check_features(found, wanted, owner)
    return data


@dataclass(frozen=True, eq=False, kw_only=True)
class OnColumns(FrameFunction):
    """A function of some of the features: `columns` takes names, patterns or numbers."""

    columns: ColumnsLike | None = None

    def bind(self, inputs: Sequence[str]) -> Self:
        super().bind(inputs)
        return self if self.columns is None else replace(self, columns=find_columns(self.columns, inputs))

    def _pick(self, frames: np.ndarray, width: int | None = None) -> np.ndarray:
        if (columns := self.columns) is not None:
            # `bind` leaves plain numbers, which need no search.
            if not (isinstance(columns, np.ndarray) and columns.dtype.kind == "i" and columns.max() < frames.shape[1]):
                columns = find_columns(columns, default_names(frames.shape[1]))
            frames = frames[:, columns]
        if width not in (None, frames.shape[1]):
            raise InputError(
                f"{self._label} is defined on {width} features and was given {frames.shape[1]}. Choose them with "
                "columns= (--basis-columns)."
            )
        return np.asarray(frames, float)

    def _picked_names(self, inputs: Sequence[str]) -> list[str]:
        return (
            list(inputs) if self.columns is None else [inputs[column] for column in find_columns(self.columns, inputs)]
        )


def centred_product(frames: np.ndarray, mean: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return (frames − mean) @ matrix in float64, converting a cache's worth of frames at a time."""
    out = np.empty((len(frames), *matrix.shape[1:]))
    step = max(64, 32768 // frames.shape[1])
    with np.errstate(invalid="ignore"):
        for first in range(0, len(frames), step):
            block = frames[first : first + step].astype(float)
            block -= mean
            np.matmul(block, matrix, out=out[first : first + step])
    return out


@stored("affine")
@dataclass(frozen=True, eq=False, repr=False)
class Affine(FrameFunction):
    """The function `(x − mean) @ matrix + offset`.

    Attributes
    ----------
    mean : (features,) ndarray
        The origin of the features.
    matrix : (features, outputs) or (features,) ndarray
        The coefficients; a vector gives one number for each frame.
    offset : float or (outputs,) ndarray
        The value at `mean`.
    feature_names, output_names : tuple of str
        Of what it takes, and of what it gives.
    """

    mean: np.ndarray
    matrix: np.ndarray
    offset: np.ndarray | float
    feature_names: tuple[str, ...]
    output_names: tuple[str, ...]

    @property
    def _inputs(self) -> Sequence[str]:
        return self.feature_names

    @property
    def _label(self) -> str:
        return "This model"

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return self.output_names

    @property
    def _used(self) -> np.ndarray:
        return np.flatnonzero(self.matrix.reshape(len(self.mean), -1).any(axis=1))

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        used: np.ndarray | slice = self._used if 0 < len(self._used) <= len(self.mean) // 2 else slice(None)
        return centred_product(frames[:, used], self.mean[used], self.matrix[used]) + self.offset

    def _over(self, data: Trajectories) -> Trajectories:
        """Where few features matter, read only those."""
        data, used = with_features(data, self.feature_names, self._label), self._used
        if not 0 < len(used) <= len(self.mean) // 2:
            return data.map(self)
        data = open(data, columns=used)
        return data.map(
            replace(self, mean=self.mean[used], matrix=self.matrix[used], feature_names=tuple(data.feature_names))
        )

    def __repr__(self) -> str:
        return f"<linear function of {len(self.mean):,} features: {', '.join(self.output_names[:6])}>"
