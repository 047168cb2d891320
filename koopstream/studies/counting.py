"""The step from states to counts, and a sample of the frames in each state."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..data.trajectories import Trajectories
from ..engine.basis.states import ProjectedStates, States
from ..engine.options import StreamOptions
from ..engine.passes.draws import Draws, draw_frames
from ..markov.count import as_counts_of, count
from ..markov.counts import Counts
from .coordinates import FOLDS, Coordinates, lags_for
from .folder import Folder, store_name
from .last_call import LastCall
from .metadata import RunMetadata
from .report.page import Page
from .states import Clustering
from .step import Step, StudyOptions, pass_options

_SAMPLE, _FEWEST_IN_STATE = 3000, 10  # frames


def count_systems(
    original: Trajectories,
    of_original: States,
    frames: Trajectories,
    states: States,
    lags: Sequence[int],
    metadata: RunMetadata,
    folder: Folder,
    options: StreamOptions,
) -> dict[str, Counts]:
    """Count the `states` of `frames`, which are quick to read. The counts then label the user's `original` frames."""

    def counts_of(system: str) -> Counts:
        runs, own = metadata.of_system(frames, system), metadata.options(system, "weights", "observables")
        counting = partial(count, runs, states, lags, folds=FOLDS, **own, **options)
        if runs.source.paths():  # then they are many, and the count should resume
            counts = folder.kept(
                store_name("counts", system), lambda store, anew: counting(store=store, overwrite=anew)
            )
        else:
            counts = counting()
        return as_counts_of(metadata.of_system(original, system), of_original, counts)

    return {system: counts_of(system) for system in metadata.systems}


def draws_by_system(
    labels: Trajectories, n_states: int, metadata: RunMetadata, seed: int, options: StreamOptions
) -> dict[str, Draws]:
    found, quota = {}, max(_FEWEST_IN_STATE, _SAMPLE // n_states)
    for system, runs in metadata.systems.items():
        found[system] = draws = draw_frames(metadata.of_system(labels, system), {}, quota, seed, options)
        draws.frames["run"] = np.array(runs)[draws.frames["run"]]
    return found


@dataclass(frozen=True, eq=False)
class Counting(Step):
    coordinates: Coordinates | None  # None if the runs came as labels
    labels: Trajectories
    modes: Trajectories  # the slow coordinates
    centres: np.ndarray  # of the states, on those
    metadata: RunMetadata
    counts: Mapping[str, Counts]  # by system
    draws: Mapping[str, Draws]  # likewise; their runs are numbered among all
    options: StreamOptions
    last_call: LastCall

    @classmethod
    def of(
        cls,
        coordinates: Coordinates,
        clustering: Clustering,
        given: StudyOptions,
        last_call: LastCall,
        options: StreamOptions,
    ) -> "Counting":
        linear, metadata = coordinates.linear, coordinates.metadata
        modes, clusters = clustering.modes, clustering.states
        lags = lags_for(linear.original, metadata, given.lag)
        states = ProjectedStates(
            input_names=tuple(linear.original.feature_names),
            compression=linear.compression,
            projection=coordinates.model.projection(modes.n_features, "kinetic"),
            clusters=clusters,
        )
        counts = count_systems(linear.original, states, modes, clusters, lags, metadata, last_call.folder, options)
        draws = draws_by_system(labels := clusters(modes), states.n_states, metadata, given.seed, options)
        return cls(
            coordinates, labels, modes, np.asarray(clusters.centres), metadata, counts, draws, options, last_call
        )

    @property
    def stored_draws(self) -> dict[str, Draws]:
        """The draws as frames of the inputs. Of a block of frames, that is the middle one."""
        block, found = self.coordinates.block if self.coordinates else 1, copy.deepcopy(dict(self.draws))
        for draws in found.values():
            draws.frames["frame"] = block * draws.frames["frame"] + block // 2
        return found

    @cached_property
    def total(self) -> Counts:
        first, *others = self.counts.values()
        return sum(others, first)

    def stream_options(self, system: str = "") -> dict[str, Any]:
        """Return those of a pass over a system's frames, with its weights."""
        return {**self.options, **self.metadata.options(system, "weights")}

    def call(self, index: str = "") -> str:
        """Return the script's call, for the runs that an index such as "[runs]" selects."""
        options = self.metadata.arguments("weights", "observables", index=index) + pass_options(self.options)
        frames = "modes" if self.coordinates else "data"
        return f"ks.count({frames}{index}, states, lags={self.total.lags}, folds={FOLDS}{options})"

    def saved(self) -> Mapping[str, Any]:
        return {"counts.h5": self.total}

    def answer(self, page: Page) -> None:
        page.warnings += self.total.record.notes
