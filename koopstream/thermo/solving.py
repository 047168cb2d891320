"""MBAR's equations (Shirts and Chodera 2008) in each group of frames, and the checks of their solution."""

from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError, counted, listing, warn
from ..base.storable import stored
from .biases import Biases
from .sums import SQUARED, UNBIASED, Census, Shares

_SMALL_STEP, _SMALL_GAIN = 1e-3, 1e-4  # in kT, and in the loss; what is left after such a step is about its square
_LONGEST_STEP, _FAR = 4.0, 2.0  # in kT
_RIDGE = 1e-6  # frames; it holds ensembles that do not overlap in place
LEAST_SHARED = 1.0  # frames that two ensembles must have in common; the error between them is about one over its root
_THIN_OVERLAP = 0.01
_SPREADS = (0.6, 1.7)  # of the energy differences over what kT gives; a missing half gives 2
_FEW_FRAMES = 50
_RARE = 0.01  # of an ensemble's frames; to drop that many moves a free energy by at most as many kT
_CORRELATED = 0.25  # between neighbouring folds
_DISAGREEING = 0.1  # in population


def neighbours(census: Census, group: int) -> list[tuple[int, int]]:
    """Return a tree that joins the sampled ensembles by those most alike. Each edge starts at one already reached."""
    sampled = np.flatnonzero(census.sizes[group])
    means = census.means(group)[np.ix_(sampled, sampled)]
    gaps, is_reached = np.nan_to_num(np.abs(means + means.T), nan=np.inf), np.arange(len(sampled)) == 0
    nearest, edges = np.zeros(len(sampled), int), []
    while not is_reached.all():
        waiting = np.flatnonzero(~is_reached)
        new = waiting[gaps[nearest[waiting], waiting].argmin()]
        edges.append((int(sampled[nearest[new]]), int(sampled[new])))
        is_reached[new] = True
        nearest = np.where(gaps[new] < gaps[nearest, np.arange(len(sampled))], new, nearest)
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


def overlapping(shares: Shares, least: np.ndarray | float = LEAST_SHARED) -> np.ndarray:
    """Label the sets of ensembles that overlap."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(shares.products[0] >= least, directed=False)[1]


def check_overlap(census: Census, shares: Shares, biases: Biases) -> None:
    sizes, edges = census.sizes[0], neighbours(census, 0)
    least_shared = np.maximum(_THIN_OVERLAP * np.minimum.outer(sizes, sizes), 1e-9)

    def gaps(parts: np.ndarray) -> list[str]:
        return [f"{biases.name(a)} and {biases.name(b)}" for a, b in edges if parts[a] != parts[b]]

    def gaps_in_a_ring() -> list[str]:
        """The way round joins the two sides of such a gap, and yet what lies in it was not sampled."""
        pairs = biases.adjacent()
        is_ring = len(pairs) == len({ensemble for pair in pairs for ensemble in pair})
        is_thin = shares.products[0] < least_shared
        return [f"{biases.name(a)} and {biases.name(b)}" for a, b in pairs if is_ring and is_thin[a, b]]

    if missing := gaps(overlapping(shares)):
        warn(
            f"There is no overlap between {'; '.join(missing[:5])}. The data cannot tell the free energy across such a "
            "gap, so the weights hold only on each side of it. Add ensembles in between."
        )
    elif thin := gaps(overlapping(shares, least_shared)) or gaps_in_a_ring():
        warn(f"The overlap between {'; '.join(thin[:5])} is below {_THIN_OVERLAP:.0%}. Add ensembles in between.")
    totals, scales = shares.targets.by_fold[0].sum(axis=1), shares.targets.scales[0]
    worth = totals[UNBIASED] ** 2 / totals[SQUARED] * np.exp(2 * scales[UNBIASED] - scales[SQUARED])
    if worth < min(_FEW_FRAMES, 0.02 * sizes.sum()):
        warn(f"The weights are worth only {worth:.2g} frames: no ensemble is near the one that they stand for.")


def check_dropped(census: Census, partly_known: np.ndarray) -> None:
    """Whether one energy of a frame is missing may depend on where the frame is, as when a clash overflows."""
    shares = partly_known / np.maximum(partly_known + census.sizes[0], 1)
    if shares.max() > _RARE:
        raise InputError(
            f"{shares.max():.0%} of the frames of ensemble {shares.argmax()} lack some of their energies, and to drop "
            "so many would bias the rest. Give +inf where an ensemble forbids a frame, or compute what is missing."
        )


def check_units(census: Census) -> None:
    """Between neighbours, the variance of the difference in energy equals the change of its mean, both in kT."""
    means = census.means(0)
    spreads = np.sqrt(np.maximum(census.squares[0] / np.maximum(census.counted[0], 1) - means**2, 0))
    pairs = [(spreads[a, b] * spreads[b, a], means[a, b] + means[b, a]) for a, b in neighbours(census, 0)]
    ratios = [variance / abs(change) for variance, change in pairs if max(variance, abs(change)) > 0.02 and change]
    if len(ratios) > 1 and not _SPREADS[0] < (ratio := np.median(ratios)) < _SPREADS[1]:
        warn(
            f"The spread of the frames does not fit kT: the biases seem {ratio:.2g} times what made them. Check the "
            "units of kT, the springs or energies, and the centres; and that a bias has the factor ½."
        )


def check_folds(shares: Shares) -> None:
    """Folds are in order of time, so each ensemble's sums show whether they are long enough to be independent."""
    is_in_all = shares.sizes[0].all(axis=0)
    places, n_folds = shares.places[:, is_in_all] / shares.sizes[0][:, is_in_all], len(shares.places)
    if n_folds < 6 or not (varies := places.std(axis=0) > 1e-9).any():
        return
    scaled = (places - places.mean(axis=0))[:, varies] / places[:, varies].std(axis=0)
    correlation = (scaled[1:] * scaled[:-1]).mean() + 1 / (n_folds - 1)  # which is 0 for independent folds
    if correlation > max(_CORRELATED, 3 / np.sqrt(scaled.size)):
        warn(
            "The runs drift, or are short for their own correlation time, so the errors are too small. Leave out "
            "their start with skip=, or run them longer."
        )


def check_populations(census: Census, of_mbar: np.ndarray, of_tram: np.ndarray) -> None:
    if len(lost := np.flatnonzero((of_tram == 0) & census.sizes[1:].any(axis=1))):
        warn(
            f"{counted(len(lost), 'state')} ({listing(census.labels[lost].tolist())}), with "
            f"{100 * of_mbar[lost].sum():.2g} % of MBAR's weight, are not connected both ways to the rest. Their "
            "frames get the weight 0."
        )
    if (moved := np.abs(of_mbar - of_tram).sum() / 2) > _DISAGREEING:
        warn(
            f"MBAR and TRAM disagree on {moved:.0%} of the population, so the ensembles were not each in equilibrium. "
            "Do not use MBAR on them. TRAM holds if each state is in equilibrium within itself."
        )
