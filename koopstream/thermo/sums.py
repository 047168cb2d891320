"""What the passes sum. MBAR is solved in each *group*: 0 has all frames, and for TRAM each state has its own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError
from ..base.machine import check_size
from ..base.storable import stored
from ..engine.batch import Batch, PairRuns
from ..engine.passes.stretches import Folds
from ..engine.sparse_sums import SparseSums, distinct
from ..engine.store.terms import Terms
from ..markov.count import count_pairs, labels_of
from .biases import FEW, Biases

CENSUS, SHARES, COUNTS = "census", "shares", "counts"
TAKEN_FOR = "taken for"  # (sampled, other): Σ of the other ensemble's shares of the frames
IMPOSSIBLE = "impossible"  # for each ensemble, its frames of which it has a share below exp(−_SURPRISE)
_SURPRISE = 14.0
PARTLY_KNOWN = "partly known"  # for each ensemble, the frames that were dropped and have some of their energies
_CLASH, _CLASH_SAMPLE = 20.0, 15  # in kT beyond the usual differences of energy, and the frames that show those
_VALUES_AT_ONCE, _USUAL_REACH = 1 << 16, 64  # of many ensembles, about so many have a share of a frame
_FAR = 10.0  # in kT; two ensembles do not overlap if the difference of their energies varies by as much
_LOST_IN_ROUNDING = 1e-16  # a mean share
# The first columns of `Targets`. Those of the ensembles without frames follow.
UNBIASED, SQUARED, N_FIXED = 0, 1, 2


def in_chunks(rows: np.ndarray, keys: np.ndarray, width: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each key with its rows, so few at a time that their biases in `width` ensembles stay in the cache."""
    if (np.diff(keys) < 0).any():
        order = np.argsort(keys.astype(np.uint16) if keys.max() < 2**16 else keys, kind="stable")
        rows, keys = rows[order], keys[order]
    starts, step = np.flatnonzero(np.diff(keys, prepend=-1)).tolist(), _VALUES_AT_ONCE // min(width, _USUAL_REACH)
    for start, stop in zip(starts, [*starts[1:], len(keys)], strict=False):
        for first in range(start, stop, step):
            yield int(keys[start]), rows[first : min(first + step, stop)]


