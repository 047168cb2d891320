"""H5MD trajectories (de Buyl, Colberg and Höfling 2014), streamed like any other HDF5."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError, listing
from ...molecules.frames import OPEN_EDGE, Frames
from ..arrays.hdf5 import is_hdf5
from ..arrays.hdf5_datasets import stored_reader
from ..arrays.hdf5_files import Container, check_link, open_file, translating_hdf5_errors
from ..file import File
from ..reader import Reader
from .reader import MdReader
from .units import known_factor, text_of, unit_factor

if TYPE_CHECKING:
    import h5py

_ELEMENTS = ("position/value", "position/time", "box/edges/value", "id/value")


def is_h5md(file: File) -> bool:
    if not is_hdf5(file):
        return False
    with translating_hdf5_errors(file.name), open_file(file.path, file.name) as root:
        return "h5md" in root and "particles" in root


class H5mdReader(MdReader):
    box_paths: tuple[str, ...] = ()

    def __init__(self, file: File) -> None:
        super().__init__(file)
        with translating_hdf5_errors(self.name), open_file(self.path, self.name) as root:
            self._container = Container(root, self.path, file.choice.allow_missing)
            group = self._particles(root, file.choice.datasets)
            position = group["position"]
            self.positions = self._array(position["value"])
            if len(self.positions.shape) != 3 or self.positions.shape[2] != 3 or not self.positions.width:
                raise InputError(f"{self.positions.name} has shape {self.positions.shape}, not (frames, atoms, 3).")
            self.takes_unit = "unit" not in position["value"].attrs
            self.to_nm = self._length_unit(position["value"], file.choice.length_unit)
            self._take_times(position.get("time"))
            self._take_box(group.get("box"), position)
            # With identifiers, each frame may list its particles in another order.
            self.identifiers = self._alongside(group["id"], position) if "id/value" in group else None
        del self._container
        for array, width in ((self.times, 1), (self.identifiers, self.positions.shape[1])):
            if array is not None and array.width != width:
                raise InputError(f"{array.name} has shape {array.shape}, which does not fit the positions. Rewrite it.")
        arrays = (self.positions, self.times, self.edges, self.identifiers)
        lengths = {array.length for array in arrays if array is not None}
        self.chunk, self.member = self.positions.chunk, self.positions.member
        self._start(self.positions.shape[1], min(lengths), len(lengths) > 1)

    def _particles(self, root: "h5py.File", wanted: Sequence[str] | None) -> "h5py.Group":
        every = root.get("particles", {})
        named = [key for key in every if wanted is None or {key, f"particles/{key}"} & set(wanted)]
        for key, part in itertools.product(named, _ELEMENTS):
            check_link(root, f"particles/{key}/{part}", self.name)
        groups = {key: group for key, group in every.items() if group is not None and "position/value" in group}
        chosen = [key for key in groups if wanted is None or {key, f"particles/{key}"} & set(wanted)]
        if len(chosen) != 1:
            found = f"the groups of particles {listing(list(groups))}" if groups else "no positions that change in time"
            raise InputError(f"{self.name} is an H5MD file with {found}. Choose one group with datasets=.")
        return groups[chosen[0]]

    def _array(self, dataset: "h5py.Dataset") -> Reader:
        return stored_reader(dataset.id, self._container, f"{self.name}:{dataset.name[1:]}", dataset.name[1:])

    def _length_unit(self, dataset: "h5py.Dataset", given: str | None = None) -> np.float32:
        if (unit := text_of(dataset.attrs["unit"]) if "unit" in dataset.attrs else given) is None:
            raise InputError(
                f"{self.name}:{dataset.name[1:]} names no unit, and none is guessed. Pass length_unit='nm' or "
                "length_unit='angstrom'."
            )
        return np.float32(unit_factor("length", unit, self.name))

    def _alongside(self, element: "h5py.Group", position: "h5py.Group") -> Reader:
        """Return the values of an element that changes in time, if it was sampled whenever the positions were."""
        steps = [_first_steps(own["step"]) for own in (element, position)]
        shared = min(map(len, steps))
        if (steps[0][:shared] != steps[1][:shared]).any():
            raise InputError(
                f"{self.name} has {element.name[1:]} at other steps than the positions. Write both at once."
            )
        return self._array(element["value"])

    def _take_times(self, time: "h5py.Dataset | None") -> None:
        """Times are one for each frame, or one interval with an offset. Without a unit they are of no use."""
        self.times: Reader | None = None
        to_ps = None if time is None else known_factor("time", text_of(time.attrs.get("unit", "")))
        self.has_time = to_ps is not None
        if time is not None and to_ps is not None:
            self.to_ps = to_ps
            if time.ndim:
                self.times = self._array(time)
            else:
                self.interval, self.first_time = float(time[()]), float(time.attrs.get("offset", 0))

    def _take_box(self, box: "h5py.Group | None", position: "h5py.Group") -> None:
        self.edges: Reader | None = None
        self.fixed_edges: np.ndarray | None = None
        if box is None or "edges" not in box:
            return
        boundary = [text_of(word) for word in np.ravel(box.attrs.get("boundary", ["periodic"] * 3))]
        self.is_open = np.array([word != "periodic" for word in boundary])
        if self.is_open.all():
            return
        changes = not hasattr(box["edges"], "shape")
        values = box["edges/value"] if changes else box["edges"]
        if values.shape[changes:] not in ((3,), (3, 3)) or len(boundary) != 3:
            raise InputError(f"{self.name} has a box of shape {values.shape}, which is not one of three dimensions.")
        self.edge_to_nm = self._length_unit(values) if "unit" in values.attrs else self.to_nm
        if changes:
            self.edges = self._alongside(box["edges"], position)
        else:
            fixed = self._array(values)
            self.fixed_edges, self.box_paths = fixed.read(0, fixed.length).reshape(1, -1), fixed.paths()

    def paths(self) -> tuple[str, ...]:
        arrays = (self.positions, self.times, self.edges, self.identifiers)
        sources = (path for array in arrays if array is not None for path in array.paths())
        return tuple(dict.fromkeys([self.path, *sources, *self.box_paths]))

    def fill(self, start: int, out: Frames) -> None:
        stop = start + len(out)
        xyz = self.positions.read(start, stop).reshape(len(out), -1, 3)
        if self.identifiers is not None:
            xyz = np.take_along_axis(xyz, self.identifiers.read(start, stop).argsort(axis=1)[:, :, None], axis=1)
        out.xyz[:] = xyz[:, self.atoms] * self.to_nm
        edges = self.fixed_edges if self.edges is None else self.edges.read(start, stop)
        if edges is not None:
            vectors = edges.reshape(-1, 3, 3) if edges.shape[1] == 9 else edges[:, :, None] * np.eye(3)
            out.box[:] = np.where(self.is_open[:, None], OPEN_EDGE * np.eye(3), vectors * self.edge_to_nm)
        if self.times is not None:
            out.time[:] = self.times.read(start, stop).ravel() * self.to_ps
        elif self.has_time:
            out.time[:] = (self.first_time + self.interval * np.arange(start, stop)) * self.to_ps


def _first_steps(step: "h5py.Dataset", n: int = 16) -> np.ndarray:
    """Steps are one for each frame, or one interval with an offset."""
    return np.ravel(step[:n]) if step.ndim else step.attrs.get("offset", 0) + step[()] * np.arange(n)
