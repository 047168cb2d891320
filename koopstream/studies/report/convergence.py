"""Saying whether a quantity has stopped changing with the lag, and how far the data is from equilibrium."""

import numpy as np

from ...kinetics.plateau import TOLERANCE, Plateau

# The shares of its effective size that reweighted data keeps, above which it is called so.
CLOSE = 0.9
_SOMEWHAT_OUT = 0.6
TOO_FEW_TO_TELL = "That cannot be told, since the slowest process was crossed too rarely to show its equilibrium."


def verdict(what: str, plateau: Plateau, lags: np.ndarray, values: np.ndarray, unit: str) -> str:
    """Say it in a sentence, of `what`, such as "the rate"."""
    chosen, against = plateau.chosen, plateau.against
    if plateau.verdict == "unknown":
        return (
            f"It is not known whether {what} has converged: that takes lags that differ at least twofold, with enough "
            "data to compare them."
        )
    if plateau.verdict == "level":
        change = values[against] / values[chosen] - 1
        said = f"from lag {lags[chosen]} to lag {lags[against]} it changes by {100 * change:+.0f} %"
        if abs(change) > TOLERANCE:
            said += ", which noise, or runs that are short for that lag, can explain"
        return f"{what.capitalize()} has converged: {said}."
    return (
        f"{what.capitalize()} has not converged, and still moves with the lag: it is {values[against]:.4g} {unit} at "
        f"lag {lags[against]} and {values[chosen]:.4g} at lag {lags[chosen]}."
    )


def equilibrium_verdict(share_kept: float, remedy: str) -> str:
    advice = f" Counted averages are biased; {remedy}."
    if share_kept > CLOSE:
        distance = "close to"
        advice = ""
    elif share_kept > _SOMEWHAT_OUT:
        distance = "somewhat out of"
    else:
        distance = "far from"
    return (
        f"The data is {distance} equilibrium: "
        f"reweighted, it keeps {100 * share_kept:.0f} % of its effective size.{advice}"
    )
