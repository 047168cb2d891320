"""The atoms that several systems have in common, from a run of one of them."""

import copy

import numpy as np

from ...molecules.chemistry import BoxRule
from ...molecules.frames import Frames, row_width
from ...molecules.whole import Joining
from ..reader import Reader, Stamp


class CommonAtomsReader(Reader):
    """Makes molecules whole by the run's own bonds, and then keeps the atoms at `places`."""

    def __init__(self, run: Reader, places: np.ndarray, box_rule: BoxRule, joining: Joining) -> None:
        self.run, self.places, self.box_rule = run, places, box_rule
        self.joining: Joining | None = joining
        self.name, self.path, self.member = run.name, run.path, run.member
        self.length, self.width, self.dtype = run.length, row_width(len(places)), run.dtype
        self.chunk, self.stored_bytes = run.chunk, run.stored_bytes
        self.lineage, self.facts = run.lineage, run.facts

    def read(self, start: int, stop: int) -> np.ndarray:
        out = Frames.zeros(stop - start, len(self.places))
        # The run's own rows may be far wider than ours, which are all that the memory budget knows of.
        step = max(self.chunk, (1 << 20) // self.run.width)
        for first in range(start, stop, step):
            frames = Frames(self.run.read(first, min(stop, first + step)))
            if self.joining is not None:
                self.box_rule.tidy(frames)
                self.joining.apply(frames)
            out.rows[first - start : first - start + step] = frames.of_atoms(self.places).rows
        return out.rows

    def for_fingerprint(self) -> Reader:
        """The atoms as they are stored, since moving them may round differently on another machine."""
        stored = copy.copy(self)
        stored.run, stored.joining = self.run.for_fingerprint(), None
        return stored

    def thinned(self, skip: int, stride: int) -> Reader | None:
        if (run := self.run.thinned(skip, stride)) is None:
            return None
        twin = copy.copy(self)
        twin.run, twin.lineage, twin.length = run, run.lineage, run.length
        return twin

    @property
    def is_in_memory(self) -> bool:
        return self.run.is_in_memory

    def excerpt(self, start: int, stop: int) -> Reader:
        narrowed = copy.copy(self)
        narrowed.run = self.run.excerpt(start, stop)
        return narrowed

    def read_ahead(self, start: int, stop: int) -> None:
        self.run.read_ahead(start, stop)

    def stamp(self, frame: int) -> Stamp | None:
        return self.run.stamp(frame)

    def step(self, frame: int) -> float | None:
        return self.run.step(frame)

    def paths_within(self, start: int, stop: int) -> tuple[str, ...]:
        return self.run.paths_within(start, stop)

    def leaves(self) -> tuple[Reader, ...]:
        return self.run.leaves()

    def locate(self, frame: int) -> tuple[Reader, int]:
        return self.run.locate(frame)
