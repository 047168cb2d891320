"""Weighted ensembles: against a twin that walks every lineage, and against exact answers."""

import copy
from contextlib import nullcontext
from unittest import mock

import h5py
import numpy as np
import pytest
from peptides import peptide
from twins import assert_moments, assert_same, quietly, two_pass

import koopstream as ks
from koopstream.data.spans import Spans
from koopstream.engine.shipping import excerpts_for
from synthetic import ensemble
from synthetic.ensemble import SITES, write_ensemble

SITE = {"datasets": "auxdata/site"}
STATES = {"A": ks.dga.Range(0, high=int(ensemble.A.sum())), "B": ks.dga.Range(0, low=int((~ensemble.B).sum()))}


def label(frames):
    return frames[:, 0].astype(int)


def windows(path, lag, key="pcoord", skip=0, stride=1):
    """Return every window as (windows, lag + 1, features), and the weight of the segment that holds its end."""
    found, weights, lines = [], [], []
    with h5py.File(path) as file:
        for number, group in enumerate(file["iterations"].values()):
            index = group["seg_index"][()]
            if (index["status"] != 2).any():
                break
            before, lines = lines, []
            for row, points in zip(index, group[key][()], strict=True):
                line = list(before[row["parent_id"]]) if row["parent_id"] >= 0 else []
                for step in range(1 if row["parent_id"] >= 0 else 0, len(points)):
                    time = number * (len(points) - 1) + step
                    if time >= skip and (time - skip) % stride == 0:
                        line.append(np.ravel(points[step]))
                        if len(line) > lag:
                            found.append(line[len(line) - lag - 1 :])
                            weights.append(row["weight"])
                lines.append(line)
    return np.array(found, float), np.array(weights)


def twin(path, lag, symmetric=False, **options):
    found, weights = windows(path, lag, **options)
    return two_pass(found[:, 0], found[:, -1], weights, symmetric)


@pytest.fixture(scope="module")
def west(tmp_path_factory):
    return write_ensemble(tmp_path_factory.mktemp("west") / "west.h5", 25, barrier=2)


@pytest.mark.parametrize("options", [{}, {"memory": "20kB"}, {"folds": 4, "symmetric": True}])
@pytest.mark.parametrize("steps", [1, 3])
def test_pairs_follow_lineages(tmp_path, steps, options):
    path = write_ensemble(tmp_path / "west.h5", 20, steps=steps, barrier=2)
    moments = ks.accumulate(path, [1, 2, 7], **options)
    for lag in moments.lags:
        assert_moments(moments[lag], twin(path, lag, options.get("symmetric", False)))


@pytest.mark.parametrize(("skip", "stride"), [(4, 1), (0, 2), (5, 7)])
def test_skip_and_stride_count_steps_of_time(west, skip, stride):
    data = ks.open(west, skip=skip, stride=stride, dt=2, unit="ps")
    moments = ks.accumulate(data, [1, 3], memory="30kB")
    assert_moments(moments[3], twin(west, 3, skip=skip, stride=stride))
    assert ks.tica(moments, 1).time_step == 2 * stride


def test_counts_averages_and_stopped_windows_carry_the_weights(west):
    data, (found, weights) = ks.open(west, **SITE), windows(west, 5, "auxdata/site")
    sites, expected = found[..., 0].astype(int), np.zeros((len(SITES),) * 2)
    np.add.at(expected, (sites[:, 0], sites[:, -1]), weights)
    counts = ks.count(data, None, 5)[5].toarray()
    np.testing.assert_allclose(counts, expected[: len(counts), : len(counts)], rtol=1e-12)
    frames, of_frames = windows(west, 0, "auxdata/site")
    assert ks.average(data) == pytest.approx(np.average(frames[:, 0, 0], weights=of_frames))
    as_runs = {"weights": weights.tolist(), "quantities": "committor", **STATES}
    with quietly():
        from_runs = ks.dga.committor(ks.dga.accumulate(list(sites), label, 5, **as_runs))
        committor = ks.dga.committor(ks.dga.accumulate(data, label, 5, **STATES))
    np.testing.assert_allclose(committor.coefficients, from_runs.coefficients, rtol=1e-9)


