"""What is known of some runs that their frames do not show, and the doubts that follow from it."""

from collections.abc import Iterable
from dataclasses import dataclass

from .errors import InputError
from .storable import stored


@stored("doubt")
@dataclass(frozen=True)
class Doubt:
    """Why a number cannot be quoted.

    Attributes
    ----------
    reason : str
    cure : str
        What would help.
    at_least : bool
        Whether the number is still valid as a lower bound.
    """

    reason: str
    cure: str
    at_least: bool = False

    def __str__(self) -> str:
        return f"{self.reason}. What would help: {self.cure}."


def refuse_under(doubt: Doubt | None, what: str, override: str = "For what the fit gave, use its .fitted.") -> None:
    """Refuse a result that has no place to hold a NaN and the doubt."""
    if doubt is not None:
        raise InputError(f"There is no {what}, since {doubt} {override}")


BIASED = Doubt(
    "a bias changed the motion, and weights correct only where the frames are, not how they move",
    "runs without a bias, or path weights",
)
RECYCLED = Doubt(
    "walkers were recycled, which distorts the equilibrium and every way back from the target",
    "a run without recycling, or DGA with B around the target, for the rate into it",
)
POOLED = Doubt(
    "the runs are of several systems, and pooled kinetics are those of none of them",
    "each system's own figures, as a study gives them",
)
WITHOUT_LINEAGES = Doubt(
    "the rows are the frames of a weighted ensemble without their lineages and weights, and so no trajectory",
    "the WESTPA file as the data, with these values beside it as states= or observables=",
)
DATA_LEAKAGE = (
    "Data leakage: the compression was fitted to some of these runs, so no fold is unseen, and held-out scores are "
    "withheld. For those, accumulate runs that it has not seen."
)
SHARED_WEIGHTS = (
    "The weights were solved from all the runs by MBAR or TRAM, so folds of these sums give no true intervals. The "
    "surface of that result has them."
)


@stored("facts")
@dataclass(frozen=True)
class Facts:
    """Readers have them, and views, feature files, stores and models pass them on."""

    biased: bool = False  # a bias moved the runs, and no path weights undo that
    from_ensembles: bool = False  # the weights were solved from all of these runs together, by MBAR or TRAM
    recycled: bool = False  # walkers were taken from a target back to the start
    seen_by_fit: bool = False  # a function of the frames was fitted to these very runs
    cut_at_target: bool = False  # their arrival there, or their restart, is not in the frames
    without_lineages: bool = False  # the rows are the segments of a weighted ensemble, end to end
    systems: tuple[str, ...] = ()  # for each, a digest of its solute, or the name that it was given
    system_names: tuple[str, ...] = ()

    @classmethod
    def of_all(cls, parts: Iterable["Facts"]) -> "Facts":
        distinct = set(parts)
        return cls(
            biased=any(part.biased for part in distinct),
            from_ensembles=any(part.from_ensembles for part in distinct),
            recycled=any(part.recycled for part in distinct),
            seen_by_fit=any(part.seen_by_fit for part in distinct),
            cut_at_target=any(part.cut_at_target for part in distinct),
            without_lineages=any(part.without_lineages for part in distinct),
            systems=tuple(sorted({system for part in distinct for system in part.systems})),
            system_names=tuple(sorted({name for part in distinct for name in part.system_names})),
        )

    def __or__(self, other: "Facts") -> "Facts":
        return Facts.of_all([self, other])

    @property
    def pooled(self) -> bool:
        return len(self.systems) > 1

    @property
    def doubts(self) -> list[Doubt]:
        """The reasons why no amount of such data gives the system's own timescales and rates."""
        holds = {
            WITHOUT_LINEAGES: self.without_lineages,
            RECYCLED: self.recycled,
            BIASED: self.biased,
            POOLED: self.pooled,
        }
        return [doubt for doubt in holds if holds[doubt]]


NO_FACTS = Facts()
