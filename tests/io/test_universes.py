"""A Universe that shows a file as it is goes through our own reader of that file."""

from unittest import mock

import numpy as np
import pytest
from peptides import peptide

from koopstream.io.md import mdanalysis
from koopstream.molecules.frames import Frames

MDAnalysis = pytest.importorskip("MDAnalysis")
pytestmark = pytest.mark.filterwarnings("ignore")


def universe_on(tmp_path, ending, **options):
    run = peptide(30)
    run.unitcell_lengths, run.unitcell_angles = np.linspace([4, 5, 6], [5, 6, 7], 30), np.tile([80, 90, 70], (30, 1))
    run[0].save(tmp_path / "x.pdb"), run.save(tmp_path / f"x.{ending}")
    return MDAnalysis.Universe(tmp_path / "x.pdb", tmp_path / f"x.{ending}", **options)


def frame_by_frame(group):
    return np.array([group.positions * np.float32(0.1) for _ in group.universe.trajectory])


@pytest.mark.parametrize("ending", ["dcd", "xtc", "trr"])
def test_the_frames_are_those_that_mdanalysis_gives(tmp_path, ending):
    group = universe_on(tmp_path, ending).atoms[[7, 2, 11]]
    reader = mdanalysis.UniverseReader(group, "group")
    slowly = Frames(reader.for_fingerprint().read(3, 30))
    with mock.patch.object(mdanalysis, "_fill", side_effect=AssertionError):
        quickly = Frames(reader.read(3, 30))
    np.testing.assert_array_equal(quickly.xyz, frame_by_frame(group)[3:])
    np.testing.assert_allclose(quickly.rows, slowly.rows, atol=1e-5)


@pytest.mark.parametrize("change", ["units", "transformation", "later transformation", "in memory"])
def test_what_the_file_lacks_is_not_lost(tmp_path, change):
    def shifting_one_frame(step):
        step.positions += 5 * (step.frame == 13)
        return step

    options = {"units": {"convert_units": False}, "transformation": {"transformations": shifting_one_frame}}
    universe = universe_on(tmp_path, "xtc", **options.get(change, {}))
    reader = mdanalysis.UniverseReader(universe, "universe")
    if change == "later transformation":
        universe.trajectory.add_transformations(shifting_one_frame)
    if change == "in memory":
        universe.transfer_to_memory()
        universe.trajectory.coordinate_array[13] += 5
    np.testing.assert_array_equal(Frames(reader.read(0, 30)).xyz, frame_by_frame(universe.atoms))
