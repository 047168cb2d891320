"""The steps of a study, in order, and the results that they give together."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ..base.errors import InputError, listing
from ..engine.options import StreamOptions
from ..engine.store.result import load
from .coordinates import choose_coordinates
from .counting import Counting
from .equilibrium import BiasedPopulations
from .extras import Extras
from .feature_stores import cached
from .features import Features
from .folder import REPORT, Folder
from .kinetics import RateModels
from .ligand import Ligand
from .report.page import Page
from .report.references import references_of, with_references
from .report.tables import Table, write_text
from .result import Study
from .runs import Runs
from .states import choose_states, n_modes_to_keep
from .step import Choice, Step, StudyOptions, choices_of, script_text
from .structure_files import Sample, StructureFiles
from .tables import write_estimates

_RESULT = "study.h5"


def analyse(
    features: Features, extras: Extras, folder: Folder, given: StudyOptions, options: StreamOptions
) -> tuple[list[Step], Study]:
    coordinates = choose_coordinates(features, extras, given.lag, folder, options)

    model, rank = coordinates.model, len(coordinates.model.eigenvalues)
    if given.dim is not None and given.dim > rank:
        raise InputError(f"dim={given.dim}, but the study has only {rank} slow coordinates. Use at most that many.")
    n_modes = max(given.dim or 0, coordinates.n_lasting, n_modes_to_keep(coordinates.tested.test, rank))
    modes = cached(model.transform(coordinates.linear.data, n_modes, "kinetic"), folder, options)
    clustering = choose_states(modes, model.lag, given.dim, given.states, given.seed, options, coordinates.n_lasting)
    runs = Runs.of(features.opened.names, modes, options)
    counting = Counting.of(coordinates, clustering, given, folder, options)

    found = BiasedPopulations.of(counting, given) if extras.facts.biased else RateModels.of(counting, runs, given)
    sample = Sample(features, counting.draws, found.description.partition, given.seed)
    ligand = Ligand.of(sample, found.systems, given)
    is_resolved = all(each.resolved[0] and not (len(each.visited) and each.doubt_of_sets) for each in found.systems)
    structures = StructureFiles(
        sample, {each.name: each.visited for each in found.systems}, is_resolved or extras.facts.biased
    )

    steps = [features, extras, coordinates, runs, clustering, counting, found, ligand, found.description, structures]
    markov, sets = found.labelling_models()
    study = Study.of(
        [replace(each, binding=ligand.found.get(each.name)) for each in found.systems],
        markov=markov,
        sets=sets,
        choices={choice.option: choice.value for choice in choices_of(steps)},
        report=str(folder.path / REPORT),
    )
    return steps, study


def _moved_choices(page: Page, choices: Sequence[Choice], folder: Folder) -> None:
    """Say which choices the study has made otherwise than the one before it in this folder."""
    with suppress(InputError, AttributeError):  # there is none
        before = load(folder.path / _RESULT).choices
        moved = [each for each in choices if not each.is_given and before.get(each.option, each.value) != each.value]
        if changes := [f"{each.option} from {before[each.option]} to {each.value}" for each in moved]:
            page.finding(f"Since the last study in this folder, these choices have moved: {listing(changes, 20)}.")


def _what_was_chosen(page: Page, choices: Sequence[Choice]) -> None:
    page.heading("What was chosen, and why")
    rows = [["--" * each.has_flag + each.option, each.shown or each.value, each.reason] for each in choices]
    page.table(["choice", "value", "why"], rows)
    for each in choices:
        if each.rows:
            page.table(each.header, each.rows)
    page.note(
        "A slow coordinate is a combination of features, from TICA; a process is a relaxation of the model on the "
        "states. GMRQ sums the correlations of the slowest modes over the lag, plus 1. Higher is better."
    )


def publish(steps: Sequence[Step], study: Study, folder: Folder, notes: Sequence[str]) -> None:
    """Write all the results. `notes` are the warnings of the call, which may still grow."""
    choices, methods = choices_of(steps), " ".join(filter(None, (step.methods() for step in steps)))
    saved = {_RESULT: study} | {name: thing for step in steps for name, thing in step.saved().items()}
    with folder.publishing() as draft:
        page = Page(draft / "figures")
        write_text(draft / "repeat.py", script_text(steps))
        write_text(draft / "methods.txt", with_references(methods))
        Table("choices", ["option", "value", "why"], [[c.option, c.value, c.reason] for c in choices]).write(draft)
        write_estimates(study, draft)
        for step in steps:
            step.write(draft)
            step.answer(page)
        page.begin_evidence()
        for step in reversed(steps):
            step.evidence(page)
        _what_was_chosen(page, choices)
        _moved_choices(page, choices, folder)
        page.heading("Methods, for a paper")
        page.paragraph(methods)
        page.note(" ".join(references_of(methods)))
        page.heading("What was written")
        written = sorted([*saved, *(path.name + "/" * path.is_dir() for path in draft.iterdir())])
        page.paragraph(f"Beside this page are {', '.join(written)}. The script repeats the study.")
        write_text(draft / REPORT, page.render(folder.path.name, notes))
        for name, thing in saved.items():
            thing.save(draft / name)
