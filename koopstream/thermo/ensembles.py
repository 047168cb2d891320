"""`koopstream.Ensembles`: which ensemble made each frame, and its bias in all of them."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..base.display import Described
from ..base.errors import InputError, counted, listing
from ..base.options import check_number
from ..data.functions import Builtin
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..data.sources import Source
from ..data.spans import spans_over
from ..data.trajectories import Trajectories
from ..data.views import Mapped
from ..engine.batch import Batch, PairRuns
from ..engine.passes.averages import Tally, stream
from ..engine.passes.grids import PeriodLike, given_periods
from ..engine.passes.setup import per_frame
from ..engine.passes.weights import for_each_run
from ..io.versions import places_of
from .biases import Biases, Harmonic, Tabled, Thermal
from .doubts import CHECK, OVERRULE

MOST_ENSEMBLES = 2000
_PLACES, _FRAMES_AT_A_PLACE = 64, 128  # of the sample that shows a period
_TURNS = {2 * np.pi: r"\brad(ians?)?\b", 360.0: r"\bdeg(rees?)?\b|°"}  # with how a column's name gives the unit
_ROUNDED_TURN = 6e-4  # as when π is written 3.14
_UNREACHABLE = 50.0  # kT of bias
_MOST_TURNS = 1.5  # that the centres of windows can span
_ROUNDED, _SAME = 3e-3, 2e-4  # how far a rounded kT, and one from another Boltzmann constant, may be off
_LEAST_KELVINS = 150


def entry_of_runs(n_entries: int, data: Trajectories) -> np.ndarray | None:
    """Return the place of each run in a list that has an entry for each run, or else for each file.

    A file has several runs where its clock restarts.
    """
    if n_entries == len(data):
        return np.arange(n_entries)
    files = [set(places_of(reader)) for reader in data.source.readers]
    entries = np.cumsum([False, *(later != earlier for earlier, later in itertools.pairwise(files))])
    return entries if all(files) and entries[-1] + 1 == n_entries else None


def _of_runs(values: object, data: Trajectories) -> np.ndarray | None:
    """Return one number for each run, if that is what was given."""
    if isinstance(values, int | float | np.number):
        return np.full(len(data), values, float)
    if not isinstance(values, list | tuple | range | np.ndarray) or len(values) > len(data):
        return None
    is_numbers = all(isinstance(value, int | float | np.number) for value in values)
    entries = entry_of_runs(len(values), data) if is_numbers else None
    return None if entries is None else np.array(values, float)[entries]


def _by_first_appearance(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, and the number of each row among them."""
    numbers: dict[tuple[float, ...], int] = {}
    of_rows = [numbers.setdefault(tuple(row), len(numbers)) for row in rows.tolist()]
    return np.array(list(numbers)), np.array(of_rows)


def _distinct(batch: Batch, runs: PairRuns, _: np.ndarray) -> list[float]:
    values, firsts = np.unique(runs.at_earlier(batch.frames), return_index=True)
    return values[np.argsort(firsts)][: MOST_ENSEMBLES + 1].tolist()


@dataclass(frozen=True, eq=False)
class _NumberAmong(Builtin):
    values: np.ndarray

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        order = np.argsort(self.values)
        found = order[np.searchsorted(self.values[order], frames[:, 0]).clip(max=len(order) - 1)]
        return np.where(self.values[found] == frames[:, 0], found, np.nan)


def _for_windows(name: str, values: ArrayLike, data: Trajectories) -> np.ndarray:
    try:
        table = np.array(values, float)
        entries = entry_of_runs(len(table), data) if table.ndim else None
        if table.ndim == 1 and entries is None:
            raise ValueError
        table = table if entries is None else table[entries]
        table = np.broadcast_to(table[:, None] if table.ndim == 1 else table, (len(data), data.n_features))
    except (TypeError, ValueError):
        table = np.full(1, np.nan)
    if not np.isfinite(table).all():
        raise InputError(
            f"{name} must have a finite number for each of the {counted(len(data), 'run')}, or a row for each with "
            f"one for each of the {counted(data.n_features, 'coordinate')} ({listing(data.feature_names, 3)})."
        )
    return table


def _period_shown(values: np.ndarray, centres: np.ndarray, springs: np.ndarray) -> float:
    """Return the turn at which some frames were wrapped, or 0. Each frame comes with its own centre and spring.

    Such frames lie where their bias forbids them to be, and one turn brings them back.
    """
    offsets = values - centres
    is_far = springs * offsets**2 / 2 > _UNREACHABLE
    for turn in _TURNS if is_far.any() else ():
        is_near = springs * (offsets - turn * np.rint(offsets / turn)) ** 2 / 2 <= _UNREACHABLE
        is_within_a_turn = min(np.abs(values - middle).max() for middle in (0, turn / 2)) < 0.501 * turn
        is_wrapped = is_far & is_near & (np.abs(offsets) > 0.75 * turn)
        if is_within_a_turn and is_wrapped.sum() > is_far.sum() / 2:
            return turn
    return 0.0


