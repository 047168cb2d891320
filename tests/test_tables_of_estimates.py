"""Each result has one table of estimates, and every route shows that table."""

import dataclasses
import inspect
import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from pages import table, text_of
from twins import quietly

import koopstream as ks
from koopstream.base.estimates import COLUMNS, Estimates
from koopstream.base.facts import Doubt
from koopstream.dga import estimates as of_dga
from koopstream.engine.passes.surfaces import FreeEnergy
from koopstream.kinetics.timescales import ImpliedTimescales
from koopstream.thermo.results import Mbar

X = ks.open(ks.systems.double_well().simulate(20, 500), dt=2, unit="ps")
REGIONS = {"A": ks.dga.Range(0, high=0.6), "B": ks.dga.Range(0, low=1.4)}
DOUBT = Doubt("it is made up", "nothing")


@pytest.fixture(scope="module")
def stores():
    bins = ks.basis.Bins(8, (0, 2))
    return {
        "moments": ks.accumulate(X.map(ks.basis.Gaussians(np.linspace(0.2, 1.8, 4), 0.3)), [5, 10], folds=20),
        "counts": ks.count(X, bins, [5, 10], folds=20, observables=X),
        "dga": ks.dga.accumulate(X, bins, 1, folds=20, **REGIONS),
    }


def sets_of(counts):
    return ks.metastable(ks.msm(counts, 5), 2)


# The store, the result, and one row of its table: quantity, index, unit and where the result has that number.
CASES = [
    ("moments", lambda m: ks.tica(m, 5), "timescale", 2, "ps", lambda r: r.timescales[1]),
    ("moments", lambda m: ks.pca(m, 5), "variance", 1, "", lambda r: r.eigenvalues[0]),
    (
        "moments",
        lambda m: ks.sparse_tica(m, 5, n_nonzero=1),
        "dense_timescale",
        1,
        "ps",
        lambda r: r.dense_timescales[0],
    ),
    ("moments", lambda m: ks.sparse_tica_path(m, 5, rho=[0]), "eigenvalue", (0, 1), "", lambda r: r.eigenvalues[0, 0]),
    ("moments", lambda m: ks.implied_timescales(m, n=5), "timescale", (10, 1), "ps", lambda r: r.timescales[1, 0]),
    ("moments", lambda m: ks.ck_test(m, n=5), "predicted", (10, 1), "", lambda r: r.predicted[1, 0]),
    (
        "moments",
        lambda m: ks.cross_validate(ks.tica, m, 5, dim=1, splits=2),
        "test_spread",
        None,
        "",
        lambda r: r.test.std(),
    ),
    ("moments", lambda m: ks.bootstrap(lambda s: s[5].mean_0, m, n=5), "statistic", 3, "", lambda r: r.estimate[3]),
    ("counts", lambda c: ks.msm(c, 5), "population", 2, "", lambda r: r.stationary[2]),
    ("counts", sets_of, "passage_time", (1, 0), "ps", lambda r: r.passage_times[1, 0]),
    ("counts", sets_of, "observed", ("x0", 1), "", lambda r: r.observed_by_set[1, 0]),
    ("counts", lambda c: sets_of(c).pathways(0, 1), "rate", None, "1/ps", lambda r: r.rate),
    ("dga", ks.dga.rate, "rate", ("B", "A"), "1/ps", lambda r: r.reverse),
    (
        "dga",
        lambda d: ks.dga.pathways(d, X, bins=4, range=(0, 2)),
        "current",
        (0.75, "x0"),
        "1/ps",
        lambda r: r.current[1, 0],
    ),
    (
        "dga",
        lambda _: ks.free_energy(X, bins=8, range=(0, 2), kT=2.5),
        "free_energy",
        0.375,
        "kT/2.5",
        lambda r: r.values[1],
    ),
]


@pytest.mark.parametrize(("store", "make", "quantity", "index", "unit", "number"), CASES)
def test_a_result_has_a_table_and_prints_briefly(stores, store, make, quantity, index, unit, number):
    with quietly():
        result = make(stores[store])
    frame = result.to_dataframe()
    (row,) = [row for row in frame.to_dict("records") if (row["quantity"], row["index"]) == (quantity, index)]
    assert tuple(frame.columns) == COLUMNS and (row["value"], row["unit"]) == (number(result), unit)
    assert unit in repr(result) and len(repr(result)) < 900


