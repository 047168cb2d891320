"""The file format of everything that is saved; docs/store-format.md describes it.

One HDF5 file holds a JSON header and the arrays that it points to. A checksum of all its bytes
stands in the user block. Only the classes marked `@stored` are ever built from a file.
An unfinished store may keep its folds in parts: files of the same kind, in a folder beside it.
"""

import dataclasses
import json
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ...base import files
from ...base.errors import InputError
from ...base.storable import STORED_CLASSES, STORED_NAMES
from ...io.results import RESULT_MAGIC, is_result
from .record import Record
from .terms import LazyTerms, Terms
from .upgrade import FORMAT_VERSION, upgrade_header, upgrade_result

if TYPE_CHECKING:
    import h5py

LOADED_WHOLE = 256_000_000  # bytes; a larger file keeps its folds until they are needed
_USER_BLOCK = 512
# Like a record, these are not quickly made again.
_FROM_A_PASS = ("compression", "mbar", "tram", "study", "learned_states", "diffusion_map")
# Given a part, a file and a path in it, this returns the part's node, or None to have its terms written out.
PartEncoder = Callable[["Part", "h5py.File", str], Any]


def _digest(array: np.ndarray) -> str:
    import xxhash

    return xxhash.xxh3_64_hexdigest(np.ascontiguousarray(array).reshape(-1).view(np.uint8))


def _checksum_block(stream: IO[bytes]) -> bytes:
    """Return the user block that belongs to the rest of the file."""
    import xxhash

    digest = xxhash.xxh3_128()
    stream.seek(_USER_BLOCK)
    while block := stream.read(1 << 20):
        digest.update(block)
    return (RESULT_MAGIC + f"xxh3-128 {digest.hexdigest()}\n".encode()).ljust(_USER_BLOCK, b"\0")


class Part(LazyTerms):
    """Terms that lie in a file of their own, which is named by its checksum."""

    def __init__(self, folder: Path, name: str, items: Mapping[str, Any]) -> None:
        fetch = _Decoder(folder / name, lazy=False).fetch
        super().__init__(items, lambda key: fetch(items[key]), remember=False)
        self.name = name


def parts_folder(target: Path) -> Path:
    return files.beside(target.resolve(), "folds")


def joining_plan(target: Path) -> Path:
    """Name the file that exists while the parts of this very checkpoint are being joined."""
    import xxhash

    return parts_folder(target) / f"plan-{xxhash.xxh3_64_hexdigest(_first_block(target))}"


def _name_in(block: bytes) -> str:
    return block.rstrip(b"\0").split()[-1].decode()


@lru_cache(256)
def _creation_options(dtype: np.dtype, shape: tuple[int, ...]) -> dict[str, Any]:
    from h5py import h5p, h5s, h5t

    link, layout = h5p.create(h5p.LINK_CREATE), h5p.create(h5p.DATASET_CREATE)
    link.set_create_intermediate_group(True)
    link.set_char_encoding(h5t.CSET_UTF8)
    layout.set_obj_track_times(False)
    return {"tid": h5t.py_create(dtype, logical=True), "space": h5s.create_simple(shape), "dcpl": layout, "lcpl": link}


def _write_array(file: "h5py.File", path: str, array: np.ndarray) -> None:
    """A store has thousands of small arrays, and h5py's low-level calls are much quicker over each."""
    from h5py import h5d, h5s

    options = _creation_options(array.dtype, array.shape)
    h5d.create(file.id, path.encode(), **options).write(h5s.ALL, h5s.ALL, np.asarray(array, order="C"), options["tid"])


def _read_array(file: "h5py.File", path: str) -> np.ndarray | None:
    from h5py import h5d, h5s

    try:
        dataset = h5d.open(file.id, path.encode())
    except KeyError:
        return None
    array = np.empty(dataset.shape, dataset.dtype)
    dataset.read(h5s.ALL, h5s.ALL, array)
    return array


@cache
def _stored_names(cls: type) -> dict[str, str]:
    """Map the name of each field in a store to its name in the class, which may be private."""
    return {field.name.removeprefix("_"): field.name for field in dataclasses.fields(cls)}


def _encode(value: Any, file: "h5py.File | None", path: str, parts: PartEncoder | None) -> Any:
    """Return the node of a value in a header, and write its arrays to any file."""
    if isinstance(value, Part) and parts and file is not None and (node := parts(value, file, path)):
        return node
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        if file is not None:
            _write_array(file, path, value)
        return {"type": "array", "dataset": path, "xxh3": _digest(value)}
    if isinstance(value, list | tuple):
        return [
            item if type(item) is str else _encode(item, file, f"{path}/{i}", parts) for i, item in enumerate(value)
        ]
    if isinstance(value, Mapping):
        return {"type": "map", "items": {key: _encode(value[key], file, f"{path}/{key}", parts) for key in value}}
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    fields |= getattr(value, "_to_stored", dict)()
    cls: type = type(value)
    names = _stored_names(cls)
    encoded = {plain: _encode(fields[name], file, f"{path}/{plain}", parts) for plain, name in names.items()}
    return {"type": STORED_NAMES[cls], "fields": encoded}


