"""The one way a kernel is compiled: lazily, without the GIL, cached where that is possible."""

import contextlib
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

# Numba's cache misses changes in other files, so a kernel calls only those of its own module and of these.
_SHARED = ("images.py", "lanes.py", "lattices.py")


@cache
def _shared_version() -> int:
    return zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _SHARED))


class _OptionalCache(FunctionCache):
    """A cache whose failures (a full disk, another user's files, a torn write) only cost a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload((sig, _shared_version()), target_context)
        except Exception:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload((sig, _shared_version()), data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on its first call."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # raised where no cache folder is writable
        compiled._cache = _OptionalCache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a part of kernels, which Python never calls. It must not allocate, so it counts no references."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", forceinline=True, **options)(function)


def frozen(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    """Return a read-only C-ordered view, so that writable and read-only input share one compilation."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view
