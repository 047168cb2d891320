"""The export for PLUMED: under a small interpreter, and under PLUMED itself where that is on the PATH."""

import itertools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from proteins import CUBE, SLANTED, STRAND, broken, polyalanine, shifted, zigzag
from twins import slow_process

import koopstream as ks
from koopstream import interop
from koopstream.features import Contacts, ResidueDistances

RUNS = slow_process([700, 600, 800, 500], 4)
BOXES = {"none": None, "cube": CUBE, "slanted": SLANTED}
FUNCTIONS = {
    "cos(0.0174532925199*x)": lambda x: np.cos(np.radians(x)),
    "sin(0.0174532925199*x)": lambda x: np.sin(np.radians(x)),
    "cos(x)": np.cos,
    "sin(x)": np.sin,
    "x": np.array,
}
NEIGHBOURS = np.array(list(itertools.product([-1, 0, 1], repeat=3)))
needs_plumed = pytest.mark.skipif(not shutil.which("plumed"), reason="plumed is not on the PATH")


def nearest(steps, box):
    """Return the shortest images of (frames, ..., 3) vectors."""
    if box is None:
        return steps
    images = (steps - np.rint(steps @ np.linalg.inv(box)) @ box)[..., None, :] + NEIGHBOURS @ box
    shortest = (images**2).sum(axis=-1).argmin(axis=-1)
    return np.take_along_axis(images, shortest[..., None, None], axis=-2)[..., 0, :]


def places(serials):
    return [int(serial) - 1 for serial in serials.split(",")]


def measure(action, keys, xyz, box):
    box = None if "NOPBC" in keys else box
    if action == "DISTANCES":
        assert set(keys) - {"NOPBC"} == {"GROUPA", "GROUPB", "LOWEST"}
        steps = xyz[:, places(keys["GROUPA"]), None] - xyz[:, None, places(keys["GROUPB"])]
        return np.linalg.norm(nearest(steps, box), axis=-1).min(axis=(1, 2))
    assert set(keys) - {"NOPBC"} == {"ATOMS"}
    steps = nearest(np.diff(xyz[:, places(keys["ATOMS"])], axis=1), box).transpose(1, 0, 2)
    assert len(steps) == {"DISTANCE": 1, "ANGLE": 2, "TORSION": 3}[action]
    units = steps / np.linalg.norm(steps, axis=2, keepdims=True)
    if action == "DISTANCE":
        return np.linalg.norm(steps[0], axis=1)
    if action == "ANGLE":
        return np.arccos(-(units[0] * units[1]).sum(axis=1))
    first, second = np.cross(units[0], units[1]), np.cross(units[1], units[2])
    return np.arctan2((np.cross(first, second) * units[1]).sum(axis=1), (first * second).sum(axis=1))


def interpret(script, xyz=(), box=None, known=None, periodic=()):
    """Evaluate the few PLUMED actions that we write, as its manual defines them, with no code of koopstream's."""
    xyz, values, periodic = np.array(xyz, float), dict(known or {}), set(periodic)
    for line in filter(None, (line.partition("#")[0].strip() for line in script.splitlines())):
        if line.startswith("WHOLEMOLECULES"):
            for entity in line.split()[1:]:
                for before, atom in itertools.pairwise(places(entity.partition("=")[2])):
                    xyz[:, atom] = xyz[:, before] + nearest(xyz[:, atom] - xyz[:, before], box)
            continue
        label, action, *words = line.replace(":", " ", 1).split()
        keys = dict(word.partition("=")[::2] for word in words)
        assert label not in values and "." not in label
        if action == "CUSTOM":
            assert keys["PERIODIC"] == "NO"
            if keys["FUNC"].startswith("1-step(x-"):
                values[label] = 1 - np.heaviside(values[keys["ARG"]] - float(keys["FUNC"][9:-1]), 1)
            else:
                values[label] = FUNCTIONS[keys["FUNC"]](values[keys["ARG"]])
        elif action == "COMBINE":
            assert keys["PERIODIC"] == "NO"
            values[label] = 0
            for name, factor, origin in zip(
                *(keys[key].split(",") for key in ("ARG", "COEFFICIENTS", "PARAMETERS")), strict=True
            ):
                difference = values[name] - float(origin)
                values[label] += float(factor) * (
                    (difference + np.pi) % (2 * np.pi) - np.pi if name in periodic else difference
                )
        else:
            values[f"{label}.lowest" if "LOWEST" in keys else label] = measure(action, keys, xyz, box)
            if action == "TORSION":
                periodic.add(label)
    return values


