"""What is known of the data reaches every number that it spoils, by every route."""

import json
from contextlib import nullcontext

import numpy as np
import pytest
from twins import quietly, slow_process

import koopstream as ks
from synthetic.ensemble import write_ensemble
from synthetic.hinge import hinge

RUNS = slow_process([300, 300], 2)
BIASED, POOLED, RECYCLED = "not how they move", "several systems", "walkers were recycled"
BINS = ks.basis.Bins(4, (-1.5, 1.5), columns=0)


def bias():
    return ks.bias_weights(RUNS, 1, kT=10)


WEIGHTS = {
    "as made": lambda folder: bias(),
    "a list": lambda folder: [ks.bias_weights(run, 1, kT=10) for run in RUNS],
    "one of a list": lambda folder: [np.ones(300), bias()[1]],
    "a function of them": lambda folder: bias().map(np.sqrt),
    "HDF5": lambda folder: bias().write(folder / "weights.h5"),
    "Zarr": lambda folder: ks.featurize(bias(), folder / "weights.zarr"),
}


@pytest.mark.parametrize("route", WEIGHTS)
def test_a_bias_is_known_by_any_route_of_its_weights(route, tmp_path):
    ks.accumulate(RUNS, 1, weights=WEIGHTS[route](tmp_path), store=tmp_path / "sums.h5")
    assert BIASED in ks.tica(ks.load(tmp_path / "sums.h5")).doubts[0].reason


def test_a_biased_run_keeps_its_modes_and_gives_no_time(cli):
    moments = ks.accumulate(RUNS, [1, 2], weights=bias(), folds=20, store="sums.h5")
    model, implied = ks.tica(moments, 1), ks.implied_timescales(moments, n=3)
    np.testing.assert_array_equal(*(each.transform(RUNS[0], 1, "commute") for each in (model, model.fitted)))
    resampled = ks.bootstrap(lambda m: ks.koopman(m, 1).timescales, moments, n=3)
    sparse = ks.sparse_tica(moments, 1, n_nonzero=1)
    for times in (model.timescales, implied.timescales, implied.high, resampled.samples, sparse.dense_timescales):
        assert np.isnan(times).all()
    assert all(BIASED in repr(each) for each in (model, implied, resampled, sparse))
    assert ks.plots.implied_timescales(implied).get_title() == "The timescales are withheld"
    for flags in ([], ["--bootstrap", 3], ["--bootstrap", 3, "--approximate"]):
        printed = json.loads(cli("fit", "sums.h5", "--lag", 1, "--json", *flags).stdout)
        assert set(np.ravel([*printed["timescales"], *np.ravel(printed.get("intervals", []))])) == {None}
    for spoilt in (
        model.propagate,
        lambda: model.correlation([1, 0]),
        lambda: ks.equilibrium_weights(moments, 1),
        lambda: ks.interop.to_deeptime(model),
        lambda: ks.correlation(RUNS, RUNS, lags=1, weights=bias()),
    ):
        with pytest.raises(ks.InputError, match=BIASED):
            spoilt()


def test_path_weights_undo_the_bias():
    assert not ks.accumulate(RUNS, 1, weights=bias(), path_weights=[np.zeros(300)] * 2).facts.biased


def test_a_feature_file_knows_which_of_its_runs_are_biased(tmp_path):
    stored = ks.open(ks.open([np.ones(300), bias()[1]]).write(tmp_path / "weights.h5"))
    plain, biased = (ks.accumulate(RUNS[run], 1, weights=stored[[run]]) for run in range(2))
    assert [each.facts.biased for each in (plain, biased, plain + biased)] == [False, True, True]


def test_the_sets_of_a_saved_model_are_doubted(tmp_path):
    ks.msm(ks.count(RUNS, BINS, 1, weights=bias())).save(tmp_path / "model.h5")
    sets = ks.metastable(markov := ks.load(tmp_path / "model.h5"), 2)
    assert np.isnan([sets.timescales[0], sets.passage_times[0, 1], sets.pathways(0, 1).rate]).all()
    assert BIASED in sets.doubt_of_passages.reason and sets.populations.sum() == pytest.approx(1)
    assert "unresolved" in [text.get_text() for text in ks.plots.network(sets).texts]
    with pytest.raises(ks.InputError, match=BIASED):
        markov.mfpt(0, 3)


