"""HDF5 virtual datasets.

HDF5 reads a source that it fails to open as the fill value, in silence. So each source gets a
reader of its own, and the values are put together here.

HDF5 describes each source by two selections, one in the source and one in the virtual dataset, and pairs
their values in C order. `Slab` and `Scattered` are the two kinds of selection, and a `Link` is such a pair.
"""

import itertools
import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...base.errors import InputError
from ..handles import files_kept_open
from .cf import ENCODING_KEYS, Encoding, encoding_of
from .chunks import ChunkedReader, Region
from .hdf5_files import MISSING_CURE, Container, attributes_of, converted, open_file, type_of

if TYPE_CHECKING:
    import h5py

Describe = Callable[["h5py.h5d.DatasetID", Container, str, str], ChunkedReader]
_LONGEST_GAP = 100  # how far past the end of numbered sources a later one is looked for
_MOST_VALUES = 1 << 22  # read at once from a source of which only a part is wanted


class Axis(NamedTuple):
    """`size` indices in blocks that start every `stride`."""

    start: int
    stride: int
    block: int
    size: int

    def at(self, ranks: np.ndarray) -> np.ndarray:
        return self.start + ranks // self.block * self.stride + ranks % self.block

    def below(self, index: int) -> int:
        """Count its indices that are less than `index`."""
        blocks, rest = divmod(max(0, index - self.start), self.stride)
        return min(self.size, blocks * self.block + min(rest, self.block))

    @property
    def end(self) -> int:
        blocks, rest = divmod(self.size - 1, self.block)
        return self.start + blocks * self.stride + rest + 1 if self.size else 0


