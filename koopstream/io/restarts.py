"""Joining the files of one trajectory, and reading its time step from its stamps."""

import math
from collections.abc import Sequence

import numpy as np

from ..base.errors import InputError, warn
from .md.frames import MdReader, coordinates
from .reader import Clock, Reader, SplicedReader
from .text.timeline import is_one_step, same_frame

_SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0}


def _time(reader: Reader, frame: int) -> float | None:
    stamp = reader.stamp(frame)
    return None if stamp is None else stamp[0]


def _step(reader: Reader) -> float | None:
    first, last = _time(reader, 0), _time(reader, reader.length - 1)
    return None if first is None or last is None or last <= first else (last - first) / (reader.length - 1)


def check_even(reader: Reader) -> None:
    """Warn if the last stamp is not where the first step leads, as in files that were concatenated."""
    if reader.length < 3 or (first := _time(reader, 0)) is None:
        return
    second, last, steps = _time(reader, 1) or first, _time(reader, reader.length - 1) or 0.0, reader.length - 1
    rounding = 2.4e-7 * (abs(second) * steps + abs(last))  # of float32
    if second > first and abs(last - first - (second - first) * steps) > (second - first) / 2 + rounding:
        warn(
            f"The time stamps of {reader.name} do not rise evenly, so it may hold repeated frames, a gap or several "
            "runs. It is read as one even trajectory. Open its parts instead, or pass ignore_time=True."
        )


def _repeats(earlier: Reader, frame: int, later: Reader, by_time: bool) -> bool:
    """Tell whether the first frame of `later` is `frame` of `earlier` again."""
    old, new = earlier.read(frame, frame + 1), later.read(0, 1)
    if not isinstance(later, MdReader):
        return by_time and same_frame(old, new)
    # Where the times agree, the two may have been rounded differently.
    return bool(np.allclose(coordinates(old), coordinates(new), rtol=0, atol=2e-3 if by_time else 0))


def _junction(earlier: Reader, later: Reader, use_time: bool) -> int | None:
    """Return how many frames of `earlier` to keep, or None if `later` does not continue it."""
    end, start, step = _time(earlier, earlier.length - 1), _time(later, 0), _step(earlier) or _step(later)
    steps = [reader.clock.dt if reader.clock else _step(reader) for reader in (earlier, later)]
    if use_time and steps[0] and steps[1] and not math.isclose(steps[0], steps[1], rel_tol=0.15):
        raise InputError(
            f"Frames are {steps[0]:g} apart in {earlier.name} and {steps[1]:g} in {later.name}, so they cannot be "
            "one trajectory. If the stamps are wrong, pass ignore_time=True."
        )
    if use_time and end is not None and start is not None:
        if step and is_one_step(start - end, step):
            return earlier.length
        frame = earlier.length - 1 - (round((end - start) / step) if step else 0)
        if 0 <= frame < earlier.length and (step or start == end) and _repeats(earlier, frame, later, by_time=True):
            if frame < earlier.length - 1:
                warn(
                    f"{later.name} restarts at frame {frame} of {earlier.name}; the frames after that one are replaced."
                )
            return frame
        # MD programs often start each file's clock afresh, so an equal start says nothing.
        clock_reset = isinstance(later, MdReader) and start == _time(earlier, 0)
        if step and not clock_reset:
            warn(
                f"The time jumps from {end:.10g} in {earlier.name} to {start:.10g} in {later.name}. They are read as "
                "separate trajectories, so no pair spans the jump. If the stamps are wrong, pass ignore_time=True."
            )
            return None
    return earlier.length - _repeats(earlier, earlier.length - 1, later, by_time=False)


def join(files: Sequence[Sequence[Reader]], ignore_time: bool) -> list[Reader]:
    """Join the files of one trajectory. A file has several readers where its own time jumps."""
    runs: list[list[tuple[Reader, int, int]]] = []
    for readers in files:
        for index, reader in enumerate(reader for reader in readers if reader.length):
            earlier = runs[-1][-1][0] if runs and index == 0 else None
            if earlier is not None and (earlier.width, earlier.column_names) != (reader.width, reader.column_names):
                raise InputError(
                    f"{earlier.name} and {reader.name} have different columns, so they cannot be one trajectory."
                )
            kept = None if earlier is None else _junction(earlier, reader, not ignore_time)
            if earlier is None or kept is None:
                runs.append([])
            else:
                runs[-1][-1] = (earlier, 0, kept)
            runs[-1].append((reader, 0, reader.length))
    return [
        parts[0][0] if len(parts) == 1 else SplicedReader(parts, f"{parts[0][0].name} (+{len(parts) - 1} more)")
        for parts in runs
    ] or [files[0][0]]


def stamped_clock(readers: Sequence[Reader], unit: str | None) -> Clock:
    """Return the time between frames that the stamps of all trajectories agree on."""
    clocks = [(reader, reader.clock or _measure(reader)) for reader in readers if reader.length > 1 or reader.clock]
    if not clocks:
        raise InputError("dt='auto' needs a trajectory of two frames or more. Pass dt as a number.")
    first, clock = max(clocks, key=lambda item: item[0].length)
    for reader, other in clocks:
        if not math.isclose(
            _in_unit(other, clock.unit).dt, clock.dt, rel_tol=max(1e-3, min(0.1, 0.5 / max(1, reader.length)))
        ):
            raise InputError(
                f"dt='auto': frames are {clock.dt:g} apart in {first.name} and {other.dt:g} in {reader.name}. "
                "Use trajectories of one spacing, or pass dt as a number if the stamps are wrong."
            )
    return _in_unit(clock, unit or clock.unit)


def _measure(reader: Reader) -> Clock:
    frames = sorted({0, 1, reader.length // 3, 2 * reader.length // 3, reader.length - 1})
    stamps = [stamp for frame in frames if (stamp := reader.stamp(frame))]
    if len(stamps) < len(frames):
        raise InputError(f"dt='auto': {reader.name} has no real time stamps. Pass dt as a number, with its unit.")
    times = np.array([time for time, _ in stamps])
    step = (times[-1] - times[0]) / frames[-1]
    rounding = max(step / 2, 3e-7 * np.abs(times).max())
    if not step > 0 or np.abs(times[0] + step * np.array(frames) - times).max() > rounding:
        raise InputError(f"dt='auto': the time stamps of {reader.name} do not rise evenly. Pass dt as a number.")
    return Clock(float(f"{step:.6g}"), stamps[0][1])


def _in_unit(clock: Clock, unit: str | None) -> Clock:
    if clock.unit in (unit, None) or unit is None:
        return Clock(clock.dt, unit)
    if clock.unit not in _SECONDS or unit not in _SECONDS:
        raise InputError(f"The stamps count {clock.unit}, which cannot be converted to {unit}. Pass dt as a number.")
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
