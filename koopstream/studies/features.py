"""The first step: from the inputs to features that are quick to read."""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import InputError, counted, listing
from ..base.version import VERSION
from ..data.features.featurizer import featurizing_layer
from ..data.opening import open
from ..data.trajectories import Trajectories
from ..data.writing import OffTheGrid
from ..engine.options import Run, StreamOptions
from ..engine.passes.held_features import ledger_in
from ..engine.store.ledger import Ledger
from ..engine.verifying import changed_since
from .feature_sets import FeatureSet
from .feature_stores import as_copy_of, feature_store, has_float_store, on_grid
from .folder import Folder
from .report.page import Page
from .report.shared_sections import what_was_read
from .step import Step

_WORTH_A_COPY = 200_000_000  # bytes of features in memory, so that the script has something to read


@dataclass(frozen=True, eq=False)
class Features(Step):
    opened: Trajectories
    data: Trajectories  # the same, from `store` if there is one
    store: Path | None
    ledger: Ledger | None  # of the runs as they were featurised
    call: str | None  # that opens the inputs, if text can name them
    tried: Sequence[FeatureSet]  # empty if the features were given
    options: StreamOptions

    @classmethod
    def of(
        cls,
        opened: Trajectories,
        call: str | None,
        tried: Sequence[FeatureSet],
        folder: Folder,
        overwrite: bool,
        options: StreamOptions,
    ) -> "Features":
        if featurizing_layer(opened.source) is None:
            return cls(opened, opened, None, None, call, tried, options)
        store, gridded = None, on_grid(opened)
        if gridded is not None and (overwrite or not has_float_store(opened, folder)):
            with suppress(OffTheGrid):
                store = feature_store(gridded, folder, overwrite, len(tried) > 1, options)
        written = opened if store is None or gridded is None else gridded
        store = store or feature_store(opened, folder, overwrite, len(tried) > 1, options)
        return cls(opened, as_copy_of(opened, store), store, ledger_in(store, written), call, tried, options)

    def changed_runs(self) -> list[str]:
        """Name the runs whose frames are no longer those that were featurised."""
        return [] if self.ledger is None else changed_since(self.ledger, self.opened.source, Run(**self.options))

    def check_unchanged(self, ledger: Ledger, data: Trajectories) -> None:
        """Refuse a study whose later steps may have read other frames than the step that left this ledger."""
        if changed := changed_since(ledger, data.source, Run(**self.options)):
            raise InputError(f"{listing(changed)} changed between the steps of the study. Run the study again.")

    def by_set(self) -> dict[str, Trajectories]:
        """Of several systems, the data has only the features that all share."""
        present = set(self.data.feature_names)
        columns = {each.name: [name for name in each.columns if name in present] for each in self.tried}
        return {name: open(self.data, columns=own) for name, own in columns.items() if own} or {"as given": self.data}

    @property
    def _is_copied(self) -> bool:
        """Whether it is small data that no text can name."""
        source = self.data.source
        is_small = int(source.lengths.sum()) * source.frame_bytes <= _WORTH_A_COPY
        return self.store is None and self.call is None and is_small and not source.branching

    def script(self) -> list[str]:
        if self.store is not None and not self.data.source.branching:  # a store lacks the lineages
            came_from = [f"# These features came from: {self.call}"] if self.call else []
            clock = f"dt={self.data.dt!r}, unit={self.data.unit!r}, ignore_time=True"
            return [*came_from, f'data = ks.open(here / "features" / {self.store.name!r}, {clock})']
        if self._is_copied:
            return ['data = ks.open(here / "features" / "given.h5")']
        return [f"data = {self.call or 'None  # The study was given an object. Open the same data here.'}"]

    def write(self, folder: Path) -> None:
        if self._is_copied:
            (folder / "features").mkdir()
            as_copy_of(self.data, self.data.load()).write(folder / "features" / "given.h5")

    def methods(self) -> str:
        data = self.opened
        spacing = f", {data.clock.dt:g} {data.unit} apart" if data.unit else ""
        runs = f"{counted(len(data), 'trajectory')} with {sum(data.lengths):,} frames in all{spacing}"
        grid = self.data.source.grid
        rounding = f" Features were rounded to multiples of {grid:.2g}." if grid else ""
        return f"We analysed {runs}, using koopstream {VERSION}.{rounding}"

    def evidence(self, page: Page) -> None:
        what_was_read(page, self.opened)
        if grid := self.data.source.grid:
            page.note(f"The features were rounded to multiples of {grid:.2g}, and summed exactly as integers.")
        if self.tried:
            flags = [
                [each.name, " ".join(f"--features {shlex.quote(f)}" for f in each.features)] for each in self.tried
            ]
            page.table(["features", "flags"], flags, folded_as="The flags for each set of features")
