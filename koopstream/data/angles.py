"""Angles among the columns: knowing their periods, and turning them into cosines and sines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..base.errors import InputError, listing
from ..base.options import check_number
from .columns import ColumnsLike, find_columns
from .functions import Builtin
from .sources import Source, Stored
from .views import Delayed, Mapped

# True for the columns that the file marks as periodic; or some columns; or the period of each.
TrigLike: TypeAlias = bool | ColumnsLike | Mapping[str | int, float | None]
_SAMPLE = 600  # frames


def periods_of(source: Source) -> dict[str, float]:
    """Return the period of each feature that is known to be an angle, by name."""
    periods: dict[str, float] = {}
    for layer in source.layers():
        if isinstance(layer, Stored):
            for reader in layer.readers.holders:
                if reader.column_names:
                    periods |= reader.periods
        elif isinstance(layer, Mapped) and not isinstance(
            layer.function, Trig
        ):  # which leaves other angles as they are
            periods = layer.function._periods() if isinstance(layer.function, Builtin) else {}
        elif isinstance(layer, Delayed) and periods:
            undelayed = layer.inner.feature_names * (layer.n + 1)
            pairs = zip(layer.feature_names, undelayed, strict=True)
            periods = {name: periods[plain] for name, plain in pairs if plain in periods}
    return {name: periods[name] for name in source.feature_names if name in periods} if periods else {}


def look_like_degrees(angles: np.ndarray) -> np.ndarray:
    """Mark the columns that go far beyond the turn or two of angles in radians, but not beyond those of degrees."""
    largest = np.abs(np.nan_to_num(angles, posinf=0, neginf=0)).max(axis=0, initial=0)
    return (largest > 4 * np.pi) & (largest <= 720)


@dataclass(frozen=True, eq=False)
class Trig(Builtin):
    """Puts the cosine and the sine of some columns in their place."""

    periods: np.ndarray  # of each input column; NaN for one that stays

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        from koopstream_kernels.bases import cosines_and_sines

        is_angle = np.isfinite(self.periods)
        quarters = (frames if is_angle.all() else frames.compress(is_angle, axis=1)).astype(float, order="C")
        quarters /= self.periods[is_angle] / 4
        both = np.empty((len(frames), 2 * quarters.shape[1]))
        cosines_and_sines(quarters.reshape(-1), both.reshape(-1))
        if is_angle.all():
            return both
        out = frames.astype(float).repeat(1 + is_angle, axis=1)
        out[:, is_angle.repeat(1 + is_angle)] = both
        return out

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        forms = (("cos ", "sin ") if is_angle else ("",) for is_angle in np.isfinite(self.periods))
        return [form + name for name, own in zip(inputs, forms, strict=True) for form in own]


def with_trig(source: Source, trig: TrigLike) -> Source:
    """Return the view that `open(trig=)` asks for."""
    names, marked = source.feature_names, periods_of(source)
    if trig is True and not marked:
        raise InputError(
            "No column is marked as periodic. Name the angles, as with trig='phi', or with their period where they "
            "are not in radians: trig={'phi': 360}."
        )
    wanted: Mapping[Any, float | None]
    if isinstance(trig, Mapping):
        wanted = trig
    else:
        wanted = dict.fromkeys(find_columns(list(marked) if trig is True else trig, names, "trig").tolist())
    periods, assumed = np.full(len(names), np.nan), []
    for pattern, period in wanted.items():
        for column in find_columns(pattern, names, "trig").tolist():
            if period is None and names[column] not in marked:
                assumed.append(column)
            periods[column] = (
                marked.get(names[column], 2 * np.pi) if period is None else check_number("A period", period)
            )
    if assumed and (suspect := np.array(assumed)[look_like_degrees(source.sample(_SAMPLE)[:, assumed])].tolist()):
        raise InputError(
            f"The angles {listing([names[column] for column in suspect])} look like degrees, and not like radians. "
            f"Give their period: trig={{{names[suspect[0]]!r}: 360}}, or {2 * np.pi:.6f} for radians."
        )
    return Mapped(source, Trig(periods), "trig")
