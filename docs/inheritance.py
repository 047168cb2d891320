"""Show in the reference what a class takes from its bases, which mkdocstrings does not do by itself."""

import griffe


class Inheritance(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        bases = cls.mro()
        for name, member in cls.members.items():
            if not member.is_alias and not member.docstring:
                inherited = (base.members[name].docstring for base in bases if name in base.members)
                member.docstring = next(filter(None, inherited), None)
        for base in bases:
            if cls.docstring and base.docstring and "\nAttributes\n---" in base.docstring.value:
                summary, _gap, rest = cls.docstring.value.partition("\n\n")
                link = f"It also has the attributes of [`{base.name}`][{base.path}]."
                cls.docstring.value = f"{summary}\n\n{link}\n\n{rest}"
                break
