"""Functions of frames, for `Trajectories.map`, as states for `count`, and as bases for `dga`. All can be saved."""

from .engine.basis.diffusion import DiffusionMap
from .engine.basis.smooth import Gaussians, Polynomials, VonMises, random_gaussians
from .engine.basis.states import UPGMA, Bins, KCenters, KMeans

__all__ = [
    "UPGMA",
    "Bins",
    "DiffusionMap",
    "Gaussians",
    "KCenters",
    "KMeans",
    "Polynomials",
    "VonMises",
    "random_gaussians",
]
