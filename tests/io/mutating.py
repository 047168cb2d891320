"""Damage small files and read them. `test_mutations.py` runs this in a process of its own.

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=/tmp/checked PYTHONPATH=tests python tests/io/mutating.py FOLDER 0 5000

The numbers are a range of seeds; names of samples may follow. Each case is named before it is read, so the last
line tells which one crashed or hung, and FOLDER still holds its file.
"""

import faulthandler
import gzip
import json
import random
import re
import resource
import sys
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path

import h5py
import md_writers
import mdtraj
import numpy as np
import zarr
from peptides import peptide

import koopstream as ks
from koopstream.io.bundles import unbundled
from koopstream.io.file import File
from koopstream.io.formats import Holds, format_of, open_as
from koopstream.molecules.structure import Structure
from synthetic.ensemble import write_ensemble

SPARE_BYTES, GUARD_SECONDS = 500 << 20, 120
RUN = peptide(4).atom_slice(range(16))
VALUES = np.random.default_rng(0).normal(size=(700, 6)).round(2)
WORDS = (0, -1, 1, 2, 9, 64, 255, 1 << 16, 1 << 24, (1 << 27) - 1, 1 << 30, (1 << 31) - 1, -(1 << 31), 0x7FC00000)
TOKENS = b'0 -1 nan inf 1e999 1e-999999999999 99999999999999999999 4000000000 - . , ; " # @ ( ) \0 \xff \r \n'.split(
    b" "
)


def flip_bits(data, at, dice):
    for place in [at, *(dice.randrange(len(data)) for _ in range(dice.choice([0, 0, 3])))]:
        data[place] ^= 1 << dice.randrange(8)


def set_word(data, at, dice):
    size, at = dice.choice([2, 4, 4, 4, 8]), at - at % 4
    word = dice.choice(WORDS) << (dice.choice([0, 32]) if size == 8 else 0)
    data[at : at + size] = (word % 256**size).to_bytes(size, dice.choice(["big", "little"]))[: len(data) - at]


def overwrite(data, at, dice):
    size = min(dice.choice([1, 8, 200]), len(data) - at)
    data[at : at + size] = dice.choice([bytes(size), b"\xff" * size, dice.randbytes(size)])


def truncate(data, at, dice):
    del data[at:]


def insert(data, at, dice):
    data[at:at] = dice.choice([dice.choice(TOKENS), dice.randbytes(4), data[at : at + 90]])


def delete(data, at, dice):
    del data[at : at + dice.choice([1, 1, 4, 12, 81])]


def lengthen_line(data, at, dice):
    data[at:at] = dice.choice([b"9", b"0", b" ", b"x", b"1 ", b",", b"(", b'"']) * dice.choice([400, 30_000])


def swap_number(data, at, dice):
    if found := re.compile(rb"[-\d.]+").search(data, at):
        data[found.start() : found.end()] = dice.choice(TOKENS).rjust(len(found[0]))


IN_PLACE = (flip_bits, set_word, set_word, overwrite)
ANY = (*IN_PLACE, truncate, insert, delete, lengthen_line, swap_number)


def damage_bytes(path, dice):
    data = bytearray(path.read_bytes())
    for _ in range(dice.choice([1, 1, 1, 3])):
        if data:
            near = dice.randrange(min(len(data), dice.choice([100, 100, 300, 1000])))  # headers and indexes
            dice.choice(ANY)(data, dice.choice([near, near, len(data) - 1 - near, dice.randrange(len(data))]), dice)
    path.write_bytes(data)


def damage_hdf5(path, dice):
    """Change the stored values, or what the file holds. Its own structure is parsed by the HDF5 library, not by us."""
    with h5py.File(path, "r+") as file:
        keys = []
        file.visit(keys.append)
        item = file[key := dice.choice(keys)]
        if dice.random() < 0.5 or not isinstance(item, h5py.Dataset):
            return replace_item(file, key, dice)
        if item.chunks:
            _, _, start, size = item.id.get_chunk_info(dice.randrange(item.id.get_num_chunks()))
        else:
            start, size = item.id.get_offset(), item.id.get_storage_size()
    data = bytearray(path.read_bytes())
    part = data[start : start + size]
    dice.choice(IN_PLACE)(part, dice.randrange(size), dice)
    data[start : start + size] = part
    return path.write_bytes(data)


def replace_item(file, key, dice):
    item, attributes = file[key], dict(file[key].attrs)
    odd = [0, -1.5, "text", np.zeros(0), np.ones(2), np.ones((4, 2)), np.ones((4, 0, 3)), h5py.Empty("f")]
    if attributes and dice.random() < 0.3:
        item.attrs[dice.choice(sorted(attributes))] = dice.choice(odd)
        return
    if getattr(item, "ndim", 0):
        odd += [item[:-1], item[..., :-1], item[()][..., None], item[0]]
    del file[key]
    if str(value := dice.choice([*odd, "lost", "group"])) != "lost":
        new = file.create_group(key) if str(value) == "group" else file.create_dataset(key, data=value)
        new.attrs.update(attributes)


