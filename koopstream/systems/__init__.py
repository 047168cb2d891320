"""Reference systems with exact answers."""

from .jump import JumpProcess, double_well, three_wells

__all__ = ["JumpProcess", "double_well", "three_wells"]
