"""Feature stores as a job."""

import logging
import os

import numpy as np
import pytest
from peptides import TOP, frame_number, peptide, saved

import koopstream as ks
from koopstream.engine import runner

pytestmark = pytest.mark.filterwarnings("ignore:Warning. The 'netCDF4'")


def test_two_passes_over_large_md_files_suggest_a_feature_store(tmp_path, caplog, monkeypatch):
    data = ks.open(saved(peptide(400), tmp_path / "x.xtc"), top=TOP, features="torsions", columns=[4])
    monkeypatch.setattr(runner, "_WORTH_FEATURIZING", 1000)
    with caplog.at_level(logging.WARNING):
        ks.accumulate(data, 1)
        assert not caplog.text
        ks.accumulate(data, 1, reweight=True)
    assert "koopstream featurize" in caplog.text


@pytest.mark.parametrize("name", ["out.h5", "out.zarr"])
def test_featurize_resumes_where_it_stopped(tmp_path, name):
    path, seen = saved(peptide(900), tmp_path / "x.xtc"), []

    def run(stop_at=None):
        def function(trajectory):
            seen.extend(frame_number(trajectory).ravel())
            if stop_at in seen:
                raise KeyboardInterrupt
            return frame_number(trajectory)

        seen.clear()
        data = ks.open(path, top=TOP, features=["torsions", function], dt="auto")
        return ks.featurize(data, tmp_path / name, memory="200kB", threads=1)

    with pytest.raises(KeyboardInterrupt):
        run(stop_at=800)
    assert not (tmp_path / name).exists()
    written = ks.open(run())
    assert 400 not in seen and sorted(os.listdir(tmp_path)) == [name, "x.xtc"]
    assert (written.feature_names[0], written.dt, written.unit) == ("cos phi LYS2", 2.0, "ps")
    np.testing.assert_array_equal(written[0][:, -1], np.arange(900))
    run()
    assert 850 not in seen


def test_featurize_does_not_keep_a_store_of_another_function(tmp_path):
    frames = np.zeros((50, 1))
    frames[10:40] = 200.0
    ks.featurize(ks.open(frames).map(lambda x: np.minimum(x, 100.0)), tmp_path / "f.h5")
    ks.featurize(ks.open(frames).map(lambda x: np.minimum(x, 100.0)), tmp_path / "f.h5")
    with pytest.raises(ks.InputError, match="already exists"):
        ks.featurize(ks.open(frames).map(lambda x: np.minimum(x, 150.0)), tmp_path / "f.h5")
