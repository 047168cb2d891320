"""A sample of the frames in each set, as structure files."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Unpack

import numpy as np

from ..base import files
from ..base.errors import InputError
from ..base.options import check_choice, check_integer, check_seed
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..engine.options import StreamOptions, documents_run_options
from ..engine.passes.draws import draw_frames
from ..engine.passes.setup import PerFrame, per_frame
from .structures import Frame, Structures

_MOST_SETS = 10_000
_FORMATS = ("pdb", "gro", "xtc", "dcd", "trr", "nc", "h5")
_WITHOUT_NAMES = ("xtc", "dcd", "trr", "nc")
_TOPOLOGY = "set-topology.pdb"


def write_sets(
    structures: Structures, draws: np.ndarray, path_of: Callable[[int], Path], topology: Path | None = None
) -> list[list[Frame]]:
    """Write the frames of each label to a file, all fitted onto one where that does no harm.

    `topology` gets the first frame, for formats that name no atoms.
    """
    frames, origins = structures.read(draws[["run", "frame", "label"]].tolist())
    structures.fit_if_harmless(frames, by_backbone=True)
    if topology is not None:
        structures.write(frames.slice(0, copy=False), origins[:1], topology)
    saved = []
    for label in range(draws["label"].max() + 1):
        members = np.flatnonzero(draws["label"] == label)
        saved.append([origins[member] for member in members])
        if len(members):
            structures.write(frames.slice(members, copy=False), saved[-1], path_of(label))
    return saved


def _earlier_files(folder: Path) -> list[Path]:
    ours = re.compile(rf"set-\d+\.({'|'.join(_FORMATS)})|{re.escape(_TOPOLOGY)}")
    return sorted(path for path in folder.glob("set-*") if ours.fullmatch(path.name))


@documents_run_options()
def save_sets(
    data: DataLike,
    sets_of_frames: PerFrame,
    folder: files.PathLike,
    *,
    n: int = 10,
    seed: int = 0,
    format: str = "pdb",
    overwrite: bool = False,
    **options: Unpack[StreamOptions],
) -> list[list[Frame]]:
    """Save a uniform sample of the frames in each set, as `set-0.pdb`, `set-1.pdb` and so on.

    All frames are fitted onto one, by the backbone or else by the features' atoms. Several molecules in a periodic box
    are not fitted, so that they keep their cell.

    Parameters
    ----------
    data : Trajectories
        MD files, as opened with `features=`. All the atoms of `select=` are saved, as whole molecules. With several
        topologies, each must have those atoms, which get the names that they have in the first run.
    sets_of_frames : function of frames, or data of the same lengths
        The set of each frame, from 0; −1 or NaN for none.
    folder : path
        It is made if need be.
    n : int
        The number of frames for each set, or all of a set that has fewer.
    seed : int
        For the sample, which does not depend on the threads or the memory.
    format : {"pdb", "gro", "xtc", "dcd", "trr", "nc", "h5"}
        The ending of the files. XTC, DCD, TRR and NetCDF name no atoms, so they get a `set-topology.pdb` beside them.
    overwrite : bool
        Replace or remove the files of sets that the folder already holds, in any of these formats.

    Returns
    -------
    list of lists of Frame
        For each set up to the last that occurs, the frames in its file. A set without frames gets no file.
    """
    data, n, seed = as_trajectories(data), check_integer("n", n), check_seed(seed)
    check_choice("format", format, _FORMATS)
    structures, target = Structures.of(data, "save_sets"), files.output_path(folder, data.source.paths())
    if target.exists() and not target.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the structures.")
    if (earlier := _earlier_files(target)) and not overwrite:
        raise InputError(f"{earlier[0]} already exists. Choose another folder, or pass overwrite=True to replace it.")

    labels = {"sets_of_frames": per_frame(sets_of_frames, data, "sets_of_frames", 1)}
    draws = draw_frames(data, labels, n, seed, options, from_features=callable(sets_of_frames)).frames
    if not len(draws):
        raise InputError("No frame is in any set: sets_of_frames gave only -1 or NaN. Check the states and the sets.")
    if (last := draws["label"].max()) >= _MOST_SETS:
        raise InputError(f"sets_of_frames has {last:,}. It takes whole numbers from 0 to {_MOST_SETS - 1:,}.")
    with files.writing(target):
        target.mkdir(exist_ok=True)
    paths = {label: target / f"set-{label}.{format}" for label in draws["label"].tolist()}
    topology = target / _TOPOLOGY if format in _WITHOUT_NAMES else None
    saved = write_sets(structures, draws, paths.__getitem__, topology)
    with files.writing(target):
        for path in set(earlier) - {*paths.values(), topology}:
            path.unlink(missing_ok=True)  # it would pass for a set of this call
    return saved
