"""Solutions of DGA as functions of frames."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.errors import warn
from ..basis.affine import centred_product
from ..basis.diffusion import Extension
from ..basis.function import FrameFunction
from ..data.trajectories import Trajectories
from ..moments.store import stored
from .setup import Setup, Values

_MUCH_CLIPPED = 0.1
_NAMES = {"backward": "backward committor", "mfpt_A": "time to A", "mfpt_B": "time to B", "whole": "stationary weight"}


def combine(values: Values, problem: str, coefficients: np.ndarray, mean: np.ndarray | None = None) -> np.ndarray:
    """Return guess + basis @ coefficients (46). With `mean`, the basis is centred and the guess is 1."""
    basis = values.basis(problem)
    if values.setup.indicator:
        correction = np.append(coefficients, np.nan)[np.minimum(basis, len(coefficients))]
    else:
        correction = basis @ coefficients if mean is None else 1 + centred_product(basis, mean, coefficients)
    return (
        correction if problem == "whole" else values.guess(problem) + np.where(values.inside(problem), correction, 0.0)
    )


@stored("dga_solution")
@dataclass(frozen=True, eq=False, repr=False)
class Solution(FrameFunction):
    """A committor, a passage time or the like, with one value for each frame.

    It is NaN in a state of an indicator basis about which the data says nothing.
    """

    setup: Setup
    problem: str
    coefficients: np.ndarray
    mean: np.ndarray | None = None
    low: float = -math.inf
    high: float = math.inf
    clock: tuple[bool, str | None] = (False, None)  # whether the data had a dt, and its unit

    @property
    def raw(self) -> "Solution":
        """The same function, not clipped to the range that the true one has."""
        return replace(self, low=-math.inf, high=math.inf)

    @property
    def _inputs(self) -> Sequence[str]:
        return self.setup.feature_names

    @property
    def _label(self) -> str:
        return f"This {self.names(())[0]}"

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return [_NAMES.get(self.problem, "committor" if self.problem == "committor" else "solution")]

    def _over(self, data: Trajectories) -> Trajectories:
        embedded = data.n_features == len(self._inputs)
        return super()._over(data if embedded else data.delay(self.setup.delay))

    @cached_property
    def _reduced(self) -> tuple[Setup, np.ndarray, np.ndarray | None]:
        """On a diffusion map, fold the coefficients into the landmarks' values, so that a frame costs one column."""
        role = self.setup.basis_role(self.problem)
        basis: Any = self.setup.functions.get(role)
        if not isinstance(basis, Extension):
            return self.setup, self.coefficients, self.mean
        folded = basis.combined(np.column_stack([np.r_[self.coefficients, 0], np.r_[0 * self.coefficients, 1]]))
        mean = None if self.mean is None else np.array([self.mean @ self.coefficients])
        return replace(self.setup, functions={**self.setup.functions, role: folded}), np.ones(1), mean

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        if not len(frames):
            return np.zeros(0)
        setup, coefficients, mean = self._reduced
        values = setup.on(frames)
        raw = np.where(np.isfinite(frames).all(axis=1), combine(values, self.problem, coefficients, mean), np.nan)
        clipped = np.clip(raw, self.low, self.high)
        within = values.inside(self.problem)
        moved = (np.abs(clipped - raw) > 0.02 * (self.high == 1))[within]
        if len(moved) >= 50 and moved.mean() > _MUCH_CLIPPED and not vars(self).get("_warned"):
            vars(self)["_warned"] = True
            warn(
                f"{self._label} had to be clipped at {moved.sum():,} of {len(moved):,} frames; it ranges from "
                f"{np.nanmin(raw):.3g} to {np.nanmax(raw):.3g}. The basis fits it poorly. Its .raw gives the "
                "unclipped values."
            )
        return clipped

    def __repr__(self) -> str:
        return f"<{self.names(())[0]}: a function of {len(self._inputs):,} features>"
