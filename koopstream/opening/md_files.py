"""Opening MD files: their topology, their features, and the atoms that those need."""

import os

from ..base.errors import InputError
from ..features.featurizer import FeaturesLike, Featurizer
from ..formats.file import File
from ..formats.md.reader import MdReader
from ..formats.md.topologies import TopologyLike, find_topology, load_structure
from ..formats.table import Holds, format_of, open_as
from ..molecules.selections import Selection
from ..molecules.system import System
from .restarts import check_even


class MdOpener:
    """The topology is loaded, and the features resolved, when the first MD file is met."""

    def __init__(self, top: "TopologyLike | None", select: Selection | None, features: "FeaturesLike | None") -> None:
        self._top, self._select, self._features = top, select, features
        self._featurizer: Featurizer | None = None

    @property
    def featurizer(self) -> Featurizer:
        if self._featurizer is None:
            raise InputError("top=, select= and features= are for MD files. For arrays, use columns= or map().")
        return self._featurizer

    def open(self, file: File) -> MdReader:
        """Return a reader of just the atoms that the features use."""
        row = format_of(file, Holds.ATOMS)
        if row.holds is not Holds.ATOMS:
            raise InputError(
                f"top=, select= and features= are for MD files, and {file.name} is none. Use columns= or map()."
            )
        if self._featurizer is None:
            self._featurizer = Featurizer(self._features, self._load_system(file))
        system = self._featurizer.system
        file.topology = system.whole
        (reader,) = open_as(row, file)
        assert isinstance(reader, MdReader)
        if reader.length and reader.n_atoms != system.n_stored:
            raise InputError(
                f"{reader.name} has {reader.n_atoms:,} atoms, but the topology {system.name} has "
                f"{system.n_stored:,}. Give top= a topology of just the atoms that were saved."
            )
        reader = reader.of_atoms(self._featurizer.atoms)
        if not file.choice.ignore_time:
            check_even(reader)
        return reader

    def _load_system(self, first: File) -> System:
        top = find_topology(os.path.abspath(first.name), first.name) if self._top is None else self._top
        name = os.fspath(top) if isinstance(top, str | os.PathLike) else "given as top="
        return System.of(load_structure(top), self._select, name)
