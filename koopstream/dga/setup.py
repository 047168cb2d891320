"""A DGA job's functions, and how each problem is made of them.

A *role* is the option by which a function was given, such as "basis", "A" or "guess".

A *problem* is 𝓛g = h in a domain, with g given outside it. Its name is "committor", "backward",
"mfpt_A", "mfpt_B", "general", "adjoint", or "whole" for the unmasked basis.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, wraps
from typing import Any, TypeVar

import numpy as np

from ..base.errors import InputError, listing
from ..base.storable import stored
from ..data.functions import Builtin, FunctionOfFrames, apply
from ..engine.sparse_sums import distinct

Found = TypeVar("Found")


@dataclass(frozen=True)
class Needs:
    """The roles that a quantity must be given, and the quantities that it rests on."""

    roles: tuple[str, ...] = ()
    quantities: tuple[str, ...] = ()


QUANTITIES = {
    "committor": Needs(roles=("A", "B")),
    "backward_committor": Needs(roles=("A", "B"), quantities=("stationary",)),
    "mfpt": Needs(roles=("A",)),
    "stationary": Needs(),
    "rate": Needs(roles=("A", "B"), quantities=("committor", "backward_committor", "stationary")),
    "autocorrelation_time": Needs(roles=("observables",), quantities=("stationary",)),
    "solve": Needs(roles=("domain",)),
    "solve_adjoint": Needs(roles=("domain",), quantities=("stationary",)),
}
BACKWARD_PROBLEMS = ("backward", "adjoint")
_COMMITTOR_PROBLEMS = ("committor", "backward")
_GENERAL_PROBLEMS = ("general", "adjoint")
_SAME_DOMAIN = {"backward": "committor", "adjoint": "general"}

# A cluster may straddle the border of a state, so each has three labels: for its frames in neither, in A and in B.
_LABELS_PER_CLUSTER = 3
_OFFSET_IN_A = 1
_OFFSET_IN_B = 2


def _split_labels(clusters: np.ndarray, in_a: np.ndarray, in_b: np.ndarray) -> np.ndarray:
    return _LABELS_PER_CLUSTER * clusters + (_OFFSET_IN_A * in_a.view(np.int8) + _OFFSET_IN_B * in_b.view(np.int8))


def clusters_of(labels: np.ndarray) -> np.ndarray:
    """Turn the labels of the sums back into those that the user's basis gave."""
    return labels // _LABELS_PER_CLUSTER


