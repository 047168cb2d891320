"""Saying whether a quantity has stopped changing with the lag."""

import numpy as np

from ..selection.plateau import TOLERANCE, Plateau


def verdict(what: str, plateau: Plateau, lags: np.ndarray, values: np.ndarray, unit: str) -> str:
    """Say it in a sentence, of `what`, such as "the rate"."""
    chosen, against = plateau.chosen, plateau.against
    if plateau.verdict == "unknown":
        return (
            f"It is not known whether {what} has converged: that takes lags that differ at least twofold, with enough "
            "data to compare them."
        )
    if plateau.verdict == "level":
        return (
            f"{what.capitalize()} has converged: from lag {lags[chosen]} to lag {lags[against]} it changes by less "
            f"than {100 * TOLERANCE:g} %, or than its noise."
        )
    return (
        f"{what.capitalize()} has not converged, and still moves with the lag: it is {values[against]:.4g} {unit} at "
        f"lag {lags[against]} and {values[chosen]:.4g} at lag {lags[chosen]}. Do not quote it as final."
    )


def with_interval(value: float, low: float | None, high: float | None) -> str:
    return f"{value:.4g}" if low is None or high is None else f"{value:.4g} ({low:.3g} to {high:.3g})"
