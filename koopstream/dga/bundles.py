"""The terms of DGA, and names for the columns of those that are stored as one matrix.

The sums are written in `windows` and `sums`, and read in `galerkin`. The order of the columns is part of the
store's format.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base.storable import stored
from ..engine.sparse_sums import SparseSums


@stored("bundle")
@dataclass(frozen=True, eq=False)
class Bundle:
    """Several sums that are one term."""

    parts: Mapping[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.parts[name]

    @property
    def nbytes(self) -> int:
        """The size of the parts that are sparse or plain arrays."""
        return sum(getattr(part, "nbytes", 0) for part in self.parts.values())

    def __add__(self, other: "Bundle") -> "Bundle":
        """`other` may lack some parts."""
        return Bundle({**self.parts, **{name: self[name] + part for name, part in other.parts.items()}})

    def __mul__(self, times: int) -> "Bundle":
        return Bundle({name: part * times for name, part in self.parts.items()})


class DriftColumns(NamedTuple):
    """The functions whose change over a stopped window is summed, and the columns of the "drift" that results."""

    basis: np.ndarray  # one column for each basis function
    guess: np.ndarray
    source: np.ndarray  # a running total, so that its change is the sum over the window

    def joined(self) -> np.ndarray:
        return np.concatenate([self.basis, np.column_stack([self.guess, self.source])], axis=1, dtype=float)

    @classmethod
    def split(cls, matrix: np.ndarray) -> "DriftColumns":
        return cls(basis=matrix[:, :-2], guess=matrix[:, -2], source=matrix[:, -1])


class StateColumns(NamedTuple):
    """The "columns" of an indicator basis: for each label, sums over the stopped windows that start there."""

    exits: np.ndarray  # the weight of those that leave the domain
    guess_gain: np.ndarray
    source: np.ndarray
    n_pairs: np.ndarray

    @classmethod
    def split(cls, sums: SparseSums, n_labels: int) -> "StateColumns":
        return cls(*sums.matrix(n_labels, len(cls._fields)).toarray().T)


class ObservableColumns(NamedTuple):
    """What the basis is summed against for autocorrelation times, and the columns of the "basis" that results."""

    over_window: np.ndarray  # each observable, summed over the window
    at_start: np.ndarray  # each observable at the window's start, weighted by π
    weight: np.ndarray  # one column: π itself

    def joined(self) -> np.ndarray:
        return np.column_stack(self)

    @staticmethod
    def width(n_observables: int) -> int:
        return 2 * n_observables + 1

    @classmethod
    def split(cls, matrix: np.ndarray, n_observables: int) -> "ObservableColumns":
        return cls(over_window=matrix[:, :n_observables], at_start=matrix[:, n_observables:-1], weight=matrix[:, -1])


def longer_name(name: str, longer_lag: int) -> str:
    """Name a sum at the longer lag that checks it."""
    return f"{name} at lag {longer_lag}"


def step_name(name: str, step: int, n_steps: int) -> str:
    """Name a sum over the first `step` of the steps that memory divides a lag into. All of them are the plain sum."""
    return name if step == n_steps else f"{name} step {step}"
