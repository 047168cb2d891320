"""The vectorised exponential against NumPy's."""

import numpy as np

from koopstream_kernels.bases import exponentiate


def exponentials(values, floor=-np.inf):
    out = np.array(values, float)
    exponentiate(out, floor)
    return out


def test_the_exponential_equals_numpys_from_underflow_to_overflow():
    random = np.random.default_rng(0)
    halfway = np.log(2) * (np.arange(-1075, 1023) + 0.5)  # where the series is at its worst
    values = np.r_[random.uniform(-750, 709.7, 50_000), random.normal(size=5000), halfway]
    np.testing.assert_array_max_ulp(exponentials(values), np.exp(values), 2)


def test_the_exponential_at_its_edges():
    values = np.tile([0, -np.inf, -1e300, 709.8, np.inf, np.nan, -np.nan], 11)
    np.testing.assert_array_equal(exponentials(values), np.tile([1, 0, 0, np.inf, np.inf, np.nan, np.nan], 11))
    np.testing.assert_array_equal(exponentials([-7, np.nan], floor=0.0), [1, np.nan])
