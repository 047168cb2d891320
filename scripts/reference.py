"""The pages of the reference, as Markdown in which mkdocstrings fills in each docstring."""

import inspect
import json
import runpy
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click

from koopstream.cli import main

PUBLIC = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("public.py"))))


def _groups() -> dict[str, dict[str, Any]]:
    """Return the functions and classes of each page, by the names that users know."""
    groups = {}
    for module in PUBLIC.MODULES:
        prefix = module.__name__.replace("koopstream", "ks")
        things = {f"{prefix}.{name}": getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        groups[prefix] = {label: thing for label, thing in things.items() if not inspect.ismodule(thing)}
    groups["results"] = dict(sorted(PUBLIC.returned_classes()))
    return groups


def _path(thing: Any) -> str:
    """Say where it is defined. Its public name will not do, since `dga.accumulate` is also a module."""
    return f"{thing.__module__}.{thing.__name__}"


def _entry(thing: Any) -> str:
    members = PUBLIC.methods_and_properties(thing) if inspect.isclass(thing) else {}
    lines = [f"::: {_path(thing)}", "    options:", f"      members: {json.dumps(sorted(members))}"]
    if thing in PUBLIC.result_classes():  # users do not call its constructor
        lines.append("      merge_init_into_class: false")
    return "\n".join(lines)


def _help(name: str, command: click.Command) -> str:
    context = click.Context(command, info_name=name, terminal_width=100, **main.context_settings)
    return f"```text\n{command.get_help(context)}\n```"


def pages() -> dict[str, str]:
    """Return the text of each page, by name."""
    openings = {module.__name__.replace("koopstream", "ks"): inspect.getdoc(module) for module in PUBLIC.MODULES}
    openings["results"] = "Functions return these. They are not made by name."
    found = {}
    for page, things in _groups().items():
        entries = map(_entry, things.values())
        title = "Results" if page == "results" else page
        found[page] = "\n\n".join([f"# {title}", openings[page], *entries]) + "\n"
    parts = ["# Command line", _help("koopstream", main)]
    for name, command in main.commands.items():
        parts.append(f"## koopstream {name}\n\n{_help(f'koopstream {name}', command)}")
    found["commands"] = "\n\n".join(parts) + "\n"
    return found


def anchors() -> dict[str, str]:
    """Return the place in the reference of each name and command."""
    found = {label: _path(thing) for things in _groups().values() for label, thing in things.items()}
    return found | {f"koopstream {name}": f"koopstream-{name}" for name in main.commands}