def states_of_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tell which labels of the sums are in A, and which in B."""
    offsets = labels % _LABELS_PER_CLUSTER
    return offsets == _OFFSET_IN_A, offsets == _OFFSET_IN_B


def domain_basis_role(problem: str) -> str:
    """Return the role of the basis that a diffusion map makes for the domain of a problem."""
    return f"basis of {_SAME_DOMAIN.get(problem, problem)}"


def sees_delays(role: str) -> bool:
    """Tell whether a function takes the delay-embedded frame. The others take its central frame."""
    return role.startswith(("basis", "guess"))


@stored("constant")
@dataclass(frozen=True)
class Constant(Builtin):
    value: float

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        return np.full(len(frames), self.value)


def central_columns(width: int, delay: int) -> np.ndarray:
    """Return the columns of the central frame (63) within a delay-embedded one."""
    per_frame = width // (delay + 1)
    central_frame = delay - delay // 2
    return np.arange(per_frame) + per_frame * central_frame


@stored("dga_setup")
@dataclass(frozen=True, eq=False)
class Setup:
    """`roles` names every function of the job; after loading, `functions` lacks those that were the user's own."""

    roles: tuple[str, ...]
    functions: Mapping[str, FunctionOfFrames]
    quantities: tuple[str, ...]
    indicator: bool  # whether the basis gives labels of states
    delay: int
    feature_names: tuple[str, ...]  # of the frames that the basis sees
    memory_terms: int = 0
    is_checked: bool = True  # against the transitions that the runs make; not if the user named the estimator
    # If walkers were recycled, the problems whose domain they had left by then.
    stopped_before_recycling: tuple[str, ...] = ()

    @property
    def n_steps(self) -> int:
        """Into how many equal steps each lag is cut."""
        return self.memory_terms + 1

    @property
    def forward(self) -> list[str]:
        """The problems that the first pass sums."""
        problems = []
        if "committor" in self.quantities:
            problems.append("committor")
        if "mfpt" in self.quantities:
            problems += [f"mfpt_{state}" for state in "AB" if state in self.roles]
        if "solve" in self.quantities:
            problems.append("general")
        return problems

    @property
    def backward(self) -> list[str]:
        """The problems that are weighted by π, and so wait for the second pass."""
        problems = []
        if "backward_committor" in self.quantities:
            problems.append("backward")
        if "solve_adjoint" in self.quantities:
            problems.append("adjoint")
        return problems

    @property
    def has_both_states(self) -> bool:
        return "A" in self.roles and "B" in self.roles

    @property
    def has_one_basis(self) -> bool:
        """False for a diffusion map, which gives each domain a basis of its own, with the guess as its last column."""
        return "basis" in self.roles

    @property
    def averages_passage(self) -> bool:
        """Whether the passage time to each state is averaged over the other."""
        return "mfpt" in self.quantities and "stationary" in self.quantities and self.has_both_states

    @property
    def has_second_pass(self) -> bool:
        return bool(self.backward) or self.averages_passage or "autocorrelation_time" in self.quantities

    @property
    def checked_by_longer_lag(self) -> list[str]:
        """The passage times that no rate checks. The first pass sums those at a longer lag too."""
        applies = self.is_checked and self.has_one_basis and "rate" not in self.quantities
        return [problem for problem in self.forward if applies and problem.startswith("mfpt_")]

    def is_guessed(self, problem: str) -> bool:
        """Tell whether the user's guess is for this problem."""
        return "guess" in self.roles and problem in (_COMMITTOR_PROBLEMS if self.has_both_states else _GENERAL_PROBLEMS)

    def basis_role(self, problem: str) -> str:
        return "basis" if self.has_one_basis else domain_basis_role(problem)

    def complete(self, needed: Sequence[str] | None = None) -> "Setup":
        """Return this setup, or refuse if loading has lost one of the `needed` functions (by default, any)."""
        missing = [role for role in self.roles if role not in self.functions]
        if needed is not None:
            missing = [role for role in missing if role in needed]
        if missing:
            arguments = ", ".join(f"{role}=..." for role in missing)
            raise InputError(
                f"This needs your own functions ({listing(missing)}), which a store cannot hold. "
                f"Give them again, in Python: moments.with_functions({arguments})."
            )
        return self

    def on(self, frames: np.ndarray) -> "Values":
        """Return the functions on some delay-embedded frames. Each is evaluated when first asked for."""
        centre = frames[:, central_columns(frames.shape[1], self.delay)] if self.delay else frames

        def get(role: str) -> np.ndarray:
            function = self.complete([role]).functions[role]
            return apply(function, frames if sees_delays(role) else centre, role)

        return Values(self, cache(get), len(frames))


def _once(method: Callable[..., Found]) -> Callable[..., Found]:
    """Keep what a method of `Values` returns, for every lag and step. No caller may change it."""

    @wraps(method)
    def remembered(values: "Values", *arguments: object) -> Found:
        if (key := (method, *arguments)) not in values._found:
            values._found[key] = method(values, *arguments)
        return values._found[key]

    return remembered