def drive(script, xyz, box, *options):
    """Run `plumed driver` in the current folder, and return the first mode."""
    cell = " ".join(map(str, np.zeros(9) if box is None else box.ravel()))
    with open("run.xyz", "w") as file:
        for frame in xyz:
            np.savetxt(file, frame, "X %.10f %.10f %.10f", header=f"{len(frame)}\n{cell}", comments="")
    Path("plumed.dat").write_text(script + "PRINT ARG=mode1 FILE=COLVAR FMT=%.10f\n")
    done = subprocess.run(["plumed", "--no-mpi", "driver", "--ixyz", "run.xyz", *options], capture_output=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    return {"mode1": np.loadtxt("COLVAR", ndmin=2)[:, 1]}


def complex_in(angles, n_frames=150):
    """Return a strand longer than half the box, a helix and a ligand that goes everywhere; and the box."""
    ligand = zigzag([("LIG", ["C1", "C2", "C3", "O1"])], n_frames, first=30)
    ligand = shifted(ligand, np.random.default_rng(0).uniform(-3, 3, (n_frames, 1, 3)))
    helix = shifted(polyalanine(3, n_frames, seed=1, first=20), [0, 0, 1.1])
    run = ligand.stack(polyalanine(10, n_frames, STRAND)).stack(helix)
    if angles is None:
        return run, None
    run = broken(run, 4, angles)
    return run, run[0].unitcell_vectors[0].astype(float)


def fitted(run, **options):
    """Return the data, a dense model whose loadings do not blow up the rounding of float32, and a sparse one."""
    data = ks.open(run, **options)
    moments = ks.accumulate(data, 1, symmetric=True)
    return data, ks.tica(moments, shrinkage=0.01), ks.sparse_tica(moments, n_nonzero=3)


@pytest.fixture(params=[interpret, pytest.param(drive, marks=needs_plumed)])
def evaluate(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return request.param


@pytest.mark.parametrize("angles", BOXES.values(), ids=BOXES)
def test_residue_distances_equal_the_projection(evaluate, angles):
    run, box = complex_in(angles)
    features = [ResidueDistances(separation=6), ResidueDistances("name CA", "resname LIG"), "torsions"]
    data, *models = fitted(run, features=features, select="not (resSeq 5 or resSeq 21 and name CB)")
    for model in models:
        found = evaluate(interop.to_plumed(model, data), run.xyz, box)["mode1"]
        np.testing.assert_allclose(found, model.transform(data, 1)[0][:, 0], atol=1e-4)


def test_contacts_are_exact_and_give_no_force(evaluate):
    run, box = complex_in(SLANTED)
    data, model, _ = fitted(run, features=[Contacts(cutoff=0.9), Contacts("name CA", "name O1", cutoff=1.5)])
    with pytest.warns(ks.DataWarning, match="no force"):
        script = interop.to_plumed(model, data)
    np.testing.assert_allclose(evaluate(script, run.xyz, box)["mode1"], model.transform(data, 1)[0][:, 0], atol=1e-6)


def test_a_model_of_data_without_a_box_holds_in_one(evaluate):
    (whole, _), (run, box) = complex_in(None), complex_in(SLANTED)
    data, model, _ = fitted(whole, features="residue-distances", select="resSeq 1 to 10")
    found = evaluate(interop.to_plumed(model, data), run.xyz, box)["mode1"]
    np.testing.assert_allclose(found, model.transform(data, 1)[0][:, 0], atol=1e-4)


@needs_plumed
def test_a_bias_pulls_along_the_gradient(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run, box = complex_in(SLANTED)
    data, model, _ = fitted(run, features=[ResidueDistances(separation=6), ResidueDistances("protein", "resname LIG")])
    script, frame = interop.to_plumed(model, data), run.xyz[0].astype(float)
    drive(script + "BIASVALUE ARG=mode1\n", [frame], box, "--dump-forces", "forces", "--dump-forces-fmt", "%.10f")
    nudges = 1e-6 * np.eye(frame.size).reshape(-1, *frame.shape)
    ahead, behind = (interpret(script, frame + sign * nudges, box)["mode1"] for sign in (1, -1))
    forces = np.loadtxt("forces", skiprows=2, usecols=(1, 2, 3))
    np.testing.assert_allclose(forces.ravel(), (behind - ahead) / 2e-6, atol=1e-5)


def test_a_direct_distance_across_molecules_does_not_go_with_a_box():
    feature = ResidueDistances("protein", "resname LIG", periodic=False)
    data, model, _ = fitted(complex_in(CUBE)[0], features=feature)
    with pytest.raises(ks.InputError, match="no bonds connect"):
        interop.to_plumed(model, data)
    run, _ = complex_in(None)
    data, model, _ = fitted(run, features=feature)
    with pytest.warns(ks.DataWarning, match="no bonds connect"):
        script = interop.to_plumed(model, data)
    np.testing.assert_allclose(interpret(script, run.xyz)["mode1"], model.transform(data, 1)[0][:, 0], atol=1e-4)


def test_a_plumed_export_equals_the_projection(real_data, alanine):
    features = ["torsions", "distances", "angles", ks.features.Torsions("psi", trig=False)]
    data = ks.open(real_data / "alanine", select="not element H", features=features)
    moments = ks.accumulate(data, 10, symmetric=True)
    for model in (ks.tica(moments), ks.sparse_tica(moments, n_nonzero=3, dim=2), ks.tica(moments.select(["*psi*"]))):
        values = interpret(interop.to_plumed(model, data, 2), alanine[3].xyz)
        np.testing.assert_allclose(
            np.column_stack([values["mode1"], values["mode2"]]), model.transform(data, 2)[3], atol=1e-4
        )


def test_a_plumed_export_of_colvar_columns(real_data):
    data = ks.open(real_data / "plumed" / "opes.COLVAR", columns=["phi", "psi", "d_2_1?"])
    model, frames = ks.tica(ks.accumulate(data, 1)), data.load()[0]
    values = interpret(
        interop.to_plumed(model, data, label="cv"),
        known=zip(data.feature_names, frames.T, strict=True),
        periodic=["phi", "psi"],
    )
    np.testing.assert_allclose(values["cv1"], model.transform(data, 1)[0][:, 0], atol=1e-8)


def test_what_plumed_cannot_compute_is_refused(tmp_path):
    np.savetxt(tmp_path / "x.csv", RUNS[0][:, :2], delimiter=",", header="a,b FILE=x", comments="")
    for data in (ks.open(tmp_path / "x.csv"), ks.open(RUNS)):
        with pytest.raises(ks.InputError, match="cannot be written for PLUMED"):
            interop.to_plumed(ks.tica(ks.accumulate(data, 1)), data)


def test_the_cosine_and_sine_of_a_column_in_degrees(tmp_path):
    frames = RUNS[0][:, :2] * [50, 1]
    np.savetxt(tmp_path / "x.csv", frames, delimiter=",", header="psi,d", comments="")
    data = ks.open(tmp_path / "x.csv", trig={"psi": 360})
    model = ks.tica(ks.accumulate(data, 1))
    values = interpret(interop.to_plumed(model, data), known=zip(["psi", "d"], frames.T, strict=True))
    np.testing.assert_allclose(values["mode1"], model.transform(data, 1)[0][:, 0], atol=1e-5)
