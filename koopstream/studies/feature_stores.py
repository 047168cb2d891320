"""Copies of frames that a study reads many times. Each frame of a run is featurised once."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..base.errors import collecting_warnings
from ..base.facts import NO_FACTS
from ..base.files import PathLike
from ..data.opening import open
from ..data.opening.inputs import DataLike
from ..data.sources import Stored
from ..data.trajectories import Trajectories
from ..data.views import Gridded
from ..engine.options import Run, StreamOptions
from ..engine.passes.featurize import finish_interrupted, interrupted, write_features
from ..engine.passes.held_features import HeldFeatures, held_features, made_like
from ..engine.runner import StoreMismatch
from ..io.arrays.sinks import labels_of_store
from ..io.bundles import unbundled
from .feature_sets import resolution_for
from .folder import Folder
from .last_call import LastCall


def numbered_stores(folder: Folder) -> list[Path]:
    """Return the files that are named as its feature stores are, the latest first."""
    paths = [path for path in (folder.path / "features").glob("*.h5") if re.fullmatch(r"\d+\.h5", path.name)]
    return sorted(paths, key=lambda path: -int(path.stem))


def _next_store(folder: Folder) -> Path:
    number = max((int(path.stem) + 1 for path in numbered_stores(folder)), default=0)
    return folder.path / "features" / f"{number}.h5"


def feature_store(data: Trajectories, folder: Folder, overwrite: bool, has_sets: bool, options: StreamOptions) -> Path:
    """Return the one store that holds just these frames. A new one takes what it can from those before it."""
    earlier: list[HeldFeatures] = []
    if not overwrite:
        with suppress(StoreMismatch):
            finish_interrupted(_next_store(folder), data, options)
        earlier = [held for path in numbered_stores(folder) if (held := held_features(path, data, Run(**options)))]
    if earlier and earlier[0].is_current(data) and earlier[0].path == numbered_stores(folder)[0]:
        earlier[0].keep_stamps()
        return earlier[0].path
    return write_features(
        data, _next_store(folder), options, overwrite=True, earlier=earlier, is_read_by_columns=has_sets
    )


def on_grid(data: Trajectories) -> Trajectories | None:
    """Return the features as a study rounds them, if it does."""
    resolution = resolution_for(data)
    return None if resolution is None else data.with_source(Gridded(data.source, resolution))


def stored_features(data: Trajectories, folder: PathLike) -> Trajectories | None:
    """Return the frames from the folder of a study, if it holds them all."""
    for path in numbered_stores(Folder(Path(folder), {})):
        for version in filter(None, (on_grid(data), data)):
            if (held := held_features(path, version, Run())) and held.is_current(version):
                return as_copy_of(data, path)
    return None


def has_float_store(data: Trajectories, folder: Folder) -> bool:
    """Tell whether the folder holds these features as they are, on no grid."""
    return any(made_like(path, data) for path in numbered_stores(folder))


def remove_outdated(folder: Folder, current: Path | None) -> None:
    for path in numbered_stores(folder):
        with suppress(Exception):  # it is no store of ours, or too damaged to tell
            if path != current and labels_of_store(path).origin is not None:
                path.unlink()


def as_copy_of(data: Trajectories, frames: DataLike) -> Trajectories:
    """Open a copy of the frames of `data`, and give it all else that is known of those runs."""
    source = data.source
    with collecting_warnings(mute=True):
        readers = open(frames).source.readers.holders
    if source.branching or source.facts() != NO_FACTS or any(reader.path for reader in readers):
        readers = unbundled(readers)  # a bundle cannot hold those of each run
        for run, reader in enumerate(readers):
            reader.lineage, reader.facts = source.readers[run].lineage, source.facts([run])
    clock = data.clock
    return Trajectories(
        Stored(readers), clock.dt if data.dt or clock.dt != 1 else None, clock.unit, unchecked=data.unchecked
    )


def stored_copy(data: Trajectories, folder: Folder, name: str, options: StreamOptions) -> Trajectories:
    """Return the frames from a store of the folder, which is made again if they have changed."""

    def write(path: Path, anew: bool) -> Path:
        if path.exists() and (held := held_features(path, data, Run(**options))) and held.is_current(data):
            held.keep_stamps()
            return path
        return write_features(data, path, options, overwrite=anew or interrupted(path) is None)

    with collecting_warnings(mute=True):  # of the lineages of a weighted ensemble, which the copy gets back
        return as_copy_of(data, folder.kept(name, write))


def fits_in_memory(data: Trajectories, options: StreamOptions) -> bool:
    return int(data.source.lengths.sum()) * data.source.frame_bytes <= Run(**options).memory // 4


def cached(data: Trajectories, options: StreamOptions) -> Trajectories:
    """Return frames that will be read many times from memory, if they fit."""
    return as_copy_of(data, data.load()) if fits_in_memory(data, options) else data


def remembered(data: Trajectories, name: str, last_call: LastCall, options: StreamOptions) -> Trajectories:
    """Return frames from memory, or else from a store. A call that repeats this one has them without reading `data`."""
    if not fits_in_memory(data, options):
        return stored_copy(data, last_call.folder, f"{name}.h5", options)
    frames = last_call.found(name, lambda: np.concatenate(data.load()))
    return as_copy_of(data, np.split(frames, np.cumsum(data.lengths)[:-1]))
