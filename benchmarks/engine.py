"""Moments of float32 frames in memory, with the kernels compiled already."""

import os
import subprocess
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np

import koopstream as ks
from koopstream.linear import sums
from koopstream_kernels import products

from .common import Row, Scale, at_most, best_chunk, deeptime_covariances, dgemm, faster, noise, scratch

LAG = 10
TEN_LAGS = [1, 2, 3, 5, 8, 10, 20, 30, 50, 100]
_MSMBUILDER = """
import sys, time, numpy as np
from msmbuilder.decomposition import tICA
data, times = np.load(sys.argv[1]), []
for chunk in (2000, 10000, 50000) * 2:
    started, model = time.perf_counter(), tICA(lag_time=10, shrinkage=0)
    for start in range(0, len(data) - 10, chunk):
        model.partial_fit(data[start : start + chunk + 10])
    times.append(time.perf_counter() - started)
print(min(times))
"""


def _numpy_loop(data: np.ndarray, chunk: int = 4096) -> None:
    sums = np.zeros((3, data.shape[1], data.shape[1]))
    for start in range(0, len(data) - LAG, chunk):
        frames = data[start : start + chunk + LAG].astype(float)
        x, y = frames[:-LAG], frames[LAG:]
        for total, (left, right) in zip(sums, ((x, x), (x, y), (y, y)), strict=True):
            total += left.T @ right


def _against_deeptime(scale: Scale, data: np.ndarray, lags: list[int], *others: object) -> list[float]:
    chunk = best_chunk(scale, lambda chunk: deeptime_covariances(data, LAG, chunk))
    ours = ks.accumulate(data, lags, symmetric=True)[LAG].cov_0t
    np.testing.assert_allclose(ours, deeptime_covariances(data, LAG, chunk).cov_0t, atol=1e-5)
    return scale.seconds(
        lambda: ks.accumulate(data, lags, symmetric=True),
        lambda: [deeptime_covariances(data, lag, chunk) for lag in lags],
        *others,
        repeats=3 if scale.for_page or len(lags) > 1 else 7,
    )