def test_unlike_solutes_are_pooled_through_lists_files_and_merges(tmp_path):
    one, same, other = (ks.open(hinge(seed, residue=name), features="distances") for seed, name in enumerate("AAB"))
    assert not ks.accumulate([one, same], 1).facts.pooled
    unnamed = [ks.open(each.map(np.copy).write(tmp_path / f"{i}.h5")) for i, each in enumerate([one, other])]
    merged = ks.accumulate(unnamed[0], 1) + ks.accumulate(unnamed[1], 1)
    for moments in (ks.accumulate(unnamed, 1), merged):
        assert POOLED in ks.tica(moments).doubts[0].reason


def test_a_compression_is_known_to_have_seen_the_runs_of_a_feature_file(tmp_path):
    stored = ks.open(ks.open(RUNS).map(ks.compress(RUNS[0], 1, dim=1)).write(tmp_path / "compressed.h5"))
    leaks = [ks.cross_validate(ks.tica, ks.accumulate(stored[[run]], 1, folds=2), dim=1) for run in range(2)]
    assert [scores.shared_compression for scores in leaks] == [True, False]


def test_recycling_spoils_all_but_the_way_to_the_target(cli):
    walkers = ks.open(write_ensemble("west.h5", 30, barrier=1, recycle=True))
    states = {"A": ks.dga.Range(0, high=-0.85), "B": ks.dga.Range(0, low=0.85)}
    with quietly():
        counts = ks.count(walkers, BINS, 1, store="counts.h5")
        sums = ks.dga.accumulate(walkers, ks.basis.Bins(8, (-1.5, 1.5)), 1, **states, store="rates.h5")
    assert np.isnan(ks.dga.rate(sums).reverse)
    assert ks.dga.rate(sums).rate > 0 and ks.dga.mfpt(sums, to="B", start="A") > 0
    assert RECYCLED in ks.msm(counts).doubts[0].reason and np.isnan(ks.msm(counts).stationary).all()
    for spoilt in (lambda: ks.dga.mfpt(sums, to="A"), lambda: ks.dga.stationary(sums)):
        with pytest.warns(ks.DataWarning, match=RECYCLED):
            spoilt()
    for store in ("counts.h5", "rates.h5"):
        assert RECYCLED in cli("fit", store, "--json").stdout
        assert json.loads(cli("info", store, "--json").stdout)["facts"]["recycled"]


@pytest.mark.parametrize(
    ("name", "scale", "is_biased"), [("opes.bias", 1, True), ("wall.bias", 0, False), ("y", 1, False)]
)
def test_a_bias_column_is_known_though_it_is_left_out(name, scale, is_biased, tmp_path):
    np.savetxt(
        tmp_path / "COLVAR", np.c_[np.arange(300), RUNS[0] * [1, scale]], header=f"#! FIELDS time x {name}", comments=""
    )
    data = ks.open(tmp_path / "COLVAR", columns="x")
    assert ks.accumulate(data, 1).facts.biased == is_biased
    assert ks.average(data, as_sampled=True) == pytest.approx(RUNS[0][:, 0].mean())
    assert np.isnan(ks.msm(ks.count(data, BINS, 1)).stationary).all() == is_biased
    for unweighted in (ks.average, ks.free_energy, lambda data: ks.correlation(data, data, lags=0)):
        with pytest.raises(ks.InputError, match="as_sampled") if is_biased else nullcontext():
            unweighted(data)


def test_a_markov_model_keeps_the_equilibrium_of_the_weights_of_a_bias():
    with quietly():
        labels = [np.digitize(run[:, 0], np.quantile(run[:, 0], [0.3, 0.6])) for run in RUNS]
        counts = ks.count(labels, None, 1, weights=ks.bias_weights([3.0 * each for each in labels], kT=1))
        assert ks.msm(counts).stationary == pytest.approx(counts[1].sum(axis=1) / counts[1].sum())
    assert np.isnan(ks.msm(counts, method="direct").stationary).all()
    assert np.isnan(ks.rate_model(counts, 2).populations).all()


def test_a_feature_store_that_would_forget_a_bias_is_refused(tmp_path):
    table = np.column_stack([np.arange(50), np.random.default_rng(0).random((50, 2))])
    np.savetxt(tmp_path / "COLVAR", table, header="! FIELDS time x metad.bias", comments="#")
    data = ks.open(tmp_path / "COLVAR", columns="x")
    with pytest.raises(ks.InputError, match="could not record that a bias"):
        ks.featurize(data, tmp_path / "x.npy")
    np.testing.assert_array_equal(np.load(data.write(tmp_path / "x.npy")), table[:, 1:2])