class Slab(NamedTuple):
    """Every combination of some indices on each axis."""

    axes: tuple[Axis, ...]
    unlimited: int | None = None  # the axis that has no end

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Slab":
        return cls(tuple(Axis(0, 1, 1, length) for length in shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bounds(self) -> Region:
        return [(axis.start, axis.end) for axis in self.axes]

    def limited(self, size: int, skipped_blocks: int = 0) -> "Slab":
        """Return it with `size` indices on the axis that has no end."""
        return Slab(
            tuple(
                axis._replace(start=axis.start + skipped_blocks * axis.stride, size=size)
                if index == self.unlimited
                else axis
                for index, axis in enumerate(self.axes)
            )
        )

    def ranks_by_axis(self, region: Region) -> list[np.ndarray]:
        return [np.arange(axis.below(a), axis.below(b)) for axis, (a, b) in zip(self.axes, region, strict=True)]

    def ranks(self, region: Region) -> np.ndarray:
        """Return which of its values lie in a region."""
        return np.ravel(np.ravel_multi_index(np.ix_(*self.ranks_by_axis(region)), self.shape))

    def at(self, ranks: np.ndarray) -> list[np.ndarray]:
        return [axis.at(own) for axis, own in zip(self.axes, np.unravel_index(ranks, self.shape), strict=True)]


class Scattered:
    """Any other selection, as runs along the last axis."""

    unlimited = None

    def __init__(self, blocks: np.ndarray) -> None:
        """`blocks` has the first and last corner of each."""
        runs = []
        for first, last in blocks.astype(np.int64):
            shape = (*(last - first + 1)[:-1], 1)
            corners = np.indices(shape).reshape(len(shape), -1).T + first
            runs.append(np.column_stack([corners, np.full(len(corners), last[-1] - first[-1] + 1)]))
        table = np.unique(np.concatenate(runs), axis=0)
        self.corners, self.starts = table[:, :-1], np.r_[0, table[:, -1].cumsum()]
        self.size = int(self.starts[-1])
        self.bounds = list(zip(blocks[:, 0].min(0).tolist(), (blocks[:, 1].max(0) + 1).tolist(), strict=True))

    def ranks(self, region: Region) -> np.ndarray:
        first, end = np.searchsorted(self.corners[:, 0], region[0])
        ranks = np.arange(self.starts[max(0, first - 1)], self.starts[end])
        inside = [(own >= start) & (own < stop) for own, (start, stop) in zip(self.at(ranks), region, strict=True)]
        return ranks[np.all(inside, axis=0)]

    def at(self, ranks: np.ndarray) -> list[np.ndarray]:
        run = np.searchsorted(self.starts, ranks, "right") - 1
        *others, last = self.corners[run].T
        return [*others, last + ranks - self.starts[run]]


Selection = Slab | Scattered


def selection_of(space: "h5py.h5s.SpaceID", shape: tuple[int, ...]) -> Selection:
    """Describe what is selected in an array of this shape."""
    from h5py import h5s

    if space.get_select_type() == h5s.SEL_ALL:
        return Slab.whole(shape)
    if not space.is_regular_hyperslab():
        return Scattered(space.get_select_hyper_blocklist())
    axes, unlimited = [], None
    for index, (start, stride, count, block) in enumerate(zip(*space.get_regular_hyperslab(), strict=True)):
        if h5s.UNLIMITED in (count, block):
            unlimited = index
        if block == h5s.UNLIMITED:
            stride, count, block = 1, block, 1
        axes.append(Axis(start, max(stride, block), block, count * block))
    return Slab(tuple(axes), unlimited)


class Link(NamedTuple):
    """Values of a source, and their places in the virtual dataset."""

    reader: ChunkedReader
    source: Selection
    target: Selection


def _numbered(pattern: str, number: int) -> str:
    return re.sub("%[%b]", lambda found: "%" if found[0] == "%%" else str(number), pattern)


class Sources:
    """Finds the sources of a virtual dataset and the values that each gives, with one file open at a time."""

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


class VirtualReader(ChunkedReader):
    def __init__(self, dataset: "h5py.Dataset", container: Container, name: str, describe: Describe) -> None:
        self.name, self.file, self.allow_missing = name, container.path, container.allow_missing
        self._take_shape(dataset.shape, dataset.dtype)
        with closing(Sources(dataset, container, name, describe)) as sources:
            self.links, self.fill = sources.links(), dataset.fillvalue
        self.bounds = np.array([link.target.bounds for link in self.links], np.int64).reshape(-1, len(self.shape), 2)
        # HDF5 ends an unlimited axis early at a source that it fails to open.
        self._take_shape(tuple(np.maximum(self.shape, self.bounds[..., 1].max(0, initial=0)).tolist()), self.dtype)
        self.chunks = (1, *self.shape[1:])
        lacking = math.prod(self.shape) - sum(link.target.size for link in self.links)
        if lacking > 0 and not self.allow_missing:
            raise InputError(f"{name} is a virtual dataset with {lacking:,} values that have no source. {MISSING_CURE}")
        self._take_encoding(encoding_of(attributes_of(dataset.id, ENCODING_KEYS), self.dtype))

    def _take_encoding(self, own: Encoding | None) -> None:
        """Sources may declare an encoding that the virtual dataset does not repeat."""
        theirs = {link.reader.encoding for link in self.links}
        found = theirs if own is None else theirs - {None} | {own}
        self.encoding = next(iter(found), None)
        if len(found) > 1 or (own is None and self.encoding and self.encoding.meant.itemsize > self.dtype.itemsize):
            raise InputError(
                f"{self.name} is a virtual dataset whose sources differ from it or each other in scale_factor, "
                "add_offset or _FillValue. Open the sources themselves."
            )

    def paths(self) -> tuple[str, ...]:
        return self.paths_within(0, self.length)

    def paths_within(self, start: int, stop: int) -> tuple[str, ...]:
        touched = np.flatnonzero((self.bounds[:, 0, 0] < stop) & (self.bounds[:, 0, 1] > start))
        readers = dict.fromkeys(self.links[index].reader for index in touched.tolist())
        own = [self.path, self.file, *(path for reader in readers for path in reader.paths())]
        return tuple(filter(None, dict.fromkeys(own)))

    def read_region(self, region: Region) -> np.ndarray:
        starts, stops = np.array(region).T
        out, covered = np.full(stops - starts, self.fill, self.dtype), np.zeros(stops - starts, bool)
        touched = ((self.bounds[..., 0] < stops) & (self.bounds[..., 1] > starts)).all(1)
        with files_kept_open:
            for index in np.flatnonzero(touched).tolist():  # where mappings overlap, the last counts
                self._place(self.links[index], region, out, covered)
        if not self.allow_missing and not covered.all():
            frame = region[0][0] + np.unravel_index(covered.argmin(), covered.shape)[0]
            raise InputError(f"{self.name} is a virtual dataset with no source in frame {frame:,}. {MISSING_CURE}")
        return out

    def _place(self, link: Link, region: Region, out: np.ndarray, covered: np.ndarray) -> None:
        target, source = link.target, link.source
        where: tuple[slice | np.ndarray, ...]
        if isinstance(target, Slab) and isinstance(source, Slab) and _are_like_boxes(target, source):
            parts = [(axis.below(a), axis.below(b)) for axis, (a, b) in zip(target.axes, region, strict=True)]
            if any(a == b for a, b in parts):
                return
            values = link.reader.read_region(_shifted(parts, source))
            where = tuple(slice(a - c, b - c) for (a, b), (c, _) in zip(_shifted(parts, target), region, strict=True))
        elif isinstance(target, Slab) and isinstance(source, Slab) and _squeezed(target) == _squeezed(source):
            ranks = target.ranks_by_axis(region)
            if not all(map(len, ranks)):
                return
            long = (own for own, axis in zip(ranks, target.axes, strict=True) if axis.size > 1)
            wanted = [axis.at(next(long) if axis.size > 1 else np.zeros(1, int)) for axis in source.axes]
            values = _read_slab(link.reader, wanted).reshape([len(own) for own in ranks])
            where = _index([axis.at(own) - a for axis, own, (a, _) in zip(target.axes, ranks, region, strict=True)])
        else:
            if not len(flat := target.ranks(region)):
                return
            values = _read_points(link.reader, source.at(flat))
            where = tuple(own - start for own, (start, _) in zip(target.at(flat), region, strict=True))
        if not np.can_cast(values.dtype, self.dtype):
            values = converted(values, type_of(values.dtype), self.dtype).reshape(values.shape)
        out[where], covered[where] = values, True


def _are_like_boxes(target: Slab, source: Slab) -> bool:
    """Tell the usual mapping, which needs no arrays of indices."""
    return target.shape == source.shape and all(axis.stride == axis.block for axis in (*target.axes, *source.axes))


def _shifted(parts: Region, box: Slab) -> Region:
    return [(axis.start + start, axis.start + stop) for axis, (start, stop) in zip(box.axes, parts, strict=True)]


def _squeezed(slab: Slab) -> list[int]:
    return [size for size in slab.shape if size > 1]


def _index(axes: list[np.ndarray]) -> tuple[slice | np.ndarray, ...]:
    """Index every combination of rising indices, by slices if they have no gaps."""
    if all(own[-1] - own[0] + 1 == len(own) for own in axes):
        return tuple(slice(own[0], own[-1] + 1) for own in axes)
    return np.ix_(*axes)


def _read_slab(reader: ChunkedReader, axes: list[np.ndarray]) -> np.ndarray:
    region, rows = [(int(own[0]), int(own[-1]) + 1) for own in axes], axes[0]
    if len(rows) > 1 and (region[0][1] - region[0][0]) * reader.width > max(_MOST_VALUES, math.prod(map(len, axes))):
        return np.concatenate([_read_slab(reader, [half, *axes[1:]]) for half in np.array_split(rows, 2)])
    return reader.read_region(region)[_index([own - own[0] for own in axes])]


def _read_points(reader: ChunkedReader, points: list[np.ndarray]) -> np.ndarray:
    region = [(int(own.min()), int(own.max()) + 1) for own in points]
    return reader.read_region(region)[tuple(own - start for own, (start, _) in zip(points, region, strict=True))]
