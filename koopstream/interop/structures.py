"""The frames at given values of a coordinate, as a structure file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ..base import files
from ..base.errors import InputError
from ..data.trajectories import source_of
from ..engine.batch import Batch
from ..engine.options import StreamOptions
from ..engine.pair_runs import PairRuns
from ..features.feature import NO_ATOMS
from ..features.featurizer import Featurizer, featurizing_layer
from ..formats.md.reader import MdReader
from ..formats.md.saving import save_structures
from ..molecules.frames import Frames
from ..molecules.matching import is_renamed, match_atoms
from ..molecules.whole import Joining
from ..opening import as_trajectories
from ..opening.inputs import DataLike
from ..passes.averages import Tally, stream
from ..passes.setup import per_frame


@dataclass(frozen=True)
class Frame:
    """A frame that was saved: its file, its number there from 0, and its value of the coordinate."""

    file: str
    frame: int
    value: float


@dataclass(frozen=True)
class _Nearest:
    rows: np.ndarray  # for each wanted value: distance, value, trajectory, frame

    def __add__(self, other: "_Nearest") -> "_Nearest":
        return _Nearest(np.where(other.rows[:, :1] < self.rows[:, :1], other.rows, self.rows))


def _whole_frame(reader: MdReader, frame: int, featurizer: Featurizer) -> Frames:
    """Return the atoms that `select=` keeps, in the order of the topology."""
    system = featurizer.system
    chemistry, kept = system.chemistry, system.atoms
    if featurizer.makes_whole:
        in_features = featurizer.joining.atoms[featurizer.joining.members]
        joining = Joining.plan(chemistry, kept, kept, np.union1d(kept[chemistry.is_solute[kept]], in_features))
    else:
        joining = Joining.plan(chemistry, kept, NO_ATOMS, NO_ATOMS)
    atoms = joining.atoms
    if (own := reader.structure) is not None and own is not system.structure:
        matched = match_atoms(system.structure.topology, atoms, own.topology)
        if (matched >= 0).all():
            atoms = matched
        elif not is_renamed(system.structure.topology, own.topology):
            raise InputError(f"{reader.name} lacks some atoms of the first run. Narrow select= to those that all have.")
    frames = Frames(reader.of_atoms(atoms).read(frame, frame + 1))
    chemistry.tidy_boxes(frames)
    joining.apply(frames)
    return frames.of_atoms(slice(len(kept)))


def save_frames(
    data: DataLike,
    coordinate: Any,
    values: Sequence[float],
    path: files.PathLike,
    *,
    overwrite: bool = False,
    **options: Unpack[StreamOptions],
) -> list[Frame]:
    """Save the frame nearest to each of `values`, fitted onto the first, and say which frames those are.

    Parameters
    ----------
    data : Trajectories
        MD files, as opened with `features=`. All the atoms of `select=` are saved, as whole molecules.
    coordinate : function of frames, or data of the same lengths
        One value for each frame, such as `model.transform(data, dim=1)` or a committor.
    path
        In any format that mdtraj writes, such as .pdb.
    """
    data, wanted = as_trajectories(data), np.ravel(values).astype(float)
    source, target = source_of(data), files.output_path(path, source_of(data).paths())
    if (found := featurizing_layer(source)) is None:
        raise InputError("save_frames needs the MD files, opened with features=. A feature store holds no atoms.")
    _, featurizer = found
    if not len(wanted) or not np.isfinite(wanted).all():
        raise InputError(f"values must be one or more finite numbers; got {values!r}.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass overwrite=True to replace it.")

    def nearest(batch: Batch, runs: PairRuns, _: np.ndarray) -> _Nearest:
        rows, found = runs.earlier_rows(), batch.values("coordinate")[:, 0]
        best = [rows[np.abs(found[rows] - value).argmin()] if len(rows) else None for value in wanted]
        table = [
            (np.inf,) * 4 if row is None else (abs(found[row] - value), found[row], *batch.locate(row))
            for row, value in zip(best, wanted, strict=True)
        ]
        return _Nearest(np.array(table))

    extras = {"coordinate": per_frame(coordinate, data, "coordinate", 1)}
    saved, frames = [], []
    for _, value, trajectory, frame in stream(data, extras, Tally([0], nearest), "Searching", options)["sum/0"].rows:
        reader, frame = source.readers[int(trajectory)].locate(source.stored_frame(int(frame)))
        assert isinstance(reader, MdReader)
        frames.append(_whole_frame(reader, frame, featurizer).rows)
        saved.append(Frame(reader.name, frame, float(value)))
    structures = Frames(np.concatenate(frames)).to_mdtraj(featurizer.system.topology)
    structures.superpose(structures[0], atom_indices=np.searchsorted(featurizer.system.atoms, featurizer.atoms))
    save_structures(structures, target)
    return saved
