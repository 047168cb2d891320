"""Units, scale factors, cells and other names of the MD formats."""

import bz2
import gzip
import lzma
import sys

import md_writers as write
import MDAnalysis
import mdtraj
import numpy as np
import pytest
from proteins import OCTAHEDRON, SLANTED, broken, in_box, polyalanine
from scipy.linalg import polar

import koopstream as ks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(mdtraj|MDAnalysis)", "error::koopstream.DataWarning")
RUN = in_box(polyalanine(), [4, 4.3, 4.6], SLANTED)
DISTANCES = ks.open(polyalanine(), features="distances").load()[0]


def assert_read(path, run=RUN, top=RUN, dt=None, atol=2e-4):
    def seen(t):
        return np.c_[t.xyz.reshape(len(t), -1), t.unitcell_lengths, t.unitcell_angles / 100]

    data = ks.open(path, top=top, features=seen, dt=dt and "auto")
    np.testing.assert_allclose(data.load()[0], seen(run), atol=atol)
    assert data.dt == dt


def assert_shape(path, top=RUN):
    np.testing.assert_allclose(ks.open(path, top=top, features="distances").load()[0], DISTANCES, atol=3e-4)


@pytest.mark.parametrize("options", [{}, {"order": ">"}, {"mark": "q"}, {"title_lines": 3, "claimed_lines": 2}])
@pytest.mark.parametrize("convention", ["cosines", "degrees"])
def test_dcd_cells_and_headers(tmp_path, convention, options):
    alpha, beta, gamma = np.cos(np.radians(SLANTED)) if convention == "cosines" else SLANTED
    assert_read(write.dcd(tmp_path / "x.dcd", RUN.xyz, [[40, gamma, 43, beta, alpha, 46]] * 6, **options))


@pytest.mark.parametrize("angles", [SLANTED, OCTAHEDRON, (89, 90, 91), (60, 90, 60)])
def test_the_symmetric_cell_of_charmm(tmp_path, angles):
    run = broken(polyalanine(), 4, angles)
    rotation, symmetric = polar(run.unitcell_vectors[0].astype(float), side="left")
    path = write.dcd(tmp_path / "x.dcd", run.xyz @ rotation.T, [10 * symmetric[np.tril_indices(3)]] * 6, version=40)
    assert_shape(path)
    found = ks.open(path, top=RUN, features=lambda t: t.unitcell_angles)[0][0]
    np.testing.assert_allclose(found, angles, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"n_frames": 6},
        {"time": ("nanosecond", 1000, 1.0)},
        {"time": ("femtoseconds", 0.001, 4.0)},
        {"coordinates": ("angstrom", 1, 2.0)},
        {"coordinates": ("nanometers", 10, 1.0)},
        {"coordinates": ("picometer", 0.01, 0.5)},
        {"cell_lengths": ("nm", 10, 3.0)},
        {"cell_angles": ("radian", 180 / np.pi, 2.0)},
    ],
    ids=str,
)
def test_netcdf_units_and_factors(tmp_path, options):
    assert_read(write.netcdf(tmp_path / "x.nc", RUN, **options), dt=2)


def test_a_netcdf_restart_and_an_unknown_unit(tmp_path):
    assert_read(write.netcdf(tmp_path / "x.ncrst", RUN, restart=True), RUN[0])
    with pytest.raises(ks.InputError, match="coordinates has the unit 'sigma'"):
        assert_read(write.netcdf(tmp_path / "x.nc", RUN, coordinates=("sigma", 1, 1.0)))


