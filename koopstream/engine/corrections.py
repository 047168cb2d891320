"""Stores of releases that read some inputs wrongly. They grow only where today's features are the same."""

from collections.abc import Mapping

import numpy as np

from ..base.errors import InputError
from ..data.features.featurizer import featurizing_layer
from ..data.functions import agree
from ..data.sources import Source
from ..data.spans import Spans, sampled_spans
from .store.record import Record

_CHECKED_FRAMES, _CHECKED_BYTES, _PLACES = 4096, 1 << 30, 256


def features_differ(sources: Mapping[str, Source], spans: Spans) -> bool:
    """Tell whether making molecules whole changes the features of some frames of the data."""
    data = sources["data"]
    if (found := featurizing_layer(data)) is None or not found[1].system.has_box:
        return False
    layer, featurizer = found
    # Views above the features may count frames in another way.
    first = (data.stored_frame(0) - layer.stored_frame(0)) // layer.spacing
    start = first + spans.start * (data.spacing // layer.spacing)
    stop = np.minimum(start + spans.sizes, layer.lengths[spans.trajectory])
    for block in Spans(spans.trajectory, start, stop).cut(layer.natural_block):
        frames = layer.inner.read(block)
        if not agree(featurizer.evaluate_as_stored(frames), featurizer.evaluate(frames), 1e-4):
            return True
    return False


def check_uncorrected(record: Record, sources: Mapping[str, Source], trajectories: np.ndarray) -> None:
    """Refuse an old record if some frames that it has read, of thousands from all over, now give other features."""
    most = min(_CHECKED_FRAMES, max(_PLACES, _CHECKED_BYTES // sources["data"].effort))
    spans = sampled_spans(record.ledger.inputs.lengths, _PLACES, most)
    if features_differ(sources, spans.renumbered(trajectories)):
        raise InputError(
            "its features differ in frames where a molecule is broken over the box, or longer than half of it"
        )
