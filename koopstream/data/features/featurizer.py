"""Turning the `features=` option into one function of MD frames."""

import ast
import math
import shlex
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError
from ...molecules.frames import Frames
from ...molecules.system import System
from ...molecules.torsions import SIDE_CHAIN, TORSIONS
from ...molecules.whole import Joining
from ..functions import Builtin, apply
from ..sources import Source
from ..views import Mapped
from .angles import Angles, Dihedrals, Torsions
from .distances import DRID, Contacts, Distances, ResidueDistances
from .feature import NO_ATOMS, Columns, Definition, Feature, digest
from .fitted import RMSD, Coordinates

if TYPE_CHECKING:
    import mdtraj

_OneFeature: TypeAlias = "str | Feature | Callable[[mdtraj.Trajectory], ArrayLike]"
FeaturesLike: TypeAlias = "_OneFeature | Sequence[_OneFeature]"
NAMED: dict[str, Callable[..., Feature]] = {
    "torsions": Torsions,
    "sidechain-torsions": partial(Torsions, kinds=SIDE_CHAIN),
    "dihedrals": Dihedrals,
    "angles": Angles,
    "distances": Distances,
    "residue-distances": ResidueDistances,
    "contacts": Contacts,
    "coordinates": Coordinates,
    "rmsd": RMSD,
    "drid": DRID,
}


def _parse(text: str) -> list[Feature]:
    """Read "torsions,distances" or "contacts other='resname LIG' cutoff=0.5"."""
    usage = f"The named features are {', '.join(NAMED)}; options follow as in \"contacts other='resname LIG'\"."
    try:
        words = text.replace(",", " ").split() if "=" not in text else shlex.split(text)
        recipes: list[tuple[str, dict[str, Any]]] = []
        for word in words:
            key, has_value, value = word.partition("=")
            if has_value:
                recipes[-1][1][key] = _literal(value)
            else:
                recipes.append((word.replace("_", "-"), {}))
        return [NAMED[name](**options) for name, options in recipes]
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"features={text!r} is not understood ({error}). {usage}") from error


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text.capitalize() if text in ("true", "false") else text)
    except (ValueError, SyntaxError):
        return text


class _UserColumns(Columns):
    """A user's function of an `mdtraj.Trajectory`; its width is known once it has been called."""

    def __init__(self, function: Callable[["mdtraj.Trajectory"], ArrayLike], system: System) -> None:
        self.function, self.topology, self.atoms = function, system.topology, system.atoms
        self.solute = system.atoms[system.chemistry.is_solute[system.atoms]]
        self.names = ()

    def compute(self, frames: Frames, place: np.ndarray) -> np.ndarray:
        def of_rows(rows: np.ndarray) -> np.ndarray:
            values = self.function(Frames(rows).to_mdtraj(self.topology))
            if isinstance(values, tuple):
                raise InputError(
                    "The features function returned a tuple. Return just the values, as in "
                    "lambda t: mdtraj.compute_phi(t)[1]."
                )
            values = np.asarray(values)
            return values.reshape(len(values), -1) if values.ndim > 2 else values

        values = apply(of_rows, frames.of_atoms(slice(len(self.atoms))).rows, "features")
        self.names = self.names or ("",) * values.shape[1]
        return values

    def needs_together(self) -> np.ndarray:
        return self.solute

    def meanings(self, sites: np.ndarray) -> Sequence[Hashable]:
        return [digest(sites[self.atoms])]


def _resolve(features: "FeaturesLike | None", system: System) -> list[Columns]:
    parts: list[Columns] = []
    for item in features if isinstance(features, list | tuple) else [features]:
        if isinstance(item, str):
            parts += [feature.resolve(system) for feature in _parse(item)]
        elif isinstance(item, Feature):
            parts.append(item.resolve(system))
        elif callable(item) and not isinstance(item, type):
            parts.append(_UserColumns(item, system))
        elif item is not None:
            raise InputError(f"features takes names, koopstream.features objects or functions; got {item!r}.")
    if not parts:
        raise InputError(
            f"MD files need features=, such as features='torsions'. The named ones are {', '.join(NAMED)}."
        )
    return parts


