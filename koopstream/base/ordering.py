"""Sorting names as people do."""

import re


def natural_key(text: str) -> list[tuple[int, str]]:
    """Sort `arr_2` before `arr_10`."""
    parts = re.split(r"([0-9]+)", text)
    return [(int(part), part) if index % 2 else (0, part) for index, part in enumerate(parts)]
