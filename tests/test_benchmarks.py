"""Every benchmark at toy size, so that none goes stale, and the writing of pages. Nothing here is timed."""

import io
from contextlib import redirect_stdout
from pathlib import Path

import pytest
from twins import quietly

from benchmarks.__main__ import BENCHMARKS, main
from benchmarks.common import Row, for_terminal
from benchmarks.page import published

DOCS = Path(__file__).parents[1] / "docs"


def output_here(script, environment):
    with redirect_stdout(io.StringIO()) as printed, quietly():
        exec(script, {})
    return printed.getvalue()


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_prints_its_table(name, capsys, monkeypatch, hasty):
    if name != "start_up":  # the others start processes only to measure their memory
        monkeypatch.setattr("benchmarks.common.output_of", output_here)
    main([name, "--toy"])
    assert capsys.readouterr().out.count("\n| ") >= 2


@pytest.mark.parametrize("name", ["performance.md", "accuracy.md"])
def test_a_page_publishes_known_benchmarks_without_targets(name):
    names, text = published(DOCS / name), (DOCS / name).read_text()
    assert names and set(names) <= set(BENCHMARKS)
    assert text.count("<!--") == 2 * (len(names) + 1)  # each marker is closed, and one is the machine's
    assert "Target" not in text and "missed" not in text


def sound(scale):
    """A title

    For maintainers.
    """
    yield Row("shown", "2 s", f"size {scale(100, 1, page=10)}", "≥ 3×", False)
    yield for_terminal(Row("hidden", "", "5"))


def broken(scale):
    """Another title"""
    yield Row("half done", "", "1")
    raise ValueError("out of order")


def marked(**texts):
    return "".join(f"Before {name}\n<!-- {name} -->\n{text}<!-- end -->\n" for name, text in texts.items())


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.__main__.BENCHMARKS", {"sound": sound, "broken": broken})
    monkeypatch.setattr("benchmarks.page.describe_machine", lambda: "This machine")
    return tmp_path / "page.md"


TABLE = "**A title**\n\n| Case | Result | Details |\n| --- | --- | --- |\n| shown | size 10 | 2 s |\n"


def test_a_page_gets_its_own_benchmarks_and_the_terminal_their_targets(page, capsys):
    page.write_text(marked(machine="", sound="old\n"))
    main(["--write", str(page)])
    assert page.read_text() == marked(machine="This machine\n", sound=TABLE)
    printed = capsys.readouterr().out
    assert "≥ 3× (missed)" in printed and "| hidden |" in printed and "sound took" in printed


def test_a_failure_keeps_its_table_and_stops_no_other(page, capsys):
    page.write_text(marked(broken="old\n", sound=""))
    with pytest.raises(SystemExit, match="failed.*: broken"):
        main(["--write", str(page)])
    assert page.read_text() == marked(broken="old\n", sound=TABLE)
    assert "out of order" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        (marked(sound="", suond=""), [], "unknown benchmarks: suond"),
        (marked(broken=""), ["sound"], "no marker for sound"),
        ("Prose", [], "no marker of a benchmark"),
    ],
)
def test_a_wrong_name_is_refused_before_anything_runs(page, capsys, text, names, message):
    page.write_text(text)
    with pytest.raises(SystemExit):
        main([*names, "--write", str(page)])
    assert message in capsys.readouterr().err and page.read_text() == text
