"""The section on the rates and passage times of DGA moments."""

import numpy as np

from ..dga.moments import DgaMoments
from ..dga.quantities import scalars
from ..moments.result import time_unit_of
from .convergence import verdict
from .page import Page, attempt


def unit_of(quantity: str, time_unit: str) -> str:
    """Return the unit of one of the `scalars` of DGA moments."""
    return f"1 / {time_unit}" if quantity in ("flux", "rate") else time_unit


def rates_and_times(page: Page, moments: DgaMoments, lag: int | None) -> None:
    page.heading("Rates and passage times")
    by_lag: dict[int, dict[str, float]] = {}
    for stored in moments.lags:
        with attempt(f"Lag {stored}"):
            by_lag[stored] = scalars(moments, stored)
    if not any(by_lag.values()):
        page.paragraph(
            "These moments give functions of frames and no single numbers. Write those with koopstream project."
        )
        return

    if lag not in by_lag:
        lag = max(by_lag)
    unit = time_unit_of(moments)
    labels = {quantity: f"{quantity.replace('_', ' ')} ({unit_of(quantity, unit)})" for quantity in by_lag[lag]}
    figures = "; ".join(f"{labels[quantity]} {value:.4g}" for quantity, value in by_lag[lag].items())
    page.finding(f"At lag {lag}: {figures}.")

    rows: list[list[str | float]] = [[str(stored), *values.values()] for stored, values in by_lag.items()]
    page.table(["lag", *labels.values()], rows)
    if "rate" in labels:
        lags = np.array(list(by_lag))
        rates = np.array([values["rate"] for values in by_lag.values()])
        page.finding(verdict("the rate", lags, rates, f"per {unit}"))
