"""The folder of a study: stores that are kept while they fit, and results that are replaced all at once."""

import hashlib
import itertools
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import xxhash

from ..base import files
from ..base.errors import InputError, listing, warn
from ..data.trajectories import Trajectories
from ..engine.passes.held_features import ledger_in
from ..engine.runner import StoreMismatch
from ..engine.store import codec
from ..engine.store.ledger import InputTable
from ..engine.store.matching import match_samples
from ..engine.store.upgrade import upgrade_manifest

MANIFEST = "study.json"  # marks the folder as a study's, and lists the results that it wrote
REPORT = "report.html"
LAST_CALL, FINDINGS = "last_call.json", "findings.h5"  # among the stores
_VERSION = 2
_STORE = re.compile(
    r"([0-9a-f]{8}\.(moments|compression|counts)|counts|modes|quantities|ensembles|weights|observables)\.h5"
)
Made = TypeVar("Made")


def store_name(kind: str, *names: str) -> str:
    """Name the store of one set of features, or of one system."""
    return f"{xxhash.xxh32_hexdigest(' of '.join(filter(None, names)).encode(errors='replace'))}.{kind}.h5"


def _digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _files_in(folder: Path) -> dict[str, Path]:
    paths = [*folder.glob("*"), *folder.glob("*/*")]
    return {path.relative_to(folder).as_posix(): path for path in sorted(paths) if path.is_file()}


