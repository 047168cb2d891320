"""Random layouts must read as they do in h5py and Zarr."""

import ctypes

import h5py
import numcodecs
import numpy as np
import pytest
import zarr
from zarr import codecs

from koopstream.io.arrays.hdf5 import open_hdf5
from koopstream.io.arrays.zarr_arrays import open_zarr
from koopstream.io.file import Choice, File


def pick(rng, *options):
    return options[rng.integers(len(options))]


def draw(rng, rows):
    shape = (int(rng.integers(rows, 2 * rows)), *rng.integers(2, 7, rng.integers(3)).tolist())
    dtype = pick(rng, "<", ">") + pick(rng, "f2", "f4", "f8", "f8", "i1", "i2", "u4", "i8", "b1")
    chunks = tuple(int(rng.integers(length // 3 + 1, length + 1)) for length in shape)
    return rng.integers(0, 100, shape).astype(dtype), chunks


def assert_reads(rng, reader, want):
    start, stop = sorted(rng.choice(len(want), 2, replace=False).tolist())
    flat = want.reshape(len(want), -1)
    columns = rng.integers(flat.shape[1], size=2)
    np.testing.assert_array_equal(reader.read(0, len(want)), flat)
    np.testing.assert_array_equal(reader.read_columns(start, stop, columns), flat[start:stop, columns])
    if want.ndim == 3:
        np.testing.assert_array_equal(reader.read_slab(start, 1, 2), want[start, 1:2])


@pytest.mark.parametrize("seed", range(150))
def test_hdf5(tmp_path, seed):
    rng = np.random.default_rng(seed)
    x, chunks = draw(rng, 3000)
    options, holes = {}, False
    if rng.random() < 0.85:
        holes = rng.random() < 0.2
        options = {
            "chunks": chunks,
            "maxshape": tuple(pick(rng, length, length, None, 2 * length) for length in x.shape),
            "compression": pick(rng, None, "gzip", "gzip", "lzf"),
            "shuffle": pick(rng, True, False),
            "fletcher32": rng.random() < 0.15,
            "fillvalue": pick(rng, None, x.dtype.type(1)),
        }
    path, rows = tmp_path / "x.h5", len(x) // 3 if holes else len(x)
    with h5py.File(path, "w", libver=pick(rng, "earliest", "latest"), userblock_size=pick(rng, 0, 0, 0, 512)) as file:
        file.create_dataset("x", x.shape, x.dtype, **options)[:rows] = x[:rows]
    with h5py.File(path) as file:
        want = file["x"][:]
    assert_reads(rng, open_hdf5(File(str(path), Choice(layout="frames", allow_missing=holes)))[0], want)


@pytest.mark.parametrize("shape", [(2500, 4), (2000, 3)])
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_hdf5_edge_chunks_without_filters(tmp_path, shape, compression):
    set_options = getattr(ctypes.CDLL(h5py.h5p.__file__), "H5Pset_chunk_opts", None)
    if set_options is None:
        pytest.skip("this HDF5 does not export H5Pset_chunk_opts")
    rng, properties = np.random.default_rng(0), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    x = rng.random(shape)
    properties.set_chunk((1000, 2)), properties.set_shuffle()
    if compression:
        properties.set_deflate(1)
    assert set_options(ctypes.c_int64(properties.id), 2) == 0
    with h5py.File(tmp_path / "x.h5", "w", libver="latest") as file:
        h5py.h5d.create(file.id, b"x", h5py.h5t.NATIVE_DOUBLE, h5py.h5s.create_simple(shape), dcpl=properties)
        file["x"][:] = x
    assert_reads(rng, open_hdf5(File(str(tmp_path / "x.h5")))[0], x)


@pytest.mark.filterwarnings("ignore:Combining a `sharding_indexed`")
@pytest.mark.parametrize("seed", range(120))
def test_zarr(tmp_path, seed):
    rng = np.random.default_rng(seed)
    x, chunks = draw(rng, 20)
    holes = rng.random() < 0.2
    if seed % 2:
        delta = [numcodecs.Delta(x.dtype.str)] if x.dtype.kind in "iu" and x.dtype.isnative else None
        options = {
            "zarr_format": 2,
            "order": pick(rng, "C", "F"),
            "filters": pick(rng, None, None, delta),
            "compressors": pick(rng, None, numcodecs.Blosc(), numcodecs.Zlib(), numcodecs.Zstd(), numcodecs.LZ4()),
            "chunk_key_encoding": {"name": "v2", "separator": pick(rng, ".", "/")},
        }
    else:
        checked = [codecs.ZstdCodec(), codecs.Crc32cCodec()]
        options = {
            "filters": pick(rng, None, [codecs.TransposeCodec(order=rng.permutation(x.ndim).tolist())]),
            "serializer": codecs.BytesCodec(endian=pick(rng, "little", "big")),
            "compressors": pick(rng, None, codecs.BloscCodec(), codecs.GzipCodec(), checked),
        }
        if rng.random() < 0.5:
            shards = tuple(size * pick(rng, 1, 2) for size in chunks)
            options["shards"] = {"shape": shards, "index_location": pick(rng, "start", "end")}
    path, rows = str(tmp_path / "x.zarr"), len(x) // 3 if holes else len(x)
    options.update(fill_value=x.dtype.type(pick(rng, 0, 1)), config={"write_empty_chunks": True})
    zarr.create_array(path, shape=x.shape, dtype=x.dtype, chunks=chunks, **options)[:rows] = x[:rows]
    (reader,) = open_zarr(File(path, Choice(layout="frames", allow_missing=holes)))
    assert_reads(rng, reader, zarr.open_array(path, mode="r")[:])
