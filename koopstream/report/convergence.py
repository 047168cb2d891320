"""Judging whether a quantity has stopped changing with the lag."""

import numpy as np

_TOLERANCE = 0.1  # the relative change that counts as none


def _short_lags(lags: np.ndarray) -> list[int]:
    """Return the indices of the lags that are at most half the longest. Only those can show convergence."""
    return np.flatnonzero(2 * lags <= lags[-1]).tolist()


def converged_from(lags: np.ndarray, values: np.ndarray) -> int | None:
    """Return the first index from which the values stay close while the lag at least doubles."""
    with np.errstate(invalid="ignore"):
        for index in _short_lags(lags):
            changes = np.abs(values[index + 1 :] / values[index] - 1)
            if (changes < _TOLERANCE).all():
                return index
    return None


def verdict(what: str, lags: np.ndarray, values: np.ndarray, unit: str) -> str:
    """Say in a sentence whether `what`, such as "the rate", has converged."""
    if 2 * lags[0] > lags[-1]:
        return f"It is not known whether {what} has converged: that takes lags that differ at least twofold."
    start = converged_from(lags, values)
    if start is not None:
        return (
            f"{what.capitalize()} has converged: "
            f"from lag {lags[start]} to lag {lags[-1]} it changes by less than {100 * _TOLERANCE:g} %."
        )
    halfway = _short_lags(lags)[-1]
    return (
        f"{what.capitalize()} has not converged: "
        f"it is {values[halfway]:.4g} {unit} at lag {lags[halfway]} and {values[-1]:.4g} at lag {lags[-1]}. "
        "Use longer lags or better features."
    )