@dataclass(frozen=True)
class Values:
    """The functions of a job on some frames."""

    setup: Setup
    get: Callable[[str], np.ndarray]  # from a role to (frames, columns)
    length: int
    _found: dict[object, Any] = field(default_factory=dict)

    def _column(self, role: str) -> np.ndarray:
        """Return a function that gives one number for each frame."""
        return self.get(role)[:, 0]

    @_once
    def state(self, role: str) -> np.ndarray:
        """Tell which frames are in "A", "B" or "domain". One that was not given is empty."""
        if role not in self.setup.roles:
            return np.zeros(self.length, bool)
        return self._column(role) != 0

    @_once
    def inside(self, problem: str) -> np.ndarray:
        """Tell which frames are in the domain of a problem."""
        if problem in _GENERAL_PROBLEMS:
            return self.state("domain")
        if problem.startswith("mfpt_"):
            return ~self.state(problem.removeprefix("mfpt_"))
        if problem == "whole":
            return np.ones(self.length, bool)
        return ~(self.state("A") | self.state("B"))

    @_once
    def stops(self, problem: str) -> np.ndarray:
        """Return for each row the last row outside the domain, and the next. Both count the row itself."""
        from koopstream_kernels.reactive import find_stops

        return self.stops(_SAME_DOMAIN[problem]) if problem in _SAME_DOMAIN else find_stops(self.inside(problem))

    def boundary(self, problem: str) -> np.ndarray:
        """Return the values that the solution takes outside the domain."""
        if problem == "committor":
            return self.state("B").astype(float)
        if problem == "backward":
            return self.state("A").astype(float)
        if problem in _GENERAL_PROBLEMS and "boundary" in self.setup.roles:
            return self._column("boundary").astype(float)
        return np.zeros(self.length)

    @_once
    def guess(self, problem: str) -> np.ndarray:
        """Return a function that has the boundary values; the basis corrects it within the domain."""
        within, boundary = self._guess_within(problem), self.boundary(problem)
        if within is None and problem not in _GENERAL_PROBLEMS:  # then the boundary values are 0 within
            return boundary
        return np.where(self.inside(problem), 0 if within is None else within, boundary)

    def _guess_within(self, problem: str) -> np.ndarray | None:
        setup = self.setup
        if setup.is_guessed(problem):
            forward = self._column("guess").astype(float)
        elif not setup.has_one_basis:
            forward = self.get(domain_basis_role(problem))[:, -1].astype(float)
        else:
            return None
        return 1 - forward if problem == "backward" else forward

    def source(self, problem: str) -> np.ndarray:
        """Return h, which is −1 for a passage time. Where it is 0 throughout, the result is empty."""
        if problem in _GENERAL_PROBLEMS and "source" in self.setup.roles:
            return np.where(self.inside(problem), self._column("source").astype(float), 0.0)
        return np.full(self.length if problem.startswith("mfpt_") else 0, -1.0)

    @_once
    def running_source(self, problem: str, backwards: bool) -> np.ndarray:
        """Return a total whose change from a row to a stop is the sum of h over the rows before that stop."""
        source = self.source(problem)
        return -np.cumsum(source) if backwards else np.cumsum(source) - source

    @_once
    def labels(self) -> np.ndarray:
        """Return those of an indicator basis."""
        if (clusters := self._column("basis")).dtype != np.int32:  # as it is in a pass, which has checked them
            clusters = np.nan_to_num(clusters).astype(np.int64)
        return _split_labels(clusters, self.state("A"), self.state("B"))

    @_once
    def numbered_labels(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the labels that get a row in a table of sums, and the number of each frame's. Few go unused."""
        if (n_labels := self.labels().max(initial=0) + 1) <= self.length:
            return np.arange(n_labels), self.labels()
        in_use, numbers = distinct(self.labels())
        return in_use, numbers.astype(np.int32)

    def basis(self, problem: str) -> np.ndarray:
        """Return the basis, not yet masked: (frames, functions), or labels for an indicator basis."""
        if self.setup.indicator:
            return self.labels()
        functions = self.get(self.setup.basis_role(problem))
        return functions if self.setup.has_one_basis else functions[:, :-1]  # without the guess
