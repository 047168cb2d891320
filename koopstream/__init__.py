"""Kinetics from molecular-dynamics data of any size: read once, keep small matrices, ask them everything."""

from . import basis, features, systems
from .base.errors import DataWarning, InputError
from .io.trajectories import Trajectories
from .models.koopman import equilibrium_weights, koopman
from .models.model import Model
from .models.reversible import ivac, reversible_koopman, tica
from .moments.moments import Moments
from .moments.result import load
from .opening import open
from .passes.accumulate import accumulate
from .passes.averages import average, correlation, free_energy
from .passes.bias import bias_weights
from .passes.featurize import featurize

__version__ = "0.1.0"
__all__ = [
    "DataWarning",
    "InputError",
    "Model",
    "Moments",
    "Trajectories",
    "accumulate",
    "average",
    "basis",
    "bias_weights",
    "correlation",
    "equilibrium_weights",
    "features",
    "featurize",
    "free_energy",
    "ivac",
    "koopman",
    "load",
    "open",
    "reversible_koopman",
    "systems",
    "tica",
]