class _Decoder:
    def __init__(self, path: Path, lazy: bool) -> None:
        self.path, self.lazy = path, lazy

    def header(self, file: "h5py.File") -> Any:
        """Return the header of a file as today's version would have written it."""
        header = json.loads(file["header"][()])
        upgrade_header(header, int(file.attrs["format_version"]), lambda node: self.decode(node, file))
        return header

    def decode(self, node: Any, file: "h5py.File", in_folds: bool = False) -> Any:
        if isinstance(node, list):
            return tuple(item if type(item) is str else self.decode(item, file, in_folds) for item in node)
        if not isinstance(node, dict):
            return node
        if node["type"] == "array":
            array = _read_array(file, node["dataset"])
            if array is None or _digest(array) != node["xxh3"]:
                raise InputError(
                    f"{self.path} has changed since it was loaded, and its folds stay in it. Load it again."
                )
            return array
        if node["type"] == "part":
            return self._part(node["xxh3"])
        if node["type"] == "map" and in_folds and self.lazy:
            return LazyTerms(node["items"], lambda key: self.fetch(node["items"][key]), remember=False)
        if node["type"] == "map":
            return {key: self.decode(item, file) for key, item in node["items"].items()}
        cls = STORED_CLASSES.get(node["type"])
        if cls is None or not set(node["fields"]) <= set(names := _stored_names(cls)):
            raise InputError(f"{self.path} holds a {node['type']} from a newer koopstream. Upgrade to read it.")
        fields = {names[key]: self.decode(item, file, key == "folds") for key, item in node["fields"].items()}
        return getattr(cls, "_from_stored", cls)(**fields)

    def _part(self, name: str) -> Part:
        folder = parts_folder(self.path)
        with suppress(OSError), open(folder / name, "rb") as stream:
            if stream.read(_USER_BLOCK) == (block := _checksum_block(stream)) and _name_in(block) == name:
                with open_file(folder / name) as file:
                    return Part(folder, name, _Decoder(folder / name, lazy=False).header(file)["items"])
        if joining_plan(self.path).exists():  # its sums are in the finished file, which its job will complete
            return Part(folder, name, {})
        raise InputError(
            f"{self.path} is unfinished and keeps its folds in {folder}, where {name} is missing or damaged. Move or "
            "copy that folder with the store, or delete it and run its job again."
        )

    def fetch(self, node: Any) -> Any:
        with open_file(self.path) as file:
            return self.decode(node, file)


def open_file(path: Path) -> "h5py.File":
    import h5py

    try:
        return h5py.File(path, "r", locking=False)  # a store is replaced, never changed in place
    except OSError as error:
        if "locking" in str(error):  # this process has it open with other settings
            return h5py.File(path, "r")
        raise InputError(f"Cannot read {path} ({error}). Restore it from a copy.") from error


def write_without_checksum(path: Path, kind: str, value: object, parts: PartEncoder | None = None) -> Any:
    """Write a new file, and return its header."""
    # From format 1.10 on, HDF5 checks its own metadata.
    with files.new_hdf5(path, userblock_size=_USER_BLOCK, libver=("v110", "v110")) as file:
        file.attrs["koopstream"] = np.bytes_(kind)
        file.attrs["format_version"] = FORMAT_VERSION
        header = _encode(value, file, "", parts)
        file["header"] = np.bytes_(json.dumps(header))
    return header


def write_checksum(path: Path) -> str:
    """Complete a new file, and return its checksum."""
    with open(path, "r+b") as stream:
        block = _checksum_block(stream)
        stream.seek(0)
        stream.write(block)
    return _name_in(block)


def write(target: Path, value: object, parts: Collection[str] = ()) -> None:
    """Replace `target`, whose lock the caller holds, in one step. It refers to the named parts, and holds all else."""

    def by_name(part: Part, *_: object) -> Any:
        return {"type": "part", "xxh3": part.name} if part.name in parts else None

    with files.replacing(target) as draft:
        write_without_checksum(draft, STORED_NAMES[type(value)], value, by_name)
        write_checksum(draft)
    remove_parts(target, keep=parts)


def write_part(target: Path, terms: Terms) -> Part:
    """Write terms to a file beside a store, which stays as it is until `write` names the part."""
    folder = parts_folder(target)
    draft = folder / "draft"
    with files.writing(target):
        if not folder.is_dir():
            files.start_draft(folder, target, folder=True)
            with suppress(OSError):  # some file systems cannot sync a folder
                files.sync(folder.parent)
        try:
            header = write_without_checksum(draft, "part", terms)
            name = write_checksum(draft)
            files.publish(draft, folder / name)
        finally:
            draft.unlink(missing_ok=True)
    return Part(folder, name, header["items"])


