"""Terms: what a pass sums, by name. Any value with `+` and `*` by a number can be one."""

import itertools
import operator
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base.teams import current_team
from ..sparse_sums import SparseSums

Terms = Mapping[str, Any]
_AT_ONCE = 7  # terms in one merge; each may have been loaded for it
_SPARSE_AT_ONCE = 19  # with the total, as many as the kernel merges without a copy


class LazyTerms(Mapping[str, Any]):
    """Terms that are made when asked for, so that only the lags in use are loaded or added up."""

    def __init__(self, keys: Iterable[str], make: Callable[[str], Any], remember: bool) -> None:
        self._keys, self._make, self._remember = dict.fromkeys(keys), make, remember
        self._made: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        if key not in self._keys:
            raise KeyError(key)
        value = self._made[key] if key in self._made else self._make(key)
        if self._remember:
            self._made[key] = value
        return value

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(self.items()),)


def added(total: Terms, partial: Terms, threads: int = 1) -> Terms:
    """Return `total` plus `partial`; terms that the partial lacks are not touched, or loaded.

    Up to so many threads of the current team add a term each.
    """
    keys = list(partial)
    sums = current_team().map(lambda key: total[key] + partial[key] if key in total else partial[key], keys, threads)
    new = dict(zip(keys, sums, strict=True))
    if isinstance(total, dict):
        return total | new
    if isinstance(total, ChainMap):
        return ChainMap(total.maps[0] | new, *total.maps[1:])  # type: ignore[operator]
    return ChainMap(new, total)  # type: ignore[arg-type]


def summed(parts: Sequence[Terms], counts: Sequence[float] | None = None, remember: bool = True) -> Terms:
    """Return the sum of `parts`, in order, each taken `counts` times."""
    taken = [
        (part, count)
        for part, count in zip(parts, [1] * len(parts) if counts is None else counts, strict=True)
        if count
    ]

    def make(key: str) -> Any:
        terms = (part[key] if count == 1 else part[key] * count for part, count in taken if key in part)
        total = next(terms)
        # Each merge of sparse sums writes all of the total again, and those that are in memory take no more room.
        is_at_hand = isinstance(total, SparseSums) and all(isinstance(part, dict) for part, _ in taken)
        while more := list(itertools.islice(terms, _SPARSE_AT_ONCE if is_at_hand else _AT_ONCE)):
            total = total.plus(more) if hasattr(total, "plus") else reduce(operator.add, more, total)
        return total

    return LazyTerms((key for part, _ in taken for key in part), make, remember)


def only(terms: Terms, keep: Callable[[str], bool]) -> Terms:
    keys = [key for key in terms if keep(key)]
    return {key: terms[key] for key in keys} if isinstance(terms, dict) else LazyTerms(keys, terms.__getitem__, False)


def sparse_bytes(terms: Terms) -> int:
    """Return the memory that those terms take whose size depends on the data. None is loaded for it."""
    held = terms.maps[0] if isinstance(terms, ChainMap) else terms
    return sum(getattr(term, "nbytes", 0) for term in held.values())


def term_digest(arrays: Iterable[ArrayLike]) -> str:
    """Identify the sums from which weights were estimated."""
    import xxhash

    return xxhash.xxh3_64_hexdigest(np.concatenate([np.zeros(0), *(np.ravel(array) for array in arrays)]))


def retagged(terms: Terms, new_tags: Mapping[int, int]) -> Terms:
    """Give runs other tags, in the terms that tell runs apart."""

    def term(key: str) -> Any:
        value = terms[key]
        return value.retagged(new_tags) if hasattr(value, "retagged") else value

    return LazyTerms(terms, term, remember=False)
