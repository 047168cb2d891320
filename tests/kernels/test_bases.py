"""The vectorised exponential, cosine and sine against NumPy's."""

import numpy as np

from koopstream_kernels.bases import cosines_and_sines, exponentiate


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


def test_cosines_and_sines_equal_numpys():
    quarters = np.r_[np.random.default_rng(0).uniform(-9, 9, 5000), np.arange(-9, 9, 0.5), 4e6 + 0.25, np.inf, np.nan]
    cosines_and_sines(quarters, out := np.empty(2 * len(quarters)))
    with np.errstate(invalid="ignore"):
        radians = (quarters - 4 * np.rint(quarters / 4)) * np.pi / 2
    np.testing.assert_allclose(out.reshape(-1, 2).T, [np.cos(radians), np.sin(radians)], rtol=0, atol=6e-16)
