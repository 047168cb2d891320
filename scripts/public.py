"""What is public: the names that the reference shows, and whose docstrings the tests check."""

import functools
import importlib
import inspect
import pkgutil

import koopstream as ks

MODULES = [ks, ks.basis, ks.dga, ks.features, ks.interop, ks.plots, ks.systems]
# Users get these from public functions, and never by name.
RETURNED = [
    *("Affine", "Bootstrap", "ChapmanKolmogorov", "CosineWell", "DgaMoments", "EquilibriumWeights", "Frame"),
    *("FreeEnergy", "ImpliedTimescales", "JumpProcess", "MarkovModel", "MuellerBrown", "PairMoments", "Pathways"),
    *("Rate", "Reference", "RidgeGaussians", "Scores", "Solution", "SparseModel", "SparsePath", "Trajectory"),
    *("Compression", "LearnedStates", "Metastable", "SetPathways", "StateWeights", "Study", "Doubt", "RateModel"),
    *("Binding", "Landscape", "Mbar", "SystemKinetics", "Tram"),
]
# Members that only the package uses, by the class that brings them. They may change in any release.
MACHINERY = {
    "Builtin": {"bind", "evaluate", "identity", "names", "restricted"},
    "Described": {"description", "summary"},
    "Estimated": {"estimates"},
    "DgaMoments": {"is_judged"},
    "Compression": {"widest_fit"},
    "DiffusionMap": {"kernel_and_landmarks", "on_domain"},
    "Ensembles": {"setup"},
    "FreeEnergy": {"without_bins"},
    "Reweighted": {"biases", "mbar"},
    "Tram": {"populations_of_groups"},
    "Feature": {"resolve"},
    "Model": {"check_motion", "doubting", "facts", "is_indefinite", "without_motion", "projection", "scales"},
    "RateModel": {"candidates", "doubt_of_sets", "estimates", "lags_text", "observable_names", "processes"},
    "Binding": {"circumstances", "figures_for_json"},
    "SystemKinetics": {"figures_for_json", "of"},
    "Study": {"of", "with_systems"},
    "Result": {
        *("facts", "is_from_second_pass", "lacks_own_weights", "settings", "sum_of_folds", "term", "time_step"),
        *("time_unit", "with_record", "with_resample"),
    },
    "Trajectories": {"clock", "notes", "runs_by_system", "source", "with_source"},
    "Withholding": {"quoted", "withholding"},
}


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith("koopstream")


def is_public(cls, name):
    is_machinery = any(name in MACHINERY.get(base.__name__, ()) for base in cls.__mro__)
    return name == "__call__" or not (name.startswith("_") or is_machinery)


def our_bases(cls):
    return list(filter(_is_ours, cls.__mro__))


def methods_and_properties(cls):
    """Return the class that defines each, by name."""
    found = {}
    for base in reversed(our_bases(cls)):
        for name in vars(base):
            member = getattr(base, name, None)
            is_property = isinstance(member, property | functools.cached_property)
            is_method = inspect.isroutine(member) and _is_ours(member)
            if (is_property or is_method) and is_public(cls, name):
                found[name] = base
    return found


def returned_classes():
    for info in pkgutil.walk_packages(ks.__path__, "koopstream."):
        if not info.name.endswith("__main__"):
            for name, thing in vars(importlib.import_module(info.name)).items():
                if name in RETURNED and getattr(thing, "__module__", None) == info.name:
                    yield name, thing


@functools.cache
def result_classes():
    """Return the classes that users get from functions and do not call, whether or not they have a public name."""
    return {ks.Counts, ks.Model, ks.Moments, ks.Trajectories, *(cls for _, cls in returned_classes())}
