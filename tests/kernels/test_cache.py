"""Several hosts that share one cache of compiled kernels."""

import os
import subprocess
import sys

TASK = """
import os, sys
import numpy as np
from koopstream_kernels.jit import kernel

@kernel
def double(x):
    return x[0] + x[0]

def together(*paths, replace=os.replace):
    print(flush=True), sys.stdin.readline()
    replace(*paths)

if sys.argv[2] == "wait":
    os.replace = together
print(double(np.array([3], sys.argv[1])), sum(double.stats.cache_hits.values()))
"""
HOSTS = [("f8", {}), ("i8", {}), ("f8", {"NUMBA_CPU_NAME": "generic"})]


def start(folder, mode):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return [
        subprocess.Popen([sys.executable, folder / "task.py", dtype, mode], env=environment | cpu, **pipes)
        for dtype, cpu in HOSTS
    ]


def answers(tasks):
    return [task.communicate()[0].strip() for task in tasks]


def test_tasks_that_compile_at_once_each_get_their_own_code(tmp_path):
    (tmp_path / "task.py").write_text(TASK)
    tasks = start(tmp_path, "wait")
    for task in tasks:  # none names a file until all have chosen theirs
        task.stdout.readline()
    assert answers(tasks) == ["6.0 0", "6 0", "6.0 0"]
    assert answers(start(tmp_path, "go")) == ["6.0 1", "6 1", "6.0 1"]

    entries = list((tmp_path / "cache").rglob("*.kernel"))
    contents = [entry.read_bytes() for entry in entries]
    for index, entry in enumerate(entries):
        entry.write_bytes(contents[index - 1])
    assert answers(start(tmp_path, "go")) == ["6.0 0", "6 0", "6.0 0"]
