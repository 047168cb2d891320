"""What inputs hold, before they are opened."""

from collections.abc import Mapping
from typing import Any

from ..formats.file import File
from ..formats.table import Holds, format_of
from .runs import is_list, runs_of

OF_ATOMS = ("top", "select", "length_unit")  # options of `open`


def first_input(inputs: object) -> object:
    runs = runs_of(list(inputs) if isinstance(inputs, list | tuple) and is_list(inputs) else [inputs], None)
    return runs[0].members[0] if runs else None


def holds_atoms(inputs: object, options: Mapping[str, Any]) -> bool:
    if any(options.get(name) is not None for name in OF_ATOMS):
        return True
    first = first_input(inputs)
    if isinstance(first, str):
        return format_of(File(first), Holds.FEATURES).holds is Holds.ATOMS
    return type(first).__module__.partition(".")[0] in ("mdtraj", "MDAnalysis")