def test_it_grows_merges_and_folds_by_iteration(tmp_path, west):
    path, options = write_ensemble(tmp_path / "west.h5", 12, barrier=2), {"folds": 3, "store": tmp_path / "run.h5"}
    first = ks.accumulate(path, [1, 8], **options)
    with h5py.File(path) as file:
        sizes = [group["seg_index"].size * 3 for group in file["iterations"].values()]
    assert set(first.record.ledger.stretches.stop.tolist()) <= set((4 + np.cumsum(sizes)).tolist())
    write_ensemble(path, 25, barrier=2)
    grown = ks.accumulate(path, [1, 8], **options)
    assert_moments(grown[8], twin(west, 8))
    other = write_ensemble(tmp_path / "other.h5", 12, barrier=2, seed=1)
    both = ks.accumulate([path, other], [1, 8], folds=2)
    assert_moments(both.folds[1][8], twin(other, 8))
    assert_moments((grown + ks.accumulate(other, [1, 8], folds=3))[8], both[8])
    shards = sum(ks.accumulate(path, [1, 8], shard=(shard, 3)) for shard in range(3))
    assert_moments(shards[8], grown[8])


def test_on_a_cluster_and_beside_a_plain_run(west, client):
    plain = np.random.default_rng(0).normal(size=(50, 1))
    data = ks.open([ks.open(west).map(np.square), plain])
    assert_same(ks.accumulate(data, [1, 5], client=client), ks.accumulate(data, [1, 5]))
    assert_moments(ks.accumulate(data, 5)[5], (ks.accumulate(data[:1], 5) + ks.accumulate(plain, 5))[5])


def test_other_datasets(tmp_path):
    path = write_ensemble(tmp_path / "west.h5", 6)
    with h5py.File(path, "a") as file:
        file["bin_topologies/pickles"] = np.frombuffer(b"cos\nsystem\n.", np.uint8)
        for group in file["iterations"].values():
            group["auxdata/later"], group["auxdata/ends"] = group["pcoord"][:, 1:], group["pcoord"][:, ::3]
            group["auxdata/odd"] = np.ones((len(group["pcoord"]), 6)).cumsum(axis=1)
    assert ks.open(path, datasets=["pcoord", "auxdata/site"]).feature_names == ["pcoord", "site"]
    assert_moments(ks.accumulate(ks.open(path, datasets="auxdata/later"), 2)[2], twin(path, 2, skip=1))
    assert_moments(ks.accumulate(ks.open(path, datasets="auxdata/ends"), 2)[2], twin(path, 2, stride=3))
    assert ks.open(path, datasets="iterations/iter_00000001/pcoord", layout="trajectories").lengths == [4] * 4
    for datasets, cause in [("auxdata/x", "auxdata/site"), ("auxdata/odd", "times are unknown")]:
        with pytest.raises(ks.InputError, match=cause):
            ks.open(path, datasets=datasets)


def test_what_would_lose_the_lineages_is_refused_or_warned_of(west, tmp_path):
    data = ks.open(west)
    for attempt in (
        lambda: data.delay(1),
        lambda: ks.count(data.load(), ks.open(west, **SITE), 1),
        lambda: ks.open(data.map(np.square), stride=2),
        lambda: ks.open([[west, write_ensemble(tmp_path / "next.h5", 2)]]),
        lambda: ks.accumulate(data, 1, path_weights=data),
    ):
        with pytest.raises(ks.InputError, match="weighted ensemble"):
            attempt()
    with pytest.raises(ks.InputError, match="the longest has 76 frames"):
        ks.accumulate(data, 76)
    frames = ks.open(data.write(tmp_path / "frames.h5"))
    assert "no trajectory" in ks.tica(ks.accumulate(frames, 1)).doubts[0].reason
    with pytest.raises(ks.InputError, match="no trajectory"):
        ks.average(frames)
    assert ks.average(data, frames) == pytest.approx(ks.average(data))
    assert not ks.count(data, ks.basis.Bins(4, (-2, 2)), 1, observables=frames).facts.doubts
    with pytest.raises(ks.InputError, match="would pass for a trajectory"):
        data.write(tmp_path / "frames.npy")
    bare = ks.open(data, unchecked="weights").map(np.abs).write(tmp_path / "frames.npy")
    np.testing.assert_array_equal(np.load(bare), np.abs(data.load()[0]))


def test_a_bad_value_is_named_by_its_segment(tmp_path):
    path = write_ensemble(tmp_path / "west.h5", 6)
    with h5py.File(path, "a") as file:
        file["iterations/iter_00000004/pcoord"][5, 2] = np.nan
    with pytest.raises(ks.InputError, match="iteration 4, segment 5, point 2"):
        ks.accumulate(path, 4)


def test_timescale_and_rate_are_exact(tmp_path):
    """From seed to seed, these estimates vary by about 4 %."""
    data = ks.open(write_ensemble(tmp_path / "west.h5", 300, steps=8, per_bin=64), **SITE)
    matrix, counts = ensemble.chain(), ks.count(data, None, [1, 5])
    for lag in (1, 5):
        assert ks.msm(counts, lag).timescales[0] == pytest.approx(ensemble.slowest_timescale(matrix), rel=0.12)
    rate = ks.dga.rate(ks.dga.accumulate(data, label, 5, **STATES)).rate
    assert rate == pytest.approx(ensemble.exact_rate(matrix), rel=0.12)


