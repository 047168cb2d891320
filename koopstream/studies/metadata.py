"""What goes with the frames of a study: their systems, their weights and any observables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import InputError, listing
from ..base.facts import Facts
from ..data.functions import Builtin
from ..data.readers import Readers
from ..data.sources import Source
from ..data.spans import evenly_spaced
from ..data.trajectories import Trajectories
from ..engine.options import StreamOptions
from ..engine.passes.setup import PerFrame, per_frame
from ..engine.passes.weights import weight_sources
from .feature_stores import stored_copy
from .folder import Folder
from .step import Step

_CHECKED_RUNS, _SAMPLE = 20, 600


class _OfBias(Builtin):
    """Marks weights as those of a bias."""

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        return frames

    def _facts(self, runs: Readers) -> Facts:
        return Facts(biased=True)


def _vary_within_runs(weights: Source) -> bool:
    filled = np.flatnonzero(weights.lengths)
    runs = filled[evenly_spaced(len(filled), _CHECKED_RUNS)]
    return any(np.ptp(weights.subset(np.array([run])).sample(_SAMPLE)) != 0 for run in runs)


@dataclass(frozen=True, eq=False)
class RunMetadata(Step):
    systems: Mapping[str, list[int]]  # the runs of each; one system has the name ""
    weights: Trajectories | None
    observables: Trajectories | None
    facts: Facts

    @classmethod
    def of(
        cls,
        data: Trajectories,
        weights: PerFrame | None,
        observables: PerFrame | None,
        folder: Folder,
        options: StreamOptions,
    ) -> "RunMetadata":
        facts, systems = data.source.facts(), data.runs_by_system()
        weighting = observed = None
        if weights is not None:
            weighting = data.with_source(weight_sources(data, weights)["weights"])
            if _vary_within_runs(weighting.source):  # then the motion does not lead to their equilibrium
                weighting = weighting.map(_OfBias())
            facts |= weighting.source.facts()
        if facts.biased and len(systems) > 1:
            raise InputError(
                f"Biased runs are studied one system at a time, and these are of {listing(list(systems))}."
            )
        if weighting is not None:
            stored_copy(weighting, folder, "weights.h5", options)  # for the script
        if observables is not None:
            observed = data.with_source(per_frame(observables, data, "observables"))
            observed = stored_copy(observed, folder, "observables.h5", options)
        return cls(systems if len(systems) > 1 else {"": list(range(len(data)))}, weighting, observed, facts)

    def of_system(self, data: Trajectories, name: str) -> Trajectories:
        return data[self.systems[name]] if name else data

    def options(self, name: str, *roles: str) -> dict[str, Any]:
        """Return a system's "weights" or "observables", for a pass."""
        given = {"weights": self.weights, "observables": self.observables}
        return {role: self.of_system(data, name) for role in roles if (data := given[role]) is not None}

    def arguments(self, *roles: str, index: str = "") -> str:
        """Return the same for the script."""
        return "".join(f", {role}={role}{index}" for role in self.options(next(iter(self.systems)), *roles))

    def script(self) -> list[str]:
        roles = self.options(next(iter(self.systems)), "weights", "observables")
        return [f'{role} = ks.open(here / "stores" / "{role}.h5")' for role in roles]

    def methods(self) -> str:
        if self.weights is None:
            return ""
        if self.facts.from_ensembles:
            return "Frames were reweighted from several ensembles; see the methods of that step."
        return "Frames were reweighted to remove the bias." if self.facts.biased else "Each trajectory had a weight."
