"""Showing the library's messages in the words of the command line.

Flags carry the names of the Python options, so a message writes an option once, as `folds=20`, and a command shows
`--folds 20`. Where the two differ, the message gives both, as `trig=True (--trig auto)`, and a command shows the last.
"""

import re
from collections.abc import Mapping, Sequence

import click

from ..base.display import printable
from ..base.errors import BadOption

_VALUE = r"""'[^']*'|\[[^]]*\]|\{[^}]*\}|[\w.+-]*\w"""
_BOTH_SPELLINGS = re.compile(rf"[\w.]+(?:=(?:{_VALUE})?|\(\S*\))? \((--[^)]*|`koopstream [^`]*`)\)")
# A text in double quotes is the user's, or a value for --features, and so is left as it is.
_OPTION = re.compile(rf""""[^"]*"|(?<![\w/.(-])([a-zA-Z_]+)=({_VALUE}|"[^"]*")?""")
_COMMAND = re.compile(r"`[^`]*`|koopstream \w+[^.]*")
FLAG = re.compile(r"(?<![\w/.-])--[a-zA-Z][\w-]*")


def flags_of(command: click.Command) -> set[str]:
    return {name for parameter in command.params for name in (*parameter.opts, *parameter.secondary_opts)}


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def reworded(
    problem: object, running: str | None, commands: Mapping[str, click.Command], typed: Sequence[str] = ()
) -> str:
    """Return an error or a warning in flags and commands. It says whose a flag is, if the running command lacks it.

    What the user `typed` stays as it is, such as a path that holds dt=2.
    """
    owners: dict[str, str] = {}
    for name in (running or "", "accumulate", *commands):
        if name in commands:
            owners = dict.fromkeys(flags_of(commands[name]), name) | owners

    def as_flag(match: re.Match[str]) -> str:
        flag, value = _flag(match[1] or ""), match[2]
        if flag not in owners or (value is not None and any(match[0] in argument for argument in typed)):
            return match[0]
        if value and value.startswith(("[", "{")):
            value = value[1:-1].replace(" ", "").replace("'", "")
        return {"True": flag, "False": f"no {flag}", None: flag}.get(value, f"{flag} {value}")

    message = str(problem)
    if isinstance(problem, BadOption) and _flag(problem.option) in owners:
        message = f"{_flag(problem.option)} {problem.complaint}"
    message = _OPTION.sub(as_flag, _BOTH_SPELLINGS.sub(r"\1", message))

    foreign: dict[str, list[str]] = {}
    for flag in dict.fromkeys(FLAG.findall(_COMMAND.sub("", message))):
        if owners.get(flag, running) != running:
            foreign.setdefault(owners[flag], []).append(flag)
    for owner, named in foreign.items():
        message += f" (`koopstream {owner}` takes {', '.join(named)}.)"
    return printable(message)


def for_this_command(message: str) -> str:
    context = click.get_current_context().find_root()
    return reworded(message, context.invoked_subcommand, getattr(context.command, "commands", {}))
