"""Transition-path theory between sets of states (Metzner, Schütte and Vanden-Eijnden 2009; Noé et al. 2009)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError
from ..base.estimates import Estimate, Estimated, Estimates
from . import chains

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NEGLIGIBLE = 1e-10  # of the whole flux


@dataclass(frozen=True, eq=False, repr=False)
class SetPathways(Estimated):
    """The routes from one metastable set to another.

    Attributes
    ----------
    rate : float
        Transitions per `unit` of the time spent having last been in the first set.
    paths : tuple of tuples of int
        The sets along each route, the busiest route first.
    shares : ndarray of shape (paths,)
        The part of the net flux that each carries. They sum to 1.
    flux : ndarray of shape (sets, sets)
        The net reactive flux from set to set, per `unit`.
    unit : str
        The unit of time.
    """

    rate: float
    paths: tuple[tuple[int, ...], ...]
    shares: np.ndarray
    flux: np.ndarray
    unit: str

    def _title(self) -> str:
        return "Pathways"

    @property
    def estimates(self) -> Estimates:
        shares = (
            Estimate("share", share, index=path, label=f"share of {' → '.join(map(str, path))}")
            for path, share in zip(self.paths, self.shares.tolist(), strict=True)
        )
        return Estimates(Estimates.of("rate", self.rate, unit=f"1/{self.unit}"), shares)


def between(flows: "csr_array", set_of_state: np.ndarray, n: int, start: int, end: int, unit: str) -> SetPathways:
    """Return the routes in a chain whose `flows` are πᵢ Pᵢⱼ per unit of time."""
    with np.errstate(divide="ignore", invalid="ignore"):
        forward = chains.committor(flows, set_of_state == start, set_of_state == end)
        backward = chains.committor(flows.T.tocsr(), set_of_state == end, set_of_state == start)
    if not np.isfinite(forward + backward).all():
        raise InputError("Pathways need sets that all reach each other, and these do not. Use fewer sets, or add runs.")
    moves, flux = flows.tocoo(), np.zeros((n, n))
    reactive = backward[moves.row] * moves.data * forward[moves.col]
    np.add.at(flux, (set_of_state[moves.row], set_of_state[moves.col]), reactive)
    flux = np.maximum(flux - flux.T, 0)
    total, stationary = flux[start].sum(), flows.sum(axis=1) / flows.sum()

    paths, carried, rest = [], [], flux.copy()
    while path := widest_path(rest, start, end, _NEGLIGIBLE * total):
        edges = (list(path[:-1]), list(path[1:]))
        paths.append(path)
        carried.append(rest[edges].min())
        rest[edges] -= carried[-1]
    return SetPathways(float(total / (stationary @ backward)), tuple(paths), np.array(carried) / total, flux, unit)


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
