"""`koopstream.Ensembles`: which ensemble made each frame, and its bias in all of them."""

import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..base.display import Described
from ..base.errors import InputError, counted, listing
from ..base.options import check_number
from ..data.angles import periods_of
from ..data.functions import Builtin
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..data.sources import Source
from ..data.trajectories import Trajectories
from ..data.views import Mapped
from ..engine.batch import Batch, PairRuns
from ..engine.passes.averages import Tally, stream
from ..engine.passes.setup import per_frame
from ..engine.passes.weights import for_each_run
from .biases import Biases, Harmonic, Tabled, Thermal

_LARGEST = 10_000_000  # bytes
MOST_ENSEMBLES = 2000


class Listed(NamedTuple):
    paths: list[str]
    numbers: np.ndarray  # a row for each


def read_list(path: str) -> Listed:
    """Each line has a file, which is looked for beside the list and then from here, and some numbers."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            lines = file.read(_LARGEST).splitlines()
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as text ({error}). Give the list of windows.") from None
    paths, rows = [], list[list[float]]()
    for number, line in enumerate(lines, 1):
        try:
            if not (words := shlex.split(line, comments=True)):
                continue
            rows.append([float(word) for word in words[1:]])
            if not rows[-1] or len(rows[-1]) != len(rows[0]):
                raise ValueError
        except ValueError:
            raise InputError(
                f"Line {number} of {path} is not a file and its numbers, like the others. Write such as 'COLVAR.0 1.5 "
                "500', or start the line with #."
            ) from None
        places = [os.path.join(os.path.dirname(path), words[0]), words[0]]
        if (found := next(filter(os.path.isfile, places), None)) is None:
            raise InputError(f"Line {number} of {path} names {words[0]}, which is not there. Check the path.")
        paths.append(found)
    if not paths:
        raise InputError(f"{path} lists no files. Write a line for each run.")
    return Listed(paths, np.array(rows))


def _of_runs(values: object, data: Trajectories) -> np.ndarray | None:
    """Return one number for each run, if that is what was given."""
    is_listed = isinstance(values, list | tuple | range | np.ndarray) and len(values) == len(data)
    if is_listed and all(isinstance(value, int | float | np.number) for value in values):  # type: ignore[attr-defined]
        return np.array(values, float)
    return np.full(len(data), values, float) if isinstance(values, int | float | np.number) else None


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
        table = np.broadcast_to(table[:, None] if table.ndim == 1 else table, (len(data), data.n_features))
    except (TypeError, ValueError):
        table = np.full(1, np.nan)
    if not np.isfinite(table).all() or (np.ndim(values) == 1 and np.size(values) != len(data)):
        raise InputError(
            f"{name} must have a finite number for each of the {counted(len(data), 'run')}, or a row for each with "
            f"one for each of the {counted(data.n_features, 'coordinate')} ({listing(data.feature_names, 3)})."
        )
    return table


class Ensembles(Described):
    """Runs in several ensembles, for `mbar` and `tram`. For windows and temperatures, see the two class methods.

    Parameters
    ----------
    energies : Trajectories, or anything that `open` takes
        Each frame's bias in every ensemble, in kT, as (frames, ensembles). The weights stand for a bias of 0.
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

    def _take(self, data: Trajectories, biases: Biases, sampled: np.ndarray | Source) -> Self:
        if data.source.branching:
            raise InputError("A weighted ensemble has weights of its own, and does not go with MBAR or TRAM.")
        if len(biases) > MOST_ENSEMBLES:
            raise InputError(f"There are more than {MOST_ENSEMBLES:,} ensembles. Give each its nominal value.")
        self.setup = (
            Setup(data, biases, sampled, None)
            if isinstance(sampled, Source)
            else Setup(data, biases, for_each_run(sampled, data, "ensemble"), sampled.astype(int))
        )
        return self

    @classmethod
    def umbrella(
        cls,
        coordinate: DataLike,
        centres: ArrayLike,
        springs: ArrayLike,
        *,
        kT: float,
        period: float | Sequence[float | None] | None = None,
    ) -> Self:
        """Describe umbrella windows, whose bias is ½ spring (x − centre)², summed over the coordinates.

        Parameters
        ----------
        coordinate : Trajectories, or anything that `open` takes
            Just the biased coordinates.
        centres, springs : array_like of shape (runs,) or (runs, coordinates)
            Runs with equal ones are one ensemble, and a spring of 0 is no bias. One spring may serve for all.
        kT : float
            In the springs' unit of energy: 2.494 for kJ/mol at 300 K.
        period : float, or one for each coordinate, optional
            Of an angle, and None for another coordinate. By default, any that the file marks.

        Returns
        -------
        Ensembles
            In the order in which they first appear.
        """
        data, kT = as_trajectories(coordinate), check_number("kT", kT)
        places, stiffness = _for_windows("centres", centres, data), _for_windows("springs", springs, data) / kT
        if (stiffness < 0).any():
            raise InputError("A spring is negative. Give 0 for a run without a bias.")
        marked = periods_of(data.source)
        given = [marked.get(name) for name in data.feature_names] if period is None else period
        listed = list(given) if isinstance(given, Sequence | np.ndarray) else [given] * data.n_features
        if len(listed) != data.n_features:
            raise InputError(f"period takes one value, or one for each of the {data.n_features} coordinates.")
        periods = np.array([check_number("period", each) if each else 0.0 for each in listed])
        windows, of_runs = _by_first_appearance(np.hstack([np.where(stiffness > 0, places, 0), stiffness]))
        places, stiffness = np.hsplit(windows, 2)
        return cls.__new__(cls)._take(data, Harmonic(places, stiffness, periods), of_runs)

    @classmethod
    def temperatures(cls, energy: DataLike, kT: ArrayLike | DataLike, *, target: float) -> Self:
        """Describe runs at several temperatures, as from replica exchange.

        Parameters
        ----------
        energy : Trajectories, or anything that `open` takes
            The potential energy of each frame; at constant pressure, with pV added.
        kT : list of float, or data of the same lengths
            That of the thermostat, for each run or each frame, in the unit of the energy.
        target : float
            The kT that the weights stand for.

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
        thermal = Thermal(np.array([check_number("kT", each) for each in distinct.ravel().tolist()]), target)
        return cls.__new__(cls)._take(data, thermal, sampled)

    def description(self) -> dict[str, str]:
        data, biases = self.setup.data, self.setup.biases
        return {
            "ensembles": f"{len(biases):,} ({listing([biases.name(k) for k in range(len(biases))], 3)})",
            "runs": f"{len(data):,}, with {sum(data.lengths):,} frames",
        }


@dataclass(frozen=True, eq=False)
class Setup:
    data: Trajectories  # what the biases are computed from
    biases: Biases
    sampled: Source
    of_runs: np.ndarray | None  # the ensemble of each, unless that changes within runs
