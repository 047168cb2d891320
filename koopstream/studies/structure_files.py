"""The last step: structures of each set, and frames from which to start the next runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..base import files
from ..base.errors import InputError, listing
from ..engine.passes.draws import Draws, first_of_each
from ..engine.passes.starts import rare_labels, starts_among
from ..interop.set_samples import write_sets
from ..interop.start_files import HEADER, write_starts
from ..interop.structures import Structures
from ..kinetics.systems import SystemKinetics
from .features import Features
from .report.page import Page, attempt
from .report.tables import Table, file_names, write_text
from .set_features import Partition, weights_of
from .step import Step

_IN_SET, _STARTS = 10, 10
_FOR_CARTOON = 12  # residues
_COLOURS = ("tv_blue", "orange", "forest", "firebrick", "purple", "brown", "pink", "gray50", "olive", "cyan")


def sets_seen(system: SystemKinetics) -> np.ndarray:
    """Mark the sets of a system's rate model, or else those in which it has frames."""
    return system.visited if system.visited.any() or system.landscape is None else system.landscape.shares > 0


@dataclass(frozen=True, eq=False)
class FramesByState:
    """Frames of each state, by system."""

    features: Features
    draws: Mapping[str, Draws]
    partition: Partition
    seed: int

    def structures(self, system: str) -> Structures | None:
        if self.features.ledger is None:
            return None
        return Structures.of(self.features.opened, "A study", int(self.draws[system].frames["run"].min()))

    def of_sets(self, system: str, n: int, visited: np.ndarray | None = None) -> np.ndarray:
        """Draw up to `n` frames of each set as they come at equilibrium, with the set as their label."""
        frames, random = self.draws[system].frames.copy(), np.random.default_rng(self.seed)
        weights = weights_of(frames["label"], self.partition.stationary)
        frames["label"] = self.partition.sets[frames["label"]]
        with np.errstate(divide="ignore"):
            frames["priority"] = np.argsort(np.argsort(random.exponential(size=len(frames)) / weights))
        sets = range(self.partition.n_sets) if visited is None else np.flatnonzero(visited)
        return first_of_each(frames[np.isin(frames["label"], sets)], n)


def _overlay(set_of_file: Mapping[str, int], n_residues: int) -> str:
    """Return a PyMOL script for some files, whose names are plain."""
    core, lines = (
        "name CA" if n_residues >= 3 else "all",
        ["# Overlays the sets. In this folder, run: pymol overlay.pml"],
    )
    objects = {name.replace("-", "_"): name for name in set_of_file}
    lines += [f"load {name}.pdb, {own}" for own, name in objects.items()]
    lines.append("remove solvent or inorganic or hydrogens")
    first = next(iter(objects))
    for own, name in objects.items():
        lines += [f"intra_fit {own} and {core}", f"color {_COLOURS[set_of_file[name] % len(_COLOURS)]}, {own}"]
        if own != first:
            lines.append(f"align {own} and {core}, {first} and {core}, mobile_state=1, target_state=1")
    lines += ["as cartoon" if n_residues >= _FOR_CARTOON else "as sticks", "show sticks, organic", "set all_states, on"]
    return "\n".join([*lines, "bg_color white", f"orient {first}", "zoom all", ""])


@dataclass(frozen=True, eq=False)
class StructureFiles(Step):
    sample: FramesByState
    visited: Mapping[str, np.ndarray]  # the sets of each system, where it has not all
    is_resolved: bool

    def write(self, folder: Path) -> None:
        features = self.sample.features
        with attempt("The sample of structures"):
            if features.ledger is not None and self.sample.partition.n_sets:
                self._write_sets(folder / "structures")
        with attempt("The list of starts"):
            self._write_starts(folder / "starts")
        with attempt("Every structure"):
            if changed := features.changed_runs():
                files.remove(folder / "structures")
                files.remove(folder / "starts")
                raise InputError(f"{listing(changed)} changed after it was featurised. Run the study again.")

    def _write_sets(self, folder: Path) -> None:
        sample, written, n_residues = self.sample, dict[str, int](), 0
        with files.writing(folder):
            folder.mkdir()
        for system, stem in zip(sample.draws, file_names(list(sample.draws)), strict=True):
            structures, draws = sample.structures(system), sample.of_sets(system, _IN_SET, self.visited.get(system))
            if structures is None or not len(draws):
                continue
            names = {number: f"set-{number}" + f"-{stem}" * bool(stem) for number in np.unique(draws["label"]).tolist()}
            leaves = sample.features.opened.source.leaves()
            has_one_topology = len({id(getattr(leaf, "structure", None)) for leaf in leaves}) <= 1
            paths = {number: folder / f"{name}.pdb" for number, name in names.items()}
            write_sets(structures if has_one_topology else structures.solute(), draws, paths.__getitem__)
            written |= {name: number for number, name in names.items()}
            n_residues = len(structures.system.topology.select("name CA and element C"))
        if written:
            write_text(folder / "overlay.pml", _overlay(written, n_residues))

    def _write_starts(self, folder: Path) -> None:
        sample = self.sample
        starts = [starts_among(each, rare_labels(each, _STARTS, sample.seed)) for each in sample.draws.values()]
        with files.writing(folder):
            folder.mkdir()
        Table("starts", HEADER, write_starts(sample.features.opened, np.concatenate(starts), folder)).write(folder)

    def answer(self, page: Page) -> None:
        if not self.is_resolved:
            page.heading("What to do next")
            page.finding("For the next round of runs, starts/ has frames from the states that were visited least.")
