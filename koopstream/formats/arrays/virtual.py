"""Checking that an HDF5 virtual dataset has a source for every value."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING

from ...base.errors import InputError

if TYPE_CHECKING:
    import h5py


def _find_file(dataset: "h5py.Dataset", file_name: str) -> str | None:
    """Look where HDF5 looks for a source file."""
    folder = os.path.dirname(os.path.abspath(dataset.file.filename))
    prefixes = [part.replace("${ORIGIN}", folder) for part in os.environ.get("HDF5_VDS_PREFIX", "").split(":") if part]
    relative = os.path.basename(file_name) if os.path.isabs(file_name) else file_name
    candidates = [file_name] * os.path.isabs(file_name) + [os.path.join(p, relative) for p in (*prefixes, folder, ".")]
    return next((candidate for candidate in candidates if os.path.isfile(candidate)), None)


def check_sources(
    dataset: "h5py.Dataset", name: str, cure: str, check_source: Callable[["h5py.Dataset", str], None]
) -> None:
    import h5py

    shapes: dict[tuple[str, str], tuple[int, ...]] = {}
    covered = 0
    for mapping in dataset.virtual_sources():
        key, label = (mapping.file_name, mapping.dset_name), f"{mapping.file_name}:{mapping.dset_name}"
        if key not in shapes:
            with ExitStack() as stack:
                path = None if mapping.file_name == "." else _find_file(dataset, mapping.file_name)
                file = dataset.file if mapping.file_name == "." else path and stack.enter_context(h5py.File(path, "r"))
                source = file.get(mapping.dset_name) if file else None
                if not isinstance(source, h5py.Dataset):
                    raise InputError(f"{name} is a virtual dataset whose source {label} is missing. {cure}")
                check_source(source, f"{label}, a source of {name},")
                shapes[key] = source.shape
        needed = mapping.vspace.get_select_npoints()
        if mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL:
            enough = h5py.h5s.create_simple(shapes[key]).get_select_npoints() >= needed
        else:
            enough = all(
                last < size for last, size in zip(mapping.src_space.get_select_bounds()[1], shapes[key], strict=False)
            )
        if not enough:
            raise InputError(f"{name} is a virtual dataset whose source {label} is shorter than it expects. {cure}")
        covered += needed
    if covered < dataset.size:
        raise InputError(
            f"{name} is a virtual dataset with {dataset.size - covered:,} values that have no source. {cure}"
        )
