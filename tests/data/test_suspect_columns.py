"""Tables, data frames and labels as users hold them: a right number, or one warning with the cure."""

import itertools
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from proteins import polyalanine
from twins import slow_process

import koopstream as ks

SERIES = (lambda x: x / x.std())(slow_process([6000], 1)[0][:, 0]).round(5)
STEPS = np.arange(len(SERIES))
LABELS = np.random.default_rng(0).integers(0, 3, (4, 90))


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def slowest(data, estimator=ks.tica):
    return estimator(ks.accumulate(data, 1)).timescales[0]


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(warning.message) for warning in caught if warning.category is ks.DataWarning]


def colvar(path, spacing=1.0, sets=(), **columns):
    header = "\n".join(["! FIELDS time " + " ".join(columns), *(f"! SET {line}" for line in sets)])
    np.savetxt(path, np.column_stack([spacing * STEPS, *columns.values()]), "%.5f", header=header, comments="#")
    return path


TABLE = pd.DataFrame({"d": SERIES, "e": SERIES[::-1]})
FRAMES = {
    "time": TABLE.assign(**{"Time (ps)": 2.0 * STEPS}),
    "time as the index": TABLE.set_axis(pd.Index(0.5 * STEPS, name="time")),
    "saved indices": pd.concat([pd.DataFrame({"Unnamed: 0.1": STEPS, "Unnamed: 0": STEPS}), TABLE], axis=1),
    "reset twice": TABLE.reset_index().reset_index(),
    "booleans": TABLE.assign(contact=SERIES > 0),
    "missing": TABLE.assign(count=pd.array([None, *STEPS[1:] % 3], "Int64")),
    "text": TABLE.assign(run="first"),
    "two runs": pd.concat([TABLE, TABLE + 1]),
    "rows left out": TABLE.drop(range(100, 200)),
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_data_frame_is_its_csv_file(frame):
    frame.to_csv("x.csv")
    found = []
    said = [warnings_of(lambda given=given: found.append(ks.open(given))) for given in (frame, "x.csv")]
    assert [text.replace("array 0", "x.csv") for text in said[0]] == said[1]
    assert found[0].feature_names == found[1].feature_names and found[0].feature_names[:2] == ["d", "e"]
    assert found[0].lengths == found[1].lengths
    np.testing.assert_allclose(np.concatenate(found[0].load()), np.concatenate(found[1].load()))


def test_a_data_frame_has_its_clock_and_its_own_type():
    data = ks.open(FRAMES["time"].astype("f4"), dt="auto")
    assert (data.dt, data.unit, data[0][:].dtype) == (2, "ps", "f4")
    assert slowest(TABLE["d"]) == slowest(SERIES)


def test_runs_of_unequal_spacing():
    files = [
        colvar(f"{name}.colvar", spacing, d=SERIES * k)
        for k, (name, spacing) in enumerate(zip("abc", (1, 1, 5), strict=True), 1)
    ]
    ks.open(files[:2]), ks.open(files, ignore_time=True)
    for dt in (None, 1):
        (said,) = warnings_of(lambda dt=dt: ks.accumulate(ks.open(files, dt=dt), 1))
        assert "1 apart in a.colvar and 5 in c.colvar" in said and "stride=" in said
    assert ks.open([ks.open(files[0], stride=5, dt="auto"), ks.open(files[2], dt="auto")]).dt == 5
    slower = polyalanine(seed=1)
    slower.time *= 3
    assert len(warnings_of(lambda: ks.open([polyalanine(), slower], features="torsions"))) == 1


@pytest.mark.parametrize(
    ("low", "high", "period"), [("-pi", "pi", 2 * np.pi), ("0", "2*pi", 2 * np.pi), ("0", "7.5", 7.5)]
)
def test_periodic_columns_and_their_cure(cli, low, high, period):
    angle = 0.3 * SERIES + (np.pi if low == "-pi" else 0)
    wrapped = (angle - np.pi * (low == "-pi")) % period - np.pi * (low == "-pi")
    path = colvar("COLVAR", phi=wrapped, d=SERIES[::-1], sets=[f"min_phi {low}", f"max_phi {high}"])
    ks.featurize(path, "stored.h5")
    for data in (path, "stored.h5", ks.open(path, stride=2).delay(1), list(ks.open(path))):
        (said,) = warnings_of(lambda data=data: slowest(data))
        assert "phi: periodic" in said and "trig=True" in said
    cured, turns = ks.open(path, trig=True), 2 * np.pi * wrapped / period
    assert cured.feature_names == ["cos phi", "sin phi", "d"]
    np.testing.assert_allclose(cured[0][:, :2], np.c_[np.cos(turns), np.sin(turns)], atol=1e-4)
    assert slowest(ks.open(cured, columns="* phi")) == pytest.approx(slowest(SERIES), rel=0.05)
    slowest(ks.open(path, columns="d")), slowest(ks.open(path, columns="phi").map(np.sin))
    assert "--trig auto" in cli("accumulate", path, "--lags", 1, "-o", "a.h5").stderr
    assert not cli("accumulate", path, "--trig", "auto", "--lags", 1, "-o", "b.h5").stderr


def test_raw_torsions_are_periodic_too():
    data = ks.open(polyalanine(3, 99), features=ks.features.Torsions(trig=False))
    assert "trig=True" in warnings_of(lambda: ks.accumulate(data, 1))[0]
    np.testing.assert_allclose(
        ks.open(data, trig=True).load(), ks.open(polyalanine(3, 99), features="torsions").load(), atol=1e-6
    )


def test_angles_in_degrees(cli):
    path = colvar("angles.dat", psi=(30 * SERIES) % 360 - 180)
    (said,) = warnings_of(lambda: slowest(path))
    assert "degrees" in said and "trig={'psi': 360}" in said
    assert "--trig psi:360" in cli("accumulate", path, "--lags", 1, "-o", "a.h5").stderr
    assert not cli("accumulate", path, "--trig", "psi:360", "--lags", 1, "-o", "b.h5").stderr
    for wrong in (lambda: ks.open(path, trig="psi"), lambda: ks.open(path).map(ks.basis.VonMises(6))):
        (said,) = warnings_of(lambda wrong=wrong: slowest(wrong()))
        assert "look like degrees" in said
    for right in (ks.open(path, trig={"psi": 360}), ks.open(path).map(ks.basis.VonMises(6, period=360))):
        assert slowest(right) == pytest.approx(slowest(SERIES), rel=0.1)
    with pytest.raises(ks.InputError, match="No column is marked"):
        ks.open(path, trig=True)


@pytest.mark.parametrize("name", ["metad.bias", "metad.rbias", "opes.rct", "opes.neff", "uwall.force2", "@5.bias"])
def test_a_bias_is_no_feature(name):
    path = colvar("COLVAR", d=SERIES, **{name: SERIES[::-1]}, biased_distance=SERIES**2)
    for action in (lambda: slowest(path), lambda: ks.basis.KMeans(3).fit(path)):
        (said,) = [text for text in warnings_of(action) if "not how they move" not in text]
        assert f"is {name}, which" in said and "columns=" in said
    ks.accumulate(ks.open(path, columns=["d", "biased_distance"]), 1), ks.bias_weights(path, name, kT=1)


@pytest.mark.parametrize("estimator", [ks.tica, ks.koopman, ks.vamp, ks.ivac, lambda m: ks.sparse_tica(m, rho=0)])
def test_a_timescale_longer_than_the_data(estimator):
    (said,) = warnings_of(lambda: slowest([SERIES[:500], SERIES[500:1000] + 90], estimator))
    assert "longer than all the data (1e+03)" in said or "infinite" in said


def test_the_sign_of_a_mode_does_not_depend_on_rounding():
    for seed in range(12):
        x = slow_process([3000], 2, seed)[0]
        frames = np.c_[x[:, 0], -x[:, 0], 100 * x[:, 1]]
        fits = (ks.tica(ks.accumulate(frames, 1, memory=memory)) for memory in ("20kB", "50kB", "1GB"))
        assert all(model.eigenvectors[0, 0] > 0 for model in fits)


def counted(runs):
    counts = np.zeros((3, 3))
    for first, second in (pair for run in runs for pair in itertools.pairwise(run)):
        counts[first, second] += first >= 0 and second >= 0
    return counts


@pytest.mark.parametrize("kind", ["array", "list", "npy", "npz", "h5", "chunked", "zarr"])
def test_a_row_of_labels_for_each_run_padded_with_minus_one(kind):
    padded = np.where(np.arange(90) < np.c_[[90, 40, 77, 9]], LABELS, -1)
    (
        np.save("x.npy", padded),
        np.savez_compressed("x.npz", padded),
        zarr.create_array("x.zarr", data=padded, chunks=(3, 50)),
    )
    for name, chunks in (("x.h5", None), ("chunked.h5", (3, 50))):
        with h5py.File(name, "w") as file:
            file.create_dataset("labels", data=padded, chunks=chunks)
    data = ks.open(
        {"array": padded, "list": [padded], "chunked": "chunked.h5"}.get(kind, f"x.{kind}"), layout="trajectories"
    )
    with pytest.raises(ks.InputError, match="is -1, for a frame in no state. Pass skip_nonfinite"):
        ks.count(data, None, 1)
    with pytest.warns(ks.DataWarning, match="dropped 144 pairs"):
        counts = ks.count(data, None, 1, skip_nonfinite=True, memory="3kB")
    np.testing.assert_array_equal(counts[1].toarray(), counted(padded))


def test_other_ways_to_hold_labels():
    ragged = [LABELS[0], LABELS[1, :50]]
    for given in ([run.tolist() for run in ragged], np.array(ragged, object)):
        np.testing.assert_array_equal(ks.count(given, None, 1)[1].toarray(), counted(ragged))
    np.testing.assert_array_equal(ks.count(list(np.ones((4, 90, 2))), LABELS, 1)[1].toarray(), counted(LABELS))
    with pytest.raises(ks.InputError, match="layout='trajectories'"):
        ks.count(LABELS, None, 1)
    assert ks.open(LABELS.astype(float), layout="trajectories").lengths == ks.open(LABELS).lengths == [4]


def test_plumeds_own_files_are_no_runs(tmp_path):
    colvar("COLVAR", d=SERIES)
    (tmp_path / "plumed.dat").write_text("# a comment\nd: DISTANCE ATOMS=1,2\nPRINT ARG=d FILE=COLVAR\n")
    assert ks.open(".").names == ["./COLVAR"]
    (tmp_path / "energy.xvg").write_text("0 1\n1 2\n")
    with pytest.raises(ks.InputError, match="several kinds") as refusal:
        ks.open(".")
    assert ks.open(str(refusal.value).split("'")[1]).names == ["./COLVAR"]


def test_time_lagged_copies_are_not_two_runs():
    ks.open((SERIES[:3000], SERIES[3000:]))
    for given in ((SERIES[:-7], SERIES[7:]), [(SERIES[:-7], SERIES[7:])]):
        (said,) = warnings_of(lambda given=given: ks.open(given))
        assert "lags=7" in said


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ('#"Step"', "steps"),
        ("#Frame", "frames"),
        ("Frame #", "frames"),
        ("# time", None),
        (" time", None),
        ("t_ps", "ps"),
        ("time_in_ns", "ns"),
        ("Time (picoseconds)", "ps"),
        ("Time (microseconds)", "us"),
        ("Time [tau]", "tau"),
        ("time (a.u.)", "a.u."),
    ],
)
def test_other_spellings_of_a_time_column(name, unit):
    table = pd.DataFrame({name: 5 * STEPS, "d": SERIES})
    table.to_csv("table.csv", index=False)
    for source in (table, "table.csv"):
        data = ks.open(source, dt="auto")
        assert (list(data.feature_names), data.dt, data.unit) == (["d"], 5, unit)