class Featurizer(Builtin):
    """Several features side by side.

    The readers give it only `joining.atoms`: first `atoms`, which the features use, then those that it takes to
    make their molecules whole. It does that in place.
    """

    _frames_at_once = 16  # the most lanes that any CPU has

    def __init__(self, features: "FeaturesLike | None", system: System, whole: bool = True) -> None:
        self.system, self.makes_whole, self.parts = system, whole, _resolve(features, system)
        self._take_atoms()
        self.framewise = not any(isinstance(part, _UserColumns) for part in self.parts)
        if whole:
            needed = np.concatenate([part.needs_whole() for part in self.parts])
            together = np.concatenate([part.needs_together() for part in self.parts])
        else:
            self.parts, needed, together = [part.as_stored() for part in self.parts], NO_ATOMS, NO_ATOMS
        self.joining = Joining.plan(system.chemistry, self.atoms, needed, together)

    def _take_atoms(self) -> None:
        self.atoms = np.unique(np.concatenate([part.atoms.ravel() for part in self.parts]))
        self.place = np.zeros(self.system.chemistry.n_atoms, np.int64)
        self.place[self.atoms] = np.arange(len(self.atoms))

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        return self._compute(self.parts, self._prepared(frames))

    def _fill(self, frames: np.ndarray, out: np.ndarray) -> None:
        if len(self.parts) == 1:
            self.parts[0].fill(self._prepared(frames), self.place, out)
        else:
            super()._fill(frames, out)

    def evaluate_as_stored(self, frames: np.ndarray) -> np.ndarray:
        """Return the values that releases before whole molecules gave, to check a store of theirs."""
        return self._compute([part.as_stored() for part in self.parts], Frames(np.array(frames, np.float32)))

    def _prepared(self, rows: np.ndarray) -> Frames:
        frames = Frames(np.require(rows, np.float32, ["C_CONTIGUOUS", "WRITEABLE"]))
        self.system.chemistry.tidy_boxes(frames)
        self.joining.apply(frames)
        return frames

    def _compute(self, parts: Sequence[Columns], frames: Frames) -> np.ndarray:
        values = [part.compute(frames, self.place) for part in parts]
        return values[0] if len(values) == 1 else np.concatenate(values, axis=1)

    def identity(self) -> str:
        import xxhash

        cutoffs = [cutoff for part in self.parts if (cutoff := getattr(part, "cutoff", None))]
        return f"{len(self.atoms)} atoms (selection {xxhash.xxh32_hexdigest(self.atoms)}), cutoffs {cutoffs}"

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return [name or f"x{index}" for index, name in enumerate(n for part in self.parts for n in part.names)]

    def _locate(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the part of each column and its number there."""
        ends = np.cumsum([len(part.names) for part in self.parts])
        owners = np.searchsorted(ends, columns, side="right")
        return owners, columns - np.r_[0, ends][owners]

    def restricted(self, columns: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        owners, within = self._locate(columns)
        found = [self.parts[owner].only(within[owners == owner]) for owner in np.unique(owners)]
        if None in found:
            return None
        parts, order = [part for part in found if part], np.argsort(np.argsort(owners, kind="stable"))
        return lambda frames: self._compute(parts, self._prepared(frames))[:, order]

    def definition(self, column: int) -> Definition | None:
        (owner,), (within,) = self._locate(np.array([column]))
        return self.parts[owner].definition(within)

    def description(self) -> dict[str, str]:
        selected, left_out = self.system.describe(self.atoms)
        return {"atoms selected": selected, "left out": left_out}

    def _periods(self) -> dict[str, float]:
        raw = (name for part in self.parts for name in part.names if name.partition(" ")[0] in (*TORSIONS, "dihedral"))
        return dict.fromkeys(raw, 2 * math.pi)


def featurizing_layer(source: Source) -> tuple[Mapped, Featurizer] | None:
    """Find where a view turns MD frames into features, if it does."""
    for layer in source.layers():
        if isinstance(layer, Mapped) and isinstance(layer.function, Featurizer):
            return layer, layer.function
    return None
