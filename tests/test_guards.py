"""Ways to get a wrong number without noticing. Each must be refused, flagged or right."""

import functools

import h5py
import numpy as np
import pytest
from molecules import peptide
from twins import quietly, slow_process

import koopstream as ks

RUNS = slow_process([600] * 4, 4)


def save_run(path, times):
    run = peptide(len(times))
    run.time = np.asarray(times, float)
    run.save(str(path))
    return run.topology


def test_featurize_does_not_keep_a_store_of_another_function(tmp_path):
    frames = np.zeros((50, 1))
    frames[10:40] = 200.0
    ks.featurize(ks.open(frames).map(lambda x: np.minimum(x, 100.0)), tmp_path / "f.h5")
    ks.featurize(ks.open(frames).map(lambda x: np.minimum(x, 100.0)), tmp_path / "f.h5")
    with pytest.raises(ks.InputError, match="already exists"):
        ks.featurize(ks.open(frames).map(lambda x: np.minimum(x, 150.0)), tmp_path / "f.h5")


def test_uneven_stamps_within_an_md_file_are_flagged(tmp_path):
    top = save_run(tmp_path / "md.xtc", [*range(10), *range(5, 15)])
    with pytest.warns(ks.DataWarning, match="do not rise evenly"):
        ks.open(tmp_path / "md.xtc", top=top, features="torsions")


def test_a_continuation_sorts_after_the_first_file(tmp_path):
    top = save_run(tmp_path / "md.xtc", range(10))
    save_run(tmp_path / "md.part0002.xtc", range(10, 16))
    data = ks.open([[tmp_path / "md*.xtc"]], top=top, features=lambda run: run.time)
    assert data.load()[0].ravel().tolist() == list(range(16))


def test_parts_of_unlike_spacing_are_refused(tmp_path):
    top = save_run(tmp_path / "a.xtc", range(10))
    save_run(tmp_path / "b.xtc", range(10, 30, 2))
    with pytest.raises(ks.InputError, match="apart in"):
        ks.open([[tmp_path / "a.xtc", tmp_path / "b.xtc"]], top=top, features="torsions")


def test_a_table_whose_spacing_changes_is_refused(tmp_path):
    times = np.r_[np.arange(100), np.arange(100, 300, 2)]
    np.savetxt(tmp_path / "COLVAR", np.column_stack([times, np.sin(times)]), header="! FIELDS time x", comments="#")
    with pytest.raises(ks.InputError, match="spacing of the times"):
        ks.open(tmp_path / "COLVAR")


