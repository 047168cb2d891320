"""Checks that every pass over pairs makes before it reads."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError, counted, listing, size_text, warn
from ..io.sources import Mapped, Source
from ..io.trajectories import Trajectories
from ..opening import as_trajectories

_WORTH_FEATURIZING = 200_000_000  # bytes of coordinates


def check_lags(data: Trajectories, lags: Sequence[int]) -> None:
    lengths = data._source.lengths
    if lengths.max() <= lags[-1]:
        raise InputError(
            f"No trajectory is longer than the lag {lags[-1]}: the longest has {counted(int(lengths.max()), 'frame')}, "
            "after skip and stride. Use a shorter lag or longer trajectories."
        )
    short = np.flatnonzero(lengths <= lags[-1])
    if len(short):
        counts = {lag: int((lengths <= lag).sum()) for lag in lags}
        by_lag = listing([f"{count} at lag {lag}" for lag, count in reversed(counts.items()) if count])
        names = listing([data._source.readers[index].name for index in short[:3]] + [""] * (len(short) - 3), 3)
        warn(f"{len(short)} of {len(lengths)} trajectories are too short to add a pair ({by_lag}): {names}.")


def per_frame(values: Any, data: Trajectories, role: str, width: int | None = None) -> Source:
    """Return values for each frame of `data`, given as a function of frames or as data of their own."""
    if callable(values):
        source: Source = Mapped(data._source, values, role)
    else:
        source, lengths = as_trajectories(values)._source, data._source.lengths
        cure = "Give one value for each frame of the data, after its skip and stride."
        if len(source.lengths) != len(lengths):
            raise InputError(
                f"{role} has {counted(len(source.lengths), 'trajectory')}, but the data has {len(lengths):,}. {cure}"
            )
        if (wrong := np.flatnonzero(source.lengths != lengths)).size:
            index = wrong[0]
            raise InputError(
                f"{role} has the wrong length for {data._source.readers[index].name}: {source.lengths[index]} values "
                f"for {lengths[index]} frames. {cure}"
            )
    if width is not None and source.width != width:
        raise InputError(f"{role} has {source.width} values for each frame; it must have {width}.")
    return source


def weights_source(weights: Any, data: Trajectories) -> dict[str, Source]:
    return {} if weights is None else {"weights": per_frame(weights, data, "weights", 1)}


def suggest_featurizing(data: Trajectories) -> None:
    """Before two passes over MD files, say if a feature store would be faster."""
    source = data._source
    if any(isinstance(layer, Mapped) and layer.role == "features" for layer in source.layers()):
        read, written = (int(source.lengths.sum()) * size for size in (source.effort, source.frame_bytes))
        if read > _WORTH_FEATURIZING:
            logging.getLogger("koopstream").warning(
                "Two passes decode and featurise the MD files twice. `koopstream featurize` would do that once, "
                "into a store of %s.",
                size_text(written),
            )
