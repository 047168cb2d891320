"""The classes that a store may hold. No other is ever built from a file."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeVar

STORED_CLASSES: dict[str, type] = {}
STORED_NAMES: dict[type, str] = {}
Class = TypeVar("Class", bound=type)


def stored(name: str) -> Callable[[Class], Class]:
    """Let a dataclass be saved. `name` and the names of its fields become part of the format.

    A field is stored without its leading underscore, if it has one. Any other change of the fields needs a step in
    `engine.store.upgrade`.

    Where a field is kept in a plainer form than it has in memory, the class converts: its `_to_stored()` returns
    those fields by name, and its `_from_stored(**fields)` builds it from all of them.
    """

    def register(cls: Class) -> Class:
        STORED_CLASSES[name], STORED_NAMES[cls] = cls, name
        return cls

    return register


def is_storable(value: object) -> bool:
    """Tell whether a function of frames is ours all the way down, and so can be saved."""
    if isinstance(value, list | tuple | Mapping):
        return all(map(is_storable, value.values() if isinstance(value, Mapping) else value))
    if type(value) in STORED_NAMES:
        return all(is_storable(getattr(value, field.name)) for field in dataclasses.fields(value))  # type: ignore[arg-type]
    return not callable(value)
