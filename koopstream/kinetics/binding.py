"""`koopstream.binding`: rate constants and the free energy of binding, from the sets of one ligand in a box."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..base.display import number_text
from ..base.errors import InputError, listing
from ..base.estimates import Estimate, Estimates, Withholding
from ..base.facts import Doubt
from ..base.options import check_integer, check_number
from ..base.storable import stored
from ..engine.resampling.bootstrap import ends_of
from ..engine.store import codec
from ..io.md.units import unit_factor
from ..markov.metastable import Metastable, passage_between
from . import rate_matrices
from .crossings import transitions_between
from .rate_model import RateModel, resamples_of
from .verdict import few_crossings, withholds

MOLAR_IN_NM3 = 1e24 / 6.02214076e23  # the concentration of one molecule in 1 nm³
CONSTANTS = ("k_on", "k_off", "free_energy")
_PS = 1e-12


@stored("binding")
@dataclass(frozen=True, eq=False, repr=False)
class Binding(Withholding, codec.Saveable):
    """The binding of one ligand, from `koopstream.binding`. Intervals are at 95 %, and need a rate model with folds.

    Attributes
    ----------
    k_on : float
        In 1/(M s).
    k_off : float
        In 1/s.
    free_energy : float
        ΔG° in kT, at 1 M. Its exponential is K_d in M.
    k_on_interval, k_off_interval, free_energy_interval : tuple of float
        Their low and high ends.
    n_on, n_off : float
        How often the runs went from the bulk to a bound set, and back. A study counts that. `binding` estimates it from
        a rate model, and gives NaN with weights or without one.
    bound, bulk : tuple of int
        The sets. Any others lie in between.
    concentration : float
        In M.
    doubt : Doubt or None
        Why the constants are withheld, if they are. They are then NaN, and `fitted` has what the fit gave.
    """

    k_on: float
    k_off: float
    free_energy: float
    k_on_interval: tuple[float, float]
    k_off_interval: tuple[float, float]
    free_energy_interval: tuple[float, float]
    n_on: float
    n_off: float
    bound: tuple[int, ...]
    bulk: tuple[int, ...]
    concentration: float
    doubt: Doubt | None

    def quoted(self) -> "Binding":
        """Return it with NaN for all that its doubt leaves open."""
        if not withholds(self.doubt):
            return self
        intervals = {f"{name}_interval": (np.nan, np.nan) for name in CONSTANTS}
        return self.withholding(**dict.fromkeys(CONSTANTS, np.nan), **intervals)

    @property
    def estimates(self) -> Estimates:
        def row(name: str, unit: str, label: str = "") -> Estimate:
            low, high = getattr(self, f"{name}_interval")
            return Estimate(name, getattr(self, name), low, high, unit, doubt=self.doubt, label=label)

        energy = row("free_energy", "kT", "ΔG°")
        k_d, low, high = np.exp(energy.numbers).tolist()
        constant = Estimate("K_d", k_d, low, high, "M", doubt=energy.doubt)
        concentration = Estimate("concentration", self.concentration, unit="M")
        return Estimates([row("k_on", "1/(M s)"), row("k_off", "1/s"), energy, constant, concentration])

    def circumstances(self) -> dict[str, str]:
        rows = {"bound sets": f"{listing(self.bound)}, with {listing(self.bulk)} as the bulk"}
        if not np.isnan(self.concentration):
            rows["concentration"] = f"{number_text(1000 * self.concentration, 3)} mM"
        if not np.isnan(self.n_on):
            rows["events"] = f"{self.n_on:,.0f} on and {self.n_off:,.0f} off"
        return rows

    def description(self) -> dict[str, str]:
        return self.estimates.only(*CONSTANTS).as_lines() | self.circumstances()

    def summary(self) -> dict[str, Any]:
        return self.figures_for_json() | super().summary()

    def figures_for_json(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fit"}


def _chosen(name: str, given: int | Sequence[int], n: int) -> np.ndarray:
    return np.isin(np.arange(n), [check_integer(name, each, 0, n - 1) for each in np.ravel(given).tolist()])


def _figures(rates: np.ndarray, bound: np.ndarray, bulk: np.ndarray) -> np.ndarray:
    """Return the rates on and off, and the odds of being bound."""
    populations = rate_matrices.populations_of(rates)
    with np.errstate(divide="ignore", invalid="ignore"):
        times = [
            populations[start] @ rate_matrices.waits_for(rates, end)[start] / populations[start].sum()
            for start, end in ((bulk, bound), (bound, bulk))
        ]
        return np.r_[1 / np.array(times), populations[bound].sum() / populations[bulk].sum()]


def binding(
    sets: Metastable, *, bound: int | Sequence[int], concentration: float, bulk: int | Sequence[int] | None = None
) -> Binding:
    """Return k_on, k_off and ΔG° of one ligand in a box.

    The rates are the reciprocals of the mean first-passage times between the bulk and the bound sets, each from
    equilibrium within its start.

    Parameters
    ----------
    sets : RateModel or Metastable
        With a unit of time such as "ps" or "ns".
    bound : int or list of int
        The sets in which the ligand is bound.
    concentration : float
        The ligand's concentration, in M: 1.6605 / V for a box of V nm³.
    bulk : int or list of int, optional
        The sets in which the ligand is free. By default, all the others.

    Returns
    -------
    Binding
        With `k_on`, `k_off` and `free_energy`, their intervals, and the numbers of events.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> is_bound = np.cumsum(np.random.default_rng(0).random(200_000) < 0.01) % 2  # each way takes 100 ns
    >>> model = ks.rate_model(ks.count(ks.open(is_bound, dt=1, unit="ns"), None, [1, 2, 5], folds=20))
    >>> found = ks.binding(model, bound=int(model(np.array([1]))[0]), concentration=0.01)
    >>> f"{found.k_on:.0e} {found.k_off:.0e}"
    '1e+09 1e+07'
    """
    if not isinstance(sets, Metastable) or not len(sets.populations):
        raise InputError("binding takes a rate model that has sets, or the metastable sets of a Markov state model.")
    n, concentration = len(sets.populations), check_number("concentration", concentration)
    is_bound = _chosen("bound", bound, n)
    is_bulk = ~is_bound if bulk is None else _chosen("bulk", bulk, n)
    if not (is_bound.any() and is_bulk.any()) or (is_bound & is_bulk).any():
        raise InputError("The bound sets and the bulk must each have a set, and share none.")
    try:
        seconds = _PS * unit_factor("time", sets.unit, "")
    except InputError:
        raise InputError(f"Rate constants need real times, not {sets.unit}. Give dt= and unit=, such as ps.") from None

    ends, n_events = np.full((3, 2), np.nan), [np.nan, np.nan]
    doubt, sets = sets.doubt_of_passages or sets.doubt_of_populations, sets.fitted
    if isinstance(sets, RateModel):
        resampled = resamples_of(sets, partial(_figures, bound=is_bound, bulk=is_bulk))
        n_events = list(transitions_between(sets.rates, sets._time_in_sets, is_bulk, is_bound))
        estimate, ends, doubt = resampled.estimate, ends_of(resampled, "log"), sets.doubt_of_sets
        if not (withholds(doubt) or np.isnan(n_events).any()):
            doubt = few_crossings(min(n_events)) or doubt
        elif doubt is not None:  # the events are made of the rates
            n_events = [np.nan, np.nan]
    else:
        times = np.array([passage_between(sets, is_bulk, is_bound), passage_between(sets, is_bound, is_bulk)])
        estimate = np.r_[1 / times, sets.populations[is_bound].sum() / sets.populations[is_bulk].sum()]
    rate_on, rate_off, odds = np.column_stack([estimate, ends])
    with np.errstate(divide="ignore"):
        on, off, free = rate_on / (seconds * concentration), rate_off / seconds, -np.log(odds / concentration)
    found = Binding(
        k_on=float(on[0]),
        k_off=float(off[0]),
        free_energy=float(free[0]),
        k_on_interval=(float(on[1]), float(on[2])),
        k_off_interval=(float(off[1]), float(off[2])),
        free_energy_interval=(float(free[2]), float(free[1])),
        n_on=n_events[0],
        n_off=n_events[1],
        bound=tuple(np.flatnonzero(is_bound).tolist()),
        bulk=tuple(np.flatnonzero(is_bulk).tolist()),
        concentration=concentration,
        doubt=doubt,
    )
    return found.quoted()