@stored("census")
@dataclass(frozen=True, eq=False)
class Census:
    """The first pass. Its tables are (groups, sampled, other), of the other ensemble's bias less the sampled one's."""

    labels: np.ndarray  # of the state of each group after the first, in order
    sizes: np.ndarray  # (groups, ensembles)
    counted: np.ndarray  # the frames in the sums, which leave out clashes, and most frames if the other is far
    sums: np.ndarray
    squares: np.ndarray
    least: np.ndarray
    n_switches: int  # between ensembles, within runs

    @classmethod
    def empty(cls, labels: np.ndarray, n_ensembles: int, n_switches: int) -> "Census":
        shape = (1 + len(labels), n_ensembles, n_ensembles)
        check_size(f"{len(labels):,} states in {n_ensembles:,} ensembles", 130 * math.prod(shape))
        counted, sums, squares = np.zeros((3, *shape))
        return cls(labels, np.zeros(shape[:2]), counted, sums, squares, np.full(shape, np.inf), n_switches)

    def __add__(self, other: "Census") -> "Census":
        labels = np.union1d(self.labels, other.labels)
        total = Census.empty(labels, self.sizes.shape[1], self.n_switches + other.n_switches)
        for part in (self, other):
            groups = np.r_[0, 1 + np.searchsorted(labels, part.labels)] if len(part.labels) < len(labels) else ...
            for name in ("sizes", "counted", "sums", "squares"):
                getattr(total, name)[groups] += getattr(part, name)
            total.least[groups] = np.minimum(total.least[groups], part.least)
        return total

    def add(self, group: int, sampled: int, others: np.ndarray, gaps: np.ndarray) -> None:
        """Add some frames. One clash would swamp a mean and a variance, though its weight is as good as 0."""
        place, least, n_counted = (group, sampled, others), gaps.min(axis=0), np.full(gaps.shape[1], len(gaps))
        sample = np.sort(gaps[:: 1 + len(gaps) // _CLASH_SAMPLE], axis=0)
        usual = sample[(len(sample) - 1) // 2]
        with np.errstate(invalid="ignore"):
            limits = np.fmin(usual + 10 * (usual - least) + _CLASH, np.finfo(float).max ** 0.25)
        if (clashes := gaps > limits).any():
            gaps[clashes] = 0
            n_counted -= clashes.sum(axis=0)
        self.counted[place] += n_counted
        self.sums[place] += np.ones(len(gaps)) @ gaps
        self.squares[place] += np.einsum("tk,tk->k", gaps, gaps)
        self.least[place] = np.minimum(self.least[place], least)

    def means(self, group: int) -> np.ndarray:
        """Return (sampled, other), with NaN where the other forbids every frame."""
        return self.sums[group] / np.where(self.counted[group] > 0, self.counted[group], np.nan)


@stored("target_sums")
@dataclass(frozen=True, eq=False)
class Targets:
    """The frames' weights in ensembles that need not have been sampled, each in units of exp(`scales`)."""

    scales: np.ndarray  # (groups, targets)
    by_fold: np.ndarray  # (groups, targets, folds)
    by_share: np.ndarray  # (groups, targets, ensembles): times each ensemble's share
    by_state: np.ndarray  # of group 0 without a bias

    def in_units(self, scales: np.ndarray) -> "Targets":
        factors = np.exp(self.scales - scales)[..., None]
        return Targets(scales, self.by_fold * factors, self.by_share * factors, self.by_state * factors[0, UNBIASED])

    def __add__(self, other: "Targets") -> "Targets":
        a, b = (each.in_units(np.maximum(self.scales, other.scales)) for each in (self, other))
        return Targets(a.scales, a.by_fold + b.by_fold, a.by_share + b.by_share, a.by_state + b.by_state)

    def add(
        self, group: int, logs: np.ndarray, in_fold: np.ndarray, folds: slice, shares: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Add frames, whose log-weights are (targets, frames), and return their weights without a bias."""
        scales = np.maximum(self.scales[group], logs.max(axis=1))
        factors, weights = np.exp(self.scales[group] - scales)[:, None], np.exp(logs - scales[:, None])
        self.by_fold[group] *= factors
        self.by_share[group] *= factors
        if not group:
            self.by_state[:] *= factors[UNBIASED]
        self.scales[group] = scales
        self.by_fold[group, :, folds] += weights @ in_fold.T
        self.by_share[group][:, columns] += weights @ shares
        return weights[UNBIASED]


@stored("share_sums")
@dataclass(frozen=True, eq=False)
class Shares:
    """A later pass. A frame's shares are exp(offset − bias) over their sum, where an offset is ln N + f."""

    loss: np.ndarray  # (groups,): −Σ ln of the sampled ensemble's share, which MBAR minimises
    sizes: np.ndarray  # (groups, folds, ensembles)
    sums: np.ndarray  # likewise
    products: np.ndarray  # (groups, ensembles, ensembles)
    places: np.ndarray  # (folds, sampled): Σ of the ensembles' numbers, by their shares, which shows a run's drift
    targets: Targets

    def __add__(self, other: "Shares") -> "Shares":
        return Shares(**{name: value + getattr(other, name) for name, value in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Reading:
    """The part of a reduction that all passes share. `lags` is empty for MBAR."""

    biases: Biases
    lags: Sequence[int]
    n_groups: int  # as far as is known
    whole_windows: bool

    def partial_bytes(self) -> int:
        return 32 * self.n_groups * len(self.biases) ** 2

    def frame_bytes(self) -> int:
        return 256 + 8 * min(len(self.biases), _USUAL_REACH)  # more than it takes, which keeps a piece's time short

    def read(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return the rows to sum, and the ensemble and the state in every row."""
        batch.paired_lags = [*self.lags, 0]
        batch.screen(labels="states", energies=self.biases.role_of_energies)
        sampled = labels_of(batch, "sampled")
        if sampled.max(initial=0) >= len(self.biases):
            raise InputError(
                f"The ensemble of {batch.place(int(sampled.argmax()))} is {sampled.max()}, and the energies have only "
                f"{len(self.biases)} columns. Number them from 0."
            )
        return batch.pairs(0).earlier_rows(), sampled, labels_of(batch, "states") if self.lags else None


class TakingCensus(Reading):
    def __call__(self, batch: Batch) -> Terms:
        rows, sampled, states = self.read(batch)
        n = len(self.biases)
        labels, places = (rows[:0], np.full(len(rows), -1)) if states is None else distinct(states[rows].astype(int))
        n_switches = int(np.count_nonzero(np.diff(sampled[rows]))) - len(batch.spans) + 1
        census = Census.empty(labels, n, max(n_switches, 0))
        for key, part in in_chunks(rows, (1 + places) * n + sampled[rows], n):
            (group, own), frames = divmod(key, n), batch.frames.take(part, axis=0)
            if self.biases.may_be_infinite and np.isinf(frames[:, own]).any():
                raise InputError(
                    f"The energy of {batch.place(int(part[frames[:, own].argmax()]))} is infinite in ensemble {own}, "
                    "which made that frame. Check its ensemble, or give NaN for all the energies of a missing frame."
                )
            census.sizes[group, own] += len(part)
            for others, gaps in self._gaps(frames, own):
                census.add(group, own, others, gaps)
        if len(labels):
            for table in (census.sizes, census.counted, census.sums, census.squares):
                table[0] = table.sum(axis=0)
            census.least[0] = census.least.min(axis=0)
        return {CENSUS: census, **self._partly_known(batch), **batch.tallies()}

    def _gaps(self, frames: np.ndarray, own: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield ensembles, and their biases less the frames' own. A few frames show all that matters of far ones."""
        near, few = np.arange(len(self.biases)), slice(None, None, 1 + len(frames) // _CLASH_SAMPLE)
        if len(near) > 2 * FEW and len(frames) > 2 * _CLASH_SAMPLE:
            gaps = self.biases(frames[few], near)
            gaps -= gaps[:, [own]]
            with np.errstate(invalid="ignore", over="ignore"):
                spreads = gaps.std(axis=0)
            is_far = spreads > np.maximum(_FAR, np.partition(spreads, FEW)[FEW])
            yield near[is_far], gaps[:, is_far]
            near = near[~is_far]
        gaps = self.biases(frames, near)
        gaps -= gaps[:, [near.searchsorted(own)]]
        yield near, gaps

    def _partly_known(self, batch: Batch) -> Terms:
        if batch.bad is None or not self.biases.may_be_infinite:
            return {}
        frames, sampled = (batch.all_pairs(0).at_earlier(batch.values(role)) for role in ("data", "sampled"))
        is_partly_known = ~self.biases.is_known(frames) & np.isfinite(frames).any(axis=1)
        return {PARTLY_KNOWN: (sampled[is_partly_known] == np.arange(len(self.biases))).sum(axis=0)}


def _add_products(products: np.ndarray, shares: np.ndarray, columns: np.ndarray, sums: np.ndarray) -> None:
    """This takes time as the square of the ensembles, so it leaves out those that turned out to have no share."""
    if len(columns) > 2 * FEW:
        has_share = sums > _LOST_IN_ROUNDING * len(shares)
        shares, columns = shares.compress(has_share, axis=1), columns[has_share]
    is_band = columns[-1] - columns[0] < len(columns)  # slices are quicker
    products[(slice(columns[0], columns[-1] + 1),) * 2 if is_band else np.ix_(columns, columns)] += shares.T @ shares


@dataclass(frozen=True, eq=False)
class Sharing(Reading):
    offsets: np.ndarray  # (groups, ensembles); −∞ where there are no frames
    labels: np.ndarray  # as in the census
    folds: Folds
    counts_pairs: bool

    def __call__(self, batch: Batch) -> Terms:
        from koopstream_kernels.mixtures import to_shares

        rows, sampled, states = self.read(batch)
        if states is not None and self.labels[-1] >= len(self.labels):  # from here on, they count without gaps
            states = np.searchsorted(self.labels, states)
        (n_groups, n), n_folds, folds = self.offsets.shape, self.folds.n, self.folds.of_rows(batch)
        unsampled = np.flatnonzero(np.isinf(self.offsets[0]))
        shape, by_fold = (n_groups, N_FIXED + len(unsampled)), (n_groups, n_folds, n)
        targets = Targets(
            np.full(shape, -1e300), np.zeros((*shape, n_folds)), np.zeros((*shape, n)), np.zeros(n_groups - 1)
        )
        total = Shares(
            loss=np.zeros(n_groups),
            sizes=np.zeros(by_fold),
            sums=np.zeros(by_fold),
            products=np.zeros((n_groups, n, n)),
            places=np.zeros((n_folds, n)),
            targets=targets,
        )
        taken_for, impossible = np.zeros((n, n)), np.zeros(n)
        for group, part in self._chunks(rows, sampled, states):
            frames, made_by, fold_of = (each.take(part, axis=0) for each in (batch.frames, sampled, folds))
            is_reached = self.biases.reach(frames, self.offsets[group])
            is_reached[made_by] = True
            columns, own = np.flatnonzero(is_reached), (np.cumsum(is_reached) - 1)[made_by]
            shares, offsets = self.biases(frames, columns), self.offsets[group, columns]
            own_logs = offsets[own] - shares.take(np.arange(0, shares.size, len(columns)) + own)
            mixture = to_shares(shares, offsets)
            present = slice(int(fold_of.min()), int(fold_of.max()) + 1)
            in_fold = (fold_of == np.arange(n_folds)[present, None]).astype(float)
            surprises, sums = mixture - own_logs, in_fold @ shares
            total.loss[group] += surprises.sum()
            sizes = np.bincount((fold_of - present.start) * len(columns) + own, minlength=sums.size)
            total.sizes[group, present][:, columns] += sizes.reshape(sums.shape)
            total.sums[group, present][:, columns] += sums
            _add_products(total.products[group], shares, columns, sums.sum(axis=0))
            logs = np.outer([-1.0, -2.0], mixture)
            if len(unsampled):
                logs = np.vstack([logs, logs[0] - self.biases(frames, unsampled).T])
            weights = targets.add(group, logs, in_fold, present, shares, columns)
            if not group:
                total.places[present, made_by[0]] += sums @ columns
                taken_for[made_by[0], columns] += sums.sum(axis=0)
                impossible[made_by[0]] += np.count_nonzero(surprises > _SURPRISE)
            if states is not None and not group:
                targets.by_state[:] += np.bincount(states[part], weights, n_groups - 1)
        terms = {SHARES: total, TAKEN_FOR: taken_for, IMPOSSIBLE: impossible}
        if states is None or not self.counts_pairs:
            return terms
        return {**terms, COUNTS: self._counts(batch, sampled, states, folds)}

    def _chunks(
        self, rows: np.ndarray, sampled: np.ndarray, states: np.ndarray | None
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield a group and some of its rows. In group 0, those are all of one ensemble."""
        for _, part in in_chunks(rows, sampled[rows], len(self.biases)):
            yield 0, part
        if states is not None:
            yield from in_chunks(rows, 1 + states[rows], len(self.biases))

    def _counts(self, batch: Batch, sampled: np.ndarray, states: np.ndarray, folds: np.ndarray) -> SparseSums:
        """Count the pairs that stay in one ensemble. A row stands for a fold, an ensemble and the first state."""
        runs, switches = batch.pairs(self.lags[0]), np.cumsum(np.diff(sampled, prepend=0) != 0)
        if self.whole_windows:
            runs = runs.only(runs.at_earlier(switches) == runs.at_later(switches))
        starts = runs.at_later(folds * len(self.biases) + sampled) * (self.n_groups - 1) + runs.at_earlier(states)
        halves = PairRuns(*np.array([[0], [len(starts)], [0], [len(starts)]]))
        return count_pairs(np.r_[starts, runs.at_later(states)], halves, None)
