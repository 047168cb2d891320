"""The folder of a study: its guard, its feature stores, and stores that are kept for as long as they fit."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..base import files
from ..base.errors import InputError, noting
from ..data.functions import agree
from ..data.spans import Spans
from ..data.trajectories import Trajectories, source_of, view_clock
from ..engine.options import Run, StreamOptions
from ..engine.runner import OtherJob
from ..formats.handles import files_kept_open
from ..moments.record import SAME_AS_FLOAT64, SAME_OUTPUT
from ..opening import open
from ..passes.featurize import featurize

INDEX = "study.json"  # marks the folder as a study's, and lists the runs in each feature store
Made = TypeVar("Made")


def write_text(path: Path, text: str) -> None:
    with files.replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")


@contextmanager
def held(path: files.PathLike, data: Trajectories, overwrite: bool) -> Iterator[Path]:
    """Make the folder if need be, and keep other studies out of it."""
    folder = files.output_path(path, source_of(data).paths())
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{path} is a file, and a study needs a folder. Choose another name.")
    has_other_files = folder.exists() and any(not item.name.startswith(".") for item in folder.iterdir())
    if has_other_files and not (folder / INDEX).exists() and not overwrite:
        raise InputError(f"{path} holds files, and no study. Choose another folder, or pass overwrite=True.")
    with files.writing(folder):
        folder.mkdir(exist_ok=True)
    with files.locked(folder / INDEX):
        if overwrite or not (folder / INDEX).exists():
            _write_index(folder, {})
        for name in ("features", "stores"):
            (folder / name).mkdir(exist_ok=True)
        yield folder


def kept(make: Callable[[bool], Made]) -> Made:
    """Resume or grow a store, or else make it again, since it follows from the inputs. `make` takes overwrite."""
    try:
        return make(False)
    except OtherJob:
        return make(True)


def written(data: Trajectories, path: Path, options: StreamOptions) -> Trajectories:
    """Return the frames from a store, which is kept or resumed if it holds the same."""
    run = Run(**options)
    write = partial(featurize, data, path, threads=run.threads, memory=run.memory, progress=run.progress)
    try:
        write()
    except InputError as error:
        if not isinstance(error, OtherJob) and not path.exists():
            raise
        write(overwrite=True)
    return open(path)


def at_hand(data: Trajectories, spare: Path | None, options: StreamOptions) -> Trajectories:
    """Return frames that will be read many times from memory if they fit, and else from the store `spare`."""
    source, clock = source_of(data), view_clock(data)
    if source.branching:  # a copy would lose the lineages
        return data
    with noting(mute=True):
        if int(source.lengths.sum()) * source.frame_bytes <= Run(**options).memory // 4:
            return open(data.load(), dt=_dt_of(data), unit=clock.unit)
        return data if spare is None else written(data, spare, options)


def _dt_of(data: Trajectories) -> float | None:
    """Return the time between these frames, unless time is counted in them."""
    clock = view_clock(data)
    return clock.dt if data.dt or clock.dt != 1 else None


def _write_index(folder: Path, runs_by_store: dict[str, list[str]]) -> None:
    write_text(folder / INDEX, json.dumps({"version": 1, "features": runs_by_store}, indent=1))


def _read_index(folder: Path) -> dict[str, list[str]]:
    try:
        runs_by_store = json.loads((folder / INDEX).read_text())["features"]
        return {f"{int(name.removesuffix('.h5'))}.h5": list(runs) for name, runs in runs_by_store.items()}
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{folder / INDEX} is damaged. Start the study again with overwrite=True.") from None


@dataclass(frozen=True)
class Featurized:
    data: Trajectories
    runs: list[int]  # for each of its trajectories, the one among the inputs
    stores: list[Path]
    kept: list[int] | None  # those of the stores' trajectories that are in use, unless all are


def _same_run(data: Trajectories, run: int, stored: Trajectories, place: int) -> bool:
    ours, theirs = source_of(data), source_of(stored)
    length = int(ours.lengths[run])
    if length != theirs.lengths[place]:
        return False
    frames = np.unique([0, length // 2, length - 1])[:length]
    found, expected = theirs.read(Spans.of(place, frames, frames + 1)), ours.read(Spans.of(run, frames, frames + 1))
    return agree(found, expected, SAME_AS_FLOAT64, SAME_OUTPUT)


def featurized(data: Trajectories, folder: Path, options: StreamOptions) -> Featurized:
    """Featurise only the runs that are new or have changed, into one more store."""
    index, number_of = _read_index(folder), {name: run for run, name in enumerate(data.names)}
    stores: dict[str, Trajectories] = {}
    homes: dict[int, tuple[str, int]] = {}  # of each run: its store, and its place there

    def take(name: str) -> None:
        stores[name] = stored = open(folder / "features" / name)
        if stored.feature_names == data.feature_names and len(stored) == len(index[name]):
            with files_kept_open:
                for place, run in enumerate(number_of.get(run_name, -1) for run_name in index[name]):
                    if run >= 0 and run not in homes and _same_run(data, run, stored, place):
                        homes[run] = name, place

    for name, run_names in index.items():
        path = folder / "features" / name
        if not path.exists() and all(run_name in number_of for run_name in run_names):  # it was interrupted
            written(data[[number_of[run_name] for run_name in run_names]], path, options)
        if path.exists():
            take(name)
    if new := [run for run in range(len(data)) if run not in homes]:
        name, names = f"{len(index)}.h5", data.names
        index[name] = [names[run] for run in new]
        _write_index(folder, index)
        stores[name] = written(data[new], folder / "features" / name, options)
        homes |= {run: (name, place) for place, run in enumerate(new)}

    used = [name for name in stores if name in {home for home, _ in homes.values()}]
    firsts = dict(zip(used, np.cumsum([0, *(len(stores[name]) for name in used)]).tolist(), strict=False))
    by_place = dict(sorted((firsts[name] + place, run) for run, (name, place) in homes.items()))
    paths = [folder / "features" / name for name in used]
    with noting(mute=True):  # a run that grew is in two stores, and only the longer is kept
        everything = open(paths, dt=_dt_of(data), unit=view_clock(data).unit)
    is_all = len(by_place) == len(everything)
    return Featurized(everything[list(by_place)], list(by_place.values()), paths, None if is_all else list(by_place))
