"""Plots of results.

Each draws on `ax`, or on a new figure, passes further keywords to Matplotlib, and returns the axes.
"""

from .lags import ck_test, implied_timescales
from .modes import correlations, loadings, sparse_path
from .sets import network
from .splits import scores
from .surfaces import committor, current, free_energy

__all__ = [
    "ck_test",
    "committor",
    "correlations",
    "current",
    "free_energy",
    "implied_timescales",
    "loadings",
    "network",
    "scores",
    "sparse_path",
]