def test_a_soft_link_is_no_further_trajectory(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["run0"], file["run1"], file["latest"] = RUNS[0], RUNS[1][:50], h5py.SoftLink("/run1")
    assert ks.open(tmp_path / "x.h5").lengths == [600, 50]
    assert ks.open(tmp_path / "x.h5", datasets="latest").lengths == [50]


def test_dt_is_not_set_on_strided_views():
    with pytest.raises(ks.InputError, match="strided views"):
        ks.open([ks.open(run, stride=2) for run in RUNS], dt=0.5)


def test_a_store_knows_which_column_and_which_values_weigh_it(tmp_path):
    frames = np.random.default_rng(0).random((20_000, 3))
    data, weights = ks.open(frames), frames[:, 0].copy()
    ks.accumulate(data, 1, weights=ks.open(data, columns=0), store=tmp_path / "a.h5")
    with pytest.raises(ks.InputError, match="weights columns"):
        ks.accumulate(data, 1, weights=ks.open(data, columns=1), store=tmp_path / "a.h5")
    ks.accumulate(data, 1, weights=weights, store=tmp_path / "b.h5")
    weights[3000] = 0
    with pytest.raises(ks.InputError, match="have changed"):
        ks.accumulate(data, 1, weights=weights, store=tmp_path / "b.h5")


def test_a_store_knows_the_order_of_delay_and_stride(tmp_path):
    ks.accumulate(ks.open(RUNS, stride=2).delay(1), 1, store=tmp_path / "a.h5")
    with pytest.raises(ks.InputError, match="delay spacing"):
        ks.accumulate(ks.open(ks.open(RUNS).delay(1), stride=2), 1, store=tmp_path / "a.h5")


def test_an_input_that_failed_at_once_can_be_mended(tmp_path):
    frames = RUNS[0].copy()
    frames[3, 0] = np.nan
    with pytest.raises(ks.InputError, match="frame 3"):
        ks.accumulate(frames, 1, store=tmp_path / "a.h5")
    assert ks.accumulate(RUNS[0], 1, store=tmp_path / "a.h5")[1].n_pairs == 599


def test_one_shard_is_not_taken_for_the_whole():
    part = ks.accumulate(RUNS, 1, shard="0/2")
    with pytest.warns(ks.DataWarning, match="1/2"):
        ks.tica(part)
    with pytest.raises(ks.InputError, match="lack the shards"):
        ks.accumulate(RUNS, 1, reweight=part)


def test_scores_match_features_and_clocks():
    moments = ks.accumulate(RUNS, 1)
    model = ks.tica(moments)
    assert ks.gmrq(model, moments.select([3, 2, 1, 0]), 2) == pytest.approx(1 + model.eigenvalues[:2].sum())
    with pytest.raises(ks.InputError, match="Select the same"):
        ks.gmrq(ks.tica(moments.select([0, 1])), moments.select([2, 3]))
    with pytest.raises(ks.InputError, match="same stride"):
        ks.gmrq(model, ks.accumulate(ks.open(RUNS, stride=2), 1))


def test_options_are_never_dropped():
    moments = ks.accumulate(RUNS, [1, 2])
    with pytest.raises(ks.InputError, match="no option shrinkage"):
        ks.implied_timescales(moments, shrinkage=0.5)
    shrunk = ks.implied_timescales(moments, functools.partial(ks.tica, shrinkage=0.5))
    assert shrunk.timescales[0, 0] == ks.tica(moments, 1, shrinkage=0.5).timescales[0]
    with pytest.raises(ks.InputError, match="without shrinkage"):
        ks.tica(moments, 1, shrinkage=0.5).propagate()


@pytest.mark.parametrize("seed", range(4))
def test_one_feature_is_the_slowest_single_one(seed):
    mixed = slow_process([3000], 6, seed)[0] @ np.random.default_rng(seed).normal(size=(6, 6))
    moments = ks.accumulate(mixed, 1)
    best = max(ks.tica(moments.select([one])).eigenvalues[0] for one in range(6))
    with quietly():  # without shrinkage the climb itself may stop short
        assert ks.sparse_tica(moments, n_nonzero=1, shrinkage=0).eigenvalues[0] == pytest.approx(best)


def test_dga_flags_a_basis_without_the_constant():
    walk = slow_process([20_000], 1)[0]
    walk = (walk - walk.mean()) / walk.std()
    states = {"A": lambda x: x[:, 0] < -1, "B": lambda x: x[:, 0] > 1, "quantities": ["committor"]}
    with pytest.warns(ks.DataWarning, match="constant function"):
        ks.dga.committor(ks.dga.accumulate(walk, ks.basis.Polynomials(1), 1, **states))
    committor = ks.dga.committor(ks.dga.accumulate(walk, ks.basis.Polynomials(1, constant=True), 1, **states))
    assert committor(np.zeros((1, 1))) == pytest.approx(0.5, abs=0.07)


def test_a_broken_link_matters_only_if_it_could_be_chosen(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["run0/x"], file["run1"], file["notes"] = RUNS[0], h5py.SoftLink("/gone"), h5py.SoftLink("/gone")
    assert ks.open(tmp_path / "x.h5", datasets="run0").lengths == [600]
    for datasets in (None, "run*/x", "*/x", "run1/x"):
        with pytest.raises(ks.InputError, match="link to something missing"):
            ks.open(tmp_path / "x.h5", datasets=datasets)


def test_weights_are_joined_like_the_frames(cli):
    weights = np.linspace(1, 2, 600)
    for part, rows in enumerate((slice(250), slice(250, None))):
        np.save(f"x{part}.npy", RUNS[0][rows]), np.save(f"w{part}.npy", weights[rows])
    cli("accumulate", "x*.npy", "--join", "--weights", "w*.npy", "--lags", 2, "-o", "run.h5")
    np.testing.assert_allclose(ks.load("run.h5")[2].xty, (RUNS[0][:-2].T * weights[:-2]) @ RUNS[0][2:])


def test_a_region_does_not_combine_with_a_function():
    for combine in (lambda a, b: a & b, lambda a, b: b | a):
        with pytest.raises(ks.InputError, match="calls both"):
            combine(ks.dga.Range(0, high=1), lambda x: x[:, 0] > 0)


def test_a_function_in_which_no_pair_starts_is_flagged():
    walk = np.r_[np.tile([0, 1, 2, 3, 2, 1], 20), 4.0]
    moments = ks.dga.accumulate(
        walk,
        lambda x: x == np.arange(5),
        1,
        A=lambda x: x[:, 0] == 0,
        B=lambda x: x[:, 0] == 3,
        quantities=["committor"],
    )
    with pytest.warns(ks.DataWarning, match="basis function 4 is not zero"):
        ks.dga.committor(moments)


def test_a_markov_model_transforms_no_labels():
    with quietly():
        model = ks.msm(ks.count(np.tile([0, 0, 1, 1, 1, 2, 2, 1], 9), None, 1))
    assert model.transform(np.zeros(0, int)).shape == (0, 2)


def test_the_default_solution_is_one_that_was_accumulated(cli):
    np.save("x.npy", RUNS[0][:, 0])
    cli("accumulate", "x.npy", "--lags", 1, "--A", "x0 < -1", "--basis", "bins:4", "--quantities", "mfpt", "-o", "a.h5")
    assert "quantity" not in cli("fit", "a.h5").stdout
    cli("project", "a.h5", "x.npy", "-o", "time.npy")
    np.testing.assert_allclose(
        np.load("time.npy").ravel(), ks.dga.mfpt(ks.load("a.h5"), to="A")(RUNS[0][:, :1]).ravel()
    )
