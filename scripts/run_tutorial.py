"""Run the tutorial, and put its results and pictures into the page: python scripts/run_tutorial.py ALANINE_FOLDER

The picture of the report needs Chromium on the PATH.
"""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

from koopstream.cli import main

PAGE = Path(__file__).resolve().parents[1] / "docs" / "tutorial.md"
_STEP = re.compile(
    r"(?P<block>```(?P<language>python|sh)\n(?P<code>.*?)```\n)(?P<shown>\n```text\n.*?```\n)?", re.DOTALL
)
_FOR_THE_SHELL = re.compile(r"[][*?$`|&;<>(){}~#]")
_BROWSER = ["chromium", "--headless", "--hide-scrollbars", "--disable-background-networking", "--window-size=1100,1290"]


def _run_line(line: str) -> None:
    """A plain command of ours runs in this process, which has its libraries loaded. The rest is the shell's."""
    if line.startswith("koopstream ") and not _FOR_THE_SHELL.search(re.sub(r"'[^']*'", "", line)):
        main(shlex.split(line)[1:], "koopstream", standalone_mode=False)
    else:
        print(subprocess.check_output(["sh", "-ec", line], text=True), end="")


def printed_by(language: str, code: str, names: dict[str, object]) -> str:
    """Run a block of the manual."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if language == "python":
            exec(compile(code, "<manual>", "exec"), names)
        else:
            for line in code.replace("\\\n", "").splitlines():
                _run_line(line)
    return printed.getvalue()


def updated_page() -> str:
    """Run every step in the current folder, and return the page with what they printed."""
    names: dict[str, object] = {}

    def run(step: re.Match[str]) -> str:
        printed = printed_by(step["language"], step["code"], names).replace(f"{Path.cwd()}/", "")
        return f"{step['block']}\n```text\n{printed}```\n" if step["shown"] else step["block"]

    matplotlib.use("Agg")
    with matplotlib.rc_context({"figure.figsize": (5.6, 3.8)}):
        return _STEP.sub(run, PAGE.read_text())


def _photograph_report() -> None:
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []  # Chromium does not start as root otherwise
    report = Path("study/report.html").resolve().as_uri()
    command = [*_BROWSER, *as_root, "--user-data-dir=browser", "--screenshot=report.png", report]
    subprocess.run(command, check=True, capture_output=True)


if __name__ == "__main__":
    runs = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("alanine").symlink_to(runs)
        PAGE.write_text(updated_page())
        _photograph_report()
        for picture in Path().glob("*.png"):
            with_palette = Image.open(picture).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
            with_palette.save(PAGE.with_suffix("") / picture.name, optimize=True)
