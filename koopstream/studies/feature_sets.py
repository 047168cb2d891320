"""The sets of features that a study tries on MD files."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import InputError, collecting_warnings
from ..data.features.featurizer import Featurizer, featurizing_layer
from ..data.opening import open
from ..data.opening.paths import OF_ATOMS, first_input
from ..data.trajectories import Trajectories
from ..molecules.residues import POLYMERS, Kind
from ..molecules.system import System

_SMALL_MOLECULE = 45  # heavy atoms; all their distances are then few
_MOST_RESIDUES = 100  # of a larger polymer every n-th is taken, so that the feature store stays small
_POLYMER = "protein or nucleic"


@dataclass(frozen=True)
class FeatureSet:
    name: str
    features: tuple[str, ...]  # as `open` takes them
    columns: tuple[str, ...]


def _system_of(inputs: object, options: Mapping[str, Any]) -> System:
    """Open just the first file, to learn what it holds."""
    given = {name: options[name] for name in (*OF_ATOMS, "datasets", "storage_options") if name in options}
    if isinstance(given.get("top"), list | tuple):
        given["top"] = given["top"][0]
    first: Any = first_input(inputs)
    found = featurizing_layer(open(first, features=lambda frames: frames.time, whole=False, **given).source)
    assert found is not None
    return found[1].system


def _recipes(system: System) -> dict[str, tuple[str, ...]]:
    chemistry = system.chemistry
    heavy = system.is_kept & chemistry.is_solute & ~chemistry.is_hydrogen & ~chemistry.is_site
    residues = np.unique(chemistry.residue_of[heavy])
    of_polymer = residues[np.isin(chemistry.kinds[residues], POLYMERS)]
    if heavy.sum() <= _SMALL_MOLECULE or not len(of_polymer):
        torsions = "torsions" if len(of_polymer) else "dihedrals"
        shape = ("atom distances", "distances") if heavy.sum() <= _MOST_RESIDUES else ("DRID", "drid")
        return {"torsions": (torsions,), shape[0]: (shape[1],)}

    selection, step = _POLYMER, math.ceil(len(of_polymer) / _MOST_RESIDUES)
    if step > 1:
        selection = f"resid {' '.join(map(str, of_polymer[::step]))}"
    recipes: dict[str, tuple[str, ...]] = {
        "backbone torsions": ("torsions",),
        "backbone and χ1 torsions": ("torsions", "torsions kinds=chi1"),
        "residue distances": (f"residue-distances select='{selection}'",),
    }
    if (chemistry.kinds[residues] == Kind.OTHER).any():
        contacts = f"contacts select='{_POLYMER}' other='solute and not ({_POLYMER})'"
        recipes["ligand contacts"] = (contacts,)
        recipes["backbone torsions and ligand contacts"] = ("torsions", contacts)
    return recipes


def candidate_sets(inputs: object, options: Mapping[str, Any]) -> list[FeatureSet]:
    """Return those of the usual sets that the molecules have."""
    with collecting_warnings(mute=True):  # opening all the files will say the same
        system = _system_of(inputs, options)
        recipes, columns = _recipes(system), {}
        for text in dict.fromkeys(text for texts in recipes.values() for text in texts):
            with suppress(InputError):  # it has no such features
                columns[text] = tuple(Featurizer(text, system, whole=False).names(()))
    found = [
        FeatureSet(name, texts, tuple(column for text in texts for column in columns[text]))
        for name, texts in recipes.items()
        if all(text in columns for text in texts)
    ]
    if not found:
        raise InputError("These molecules have none of the usual features. Choose some with features=.")
    return found


def all_features(sets: Sequence[FeatureSet]) -> list[str]:
    return list(dict.fromkeys(text for each in sets for text in each.features))


def resolution_for(data: Trajectories) -> float | None:
    """Return a grid for torsions and distances from MD files: that of XTC, or a finer one for a small molecule."""
    source = data.source
    if (found := featurizing_layer(source)) is None or source.grid is not None or source.dtype.kind != "f":
        return None
    _, featurizer = found
    if not all(part.suits_a_grid for part in featurizer.parts):
        return None
    chemistry = featurizer.system.chemistry
    return 2.0**-12 if (chemistry.is_solute & ~chemistry.is_hydrogen).sum() <= _MOST_RESIDUES else 2.0**-10
