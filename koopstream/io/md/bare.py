"""Coordinates in a plain (frames, atoms, 3) array, which has no unit, box or time of its own."""

import copy
from typing import Self

from ...molecules.frames import Frames
from ..arrays.hdf5_files import open_file, translating_hdf5_errors
from ..file import File
from ..reader import Reader
from .reader import MdReader


class BareReader(MdReader):
    has_time = False

    def __init__(self, array: Reader, to_nm: float) -> None:
        self.array, self.to_nm = array, to_nm
        self.name, self.path, self.member, self.chunk = array.name, array.path, array.member, array.chunk
        self.lineage, self.facts = array.lineage, array.facts
        self._start(array.width // 3, array.length)

    def thinned(self, skip: int, stride: int) -> Reader | None:
        if (array := self.array.thinned(skip, stride)) is None:
            return None
        twin = copy.copy(self)
        twin.array, twin.lineage, twin.length = array, array.lineage, array.length
        return twin

    def fill(self, start: int, out: Frames) -> None:
        xyz = self.array.read(start, start + len(out)).reshape(len(out), self.n_atoms, 3)
        out.xyz[:] = xyz[:, self.atoms].astype(float) * self.to_nm

    def read_ahead(self, start: int, stop: int) -> None:
        self.array.read_ahead(start, stop)

    def excerpt(self, start: int, stop: int) -> Self:
        narrowed = super().excerpt(start, stop)
        narrowed.array = self.array.excerpt(start, stop)
        return narrowed

    @property
    def is_in_memory(self) -> bool:
        return self.array.is_in_memory

    def paths(self) -> tuple[str, ...]:
        return self.array.paths()

    def paths_within(self, start: int, stop: int) -> tuple[str, ...]:
        return self.array.paths_within(start, stop)

    def has_grown(self) -> bool:
        return self.array.has_grown()


def states_unit(file: File) -> bool | None:
    """Tell whether an HDF5 file's `coordinates` have a unit, by attribute or by convention; None if it has none."""
    with translating_hdf5_errors(file.name), open_file(file.path, file.name) as root:
        if not hasattr(coordinates := root.get("coordinates"), "shape"):
            return None
        conventions = {"Conventions", "conventions"} & set(root.attrs)
        return bool(conventions) or "units" in coordinates.attrs or "topology" in root
