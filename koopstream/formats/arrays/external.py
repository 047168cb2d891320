"""HDF5 datasets whose bytes lie in raw files. HDF5 would read zeros past the end of one."""

import math
import os
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError
from .. import raw
from .chunks import ChunkedReader, Region, enclosing_run
from .hdf5_files import MISSING_CURE, Container, converted, type_of

if TYPE_CHECKING:
    import h5py


class ExternalReader(ChunkedReader):
    def __init__(self, dataset: "h5py.Dataset", container: Container, name: str) -> None:
        self.name, self.file, self.allow_missing = name, container.path, container.allow_missing
        self._take_shape(dataset.shape, dataset.dtype)
        self.chunks, self.stored_type = (1, *self.shape[1:]), dataset.dtype
        own = dataset.id.get_type()
        self.size = own.get_size()
        self.odd_type = None if own.equal(type_of(self.stored_type)) else own.encode()
        prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
        self.segments: list[tuple[str, int, int, int]] = []  # a file, the offset there, and the bytes it holds
        start, total = 0, dataset.size * self.size
        for file_name, offset, size in dataset.external:
            if (stop := min(total, start + size)) > start:
                path = self._find(os.fsdecode(file_name), prefix)
                with raw.opened(path, self._label(path)) as descriptor:
                    if os.fstat(descriptor).st_size < offset + stop - start and not self.allow_missing:
                        raise self._cut(path)
                self.segments.append((path, offset, start, stop))
            start = stop
        if start < total:
            raise InputError(f"{name} is larger than its external storage. Write it again.")

    def _find(self, file_name: str, prefix: str) -> str:
        """HDF5 takes a relative name from the working folder, though a file beside the dataset may be meant."""
        folder = os.path.dirname(self.file)
        prefix = prefix or os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", folder or ".")
        places = [os.path.realpath(os.path.join(place, file_name)) for place in ([prefix] if prefix else ["", folder])]
        found = [path for path in places if os.path.exists(path)] or places[:1]
        if len(found) > 1 and not os.path.samefile(*found):
            raise InputError(
                f"The external storage of {self.name} may be {found[0]} or {found[1]}. Run from the folder that is "
                "meant, or name it in the environment variable HDF5_EXTFILE_PREFIX."
            )
        return found[0]

    def _label(self, path: str) -> str:
        return f"{path}, the external storage of {self.name}"

    def _cut(self, path: str) -> InputError:
        return InputError(f"{self._label(path)}, is shorter than it expects. {MISSING_CURE}")

    def paths(self) -> tuple[str, ...]:
        return tuple(filter(None, dict.fromkeys([self.path, self.file, *(segment[0] for segment in self.segments)])))

    def read_region(self, region: Region) -> np.ndarray:
        first, block, within = enclosing_run(self.shape, region)
        first, data = first * self.size, np.zeros(math.prod(block) * self.size, np.uint8)
        for path, offset, start, stop in self.segments:
            low, high = max(first, start), min(first + len(data), stop)
            if low < high:
                with raw.opened(path, self._label(path)) as descriptor:
                    whole = raw.read_into(descriptor, data[low - first : high - first], offset + low - start)
                if not whole and not self.allow_missing:
                    raise self._cut(path)
        if self.odd_type is not None:
            from h5py import h5t

            data = converted(data, h5t.decode(self.odd_type), self.stored_type)
        return data.view(self.stored_type).reshape(block)[within]