def test_recycling_is_followed_for_rates_and_withholds_the_rest(tmp_path):
    path = write_ensemble(tmp_path / "west.h5", 300, steps=8, per_bin=64, recycle=True)
    data = ks.open(path, **SITE)
    sums = ks.dga.accumulate(data, label, [1, 12], **STATES)
    for lag in sums.lags:
        time = ks.dga.mfpt(sums, lag, to="B")(np.array([[ensemble.START]]))
        assert time == pytest.approx(ensemble.time_to_b(ensemble.chain()), rel=0.12)
        assert ks.dga.rate(sums, lag).rate == pytest.approx(ensemble.exact_rate(ensemble.chain()), rel=0.12)
    path = write_ensemble(tmp_path / "short.h5", 25, barrier=1, recycle=True)
    assert_moments((moments := ks.accumulate(path, 4))[4], twin(path, 4))
    assert "recycled" in ks.tica(moments).doubts[0].reason
    with h5py.File(path, "a") as file:
        for group in file["iterations"].values():
            group.pop("new_weights", None)
    with pytest.warns(ks.DataWarning, match="withheld.* with its new_weights"):
        ks.dga.committor(ks.dga.accumulate(ks.open(path, **SITE), label, 1, quantities="committor", **STATES))


def test_features_of_coordinates_follow_the_lineages(tmp_path):
    path, run = write_ensemble(tmp_path / "west.h5", 8), peptide(len(SITES))
    torsions = ks.open(run, features="torsions").load()[0]
    with h5py.File(path, "a") as file:
        for group in file["iterations"].values():
            group["auxdata/coord"] = 10 * run.xyz[group["auxdata/site"][()]]
            group["auxdata/torsions"] = torsions[group["auxdata/site"][()]]
    atoms = {"top": run[0], "features": "torsions", "length_unit": "angstrom"}
    data = ks.open(path, datasets="auxdata/coord", stride=2, **atoms)
    assert_moments(ks.accumulate(data, 4)[4], twin(path, 4, key="auxdata/torsions", stride=2), 1e-4)
    with pytest.raises(ks.InputError, match="auxdata/coord"):
        ks.open(path, **atoms)


def test_a_second_skip_and_stride_add_to_the_first(west):
    first = ks.open(west, skip=2, stride=2)
    twice = ks.open(first, skip=1, stride=3)
    assert twice.dt == 6
    assert_moments(ks.accumulate(twice, 2)[2], twin(west, 2, skip=4, stride=6))
    with pytest.raises(ks.InputError, match="both in one call"):
        ks.open(first, dt=1)
    with pytest.raises(ks.InputError, match="steps skipped"):
        ks.accumulate(west, 1) + ks.accumulate(ks.open(west, skip=3), 1)


@pytest.mark.parametrize(("skip", "stride", "is_seen"), [(0, 2, True), (60, 4, True), (1, 2, False), (0, 8, False)])
def test_a_stride_that_hides_arrivals_withholds_the_committor(tmp_path, skip, stride, is_seen):
    path = write_ensemble(tmp_path / "west.h5", 25, steps=4, barrier=1, recycle=True)
    data = ks.open(path, skip=skip, stride=stride, **SITE)
    sums = ks.dga.accumulate(data, label, 1, quantities="committor", **STATES)
    with nullcontext() if is_seen else pytest.warns(ks.DataWarning, match="last point of every segment"):
        assert (ks.dga.committor(sums).doubt is None) == is_seen


def test_a_store_knows_the_weights_of_its_walkers(tmp_path):
    path, store = write_ensemble(tmp_path / "west.h5", 6), tmp_path / "run.h5"
    ks.accumulate(path, 1, store=store)
    with h5py.File(write_ensemble(path, 8), "a") as file:
        index = file["iterations/iter_00000003/seg_index"]
        index["weight"] = index["weight"] / 2
    np.testing.assert_allclose(ks.accumulate(path, 1, store=store)[1].mean_0, ks.accumulate(path, 1)[1].mean_0)


