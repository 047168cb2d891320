"""The time between frames, from time stamps or from the labels of a feature store."""

import math
from collections.abc import Sequence

import numpy as np

from ...base.errors import InputError
from ...io.md.reader import MdReader
from ...io.reader import Clock, Reader, Stamp
from ..spacing import SECONDS, check_one_spacing, clock_text, in_unit
from ..view_reader import ViewReader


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
                "Use trajectories of one spacing. If the stamps are wrong, pass dt as a number with ignore_time=True."
            )
    return in_unit(clock, unit or clock.unit)


def _agree(measured: Clock, clock: Clock, n_frames: int) -> bool:
    """Stamps are rounded, so the fewer frames a spacing was measured on, the more it may be off."""
    tolerance = max(1e-3, min(0.1, 0.5 / max(1, n_frames)))
    return math.isclose(in_unit(measured, clock.unit).dt, clock.dt, rel_tol=tolerance)


def _sampled_stamps(reader: Reader) -> dict[int, Stamp] | None:
    """Return the stamps of a few frames from the first to the last, or None if there are no real ones."""
    stamps, frames = {}, sorted({0, 1, reader.length // 3, 2 * reader.length // 3, reader.length - 1})
    for frame, stamp in zip(frames, reader.stamps(frames), strict=True):
        if stamp is None:
            return None
        stamps[frame] = stamp
    return stamps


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


def stored_clock(readers: Sequence[Reader], unit: str | None) -> Clock | None:
    """Return the clock that we wrote into the stores, if we did."""
    clocks = {reader.clock: reader for reader in readers}
    if len(clocks) > 1:
        found = [f"{reader.name} has {'none' if c is None else clock_text(c)}" for c, reader in clocks.items()]
        raise InputError(
            f"The inputs disagree on dt: {'; '.join(found[:3])}. Use inputs of one spacing. If they have one, pass it "
            "as dt=, with ignore_time=True if a file is wrong."
        )
    clock = next(iter(clocks))
    return clock and in_unit(clock, unit or clock.unit)


def measure_spacings(readers: Sequence[Reader], has_dt: bool) -> None:
    """Note on each reader how far apart its stamps are. Beside a dt, stamps that only number the frames say nothing."""
    for reader in readers:
        if reader.clock is not None:
            reader.spacing = None if isinstance(reader, ViewReader) else reader.clock
        elif reader.length > 1:
            clock = _measured(reader)
            reader.spacing = None if has_dt and clock and _numbers_frames(reader, clock) else clock


def _numbers_frames(reader: Reader, spacing: Clock) -> bool:
    """Libraries and `plumed driver` give such stamps to frames whose times they do not know.

    GROMACS's own files show by their steps that 1 ps is meant.
    """
    if spacing.dt != 1 or spacing.unit not in ("ps", None) or (first := reader.stamp(0)) is None or first.time % 1:
        return False
    return (reader.step(1) or 0) - (reader.step(0) or 0) <= 1


def check_dt(readers: Sequence[Reader], given: Clock) -> None:
    """Refuse a dt that the measured spacings contradict."""
    check_one_spacing(readers)
    if given == Clock(1, None):  # time is counted in frames
        return
    for reader in readers:
        spacing = reader.spacing
        if spacing and (reader.clock or reader.leaves()[0].has_time) and _contradicts(spacing, given, reader.length):
            own = "Leave dt= out" if reader.clock else "Pass dt='auto'"
            raise InputError(
                f"The frames of {reader.name} are {clock_text(spacing)} apart by its own account, and dt= says "
                f"{clock_text(given)}. {own}, or pass ignore_time=True if the file is wrong."
            )


def _contradicts(spacing: Clock, given: Clock, n_frames: int) -> bool:
    tolerance = max(0.02, min(0.3, 1 / max(1, n_frames)))
    if spacing.unit in SECONDS and given.unit in SECONDS:
        spacing = in_unit(spacing, given.unit)
    if spacing.unit == given.unit and given.unit is not None:
        return not math.isclose(spacing.dt, given.dt, rel_tol=tolerance)
    if not {spacing.unit, given.unit} <= {None, *SECONDS}:  # a unit that cannot be converted
        return False
    thousands = math.log(spacing.dt / given.dt, 1000)  # a unit that is not stated may be any of fs, ps, ns, ...
    return abs(thousands - round(thousands)) > math.log(1 + tolerance, 1000)
