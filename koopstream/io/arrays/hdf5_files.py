"""Opening HDF5 files, and what their datasets share."""

import contextlib
import errno
import os
import time
from collections.abc import Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.errors import InputError
from .. import raw

if TYPE_CHECKING:
    import h5py

MISSING_CURE = "Restore it, or pass allow_missing=True if the fill value is meant there."


def open_file(path: str, name: str) -> "h5py.File":
    """Open for reading, waiting a little for a writer and doing without locks where there are none."""
    import h5py

    options: dict[str, bool] = {}
    for pause in (0.0, 0.1, 0.4, 1.5, None):
        try:
            return h5py.File(path, "r", **options)
        except OSError as error:
            busy = error.errno == errno.EAGAIN or "already open for write" in str(error)
            if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524) and not options:
                options = {"locking": False}
            elif busy and pause is not None:
                with contextlib.suppress(OSError):
                    return h5py.File(path, "r", swmr=True)
                time.sleep(pause)
            elif busy:
                raise InputError(f"{name} is held by a program that writes it. Wait, or read a copy.") from error
            elif error.errno in (errno.EMFILE, errno.ENFILE):
                raise InputError(f"Cannot read {name}: too many open files. Raise `ulimit -n`.") from error
            else:
                raise InputError(f"Cannot read {name} as HDF5 ({error}). Copy or write it again.") from error
    raise AssertionError("unreachable")


@contextlib.contextmanager
def translating_hdf5_errors(name: str) -> Iterator[None]:
    """Turn a failure into a message. h5py raises errors of any kind for what is damaged, or not where it belongs."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"{name} is damaged, or not laid out as its format requires ({type(error).__name__}: {error}). Copy or "
            "write it again."
        ) from error


class Container:
    """What all the datasets of an open file share. h5py's low-level calls keep thousands of them cheap."""

    def __init__(self, item: "h5py.HLObject", path: str, allow_missing: bool) -> None:
        """`path` is empty for a file that only its h5py object reaches."""
        from h5py import h5f

        file = item.file.id
        self.path, self.allow_missing, self.number = path, allow_missing, file.fileno
        self.version = raw.version(path) if path else (0, 0)
        self.at_rest = file.get_intent() == h5f.ACC_RDONLY and not file.get_create_plist().get_userblock()

    def is_plain(self, dataset: "h5py.h5d.DatasetID", dtype: np.dtype) -> bool:
        """Tell whether the bytes at a dataset's offsets in this file are just what NumPy would hold."""
        return self.at_rest and dataset.get_type().equal(type_of(dtype))


def check_link(root: "h5py.Group", key: str, name: str) -> None:
    """Refuse a broken link on the way to something optional, which would look as if it were absent."""
    item = root
    for part in key.split("/"):
        if not hasattr(item, "keys") or part not in item:
            return
        if (item := item.get(part)) is None:
            raise InputError(f"{name}:{key} is behind a link to something missing. Restore its target.")


def path_of(file: "h5py.File") -> str:
    """Return the path that leads to an open file, or nothing if its name no longer does."""
    with contextlib.suppress(OSError):
        if file.driver == "sec2" and os.path.samestat(os.fstat(file.id.get_vfd_handle()), os.stat(file.filename)):
            return str(os.path.realpath(file.filename))
    return ""


@cache
def type_of(dtype: np.dtype) -> "h5py.h5t.TypeID":
    from h5py import h5t

    return h5t.py_create(dtype, logical=True)


def converted(values: np.ndarray, stored: "h5py.h5t.TypeID", dtype: np.dtype) -> np.ndarray:
    """Convert as HDF5 does, which clips where NumPy would wrap around. The result is flat."""
    from h5py import h5t

    count = values.nbytes // stored.get_size()
    buffer = np.empty(max(values.nbytes, count * dtype.itemsize), np.uint8)
    buffer[: values.nbytes] = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    h5t.convert(stored, type_of(dtype), count, buffer)
    return buffer[: count * dtype.itemsize].view(dtype)


def read_as_stored(dataset: "h5py.Dataset", region: Sequence[tuple[int, int]]) -> np.ndarray:
    """Read in the file's own type, since HDF5 cannot convert the bit fields in which PyTables keeps booleans."""
    from h5py import h5s

    stored, space = dataset.id.get_type(), dataset.id.get_space()
    if dataset.dtype.hasobject or dataset.dtype.itemsize != stored.get_size():
        raise ValueError("its type has no fixed size")
    values = np.empty([stop - start for start, stop in region], dataset.dtype)
    if values.size:
        space.select_hyperslab(tuple(start for start, _ in region), values.shape)
        dataset.id.read(h5s.create_simple(values.shape), space, values, stored)
    return values


def attributes_of(node: "h5py.h5d.DatasetID | h5py.h5g.GroupID", keys: tuple[str, ...]) -> dict[str, Any]:
    """Return those of some attributes that a dataset or group has. h5py's `get` is slow for one that it lacks."""
    import h5py

    if not h5py.h5a.get_num_attrs(node):
        return {}
    return {key: h5py.HLObject(node).attrs[key] for key in keys if h5py.h5a.exists(node, key.encode())}
