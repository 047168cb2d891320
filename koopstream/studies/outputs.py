"""What a study writes: its table of estimates, the page, the script and the methods."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ..base.errors import InputError, listing
from ..base.estimates import Estimate, Field
from ..engine.store.result import load
from ..kinetics.binding import CONSTANTS
from .folder import REPORT, Folder
from .report.page import Page
from .report.rate_sections import free_energies
from .report.references import references_of, with_references
from .report.tables import Table, write_text
from .result import Study
from .step import Choice, Step, choices_of, script_text

RESULT = "study.h5"


def _columns(index: str, value: str, *others: str, **named: Field) -> dict[str, Field]:
    """`index` has the headings of the places of the index. `others` are fields of a row, under their own names."""
    places = {heading: place for place, heading in enumerate(index.split())}
    return {**places, value: "value", **{name: name for name in ("low", "high", *others)}, **named}


def _write_estimates(study: Study, folder: Path) -> None:
    """Write its table as CSV files. With several systems, each has a first column that names them."""
    table = study.estimates
    energies = {system: free_energies(own) for system, own in table.by_system().items()}

    def events(row: Estimate) -> float | str:
        found = study.systems[row.system].binding if row.system else study.binding
        if found is None or row.quantity == "concentration":
            return ""
        return {"k_on": found.n_on, "k_off": found.n_off}.get(row.quantity, min(found.n_on, found.n_off))

    def energy(row: Estimate) -> float:
        return energies[row.system][row.index[0]]

    files: Mapping[str, tuple[tuple[str, ...], Mapping[str, Field]]] = {
        "timescales": (
            ("timescale",),
            _columns("process", "timescale", "unit", "resolved", "doubt", "cure", quote="text"),
        ),
        "populations": (("population",), _columns("set", "population", free_energy_kT=energy, doubt="doubt")),
        "passage_times": (("passage_time",), _columns("from to", "time", "unit", "doubt")),
        "rates": (("rate",), _columns("from to", "rate", "unit", "doubt")),
        "events": (("events",), {"from": 0, "to": 1, "events": lambda row: int(row.value)}),
        "observables": (("observed",), _columns("observable set", "mean", "doubt")),
        "ddG": (("ddG",), _columns("set", "ddG_kT", "doubt")),
        "rate_ratios": (("rate_ratio",), _columns("from to", "ratio", "doubt")),
        "binding": (
            (*CONSTANTS, "K_d", "concentration"),
            {"quantity": "quantity", **_columns("", "value", "unit", events=events, doubt="doubt")},
        ),
    }
    for name, (quantities, columns) in files.items():
        Table(name, *table.only(*quantities).as_csv(columns)).write(folder)
    crispness = {(row.system, row.index): row.value for row in table.only("crispness")}
    of_sets: dict[str, Field] = {"set": 0, "share": "value", "crispness": lambda row: crispness[row.system, row.index]}
    Table("sets", *table.only("share").as_csv(of_sets)).write(folder)


def _moved_choices(page: Page, choices: Sequence[Choice], folder: Folder) -> None:
    """Say which choices the study has made otherwise than the one before it in this folder."""
    with suppress(InputError, AttributeError):  # there is none
        before = load(folder.path / RESULT).choices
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
    saved = {RESULT: study} | {name: thing for step in steps for name, thing in step.saved().items()}
    with folder.publishing() as draft:
        page = Page(draft / "figures")
        write_text(draft / "repeat.py", script_text(steps))
        write_text(draft / "methods.txt", with_references(methods))
        Table("choices", ["option", "value", "why"], [[c.option, c.value, c.reason] for c in choices]).write(draft)
        _write_estimates(study, draft)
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
