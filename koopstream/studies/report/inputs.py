"""The section on what was read."""

from ...data.trajectories import Trajectories
from ...engine.store.result import Result
from .page import Page

_MOST_INPUTS = 200


def what_was_read(page: Page, read: Result | Trajectories) -> None:
    page.heading("What was read")
    # The warnings have a section of their own.
    page.facts({key: value for key, value in read.description().items() if key != "warnings"})
    inputs = read if isinstance(read, Trajectories) else read.record.ledger.inputs
    shown = zip(inputs.names[:_MOST_INPUTS], inputs.lengths, strict=False)
    rows = [[name, f"{length:,}"] for name, length in shown]
    caption = "The inputs" if len(inputs) <= _MOST_INPUTS else f"The first {_MOST_INPUTS} inputs"
    page.table(["input", "frames"], rows, folded_as=caption)
