"""One table gives the same runs from a data frame, CSV, Parquet and both formats of `to_hdf`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from twins import assert_moments, pairs, two_pass

import koopstream as ks
from koopstream.io.tables import parquet

pytestmark = pytest.mark.filterwarnings("ignore:serializing objects", "ignore::pandas.errors.PerformanceWarning")
X = np.random.default_rng(0).normal(size=(90, 2)).round(4)
RUNS = np.split(X, [30, 70])
TABLE = pd.DataFrame({"b": X[:, 0], "time": np.r_[0:30, 0:40, 0:20] / 2, "run": np.repeat([7, 2, 5], [30, 40, 20])})
TABLE["a"] = X[:, 1]
FORMS = ["frame", "csv", "parquet", "fixed", "table"]


def save(table, form, folder):
    if form == "frame":
        return table
    path = folder / f"x.{form}"
    if form == "csv":
        table.to_csv(path)
    elif form == "parquet":
        pd.DataFrame(table).to_parquet(path, row_group_size=25)
    else:
        table.to_hdf(path, key="cv", format=form, mode="w")
    return path


@pytest.fixture(params=FORMS)
def opened(request, tmp_path, monkeypatch):
    def open(table, **options):
        given = save(table, request.param, tmp_path)
        with monkeypatch.context() as patch:
            if request.param in ("fixed", "table"):  # the parser of text comes from Numba's cache, which is a pickle
                patch.delattr(pickle, "loads")
            return ks.open(given, **options)

    open.form = request.param
    return open


SHAPES = {
    "columns": TABLE,
    "index": TABLE.set_index(["run", "time"]),
    "time as the index": TABLE.set_index("time"),
    "sorted by time": TABLE.sort_values("time", kind="stable"),
    "one clock": TABLE.assign(time=np.arange(90) / 2).rename(columns={"run": "Traj_ID"}),
    "two columns": TABLE.assign(run=np.repeat([0, 0, 1], [30, 40, 20]), clone=np.repeat([0, 1, 0], [30, 40, 20])),
    "names in the index": TABLE.assign(run=TABLE.run.map("md{}".format)).set_index(["run", "time"]),
}


@pytest.mark.parametrize("table", SHAPES.values(), ids=SHAPES)
def test_a_column_of_runs_splits_a_table(opened, table):
    data = opened(table, dt="auto")
    assert (data.feature_names, data.lengths, data.dt) == (["b", "a"], [30, 40, 20], 0.5)
    np.testing.assert_array_equal(np.concatenate(data.load()), X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(data))[1][5:9], RUNS[1][5:9])


def test_runs_with_names_and_no_time(opened):
    table = TABLE.drop(columns="time").assign(run=TABLE.run.map("md{}".format))
    if opened.form == "fixed":
        with pytest.raises(ks.InputError, match="stored as a pickle"):
            opened(table)
    else:
        assert opened(table).lengths == opened(table.astype({"run": "category"})).lengths == [30, 40, 20]


def test_columns_that_tell_no_runs(opened):
    table = TABLE.drop(columns="time")
    assert opened(table, layout="frames").load()[0].shape == (90, 3)
    assert opened(table.assign(run=X[:, 0])).feature_names == ["b", "run", "a"]


def test_the_total_under_a_spreadsheet_is_no_run(tmp_path):
    (tmp_path / "x.csv").write_text(TABLE.to_csv(index=False) + "1.5,,Total,2.5\n")
    assert ks.open(tmp_path / "x.csv").lengths == [30, 40, 20]


def test_scattered_rows_need_a_time(tmp_path):
    table = pd.DataFrame({"replica": X[:, 0] > 0, "x": X[:, 1]}).astype({"replica": int})
    table.to_csv(tmp_path / "x.csv", index=False)
    with pytest.raises(ks.InputError, match="scattered.*layout='frames'"):
        ks.open(tmp_path / "x.csv")


@pytest.mark.parametrize("name", [None, 3, "state"])
@pytest.mark.parametrize("values", [X[:, 0], np.arange(90) % 3], ids=["floats", "labels"])
def test_a_series(opened, values, name):
    name = str(name) if opened.form == "table" else name  # pandas takes only text there
    np.testing.assert_array_equal(opened(pd.Series(values, name=name)).load(), [values[:, None]])


def test_a_series_without_its_index(tmp_path):
    pd.Series(X[:, 0]).to_csv(tmp_path / "x.csv", index=False)
    np.testing.assert_array_equal(ks.open(tmp_path / "x.csv").load(), [X[:, :1]])


def test_types_gaps_and_text(opened):
    table = pd.DataFrame({"x": X[:, 0], "contact": X[:, 1] > 0, "note": "so", "n": np.arange(90) % 4})
    with pytest.warns(ks.DataWarning) as said:
        data = opened(table.drop(range(40, 50)))
    assert sum(note.category is ks.DataWarning for note in said) == 2 and data.lengths == [40, 40]
    np.testing.assert_array_equal(data[1][:], table.drop(columns="note")[50:].astype(float))


def test_a_row_for_each_run_gives_their_weights(opened):
    table = pd.DataFrame({"run": [2, 0, 1], "weight": [5.0, 1.0, 0.0]})
    mean = np.average(X, axis=0, weights=np.repeat([1, 0, 5], [30, 40, 20]))
    np.testing.assert_allclose(ks.average(RUNS, weights=opened(table)), mean)


def test_our_own_text_is_read_back_as_its_runs(tmp_path):
    assert ks.open(ks.open(RUNS).write(tmp_path / "x.csv")).lengths == [30, 40, 20]


def test_several_frames_in_one_file(tmp_path):
    path = tmp_path / "x.h5"
    for number, run in enumerate(RUNS):
        pd.DataFrame(run).to_hdf(
            path, key=f"run{number}", format=("fixed", "table")[number % 2], complevel=1, complib="blosc"
        )
    np.testing.assert_array_equal(np.concatenate(ks.open(path).load()), X)
    pd.Series(X[:, 0]).to_hdf(path, key="weights")
    with pytest.raises(ks.InputError, match="datasets='run0'"):
        ks.open(path)
    assert ks.open(path, datasets="run*").lengths == [30, 40, 20]


def test_parquet_with_a_list_of_features_in_each_row(tmp_path):
    table = pd.DataFrame({"run": TABLE.run, "x": list(X), "n": np.arange(90), "notes": [{"by": "me"}] * 90})
    with pytest.warns(ks.DataWarning, match="notes hold text"):
        data = ks.open(save(table, "parquet", tmp_path))
    assert (data.feature_names, data.lengths) == (["x.0", "x.1", "n"], [30, 40, 20])
    np.testing.assert_array_equal(np.concatenate(data.load()), np.c_[X, np.arange(90)])
    with pytest.raises(ks.InputError, match="differ in length"):
        ks.open(save(pd.DataFrame({"x": [[1.0, 2.0], [3.0], [4.0, 5.0, 6.0]]}), "parquet", tmp_path)).load()


def test_parquet_is_read_in_batches_and_an_edit_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_BATCH_BYTES", 0)
    x, path = np.random.default_rng(0).normal(size=(9000, 2)).astype("f4"), tmp_path / "x.parquet"
    for x[5000, 0] in (0, 50):
        pd.DataFrame(x, pd.RangeIndex(0, 18000, 2, name="time"), ["a", "b"]).to_parquet(path, row_group_size=4000)
        data = ks.open(path, dt="auto")
        found = ks.accumulate(data, 3, store=tmp_path / "sums.h5", threads=2, memory="100kB")
        assert_moments(found[3], two_pass(*pairs([x], 3)))
    assert data.dt == 2 and data[0][7000:7001].dtype == "f4"
    pd.DataFrame({"n": pd.array([1, None, 2], "Int64")}).to_parquet(path)
    np.testing.assert_array_equal(ks.open(path).load(), [[[1], [np.nan], [2]]])
    with pytest.raises(ks.InputError, match="rewritten"):
        data.load()
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ks.InputError, match="as Parquet"):
        ks.open(path)
