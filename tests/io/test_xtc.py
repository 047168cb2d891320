"""XTC: the bounds of the fast decoder, reading only the solute, and scans that are kept."""

import gzip
import os
from pathlib import Path

import mdtraj
import numba
import numpy as np
import pytest
from click.testing import CliRunner
from proteins import in_box, polyalanine

import koopstream as ks
from koopstream.cli import main
from koopstream.io.file import File
from koopstream.io.md import xtc as reading
from koopstream.molecules.frames import Frames
from koopstream_kernels import xtc


def write(path, xyz):
    with mdtraj.open(str(path), "w") as file:
        file.write(np.asarray(xyz, "f4"))
    with mdtraj.open(str(path)) as file:
        return file.read()[0]


def read(path, atoms, start=0, stop=None):
    reader = reading.XtcReader(File(str(path))).of_atoms(np.asarray(atoms))
    return Frames(reader.read(start, reader.length if stop is None else stop)).xyz


@numba.njit
def quotient_if_short(value, count, radix):
    return xtc._quotient(value, xtc._reciprocal(radix)) if xtc._is_short(count, radix) else -1


def test_reciprocals_are_exact_up_to_their_bound():
    random = np.random.default_rng(0)
    radices = [*xtc._RADIX[9:].tolist(), 2, 3, 255, 257, 0xFFFFFF, *random.integers(2, 1 << 24, 100).tolist()]
    for radix in radices:
        count = min(56, 64 - radix.bit_length())
        last = (2**count - 1) // radix * radix
        for value in (0, radix - 1, radix, last - 1, last, 2**count - 1):
            assert quotient_if_short(value, count, radix) == value // radix
        assert quotient_if_short(0, count + 1, radix) == -1
    short = [bits for bits in range(9, len(xtc._RADIX)) if quotient_if_short(0, bits, xtc._RADIX[bits]) == 0]
    assert short == list(range(9, xtc._MOST_SHORT_STEP_BITS + 1))


@pytest.mark.parametrize("seed", range(60))
def test_any_extent_and_step_gives_mdtrajs_bits(tmp_path, seed):
    random = np.random.default_rng(seed)
    step = 10 ** random.uniform(-2.5, 2)
    walk = random.normal(0, step, (3, 40, 6, 3)).cumsum(axis=2) + random.normal(
        0, step * 10 ** random.uniform(0, 2), (3, 40, 1, 3)
    )
    expected = write(tmp_path / "run.xtc", walk.reshape(3, -1, 3) * (random.random(3) > 0.1))
    for atoms in (range(240), range(30, 90), random.permutation(240)[:9]):
        np.testing.assert_array_equal(read(tmp_path / "run.xtc", atoms), expected[:, atoms])


def solvated(n_atoms, n_frames=40, solute_spread=0.08):
    random = np.random.default_rng(0)
    xyz = random.random((n_frames, n_atoms // 3, 1, 3)) * 5 + random.normal(0, 0.05, (n_frames, n_atoms // 3, 3, 3))
    xyz = xyz.reshape(n_frames, -1, 3)
    xyz[:, : n_atoms // 13] = random.normal(0, solute_spread, (n_frames, n_atoms // 13, 3)).cumsum(axis=1)
    return xyz


def bytes_read():
    return int(Path("/proc/self/io").read_text().split()[1])


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="needs Linux's count of bytes")
@pytest.mark.parametrize("n_atoms", [1500, 18_000])
def test_only_the_start_of_each_frame_is_read(tmp_path, n_atoms):
    expected, solute = write(path := tmp_path / "run.xtc", solvated(n_atoms)), range(n_atoms // 13)
    np.testing.assert_array_equal(read(path, solute, 13, 29), expected[13:29, solute])
    before = bytes_read()
    np.testing.assert_array_equal(read(path, solute), expected[:, solute])
    assert bytes_read() - before < path.stat().st_size / 4


def test_a_solute_that_packs_badly_is_read_whole(tmp_path):
    xyz = np.random.default_rng(0).normal(0, 0.003, (30, 1500, 3))
    xyz[7:, :100] *= 3000
    expected = write(path := tmp_path / "run.xtc", xyz)
    np.testing.assert_array_equal(read(path, range(100)), expected[:, :100])


def test_large_frames_cut_short_compressed_or_shortened_later(tmp_path):
    expected = write(path := tmp_path / "run.xtc", solvated(1500))
    (packed := tmp_path / "run.xtc.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
    np.testing.assert_array_equal(read(packed, range(50)), expected[:, :50])
    reader = reading.XtcReader(File(str(path))).of_atoms(np.arange(50))
    os.truncate(path, path.stat().st_size * 77 // 80)
    with pytest.raises(ks.InputError, match="shortened"):
        reader.read(0, 40)
    with pytest.warns(ks.DataWarning, match="38 whole frames"):
        np.testing.assert_array_equal(read(path, range(50)), expected[:38, :50])


@pytest.fixture
def walked(tmp_path, monkeypatch):
    """Three runs in the working folder, and the names of the files that get walked."""
    monkeypatch.chdir(tmp_path)
    for seed in range(3):
        (run := in_box(polyalanine(n_frames=30, seed=seed))).save(f"run{seed}.xtc")
    run[0].save("top.pdb")
    names, walk = [], reading._walk
    monkeypatch.setattr(reading, "_walk", lambda file, *more: names.append(Path(file.path).name) or walk(file, *more))
    return names


def test_a_store_keeps_the_scans_of_unchanged_files(walked):
    def job():
        walked.clear()
        return ks.accumulate(ks.open("run*.xtc", features="torsions", store="out.h5"), 1, store="out.h5")[1].n_pairs

    assert (job(), sorted(walked)) == (87, ["run0.xtc", "run1.xtc", "run2.xtc"])
    assert (job(), walked) == (87, [])
    later = in_box(polyalanine(n_frames=5, seed=7))
    later.time += 60
    later.save("more.tmp.xtc")
    with open("run1.xtc", "ab") as file:
        file.write(Path("more.tmp.xtc").read_bytes())
    assert (job(), walked) == (92, ["run1.xtc"])
    assert (job(), walked) == (92, [])


def test_the_command_line_uses_its_stores_scans(walked):
    for expected in (3, 3):
        result = CliRunner().invoke(main, "accumulate run*.xtc --features torsions --lags 1 -o out.h5")
        assert (result.exit_code, len(walked)) == (0, expected), result.output


def test_a_cluster_does_the_scans(walked, client):
    data = ks.open("run*.xtc", features="torsions", client=client)
    assert (data.lengths, walked) == ([30] * 3, [])


@pytest.mark.parametrize("at_once", [1, 9000])
def test_frames_that_outgrow_their_prefix_are_read_a_few_at_a_time(tmp_path, monkeypatch, at_once):
    xyz = np.random.default_rng(0).normal(0, 0.003, (30, 1500, 3))
    xyz[7:, :100] *= 3000
    expected = write(path := tmp_path / "run.xtc", xyz)
    monkeypatch.setattr(reading, "_READ_AT_ONCE", at_once)
    np.testing.assert_array_equal(read(path, range(100), 3, 29), expected[3:29, :100])


def test_pieces_are_sized_by_the_atoms_that_are_decoded(tmp_path):
    write(path := tmp_path / "run.xtc", solvated(6000, 3))
    whole = reading.XtcReader(File(str(path)))
    solute = whole.of_atoms(np.arange(300))
    assert 12 * 300 <= solute.stored_bytes < whole.stored_bytes / 10
    assert solute.of_atoms(np.array([5999])).stored_bytes == whole.stored_bytes
