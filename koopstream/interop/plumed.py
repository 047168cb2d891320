"""Slow modes as PLUMED input, so that they can be biased."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError, warn
from ..data.angles import Trig
from ..data.columns import default_names
from ..data.features.feature import NO_ATOMS, Definition
from ..data.features.featurizer import Featurizer, featurizing_layer
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..data.sources import Source, Stored
from ..data.views import Gridded, Mapped, Selected, Strided
from ..engine.basis.function import with_features
from ..engine.model import Model
from ..io.structures import TopologyLike, load_structure
from ..markov.model import MarkovModel
from ..molecules.matching import match_atoms
from ..molecules.whole import Joining

_LABEL = re.compile(r"[A-Za-z_][A-Za-z0-9_-]*")
_ARGUMENT = re.compile(rf"{_LABEL.pattern}(\.[A-Za-z0-9_-]+)*")


def _comment(text: str) -> str:
    """A name keeps only characters that mean nothing to PLUMED's parser."""
    return "# " + re.sub(r"[^A-Za-z0-9 _:().=,;+-]|\.{2,}", "_", text)


@dataclass(frozen=True)
class _Numbering:
    """The numbers that the atoms of the data's topology have in the simulation."""

    numbers: np.ndarray  # −1 for an atom that the simulation lacks
    n_atoms: int

    @classmethod
    def of(cls, source: Source, top: TopologyLike | None) -> _Numbering:
        if (found := featurizing_layer(source)) is None:
            return cls(NO_ATOMS, 0)
        ours = found[1].system.structure.topology
        if top is None:
            return cls(np.arange(ours.n_atoms), ours.n_atoms)
        theirs = load_structure(top).topology
        return cls(match_atoms(ours, np.arange(ours.n_atoms), theirs), theirs.n_atoms)

    def __call__(self, atoms: Sequence[int]) -> str:
        if (self.numbers[atoms] < 0).any():
            raise InputError("top= lacks some atoms of the features. Pass the topology of the whole simulation.")
        return ",".join(str(atom + 1) for atom in self.numbers[atoms].tolist())


def _under_trig(source: Source, column: int) -> tuple[Source, int, str | None]:
    """Follow a cosine or sine of `trig=` to its angle, and return it as a function of that; None for other features."""
    layer, place = source, column
    while isinstance(layer, Selected | Strided | Gridded):
        layer, place = layer.inner, int(layer.columns[place]) if isinstance(layer, Selected) else place
    if not (isinstance(layer, Mapped) and isinstance(layer.function, Trig)):
        return source, column, None
    periods = layer.function.periods
    inputs = np.arange(len(periods)).repeat(1 + np.isfinite(periods))
    if np.isnan(period := periods[angle := int(inputs[place])]):
        return _under_trig(layer.inner, angle)
    form = "sin" if place and inputs[place - 1] == angle else "cos"
    return layer.inner, angle, f"{form}(x)" if period == 2 * np.pi else f"{form}({2 * np.pi / period:.12g}*x)"


def _origin(source: Source, column: int) -> Definition | str:
    """Follow a feature down to its atoms, or to the name of its column in a table."""
    name = source.feature_names[column]
    while isinstance(source, Selected | Strided | Gridded):
        source, column = source.inner, int(source.columns[column]) if isinstance(source, Selected) else column
    if isinstance(source, Mapped) and isinstance(source.function, Featurizer):
        if found := source.function.definition(column):
            return found
    if isinstance(source, Stored) and source.feature_names != default_names(source.width) and _ARGUMENT.fullmatch(name):
        return name
    raise InputError(
        f"The feature {name!r} cannot be written for PLUMED. Pass the MD files with their distances, residue "
        "distances, contacts, angles or torsions, or a COLVAR file whose columns are PLUMED labels."
    )


