"""Very many short runs, read together. A reader for each would cost more than its frames."""

from collections.abc import Iterable, Sequence

import numpy as np

from .reader import Reader

LONGEST_BUNDLED = 1 << 18  # bytes of one run; a longer one is worth a reader of its own


class Bundle(Reader):
    """Short runs that differ only in their frames, and have no clock, names of columns or facts.

    While inputs are opened and checked, it stands for them all, with the `length` of the longest.
    """

    run_lengths: np.ndarray

    def run(self, number: int) -> Reader:
        """Make the reader of one run."""
        raise NotImplementedError

    def names(self, numbers: Sequence[int]) -> list[str]:
        """Return the `name` of each of some runs."""
        raise NotImplementedError

    def members(self, numbers: Sequence[int]) -> list[str]:
        return [""] * len(numbers)

    def read_runs(self, numbers: np.ndarray) -> np.ndarray:
        """Return whole runs end to end. Their numbers rise."""
        raise NotImplementedError

    def holding(self, numbers: np.ndarray) -> "Bundle":
        """Return a twin that has read some runs, whose numbers rise, and gives any of them without reading again."""
        return self


def unbundled(readers: Iterable[Reader]) -> list[Reader]:
    """Return one reader for each run."""
    return [
        run
        for reader in readers
        for run in (map(reader.run, range(len(reader.run_lengths))) if isinstance(reader, Bundle) else [reader])
    ]
