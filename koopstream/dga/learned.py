"""The small network that `learn_basis` fits, and the states in its coordinates that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..base.errors import counted
from ..base.storable import stored
from ..engine.basis.function import centred_product
from ..engine.basis.states import KMeans, States, signature
from .sample import Sample

_WIDTHS = (8, 32, 16, 1)  # the first layer is linear: it picks the directions that the rest may use
_BATCH = 256
_STEPS = 2500
_LEARNING_RATE = 0.02
_FEATURES_SHOWN = 4
_FRAMES_AT_ONCE = 4096


@stored("committor_network")
@dataclass(frozen=True, eq=False)
class Network:
    """Layers of tanh units, and a last unit that gives a number between 0 and 1."""

    matrices: tuple[np.ndarray, ...]
    biases: tuple[np.ndarray, ...]

    def layers(self, inputs: np.ndarray) -> list[np.ndarray]:
        layers = [inputs]
        for matrix, bias in zip(self.matrices, self.biases, strict=True):
            layers.append(np.tanh(layers[-1] @ matrix + bias))
        return layers

    def committor(self, inputs: np.ndarray) -> np.ndarray:
        return (1 + self.layers(inputs)[-1][:, 0]) / 2

    def backward(self, layers: list[np.ndarray], by_committor: np.ndarray) -> list[np.ndarray]:
        """Carry a derivative back: to the inputs, and then to the argument of each layer's tanh."""
        derivatives, by_layer = [], by_committor[:, None] / 2
        for matrix, layer in zip(reversed(self.matrices), reversed(layers), strict=False):
            derivatives.append(by_layer * (1 - layer * layer))
            by_layer = derivatives[-1] @ matrix.T
        return [by_layer, *reversed(derivatives)]

    def gradients(self, inputs: np.ndarray) -> np.ndarray:
        """Return the committor's gradient at each input."""
        return self.backward(self.layers(inputs), np.ones(len(inputs), inputs.dtype))[0]


def _views(flat: np.ndarray, n_features: int) -> tuple[np.ndarray, np.ndarray, Network]:
    """Cut one array of all the parameters into each feature's gate, the directions and the layers."""
    shapes = [(n_features, 1), (n_features, _WIDTHS[0]), *pairwise(_WIDTHS), *((1, width) for width in _WIDTHS[1:])]
    cuts = np.cumsum([rows * columns for rows, columns in shapes])
    gates, directions, *rest = (part.reshape(shape) for part, shape in zip(np.split(flat, cuts), shapes, strict=False))
    return gates, directions, Network(tuple(rest[: len(rest) // 2]), tuple(rest[len(rest) // 2 :]))


def fit_network(sample: Sample, penalty: float, seed: int) -> tuple[np.ndarray, Network]:
    """Return a projection of the features, which should have unit variance, and a network on what it gives.

    Adam minimises the logarithm of the mean squared step, plus `penalty` / 2 times the squared parameters. The
    projection is a product of gates and directions, so that the penalty favours few features and few directions.
    """
    random, n_features = np.random.default_rng(seed), sample.starts.shape[1]
    size = n_features * (1 + _WIDTHS[0]) + sum((rows + 1) * columns for rows, columns in pairwise(_WIDTHS))
    parameters, gradient, mean, square = np.zeros((4, size), np.float32)
    gates, directions, network = _views(parameters, n_features)
    by_gates, by_directions, by_network = _views(gradient, n_features)
    gates[:] = min(1, (20 / n_features) ** 0.5)
    directions[:] = random.normal(0, 0.3 / np.sqrt(n_features), directions.shape)
    for matrix, bias in zip(network.matrices, network.biases, strict=True):
        matrix[:] = random.normal(0, 1 / np.sqrt(len(matrix)), matrix.shape)
        bias[:] = random.normal(0, 0.3, bias.shape)

    # Half of each weight goes into the chance of being drawn, so that light windows are seen and heavy ones often.
    roots = np.sqrt(sample.step_weights / sample.step_weights.max())
    batches = random.choice(len(roots), (_STEPS, _BATCH), p=roots / roots.sum())
    roots, outcomes, stopped = roots.astype(np.float32), sample.outcomes.astype(np.float32), sample.stopped
    typical_loss = 0.0
    for step, rows in enumerate(batches, 1):
        frames = np.concatenate([sample.starts[rows], sample.ends[rows]])
        layers = network.layers(frames @ (gates * directions))
        at_starts, at_ends = (1 + layers[-1].reshape(2, -1)) / 2
        steps = np.where(stopped[rows], outcomes[rows], at_ends) - at_starts
        pulls = roots[rows] * steps
        typical_loss += (float(pulls @ steps) - typical_loss) / min(step, 50)
        pulls *= 2 / max(typical_loss, 1e-12)

        by_inputs, *by_layers = network.backward(layers, np.concatenate([-pulls, pulls * ~stopped[rows]]))
        for index, by_layer in enumerate(by_layers):
            by_network.matrices[index][:] = layers[index].T @ by_layer
            by_network.biases[index][:] = by_layer.sum(axis=0)
        by_projection = frames.T @ by_inputs
        by_directions[:] = by_projection * gates
        by_gates[:] = (by_projection * directions).sum(axis=1, keepdims=True)
        gradient += penalty * parameters

        mean += 0.1 * (gradient - mean)
        square += (gradient * gradient - square) / min(step, 200)
        parameters -= _LEARNING_RATE * (1 - step / _STEPS) * mean / (np.sqrt(square) + 1e-8)
        parameters[np.abs(parameters) < 1e-6] = 1e-6  # or unused ones decay to subnormal numbers, which are slow
    matrices, biases = (tuple(array.astype(float) for array in part) for part in (network.matrices, network.biases))
    return (gates * directions).astype(float), Network(matrices, biases)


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
