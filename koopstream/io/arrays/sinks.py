"""Writing frames. A sink is laid out once, filled in any order, and named only when it is whole."""

import itertools
import os
import threading
from collections.abc import Iterable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...base import files
from ...base.display import csv_line, one_line
from ...base.errors import InputError
from .hdf5_bands import band_shape
from .hdf5_files import open_file
from .labels import LABELS, Labels

MISSING_STEP = -(2**15)
TEXT_SUFFIXES = (".txt", ".csv", ".dat")
_VALUES_AT_ONCE = 1 << 16


class Sink:
    """Arrays of known lengths, in a draft beside `target`."""

    is_folder = False
    can_pack = True  # whether its format can hold frames as steps of a grid
    grid: float | None = None
    is_read_by_columns = False  # then a format that can keeps bands of columns apart

    def __init__(self, target: Path, lengths: list[int], dtype: np.dtype, labels: Labels) -> None:
        self.target, self.draft = target, files.beside(target, "draft")
        self.lengths, self.width, self.dtype = lengths, len(labels.feature_names), dtype
        self.labels = labels

    @property
    def layout(self) -> str:
        """What a resumed job must share with the one that laid the draft out."""
        import xxhash

        return f"{len(self.lengths)} arrays of {self.dtype}, lengths {xxhash.xxh32_hexdigest(np.array(self.lengths))}"

    def pack(self, resolution: float) -> None:
        """Take the frames as steps of a grid, and store those in 16 bits."""
        self.grid, self.dtype = resolution, np.dtype(np.int16)

    @property
    def _encoding(self) -> dict[str, Any]:
        """The CF attributes, by which xarray too reads the steps in the features' units."""
        return {} if self.grid is None else {"scale_factor": self.grid, "_FillValue": MISSING_STEP}

    def create(self) -> None:
        with files.writing(self.target):
            # The progress of an earlier draft would pass this one's blank frames as written.
            files.remove(files.beside(self.target, "progress"))
            files.start_draft(self.draft, self.target, self.is_folder)
            self._lay_out()
            files.sync_all(self.draft)

    def put(self, trajectory: int, start: int, frames: np.ndarray) -> None:
        """Write frames of one trajectory from `start` on; safe from several threads."""
        raise NotImplementedError

    def sync(self, spans: Iterable[tuple[int, int, int]]) -> None:
        """Make the frames of each (trajectory, start, stop) outlast a power cut."""
        with files.writing(self.target):
            files.sync(self.draft)

    def _lay_out(self) -> None:
        raise NotImplementedError