@pytest.mark.parametrize("name", ["t_loop", "step (nm)", "time_bound", "t1"])
def test_names_that_only_resemble_a_time(name):
    assert list(ks.open(pd.DataFrame({name: SERIES, "d": SERIES})).feature_names) == [name, "d"]


@pytest.mark.parametrize(("keys", "names"), [([0, 1], None), (["a", "b"], None), ([0, 1], ["run", None])])
def test_runs_that_were_joined_under_keys_are_parted_again(keys, names):
    table = pd.concat([TABLE, TABLE], keys=keys, names=names)
    table.to_csv("table.csv")
    for source in (table,) if names else (table, "table.csv"):
        with pytest.warns(ks.DataWarning, match="2 trajectories"):
            runs = ks.open(source).load()
        np.testing.assert_allclose(list(runs), [TABLE, TABLE])


@pytest.mark.parametrize("name", ["phi_lysine", "chi_cytosine", "glycosidic torsion"])
def test_a_name_may_hold_the_letters_of_sin_or_cos(name):
    table = pd.DataFrame({name: (SERIES + 2 * np.pi) % (2 * np.pi) - np.pi})
    (message,) = warnings_of(lambda: slowest(table))
    assert "raw angles in radians" in message


@pytest.mark.parametrize("name", ["nstep", "NSTEP", "nsteps", "iteration", "Iteration"])
def test_a_count_of_steps_or_iterations_is_no_feature(name):
    table = pd.DataFrame({name: 10 * STEPS, "x": SERIES})
    table.to_csv("run.csv", index=False)
    for given in (table, "run.csv"):
        np.testing.assert_array_equal(ks.open(given).load()[0], SERIES[:, None])


@pytest.mark.parametrize("place", ["column", "index", "unnamed index"])
def test_a_jump_in_a_time_of_timedeltas_is_seen(place):
    def table(steps):
        frame = pd.DataFrame({"time": pd.to_timedelta(2 * steps, unit="us"), "x": SERIES})
        return frame if place == "column" else frame.set_index("time").rename_axis("time" if place == "index" else None)

    with pytest.warns(ks.DataWarning, match="jumps"):
        assert list(ks.open(table(STEPS + 50 * (STEPS >= 1000))).lengths) == [1000, 5000]
    data = ks.open(table(STEPS), dt="auto")
    assert (data.dt, data.unit) == (2000, "ns")
