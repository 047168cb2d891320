"""The time between frames, from time stamps or from the labels of a feature store."""

import math
from collections.abc import Sequence

import numpy as np

from ...base.errors import InputError, warn
from ...io.arrays.memory import ArrayReader
from ...io.md.reader import MdReader
from ...io.reader import Clock, Reader, Stamp
from ..view_reader import ViewReader

_SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0}


def stamped_clock(readers: Sequence[Reader], unit: str | None) -> Clock:
    """Return the time between frames that the stamps of all trajectories agree on."""
    clocks = [(reader, reader.clock or _required(reader)) for reader in readers if reader.length > 1 or reader.clock]
    if not clocks:
        raise InputError("dt='auto' needs a trajectory of two frames or more. Pass dt as a number.")
    first, clock = max(clocks, key=lambda item: item[0].length)
    for reader, other in clocks:
        if not _agree(other, clock, reader.length):
            raise InputError(
                f"dt='auto': frames are {clock.dt:g} apart in {first.name} and {other.dt:g} in {reader.name}. "
                "Use trajectories of one spacing, or pass dt as a number if the stamps are wrong."
            )
    return _in_unit(clock, unit or clock.unit)


def _agree(measured: Clock, clock: Clock, n_frames: int) -> bool:
    """Stamps are rounded, so the fewer frames a spacing was measured on, the more it may be off."""
    tolerance = max(1e-3, min(0.1, 0.5 / max(1, n_frames)))
    return math.isclose(_in_unit(measured, clock.unit).dt, clock.dt, rel_tol=tolerance)


def _sampled_stamps(reader: Reader) -> dict[int, Stamp] | None:
    """Return the stamps of a few frames from the first to the last, or None if there are no real ones."""
    frames = sorted({0, 1, reader.length // 3, 2 * reader.length // 3, reader.length - 1})
    stamps = {frame: stamp for frame in frames if (stamp := reader.stamp(frame))}
    return stamps if len(stamps) == len(frames) else None


def _md_parts(reader: Reader) -> Sequence[Reader]:
    """Return the MD files of a trajectory that is split over several, each of which may start its clock afresh."""
    leaves = () if isinstance(reader, ViewReader) else reader.leaves()
    if len(leaves) > 1 and all(isinstance(leaf, MdReader) for leaf in leaves):
        return [leaf for leaf in leaves if leaf.length > 1]
    return ()


def _measured(reader: Reader) -> Clock | None:
    """Return the spacing of a trajectory's stamps, or None if it has none or they do not rise evenly."""
    if (stamps := _sampled_stamps(reader)) is None:
        return None
    frames, times = np.array(list(stamps)), np.array([stamp.time for stamp in stamps.values()])
    step = (times[-1] - times[0]) / frames[-1]
    rounding = max(step / 2, 3e-7 * np.abs(times).max())
    if step > 0 and not np.abs(times[0] + step * frames - times).max() > rounding:
        return Clock(float(f"{step:.6g}"), stamps[0].unit)
    parts = _md_parts(reader)
    clocks = [(part.length, clock) for part in parts if (clock := _measured(part))]
    if not parts or len(clocks) < len(parts):
        return None
    longest = max(clocks, key=lambda item: item[0])[1]
    return longest if all(_agree(c, longest, length) for length, c in clocks) else None


def _required(reader: Reader) -> Clock:
    """Return the spacing of a trajectory's stamps, or say why there is none."""
    if clock := _measured(reader):
        return clock
    if _sampled_stamps(reader) is None:
        raise InputError(f"dt='auto': {reader.name} has no real time stamps. Pass dt as a number, with its unit.")
    if parts := _md_parts(reader):
        return stamped_clock(parts, None)  # which names the part that is at fault
    raise InputError(f"dt='auto': the time stamps of {reader.name} do not rise evenly. Pass dt as a number.")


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
    measured, first = _measured(reader), reader.stamp(0)
    if measured is None or measured.unit not in (None, *_SECONDS):
        return
    stamped = _in_unit(measured, given.unit)
    is_numbered = first is not None and first.time == 0 and measured.dt == 1  # as libraries write them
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
        if (clock := _measured(reader)) is None:  # stamps that do not rise evenly have had their warning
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
