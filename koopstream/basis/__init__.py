"""Functions of frames, for `Trajectories.map` and as bases. All can be saved."""

from .smooth import Gaussians, Polynomials, VonMises, random_gaussians

__all__ = ["Gaussians", "Polynomials", "VonMises", "random_gaussians"]
