"""All that is known of earlier format versions. Every other module sees only today's.

A store's header is a tree of JSON, which docs/store-format.md describes. As it loads, and before any class is built,
`upgrade_header` takes it through one step for each version. To add, rename or remove a stored field, extend the last
step, or add one if that version has been released. A step spells out the names of its own time, so it never changes.

Feature stores and the folders of studies have versions of their own. Inputs without digests, and the MD features of
version 1, can be judged only beside the data. Those follow the steps.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import xxhash

from ...base.errors import InputError, listing
from ...base.facts import BIASED, POOLED, RECYCLED
from ...base.storable import STORED_NAMES
from ...data.columns import default_names
from ...data.features.featurizer import featurizing_layer
from ...data.functions import agree
from ...data.sources import Source
from ...data.spans import Spans, sampled_spans
from ...data.trajectories import Trajectories
from ...io.arrays.labels import Labels
from ...io.reader import Reader
from ...io.versions import Versions, places_of, version_of
from ..identity import describe_views, take_probe
from ..plan import deal
from .fingerprints import (
    SAMPLED_WHOLE,
    WEIGHTS_WHOLE,
    as_hashed,
    frames_digest,
    own_sources,
    plain_readers,
    take_ledger,
)
from .ledger import HEAD_FRAMES, Checks, Evidence, Ledger, file_key, name_digests
from .origin import Origin, digest, function_outputs, unpacked, view_text
from .record import Record

Fields: TypeAlias = dict[str, Any]  # of one object in the tree; a step may put an array itself in place of its node
ReadArray: TypeAlias = Callable[[Any], np.ndarray]

_MODELS = ("model", "sparse_model", "markov_model")
_WITHHOLDING = (
    *_MODELS,
    "mbar",
    "tram",
    "metastable",
    "rate_model",
    "binding",
    "system_kinetics",
    "implied_timescales",
)
_OF_MODELS: Fields = {"doubts": [], "doubt_of_motion": None}
_OF_SETS: Fields = {
    "doubt_of_passages": None,
    "doubt_of_populations": None,
    "border_excess": 1.0,
    "timescale_doubts": [],
}
_ADDED_IN_VERSION_5: dict[str, Fields] = {
    "model": _OF_MODELS,
    "sparse_model": _OF_MODELS | {"dense_doubts": []},
    "markov_model": _OF_MODELS | {"doubt_of_populations": None, "lagged": None},
    "metastable": _OF_SETS,
    "rate_model": _OF_SETS | {"weighed": None},
    "implied_timescales": {"doubts": []},
    "mbar": {"doubt": None, "doubts": []},
    "tram": {"doubt": None, "doubts": []},
    "facts": {"without_lineages": False},
    "block_moments": {"half_drifts": None},
}


def _add(fields: Fields, **added: Any) -> None:
    fields.update(added | fields)


def _rename(fields: Fields, **new_names: str) -> None:
    fields.update({new: fields.pop(old) for old, new in new_names.items()})


def _object(kind: str, **fields: Any) -> dict[str, Any]:
    return {"type": kind, "fields": fields}


def _to_version_2(kind: str, fields: Fields, read: ReadArray) -> None:
    if kind == "inputs":
        unknown = np.zeros(len(fields["names"]), np.uint64)
        _add(fields, rungs=unknown[:, None], signatures=unknown, contents=unknown, companions=unknown)
    elif kind == "ledger":  # it knew only the first file of each trajectory
        inputs, states = fields["inputs"]["fields"], dict[str, list[int]]()
        versions, lengths = read(inputs["versions"]).tolist(), read(inputs["stored_lengths"]).tolist()
        for path, version, length in zip(inputs["paths"], versions, lengths, strict=True):
            if any(version):
                states[path] = [file_key(path), *version, length + (states[path][-1] if path in states else 0)]
        _add(fields, files=np.array(list(states.values()), np.int64).reshape(-1, 4))
    elif kind == "record":
        _add(fields, revision=0, is_corrected=False, scans=None, listing=None)


def _to_version_3(kind: str, fields: Fields, read: ReadArray) -> None:
    if kind == "dga_setup":
        _add(fields, memory_terms=0)
    elif kind == "markov_model":
        _add(fields, assign=None, _reweighting=None)


def _to_version_4(kind: str, fields: Fields, read: ReadArray) -> None:
    if kind == "inputs":
        _add(fields, tags=name_digests(fields["names"]))
    elif kind == "record":
        _add(fields, facts=_facts_from_sentences(fields, read))
    elif kind == "state_weights":
        _add(fields, _draw=None)
    elif kind == "metastable":
        _add(fields, _means=None)
    elif kind == "study":
        unresolved = _object("doubt", reason="unresolved", cure="the report")
        doubts = [None if is_resolved else unresolved for is_resolved in read(fields["resolved"])]
        _add(fields, doubts=doubts, binding=None, _systems=[])
        _add(fields, observables=[], observed=np.zeros(0), observed_intervals=np.zeros((0, 2)))
    elif kind in _MODELS:
        is_biased = any(text.startswith("bias_weights correct where") for text in fields["warnings"])
        _add(fields, _facts=_object("facts", biased=is_biased))
        if kind == "markov_model":
            _add(fields, _means=None, _of_all_data=None)


def _facts_from_sentences(record: Fields, read: ReadArray) -> dict[str, Any]:
    """Before version 4, only the wording of the settings and the warnings told these facts."""
    settings, notes = record["identity"]["fields"]["settings"]["items"], record["notes"]
    has_bias_weights = any(str(value).startswith("exp(bias / ") for value in settings.values())
    compression = record["attachments"]["items"].get("compression")
    heads = read(record["ledger"]["fields"]["inputs"]["fields"]["heads"])
    return _object(
        "facts",
        biased=has_bias_weights and not settings.get("path_weights"),
        recycled=any(re.search(r"\d walkers? recycled\.", note) for note in notes),
        cut_at_target=any(re.search("lacks the new_weights|stride passes over the arrival", note) for note in notes),
        seen_by_fit=compression is not None and bool(np.isin(heads, read(compression["fields"]["_seen"])).any()),
    )


def _to_version_5(kind: str, fields: Fields, read: ReadArray) -> None:
    _rename(fields, **{name: name.removeprefix("_") for name in fields if name.startswith("_")})
    if kind in _WITHHOLDING:
        _add(fields, fit={"type": "map", "items": {}})
    _add(fields, **_ADDED_IN_VERSION_5.get(kind, {}))
    if kind == "inputs":
        _rename(fields, rungs="spot_digests")
        old_digests = np.column_stack([read(fields.pop("contents")), read(fields.pop("companions"))])
        _add(fields, old_digests=old_digests, extra_digests=np.zeros(len(old_digests), np.uint64))
        del fields["versions"]
    elif kind == "ledger":
        fields["files"] = read(fields["files"])[:, :3]
        _add(fields, checks=_object("checks", **vars(Checks.blank(len(read(fields["stretches"])), Evidence.OLD))))
    elif kind == "origin":  # of a feature store
        _rename(fields, digests="view")
        stretches = deal(fields["lengths"], 1)
        _add(fields, stretches=stretches.as_table(), **vars(Checks.blank(len(stretches), Evidence.OLD)))
        fields.update(files=fields["files"][:, :3], written=np.zeros(len(fields["lengths"]), np.uint64))
    elif kind == "record":
        _rename(fields, is_corrected="differs_from_version_1")
        fields["is_from_version_1"] = fields.pop("revision") == 0
        if search := (parameters := fields["parameters"]["items"]).get("search"):
            parameters["labels"] = np.arange(len(read(search["fields"]["best"])) - 1)
    elif kind == "census":
        sizes = read(fields["sizes"])
        _add(fields, labels=np.arange(len(sizes) - 1), counted=np.repeat(sizes[..., None], sizes.shape[1], axis=2))
    elif kind in ("mbar", "tram", "ensemble_weights"):  # every label had a group, and a result one more for all frames
        _add(fields, labels=np.arange(len(read(fields["offsets"])) - (kind != "ensemble_weights")))
    elif kind == "markov_model":  # its arrays had a row for every label
        states, n_labels = read(fields["states"]), len(fields.pop("feature_names"))
        _add(fields, n_labels=n_labels, stationary=read(fields.pop("mean"))[states])
        _add(fields, modes=read(fields.pop("eigenvectors"))[states])
        for holder, name in ((fields["reweighting"], "table"), (fields["means"], "values")):
            if holder:
                holder["fields"][name] = read(holder["fields"][name])[states]
        if any(text.startswith("No run without a bias touches") for text in fields["warnings"]):  # from TRAM
            cure = "such runs, which may start on the barriers"
            doubt = _object("doubt", reason="no run without a bias touches the slow processes", cure=cure)
            fields.update(doubts=[doubt], doubt_of_motion=doubt)
    elif kind == "dga_setup":  # B was taken to hold the target of any recycling, as the manual asked
        _add(fields, is_checked=not fields["memory_terms"], stopped_before_recycling=["committor", "mfpt_B"])
    elif kind == "dga_solution":
        _add(fields, scale=1.0, doubt=None)
    elif kind == "candidate":
        signal, outlasts_lag = fields.pop("signal"), fields.pop("outlasts_lag")
        faults = {"the last is lost in the noise": signal < 5, "one does not outlast the lags": not outlasts_lag}
        faults["they are slices of a continuum"] = not fields["blur"] < 0.2
        fields["fault"] = next(filter(faults.__getitem__, faults), "")
    elif kind == "rate_model":
        has_cycle = any(text.startswith("The data breaks detailed balance") for text in fields["warnings"])
        _add(fields, doubt_of_fit=None, has_cycle=has_cycle if read(fields["samples"]).size else None)
    elif kind == "study":
        n = len(fields["observables"])
        fields["systems"] = fields["systems"] or [_only_system(fields, read)]
        for place, system in enumerate(fields["systems"]):
            _add(system["fields"], is_compared=place > 0, observable_names=fields["observables"], landscape=None)
            _add(system["fields"], observed_by_set=np.zeros((0, n)), observed_by_set_intervals=np.zeros((0, n, 2)))


def _only_system(study: Fields, read: ReadArray) -> dict[str, Any]:
    """Before version 5, a study of one system had its figures only as its own. `upgrade_result` adds its rates."""
    same = "unit timescales intervals doubts populations population_intervals observed observed_intervals binding"
    fields = {name: study[name] for name in same.split()}
    doubts = study["sets"]["fields"].get("doubts", []) if study["sets"] else []
    _add(fields, name="", visited=np.ones(len(read(study["populations"])), bool), sets=None)
    _add(fields, doubt_of_sets=next(filter(None, doubts), None), doubt_of_differences=None)
    _add(fields, ddG=np.zeros(0), ddG_intervals=np.zeros((0, 2)))
    _add(fields, **dict.fromkeys(("rates", "passage_times", "rate_ratios"), np.zeros((0, 0))))
    _add(fields, **dict.fromkeys(("rate_intervals", "passage_intervals", "rate_ratio_intervals"), np.zeros((0, 0, 2))))
    return _object("system_kinetics", **fields, fit={"type": "map", "items": {}})


_STEPS = (_to_version_2, _to_version_3, _to_version_4, _to_version_5)
FORMAT_VERSION = len(_STEPS) + 1


def upgrade_header(header: Any, version: int, read: ReadArray) -> None:
    """Change the header of a file of some version into today's, in place. `read` gives the array of a node."""
    for step in _STEPS[version - 1 :]:
        for node in list(_objects_in(header)):
            step(node["type"], node["fields"], read)


