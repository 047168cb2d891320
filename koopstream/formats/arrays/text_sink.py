"""Writing frames as a table of text: a row for each frame, after its trajectory and its stored frame."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from ...base.display import printable
from .labels import Labels
from .sinks import Sink

TEXT_SUFFIXES = (".txt", ".csv", ".dat")
_VALUES_AT_ONCE = 1 << 16
_FORMULA_STARTS = ("=", "+", "-", "@")


def _header(names: list[str], is_csv: bool) -> str:
    names = [printable(name).replace("\n", " ") for name in names]
    if not is_csv:
        return "# " + " ".join("_".join(name.split()) or "_" for name in names) + "\n"
    line = io.StringIO()
    # A spreadsheet would run a name that starts like a formula.
    cells = ["'" + name if name.lstrip().startswith(_FORMULA_STARTS) else name for name in names]
    csv.writer(line, lineterminator="\n").writerow(cells)
    return line.getvalue()


def _number_format(dtype: np.dtype) -> str:
    """Return a format whose text reads back as the same number."""
    if dtype.kind != "f":
        return "%d"
    return "%r" if dtype.itemsize == 8 else "%.9g"


class TextSink(Sink):
    """Its rows have no fixed place, so unlike the other sinks it must be filled in order, from one thread."""

    def __init__(
        self, target: Path, lengths: list[int], dtype: np.dtype, labels: Labels, first_frame: int, spacing: int
    ) -> None:
        super().__init__(target, lengths, dtype, labels)
        self.first_frame, self.spacing = first_frame, spacing
        self.is_csv = target.suffix.lower() == ".csv"

    def _lay_out(self) -> None:
        self.draft.write_text(_header(["trajectory", "frame", *self.labels.feature_names], self.is_csv), "utf-8")

    def put(self, trajectory: int, start: int, frames: np.ndarray) -> None:
        number = _number_format(self.dtype)
        row = ("," if self.is_csv else " ").join([str(trajectory), "%d", *[number] * self.width]) + "\n"
        step = max(1, _VALUES_AT_ONCE // self.width)
        with open(self.draft, "a", encoding="utf-8", newline="") as file:
            for first in range(0, len(frames), step):
                rows = enumerate(frames[first : first + step].tolist(), start + first)
                text = "".join(row % (self.first_frame + self.spacing * frame, *values) for frame, values in rows)
                file.write(re.sub(r"\.0\b", "", text))  # labels are whole numbers
