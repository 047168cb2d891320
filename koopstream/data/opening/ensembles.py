"""Skip and stride in a weighted ensemble, where they count steps of time and not rows."""

from ...base.errors import InputError
from ...io.reader import Clock
from ..sources import Source, Stored


def thinned(source: Source, clock: Clock | None, skip: int, stride: int) -> tuple[Source, Clock | None]:
    """Return the kept frames as if no others were stored, and so with a longer time between them."""
    readers = [found for reader in source.readers if (found := reader.thinned(skip, stride)) is not None]
    if not isinstance(source, Stored) or len(readers) < len(source.readers):
        raise InputError(
            "skip= and stride= follow the lineages of a weighted ensemble only where its file is opened. Pass them "
            "there, in a call that has no other kind of input."
        )
    if stride > 1:
        clock = Clock(stride * clock.dt, clock.unit) if clock else Clock(float(stride), None)
    return Stored(readers), clock
