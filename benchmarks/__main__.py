"""Run the benchmarks and print their tables. A page's markers, such as <!-- whole_job -->, name those it publishes."""

import argparse
import importlib
import sys
import time
import traceback
import warnings
from pathlib import Path

import koopstream as ks

from . import page
from .common import Row, Scale

SUITES = [
    "molecules",
    "engine",
    "files",
    "cores",
    "footprint",
    "analyses",
    "dense",
    "breadth",
    "accuracy",
    "rates",
    "coarse",
    "sampling",
    "few_events",
    "studies",
    "verdicts",
    "ensembles",
    "applications",
    "wide",
    "endurance",
    "scale",
]
BENCHMARKS = {
    run.__name__: run for suite in SUITES for run in importlib.import_module(f"benchmarks.{suite}").BENCHMARKS
}


def _title(name: str) -> str:
    """The rest of a benchmark's docstring is for maintainers."""
    return BENCHMARKS[name].__doc__.splitlines()[0]


def _run(name: str, scale: Scale) -> list[Row]:
    """Print each row as it comes, with its target."""
    print(f"\n**{_title(name)}**\n\n| Case | Result | Target | Details |\n|---|---|---|---|", flush=True)
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ks.DataWarning)
        for row in BENCHMARKS[name](scale):
            verdict = "" if row.met is None or row.met else " (missed)"
            print(f"| {row.case} | {row.figure} | {row.target}{verdict} | {row.measured} |", flush=True)
            rows.append(row)
    return rows


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: those of PAGE, or else all of {', '.join(BENCHMARKS)}")
    parser.add_argument("--toy", action="store_true", help="run at a size that only shows that they work")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="measure what this page shows, and rewrite it")
    options = parser.parse_args(arguments)
    if options.write and not options.write.is_file():
        parser.error(f"there is no page {options.write}")
    offered = page.published(options.write) if options.write else list(BENCHMARKS)
    options.names = options.names or offered
    if not options.names:
        parser.error(f"{options.write} has no marker of a benchmark")
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")
    if unmarked := [name for name in options.names if name not in offered]:
        parser.error(f"{options.write} has no marker for {', '.join(unmarked)}")
    return options


def main(arguments: list[str] | None = None) -> None:
    options, failed = _parse(arguments), []
    scale, machine = Scale(options.toy, for_page=bool(options.write)), page.describe_machine()
    print(machine)
    for name in options.names:
        started = time.perf_counter()
        try:
            rows = _run(name, scale)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        else:
            if options.write:
                page.rewrite(options.write, {name: page.table(_title(name), rows), page.MACHINE: machine})
        print(f"\n{name} took {time.perf_counter() - started:.0f} s", flush=True)
    if failed:
        sys.exit(f"These failed, and were not measured: {', '.join(failed)}")


if __name__ == "__main__":
    main()
