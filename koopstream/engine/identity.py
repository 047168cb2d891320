"""Describing a job so that a store can tell it from another: its settings, and the output of its functions."""

import itertools
import warnings
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from ..base.errors import listing
from ..data import lineages
from ..data.features.featurizer import Featurizer
from ..data.functions import Builtin, agree, apply, forgiving_steps
from ..data.path_logs import PathLogs
from ..data.sources import Source
from ..data.spans import spans_over
from ..data.views import BlockMeans, Delayed, Gridded, Mapped, Selected
from ..molecules.frames import Frames, row_width
from .store.record import (
    PATH_WEIGHTS,
    SAME_BUT_FOR_ROUNDING,
    SAME_OUTPUT,
    STEP_STRIDES,
    Identity,
    Outputs,
    Probe,
    Settings,
    StoredSetting,
)

_MADE_UP_SETS = 3
_PROBED_PLACES = 4


def _own_layers(role: str, sources: Mapping[str, Source]) -> list[Source]:
    """Return the layers of a source that no earlier source of the job has."""
    earlier_roles = itertools.takewhile(lambda other: other != role, sources)
    shared = {id(layer) for other in earlier_roles for layer in sources[other].layers()}
    return [layer for layer in sources[role].layers() if id(layer) not in shared]


def made_up_outputs(layer: Mapped) -> Outputs:
    """Apply a function to fixed frames: some in (0, 1), where most functions are defined, and two wider sets."""
    # Without a box no molecule is made whole, so the atoms that serve only for that are left out.
    width = row_width(len(layer.function.atoms)) if isinstance(layer.function, Featurizer) else layer.inner.width
    count = max(2, min(24, 16384 // max(width, layer.width)))
    # A formula and not a random generator, whose stream NumPy may change.
    unit = ((np.arange(1, count * width + 1) ** 2 * 0.6180339887498949) % 1).reshape(count, width) * 0.98 + 0.01
    outputs: list[np.ndarray | None] = []
    for frames in (unit, 7 * unit - 3.5, 400 * (2 * unit - 1) ** 3):
        frames = frames.astype(np.float32).astype(np.float32 if layer.role == "features" else float)
        if layer.role == "features":
            Frames(frames).box[:] = Frames(frames).time[:] = 0
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                outputs.append(apply(layer.function, frames, layer.role))
        except Exception:  # made-up frames need not be valid input
            outputs.append(None)
    return tuple(outputs)


def describe_views(sources: Mapping[str, Source]) -> Identity:
    """Return all of a job's identity that its analysis does not declare."""
    data = sources["data"]
    delays = [layer for layer in data.layers() if isinstance(layer, Delayed)]
    details: dict[str, StoredSetting] = {}
    if delays:  # a stride before the delay spreads the embedded frames, and one after it does not
        details["delay spacing"] = tuple(layer.inner.spacing for layer in delays)
    if blocks := tuple(layer.n for layer in data.layers() if isinstance(layer, BlockMeans)):
        details["block means"] = blocks
    if isinstance(logs := sources.get(PATH_WEIGHTS), PathLogs):
        details[PATH_WEIGHTS] = True
        details |= {f"log-weight taken off at lag {lag}": offset for lag, offset in logs.offsets.items()}
    if skips := lineages.skips(data):
        details["steps skipped"] = skips
    if resolutions := tuple(layer.resolution for layer in data.layers() if isinstance(layer, Gridded)):
        details["resolution"] = listing([repr(each) for each in resolutions])
    if strides := lineages.strides(data):
        details[STEP_STRIDES] = strides
    functions: dict[str, Outputs] = {}
    for role in sources:
        layers = _own_layers(role, sources)
        if role != "data" and (columns := _selected_columns(layers)):
            details[f"{role} columns"] = columns
        for layer in layers:
            if isinstance(layer, Mapped):
                name = layer.role if role in ("data", layer.role) else f"{role} {layer.role}"
                functions[name] = functions.get(name, ()) + made_up_outputs(layer)
                if isinstance(layer.function, Builtin) and (described := layer.function.identity()):
                    details[f"{name} function"] = described
    settings = Settings(
        n_features=data.width,
        skip=data.stored_frame(0),
        stride=data.spacing,
        delay=sum(layer.n for layer in delays),
        columns=_selected_columns(data.layers()) or None,
        weights="weights" in sources,
        details=details,
        functions=tuple(f"{name} × {len(outputs) // _MADE_UP_SETS}" for name, outputs in functions.items()),
    )
    return Identity("", settings, data.feature_names, functions)


def _selected_columns(layers: Iterable[Source]) -> tuple[int, ...]:
    return tuple(column for layer in layers if isinstance(layer, Selected) for column in layer.columns.tolist())


def take_probe(sources: Mapping[str, Source], trajectories: np.ndarray) -> Probe | None:
    """Record a few frames, spread over some trajectories, of each source that applies a function."""
    roles = [role for role in sources if any(isinstance(layer, Mapped) for layer in _own_layers(role, sources))]
    lengths = sources["data"].lengths[trajectories]
    if not roles or not lengths.any():
        return None
    frames_at_each = max(2, min(16, (1 << 16) // max(sources[role].effort for role in roles)))
    spans = spans_over(lengths, _PROBED_PLACES, frames_at_each)
    return Probe(spans, {role: sources[role].read(spans.renumbered(trajectories)) for role in roles})


def probe_without(probe: Probe, entries: np.ndarray) -> Probe | None:
    """Leave out the frames of the marked entries of its ledger. None says that no frame is left."""
    kept = ~entries[probe.spans.trajectory]
    rows = np.repeat(kept, probe.spans.sizes)
    return Probe(probe.spans[kept], {role: each[rows] for role, each in probe.outputs.items()}) if kept.any() else None


def probe_differences(
    probe: Probe | None, sources: Mapping[str, Source], trajectories: np.ndarray, rounded_otherwise: Collection[str]
) -> list[str]:
    """Name the functions that now give other values on the probe's frames. Some roles may differ by rounding."""
    if probe is None:
        return []
    found = []
    for role, output in probe.outputs.items():
        today = sources[role].read(probe.spans.renumbered(trajectories))
        today = forgiving_steps(output, today, sources[role].grid)
        tolerances = (SAME_BUT_FOR_ROUNDING, SAME_OUTPUT) if role in rounded_otherwise else (SAME_OUTPUT, 0.0)
        if not agree(output, today, *tolerances):
            found.append(f"the {'map or features' if role == 'data' else role} function, whose output differs")
    return found