def _period_passed(name: str, values: np.ndarray, centres: np.ndarray) -> float:
    """Return the period of an angle that was not wrapped and covers more than a turn, or 0.

    Taken for a line, it would have the same shapes at both ends, and count them twice.
    """
    centres = np.unique(centres)
    for turn, unit in _TURNS.items() if len(centres) > 2 and len(values) else ():
        if np.ptp(values) <= turn or np.ptp(centres) > _MOST_TURNS * turn:
            continue
        if re.search(unit, name, re.IGNORECASE):
            return turn
        to_close = turn - np.ptp(centres)
        if min(abs(to_close), abs(to_close - np.diff(centres).mean())) < _ROUNDED_TURN * turn:
            period = "360" if turn == 360 else "2pi"
            raise InputError(
                f"The centres on {name} go just once round a circle, but nothing says that it is an angle. "
                f"If it is, give period={turn:.8g} (--period {period}). If it is not, give period=0 (--period 0)."
            )
    return 0.0


def _periods(data: Trajectories, centres: np.ndarray, springs: np.ndarray, period: PeriodLike) -> np.ndarray:
    """Return the period of each coordinate: as given, as the file marks it, or as the frames show it."""
    periods = given_periods(data.source, period)
    if period is None and not periods.all() and any(data.lengths):
        spans = spans_over(data.source.lengths, max(_PLACES, 4 * len(data)), _FRAMES_AT_A_PLACE)
        frames, runs = data.source.read(spans), np.repeat(spans.trajectory, spans.sizes)
        for axis in np.flatnonzero(periods == 0).tolist():
            known = np.isfinite(frames[:, axis])
            values, of_windows = frames[known, axis], centres[springs[:, axis] > 0, axis]
            shown = _period_shown(values, centres[runs[known], axis], springs[runs[known], axis])
            periods[axis] = shown or _period_passed(data.feature_names[axis], values, of_windows)
    if CHECK in data.unchecked:
        return periods
    for name, turn, places, is_biased in zip(data.feature_names, periods, centres.T, springs.T > 0, strict=True):
        if turn and is_biased.any() and (span := np.ptp(places[is_biased])) > _MOST_TURNS * turn:
            raise InputError(
                f"The centres on {name} span {span:g}, and its period is only {turn:.4g}. Give the centres, the "
                f"springs and the period in the unit of the frames: 360 is the period of degrees. {OVERRULE}."
            )
    return periods


def _as_sampled(target: float, ladder: np.ndarray) -> float:
    """Return the kT of the ladder that is the target but for rounding, or else the target."""
    nearest = float(ladder[np.abs(ladder - target).argmin()])
    is_rounded = any(round(a, digits) == b for a, b in ((nearest, target), (target, nearest)) for digits in range(9))
    return nearest if abs(nearest / target - 1) < (_ROUNDED if is_rounded else _SAME) else target


def _check_not_kelvins(data: Trajectories, ladder: np.ndarray) -> None:
    """The potential energy of even one degree of freedom varies by 0.7 kT."""
    if CHECK in data.unchecked or ladder.min() < _LEAST_KELVINS or not any(data.lengths):
        return
    energies = data.source.read(spans_over(data.source.lengths, _PLACES, _FRAMES_AT_A_PLACE))
    if (spread := np.ma.masked_invalid(energies).std(dtype=float)) < ladder.min() / 2:
        raise InputError(
            f"The energies vary by only {spread:.3g}, so a kT of {ladder.min():g} seems to be in kelvins. Give each kT "
            f"in the unit of the energy: 0.0083145 times the kelvins for kJ/mol. {OVERRULE}."
        )


