"""The first study of MD files waits for Numba, which compiles one kernel at a time in each process.

So a second process compiles those of the later steps into the cache, while this one reads and featurises.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..base.teams import current_team
from ..engine.basis.states import KMeans
from ..markov.count import count


def take_later_steps() -> None:
    """Take them in their order, on a few frames of the types that a study has."""
    from koopstream_kernels.products import SQUARE, Products

    random = np.random.default_rng(0)
    products = Products(random.integers(-9, 9, (100, 32), np.int16), current_team())
    products.finish(products.add(products.zeros(), SQUARE, np.array([[0, 0, 0, 100]])), SQUARE)
    KMeans(5).fit(random.normal(size=(100, 2)))
    for n_states in (3, 200):
        count(random.integers(n_states, size=1000), None, 1, folds=2, threads=1)[1]


def _is_worth_it(threads: int) -> bool:
    from koopstream_kernels.jit import is_missing_from_cache
    from koopstream_kernels.tiles import mirror

    # In a program that embeds Python, the executable is that program.
    is_python = os.path.basename(sys.executable or "").startswith("python")
    return threads > 1 and is_python and is_missing_from_cache(mirror, np.zeros((2, 2)), 0, 0)


@contextmanager
def compiling_ahead(threads: int) -> Iterator[None]:
    """Whatever the other process has not finished, or fails at, is compiled here when it is needed."""
    helper = None
    if _is_worth_it(threads):
        command = [sys.executable, "-P", "-m", __name__]
        environment, nowhere = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, subprocess.DEVNULL
        with suppress(OSError):
            helper = subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)
    try:
        yield
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


if __name__ == "__main__":
    take_later_steps()
