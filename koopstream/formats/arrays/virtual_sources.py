"""Finding the sources of an HDF5 virtual dataset, and which values each gives."""

import itertools
import math
import os
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...base.errors import InputError
from .chunks import ChunkedReader, Region
from .hdf5_files import MISSING_CURE, Container, open_file
from .selections import Selection, Slab, selection_of

if TYPE_CHECKING:
    import h5py

Describe = Callable[["h5py.h5d.DatasetID", Container, str, str], ChunkedReader]
_LONGEST_GAP = 100  # how far past the end of numbered sources a later one is looked for


class Link(NamedTuple):
    """Values of a source, and their places in the virtual dataset."""

    reader: ChunkedReader
    source: Selection
    target: Selection


def _numbered(pattern: str, number: int) -> str:
    return re.sub("%[%b]", lambda found: "%" if found[0] == "%%" else str(number), pattern)


class Sources:
    """Opens one source file at a time."""

    def __init__(self, dataset: "h5py.Dataset", container: Container, name: str, describe: Describe) -> None:
        self.dataset, self.container, self.name, self.describe = dataset, container, name, describe
        self.readers: dict[tuple[str, str], ChunkedReader | None] = {}
        self.current: tuple[h5py.File, Container] | None = None
        self.paths: dict[str, str | None] = {}
        path = container.path or dataset.file.filename
        folder = os.path.dirname(os.path.abspath(path))
        prefixes = os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)
        prefixes.append(os.fsdecode(dataset.id.get_access_plist().get_virtual_prefix()))
        self.folders = [*(part.replace("${ORIGIN}", folder) for part in prefixes if part), folder, "."]

    def links(self) -> list[Link]:
        from h5py import h5s

        properties, shape = self.dataset.id.get_create_plist(), self.dataset.shape
        links: list[Link] = []
        for index in range(properties.get_virtual_count()):
            if (space := properties.get_virtual_vspace(index)).get_select_type() == h5s.SEL_NONE:
                continue
            target, source = selection_of(space, shape), properties.get_virtual_srcspace(index)
            file, key = properties.get_virtual_filename(index), properties.get_virtual_dsetname(index)
            if isinstance(target, Slab) and (_numbered(file + key, 0) != _numbered(file + key, 1)):
                links += self._series(file, key, source, target)
            else:
                links += self._link(_numbered(file, 0), _numbered(key, 0), source, target)
        return [link for link in links if link.target.size]

    def _series(self, file: str, key: str, space: "h5py.h5s.SpaceID", target: Slab) -> Iterator[Link]:
        """Follow a mapping with a numbered source for each block."""
        assert target.unlimited is not None
        for number in itertools.count():
            if self._reader(*(names := (_numbered(file, number), _numbered(key, number)))) is None:
                break
            yield from self._link(*names, space, target.limited(target.axes[target.unlimited].block, number))
        later = (self._reader(_numbered(file, n), _numbered(key, n)) for n in range(number, number + _LONGEST_GAP))
        if not self.container.allow_missing and (not number or any(later)):
            raise self._fault(*names, "is missing")

    def _link(self, file: str, key: str, space: "h5py.h5s.SpaceID", target: Selection) -> Iterator[Link]:
        if (reader := self._reader(file, key)) is None:
            if self.container.allow_missing:
                return
            raise self._fault(file, key, "is missing")
        source = selection_of(space, reader.shape)
        if len(source.bounds) != len(reader.shape):
            raise self._fault(file, key, "has another number of axes than it expects", "Restore it.")
        if isinstance(source, Slab) and source.unlimited is not None:
            assert isinstance(target, Slab) and target.unlimited is not None
            size = source.axes[source.unlimited].below(reader.shape[source.unlimited])
            source, target = source.limited(size), target.limited(size)
        ends = [end for _, end in source.bounds]
        if source.size < target.size or any(end > length for end, length in zip(ends, reader.shape, strict=True)):
            if not self.container.allow_missing:
                raise self._fault(file, key, "is shorter than it expects")
            reader = _Padded(reader, self.dataset.fillvalue)
            if isinstance(source, Slab) and source.size < target.size:
                source = Slab.whole((-(-target.size // max(1, reader.width)), *reader.shape[1:]))
        if isinstance(source, Slab) and source.size > target.size:  # all of a source that has since grown
            rows, rest = divmod(target.size, math.prod(reader.shape[1:]))
            row = [size for size in reader.shape[1:] if size > 1]
            wanted = [size for size in target.shape if size > 1] if isinstance(target, Slab) else row
            if rest or wanted[len(wanted) - len(row) :] != row:
                raise self._fault(file, key, "has another shape than it expects", "Restore it.")
            source = Slab.whole((rows, *reader.shape[1:]))
        yield Link(reader, source, target)

    def _fault(self, file: str, key: str, what: str, cure: str = MISSING_CURE) -> InputError:
        return InputError(f"{self.name} is a virtual dataset whose source {file}:{key} {what}. {cure}")

    def _reader(self, file: str, key: str) -> ChunkedReader | None:
        if (file, key) not in self.readers:
            name, found = f"{file}:{key} (a source of {self.name})", None
            if file not in self.paths:
                self.paths[file] = self._find(file)
            if file == ".":
                found = self._described(self.dataset.file, self.container, name, key)
            elif (path := self.paths[file]) is not None:
                found = self._described(*self._opened(path, name), name, key)
            self.readers[file, key] = found
        return self.readers[file, key]

    def _opened(self, path: str, name: str) -> tuple["h5py.File", Container]:
        if self.current is None or self.current[1].path != path:
            self.close()
            root = open_file(path, name)
            self.current = root, Container(root, path, self.container.allow_missing)
        return self.current

    def close(self) -> None:
        if self.current is not None:
            self.current[0].close()
            self.current = None

    def _described(self, root: "h5py.File", container: Container, name: str, key: str) -> ChunkedReader | None:
        import h5py

        if not isinstance(source := root.get(key), h5py.Dataset):
            return None
        if not source.shape:
            return _Single(source[()], container.path)
        return self.describe(source.id, container, name, key.lstrip("/"))

    def _find(self, file: str) -> str | None:
        """Look where HDF5 looks."""
        relative = os.path.basename(file) if os.path.isabs(file) else file
        candidates = [file] * os.path.isabs(file) + [os.path.join(folder, relative) for folder in self.folders]
        return next((os.path.realpath(path) for path in candidates if os.path.isfile(path)), None)


class _Single(ChunkedReader):
    """A source that is one value."""

    def __init__(self, value: np.generic, path: str) -> None:
        self.name, self.path, self.values = path, path, np.reshape(value, 1)
        self._take_shape((1,), self.values.dtype)

    def read_region(self, region: Region) -> np.ndarray:
        return self.values


class _Padded(ChunkedReader):
    """A source that is too short, with the fill value past its end."""

    def __init__(self, source: ChunkedReader, fill: np.generic) -> None:
        self.name, self.source, self.fill, self.encoding = source.name, source, fill, source.encoding
        self._take_shape(source.shape, np.result_type(source.dtype, fill))

    def paths(self) -> tuple[str, ...]:
        return self.source.paths()

    def read_region(self, region: Region) -> np.ndarray:
        out = np.full([stop - start for start, stop in region], self.fill, self.dtype)
        there = [(start, min(stop, length)) for (start, stop), length in zip(region, self.shape, strict=True)]
        if all(start < stop for start, stop in there):
            out[tuple(slice(stop - start) for start, stop in there)] = self.source.read_region(there)
        return out
