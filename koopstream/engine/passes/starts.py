"""`koopstream.next_starts`: where to start the next round of runs."""

from typing import Unpack

import numpy as np

from ...base.errors import InputError
from ...base.options import check_integer, check_seed
from ...data.opening import as_trajectories
from ...data.opening.inputs import DataLike
from ..options import StreamOptions, documents_run_options
from .draws import Draws, draw_frames

MOST_STARTS = 1_000_000


def rare_labels(draws: Draws, n: int, seed: int) -> dict[int, int]:
    """Draw labels with a chance inverse to their frames, until those run out, and count each, the rarest first."""
    if not (sizes := draws.sizes).any():
        raise InputError("No frame has a label, so there is none to start from. Check the states.")
    random, rounds = np.random.default_rng(seed), n // sizes.sum()
    drawn, n_left = np.zeros(len(sizes), int), n % sizes.sum()
    while (n_missing := n_left - drawn.sum()) > 0:
        chances = np.divide(1, sizes, out=np.zeros(len(sizes)), where=drawn < sizes)
        drawn = np.minimum(drawn + random.multinomial(n_missing, chances / chances.sum()), sizes)
    rarest_first = np.argsort(sizes, kind="stable")
    wanted = zip(draws.labels[rarest_first].tolist(), (drawn + rounds * sizes)[rarest_first].tolist(), strict=True)
    return {label: count for label, count in wanted if count}


def starts_among(draws: Draws, wanted: dict[int, int]) -> np.ndarray:
    """Return so many frames of each label, in that order. They repeat only where a label has too few."""
    labels = list(wanted)
    firsts, ends = (np.searchsorted(draws.frames["label"], labels, side) for side in ("left", "right"))
    rows = [np.resize(np.arange(*each), wanted[label]) for label, *each in zip(labels, firsts, ends, strict=True)]
    return draws.frames[np.concatenate(rows)]


def choose_starts(labels: DataLike, n: int, seed: int, options: StreamOptions) -> np.ndarray:
    data, n, seed = as_trajectories(labels), check_integer("n", n, most=MOST_STARTS), check_seed(seed)
    if data.n_features != 1:
        raise InputError(f"The data has {data.n_features} features, so it is not labels. Pass it through the states.")
    found = []
    for runs in data.runs_by_system().values():
        own = data[runs]
        wanted = rare_labels(draw_frames(own, {}, 0, seed, options), n, seed)
        starts = starts_among(draw_frames(own, {}, wanted, seed, options), wanted)
        starts["run"] = np.array(runs)[starts["run"]]
        found.append(starts)
    return np.concatenate(found)


@documents_run_options()
def next_starts(labels: DataLike, n: int, *, seed: int = 0, **options: Unpack[StreamOptions]) -> np.ndarray:
    """Choose frames from which to start new runs, for adaptive sampling.

    For each start, a state is drawn with a chance proportional to 1 / its number of frames. That pushes the runs
    towards barriers and new wells. The Markov and rate models correct for such starts. `koopstream starts` writes them
    as structures.

    Parameters
    ----------
    labels : Trajectories, or anything that `open` takes
        The state of each frame, such as `data.map(states)`; −1 or NaN for none.
    n : int
        The number of runs, for each system. No frame comes twice, unless there are too few.
    seed : int
        For the draw, which does not depend on the threads or the memory.

    Returns
    -------
    ndarray of int, of shape (starts, 2)
        Rows of (run, frame), both from 0, with frames counted after skip and stride. The rarest states come first.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.next_starts([np.zeros(900, int), np.array([0, 0, 1, 0])], 1)
    array([[1, 2]])
    """
    starts = choose_starts(labels, n, seed, options)
    return np.column_stack([starts["run"], starts["frame"]])
