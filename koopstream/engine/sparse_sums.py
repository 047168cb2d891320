"""Sums that are mostly zero, such as the counts between states."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..base.storable import stored

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels that occur, in order, and the place of each entry among them."""
    if labels.max(initial=0) > len(labels):
        return np.unique(labels, return_inverse=True)
    is_present = np.bincount(labels) > 0  # quicker than sorting
    return np.flatnonzero(is_present), labels if is_present.all() else (np.cumsum(is_present) - 1)[labels]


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
    def of_columns(cls, columns: np.ndarray) -> "SparseSums":
        rows, places = np.nonzero(columns)
        return cls.of_entries(rows, places, columns[rows, places])

    @classmethod
    def by_label(cls, labels: np.ndarray, columns: Iterable[np.ndarray]) -> "SparseSums":
        """Sum each column over the entries of each label, at no cost for labels not in use."""
        in_use, labels = distinct(labels) if labels.max(initial=0) > len(labels) else (None, labels)
        sums = cls.of_columns(np.column_stack([np.bincount(labels, column) for column in columns]).astype(float))
        return sums if in_use is None else cls.of_entries(in_use[sums.keys >> 32], sums.keys & 0xFFFFFFFF, sums.values)

    @property
    def size(self) -> int:
        """The side of the smallest square matrix that holds them."""
        return int(max(self.keys.max(initial=0) >> 32, (self.keys & 0xFFFFFFFF).max(initial=0))) + 1

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.values.nbytes

    def matrix(self, rows: int, columns: int | None = None) -> "csr_array":
        from scipy.sparse import csr_array

        row_starts = np.searchsorted(self.keys, np.arange(rows + 1, dtype=np.int64) << 32)
        index = np.int32 if len(self.keys) < 2**31 else np.int64  # older SciPy's graph routines take only the former
        parts = (self.values.copy(), (self.keys & 0xFFFFFFFF).astype(index), row_starts.astype(index))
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
        i, j = self.keys >> 32, self.keys & 0xFFFFFFFF
        if all(
            len(own) and own[-1] == len(own) - 1 >= found.max(initial=0) for own, found in ((rows, i), (columns, j))
        ):
            return self.matrix(len(rows), len(columns))
        is_kept = np.isin(i, rows, kind="sort") & np.isin(j, columns, kind="sort")
        places = np.searchsorted(rows, i[is_kept]), np.searchsorted(columns, j[is_kept])
        return SparseSums.of_entries(*places, self.values[is_kept]).matrix(len(rows), len(columns))

    def dense(self, size: int) -> np.ndarray:
        table = np.zeros((size, size))
        table[self.keys >> 32, self.keys & 0xFFFFFFFF] = self.values
        return table

    def __add__(self, other: "SparseSums") -> "SparseSums":
        return self.plus([other])

    def plus(self, others: Sequence["SparseSums"]) -> "SparseSums":
        if all(len(other.keys) == len(self.keys) and (other.keys == self.keys).all() for other in others):
            values = sum((other.values for other in others), self.values)
            if values.all():  # as when all pairs of states have been seen
                return SparseSums(self.keys, values)
        keys = np.concatenate([part.keys for part in (self, *others)])
        values = np.concatenate([part.values for part in (self, *others)])
        if (n_rows := int(keys.max(initial=0) >> 32) + 1) < len(keys) // 16:
            width = int(keys.astype(np.uint32).max()) + 1
            if n_rows * width <= len(keys):  # then a table is quicker than sorting
                table = np.bincount(keys - (keys >> 32) * (2**32 - width), values)
                filled = np.flatnonzero(table)
                return SparseSums.of_entries(*np.divmod(filled, width), table[filled])
        order = np.argsort(keys, kind="stable")  # it merges the sorted runs in about linear time
        keys, is_first = keys[order], np.ones(len(keys), bool)
        np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
        firsts = is_first.nonzero()[0]
        return SparseSums(keys[firsts], np.add.reduceat(values[order], firsts) if len(keys) else values)

    def __mul__(self, times: int) -> "SparseSums":
        return SparseSums(self.keys, self.values * times)
