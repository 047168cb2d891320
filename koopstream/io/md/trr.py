"""TRR trajectories of GROMACS."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...molecules.frames import Frames
from ..file import File
from .reader import MdReader

_MAGIC = 1993
_MOST_AT_ONCE = 4 << 20  # bytes


class _Header(NamedTuple):
    """The start of a frame. From `input_record` to `forces`, each is the size in bytes of a block."""

    magic: int
    version_size: int
    version_length: int
    version: bytes
    input_record: int
    energies: int
    box: int
    virial: int
    pressure: int
    topology: int
    symbols: int
    coordinates: int
    velocities: int
    forces: int
    n_atoms: int
    step: int
    n_energies: int


_HEADER = struct.Struct(">3i12s13i")


class _Layout(NamedTuple):
    real: int  # bytes of a number
    has_box: bool
    before_coordinates: int


def _layout(header: _Header) -> _Layout | None:
    """Return where a frame has its numbers, or None unless all its sizes make sense."""
    vectors = {header.coordinates, header.velocities, header.forces} - {0}
    real = header.box // 9 if header.box else max(vectors, default=0) // max(1, 3 * header.n_atoms)
    is_known = header.magic == _MAGIC and header.version_length == 12 and real in (4, 8) and header.n_atoms > 0
    has_unused_blocks = header.input_record or header.energies or header.topology or header.symbols
    matrices = {header.box, header.virial, header.pressure} - {0}
    if not is_known or has_unused_blocks or matrices - {9 * real} or vectors - {3 * real * header.n_atoms}:
        return None
    time_and_lambda = 2 * real
    return _Layout(real, header.box > 0, _HEADER.size + time_and_lambda + header.box + header.virial + header.pressure)


@dataclass
class _Series:
    """Evenly spaced frames of one layout."""

    first: int
    offset: int
    spacing: int
    layout: _Layout


class TrrReader(MdReader):
    """Only the frames that hold coordinates count; others hold just velocities or forces."""

    def __init__(self, file: File) -> None:
        super().__init__(file)
        self.series: list[_Series] = []
        size, data = self.content.size(), np.empty(_HEADER.size, np.uint8)
        length = position = n_atoms = 0
        with self.content.filling() as fill:
            while position + _HEADER.size <= size and fill(data, position):
                header = _Header(*_HEADER.unpack(data.data))
                if (layout := _layout(header)) is None or n_atoms not in (0, header.n_atoms):
                    raise self._damaged(length)
                end = position + layout.before_coordinates + header.coordinates + header.velocities + header.forces
                if end > size:
                    break
                if header.coordinates:
                    self._extend(length, position, layout)
                    length += 1
                n_atoms, position = header.n_atoms, end
        self.firsts = np.array([series.first for series in self.series] + [length], np.int64)
        self._start(n_atoms if length else 0, length, position < size)

    def _extend(self, frame: int, position: int, layout: _Layout) -> None:
        if self.series and (last := self.series[-1]).layout == layout:
            if frame == last.first + 1:
                last.spacing = position - last.offset
            if position == last.offset + (frame - last.first) * last.spacing:
                return
        self.series.append(_Series(frame, position, 0, layout))

    def step(self, frame: int) -> float | None:
        series = self.series[int(np.searchsorted(self.firsts, frame, side="right")) - 1]
        header = self._bytes(series.offset + (frame - series.first) * series.spacing, _HEADER.size)
        return _Header(*_HEADER.unpack(header.data)).step

    def fill(self, start: int, out: Frames) -> None:
        while len(out):
            index = int(np.searchsorted(self.firsts, start, side="right")) - 1
            series = self.series[index]
            count = min(len(out), int(self.firsts[index + 1]) - start, 1 + _MOST_AT_ONCE // max(1, series.spacing))
            self._fill_from(series, start, out[:count])
            start, out = start + count, out[count:]

    def _fill_from(self, series: _Series, start: int, out: Frames) -> None:
        real, has_box, before_coordinates = series.layout
        n_needed = int(self.atoms.max()) + 1
        size = (len(out) - 1) * series.spacing + before_coordinates + 3 * real * n_needed
        data = self._bytes(series.offset + (start - series.first) * series.spacing, size)

        def numbers(offset: int, count: int, kind: str = f">f{real}") -> np.ndarray:
            return np.ndarray((len(out), count), kind, data, offset, (series.spacing, np.dtype(kind).itemsize))

        if (wrong := np.flatnonzero(numbers(0, 1, ">i4") != _MAGIC)).size:
            raise self._damaged(start + int(wrong[0]))
        out.xyz[:] = numbers(before_coordinates, 3 * n_needed).reshape(len(out), -1, 3)[:, self.atoms]
        out.time[:] = numbers(_HEADER.size, 1).ravel()
        if has_box:
            out.box[:] = numbers(_HEADER.size + 2 * real, 9).reshape(-1, 3, 3)
