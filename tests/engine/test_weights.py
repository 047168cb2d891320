"""Weights for whole runs and for paths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from twins import assert_moments, assert_same, pairs, quietly, slow_process, two_pass

import koopstream as ks
from synthetic.ensemble import biased_runs, unbiased_timescale

RUNS = slow_process([90, 60, 120])
LOGS = [0.1 * np.random.default_rng(len(run)).normal(size=len(run)) for run in RUNS]


def path_weights(logs, lag, of_frames=None):
    """The weight of each pair at its earlier frame."""
    found = [np.array([np.exp(run[t + 1 : t + lag + 1].sum()) for t in range(len(run))]) for run in logs]
    return found if of_frames is None else [a * b for a, b in zip(found, of_frames, strict=True)]


@given(st.integers(0, 3), st.integers(1, 3), st.booleans(), st.sampled_from(["3kB", "1GB"]), st.integers(0, 3))
def test_path_weights_are_those_of_the_twin(skip, stride, symmetric, memory, form):
    view = {"skip": skip, "stride": stride}
    table = ks.open([np.column_stack([run, logs]) for run, logs in zip(RUNS, LOGS, strict=True)], **view)
    forms = [LOGS, ks.open(LOGS, **view), ks.open(table, columns=3), lambda frames: frames[:, 3]]
    options = {"symmetric": symmetric, "memory": memory, "folds": 4}
    moments = ks.accumulate(table, [1, 6], weights=lambda x: 1 + x[:, 0] ** 2, path_weights=forms[form], **options)
    runs = table.load()
    for lag in moments.lags:
        weights = [
            w[skip::stride] * (1 + x[:, 0] ** 2) for w, x in zip(path_weights(LOGS, lag * stride), runs, strict=True)
        ]
        assert_moments(moments[lag], two_pass(*pairs(runs, lag, weights), symmetric))
        assert moments.effective_sizes[lag] == pytest.approx(moments[lag].effective_size)


def test_every_pass_takes_them():
    weights, bins = path_weights(LOGS, 4), ks.basis.Bins(3).fit(RUNS)
    states = {"A": ks.dga.Range(0, high=-2), "B": ks.dga.Range(0, low=2)}
    x = lambda frames: frames[:, 0]  # noqa: E731
    for statistic in (
        lambda **given: ks.count(RUNS, bins, 4, **given)[4].toarray(),
        lambda **given: ks.accumulate(RUNS, 4, reweight=True, **given).equilibrium[4].cov_0t,
        lambda **given: ks.dga.rate(ks.dga.accumulate(RUNS, bins, 4, **states, **given)).rate,
        lambda **given: ks.correlation(RUNS, x, lags=4, **given),
        lambda **given: ks.compress(RUNS, 4, dim=1, **given)(RUNS[0]),
    ):
        with quietly():
            np.testing.assert_allclose(statistic(path_weights=LOGS), statistic(weights=weights), rtol=1e-8)


def test_stores_grow_merge_and_know_their_path_weights(tmp_path, client):
    store, options = tmp_path / "run.h5", {"lags": [1, 5], "folds": 2}
    first = ks.accumulate(RUNS[:2], path_weights=LOGS[:2], store=store, **options)
    whole = ks.accumulate(RUNS, path_weights=LOGS, **options)
    assert_same(ks.accumulate(RUNS, path_weights=LOGS, store=store, **options), whole)
    assert ks.load(store).effective_sizes == pytest.approx(whole.effective_sizes)
    assert_moments((first + ks.accumulate(RUNS[2:], path_weights=LOGS[2:], **options))[5], whole[5])
    for other in (None, [-logs for logs in LOGS]):
        with pytest.raises(ks.InputError, match="path_weights"):
            ks.accumulate(RUNS, path_weights=other, store=store, **options)
    long, logs = slow_process([60_000])[0], 0.01 * np.random.default_rng(0).normal(size=60_000)
    for name, values in {"a": logs[:30_000], "b": logs[30_000:]}.items():
        np.save(tmp_path / f"{name}.npy", values)
    given = {"data": ks.open(long, stride=2), "path_weights": [[tmp_path / "a.npy", tmp_path / "b.npy"]], **options}
    assert_same(ks.accumulate(client=client, **given), ks.accumulate(**given), 1e-10)


@pytest.mark.parametrize("constant", [400.0, -400.0])
def test_large_logarithms_neither_overflow_nor_vanish(constant):
    moments = ks.accumulate(RUNS, [1, 9], path_weights=[logs + constant for logs in LOGS])
    plain = ks.accumulate(RUNS, [1, 9], path_weights=LOGS)
    for lag in moments.lags:
        np.testing.assert_allclose(moments[lag].cov_0t, plain[lag].cov_0t, rtol=1e-8)
        assert moments.effective_sizes[lag] == pytest.approx(plain.effective_sizes[lag])


def test_a_collapse_is_warned_of_at_its_lags_only():
    with pytest.warns(ks.DataWarning, match="At lag 40 the path weights have collapsed"):
        moments = ks.accumulate(RUNS, [1, 40], path_weights=[8 * logs for logs in LOGS])
    assert "effective pairs" in repr(moments) and not ks.tica(moments, 1).warnings
    assert "collapsed" in ks.tica(moments, 40).doubts[0].reason and not any(ks.tica(moments, 1).doubts)
    with quietly():
        found = ks.correlation(RUNS, RUNS, lags=[1, 40], path_weights=[8 * logs for logs in LOGS])
    assert np.isfinite(found[0]).all() and np.isnan(found[1]).all()


def test_bad_path_weights():
    logs = [values.copy() for values in LOGS]
    logs[0][0] = np.nan  # no path leads to the first frame
    assert_same(ks.accumulate(RUNS, 3, path_weights=logs), ks.accumulate(RUNS, 3, path_weights=LOGS))
    for bad in (np.nan, np.inf, -np.inf):
        logs[2][-1] = bad
        with pytest.raises(ks.InputError, match="path_weights.*frame 119"):
            ks.accumulate(RUNS, 3, path_weights=logs)
    with pytest.warns(ks.DataWarning, match="1 pairs at lag 3"):
        assert ks.accumulate(RUNS, 3, path_weights=logs, skip_nonfinite=True)[3].n_pairs == 260
    with pytest.raises(ks.InputError, match="delay"):
        ks.accumulate(ks.open(RUNS).delay(1), 1, path_weights=[values[1:] for values in LOGS])


def test_a_biased_double_well_gives_the_unbiased_timescale():
    runs = biased_runs(400, 2500)
    states, weights = ks.basis.Bins(60, [(-1.5, 1.5)]), ks.bias_weights(runs.bias, kT=1)
    counts = ks.count(runs.positions, states, [5, 10], weights=weights, path_weights=runs.path_weights)
    for lag in counts.lags:
        assert ks.msm(counts, lag).timescales[0] == pytest.approx(unbiased_timescale(), rel=0.05)
    biased = ks.msm(ks.count(runs.positions, states, 10, weights=weights))
    assert biased.fitted.timescales[0] < 0.7 * unbiased_timescale() and np.isnan(biased.timescales).all()


@pytest.mark.parametrize("form", [list, tuple, np.array])
def test_one_weight_for_each_run(form, tmp_path):
    values, store = [0.5, 0, 2], tmp_path / "run.h5"
    of_frames = [np.full(len(run), value) for run, value in zip(RUNS, values, strict=True)]
    ks.accumulate(RUNS[:2], 2, weights=form(values[:2]), store=store)
    assert_same(ks.accumulate(RUNS, 2, weights=form(values), store=store), ks.accumulate(RUNS, 2, weights=of_frames))
    assert ks.average(RUNS, weights=form(values)) == pytest.approx(ks.average(RUNS, weights=of_frames))
    assert ks.accumulate(RUNS[0], 2, weights=form([3.0]))[2].weight == 3 * 88
    for wrong, cause in [([1, 2], "2 numbers"), ([1, np.nan, 1], "not finite"), ([1, 1, 1], "have changed")]:
        with pytest.raises(ks.InputError, match=cause):
            ks.accumulate(RUNS, 2, weights=form(wrong), store=store)


def test_the_flags(cli):
    for index, (run, logs) in enumerate(zip(RUNS, LOGS, strict=True)):
        np.save(f"logs{index}.npy", logs)
        np.savetxt(f"run{index}.csv", np.column_stack([run, logs]), delimiter=",", header="a,b,c,logw", comments="")
    np.savetxt("each.txt", [0.5, 1, 2])
    expected = ks.accumulate(ks.open(RUNS, stride=2), 3, weights=[0.5, 1, 2], path_weights=LOGS)
    job = ["accumulate", "run*.csv", "--lags", 3, "--stride", 2, "-o", "run.h5", "--overwrite"]
    for flags in (
        ["--path-weights", "logw", "--weights", "0.5,1,2"],
        ["--path-weights", "logs*.npy", "--weights", "each.txt", "--columns", "a,b,c"],
    ):
        assert "effective pairs" in cli(*job, *flags).stdout
        assert_same(ks.load("run.h5"), expected)


@pytest.mark.parametrize("log_of_zero", [-1e30, np.finfo(float).min])
def test_a_step_of_no_weight_spoils_no_other_pair(log_of_zero):
    frames, logs = np.random.default_rng(0).normal(size=(2, 200, 1)) / 10
    logs[[9, 11]] = -1000
    weights = np.exp([logs[row + 1 : row + 6].sum() for row in range(195)])
    logs[[9, 11]] = log_of_zero
    assert_moments(ks.accumulate(frames, 5, path_weights=logs)[5], two_pass(frames[:-5], frames[5:], weights, False))


@pytest.mark.parametrize("option", [{"store": "surface.h5"}, {"shard": "0/2"}])
def test_a_surface_has_no_store_or_shards(option, tmp_path, monkeypatch):
    """A store would not know its bins, and would give the same histogram for others."""
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TypeError, match=next(iter(option))):
        ks.free_energy(np.arange(10.0), bins=2, range=(0, 10), **option)
    assert not list(tmp_path.iterdir())


def test_a_pair_passes_over_a_frame_in_no_state_as_it_does_without_path_weights():
    labels = np.random.default_rng(0).integers(-1, 3, 300)
    with quietly():
        plain = ks.count(labels, None, 4, skip_nonfinite=True)
        weighted = ks.count(labels, None, 4, path_weights=np.zeros(300), skip_nonfinite=True)
    np.testing.assert_array_equal(weighted[4].toarray(), plain[4].toarray())


def test_a_bad_step_drops_the_pairs_that_pass_over_it():
    logs = np.zeros(50)
    logs[20] = np.nan
    with quietly():
        assert ks.accumulate(RUNS[0][:50], 4, path_weights=logs, skip_nonfinite=True)[4].n_pairs == 46 - 5


def test_a_restart_loses_no_log_weight(tmp_path):
    rows = np.column_stack([np.arange(90.0), RUNS[0], LOGS[0]])
    later = rows[40:].copy()
    later[0, -1] = 0  # no step has led here since the restart
    paths = [tmp_path / "part1.dat", tmp_path / "part2.dat"]
    for path, part in zip(paths, (rows[:41], later), strict=True):
        np.savetxt(path, part, header="FIELDS time a b c logw", comments="#! ")

    def weighted(inputs, **options):
        data, logs = (ks.open(inputs, columns=columns, **options) for columns in (["a", "b", "c"], "logw"))
        return ks.accumulate(data, 3, path_weights=logs)[3]

    assert_moments(weighted(paths, parts="part*"), ks.accumulate(RUNS[0], 3, path_weights=LOGS[0])[3], 1e-9)
    with pytest.raises(ks.InputError, match=r"part2\.dat starts by repeating.*parts="):
        weighted([paths])


@pytest.mark.parametrize("spelling", ["run{}.npy", "run{}", "data/run{}.npy"])
def test_run_weights_go_by_the_names_beside_them(tmp_path, spelling):
    import pandas

    (tmp_path / "data").mkdir()
    for number in (1, 2, 10):
        np.save(tmp_path / "data" / f"run{number}.npy", np.full(5, float(number)))
    weights = pandas.Series({spelling.format(number): weight for number, weight in ((1, 1), (10, 8), (7, 50), (2, 1))})
    weights.to_csv(tmp_path / "weights.csv", index_label="file", header=["weight"])
    for table in (weights, tmp_path / "weights.csv"):
        assert ks.average(tmp_path / "data", weights=table) == pytest.approx(8.3)
    with pytest.raises(ks.InputError, match="not each once.*run2.npy"):
        ks.average(tmp_path / "data", weights=weights[:3])


def test_weights_that_cannot_be_meant_are_noticed(tmp_path):
    random = np.random.default_rng(0)
    frames = random.normal(size=4000)
    np.savetxt(tmp_path / "weights.csv", 5 + frames, header="logweight")
    for logs, said in [(0.2 - frames, "are negative"), (tmp_path / "weights.csv", "named logweight")]:
        with pytest.raises(ks.InputError, match=said):
            ks.average(frames, weights=logs)
        values = ks.open(logs).load()[0][:, 0]
        as_weights = ks.average(ks.open(frames, unchecked="weights"), weights=logs)
        assert as_weights == pytest.approx(np.average(frames, weights=values))
        as_logs = ks.average(frames, weights=ks.bias_weights(logs, kT=1))
        assert as_logs == pytest.approx(np.average(frames, weights=np.exp(values)))
    assert ks.average(frames, weights=1 + frames) == pytest.approx(1, abs=0.1)  # a sixth are negative
    weights = np.exp(random.normal(0, 9, 4000))
    with pytest.warns(ks.DataWarning, match="rest on a few frames"):
        assert np.isnan(ks.average(frames, weights=weights))
        as_given = ks.average(ks.open(frames, unchecked="weights"), weights=weights)
    assert as_given == pytest.approx(np.average(frames, weights=weights))
    with pytest.warns(ks.DataWarning, match="rest on a few frames"):
        moments = ks.accumulate(frames, 1, weights=weights)
    assert "rest on a few frames" in ks.tica(moments).doubts[0].reason


def test_weights_that_rest_on_a_few_frames_give_no_surface_population_or_rate():
    random = np.random.default_rng(0)
    frames, weights = np.cumsum(random.random(4000) < 0.2) % 3 + 0.0, np.exp(random.normal(0, 4, 4000))
    ends = {"A": ks.dga.Range(0, high=0.5), "B": ks.dga.Range(0, low=1.5)}
    with pytest.warns(ks.DataWarning, match="rest on a few frames"):
        surface = ks.free_energy(frames, bins=2, weights=weights)
        counts = ks.count(frames.astype(int), None, [1, 2, 5], weights=weights, folds=10)
        rate = ks.dga.rate(ks.dga.accumulate(frames, ks.basis.Bins(3, (0, 2)), 1, weights=weights, **ends))
    assert np.isfinite(surface.fitted.values).all()
    for result in (surface, ks.msm(counts, 1), ks.rate_model(counts), rate):
        rows = [row for row in result.estimates if row.quantity != "eigenvalue"]
        assert np.isnan([row.value for row in rows]).all() and "a few frames" in repr(result)