def remove_parts(target: Path, keep: Collection[str] = ()) -> None:
    """Remove the parts that a store, whose lock the caller holds, no longer refers to."""
    folder = parts_folder(target)
    with suppress(OSError):  # what is left takes only space
        for path in folder.iterdir():
            if path.name not in keep:
                path.unlink()
        if not keep:
            folder.rmdir()


def save(path: files.PathLike, value: object, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    """Save a model or a result. Nothing that took a pass over the data is lost unasked."""
    target = files.output_path(path, inputs)
    with files.locked(target):
        if target.is_dir():
            raise InputError(f"{path} already exists, and is a folder. Name a file.")
        if target.exists() and not overwrite and not _may_replace(target, value):
            raise InputError(
                f"{path} already exists and holds something else. Choose another name, or pass overwrite=True."
            )
        write(target, value)


class Saveable:
    def save(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Write a file that `koopstream.load` opens.

        Parameters
        ----------
        path : path
            The HDF5 file to write.
        overwrite : bool
            Replace whatever is there. Without it, a model may replace another model, but never a store of sums.
        """
        save(path, self, overwrite)


def _may_replace(target: Path, value: object) -> bool:
    """What is quickly made again gives way to its like, and the work of a pass only to the same work."""
    if not is_result(target):
        return not target.stat().st_size
    old, new = _attributes(target).get("koopstream", b"").decode(), STORED_NAMES[type(value)]
    if old != new:
        return old.endswith("model") and new.endswith("model")
    with suppress(InputError):
        if isinstance(value, Record):
            return _includes(value, read(target, lazy=True))
        return new not in _FROM_A_PASS or _header_text(read(target)) == _header_text(value)
    return False


def _header_text(value: object) -> str:
    return json.dumps(_encode(value, None, "", None))


def _includes(new: Record, old: Record) -> bool:
    """Tell whether a record has the settings and the frames of a finished one, and perhaps more frames."""

    def stretches(record: Record) -> set[tuple[int, ...]]:
        inputs, own = record.ledger.inputs, record.ledger.stretches
        of_runs = (digests[own.trajectory] for digests in (inputs.bodies, inputs.weights, inputs.extra_digests))
        return set(zip(*(column.tolist() for column in (*of_runs, own.start, own.stop)), strict=True))

    is_same_job = not old.identity.differences(new.identity) and len(old.folds) == len(new.folds)
    return is_same_job and old.progress is None and stretches(old) <= stretches(new)


def _attributes(path: Path) -> dict[str, Any]:
    try:
        with open_file(path) as file:
            return {key: file.attrs[key] for key in ("koopstream", "format_version") if key in file.attrs}
    except Exception:  # only the wording of a refusal depends on this
        return {}


def read(path: files.PathLike, lazy: bool | None = None) -> Any:
    """Return what a file holds, after checking every byte."""
    target = Path(path).expanduser().absolute()
    while True:
        before = _first_block(target)
        try:
            return _read(path, target, lazy)
        except InputError:
            if _first_block(target) == before:  # or a running job has just replaced it, and removed a part
                raise


def _first_block(target: Path) -> bytes:
    with suppress(OSError), open(target, "rb") as stream:
        return stream.read(_USER_BLOCK)
    return b""


def _read(path: files.PathLike, target: Path, lazy: bool | None) -> Any:
    try:
        with open(target, "rb") as stream:
            first, block = stream.read(_USER_BLOCK), _checksum_block(stream)
    except OSError as error:
        if isinstance(error, IsADirectoryError) and (target / "study.h5").is_file():
            raise InputError(f"{path} is the folder of a study. Its result is {Path(path) / 'study.h5'}.") from error
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    attributes = _attributes(target)
    if attributes.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attributes['format_version']}, which is newer than this koopstream reads "
            f"({FORMAT_VERSION}). Upgrade koopstream."
        )
    if first != block:
        if not first.startswith(RESULT_MAGIC) and "koopstream" not in attributes:
            raise InputError(
                f"{path} is not a koopstream store or model. For frames, use koopstream.open (`koopstream accumulate`)."
            )
        raise InputError(
            f"{path} is damaged: it was cut short or changed, and its checksum does not match. Restore it from a "
            "copy, or delete it and run its job again."
        )
    with open_file(target) as file:
        lazy = target.stat().st_size > LOADED_WHOLE if lazy is None else lazy
        decoder = _Decoder(target, lazy)
        header = decoder.header(file)
        return upgrade_result(header["type"], decoder.decode(header, file), int(file.attrs["format_version"]))