def _whole_molecules(source: Source, origins: Iterable[Definition | str], serials: _Numbering) -> list[str]:
    """Return the action that makes whole what the direct features need. PLUMED puts each atom beside the one before."""
    direct = [origin.atoms for origin in origins if isinstance(origin, Definition) and not origin.imaged]
    if not direct or (found := featurizing_layer(source)) is None:
        return []
    _, featurizer = found
    # Data without a box gets the action too: the simulation that is biased may well have one.
    if not featurizer.makes_whole:
        return []
    chemistry, atoms = featurizer.system.chemistry, np.unique(np.concatenate(direct))
    if any(np.ptp(chemistry.fragment[own]) for own in direct):
        message = (
            "A feature measures directly between atoms that no bonds connect, which PLUMED cannot repeat in a "
            "periodic box. Use features that stay within one chain, or periodic=True across molecules."
        )
        if featurizer.system.has_box:
            raise InputError(message)
        warn(message)
        return []
    joining = Joining.plan(chemistry, atoms, atoms, NO_ATOMS)
    entities: list[list[int]] = []
    for atom, beside in joining.atoms[joining.steps].tolist():
        # An entity may start at any atom that an earlier one has placed.
        if (entity := next((own for own in reversed(entities) if own[-1] == beside), None)) is None:
            entities.append(entity := [beside])
        entity.append(atom)
    return ["WHOLEMOLECULES " + " ".join(f"ENTITY{i}={serials(own)}" for i, own in enumerate(entities))]


def _geometry(definition: Definition, serials: _Numbering) -> tuple[str, str]:
    """Return the action that measures the atoms, and what follows its label in the name of the value."""
    action, atoms = definition.kind.split()[-1].upper(), definition.atoms.tolist()
    flag = "" if definition.imaged else " NOPBC"
    if action == "DISTANCE" and len(atoms) > 2:
        first, second = atoms[: definition.n_first], atoms[definition.n_first :]
        # LOWEST is the true minimum. MIN is a smooth one, which is not what the model was fitted to.
        return f"DISTANCES GROUPA={serials(first)} GROUPB={serials(second)} LOWEST{flag}", ".lowest"
    return f"{action} ATOMS={serials(atoms)}{flag}", ""


def _function(origin: Definition | str) -> str | None:
    """Return the feature as a function of the measured value x, unless COMBINE can take that as it is."""
    # COMBINE wraps the differences of a periodic argument, which the model does not; CUSTOM drops the period.
    if isinstance(origin, str) or origin.kind == "torsion":
        return "x"
    if origin.cutoff is not None:
        return f"1-step(x-{origin.cutoff:.12g})"  # step(0) is 1
    form, _, _ = origin.kind.rpartition(" ")
    return f"{form}(x)" if form else None


