"""Peak memory and start-up times, each in a process of its own."""

import subprocess
import sys
from collections.abc import Iterator

import h5py

from synthetic.binding import write_binding_runs

from .common import Row, Scale, at_most, for_terminal, in_new_process, noise, scratch

_COMMAND = "from koopstream.cli import main\nmain"
_FIRST_RESULT = "import numpy as np, koopstream as ks\nks.tica(ks.accumulate(np.random.rand(1000, 8), 1))"


def peak_memory(scale: Scale) -> Iterator[Row]:
    """Peak memory of the whole process, from HDF5 with 256 features and three lags"""
    block = noise(scale(195_312, 300), 256)
    for copies in scale((1, 10), (1,)):
        with scratch() as folder:
            with h5py.File(folder / "x.h5", "w") as file:
                dataset = file.create_dataset("x", (copies * len(block), 256), "f4")
                for copy in range(copies):
                    dataset[copy * len(block) : (copy + 1) * len(block)] = block
            for memory in scale(("128MB", "1GB"), ("128MB",), page=("1GB",)):
                job = (
                    f"import koopstream as ks\nks.accumulate({str(folder / 'x.h5')!r}, [1, 10, 100], memory={memory!r})"
                )
                report = in_new_process(job)
                case = f'A file of {copies * 0.2:g} GB, with `memory="{memory}"`'
                yield at_most(case, f"{report['wall']:.1f} s", report["MB"], " MB", 500 if memory == "128MB" else None)


def start_up(scale: Scale) -> Iterator[Row]:
    """Start-up, as wall time of a new process"""

    def command(*arguments: str) -> float:
        return scale.seconds(
            lambda: subprocess.run([sys.executable, *arguments], capture_output=True, check=True), repeats=5
        )[0]

    yield at_most("`import koopstream`", "", command("-c", "import koopstream"), " s", 0.5)
    yield at_most("`koopstream --help`", "", command("-m", "koopstream", "--help"), " s", 0.5)
    with scratch() as cache:
        environment = scale({"NUMBA_CACHE_DIR": str(cache)}, {})
        yield at_most(
            "First result ever, compilation included",
            "",
            in_new_process(_FIRST_RESULT, **environment)["wall"],
            " s",
            10,
        )
        again = min(in_new_process(_FIRST_RESULT, **environment)["wall"] for _ in range(scale(3, 1)))
        yield at_most("First result of each later process", "", again, " s", 2)
    if not scale.toy:
        with scratch() as folder:
            write_binding_runs(folder, 8, 10, 2000)
            inputs = [str(folder / "run*.xtc"), "--top", str(folder / "system.pdb"), "--dt", "1", "--unit", "ps"]
            codes = [
                f"{_COMMAND}({['study', *inputs, '-o', str(folder / name)]!r}, standalone_mode=False)" for name in "ab"
            ]
            first, later = (in_new_process(code, NUMBA_CACHE_DIR=str(folder / "cache"))["wall"] for code in codes)
        case = "First `study` of XTC files ever, compilation included"
        yield at_most(case, f"a later one of the same 20,000 frames {later:.2g} s", first, " s", 20)
    if not (scale.toy or scale.for_page):
        with scratch() as folder:
            demo = f"{_COMMAND}(['demo', '-o', {str(folder)!r}], standalone_mode=False)"
            seconds = in_new_process(demo, NUMBA_CACHE_DIR=str(folder))["wall"]
        yield for_terminal(at_most("`koopstream demo`, compilation included", "", seconds, " s", 30))


BENCHMARKS = [peak_memory, start_up]
