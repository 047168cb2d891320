"""Whatever MDAnalysis reads: the formats that have no reader here, and a user's own `Universe`."""

import copy
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ...base.errors import InputError, collecting_warnings
from ...molecules.bonds import as_pairs
from ...molecules.frames import Frames, box_from_cell
from ...molecules.residues import standard_atom_name
from ...molecules.structure import AtomLabel, Structure
from ..file import File
from ..handles import borrow
from ..reader import Reader
from .dcd import DcdReader
from .libraries import by_library, mdanalysis_for
from .reader import MdReader, OwnStructure
from .trr import TrrReader
from .xtc import XtcReader

if TYPE_CHECKING:
    import MDAnalysis

MDANALYSIS_TRAJECTORIES = (".tng", ".gsd", ".trz", ".trc", ".coor", ".namdbin", ".history")
MDANALYSIS_TOPOLOGIES = (".tpr", ".top", ".dms", ".pqr", ".pdbqt", ".mmtf", ".itp", ".data", ".cor")
_OWN_READERS: dict[str, type[MdReader]] = {
    "MDAnalysis.coordinates.DCD.DCDReader": DcdReader,
    "MDAnalysis.coordinates.XTC.XTCReader": XtcReader,
    "MDAnalysis.coordinates.TRR.TRRReader": TrrReader,
}
_WORTH_OUR_READER = 10  # frames
_lock = threading.Lock()  # its readers keep a position, and a user's own is shared by all threads


def is_charmm_coordinates(file: File) -> bool:
    return file.ending == ".crd" and file.plain_head.startswith(b"*")


def _fill(step: Any, atoms: np.ndarray, out: Frames, has_time: bool, to_nm: float = 0.1) -> None:
    """Copy a `Timestep`, which is usually in ångström, into one frame."""
    out.xyz[:] = step.positions[atoms] * np.float32(to_nm)
    if step.dimensions is not None:
        out.box[:] = box_from_cell(to_nm * step.dimensions[None, :3].astype(float), step.dimensions[None, 3:])
    if has_time:
        out.time[:] = step.time


def _to_nm(ending: str) -> float:
    """GSD names no unit. It is taken as nm, as mdtraj takes it."""
    return 1.0 if ending == ".gsd" else 0.1


def _has_times(trajectory: Any) -> bool:
    """Otherwise MDAnalysis makes them up."""
    return "time" in trajectory.ts.data and str(getattr(trajectory, "format", "")) not in ("DCD", "MEMORY", "CHAIN")


def _bonds_of(universe: "MDAnalysis.Universe") -> np.ndarray:
    """Return what `universe.bonds.indices` does, which first makes a list for every atom."""
    listed = getattr(universe._topology, "bonds", None)
    return np.unique(np.sort(as_pairs(() if listed is None else listed.values), axis=1), axis=0)


def as_structure(group: "MDAnalysis.AtomGroup", frames: Frames | None) -> Structure:
    """Convert the topology of some atoms."""
    import mdtraj

    def column(name: str, default: Sequence[object]) -> list[Any]:
        return getattr(group, name).tolist() if hasattr(group, name) else list(default)

    count, topology = len(group), mdtraj.Topology()
    names, symbols = column("names", column("types", ["X"] * count)), column("elements", [""] * count)
    residue_names, segments = column("resnames", ["MOL"] * count), group.segids.tolist()
    chains = list(zip(segments, column("chainIDs", [""] * count), strict=True))
    residues, numbers = group.resindices.tolist(), group.resids.tolist()

    @cache
    def described(residue_name: str, name: str, symbol: str) -> tuple[str, "mdtraj.element.Element"]:
        try:
            element = mdtraj.element.get_by_symbol(symbol or name.lstrip("0123456789")[:1])
        except KeyError:
            element = mdtraj.element.virtual
        return standard_atom_name(residue_name, name), element

    atoms = []
    for index in range(count):
        if index == 0 or chains[index] != chains[index - 1]:
            chain = topology.add_chain(chains[index][1] or None)
        if index == 0 or (chains[index], residues[index]) != (chains[index - 1], residues[index - 1]):
            residue = topology.add_residue(str(residue_names[index]), chain, numbers[index], segments[index])
        atoms.append(topology.add_atom(*described(residue.name, str(names[index]), symbols[index]), residue))
    place = np.full(len(group.universe.atoms), -1)
    place[group.indices] = np.arange(count)
    bonds = place[_bonds_of(group.universe)]
    for first, second in bonds[(bonds >= 0).all(axis=1)].tolist():
        topology.add_bond(atoms[first], atoms[second])
    if not (has_true_bonds := hasattr(group, "charges") and len(bonds) > 0):
        topology.create_standard_bonds()
    label = cache(lambda *fields: AtomLabel(*map(str, fields)))
    labels = list(map(label, names, residue_names, column("icodes", [""] * count)))
    return Structure(topology, frames, has_true_bonds, labels=labels)


