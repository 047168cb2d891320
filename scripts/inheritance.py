"""Show in the reference what mkdocstrings cannot see in the source: what is inherited, and the run options."""

import importlib
import re

import griffe

_HEADING = "Attributes\n----------\n"
_ATTRIBUTES = re.compile(f"{_HEADING}(.*?)(?=\n\n\\w+\n---|\\Z)", re.DOTALL)


class Inheritance(griffe.Extension):
    """Give an overriding method the docstring of its base, and a class the attributes of its bases."""

    def __init__(self) -> None:
        self._own_attributes: dict[str, str] = {}

    def on_class_instance(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.docstring and (section := _ATTRIBUTES.search(cls.docstring.value)):
            self._own_attributes[cls.path] = section[1] + "\n"

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        bases = cls.mro()
        for name, member in cls.members.items():
            if not member.is_alias and not member.docstring:
                docstrings = (base.members[name].docstring for base in bases if name in base.members)
                member.docstring = next(filter(None, docstrings), None)
        inherited = "".join(self._own_attributes.get(base.path, "") for base in reversed(bases))
        if inherited and cls.docstring:
            if cls.path not in self._own_attributes:
                cls.docstring.value += f"\n\n{_HEADING}"
            cls.docstring.value = cls.docstring.value.replace(_HEADING, _HEADING + inherited)


class RunOptions(griffe.Extension):
    """Give a function that `documents_run_options` the docstring that it has once it is imported."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if func.docstring and any("documents_run_options" in str(each.value) for each in func.decorators):
            module = importlib.import_module(func.module.path)
            owner = getattr(module, func.parent.name) if func.parent.is_class else module
            func.docstring.value = getattr(owner, func.name).__doc__
