"""What MkDocs adds to docs/ as it builds the site: the README, the changelog, the notebooks and the reference."""

import json
import posixpath
import re
from pathlib import Path

import reference
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[1]
_ANCHORS = reference.anchors()
_MOVED = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "notebooks": "notebooks/index.md"}
_LINK = re.compile(r"(?<=\]\()[^)#:]+(?=[)#])")
_CODE = re.compile(r"```.*?```|^#[^\n]*|\[[^\]\n]*\]\(|`(?P<name>[^`]+)`", re.DOTALL | re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    texts = {f"reference/{name}.md": text for name, text in reference.pages().items()}
    texts["index.md"] = (ROOT / "README.md").read_text()
    texts["changelog.md"] = (ROOT / "CHANGELOG.md").read_text()
    texts["code.css"] = HtmlFormatter().get_style_defs(".highlight")
    texts["notebooks/index.md"] = "# Notebooks\n\nDownload one, and open it in Jupyter.\n\n"
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
        texts["notebooks/index.md"] += f"- [{_title(path)}]({path.name})\n"
    for name, text in texts.items():
        files.append(File.generated(config, name, content=text))
    return files


def _title(notebook: Path) -> str:
    first_cell = json.loads(notebook.read_text())["cells"][0]
    return "".join(first_cell["source"]).splitlines()[0].lstrip("# ")


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Pages are written to be read in the repository. Aim their links at the site, and link names to the reference."""
    if "/" in page.file.src_uri:
        return markdown
    folder = "" if page.file.src_uri in ("index.md", "changelog.md") else "docs"

    def on_site(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(folder, link[0]))
        return _MOVED.get(path, path.removeprefix("docs/"))

    return _CODE.sub(_linked, _LINK.sub(on_site, markdown))


def _linked(code: re.Match[str]) -> str:
    """Blocks, headings and links match without a name, and so stay as they are."""
    anchor = _ANCHORS.get(code["name"])
    return f"[{code[0]}][{anchor}]" if anchor else code[0]
