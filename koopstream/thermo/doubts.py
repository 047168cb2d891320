"""Why a solution of MBAR or TRAM may not stand."""

from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError, counted, listing, warn
from ..base.facts import Doubt
from ..engine.passes.stretches import DRIFTING, MOST_CORRELATION, correlation_of_folds, widening
from ..engine.store.terms import Terms
from .biases import Biases
from .solving import has_converged, neighbours
from .sums import CENSUS, IMPOSSIBLE, N_FIXED, SHARES, SQUARED, TAKEN_FOR, UNBIASED, Census, Shares

CHECK = "ensembles"  # its name in `open(unchecked=)`
OVERRULE = f"If they are right, open the data with unchecked={CHECK!r}"
LEFT_OUT = 0.02  # of the population, that TRAM and its model may do without
_THIN_OVERLAP = 0.01
_LEAST_SHARED, _LEAST_IF_THIN = 1.0, 8.0  # frames in common; the error between two is about one over the root of that
_SPREADS = (0.6, 1.7)  # of the energy differences over what kT gives; a missing half gives 0.5
_GROSS_SPREADS = (1 / 30, 30)  # beyond what a barrier or a short run explains; kelvins for kT give 1/120 or less
_MISFIT, _MISFIT_OF_TRAM = 0.05, 0.3  # of an ensemble's frames, beyond noise. TRAM is for runs that fit less well
_TELLING = 50  # frames times the square of the distance between two ensembles, in units of their spread
_APART, _BEYOND_NOISE = 0.3, 5  # a step between folds: in ensembles, and in standard errors
_SHORT = 0.3  # the correlation of neighbouring folds
_FEW_FRAMES = 50
_FEW_OF_WINDOWS = 5  # where they end on a plateau, the furthest frame has much of the weight, and rightly
_RARE = 0.01  # of an ensemble's frames; to drop that many moves a free energy by at most as many kT
_DISAGREEING = 0.1  # in population

UNCONVERGED = Doubt("the free energies did not converge", "more overlap, and a check of the units")
FEW_FRAMES = Doubt(
    "a few frames have nearly all of the weight, as no ensemble was sampled near that one", "an ensemble nearer to it"
)


def check_dropped(census: Census, partly_known: np.ndarray) -> None:
    """Whether one energy of a frame is missing may depend on where the frame is, as when a clash overflows."""
    shares = partly_known / np.maximum(partly_known + census.sizes[0], 1)
    if shares.max() > _RARE:
        raise InputError(
            f"{shares.max():.0%} of the frames of ensemble {shares.argmax()} lack some of their energies, and to drop "
            "so many would bias the rest. Give +inf where an ensemble forbids a frame, or compute what is missing."
        )


def correlation_of(shares: Shares) -> float:
    """Folds are in order of time, so each ensemble's sums show whether they are long enough to be independent."""
    is_in_all = shares.sizes[0].all(axis=0)
    return correlation_of_folds(shares.places[:, is_in_all] / shares.sizes[0][:, is_in_all])


def _is_thin(shares: Shares) -> np.ndarray:
    sizes = shares.sizes[0].sum(axis=0)
    return shares.products[0] < np.maximum(_THIN_OVERLAP * np.minimum.outer(sizes, sizes), 1e-9)


def _parts(is_joined: np.ndarray) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    return connected_components(is_joined, directed=False)[1]


def overlapping(shares: Shares) -> np.ndarray:
    """Label the sets of ensembles that overlap."""
    return _parts(shares.products[0] >= np.where(_is_thin(shares), _LEAST_IF_THIN, _LEAST_SHARED))


def spread_ratios(census: Census) -> list[float]:
    """Between neighbours, the variance of the difference in energy equals the change of its mean, both in kT."""
    means = census.means(0)
    spreads = np.sqrt(np.maximum(census.squares[0] / np.maximum(census.counted[0], 1) - means**2, 0))
    ratios = []
    for a, b in neighbours(census, 0):
        variance, change = spreads[a, b] * spreads[b, a], abs(means[a, b] + means[b, a])
        # Two ensembles tell nothing if they are alike, by their biases and by their frames.
        least = max(0.02, _TELLING / census.sizes[0, [a, b]].min())
        if change > 1e-9 and (variance > least or change**2 > variance * max(least, 1 / 4)):
            ratios.append(variance / change)
    return ratios


