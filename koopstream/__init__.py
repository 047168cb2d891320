"""Kinetics from molecular-dynamics data of any size: read once, keep small matrices, ask them everything."""

import os as _os

if _os.name != "posix":
    raise ImportError("koopstream needs a POSIX system, such as Linux or macOS. On Windows, run it under WSL.")

from . import basis, dga, features, interop, plots, systems
from .base.errors import DataWarning, InputError
from .base.version import VERSION as _VERSION
from .data.opening import open
from .data.trajectories import Trajectories
from .engine.model import Model
from .engine.passes.averages import average, correlation
from .engine.passes.bias import bias_weights
from .engine.passes.featurize import featurize
from .engine.passes.starts import next_starts
from .engine.passes.surfaces import free_energy
from .engine.resampling.bootstrap import bootstrap
from .engine.store.result import load
from .kinetics.binding import binding
from .kinetics.chapman_kolmogorov import ck_test
from .kinetics.cross_validation import cross_validate, cross_validate_states
from .kinetics.rate_fit import rate_model
from .kinetics.scores import gmrq, vamp_score
from .kinetics.timescales import implied_timescales
from .linear.accumulate import accumulate
from .linear.compress import compress
from .linear.koopman import equilibrium_weights, koopman
from .linear.moments import Moments
from .linear.pca import pca
from .linear.reversible import ivac, reversible_koopman, tica
from .linear.sparse import sparse_tica, sparse_tica_path
from .linear.vamp import vamp
from .markov.count import count
from .markov.counts import Counts
from .markov.metastable import metastable
from .markov.msm import msm
from .studies.study import study
from .thermo.ensembles import Ensembles
from .thermo.estimators import mbar, tram

__version__ = _VERSION

__all__ = [
    "Counts",
    "DataWarning",
    "Ensembles",
    "InputError",
    "Model",
    "Moments",
    "Trajectories",
    "accumulate",
    "average",
    "basis",
    "bias_weights",
    "binding",
    "bootstrap",
    "ck_test",
    "compress",
    "correlation",
    "count",
    "cross_validate",
    "cross_validate_states",
    "dga",
    "equilibrium_weights",
    "features",
    "featurize",
    "free_energy",
    "gmrq",
    "implied_timescales",
    "interop",
    "ivac",
    "koopman",
    "load",
    "mbar",
    "metastable",
    "msm",
    "next_starts",
    "open",
    "pca",
    "plots",
    "rate_model",
    "reversible_koopman",
    "sparse_tica",
    "sparse_tica_path",
    "study",
    "systems",
    "tica",
    "tram",
    "vamp",
    "vamp_score",
]
