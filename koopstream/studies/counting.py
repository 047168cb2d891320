"""The step from states to counts, and a sample of the frames in each state."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..engine.basis.states import ProjectedStates
from ..engine.options import StreamOptions
from ..engine.passes.draws import Draws, draw_frames
from ..markov.count import as_counts_of, count
from ..markov.counts import Counts
from .coordinates import FOLDS, Coordinates, lags_for
from .folder import Folder, store_name
from .metadata import RunMetadata
from .report.page import Page
from .states import Clustering
from .step import Step, StudyOptions, pass_options

_SAMPLE, _FEWEST_IN_STATE = 3000, 10  # frames


@dataclass(frozen=True, eq=False)
class Counting(Step):
    coordinates: Coordinates
    clustering: Clustering
    counts: Mapping[str, Counts]  # by system
    draws: Mapping[str, Draws]  # likewise; their runs are numbered among all

    @classmethod
    def of(
        cls,
        coordinates: Coordinates,
        clustering: Clustering,
        given: StudyOptions,
        folder: Folder,
        options: StreamOptions,
    ) -> "Counting":
        linear, metadata = coordinates.linear, coordinates.metadata
        lags = lags_for(linear.original, metadata, given.lag)
        states = ProjectedStates(
            input_names=tuple(linear.original.feature_names),
            compression=linear.compression,
            projection=coordinates.model.projection(clustering.modes.n_features, "kinetic"),
            clusters=clustering.states,
        )

        def counts_of(system: str) -> Counts:
            modes = metadata.of_system(clustering.modes, system)
            own = metadata.options(system, "weights", "observables")
            counting = partial(count, modes, clustering.states, lags, folds=FOLDS, **own, **options)
            if modes.source.paths():  # then they are many, and the count should resume
                counts = folder.kept(
                    store_name("counts", system), lambda store, anew: counting(store=store, overwrite=anew)
                )
            else:
                counts = counting()
            # So that the counts label the user's frames, and not the modes.
            return as_counts_of(metadata.of_system(linear.original, system), states, counts)

        def draws_of(system: str) -> Draws:
            labels = clustering.states(metadata.of_system(clustering.modes, system))
            draws = draw_frames(labels, {}, max(_FEWEST_IN_STATE, _SAMPLE // states.n_states), given.seed, options)
            draws.frames["run"] = np.array(metadata.systems[system])[draws.frames["run"]]
            return draws

        counts = {system: counts_of(system) for system in metadata.systems}
        return cls(coordinates, clustering, counts, {system: draws_of(system) for system in counts})

    @property
    def metadata(self) -> RunMetadata:
        return self.coordinates.metadata

    @property
    def stored_draws(self) -> dict[str, Draws]:
        """The draws as frames of the inputs. Of a block of frames, that is the middle one."""
        block, found = self.coordinates.block, copy.deepcopy(dict(self.draws))
        for draws in found.values():
            draws.frames["frame"] = block * draws.frames["frame"] + block // 2
        return found

    @cached_property
    def total(self) -> Counts:
        first, *others = self.counts.values()
        return sum(others, first)

    def stream_options(self, system: str = "") -> dict[str, Any]:
        """Return those of a pass over a system's frames, with its weights."""
        return {**self.coordinates.options, **self.metadata.options(system, "weights")}

    def call(self, index: str = "") -> str:
        """Return the script's call, for the runs that an index such as "[runs]" selects."""
        options = self.metadata.arguments("weights", "observables", index=index)
        options += pass_options(self.coordinates.options)
        return f"ks.count(modes{index}, states, lags={self.total.lags}, folds={FOLDS}{options})"

    def saved(self) -> Mapping[str, Any]:
        return {"counts.h5": self.total}

    def answer(self, page: Page) -> None:
        page.warnings += self.total.record.notes