class UniverseReader(MdReader):
    """The atoms of a user's `Universe` or `AtomGroup`, with its transformations. Its current frame is put back."""

    def __init__(self, item: "MDAnalysis.Universe | MDAnalysis.AtomGroup", name: str) -> None:
        self.group = item.atoms
        if type(item).__name__ == "UpdatingAtomGroup" or not hasattr(self.group.universe, "trajectory"):
            raise InputError(f"{name} must be a Universe with a trajectory, or a fixed group of its atoms.")
        trajectory = self.group.universe.trajectory
        self.filenames = [str(found) for found in getattr(trajectory, "filenames", [trajectory.filename]) if found]
        self.name = self.filenames[0] if self.filenames else name
        self.path = os.path.realpath(self.name) if self.filenames else ""
        self.member = f"{len(self.group)} atoms from {self.group.indices[:1].tolist()}"
        self.has_time = _has_times(trajectory)
        self._start(len(self.group), len(trajectory))
        self.trajectory, self.of_file = trajectory, None
        with suppress(InputError), collecting_warnings(mute=True):
            self.of_file = self._reader_of_file()

    def _reader_of_file(self) -> MdReader | None:
        """Return our own reader, if the Universe shows one file as it is. Its options could change units and times."""
        trajectory, kind = self.trajectory, type(self.trajectory)
        own = _OWN_READERS.get(f"{kind.__module__}.{kind.__name__}")
        if own is None or trajectory.transformations or self.length < _WORTH_OUR_READER:
            return None
        reader = own(File(self.path))
        if (reader.length, reader.n_atoms) != (self.length, trajectory.n_atoms):
            return None
        for frame in (0, self.length - 1):
            ours = Frames.zeros(1, self.n_atoms)
            self._fill_from(reader, frame, ours)
            if not np.allclose(ours.rows, self.read(frame, frame + 1), 1e-6, 1e-5):
                return None
        return reader

    def _fill_from(self, reader: MdReader, start: int, out: Frames) -> None:
        out.rows[:] = reader.of_atoms(self.group.indices[self.atoms]).read(start, start + len(out))
        if not isinstance(reader, DcdReader):  # MDAnalysis goes by way of ångström, and stores know those last bits
            out.xyz[:] = out.xyz * np.float32(10) * np.float32(0.1)
        if not self.has_time:
            out.time[:] = np.arange(start, start + len(out))

    def for_fingerprint(self) -> Reader:
        """A box has other last bits from our own reader."""
        same = copy.copy(cast(UniverseReader, super().for_fingerprint()))
        same.of_file = None
        return same

    def fill(self, start: int, out: Frames) -> None:
        trajectory, atoms = self.group.universe.trajectory, self.group.indices[self.atoms]
        if self.of_file and trajectory is self.trajectory and not trajectory.transformations:
            self._fill_from(self.of_file, start, out)
            return
        with _lock, by_library("MDAnalysis", self.name):
            current = trajectory.ts.frame
            try:
                for index in range(len(out)):
                    _fill(trajectory[start + index], atoms, out[index : index + 1], self.has_time)
            finally:
                trajectory[max(current, 0)]

    def own_structure(self) -> OwnStructure:
        labels = (
            getattr(self.group, name).tolist() for name in ("names", "resnames", "resids") if hasattr(self.group, name)
        )
        return OwnStructure(hash(tuple(map(tuple, labels))), lambda: as_structure(self.group, self.first_frame()))

    def paths(self) -> tuple[str, ...]:
        return tuple(map(os.path.realpath, self.filenames))