def _objects_in(node: Any) -> Iterator[dict[str, Any]]:
    """Yield the objects of stored classes in a tree, each after those within it."""
    if isinstance(node, list):
        for item in node:
            yield from _objects_in(item)
    elif isinstance(node, dict):
        yield from _objects_in([*node.get("fields", {}).values(), *node.get("items", {}).values()])
        if "fields" in node:
            yield node


def upgrade_result(kind: str, result: Any, version: int) -> Any:
    """Before version 5, a number stood beside its doubt. Withhold it by today's rules, which need the classes."""
    if version >= 5 or kind not in ("rate_model", "binding", "metastable", "study"):
        return result
    if kind == "metastable":
        return _quoted_sets(result, result.warnings)
    if kind != "study":
        return result.quoted()
    if _has_rates(sets := result.sets):
        sets = sets.quoted()
    elif sets is not None:
        sets = _quoted_sets(sets, map(str, result.doubts))
    return result.with_systems(lambda each: _quoted_system(each, each.sets if each.name else result.sets), sets=sets)


def _has_rates(sets: Any) -> bool:
    return STORED_NAMES.get(type(sets)) == "rate_model"


def _quoted_sets(sets: Any, sentences: Iterable[str]) -> Any:
    """The sets of a Markov model had their doubts only as text."""
    text = " ".join(sentences)
    doubt = next((each for each in (RECYCLED, POOLED, BIASED) if each.reason in text), None)
    if doubt is None:
        return sets
    doubts = (doubt,) * len(sets.timescales)
    return sets.withholding(timescales=np.nan * sets.timescales, _timescale_doubts=doubts, doubt_of_passages=doubt)


