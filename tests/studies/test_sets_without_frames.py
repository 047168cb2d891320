"""A well of a rate model may be the likeliest for no state, as when more sets are asked for than there are."""

import numpy as np
import pytest
from pages import table, text_of
from twins import markov_chain, quietly

import koopstream as ks
from koopstream.kinetics.wells import Wells
from synthetic.binding import write_box_runs

PLACES = np.array([10.0, 20.0, 30.0])
STEP = [[0.99, 0.005, 0.005], [0.01, 0.98, 0.01], [0.02, 0.02, 0.96]]  # populations of 4 : 2 : 1


def hide(monkeypatch, *numbers):
    """Noise decides which well gets no state, and differs between machines. So the tests decide."""
    memberships = Wells.memberships.fget

    def faint(wells):
        found = memberships(wells) + 1e-3
        found[:, numbers] = 1e-6
        return found / found.sum(axis=1, keepdims=True)

    monkeypatch.setattr(Wells, "memberships", property(faint))


def three_wells(folder):
    rng = np.random.default_rng(0)
    runs = [rng.normal(PLACES[wells], 0.5)[:, None] for wells in markov_chain(STEP, 10, 2000)]
    with quietly():
        return ks.study(runs, folder, sets=3, states=6, dim=1, threads=1)


@pytest.mark.parametrize("hidden, kept", [(1, 2), (2, 1)])
def test_such_a_set_is_named_and_gets_no_features(hidden, kept, tmp_path, monkeypatch, hasty):
    hide(monkeypatch, hidden)
    study = three_wells(tmp_path)
    means = {int(row["set"]): float(row["mean"]) for row in table(tmp_path / "set_features.csv")}
    assert sorted(means) == [0, kept] and all(9.5 < mean < 30.5 for mean in means.values())
    assert any(f"Set {hidden} is the likeliest for no state" in each for each in study.sets.warnings)
    assert text_of(study.report).count("nothing, since no frame is labelled with it") == 1


def test_the_only_set_with_frames_is_told_from_no_other(tmp_path, monkeypatch, hasty):
    hide(monkeypatch, 1, 2)
    study = three_wells(tmp_path)
    assert text_of(study.report).count("nothing, since no frame is labelled with it") == 2


def test_a_ligand_is_not_said_to_be_missing(tmp_path, monkeypatch, hasty):
    hide(monkeypatch, 1)
    write_box_runs(tmp_path / "runs", 5, 4, 1500)
    inputs = {"top": tmp_path / "runs/system.pdb", "features": "contacts select=protein other='not protein'"}
    with quietly():
        study = ks.study(tmp_path / "runs/*.xtc", tmp_path / "out", **inputs, sets=2, states=4, dim=1, threads=1)
    assert study.binding is None and "A set has no frames in which to look" in text_of(study.report)
    assert [path.name for path in (tmp_path / "out/structures").glob("*.pdb")] == ["set-0.pdb"]
