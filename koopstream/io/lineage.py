"""How the frames of a run that branches follow one another. A reader gives this, and `data.lineages` uses it."""

from dataclasses import dataclass

import numpy as np

NO_FRAME = -1


@dataclass(frozen=True, eq=False)
class Lineage:
    """A reader with a lineage lays its segments end to end, iteration by iteration, so growth only appends.

    Within a segment each frame follows the one before it. The first four arrays have an entry for each segment.
    """

    starts: np.ndarray  # its first frame
    parents: np.ndarray  # the frame that it continues, or NO_FRAME
    recycled_parents: np.ndarray  # the same, where a walker that was recycled counts as the parent of its restart
    weights: np.ndarray
    iteration_starts: np.ndarray
    longest: int  # frames in the longest line of descent
    n_recycled: int
    n_untraced: int  # restarts for which the file does not say whose they are
    n_unseen: int  # recycled walkers whose arrival at the target the stride passes over
    skip: int  # with `stride`, the steps of time that are frames
    stride: int

    def segment_of(self, frames: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, frames, side="right") - 1

    def before(self, frames: np.ndarray, through_recycling: bool = False) -> np.ndarray:
        """Return the frame that each follows. NO_FRAME follows itself."""
        segments = self.segment_of(frames)
        parents = (self.recycled_parents if through_recycling else self.parents)[segments]
        earlier = np.where(frames == self.starts[segments], parents, frames - 1)
        return np.where(frames == NO_FRAME, NO_FRAME, earlier)
