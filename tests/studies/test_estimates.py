"""One table of estimates, and every route that shows it."""

import json
from pathlib import Path

import numpy as np
import pytest
from pages import table, text_of
from twins import markov_chain

import koopstream as ks
from koopstream.base.estimates import COLUMNS, Estimate, Estimates
from koopstream.base.facts import Doubt
from koopstream.kinetics import rate_fit
from koopstream.studies.report.page import Page

DOUBT, STILL_MOVES = Doubt("a reason", "a cure"), Doubt("it moves", "longer runs", at_least=True)
TIME = Estimate("timescale", 243.0, 208.0, 291.0, "ps", (1,))


@pytest.mark.parametrize(
    ("row", "text", "known"),
    [
        (TIME, "240 (210 to 290)", [True, True, True]),
        (TIME.withheld(STILL_MOVES, low=208), "at least 210", [False, True, False]),
        (TIME.withheld(DOUBT), "unresolved", [False, False, False]),
        (TIME.withheld(DOUBT, high=300), "below 300", [False, False, True]),
    ],
)
def test_a_row_is_a_number_a_bound_or_withheld(row, text, known):
    frame = Estimates([row]).to_dataframe()
    assert row.text == text and tuple(frame.columns) == COLUMNS and frame["index"][0] == 1
    assert frame[["value", "low", "high"]].notna().iloc[0].tolist() == known


def run_study(cli, *flags):
    wells = np.array(markov_chain([[0.99, 0.01], [0.03, 0.97]], 1, 10_000)[0])
    np.save("x.npy", wells + np.random.default_rng(0).normal(0, 0.1, len(wells)))
    return json.loads(cli("study", "x.npy", "--dim", 1, "--states", 6, "-o", "out", "--json", *flags).stdout)


def test_every_route_shows_the_one_table_and_the_page_says_each_thing_once(cli, hasty):
    printed, found = run_study(cli), ks.load("out/study.h5")
    frame, page = found.to_dataframe().groupby("quantity"), text_of("out/report.html")
    rates = frame.get_group("rate")
    assert rates["index"].tolist() == [(0, 1), (1, 0)] and rates["unit"].tolist() == ["1/frames"] * 2
    assert rates["value"].tolist() == [found.sets.rates[0, 1], printed["rates"][1][0]]
    assert rates["low"].tolist() == [float(row["low"]) for row in table("out/rates.csv")]
    assert [row["value"] for row in printed["estimates"] if row["quantity"] == "population"] == printed["populations"]
    assert all(text in page and text in repr(found) for text in found.estimates.texts("population"))
    assert page.count("The slowest process takes") == page.count("There are 2 metastable sets") == 1


def test_what_is_withheld_in_one_place_is_so_on_every_route(cli, hasty, monkeypatch):
    monkeypatch.setattr(rate_fit._Trial, "doubt_of_fit", lambda *_: DOUBT)
    printed, found = run_study(cli, "--sets", 2), ks.load("out/study.h5")
    assert printed["populations"] == [None] * 2 and printed["rates"] == [[None] * 2] * 2
    assert np.isnan(found.sets.summary()["populations"]).all()
    for name, column in (("populations", "population"), ("populations", "free_energy_kT"), ("passage_times", "time")):
        assert {(row[column], row["doubt"]) for row in table(f"out/{name}.csv")} == {("nan", DOUBT.reason)}
    assert found.to_dataframe().query("quantity in ('population', 'rate', 'passage_time')")["value"].isna().all()
    shown = [repr(found), repr(found.sets), found._repr_html_(), text_of("out/report.html")]
    assert np.isnan(found.populations).all() and found.fitted.populations[0] == pytest.approx(0.75, abs=0.1)
    assert not any(f"{found.fitted.populations[0]:.2f} (" in text for text in shown)


def test_a_page_escapes_every_text_and_leaves_out_what_is_empty():
    page = Page()
    page.heading("Nothing")
    page.table(["only a header"], [])
    page.heading("<h>")
    page.table(["<a>"], [["<b>\x1b"]], "<c>")
    page.facts({"<q>": "<s>"})
    text = page.render("<t>", ["<w>"])
    assert all(f"&lt;{name}&gt;" in text for name in "habcqstw") and "\x1b" not in text
    assert "Nothing" not in text and "only a header" not in text


@pytest.mark.parametrize("version", [3, 4])
def test_an_old_study_has_its_table(version):
    found = ks.load(Path(__file__).parents[1] / "stores" / f"version{version}" / "study.h5")
    populations = found.to_dataframe().query("quantity == 'population'")
    assert len(populations) == 2 and not found.systems and found.landscape is None
    assert populations[["low", "high"]].to_numpy().tolist() == found.population_intervals.tolist()
    np.testing.assert_array_equal(found.summary()["timescales"], found.timescales)
