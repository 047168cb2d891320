"""From XTC files to features, and on to a model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import mdtraj
import numpy as np

import koopstream as ks
from koopstream.io.file import File
from koopstream.io.md.xtc import XtcReader
from koopstream_kernels.products import host_tile
from synthetic.protein import CUBE, DODECAHEDRON, complex_structure, simulate

from .common import Row, Scale, at_most, faster, scratch, significant

HEAVY = "protein and not element H"
LAGS = (1, 2, 5, 10, 20)


@dataclass(frozen=True)
class Case:
    name: str
    feature: object
    by_mdtraj: Callable[[mdtraj.Trajectory], np.ndarray]
    target: float
    frames: int  # that mdtraj takes at once
    ours_frames: int = 2000


def _cases(reference: mdtraj.Trajectory) -> list[Case]:
    topology, features = reference.topology, ks.features
    heavy, alphas, ligand = topology.select(HEAVY), topology.select("name CA"), topology.n_residues - 1
    torsions = np.vstack([mdtraj.geometry.indices_phi(topology), mdtraj.geometry.indices_psi(topology)])
    alpha_pairs = alphas[np.column_stack(np.triu_indices(len(alphas), 1))]
    residue_pairs = np.column_stack(np.triu_indices(ligand, 3))
    to_ligand = np.column_stack([np.arange(ligand), np.full(ligand, ligand)])

    def trig(run: mdtraj.Trajectory) -> np.ndarray:
        angles = mdtraj.compute_dihedrals(run, torsions)
        return np.stack([np.cos(angles), np.sin(angles)], axis=2)

    def closest(pairs: np.ndarray, run: mdtraj.Trajectory) -> np.ndarray:
        return mdtraj.compute_contacts(run, pairs)[0]

    def fitted(run: mdtraj.Trajectory) -> np.ndarray:
        return run.superpose(reference, atom_indices=heavy, parallel=False).xyz[:, heavy]

    rmsd = partial(mdtraj.rmsd, reference=reference, atom_indices=heavy, parallel=False)
    alpha_distances = partial(mdtraj.compute_distances, atom_pairs=alpha_pairs)
    all_closest = partial(closest, residue_pairs)
    return [
        Case("Backbone torsions", "torsions", trig, 5, 500),
        Case("All Cα distances", features.Distances("name CA"), alpha_distances, 4, 200),
        Case("Closest heavy atoms of all residue pairs", "residue-distances", all_closest, 200, 64),
        Case("Contacts of all residue pairs", "contacts", lambda run: all_closest(run) < 0.45, 400, 64),
        Case(
            "DRID of heavy atoms", features.DRID(HEAVY), partial(mdtraj.compute_drid, atom_indices=heavy), 20, 32, 256
        ),
        Case("RMSD", features.RMSD(HEAVY), rmsd, 3, 500),
        Case("Fitted coordinates", features.Coordinates(HEAVY), fitted, 3, 500),
        Case(
            "Protein–ligand residue distances",
            features.ResidueDistances("protein", "resname LIG"),
            partial(closest, to_ligand),
            50,
            500,
        ),
    ]


def _stream(data: ks.Trajectories) -> None:
    for _ in data.source.blocks(threads=1):
        pass


def _per_frame(case: str, ours: float, theirs: float, target: float | None) -> Row:
    row = faster(case, ours, theirs, "mdtraj", target)
    return replace(row, measured=f"{significant(1e6 * ours)} µs a frame; mdtraj {1e6 * theirs:,.0f}")


def _compare(scale: Scale, case: Case, path: Path, top: Path) -> Row:
    data, topology = ks.open(path, top=top, features=case.feature), mdtraj.load_topology(top)
    data = ks.open(data, skip=max(0, data.lengths[0] - case.ours_frames))

    def by_mdtraj() -> np.ndarray:
        with mdtraj.open(str(path)) as file:
            return case.by_mdtraj(file.read_as_traj(topology, n_frames=case.frames))

    expected = by_mdtraj()
    got = ks.open(path, top=top, features=case.feature)[0][: len(expected)]
    # mdtraj's RMSD is float32, and its distances within a molecule are the nearest images too.
    assert np.quantile(np.abs(got - expected.reshape(got.shape)), 0.9) < 2e-3, case.name
    ours, theirs = scale.seconds(partial(_stream, data), by_mdtraj)
    return _per_frame(case.name, ours / data.lengths[0], theirs / len(expected), case.target)


def _decode(path: Path) -> None:
    reader = XtcReader(File(str(path)))
    for start in range(0, reader.length, 100):
        reader.read(start, min(start + 100, reader.length))


def _decode_by_mdtraj(path: Path) -> None:
    with mdtraj.open(str(path)) as file:
        while len(file.read(100)[0]):
            pass


def features(scale: Scale) -> Iterator[Row]:
    """From an XTC file of a protein of 220 residues to features, on one core, against mdtraj

    Decoding is the floor for the cheap features, so the ligand's distances cannot be much over ten times mdtraj's in
    a cubic box. Closest atoms take four fifths of their time in 1.3 million atom pairs a frame, and DRID nearly all of
    it in float64 reciprocal roots.
    """
    structure, n_frames = complex_structure(scale(220, 8)), scale(2000, 20)
    with scratch() as folder:
        run, path, top = simulate(structure, n_frames, CUBE), folder / "run.xtc", folder / "top.pdb"
        run.save(path), run[0].save(top)
        _decode(path)
        ours, theirs = scale.seconds(partial(_decode, path), partial(_decode_by_mdtraj, path), repeats=5)
        yield _per_frame(f"Decoding {run.n_atoms:,} atoms", ours / n_frames, theirs / n_frames, 3.5)
        cases = _cases(mdtraj.load(top))
        for case in cases:
            yield _compare(scale, case, path, top)
        simulate(structure, n_frames, DODECAHEDRON).save(path)
        yield _compare(scale, replace(cases[-1], name="The same in a rhombic dodecahedron"), path, top)


def _bytes_read() -> int:
    return int(Path("/proc/self/io").read_text().split()[1])


def _mdtraj_into_deeptime(paths: list[Path], top: Path, pairs: np.ndarray, chunk: int) -> list[np.ndarray]:
    from deeptime.decomposition import TICA

    topology = mdtraj.load_topology(top)
    protein = topology.select("protein")
    estimators = [TICA(lag, epsilon=1e-10, scaling=None) for lag in LAGS]
    for path in paths:
        tail = np.zeros((0, len(pairs)))
        with mdtraj.open(str(path)) as file:
            while len(run := file.read_as_traj(topology, n_frames=chunk, atom_indices=protein)):
                values = np.vstack([tail, mdtraj.compute_contacts(run, pairs, periodic=False)[0]])
                for lag, estimator in zip(LAGS, estimators, strict=True):
                    first = max(len(tail) - lag, 0)
                    estimator.partial_fit((values[first:-lag], values[first + lag :]))
                tail = values[-LAGS[-1] :]
    return [np.sort(estimator.fetch_model().singular_values)[::-1][:2] for estimator in estimators]


def whole_job(scale: Scale) -> Iterator[Row]:
    """Solvated XTC files to TICA at five lags, against mdtraj feeding deeptime"""
    structure, n_waters = complex_structure(*scale((220,), (24, 3))), scale(12_900, 100)
    n_files, n_frames = scale(20, 2), scale(1000, 60)
    # Three residues in ten, so that there are about 2,000 pairs.
    residues = np.flatnonzero(np.isin(np.arange(structure.n_residues - 1) % 10, (0, 3, 6)))
    pairs = residues[np.column_stack(np.triu_indices(len(residues), 1))]
    feature = ks.features.ResidueDistances("resid " + " ".join(map(str, residues)))
    with scratch() as folder:
        paths, top = [folder / f"run{seed}.xtc" for seed in range(n_files)], folder / "top.pdb"
        for seed, path in enumerate(paths):
            (run := simulate(structure, n_frames, CUBE, n_waters, seed)).save(path)
        run[0].save(top)
        found = {}

        def ours(resolution: float | None = None) -> None:
            moments = ks.accumulate(
                ks.open(paths, top=top, features=feature, resolution=resolution), LAGS, symmetric=True
            )
            found["ours"] = [ks.tica(moments, lag, dim=5).eigenvalues[:2] for lag in LAGS]

        def theirs() -> None:
            found["theirs"] = _mdtraj_into_deeptime(paths, top, pairs, scale(500, 60))

        ours()
        before = _bytes_read()
        (ours_time,) = scale.seconds(ours, repeats=1)
        read, size = _bytes_read() - before, sum(path.stat().st_size for path in paths)
        ours_time, (their_time,) = min(ours_time, *scale.seconds(ours, repeats=1)), scale.seconds(theirs, repeats=1)
        np.testing.assert_allclose(found["ours"], found["theirs"], atol=1e-3)
        (on_grid,) = scale.seconds(lambda: ours(scale(2**-10, 2**-16)), repeats=2)
        run.atom_slice(range(structure.n_atoms)).save(folder / "solute.xtc")
        solute = (folder / "solute.xtc").stat().st_size / paths[-1].stat().st_size
    case = f"{n_files * n_frames:,} frames of {run.n_atoms:,} atoms, {len(pairs):,} residue distances"
    target, target_on_grid = (18, 30) if host_tile().name == "avx512" else (14, 20)
    yield faster(case, ours_time, their_time, "mdtraj and deeptime", target)
    row = faster("The same with `resolution=2**-10`", on_grid, their_time, "mdtraj and deeptime", target_on_grid)
    moved = np.abs(np.subtract(found["ours"], found["theirs"])).max()
    yield replace(row, measured=f"{row.measured}; the rounding moves eigenvalues by up to {moved:.2g}")
    measured = f"{read / 1e6:,.0f} of {size / 1e6:,.0f} MB; the solute is {100 * solute:.0f} %"
    yield at_most("Share of the files that is read", measured, 100 * read / size, " %", 25)


BENCHMARKS = [features, whole_job]
