"""On the command line, every message names flags and commands that exist."""

import ast
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import koopstream as ks
from koopstream.cli import main
from koopstream.cli.wording import FLAG, flags_of, reworded

PACKAGE = Path(ks.__file__).parent
# No command runs these, or only with arguments that it has made itself.
PYTHON_FILES = (
    "interop/",
    "io/arrays/dask_arrays.py",
    "io/arrays/pandas_hdf5.py",  # its cures are calls of pandas
    "systems/",
    "plots/",
    "engine/passes/averages.py",
    "engine/passes/surfaces.py",
    "dga/costs.py",
    "dga/pathways.py",
    "studies/step.py",
)
# The starts of messages that only a Python call can cause, or that mean Python on purpose.
PYTHON_MESSAGES = (
    "This diffusion map has not",
    "The angles 1 look like degrees. Give VonMises",
    "1 has not been fitted",
    "metric='rmsd' needs",
    "Weigh frames by exp",
    "The moments to reweight by lack observables",
    "Autocorrelation times have no memory",
    "source= and boundary=",
    "The diffusion map was fitted on",
    "This takes the moments from koopstream.dga",
    "A region combines only",
    "TRAM needs the state",
    "Describe the runs with",
    "mean_squared_step takes",
    "count takes fitted states",
    "1 takes a region",
    "client must be",
    " An estimator's options",
    "The features function returned a tuple",
    "features takes names",
    "1 has masked values",
    "1 holds pickled",
    "1 is sharded in a way",
    "These whole numbers may be labels",
    "epsilon= and constant=",
    "The features have mean zero",
    "metastable takes a model",
    "Equilibrium correlations need",
    "1 has an unknown shape",
    "A 1 holds atoms",
    "A compression has no folds",
    "Only one setting was scored",
    "splits=1",
    "over takes one option",
    "Got an unexpected keyword",
    "The statistic must return",
    "Take .real",
    "sets= takes the result",
    "torsions kinds=",
    *("data = ", "tica = ", "ks.count(", "for name, model", "msm = ", "markov = ", "print(", "modes = "),
    *("landscape = ", "states = "),
    "contacts select=",
)
PYTHON = re.compile(r"\b[a-zA-Z_]+=|koopstream\.\w|[\w>]\(|\b(?:dga|basis|moments|markov)\.\w")
QUOTED = re.compile(r'"[^"]*"|\'[^\']*[(<][^\']*\'')  # the values of --features, --A and --B


def text_of(node):
    if isinstance(node, ast.Constant):
        return node.value
    return "".join(
        part.value if isinstance(part, ast.Constant) else "'X'" if part.conversion == ord("r") else "1"
        for part in node.values
    )


def sentences(node):
    """Yield the strings that read like a message, with a stand-in for each value."""
    is_documentation = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    is_description = isinstance(node, ast.FunctionDef) and node.name in ("__repr__", "identity")
    is_pattern = isinstance(node, ast.Call) and ast.unparse(node.func).startswith("re.")
    if isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and isinstance(node.value, str)):
        if re.search(r"[a-z]{2},? [a-z]{2}", text := text_of(node)) and "<" not in text[:1]:
            yield text
    elif not (is_documentation or is_description or is_pattern):
        for child in ast.iter_child_nodes(node):
            yield from sentences(child)


@pytest.fixture(scope="module")
def messages():
    names = [path.relative_to(PACKAGE).as_posix() for path in sorted(PACKAGE.rglob("*.py"))]
    return [
        (name, text)
        for name in names
        if not name.startswith((*PYTHON_FILES, "cli/wording.py"))
        for text in sentences(ast.parse((PACKAGE / name).read_text()))
    ]


def test_no_message_speaks_python(messages):
    found = [
        (name, text, reworded(text, "fit", main.commands))
        for name, text in messages
        if not text.startswith(PYTHON_MESSAGES) and "in Python" not in text
    ]
    left = [f"{name}: {text}" for name, text, said in found if PYTHON.search(QUOTED.sub("", said))]
    assert not left, "Give the flag too (see cli/wording.py), or list the message above:\n" + "\n".join(left)


def test_every_flag_and_command_that_is_named_exists(messages):
    known = set().union(*map(flags_of, main.commands.values()))
    for _, text in messages:
        said = reworded(text, "fit", main.commands)
        assert set(FLAG.findall(said)) <= known, said
        for command, rest in re.findall(r"`koopstream (\w+)([^`]*)`", said):
            assert set(FLAG.findall(rest)) <= flags_of(main.commands[command]), said


def test_no_exception_has_outlived_its_message(messages):
    assert [start for start in PYTHON_MESSAGES if not any(text.startswith(start) for _, text in messages)] == []


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("Try lags=[1, 10], or quantities=['committor', 'rate'].", "Try --lags 1,10, or --quantities committor,rate."),
        ("Pass overwrite=True, and dt= as a number.", "Pass --overwrite, and --dt as a number."),
        ("As trig={'phi': 360}, or trig=True (--trig auto).", "As --trig phi:360, or --trig auto."),
        ("Use basis.KMeans(9).fit(data) (--states kmeans:9).", "Use --states kmeans:9."),
        ("Use koopstream.load (`koopstream info`).", "Use `koopstream info`."),
        ('The column "dt=2" has no such=thing.', 'The column "dt=2" has no such=thing.'),
    ],
)
def test_options_become_flags(written, shown):
    assert reworded(written, "accumulate", main.commands) == shown


def test_a_bad_option_keeps_its_name_between_processes():
    with pytest.raises(ks.InputError, match="^checkpoint_every must be") as raised:
        ks.accumulate(np.arange(9.0), 1, checkpoint_every=-1)
    copy = pickle.loads(pickle.dumps(raised.value))
    assert reworded(copy, "accumulate", main.commands).startswith("--checkpoint-every must be")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit run.h5 --score", "with --folds 20, say. (`koopstream accumulate` takes --folds.)"),
        ("fit run.h5 --method koopman", "without --symmetric. (`koopstream accumulate` takes --symmetric.)"),
        ("fit run.h5 --method msm", "--method must be one of tica,"),
        ("fit run.h5 --lag 7", "Choose one of those"),
        ("info x.npy --skip -1", "Error: --skip must be"),
        ("fit x.npy", "For frames, use `koopstream accumulate`."),
        ("accumulate run.h5 --lags 1 -o b.h5", "Open it with `koopstream info`."),
        ("accumulate x.npy --lags 1 --states labels -o b.h5", "Give states, such as --states kmeans:100"),
    ],
)
def test_messages_as_they_are_shown(cli, command, message):
    np.save("x.npy", np.random.default_rng(0).normal(size=(50, 2)))
    cli("accumulate", "x.npy", "--lags", 1, "--symmetric", "-o", "run.h5")
    assert message in cli(*command.split(), status=1).stderr


def test_a_path_that_looks_like_an_option_is_shown_as_typed(cli):
    assert "There is no file or folder dt=2/stride=5.npy" in cli("info", "dt=2/stride=5.npy", status=1).output
