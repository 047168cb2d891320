"""The one contract that every reader passes."""

import bz2
import gzip
import lzma
import os
import pickle
import shutil
import tracemalloc

import cloudpickle
import dask.array
import h5py
import hdf5plugin
import md_writers
import numpy as np
import pandas
import pytest
import zarr
from peptides import FORMATS, frame_number, peptide
from twins import assert_moments, pairs, two_pass

import koopstream as ks
from koopstream.io import formats as table
from koopstream.io.file import File

LENGTH = 1301
FRAMES = (np.arange(LENGTH)[:, None] * np.array([1, -1, 0.5, 2, 3])).astype(np.float32)
MOLECULE = peptide(LENGTH, box=None).atom_slice(range(16))
MOLECULE.unitcell_vectors = np.diag([30, 31, 32]) + np.arange(LENGTH)[:, None, None] % 7 * np.eye(3)
OF_ATOMS = {"top": MOLECULE.topology, "features": lambda t: frame_number(t) * FRAMES[1]}
WRITERS = {}


def writer(*names):
    """Register samples. The function writes one into `folder`, and returns the inputs and options of `ks.open`.

    A sample of features holds `FRAMES`. One of atoms holds `MOLECULE`, and its options are `OF_ATOMS`.
    """

    def register(function):
        WRITERS.update({name: lambda folder, name=name: function(folder, name) for name in names})

    return register


@writer("array", "fortran array", "dask", "view")
def _(folder, name):
    return {
        "array": FRAMES,
        "fortran array": np.asfortranarray(FRAMES),
        "dask": dask.array.from_array(FRAMES, (100, 2)),
        "view": [ks.open(FRAMES.repeat(2, axis=0), stride=2)[0]],
    }[name], {}


@writer("npy", "npy big-endian", "npy fortran", "npy 3-D")
def _(folder, name):
    variants = {
        "npy big-endian": FRAMES.astype(">f8"),
        "npy fortran": np.asfortranarray(FRAMES),
        "npy 3-D": FRAMES[None],
    }
    np.save(folder / "x.npy", variants.get(name, FRAMES))
    return folder / "x.npy", {"layout": "trajectories"}


@writer("npz", "npz compressed", "npz compressed fortran")
def _(folder, name):
    save = np.savez if name == "npz" else np.savez_compressed
    save(folder / "x.npz", np.asfortranarray(FRAMES) if "fortran" in name else FRAMES)
    return folder / "x.npz", {}


HDF5 = {
    "contiguous": {},
    "big-endian": {"dtype": ">f4"},
    "chunked": {"chunks": (500, 5)},
    "tiny chunks": {"chunks": (7, 2)},
    "narrow": {"chunks": (1100, 2)},
    "gzip": {"chunks": (450, 5), "compression": "gzip", "shuffle": True},
    "gzip f8": {"chunks": (450, 3), "compression": "gzip", "shuffle": True, "dtype": ">f8"},
    "lzf": {"compression": "lzf", "fletcher32": True},
    "zstd": hdf5plugin.Zstd(),
    "blosc": hdf5plugin.Blosc(),
}


@writer(*(f"hdf5 {name}" for name in HDF5))
def _(folder, name):
    with h5py.File(folder / "x.h5", "w") as file:
        file.create_dataset("group/x", data=FRAMES, **HDF5[name[5:]])
    return folder / "x.h5", {}


