"""Text files beside a report."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ...base import files
from ...base.display import csv_line, printable
from ...engine.passes.surfaces import FreeEnergy


def write_text(path: Path, text: str) -> None:
    with files.writing(path):
        path.write_text(printable(text), encoding="utf-8", errors="replace")


def file_names(names: Sequence[str]) -> list[str]:
    """Return users' names so that they stay distinct, and none is a path or a command in a script."""
    plain = [re.sub(r"[^A-Za-z0-9_]", "_", name)[:40] for name in names]
    is_distinct = len({name.lower() for name in plain}) == len(plain)
    return plain if is_distinct else [f"{name}_{number}" for number, name in enumerate(plain)]


class Table(NamedTuple):
    name: str  # of its file, without the ending
    header: Sequence[str]
    rows: Iterable[Sequence[object]]

    def write(self, folder: Path) -> None:
        """Write the CSV file, unless it would have only a header."""
        if rows := list(self.rows):
            write_text(folder / f"{self.name}.csv", "".join(map(csv_line, (self.header, *rows))))


def surface_table(name: str, surface: FreeEnergy) -> Table:
    """Return a row for the middle of each bin."""
    estimates = surface.estimates
    has_intervals = surface.low is not None
    n, ends = 3 if has_intervals else 1, ["low", "high"] * has_intervals
    pairs = zip(estimates.only("free_energy"), estimates.only("probability"), strict=True)
    rows = [[*energy.index, *energy.numbers[:n], *share.numbers[:n]] for energy, share in pairs]
    header = [*surface.names, "free_energy", *ends, "probability", *(f"probability_{end}" for end in ends)]
    return Table(name, header, rows)
