"""Building one self-contained HTML page. Every text goes in escaped, and pictures go in as pixels."""

import base64
import html
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...base import files
from ...base.display import description_as_html, printable
from ...base.errors import InputError, optional, warn
from .tables import Table

MARK = '<meta name="generator" content="koopstream">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"  # no scripts, and nothing is fetched
_COLUMN_INCHES, _PICTURE_DPI = (3.4, 2.6), 220  # one column of a journal
_PRINT_STYLE: Any = {"font.size": 8, "lines.linewidth": 1.2, "svg.fonttype": "none", "svg.hashsalt": "koopstream"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, li, p { overflow-wrap: anywhere; }
table { display: block; overflow-x: auto; }
td:first-child { white-space: nowrap; }
h2 { border-bottom: 1px solid #d5dae1; margin-top: 2.2rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0; border-bottom: 1px solid #edf0f3; }
img { width: 27rem; max-width: 100%; }
summary { cursor: pointer; padding: .2rem 0; }
.evidence > summary { font-weight: 600; }
.evidence[open] { margin-bottom: 1.5rem; }
.note { color: #566070; font-size: .88rem; }
.summary { background: #f2f6fa; padding: .8rem 1rem .8rem 2rem; border-radius: .4rem; }
.warnings { background: #fff6e5; padding: .8rem 1rem .8rem 2rem; border-radius: .4rem; }
"""


@contextmanager
def attempt(what: str) -> Iterator[None]:
    """Let one analysis fail into the warnings without costing the page."""
    try:
        yield
    except InputError as error:
        warn(f"{what} is left out. {error}")


def _text(value: str | float) -> str:
    text = value if isinstance(value, str) else f"{value:.4g}"
    return html.escape(printable(text))


def _bullets(items: Sequence[str], css_class: str) -> str:
    bullets = "".join(f"<li>{_text(item)}</li>" for item in items)
    return f'<ul class="{css_class}">{bullets}</ul>'


def _row(cells: Sequence[str | float], tag: str) -> str:
    row = "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells)
    return f"<tr>{row}</tr>"


class Page:
    """The parts of a page, in the order in which they are added. `figures` is a folder for those that have numbers."""

    def __init__(self, figures: Path | None = None) -> None:
        self.warnings: list[str] = []
        self._figures, self._folds_sections, self._is_in_fold = figures, False, False
        self._findings: list[str] = []
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        if self._folds_sections:
            self._parts.append(
                f'{"</details>" * self._is_in_fold}<details class="evidence"><summary>{_text(text)}</summary>'
            )
            self._is_in_fold = True
        else:
            self._parts.append(f"<h2>{_text(text)}</h2>")

    def begin_evidence(self) -> None:
        """From here on, a section shows only its heading until that is clicked."""
        if not self._folds_sections:
            self.heading("The evidence")
            self._folds_sections = True

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{_text(text)}</p>")

    def note(self, text: str) -> None:
        """Add small print."""
        self._parts.append(f'<p class="note">{_text(text)}</p>')

    def finding(self, text: str) -> None:
        """Add a paragraph that the summary at the top repeats."""
        self.paragraph(text)
        self._findings.append(text)

    def facts(self, facts: dict[str, str]) -> None:
        self._parts.append(description_as_html({key: printable(value) for key, value in facts.items()}))

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str | float]], folded_as: str = "") -> None:
        """Add a table. With `folded_as`, only that caption shows until it is clicked."""
        body = "".join(_row(row, "td") for row in rows)
        table = f"<table>{_row(header, 'th')}{body}</table>"
        if folded_as:
            table = f"<details><summary>{_text(folded_as)}</summary>{table}</details>"
        self._parts.append(table)

    def picture(self, draw: Callable[..., object], description: str, numbers: Table | None = None) -> None:
        """Add what `draw(ax=...)` draws. With its `numbers`, it is also written for print, under their name."""
        png = io.BytesIO()
        with optional("matplotlib", "A report").rc_context(_PRINT_STYLE):
            figure = optional("matplotlib.figure", "A report").Figure(figsize=_COLUMN_INCHES, layout="constrained")
            draw(ax=figure.subplots())
            figure.savefig(png, format="png", dpi=_PICTURE_DPI, metadata={"Software": None})
            if self._figures is not None and numbers is not None:
                figure.set_layout_engine("none")  # it is laid out
                with files.writing(self._figures):
                    self._figures.mkdir(exist_ok=True)
                    figure.savefig(self._figures / f"{numbers.name}.svg", dpi=600, metadata={"Date": None})
                numbers.write(self._figures)
        encoded = base64.b64encode(png.getvalue()).decode()
        self._parts.append(f'<img alt="{_text(description)}" src="data:image/png;base64,{encoded}">')

    def render(self, title: str, warnings: Sequence[str]) -> str:
        summary = _bullets(self._findings, "summary") if self._findings else ""
        warnings = list(dict.fromkeys([*self.warnings, *warnings]))
        warning_list = f"<h2>Warnings</h2>{_bullets(warnings, 'warnings')}" if warnings else ""
        lines = [
            f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{MARK}',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{_text(title)}</title><style>{_STYLE}</style></head><body><h1>{_text(title)}</h1>",
            summary,
            warning_list,
            *self._parts,
            "</details>" * self._is_in_fold + "</body></html>\n",
        ]
        return "\n".join(lines)
