"""Imports point down the table in docs/architecture.md, and heavy libraries load only when used."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "koopstream"
ROOMS = [
    *("base", "molecules", "io", "data", "features", "engine", "basis", "markov", "linear", "dga", "thermo"),
    *("kinetics", "systems", "plots", "interop", "studies", "cli"),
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
        room = path.relative_to(PACKAGE).with_suffix("").parts[0]
        if not room.startswith("__"):
            assert [other for other in rooms_imported(path) if ROOMS.index(other) > ROOMS.index(room)] == [], path
    for path in (PACKAGE.parent / "kernels").glob("*.py"):
        assert "import koopstream" not in path.read_text() and "from koopstream" not in path.read_text()


def test_only_the_engine_sums_over_frames():
    copying = {"data/trajectories.py", "data/sampling.py"}  # they hand frames on, as they are
    loops = {str(path.relative_to(PACKAGE)) for path in PACKAGE.rglob("*.py") if ".blocks(" in path.read_text()}
    assert loops == copying | {"studies/call_key.py"}  # which only digests them


def test_importing_loads_no_heavy_library():
    code = "import sys, koopstream, koopstream.cli; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert not loaded & {"numba", "scipy", "h5py", "zarr", "mdtraj", "sklearn", "matplotlib", "dask", "tqdm"}


def private_names(path):
    """Return the private attributes that a file defines, and those that it uses on another object than its own."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
            defined.add(node.targets[0].id)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            defined.add(node.target.id)
        elif isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__"):
            (defined if ast.unparse(node.value) in ("self", "cls", "super()") else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            assert not [alias.name for alias in node.names if re.match("_[^_]", alias.name)], path
    return defined, used


def test_no_room_reaches_into_another():
    for room in ROOMS:
        found = [private_names(path) for path in [*PACKAGE.glob(f"{room}.py"), *PACKAGE.glob(f"{room}/**/*.py")]]
        defined, used = (set().union(*names) for names in zip(*found, strict=True))
        assert used - defined - {"_getframe", "_replace", "_asdict"} == set(), room  # Python documents those


def test_only_heavy_modules_of_ours_are_imported_late():
    for path in PACKAGE.rglob("*.py"):
        functions = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.FunctionDef)]
        late = [
            node for body in functions for node in ast.walk(body) if isinstance(node, ast.ImportFrom) and node.level
        ]
        assert [alias.name for node in late for alias in node.names] in ([], ["transformers"]), path


def test_every_folder_is_packaged():
    listed = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(path.parent.relative_to(PACKAGE.parent).parts) for path in PACKAGE.rglob("*.py")}
    assert set(listed) == folders | {"koopstream_kernels"}


def test_tests_use_the_benchmarks_only_to_test_them():
    uses = re.compile(r"^\s*(from|import) benchmarks", re.MULTILINE)
    found = [path.name for path in Path(__file__).parent.rglob("*.py") if uses.search(path.read_text())]
    assert found == ["test_benchmarks.py"]
