"""A DGA job's functions, and how each problem is made of them.

A *problem* is 𝓛g = h in a domain, with g given outside it. Its name is "committor", "backward",
"mfpt_A", "mfpt_B", "general", "adjoint", or "whole" for the unmasked basis.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..base.errors import InputError, listing
from ..data.functions import Builtin, apply
from ..moments.store import stored

# What each quantity needs to be given, and the quantities that it rests on.
QUANTITIES: dict[str, tuple[set[str], set[str]]] = {
    "committor": ({"A", "B"}, set()),
    "backward_committor": ({"A", "B"}, {"stationary"}),
    "mfpt": ({"A"}, set()),
    "stationary": (set(), set()),
    "rate": ({"A", "B"}, {"committor", "backward_committor", "stationary"}),
    "autocorrelation_time": ({"observables"}, {"stationary"}),
    "solve": ({"domain"}, set()),
    "solve_adjoint": ({"domain"}, {"stationary"}),
}
_SAME_DOMAIN = {"backward": "committor", "adjoint": "general"}


@stored("constant")
@dataclass(frozen=True)
class Constant(Builtin):
    value: float

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        return np.full(len(frames), self.value)


def central_columns(width: int, delay: int) -> np.ndarray:
    """Return the columns of the central frame (63) within a delay-embedded one."""
    each = width // (delay + 1)
    return np.arange(each) + each * (delay - delay // 2)


@stored("dga_setup")
@dataclass(frozen=True, eq=False)
class Setup:
    """`roles` names every function of the job; after loading, `functions` lacks those that were the user's own."""

    roles: tuple[str, ...]
    functions: Mapping[str, Any]
    quantities: tuple[str, ...]
    indicator: bool
    delay: int
    feature_names: tuple[str, ...]  # of the frames that the basis sees

    @property
    def forward(self) -> list[str]:
        targets = [f"mfpt_{state}" for state in "AB" if state in self.roles]
        return self._problems({"committor": ["committor"], "mfpt": targets, "solve": ["general"]})

    @property
    def backward(self) -> list[str]:
        return self._problems({"backward_committor": ["backward"], "solve_adjoint": ["adjoint"]})

    def _problems(self, by_quantity: Mapping[str, list[str]]) -> list[str]:
        return [
            problem for quantity, problems in by_quantity.items() if quantity in self.quantities for problem in problems
        ]

    @property
    def averages_passage(self) -> bool:
        return {"mfpt", "stationary"} <= set(self.quantities) and {"A", "B"} <= set(self.roles)

    @property
    def has_second_pass(self) -> bool:
        return bool(self.backward) or self.averages_passage or "autocorrelation_time" in self.quantities

    def basis_role(self, problem: str) -> str:
        """A diffusion map gives each domain a basis of its own, with the guess as its last column."""
        return "basis" if "basis" in self.roles else f"basis of {_SAME_DOMAIN.get(problem, problem)}"

    def complete(self, needed: Sequence[str] | None = None) -> "Setup":
        if missing := [
            role for role in self.roles if role not in self.functions and (needed is None or role in needed)
        ]:
            raise InputError(
                f"This needs your own functions ({listing(missing)}), which a store cannot hold. Give them again: "
                f"moments.with_functions({', '.join(f'{role}=...' for role in missing)})."
            )
        return self

    def on(self, frames: np.ndarray) -> "Values":
        centre = frames[:, central_columns(frames.shape[1], self.delay)] if self.delay else frames

        def get(role: str) -> np.ndarray:
            return apply(
                self.complete([role]).functions[role], frames if role.startswith(("basis", "guess")) else centre, role
            )

        return Values(self, cache(get), len(frames))


@dataclass(frozen=True)
class Values:
    """The functions of a job on some frames."""

    setup: Setup
    get: Callable[[str], np.ndarray]
    length: int

    def state(self, role: str) -> np.ndarray:
        return self.get(role)[:, 0] != 0 if role in self.setup.roles else np.zeros(self.length, bool)

    def inside(self, problem: str) -> np.ndarray:
        if problem in ("general", "adjoint"):
            return self.state("domain")
        if problem.startswith("mfpt"):
            return ~self.state(problem[-1])
        return np.ones(self.length, bool) if problem == "whole" else ~(self.state("A") | self.state("B"))

    def boundary(self, problem: str) -> np.ndarray:
        if problem in ("committor", "backward"):
            return self.state("B" if problem == "committor" else "A").astype(float)
        given = problem in ("general", "adjoint") and "boundary" in self.setup.roles
        return self.get("boundary")[:, 0].astype(float) if given else np.zeros(self.length)

    def guess(self, problem: str) -> np.ndarray:
        """Return a function that has the boundary values; the basis corrects it within the domain."""
        setup, within = self.setup, None
        guessed = ("committor", "backward") if {"A", "B"} <= set(setup.roles) else ("general", "adjoint")
        if "guess" in setup.roles and problem in guessed:
            within = self.get("guess")[:, 0].astype(float)
        elif "basis" not in setup.roles:
            within = self.get(setup.basis_role(problem))[:, -1]
        within = np.zeros(1) if within is None else 1 - within if problem == "backward" else within
        return np.where(self.inside(problem), within, self.boundary(problem))

    def source(self, problem: str) -> np.ndarray:
        if problem in ("general", "adjoint") and "source" in self.setup.roles:
            return np.where(self.inside(problem), self.get("source")[:, 0], 0.0)
        return np.full(self.length, -float(problem.startswith("mfpt")))

    def basis(self, problem: str) -> np.ndarray:
        """Return the basis, not yet masked: (frames, functions), or labels for an indicator basis."""
        values = self.get(self.setup.basis_role(problem))
        if not self.setup.indicator:
            return values if "basis" in self.setup.roles else values[:, :-1]
        # A cluster that straddles the border of a state counts as two.
        return 3 * np.nan_to_num(values[:, 0]).astype(np.int64) + self.state("A") + 2 * self.state("B")
