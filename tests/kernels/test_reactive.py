"""The kernels that sum over stopped windows, against a walk through each window."""

import numpy as np
import pytest

from koopstream_kernels import reactive


def _process(seed, n=120):
    """Return whether each row is in the domain, its progress, and weights over 60 decades with gaps."""
    random = np.random.default_rng(seed)
    inside = random.random(n) < random.uniform(0.3, 0.95)
    progress = np.where(inside, random.random(n), random.integers(2, size=n))
    return inside, progress, 10 ** random.uniform(-60, 0, n) * (random.random(n) < 0.8), random


@pytest.mark.parametrize("lag", [1, 2, 7, 119, 130])
@pytest.mark.parametrize("seed", range(4))
def test_flux_and_steps_are_those_of_each_step_of_each_window(seed, lag):
    inside, progress, weights, random = _process(seed)
    forward, backward = (np.where(inside, random.random(len(inside)), each) for each in (progress, 1 - progress))
    flux, size, by_step = np.zeros((3, len(inside)))
    for start in range(len(inside) - lag):
        for step in range(start, start + lag):
            behind = next((row for row in range(step, start, -1) if not inside[row]), start)
            ahead = next((row for row in range(step + 1, start + lag) if not inside[row]), start + lag)
            flux[behind] += (gain := weights[start] * forward[ahead] * (progress[step + 1] - progress[step]))
            size[behind] += abs(gain)
            by_step[step] += weights[start] * forward[ahead] * backward[behind]
    stops, found = reactive.find_stops(inside), np.zeros(len(inside))
    reactive.add_flux(weights, lag, *stops, forward, progress, found)
    assert (abs(found - flux) <= 1e-13 * size).all()
    np.testing.assert_allclose(reactive.reactive_steps(weights, lag, *stops, backward, forward), by_step, rtol=1e-13)
