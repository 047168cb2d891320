"""`koopstream.study`: the whole analysis, composed of the public steps."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np

from ..base import files
from ..base.errors import InputError, collecting_warnings
from ..base.machine import within_memory
from ..base.options import check_integer, check_number, check_seed, refuse_unknown
from ..base.progress import showing_progress
from ..data.features.featurizer import featurizing_layer
from ..data.opening import open
from ..data.opening.inputs import DataLike
from ..data.opening.paths import holds_atoms
from ..data.trajectories import Trajectories
from ..engine.basis.states import KMeans
from ..engine.options import Run, StreamOptions
from ..engine.passes.held_features import ledger_in
from ..engine.passes.setup import PerFrame
from ..engine.store.result import load
from .call_key import call_key
from .compile_ahead import compiling_ahead
from .coordinates import Coordinates
from .counting import Counting
from .equilibrium import BiasedPopulations
from .feature_sets import FeatureSet, all_features, candidate_sets
from .feature_stores import remembered, remove_outdated
from .features import Features
from .folder import REPORT, held
from .kinetics import RateModels
from .labels import Labels
from .last_call import LastCall
from .ligand import Ligand
from .metadata import RunMetadata
from .outputs import RESULT, publish
from .result import Study
from .run_ranges import RunRanges
from .states import Clustering, choose_states, n_modes_to_keep
from .step import LABELS, Choice, Step, StudyOptions, choices_of, opening_call
from .structure_files import FramesByState, StructureFiles, sets_seen


def _clustered(
    features: Features, metadata: RunMetadata, last_call: LastCall, given: StudyOptions, options: StreamOptions
) -> tuple[list[Step], Counting]:
    """Return the steps from features to states, and the counts."""
    if isinstance(given.sets, list):
        raise InputError("Sets can be listed only where the runs are labels. For features, give their number.")
    coordinates, frames = Coordinates.of(features, metadata, given.lag, last_call, options)

    model, rank = coordinates.model, len(coordinates.model.eigenvalues)
    if given.dim is not None and given.dim > rank:
        raise InputError(f"dim={given.dim}, but the study has only {rank} slow coordinates. Use at most that many.")
    n_modes = max(given.dim or 0, coordinates.n_lasting, n_modes_to_keep(coordinates.tested.test, rank))
    modes = remembered(model.transform(frames, n_modes, "kinetic"), "modes", last_call, options)
    del frames

    def cluster() -> tuple[KMeans, list[dict[str, Any]]]:
        size = cast(int | None, given.states)
        states, choices = choose_states(modes, model.lag, given.dim, size, given.seed, options, coordinates.n_lasting)
        return states, [vars(choice) for choice in choices]

    states, choices = last_call.found("states", cluster)
    clustering = Clustering(modes, states, [Choice(**choice) for choice in choices])
    return [coordinates, clustering], Counting.of(coordinates, clustering, given, last_call, options)


def _run_steps(
    features: Features, metadata: RunMetadata, last_call: LastCall, given: StudyOptions, options: StreamOptions
) -> tuple[list[Step], Study]:
    to_states: list[Step]
    folder = last_call.folder
    if labels := Labels.of(features, given, folder, options):
        to_states, counting = [labels], labels.counted(features.data, metadata, given, last_call, options)
    else:
        to_states, counting = _clustered(features, metadata, last_call, given, options)
    runs = RunRanges.of(features.opened.names, counting.modes, counting.options)

    found = BiasedPopulations.of(counting, given) if metadata.facts.biased else RateModels.of(counting, runs, given)
    sample = FramesByState(features, counting.stored_draws, found.set_features.partition, given.seed)
    ligand = Ligand.of(sample, found.systems, found.surveys, given) if isinstance(found, RateModels) else Ligand()
    is_resolved = all(each.resolved[0] and not (len(each.visited) and each.doubt_of_sets) for each in found.systems)
    structures = StructureFiles(
        sample, {each.name: sets_seen(each) for each in found.systems}, is_resolved or metadata.facts.biased
    )

    if coordinates := counting.coordinates:
        features.check_unchanged(coordinates.ledger, coordinates.of_frames.data)
    if metadata.weights is not None:
        features.check_unchanged(ledger_in(folder.path / "stores" / "weights.h5", metadata.weights), metadata.weights)

    steps = [features, metadata, *to_states, runs, counting, found, ligand, found.set_features, structures]
    markov, sets = found.labelling_models()
    study = Study.of(
        [replace(each, binding=ligand.found.get(each.name)) for each in found.systems],
        markov=markov,
        sets=sets,
        choices={choice.option: choice.value for choice in choices_of(steps)},
        report=str(folder.path / REPORT),
    )
    return steps, study


def _checked_sets(sets: int | Sequence[Sequence[int]] | None) -> int | list[list[int]] | None:
    if not isinstance(sets, list | tuple | np.ndarray):
        return None if sets is None else check_integer("sets", sets, 2)
    listed = [sorted(each) if isinstance(each, set) else np.ravel(each).tolist() for each in sets]
    labels = [[check_integer("A label of sets", label, 0) for label in each] for each in listed]
    if len(labels) < 2 or not all(labels) or len(set().union(*labels)) < sum(len(set(each)) for each in labels):
        raise InputError("sets must be a number, or two or more lists of labels that share none, as in [[0, 1], [2]].")
    return labels


@within_memory()
def study(
    data: DataLike,
    folder: files.PathLike,
    *,
    lag: int | None = None,
    dim: int | None = None,
    states: int | Literal["labels"] | None = None,
    sets: int | Sequence[Sequence[int]] | None = None,
    weights: PerFrame | None = None,
    observables: PerFrame | None = None,
    bound: int | Sequence[int] | None = None,
    concentration: float | None = None,
    seed: int = 0,
    overwrite: bool = False,
    **options: Any,
) -> Study:
    """Find the metastable sets of some runs, with populations, times and error bars, and write a report on them.

    It compares a few sets of features, takes the slow coordinates of the best, clusters those into states, and fits a
    rate model. Call it again to resume after an interruption, to take in new runs, or to try other `sets`.

    Parameters
    ----------
    data
        Anything that `open` takes. MD files need no `features`. Several systems share the sets, and each gets its own
        numbers. One column of whole numbers is taken as labels, with −1 for no state, unless `dim` or fewer `states`
        are given.
    folder : path
        It gets `report.html`, tables as CSV, `figures/` for print, `structures/` of each set, `starts/` for the next
        runs, the stores, and the script `repeat.py`.
    lag : int
        In frames: the first of the rate model's two, and the Markov model's. By default, a 25th of the timescale.
    dim : int
        The number of slow coordinates. By default, the fewest that score well on runs held out.
    states : int or "labels"
        The number of states, which is chosen likewise; or "labels" if the data are the labels of states.
    sets : int, or list of lists of int
        The number of metastable sets. By default, the most that are true wells. For labels, it may list those in each
        set, or in its core; the sets then keep this order.
    weights : data or function of frames, or a number for each run, optional
        Weights that vary within runs are taken as those of a bias, and give populations but no kinetics.
    observables : data or function of frames, optional
        Values to average at equilibrium and in each set.
    bound : int or list of int, optional
        The sets in which a ligand is bound. By default they are found from the atoms.
    concentration : float, optional
        The ligand's concentration, in M. By default, one molecule in the box.
    seed : int
        For the states and the resamples.
    overwrite : bool
        Compute everything again. It also allows a folder that holds a study of other runs, or files of your own; your
        files are kept.
    **options
        Those of `open`, such as `top`, `dt`, `unit` and `features`; and `threads`, `memory`, `client`, `progress`,
        `verify` and `skip_nonfinite`, as for `accumulate`.

    Returns
    -------
    Study
        With `timescales`, `intervals`, `resolved`, `populations`, `sets`, `landscape` and `doubts`; and with `systems`
        or `binding` where those apply.

    Examples
    --------
    >>> import tempfile
    >>> from koopstream import systems
    >>> runs = systems.double_well().simulate()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     found = study(runs, folder, dt=0.002, states=25, lag=5)
    >>> found.timescales[found.resolved][:1].round(1), len(found.populations)
    (array([0.2]), 2)
    """
    if isinstance(states, str) and states != LABELS:
        raise InputError(f"states must be a number, or {LABELS!r} if the data are labels; got {states!r}.")
    chosen = StudyOptions(
        lag=None if lag is None else check_integer("lag", lag),
        dim=None if dim is None else check_integer("dim", dim),
        states=states if states is None or isinstance(states, str) else check_integer("states", states, 2),
        sets=_checked_sets(sets),
        seed=check_seed(seed),
        bound=None if bound is None else [check_integer("bound", each, 0) for each in np.ravel(bound).tolist()],
        concentration=None if concentration is None else check_number("concentration", concentration),
    )
    of_open = [name for name in inspect.signature(open).parameters if name not in ("inputs", "client")]
    refuse_unknown(options, [*of_open, *StreamOptions.__annotations__])
    streaming = cast(
        StreamOptions, {name: options.pop(name) for name in StreamOptions.__annotations__ if name in options}
    )
    run = Run(**streaming)  # refuse a bad option before any work
    if isinstance(data, Trajectories):
        has_atoms = featurizing_layer(data.source) is not None
    else:
        has_atoms = options.get("features") is not None or holds_atoms(data, options)
    ahead = compiling_ahead(run.threads) if has_atoms else nullcontext()

    with collecting_warnings() as notes, showing_progress(streaming.get("progress")), ahead:
        candidates: list[FeatureSet] = []
        if has_atoms and options.get("features") is None and not isinstance(data, Trajectories):
            candidates = candidate_sets(data, options)
            options["features"] = all_features(candidates)
        opened = open(data, client=streaming.get("client"), **options)
        notes += opened.notes
        others = [each for each in (weights, observables) if isinstance(each, Trajectories)]
        with held(folder, opened, overwrite, [path for each in others for path in each.source.paths()]) as own:
            call, n_notes = opening_call(data, options), len(notes)
            settings = call, candidates, chosen.lag, chosen.dim, chosen.states, chosen.seed
            key = call_key(opened, {"weights": weights, "observables": observables}, settings, streaming)
            last_call = LastCall.of(own, key, ascii((chosen, own.path)))
            if last_call.has_the_results():
                return load(own.path / RESULT)
            last_call.recall()
            # A repeat takes no frames from the feature store, so it need not read all of them to look for damage.
            checking: StreamOptions = {**streaming, "verify": False} if last_call.is_repeated else streaming
            features = replace(Features.of(opened, call, candidates, own, overwrite, checking), options=streaming)
            metadata = RunMetadata.of(features.data, weights, observables, own, streaming)
            steps, result = _run_steps(features, metadata, last_call, chosen, streaming)
            publish(steps, result, own, notes)
            if not last_call.is_repeated:
                remove_outdated(own, features.store)
                own.remove_stores()
            last_call.leave(notes[n_notes:])
    return result
