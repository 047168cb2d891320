"""`DgaMoments`: what `koopstream.dga.accumulate` returns."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..base.errors import InputError, listing
from ..data.functions import FunctionOfFrames, agree
from ..data.sources import Stored
from ..data.views import Mapped
from ..engine.identity import made_up_outputs
from ..engine.store.record import SAME_OUTPUT, Record
from ..engine.store.result import Result, stored_lag
from ..io.arrays.memory import ArrayReader
from .setup import QUANTITIES, Setup


class DgaMoments(Result):
    """The sums from which committors, passage times and rates follow, from `koopstream.dga.accumulate`.

    `a + b` merges the sums of different runs or shards.
    """

    _kind = "dga"
    _estimated = ("weighted",)
    _shown_settings = ("memory_terms",)
    is_judged = True

    def __init__(self, record: Record, setup: Setup | None = None) -> None:
        super().__init__(record)
        self.setup: Setup = setup or record.attachments["setup"]

    @property
    def quantities(self) -> list[str]:
        """The names of the functions of `koopstream.dga` that these sums can answer."""
        return list(self.setup.quantities)

    @property
    def basis(self) -> FunctionOfFrames | None:
        """The basis, unless it was a function of your own and these moments were loaded."""
        return self.record.attachments.get("basis") or self.setup.functions.get("basis")

    @property
    def n_transitions(self) -> tuple[int, int] | None:
        """How often the runs went all the way from A to B, and from B to A; None where that was not counted."""
        counted = self.terms.get(f"transitions/{self.lags[0]}")
        if counted is None or counted.n_frames != self.record.ledger.n_frames:  # an older store may have grown
            return None
        return counted.a_to_b, counted.b_to_a

    @property
    def fitted(self) -> Self:
        """The same sums, from which nothing is corrected or withheld, for looking into a doubt. Do not quote them."""
        twin = self.with_record(self.record, self.terms)
        twin.is_judged = False
        return twin

    def with_functions(self, **functions: Any) -> Self:
        """Give your own functions to loaded sums again, since those are not saved.

        Parameters
        ----------
        **functions
            By the names of their options, such as `basis=` or `A=`. One whose output differs from that of the
            original is refused.

        Returns
        -------
        DgaMoments
            The same sums, whose solutions can be called on frames.
        """
        bound = {role: self._recognised(role, function) for role, function in functions.items()}
        twin = self.with_record(self.record, self.terms)
        twin.setup = replace(self.setup, functions={**self.setup.functions, **bound})
        return twin

    def _recognised(self, role: str, function: FunctionOfFrames) -> FunctionOfFrames:
        """Bind a function to the features, and check on made-up frames that it is the one that was used."""
        setup = self.setup
        if role not in setup.roles:
            raise InputError(f"These moments were made without {role}=. Their functions are {listing(setup.roles)}.")
        width = len(setup.feature_names)
        if role not in ("basis", "guess"):  # it sees only the central frame
            width //= setup.delay + 1
        reader = ArrayReader(np.zeros((0, width)), "frames")
        reader.column_names = setup.feature_names[:width]
        layer = Mapped(Stored([reader]), function, role)
        for then, now in zip(self.record.identity.functions[role], made_up_outputs(layer), strict=True):
            if then is not None and now is not None and not agree(then, now, SAME_OUTPUT):
                raise InputError(
                    f"The function given as {role}= is not the one that these moments were made with: "
                    "its output differs."
                )
        return layer.function

    def _require(self, quantity: str, lag: int | None, states: str = "") -> int:
        """Check that a quantity was accumulated and that its states were visited, and return the lag."""
        if quantity not in self.setup.quantities:
            raise InputError(
                f"{quantity} was not accumulated; these moments have {self._listed_quantities()}. "
                "Add it to quantities=."
            )
        visits = self.term("visits", lag)
        for state in states:
            if state not in self.setup.roles:
                raise InputError(f"These moments have no state {state}. Accumulate with {state}=.")
            if not visits[state]:
                raise InputError(never_visited(state, visits["frames"]))
        if quantity == "rate" and self.facts.cut_at_target:
            raise InputError(
                "There is no rate: the frames do not show how recycled walkers reach the target and start again. "
                "Open each WESTPA run's own file, with its new_weights and the last point of every segment."
            )
        return stored_lag(self, lag)

    def _listed_quantities(self) -> str:
        return listing(self.quantities, len(QUANTITIES) + 1)  # never cut short

    def _title(self) -> str:
        return "DGA moments"

    def description(self) -> dict[str, str]:
        visits = self.terms.get(f"visits/{self.lags[0]}")
        facts = {"quantities": self._listed_quantities()}
        for state in "AB":
            if visits and state in self.setup.roles:
                facts[f"frames in {state}"] = f"{visits[state]:,}"
        if (transitions := self.n_transitions) is not None:
            facts["transitions"] = "{:,} from A to B, {:,} back".format(*transitions)
        return facts | super().description()


def never_visited(state: str, n_frames: int) -> str:
    return (
        f"State {state} is never visited: it holds 0 of the {n_frames:,} frames. Check its definition. "
        "Features of MD files are in nm and radians, and torsions run from −π to π."
    )


def require_dga(moments: object) -> DgaMoments:
    if not isinstance(moments, DgaMoments):
        raise InputError(f"This takes the moments from koopstream.dga.accumulate; got {type(moments).__name__}.")
    return moments
