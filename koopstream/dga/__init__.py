"""Committors, passage times and rates by the Dynamical Galerkin Approximation (Thiede et al. 2019)."""

from .accumulate import accumulate
from .costs import cost
from .learning import learn_basis
from .pathways import pathways
from .quantities import (
    autocorrelation_time,
    backward_committor,
    committor,
    mfpt,
    rate,
    solve,
    solve_adjoint,
    stationary,
)
from .regions import Ball, Box, Range
from .steps import mean_squared_step

__all__ = [
    "Ball",
    "Box",
    "Range",
    "accumulate",
    "autocorrelation_time",
    "backward_committor",
    "committor",
    "cost",
    "learn_basis",
    "mean_squared_step",
    "mfpt",
    "pathways",
    "rate",
    "solve",
    "solve_adjoint",
    "stationary",
]
