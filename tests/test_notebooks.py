"""The notebooks: as they are saved, and run at their small size."""

import ast
import io
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from twins import quietly

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
MOST_BYTES = 150_000
PATH_OR_PROGRESS = re.compile(r"(?<![\w<])/\w+/|\r|%\|")


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_saved_small_with_clean_outputs(path):
    """If this fails, run python notebooks/refresh.py."""
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert sum("image/png" in output.get("data", {}) for output in outputs_of(notebook)) >= 2
    assert path.stat().st_size < MOST_BYTES
    assert not any(cell.metadata for cell in notebook.cells)
    for output in outputs_of(notebook):
        assert output.output_type != "error"
        assert not PATH_OR_PROGRESS.search(output.get("text") or output.data["text/plain"])


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    """In this process, since a kernel takes longer to start than most of them to run."""
    names, shown = {}, []

    def show():
        plt.savefig(io.BytesIO())
        shown.append(plt.close())

    plt.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KOOPSTREAM_SMALL", "1")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(plt, "show", show)
    for cell in code_cells(nbformat.read(path, 4)):
        # In this mode, a bare expression is printed.
        with quietly():
            exec(compile(ast.Interactive(ast.parse(cell.source).body), path.name, "single"), names)
    assert len(shown) >= 2
