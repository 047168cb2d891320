"""`Counts`: the moments of an indicator basis, which are sparse."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..engine.sparse_sums import SparseSums
from ..engine.store.record import Record
from ..engine.store.result import Result

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Counts(Result):
    """Transition counts at each lag, from `koopstream.count` or `koopstream.load`.

    `counts[lag]` is a sparse array of shape (states, states): entry (i, j) is the weight of the pairs that go from
    state i to state j. `a + b` merges the counts of different runs or shards.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> counts = ks.count(np.array([0, 0, 1, 1, 2]), None, lags=[1, 2])
    >>> counts.n_states, float(counts[2][0, 1])
    (3, 2.0)
    """

    _kind = "counts"

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        built_in = cast(int | None, self.settings.of_analysis["n_states"]) or 1
        sizes = [self.terms[key].size for key in self.terms if key.startswith("counts/")]
        self._n_states = max([built_in, *sizes])  # folds and resamples inherit this, so their matrices have one shape

    @property
    def n_states(self) -> int:
        """The number of built-in states, or else one more than the largest label."""
        return self._n_states

    @property
    def states(self) -> Any:
        """The function from frames to labels if it is a built-in one, or else None."""
        return self.record.attachments.get("states")

    def __getitem__(self, lag: int | None) -> "csr_array":
        """Return the counts at a stored lag, as a sparse array of shape (states, states)."""
        sums = self.term("counts", lag)
        return sums.matrix(max(self._n_states, sums.size))

    def _nothing(self, group: str) -> SparseSums:
        return SparseSums(np.zeros(0, np.int64), np.zeros(0))

    def __add__(self, other: "Counts") -> "Counts":
        """Merge with the counts of other runs or shards."""
        total = super().__add__(other)
        if total is not NotImplemented:
            total._n_states = max(self.n_states, other.n_states)
        return total

    def description(self) -> dict[str, str]:
        return {"states": f"{self.n_states:,}", **super().description()}


def counts_in_use(counts: Counts, lag: int) -> tuple[np.ndarray, "csr_array"]:
    """Return the labels that are in some pair, and the counts between those."""
    sums = counts.term("counts", lag)
    labels = sums.in_use()
    return labels, sums.among(labels)
