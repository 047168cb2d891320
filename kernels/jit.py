"""The one way a kernel is compiled: lazily, without the GIL, cached where that is possible."""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from .compiling import KernelCompiler

# Numba's cache misses changes in other files, so a kernel calls only those of its own module and of these.
_SHARED = ("images.py", "lanes.py", "lattices.py", "scratch.py", "tiles.py")


@cache
def _shared_version() -> int:
    return zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _SHARED))


@cache
def _source_version(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


class _Entries:
    """One file for each signature and CPU, named after them and checked on loading.

    Numba numbers its files through an index, and two writers can give one number to different machine code.
    """

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        code = function.__code__
        self.folder, self.source = Path(folder), _source_version(code.co_filename)
        self.stem = f"{Path(code.co_filename).stem}.{function.__name__}-{code.co_firstlineno}"

    def _path(self, key: Any) -> Path:
        setting = (key, sys.implementation.cache_tag, numba.__version__, os.environ.get("NUMBA_BOUNDSCHECK"))
        return self.folder / f"{self.stem}.{hashlib.sha256(repr(setting).encode()).hexdigest()[:32]}.kernel"

    def _seal(self, path: Path, body: bytes) -> bytes:
        return hashlib.sha256(self.source + path.name.encode() + body).digest()

    def load(self, key: Any) -> Any:
        path = self._path(key)
        content = path.read_bytes()
        seal, body = content[:32], content[32:]
        if seal != self._seal(path, body):
            return None
        stored_key, data = pickle.loads(body)
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        path, body = self._path(key), dumps((key, data))
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            draft.write_bytes(self._seal(path, body) + body)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.stem}.*.kernel"):
            path.unlink(missing_ok=True)


class _OptionalCache(FunctionCache):
    """A cache whose failures (a full disk, another user's files, a torn write) only cost a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Entries(self.cache_path, function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba would first import all that it can compile, which takes longer than a small job.
            rtsys.initialize(target_context)
            return self._load_overload((sig, _shared_version()), target_context)
        except Exception:
            return None

    def holds(self, sig: Any, target_context: Any) -> bool:
        try:
            return (
                self._cache_file.load(self._index_key((sig, _shared_version()), target_context.codegen())) is not None
            )
        except Exception:
            return False

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload((sig, _shared_version()), data)


def _compiled(function: Callable[..., Any], **options: bool) -> Any:
    return numba.njit(error_model="numpy", no_cfunc_wrapper=True, pipeline_class=KernelCompiler, **options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on its first call."""
    compiled = _compiled(function, nogil=True)
    with contextlib.suppress(RuntimeError, OSError):  # no cache folder is writable, or the source is not a file
        compiled._cache = _OptionalCache(function)
    return compiled


def is_missing_from_cache(compiled: Any, *arguments: object) -> bool:
    """Tell whether a kernel has a cache, and would have to be compiled for arguments like these."""
    return isinstance(own := compiled._cache, _OptionalCache) and not own.holds(
        tuple(map(numba.typeof, arguments)), compiled.targetctx
    )


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a part of kernels, which Python never calls. It must not allocate, so it counts no references."""
    part = _compiled(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)
    # Numba would compile it again for each constant that it is called with.
    template_for = part.get_call_template
    part.get_call_template = lambda kinds, named: template_for(tuple(map(numba.types.unliteral, kinds)), named)
    return part


def frozen(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    """Return a read-only C-ordered view, so that writable and read-only input share one compilation."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view