def one_lag(scale: Scale) -> Iterator[Row]:
    """The moments of TICA at one lag, from frames in memory, against deeptime"""
    cases = ((16, 8_000_000, 8), (64, 2_000_000, 8), (256, 400_000, 4.5), (1024, 60_000, 2.8))
    for n, frames, target in scale(cases, cases[:2]):
        data = noise(scale(frames, 1100, page=frames // 2), n)
        ours, peer, loop = _against_deeptime(scale, data, [LAG], lambda: _numpy_loop(data))
        row = faster(f"{n:,} features, {len(data):,} frames", ours, peer, "deeptime", target)
        measured = f"{row.measured}; NumPy loop {loop:.3g} s"
        if python := os.environ.get("MSMBUILDER_PYTHON"):
            with scratch() as folder:
                np.save(folder / "x.npy", data)
                printed = subprocess.check_output([python, "-W", "ignore", "-c", _MSMBUILDER, folder / "x.npy"])
            measured += f"; MSMBuilder {float(printed):.3g} s"
        yield replace(row, measured=measured)


def integers(scale: Scale) -> Iterator[Row]:
    """The same moments from 16-bit integers, against our own float64 sums"""
    for n, frames in scale(((64, 1_000_000), (256, 200_000), (1024, 30_000)), ((64, 1100),)):
        steps = (700 * noise(frames, n)).astype(np.int16)
        floats = steps.astype(np.float32)
        ours, wide = scale.seconds(*(partial(ks.accumulate, each, LAG, symmetric=True) for each in (steps, floats)))
        yield faster(f"{n:,} features, {frames:,} frames", ours, wide, "float64", 3 if n >= 256 else None)


def narrow(scale: Scale) -> Iterator[Row]:
    """Few features, symmetrised

    The sweep that widens and packs the frames, and the interpreter's share of each piece, keep this below a bare read.
    """
    for n in (2, 4, 8, 16):
        data = noise(scale(96_000_000 // (n + 4), 500), n)
        ours, peer, read = _against_deeptime(scale, data, [LAG], data.ravel().view(np.uint32).max)
        row = faster(f"{n} features", ours, peer, "deeptime", 6)
        yield replace(row, measured=f"{row.measured}; {100 * read / ours:.0f} % of the rate of a bare read")


def share_of_peak(scale: Scale) -> Iterator[Row]:
    """Useful flops against the machine's dgemm rate

    Only flops that the result needs count. The product tile alone runs at about a core's share of dgemm, and a share
    above 100 % is noise.
    """
    narrow_targets = {(16, "symmetrised"): 50, (64, "symmetrised"): 90}
    for n in scale((16, 64, 223, 256, 512, 1001, 1024, 2048, 4096), (64, 223)):
        frames = min(max(24_000, 30_000_000_000 // n**2), 24_000_000)
        data = noise(scale(frames, 300), n)
        product, gflop = dgemm(scale)
        jobs = (lambda flag=flag: ks.accumulate(data, LAG, symmetric=flag, memory="4GB") for flag in (True, False))
        *times, product_time = scale.seconds(*jobs, product, repeats=7 if n < 2000 else 3)
        peak = gflop / product_time
        for series, units, seconds in zip(("symmetrised", "plain"), (2, 3), times, strict=True):
            rate = units * n * n * len(data) / seconds / 1e9
            target = 80 if n > 64 else narrow_targets.get((n, series))
            yield Row(
                f"{n:,} features, {series}",
                f"{rate:.1f} GFLOP/s; dgemm {peak:.1f}",
                f"**{100 * rate / peak:.0f} %**",
                f"≥ {target} %" if target else "",
                100 * rate >= target * peak if target else None,
            )


def tiles_or_blas(scale: Scale) -> Iterator[Row]:
    """This CPU's tile against the same engine on BLAS, symmetrised"""
    for n in scale((64, 256, 1024, 4096), (64,)):
        data = noise(scale(max(12_000, 10_000_000_000 // n**2), 300), n)

        def run(blas_from: int) -> None:
            with mock.patch.object(
                products, "host_tile", return_value=replace(products.host_tile(), blas_from=blas_from)
            ):
                ks.accumulate(data, LAG, symmetric=True, memory="4GB")

        yield faster(
            f"{n:,} features, {products.host_tile().name}", *scale.seconds(lambda: run(10**9), lambda: run(0)), "BLAS"
        )


def many_lags(scale: Scale) -> Iterator[Row]:
    """Ten lags, symmetrised

    Each symmetrised lag packs its own differences, so the lags do not share that cost.
    """
    for n, frames, target in scale(((64, 500_000, 12), (256, 100_000, 7)), ((8, 600, 1),)):
        yield faster(f"{n} features", *_against_deeptime(scale, noise(frames, n), TEN_LAGS), "deeptime", target)


def dozens_of_lags(scale: Scale) -> Iterator[Row]:
    """Evenly spaced lags by block cross-spectra, against one tiled product for each lag"""
    for n, count, symmetric in scale(
        ((256, 32, True), (256, 64, True), (256, 32, False), (64, 64, True)), ((40, 64, False),)
    ):
        data, lags = noise(scale(12_800_000 // n, 3000), n), range(5, 5 * count + 1, 5)

        def run(fewest: int) -> np.ndarray:
            with mock.patch.object(sums, "FEWEST_SPECTRAL_LAGS", fewest):
                return ks.accumulate(data, lags, symmetric=symmetric)[lags[-1]].cov_0t

        usual = sums.FEWEST_SPECTRAL_LAGS
        case = f"{count} lags, {n} features, {'symmetrised' if symmetric else 'plain'}"
        row = faster(case, *scale.seconds(lambda: run(usual), lambda: run(10**9), repeats=2), "direct", 1)
        yield replace(row, measured=f"{row.measured}; they differ by {np.abs(run(usual) - run(10**9)).max():.0e}")


def reweighting(scale: Scale) -> Iterator[Row]:
    """Moments reweighted to equilibrium, both passes"""
    from deeptime.covariance import KoopmanWeightingEstimator

    data = noise(scale(300_000, 3000), scale(256, 4))

    def peer(chunk: int) -> None:
        estimator = KoopmanWeightingEstimator(LAG)
        for start in range(0, len(data) - LAG, chunk):
            frames = data[start : start + chunk + LAG]
            estimator.partial_fit((frames[:-LAG], frames[LAG:]))
        deeptime_covariances(data, LAG, chunk, weights=estimator.fetch_model().weights)

    chunk = best_chunk(scale, peer)
    yield faster(
        "256 features",
        *scale.seconds(lambda: ks.accumulate(data, LAG, reweight=True), lambda: peer(chunk), repeats=5),
        "deeptime",
        4,
    )


def shapes_of_data(scale: Scale) -> Iterator[Row]:
    """Short runs, contacts, constants and threads

    A very short run pays about 10 µs in Python, to be opened and fingerprinted.
    """
    data = noise(25 * scale(100_000, 50), 64)
    runs = list(data.reshape(-1, 25, 64))
    many, one = scale.seconds(lambda: ks.accumulate(runs, 2), lambda: ks.accumulate(data, 2), repeats=7)
    yield at_most(
        "100,000 runs of 25 frames, 64 features", f"{many:.3g} s; as one run {one:.3g} s", many / one, "× the time", 3
    )
    contacts = noise(scale(60_000, 300), scale(1024, 200)) > 0.5
    dense = contacts * np.float32(1.5)
    times = scale.seconds(
        lambda: ks.accumulate(contacts, LAG, symmetric=True), lambda: ks.accumulate(dense, LAG, symmetric=True)
    )
    yield faster("0/1 contacts, 1,024 features", *times, "dense", 4)
    padded = dense * (np.arange(dense.shape[1]) % 2 == 0)
    times = scale.seconds(*(lambda x=x: ks.accumulate(x, LAG, symmetric=True) for x in (padded, dense)))
    yield faster("1,024 features, half of them constant", *times, "none constant")
    for n in (64, 256):
        data = noise(scale(20_000_000_000 // n**2, 300), n)
        times = scale.seconds(
            *(lambda t=t: ks.accumulate(data, LAG, symmetric=True, threads=t) for t in (2, 1)), repeats=9
        )
        yield faster(f"Two threads, {n} features", *times, "one thread", 1.8)


BENCHMARKS = [
    one_lag,
    integers,
    narrow,
    share_of_peak,
    tiles_or_blas,
    many_lags,
    dozens_of_lags,
    reweighting,
    shapes_of_data,
]
