"""One self-contained page: its parts as data, which the template page.html renders with every text escaped."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ...base import files
from ...base.display import printable
from ...base.errors import InputError, optional, warn
from ...base.estimates import Estimate
from .tables import Table

if TYPE_CHECKING:
    from jinja2 import Template

MARK = '<meta name="generator" content="koopstream">'  # as in the template
_COLUMN_INCHES, _PICTURE_DPI = (3.4, 2.6), 220  # one column of a journal
_PRINT_STYLE: Any = {"font.size": 8, "lines.linewidth": 1.2, "svg.fonttype": "none", "svg.hashsalt": "koopstream"}
_LEFT_OUT = " is left out. "
Cell = str | float | Estimate


@contextmanager
def attempt(what: str) -> Iterator[None]:
    """Let one analysis fail into the warnings without costing the page."""
    try:
        yield
    except InputError as error:
        warn(f"{what}{_LEFT_OUT}{error}")


def is_omission(warning: str) -> bool:
    return _LEFT_OUT in warning


def _text(cell: Cell) -> str:
    if isinstance(cell, Estimate):
        return cell.text
    return printable(cell) if isinstance(cell, str) else f"{cell:.4g}"


@cache
def _template() -> "Template":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    def finalize(value: Any) -> Any:
        """A macro gives HTML that is escaped already."""
        return value if hasattr(value, "__html__") else _text(value)

    loader = PackageLoader(__package__, "")
    options: dict[str, Any] = {"trim_blocks": True, "keep_trailing_newline": True, "undefined": StrictUndefined}
    return Environment(loader=loader, autoescape=True, finalize=finalize, **options).get_template("page.html")


@dataclass(frozen=True)
class _Part:
    kind: Literal["paragraph", "note", "facts", "table", "picture"]
    text: str = ""  # or the caption that a table is folded under, or what a picture shows
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Cell]] = ()
    png: str = ""


@dataclass(frozen=True)
class _Section:
    heading: str
    parts: list[_Part] = field(default_factory=list)


class Page:
    """The parts of a page, in the order in which they are added. `figures` is a folder for those that have numbers.

    A table without rows is left out, and so is a section without parts.
    """

    def __init__(self, figures: Path | None = None) -> None:
        self.warnings: list[str] = []
        self._figures = figures
        self._findings: list[str] = []
        self._notes: set[str] = set()
        self._answer, self._evidence = [_Section("")], list[_Section]()
        self._sections, self._parts = self._answer, self._answer[0].parts

    def heading(self, text: str) -> None:
        self._sections.append(section := _Section(text))
        self._parts = section.parts

    def begin_evidence(self) -> None:
        """From the next heading on, a section shows only its heading until that is clicked."""
        self._sections = self._evidence

    def finding(self, text: str) -> None:
        """Add a sentence to the summary at the top. Its section does not repeat it, so it must stand alone."""
        self._findings.append(text)

    def paragraph(self, text: str) -> None:
        self._parts.append(_Part("paragraph", text))

    def note(self, text: str) -> None:
        """Add small print, unless an earlier section has it."""
        if text not in self._notes:
            self._notes.add(text)
            self._parts.append(_Part("note", text))

    def facts(self, facts: Mapping[str, str]) -> None:
        if facts:
            self._parts.append(_Part("facts", rows=list(facts.items())))

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Cell]], folded_as: str = "") -> None:
        """Add a table. With `folded_as`, only that caption shows until it is clicked."""
        if rows := list(rows):
            self._parts.append(_Part("table", folded_as, header, rows))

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
        self._parts.append(_Part("picture", description, png=base64.b64encode(png.getvalue()).decode()))

    def render(self, title: str, warnings: Sequence[str]) -> str:
        return _template().render(
            title=title,
            findings=list(dict.fromkeys(self._findings)),
            warnings=list(dict.fromkeys([*self.warnings, *warnings])),
            answer=self._answer,
            evidence=self._evidence,
        )
