"""HDF5 virtual datasets.

HDF5 reads a source that it fails to open as the fill value, in silence. So each source gets a
reader of its own, and the values are put together here.
"""

import math
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError
from ..handles import files_kept_open
from .chunks import ChunkedReader, Region
from .encodings import ENCODING_KEYS, Encoding, encoding_of
from .hdf5_files import MISSING_CURE, Container, attributes_of, converted, type_of
from .selections import Slab
from .virtual_sources import Describe, Link, Sources

if TYPE_CHECKING:
    import h5py

_MOST_VALUES = 1 << 22  # read at once from a source of which only a part is wanted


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
