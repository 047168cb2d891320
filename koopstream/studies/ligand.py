"""Finding the sets in which a ligand is bound, and its rate constants."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.display import number_text
from ..base.errors import InputError, counted, listing
from ..base.facts import Doubt
from ..interop.structures import Structures
from ..kinetics.binding import CONSTANTS, MOLAR_IN_NM3, Binding, binding
from ..kinetics.systems import SystemKinetics
from ..molecules.residues import POLYMERS
from ..molecules.system import System
from .report.page import Page, attempt
from .step import Step, StudyOptions
from .structure_files import FramesByState, sets_seen
from .survey import Survey

_FRAMES = 40  # of each set
_TOUCHING = 0.45  # nm between heavy atoms
_BOUND, _BULK = 0.1, 0.3  # shares of a set's frames in which the ligand touches nothing
_MINOR = 0.1  # of the most populated bound set
_SAME_CONCENTRATION = 2  # as a factor; the receptor takes up some of the box
_IF_MEANT = "if that is meant, koopstream.binding on the study's sets in Python"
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

    def doubt_of_bound(self, numbers: np.ndarray, bound: Sequence[int]) -> Doubt | None:
        for number, share in zip(numbers.tolist(), self.free, strict=True):
            if number in bound and share >= _BULK:
                reason = f"set {number} was named as bound, but {self.name} touches nothing in {share:.0%} of it"
                return Doubt(reason, f"other sets in bound=; or, {_IF_MEANT}")
        return None


def _concentration(volumes: np.ndarray, given: StudyOptions) -> tuple[float, Doubt | None]:
    if len(volumes) and volumes.max() > _SAME_BOX * volumes.min():
        raise InputError(
            f"The boxes range from {volumes.min():.0f} to {volumes.max():.0f} nm³, so the ligand has no one "
            "concentration. Name the runs of each size with system=."
        )
    if given.concentration is None and not len(volumes):
        raise InputError("The runs have no box. Give that of the ligand, in M, as concentration=.")
    of_box = MOLAR_IN_NM3 / float(volumes.mean()) if len(volumes) else np.nan
    if given.concentration is not None and abs(np.log(given.concentration / of_box)) > np.log(_SAME_CONCENTRATION):
        reason = (
            f"a concentration of {given.concentration:g} M was given, but one molecule in the box is {of_box:.3g} M"
        )
        return given.concentration, Doubt(reason, f"leaving it out, or giving it in M; or, {_IF_MEANT}")
    return given.concentration or of_box, None


def _withheld(found: Binding, doubt: Doubt) -> Binding:
    intervals = {f"{name}_interval": (np.nan, np.nan) for name in CONSTANTS}
    return found.withholding(**dict.fromkeys(CONSTANTS, np.nan), **intervals, doubt=doubt)


def _without_constants(volumes: np.ndarray, given: StudyOptions, doubt: Doubt | None) -> Binding:
    concentration, unknown = np.nan, (np.nan, np.nan)
    with suppress(InputError):
        concentration = _concentration(volumes, given)[0]
    return Binding(np.nan, np.nan, np.nan, unknown, unknown, unknown, np.nan, np.nan, (), (), concentration, doubt)


@dataclass(frozen=True, eq=False)
class Ligand(Step):
    found: dict[str, Binding] = field(default_factory=dict)  # by system, on the shared sets
    remarks: dict[str, str] = field(default_factory=dict)
    events: dict[str, tuple[float, float]] = field(default_factory=dict)  # on and off
    calls: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        sample: FramesByState,
        systems: Sequence[SystemKinetics],
        surveys: Mapping[str, Survey],
        given: StudyOptions,
    ) -> "Ligand":
        step, is_asked = cls(), given.bound is not None or given.concentration is not None
        for system in systems:
            structures = sample.structures(system.name)
            has_ligand = structures is not None and bool(_molecules(structures.solute().system)[1])
            if sets_seen(system).sum() > 1 and (has_ligand or is_asked):
                with attempt("Binding" + f" in {system.name}" * bool(system.name)):
                    draws = sample.of_sets(system.name, _FRAMES, sets_seen(system))
                    contacts = None if structures is None else _Contacts.of(structures.solute(), draws)
                    step._add(system, surveys[system.name], contacts, given)
        return step

    def _add(self, system: SystemKinetics, survey: Survey, contacts: _Contacts | None, given: StudyOptions) -> None:
        numbers, model, doubt = np.flatnonzero(sets_seen(system)), system.sets and system.sets.fitted, None
        sizes = survey.shares[numbers] if model is None or system.doubt_of_sets else model.populations
        if given.bound is not None:
            if contacts is not None and len(contacts.free) == len(numbers):
                doubt = contacts.doubt_of_bound(numbers, given.bound)
            if not set(given.bound) < set(numbers.tolist()):
                raise InputError(f"bound= must name some of the sets {listing(numbers.tolist())}, and not all.")
            is_bound, is_bulk, remark = np.isin(numbers, given.bound), ~np.isin(numbers, given.bound), ""
        elif contacts is None or not len(contacts.free):
            raise InputError("No ligand was found among any atoms. Name the sets in which it is bound with bound=.")
        elif len(contacts.free) != len(numbers):
            raise InputError("A set has no frames in which to look for the ligand. Use fewer sets, or give bound=.")
        else:
            is_bound, is_bulk = contacts.free <= _BOUND, contacts.free >= _BULK
            is_bound &= sizes >= _MINOR * sizes[is_bound].max(initial=0)
            shares = listing([f"{share:.0%} of set {i}" for i, share in zip(numbers, contacts.free, strict=True)], 20)
            remark = f"{contacts.name} is over {_TOUCHING} nm from the receptor in {shares}."
        if not (is_bound.any() and is_bulk.any()):
            self.remarks[system.name] = f"No sets tell bound from free, so there are no rate constants: {remark}"
            return
        side = np.full(len(survey.shares), -1)
        side[numbers[is_bulk]], side[numbers[is_bound]] = 0, 1
        (_, n_on), (n_off, _) = survey.events_between(side)[0].tolist()
        self.remarks[system.name], self.events[system.name] = remark, (n_on, n_off)
        volumes = np.zeros(0) if contacts is None else contacts.volumes
        if model is None:
            no_rates = system.doubt_of_sets or (system.landscape.doubt if system.landscape else None)
            found = _without_constants(volumes, given, no_rates)
        else:
            concentration, of_concentration = _concentration(volumes, given)
            found = binding(
                model,
                bound=np.flatnonzero(is_bound).tolist(),
                bulk=np.flatnonzero(is_bulk).tolist(),
                concentration=concentration,
            )
            if doubt := doubt or of_concentration:
                found = _withheld(found, doubt)
            # The script's model numbers its sets by population, unless they were listed.
            own = (
                np.arange(len(numbers))
                if isinstance(given.sets, list)
                else np.argsort(np.argsort(-model.populations, kind="stable"))
            )
            self.calls[system.name] = f"bound={own[is_bound].tolist()}, bulk={own[is_bulk].tolist()}, {concentration=}"
        bound, bulk = (tuple(numbers[each].tolist()) for each in (is_bound, is_bulk))
        self.found[system.name] = replace(found, bound=bound, bulk=bulk, n_on=n_on, n_off=n_off)

    def script(self) -> list[str]:
        return [
            f"print(ks.binding({f'models[{name!r}]' if name else 'sets'}, {call}))" for name, call in self.calls.items()
        ]

    def methods(self) -> str:
        if not (quoted := [each for each in self.found.values() if not np.isnan(each.k_on)]):
            return ""
        concentrations = listing([f"{number_text(1000 * each.concentration, 3)} mM" for each in quoted])
        return (
            f"Rate constants of binding are reciprocal mean first-passage times between the bulk and the bound sets, "
            f"at a ligand concentration of {concentrations}. The standard free energy refers to 1 M."
        )

    def answer(self, page: Page) -> None:
        if self.remarks:
            page.heading("Binding")
        for name, remark in self.remarks.items():
            of_system = f"{name}: " * bool(name)
            n_on, n_off = self.events.get(name, (np.nan, np.nan))
            if not np.isnan(n_on):
                on, off = (counted(int(count), "time") for count in (n_on, n_off))
                page.finding(f"{of_system}The ligand binds {on}, and leaves {off}.")
            if (found := self.found.get(name)) is None:
                if remark:
                    page.paragraph(of_system + remark)
                continue
            k_on, k_off, energy = (row.text for row in found.estimates.only(*CONSTANTS))
            figures = f"k_on is {k_on} per M and s, k_off {k_off} per s, and ΔG° {energy} kT."
            page.finding(of_system + (f"Binding is unresolved, since {found.doubt}" if found.doubt else figures))
            page.facts({of_system + key: text for key, text in found.circumstances().items()})
            if remark:
                page.note(remark)