def _read_manifest(folder: Path) -> dict[str, str] | None:
    """Return the digest of each result, or None if the folder is no study's."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        manifest = json.loads((folder / MANIFEST).read_text())
        manifest = upgrade_manifest(manifest, lambda: _files_in(folder), lambda name: _digest(folder / name))
        if manifest["version"] == _VERSION:
            return dict(manifest["results"])
    return None


def _write_manifest(folder: Path, results: Mapping[str, str]) -> None:
    with files.replacing(folder / MANIFEST) as draft:
        draft.write_text(json.dumps({"version": _VERSION, "results": results}, indent=1))


def _command_of(folder: Path, results: Mapping[str, str]) -> str | None:
    """Return the command that has used a folder, as its results show, or before there are any, its stores."""
    if results:
        return "ensembles" if "ensembles.csv" in results else "study"
    if (folder / "stores" / "ensembles.h5").exists():
        return "ensembles"
    return "study" if any(folder.glob("stores/*.h5")) or any(folder.glob("features/*.h5")) else None


def _earlier_runs(folder: Path, data: Trajectories) -> Iterator[InputTable]:
    """Yield the runs that the stores of a folder have read, as far as those can tell."""
    for path in folder.glob("features/*.h5"):
        with suppress(InputError):
            yield ledger_in(path, data).inputs
    first_passes = [*folder.glob("stores/*.moments.h5"), *folder.glob("stores/ensembles.h5")]
    for path in first_passes or folder.glob("counts.h5"):  # a study of labels only counts
        with suppress(InputError):
            inputs = codec.read(path, lazy=True).ledger.inputs
            if not any(re.search(r"/features/\d+\.h5$", each) for each in inputs.paths):
                yield inputs


def _check_same_runs(folder: Path, data: Trajectories) -> None:
    """Runs may be added, edited or left out. But results of which no run is left are other work."""
    paths, names = data.source.paths(), list[str]()
    for known in _earlier_runs(folder, data):
        if set(known.paths).intersection(paths) or (match_samples(known, data.source.readers) >= 0).any():
            return
        names += known.names
    if names:
        raise InputError(
            f"{folder} holds the results of other runs ({listing(list(dict.fromkeys(names)), 3)}), which would be "
            "lost. Choose another folder, or pass overwrite=True."
        )


def is_result_of_folder(path: Path) -> bool:
    return path.name in (_read_manifest(path.parent) or ())


def _set_aside(path: Path) -> None:
    names = (path.with_name(f"{path.stem}.yours{number or ''}{path.suffix}") for number in itertools.count())
    kept = path.rename(next(name for name in names if not name.exists()))
    warn(f"{path} was not written by the study, or has been edited. It is kept as {kept.name}.")


@dataclass(frozen=True)
class Folder:
    path: Path
    results: Mapping[str, str]  # of the call before
    in_use: set[Path] = field(default_factory=set)  # the stores of this call

    def kept(self, name: str, make: Callable[[Path, bool], Made]) -> Made:
        """Resume or grow a store, or else make it again, since it follows from the inputs.

        `make` takes the store and overwrite.
        """
        self.in_use.add(path := self.path / "stores" / name)
        try:
            return make(path, False)
        except StoreMismatch:
            return make(path, True)

    def remove_stores(self) -> None:
        """Remove those that this call has not used."""
        for path in (self.path / "stores").iterdir():
            if (_STORE.fullmatch(path.name) and path not in self.in_use) or path.name in (LAST_CALL, FINDINGS):
                path.unlink()

    def published(self) -> Mapping[str, str]:
        """Return the digests of the results that it has now."""
        return _read_manifest(self.path) or {}

    def is_intact(self) -> bool:
        """Tell whether the results of the call before are all as it wrote them."""
        present = _files_in(self.path)
        return all(name in present and _digest(present[name]) == digest for name, digest in self.results.items())

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """Yield a folder for the results, which take the place of the earlier ones only if the block ends well."""
        draft = self.path / ".results.draft"
        try:
            with files.writing(draft):
                files.remove(draft)
                draft.mkdir()
            yield draft
            with files.writing(self.path):
                self._publish(_files_in(draft))
        finally:
            with suppress(OSError):
                files.remove(draft)

    def _publish(self, new: Mapping[str, Path]) -> None:
        """The report goes first and comes last, so a folder that has one is whole."""
        present = _files_in(self.path)
        for name in sorted(present.keys() & {*new, *self.results}, key=lambda name: name != REPORT):
            if name in new:
                files.match_permissions(present[name], new[name])
            if self.results.get(name) == _digest(present[name]):
                present[name].unlink()
            else:
                _set_aside(present[name])
        _write_manifest(self.path, {name: _digest(path) for name, path in new.items()})
        for name in sorted(new, key=lambda name: name == REPORT):
            (self.path / name).parent.mkdir(exist_ok=True)
            files.publish(new[name], self.path / name)
        for name in self.results.keys() - new.keys():
            with suppress(OSError):  # unless it holds anything
                (self.path / name).parent.rmdir()


@contextmanager
def held(
    path: files.PathLike, data: Trajectories, overwrite: bool, also: Sequence[str] = (), command: str = "study"
) -> Iterator[Folder]:
    """Make the folder if need be, and keep other studies out of it. `also` has further inputs."""
    folder = files.output_path(path, {*data.source.paths(), *map(os.path.realpath, also)})
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{path} is a file, and a study needs a folder. Choose another name.")
    with files.writing(folder):
        folder.mkdir(exist_ok=True)
    with files.locked(folder / MANIFEST):
        if (results := _read_manifest(folder)) is None:
            if not overwrite and any(not item.name.startswith(".") for item in folder.iterdir()):
                raise InputError(f"{path} holds files, and no study. Choose another folder, or pass overwrite=True.")
            if (folder / MANIFEST).exists():
                _set_aside(folder / MANIFEST)
            _write_manifest(folder, {})
        elif (owner := _command_of(folder, results)) not in (None, command):
            raise InputError(
                f"{path} holds the work of the {owner} command, which would be lost. Choose another folder."
            )
        elif results and not overwrite:
            _check_same_runs(folder, data)
        for name in ("features", "stores"):
            (folder / name).mkdir(exist_ok=True)
        own = Folder(folder, results or {})
        if overwrite:
            own.remove_stores()
        yield own
        with suppress(OSError):  # unless it holds anything
            (folder / "features").rmdir()
