"""Every benchmark at toy size, so that none goes stale. Nothing here is timed against a target."""

import pytest

from benchmarks.__main__ import BENCHMARKS, main

DRAWN = ["one_lag", "narrow", "share_of_peak"]


@pytest.mark.parametrize(
    "names", [DRAWN, *([name] for name in BENCHMARKS if name not in DRAWN)], ids=lambda names: names[0]
)
def test_a_benchmark_writes_its_table(names, tmp_path):
    page = tmp_path / "performance.md"
    page.write_text(f"Before\n<!-- {names[0]} -->\nold figures\n<!-- end -->\nAfter\n")
    main([*names, "--toy", "--write", str(page)])
    table = page.read_text().split("After")[0]
    assert table.startswith("Before") and "old figures" not in table and table.count("\n| ") >= 2
    assert (tmp_path / "roofline.png").exists() == (names == DRAWN)
