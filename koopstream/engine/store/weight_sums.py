"""Sums that tell whether the weights of frames, and of paths at each lag, can be trusted."""

from dataclasses import astuple, dataclass

import numpy as np

from ...base.errors import warn
from ...base.storable import stored
from ..pair_moments import kish_size
from .terms import Terms

# With less than this share of the sample left, timescales of a biased double well were off by up to a half.
_COLLAPSED = 0.1
_FEW_FRAMES, _SMALL_SHARE = 50, 0.02


@stored("path_sums")
@dataclass(frozen=True)
class PathSums:
    """Sums over the pairs of one lag: of their weights, and of the weights of just their earlier frames."""

    weight: float
    squares: float
    frame_weight: float
    frame_squares: float
    n_capped: int  # pairs whose weight would have overflowed

    def __add__(self, other: "PathSums") -> "PathSums":
        return PathSums(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def __mul__(self, times: int) -> "PathSums":
        return PathSums(**{name: value * times for name, value in vars(self).items()})

    @property
    def effective_size(self) -> float:
        return kish_size(self.weight, self.squares)

    @property
    def share(self) -> float:
        """What is left of the effective size that the weights of the frames alone would give."""
        return self.effective_size / (kish_size(self.frame_weight, self.frame_squares) or 1.0)


def path_sums(terms: Terms) -> dict[int, PathSums]:
    """Return them by lag; there are none without path weights."""
    by_lag = {int(key.removeprefix("paths/")): terms[key] for key in terms if key.startswith("paths/")}
    return dict(sorted(by_lag.items()))


def collapse_at(lag: int, sums: PathSums) -> str | None:
    """Return the warning that is due at a lag, if any."""
    if sums.share >= _COLLAPSED and not sums.n_capped:
        return None
    capped = f" {sums.n_capped:,} weights were cut down so as not to overflow." if sums.n_capped else ""
    return (
        f"At lag {lag} the path weights have collapsed: the effective sample size is {sums.effective_size:,.0f} pairs, "
        f"{100 * sums.share:.3g} % of that without them.{capped} Estimates at this lag are withheld. Use a shorter "
        "lag or a gentler bias."
    )


@stored("weight_sums")
@dataclass(frozen=True)
class WeightSums:
    n_nonzero: int
    n_negative: int
    sizes: float
    squares: float

    @classmethod
    def of(cls, weights: np.ndarray) -> "WeightSums":
        are_positive = weights.min(initial=1) > 0  # as most are, which spares three sweeps
        with np.errstate(over="ignore"):
            sizes, squares = float((weights if are_positive else np.abs(weights)).sum()), float(weights @ weights)
        if are_positive:
            return cls(len(weights), 0, sizes, squares)
        return cls(int(np.count_nonzero(weights)), int((weights < 0).sum()), sizes, squares)

    @property
    def worth(self) -> float:
        """The number of frames of equal weight that they stand for."""
        return self.sizes / self.squares * self.sizes if 0 < self.squares < np.inf else np.inf

    @property
    def rest_on_few_frames(self) -> bool:
        return self.worth < min(_FEW_FRAMES, _SMALL_SHARE * self.n_nonzero)

    def __add__(self, other: "WeightSums") -> "WeightSums":
        return WeightSums(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    def __mul__(self, times: int) -> "WeightSums":
        return WeightSums(*(times * value for value in astuple(self)))


def few_frames(terms: Terms) -> WeightSums | None:
    """Return the sums of the weights of frames, if those rest on a few."""
    every = (terms[key] for key in terms if key.startswith("weights/"))
    return next((sums for sums in every if sums.rest_on_few_frames), None)


def warn_of_weights(terms: Terms) -> None:
    """A plain number that is withheld has no place for its doubt."""
    if sums := few_frames(terms):
        warn(
            f"The weights rest on a few frames: {sums.n_nonzero:,} are worth about {sums.worth:.0f} of equal weight, "
            "so estimates are withheld by default. Check their unit, or use a gentler bias or more runs."
        )