def test_segments_that_do_not_repeat_their_parents_keep_their_first_point(tmp_path):
    path, random = write_ensemble(tmp_path / "west.h5", 6), np.random.default_rng(0)
    with h5py.File(path, "a") as file:
        for number, group in enumerate(file["iterations"].values()):
            rounding = 1e-3 * random.normal(size=group["auxdata/site"].shape)
            group["auxdata/repeats"] = 3 * number + np.arange(4) + rounding
            group["auxdata/goes_on"] = 4 * number + np.arange(4) + rounding
    assert ks.open(path, datasets="auxdata/repeats").lengths == ks.open(path).lengths
    goes_on = ks.open(path, datasets="auxdata/goes_on")
    assert set(goes_on.load()[0].round().ravel()) == set(range(24))
    assert ks.open(path, datasets="auxdata/goes_on", ignore_time=True).lengths == ks.open(path).lengths


def test_a_pair_passes_over_a_frame_in_no_state(west):
    found, weights = windows(west, 5, "auxdata/site")
    sites, expected = found[..., 0].astype(int), np.zeros((2, 2))
    states = np.where(sites % 3 == 0, -1, sites % 3 - 1)
    kept = (states[:, 0] >= 0) & (states[:, -1] >= 0)
    np.add.at(expected, (states[kept, 0], states[kept, -1]), weights[kept])
    with quietly():
        counts = ks.count(ks.open(west, **SITE), lambda frames: label(frames) % 3 - 1, 5, skip_nonfinite=True)
    np.testing.assert_allclose(counts[5].toarray(), expected, rtol=1e-12)


def test_a_stride_keeps_the_same_times_in_a_dataset_without_first_points(tmp_path):
    path = write_ensemble(tmp_path / "west.h5", 6)
    with h5py.File(path, "a") as file:
        for group in file["iterations"].values():
            group["auxdata/later"] = group["pcoord"][:, 1:]
    later = ks.open(path, datasets="auxdata/later", stride=3)
    assert_moments(ks.accumulate(later, 2)[2], twin(path, 2, skip=3, stride=3))


def test_moments_of_another_stride_do_not_reweight(west, tmp_path):
    ks.accumulate(ks.open(west, stride=3), 2).save(tmp_path / "strided.h5")
    strided = ks.load(tmp_path / "strided.h5")
    with pytest.raises(ks.InputError, match="stride 3, and the data has 1"):
        ks.accumulate(west, 2, reweight=strided)
    with quietly():
        assert ks.accumulate(ks.open(west, stride=3), 2, reweight=strided)[2].n_pairs == strided[2].n_pairs


def test_ensembles_of_two_systems_take_a_stride(tmp_path):
    whole = peptide(len(SITES))
    runs, paths = [whole, whole.atom_slice(range(whole.n_atoms - 1))], []
    for seed, run in enumerate(runs):
        paths.append(write_ensemble(tmp_path / f"{seed}.h5", 6, seed=seed))
        with h5py.File(paths[-1], "a") as file:
            for group in file["iterations"].values():
                group["auxdata/coord"] = run.xyz[group["auxdata/site"][()]]
    options = {"datasets": "auxdata/coord", "features": "torsions", "length_unit": "nm", "stride": 3}
    with quietly():
        both = ks.accumulate(ks.open(paths, top=[run[0] for run in runs], **options), 2, folds=2)
        alone = ks.accumulate(ks.open(paths[1], top=runs[1][0], **options), 2)
    assert_moments(both.folds[1][2], alone[2], 1e-4)


def test_a_task_is_sent_the_weights_of_its_ancestors(west):
    data, late = ks.open(west), Spans.of(0, 400, 410)
    weights = mock.Mock(wraps=data.source.readers[0])
    weights.path = "weights.h5"
    stored = copy.copy(data.source)
    stored.readers = stored.readers.through([weights])
    excerpts_for({"data": data.source, "weights": stored}, late, 2)
    weights.excerpt.assert_called_once_with(0, 410)


def test_points_that_were_never_written_are_refused(tmp_path):
    with h5py.File(path := write_ensemble(tmp_path / "west.h5", 5), "a") as file:
        group = file["iterations/iter_00000003"]
        shape = group.pop("pcoord").shape
        group.create_dataset("pcoord", shape, "f4", chunks=(1, *shape[1:]))[0] = 1
    with pytest.raises(ks.InputError, match="iter_00000003/pcoord was never written"):
        ks.open(path)


def test_there_is_no_rate_where_restarts_cannot_be_traced(tmp_path):
    with h5py.File(path := write_ensemble(tmp_path / "multi.h5", 30, barrier=1, recycle=True), "a") as file:
        for group in file["iterations"].values():
            group.pop("new_weights", None)
    states = {"A": ks.dga.Range(0, high=-0.85), "B": ks.dga.Range(0, low=0.85)}
    sums = ks.dga.accumulate(path, ks.basis.Bins(8, (-1.5, 1.5)), 1, **states)
    with pytest.raises(ks.InputError, match="There is no rate"):
        ks.dga.rate(sums)
