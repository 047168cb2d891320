"""What a feature store was made from. It is kept as text among the store's labels."""

import base64
import io
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import xxhash

from ...io.arrays.sinks import labels_of_store
from .ledger import Checks, InputTable, Ledger, Stretches
from .record import Identity


def digest(text: str, *arrays: np.ndarray) -> str:
    hasher = xxhash.xxh3_128(text.encode())
    for array in arrays:
        hasher.update(array.tobytes())
    return hasher.hexdigest()


def view_text(identity: Identity) -> str:
    return repr((identity.settings.of_view(), identity.feature_names))


def function_outputs(identity: Identity) -> list[np.ndarray]:
    return [output for outputs in identity.functions.values() for output in outputs if output is not None]


@dataclass(frozen=True, eq=False)
class Origin:
    view: str  # a digest of the settings and the features' names
    outputs: str  # a digest of the very bits that the functions give for made-up frames
    ledger: Ledger
    written: np.ndarray  # the digest of each run's frames in the store, or 0 if that is not known

    @classmethod
    def of(cls, identity: Identity, ledger: Ledger, written: np.ndarray) -> Self:
        return cls(digest(view_text(identity)), digest("", *function_outputs(identity)), ledger, written)

    def as_text(self, version: int) -> str:
        """Return the format version, a colon, and an NPZ file in base64."""
        packed, ledger = io.BytesIO(), self.ledger
        columns = {**vars(ledger.inputs), **vars(ledger.checks), "stretches": ledger.stretches.as_table()}
        np.savez_compressed(packed, view=[self.view, self.outputs], written=self.written, files=ledger.files, **columns)
        return f"{version}:{base64.b64encode(packed.getvalue()).decode()}"

    @classmethod
    def from_columns(cls, columns: dict[str, Any]) -> Self:
        (view, outputs), written, files = (columns.pop(name) for name in ("view", "written", "files"))
        stretches = Stretches.from_table(columns.pop("stretches"))
        checks = Checks(*(columns.pop(name) for name in ("stamps", "digests", "evidence")))
        return cls(view, outputs, Ledger(InputTable(**columns), stretches, checks, files), written)


def unpacked(text: str) -> dict[str, Any]:
    """Return the columns in the NPZ part of an origin's text."""
    arrays = np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False)
    return {name: tuple(each.tolist()) if each.dtype.kind == "U" else each for name, each in arrays.items()}


def written_runs(path: str) -> dict[str, tuple[tuple[int, int], int]]:
    """Return the shape and the digest of each run, by the name of its array, if `featurize` wrote a store."""
    with suppress(Exception):  # it has no origin, or one of an earlier version, or one too damaged to tell
        labels = labels_of_store(Path(path))
        columns, width = unpacked((labels.origin or "").partition(":")[2]), len(labels.feature_names)
        runs = enumerate(zip(columns["lengths"].tolist(), columns["written"].tolist(), strict=True))
        return {str(run): ((length, width), written) for run, (length, written) in runs}
    return {}