class MdanalysisFileReader(MdReader):
    def __init__(self, file: File) -> None:
        super().__init__(file)
        mdanalysis_for(file)
        self.ending = file.ending
        self.options = {"n_atoms": file.topology().topology.n_atoms} if file.ending == ".trz" else {}
        with self._borrowed() as trajectory:
            self.has_time = _has_times(trajectory)
            self._start(trajectory.n_atoms, len(trajectory))

    def _open(self) -> Any:
        from MDAnalysis.coordinates.core import get_reader_for

        kind = get_reader_for(self.path)
        trajectory = kind.__new__(kind)
        try:
            kind.__init__(trajectory, self.path, **self.options)
        except Exception:
            trajectory.close = lambda: None  # or the half-made reader fails again when it is collected
            raise
        return trajectory

    @contextmanager
    def _borrowed(self) -> Iterator[Any]:
        library = f"MDAnalysis, as {self.ending[1:].upper()},"
        with _lock, by_library(library, self.name), borrow(("MDAnalysis", self.path), self._open) as trajectory:
            yield trajectory

    def fill(self, start: int, out: Frames) -> None:
        with self._borrowed() as trajectory:
            for index in range(len(out)):
                _fill(trajectory[start + index], self.atoms, out[index : index + 1], self.has_time, _to_nm(self.ending))

    def own_structure(self) -> OwnStructure | None:
        if self.ending not in (".gsd", ".crd"):
            return None
        return OwnStructure(self.path, lambda: load_with_mdanalysis(File(self.path)))


@contextmanager
def _force_fields(file: File) -> Iterator[str | None]:
    """Yield one folder with all that GROMACS would find for a topology to include, since MDAnalysis takes only one."""
    if file.ending not in (".top", ".itp"):
        yield None
        return
    programs = filter(None, map(shutil.which, ("gmx", "gmx_mpi", "gmx_d")))
    prefixes = [*(Path(program).resolve().parents[1] for program in programs), Path("/usr/local/gromacs"), Path("/usr")]
    libraries = [Path(folder) for folder in os.environ.get("GMXLIB", "").split(os.pathsep) if folder]
    libraries += [Path(data, "top") for data in filter(None, [os.environ.get("GMXDATA")])]
    libraries += [prefix / "share/gromacs/top" for prefix in prefixes]
    with tempfile.TemporaryDirectory() as folder:
        for item in (item for library in libraries for item in library.glob("*")):
            with suppress(FileExistsError):  # the first wins
                Path(folder, item.name).symlink_to(item.absolute())
        try:
            yield folder
        except (OSError, ValueError) as error:
            if (missing := re.search(r"Could not find (\S+)", str(error))) is None:
                raise
            raise InputError(
                f"{file.name} includes {missing[1]}, which is neither beside it nor where GROMACS keeps force fields. "
                "Set GMXLIB to the folder that holds it, or pass a GRO or PDB file as top=."
            ) from None


def load_with_mdanalysis(file: File) -> Structure:
    mdanalysis, formats = mdanalysis_for(file), {".top": "ITP", ".cor": "CRD"}
    with file.content.as_plain_file(file.ending) as path, by_library("MDAnalysis", file.name):
        options = {"topology_format": formats[file.ending]} if file.ending in formats else {}
        if file.ending == ".cor":
            options["format"] = "CRD"
        with _force_fields(file) as folder:
            universe = mdanalysis.Universe(path, to_guess=(), **options, **({"include_dir": folder} if folder else {}))
        frames = None
        if hasattr(universe, "trajectory"):
            frames = Frames.zeros(1, len(universe.atoms))
            _fill(universe.trajectory.ts, universe.atoms.indices, frames, False, _to_nm(file.ending))
            universe.trajectory.close()
        return as_structure(universe.atoms, frames)
