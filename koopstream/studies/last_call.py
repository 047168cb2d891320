"""What the last call of a study left for the next one, which then does only what its own options change.

It counts only if the next call has the same key, and no file among the stores has been touched.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from ..base import files
from ..base.errors import InputError, collecting_warnings, warn
from ..base.storable import stored
from ..engine.store import codec
from .folder import FINDINGS, LAST_CALL, Folder
from .report.page import is_omission

Found = TypeVar("Found")


@stored("study_findings")
@dataclass(frozen=True)
class _Findings:
    """Only the release that wrote them reads them, since the key has the version."""

    by_step: Mapping[str, tuple[Any, Sequence[str]]]  # with the warnings of each


def _stamps(folder: Folder) -> Iterator[list[object]]:
    """A program can put back a file's size and time of modification, but not its time of change."""
    for path in sorted([*folder.path.glob("features/*"), *folder.path.glob("stores/*")]):
        if path.name != LAST_CALL and not path.name.startswith("."):
            status = path.stat()
            yield [path.name, status.st_size, status.st_mtime_ns, status.st_ctime_ns]


@dataclass
class LastCall:
    folder: Folder
    key: str | None  # of this call, without the options that only the sets depend on
    later_options: str  # those
    is_repeated: bool = False  # whether the last call found the same states
    _left: Mapping[str, Any] = field(default_factory=dict)
    _by_step: dict[str, tuple[Any, Sequence[str]]] = field(default_factory=dict)

    @classmethod
    def of(cls, folder: Folder, key: str | None, later_options: str) -> "LastCall":
        with suppress(OSError, ValueError, LookupError, TypeError):
            left = json.loads((folder.path / "stores" / LAST_CALL).read_text())
            if key is not None and (left["key"], left["stamps"]) == (key, list(_stamps(folder))):
                return cls(folder, key, later_options, True, left)
        return cls(folder, key, later_options)

    def has_the_results(self) -> bool:
        """Tell whether the folder holds just what this call would write. If so, give the warnings again."""
        if self._left.get("results") != [self.later_options, self.folder.results] or not self.folder.is_intact():
            return False
        for note in self._left["notes"]:
            warn(note)
        return True

    def recall(self) -> None:
        """Read what its steps found. If that is damaged, the call is no repeat."""
        try:
            self._by_step = dict(codec.read(self.folder.path / "stores" / FINDINGS).by_step) if self.is_repeated else {}
        except InputError:
            self.is_repeated = False

    def found(self, step: str, find: Callable[[], Found]) -> Found:
        """Return what a step found in the last call, or else find it. It must be storable; lists come as tuples."""
        if step in self._by_step:
            for note in self._by_step[step][1]:
                warn(note)
        else:
            with collecting_warnings() as notes:
                self._by_step[step] = find(), notes
        return cast(Found, self._by_step[step][0])

    def leave(self, notes: Sequence[str]) -> None:
        """Write down this call, whose results have just been published with these warnings."""
        stores = self.folder.path / "stores"
        if self.key is None:
            return
        if not self.is_repeated:
            codec.write(stores / FINDINGS, _Findings(self._by_step))
        # What was left out, as for want of a library, is tried again.
        results = None if any(map(is_omission, notes)) else [self.later_options, self.folder.published()]
        left = {"key": self.key, "stamps": list(_stamps(self.folder)), "results": results, "notes": notes}
        with files.replacing(stores / LAST_CALL) as draft:
            draft.write_text(json.dumps(left))
