"""A study of runs that are labelled already."""

import json
import runpy

import numpy as np
import pytest
from twins import markov_chain, quietly

import koopstream as ks

EXACT = -1 / np.log(0.96)
pytestmark = pytest.mark.usefixtures("hasty")


def labelled(seed=0, step=((0.99, 0.01), (0.03, 0.97))):
    """The well is the parity of the label, so no smooth function of the number sees it."""
    wells = np.array(markov_chain(np.array(step), 10, 2000, seed))
    return wells + 2 * np.random.default_rng(seed).integers(10, size=wells.shape)


def test_labels_are_counted_whatever_their_numbering(tmp_path):
    labels = labelled()
    found = ks.study(list(labels), tmp_path / "plain")
    assert found.choices["states"] == "labels" and found.intervals[0, 0] < EXACT < found.intervals[0, 1]
    for scale in (10_007, 10**9):  # the second is too large to be counted as it is
        renamed = (scale * np.random.default_rng(0).permutation(20))[labels]
        other = ks.study(list(renamed), tmp_path / "renamed", overwrite=True)
        assert other.timescales[0] == pytest.approx(found.timescales[0], rel=1e-6)
        assert other.population_intervals == pytest.approx(found.population_intervals, rel=1e-6)
        assert np.array_equal(other.sets(other.markov.assign(renamed[0])), labels[0] % 2)
        assert np.array_equal(other.markov.assign(renamed[0]), renamed[0]) == (scale < 10**9)
        repeated = runpy.run_path(tmp_path / "renamed/repeat.py")["sets"]
        assert repeated.timescales[0] == pytest.approx(found.timescales[0], rel=1e-6)


def test_a_text_column_with_gaps_and_listed_sets(cli):
    labels = labelled().ravel()
    labels[np.random.default_rng(1).random(len(labels)) < 0.05] = -1
    np.savetxt("labels.dat", labels, fmt="%d")
    flags = ["--states", "labels", "--sets", "1,3/0,2", "-o", "out", "--json"]
    printed = json.loads(cli("study", "labels.dat", *flags).stdout)
    assert printed["populations"] == pytest.approx([0.25, 0.75], abs=0.06)
    assert printed["timescales"][0] == pytest.approx(EXACT, rel=0.2)
    assert np.array_equal(ks.load("out/study.h5").markov.assign(labels), labels)
    with quietly():
        assert runpy.run_path("out/repeat.py")["sets"].populations == pytest.approx(printed["populations"])


def test_transitions_through_frames_in_no_state_are_not_lost(tmp_path):
    labels = labelled(step=((0.997, 0.003), (0.003, 0.997)))
    for run, frame in np.argwhere(np.diff(labels % 2)):
        labels[run, frame : frame + 2] = -1
    with quietly():
        found = ks.study(list(labels), tmp_path)
    assert found.intervals[0, 0] < 1 / 0.006 < found.intervals[0, 1]


@pytest.mark.parametrize("sets", [None, [[1, 3], [0, 2]]])
def test_labels_of_several_systems(sets, tmp_path):
    labels = labelled(), labelled(1, ((0.98, 0.02), (0.02, 0.98)))
    found = ks.study([ks.open(list(each)) for each in labels], tmp_path, system=["a", "b"], sets=sets)
    first, second = (np.log((each % 2 == 0).sum() / (each % 2).sum()) for each in labels)
    assert found.systems["b"].ddG[1] == pytest.approx((first - second) * (1 if sets else -1), abs=0.1)


def test_whole_numbers_that_are_features(cli):
    wells = labelled().ravel()[:6000] % 2
    contacts = np.random.default_rng(0).binomial(30, 0.2 + 0.6 * wells)
    np.savetxt("named.csv", contacts, fmt="%d", header="n_contacts", comments="")
    for data, options in (("named.csv", {}), (contacts, {"dim": 1}), (np.c_[wells, contacts > 12], {})):
        assert "dim" in ks.study(data, "out", overwrite=True, **options).choices


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.arange(600) / 2, {"states": "labels"}, "has 0.5"),
        (np.ones((600, 2), int), {"states": "labels"}, "one column"),
        (np.arange(600) / 2, {"sets": [[0], [1]]}, "only where the runs are labels"),
        (np.arange(600) % 3, {"sets": [[0, 1], [1]]}, "share none"),
        (np.arange(600) % 3, {"states": "kmeans"}, "or 'labels'"),
    ],
)
def test_what_is_no_labels_is_refused(data, options, message, tmp_path):
    with pytest.raises(ks.InputError, match=message):
        ks.study(data, tmp_path, **options)


def test_other_labels_do_not_replace_a_study(tmp_path, hasty):
    runs = list(labelled())
    ks.study(runs[:-1], tmp_path)
    with pytest.raises(ks.InputError, match="results of other runs"):
        ks.study(runs[-1:], tmp_path)
    ks.study(runs, tmp_path)
