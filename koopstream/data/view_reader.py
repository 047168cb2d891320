"""A view in the place of a reader."""

import copy

import numpy as np

from ..io.reader import Reader, Stamp
from .angles import periods_of
from .columns import default_names
from .sources import Source
from .spans import Spans


class ViewReader(Reader):
    """One trajectory of a view, so that it can stand in a list beside other inputs."""

    def __init__(self, source: Source, index: int) -> None:
        under = source.readers[index]
        self.source, self.index = source, index
        self.name, self.path, self.member, self.chunk = under.name, under.path, under.member, source.chunk
        self.length, self.width, self.dtype = int(source.lengths[index]), source.width, source.dtype
        self.lineage, self.facts, self.made_from = under.lineage, source.facts([index]), under.made_from
        if source.feature_names != default_names(self.width):
            self.column_names, self.periods = source.feature_names, periods_of(source.subset(np.array([index])))

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.source.read(Spans.of(self.index, start, stop))

    def excerpt(self, start: int, stop: int) -> Reader:
        narrowed = copy.copy(self)
        narrowed.source, narrowed.index = self.source.subset(np.array([self.index])), 0
        return narrowed

    def stamp(self, frame: int) -> Stamp | None:
        return self.source.readers[self.index].stamp(self.source.stored_frame(frame))

    def leaves(self) -> tuple[Reader, ...]:
        return self.source.readers[self.index].leaves()

    def locate(self, frame: int) -> tuple[Reader, int]:
        return self.source.readers[self.index].locate(self.source.stored_frame(frame))


class SideBySide(ViewReader):
    """One trajectory of a view, with the columns of another after its own."""

    def __init__(self, source: Source, other: Source, index: int) -> None:
        super().__init__(source, index)
        self.other, self.column_names = ViewReader(other, index), None
        self.width, self.dtype, self.path = source.width + other.width, np.dtype(float), self.path or self.other.path

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.hstack([super().read(start, stop), self.other.read(start, stop)], dtype=float)

    def excerpt(self, start: int, stop: int) -> Reader:
        own = np.array([self.index])
        return SideBySide(self.source.subset(own), self.other.source.subset(own), 0)

    def leaves(self) -> tuple[Reader, ...]:
        return (*super().leaves(), *self.other.leaves())
