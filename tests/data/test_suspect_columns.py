"""Tables, data frames and labels as users hold them: a right number, or a refusal with the cure."""

import contextlib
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
    "text": TABLE.assign(note="first"),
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


@pytest.mark.parametrize(
    ("low", "high", "period"), [("-pi", "pi", 2 * np.pi), ("0", "2*pi", 2 * np.pi), ("0", "7.5", 7.5)]
)
def test_periodic_columns_and_their_cure(cli, low, high, period):
    angle = 0.3 * SERIES + (np.pi if low == "-pi" else 0)
    wrapped = (angle - np.pi * (low == "-pi")) % period - np.pi * (low == "-pi")
    path = colvar("COLVAR", phi=wrapped, d=SERIES[::-1], sets=[f"min_phi {low}", f"max_phi {high}"])
    ks.featurize(path, "stored.h5")
    right = slowest(ks.open(path, trig=True))
    assert [slowest(data) for data in (path, "stored.h5", list(ks.open(path)))] == pytest.approx([right] * 3)
    assert slowest(ks.open(path).delay(1)) == pytest.approx(slowest(ks.open(path, trig=True).delay(1)))
    assert slowest(ks.open(path, unchecked="columns")) == slowest(ks.open(ks.open(path).load(), unchecked="columns"))
    cured, turns = ks.open(path, trig=True), 2 * np.pi * wrapped / period
    assert cured.feature_names == ["cos phi", "sin phi", "d"]
    np.testing.assert_allclose(cured[0][:, :2], np.c_[np.cos(turns), np.sin(turns)], atol=1e-4)
    assert slowest(ks.open(cured, columns="* phi")) == pytest.approx(slowest(SERIES), rel=0.05)
    slowest(ks.open(path, columns="d")), slowest(ks.open(path, columns="phi").map(np.sin))
    assert not cli("accumulate", path, "--lags", 1, "-o", "a.h5").stderr
    assert list(ks.load("a.h5").feature_names) == cured.feature_names


def test_what_was_fitted_to_periodic_columns_takes_them_raw():
    phi = SERIES % (2 * np.pi) - np.pi
    raw = ks.open(colvar("COLVAR", phi=phi, d=SERIES[::-1], sets=["min_phi -pi", "max_phi pi"]))
    cured = ks.open(raw, trig=True)
    found = []
    for data in (raw, cured):
        moments = ks.accumulate(data, 1, reweight=True, folds=10)
        models = ks.tica(moments), ks.tica(moments.select(["* phi"]))
        mean = ks.average(data, raw, reweight=ks.equilibrium_weights(moments, 1))
        compressed = data.map(ks.compress(data, 1, dim=2))
        found.append([mean, compressed[0][:], *(model.transform(data)[0][:] for model in models)])
    for from_raw, from_cured in zip(*found, strict=True):
        np.testing.assert_allclose(from_raw, from_cured, atol=1e-9)
    weighted = ks.accumulate(raw, 1, weights=lambda frames: frames[:, 0] ** 2)  # a function sees the angle itself
    np.testing.assert_allclose(weighted[1].mean_0, ks.accumulate(cured, 1, weights=phi**2)[1].mean_0, atol=1e-5)


def test_periodic_columns_that_trig_does_not_name_are_still_periodic():
    path = colvar("COLVAR", a=SERIES, b=SERIES[::-1], sets=["min_b 0", "max_b 9"])
    assert list(ks.accumulate(ks.open(path, trig="a"), 1).feature_names) == ["cos a", "sin a", "cos b", "sin b"]


def test_a_store_of_raw_angles_resumes_only_as_that():
    path = colvar("COLVAR", phi=SERIES % (2 * np.pi) - np.pi, sets=["min_phi -pi", "max_phi pi"])
    first = ks.accumulate(ks.open(path, unchecked="columns"), 1, store="sums.h5")
    with pytest.raises(ks.InputError, match="differs in"):
        ks.accumulate(path, 1, store="sums.h5")
    assert ks.accumulate(ks.open(path, unchecked="columns"), 1, store="sums.h5")[1].cov_0t == first[1].cov_0t


def test_raw_torsions_are_periodic_too():
    data = ks.open(polyalanine(3, 99), features=ks.features.Torsions(trig=False))
    assert list(ks.accumulate(data, 1).feature_names) == ks.open(data, trig=True).feature_names
    np.testing.assert_allclose(
        ks.open(data, trig=True).load(), ks.open(polyalanine(3, 99), features="torsions").load(), atol=1e-6
    )