@writer("hdf5 virtual", "hdf5 link", "hdf5 user block", "hdf5 3-D", "hdf5 3-D chunked", "hdf5 object")
def _(folder, name):
    with h5py.File(folder / "a.h5", "w", userblock_size=512 * ("user" in name)) as file:
        file.create_dataset(
            "x", data=FRAMES[None] if "3-D" in name else FRAMES, chunks=(1, 600, 4) if "chunked" in name else None
        )
    with h5py.File(folder / "x.h5", "w") as file:
        if "link" in name:
            file["padding"], file["x"] = "text", h5py.ExternalLink("a.h5", "x")
        if "virtual" in name:
            layout = h5py.VirtualLayout(FRAMES.shape, "f4")
            for part in (slice(700), slice(700, None)):
                layout[part] = h5py.VirtualSource("a.h5", "x", FRAMES.shape)[part]
            file.create_virtual_dataset("x", layout)
    if "object" in name:
        with h5py.File(folder / "a.h5") as file:
            return ks.open(file["x"]), {}
    return folder / ("x.h5" if name in ("hdf5 virtual", "hdf5 link") else "a.h5"), {"layout": "trajectories"}


ZARR = {
    "v2": {"zarr_format": 2},
    "v2 fortran": {"zarr_format": 2, "order": "F"},
    "v3": {},
    "sharded": {"shards": (400, 6)},
    "gzip": {"compressors": [zarr.codecs.GzipCodec(), zarr.codecs.Crc32cCodec()]},
    "blosc": {"compressors": zarr.codecs.BloscCodec()},
    "big-endian": {"serializer": zarr.codecs.BytesCodec(endian="big")},
    "transposed": {"filters": zarr.codecs.TransposeCodec(order=(1, 0))},
    "index first": {"shards": {"shape": (400, 3), "index_location": "start"}},
    "zip": {},
    "zipped folder": {},
    "object": {},
    "memory": {},
}


@writer(*(f"zarr {name}" for name in ZARR))
def _(folder, name):
    path = folder / "x.zarr"
    array = zarr.create_array({} if "memory" in name else path, data=FRAMES, chunks=(200, 3), **ZARR[name[5:]])
    if "zip" in name:
        path = shutil.make_archive(folder / "x", "zip", *((folder, "x.zarr") if "folder" in name else (path,)))
    return array if name[5:] in ("object", "memory") else path, {}


@writer("text", "text gz", "text bz2", "text xz", "text utf-16")
def _(folder, name):
    text = "#! FIELDS time a b c d e\n" + "".join(
        f"{t} {' '.join(f'{v:.200f}' for v in row)}\n" for t, row in enumerate(FRAMES)
    )
    pack = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}.get(name[5:], bytes)
    (folder / "COLVAR").write_bytes(pack(text.encode("utf-16" if "utf" in name else "ascii")))
    return folder / "COLVAR", {}


@writer("split")
def _(folder, name):
    for index, part in enumerate(np.split(FRAMES, [1, 500, 500])):
        np.save(folder / f"part{index}.npy", part)
    return [[folder / "part*.npy"]], {}


@writer(*(f"md {form}" for form in [*FORMATS, "gro"]))
def _(folder, name):
    MOLECULE.save(folder / f"x.{name[3:]}")
    return folder / f"x.{name[3:]}", OF_ATOMS


@writer("md h5md")
def _(folder, name):
    return md_writers.h5md(folder / "x.h5md", MOLECULE, chunks=(200, 16, 3), compression="gzip"), OF_ATOMS


@writer("md dtr", "md gsd")
def _(folder, name):
    MOLECULE.save(str(folder / f"x.{name[3:]}"))
    return folder / f"x.{name[3:]}", OF_ATOMS


@writer("md xtc gz")
def _(folder, name):
    MOLECULE.save(folder / "x.xtc")
    (folder / "x.xtc.gz").write_bytes(gzip.compress((folder / "x.xtc").read_bytes()))
    return folder / "x.xtc.gz", OF_ATOMS


@writer("data frame")
def _(folder, name):
    return pandas.DataFrame(FRAMES).assign(time=np.arange(LENGTH)), {}


