"""HDF5 datasets whose values lie in other files."""

import itertools
import os
import pickle
import subprocess
import sys

import h5py
import numpy as np
import pytest
from h5py import h5d, h5p, h5s, h5t

import koopstream as ks
from koopstream.io.arrays.hdf5 import open_hdf5
from koopstream.io.bundles import unbundled
from koopstream.io.file import Choice, File
from koopstream.io.md.h5md import H5mdReader
from koopstream.io.md.hdf5 import Hdf5MdReader

X = np.arange(1.0, 241).reshape(40, 2, 3)
KINDS = ["virtual", "compressed", "nested", "numbered", "unlimited", "link", "raw", "virtual of raw"]


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(path, x, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=x, **options)


def mapped(file, key, space, mappings):
    properties = h5p.create(h5p.DATASET_CREATE)
    for target, name, source in mappings:
        properties.set_virtual(target, name.encode(), b"x", source)
    links = h5p.create(h5p.LINK_CREATE)
    links.set_create_intermediate_group(True)
    h5d.create(file.id, key.encode(), h5t.NATIVE_DOUBLE, space, dcpl=properties, lcpl=links)


def store(file, key, kind):
    """Store X so that its second half depends on the file whose name is returned."""
    if kind == "raw":
        file.create_dataset(key, data=X, external=[("a.bin", 16, 1001), ("b.bin", 0, h5py.h5f.UNLIMITED)])
        return "b.bin"
    if kind == "link":
        save("p1.h5", X)
        file[key] = h5py.ExternalLink("p1.h5", "x")
        return "p1.h5"
    if kind == "unlimited":
        save("p1.h5", X, maxshape=(None, 2, 3))
        layout = h5py.VirtualLayout(X.shape, float, maxshape=(None, 2, 3))
        layout[: h5s.UNLIMITED] = h5py.VirtualSource("p1.h5", "x", X.shape, maxshape=(None, 2, 3))[: h5s.UNLIMITED]
        file.create_virtual_dataset(key, layout)
        return "p1.h5"
    if kind == "nested":
        with h5py.File("inner.h5", "w") as inner:
            last = store(inner, "x", "virtual")
        mapped(
            file,
            key,
            h5s.create_simple(X.shape),
            [(h5s.create_simple(X.shape), "inner.h5", h5s.create_simple(X.shape))],
        )
        return last
    options = {"compressed": {"compression": "lzf"}, "virtual of raw": {"external": "b.bin"}}.get(kind, {})
    save("p0.h5", X[:20]), save("p1.h5", X[20:], **options)
    if kind == "numbered":
        space = h5s.create_simple(X.shape, (h5s.UNLIMITED, 2, 3))
        space.select_hyperslab((0, 0, 0), (h5s.UNLIMITED, 1, 1), (20, 1, 1), (20, 2, 3))
        mapped(file, key, space, [(space, "p%b.h5", h5s.create_simple((20, 2, 3)))])
    else:
        layout = h5py.VirtualLayout(X.shape, float)
        layout[:20], layout[20:] = (h5py.VirtualSource(f"p{i}.h5", "x", (20, 2, 3)) for i in range(2))
        file.create_virtual_dataset(key, layout)
    return "b.bin" if "raw" in kind else "p1.h5"


def opened(form, kind):
    key = {"h5md": "particles/all/position/value", "mdtraj": "coordinates"}.get(form, "frames")
    with h5py.File("all.h5", "w") as file:
        last = store(file, key, kind)
        if form == "h5md":
            file[key].attrs["unit"] = "nm"
    if form in ("h5md", "mdtraj"):
        return (H5mdReader if form == "h5md" else Hdf5MdReader)(File("all.h5")), last
    return unbundled(open_hdf5(File("all.h5", Choice(layout=form))))[-1], last


