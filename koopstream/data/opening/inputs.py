"""From whatever a user passes to one reader for each trajectory."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...base import files
from ...base.errors import InputError
from ...base.machine import thread_count
from ...base.teams import in_order
from ...io.arrays.dask_arrays import DaskReader
from ...io.arrays.hdf5 import from_h5py_object
from ...io.arrays.layout import arrange
from ...io.arrays.memory import ArrayReader, Sliceable, open_arrays
from ...io.arrays.xarray_objects import from_xarray_object
from ...io.arrays.zarr_arrays import from_zarr_object
from ...io.bundles import unbundled
from ...io.file import Choice, File
from ...io.formats import FORMATS, Holds, format_of, open_as
from ...io.md.mdanalysis import UniverseReader
from ...io.md.memory import MdtrajReader
from ...io.md.reader import MdReader
from ...io.reader import Reader
from ...io.scans import Scan
from ...io.spliced import SplicedReader
from ...io.tables.data_frames import open_data_frame
from ...io.tables.rows import Table
from ..trajectories import Trajectories, Trajectory
from .checks import check_not_lagged_copies, check_one_temperature, first_listings
from .md_files import MdOpener
from .parts import join, numbered_parts, warn_of_gaps
from .paths import Run, is_list, is_path, paths_in, runs_of
from .systems import Systems, name_systems

if TYPE_CHECKING:
    import distributed

_SCANNERS = {ending: row.scan for row in FORMATS if row.scan is not None for ending in row.endings}
_FEWEST_THREADS = 4  # a scan mostly waits for the file system
_TASKS_PER_THREAD = 8
# A path, folder, glob or URL; an array or a library's own object; `Trajectories`; or a list of those.
DataLike: TypeAlias = files.PathLike | Trajectories | Trajectory | Sliceable | Iterable[Any]
_NO_INPUT = "There are no files or arrays to read: the input is empty."


def _scan_each(jobs: Sequence[tuple[Callable[[File], Scan], File]]) -> list[Scan]:
    found = []
    for scan, file in jobs:
        try:
            found.append(scan(file))
        except (InputError, OSError):  # opening it will say so, in its turn
            continue
    return found


def scan_all(files: Sequence[File], client: "distributed.Client | None") -> dict[int, Scan]:
    """Return, by key, the scans of the files that need one and have none."""
    unknown = [file for file in files if file.ending in _SCANNERS and file.known_scan() is None]
    jobs = [(_SCANNERS[file.ending], File(file.path)) for file in unknown]
    if len(jobs) < 2:
        return {}
    threads = max(_FEWEST_THREADS, thread_count() if client is None else sum(client.nthreads().values()))
    n_tasks = min(len(jobs), threads * _TASKS_PER_THREAD)
    tasks = [jobs[first::n_tasks] for first in range(n_tasks)]
    if client is None:
        results = list(in_order(_scan_each, tasks, threads))
    else:
        results = client.gather(client.map(_scan_each, tasks, pure=False))
    return {scan.key: scan for result in results for scan in result}


def readers_of(
    inputs: Any,
    choice: Choice,
    parts: str | None,
    systems: Systems | None,
    client: "distributed.Client | None",
    names: str | Sequence[str] | None,
) -> list[Reader]:
    """Open the items of one call. `systems` is None unless atoms are expected."""
    inputs = _runs_apart(inputs)
    if not choice.keeps_copies:
        check_not_lagged_copies(inputs)
    items = list(inputs) if is_list(inputs) else [inputs]
    if not items:
        raise InputError(_NO_INPUT)
    most_axes = 1 if choice.layout == "trajectories" else 2
    gaps: list[tuple[str, str]] = []
    if systems is not None:
        runs = runs_of(items, parts)
        openers = systems.openers(runs)
        scans = scan_all([File(path, choice) for path in paths_in(runs)], client)
        choice = replace(choice, scans={**choice.scans, **scans})
        by_run = [Inputs(choice, opener, gaps).readers(run) for run, opener in zip(runs, openers, strict=True)]
        found = systems.on_common_atoms(
            [(opener, reader) for opener, readers in zip(openers, by_run, strict=True) for reader in readers]
        )
        if choice.datasets is None and all(is_path(item) for item in items):
            check_one_temperature(found)
    elif parts is None and names is None and _are_plain_arrays(items, most_axes):
        found = open_arrays(items)
    else:
        runs = runs_of(items, parts)
        by_run = [Inputs(choice, None, gaps).readers(run) for run in runs]
        found = [reader for readers in by_run for reader in readers]
    if not found:
        raise InputError(_NO_INPUT)
    if names is not None:
        item_of_run = [run.items[0] for run, own in zip(runs, by_run, strict=True) for _ in unbundled(own)]
        name_systems(found := unbundled(found), item_of_run, len(items), names)
    warn_of_gaps(gaps)
    if choice.keeps_copies or not any(reader.path for reader in found):
        return found
    return [found[place] for place in first_listings(found)]


@dataclass(frozen=True)
class Inputs:
    """Opens runs. `md_opener` is None unless atoms are expected."""

    choice: Choice
    md_opener: MdOpener | None
    gaps: list[tuple[str, str]]  # collects the files on both sides of each missing part

    def readers(self, run: Run) -> list[Reader]:
        name = f"array {run.items[0]}"
        if run.parts is not None:
            return self._in_parts(run.members, run.parts)
        if not run.is_listed:
            return self._item(run.members[0], name)
        rule = "An inner list is one trajectory split over files"
        opened = [self._one_run(member, name, rule) for member in run.members]
        if not self.choice.keeps_copies:
            check_not_lagged_copies(run.members)
            opened = [opened[place] for place in first_listings([readers[0] for readers in opened])]
        return join(opened, self.choice.ignore_time)

    def _in_parts(self, paths: Sequence[str], pattern: str) -> list[Reader]:
        """Join each stretch of parts in which none is missing."""
        stretches: list[list[list[Reader]]] = []
        last = None
        for part in numbered_parts(paths, pattern):
            readers = self._one_run(part.path, part.path, "parts= joins files that each hold one trajectory")
            if not any(reader.length for reader in readers):  # its frames may be yet to come
                continue
            if last is None or part.number != last.number + 1:
                stretches.append([])
                if last is not None:
                    self.gaps.append((last.path, part.path))
            stretches[-1].append(readers)
            last = part
        if not stretches:  # the last of its empty parts stands for a run with no frames yet
            return readers
        return [reader for stretch in stretches for reader in join(stretch, self.choice.ignore_time, keep_first=True)]

    def _one_run(self, item: object, name: str, rule: str) -> list[Reader]:
        readers = unbundled(self._item(item, name))
        if len(readers) > 1 and not _is_cut_at_jumps(readers[0]):
            raise InputError(
                f"{rule}, but {readers[0].name} is one of {len(readers)} in its file. Choose one with datasets=, "
                "or use a flat list."
            )
        return readers

    def _item(self, item: Any, name: str) -> list[Reader]:
        if isinstance(item, str):
            return self._file(File(item, self.choice))
        library = type(item).__module__.partition(".")[0]
        if library in ("mdtraj", "MDAnalysis"):
            return self._md_object(item, name.replace("array", "trajectory"))
        if self.md_opener is None:
            return self._arrays(item, name, library)
        if library == "h5py":
            return self.md_opener.of_h5py_object(item, self.choice)
        if isinstance(item, Trajectories | Trajectory) or library in ("pandas", "polars"):
            raise InputError("top=, select= and features= are for MD files. For features, use columns=.")
        return self.md_opener.of_arrays(self._arrays(item, name, library), self.choice)

    def _arrays(self, item: Any, name: str, library: str) -> list[Reader]:
        if isinstance(item, Trajectories):
            return [trajectory.as_reader() for trajectory in item]
        if isinstance(item, Trajectory):
            return [item.as_reader()]
        if library == "zarr" and hasattr(item, "store"):
            return from_zarr_object(item, name, self.choice)
        if library == "h5py":
            return from_h5py_object(item, self.choice)
        if library in ("pandas", "polars") and type(item).__name__ in ("DataFrame", "Series"):
            return open_data_frame(item, name, self.choice)
        if library == "xarray" and type(item).__name__ in ("DataArray", "Dataset"):
            return from_xarray_object(item, name, self.choice)
        if library == "pandas" or isinstance(item, list | tuple | range):
            return arrange(ArrayReader(_as_array(item, name), name), self.choice)
        if hasattr(item, "shape") and hasattr(item, "dtype") and library != "scipy":
            if not all(isinstance(size, int | np.integer) for size in item.shape):
                raise InputError(f"{name} has an unknown shape. For a Dask array, call compute_chunk_sizes() first.")
            return arrange((DaskReader if library == "dask" else ArrayReader)(item, name), self.choice)
        raise InputError(
            f"Cannot read frames from a {type(item).__name__}. Pass a path, a glob, an array, or a list of those."
        )

    def _md_object(self, item: Any, name: str) -> list[Reader]:
        if self.md_opener is None:
            raise InputError(
                f"A {type(item).__name__} holds atoms, so it needs features=. Pass koopstream.open(it, "
                "features='torsions'), or an array of its features."
            )
        if hasattr(item, "xyz"):
            return self.md_opener.runs_in(MdtrajReader(item, name), self.choice)
        if hasattr(item, "atoms") and hasattr(item, "universe"):
            return self.md_opener.runs_in(UniverseReader(item, name), self.choice)
        raise InputError(f"Cannot read frames from a {type(item).__name__}. Pass a Trajectory, Universe or AtomGroup.")

    def _file(self, file: File) -> list[Reader]:
        if self.md_opener is not None:
            return self.md_opener.open(file)
        row = format_of(file, Holds.FEATURES)
        if row.holds is Holds.ATOMS:
            raise InputError(
                f"{file.name} is an MD file, which needs features=, such as features='torsions', and top=."
            )
        return open_as(row, file)


def _are_plain_arrays(items: Sequence[Any], most_axes: int) -> bool:
    return set(map(type, items)) == {np.ndarray} and max(map(attrgetter("ndim"), items)) <= most_axes


def _is_cut_at_jumps(reader: Reader) -> bool:
    """Tell whether a file gave several runs because its time jumps. Those are in order."""
    return isinstance(reader, SplicedReader) and isinstance(reader.locate(0)[0], Table | MdReader)


def _runs_apart(inputs: Any) -> Any:
    """Turn runs of unequal length into a list of arrays: an array of arrays, or lists of whole numbers."""
    if isinstance(inputs, np.ndarray) and inputs.dtype == object and inputs.ndim == 1:
        if all(isinstance(run, np.ndarray | list) for run in inputs):
            return [np.asarray(run) for run in inputs]
    if isinstance(inputs, list | tuple) and all(isinstance(run, list | tuple) for run in inputs):
        is_ragged = len({len(run) for run in inputs}) > 1
        if is_ragged and all(isinstance(label, int | np.integer) for run in inputs for label in run):
            return [np.array(run, np.int64) for run in inputs]
    return inputs


def _as_array(values: ArrayLike, name: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(
            f"{name} has rows of unequal length. For several trajectories, pass a list of arrays."
        ) from error
