"""Rewrite the list of formats in inputs.md from the code's table."""

import re
from pathlib import Path

from koopstream.io.formats import FORMATS, TOPOLOGIES

PAGE = Path(__file__).parents[1] / "docs" / "inputs.md"


def updated_page() -> str:
    lines = ["<!-- formats -->", "| Format | Holds | Endings |", "|---|---|---|"]
    for row in sorted(FORMATS, key=lambda row: row.holds.value):
        lines.append(f"| {row.name} | {row.holds.value} | {' '.join(f'`{ending}`' for ending in row.endings)} |")
    for topology in TOPOLOGIES:
        lines.append(f"| {topology.name} | a topology | {' '.join(f'`{ending}`' for ending in topology.endings)} |")
    return re.sub(r"<!-- formats -->.*?(?=\n<!-- end -->)", "\n".join(lines), PAGE.read_text(), flags=re.DOTALL)


if __name__ == "__main__":
    PAGE.write_text(updated_page())
