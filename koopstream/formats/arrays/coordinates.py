"""The arrays that CF attributes name as coordinates of others."""

import posixpath
from collections.abc import Mapping
from typing import Any

import numpy as np

NAMING_KEYS = ("coordinates", "bounds")


def words(value: object) -> list[str]:
    """Return the words of an attribute, however its text is stored; none if it is no text."""
    items = list(value) if isinstance(value, list | tuple) else np.ravel(np.asarray(value, object))
    texts = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    return [word for text in texts if isinstance(text, str) for word in text.split()]


def named_coordinates(attributes: Mapping[str, Any], group: str) -> tuple[str, ...]:
    """Return the keys that the attributes of a group, or of an array in it, may mean. A bare name may lie above."""
    parts = group.split("/")
    groups = ["/".join(parts[:depth]) for depth in range(len(parts) + 1)]
    names = [name for key in NAMING_KEYS for name in words(attributes.get(key))]
    return tuple(posixpath.normpath(posixpath.join(place, name)).lstrip("/") for name in names for place in groups)