@writer("parquet", "pandas fixed", "pandas table", "xarray columns", "xarray transposed", "xarray classic")
def _(folder, name):
    frame = pandas.DataFrame(FRAMES, columns=list("abcde"))
    if name == "parquet":
        frame.to_parquet(folder / "x", row_group_size=500)
    elif name.startswith("pandas"):
        frame.to_hdf(folder / "x", key="frames", format=name[7:])
    else:
        dataset = frame.rename_axis("time").to_xarray()
        (dataset if "columns" in name else dataset.to_array(name="x")).to_netcdf(
            folder / "x", engine="scipy" if "classic" in name else "netcdf4"
        )
    return folder / "x", {}


@writer("csv")
def _(folder, name):
    np.savetxt(folder / "x.csv", FRAMES, delimiter=",", header="a,b,c,d,e", comments="")
    return folder / "x.csv", {}


def test_every_format_has_a_sample(tmp_path_factory):
    covered = set()
    for write in WRITERS.values():
        inputs, options = write(tmp_path_factory.mktemp("sample"))
        if isinstance(inputs, str | os.PathLike):
            holds = table.Holds.ATOMS if "features" in options else table.Holds.FEATURES
            covered.add(table.format_of(File(str(inputs)), holds).name)
    assert covered == {row.name for row in table.FORMATS}


@pytest.fixture(scope="module", params=WRITERS)
def stored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reader")
    inputs, options = WRITERS[request.param](folder)
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    yield lambda **view: ks.open(inputs, **options, **view)
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == before
    if os.path.isdir("/proc/self/fd"):
        assert not [fd for fd in os.scandir("/proc/self/fd") if os.path.realpath(fd.path).startswith(str(folder))]


@pytest.mark.parametrize(("skip", "stride"), [(0, 1), (3, 1), (0, 2), (205, 7), (1, 401)])
def test_reader_contract(stored, skip, stride):
    data, expected = stored(skip=skip, stride=stride), FRAMES[skip::stride]
    assert (len(data), data.lengths, data.n_features) == (1, [len(expected)], 5)
    for rows in (slice(None), slice(0, 0), slice(1, 3), slice(-2, None), slice(150, 620), slice(2, 90, 11), -1, [3, 0]):
        np.testing.assert_array_equal(data[0][rows], expected[rows])
    np.testing.assert_array_equal(stored(skip=skip, stride=stride, columns=[4, 0]).load()[0], expected[:, [4, 0]])
    for memory in ("30kB", "1GB"):
        assert_moments(ks.accumulate(data, [1, 2], memory=memory)[2], two_pass(*pairs([expected], 2)))


@pytest.mark.parametrize("name", [name for name in WRITERS if name.startswith("md ")])
def test_md_readers_give_the_chosen_atoms_the_box_and_the_time(tmp_path, name):
    (inputs, options), atoms = WRITERS[name](tmp_path), [2, 3, 11]

    def read(function, **more):
        return ks.open(inputs, **{**options, "select": atoms, "features": function}, **more)

    np.testing.assert_allclose(read(lambda t: t.xyz)[0][5:], MOLECULE.xyz[5:, atoms].reshape(-1, 9), atol=1e-3)
    # mdtraj writes only the first frame's box into a PDB file.
    boxes = MOLECULE.unitcell_lengths[[0] * LENGTH if "pdb" in name else slice(None)]
    np.testing.assert_allclose(read(lambda t: t.unitcell_lengths)[0][:], boxes, atol=1e-3)
    try:
        assert read(lambda t: t.time, dt="auto").dt == 2
    except ks.InputError as error:
        assert "no real time stamps" in str(error)


def test_a_reader_travels_to_another_process(stored):
    np.testing.assert_array_equal(pickle.loads(cloudpickle.dumps(stored()))[0][7:900], FRAMES[7:900])


@pytest.mark.parametrize("stride", [1, 10, 1000])
def test_memory_does_not_grow_with_stride(tmp_path, stride):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = np.random.default_rng(0).random((1_500_000, 8), np.float32)
    ks.accumulate(FRAMES, 1)
    tracemalloc.start()
    ks.accumulate(ks.open(tmp_path / "x.h5", stride=stride), 1, memory="16MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6
