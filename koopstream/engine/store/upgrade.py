"""The facts of stores from before format version 4, which held them as sentences."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...base.facts import Facts
from .settings import Settings


def facts_of_old_record(
    settings: Settings, notes: Sequence[str], attachments: Mapping[str, Any], heads: np.ndarray
) -> Facts:
    has_bias_weights = any(str(value).startswith("exp(bias / ") for value in settings.details.values())
    seen = vars(attachments["compression"])["_seen"] if "compression" in attachments else ()  # a field of the format
    return Facts(
        biased=has_bias_weights and not settings.has_path_weights,
        recycled=any(re.search(r"\d walkers? recycled\.", note) for note in notes),
        cut_at_target=any(re.search("lacks the new_weights|stride passes over the arrival", note) for note in notes),
        seen_by_fit=bool(np.isin(heads, seen).any()),
    )


def facts_of_old_model(warnings: Sequence[str]) -> Facts:
    return Facts(biased=any(text.startswith("bias_weights correct where") for text in warnings))
