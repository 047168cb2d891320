"""Turning the `features=` option into one function of MD frames."""

import ast
import shlex
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError
from ..data.functions import Builtin, apply
from ..molecules.frames import Frames
from ..molecules.system import System
from .angles import SIDE_CHAIN, Angles, Dihedrals, Torsions
from .distances import DRID, Contacts, Distances, ResidueDistances
from .feature import Columns, Feature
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
        self.function, self.topology, self.atoms = function, system.topology, np.arange(len(system.atoms))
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

        values = apply(of_rows, frames.rows, "features")
        self.names = self.names or ("",) * values.shape[1]
        return values


class Featurizer(Builtin):
    """Several features side by side. The readers give it only `atoms`, the ones that some feature uses."""

    def __init__(self, features: "FeaturesLike | None", system: System) -> None:
        self.system, self.parts = system, list[Columns]()
        for item in features if isinstance(features, list | tuple) else [features]:
            if isinstance(item, str | Feature):
                self.parts += [
                    feature.resolve(system) for feature in (_parse(item) if isinstance(item, str) else [item])
                ]
            elif callable(item) and not isinstance(item, type):
                self.parts.append(_UserColumns(item, system))
            elif item is not None:
                raise InputError(f"features takes names, koopstream.features objects or functions; got {item!r}.")
        if not self.parts:
            raise InputError(
                "MD files need features=, such as features='torsions' or a function of an mdtraj.Trajectory. "
                f"The named ones are {', '.join(NAMED)}."
            )
        used = np.unique(np.concatenate([part.atoms.ravel() for part in self.parts]))
        self.atoms, self.place = system.atoms[used], np.zeros(len(system.atoms), np.int64)
        self.place[used] = np.arange(len(used))
        self.framewise = not any(isinstance(part, _UserColumns) for part in self.parts)

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        return self._compute(self.parts, frames)

    def _compute(self, parts: Sequence[Columns], frames: np.ndarray) -> np.ndarray:
        from koopstream_kernels.jit import frozen

        values = [part.compute(Frames(frozen(frames, np.float32)), self.place) for part in parts]
        return values[0] if len(values) == 1 else np.concatenate(values, axis=1)

    def identity(self) -> str:
        import xxhash

        cutoffs = [part.cutoff for part in self.parts if getattr(part, "cutoff", None)]  # type: ignore[attr-defined]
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
        parts = [self.parts[owner].only(within[owners == owner]) for owner in np.unique(owners)]
        if None in parts:
            return None
        order = np.argsort(np.argsort(owners, kind="stable"))
        return lambda frames: self._compute([part for part in parts if part], frames)[:, order]

    def definition(self, column: int) -> tuple[str, np.ndarray, bool] | None:
        """Return a column's kind, its atoms as numbered in the files, and whether it is periodic."""
        (owner,), (within,) = self._locate(np.array([column]))
        part = self.parts[owner]
        found = part.definition(within)
        return found and (found[0], self.system.atoms[found[1]], getattr(part, "periodic", False))