def test_angles_in_degrees(cli):
    path = colvar("angles.dat", psi=(30 * SERIES) % 360 - 180)
    with pytest.raises(ks.InputError, match="degrees.*trig={'psi': 360}"):
        slowest(path)
    assert not cli("accumulate", path, "--trig", "psi:360", "--lags", 1, "-o", "b.h5").stderr
    with pytest.raises(ks.InputError, match="look like degrees"):
        ks.open(path, trig="psi")
    assert ks.open(path, trig={"psi": 6.283185}).n_features == 2
    for right in (ks.open(path, trig={"psi": 360}), ks.open(path).map(ks.basis.VonMises(6, period=360))):
        assert slowest(right) == pytest.approx(slowest(SERIES), rel=0.1)
    with pytest.raises(ks.InputError, match="No column is marked"):
        ks.open(path, trig=True)


@pytest.mark.parametrize("name", ["metad.bias", "metad.rbias", "opes.rct", "opes.neff", "uwall.force2", "@5.bias"])
def test_a_bias_is_no_feature(name):
    path = colvar("COLVAR", d=SERIES, **{name: SERIES[::-1]}, biased_distance=SERIES**2)
    assert list(ks.accumulate(path, 1).feature_names) == ["d", "biased_distance"]
    assert name in ks.accumulate(ks.open(path, unchecked="columns"), 1).feature_names
    with pytest.raises(ks.InputError, match=f"is {name}, which.*columns="):
        ks.basis.KMeans(3).fit(path)
    ks.accumulate(ks.open(path, columns=["d", "biased_distance"]), 1), ks.bias_weights(path, name, kT=1)


@pytest.mark.parametrize("estimator", [ks.tica, ks.koopman, ks.vamp, ks.ivac, lambda m: ks.sparse_tica(m, rho=0)])
def test_a_timescale_longer_than_the_data(estimator):
    model = estimator(ks.accumulate([SERIES[:500], SERIES[500:1000] + 90], 1))
    assert np.isnan(model.timescales[0]) and model.fitted.timescales[0] > 1000 and "cross between" in repr(model)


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
        with pytest.raises(ks.InputError, match="lags=7"):
            ks.open(given)
        assert sum(ks.open(given, unchecked="copies").lengths) == 2 * (len(SERIES) - 7)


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
    for source in (table, "table.csv"):
        with contextlib.nullcontext() if names else pytest.warns(ks.DataWarning, match="2 trajectories"):
            runs = ks.open(source).load()
        np.testing.assert_allclose(list(runs), [TABLE, TABLE])


@pytest.mark.parametrize("name", ["phi_lysine", "chi_cytosine", "glycosidic torsion"])
def test_a_name_may_hold_the_letters_of_sin_or_cos(name):
    table = pd.DataFrame({name: (SERIES + 2 * np.pi) % (2 * np.pi) - np.pi})
    with pytest.raises(ks.InputError, match="raw angles in radians"):
        slowest(table)


@pytest.mark.parametrize("period", [2 * np.pi, 360])
def test_an_angle_without_a_name_is_told_by_its_jumps(period):
    angle = (0.05 * period * SERIES) % period - period / 2
    with pytest.raises(ks.InputError, match=f"trig={{'x0': {period:.7g}}}"):
        slowest(angle)
    assert slowest(ks.open(angle, trig={"x0": round(period, 6)})) == pytest.approx(slowest(SERIES), rel=0.1)
    assert slowest(ks.open(angle, unchecked="columns")) < 0.7 * slowest(SERIES)
    noise = np.random.default_rng(0).uniform(-period / 2, period / 2, 6000)  # it fills a turn too, and has no memory
    assert slowest(np.c_[SERIES, noise]) == pytest.approx(slowest(SERIES), rel=0.01)


@pytest.mark.parametrize("clocks", [[2.0 * STEPS], [STEPS / 3], [500 * STEPS, 0.2 * STEPS]])
def test_a_time_without_a_header_is_left_out_unless_it_is_chosen(clocks):
    np.savetxt("run.dat", np.column_stack([*clocks, SERIES]), "%.3f")
    data = ks.open("run.dat", dt=7)
    assert data.feature_names == [f"x{len(clocks)}"]
    np.testing.assert_allclose(data[0][:, 0], SERIES, atol=1e-3)
    np.testing.assert_array_equal(ks.open("run.dat", columns=len(clocks)).load(), data.load())
    np.testing.assert_array_equal(ks.open("run.dat", columns="*")[0], np.loadtxt("run.dat"))


def test_a_time_without_a_header_shows_where_runs_meet(cli):
    np.savetxt("runs.dat", np.c_[STEPS % 2000, SERIES, 0 * SERIES])
    for columns in (None, 1):
        with pytest.warns(ks.DataWarning, match="3 trajectories"):
            assert ks.open("runs.dat", columns=columns).lengths == [2000] * 3
    cli("accumulate", "runs.dat", "--bias", 2, "--kT", 1, "--lags", 1, "-o", "sums.h5")
    assert list(ks.load("sums.h5").feature_names) == ["x1"]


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
