"""What kind of thing a residue is, under the names that force fields give it, and what we call it and its atoms."""

import enum
import re
from collections import Counter
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import mdtraj
    from mdtraj.core.topology import Residue


class Kind(enum.IntEnum):
    PROTEIN = enum.auto()
    NUCLEIC = enum.auto()
    OTHER = enum.auto()  # ligands, cofactors, sugars, and whatever else belongs to the solute
    WATER = enum.auto()
    ION = enum.auto()
    LIPID = enum.auto()
    COSOLVENT = enum.auto()


POLYMERS = (Kind.PROTEIN, Kind.NUCLEIC)
SOLUTE = (*POLYMERS, Kind.OTHER)

# Protonation states and the like, by the standard residue whose bonds they have.
_VARIANTS = {
    "ARG": "ARN ARGN AR0",
    "ASN": "ASN1",
    "ASP": "ASH ASPH ASPP AS4 ASP1",
    "CYS": "CYX CYM CYS1 CYS2 CYSH CYSD CYN",
    "GLN": "QLN",
    "GLU": "GLH GLUH GLUP GL4",
    "HIS": "HID HIE HIP HSD HSE HSP HSH HISA HISB HISD HISE HISH HISP HIS1",
    "LYS": "LYN LYP LSN LYSH LYSN",
    "NH2": "NHE",
    "NME": "NMA NAC CT3",
    "TYR": "TYM",
}
_STANDARD = "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS MET PHE PRO SER THR TRP TYR VAL ACE NME NH2"
_AMINO_ACIDS = {name: name for name in _STANDARD.split()}
_AMINO_ACIDS |= {name: parent for parent, names in _VARIANTS.items() for name in names.split()}
# What CHARMM and GROMACS call the atoms that the PDB names otherwise.
_IN_AMINO_ACIDS = {"HN": "H", "OT1": "O", "OC1": "O", "O1": "O", "OT2": "OXT", "OC2": "OXT", "O2": "OXT"}
_IN_NUCLEOTIDES = {"O1P": "OP1", "O2P": "OP2", "C5M": "C7"}
_NUCLEOTIDE = re.compile(r"(?:R|(D))?([ACGUT])[35N]?")
_CHARMM_NUCLEOTIDES = {"ADE": "A", "CYT": "C", "GUA": "G", "THY": "DT", "URA": "U"}
_WATER = re.compile(
    r"HOH|H2O|HHO|OHH|OH2|DOD|D2O|WAT|SOL|TIP[2-5]?[PS]?|TIP4[DE]|T[345][PE]|TP[345E]|SPC[EF]?|SPF|OPC3?|OP3|FB[34]"
    r"|SWM[46]|HO[45]|W|W[FN]|[PST]W|WT4|WLS"
)
_ION = re.compile(
    r"(LI|NA|K|RB|CS|BE|MG|CA|SR|BA|ZN|CU|FE|MN|CO|NI|CD|HG|AL|F|CL|BR|I)[123]?[+-]*[123]?"
    r"|LIT|SOD|POT|RUB|CES|CAL|BAR|CLA|IOD|ION|CIO|IB[+]?|IP|IM|NAW|CLW|KW"
)
_LIPID = re.compile(
    r"(D[ABDEFGILMNOPRSTUVXY]|P[AEGILNOQRSUVY]|S[ADLO]|[LOY]P|[LY]O)P[ACEGIS]\d*"  # two tails and a head group
    r"|POP|DPP|DOP|DMP|DLP|DSP|SOP"  # the same, cut to the three letters of a PDB file
    r"|CHL1?|CHOL|CHSD|ERG|ERGO|SITO|STIG|[PSNLOAB]SM|D[PBX]SM|P[OGN]SM|CER\d*|T[OMLY]CL\d?|CDL\d?|POP[123]|SAPI\d*"
    r"|PA|PC|PE|PS|PGR|PH-|OL|MY|LAL|ST|DHA|SA|SPM"  # AMBER makes a lipid of three residues
    r"|DPC|FOS\d*|SDS|LMN|LMNG|BDDM|BOG"  # detergents
)
# Those of the names that ligands have too: SPM is also spermine, and DAPI a dye.
_LIPID_OR_LIGAND = re.compile(r"POP|DPP|DOP|DMP|DLP|DSP|SOP|DAPI|PA|PC|PE|PS|PGR|OL|MY|LAL|ST|DHA|SA|SPM")
_SUGAR = re.compile(r"NAG|NDG|MAN|BMA|GAL|GLC|BGC|FUC|SIA|[AB](GLC|MAN|GAL|FUC|NE5).*|[0-9P-Z][A-Za-z][ABDU]")
_COPIES_OF_A_SOLVENT = 32  # beside a protein or nucleic acid, so many of one small molecule are no ligand


