"""Writing frames so that nothing has the target's name until it is whole."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..base import files
from ..base.errors import InputError
from ..io.arrays.labels import Labels
from ..io.arrays.sinks import MISSING_STEP, SINKS, TEXT_SUFFIXES, Sink, TextSink
from ..io.arrays.zarr_arrays import is_zarr_folder
from ..io.reader import Clock
from .angles import periods_of
from .sources import Source, as_steps
from .spacing import check_one_spacing
from .spans import Spans


class OffTheGrid(InputError):
    """A value is too large for a store of 16 bits."""


def _packed(steps: np.ndarray, resolution: float, names: Sequence[str]) -> np.ndarray:
    if len(places := np.argwhere(np.abs(steps) >= 2.0**15)):
        row, column = places[0]
        raise OffTheGrid(
            f"{names[column]} reaches {steps[row, column] * resolution:g}, and with resolution={resolution:g} a store "
            f"holds only up to ±{(2**15 - 1) * resolution:g}. Use a coarser resolution, or none."
        )
    return np.nan_to_num(steps, nan=MISSING_STEP).astype(np.int16)


def put_frames(sink: Sink, spans: Spans, frames: np.ndarray) -> None:
    """Write the frames of `spans`, which lie end to end in `frames`. A packed sink takes steps of 16 bits too."""
    row = 0
    if sink.grid is not None and frames.dtype != sink.dtype:
        frames = _packed(as_steps(frames, sink.grid), sink.grid, sink.labels.feature_names)
    with files.writing(sink.target):
        for trajectory, start, stop in spans:
            sink.put(trajectory, start, frames[row : row + stop - start])
            row += stop - start


def sink_for(
    path: files.PathLike, source: Source, clock: Clock | None, unchecked: Collection[str], in_order: bool = False
) -> Sink:
    """Describe the store that the frames of `source` would make. Nothing is written yet.

    Text is open only to a caller that puts the frames `in_order`.
    """
    target = files.output_path(path, source.paths())
    suffix = target.suffix.lower()
    is_text = suffix in TEXT_SUFFIXES
    if is_text and not in_order:
        raise InputError(f"{path} would be text, which is no feature store. End its name in .h5, .zarr or .npy.")
    if suffix not in SINKS and not is_text:
        as_text = ", or for text in .csv, .txt or .dat" if in_order else ""
        raise InputError(f"Cannot tell the format of {path}. End its name in .h5, .zarr or .npy{as_text}.")
    if not source.facts().biased:  # a store keeps no stamps; biased runs give no kinetics in any case
        check_one_spacing(source.readers.holders)
    if source.branching and (is_text or suffix == ".npy") and "weights" not in unchecked:
        raise InputError(
            f"{path} would hold the frames of a weighted ensemble without their lineages and weights, and would pass "
            "for a trajectory. End its name in .h5 or .zarr, which record that it is none. For the bare values at each "
            "frame, open the data with unchecked='weights'."
        )
    if suffix == ".npy" and not in_order and source.facts().biased:
        raise InputError(
            f"{path} could not record that a bias moved these runs, so its timescales would pass for the system's own. "
            "End the name of the feature store in .h5 or .zarr. For the bare values, use the data's write."
        )
    names = [reader.made_from or reader.name for reader in source.readers]
    labels = Labels(source.feature_names, clock, names, periods=periods_of(source), is_ensemble=bool(source.branching))
    labels.facts = [source.facts([run]) for run in range(len(names))]
    if is_text:
        return TextSink(target, source.lengths.tolist(), source.dtype, labels, source.stored_frame(0), source.spacing)
    sink = SINKS[suffix](target, source.lengths.tolist(), source.dtype, labels)
    if source.grid is not None and sink.can_pack:
        sink.pack(source.grid)
    return sink


@contextmanager
def filling(sink: Sink, overwrite: bool, keep_draft: bool = False) -> Iterator[None]:
    """Keep other jobs off a sink, and give it its name if the block ends well."""
    target = sink.target
    with files.locked(target):
        if target.is_dir() and not is_zarr_folder(target):
            raise InputError(
                f"{target} is a folder that is not a Zarr store, so it is not replaced. Choose another name."
            )
        if target.exists() and not overwrite:
            raise InputError(f"{target} already exists. Choose another name, or pass overwrite=True to replace it.")
        try:
            yield
            with files.writing(target):
                files.publish(sink.draft, target)
        except OffTheGrid:  # the cure is another grid, with which nothing written so far would go
            keep_draft = False
            files.remove(files.beside(target, "progress"))
            raise
        finally:
            if not keep_draft:
                files.remove(sink.draft)
