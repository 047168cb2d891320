"""Plots, and displays in notebooks."""

import inspect

import numpy as np
import pytest
from markup_names import NAMES, moments_of, named_data
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from pages import Parsed
from twins import quietly

import koopstream as ks


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return named_data(tmp_path_factory.mktemp("named"))


@pytest.fixture(scope="module")
def moments(data):
    return moments_of(data)


def drawn(plot, *arguments, **options):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() or plot is ks.plots.network
    styled = plot(*arguments, ax=Figure().subplots(), alpha=0.123, zorder=7, **options)
    assert any((each.get_alpha(), round(each.get_zorder())) == (0.123, 7) for each in styled.get_children())
    return ax


@pytest.mark.parametrize("name", ks.plots.__all__)
def test_every_plot_takes_axes_and_keywords(name):
    assert {"ax", "kwargs"} <= set(inspect.signature(getattr(ks.plots, name)).parameters)


@pytest.mark.parametrize("name", ks.plots.__all__)
def test_a_plot_of_the_wrong_thing_says_what_it_takes(name, moments):
    with pytest.raises(ks.InputError, match=r"takes the result of .*koopstream\..*; got Moments"):
        getattr(ks.plots, name)(*[moments] * (2 if name == "correlations" else 1))


def test_a_rate_model_without_a_longer_lag_has_no_test_to_draw():
    labels = np.cumsum(np.random.default_rng(0).random(20_000) < 0.01) % 2
    model = ks.rate_model(ks.count(labels, None, [1, 5], folds=20))
    with pytest.raises(ks.InputError, match="a lag beyond its own two"):
        ks.plots.ck_test(model.ck_test)


def test_keywords_replace_the_defaults_in_either_spelling(data, moments):
    sets = ks.metastable(ks.msm(ks.count(ks.systems.double_well().simulate(20, 500), ks.basis.Bins(8, (0, 2)), 5)), 2)
    for plot, result in (
        (ks.plots.implied_timescales, ks.implied_timescales(moments, dim=2, n=10)),
        (ks.plots.ck_test, ks.ck_test(moments, n=10)),
        (ks.plots.scores, ks.cross_validate(ks.tica, moments, 1, dim=1, splits=2)),
        (ks.plots.network, sets),
    ):
        line = drawn(plot, result, c="red", ms=9, ls=":").lines[0]
        assert (line.get_color(), line.get_markersize(), line.get_linestyle()) == ("red", 9, ":")
    surface = ks.free_energy(ks.open(data, columns=[0, 1]), bins=12)
    mesh = drawn(ks.plots.free_energy, surface, cmap="magma", vmax=3).collections[0]
    assert (mesh.cmap.name, mesh.norm.vmax) == ("magma", 3)


def test_plots_show_the_results(data, moments):
    timescales, model = ks.implied_timescales(moments, dim=2, n=10), ks.tica(moments, 2)
    ax = drawn(ks.plots.implied_timescales, timescales)
    assert (
        np.array_equal(ax.lines[0].get_xydata(), np.column_stack([[2, 4, 8], timescales.timescales[:, 0]]))
        and "ps" in ax.get_ylabel()
    )
    assert len(drawn(ks.plots.implied_timescales, {"a": timescales, "_b": timescales}).get_legend().texts) == 3
    test = ks.ck_test(moments, n=10)
    assert np.array_equal(drawn(ks.plots.ck_test, test).lines[1].get_ydata(), test.observed[:, 0])
    for over in (None, {"shrinkage": [1e-3, 0.5]}, {"columns": {NAMES[1]: [0], "rest": [1, 2]}}):
        scores = ks.cross_validate(ks.tica, moments, 1, dim=1, splits=4, over=over)
        assert np.isclose(drawn(ks.plots.scores, scores).lines[0].get_ydata().mean(), scores.train.mean())
    assert sorted(bar.get_width() for bar in drawn(ks.plots.loadings, model).patches) == sorted(
        model.eigenvectors[:, 0]
    )
    frames = np.concatenate(data.load())
    expected = np.corrcoef(frames.T, model.transform(frames, 1).T)[-1, :-1]
    np.testing.assert_allclose(
        sorted(bar.get_width() for bar in drawn(ks.plots.correlations, model, moments).patches),
        sorted(expected),
        atol=0.005,
    )
    path = ks.sparse_tica_path(moments, 1)
    assert np.array_equal(drawn(ks.plots.sparse_path, path).lines[0].get_ydata(), path.eigenvalues[:, 0])


@pytest.mark.parametrize("columns", [[1], [1, 0]])
def test_surfaces_and_pathways(data, moments, columns):
    coordinates = ks.open(data, columns=columns)
    with quietly():
        surfaces = {
            name: ks.free_energy(data, coordinates, bins=12, reweight=w)
            for name, w in (("counted", None), ("reweighted", ks.equilibrium_weights(moments, 1)))
        }
        sums = ks.dga.accumulate(
            data, ks.basis.Bins(8, columns=[1]).fit(data), 1, A=ks.dga.Range(1, high=-2), B=ks.dga.Range(1, low=2)
        )
        pathways = ks.dga.pathways(sums, data, coordinates, bins=12)
    for plot, result in (
        (ks.plots.free_energy, surfaces),
        (ks.plots.committor, pathways),
        (ks.plots.current, pathways),
    ):
        assert "cost" in drawn(plot, result).get_xlabel()
        if len(columns) == 2:
            meshes = drawn(plot, result, norm="log").findobj(QuadMesh)
            assert isinstance(meshes[0].norm, LogNorm)


def test_notebook_displays_keep_names_as_text(data, moments):
    for thing in (data, moments, ks.sparse_tica(moments, 1, n_nonzero=3)):
        page = Parsed(thing._repr_html_())
        assert NAMES[0] in page.text and {tag for tag, _ in page.tags} == {"strong", "table", "tr", "th", "td"}
        assert NAMES[0] in repr(thing) and len(repr(thing).splitlines()) < 14
