"""Building one self-contained HTML page. Every text goes in escaped, and pictures go in as pixels."""

import base64
import html
import io
from collections.abc import Callable, Sequence
from typing import Any

from ..base.display import facts_as_html, printable
from ..base.errors import optional

MARK = '<meta name="generator" content="koopstream">'
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, td, li, p { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #d5dae1; margin-top: 2.2rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0; border-bottom: 1px solid #edf0f3; }
img { width: 30rem; max-width: 100%; }
.summary { background: #f2f6fa; padding: .8rem 1rem .8rem 2rem; border-radius: .4rem; }
.warnings { background: #fff6e5; padding: .8rem 1rem .8rem 2rem; border-radius: .4rem; }
"""


def _text(value: object) -> str:
    return html.escape(printable(value if isinstance(value, str) else f"{value:.4g}"))


def bullets(items: Sequence[str], kind: str = "") -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{_text(item)}</li>" for item in items) + "</ul>"


class Page:
    def __init__(self) -> None:
        self.findings: list[str] = []  # repeated at the top
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{_text(text)}</h2>")

    def paragraph(self, text: str, finding: bool = False) -> None:
        self._parts.append(f"<p>{_text(text)}</p>")
        self.findings += [text] * finding

    def facts(self, facts: dict[str, str]) -> None:
        self._parts.append(facts_as_html({key: printable(value) for key, value in facts.items()}))

    def table(self, header: Sequence[str], rows: Sequence[Sequence[Any]], folded_as: str = "") -> None:
        lines = [
            "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in row)
            for tag, group in (("th", [header]), ("td", rows))
            for row in group
        ]
        table = "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
        self._parts.append(f"<details><summary>{_text(folded_as)}</summary>{table}</details>" if folded_as else table)

    def picture(self, draw: Callable[..., object], description: str) -> None:
        figure = optional("matplotlib.figure", "A report").Figure(figsize=(5.4, 3.6), layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(pixels := io.BytesIO(), format="png", dpi=140, metadata={"Software": None})
        encoded = base64.b64encode(pixels.getvalue()).decode()
        self._parts.append(f'<img alt="{_text(description)}" src="data:image/png;base64,{encoded}">')

    def render(self, title: str, warnings: Sequence[str]) -> str:
        policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
        return "\n".join(
            [
                f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{MARK}',
                f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f"<title>{_text(title)}</title><style>{_STYLE}</style></head><body><h1>{_text(title)}</h1>",
                bullets(self.findings, "summary") if self.findings else "",
                "<h2>Warnings</h2>" + (bullets(warnings, "warnings") if warnings else "<p>None.</p>"),
                *self._parts,
                "</body></html>\n",
            ]
        )
