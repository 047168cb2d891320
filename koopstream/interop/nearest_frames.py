"""The frames at given values of a coordinate, as a structure file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ..base import files
from ..base.errors import InputError, listing, warn
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..engine.batch import Batch, PairRuns
from ..engine.options import StreamOptions, documents_run_options
from ..engine.passes.averages import Tally, stream
from ..engine.passes.draws import places_in
from ..engine.passes.setup import per_frame
from .structures import Frame, Structures

_NEAR = 0.05  # of the range of the coordinate


@dataclass(frozen=True, eq=False)
class _Candidates:
    """The frames at both ends of a coordinate, and enough beside each wanted value that each can have its own."""

    wanted: np.ndarray
    values: np.ndarray  # in rising order; ties are in random order, so that they come from all over the data
    places: np.ndarray

    @classmethod
    def of(cls, wanted: np.ndarray, values: np.ndarray, places: np.ndarray) -> _Candidates:
        order, n = np.lexsort((places["priority"], values)), len(wanted)
        middles, edges = np.searchsorted(values[order], wanted), np.zeros(len(values) + 1, int)
        np.add.at(edges, np.maximum(middles - n, 0), 1)
        np.add.at(edges, np.minimum(middles + n, len(values)), -1)
        is_kept = np.cumsum(edges[:-1]) > 0
        is_kept[:1] = is_kept[-1:] = True
        return cls(wanted, values[order[is_kept]], places[order[is_kept]])

    def __add__(self, other: _Candidates) -> _Candidates:
        return _Candidates.of(self.wanted, np.r_[self.values, other.values], np.r_[self.places, other.places])

    def nearest(self) -> np.ndarray:
        """Return another candidate for each value, while they last. The best matches choose first."""
        chosen, is_taken = np.zeros(len(self.wanted), int), np.zeros(len(self.values), bool)
        for index in np.argsort([np.abs(self.values - value).min() for value in self.wanted], kind="stable"):
            is_taken &= not is_taken.all()
            chosen[index] = np.where(is_taken, np.inf, np.abs(self.values - self.wanted[index])).argmin()
            is_taken[chosen[index]] = True
        return chosen


@documents_run_options()
def save_frames(
    data: DataLike,
    coordinate: Any,
    values: Sequence[float],
    path: files.PathLike,
    *,
    overwrite: bool = False,
    **options: Unpack[StreamOptions],
) -> list[Frame]:
    """Save a different frame near each of `values`, and return which frames those are. It warns if none is near.

    Several molecules in a periodic box keep their cell and their orientation, so a run can start from them. Any other
    frames are fitted onto the first, and have no cell.

    Parameters
    ----------
    data : Trajectories
        MD files, as opened with `features=`. All the atoms of `select=` are saved, as whole molecules.
    coordinate : function of frames, or data of the same lengths
        One value for each frame, such as `model.transform(data, dim=1)` or a committor.
    values : list of float
        The values of the coordinate to look for. Of a committor, `[0.5] * 20` gives a sample of the transition state.
    path : path
        In any format that mdtraj writes, such as .pdb.
    overwrite : bool
        Replace the file if it exists.

    Returns
    -------
    list of Frame
        One for each value, in the order of the file.
    """
    data, wanted = as_trajectories(data), np.ravel(values).astype(float)
    target, structures = files.output_path(path, data.source.paths()), Structures.of(data, "save_frames")
    if not len(wanted) or not np.isfinite(wanted).all():
        raise InputError(f"values must be one or more finite numbers; got {values!r}.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass overwrite=True to replace it.")

    def candidates(batch: Batch, runs: PairRuns, _: np.ndarray) -> _Candidates:
        values = runs.at_earlier(batch.values("coordinate"))[:, 0].astype(float)
        return _Candidates.of(wanted, values, runs.at_earlier(places_in(batch, 0)))

    extras = {"coordinate": per_frame(coordinate, data, "coordinate", 1)}
    found = stream(data, extras, Tally([0], candidates), "Searching", options)["sum/0"]
    if not len(found.values):
        raise InputError("The coordinate is not finite in any frame. Check it.")
    chosen = found.nearest()
    if (far := np.flatnonzero(np.abs(found.values[chosen] - wanted) > _NEAR * np.ptp(found.values))).size:
        misses = [f"{found.values[chosen[index]]:.3g} for {wanted[index]:.3g}" for index in far]
        warn(f"Too few frames are near the values asked for, so the file has {listing(misses)}. Add runs there.")
    places = found.places[chosen]
    frames, saved = structures.read(zip(places["run"], places["frame"], found.values[chosen], strict=True))
    structures.fit_if_harmless(frames, by_backbone=False)
    structures.write(frames, saved, target)
    return saved
