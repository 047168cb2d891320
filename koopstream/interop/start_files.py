"""Frames from which new runs can start: whole, solvated, unrotated and with their box."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..base.errors import warn
from ..data.features.featurizer import featurizing_layer
from ..data.trajectories import Trajectories
from ..io.md.reader import MdReader
from .structures import Structures, stored_place

HEADER = ("structure", "file", "frame", "state")
_OF_GROMACS = (".gro", ".tpr", ".top")


def write_starts(
    data: Trajectories, starts: np.ndarray, folder: Path, ending: str | None = None
) -> list[Sequence[object]]:
    """Write a file for each row of `Draws.frames`, if the data has atoms, and return a row of `HEADER` for each."""
    places = [stored_place(data, run, frame) for run, frame in starts[["run", "frame"]].tolist()]
    names = [""] * len(places)
    by_topology: dict[int, list[int]] = {}
    for number, (reader, _) in enumerate(places):
        if featurizing_layer(data.source) is not None and isinstance(reader, MdReader):
            by_topology.setdefault(id(reader.structure), []).append(number)
    for numbers in by_topology.values():
        first, _ = places[numbers[0]]
        assert isinstance(first, MdReader)
        structures = Structures.of(data, "starts", int(starts["run"][numbers[0]])).solvated(first)
        frames, origins = structures.read(starts[numbers][["run", "frame", "label"]].tolist())
        if frames.unitcell_lengths is not None and structures.system.chemistry.is_solute.all():
            warn("The runs have a box and no solvent. If they were stripped, take the starts from the full files.")
        own_ending = ending or ("gro" if structures.system.name.endswith(_OF_GROMACS) else "pdb")
        for place, number in enumerate(numbers):
            names[number] = f"start-{number}.{own_ending}"
            structures.write(frames.slice(place, copy=False), origins[place : place + 1], folder / names[number])
    rows = zip(names, places, starts["label"].tolist(), strict=True)
    return [(name, reader.name, frame, state) for name, (reader, frame), state in rows]
