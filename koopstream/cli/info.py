"""`koopstream info`."""

from typing import Any

import click

from ..base.display import Described, description_as_text
from ..data.features.featurizer import NAMED
from ..data.opening.parts import likely_pattern
from ..data.opening.paths import holds_atoms
from ..data.trajectories import Trajectories
from ..engine.store import codec
from ..engine.store.record import RESULT, Record
from ..engine.store.result import describe_record
from ..io.results import is_result
from . import options as flags
from .wording import for_this_command

_ON_ATOMS = ("atoms selected", "left out", "systems")


def _for_programs(thing: Any) -> dict[str, Any]:
    if isinstance(thing, Trajectories):
        return {
            "kind": "data",
            "n_trajectories": len(thing),
            "n_frames": sum(thing.lengths),
            "n_features": thing.n_features,
            "lengths": thing.lengths,
            "names": thing.names,
            "feature_names": thing.feature_names,
            "dt": thing.dt,
            "unit": thing.unit,
            "warnings": thing.notes,
            **{key.replace(" ", "_"): text for key, text in thing.description().items() if key in _ON_ATOMS},
        }
    if isinstance(thing, Record):
        return {
            "kind": thing.identity.kind,
            "finished": thing.progress is None,
            "fraction_done": thing.fraction_done(),
            "n_trajectories": len(thing.ledger.inputs),
            "n_frames": thing.ledger.n_frames,
            **thing.identity.named_settings,
            "n_features": len(thing.identity.feature_names),
            "feature_names": thing.identity.feature_names,
            "names": thing.ledger.inputs.names,
            "folds": len(thing.folds),
            "dt": thing.dt,
            "unit": thing.unit,
            "warnings": thing.notes,
            "facts": {**vars(thing.facts), "pooled": thing.facts.pooled},
        }
    return {"kind": type(thing).__name__.lower(), **(thing.summary() if isinstance(thing, Described) else {})}


def echo_description(thing: Any, title: str, as_json: bool) -> None:
    if as_json:
        flags.echo_json(_for_programs(thing))
    elif isinstance(thing, Record):
        facts = describe_record(thing)
        if "warnings" in facts:
            facts["warnings"] = for_this_command(facts["warnings"])
        click.echo(description_as_text(f"{title}: {thing.identity.kind}", facts))
    else:
        click.echo(description_as_text(title, thing.description()) if isinstance(thing, Trajectories) else repr(thing))


def _advice_on_parts(data: Trajectories) -> dict[str, str]:
    """Say if files that look like the parts of a run are each a trajectory."""
    readers = [reader for reader in data.source.readers if reader.path and len(reader.leaves()) == 1]
    pattern = likely_pattern(dict.fromkeys(reader.path for reader in readers))
    if pattern is None:
        return {}
    return {"parts": f"these look like runs in parts, yet each file is a trajectory; --parts '{pattern}' joins them"}


def _describe_data(inputs: tuple[str, ...], options: dict[str, Any], as_json: bool) -> None:
    is_joined = options["parts"] is not None or options["join"]
    typed = {name: value for name, value in options.items() if value}
    lacks_features = not typed.keys() & {"features", "datasets", "columns"} and holds_atoms(inputs, typed)
    if lacks_features:
        options["features"] = ("coordinates",)  # never computed; it only makes the files open
    data = flags.open_inputs(inputs, options)
    facts = _for_programs(data) if as_json else data.description()
    if lacks_features and as_json:
        facts |= {"n_features": 0, "feature_names": []}
    elif lacks_features:
        facts["features"] = f"none yet; --features takes {', '.join(NAMED)}"
    if not is_joined:
        facts |= _advice_on_parts(data)
    if as_json:
        flags.echo_json(facts)
    else:
        click.echo(description_as_text("Data", facts))


@click.command()
@click.argument("inputs", nargs=-1, required=True)
@flags.input_flags
@flags.json_flag
def info(inputs: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Describe data, a store (and how far it is) or a model."""
    if not all(map(is_result, inputs)):
        _describe_data(inputs, options, as_json)
        return
    for path in inputs:
        thing = codec.read(path, lazy=True)
        echo_description(thing.parameters.get(RESULT, thing) if isinstance(thing, Record) else thing, path, as_json)
