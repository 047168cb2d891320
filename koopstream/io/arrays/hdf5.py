"""Finding the trajectories in an HDF5 or NetCDF-4 file."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError, listing
from ...base.ordering import natural_key
from ..file import Choice, File
from ..reader import Reader
from .cf import NAMING_KEYS, decoded, named_coordinates, words
from .dimensions import Entry
from .hdf5_bands import by_bands
from .hdf5_datasets import stored_reader
from .hdf5_files import Container, attributes_of, open_file, path_of, translating_hdf5_errors
from .labels import LABELS
from .layout import arrange_entry, choose, is_within
from .pandas_hdf5 import open_pandas_group
from .westpa import EnsembleReader, is_ensemble

if TYPE_CHECKING:
    import h5py

_AXIS_KEYS = ("DIMENSION_LIST", "DIMENSION_LABELS")
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _reader(dataset: "h5py.h5d.DatasetID", container: Container, name: str, key: str) -> Reader:
    stored = stored_reader(dataset, container, name, key)
    return decoded(by_bands(stored), stored.encoding)


def _axes(dataset: "h5py.h5d.DatasetID") -> tuple[str, ...]:
    """Return the label of each axis, or the name of its dimension scale."""
    import h5py

    axes = h5py.Dataset(dataset).dims
    return tuple(axis.label or (len(axis) and (axis[0].name or "").rpartition("/")[2]) or "" for axis in axes)


def _entry(key: str, dataset: "h5py.h5d.DatasetID", reader: Callable[[], Reader]) -> Entry:
    import h5py

    found, dtype = attributes_of(dataset, ("CLASS", "NAME", "units", *_AXIS_KEYS, *NAMING_KEYS)), dataset.dtype
    group, _, leaf = key.rpartition("/")
    is_scale = words(found.get("CLASS")) == ["DIMENSION_SCALE"]
    axes = _axes(dataset) if found.keys() & _AXIS_KEYS else ()
    # netCDF marks a dimension without coordinates by a scale that holds nothing.
    if is_scale and dataset.rank == 1 and not " ".join(words(found.get("NAME"))).startswith("This is a netCDF dim"):
        axes = (leaf,)
    text = None
    if axes and h5py.check_string_dtype(dtype) and dataset.rank == 1:
        text = lambda: np.array(h5py.Dataset(dataset).asstr("utf-8", "replace")[:], str)  # noqa: E731
    unit = " ".join(words(found.get("units"))) or None
    return Entry(key, dataset.shape or (), dtype, reader, is_scale, named_coordinates(found, group), axes, unit, text)


def _alone(dataset: "h5py.Dataset", container: Container, name: str, choice: Choice) -> list[Reader]:
    reader = partial(_reader, dataset.id, container, name, str(dataset.name)[1:])
    return arrange_entry(_entry("", dataset.id, reader), (), name, choice)


def _pandas_groups(item: "h5py.Group", entries: list[Entry], name: str, choice: Choice) -> list["h5py.Group"]:
    """Return the frames and series that are chosen. A pattern that names an array within one takes that as it is."""
    marked = {entry.group for entry in entries if entry.leaf in ("table", "values", "axis0")}
    groups = {key: item[key or "."] for key in sorted(marked, key=natural_key) if "/meta/" not in f"/{key}/"}
    groups = {key: group for key, group in groups.items() if "pandas_type" in group.attrs}
    if choice.datasets is not None:
        keys = [key for pattern in choice.datasets for key in groups if is_within(key, pattern.strip("/"))]
        return [groups[key] for key in dict.fromkeys(keys)]
    others = [
        entry.key for entry in entries if not any(f"{entry.key}/".startswith(f"{key}/".lstrip("/")) for key in groups)
    ]
    if groups and (others or len({re.sub("[0-9]+", "", key) for key in groups}) > 1):
        raise InputError(
            f"{name} holds {listing([*groups, *others], 12)}, and it is not certain which are trajectories of the same "
            f"features. Choose them with datasets=, such as datasets={next(iter(groups))!r}."
        )
    return list(groups.values())


def _group_coordinates(item: "h5py.Group", entries: list[Entry]) -> list[str]:
    import h5py

    found: list[str] = []
    for group in {entry.key.rpartition("/")[0] for entry in entries}:
        node = h5py.h5g.open(item.id, group.encode(errors="surrogateescape") or b".")
        found += named_coordinates(attributes_of(node, NAMING_KEYS), group)
    return found


def _datasets(
    group: "h5py.h5g.GroupID",
    prefix: str,
    name: str,
    wanted: Callable[[str], bool],
    above: tuple["h5py.h5g.GroupID", ...] = (),
) -> Iterator[tuple[str, "h5py.h5d.DatasetID"]]:
    """Yield the path and `DatasetID` of all under a `GroupID`, following links, which h5py's own walk passes over."""
    import h5py

    keys: list[bytes] = []
    group.links.iterate(keys.append)
    for key in keys:
        path = prefix + key.decode(errors="surrogateescape")
        try:
            item = h5py.h5o.open(group, key)
        except (KeyError, OSError) as error:
            if not wanted(path):
                continue
            raise InputError(
                f"{name}:{path} is a link to something missing ({error}). Restore its target, or choose the others "
                "with datasets=."
            ) from error
        if isinstance(item, h5py.h5d.DatasetID):
            yield path, item
        elif isinstance(item, h5py.h5g.GroupID) and item not in (*above, group):
            yield from _datasets(item, f"{path}/", name, wanted, (*above, group))


