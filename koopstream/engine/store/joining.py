"""Joining the parts of a large store into one file, without needing the room for both.

The file is laid out with holes for the arrays of the parts, and a plan says which bytes go where. Each part is then
copied in and removed. Filling a hole changes no metadata, so after a kill the next job follows the same plan.
"""

import json
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import xxhash

from ...base import files
from ...base.errors import InputError
from . import codec
from .record import Record
from .upgrade import FORMAT_VERSION

if TYPE_CHECKING:
    import h5py

_WHOLE = "whole"  # in the folder of the parts


class _Move(NamedTuple):
    source: int  # the offset in the part
    destination: int
    n_bytes: int
    digest: str


def _reserved(node: Any, part: "h5py.File", whole: "h5py.File", prefix: str, moves: list[_Move]) -> Any:
    """Return a node of a part's header as that of the whole file, and make room there for its arrays."""
    if isinstance(node, list):
        return [_reserved(item, part, whole, prefix, moves) for item in node]
    if not isinstance(node, dict):
        return node
    if node["type"] != "array":
        key = "items" if node["type"] == "map" else "fields"
        return node | {key: {name: _reserved(item, part, whole, prefix, moves) for name, item in node[key].items()}}
    array, path = part[node["dataset"]], prefix + node["dataset"]
    hole = whole.create_dataset(path, array.shape, array.dtype, dcpl=files.unfilled_layout())
    if array.nbytes:
        moves.append(_Move(array.id.get_offset(), hole.id.get_offset(), array.nbytes, node["xxh3"]))
    return node | {"dataset": path}


def join(target: Path, record: Record) -> None:
    """Replace an unfinished store, whose lock the caller holds, with a finished record that has its parts."""
    folder, plan = codec.parts_folder(target), defaultdict[str, list[_Move]](list)

    def reserve(part: codec.Part, whole: "h5py.File", path: str) -> Any:
        with codec.open_file(folder / part.name) as file:
            if file.attrs["format_version"] != FORMAT_VERSION:  # it has to be decoded
                return None
            return _reserved(json.loads(file["header"][()]), file, whole, path, plan[part.name])

    if not codec.joining_plan(target).exists():
        with files.writing(target):
            codec.write_without_checksum(folder / _WHOLE, "record", record, reserve)
            files.sync(folder / _WHOLE)
        with files.replacing(codec.joining_plan(target)) as draft:
            draft.write_text(json.dumps(plan))
    finish_joining(target)


def finish_joining(target: Path) -> None:
    """Follow the plan of a store, if it has one. The caller holds its lock."""
    if not (plan_path := codec.joining_plan(target)).exists():
        return
    folder = plan_path.parent
    with files.writing(target):
        plan = json.loads(plan_path.read_text())
        codec.remove_parts(target, keep=[*plan, _WHOLE, plan_path.name])
        for name, moves in plan.items():
            _move(folder / name, folder / _WHOLE, [_Move(*move) for move in moves], target)
        codec.write_checksum(folder / _WHOLE)
        files.publish(folder / _WHOLE, target)
    codec.remove_parts(target)


def _move(part: Path, whole: Path, moves: list[_Move], target: Path) -> None:
    """Copy a part in and remove it. If it is gone, check that it has arrived."""
    is_gone = not part.exists()
    with open(whole if is_gone else part, "rb") as source, open(whole, "r+b") as destination:
        for move in moves:
            source.seek(move.destination if is_gone else move.source)
            if xxhash.xxh3_64_hexdigest(content := source.read(move.n_bytes)) != move.digest:
                raise InputError(
                    f"{target} is unfinished, and its fold {part} is missing or damaged. Run its job again with "
                    "overwrite=True."
                )
            if not is_gone:
                destination.seek(move.destination)
                destination.write(content)
    files.sync(whole)
    part.unlink(missing_ok=True)
