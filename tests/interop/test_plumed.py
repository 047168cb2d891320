"""The export for PLUMED."""

import numpy as np
import pytest
from twins import slow_process

import koopstream as ks
from koopstream import interop

RUNS = slow_process([700, 600, 800, 500], 4)


def interpret(script, xyz=None, known=None, periodic=()):
    """Evaluate the few PLUMED actions that we write, as its manual defines them, with no code of koopstream's."""
    values, periodic = dict(known or {}), set(periodic)
    for line in filter(None, (line.partition("#")[0].strip() for line in script.splitlines())):
        label, action, *words = line.replace(":", " ", 1).split()
        keys = dict(word.partition("=")[::2] for word in words)
        assert label not in values and "." not in label
        if "ATOMS" in keys:
            assert set(keys) <= {"ATOMS", "NOPBC"}
            steps = np.diff(
                xyz[:, [int(atom) - 1 for atom in keys["ATOMS"].split(",")]].astype(float), axis=1
            ).transpose(1, 0, 2)
            units = steps / np.linalg.norm(steps, axis=2, keepdims=True)
        if action == "DISTANCE":
            values[label] = np.linalg.norm(steps[0], axis=1)
        elif action == "ANGLE":
            values[label] = np.arccos(-(units[0] * units[1]).sum(axis=1))
        elif action == "TORSION":
            first, second = np.cross(units[0], units[1]), np.cross(units[1], units[2])
            values[label] = np.arctan2((np.cross(first, second) * units[1]).sum(axis=1), (first * second).sum(axis=1))
            periodic.add(label)
        elif action == "CUSTOM":
            assert keys["PERIODIC"] == "NO"
            values[label] = {"cos(x)": np.cos, "sin(x)": np.sin, "x": np.array}[keys["FUNC"]](values[keys["ARG"]])
        else:
            assert (action, keys["PERIODIC"]) == ("COMBINE", "NO")
            values[label] = 0
            for name, factor, origin in zip(
                *(keys[key].split(",") for key in ("ARG", "COEFFICIENTS", "PARAMETERS")), strict=True
            ):
                difference = values[name] - float(origin)
                values[label] += float(factor) * (
                    (difference + np.pi) % (2 * np.pi) - np.pi if name in periodic else difference
                )
    return values


def test_a_plumed_export_equals_the_projection(real_data, alanine):
    features = ["torsions", "distances", "angles", ks.features.Torsions("psi", trig=False)]
    data = ks.open(real_data / "alanine", select="not element H", features=features)
    with pytest.warns(ks.DataWarning, match="used raw"):
        moments = ks.accumulate(data, 10, symmetric=True)
    for model in (ks.tica(moments), ks.sparse_tica(moments, n_nonzero=3, dim=2), ks.tica(moments.select(["*psi*"]))):
        values = interpret(interop.to_plumed(model, data, 2), alanine[3].xyz)
        np.testing.assert_allclose(
            np.column_stack([values["mode1"], values["mode2"]]), model.transform(data, 2)[3], atol=1e-4
        )


def test_a_plumed_export_of_colvar_columns(real_data):
    data = ks.open(real_data / "plumed" / "opes.COLVAR", columns=["phi", "psi", "d_2_1?"])
    with pytest.warns(ks.DataWarning, match="used raw"):
        model, frames = ks.tica(ks.accumulate(data, 1)), data.load()[0]
    values = interpret(
        interop.to_plumed(model, data, label="cv"),
        known=zip(data.feature_names, frames.T, strict=True),
        periodic=["phi", "psi"],
    )
    np.testing.assert_allclose(values["cv1"], model.transform(frames, 1)[:, 0], atol=1e-8)


def test_what_plumed_cannot_compute_is_refused(tmp_path):
    np.savetxt(tmp_path / "x.csv", RUNS[0][:, :2], delimiter=",", header="a,b FILE=x", comments="")
    for data in (ks.open(tmp_path / "x.csv"), ks.open(RUNS)):
        with pytest.raises(ks.InputError, match="cannot be written for PLUMED"):
            interop.to_plumed(ks.tica(ks.accumulate(data, 1)), data)
