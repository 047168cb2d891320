"""Slow modes as PLUMED input, so that they can be biased."""

import re
from collections.abc import Iterable

import numpy as np

from ..base.errors import InputError
from ..basis.function import with_features
from ..data.columns import default_names
from ..data.trajectories import source_of
from ..data.views.mapped import Mapped
from ..data.views.selected import Selected
from ..data.views.source import Source
from ..data.views.stored import Stored
from ..data.views.strided import Strided
from ..features.feature import NO_ATOMS, Definition
from ..features.featurizer import Featurizer, featurizing_layer
from ..models.model import Model, projection_of
from ..models.msm import MarkovModel
from ..molecules.whole import Joining
from ..opening import as_trajectories
from ..opening.inputs import DataLike

_LABEL = re.compile(r"[A-Za-z_][A-Za-z0-9_-]*")
_ARGUMENT = re.compile(rf"{_LABEL.pattern}(\.[A-Za-z0-9_-]+)*")


def _comment(text: str) -> str:
    """A name keeps only characters that mean nothing to PLUMED's parser."""
    return "# " + re.sub(r"[^A-Za-z0-9 _:().=,;+-]|\.{2,}", "_", text)


def _origin(source: Source, column: int) -> Definition | str:
    """Follow a feature down to its atoms, or to the name of its column in a table."""
    name = source.feature_names[column]
    while isinstance(source, Selected | Strided):
        source, column = source.inner, int(source.columns[column]) if isinstance(source, Selected) else column
    if isinstance(source, Mapped) and isinstance(source.function, Featurizer):
        if found := source.function.definition(column):
            return found
    if isinstance(source, Stored) and source.feature_names != default_names(source.width) and _ARGUMENT.fullmatch(name):
        return name
    raise InputError(
        f"The feature {name!r} cannot be written for PLUMED. Pass the MD files with their distances, angles or "
        "torsions, or a COLVAR file whose columns are PLUMED labels."
    )


def _whole_molecules(source: Source, origins: Iterable[Definition | str]) -> list[str]:
    """Return the action that makes whole what the direct features need. PLUMED puts each atom beside the one before."""
    direct = [origin.atoms for origin in origins if isinstance(origin, Definition) and not origin.imaged]
    if not direct or (found := featurizing_layer(source)) is None:
        return []
    _, featurizer = found
    if not (featurizer.makes_whole and featurizer.system.has_box):
        return []
    chemistry, atoms = featurizer.system.chemistry, np.unique(np.concatenate(direct))
    if any(np.ptp(chemistry.fragment[own]) for own in direct):
        raise InputError(
            "A feature measures directly between atoms that no bonds connect, which PLUMED cannot repeat in a "
            "periodic box. Use features that stay within one chain, or periodic=True across molecules."
        )
    joining = Joining.plan(chemistry, atoms, atoms, NO_ATOMS)
    entities: list[list[int]] = []
    for atom, beside in (joining.atoms[joining.steps] + 1).tolist():
        # An entity may start at any atom that an earlier one has placed.
        if (entity := next((own for own in reversed(entities) if own[-1] == beside), None)) is None:
            entities.append(entity := [beside])
        entity.append(atom)
    return ["WHOLEMOLECULES " + " ".join(f"ENTITY{i}={','.join(map(str, own))}" for i, own in enumerate(entities))]


def to_plumed(model: Model, data: DataLike, dim: int = 1, *, scaling: str | None = None, label: str = "mode") -> str:
    """Return PLUMED input that defines the first `dim` modes as `mode1`, `mode2`, ... Write it to a file yourself.

    `data` says what the features are: the MD files as opened for the model, or its COLVAR file. Atoms are
    numbered from 1 in the topology's order, and lengths are in nm. For COLVAR columns, the text goes
    after the actions that made those columns.
    """
    if not isinstance(model, Model) or isinstance(model, MarkovModel):
        raise InputError("to_plumed takes a linear model, such as one from tica or sparse_tica.")
    if not _LABEL.fullmatch(label):
        raise InputError(f"label must be letters, digits and underscores; got {label!r}.")
    source = source_of(with_features(as_trajectories(data), model.feature_names, "This model"))
    matrix, geometry, arguments = projection_of(model, dim, scaling).matrix, dict[str, str](), {}
    lines = [
        _comment(f"{model.method} at lag {model.lag}, from koopstream; lengths in nm, angles in radians, atoms from 1")
    ]
    origins = {column: _origin(source, column) for column in np.flatnonzero(matrix.any(axis=1)).tolist()}
    lines += _whole_molecules(source, origins.values())
    for column, origin in origins.items():
        lines.append(_comment(model.feature_names[column]))
        if isinstance(origin, str):
            function, action, what = "", "column", origin
        else:
            function, _, action = origin.kind.rpartition(" ")
            atoms = ",".join(str(atom + 1) for atom in origin.atoms)
            definition = f"{action.upper()} ATOMS={atoms}{'' if origin.imaged else ' NOPBC'}"
            if definition not in geometry:
                geometry[definition] = f"{label}_g{len(geometry) + 1}"
                lines.append(f"{geometry[definition]}: {definition}")
            what = geometry[definition]
        # COMBINE wraps the differences of a periodic argument, which the model does not; CUSTOM drops the period.
        if function or action in ("torsion", "column"):
            lines.append(
                f"{label}_f{column + 1}: CUSTOM ARG={what} FUNC={f'{function}(x)' if function else 'x'} PERIODIC=NO"
            )
            what = f"{label}_f{column + 1}"
        arguments[column] = what
    for mode, loadings in enumerate(matrix.T, start=1):
        if not len(used := np.flatnonzero(loadings)):
            raise InputError(
                f"Mode {mode} is faster than the lag, so scaling={scaling!r} makes it zero. Use a smaller dim."
            )
        coefficients, means = (",".join(f"{value:.12g}" for value in values[used]) for values in (loadings, model.mean))
        names = ",".join(arguments[column] for column in used.tolist())
        lines.append(f"{label}{mode}: COMBINE ARG={names} COEFFICIENTS={coefficients} PARAMETERS={means} PERIODIC=NO")
    return "\n".join(lines) + "\n"
