"""Holding folds out, of stored sums and of the frames themselves."""

from functools import partial

import numpy as np

from ...base.errors import InputError
from ...base.options import check_integer, check_number
from ...data.lineages import fold_border
from ...data.sources import Stored
from ...data.trajectories import Trajectories
from ...data.view_reader import ViewReader
from ...io.spliced import Part, SplicedReader
from ..options import MOST_PARTS
from ..plan import deal
from ..store.result import AnyResult

_RANDOM_SPLITS = 10  # by default, with test_fraction


def held_out_folds(
    n_folds: int, splits: int | None, test_fraction: float | None = None, seed: int = 0
) -> list[np.ndarray]:
    """Return, for each split, a mask of the folds that are held out."""
    if test_fraction is not None:
        wanted = round(check_number("test_fraction", test_fraction, 0, 1) * n_folds)
        n_held_out = min(max(1, wanted), n_folds - 1)  # each side keeps a fold
        random = np.random.default_rng(seed)
        n_splits = check_integer("splits", splits or _RANDOM_SPLITS, most=MOST_PARTS)
        return [random.permutation(n_folds) < n_held_out for _ in range(n_splits)]

    n_splits = check_integer("splits", n_folds if splits is None else splits, 2)
    if n_splits > n_folds:
        raise InputError(
            f"splits={n_splits}, but only {n_folds} folds are stored. Use fewer, or accumulate with more folds."
        )
    return [np.arange(n_folds) % n_splits == split for split in range(n_splits)]


def split(result: AnyResult, held_out: np.ndarray) -> tuple[AnyResult, AnyResult]:
    """Return the sums to train on and those to test on."""
    return result.sum_of_folds((~held_out).astype(int).tolist()), result.sum_of_folds(held_out.astype(int).tolist())


def training_data(data: Trajectories, held_out: np.ndarray, lag: int) -> Trajectories:
    """Return the frames that a pass at this lag deals to the other folds, each stretch as a trajectory."""
    source = data.source
    stretches = deal(source.lengths, len(held_out), lag, partial(fold_border, source))
    stretches = stretches[~held_out[stretches.fold]]
    is_whole = (stretches.start == 0) & (stretches.stop == source.lengths[stretches.trajectory])
    if is_whole.all():
        return data[stretches.trajectory]
    readers = []
    for trajectory, start, stop in stretches:
        view = ViewReader(source, trajectory)
        view.lineage = None  # states are fitted to single frames
        readers.append(SplicedReader([Part(view, start, stop)], data.names[trajectory]))
    return data.with_source(Stored(readers))