@lru_cache(1024)
def standard_name(name: str) -> str | None:
    """Return the standard amino acid or nucleotide of which a residue is a form: ASP for ASH, or DA for DA5."""
    name = name.upper()
    terminal = name[1:] if len(name) > 3 and name[0] in "NC" else ""  # AMBER's NALA and CALA
    if found := _AMINO_ACIDS.get(name) or _AMINO_ACIDS.get(terminal):
        return found
    if name in _CHARMM_NUCLEOTIDES:
        return _CHARMM_NUCLEOTIDES[name]
    if match := _NUCLEOTIDE.fullmatch(name):
        return "DT" if match[2] == "T" else (match[1] or "") + match[2]
    return None


def plain_atom_name(name: str) -> str:
    """Older files write O3* for O3'."""
    return name.replace("*", "'")


def standard_atom_name(residue_name: str, name: str) -> str:
    """Return the PDB's name for an atom of a standard residue, as mdtraj's parsers give it."""
    if (standard := standard_name(residue_name)) is None:
        return name
    if (standard, name) == ("ILE", "CD"):
        return "CD1"
    return (_IN_AMINO_ACIDS if standard in _AMINO_ACIDS else _IN_NUCLEOTIDES).get(name, name)


def _kind(residue: "Residue") -> Kind:
    name, atoms = residue.name.upper(), {plain_atom_name(atom.name) for atom in residue.atoms}
    is_namesake = (name == "I" and "P" in atoms) or (name == "CO" and len(atoms) == 2)  # inosine, carbon monoxide
    if residue.n_atoms <= 2 and _ION.fullmatch(name) and not is_namesake:
        return Kind.ION
    if {"N", "CA", "C"} <= atoms and atoms & {"O", "OT1", "OC1", "O1"}:
        return Kind.PROTEIN
    if (_WATER.fullmatch(name) and residue.n_atoms <= 7) or _is_made_like_water(residue):
        return Kind.WATER
    if _LIPID.fullmatch(name) and atoms != {"CA"}:
        return Kind.LIPID
    standard = standard_name(name)
    if residue.is_protein or standard in _AMINO_ACIDS:
        return Kind.PROTEIN
    if standard is not None or {"P", "O5'", "C5'", "C4'", "C3'", "O3'"} <= atoms:
        return Kind.NUCLEIC
    return Kind.OTHER


def _is_made_like_water(residue: "Residue") -> bool:
    """An oxygen and two hydrogens, and perhaps the massless sites of a four- or five-point model."""
    letters = sorted(atom.name[:1].upper() for atom in residue.atoms) if 3 <= residue.n_atoms <= 6 else []
    return [letter for letter in letters if letter not in "MELD"] == ["H", "H", "O"]


def _are_ligands(named_as_lipids: "list[Residue]", copies: Counter[str]) -> bool:
    """Where nothing but a doubtful name speaks for a membrane: there are few copies, and no phosphate."""
    return all(
        _LIPID_OR_LIGAND.fullmatch(residue.name.upper())
        and copies[residue.name] < _COPIES_OF_A_SOLVENT
        and not any(atom.name.upper().startswith("P") for atom in residue.atoms)
        for residue in named_as_lipids
    )


def residue_kinds(topology: "mdtraj.Topology") -> np.ndarray:
    """Return the `Kind` of each residue. Residues of one name are of one kind, as the first of them shows."""
    names = [residue.name for residue in topology.residues]
    examples = {residue.name: residue for residue in reversed(list(topology.residues))}
    by_name = {name: _kind(residue) for name, residue in examples.items()}
    lipids = [examples[name] for name, kind in by_name.items() if kind is Kind.LIPID]
    if _are_ligands(lipids, Counter(names)):
        by_name |= {residue.name: Kind.OTHER for residue in lipids}
    if any(kind in POLYMERS for kind in by_name.values()):
        for name, copies in Counter(names).items():
            if by_name[name] is Kind.OTHER and copies >= _COPIES_OF_A_SOLVENT and not _SUGAR.fullmatch(name):
                by_name[name] = Kind.COSOLVENT
    return np.array([by_name[name] for name in names], np.int64)


def residue_names(topology: "mdtraj.Topology") -> list[str]:
    """Name residues like "ALA2", adding the chain and then the position where that is not unique."""
    residues = list(topology.residues)
    names = [f"{residue.name}{residue.resSeq}" for residue in residues]
    for suffix in (lambda r: f":{r.chain.chain_id or r.chain.index}", lambda r: f"#{r.index}"):
        seen = Counter(names)
        names = [name + suffix(r) if seen[name] > 1 else name for name, r in zip(names, residues, strict=True)]
    return names


def atom_names(topology: "mdtraj.Topology") -> list[str]:
    residues = residue_names(topology)
    return [f"{residues[atom.residue.index]}-{atom.name}" for atom in topology.atoms]