def damage_zarr(path, dice):
    damage_bytes(dice.choice(sorted(chunk for chunk in path.rglob("[0-9]*") if chunk.is_file())), dice)


@dataclass
class Sample:
    path: Path
    holds: Holds = Holds.FEATURES
    damage: object = damage_bytes
    n_atoms_read: int | None = None


def xtc(path, n_atoms, scale):
    """Atoms in threes, like water, so that runs of small differences are written."""
    generator = np.random.default_rng(0)
    xyz = generator.random((3, n_atoms // 3, 3)).repeat(3, axis=1) * 4 + generator.normal(0, 0.03, (3, n_atoms, 3))
    with mdtraj.formats.XTCTrajectoryFile(str(path), "w") as file:
        file.write((scale * xyz).astype(np.float32))
    data = bytearray(path.read_bytes())  # mdtraj has one precision, so a finer one is had by scaling
    path.write_bytes(data.replace(np.array(1000, ">f4").tobytes(), np.array(1000 * scale, ">f4").tobytes()))
    return path


def md_samples(folder):
    for ending in ("xtc", "trr", "dcd", "nc", "ncrst", "pdb", "mdcrd", "xyz", "lammpstrj", "gro"):
        (RUN[0] if ending == "ncrst" else RUN).save(str(folder / f"run.{ending}"))
        yield Sample(folder / f"run.{ending}", Holds.ATOMS)
    yield Sample(xtc(folder / "tiny.xtc", 6, 1), Holds.ATOMS)
    yield Sample(xtc(folder / "large.xtc", 3000, 1), Holds.ATOMS, n_atoms_read=300)
    yield Sample(xtc(folder / "precise.xtc", 60, 10_000), Holds.ATOMS)
    yield Sample(md_writers.dcd(folder / "wide.dcd", RUN.xyz, order=">", mark="q"), Holds.ATOMS)
    yield Sample(md_writers.netcdf(folder / "fixed.nc", RUN, len(RUN)), Holds.ATOMS)
    (folder / "run.xtc.gz").write_bytes(gzip.compress((folder / "run.xtc").read_bytes(), mtime=0))
    yield Sample(folder / "run.xtc.gz", Holds.ATOMS)
    RUN.save(folder / "run.h5")
    yield Sample(folder / "run.h5", Holds.ATOMS, damage_hdf5)
    yield Sample(md_writers.h5md(folder / "run.h5md", RUN, shuffled=True), Holds.ATOMS, damage_hdf5)
    yield Sample(
        md_writers.h5md(folder / "fixed.h5md", RUN, edges="one", fixed_interval=True), Holds.ATOMS, damage_hdf5
    )


def table_samples(folder):
    def rows(form):
        return "".join(form.format(time, *row) + "\n" for time, row in enumerate(VALUES[:30]))

    plumed = "#! FIELDS time a b\n#! SET min_a -pi\n#! SET max_a pi\n" + rows(" {:.1f} {} {:e}")
    for name, data in {
        "plumed.colvar": plumed.encode(),
        "plumed.dat.gz": gzip.compress(plumed.encode(), mtime=0),
        "wide.txt": plumed.encode("utf-16"),
        "plain.dat": rows("{1} {2}").encode(),
        "openmm.csv": ('#"Step","a (nm)","b"\n' + rows("{},{},{}")).encode(),
        "german.csv": ("time;a;note\r\n" + rows('{};{};"x"\r').replace(".", ",")).encode(),
        "gromacs.xvg": ('@ xaxis label "Time (ps)"\n@ s0 legend "a"\n' + rows("{} {}")).encode(),
        "restarted.colvar": (plumed + "".join(plumed.splitlines(keepends=True)[20:])).encode(),
        "labels.csv": ('state\n""\n' + '0\n1\n""\n\n' * 9).encode(),
        "colvars.traj": ("# step a b\n" + rows("{} {} ( {} , {} , {} )")).encode(),
    }.items():
        (folder / name).write_bytes(data)
        yield Sample(folder / name)


def array_samples(folder):
    np.save(folder / "c.npy", VALUES[:20])
    np.save(folder / "fortran.npy", np.asfortranarray(VALUES[:20]))
    np.savez(folder / "stored.npz", VALUES[:9], VALUES[:7])
    np.savez_compressed(folder / "packed.npz", VALUES[:9], np.asfortranarray(VALUES))
    yield from (Sample(folder / name) for name in ("c.npy", "fortran.npy", "stored.npz", "packed.npz"))
    for name, options in {
        "contiguous.h5": {},
        "shuffled.h5": {"chunks": (300, 4), "shuffle": True},
        "gzip.h5": {"chunks": (300, 4), "shuffle": True, "compression": "gzip"},
    }.items():
        with h5py.File(folder / name, "w") as file:
            file.create_dataset("x", data=VALUES, **options)
        yield Sample(folder / name, damage=damage_hdf5)
    yield Sample(Path(write_ensemble(folder / "west.h5", 2)), damage=damage_hdf5)
    for name, options in {
        "v2.zarr": {"zarr_format": 2},
        "zstd.zarr": {},
        "blosc.zarr": {"compressors": zarr.codecs.BloscCodec()},
        "gzip.zarr": {"compressors": [zarr.codecs.GzipCodec(), zarr.codecs.Crc32cCodec()]},
        "sharded.zarr": {"shards": (80, 6)},
    }.items():
        zarr.create_array(folder / name, data=VALUES[:100], chunks=(40, 6), overwrite=True, **options)
        yield Sample(folder / name, damage=damage_zarr)
    # Without a checksum, a shard's index can point anywhere.
    shards = zarr.codecs.ShardingCodec(chunk_shape=(40, 6), index_codecs=[zarr.codecs.BytesCodec()])
    path = folder / "unchecked.zarr"
    zarr.create_array(path, data=VALUES[:100], chunks=(80, 6), serializer=shards, compressors=None, overwrite=True)
    yield Sample(path, damage=damage_zarr)


def long_titles(folder):
    """Lines on which a pattern that backtracks would outlast the guard."""
    for index, title in enumerate(["time" + " " * 60_000 + "x,a", "a (" * 300_000]):
        (path := folder / f"title{index}.dat").write_text(f"{title}\n" + ("1,2\n", "1 2\n")[index] * 9)
        yield Sample(path)


def read(sample):
    """Read all that a user could ask of the file, and return the number of frames."""
    file = File(str(sample.path), structure=lambda: Structure(RUN.topology))
    readers = unbundled(open_as(format_of(file, sample.holds), file))
    for reader in readers:
        if hasattr(reader, "own_structure") and (own := reader.own_structure()):
            own.load()
        if sample.n_atoms_read:
            reader = reader.of_atoms(np.arange(min(sample.n_atoms_read, reader.n_atoms)))
        if reader.length:
            assert reader.read(0, reader.length).shape == (reader.length, reader.width)
            reader.read(reader.length - 1, reader.length)
            reader.stamp(reader.length - 1)
            reader.step(reader.length - 1)
            reader.row_names()
        assert reader.length >= 0
    return sum(reader.length for reader in readers)


def outcome(sample):
    """Return "read", "refused", or a description of the fault."""
    try:
        read(sample)
    except Exception as error:
        cause = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(error, ks.InputError) and sample.path.name in str(error) and not isinstance(cause, MemoryError):
            return "refused"
        ours = [step for step in traceback.extract_tb(cause.__traceback__) if "koopstream" in step.filename]
        place = f" at {Path(ours[-1].filename).name}:{ours[-1].lineno}" if ours else ""
        return f"{type(cause).__name__}{place}: {str(error)[:200]}"
    return "read"


def limit_memory():
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + SPARE_BYTES, resource.getrlimit(resource.RLIMIT_AS)[1]))


def main(folder, seeds, names):
    warnings.simplefilter("ignore")
    faulthandler.enable()
    samples = [*md_samples(folder), *table_samples(folder), *array_samples(folder)]
    samples = [sample for sample in samples if not names or sample.path.name in names]
    for sample in samples:  # this also compiles the kernels and starts the threads, before memory is limited
        assert read(sample) > 0, sample
    limit_memory()
    faulthandler.dump_traceback_later(GUARD_SECONDS, exit=True)
    assert [read(sample) for sample in long_titles(folder)] == [9, 9]
    for sample in samples:
        paths = [sample.path] if sample.path.is_file() else filter(Path.is_file, sample.path.rglob("*"))
        sound = {path: path.read_bytes() for path in paths}
        for seed in seeds:
            sample.damage(sample.path, random.Random(f"{sample.path.name} {seed}"))
            print(f"{sample.path.name}\t{seed}\t", end="", flush=True)
            faulthandler.dump_traceback_later(GUARD_SECONDS, exit=True)
            print(json.dumps(outcome(sample)), flush=True)
            for path, data in sound.items():
                path.write_bytes(data)


if __name__ == "__main__":
    main(Path(sys.argv[1]), range(int(sys.argv[2]), int(sys.argv[3])), sys.argv[4:])
