"""The pages that publish benchmarks. What lies between <!-- name --> and <!-- end --> is written here."""

import platform
import re
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

from koopstream.base.machine import memory_limit, thread_count
from koopstream_kernels.products import host_tile

from .common import Row

MACHINE = "machine"
_MARKED = re.compile(r"<!-- (\w+) -->\n(?:(?!<!--).)*<!-- end -->", re.DOTALL)


def published(page: Path) -> list[str]:
    return [name for name in _MARKED.findall(page.read_text()) if name != MACHINE]


def rewrite(page: Path, texts: dict[str, str]) -> None:
    def filled(match: re.Match) -> str:
        name = match[1]
        return f"<!-- {name} -->\n{texts[name]}\n<!-- end -->" if name in texts else match[0]

    page.write_text(_MARKED.sub(filled, page.read_text()))


def table(title: str, rows: list[Row]) -> str:
    cells = [(row.case, row.figure, row.measured) for row in rows if not row.terminal_only]
    width = 3 if any(details for _, _, details in cells) else 2
    lines = [("Case", "Result", "Details"), ("---",) * 3, *cells]
    return "\n".join([f"**{title}**", "", *(f"| {' | '.join(line[:width])} |" for line in lines)])


def describe_machine() -> str:
    listed = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = match[1] if (match := re.search(r"model name\s*: (.*)", listed)) else platform.machine()
    blas = next((pool for pool in threadpool_info() if pool["user_api"] == "blas"), {})
    packages = ", ".join(
        f"{package} {version(package)}" for package in ("numpy", "numba", "deeptime", "h5py", "zarr", "mdtraj")
    )
    return (
        f"{name}, {thread_count()} cores, {memory_limit() / 2**30:.0f} GiB. Kernels: {host_tile().name}. "
        f"BLAS: {blas.get('internal_api')} {blas.get('version')}, on its {blas.get('architecture')} kernel.\n"
        f"Python {platform.python_version()}, {packages}."
    )
