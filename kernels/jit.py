"""The one way a kernel is compiled: lazily, without the GIL, cached where that is possible."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """A cache whose failures (a full disk, another user's files, a torn write) only cost a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on its first call.

    Numba's cache misses changes in other files, so a kernel calls only kernels of its own module.
    """
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # raised where no cache folder is writable
        compiled._cache = _OptionalCache(function)
    return compiled


def frozen(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    """Return a read-only C-ordered view, so that writable and read-only input share one compilation."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view
