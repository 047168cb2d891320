"""Which topology each run has, and the features that several systems share."""

import os
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

from ..base.errors import InputError, counted
from ..features.featurizer import Featurizer
from ..features.shared import SharedFeaturizer
from ..formats.md.common_atoms import CommonAtomsReader
from ..formats.md.reader import MdReader
from ..formats.reader import Reader
from ..formats.structures import TopologyLike
from .md_files import MdOpener
from .runs import Run, is_path

TopologiesLike: TypeAlias = "TopologyLike | Sequence[TopologyLike]"


class Systems:
    """One `MdOpener` for each distinct topology."""

    def __init__(self, top: "TopologiesLike | None", opener_for: Callable[["TopologyLike | None"], MdOpener]) -> None:
        tops = list(top) if isinstance(top, list | tuple) else [top]
        if not tops:
            raise InputError("top= is an empty list. Give a topology, or one for each input.")
        by_key: dict[Hashable, MdOpener] = {}
        self._given: list[MdOpener] = []
        for one in tops:
            key = os.path.realpath(os.path.expanduser(one)) if is_path(one) else id(one)
            if key not in by_key:
                by_key[key] = opener_for(one)  # type: ignore[arg-type]
            self._given.append(by_key[key])
        self._shared: SharedFeaturizer | None = None

    @property
    def featurizer(self) -> Featurizer:
        return self._shared or self._given[0].featurizer

    def openers(self, runs: Sequence[Run]) -> list[MdOpener]:
        """Return the opener of each run. The topologies go with the items of the input, or else with its runs."""
        given, n_items = self._given, 1 + max((item for run in runs for item in run.items), default=-1)
        if len(given) == 1:
            return given * len(runs)
        if len(given) == n_items:
            for run in runs:
                if len({given[item] for item in run.items}) > 1:
                    raise InputError(f"The parts of {run.members[0]} are given unlike topologies. Give them one.")
            return [given[run.items[0]] for run in runs]
        if len(given) == len(runs):
            return given
        raise InputError(
            f"top= has {len(given):,} topologies, for {counted(n_items, 'input')} with {counted(len(runs), 'run')}. "
            "Give one topology, one for each input (such as a glob for each system), or one for each run."
        )

    def on_common_atoms(self, opened: Sequence[tuple[MdOpener, Reader]]) -> list[Reader]:
        """Return readers whose rows all suit `featurizer`. Each comes with the opener that made it."""
        openers = list(dict.fromkeys(opener for opener, _ in opened))
        if openers[0].length_unit is not None and not any(opener.has_arrays for opener in openers):
            raise InputError("length_unit= is for plain arrays of coordinates. MD files have their own; leave it out.")
        if len(openers) == 1:
            return [reader for _, reader in opened]
        self._shared = SharedFeaturizer([opener.featurizer for opener in openers])
        places = dict(zip(openers, self._shared.places_in_systems, strict=True))
        readers: list[Reader] = []
        for opener, reader in opened:
            own = opener.featurizer
            for leaf in reader.leaves():
                assert isinstance(leaf, MdReader)
                leaf.structure = leaf.structure or own.system.structure
            readers.append(CommonAtomsReader(reader, places[opener], own.system.chemistry.box_rule, own.joining))
        return readers
