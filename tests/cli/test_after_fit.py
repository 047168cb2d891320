"""Writing states and sets with `project`, and comparing stores with `fit`."""

import json

import numpy as np
import pytest
from twins import slow_process

import koopstream as ks
from koopstream.dga.steps import held_out_steps

RUNS = slow_process([900] * 4)


def accumulate(cli, store, flags, data="data.h5"):
    cli("accumulate", data, "-o", store, *flags.split())
    return ks.load(store)


@pytest.fixture
def data(cli):
    ks.open(RUNS).write("data.h5")


@pytest.mark.parametrize("source", ["counts.h5", "msm.h5"])
@pytest.mark.parametrize("columns", ["0", "0,1"])
def test_project_writes_modes_labels_and_sets(cli, data, source, columns):
    counts = accumulate(cli, "counts.h5", f"--lags 1 --columns {columns} --states bins:3")
    cli("fit", "counts.h5", "-o", "msm.h5")
    markov, labels = ks.msm(counts), counts.states(np.vstack(RUNS)[:, : counts.n_features])
    expected = {
        "--write labels": labels,
        "--dim 1": markov.eigenvectors[labels, 0],
        "--write sets --sets 2": ks.metastable(markov, 2)(labels).ravel(),
    }
    for flags, values in expected.items():
        cli("project", source, "data.h5", "--columns", columns, *flags.split(), "-o", "out.csv", "--overwrite")
        np.testing.assert_allclose(np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 2], values, atol=1e-12)
    np.save("labels.npy", labels)
    cli("project", source, "labels.npy", "--dim", 1, "-o", "out.npy")
    np.testing.assert_allclose(np.load("out.npy")[:, 0], expected["--dim 1"], atol=1e-12)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("project model.h5 data.h5 -o x.h5 --lag 2", "--lag does not apply to a saved model"),
        ("project model.h5 data.h5 -o x.h5 --shrinkage 0.1", "--shrinkage does not apply to a saved model"),
        ("project model.h5 data.h5 -o x.h5 --write labels", "needs counts"),
        ("project model.h5 data.h5 -o x.h5 --write modes --sets 2", "--sets does not apply to modes"),
        ("project model.h5 data.h5 -o model.h5 --overwrite", "would change the input"),
        ("fit a.h5 a.h5 --lag 1 --bootstrap 5", "--bootstrap does not apply to a comparison"),
        ("fit a.h5 a.h5 data.h5", "not both"),
        ("fit a.h5 a.h5", "a.h5: Several lags"),
        ("fit a.h5 --lag 1 --score step", "--score must be gmrq or"),
    ],
)
def test_flags_that_would_be_ignored_are_refused(cli, data, command, message):
    accumulate(cli, "a.h5", "--lags 1,2")
    cli("fit", "a.h5", "--lag", 1, "-o", "model.h5")
    assert message in cli(*command.split(), status=1).stderr


def test_stores_are_compared_by_their_held_out_scores(cli, data):
    few = accumulate(cli, "few.h5", "--lags 1,2 --folds 4 --states bins:2 --columns 0")
    linear = accumulate(cli, "linear.h5", "--lags 2 --folds 4")
    result = cli("fit", "few.h5", "linear.h5", "--lag", 2, "--json")
    printed = json.loads(result.stdout)
    assert (printed["best"], printed["dim"], result.stderr) == ("linear.h5", 1, "")
    for found, estimator, store in zip(printed["stores"], (ks.msm, ks.tica), (few, linear), strict=True):
        np.testing.assert_allclose(found["test"], ks.cross_validate(estimator, store, 2, dim=1).test)
    assert cli("fit", "few.h5", "linear.h5", "--lag", 2).stdout.splitlines()[3].endswith("best")


@pytest.mark.parametrize(
    ("flags", "source", "reason"),
    [
        ("--stride 2", "data.h5", "lags are 1 frames and 2 frames"),
        ("--skip 5", "data.h5", "other frames"),
        ("", "other.h5", "other frames"),
        ("--weights 1,2,1,1", "data.h5", "weighted differently"),
    ],
)
def test_scores_that_do_not_compare_have_no_best(cli, data, flags, source, reason):
    ks.open([run[::-1] for run in RUNS]).write("other.h5")
    accumulate(cli, "a.h5", "--lags 1 --folds 4"), accumulate(cli, "b.h5", f"--lags 1 --folds 4 {flags}", source)
    result = cli("fit", "a.h5", "b.h5", "--json")
    assert reason in result.stderr and json.loads(result.stdout)["best"] is None


def test_stores_with_unlike_weights_have_no_best(cli, data):
    for name, weights in {"a.h5": "1,2,1,1", "b.h5": "1,2,1,1", "c.h5": "1,1,1,9"}.items():
        accumulate(cli, name, f"--lags 1 --folds 4 --weights {weights}")
    assert not cli("fit", "a.h5", "b.h5").stderr and "weighted differently" in cli("fit", "a.h5", "c.h5").stderr


def test_committors_are_compared_by_their_steps(cli, data):
    job, steps = "--lags 1 --folds 4 --A x0<-2 --basis-columns 0 --basis", {}
    for name, rest in {"a.h5": "bins:2 --B x0>2", "b.h5": "bins:20 --B x0>2", "c.h5": "bins:20 --B x0>1"}.items():
        steps[name] = held_out_steps(accumulate(cli, name, f"{job} {rest}"), 1).tolist()
    printed = json.loads(cli("fit", "a.h5", "b.h5", "--json").stdout)
    assert [found["test"] for found in printed["stores"]] == [steps["a.h5"], steps["b.h5"]]
    assert printed["best"] == "b.h5"
    assert json.loads(cli("fit", "b.h5", "--score", "--json").stdout)["scores"]["test"] == steps["b.h5"]
    assert "states A and B differ" in cli("fit", "b.h5", "c.h5").stderr
