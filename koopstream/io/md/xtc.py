"""XTC trajectories of GROMACS."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames
from .. import raw
from ..file import File
from ..scans import Scan, scan_key
from .reader import MdReader, damaged

_MAGIC = (1995, 2023)
_STEP_OFFSET = 8  # bytes into a frame
_INDEX_SPACING = 65536  # bytes between the frames whose places are remembered
_WORTH_A_READ = 500  # atoms; to pass over a smaller frame saves less than one more read costs
_WALKED_AT_ONCE, _READ_AT_ONCE = 1 << 20, 4 << 20  # bytes
_PAGE_BYTES = 4096  # the least that a read costs
# A solute packs worse than water, which sets the mean. Where this allowance fails, whole frames are read.
_SOLUTE_ALLOWANCE, _SPARE_BYTES = 1.75, 192


class _Stretch(NamedTuple):
    """Frames that follow each other in a file."""

    starts: np.ndarray
    end: int
    is_sound: bool  # whether what follows could be a frame


def _count_atoms(file: File) -> int:
    head = file.plain_head
    magic, n_atoms = struct.unpack(">ii", head[:8]) if len(head) >= 8 else (_MAGIC[0], 0)
    if magic not in _MAGIC or n_atoms < 0:
        raise InputError(f"{file.name} is not an XTC file, or its first frame is damaged.")
    return n_atoms


def _frames_per_mark(n_atoms: int) -> int:
    return max(1, _INDEX_SPACING // (100 + 4 * n_atoms))


def _walk(file: File, size: int, n_atoms: int) -> Iterator[_Stretch]:
    """Follow the frame headers. Of large frames, only those are read."""
    from koopstream_kernels import xtc

    data, position = np.zeros(_WALKED_AT_ONCE + xtc.PADDING, np.uint8), 0
    reads_headers = n_atoms >= _WORTH_A_READ and not file.content.compression
    with file.content.filling() as fill, raw.opened(file.path, file.name) as descriptor:
        if _frames_per_mark(n_atoms) == 1:
            raw.expect_gaps(descriptor)
        while position < size:
            starts, count = np.empty(_WALKED_AT_ONCE // xtc.HEADER_BYTES, np.int64), 0
            if reads_headers:
                count, end, is_sound = xtc.read_starts(
                    descriptor, position, size, n_atoms, xtc.HEADER_BYTES, data, starts
                )
            if not count:  # this read reports its errors
                present = min(_WALKED_AT_ONCE, size - position)
                fill(data[:present], position)
                count, end, is_sound = xtc.walk(data, present, n_atoms, starts)
                starts, end = starts + position, end + position
            yield _Stretch(starts[:count], end, is_sound)
            position = end if count else size


def scan_xtc(file: File) -> Scan:
    key, n_atoms, size = scan_key(file.path, file.head), _count_atoms(file), file.content.size()
    every, marks, length, last_end = _frames_per_mark(n_atoms), [], 0, 0
    for starts, end, is_sound in _walk(file, size, n_atoms):
        if not is_sound:
            raise damaged(file.name, length + len(starts))
        if end > size:
            starts, end = starts[:-1], int(starts[-1])
        marks.append(starts[-length % every :: every].copy())  # the frames whose numbers are multiples
        length, last_end = length + len(starts), end
    return Scan(key, length, size, np.concatenate([*marks, [last_end]]).astype(np.int64))


class XtcReader(MdReader):
    file_scan: Scan
    first_mark = 0  # an excerpt has none of those before
    prefix: int | None = None  # how many bytes of a frame should hold the atoms, if it pays to read only those

    def __init__(self, file: File) -> None:
        super().__init__(file)
        n_atoms, self.file_scan = _count_atoms(file), file.known_scan() or scan_xtc(file)
        self.every, self.end = _frames_per_mark(n_atoms), int(self.file_scan.marks[-1])
        self._start(
            n_atoms if self.file_scan.length else 0,
            self.file_scan.length,
            self.file_scan.marks[-1] < self.file_scan.size,
        )

    def _marks(self, start: int, stop: int) -> np.ndarray:
        """Return the marks from that at or before a frame to that at or after another."""
        first, last = start // self.every - self.first_mark, -(-stop // self.every) - self.first_mark
        if first < 0 or last >= len(self.file_scan.marks):
            raise IndexError(f"This excerpt of {self.name} lacks frames {start} to {stop}.")
        return self.file_scan.marks[first : last + 1]

    def _extent(self, start: int, stop: int) -> tuple[int, int]:
        marks = self._marks(start, stop)
        return int(marks[0]), int(marks[-1])

    def excerpt(self, start: int, stop: int) -> "XtcReader":
        narrowed = super().excerpt(start, stop)
        narrowed.file_scan = replace(self.file_scan, marks=self._marks(start, stop))
        narrowed.first_mark = start // self.every
        return narrowed

    def step(self, frame: int) -> float | None:
        from koopstream_kernels import xtc

        first, end = self._extent(frame, frame + 1)
        data, starts = self._bytes(first, end - first, xtc.PADDING), np.zeros(frame % self.every + 1, np.int64)
        xtc.walk(data, end - first, self.n_atoms, starts)
        return struct.unpack_from(">i", data.data, starts[-1] + _STEP_OFFSET)[0]

    def of_atoms(self, atoms: np.ndarray, n_used: int | None = None) -> "XtcReader":
        narrowed = super().of_atoms(atoms, n_used)
        share = _SOLUTE_ALLOWANCE * (atoms.max(initial=0) + 1) / max(1, self.n_atoms)
        prefix = int(share * self._frame_bytes) + _SPARE_BYTES
        pays = self.n_atoms >= _WORTH_A_READ and prefix < self._frame_bytes / 2 and not self.content.compression
        narrowed.prefix = prefix if pays else None
        narrowed.stored_bytes = max(_PAGE_BYTES, int(share * 12 * self.n_atoms)) if pays else 12 * self.n_atoms
        return narrowed

    @property
    def _frame_bytes(self) -> float:
        return self.end / max(1, self.length)

    @property
    def frames_at_once(self) -> int:
        return max(1, int(_READ_AT_ONCE / max(1, self.prefix or self._frame_bytes)))

    def read_ahead(self, start: int, stop: int) -> None:
        if (prefix := self.prefix) and self.every == 1:
            raw.read_ahead(self.path, [(first, first + prefix) for first in self._marks(start, stop)[:-1].tolist()])
        elif not self.content.compression:
            raw.read_ahead(self.path, [self._extent(start, stop)])

    def fill(self, start: int, out: Frames) -> None:
        done = self._fill_from_prefixes(start, self.prefix, out) if self.prefix else 0
        while done < len(out):
            part = out[done : done + max(1, int(_READ_AT_ONCE / self._frame_bytes))]
            done += (count := self._fill_from_whole_frames(start + done, part))
            if count < len(part):
                raise self._damaged(start + done)

    def _fill_from_prefixes(self, start: int, prefix: int, out: Frames) -> int:
        from koopstream_kernels import xtc

        first, end = self._extent(start, start + len(out))
        passed, starts = np.empty(start % self.every, np.int64), np.empty(len(out), np.int64)
        data = np.zeros(max(len(out) * prefix, len(passed) * xtc.HEADER_BYTES) + xtc.PADDING, np.uint8)
        with raw.opened(self.path, self.name) as descriptor:
            if self.every == 1:
                raw.expect_gaps(descriptor)
            count, first, _ = xtc.read_starts(descriptor, first, end, self.n_atoms, xtc.HEADER_BYTES, data, passed)
            if count < len(passed):
                return 0
            count, _, _ = xtc.read_starts(descriptor, first, end, self.n_atoms, prefix, data, starts)
        return self._decode(data, prefix * np.arange(count + 1), out[:count])

    def _fill_from_whole_frames(self, start: int, out: Frames) -> int:
        from koopstream_kernels import xtc

        first, end = self._extent(start, start + len(out))
        data, passed = self._bytes(first, end - first, xtc.PADDING), start % self.every
        starts = np.empty(passed + len(out), np.int64)
        count, last_end, _ = xtc.walk(data, end - first, self.n_atoms, starts)
        borders = np.append(starts[:count], last_end)[passed:]
        borders = borders[borders <= end - first]
        return self._decode(data, borders, out[: len(borders) - 1]) if len(borders) else 0

    def _decode(self, data: np.ndarray, borders: np.ndarray, out: Frames) -> int:
        from koopstream_kernels import xtc

        box, time = np.empty((len(out), 9), np.float32), np.empty(len(out), np.float32)
        count = xtc.decode(data, borders, self.n_atoms, self.atoms, out.rows, box, time)
        out.box[:], out.time[:] = box.reshape(-1, 3, 3), time
        return count
