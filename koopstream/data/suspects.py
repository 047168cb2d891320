"""Finding columns that would silently spoil a model: the energy of a bias, and angles that wrap around."""

import itertools
import re
from collections.abc import Sequence
from functools import cache

import numpy as np

from ..base.errors import listing, warn
from ..base.facts import Facts
from ..io.reader import Reader
from .angles import periods_of
from .sources import Source, Stored
from .views import Mapped, Selected

# What PLUMED's biases and Colvars's restraints write beside the variables.
_BIAS = re.compile(
    r"(?:\S+\.(?:r?bias|rct|work|force2|zed|neff|nker|acc|maxbias|\w+_bias)|bias|E_(?:harmonic|meta|abf|wall)\w*)(?!\S)"
)
_BIAS_ENERGY = re.compile(r"\S+\.r?bias|bias|E_(?:harmonic|meta|abf|wall)\w*")
_ANGLE = re.compile(r"(?<![a-z])(phi|psi|chi|omega|theta|dih|tors|angle|puck)", re.IGNORECASE)
_OF_AN_ANGLE = re.compile(r"(?<![a-z])(cos|sin)|(cos|sin)(?![a-z])| near ", re.IGNORECASE)
_SAMPLE, _MOST_CHECKED = 3000, 256


def mark_biased(readers: Sequence[Reader]) -> None:
    """Mark a run as biased if its table has a bias energy that varies, even if that column is not used."""
    columns_of = cache(lambda names: [column for column, name in enumerate(names) if _BIAS_ENERGY.fullmatch(name)])
    for reader in readers:
        if reader.length and not reader.facts.biased and (columns := columns_of(reader.column_names or ())):
            energies = Selected(Stored([reader]), columns).sample(_SAMPLE)
            reader.facts |= Facts(biased=bool((np.ptp(energies, axis=0) != 0).any()))


def warn_of_bias(source: Source) -> None:
    """Warn of features that are a bias, or a function of one, whose name then starts with the bias's."""
    if found := list(dict.fromkeys(match[0] for name in source.feature_names if (match := _BIAS.match(name)))):
        warn(
            f"Among the features is {listing(found)}, which belongs to a bias and drifts with it, so it will pass for "
            "the slowest process. Leave it out with columns=; a bias goes into the weights."
        )


def warn_of_raw_angles(source: Source) -> None:
    """Warn of angles that go into a linear model as they are, where their jump spoils the timescales."""
    why = "A linear model takes the jump across the period for a fast motion, so its timescales come out too short."
    if marked := list(periods_of(source)):
        warn(f"{listing(marked)}: periodic, and used raw. {why} Take the cosine and sine: trig=True (--trig auto).")
    elif jumping := _jumping_angles(source):
        name, period = next(iter(jumping.items()))
        unit, cure = ("degrees", f"{{{name!r}: 360}}") if period == 360 else ("radians", repr(name))
        warn(
            f"{listing(list(jumping))}: by the look of it, raw angles in {unit}. {why} "
            f"Take the cosine and sine: trig={cure}."
        )


def _jumping_angles(source: Source) -> dict[str, float]:
    """Find the stored columns that are named like angles, and that jump by about a turn."""
    if any(isinstance(layer, Mapped) for layer in source.layers()):
        return {}
    names = source.feature_names
    named = (c for c, name in enumerate(names) if _ANGLE.search(name) and not _OF_AN_ANGLE.search(name))
    if not (columns := list(itertools.islice(named, _MOST_CHECKED))):
        return {}
    values = np.nan_to_num(Selected(source, columns).sample(_SAMPLE).astype(float), posinf=0, neginf=0)
    found = {}
    for column, series in zip(columns, values.T if len(values) > 1 else (), strict=False):
        steps = np.abs(np.diff(series))
        for period in (2 * np.pi, 360.0):
            stays_within = np.ptp(series) <= 1.001 * period and np.abs(series).max() <= 1.001 * period
            if stays_within and (steps > 0.9 * period).any():
                found[names[column]] = period
    return found
