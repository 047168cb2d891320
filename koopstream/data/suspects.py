"""Finding columns that would silently spoil a model: the energy of a bias, and angles that wrap around."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..base.errors import InputError, listing
from ..io.reader import Reader
from .angles import periods_of, with_trig
from .functions import Builtin, FunctionOfFrames
from .sources import Source, Stored
from .views import Mapped, Selected

# What PLUMED's biases and Colvars's restraints write beside the variables.
_BIAS = re.compile(
    r"(?:\S+\.(?:r?bias|rct|work|force2|zed|neff|nker|acc|maxbias|\w+_bias)|bias|E_(?:harmonic|meta|abf|wall)\w*)(?!\S)"
)
_BIAS_ENERGY = re.compile(r"\S+\.r?bias|[Bb]ias|E_(?:harmonic|meta|abf|wall)\w*")
_ANGLE = re.compile(r"(?<![a-z])(phi|psi|chi|omega|theta|dih|tors|angle|puck)", re.IGNORECASE)
_OF_AN_ANGLE = re.compile(r"(?<![a-z])(cos|sin)|(cos|sin)(?![a-z])| near ", re.IGNORECASE)
_SAMPLE, _MOST_CHECKED, _FEW_COLUMNS = 3000, 256, 32
_SAMPLED_BYTES = 1 << 20
_HARMLESS_BIAS = 0.05  # its range: 0.02 kT if it is in kJ/mol, and 0.08 kT in kcal/mol


def mark_biased(readers: Sequence[Reader], is_harmless: bool) -> None:
    """Mark a run as biased if its table has a bias energy that matters, even if that column is not used."""
    columns_of = cache(lambda names: [column for column, name in enumerate(names) if _BIAS_ENERGY.fullmatch(name)])
    for reader in readers:
        if is_harmless:
            reader.facts = replace(reader.facts, biased=False)
        elif reader.column_names and reader.length and (columns := columns_of(reader.column_names)):
            energies = np.ma.masked_invalid(Selected(Stored([reader]), columns).sample(_SAMPLE).astype(float))
            if (energies.ptp(axis=0).filled(0) > _HARMLESS_BIAS).any():
                reader.facts = replace(reader.facts, biased=True)


def of_a_bias(names: Sequence[str]) -> list[int]:
    """Return the columns that a bias wrote, and functions of them, whose names then start with theirs."""
    return [column for column, name in enumerate(names) if _BIAS.match(name)]


def check_no_bias(source: Source) -> None:
    if found := [source.feature_names[column] for column in of_a_bias(source.feature_names)]:
        raise InputError(
            f"Among the features is {listing(found)}, which belongs to a bias and drifts with it, so it would pass for "
            "a slow process. Choose the others with columns=; a bias goes into the weights."
        )


def linear_features(source: Source) -> Source:
    """Return what a linear model takes: no column of a bias, and the cosine and sine of each periodic one.

    It would take the drift of a bias for the slowest process, and a jump across the period for a fast motion.
    """
    if 0 < len(left_out := of_a_bias(source.feature_names)) < source.width:
        source = Selected(source, np.setdiff1d(np.arange(source.width), left_out))
    return with_trig(source, True) if periods_of(source) else source


def as_fitted(source: Source, wanted: Sequence[str] | None) -> Source:
    """Return the `linear_features`, if a function was fitted to those or to some of them; else the view as it is."""
    names = source.feature_names
    if wanted is None or tuple(wanted) == names:
        return source
    linear = linear_features(source)
    is_needed = tuple(wanted) == linear.feature_names or not set(wanted) <= set(names)
    return linear if is_needed and set(wanted) <= set(linear.feature_names) else source


def mapped(source: Source, function: FunctionOfFrames, role: str = "map") -> Mapped:
    """Apply a function to the features that it was made for."""
    return Mapped(as_fitted(source, function._inputs) if isinstance(function, Builtin) else source, function, role)


def check_no_raw_angles(source: Source) -> None:
    """Refuse angles that no file marks as periodic, and that would go into a linear model as they are."""
    if wrapping := _wrapping_angles(source):
        unit = "degrees" if 360 in wrapping.values() else "radians"
        cure = ", ".join(f"{name!r}: {period:.7g}" for name, period in list(wrapping.items())[:6])
        raise InputError(
            f"{listing(list(wrapping))}: by the look of it, raw angles in {unit}. A linear model would take the jump "
            "across the period for a fast motion, and give timescales that are too short. Take the cosine and sine: "
            f"trig={{{cure}}}. If they are no angles, pass unchecked='columns'."
        )


def _wrapping_angles(source: Source) -> dict[str, float]:
    """Find the stored columns that jump by about a turn. Unless its name is an angle's, a column must show more."""
    is_computed = {layer.role for layer in source.layers() if isinstance(layer, Mapped)} - {"trig"}
    if is_computed or source.dtype.kind != "f":
        return {}
    names = source.feature_names
    is_named = [bool(_ANGLE.search(name)) and not _OF_AN_ANGLE.search(name) for name in names]
    columns = np.arange(len(names)) if len(names) <= _FEW_COLUMNS else np.flatnonzero(is_named)[:_MOST_CHECKED]
    count = min(_SAMPLE, _SAMPLED_BYTES // source.effort)
    if any(is_named):
        count = max(count, _SAMPLE // 3)
    if not len(columns) or count < _SAMPLE // 30:
        return {}
    sample = (source if len(columns) == len(names) else Selected(source, columns)).sample(count)
    if len(sample) < 2:
        return {}
    values = sample.T.astype(float, order="C")
    values[~np.isfinite(values)] = 0
    low, high, found = values.min(axis=1), values.max(axis=1), {}
    for period in (2 * np.pi, 360.0):
        spans_a_turn = (high - low > 0.9 * period) & (high - low <= 1.001 * period)
        for place in np.flatnonzero(spans_a_turn & (np.maximum(high, -low) <= 1.001 * period)).tolist():
            turns = np.abs(np.diff(values[place])) / period
            n_wraps, column = (turns > 0.9).sum(), columns[place]
            off_the_ends = min(max(abs(low[place] - end), abs(high[place] - end - period)) for end in (0, -period / 2))
            is_plain = off_the_ends < 0.01 * period and n_wraps > max(2, (np.abs(turns - 0.5) < 0.1).sum())
            if n_wraps and (is_named[column] or is_plain):
                found[names[column]] = period
    return found