@pytest.mark.parametrize("form", ["frames", "trajectories", "h5md", "mdtraj"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_source_is_listed_read_from_anywhere_and_missed(form, kind):
    reader, last = opened(form, kind)
    reader, last = pickle.loads(pickle.dumps(reader)), os.path.realpath(last)
    assert {os.path.realpath("all.h5"), last} <= set(reader.paths())
    os.mkdir("elsewhere"), os.chdir("elsewhere")
    frames = reader.read(0, reader.length)
    if form in ("h5md", "mdtraj"):
        assert np.isin(X, frames).all()
    else:
        np.testing.assert_array_equal(frames, X.reshape(40, 6) if form == "frames" else X[-1])
    for harm in (lambda: os.truncate(last, os.path.getsize(last) - 8), lambda: os.remove(last)):
        harm()
        with pytest.raises(ks.InputError):
            reader.read(0, reader.length)


def test_a_lost_numbered_source_does_not_end_the_series():
    opened("frames", "numbered")
    os.rename("p1.h5", "p2.h5")
    with pytest.raises(ks.InputError, match=r"p1\.h5:x is missing"):
        ks.open("all.h5", layout="frames")


def test_a_source_rewritten_with_holes_is_refused():
    reader, last = opened("frames", "virtual")
    with h5py.File(last, "w") as file:
        file.create_dataset("x", (20, 2, 3), float, chunks=(5, 2, 3))[:10] = X[20:30]
    with pytest.raises(ks.InputError, match="never written"):
        reader.read(0, 40)


@pytest.mark.parametrize("kind", ["virtual", "raw"])
def test_allow_missing_reads_what_is_left(kind):
    _, last = opened("frames", kind)
    os.truncate(last, 7) if kind == "raw" else save(last, X[20:30])
    want = np.where((X <= 126) if kind == "raw" else (X <= 180), X, 0).reshape(40, 6)
    np.testing.assert_array_equal(ks.open("all.h5", layout="frames", allow_missing=True).load()[0], want)


def test_many_sources_need_few_descriptors():
    layout = h5py.VirtualLayout((80, 3), float)
    for index, row in enumerate(X.reshape(80, 3)):
        save(f"p{index}.h5", row, compression="lzf")
        layout[index] = h5py.VirtualSource(f"p{index}.h5", "x", (3,))
    with h5py.File("all.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    script = "import resource as r, koopstream as ks; r.setrlimit(r.RLIMIT_NOFILE, (50, 50))\n"
    script += "print(ks.open('all.h5').load()[0].sum())"
    assert float(subprocess.check_output([sys.executable, "-c", script])) == X.sum()


@pytest.mark.parametrize("seed", range(30))
def test_random_mappings_read_as_in_h5py(seed):
    rng = np.random.default_rng(seed)

    def select(shape, blocks):
        space = h5s.create_simple(shape)
        space.select_none()
        for start, count, stride, block in blocks:
            space.select_hyperslab(start, count, stride, block, h5s.SELECT_OR)
        return space

    mappings = []
    for index in range(3):
        blocks = [
            [tuple(rng.integers(a, b, 2)) for a, b in ((0, 6), (1, 4), (2, 4), (1, 3))] for _ in range(1 + seed % 2)
        ]
        target = select((15, 14), blocks)
        count = target.get_select_npoints()
        source = target if index else None
        shape = (15, 14) if index else (2 * count,)
        save(f"p{index}.h5", rng.integers(1, 99, shape).astype(rng.choice([">i2", "f4", "u8"])))
        mappings.append((target, f"p{index}.h5", source or select(shape, [((1,), (count,), (2,), (1,))])))
    with h5py.File("all.h5", "w") as file:
        mapped(file, "x", h5s.create_simple((15, 14)), mappings)
    with h5py.File("all.h5") as file:
        want = file["x"][:]
    (reader,) = open_hdf5(File("all.h5", Choice(allow_missing=True)))
    np.testing.assert_array_equal(np.vstack([reader.read(0, 4), reader.read(4, 15)]), want)


def test_overlapping_mappings_hide_no_gap():
    save("p.h5", X[:20, 0])
    layout = h5py.VirtualLayout((40, 3), float)
    layout[:20] = layout[10:30] = h5py.VirtualSource("p.h5", "x", (20, 3))
    with h5py.File("all.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    with pytest.raises(ks.InputError, match="no source in frame 30"):
        ks.open("all.h5").load()


@pytest.mark.parametrize("dtype", ["<f4", ">f8"])
def test_any_rows_of_unfiltered_chunks_that_lie_out_of_order(dtype, tmp_path):
    frames = np.random.default_rng(0).normal(size=(7000, 16)).astype(dtype)
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        dataset = file.create_dataset("x", frames.shape, dtype, chunks=(1100, 16))
        for chunk in (1, 2, 0, 5, 6, 3, 4):
            dataset[chunk * 1100 : (chunk + 1) * 1100] = frames[chunk * 1100 : (chunk + 1) * 1100]
            file.flush()
    (reader,) = open_hdf5(File(str(tmp_path / "rows.h5")))
    assert reader.table is not None
    for start, stop in itertools.combinations_with_replacement([0, 1, 1099, 1100, 2300, 5500, 6999, 7000], 2):
        np.testing.assert_array_equal(reader.read(start, stop), frames[start:stop])
