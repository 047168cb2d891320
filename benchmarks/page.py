"""The parts of the performance page that are not tables."""

import platform
import re
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from koopstream.base.machine import memory_limit, thread_count
from koopstream_kernels.products import host_tile

from .common import Scale, dgemm, noise


def describe_machine() -> str:
    listed = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = match[1] if (match := re.search(r"model name\s*: (.*)", listed)) else platform.machine()
    blas = next((pool for pool in threadpool_info() if pool["user_api"] == "blas"), {})
    packages = ", ".join(
        f"{package} {version(package)}" for package in ("numpy", "numba", "deeptime", "h5py", "zarr", "mdtraj")
    )
    return (
        f"{name}, {thread_count()} cores, {memory_limit() / 2**30:.0f} GiB. Tile: {host_tile().name}. BLAS: "
        f"{blas.get('internal_api')} {blas.get('version')}, on its {blas.get('architecture')} kernel.\n"
        f"Python {platform.python_version()}, {packages}."
    )


def draw_roofline(points: list[tuple[str, float, float]], scale: Scale, path: Path) -> None:
    from matplotlib.figure import Figure

    data = noise(scale(8_000_000, 100), 16).view(np.uint32).ravel()
    with ThreadPoolExecutor(thread_count()) as pool:
        (seconds,) = scale.seconds(lambda: list(pool.map(np.max, np.array_split(data, thread_count()))))
    product, gflop = dgemm(scale)
    peak = gflop / scale.seconds(product, repeats=7)[0]
    bandwidth, intensity = data.nbytes / seconds / 1e9, np.geomspace(0.5, 5000, 200)
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    roof = f"roof: reads at {bandwidth:.0f} GB/s, dgemm at {peak:.0f} GFLOP/s"
    axes.loglog(intensity, np.minimum(peak, bandwidth * intensity), color="0.3", label=roof)
    for series, label in (
        ("symmetrised", "koopstream, symmetrised"),
        ("plain", "koopstream, plain"),
        ("deeptime", "deeptime, symmetrised"),
    ):
        axes.plot(
            *zip(*sorted(point[1:] for point in points if point[0] == series), strict=True),
            "o-",
            markersize=4,
            label=label,
        )
    axes.set(xlabel="useful flops per byte of float32 input", ylabel="useful GFLOP/s")
    axes.set_yticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    axes.tick_params(axis="y", which="minor", labelleft=False)
    figure.legend(frameon=False, loc="outside lower center", ncols=2, fontsize="small")
    figure.savefig(path, dpi=110)
