"""Imports point down the table in docs/architecture.md, and heavy libraries load only when used."""

import ast
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "koopstream"
ROOMS = [
    "base",
    "io",
    "features",
    "opening",
    "moments",
    "basis",
    "engine",
    "models",
    "passes",
    "dga",
    "selection",
    "systems",
    "plots",
    "interop",
    "report",
    "cli",
]


def rooms_imported(path):
    package = ("koopstream", *path.relative_to(PACKAGE).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            module = (
                *(package[: len(package) - node.level + 1] if node.level else ()),
                *filter(None, (node.module or "").split(".")),
            )
            names = [(*module, alias.name) for alias in node.names]
        else:
            names = [tuple(alias.name.split(".")) for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name[1] for name in names if name[0] == "koopstream" and name[1:] != ("__version__",))


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        room = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not room.startswith("__"):
            assert [other for other in rooms_imported(path) if ROOMS.index(other) > ROOMS.index(room)] == [], path
    for path in (PACKAGE.parent / "kernels").glob("*.py"):
        assert "import koopstream" not in path.read_text() and "from koopstream" not in path.read_text()


def test_importing_loads_no_heavy_library():
    code = "import sys, koopstream, koopstream.cli; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert not loaded & {"numba", "scipy", "h5py", "zarr", "mdtraj", "sklearn", "matplotlib", "dask", "tqdm"}