def to_plumed(
    model: Model,
    data: DataLike,
    dim: int = 1,
    *,
    scaling: str | None = None,
    label: str = "mode",
    top: TopologyLike | None = None,
) -> str:
    """Return PLUMED input that defines the first modes of a linear model, to print or to bias.

    Parameters
    ----------
    model : Model
        A linear model, such as one from `tica` or `sparse_tica`. Only features with a loading are written.
    data : Trajectories, or what `open` takes
        Says what the features are: the MD files as opened for the model, or its COLVAR file. From MD files, they may
        be distances, residue distances, contacts, angles, dihedrals and torsions.
    dim : int
        The number of modes.
    scaling : {None, "kinetic", "commute"}
        As for the model's `transform`.
    label : str
        The modes are named `mode1`, `mode2`, ... after it, and every other label starts with it.
    top : path or topology, optional
        The topology of the simulation to be biased, if the runs saved only some of its atoms. They are found there by
        name.

    Returns
    -------
    str
        The text, which you write to a file. Atoms are numbered from 1 in the topology's order, and lengths are in nm.
        For COLVAR columns, it goes after the actions that made those columns.

    Notes
    -----
    A residue distance is the true minimum over the pairs of atoms. Its force acts on the closest pair, and jumps when
    another pair becomes the closest. PLUMED measures every pair at every step, so bias a sparse model.

    A contact is an exact step and gives no force, so a model with contacts comes with a warning.

    Molecules are made whole as they were for the model, and distances across molecules go to the nearest image. A
    direct distance between atoms that no bonds connect, as across a missing loop, cannot be repeated in a box. It is
    refused if the data has one, and else comes with a warning.

    Run under PLUMED, the export agreed with `transform` to 4e-5: torsions, angles and distances under version
    2.11-dev, and residue distances and contacts, also in a triclinic box, under 2.9.2.

    Examples
    --------
    >>> import mdtraj
    >>> import koopstream as ks
    >>> topology = mdtraj.Topology()
    >>> for name in ("ONE", "TWO"):
    ...     residue = topology.add_residue(name, topology.add_chain())
    ...     atoms = [topology.add_atom(atom, mdtraj.element.carbon, residue) for atom in ("C1", "C2")]
    >>> xyz = np.random.default_rng(0).normal(0, 0.01, (100, 4, 3)) + [[0, 0, z] for z in (0, 0.15, 0.6, 0.75)]
    >>> data = ks.open(mdtraj.Trajectory(xyz, topology), features="residue-distances select=all")
    >>> print(to_plumed(ks.tica(ks.accumulate(data, 1)), data))  # doctest: +ELLIPSIS
    # tica at lag 1, ...
    mode_g1: DISTANCES GROUPA=1,2 GROUPB=3,4 LOWEST
    mode1: COMBINE ARG=mode_g1.lowest COEFFICIENTS=... PARAMETERS=0.4... PERIODIC=NO
    <BLANKLINE>
    """
    if not isinstance(model, Model) or isinstance(model, MarkovModel):
        raise InputError("to_plumed takes a linear model, such as one from tica or sparse_tica.")
    if not _LABEL.fullmatch(label):
        raise InputError(f"label must be letters, digits and underscores; got {label!r}.")
    source = with_features(as_trajectories(data), model.feature_names, "This model").source
    matrix, geometry, arguments = model.projection(dim, scaling).matrix, dict[str, str](), {}
    serials = _Numbering.of(source, top)
    counting = f"; numbers count from 1 in a simulation of {serials.n_atoms} atoms" if serials.n_atoms else ""
    lines = [_comment(f"{model.method} at lag {model.lag}, from koopstream; nm and radians{counting}")]
    under = {column: _under_trig(source, column) for column in np.flatnonzero(matrix.any(axis=1)).tolist()}
    origins = {column: _origin(view, place) for column, (view, place, _) in under.items()}
    lines += _whole_molecules(source, origins.values(), serials)
    for column, origin in origins.items():
        lines.append(_comment(model.feature_names[column]))
        if isinstance(origin, str):
            value = origin
        else:
            action, component = _geometry(origin, serials)
            if action not in geometry:
                geometry[action] = f"{label}_g{len(geometry) + 1}"
                lines.append(f"{geometry[action]}: {action}")
            value = geometry[action] + component
        function = _function(origin)
        if outer := under[column][2]:
            function = outer if function in (None, "x") else outer.replace("x", f"({function})")
        if function:
            lines.append(f"{label}_f{column + 1}: CUSTOM ARG={value} FUNC={function} PERIODIC=NO")
            value = f"{label}_f{column + 1}"
        arguments[column] = value
    for mode, loadings in enumerate(matrix.T, start=1):
        if not len(used := np.flatnonzero(loadings)):
            raise InputError(
                f"Mode {mode} is faster than the lag, so scaling={scaling!r} makes it zero. Use a smaller dim."
            )
        coefficients, means = (",".join(f"{value:.12g}" for value in values[used]) for values in (loadings, model.mean))
        names = ",".join(arguments[column] for column in used.tolist())
        lines.append(f"{label}{mode}: COMBINE ARG={names} COEFFICIENTS={coefficients} PARAMETERS={means} PERIODIC=NO")
    if any(isinstance(origin, Definition) and origin.cutoff is not None for origin in origins.values()):
        warn(
            "Contacts are steps, so a bias on these modes exerts no force through them. Print the modes, or for "
            "biasing fit the model to features='residue-distances'."
        )
    return "\n".join(lines) + "\n"
