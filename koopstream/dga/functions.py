"""Solutions of DGA as functions of frames."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.facts import Doubt
from ..base.storable import stored
from ..data.trajectories import Trajectories
from ..engine.basis.diffusion import Extension
from ..engine.basis.function import FrameFunction, centred_product
from .setup import Setup, Values

_NAMES = {
    "committor": "committor",
    "backward": "backward committor",
    "mfpt_A": "time to A",
    "mfpt_B": "time to B",
    "whole": "stationary weight",
}


def look_up(coefficients: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the coefficient of each label; NaN for labels beyond those that the sums have seen."""
    return np.append(coefficients, np.nan)[np.minimum(labels, len(coefficients), dtype=np.intp)]


def defined(values: np.ndarray) -> np.ndarray:
    """Put 0 where a solution has no value, in place."""
    values[~np.isfinite(values)] = 0
    return values


def _of_basis(values: Values, problem: str, coefficients: np.ndarray, mean: np.ndarray | None) -> np.ndarray:
    """Return basis @ coefficients within the domain, and 0 outside."""
    basis = values.basis(problem)
    if values.setup.indicator:
        found = look_up(coefficients, basis)
    else:
        found = basis @ coefficients if mean is None else centred_product(basis, mean, coefficients)
    return found if problem == "whole" else np.where(values.inside(problem), found, 0.0)


def combine(values: Values, problem: str, coefficients: np.ndarray, mean: np.ndarray | None = None) -> np.ndarray:
    """Return guess + basis @ coefficients (46). With `mean`, a smooth basis is centred and the guess is 1."""
    found = _of_basis(values, problem, coefficients, mean)
    if problem != "whole":
        return values.guess(problem) + found
    return found if mean is None or values.setup.indicator else 1 + found


def corrections(
    values: Values, problem: str, coefficients: Iterable[np.ndarray], mean: np.ndarray | None = None
) -> list[np.ndarray]:
    """Return the combinations of the basis that memory adds to a solution; 0 where they are undefined."""
    return [defined(_of_basis(values, problem, row, mean)) for row in coefficients]


@stored("dga_solution")
@dataclass(frozen=True, eq=False, repr=False)
class Solution(FrameFunction):
    """A committor, a passage time or the like, as a function of frames.

    Called on an array of shape (frames, features), it gives one of shape (frames,); on other data, lazy
    `Trajectories`. It is NaN in a state of an indicator basis from which no pair of frames leads on, as when a run
    ends there, and wherever it is withheld.

    Attributes
    ----------
    setup : object
        The basis, the states and the other functions that it is made of.
    problem : str
        What was solved, such as "committor" or "mfpt_B".
    coefficients : ndarray of shape (basis functions,)
        The weight of each function of the masked basis.
    mean : ndarray of shape (basis functions,), or None
        What a smooth basis is centred on, for the stationary weight.
    low, high : float
        The range of the true solution, to which values are clipped.
    clock : tuple
        Whether the data had a `dt`, and its unit.
    scale : float
        The factor that corrects a passage time for recrossings; else 1.
    doubt : Doubt or None
        Why the function is withheld. It is then NaN in all its domain.
    """

    setup: Setup
    problem: str
    coefficients: np.ndarray
    mean: np.ndarray | None = None
    low: float = -math.inf
    high: float = math.inf
    clock: tuple[bool, str | None] = (False, None)
    scale: float = 1.0
    doubt: Doubt | None = None

    @property
    def fitted(self) -> "Solution":
        """The function as it was solved, neither corrected nor withheld, for looking into a doubt."""
        return replace(self, scale=1.0, doubt=None)

    @property
    def raw(self) -> "Solution":
        """The same function, not clipped to the range that the true one has."""
        return replace(self, low=-math.inf, high=math.inf)

    @property
    def _inputs(self) -> Sequence[str]:
        return self.setup.feature_names

    @property
    def _name(self) -> str:
        return _NAMES.get(self.problem, "solution")

    @property
    def _label(self) -> str:
        return f"This {self._name}"

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return [self._name]

    def _over(self, data: Trajectories) -> Trajectories:
        is_embedded = data.n_features == len(self._inputs)
        return super()._over(data if is_embedded else data.delay(self.setup.delay))

    @cached_property
    def _reduced(self) -> tuple[Setup, np.ndarray, np.ndarray | None]:
        """On a diffusion map, fold the coefficients into the landmarks' values, so that a frame costs one column."""
        role = self.setup.basis_role(self.problem)
        basis = self.setup.functions.get(role)
        if not isinstance(basis, Extension):
            return self.setup, self.coefficients, self.mean
        # The guess is the last column of the basis, and stays the last of the two that are left.
        to_correction = np.r_[self.coefficients, 0]
        to_guess = np.r_[0 * self.coefficients, 1]
        folded = basis.combined(np.column_stack([to_correction, to_guess]))
        setup = replace(self.setup, functions={**self.setup.functions, role: folded})
        mean = None if self.mean is None else np.array([self.mean @ self.coefficients])
        return setup, np.ones(1), mean

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        if not len(frames):
            return np.zeros(0)
        setup, coefficients, mean = self._reduced
        values = setup.on(frames)
        is_known = np.isfinite(frames).all(axis=1)
        if self.doubt:
            is_known &= ~values.inside(self.problem)
        raw = self.scale * combine(values, self.problem, coefficients, mean)
        return np.clip(np.where(is_known, raw, np.nan), self.low, self.high)

    def __repr__(self) -> str:
        if self.doubt:
            return f"<{self._name}: withheld, since {self.doubt}>"
        return f"<{self._name}: a function of {len(self._inputs):,} features>"
