"""The time between frames, from time stamps or from the labels of a feature store."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...base.errors import InputError, warn
from ...io.arrays.memory import ArrayReader
from ...io.md.reader import MdReader
from ...io.reader import Clock, Reader
from ..view_reader import ViewReader

_SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0}


def stamped_clock(readers: Sequence[Reader], unit: str | None) -> Clock:
    """Return the time between frames that the stamps of all trajectories agree on."""
    clocks = [(reader, reader.clock or _measure(reader)) for reader in readers if reader.length > 1 or reader.clock]
    if not clocks:
        raise InputError("dt='auto' needs a trajectory of two frames or more. Pass dt= as a number.")
    first, clock = max(clocks, key=lambda item: item[0].length)
    for reader, other in clocks:
        if not math.isclose(
            _in_unit(other, clock.unit).dt, clock.dt, rel_tol=max(1e-3, min(0.1, 0.5 / max(1, reader.length)))
        ):
            raise InputError(
                f"dt='auto': frames are {clock.dt:g} apart in {first.name} and {other.dt:g} in {reader.name}. "
                "Use trajectories of one spacing, or pass dt= as a number if the stamps are wrong."
            )
    return _in_unit(clock, unit or clock.unit)


def _measure(reader: Reader) -> Clock:
    frames = sorted({0, 1, reader.length // 3, 2 * reader.length // 3, reader.length - 1})
    stamps = [stamp for frame in frames if (stamp := reader.stamp(frame))]
    if len(stamps) < len(frames):
        raise InputError(f"dt='auto': {reader.name} has no real time stamps. Pass dt= as a number, with its unit.")
    times = np.array([stamp.time for stamp in stamps])
    step = (times[-1] - times[0]) / frames[-1]
    rounding = max(step / 2, 3e-7 * np.abs(times).max())
    if not step > 0 or np.abs(times[0] + step * np.array(frames) - times).max() > rounding:
        leaves = () if isinstance(reader, ViewReader) else reader.leaves()
        if len(leaves) > 1 and all(isinstance(leaf, MdReader) for leaf in leaves):  # each may start its clock afresh
            return stamped_clock(leaves, None)
        raise InputError(f"dt='auto': the time stamps of {reader.name} do not rise evenly. Pass dt= as a number.")
    return Clock(float(f"{step:.6g}"), stamps[0].unit)


def _in_unit(clock: Clock, unit: str | None) -> Clock:
    if clock.unit in (unit, None) or unit is None:
        return Clock(clock.dt, unit)
    if clock.unit not in _SECONDS or unit not in _SECONDS:
        raise InputError(f"The stamps count {clock.unit}, which cannot be converted to {unit}. Pass dt= as a number.")
    return Clock(float(f"{clock.dt * _SECONDS[clock.unit] / _SECONDS[unit]:.12g}"), unit)


def stored_clock(readers: Sequence[Reader], unit: str | None) -> Clock | None:
    """Return the clock that we wrote into the stores, if we did."""
    clocks = {reader.clock: reader for reader in readers}
    if len(clocks) > 1:
        found = [
            f"{reader.name} has {'none' if c is None else f'{c.dt:g} {c.unit or str()}'.strip()}"
            for c, reader in clocks.items()
        ]
        raise InputError(f"The inputs disagree on dt: {'; '.join(found[:3])}. Use inputs of one spacing, or pass dt.")
    clock = next(iter(clocks))
    return clock and _in_unit(clock, unit or clock.unit)


def warn_of_other_spacing(reader: Reader, given: Clock) -> None:
    """Warn where the stamps of an MD file contradict the dt that was given."""
    if not isinstance(reader.leaves()[0], MdReader) or reader.length < 2 or given.unit not in _SECONDS:
        return
    with suppress(InputError):  # it has no even stamps
        stamped, first = _in_unit(_measure(reader), given.unit), reader.stamp(0)
        is_numbered = first is not None and first.time == 0 and _measure(reader).dt == 1  # as libraries write them
        if not is_numbered and not math.isclose(stamped.dt, given.dt, rel_tol=0.05):
            warn(
                f"The stamps of {reader.name} are {stamped.dt:g} {given.unit} apart, and all times rest on the "
                f"{given.dt:g} that was given. Pass dt='auto', or ignore_time=True if the stamps are wrong."
            )


def warn_of_unequal_spacing(readers: Sequence[Reader]) -> None:
    """Warn where the stamps say that a lag is not one time in all runs."""
    first_of_unit: dict[str | None, tuple[Reader, float]] = {}
    for reader in readers:
        if type(reader) is ArrayReader or reader.length < 2 or reader.stamp(0) is None:  # the first is for speed
            continue
        try:
            clock = _measure(reader)
        except InputError:  # stamps that do not rise evenly have had their warning
            continue
        clock = _in_unit(clock, "ps") if clock.unit in _SECONDS else clock
        first, step = first_of_unit.setdefault(clock.unit, (reader, clock.dt))
        if not math.isclose(step, clock.dt, rel_tol=max(0.02, min(0.3, 1 / min(reader.length, first.length)))):
            unit = f" {clock.unit}" if clock.unit else ""
            warn(
                f"Frames are {step:g}{unit} apart in {first.name} and {clock.dt:g}{unit} in {reader.name}, so one lag "
                "pools unlike times. Open or featurize each spacing by itself, with the stride= that makes them equal, "
                "and then give those together. If the stamps are wrong, pass ignore_time=True."
            )
            return
