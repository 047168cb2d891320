"""The tutorial runs, and prints what its page shows."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from conftest import REAL_DATA
from proteins import assemble, polyalanine

TUTORIAL = runpy.run_path(Path(__file__).parents[1] / "scripts" / "run_tutorial.py")
NUMBER = re.compile(r" *(-?\d+\.?\d*) *")
HAS_REAL_DATA = (REAL_DATA / "alanine").is_dir()


def write_stand_in(folder, timescale=225):
    """Write runs of a capped alanine that jumps between two shapes. The tutorial skips most of the first."""
    folder.mkdir()
    residues = [("ACE", ["CH3", "C", "O"]), ("ALA", ["N", "CA", "CB", "C", "O"]), ("NME", ["N", "C"])]
    chance = (1 - np.exp(-1 / timescale)) / 2
    for index, n_frames in enumerate([10_000] + [2500] * 9):
        random = np.random.default_rng(100 + index)
        is_helix = np.cumsum(random.random(n_frames) < chance) % 2
        shapes = np.where(is_helix[:, None, None], (-70, -25), (-90, 150)) + random.normal(0, 15, (n_frames, 1, 2))
        run = assemble(residues, polyalanine(3, n_frames, shapes, seed=index).xyz[:, [1, *range(3, 12)]])
        run.save(folder / f"trajectory-{index}.dcd")
    run[0].save(folder / "ala2.pdb")


def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if HAS_REAL_DATA:
        Path("alanine").symlink_to(REAL_DATA / "alanine")
    else:
        write_stand_in(Path("alanine"))
    shown, found = TUTORIAL["PAGE"].read_text(), TUTORIAL["updated_page"]()

    drawn = {picture.name for picture in Path().glob("*.png")}
    assert {*drawn, "report.png"} == set(re.findall(r"\(tutorial/(\w+\.png)\)", shown))
    if HAS_REAL_DATA:
        assert NUMBER.sub("#", found) == NUMBER.sub("#", shown), "run python scripts/run_tutorial.py"
        assert list(map(float, NUMBER.findall(found))) == pytest.approx(list(map(float, NUMBER.findall(shown))), 0.02)
    else:
        low, high = re.search(r"timescale 1 \(ps\) +\S+ \((\S+) to (\S+)\)", found).groups()
        assert float(low) < 225 < float(high)
