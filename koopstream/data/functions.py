"""Calling a function of frames, and checking that it treats each frame alone."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError
from ..base.facts import NO_FACTS, Facts
from .readers import Readers

_VALUES_PER_FLIP = 50_000

# Takes a (frames, features) array, and returns one row or value for each frame.
FunctionOfFrames: TypeAlias = Callable[[np.ndarray], ArrayLike]


class Builtin:
    """A function of frames that we wrote: it can name its output and need not be checked."""

    framewise = True
    _frames_at_once: int = 1  # it is fastest on a multiple of this many

    @property
    def _inputs(self) -> Sequence[str] | None:
        """The names of the features that it was made for, if it was fitted to some."""
        return None

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        """Return a row or a value for each row of a (frames, features) array, without checking it."""
        raise NotImplementedError

    def _fill(self, frames: np.ndarray, out: np.ndarray) -> None:
        """Write the output into a C-ordered array of its shape and type."""
        out[:] = self.evaluate(frames).reshape(out.shape)

    def __call__(self, frames: Any) -> Any:
        return self.evaluate(frames)

    def identity(self) -> str:
        """Describe any setting that the output on made-up frames might not reveal."""
        return ""

    def bind(self, inputs: Sequence[str]) -> "Builtin":
        """Return this function for frames whose columns have these names."""
        return self

    def names(self, inputs: Sequence[str]) -> Sequence[str] | None:
        """Name the output columns, given the names of the input columns."""
        return None

    def restricted(self, columns: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """Return a cheaper function for some of the output columns, if there is one."""
        return None

    def description(self) -> dict[str, str]:
        """Describe it, in the description of the data that it makes."""
        return {}

    def _attachments(self) -> Mapping[str, object]:
        """Return what a result keeps of it, to be read in the features before it."""
        return {}

    def _facts(self, runs: Readers) -> Facts:
        """Return what its use on these runs tells of them."""
        return NO_FACTS

    def _periods(self) -> dict[str, float]:
        """Return the period of each output column that is an angle, by name."""
        return {}

    def _review(self, inputs: Sequence[str], sample: Callable[[], np.ndarray]) -> None:
        """Refuse frames that it was not made for."""


def as_frames(frames: ArrayLike, width: int | None, owner: str) -> np.ndarray:
    """Return a (frames, `width`) array; a 1-D array is one feature, or else one frame."""
    array = np.asarray(frames)
    if array.ndim == 1:
        array = array[:, None] if width in (1, None) else array[None, :]
    if array.ndim != 2 or array.dtype.kind not in "fiub" or width not in (None, array.shape[1]):
        raise InputError(
            f"{owner} takes a (frames, {width or 'features'}) array of numbers; got shape {np.shape(frames)} "
            f"and type {array.dtype}. Pass the features it was made for."
        )
    return array


def apply(function: FunctionOfFrames, frames: np.ndarray, role: str) -> np.ndarray:
    """Call a function and return its output as a (frames, features) array."""
    # A user's function may work in place, so it never sees frames that someone else still needs.
    values = np.asarray(function.evaluate(frames) if isinstance(function, Builtin) else function(frames.copy()))
    if len(frames) == 1 and values.ndim < 2:  # as after a squeeze
        values = values.reshape(1, -1)
    if values.ndim not in (1, 2) or len(values) != len(frames) or not values.size:
        raise InputError(
            f"The {role} function was given {len(frames)} frames and returned shape {values.shape}. It must "
            "return one row for each frame, as (frames,) or (frames, features), and treat each frame alone."
        )
    if values.dtype.kind not in "fiub":
        raise InputError(f"The {role} function returned {values.dtype} values. It must return real numbers.")
    return values.reshape(len(frames), -1)


def agree(first: np.ndarray, second: np.ndarray, tolerance: float, noise: float = 0) -> bool:
    """Tell whether two outputs of a function differ only by rounding, relative to each column's size.

    Values below `noise` times the largest of all count as zero.
    """
    if first.shape != second.shape:
        return False
    first, second = first.astype(float), second.astype(float)
    size = np.abs(np.where(np.isfinite(first), first, 0)).max(axis=0, initial=0)
    # A column that is nothing but rounding noise is judged by the size of the others.
    slack = tolerance * np.maximum(size, 1e-6 * size.max(initial=0))
    with np.errstate(invalid="ignore"):
        same = (first == second) | (np.abs(first - second) <= slack) | (np.isnan(first) & np.isnan(second))
        if noise:
            same |= np.maximum(np.abs(first), np.abs(second)) <= noise * size.max(initial=0)
    if same.all():
        return True
    # Rounding flips a contact that lies at the very cutoff, once in very many.
    is_flip = np.isin(first[~same], (0, 1)) & np.isin(second[~same], (0, 1))
    return bool(is_flip.all() and len(is_flip) <= same.size // _VALUES_PER_FLIP)


def forgiving_steps(earlier: np.ndarray, today: np.ndarray, grid: float | None) -> np.ndarray:
    """Return today's output without its few differences of one step, which a last bit on another CPU can make."""
    if grid is None or earlier.shape != today.shape:
        return today
    is_step = np.isclose(np.abs(earlier - today), grid)
    return np.where(is_step, earlier, today) if is_step.sum() <= 1 + is_step.size // 100 else today


def check_framewise(function: FunctionOfFrames, frames: np.ndarray, role: str) -> np.ndarray:
    """Return the function's output, after checking that another chunking gives the same."""
    together = apply(function, frames, role)
    chunks = np.split(frames[::-1], [len(frames) // 3]) if len(frames) > 2 else np.split(frames[::-1], len(frames))
    parts = [apply(function, chunk, role) for chunk in chunks]
    same_width = all(part.shape[1] == together.shape[1] for part in parts)
    if not (same_width and agree(together, np.concatenate(parts)[::-1], 1e-4)):
        raise InputError(
            f"The {role} function gives other values when the same frames come in other chunks. It must treat "
            "each frame alone: work out means, scales or references beforehand and use them as constants."
        )
    return together
