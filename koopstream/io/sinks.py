"""Writing frames. A sink is laid out once, filled in any order, and named only when it is whole."""

import json
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..base import files
from ..base.errors import InputError
from .layout import LABELS, LABELS_VERSION
from .reader import Clock
from .sources import Source


class Sink:
    def __init__(self, target: Path, source: Source, clock: Clock | None) -> None:
        self.target, self.draft = target, files.beside(target, "draft")
        self.lengths, self.width, self.dtype = source.lengths.tolist(), source.width, source.dtype
        self.labels: dict[str, Any] = {
            "version": LABELS_VERSION,
            "feature_names": source.feature_names,
            "dt": clock and clock.dt,
            "unit": clock and clock.unit,
            "sources": [reader.name for reader in source.readers],
        }

    @property
    def layout(self) -> str:
        """What a resumed job must share with the one that laid the draft out."""
        import xxhash

        return f"{len(self.lengths)} arrays of {self.dtype}, lengths {xxhash.xxh32_hexdigest(np.array(self.lengths))}"

    def create(self) -> None:
        files.remove(self.draft)
        with files.writing(self.target):
            self._lay_out()

    def put(self, spans: np.ndarray, frames: np.ndarray) -> None:
        """Write the frames of `spans`; safe from several threads."""
        row = 0
        with files.writing(self.target):
            for trajectory, start, stop in spans[:, :3].tolist():
                self._put(trajectory, start, frames[row : row + stop - start])
                row += stop - start

    def _lay_out(self) -> None:
        raise NotImplementedError

    def _put(self, trajectory: int, start: int, frames: np.ndarray) -> None:
        raise NotImplementedError


class _FlatSink(Sink):
    """A file of contiguous arrays. Filling them changes no metadata, so a killed job cannot damage it."""

    offsets: Any

    def _put(self, trajectory: int, start: int, frames: np.ndarray) -> None:
        offset = self.offsets[trajectory] + start * self.width * self.dtype.itemsize
        with open(self.draft, "r+b") as file:
            file.seek(offset)
            file.write(np.ascontiguousarray(frames, self.dtype).data)


class _Hdf5Sink(_FlatSink):
    def _lay_out(self) -> None:
        import h5py

        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        stored_type = h5py.h5t.py_create(self.dtype, logical=True)
        with files.new_hdf5(self.draft) as file:
            file.attrs[LABELS] = json.dumps(self.labels)
            for index, length in enumerate(self.lengths):
                space = h5py.h5s.create_simple((length, self.width))
                h5py.h5d.create(file.id, str(index).encode(), stored_type, space, dcpl=properties)

    @cached_property
    def offsets(self) -> list[int]:
        import h5py

        with h5py.File(self.draft, "r", locking=False) as file:
            return [h5py.h5d.open(file.id, str(index).encode()).get_offset() for index in range(len(self.lengths))]


class _NpySink(_FlatSink):
    def _lay_out(self) -> None:
        if len(self.lengths) != 1:
            raise InputError(
                f"A .npy file holds one trajectory, and there are {len(self.lengths)}. Write .h5 or .zarr."
            )
        header = {"descr": self.dtype.str, "fortran_order": False, "shape": (self.lengths[0], self.width)}
        with open(self.draft, "wb") as file:
            np.lib.format.write_array_header_1_0(file, header)

    @cached_property
    def offsets(self) -> list[int]:
        with open(self.draft, "rb") as file:
            return [10 + int.from_bytes(file.read(10)[8:], "little")]


class _ZarrSink(Sink):
    _lock = threading.Lock()  # neighbouring pieces share a chunk

    def _lay_out(self) -> None:
        import zarr

        group = zarr.open_group(os.fspath(self.draft), mode="w", attributes={LABELS: json.dumps(self.labels)})
        rows = max(1, (1 << 20) // (self.width * self.dtype.itemsize))
        for index, length in enumerate(self.lengths):
            chunks = (max(1, min(rows, length)), self.width)
            group.create_array(str(index), shape=(length, self.width), chunks=chunks, dtype=self.dtype)

    def _put(self, trajectory: int, start: int, frames: np.ndarray) -> None:
        import zarr

        # Every chunk is written, even one of zeros, so that a missing one always means a loss.
        with self._lock, zarr.config.set({"array.write_empty_chunks": True}):
            zarr.open_array(os.fspath(self.draft / str(trajectory)), mode="r+")[start : start + len(frames)] = frames


_SINKS = {".h5": _Hdf5Sink, ".hdf5": _Hdf5Sink, ".zarr": _ZarrSink, ".npy": _NpySink}


@contextmanager
def writing_frames(
    path: files.PathLike, source: Source, clock: Clock | None, overwrite: bool, keep_draft: bool = False
) -> Iterator[Sink]:
    """Yield a sink, and give it its name if the block ends well."""
    target = files.output_path(path, source.paths())
    if target.suffix.lower() not in _SINKS:
        raise InputError(f"Cannot tell the format of {path}. End its name in .h5, .zarr or .npy.")
    with files.locked(target):
        if target.exists() and not overwrite:
            raise InputError(f"{path} already exists. Choose another name, or pass overwrite=True to replace it.")
        if target.is_dir() and not any((target / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
            raise InputError(
                f"{path} is a folder that is not a Zarr store, so it is not replaced. Choose another name."
            )
        sink = _SINKS[target.suffix.lower()](target, source, clock)
        try:
            yield sink
            with files.writing(target):
                files.publish(sink.draft, target)
        finally:
            if not keep_draft:
                files.remove(sink.draft)
