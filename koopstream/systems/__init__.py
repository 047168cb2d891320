"""Reference systems with exact answers."""

from .cosine import cosine_well
from .jump import double_well, three_wells
from .mueller_brown import mueller_brown

__all__ = ["cosine_well", "double_well", "mueller_brown", "three_wells"]
