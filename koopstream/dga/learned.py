"""The states that `learn_basis` returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.errors import counted
from ..base.storable import stored
from ..basis.affine import centred_product
from ..basis.states import KMeans, States, signature
from .network import Network

_FEATURES_SHOWN = 4
_FRAMES_AT_ONCE = 4096


@stored("learned_states")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LearnedStates(States):
    """k-means states in the few coordinates that a committor depends on, cut finer where it changes.

    They are a function from frames to labels. Printing them names the features that the reaction depends on.

    Attributes
    ----------
    columns : ndarray of shape (features,), or None
        The numbers of the features that were chosen, if not all.
    input_names : tuple of str
        The names of all the data's features.
    lag : int
        The lag at which they were learned, in frames after the stride.
    mean : ndarray of shape (features,)
        For the features in `feature_names`, as are the other arrays.
    loadings : ndarray of shape (features, dim)
        The coordinates are `(x − mean) @ loadings`, the most important first.
    shares : ndarray of shape (features,)
        The share of each feature in the reaction: the mean squared derivative of the committor by it, at unit variance
        (and decorrelated, where that was better). They sum to 1. One of several alike may take the share of all.
    projection : ndarray of shape (features, inputs)
        From the features to the inputs of the network.
    network : object
        A smooth estimate of the committor.
    clusters : KMeans
        The states, in that estimate and the coordinates side by side.
    """

    input_names: tuple[str, ...]
    lag: int
    mean: np.ndarray
    loadings: np.ndarray
    shares: np.ndarray
    projection: np.ndarray
    network: Network
    clusters: KMeans

    @property
    def dim(self) -> int:
        """The number of linear coordinates."""
        return self.loadings.shape[1]

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.clusters.n_states

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The features that the states depend on: those that `columns` chose."""
        return tuple(self._picked_names(self.input_names))

    @property
    def _inputs(self) -> Sequence[str]:
        return self.input_names

    @property
    def _label(self) -> str:
        return "This learned basis"

    def identity(self) -> str:
        return f"{self.clusters.identity()} in {self.dim} learned coordinates ({signature(self.loadings)})"

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        both = np.hstack([self.loadings, self.projection])
        points = np.empty((len(frames), 1 + self.dim))
        with np.errstate(invalid="ignore"):
            for first in range(0, len(frames), _FRAMES_AT_ONCE):
                rows = slice(first, first + _FRAMES_AT_ONCE)
                values = self._pick(frames[rows], len(self.mean))
                projected = centred_product(values, self.mean, both)
                points[rows, 0] = self.network.committor(projected[:, self.dim :])
                points[rows, 1:] = np.where(np.isfinite(values).all(axis=1)[:, None], projected[:, : self.dim], np.nan)
        return self.clusters.evaluate(points)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name} {100 * share:.0f} %" for name, share in leading_features(self, _FEATURES_SHOWN))
        coordinates = counted(self.dim, "learned coordinate")
        return f"<{self.n_states} states in {coordinates}; the reaction depends on {shown or 'many'}>"


def leading_features(basis: LearnedStates, most: int) -> list[tuple[str, float]]:
    """Return the names and shares of those that matter most in the reaction."""
    leading = np.argsort(-basis.shares, kind="stable")[:most]
    return [(basis.feature_names[index], basis.shares[index]) for index in leading if basis.shares[index] >= 0.005]
