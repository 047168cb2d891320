"""Comparing the times between frames, which a lag takes to be equal in all runs."""

import math
from collections.abc import Sequence

from ..base.errors import InputError
from ..io.reader import Clock, Reader

SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0}


def in_unit(clock: Clock, unit: str | None) -> Clock:
    if clock.unit in (unit, None) or unit is None:
        return Clock(clock.dt, unit)
    if clock.unit not in SECONDS or unit not in SECONDS:
        raise InputError(f"The stamps count {clock.unit}, which cannot be converted to {unit}. Pass dt= as a number.")
    return Clock(float(f"{clock.dt * SECONDS[clock.unit] / SECONDS[unit]:.12g}"), unit)


def clock_text(clock: Clock) -> str:
    return f"{clock.dt:g} {clock.unit or ''}".strip()


def check_one_spacing(readers: Sequence[Reader]) -> None:
    """Refuse runs whose stamps say that a lag is not one time in all of them."""
    first_of_unit: dict[str | None, tuple[Reader, Clock]] = {}
    for reader in readers:
        if reader.spacing is None:
            continue
        own = in_unit(reader.spacing, "ps") if reader.spacing.unit in SECONDS else reader.spacing
        first, clock = first_of_unit.setdefault(own.unit, (reader, own))
        rounding = max(0.02, min(0.3, 1 / max(1, min(reader.length, first.length))))
        if not math.isclose(clock.dt, own.dt, rel_tol=rounding):
            raise InputError(
                f"Frames are {clock_text(clock)} apart in {first.name} and {clock_text(own)} in {reader.name}, so one "
                "lag would pool unlike times. Open or featurize each spacing by itself, with dt='auto' and the stride= "
                "that makes them equal, and then give those together. If the stamps are wrong, pass ignore_time=True."
            )
