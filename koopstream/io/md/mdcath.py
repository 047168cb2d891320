"""mdCATH: `/<domain>/<temperature>/<replica>/coords` in Å, with the structure in `/<domain>/pdbProteinAtoms`."""

import tempfile
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ...base.errors import InputError, listing
from ...base.ordering import natural_key
from ...molecules.frames import Frames
from ...molecules.structure import Structure
from ..arrays.hdf5 import is_hdf5
from ..arrays.hdf5_datasets import stored_reader
from ..arrays.hdf5_files import Container, open_file, translating_hdf5_errors
from ..arrays.layout import is_within
from ..file import File
from ..reader import Reader
from .bare import BareReader
from .pdb import PdbReader
from .reader import OwnStructure
from .units import text_of, unit_factor

if TYPE_CHECKING:
    import h5py

_STRUCTURE = "pdbProteinAtoms"
_PS_PER_FRAME = 1000.0  # the files have no stamps; mdCATH's own converter gives these


class _Replica(NamedTuple):
    domain: str
    temperature: str
    number: str

    def __str__(self) -> str:
        return "/".join(self)


class MdcathReader(BareReader):
    has_time = True

    def __init__(self, root: "h5py.File", replica: _Replica, file: File, pdb: bytes) -> None:
        group, name = root[str(replica)], f"{file.name}:{replica}"
        coords = group["coords"]
        if coords.ndim != 3 or coords.shape[2] != 3 or not coords.shape[1]:
            raise InputError(f"{name}/coords has shape {coords.shape}, not (frames, atoms, 3). Copy the file again.")
        container = Container(root, file.path, file.choice.allow_missing)
        super().__init__(stored_reader(coords.id, container, name, f"{replica}/coords"), _to_nm(coords, "Å", name))
        self.temperature, self.pdb, self.box = replica.temperature, pdb, np.zeros((3, 3))
        if "box" in group:  # that of the first frame, for all
            if group["box"].shape != (3, 3):
                raise InputError(f"{name}/box has shape {group['box'].shape}, not (3, 3). Copy the file again.")
            self.box = group["box"][()] * _to_nm(group["box"], "nm", name)

    def fill(self, start: int, out: Frames) -> None:
        super().fill(start, out)
        out.box[:], out.time[:] = self.box, _PS_PER_FRAME * np.arange(start + 1, start + 1 + len(out))

    def excerpt(self, start: int, stop: int) -> Self:
        narrowed = super().excerpt(start, stop)
        narrowed.pdb = b""
        return narrowed

    def own_structure(self) -> OwnStructure:
        return OwnStructure(hash(self.pdb), self._structure)

    def _structure(self) -> Structure:
        with tempfile.NamedTemporaryFile(suffix=".pdb") as copy:
            copy.write(self.pdb + b"\nEND\n")
            copy.flush()
            reader = PdbReader(File(copy.name))
            reader.name = f"{self.name} ({_STRUCTURE})"
            if (own := reader.own_structure()) is None:
                raise InputError(f"{reader.name} lists no atoms. Copy the file again.")
            return own.load()


def _to_nm(dataset: "h5py.Dataset", usual: str, name: str) -> float:
    return unit_factor("length", text_of(dataset.attrs.get("unit", usual)), name)


def _domains(root: "h5py.File") -> list[str]:
    return [key for key in root if hasattr(group := root.get(key), "keys") and _STRUCTURE in group]


def _numbered(group: "h5py.Group") -> list[str]:
    return sorted((key for key in group if key.isdigit() and hasattr(group[key], "keys")), key=natural_key)


def is_mdcath(file: File) -> bool:
    if not is_hdf5(file):
        return False
    with translating_hdf5_errors(file.name), open_file(file.path, file.name) as root:
        return bool(_domains(root))


def open_mdcath(file: File) -> list[Reader]:
    with translating_hdf5_errors(file.name), open_file(file.path, file.name) as root:
        pdbs = {domain: bytes(np.ravel(root[domain][_STRUCTURE][()])[0]) for domain in _domains(root)}
        replicas = [
            _Replica(domain, temperature, number)
            for domain in pdbs
            for temperature in _numbered(root[domain])
            for number in _numbered(root[domain][temperature])
            if "coords" in root[domain][temperature][number]
        ]
        if not replicas:
            raise InputError(f"{file.name} has mdCATH's {_STRUCTURE}, but no coords. Copy the file again.")
        chosen = [one for pattern in file.choice.datasets or ["*"] for one in _matching(replicas, pattern, file.name)]
        return [MdcathReader(root, replica, file, pdbs[replica.domain]) for replica in dict.fromkeys(chosen)]


def _matching(replicas: Sequence[_Replica], pattern: str, name: str) -> list[_Replica]:
    """A pattern may leave out the domain, and must keep to one temperature."""
    pattern = pattern.strip("/")
    found = [
        replica
        for replica in replicas
        if is_within(f"{replica}/coords", pattern) or is_within(f"{replica}/coords", f"{replica.domain}/{pattern}")
    ]
    if not found:
        raise InputError(f"datasets: no coords in {name} match {pattern!r}. It holds {listing(replicas, 12)}.")
    if len(temperatures := list(dict.fromkeys(replica.temperature for replica in found))) > 1:
        raise mixed_temperatures(name, temperatures)
    return found


def mixed_temperatures(name: str, temperatures: Sequence[str]) -> InputError:
    return InputError(
        f"The runs in {name} are at {listing(temperatures)} K, and their kinetics differ. Choose one temperature, as "
        f"with datasets={temperatures[0]!r}. To pool several, list each."
    )
