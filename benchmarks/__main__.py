"""Run the benchmarks, and rewrite the tables and the roofline of docs/performance.md."""

import argparse
import importlib
import re
import warnings
from pathlib import Path

import koopstream as ks
from koopstream_kernels.products import host_tile

from .common import Row, Scale
from .page import describe_machine, draw_roofline

SUITES = [
    "molecules",
    "engine",
    "files",
    "footprint",
    "analyses",
    "dense",
    "accuracy",
    "rates",
    "coarse",
    "sampling",
    "few_events",
    "wide",
    "endurance",
    "scale",
]
BENCHMARKS = {
    run.__name__: run for suite in SUITES for run in importlib.import_module(f"benchmarks.{suite}").BENCHMARKS
}


def _line(row: Row) -> str:
    verdict = {None: "", True: "", False: " (missed)"}[row.met if row.met is None else bool(row.met)]
    return f"| {row.case} | {row.figure} | {row.target}{verdict} | {row.measured} |"


def _replace(page: Path, name: str, text: str) -> None:
    marked, old = f"<!-- {name} -->\n{text}\n<!-- end -->", page.read_text()
    new, count = re.subn(rf"<!-- {name} -->.*?<!-- end -->", lambda _: marked, old, count=1, flags=re.DOTALL)
    page.write_text(new if count else f"{old}\n{marked}\n")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(BENCHMARKS)}")
    parser.add_argument("--toy", action="store_true", help="run at a size that only shows that they work")
    parser.add_argument(
        "--write", nargs="?", type=Path, const=Path(__file__).parents[1] / "docs" / "performance.md", metavar="PAGE"
    )
    options, points = parser.parse_args(arguments), []
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")
    scale = Scale(options.toy)
    for name in options.names or BENCHMARKS:
        title = f"**{BENCHMARKS[name].__doc__}** ({host_tile().name})"
        lines = [title, "", "| Case | Result | Target | Measured |", "|---|---|---|---|"]
        print("", *lines, sep="\n", flush=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ks.DataWarning)
            for row in BENCHMARKS[name](scale):
                print(_line(row), flush=True)
                lines.append(_line(row))
                points += [row.point] if row.point else []
        if options.write:
            _replace(options.write, name, "\n".join(lines))
    if options.write:
        _replace(options.write, "machine", describe_machine())
        if {series for series, _, _ in points} >= {"plain", "deeptime"}:
            draw_roofline(points, scale, options.write.with_name("roofline.png"))


if __name__ == "__main__":
    main()
