"""From files in the page cache to moments."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import mdtraj
import numpy as np
import zarr
from scipy.signal import lfilter

import koopstream as ks

from .common import (
    Row,
    Scale,
    at_most,
    best_chunk,
    deeptime_covariances,
    faster,
    for_terminal,
    in_new_process,
    noise,
    scratch,
)

LAG = 10


def _write(folder: Path, form: str, data: np.ndarray, stack: ExitStack) -> tuple[Path, Any]:
    chunks = (min(len(data), (1 << 18) // data.shape[1]), data.shape[1])
    if form.startswith("Zarr"):
        shards = (16 * chunks[0], chunks[1]) if "sharded" in form else None
        return folder / "x.zarr", zarr.create_array(folder / "x.zarr", data=data, chunks=chunks, shards=shards)
    options = {
        "HDF5, contiguous": {},
        "HDF5, chunked": {"chunks": chunks},
        "HDF5, chunks=True": {"chunks": True},
        "HDF5, gzip and shuffle": {"chunks": chunks, "compression": "gzip", "compression_opts": 1, "shuffle": True},
    }
    with h5py.File(folder / "x.h5", "w") as file:
        file.create_dataset("x", data=data, **options[form])
    return folder / "x.h5", stack.enter_context(h5py.File(folder / "x.h5"))["x"]


def _decode(path: Path) -> None:
    for _ in ks.open(path).source.blocks():
        pass


def feature_stores(scale: Scale) -> Iterator[Row]:
    """The same moments from feature files, against a loop that reads them into deeptime"""
    forms = ["contiguous", "chunked", "chunks=True", "gzip and shuffle"]
    forms = [*(f"HDF5, {form}" for form in forms), "Zarr, zstd", "Zarr, sharded"]
    for n in scale((64, 256), (8,), page=(64,)):
        data = lfilter([0.1], [1, -0.99], noise(scale(64_000_000 // n, 3000), n), axis=0).astype(np.float32) + 3
        for form in scale(forms, forms, page=("HDF5, chunked", "HDF5, gzip and shuffle", "Zarr, zstd")):
            with scratch() as folder, ExitStack() as stack:
                path, array = _write(folder, form, data, stack)
                rows = (array.chunks or (1024,))[0]
                chunk = best_chunk(scale, partial(deeptime_covariances, array, LAG), [rows * k for k in (1, 4, 16)])
                ours, decoding, computing, peer = scale.seconds(
                    partial(ks.accumulate, path, LAG, symmetric=True),
                    partial(_decode, path),
                    partial(ks.accumulate, data, LAG, symmetric=True),
                    partial(deeptime_covariances, array, LAG, chunk),
                )
            yield faster(f"{form}, {len(data):,} frames of {n} features", ours, peer, "the loop", 3)
            measured, overhead = (
                f"decoding {decoding:.3g} s, computing {computing:.3g} s",
                ours / (decoding + computing),
            )
            yield for_terminal(at_most("Against the sum of its parts", measured, overhead, "× the time", 1.15))


def _chain(n_residues: int, n_frames: int) -> mdtraj.Trajectory:
    topology = mdtraj.Topology()
    chain = topology.add_chain()
    for number in range(n_residues):
        residue = topology.add_residue("ALA", chain, number + 1)
        for name in ("N", "H", "CA", "HA", "CB", "HB1", "HB2", "HB3", "C", "O"):
            topology.add_atom(name, mdtraj.element.get_by_symbol(name[0]), residue)
    shape = np.cumsum(0.08 * noise(topology.n_atoms, 3, seed=1), axis=0)
    box = {"unitcell_lengths": np.full((n_frames, 3), 9.0), "unitcell_angles": np.full((n_frames, 3), 90.0)}
    return mdtraj.Trajectory(shape + 0.02 * noise(n_frames, shape.size).reshape(n_frames, -1, 3), topology, **box)


def _mdtraj_loop(path: Path, topology: Any, chunk: int) -> Any:
    from deeptime.covariance import Covariance

    indices = np.vstack([mdtraj.geometry.indices_phi(topology), mdtraj.geometry.indices_psi(topology)])
    estimator, tail = (
        Covariance(LAG, compute_c0t=True, remove_data_mean=True, reversible=True),
        np.zeros((0, 2 * len(indices))),
    )
    with mdtraj.open(str(path)) as file:
        while len(frames := file.read_as_traj(topology, n_frames=chunk)):
            angles = mdtraj.compute_dihedrals(frames, indices)
            features = np.vstack([tail, np.hstack([np.cos(angles), np.sin(angles)])])
            estimator.partial_fit((features[:-LAG], features[LAG:]))
            tail = features[-LAG:]
    return estimator.fetch_model()


def _tenfold(case: str, path: Path, repeated: bytes, options: str) -> Row:
    """Time a file, and one with ten times its frames, each in a process of its own."""
    job = f"ks.accumulate(ks.open({str(path)!r}, {options}), {LAG}, symmetric=True)"
    timed = f"started = time.perf_counter()\n{job}\nreport['s'] = time.perf_counter() - started"
    code = f"import koopstream as ks\n{job}\n{timed}"
    small = in_new_process(code)
    with open(path, "ab") as file:
        for _ in range(9):
            file.write(repeated)
    large = in_new_process(code)
    measured = f"{small['s']:.3g} s and {small['MB']:.0f} MB; then {large['s']:.3g} s and {large['MB']:.0f} MB"
    return at_most(f"{case}, at ten times the size", measured, large["s"] / small["s"], "× the time")


def simulation_output(scale: Scale) -> Iterator[Row]:
    """XTC and text"""
    with scratch() as folder:
        trajectory, path = _chain(scale(60, 4), scale(30_000, 300)), folder / "x.xtc"
        trajectory.save(path), trajectory[0].save(folder / "top.pdb")
        chunk = best_chunk(scale, partial(_mdtraj_loop, path, trajectory.topology), (200, 1000, 5000))
        times = scale.seconds(
            lambda: ks.accumulate(ks.open(path, top=trajectory.topology, features="torsions"), LAG, symmetric=True),
            partial(_mdtraj_loop, path, trajectory.topology, chunk),
        )
        yield faster("XTC of 600 atoms, backbone torsions", *times, "mdtraj into deeptime", 1.5)
        if not scale.toy:
            yield _tenfold("XTC", path, path.read_bytes(), "features='torsions', ignore_time=True")
        for form in ("%.18e", "%.6f"):
            path = folder / "COLVAR"
            header = "! FIELDS " + " ".join(f"d{column}" for column in range(20))
            np.savetxt(path, noise(scale(200_000, 300), 20), form, header=header, comments="#")
            times = scale.seconds(lambda: ks.accumulate(path, LAG, symmetric=True), lambda: np.loadtxt(path))
            yield faster(f"Text of 20 columns as {form}, to moments", *times, "numpy.loadtxt", 1)
        yield _tenfold("Text", path, path.read_bytes(), "")


def _open_parts(folder: Path, top: mdtraj.Topology) -> None:
    ks.open(folder / "CLONE*/results*/positions.xtc", parts="results*", top=top, features="torsions")


def planning_parts(scale: Scale, counts: tuple[int, int] = (3000, 30_000)) -> Iterator[Row]:
    """Opening a project of small XTC files, and joining each ten of them into one run"""
    times, run = [], _chain(4, 50)
    for count in scale(counts, (10, 20)):
        with scratch() as folder:
            contents = []
            for part in range(10):
                run[5 * part : 5 * part + 5].save(folder / "part.xtc")
                contents.append((folder / "part.xtc").read_bytes())
            for index in range(count):
                (own := folder / f"CLONE{index // 10}" / f"results{index % 10}").mkdir(parents=True)
                (own / "positions.xtc").write_bytes(contents[index % 10])
            times += scale.seconds(partial(_open_parts, folder, run.topology), repeats=1)
    case, measured = f"{counts[0]:,} files, then {counts[1]:,}", f"{times[0]:.3g} s; {times[1]:.3g} s"
    yield at_most(case, measured, times[1] / times[0], "× the time")


BENCHMARKS = [feature_stores, simulation_output, planning_parts]