class _FlatSink(Sink):
    """A file of contiguous arrays. Filling them changes no metadata, so a killed job cannot damage it."""

    def create(self) -> None:
        with files.writing(self.target):
            files.remove(self.draft)
        files.check_space(self.target, sum(self.lengths) * self.width * self.dtype.itemsize)
        super().create()

    @cached_property
    def offsets(self) -> list[list[int]]:
        """Where each band of each array starts in the file. Most arrays are one band."""
        raise NotImplementedError

    def put(self, trajectory: int, start: int, frames: np.ndarray) -> None:
        offsets = self.offsets[trajectory]
        band = -(-self.width // len(offsets))
        with open(self.draft, "r+b") as file:
            for offset, left in zip(offsets, range(0, self.width, band), strict=True):
                values = np.ascontiguousarray(frames[:, left : left + band], self.dtype)
                file.seek(offset + start * band * self.dtype.itemsize)
                file.write(
                    np.pad(values, [(0, 0), (0, lacking)]).data if (lacking := band - values.shape[1]) else values.data
                )


class _Hdf5Sink(_FlatSink):
    def _lay_out(self) -> None:
        import h5py

        stored_type = h5py.h5t.py_create(self.dtype, logical=True)
        with files.new_hdf5(self.draft) as file:
            file.attrs[LABELS] = self.labels.as_json()
            for index, length in enumerate(self.lengths):
                space, properties = h5py.h5s.create_simple((length, self.width)), files.unfilled_layout()
                if self.is_read_by_columns and (chunks := band_shape(length, self.width, self.dtype)):
                    properties.set_chunk(chunks)
                dataset = h5py.h5d.create(file.id, str(index).encode(), stored_type, space, dcpl=properties)
                if self.grid is not None:
                    # netCDF takes a fill value only in the type of its array.
                    h5py.Dataset(dataset).attrs.update(self._encoding | {"_FillValue": np.int16(MISSING_STEP)})

    @cached_property
    def offsets(self) -> list[list[int]]:
        """A draft that is resumed has the layout that it was given."""
        import h5py

        def of_bands(dataset: h5py.h5d.DatasetID) -> list[int]:
            if dataset.get_offset() is not None or not dataset.get_storage_size():
                return [dataset.get_offset()]
            chunks = map(dataset.get_chunk_info, range(dataset.get_num_chunks()))
            return [chunk.byte_offset for chunk in sorted(chunks, key=lambda chunk: chunk.chunk_offset)]

        with h5py.File(self.draft, "r", locking=False) as file:
            return [of_bands(h5py.h5d.open(file.id, str(index).encode())) for index in range(len(self.lengths))]


class _NpySink(_FlatSink):
    can_pack = False

    def _lay_out(self) -> None:
        if len(self.lengths) != 1:
            raise InputError(
                f"A .npy file holds one trajectory, and there are {len(self.lengths)}. Write .h5 or .zarr."
            )
        header = {"descr": self.dtype.str, "fortran_order": False, "shape": (self.lengths[0], self.width)}
        with open(self.draft, "wb") as file:
            np.lib.format.write_array_header_1_0(file, header)

    @cached_property
    def offsets(self) -> list[list[int]]:
        with open(self.draft, "rb") as file:
            return [[10 + int.from_bytes(file.read(10)[8:], "little")]]


class _ZarrSink(Sink):
    is_folder = True
    _lock = threading.Lock()  # neighbouring pieces share a chunk

    def _lay_out(self) -> None:
        import zarr

        attributes = {LABELS: self.labels.as_json()}
        group = zarr.open_group(os.fspath(self.draft), mode="a", zarr_format=3, attributes=attributes)
        rows = max(1, (1 << 20) // (self.width * self.dtype.itemsize))
        for index, length in enumerate(self.lengths):
            chunks = (max(1, min(rows, length)), self.width)
            group.create_array(
                str(index),
                shape=(length, self.width),
                chunks=chunks,
                dtype=self.dtype if self.dtype.itemsize <= 8 else float,  # Zarr has no long doubles
                attributes=self._encoding,
                dimension_names=(f"frame_{index}", "feature"),  # xarray needs names, and one length for each name
            )

    def put(self, trajectory: int, start: int, frames: np.ndarray) -> None:
        import zarr

        # Every chunk is written, even one of zeros, so that a missing one always means a loss.
        with self._lock, zarr.config.set({"array.write_empty_chunks": True}):
            array = zarr.open_array(_chunk_store()(self.draft / str(trajectory)), mode="r+")
            array[start : start + len(frames)] = frames

    def sync(self, spans: Iterable[tuple[int, int, int]]) -> None:
        with files.writing(self.target):
            for span in spans:
                self._sync_chunks(*span)

    def _sync_chunks(self, trajectory: int, start: int, stop: int) -> None:
        import zarr

        top = self.draft / str(trajectory)
        array = zarr.open_array(os.fspath(top), mode="r")
        cells = range(start // array.chunks[0], -(-stop // array.chunks[0])) if stop > start else ()
        keys = [Path(array.metadata.encode_chunk_key((cell, 0))) for cell in cells]
        for key in keys:
            files.sync(top / key)
        for folder in {folder for key in keys for folder in key.parents}:
            files.sync_folder(top / folder)


def _write_chunk(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = files.beside(path, "draft")  # a fixed name, so that a resumed job leaves no litter
    draft.write_bytes(data)
    if path.exists():  # it may hold a neighbour's frames, which a checkpoint counts as safe
        files.sync(draft)
    os.replace(draft, path)


@cache
def _chunk_store() -> type:
    """Return a Zarr store that never replaces a chunk with one that is not on the disk yet."""
    import asyncio

    from zarr.storage import LocalStore

    class ChunkStore(LocalStore):
        async def set(self, key: str, value: Any) -> None:
            await asyncio.to_thread(_write_chunk, self.root / key, value.to_bytes())

    return ChunkStore


SINKS: dict[str, type[Sink]] = {".h5": _Hdf5Sink, ".hdf5": _Hdf5Sink, ".zarr": _ZarrSink, ".npy": _NpySink}


def labels_of_store(path: Path) -> Labels:
    """Return the labels of a feature store that opens, or raise KeyError if it has none."""
    if path.is_dir():
        import zarr

        return Labels.from_json(str(zarr.open(os.fspath(path), mode="r").attrs[LABELS]), path.name)
    with open_file(os.fspath(path), path.name) as file:
        return Labels.from_json(file.attrs[LABELS], path.name)


def _header(names: list[str], is_csv: bool) -> str:
    if is_csv:
        return csv_line(names)
    return "# " + " ".join("_".join(one_line(name).split()) or "_" for name in names) + "\n"


def _rows_as_text(frames: np.ndarray) -> list[bytes]:
    """Return each row with commas between its numbers, which have the fewest digits that read back unchanged.

    orjson formats a whole array in one call, several times as fast as Python formats its numbers.
    """
    import orjson

    if frames.dtype.kind == "f":
        frames = np.ascontiguousarray(frames, np.float32 if frames.itemsize <= 4 else np.float64)
    else:
        frames = np.ascontiguousarray(frames, np.uint64 if frames.dtype.kind == "u" else np.int64)
    text = orjson.dumps(frames, option=orjson.OPT_SERIALIZE_NUMPY)
    if len(nonfinite := frames[~np.isfinite(frames)]):  # JSON has one word for them all
        text = text.replace(b"null", b"%a") % tuple(nonfinite.tolist())
    if (frames == np.floor(frames)).any():  # labels are whole numbers
        text = text.replace(b".0,", b",").replace(b".0]", b"]")
    return text[2:-2].split(b"],[")


class TextSink(Sink):
    """A table with a row for each frame, which starts with the numbers of its trajectory and its stored frame.

    Rows have no fixed place, so unlike the other sinks it must be filled in order, from one thread.
    """

    def __init__(
        self, target: Path, lengths: list[int], dtype: np.dtype, labels: Labels, first_frame: int, spacing: int
    ) -> None:
        super().__init__(target, lengths, dtype, labels)
        self.first_frame, self.spacing = first_frame, spacing
        self.is_csv = target.suffix.lower() == ".csv"

    def _lay_out(self) -> None:
        self.draft.write_text(_header(["trajectory", "frame", *self.labels.feature_names], self.is_csv), "utf-8")

    def put(self, trajectory: int, start: int, frames: np.ndarray) -> None:
        step = max(1, _VALUES_AT_ONCE // self.width)
        with open(self.draft, "ab") as file:
            for first in range(0, len(frames), step):
                rows = _rows_as_text(frames[first : first + step])
                stored = self.first_frame + self.spacing * (start + first + np.arange(len(rows)))
                fields = itertools.chain.from_iterable(zip(stored.tolist(), rows, strict=True))
                text = (b"%d,%%d,%%b\n" % trajectory * len(rows)) % tuple(fields)
                file.write(text if self.is_csv else text.replace(b",", b" "))
