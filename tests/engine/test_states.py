"""States, counts and Markov state models."""

import mdtraj
import numpy as np
import pytest
from peptides import peptide
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist
from twins import slow_process

import koopstream as ks
from koopstream.data.sampling import sample_frames


@pytest.mark.parametrize("width", [2, 12])
def test_clusters_follow_their_definitions(width, tmp_path):
    (x,), (new,) = slow_process([300], width), slow_process([200], width, seed=1)
    means = ks.basis.KMeans(7).fit(x)
    np.testing.assert_array_equal(means(new), cdist(new, means.centres).argmin(axis=1))
    middles = np.array([x[means(x) == k].mean(axis=0) for k in range(7)])
    assert ((x - middles[means(x)]) ** 2).sum() > 0.999 * ((x - means.centres[means(x)]) ** 2).sum()  # it has settled
    centres = ks.basis.KCenters(7).fit(x)
    np.testing.assert_array_equal(centres(new), cdist(new, centres.centres).argmin(axis=1))
    np.testing.assert_array_equal(centres.centres[6], x[cdist(x, centres.centres[:6]).min(axis=1).argmax()])
    groups = fcluster(linkage(x, "average"), 7, "maxclust")
    expected = np.array([cdist(new, x[groups == k]).mean(axis=1) for k in range(1, 8)]).argmin(axis=0)
    ks.basis.UPGMA(7).fit(x).save(tmp_path / "states.h5")
    found = ks.load(tmp_path / "states.h5")(new)
    assert len(set(zip(found, expected, strict=True))) == len(set(found)) == len(set(expected))


def test_rmsd_clusters_ignore_rotation():
    trajectory = peptide(60)
    flat, rotation = trajectory.xyz.reshape(60, -1), np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    turned = (trajectory.xyz @ (rotation * np.linalg.det(rotation)) + 3).reshape(60, -1)
    for kind in (ks.basis.UPGMA, ks.basis.KCenters):
        states = kind(5, metric="rmsd").fit(flat)
        np.testing.assert_array_equal(states(turned), states(flat))
    centres = mdtraj.Trajectory(states.centres.reshape(5, -1, 3), trajectory.topology)
    np.testing.assert_array_equal(
        states(flat), np.argmin([mdtraj.rmsd(trajectory, centres, k) for k in range(5)], axis=0)
    )


def test_fitting_reads_a_bounded_sample_from_all_over():
    sample = sample_frames(ks.open([np.arange(50_000.0), np.arange(50_000.0, 100_000)]), 100)
    assert (sample[:, 0] // 1000).tolist() == list(range(100))


def test_bad_states_are_named():
    frames = np.arange(20.0)
    for action, message in [
        (lambda: ks.count(frames / 2, None, 1), "frame 1 is 0.5"),
        (lambda: ks.count(frames - 1, None, 1), "frame 0 is -1"),
        (lambda: ks.count(np.where(frames == 7, np.nan, frames), lambda x: x[:, 0] > 3, 1), "frame 7, column 0 is NaN"),
        (lambda: ks.count(frames, ks.basis.KMeans(3), 1), "not been fitted"),
        (lambda: ks.basis.KMeans(3).fit(frames % 2), "only 2 distinct"),
        (lambda: ks.msm(ks.count(frames, None, 1)), "no two states reach one another"),
        (lambda: ks.tica(ks.count(frames, None, 1)), "takes the moments"),
    ]:
        with pytest.raises(ks.InputError, match=message):
            action()


def test_centres_may_be_a_list():
    for centres in ([[-1.0], [1.0]], [-1, 1]):
        assert ks.basis.KMeans(2, centres=centres)(np.array([-0.9, 2.0])).tolist() == [0, 1]
    with pytest.raises(ks.InputError, match="3 rows"):
        ks.basis.KMeans(3, centres=[[-1.0], [1.0]])


@pytest.mark.parametrize("offset", [0, 1e6])
def test_k_centers_equal_a_plain_search_even_within_tight_clusters(offset):
    from scipy.spatial.distance import cdist

    random = np.random.default_rng(0)
    frames = offset + 1e4 * random.integers(2, size=(500, 3)) + 1e-4 * random.normal(size=(500, 3))
    states = ks.basis.KCenters(30).fit(frames)
    centres = list(states.centres[:1])
    while len(centres) < 30:
        centres.append(frames[cdist(frames, centres).min(axis=1).argmax()])
    np.testing.assert_array_equal(states.centres, centres)
    np.testing.assert_array_equal(states(frames), cdist(frames, centres).argmin(axis=1))
