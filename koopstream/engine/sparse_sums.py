"""Sums that are mostly zero, such as the counts between states."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..base.storable import stored

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WORTH_A_KERNEL = 2000  # entries of a merge
_CELLS_WORTH_AN_ENTRY = 4096  # the kernel passes over so many empty cells in the time that an entry takes to sort
_MOST_WAITING = 64  # parts of a sum


def distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels that occur, in order, and the place of each entry among them."""
    if labels.max(initial=0) > len(labels):
        return np.unique(labels, return_inverse=True)
    is_present = np.bincount(labels) > 0  # quicker than sorting
    return np.flatnonzero(is_present), labels if is_present.all() else (np.cumsum(is_present) - 1)[labels]


def _places(labels: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the place of each label among some that are in order, or −1."""
    if (size := int(max(labels.max(initial=0), among.max(initial=0))) + 1) > 16 * len(labels):
        places = np.searchsorted(among, labels)
        return np.where(np.append(among, -1)[places] == labels, places, -1)
    table = np.full(size, -1)
    table[among] = np.arange(len(among))
    return table[labels]


@stored("sparse_sums")
@dataclass(frozen=True, eq=False)
class SparseSums:
    """Sums by (row, column), in the order of the key row << 32 | column."""

    keys: np.ndarray
    values: np.ndarray

    @classmethod
    def of_entries(cls, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> "SparseSums":
        """The entries must be in order of row, and then of column."""
        return cls((rows.astype(np.int64) << 32) | columns, values)

    @classmethod
    def of_columns(cls, columns: np.ndarray, labels: np.ndarray | None = None) -> "SparseSums":
        """`labels` has that of each row, in order."""
        rows, places = np.nonzero(columns)
        return cls.of_entries(rows if labels is None else labels[rows], places, columns[rows, places])

    @classmethod
    def of_matrix(cls, matrix: "csr_array") -> "SparseSums":
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64) << 32, np.diff(matrix.indptr))
        return cls(rows | matrix.indices, matrix.data)

    @classmethod
    def by_label(cls, labels: np.ndarray, columns: Iterable[np.ndarray]) -> "SparseSums":
        """Sum each column over the entries of each label, at no cost for labels not in use."""
        in_use, labels = distinct(labels) if labels.max(initial=0) > len(labels) else (None, labels)
        table = np.column_stack([np.bincount(labels, column) for column in columns])
        return cls.of_columns(table.astype(float), in_use)

    @property
    def size(self) -> int:
        """The side of the smallest square matrix that holds them."""
        return max(int(self.keys[-1]) >> 32, int(self.keys.astype(np.uint32).max())) + 1 if len(self.keys) else 1

    @property
    def nbytes(self) -> int:
        return sum(part.keys.nbytes + part.values.nbytes for part in self._unmerged())

    def _unmerged(self) -> Sequence["SparseSums"]:
        return vars(self).get("_parts", (self,))

    def matrix(self, rows: int, columns: int | None = None) -> "csr_array":
        from scipy.sparse import csr_array

        row_starts = np.searchsorted(self.keys, np.arange(rows + 1, dtype=np.int64) << 32)
        index = np.int32 if len(self.keys) < 2**31 else np.int64  # older SciPy's graph routines take only the former
        parts = (self.values.copy(), self.keys.astype(np.int32).astype(index, copy=False), row_starts.astype(index))
        return csr_array(parts, shape=(rows, columns or rows))

    def in_use(self) -> np.ndarray:
        """Return the numbers, in order, that are the row or the column of an entry."""
        if (size := self.size) > len(self.keys):
            return np.union1d(self.keys >> 32, self.keys & 0xFFFFFFFF)
        is_used = np.zeros(size, bool)
        is_used[self.keys >> 32] = is_used[self.keys & 0xFFFFFFFF] = True
        return np.flatnonzero(is_used)

    def among(self, rows: np.ndarray, columns: np.ndarray | None = None) -> "csr_array":
        """Return the matrix of some rows and columns, both in order, at a cost that does not depend on the others."""
        columns = rows if columns is None else columns
        j = self.keys.astype(np.uint32)
        largest = self.keys[-1:].sum() >> 32, j.max(initial=0)
        if all(len(own) and own[-1] == len(own) - 1 >= top for own, top in zip((rows, columns), largest, strict=True)):
            return self.matrix(len(rows), len(columns))
        i, j = _places(self.keys >> 32, rows), _places(j, columns)
        is_kept = (i | j) >= 0
        return SparseSums.of_entries(i[is_kept], j[is_kept], self.values[is_kept]).matrix(len(rows), len(columns))

    def dense(self, size: int) -> np.ndarray:
        table = np.zeros((size, size))
        table[self.keys >> 32, self.keys & 0xFFFFFFFF] = self.values
        return table

    def __add__(self, other: "SparseSums") -> "SparseSums":
        """A merge costs as much as the whole, so small parts wait until they are half of it, or the sum is read.

        The bits are the same whenever that happens, since each entry's parts are added in their order.
        """
        first, *waiting = [*self._unmerged(), other]
        n_waiting = sum(len(part.keys) for part in waiting)
        if len(first.keys) < max(2 * n_waiting, _WORTH_A_KERNEL) or len(waiting) > _MOST_WAITING:
            return first.plus(waiting)
        unmerged = object.__new__(SparseSums)
        vars(unmerged)["_parts"] = (first, *waiting)
        return unmerged

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> np.ndarray:
            if name in ("keys", "values") and (parts := vars(self).get("_parts")):
                vars(self).update(vars(parts[0].plus(parts[1:])))
                vars(self).pop("_parts", None)
            return object.__getattribute__(self, name)

    def plus(self, others: Sequence["SparseSums"]) -> "SparseSums":
        """Return the sum of it and some others, without the entries that come to 0."""
        keys, values = ([getattr(part, name) for part in (self, *others)] for name in ("keys", "values"))
        if all(len(own) == len(self.keys) and (own == self.keys).all() for own in keys[1:]):
            return _without_zeros(self.keys, sum(values[1:], self.values))  # as when all pairs of states have been seen
        if (n_entries := sum(map(len, keys))) >= _WORTH_A_KERNEL:
            bits = int(np.bitwise_or.reduce([np.bitwise_or.reduce(own) for own in keys]))
            height, width = (bits >> 32) + 1, (bits & 0xFFFFFFFF) + 1  # bounds, which are quicker than maxima
            if width <= 4 * n_entries and height * width <= _CELLS_WORTH_AN_ENTRY * n_entries:
                from koopstream_kernels.counts import merge

                return SparseSums(*merge(keys, values, height, width))
        joined = np.concatenate(keys)
        order = np.argsort(joined, kind="stable")  # it merges the sorted runs in about linear time
        joined, is_first = joined[order], np.ones(n_entries, bool)
        np.not_equal(joined[1:], joined[:-1], out=is_first[1:])
        return _without_zeros(joined[is_first], np.bincount(is_first.cumsum() - 1, np.concatenate(values)[order]))

    def __mul__(self, times: int) -> "SparseSums":
        return SparseSums(self.keys, self.values * times)


def _without_zeros(keys: np.ndarray, values: np.ndarray) -> SparseSums:
    return SparseSums(keys, values) if values.all() else SparseSums(keys[values != 0], values[values != 0])
