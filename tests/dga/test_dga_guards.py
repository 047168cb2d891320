"""Ways to a wrong committor, each refused or flagged."""

import numpy as np
import pytest
from twins import slow_process

import koopstream as ks
from koopstream.dga.regions import parse


def test_dga_flags_a_basis_without_the_constant():
    walk = slow_process([20_000], 1)[0]
    walk = (walk - walk.mean()) / walk.std()
    states = {"A": lambda x: x[:, 0] < -1, "B": lambda x: x[:, 0] > 1, "quantities": ["committor"]}
    with pytest.warns(ks.DataWarning, match="constant function"):
        pulled = ks.dga.committor(ks.dga.accumulate(walk, ks.basis.Polynomials(1), 1, **states))
    np.testing.assert_array_equal(pulled(np.array([-2.0, 0, 2])), [0, np.nan, 1])
    committor = ks.dga.committor(ks.dga.accumulate(walk, ks.basis.Polynomials(1, constant=True), 1, **states))
    assert committor(np.zeros((1, 1))) == pytest.approx(0.5, abs=0.07)


def test_a_region_does_not_combine_with_a_function():
    for combine in (lambda a, b: a & b, lambda a, b: b | a):
        with pytest.raises(ks.InputError, match="calls both"):
            combine(ks.dga.Range(0, high=1), lambda x: x[:, 0] > 0)


def test_a_function_in_which_no_pair_starts_is_flagged():
    walk = np.r_[np.tile([0, 1, 2, 3, 2, 1], 20), 4.0]
    moments = ks.dga.accumulate(
        walk,
        lambda x: x == np.arange(5),
        1,
        A=lambda x: x[:, 0] == 0,
        B=lambda x: x[:, 0] == 3,
        quantities=["committor"],
    )
    with pytest.warns(ks.DataWarning, match="acts as a sink"):
        assert np.isnan(ks.dga.committor(moments)(np.array([1.0]))).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("arc(psi, 120, -150, peroid=360)", "no keyword but period; got .?peroid"),
        ("x < 1 and ball(0.6, y=0, radius=0.25)", "only keywords; got .?0.6"),
    ],
)
def test_no_argument_of_a_region_is_ignored(text, message):
    with pytest.raises(ks.InputError, match=message):
        parse(text)


def test_moments_that_lend_their_weights_must_have_the_observables():
    walk = slow_process([2000], 1)[0]
    job = (walk, ks.basis.Polynomials(1, constant=True), 1)
    observables = ks.basis.Polynomials(1)
    with pytest.raises(ks.InputError, match="to reweight by lack observables"):
        ks.dga.accumulate(*job, observables=observables, reweight=ks.dga.accumulate(*job))
    lender = ks.dga.accumulate(*job, observables=observables, quantities="stationary")
    borrowed = ks.dga.accumulate(*job, observables=observables, reweight=lender)
    whole = ks.dga.accumulate(*job, observables=observables)
    assert ks.dga.autocorrelation_time(borrowed) == pytest.approx(ks.dga.autocorrelation_time(whole))


def test_pathways_want_a_period_for_each_coordinate():
    walk = slow_process([2000], 2)[0]
    walk = (walk - walk.mean(axis=0)) / walk.std(axis=0)
    regions = {"A": ks.dga.Range(0, high=-1), "B": ks.dga.Range(0, low=1)}
    moments = ks.dga.accumulate(walk, ks.basis.KMeans(5).fit(walk), 1, **regions)
    with pytest.raises(ks.InputError, match="for each of the 2"):
        ks.dga.pathways(moments, walk, period=[6.3, 6.3, None])


@pytest.mark.parametrize(
    ("text", "inside"),
    [
        ("min('d*') < 0.4", lambda d: d[:, :2].min(axis=1) < 0.4),
        ("0.2 < min(d1, d2) < 0.5", lambda d: (d[:, :2].min(axis=1) > 0.2) & (d[:, :2].min(axis=1) < 0.5)),
        ("max(d1, x) > 0.7", lambda d: d[:, [0, 2]].max(axis=1) > 0.7),
        ("max('d*') < 0.7 and x > 0.5", lambda d: (d[:, :2].max(axis=1) < 0.7) & (d[:, 2] > 0.5)),
    ],
)
def test_regions_of_the_least_or_largest_of_some_features(text, inside):
    from koopstream.dga.regions import parse

    frames = np.random.default_rng(0).random((200, 3))
    np.testing.assert_array_equal(parse(text).bind(["d1", "d2", "x"]).evaluate(frames), inside(frames))


def test_the_reverse_of_a_rate_is_the_rate_with_the_ends_swapped():
    data = ks.open(ks.systems.double_well().simulate(10, 2000))
    ends, bins = (ks.dga.Range(0, high=0.6), ks.dga.Range(0, low=1.4)), ks.basis.Bins(20, (0, 2))
    forth, back = (ks.dga.rate(ks.dga.accumulate(data, bins, 1, A=A, B=B)) for A, B in (ends, ends[::-1]))
    assert forth.reverse == pytest.approx(back.rate, rel=0.01) and forth.rate > 2 * forth.reverse


def test_a_smooth_basis_withholds_an_equilibrium_that_the_data_hardly_connects():
    random = np.random.default_rng(0)
    runs = [side + 0.001 * random.normal(size=2000) for side in (0, 1)]  # they never meet
    sums = ks.dga.accumulate(runs, lambda x: x, 1, quantities="stationary")
    with pytest.warns(ks.DataWarning, match="withheld.*longer than all the data"):
        assert np.isnan(ks.dga.stationary(sums)(np.array([0.0, 1.0]))).all()
