"""A damaged file is read, or refused by name. It never crashes, hangs, or takes unbounded memory."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import koopstream as ks

N_SEEDS = 60


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory needs Linux")
def test_damaged_files_are_read_or_refused_by_name(tmp_path):
    # Numba's cache does not tell kernels with bounds checks from those without.
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path / "numba")}
    child = subprocess.run(
        [sys.executable, Path(__file__).with_name("mutating.py"), tmp_path, "0", str(N_SEEDS)],
        env={**os.environ, **checked, "PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert child.returncode == 0, f"{child.stdout[-100:]}\n{child.stderr[-3000:]}"
    cases = [line.split("\t") for line in child.stdout.splitlines()]
    assert [case for case in cases if json.loads(case[2]) not in ("read", "refused")] == []
    # A sample that is never refused is not being damaged.
    assert (
        {name for name, _, found in cases if json.loads(found) == "refused"} == {name for name, _, _ in cases} != set()
    )


@pytest.mark.parametrize(
    ("sound", "damaged", "cause"),
    [
        (b"(4, 2), }", b"(9, 2), }", "less than its header promises"),
        (b"(4, 2), }", b"(-4, 2),}", "header is damaged"),
        (b"NUMPY\x01", b"NUMPY\x02", "it claims"),
    ],
)
def test_a_member_of_an_archive_is_not_read_past_its_end(tmp_path, sound, damaged, cause):
    np.save(tmp_path / "x.npy", np.ones((4, 2)))
    data = (tmp_path / "x.npy").read_bytes()
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("arr_0.npy", data.replace(sound, damaged))
        archive.writestr("arr_1.npy", data)
    with pytest.raises(ks.InputError, match=f"x.npz.*{cause}"):
        ks.open(tmp_path / "x.npz")