def _quoted_system(system: Any, sets: Any) -> Any:
    """Some of its figures were only in its sets."""
    if _has_rates(sets):
        names = ["observed_by_set", "observed_by_set_intervals"] if system.observable_names else []
        names += [] if system.name else ["rates", "rate_intervals", "passage_times", "passage_intervals"]
        system = replace(system, sets=sets, **{name: getattr(sets, name) for name in names})
    return replace(system, binding=system.binding and system.binding.quoted()).quoted()


# Inputs that were read before version 5, which took no digests of files.

_SAME_TIME = 1000  # nanoseconds; archives round a modification time by less
_DIGESTED_AT_ONCE = 1 << 20  # values


class CannotVerify(InputError):
    def __init__(self, ledger: Ledger, entries: np.ndarray) -> None:
        names = listing([ledger.inputs.names[entry] for entry in np.flatnonzero(entries).tolist()])
        super().__init__(
            f"is from an earlier koopstream, which kept no digests, and {names} may have changed since. The store is "
            "untouched. If the inputs were only copied or extended, pass verify=False; or else overwrite=True, to "
            "start again."
        )


def _whole_digest(reader: Reader, length: int) -> int:
    hasher, step = xxhash.xxh3_64(), max(1, _DIGESTED_AT_ONCE // max(1, reader.width))
    for start in range(0, length, step):
        hasher.update(as_hashed(reader.read(start, min(start + step, length)), reader))
    return hasher.intdigest()


def _content_digest(reader: Reader, length: int) -> int:
    """The first of `old_digests`: that of a large array in memory."""
    stored = reader.for_fingerprint()
    return _whole_digest(stored, length) if reader.is_in_memory and length * stored.width > SAMPLED_WHOLE else 0


def _companions_digest(sources: Mapping[str, Source], run: int, length: int) -> int:
    """The second of `old_digests`: of all the extras in memory, and of samples of those in files."""
    total = 0
    for role in sources:
        for reader in plain_readers(sources, role, np.array([run])):
            if role != "weights" or not (reader.path or length * reader.width <= WEIGHTS_WHOLE):
                found = frames_digest(reader, length, WEIGHTS_WHOLE) if reader.path else _whole_digest(reader, length)
                total = xxhash.xxh3_64_intdigest(f"{total} {found}".encode())
    return total


def unchanged_runs(ledger: Ledger, sources: Mapping[str, Source], found: np.ndarray, entries: np.ndarray) -> list[int]:
    """Return those of some entries that an old ledger can show to be unchanged. `found` has today's run of each."""
    times_by_size, versions, known = defaultdict(list), Versions(), ledger.inputs
    for _, size, modified in ledger.files.tolist() if len(entries) else ():
        times_by_size[size].append(modified)

    def has_same_files(reader: Reader) -> bool:
        today = [versions[place] for place in places_of(reader)]
        return all(size and any(abs(now - then) < _SAME_TIME for then in times_by_size[size]) for size, now in today)

    def is_unchanged(entry: int) -> bool:
        run, length = int(found[entry]), int(known.stored_lengths[entry])
        data, *extras = (source.readers[run] for source in own_sources(sources))
        content, companions = known.old_digests[entry].tolist()
        if length <= 2 * HEAD_FRAMES or length * data.for_fingerprint().width <= SAMPLED_WHOLE:
            is_same = True  # its sample was all of it
        else:
            is_same = has_same_files(data) if data.path else bool(content) and _content_digest(data, length) == content
        is_same = is_same and all(map(has_same_files, extras))
        return is_same and _companions_digest(sources, run, int(known.lengths[entry])) == companions

    return list(filter(is_unchanged, entries.tolist()))


# Feature stores.


def read_origin(text: str, labels: Labels, data: Trajectories) -> Origin | None:
    """Return the origin of a feature store of any version, or None if it cannot be shown to be of `data`."""
    mark, _, packed = text.rpartition(":")
    if not mark:
        return _origin_from_digests(text, labels, data)
    if (version := 4 if mark == "npz" else int(mark)) > FORMAT_VERSION:
        return None
    columns = unpacked(packed)
    for step in _STEPS[version - 1 :]:
        step("inputs", columns, np.asarray)
        step("origin", columns, np.asarray)
    return Origin.from_columns(columns)


def _origin_from_digests(text: str, labels: Labels, data: Trajectories) -> Origin | None:
    """Before version 4 an origin was a few digests, which can only confirm that its runs are still as they were."""
    number_of = {name: run for run, name in enumerate(data.names)}
    if len(labels.sources) != len(data) and set(labels.sources) <= number_of.keys():
        data = data[[number_of[name] for name in labels.sources]]
    sources, runs = {"data": data.source}, np.arange(len(data))
    identity, probe = describe_views(sources), take_probe(sources, runs)
    ledger, readers = take_ledger(sources, runs, deal(data.source.lengths, 1)), data.source.readers
    view, inputs = view_text(identity), ledger.inputs
    contents = np.array([_content_digest(reader, reader.length) for reader in readers], np.uint64)
    exact, of_inputs, _, versions = [*text.split(), "", "", ""][:4]  # version 1 had only the first
    if of_inputs not in ("", digest(view, inputs.lengths, inputs.bodies, contents)):
        return None
    if of_inputs:
        inputs.old_digests[:, 0] = contents
    frames: Counter[str] = Counter()
    for leaf in data.source.leaves():
        frames.update(dict.fromkeys(places_of(leaf), leaf.length))
    files = np.array([(file_key(place), *version_of(place), count) for place, count in frames.items()], np.int64)
    known = ledger.files if versions == digest("", files) else ledger.files[:0]  # it cannot tell which has changed
    ledger = replace(ledger, checks=Checks.blank(len(ledger.stretches), Evidence.OLD), files=known)
    outputs = [*function_outputs(identity), *(probe.outputs.values() if probe else ())]
    origin = Origin.of(identity, ledger, np.zeros(len(runs), np.uint64))
    return origin if exact == digest(view, inputs.lengths, inputs.bodies, *outputs) else replace(origin, outputs="")


# The folders of studies.

_RESULTS_OF_FIRST_STUDIES = re.compile(
    r"report\.html|repeat\.py|(timescales|implied_timescales|populations|passage_times|choices)\.csv"
    r"|(counts|study|modes|features/given)\.h5|structures/set-\d+\.pdb"
)


def upgrade_manifest(manifest: Fields, names: Callable[[], Iterable[str]], digest_of: Callable[[str], str]) -> Fields:
    """Return a folder's study.json in today's form. Version 1 listed no results, so they are known by their names."""
    if manifest["version"] == 1 and isinstance(manifest["features"], dict):
        results = filter(_RESULTS_OF_FIRST_STUDIES.fullmatch, names())
        return {"version": 2, "results": {name: digest_of(name) for name in results}}
    return manifest


# Sums of version 1, which read some MD files wrongly. They join newer sums only where that made no difference.

_FAULTS = (
    "an earlier koopstream, whose features have since been corrected: it did not make molecules whole, kept ions and "
    "lipids in the default selection, took torsions across gaps, and misread some boxes, units and columns"
)
_CHECKED_FRAMES, _CHECKED_BYTES, _CHECKED_PLACES = 4096, 1 << 30, 256


def _has_box(data: Source) -> bool:
    return (found := featurizing_layer(data)) is not None and found[1].system.has_box


def _features_differ(data: Source, spans: Spans) -> bool:
    """Tell whether making molecules whole changes the features of these frames."""
    if (found := featurizing_layer(data)) is None or not _has_box(data):
        return False
    layer, featurizer = found
    # Views above the features may count frames in another way.
    first = (data.stored_frame(0) - layer.stored_frame(0)) // layer.spacing
    start = first + spans.start * (data.spacing // layer.spacing)
    stop = np.minimum(start + spans.sizes, layer.lengths[spans.trajectory])
    for block in Spans(spans.trajectory, start, stop).cut(layer.natural_block):
        frames = layer.inner.read(block)
        if not agree(featurizer.evaluate_as_stored(frames), featurizer.evaluate(frames), 1e-4):
            return True
    return False


@dataclass(frozen=True, eq=False)
class _Unasked:
    """Stands for `differs_from_version_1` until a merge asks. It refers to the data, so it is not saved or copied."""

    data: Source
    spans: Spans

    def __call__(self) -> bool:
        return _features_differ(self.data, self.spans)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def marked_as_new(record: Record, data: Source, trajectories: np.ndarray) -> Record:
    """Let a new record tell whether version 1 gave other features, should that ever be asked. Nothing is read."""
    if record.probe is None or not _has_box(data):
        return record
    if any(leaf.is_in_memory for leaf in data.leaves()):  # a result must not keep those frames alive
        return replace(record, differs_from_version_1=None)
    return replace(record, differs_from_version_1=_Unasked(data, record.probe.spans.renumbered(trajectories)))


def roles_rounded_otherwise(record: Record, sources: Mapping[str, Source]) -> list[str]:
    """Name the sources that gave other last bits when the record was made: version 1 took distances in float64."""
    return [role for role in sources if record.is_from_version_1 and featurizing_layer(sources[role]) is not None]


def explained(refusal: str, record: Record) -> str:
    """Add to the refusal of a record that its version may be the cause."""
    is_plain = record.identity.feature_names == default_names(record.settings.n_features)
    if not record.is_from_version_1 or (is_plain and not record.identity.functions):
        return refusal
    return f"{refusal}. It was made by {_FAULTS}"


def why_features_are_wrong(record: Record, data: Source, trajectories: np.ndarray) -> str | None:
    """Say so if any of some thousands of the frames of a record of version 1 now give other features."""
    if record.is_from_version_1:
        most = min(_CHECKED_FRAMES, max(_CHECKED_PLACES, _CHECKED_BYTES // data.effort))
        spans = sampled_spans(record.ledger.inputs.lengths, _CHECKED_PLACES, most)
        if _features_differ(data, spans.renumbered(trajectories)):
            return "its features differ in frames where a molecule is broken over the box, or longer than half of it"
    return None


def marked_as_checked(record: Record, sources: Mapping[str, Source], trajectories: np.ndarray) -> Record:
    """Return a record that has passed `why_features_are_wrong` as one of today's, so that it is not checked again."""
    if not record.is_from_version_1:
        return record
    return replace(record, is_from_version_1=False, probe=take_probe(sources, trajectories))


def cause_of_difference(first: Record, second: Record) -> str:
    """Return a sentence for the refusal of a merge, if the versions may be the cause."""
    return f" One was made by {_FAULTS}." if first.is_from_version_1 != second.is_from_version_1 else ""


def merged_versions(records: Sequence[Record]) -> Fields:
    """Return the fields about version 1 of a merged record, or refuse to mix wrong features with right ones."""
    answers = [record.differs_from_version_1 for record in records]
    if not any(record.is_from_version_1 for record in records):
        least_known = True if True in answers else next((each for each in answers if each is not False), False)
        return {"differs_from_version_1": least_known}
    answers = [answer() if callable(answer) else answer for answer in answers]
    if True in answers:
        raise InputError(
            f"The parts cannot be merged: one was made by {_FAULTS}. Another shows that this changes the features of "
            "such runs. Accumulate the old part again."
        )
    if None in answers:
        raise InputError(
            f"The parts cannot be merged yet: one was made by {_FAULTS}. Repeat the call that made it, with its file "
            "as the store. That checks a few thousand of its frames, and if they are right it then merges."
        )
    return {"is_from_version_1": True, "differs_from_version_1": False}