def misfits(shares: Shares, taken_for: np.ndarray) -> np.ndarray:
    """Return the share of each ensemble's frames that do not lie where its bias puts them, beyond any noise.

    If the biases made the frames, those of ensemble i are taken for ones of j as often as the overlap says.
    """
    expected, sizes = shares.products[0], np.maximum(shares.sizes[0].sum(axis=0), 1)
    variances = shares.sums.shape[1] * (shares.sums[0] - shares.sizes[0]).var(axis=0) / sizes  # for each frame
    variances = np.maximum(variances, max(1 / 4, np.median(variances)))  # so few folds may agree by chance
    noise = widening(correlation_of(shares)) * np.sqrt(variances * expected)
    return (np.abs(taken_for - expected) - 3 * noise).clip(0).sum(axis=1) / (2 * sizes)


def are_split(shares: Shares) -> np.ndarray:
    """Mark the ensembles whose earlier folds lie in another place than their later ones."""
    places, is_split = shares.places / np.maximum(shares.sizes[0], 1), np.zeros(shares.places.shape[1], bool)
    n_folds, factor = len(places), widening(correlation_of(shares))
    for cut in range(2, n_folds - 1):
        earlier, later = places[:cut], places[cut:]
        variances = (cut * earlier.var(axis=0) + len(later) * later.var(axis=0)) / (n_folds - 2)
        errors = factor * np.sqrt(np.maximum(variances, np.median(variances)) * (1 / cut + 1 / len(later)))
        is_split |= np.abs(later.mean(axis=0) - earlier.mean(axis=0)) > np.maximum(_APART, _BEYOND_NOISE * errors)
    return is_split & shares.sizes[0].all(axis=0)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The sums of a finished fit."""

    terms: Terms
    biases: Biases
    of_runs: np.ndarray | None  # as in the setup
    is_checked: bool  # False turns off the doubts that rest on a guess

    @property
    def census(self) -> Census:
        return self.terms[CENSUS]

    @property
    def shares(self) -> Shares:
        return self.terms[SHARES]

    def _of_spreads(self, for_tram: bool) -> Doubt | None:
        if not (ratios := spread_ratios(self.census)):
            return None
        is_short = correlation_of(self.shares) > _SHORT  # such runs have not yet spread as far as they would
        is_gross = not _GROSS_SPREADS[0] < (ratio := np.median(ratios)) < _GROSS_SPREADS[1]
        if _SPREADS[0] < ratio < _SPREADS[1] or (not is_gross and (len(ratios) == 1 or (is_short and for_tram))):
            return None
        return Doubt(
            f"the spread of the frames does not fit kT: the biases seem {ratio:.2g} times what made them",
            "longer runs, or " * (is_short and not is_gross) + f"a check of {self.biases.units_to_check}. {OVERRULE}",
        )

    def _of_each(self, most_misfit: float) -> Doubt | None:
        sizes, taken_for = self.census.sizes[0], self.terms.get(TAKEN_FOR)
        if taken_for is None or not np.isclose(taken_for.sum(), sizes.sum()):  # an earlier version made the last pass
            return None
        faults = self.terms[IMPOSSIBLE] / np.maximum(sizes, 1) / _RARE
        if faults.max() <= 1 and (faults := misfits(self.shares, taken_for) / most_misfit).max() <= 1:
            return None
        worst = [self.biases.name(k) for k in np.argsort(-faults).tolist() if faults[k] > max(1, faults.max() / 2)]
        return Doubt(
            f"the frames of {listing(worst, 3)} do not lie where that bias and the other ensembles put them",
            f"a check of {self.biases.entries_to_check}; or if the runs are not in equilibrium, skip= or TRAM. "
            f"{OVERRULE}",
        )

    def _of_runs(self) -> Doubt | None:
        n_runs = np.bincount(np.zeros(0, int) if self.of_runs is None else self.of_runs, minlength=len(self.biases))
        if not len(split := np.flatnonzero(are_split(self.shares) & (n_runs > 1))):
            return None
        return Doubt(
            f"the runs of {listing([self.biases.name(k) for k in split.tolist()], 3)} lie apart, with one bias",
            f"a check of {self.biases.entries_to_check}; or if the runs are not in equilibrium, TRAM. {OVERRULE}",
        )

    def _between(self, parts: np.ndarray) -> list[str]:
        name = self.biases.name
        return [f"{name(a)} and {name(b)}" for a, b in neighbours(self.census, 0) if parts[a] != parts[b]]

    def of_inputs(self, for_tram: bool) -> Doubt | None:
        """Tell whether the frames contradict the biases, or for MBAR, are not in equilibrium."""
        if not self.is_checked:
            return None
        if not for_tram and correlation_of(self.shares) > MOST_CORRELATION:
            return DRIFTING
        doubt = self._of_spreads(for_tram) or self._of_each(_MISFIT_OF_TRAM if for_tram else _MISFIT)
        return doubt or (None if for_tram else self._of_runs())

    def of_solution(self) -> Doubt | None:
        if gaps := self._between(overlapping(self.shares)):
            return Doubt(
                f"there is no overlap between {'; '.join(gaps[:5])}, so the data cannot tell the free energy across",
                "ensembles in between, or leaving out those beyond the gap",
            )
        return None if has_converged(self.shares) else UNCONVERGED

    def of_weights(self) -> Doubt | None:
        totals, scales = self.shares.targets.by_fold[0].sum(axis=1), self.shares.targets.scales[0]
        worth = totals[UNBIASED] ** 2 / totals[SQUARED] * np.exp(2 * scales[UNBIASED] - scales[SQUARED])
        least = _FEW_OF_WINDOWS if len(self.biases.periods_of_inputs()) else _FEW_FRAMES
        return FEW_FRAMES if worth < min(least, 0.02 * self.census.sizes[0].sum()) else None

    def of_free_energies(self, of_all: Doubt | None) -> tuple[Doubt | None, ...]:
        """Return a doubt for each ensemble. A gap leaves those alone that lie on the side of the first."""
        is_sampled, parts = self.census.sizes[0] > 0, overlapping(self.shares)
        if of_all := of_all or (None if has_converged(self.shares) else self.of_solution()):
            return (of_all,) * len(parts)
        # An ensemble without frames needs weight from many, and then its folds have about as much each.
        by_fold, is_far = self.shares.targets.by_fold[0, N_FIXED:], np.zeros(len(parts), bool)
        is_far[~is_sampled] = by_fold.sum(axis=1) ** 2 <= by_fold.shape[1] / 2 * (by_fold**2).sum(axis=1)
        gap, far = self.of_solution(), [FEW_FRAMES if each else None for each in is_far | is_far[0]]
        return tuple(doubt if part == parts[0] else gap or doubt for part, doubt in zip(parts, far, strict=True))

    def warn_of_thin_overlap(self) -> None:
        """The way round a ring joins the two sides of a gap, and yet what lies in it was not sampled."""
        is_thin, pairs, name = _is_thin(self.shares), self.biases.adjacent(), self.biases.name
        is_ring = len(pairs) == len({ensemble for pair in pairs for ensemble in pair})
        in_ring = [f"{name(a)} and {name(b)}" for a, b in pairs if is_ring and is_thin[a, b]]
        if thin := self._between(_parts(~is_thin)) or in_ring:
            warn(
                f"The overlap between {'; '.join(thin[:5])} is below {_THIN_OVERLAP:.0%}, which widens the intervals. "
                "Add ensembles in between."
            )

    def _populations_by_mbar(self) -> np.ndarray:
        return self.shares.targets.by_state / self.shares.targets.by_state.sum()

    def of_lost_states(self, populations: np.ndarray) -> Doubt | None:
        """TRAM gives no weight to the states that are not connected. That does no harm if they have hardly any."""
        lost = np.flatnonzero((populations == 0) & self.census.sizes[1:].any(axis=1))
        if (share := self._populations_by_mbar()[lost].sum()) <= LEFT_OUT:
            return None
        return Doubt(
            f"{counted(len(lost), 'state')} ({listing(self.census.labels[lost].tolist())}), with {share:.0%} of "
            "MBAR's weight, are not connected both ways to the rest",
            "a shorter lag, fewer states, or more windows",
        )

    def of_disagreement(self, populations: np.ndarray) -> Doubt | None:
        if (moved := np.abs(self._populations_by_mbar() - populations).sum() / 2) <= _DISAGREEING:
            return None
        return Doubt(
            f"MBAR and TRAM disagree on {moved:.0%} of the population, so the ensembles were not each in equilibrium",
            "TRAM's weights and surface, which need equilibrium only within each state",
        )
