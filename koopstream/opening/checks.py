"""Checks across the runs of one data set."""

from collections import Counter
from collections.abc import Sequence

from ..base.errors import InputError, listing, warn
from ..formats.reader import Reader


def warn_of_repeats(readers: Sequence[Reader]) -> None:
    stored = [reader for reader in readers if reader.path]
    seen = Counter((reader.path, reader.member) for reader in stored)
    if repeated := list({(r.path, r.member): r.name for r in stored if seen[r.path, r.member] > 1}.values()):
        warn(f"{listing(repeated)}: listed twice or more, and counted each time.")


def check_alike(readers: Sequence[Reader]) -> None:
    """Refuse trajectories whose columns differ in number or in name."""
    filled = [reader for reader in readers if reader.length] or readers[:1]
    first, named = filled[0], next((reader for reader in filled if reader.column_names), filled[0])
    for reader in filled:
        if reader.width != first.width:
            raise InputError(
                f"The inputs have unequal widths: {first.name} has {first.width} features and {reader.name} has "
                f"{reader.width}. Every trajectory needs the same features."
            )
        if reader.column_names and reader.column_names != named.column_names:
            raise InputError(
                f"{named.name} has the columns {listing(named.column_names or ())}, but {reader.name} has "
                f"{listing(reader.column_names)}. Choose those they share, by name, with columns=."
            )
    if first.length and not first.width:
        raise InputError(f"{first.name} has no features: its shape is ({first.length}, 0).")
