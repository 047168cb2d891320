"""Finding the sets in which a ligand is bound, and its rate constants."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.display import number_text
from ..base.errors import InputError, listing, warn
from ..interop.structures import Structures
from ..kinetics.binding import CONSTANTS, MOLAR_IN_NM3, Binding, binding
from ..kinetics.rate_model import RateModel
from ..kinetics.systems import SystemKinetics
from ..molecules.residues import POLYMERS
from ..molecules.system import System
from .report.page import Page, attempt
from .step import Step, StudyOptions
from .structure_files import FramesByState

_FRAMES = 40  # of each set
_TOUCHING = 0.45  # nm between heavy atoms
_BOUND, _BULK = 0.1, 0.3  # shares of a set's frames in which the ligand touches nothing
_MINOR = 0.1  # of the most populated bound set
_SAME_CONCENTRATION = 2  # as a factor; the receptor takes up some of the box
_SAME_BOX = 1.15  # from the least volume to the largest


def _molecules(system: System) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
    """Return the heavy atoms of the receptor, and the name and those of each other molecule, among the kept atoms."""
    chemistry, kept = system.chemistry, system.atoms
    is_heavy, molecule = ~(chemistry.is_hydrogen | chemistry.is_site)[kept], chemistry.molecule[kept]
    of_receptor = molecule[np.isin(chemistry.kinds[chemistry.residue_of[kept]], POLYMERS)]
    is_receptor = np.isin(molecule, of_receptor if len(of_receptor) else np.bincount(molecule).argmax())
    others = [np.flatnonzero(is_heavy & (molecule == each)) for each in np.unique(molecule[is_heavy & ~is_receptor])]
    return np.flatnonzero(is_heavy & is_receptor), [(system.topology.atom(own[0]).residue.name, own) for own in others]


@dataclass(frozen=True, eq=False)
class _Contacts:
    """Of the ligand that leaves most in some set."""

    name: str
    free: np.ndarray  # by set
    volumes: np.ndarray

    @classmethod
    def of(cls, structures: Structures, draws: np.ndarray) -> "_Contacts":
        from scipy.spatial import KDTree

        receptor, ligands = _molecules(structures.system)
        frames, _ = replace(structures, makes_whole=True).read(draws[["run", "frame", "label"]].tolist())
        volumes = np.zeros(0) if frames.unitcell_lengths is None else frames.unitcell_volumes
        if not (ligands and len(receptor)):
            return cls("", np.zeros(0), volumes)
        trees = [KDTree(xyz[receptor]) for xyz in frames.xyz]
        sets, free = np.unique(draws["label"], return_inverse=True)[1], []
        for _, atoms in ligands:
            is_free = [tree.query(xyz[atoms])[0].min() > _TOUCHING for tree, xyz in zip(trees, frames.xyz, strict=True)]
            free.append(np.bincount(sets, is_free) / np.bincount(sets))
        leaving = [place for place, shares in enumerate(free) if shares.max() >= _BULK]
        best = max(leaving or [0], key=lambda place: np.ptp(free[place]))
        name = ligands[best][0]
        if leaving and (copies := Counter(own for own, _ in ligands)[name]) > 1:
            raise InputError(
                f"There are {copies} copies of {name}, and its rate constants need one ligand in the box. Use runs "
                "with one copy."
            )
        return cls(name, free[best], volumes)

    def check_bound(self, numbers: np.ndarray, bound: Sequence[int]) -> None:
        for number, share in zip(numbers.tolist(), self.free, strict=True):
            if number in bound and share >= _BULK:
                warn(f"Set {number} was named as bound, but {self.name} touches nothing in {share:.0%} of it.")


def _concentration(volumes: np.ndarray, given: StudyOptions) -> float:
    if len(volumes) and volumes.max() > _SAME_BOX * volumes.min():
        raise InputError(
            f"The boxes range from {volumes.min():.0f} to {volumes.max():.0f} nm³, so the ligand has no one "
            "concentration. Name the runs of each size with system=."
        )
    if given.concentration is None and not len(volumes):
        raise InputError("The runs have no box. Give that of the ligand, in M, as concentration=.")
    of_box = MOLAR_IN_NM3 / float(volumes.mean()) if len(volumes) else np.nan
    if given.concentration is not None and abs(np.log(given.concentration / of_box)) > np.log(_SAME_CONCENTRATION):
        warn(
            f"A concentration of {given.concentration:g} M was given, but one molecule in the box is {of_box:.3g} M. "
            "Check its unit, since k_on and ΔG° rest on it."
        )
    return given.concentration or of_box


@dataclass(frozen=True, eq=False)
class Ligand(Step):
    found: dict[str, Binding] = field(default_factory=dict)  # by system, on the shared sets
    remarks: dict[str, str] = field(default_factory=dict)
    calls: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: FramesByState, systems: Sequence[SystemKinetics], given: StudyOptions) -> "Ligand":
        step, is_asked = cls(), given.bound is not None or given.concentration is not None
        for system in systems:
            structures = sample.structures(system.name)
            has_ligand = structures is not None and bool(_molecules(structures.solute().system)[1])
            if system.sets is not None and (has_ligand or is_asked):
                with attempt("Binding" + f" in {system.name}" * bool(system.name)):
                    draws = sample.of_sets(system.name, _FRAMES, system.visited)
                    contacts = None if structures is None else _Contacts.of(structures.solute(), draws)
                    step._add(system, system.sets.fitted, contacts, given)
        return step

    def _add(self, system: SystemKinetics, model: RateModel, contacts: _Contacts | None, given: StudyOptions) -> None:
        numbers = np.flatnonzero(system.visited)
        if given.bound is not None:
            if contacts is not None and len(contacts.free) == len(numbers):
                contacts.check_bound(numbers, given.bound)
            if not set(given.bound) < set(numbers.tolist()):
                raise InputError(f"bound= must name some of the sets {listing(numbers.tolist())}, and not all.")
            is_bound, is_bulk, remark = np.isin(numbers, given.bound), ~np.isin(numbers, given.bound), ""
        elif contacts is None or not len(contacts.free):
            raise InputError("No ligand was found among any atoms. Name the sets in which it is bound with bound=.")
        elif len(contacts.free) != len(numbers):
            raise InputError("A set has no frames in which to look for the ligand. Use fewer sets, or give bound=.")
        else:
            is_bound, is_bulk = contacts.free <= _BOUND, contacts.free >= _BULK
            is_bound &= model.populations >= _MINOR * model.populations[is_bound].max(initial=0)
            shares = listing([f"{share:.0%} of set {i}" for i, share in zip(numbers, contacts.free, strict=True)], 20)
            remark = f"{contacts.name} is over {_TOUCHING} nm from the receptor in {shares}."
        if not (is_bound.any() and is_bulk.any()):
            self.remarks[system.name] = f"No sets tell bound from free, so there are no rate constants: {remark}"
            return
        concentration = _concentration(np.zeros(0) if contacts is None else contacts.volumes, given)
        bound, bulk = (np.flatnonzero(each).tolist() for each in (is_bound, is_bulk))
        found = binding(model, bound=bound, bulk=bulk, concentration=concentration)
        self.found[system.name] = replace(
            found, bound=tuple(numbers[bound].tolist()), bulk=tuple(numbers[bulk].tolist())
        )
        self.remarks[system.name] = remark
        own = np.argsort(np.argsort(-model.populations, kind="stable"))  # as the script's model numbers its sets
        self.calls[system.name] = (
            f"bound={own[bound].tolist()}, bulk={own[bulk].tolist()}, concentration={concentration!r}"
        )

    def script(self) -> list[str]:
        return [
            f"print(ks.binding({f'models[{name!r}]' if name else 'sets'}, {call}))" for name, call in self.calls.items()
        ]

    def methods(self) -> str:
        if not self.found:
            return ""
        concentrations = listing([f"{number_text(1000 * each.concentration, 3)} mM" for each in self.found.values()])
        return (
            f"Rate constants of binding are reciprocal mean first-passage times between the bulk and the bound sets, "
            f"at a ligand concentration of {concentrations}. The standard free energy refers to 1 M."
        )

    def answer(self, page: Page) -> None:
        if self.remarks:
            page.heading("Binding")
        for name, remark in self.remarks.items():
            of_system = f"{name}: " * bool(name)
            if (found := self.found.get(name)) is None:
                page.paragraph(of_system + remark)
                continue
            k_on, k_off, energy = (row.text for row in found.estimates.only(*CONSTANTS))
            figures = f"k_on is {k_on} per M and s, k_off {k_off} per s, and ΔG° {energy} kT."
            page.finding(of_system + (f"Binding is unresolved, since {found.doubt}" if found.doubt else figures))
            page.facts({of_system + key: text for key, text in found.circumstances().items()})
            if remark:
                page.note(remark)