@pytest.mark.parametrize(
    "options",
    [
        {"unit": "Angstrom", "size": 0.1},
        {"unit": "10 pm", "size": 0.01},
        {"edges": "once"},
        {"fixed_interval": True},
        {"shuffled": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["x.h5md", "x.h5"])
def test_h5md(tmp_path, name, options):
    assert_read(write.h5md(tmp_path / name, RUN, **options), dt=2)
    with pytest.raises(ks.InputError, match="needs features="):
        ks.open(tmp_path / name)


def test_h5md_as_mdanalysis_writes_it(tmp_path):
    RUN.save(tmp_path / "x.pdb")
    universe = MDAnalysis.Universe(tmp_path / "x.pdb")
    universe.load_new(10 * RUN.xyz, dimensions=[40, 43, 46, *SLANTED])
    with MDAnalysis.Writer(str(tmp_path / "x.h5md"), RUN.n_atoms, timeunit="ps", lengthunit="nm") as writer:
        for _ in universe.trajectory:
            writer.write(universe)
    assert_read(tmp_path / "x.h5md")


@pytest.mark.parametrize("name", ["x.mdcrd", "x.crd", "x.trj"])
def test_amber_text_takes_its_box_angles_from_the_topology(tmp_path, name):
    stored = broken(polyalanine(), 4, OCTAHEDRON)
    with mdtraj.formats.MDCRDTrajectoryFile(str(tmp_path / name), mode="w") as file:
        file.write(10 * stored.xyz, 10 * stored.unitcell_lengths)
    assert_shape(tmp_path / name, write.prmtop(tmp_path / "system.top", RUN.topology, OCTAHEDRON[0]))
    with pytest.raises(ks.InputError, match="no box angles"):
        assert_shape(tmp_path / name, write.prmtop(tmp_path / "system.top", RUN.topology, 60))


@pytest.mark.parametrize("columns", ["x y z", "xs ys zs", "xsu ysu zsu"])
def test_lammps_dumps_in_a_slanted_box(tmp_path, columns):
    (a, _, _), (xy, b, _), (xz, yz, c) = box = 10 * RUN.unitcell_vectors[0].astype(float)
    bounds = [(min(0, xy, xz, xy + xz), a + max(0, xy, xz, xy + xz), xy), (min(0, yz), b + max(0, yz), xz), (0, c, yz)]
    lines = []
    for step, xyz in enumerate(10 * RUN.xyz):
        lines += ["ITEM: TIMESTEP", step, "ITEM: NUMBER OF ATOMS", len(xyz), "ITEM: BOX BOUNDS xy xz yz pp pp pp"]
        lines += [*(f"{low - 7} {high - 7} {tilt}" for low, high, tilt in bounds), f"ITEM: ATOMS id type {columns}"]
        rows = (xyz + 7) @ np.linalg.inv(box) if "s" in columns else xyz
        lines += [f"{number} 1 {x} {y} {z}" for number, (x, y, z) in enumerate(rows, 1)]
    (tmp_path / "dump.run").write_text("\n".join(map(str, lines)) + "\n")
    assert_read(tmp_path / "dump.run")


def test_the_lattice_of_extended_xyz(tmp_path):
    stored, lines = broken(RUN, 4, SLANTED), []
    for frame in stored:
        lines += [
            str(RUN.n_atoms),
            'Lattice="{}" pbc="T T T"'.format(" ".join(map(str, 10 * frame.unitcell_vectors.ravel()))),
        ]
        lines += [f"C {x} {y} {z}" for x, y, z in 10 * frame.xyz[0]]
    (tmp_path / "x.xyz").write_text("\n".join(lines) + "\n")
    assert_shape(tmp_path / "x.xyz")


@pytest.mark.parametrize("place", ["before", "within", "after", "loose"])
def test_pdb_cells_belong_to_their_models(tmp_path, place):
    run, lines = in_box(polyalanine(), np.linspace(4, 5, 6)[:, None]), []
    for frame, edge in enumerate(10 * run.unitcell_lengths[:, 0]):
        model = write.pdb_model(run, frame, first_serial=99_990)
        cell = (
            f"CRYST1 {edge} {edge} {edge} 90 90 90"
            if place == "loose"
            else "CRYST1" + f"{edge:9.3f}" * 3 + "  90.00" * 3
        )
        model.insert({"within": 1, "after": len(model)}.get(place, 0), cell)
        lines += model
    (tmp_path / "x.pdb").write_text("\n".join(lines) + "\nEND\n")
    assert_read(tmp_path / "x.pdb", run, top=None)


def test_pdb_alternate_locations_and_models_in_another_order(tmp_path):
    lines = []
    for line in (line for frame in range(6) for line in write.pdb_model(RUN, frame)):
        located = {"   3": "B", "   5": "BA"}.get(line[22:26], " ") if line.startswith("ATOM") else line[16:17] or [""]
        for count, letter in enumerate(located):
            lines.append(line[:16] + letter + line[17:46] + ("  99.000" if count else line[46:]))
    (tmp_path / "x.pdb").write_text("\n".join(lines) + "\n")
    assert_shape(tmp_path / "x.pdb", top=None)
    lines[-3], lines[-2] = lines[-2], lines[-3]
    (tmp_path / "x.pdb").write_text("\n".join(lines) + "\n")
    with pytest.raises(ks.InputError, match="frame 5: it lists other atoms"):
        assert_shape(tmp_path / "x.pdb", top=None)


@pytest.mark.parametrize(("ending", "pack"), [("gz", gzip.compress), ("bz2", bz2.compress), ("xz", lzma.compress)])
@pytest.mark.parametrize("form", ["xtc", "trr", "dcd", "nc", "pdb", "gro", "xyz"])
def test_compressed_trajectories_and_topologies(tmp_path, form, ending, pack):
    RUN.save(tmp_path / f"x.{form}")
    top = write.prmtop(tmp_path / "top.parm7", RUN.topology)
    for plain in (tmp_path / f"x.{form}", top):
        plain.with_name(f"{plain.name}.{ending}").write_bytes(pack(plain.read_bytes()))
        plain.unlink()
    assert_shape(tmp_path / f"x.{form}.{ending}", f"{top}.{ending}")
    assert len(list(tmp_path.iterdir())) == 2


def test_mol2_with_a_force_fields_types(tmp_path):
    lines = ["@<TRIPOS>MOLECULE", "x", "@<TRIPOS>ATOM"]
    for atom, (x, y, z) in zip(RUN.topology.atoms, 10 * RUN.xyz[0], strict=True):
        kind, number = {"N": "NA", "CA": "CA", "CB": "c3"}.get(atom.name, "C.2"), atom.residue.resSeq
        lines.append(f"{atom.index + 1} {atom.name} {x} {y} {z} {kind} {number} ALA{number} 0.0")
    lines += ["@<TRIPOS>BOND", *(f"1 {a.index + 1} {b.index + 1} am" for a, b in RUN.topology.bonds)]
    (tmp_path / "x.mol2").write_text("\n".join(lines))
    RUN.save(tmp_path / "x.trr")
    data = ks.open(tmp_path / "x.trr", features=["torsions", "rmsd"])
    np.testing.assert_allclose(data.load(), ks.open(RUN, features=["torsions", "rmsd"]).load(), atol=1e-5)


@pytest.mark.parametrize(("run", "top"), [("x.tng", "x.pdb"), ("x.gsd", "x.pdb"), ("x.trr", "x.tpr")])
def test_the_long_tail_names_its_format_and_the_extra(tmp_path, monkeypatch, run, top):
    monkeypatch.setitem(sys.modules, "MDAnalysis", None)
    RUN.save(tmp_path / "x.pdb"), RUN.save(tmp_path / "x.trr")
    odd = top if top.endswith("tpr") else run
    (tmp_path / odd).write_bytes(bytes(range(200)))
    with pytest.raises(ks.InputError, match=rf"{odd[2:].upper()} format.*koopstream\[formats\]"):
        ks.open(tmp_path / run, top=tmp_path / top, features="torsions")


def test_a_universe_a_group_and_a_topology_of_mdanalysis(tmp_path):
    stored = broken(RUN, 4, SLANTED)
    stored.save(tmp_path / "x.trr"), stored[0].save(tmp_path / "x.gro")
    universe = MDAnalysis.Universe(tmp_path / "x.gro", tmp_path / "x.trr")
    universe.trajectory[2]
    assert_shape(universe, top=None)
    assert_shape(tmp_path / "x.trr", top=universe)
    alphas = ks.open(universe.select_atoms("name CA"), features="distances", dt="auto")
    expected = ks.open(RUN, features=ks.features.Distances("name CA"))
    np.testing.assert_allclose(alphas.load(), expected.load(), atol=1e-5)
    assert (universe.trajectory.frame, alphas.dt, alphas.feature_names) == (2, 2, expected.feature_names)
    universe.atoms.write(tmp_path / "x.pqr")
    assert_shape(tmp_path / "x.trr", tmp_path / "x.pqr")
    with pytest.raises(ks.InputError, match="needs features="):
        ks.accumulate(universe, 1)


def test_a_psf_file_serves_as_the_topology(tmp_path):
    lines = ["PSF", "", f"{1:8d} !NTITLE", " REMARKS", "", f"{RUN.n_atoms:8d} !NATOM"]
    for atom in RUN.topology.atoms:
        names = f"A    {atom.residue.resSeq:<4d} {atom.residue.name:<4s} {atom.name:<4s} {atom.name:<4s}"
        lines.append(f"{atom.index + 1:8d} {names} {0:10.6f} {atom.element.mass:13.4f} {0:11d}")
    ends = [f"{atom.index + 1:8d}" for bond in RUN.topology.bonds for atom in bond]
    lines += ["", f"{len(ends) // 2:8d} !NBOND: bonds", *("".join(ends[at : at + 8]) for at in range(0, len(ends), 8))]
    (tmp_path / "top.psf").write_text("\n".join([*lines, "", f"{0:8d} !NTHETA", "", ""]))
    broken(polyalanine()).save(tmp_path / "run.dcd")
    found = ks.open(tmp_path / "run.dcd", top=tmp_path / "top.psf", features="distances")
    np.testing.assert_allclose(found.load()[0], DISTANCES, atol=1e-4)
