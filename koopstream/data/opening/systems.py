"""Which topology each run has, and the features that several systems share."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ...base.errors import InputError, counted
from ...io.md.common_atoms import CommonAtomsReader
from ...io.md.reader import MdReader
from ...io.reader import Reader
from ...io.structures import TopologyLike
from ...molecules.system import System
from ..features.featurizer import Featurizer
from ..features.shared import SharedFeaturizer
from .md_files import MdOpener, name_of_topology
from .paths import Run, is_path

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
            "Give one topology, one for each input (such as a quoted pattern for each system), or one for each run."
        )

    def on_common_atoms(self, opened: Sequence[tuple[MdOpener, Reader]]) -> list[Reader]:
        """Return readers whose rows all suit `featurizer`. Each comes with the opener that made it."""
        openers = list(dict.fromkeys(opener for opener, _ in opened))
        if openers[0].length_unit is not None and not any(opener.has_arrays for opener in openers):
            raise InputError(
                "length_unit= is for plain arrays of coordinates. MD files have their own, or Å; leave it out."
            )
        if len(openers) == 1:
            return [reader for _, reader in opened]
        self._shared = SharedFeaturizer([opener.featurizer for opener in openers], openers[0].checks_atoms)
        places = dict(zip(openers, self._shared.places_in_systems, strict=True))
        names = dict(zip(openers, _distinct_names([opener.featurizer.system for opener in openers]), strict=True))
        readers: list[Reader] = []
        for opener, reader in opened:
            reader.facts = replace(reader.facts, system_names=(names[opener],))
            own = opener.featurizer
            for leaf in reader.leaves():
                assert isinstance(leaf, MdReader)
                leaf.structure = leaf.structure or own.system.structure
            readers.append(CommonAtomsReader(reader, places[opener], own.system.chemistry.box_rule, own.joining))
        return readers


def _distinct_names(systems: Sequence[System]) -> list[str]:
    """Take the names of the topologies' files, or of their folders if those tell more systems apart."""
    by_file = [name_of_topology(system.name) for system in systems]
    by_folder = [os.path.basename(os.path.dirname(os.path.abspath(system.name))) for system in systems]
    return by_folder if len(set(by_folder)) > len(set(by_file)) else by_file


def name_systems(readers: Sequence[Reader], item_of_run: Sequence[int], n_items: int, names: object) -> None:
    """Give the runs the names of `system=`, which go with the items of the input, or else with its runs."""
    listed = [names] if isinstance(names, str) else names
    if not isinstance(listed, list | tuple | np.ndarray) or not all(isinstance(name, str) and name for name in listed):
        raise InputError(f"system takes a name or a list of names, such as ['wt', 'K2A']; got {names!r}.")
    if len(listed) in (1, n_items):
        listed = [listed[item if len(listed) > 1 else 0] for item in item_of_run]
    if len(listed) != len(readers):
        raise InputError(
            f"system= has {counted(len(listed), 'name')}, for {counted(n_items, 'input')} with "
            f"{counted(len(readers), 'run')}. Give one name, one for each input, or one for each run."
        )
    for reader, name in zip(readers, map(str, listed), strict=True):
        reader.facts = replace(reader.facts, systems=(f"named {name}",), system_names=(name,))
