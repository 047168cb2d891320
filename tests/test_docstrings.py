"""The reference is made from the docstrings, so they must be whole. They follow NumPy's style."""

import dataclasses
import inspect
import re
from typing import NamedTuple

import pytest

from scripts.public import MODULES, is_public, methods_and_properties, our_bases, result_classes, returned_classes

RESULTS = result_classes()
WITH_EXAMPLES = """
    open accumulate count tica koopman reversible_koopman vamp sparse_tica msm metastable study
    implied_timescales ck_test bootstrap cross_validate average free_energy compress
    dga.accumulate dga.committor dga.rate basis.Bins basis.Gaussians basis.KMeans basis.VonMises
    features.Distances features.Torsions interop.TICA plots.implied_timescales systems.double_well
""".split()  # noqa: SIM905
SHAPE = re.compile(r"\([^()]*(,|\.\.\.)[^()]*\)")  # such as (frames,) or (features, modes)


class Entry(NamedTuple):
    """The line `a, b : kind` of a section."""

    names: list[str]
    kind: str


def entries(thing, title):
    """Return the entries of one section of the docstring."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", (inspect.getdoc(thing) or "") + "\n", flags=re.MULTILINE)
    body = dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")
    found = []
    for line in re.findall(r"^\S.*", body, flags=re.MULTILINE):
        names, colon, kind = line.partition(" : ")
        if title == "Returns" and not colon:
            found.append(Entry([], line))
        else:
            found.append(Entry([name.strip(" *") for name in names.split(",")], kind))
    return found


def named(thing, title):
    return {name for entry in entries(thing, title) for name in entry.names}


def public_things():
    found = dict(returned_classes())
    for module in MODULES:
        for name in module.__all__:
            found[f"{module.__name__}.{name}".removeprefix("koopstream.")] = getattr(module, name)
    for cls in list(filter(inspect.isclass, found.values())):
        for name, owner in methods_and_properties(cls).items():
            found[f"{owner.__name__}.{name}"] = getattr(owner, name)
    return found


PUBLIC = public_things()


def parameters(thing):
    """Return the names of what users pass to it."""
    if not callable(thing) or thing in RESULTS or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return set()
    return {name for name in inspect.signature(thing).parameters if name != "self" and not name.startswith("_")}


def fields(thing):
    if thing not in RESULTS or not dataclasses.is_dataclass(thing):
        return {}
    return {field.name: field.type for field in dataclasses.fields(thing) if is_public(thing, field.name)}


def returned(thing):
    """Return the annotation of what a function or a property gives, if it gives something."""
    function = getattr(thing, "fget", None) or getattr(thing, "func", thing)
    annotation = function.__annotations__.get("return") if inspect.isroutine(function) else None
    return None if annotation == "None" else annotation


def is_array(annotation):
    return re.match(r"(<class ')?(numpy|np)\.ndarray", str(annotation)) is not None


def no_docstring(label, thing):
    text = thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)
    if not text or text.startswith(f"{getattr(thing, '__name__', '')}("):  # a dataclass writes its signature there
        yield "has no docstring"


def wrong_parameters(label, thing):
    real, written = parameters(thing), named(thing, "Parameters")
    if real - written:
        yield f"Parameters lacks {', '.join(sorted(real - written))}"
    if written - real:
        yield f"Parameters has {', '.join(sorted(written - real))}, which the signature has not"


def no_returns(label, thing):
    is_member = label.lstrip("_")[0].isupper()
    needs_only_its_line = is_member and not parameters(thing)
    if returned(thing) and not needs_only_its_line and not entries(thing, "Returns"):
        yield "has no Returns"


def wrong_attributes(label, thing):
    if real := set(fields(thing)):
        inherited = set().union(*(named(base, "Attributes") for base in our_bases(thing)))
        if real - inherited:
            yield f"Attributes lacks {', '.join(sorted(real - inherited))}"
        if unknown := named(thing, "Attributes") - real - set(dir(thing)):
            yield f"Attributes has {', '.join(sorted(unknown))}, which the class has not"


def no_shape(label, thing):
    arrays = {name for name, annotation in fields(thing).items() if is_array(annotation)}
    for title in ("Parameters", "Attributes", "Returns"):
        for entry in entries(thing, title):
            is_meant = is_array(returned(thing)) if title == "Returns" else arrays.intersection(entry.names)
            if (is_meant or re.search(r"\b(nd)?array", entry.kind)) and not SHAPE.search(entry.kind):
                yield f"{title} gives no shape for {', '.join(entry.names) or entry.kind}"
    if is_array(returned(thing)) and not SHAPE.search(inspect.getdoc(thing) or ""):
        yield "gives no shape for the array that it returns"


def no_examples(label, thing):
    if label in WITH_EXAMPLES and not any(entry.names[0].startswith(">>>") for entry in entries(thing, "Examples")):
        yield "has no Examples"


RULES = [no_docstring, wrong_parameters, no_returns, wrong_attributes, no_shape, no_examples]


@pytest.mark.parametrize("rule", RULES)
def test_no_public_name_has(rule):
    faults = [f"{label}: {fault}" for label, thing in sorted(PUBLIC.items()) for fault in rule(label, thing)]
    if faults:
        pytest.fail("\n".join(faults), pytrace=False)


def test_the_names_that_need_examples_exist():
    assert set(WITH_EXAMPLES) <= set(PUBLIC)


def test_help_explains_the_run_options_that_a_function_takes():
    for label, has, lacks in [("accumulate", "shard", None), ("count", "shard", None), ("average", "memory", "store")]:
        text = inspect.getdoc(PUBLIC[label])
        assert "the cores that this process may use" in text
        assert re.search(rf"^({has} :|    - `{has}`)", text, re.MULTILINE) and f"- `{lacks}`" not in text
    assert "- `store`" in PUBLIC["compress"].__doc__ and "- `shard`" not in PUBLIC["compress"].__doc__


def test_the_rules_know_a_fault():
    def careless(frames, lag) -> int:
        """Count.

        Parameters
        ----------
        frames : ndarray
        tau : int
        """

    assert [fault for rule in RULES for fault in rule("tica", careless)] == [
        "Parameters lacks lag",
        "Parameters has tau, which the signature has not",
        "has no Returns",
        "Parameters gives no shape for frames",
        "has no Examples",
    ]