def _is_alias(file: "h5py.h5g.GroupID", key: str) -> bool:
    import h5py

    parts, root = key.encode(errors="surrogateescape").split(b"/"), h5py.h5o.open(file, b"/")
    for depth in range(1, len(parts) + 1):
        if (kind := root.links.get_info(b"/".join(parts[:depth])).type) != h5py.h5l.TYPE_HARD:
            return bool(kind == h5py.h5l.TYPE_SOFT)
    return False


def is_hdf5(file: File) -> bool:
    return any(file.head[offset : offset + 8] == _SIGNATURE for offset in (0, 512, 1024, 2048))


def open_hdf5(file: File) -> list[Reader]:
    with translating_hdf5_errors(file.name), open_file(file.path, file.name) as root:
        return _trajectories(root, file)


def _trajectories(item: "h5py.Group | h5py.Dataset", file: File) -> list[Reader]:
    """Return the trajectories of a group or dataset of `file`."""
    import h5py

    name, choice = file.name, file.choice
    container = Container(item, file.path, choice.allow_missing)
    if isinstance(item, h5py.Dataset):
        return _alone(item, container, f"{name}:{item.name[1:]}", choice)
    group_id = h5py.h5g.open(item.id, b".")
    if "koopstream" in (marks := attributes_of(group_id, ("koopstream", LABELS))):
        raise InputError(f"{name} holds results, not frames. Open it with koopstream.load (`koopstream info`).")
    if is_ensemble(item, choice.datasets):
        return [EnsembleReader(item, file)]
    is_md = "h5md" in item or ("coordinates" in item and ("topology" in item or "spatial" in item))
    if choice.datasets is None and is_md:
        raise InputError(f"{name} is an MD file, which needs features=, such as features='torsions'.")
    root = f"{item.name}/".lstrip("/")

    def reader(key: str) -> Reader:  # opened again, since an open dataset takes tens of kilobytes
        dataset = h5py.h5d.open(item.id, f"/{key}".encode(errors="surrogateescape"))
        return _reader(dataset, container, f"{name}:{key}", key)

    entries = [
        _entry(key.removeprefix(root), dataset, partial(reader, key))
        for key, dataset in _datasets(group_id, root, name, lambda key: choice.may_take(key.removeprefix(root)))
    ]
    if choice.datasets is None and not root:  # a soft link is a second name for something else in the file
        entries = [entry for entry in entries if not _is_alias(item.id, entry.key)]
    if not choice.atoms and (frames := _pandas_groups(item, entries, name, choice)):
        return [run for group in frames for run in open_pandas_group(group, container, name, choice)]
    return choose(entries, name, choice, marks.get(LABELS), _group_coordinates(item, entries))


def from_h5py_object(item: "h5py.Group | h5py.Dataset", choice: Choice) -> list[Reader]:
    """Read through the file's path, so that the result can travel to other processes and outlive the object."""
    import h5py

    if not item:
        raise InputError("That h5py object's file is closed. Pass its path, with datasets= to choose within it.")
    if item.name and path_of(item.file):
        with translating_hdf5_errors(item.file.filename):
            return _trajectories(item, File(item.file.filename, choice))
    container = Container(item, "", choice.allow_missing)

    def reader(dataset: h5py.Dataset) -> Reader:
        return _reader(dataset.id, container, str(dataset.name), str(dataset.name)[1:])

    if isinstance(item, h5py.Dataset):
        return _alone(item, container, str(item.name), choice)
    datasets = {key: value for key, value in item.items() if isinstance(value, h5py.Dataset)}
    entries = [_entry(key, value.id, partial(reader, value)) for key, value in datasets.items()]
    return choose(entries, item.name, choice, coordinates=_group_coordinates(item, entries))
