"""Transition-path theory between sets of states (Metzner, Schütte and Vanden-Eijnden 2009; Noé et al. 2009)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError
from ..base.estimates import Estimate, Estimates, Withholding
from ..base.facts import Doubt
from ..base.machine import check_size
from . import chains

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NEGLIGIBLE = 1e-10  # of the whole flux
_MOST_PATHS = 200  # through states


@dataclass(frozen=True, eq=False, repr=False)
class SetPathways(Withholding):
    """The routes from one metastable set to another, or from some states of a Markov model to others.

    Attributes
    ----------
    rate : float
        Transitions per `unit` of the time spent having last been in the first set.
    paths : tuple of tuples of int
        The sets or the states along each route, the busiest route first.
    shares : ndarray of shape (paths,)
        The part of the net flux that each carries. They sum to 1, unless paths through states are too many.
    flux : ndarray of shape (sets, sets)
        The net reactive flux from set to set, or from state to state, per `unit`.
    unit : str
        The unit of time.
    doubt : Doubt or None
        Why the rate, the shares and the flux are NaN.
    """

    rate: float
    paths: tuple[tuple[int, ...], ...]
    shares: np.ndarray
    flux: np.ndarray
    unit: str
    doubt: Doubt | None = None

    def _title(self) -> str:
        return "Pathways"

    @property
    def estimates(self) -> Estimates:
        shares = (
            Estimate("share", share, index=path, doubt=self.doubt, label=f"share of {' → '.join(map(str, path))}")
            for path, share in zip(self.paths, self.shares.tolist(), strict=True)
        )
        return Estimates(Estimates.of("rate", self.rate, unit=f"1/{self.unit}", doubt=self.doubt), shares)


def under_doubt(found: SetPathways, doubt: Doubt | None) -> SetPathways:
    if doubt is None:
        return found
    return found.withholding(rate=np.nan, shares=np.nan * found.shares, flux=np.nan * found.flux, doubt=doubt)


def mean_steps(flows: "csr_array", is_start: np.ndarray, is_end: np.ndarray) -> float:
    """Return the mean number of steps from equilibrium within some states to the first arrival in some others."""
    return float(np.average(chains.steps_to(flows, is_end), weights=flows.sum(axis=1) * is_start))


def _committors(flows: "csr_array", is_start: np.ndarray, is_end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the chance to have come from the start, and that to go on to the end."""
    with np.errstate(divide="ignore", invalid="ignore"):
        forward = chains.committor(flows, is_start, is_end)
        backward = chains.committor(flows.T.tocsr(), is_end, is_start)
    if not np.isfinite(forward + backward).all():
        raise InputError("Pathways need sets that all reach each other, and these do not. Use fewer sets, or add runs.")
    return backward, forward


def _rate(total: float, flows: "csr_array", backward: np.ndarray) -> float:
    return float(total / (flows.sum(axis=1) @ backward / flows.sum()))


def _paths(flux: np.ndarray, start: int, end: int, most: float = np.inf) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """Take the widest path out of a net flux again and again. Return the paths, and the share that each carries."""
    paths: list[tuple[int, ...]] = []
    carried, rest, total = [], flux.copy(), flux[start].sum()
    while len(paths) < most and (path := widest_path(rest, start, end, _NEGLIGIBLE * total)):
        edges = (list(path[:-1]), list(path[1:]))
        paths.append(path)
        carried.append(rest[edges].min())
        rest[edges] -= carried[-1]
    return paths, np.array(carried) / total


def between(flows: "csr_array", set_of_state: np.ndarray, n: int, start: int, end: int, unit: str) -> SetPathways:
    """Return the routes in a chain whose `flows` are πᵢ Pᵢⱼ per unit of time. States in no set are passed through."""
    backward, forward = _committors(flows, set_of_state == start, set_of_state == end)
    in_set = set_of_state[:, None] == np.arange(n)
    onward = in_set * forward[:, None]  # the chance to go on to the end, by the set that comes next
    if (free := np.flatnonzero(~in_set.any(axis=1))).size:
        onward[free] = chains.solve(chains.laplacian(flows)[free][:, free], flows[free] @ onward)
    flux = (in_set.T * backward) @ (flows @ onward)
    flux = np.maximum(flux - flux.T, 0)
    paths, shares = _paths(flux, start, end)
    return SetPathways(_rate(flux[start].sum(), flows, backward), tuple(paths), shares, flux, unit)


def through_states(
    flows: "csr_array", places: np.ndarray, labels: np.ndarray, is_start: np.ndarray, is_end: np.ndarray, unit: str
) -> SetPathways:
    """Return the routes from state to state. The rows of `flows` are those at some `places` among the `labels`."""
    n = len(labels)
    check_size(f"The pathways through {n:,} states", 4 * 8 * (n + 2) ** 2)
    backward, forward = _committors(flows, is_start, is_end)
    reactive = backward[:, None] * flows.toarray() * forward
    flux = np.zeros((n + 2, n + 2))  # with one source before all of the start, and one sink after all of the end
    flux[np.ix_(places, places)] = np.maximum(reactive - reactive.T, 0)
    flux[n, places[is_start]] = flux[places[is_start]].sum(axis=1)
    flux[places[is_end], n + 1] = flux[:, places[is_end]].sum(axis=0)
    paths, shares = _paths(flux, n, n + 1, _MOST_PATHS)
    named = tuple(tuple(labels[list(path[1:-1])].tolist()) for path in paths)
    return SetPathways(_rate(flux[n].sum(), flows, backward), named, shares, flux[:n, :n], unit)


def widest_path(flux: np.ndarray, start: int, end: int, least: float) -> tuple[int, ...]:
    """Return the path whose narrowest edge is widest, or nothing if that is not above `least`."""
    width, before, is_open = np.zeros(len(flux)), np.full(len(flux), start), np.ones(len(flux), bool)
    width[start], here = np.inf, start
    while here != end:
        is_open[here] = False
        through = np.minimum(width[here], flux[here])
        wider = is_open & (through > width)
        width[wider], before[wider] = through[wider], here
        here = int(np.where(is_open, width, -1).argmax())
        if width[here] <= least:
            return ()
    path = [end]
    while path[-1] != start:
        path.append(int(before[path[-1]]))
    return tuple(reversed(path))
