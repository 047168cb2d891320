"""XYZ files and LAMMPS dumps as programs write them, and parts that have steps but no times."""

import h5py
import md_writers
import mdtraj
import numpy as np
import pytest
from proteins import in_box, polyalanine

import koopstream as ks

RUN = polyalanine(2, 31)


def coordinates(source, **options):
    data = ks.open(source, top=RUN.topology, features=lambda frames: frames.xyz, whole=False, **options)
    return [run.reshape(len(run), -1, 3) for run in data.load()]


def dump(path, frames, columns="id type x y z", first_id=1, before=""):
    with open(path, "w") as file:
        for frame in frames:
            print(f"{before}ITEM: TIMESTEP\n{500 * frame}\nITEM: NUMBER OF ATOMS\n{RUN.n_atoms}", file=file)
            print("ITEM: BOX BOUNDS pp pp pp\n" + "0 90\n" * 3 + f"ITEM: ATOMS {columns}", file=file)
            for atom in np.random.default_rng(frame).permutation(RUN.n_atoms):
                fields = dict(zip("xyz", 10 * RUN.xyz[frame, atom], strict=True), id=first_id + 2 * atom, element="C")
                print(*(fields.get(column, 1) for column in columns.split()), file=file)
    return path


def dcd(path, frames):
    return md_writers.dcd(path.with_suffix(".dcd"), RUN.xyz[frames], steps=(500 * frames[0], 500))


@pytest.mark.parametrize(
    "options",
    [{"first_id": 301}, {"columns": "element x y z vx id"}, {"before": "ITEM: UNITS\nreal\nITEM: TIME\n0.5\n"}],
)
def test_dumps(tmp_path, options):
    np.testing.assert_allclose(coordinates(dump(tmp_path / "a.dump", range(3), **options))[0], RUN.xyz[:3], atol=1e-5)


@pytest.mark.parametrize(
    ("title", "form", "end"),
    [
        ("", "C {} {} {}", "\n\n"),
        ("i = 1", " 6\t{}\t{}\t{} 0.1 0.2 0.3", ""),
        ("Properties=id:I:1:species:S:1:pos:R:3", "7 C {} {} {}", "\r\n"),
    ],
)
def test_xyz_files(tmp_path, title, form, end):
    frames = [
        "\n".join([f" {RUN.n_atoms}", title, *(form.format(*place) for place in xyz)]) for xyz in 10 * RUN.xyz[:3]
    ]
    (tmp_path / "a.xyz").write_text("\n".join(frames) + end)
    np.testing.assert_allclose(coordinates(tmp_path / "a.xyz")[0], RUN.xyz[:3], atol=1e-5)


@pytest.mark.parametrize("ending", [".xyz", ".lammpstrj"])
def test_a_frame_that_a_crash_cut_is_left_out(tmp_path, ending):
    in_box(RUN[:3]).save(path := tmp_path / f"a{ending}")
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.warns(ks.DataWarning, match="cut short"):
        assert len(coordinates(path)[0]) == 2


@pytest.mark.parametrize("write", [dump, dcd])
def test_parts_meet_by_their_steps(tmp_path, write):
    first = write(tmp_path / "1.dump", range(21))
    (joined,) = coordinates([[first, write(tmp_path / "2.dump", range(15, 31))]])
    np.testing.assert_allclose(joined, RUN.xyz, atol=1e-5)
    with pytest.warns(ks.DataWarning, match="jumps"):
        assert list(map(len, coordinates([[first, write(tmp_path / "2.dump", range(25, 31))]]))) == [21, 6]
    assert len(coordinates([[first, write(tmp_path / "2.dump", range(21, 31))]])[0]) == 31


def test_h5md_without_units(tmp_path):
    with h5py.File(tmp_path / "a.h5md", "w") as file:
        file.create_group("h5md")
        file["particles/all/position/value"] = 10 * RUN.xyz
    np.testing.assert_allclose(coordinates(tmp_path / "a.h5md", length_unit="angstrom")[0], RUN.xyz, atol=1e-5)
    with pytest.raises(ks.InputError, match="length_unit="):
        coordinates(tmp_path / "a.h5md")


def test_h5md_with_a_fixed_step_beside_listed_ones(tmp_path):
    with h5py.File(tmp_path / "a.h5md", "w") as file:
        file.create_group("h5md")
        file["particles/all/position/value"], file["particles/all/position/step"] = RUN.xyz, 10
        file["particles/all/box/edges/value"] = np.full((len(RUN), 3), 9.0)
        file["particles/all/box/edges/step"] = 10 * np.arange(len(RUN))
        file["particles/all/box"].attrs["boundary"] = [b"periodic"] * 3
    np.testing.assert_allclose(coordinates(tmp_path / "a.h5md", length_unit="nm")[0], RUN.xyz, atol=1e-5)


def pair(path, title):
    """Return the distances of two atoms, at x = 1 and 19 Å."""
    path.write_text(2 * f"2\n{title}\nC 1 0 0\nC 19 0 0\n")
    top = mdtraj.Topology()
    for residue in (top.add_residue("X", top.add_chain()) for _ in range(2)):
        top.add_atom("C", mdtraj.element.carbon, residue)
    return ks.open(path, top=top, features=ks.features.Distances(atoms=[[0, 1]]), whole=False).load()[0][:, 0]


@pytest.mark.parametrize(
    ("title", "distance"),
    [
        ('Lattice = "20 0 0 0 20 0 0 0 20"', 0.2),
        ("Lattice=[[20,0,0], [0,2e1,0], [0,0,20]] pbc=[T, T, T]", 0.2),
        ("Lattice={20 0 0 0 20 0 0 0 20}", 0.2),
        ('Lattice="20 0 0 0 20 0 0 0 20" pbc=[F, F, F]', 1.8),
        ("positions{angstrom}", 1.8),
    ],
)
def test_every_spelling_of_a_lattice(tmp_path, title, distance):
    assert pair(tmp_path / "a.xyz", title) == pytest.approx(distance, abs=1e-5)


def test_other_units_than_angstrom_are_refused(tmp_path):
    with pytest.raises(ks.InputError, match="atomic_unit"):
        pair(tmp_path / "a.xyz", "# Step: 0 positions{atomic_unit}")


@pytest.mark.parametrize("ending", [".xyz", ".lammpstrj"])
def test_a_frame_that_ends_within_its_last_number_is_left_out(tmp_path, ending):
    in_box(RUN[:3]).save(path := tmp_path / f"a{ending}")
    path.write_bytes(path.read_bytes().rstrip()[:-2])
    with pytest.warns(ks.DataWarning):
        assert len(coordinates(path)[0]) == 2


@pytest.mark.parametrize("steps", [[(2146550000, 50000), (42941, 1)], [(51000, 1000), (1000, 1000)]])
def test_parts_whose_count_of_steps_began_again_are_joined(tmp_path, steps):
    parts = [md_writers.dcd(tmp_path / f"{k}.dcd", RUN.xyz[10 * k : 10 * k + 10], steps=steps[k]) for k in range(2)]
    assert len(coordinates([parts])[0]) == 20
