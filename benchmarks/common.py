"""Timing, reporting, and the baselines that several benchmarks share."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

# New processes start from cached bytecode, as they do after an install.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

CHUNKS = (500, 2000, 10_000, 50_000)  # deeptime is timed at its best


@dataclass(frozen=True)
class Row:
    """One line of a table. Pages leave out the target, so an exact answer belongs in `measured` or `figure`."""

    case: str
    measured: str
    figure: str
    target: str = ""
    met: bool | None = None
    terminal_only: bool = False


def for_terminal(row: Row) -> Row:
    """Keep a row that only a maintainer needs off the pages."""
    return replace(row, terminal_only=True)


@dataclass(frozen=True)
class Scale:
    """Full size, what a page shows of it, or the toy size at which the tests run every benchmark."""

    toy: bool
    for_page: bool = False  # slow rows for the terminal only are then skipped

    def __call__(self, full: Any, toy: Any, *, page: Any = None) -> Any:
        if self.toy:
            return toy
        return page if self.for_page and page is not None else full

    def seconds(self, *actions: Callable[[], object], repeats: int = 3) -> list[float]:
        """Return the best time of each action. They take turns, so that a slow spell hits all alike."""
        times = np.zeros((self(repeats, 1), len(actions)))
        for row in times:
            for index, action in enumerate(actions):
                time.sleep(self(0.15, 0))  # idle BLAS threads spin for a while
                started = time.perf_counter()
                action()
                row[index] = time.perf_counter() - started
        return times.min(axis=0).tolist()


def faster(case: str, ours: float, theirs: float, peer: str, target: float | None = None) -> Row:
    figure, measured = f"**{significant(theirs / ours)}×** as fast", f"{ours:.3g} s; {peer} {theirs:.3g} s"
    return Row(case, measured, figure, f"≥ {target:g}×" if target else "", theirs / ours >= target if target else None)


def significant(value: float) -> str:
    """Return three digits, or all of a larger number, without an exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def at_most(case: str, measured: str, value: float, unit: str, target: float | None = None) -> Row:
    return Row(
        case,
        measured,
        f"**{significant(value)}{unit}**",
        f"≤ {target:g}{unit}" if target else "",
        value <= target if target else None,
    )


def mean_and_spread(values: Sequence[float], digits: int = 2) -> str:
    """Return the mean over seeds, with the standard deviation of one."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=len(values) > 1):.{digits}f}"


def noise(frames: int, features: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((frames, features), dtype=np.float32)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="koopstream-benchmark-") as folder:
        yield Path(folder)


def deeptime_covariances(data: Any, lag: int, chunk: int, reversible: bool = True, weights: Any = None) -> Any:
    """Feed deeptime the pairs of an array, or of anything that slices like one, reading each frame once."""
    from deeptime.covariance import Covariance

    estimator = Covariance(
        lag, compute_c0t=True, compute_ctt=False, remove_data_mean=True, reversible=reversible, bessels_correction=False
    )
    tail = data[0:0]
    for start in range(0, data.shape[0], chunk):
        if isinstance(data, np.ndarray):
            frames = data[max(0, start - lag) : start + chunk]
        else:
            frames = np.concatenate([tail, data[start : start + chunk]])
            tail = frames[-lag:]
        if len(frames) > lag:
            estimator.partial_fit((frames[:-lag], frames[lag:]), weights=weights and weights(frames[:-lag]))
    return estimator.fetch_model()


def best_chunk(scale: Scale, run: Callable[[int], object], chunks: Sequence[int] = CHUNKS) -> int:
    times = scale.seconds(*(lambda chunk=chunk: run(chunk) for chunk in scale(chunks, chunks[:1])), repeats=1)
    return chunks[int(np.argmin(times))]


def dgemm(scale: Scale) -> tuple[Callable[[], object], float]:
    """Return a large matrix product on all cores, whose rate is the machine's peak, and its GFLOP."""
    n = scale(3000, 100)
    a, b, out = np.ones((n, n)), np.ones((n, n)), np.empty((n, n))
    return lambda: np.matmul(a, b, out=out), 2 * n**3 / 1e9


def output_of(script: str, environment: dict[str, str]) -> str:
    return subprocess.check_output([sys.executable, "-c", script], env=os.environ | environment, text=True)


def in_new_process(code: str, **environment: str) -> dict[str, Any]:
    """Run code that may fill the dict `report`; its wall time and peak memory are added."""
    peak = "int(next(l for l in open('/proc/self/status') if 'VmHWM' in l).split()[1]) * 1.024e-3"
    script = f"import json, time\nreport = {{}}\n{code}\nprint(json.dumps({{**report, 'MB': {peak}}}))"
    started = time.perf_counter()
    printed = output_of(script, environment)
    return {"wall": time.perf_counter() - started, **json.loads(printed.splitlines()[-1])}
