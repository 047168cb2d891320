"""Correlated features, in which a few small sets hide slow coordinates."""

import numpy as np
from scipy.signal import lfilter


def planted(n_features, n_frames, seed, sizes=(3, 4), decays=(0.99, 0.96)):
    """Return frames and the features of each slow coordinate. Only all of a set together cancel its fast noise."""
    random = np.random.default_rng(seed)

    def process(decay, width):
        return lfilter(
            [np.sqrt(1 - decay**2)], [1, -decay], random.standard_normal((n_frames, width), np.float32), axis=0
        )

    frames = (process(0.5, 20) @ random.normal(0, 0.2, (20, n_features)) + process(0.3, n_features)).astype(np.float32)
    supports = np.split(random.permutation(n_features)[: sum(sizes)], np.cumsum(sizes)[:-1])
    for support, decay in zip(supports, decays, strict=True):
        fast = frames[:, support]
        frames[:, support] = (process(decay, 1) + fast - fast.mean(axis=1, keepdims=True)) * random.choice(
            [-1, 1], len(support)
        )
    return frames, [sorted(support.tolist()) for support in supports]
