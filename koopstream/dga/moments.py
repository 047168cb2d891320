"""`DgaMoments`: what `koopstream.dga.accumulate` returns."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..base.errors import InputError, listing
from ..data.functions import agree
from ..data.views.mapped import Mapped
from ..data.views.stored import Stored
from ..engine.identity import made_up_outputs
from ..formats.arrays.memory import ArrayReader
from ..moments.record import SAME_OUTPUT, Record
from ..moments.result import Result, like, stored_lag, term_of
from .setup import Setup


class DgaMoments(Result):
    """The sums from which committors, passage times and rates follow. Add two to merge them."""

    _kind = "dga"
    _estimated = ("weighted",)

    def __init__(self, record: Record, setup: Setup | None = None) -> None:
        super().__init__(record)
        self._setup: Setup = setup or record.attachments["setup"]

    @property
    def quantities(self) -> list[str]:
        return list(self._setup.quantities)

    @property
    def basis(self) -> Any:
        """The basis, unless it was a function of your own and these moments were loaded."""
        return self._record.attachments.get("basis") or self._setup.functions.get("basis")

    def with_functions(self, **functions: Any) -> Self:
        """Return loaded moments with your own functions given again, by the names of their options."""
        setup, names, bound = self._setup, self._setup.feature_names, {}
        for role, function in functions.items():
            if role not in setup.roles:
                raise InputError(
                    f"These moments were made without {role}=. Their functions are {listing(setup.roles)}."
                )
            reader = ArrayReader(
                np.zeros((0, len(names) // (1 if role in ("basis", "guess") else setup.delay + 1))), "frames"
            )
            reader.column_names = names[: reader.width]
            layer, stored = Mapped(Stored([reader]), function, role), self._record.identity.functions[role]
            if any(
                a is not None and b is not None and not agree(a, b, SAME_OUTPUT)
                for a, b in zip(stored, made_up_outputs(layer), strict=True)
            ):
                raise InputError(
                    f"The function given as {role}= is not the one that these moments were made with: its output "
                    "differs."
                )
            bound[role] = layer.function
        twin = like(self, self._record, self._terms)
        twin._setup = replace(setup, functions={**setup.functions, **bound})
        return twin

    def _require(self, quantity: str, lag: int | None, states: str = "") -> int:
        """Check that a quantity was accumulated and that its states were visited."""
        if quantity not in self._setup.quantities:
            raise InputError(
                f"{quantity} was not accumulated; these moments have {listing(self.quantities, 9)}. Add it to "
                "quantities=."
            )
        visits = term_of(self, "visits", lag)
        for state in states:
            if state not in self._setup.roles:
                raise InputError(f"These moments have no state {state}. Accumulate with {state}=.")
            if not visits[state]:
                raise InputError(
                    f"State {state} is never visited: it holds 0 of the {visits['frames']:,} frames. Check its "
                    "definition."
                )
        return stored_lag(self, lag)

    def _title(self) -> str:
        return "DGA moments"

    def _facts(self) -> dict[str, str]:
        visits = self._terms.get(f"visits/{self.lags[0]}")
        states = {f"frames in {state}": f"{visits[state]:,}" for state in "AB" if visits and state in self._setup.roles}
        return {"quantities": listing(self.quantities, 9), **states, **super()._facts()}


def require_dga(moments: Any) -> DgaMoments:
    if not isinstance(moments, DgaMoments):
        raise InputError(f"This takes the moments from koopstream.dga.accumulate; got {type(moments).__name__}.")
    return moments


def setup_of(moments: DgaMoments) -> Setup:
    return moments._setup
