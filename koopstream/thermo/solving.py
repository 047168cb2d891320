"""MBAR's equations (Shirts and Chodera 2008) in each group of frames."""

from dataclasses import dataclass

import numpy as np

from ..base.storable import stored
from .sums import UNBIASED, Census, Shares

_SMALL_STEP, _SMALL_GAIN = 1e-3, 1e-4  # in kT, and in the loss; what is left after such a step is about its square
_LONGEST_STEP, _FAR = 4.0, 2.0  # in kT
_RIDGE = 1e-6  # frames; it holds ensembles that do not overlap in place


def neighbours(census: Census, group: int) -> list[tuple[int, int]]:
    """Return a tree that joins the sampled ensembles by those most alike. Each edge starts at one already reached."""
    sampled = np.flatnonzero(census.sizes[group])
    means = census.means(group)[sampled].take(sampled, axis=1)
    gaps, is_reached = np.fmin(np.abs(means + means.T), np.finfo(float).max), np.arange(len(sampled)) == 0
    nearest, least, edges = np.zeros(len(sampled), int), gaps[:1].ravel(), []
    for _ in sampled[1:]:
        new = np.where(is_reached, np.inf, least).argmin()
        edges.append((int(sampled[nearest[new]]), int(sampled[new])))
        is_reached[new] = True
        nearest, least = np.where(gaps[new] < least, new, nearest), np.minimum(gaps[new], least)
    return edges


def first_offsets(census: Census) -> np.ndarray:
    """Between neighbours, take the free energy that Gaussian differences of energy would have, where both reach it."""
    free = np.zeros(census.sizes.shape)
    for group, least in enumerate(census.least):
        mean = census.means(group)
        for old, new in neighbours(census, group):
            bounds = sorted([least[old, new], -least[new, old]])
            known = [guess for guess in (mean[old, new], -mean[new, old]) if not np.isnan(guess)]
            free[group, new] = free[group, old] + np.clip(sum(known) / max(len(known), 1), *bounds)
    with np.errstate(divide="ignore"):
        return free + np.log(census.sizes)


def _solved(shares: Shares, gradients: np.ndarray) -> np.ndarray:
    """Return Newton's steps for gradients of the shape (groups, ensembles, any). The Hessian is a Laplacian."""
    diagonal = np.arange(shares.products.shape[1])
    hessians = -shares.products
    hessians[:, diagonal, diagonal] = 0
    hessians[:, diagonal, diagonal] = -hessians.sum(axis=2) * (1 + 1e-12) + _RIDGE
    steps, sizes = -np.linalg.solve(hessians, gradients), shares.sizes.sum(axis=1)[..., None]
    return steps - (sizes * steps).sum(axis=1, keepdims=True) / np.maximum(sizes.sum(axis=1, keepdims=True), 1)


def newton_steps(shares: Shares) -> np.ndarray:
    return _solved(shares, (shares.sums - shares.sizes).sum(axis=1)[..., None])[..., 0]


def has_converged(shares: Shares) -> bool:
    steps = newton_steps(shares)
    gains = -(steps * (shares.sums - shares.sizes).sum(axis=1)).sum(axis=1)
    return bool(((np.abs(steps).max(axis=1) < _SMALL_STEP) | (gains < _SMALL_GAIN)).all())


@stored("mbar_search")
@dataclass(frozen=True, eq=False)
class Search:
    """Damped Newton's method: the offsets are `best` + `steps`."""

    best: np.ndarray
    loss: np.ndarray  # at `best`
    steps: np.ndarray

    @property
    def offsets(self) -> np.ndarray:
        return self.best + self.steps

    def after(self, shares: Shares) -> "Search":
        sizes, steps = shares.sizes.sum(axis=1), newton_steps(shares)
        steps *= _LONGEST_STEP / np.maximum(np.abs(steps).max(axis=1, keepdims=True), _LONGEST_STEP)
        # Far from the solution, the self-consistent step is longer, and is sure to descend.
        consistent = np.log(np.where(sizes > 0, sizes / np.maximum(shares.sums.sum(axis=1), 1e-300), 1))
        steps = np.where(np.abs(consistent).max(axis=1, keepdims=True) > _FAR, consistent, steps)
        overshot = shares.loss > self.loss + 1e-9 * sizes.sum(axis=1)
        return Search(
            np.where(overshot[:, None], self.best, self.offsets),
            np.where(overshot, self.loss, shares.loss),
            np.where(overshot[:, None], self.steps / 3, steps),
        )


@dataclass(frozen=True, eq=False)
class Solved:
    """For each of some draws of the folds, which is the first axis."""

    changes: np.ndarray  # (draws, groups, ensembles), of the offsets from those of the pass
    free_energies: np.ndarray  # likewise; NaN without frames
    log_totals: np.ndarray  # (draws, groups, targets): of the weights, which is −f

    @classmethod
    def of(cls, shares: Shares, offsets: np.ndarray, draws: np.ndarray) -> "Solved":
        """Solve again for each draw, by one Newton step from the last pass."""
        changes = _solved(shares, np.einsum("df,gfk->gkd", draws, shares.sums - shares.sizes)).transpose(2, 0, 1)
        changes, targets = changes.clip(-_LONGEST_STEP, _LONGEST_STEP), shares.targets
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.einsum("df,gfk->dgk", draws, shares.sizes)
            free = np.where(sizes > 0, offsets + changes - np.log(sizes), np.nan)
            moved = np.einsum("gtk,dgk->dgt", targets.by_share, changes) / targets.by_fold.sum(axis=2)
            totals = targets.scales + np.log(np.einsum("df,gtf->dgt", draws, targets.by_fold)) - moved
        return cls(changes, free, totals)

    @property
    def unbiased(self) -> np.ndarray:
        return self.log_totals[..., UNBIASED]
