"""Drawing frames by label, and the starts of the next runs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import koopstream as ks
from koopstream.engine.passes import draws


@settings(max_examples=10)
@given(seed=st.integers(0, 2**70), quota=st.integers(1, 30))
def test_a_draw_has_the_lowest_priorities_however_the_data_is_cut(seed, quota):
    random = np.random.default_rng(seed)
    labels = [random.choice([-1, 0, 2, 3], length, p=[0.1, 0.8, 0.09, 0.01]) for length in (700, 0, 3, 1500)]
    found = draws.draw_frames(ks.open(labels), {}, quota, seed, {"memory": "20kB"})
    everything = draws.draw_frames(ks.open(labels), {}, 10_000, seed, {}).frames
    assert [labels[run][frame] for run, frame in everything[["run", "frame"]].tolist()] == everything["label"].tolist()
    present, sizes = np.unique(np.concatenate(labels), return_counts=True)
    assert (found.labels.tolist(), found.sizes.tolist()) == (present[1:].tolist(), sizes[1:].tolist())
    assert len(everything) == sum(found.sizes)
    expected = [np.sort(everything[everything["label"] == label], order="priority")[:quota] for label in range(4)]
    np.testing.assert_array_equal(found.frames, np.concatenate(expected))


def test_a_state_comes_with_a_chance_inverse_to_its_frames():
    labels = np.split(np.random.default_rng(0).permutation(np.repeat([0, 1, 3, -1], [1000, 3000, 6000, 500])), 3)
    starts = ks.next_starts(labels, 900, seed=1)
    chosen = [labels[run][frame] for run, frame in starts]
    assert np.bincount(chosen) / 900 == pytest.approx([6 / 9, 2 / 9, 0, 1 / 9], abs=0.04)
    assert len(np.unique(starts, axis=0)) == 900 and chosen == sorted(chosen)
    np.testing.assert_array_equal(starts, ks.next_starts(labels, 900, seed=1, memory="30kB", threads=1))


def test_frames_repeat_only_where_there_are_too_few():
    assert ks.next_starts(np.array([-1, 4, 4]), 3)[:, 1].tolist() in ([1, 2, 1], [2, 1, 2])
    assert len(np.unique(ks.next_starts(np.repeat([0, 1], [1, 1000]), 10), axis=0)) == 10


def test_each_system_gets_starts_from_its_own_rare_states():
    labels = ks.open([np.repeat([0, 1], [3, 5000]), np.repeat([0, 1], [5000, 3])], system=["wt", "mutant"])
    starts = ks.next_starts(labels, 2)
    assert starts[:, 0].tolist() == [0, 0, 1, 1] and starts[:2, 1].max() < 3 and starts[2:, 1].min() >= 5000


@pytest.mark.parametrize(
    ("labels", "n", "message"),
    [
        (np.zeros((5, 2)), 1, "not labels"),
        (np.full(5, -1), 1, "No frame"),
        (np.full(5, 0.5), 1, "whole"),
        ([0, 1], 0, "n must"),
    ],
)
def test_bad_input(labels, n, message):
    with pytest.raises(ks.InputError, match=message):
        ks.next_starts(labels, n)
