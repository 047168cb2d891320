"""The notebooks: as they are saved, and run at their small size."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
MOST_BYTES = 150_000
PATH_OR_PROGRESS = re.compile(r"(?<![\w<])/\w+/|\r|%\|")


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_saved_small_with_clean_outputs(path):
    """If this fails, run python notebooks/refresh.py."""
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert count_pictures(notebook) >= 2 and path.stat().st_size < MOST_BYTES
    assert not any(cell.metadata for cell in notebook.cells)
    for output in outputs_of(notebook):
        assert output.output_type != "error"
        assert not PATH_OR_PROGRESS.search(output.get("text") or output.data["text/plain"])


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    for name, value in (("KOOPSTREAM_SMALL", "1"), ("TMPDIR", tmp_path), ("JUPYTER_RUNTIME_DIR", tmp_path)):
        monkeypatch.setenv(name, str(value))
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert count_pictures(notebook) >= 2