class Ensembles(Described):
    """Runs in several ensembles, for `mbar` and `tram`. For windows and temperatures, see the two class methods.

    Parameters
    ----------
    energies : Trajectories, or anything that `open` takes
        Each frame's bias in every ensemble, in kT, as (frames, ensembles). The resulting weights represent the system
        with a bias of 0.
    sampled : list of int, or data of the same lengths
        The ensemble that made each run, or each frame, as a column number. An ensemble may have no frames.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.Ensembles([np.zeros((5, 2)), np.zeros((8, 2))], sampled=[0, 1])
    Ensembles
      ensembles  2 (ensemble 0, ensemble 1)
      runs       2, with 13 frames
    """

    def __init__(self, energies: DataLike, sampled: Sequence[int] | DataLike) -> None:
        data = as_trajectories(energies)
        of_runs = _of_runs(sampled, data)
        if of_runs is not None and not np.isin(of_runs, np.arange(data.n_features)).all():
            raise InputError(f"sampled must number the columns of the energies, from 0 to {data.n_features - 1}.")
        self._take(
            data, Tabled(data.n_features), per_frame(sampled, data, "sampled", 1) if of_runs is None else of_runs
        )  # type: ignore[arg-type]

    def _take(
        self, data: Trajectories, biases: Biases, sampled: np.ndarray | Source, exchanges: bool | None = None
    ) -> Self:
        if data.source.branching:
            raise InputError("A weighted ensemble has weights of its own, and does not go with MBAR or TRAM.")
        if len(biases) > MOST_ENSEMBLES:
            raise InputError(f"There are more than {MOST_ENSEMBLES:,} ensembles. Give each its nominal value.")
        self.setup = (
            Setup(data, biases, sampled, None, exchanges)
            if isinstance(sampled, Source)
            else Setup(data, biases, for_each_run(sampled, data, "ensemble"), sampled.astype(int), exchanges)
        )
        return self

    @classmethod
    def umbrella(
        cls, coordinate: DataLike, centres: ArrayLike, springs: ArrayLike, *, kT: float, period: PeriodLike = None
    ) -> Self:
        """Describe umbrella windows, whose bias is ½ spring (x − centre)², summed over the coordinates.

        Parameters
        ----------
        coordinate : Trajectories, or anything that `open` takes
            Just the biased coordinates.
        centres, springs : array_like of shape (runs,) or (runs, coordinates)
            Runs with equal centres and springs form one ensemble, and a spring of 0 means no bias. One spring may serve
            for all. A file that holds several runs, as where its clock restarts, needs only one entry.
        kT : float
            In the springs' unit of energy: 2.494 for kJ/mol at 300 K.
        period : float, or one for each coordinate, optional
            The period of each angle, and 0 or None for any other coordinate. By default it is read from the file, or
            else is 360 or 2π if the frames wrap around at that value. So it is if the column's name says degrees or
            radians, and the frames cover more than a turn.

        Returns
        -------
        Ensembles
            In the order in which they first appear.
        """
        data, kT = as_trajectories(coordinate), check_number("kT", kT)
        places, stiffness = _for_windows("centres", centres, data), _for_windows("springs", springs, data) / kT
        if (stiffness < 0).any():
            raise InputError("A spring is negative. Give 0 for a run without a bias.")
        periods = _periods(data, places, stiffness, period)
        windows, of_runs = _by_first_appearance(np.hstack([np.where(stiffness > 0, places, 0), stiffness]))
        places, stiffness = np.hsplit(windows, 2)
        return cls.__new__(cls)._take(data, Harmonic(places, stiffness, periods), of_runs)

    @classmethod
    def temperatures(cls, energy: DataLike, kT: ArrayLike | DataLike, *, target: float, exchanges: bool = True) -> Self:
        """Describe runs at several temperatures, as from replica exchange.

        Parameters
        ----------
        energy : Trajectories, or anything that `open` takes
            The potential energy of each frame; at constant pressure, with pV added.
        kT : list of float, or data of the same lengths
            The thermostat's kT, for each run or each frame, in the unit of the energy.
        target : float
            The kT to reweight to. A rounded kT of the runs, such as 2.494 for 2.49434, is taken to mean that one.
        exchanges : bool
            Pass False if the runs, each at one temperature, were never swapped. Only then does `tram` give their
            timescales, since a swap looks like a transition.

        Returns
        -------
        Ensembles
            In the order in which they first appear.
        """
        data, target = as_trajectories(energy), check_number("target", target)
        if data.n_features != 1:
            raise InputError(f"The data has {data.n_features} columns. Choose the potential energy with columns=.")
        sampled: np.ndarray | Source
        if (of_runs := _of_runs(kT, data)) is not None:
            distinct, sampled = _by_first_appearance(of_runs[:, None])
        else:
            of_frames = per_frame(kT, data, "kT", 1)  # type: ignore[arg-type]
            found = stream(data.with_source(of_frames), {}, Tally([0], _distinct), "Temperatures", {})["sum/0"]
            distinct = np.array(list(dict.fromkeys(found)))
            sampled = Mapped(of_frames, _NumberAmong(distinct), "sampled")
        ladder = np.array([check_number("kT", each) for each in distinct.ravel().tolist()])
        _check_not_kelvins(data, ladder)
        return cls.__new__(cls)._take(data, Thermal(ladder, _as_sampled(target, ladder)), sampled, bool(exchanges))

    def description(self) -> dict[str, str]:
        data, biases = self.setup.data, self.setup.biases
        return {
            "ensembles": f"{len(biases):,} ({listing([biases.name(k) for k in range(len(biases))], 3)})",
            "runs": f"{len(data):,}, with {sum(data.lengths):,} frames",
            **biases.description(),
        }


@dataclass(frozen=True, eq=False)
class Setup:
    data: Trajectories  # what the biases are computed from
    biases: Biases
    sampled: Source
    of_runs: np.ndarray | None  # the ensemble of each, unless that changes within runs
    exchanges: bool | None  # whether runs in one ensemble each may have been swapped; None if their frames must tell