def test_no_public_class_prints_whole_arrays_or_only_its_address():
    public = runpy.run_path(Path(__file__).parents[1] / "scripts" / "public.py")
    named = (getattr(module, name) for module in public["MODULES"] for name in module.__all__)
    for kind in {*public["result_classes"](), *filter(inspect.isclass, named)}:
        assert kind.__repr__ is not object.__repr__, kind
        if dataclasses.is_dataclass(kind) and hasattr(kind.__repr__, "__wrapped__"):  # the one that dataclasses make
            shown = [str(field.type) for field in dataclasses.fields(kind) if field.repr]
            assert not re.search(r"ndarray'?>?$|Any", "\n".join(shown), re.MULTILINE), kind


def withhold(monkeypatch, kind, quantity):
    own = kind.estimates.fget

    def estimates(result):
        return Estimates(row.withheld(DOUBT) if row.quantity == quantity else row for row in own(result))

    monkeypatch.setattr(kind, "estimates", property(estimates))


def test_a_timescale_that_a_model_withholds_is_on_no_route_of_fit(cli, stores, monkeypatch):
    stores["moments"].save("a.h5"), stores["moments"].save("b.h5")
    withhold(monkeypatch, ks.Model, "timescale")
    command = ["fit", "a.h5", "--lag", 5, "--dim", 1, "--bootstrap", 5]
    printed, text = json.loads(cli(*command, "--json").stdout), cli(*command, "-o", "model.h5").stdout
    assert printed["timescales"] == [None] and printed["intervals"] == [[None, None]] and printed["eigenvalues"][0] > 0
    for shown in (text, cli("info", "model.h5").stdout):
        assert "unresolved" in shown and DOUBT.reason in shown
    assert json.loads(cli("fit", "a.h5", "b.h5", "--lag", 5, "--dim", 1, "--json").stdout)["stores"][0][
        "timescales"
    ] == [None]


def test_a_rate_that_dga_withholds_is_on_no_route(cli, stores, monkeypatch):
    stores["dga"].save("rates.h5")
    own = of_dga._row
    monkeypatch.setattr(of_dga, "_row", lambda key, *rest: own(key, *rest).withheld(DOUBT if key == "rate" else None))
    assert json.loads(cli("fit", "rates.h5", "--json").stdout)["rate"] is None
    cli("report", "rates.h5")
    for shown in (repr(ks.dga.rate(stores["dga"])), cli("fit", "rates.h5").stdout, text_of("report.html")):
        assert "unresolved" in shown and DOUBT.reason in shown


def test_free_energies_that_are_withheld_are_on_no_route_of_ensembles(cli, monkeypatch):
    for number, run in enumerate(np.random.default_rng(0).normal(0, 0.5**0.5, (2, 400))):
        np.savetxt(f"{number}.dat", run + number / 2)
    Path("list").write_text("0.dat 0 1\n1.dat 1 1\n")
    withhold(monkeypatch, Mbar, "free_energy"), withhold(monkeypatch, FreeEnergy, "free_energy")
    printed = json.loads(cli("ensembles", "list", "--kT", 1, "--bins", 3, "-o", "out", "--json").stdout)
    assert printed["free_energies"] == printed["errors"] == [None, None] and DOUBT.reason in text_of("out/report.html")
    assert {row["free_energy_kT"] for row in table("out/ensembles.csv")} <= {"nan", ""}
    assert {row[name] for row in table("out/free_energy.csv") for name in ("free_energy", "low")} <= {"nan", ""}


def test_fit_and_report_give_a_score_the_same_spread(cli, stores):
    stores["dga"].save("rates.h5")
    score = cli("fit", "rates.h5", "--score").stdout.partition("splits: ")[2].partition(". Lower")[0]
    cli("report", "rates.h5")
    assert " ± " in score and score in text_of("report.html")


def test_resamples_give_no_bound_on_a_timescale_that_the_data_lacks():
    one = np.ones((1, 1))
    assert "lag 1  unknown" in repr(ImpliedTimescales(np.array([1]), one[0], one * np.nan, one, 2 * one, 0.95, "ps"))
