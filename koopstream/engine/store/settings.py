"""The settings of a job: all that changes its answer, besides its inputs and its functions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

StoredSetting: TypeAlias = bool | int | float | str | tuple[int, ...] | tuple[str, ...] | None

PATH_WEIGHTS = "path_weights"  # the role of that source, and its key among the details
STEP_STRIDES = "steps from frame to frame"  # among the details, the strides of runs that branch

_OF_VIEW = ("n_features", "skip", "stride", "delay", "columns", "weights")


@dataclass(frozen=True)
class Settings:
    """A store has them in one mapping, in this order."""

    lags: tuple[int, ...] = ()
    of_analysis: Mapping[str, StoredSetting] = field(default_factory=dict)
    # Read off the view of the data.
    n_features: int = 0
    skip: int = 0
    stride: int = 1
    delay: int = 0
    columns: tuple[int, ...] | None = None
    weights: bool = False
    details: Mapping[str, StoredSetting] = field(default_factory=dict)  # of delays and functions; only compared
    functions: tuple[str, ...] = ()
    derived: Mapping[str, StoredSetting] = field(default_factory=dict)  # set on a result afterwards; no job has any

    @property
    def has_path_weights(self) -> bool:
        return PATH_WEIGHTS in self.details

    def of_view(self) -> dict[str, StoredSetting]:
        return {**{name: getattr(self, name) for name in _OF_VIEW}, **self.details, "functions": self.functions}

    def as_mapping(self) -> dict[str, StoredSetting]:
        """Return the settings as a store and a message name them."""
        return {**({"lags": self.lags} if self.lags else {}), **self.of_analysis, **self.of_view(), **self.derived}

    @classmethod
    def from_mapping(cls, mapping: Mapping[str, Any]) -> "Settings":
        names = list(mapping)
        view, functions = names.index(_OF_VIEW[0]), names.index("functions")
        return cls(
            lags=mapping.get("lags", ()),
            of_analysis={name: mapping[name] for name in names[:view] if name != "lags"},
            **{name: mapping[name] for name in _OF_VIEW},
            details={name: mapping[name] for name in names[view:functions] if name not in _OF_VIEW},
            functions=mapping["functions"],
            derived={name: mapping[name] for name in names[functions + 1 :]},
        )
