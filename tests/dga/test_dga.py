"""DGA against deeptime, closed forms, and a slow twin of the stopped process."""

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import markov_chain, pairs, quietly, slow_process

import koopstream as ks
from koopstream import dga
from koopstream.dga.regions import parse

N = 6
MATRIX = np.random.default_rng(3).random((N, N)) ** 3 + 2 * np.eye(N) + np.roll(np.eye(N), 1, axis=1)
MATRIX /= MATRIX.sum(axis=1, keepdims=True)
RUNS = markov_chain(MATRIX, 300, 25, start=[0.05, 0.7, 0.1, 0.05, 0.05, 0.05])
STATES, VALUES = np.arange(N)[:, None], np.array([0.0, 1, 4, 2, -1, 3])
A, B = dga.Range(0, high=0.5), dga.Range(0, low=4.5)
BASES = {
    "labels": lambda x: x[:, 0].astype(int),
    "bins": ks.basis.Bins(N, (-0.5, N - 0.5)),
    "dense": lambda x: np.column_stack(
        [x == np.arange(N), 0 * x, (x == 2) + 2.0 * (x == 3)]
    ),  # with a zero and a dependent column
}


def observable(frames):
    return VALUES[frames[:, 0].astype(int) % N] + 1e6


@pytest.mark.parametrize("basis", BASES)
def test_an_indicator_basis_gives_the_count_matrixs_answers(basis):
    counts = ks.count(RUNS, None, 1)[1].toarray()
    peer = MarkovStateModel(counts / counts.sum(axis=1, keepdims=True))
    pi, flux = peer.stationary_distribution, peer.reactive_flux([0], [5])
    moments = dga.accumulate(ks.open(RUNS, dt=0.5), BASES[basis], 1, A=A, B=B, observables=observable, memory="300kB")

    def close(found, expected):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)

    close(dga.committor(moments)(STATES), flux.forward_committor)
    close(dga.backward_committor(moments)(STATES), flux.backward_committor)
    close(dga.stationary(moments)(STATES) * counts.sum(axis=1) / counts.sum(), pi)
    close(dga.mfpt(moments, to="B")(STATES), [0.5 * peer.mfpt([k], [5]) for k in range(5)] + [0])
    close(dga.mfpt(moments, to="A", start="B"), 0.5 * peer.mfpt([5], [0]))
    close([dga.rate(moments).flux, dga.rate(moments).rate], [flux.total_flux / 0.5, flux.rate / 0.5])
    f = VALUES - pi @ VALUES
    fundamental = np.linalg.inv(np.eye(N) - peer.transition_matrix + pi)
    close(dga.autocorrelation_time(moments), [0.5 * (2 * (pi * f) @ fundamental @ f / (pi @ f**2) - 1)])


@pytest.mark.parametrize("basis", ["labels", "dense"])
def test_the_autocorrelation_time_of_two_states_is_nine_at_any_lag(basis):
    runs = markov_chain(np.array([[0.9, 0.1], [0.1, 0.9]]), 400, 500, start=[1, 0])
    moments = dga.accumulate(runs, BASES[basis], [1, 10], observables=lambda x: x)
    np.testing.assert_allclose([dga.autocorrelation_time(moments, lag)[0] for lag in (1, 10)], 9, rtol=0.04)


def twin(runs, weights, basis, lag, inside, boundary, source=None, backwards=False):
    """Solve a stopped problem window by window; return it as a function of one frame's value."""

    def row(x):
        return np.append(basis(np.array([[x]]))[0] * inside(x), boundary(x) * (not inside(x)))

    matrix, right = 0, 0
    for run, weight in zip(runs, weights, strict=True):
        for t in range(len(run) - lag):
            path = run[t : t + lag + 1][:: -1 if backwards else 1]
            stop = next((k for k, x in enumerate(path) if not inside(x)), lag)
            matrix += weight[t] * np.outer(row(path[0])[:-1], row(path[stop]) - row(path[0]))
            right += weight[t] * row(path[0])[:-1] * sum(source(x) if source else 0 for x in path[:stop])
    coefficients = np.append(np.linalg.lstsq(matrix[:, :-1], right - matrix[:, -1], rcond=1e-11)[0], 1)
    return np.vectorize(lambda x: row(x) @ coefficients)


def twin_rate(runs, weights, lag, inside, forward, backward):
    flux = origin = total = 0
    for run, weight in zip(runs, weights, strict=True):
        plus, minus = forward(run), backward(run)
        for t in range(len(run) - lag):
            for i in range(t, t + lag):
                last = next((k for k in range(i, t, -1) if not inside(run[k])), t)
                following = next((k for k in range(i + 1, t + lag) if not inside(run[k])), t + lag)
                flux += weight[t] * minus[last] * plus[following] * (plus[i + 1] - plus[i]) / lag
            origin, total = origin + weight[t] * minus[t], total + weight[t]
    return flux / total, flux / origin


@settings(max_examples=10)
@given(
    st.integers(1, 9),
    st.sampled_from(["labels", "dense", "smooth"]),
    st.sampled_from(["3kB", "30kB", "1GB"]),
    st.booleans(),
)
def test_longer_lags_equal_a_slow_twin(lag, name, memory, weighted):
    runs = markov_chain(MATRIX, 4, 120, seed=lag)
    weights = [1 + weighted * np.sin(np.arange(120) + k) ** 2 for k in range(4)]
    dense = (lambda x: np.cos(x * np.arange(3) / 2)) if name == "smooth" else BASES["dense"]
    general = {
        "domain": lambda x: (x[:, 0] > 1) & (x[:, 0] < 5),
        "source": lambda x: np.sin(x[:, 0]),
        "boundary": lambda x: x[:, 0] ** 2,
    }
    moments = dga.accumulate(
        runs,
        BASES.get(name, dense),
        lag,
        A=A,
        B=B,
        weights=weights if weighted else None,
        memory=memory,
        folds=7,
        memory_terms=0,
        **general,
    )

    def between(x):
        return 0 < x < 5

    pi = ks.equilibrium_weights(ks.accumulate(ks.open(runs).map(dense), lag, weights=weights))
    stationary = [pi(dense(run[:, None])) * weight for run, weight in zip(runs, weights, strict=True)]
    forward = twin(runs, weights, dense, lag, between, lambda x: x == 5)
    backward = twin(runs, stationary, dense, lag, between, lambda x: x == 0, backwards=True)
    for found, expected in [
        (dga.committor(moments), forward),
        (dga.backward_committor(moments), backward),
        (dga.mfpt(moments), twin(runs, weights, dense, lag, lambda x: x > 0, lambda x: 0, lambda x: -1)),
        (dga.solve(moments), twin(runs, weights, dense, lag, lambda x: 1 < x < 5, np.square, np.sin)),
        (
            dga.solve_adjoint(moments),
            twin(runs, stationary, dense, lag, lambda x: 1 < x < 5, np.square, np.sin, backwards=True),
        ),
    ]:
        np.testing.assert_allclose(found.raw(STATES), expected(np.arange(N)), atol=1e-9)
    found = dga.rate(moments)
    np.testing.assert_allclose(
        [found.flux, found.rate], twin_rate(runs, stationary, lag, between, forward, backward), rtol=1e-9
    )


def test_forward_quantities_read_once_and_weighted_ones_twice():
    (run,), seen = markov_chain(MATRIX, 1, 30_000), []
    data = ks.open(run).map(lambda x: seen.append(len(x)) or x)
    for quantities, passes in ((["committor", "mfpt"], 1), ("stationary", 1), ("rate", 2), (None, 2)):
        seen.clear()
        moments = dga.accumulate(data, BASES["bins"], [1, 3], A=A, B=B, quantities=quantities)
        assert sum(seen) == pytest.approx(30_000 * passes, rel=0.05)
    assert moments.quantities == ["committor", "backward_committor", "mfpt", "stationary", "rate"]


def test_resume_shards_and_loading(tmp_path):
    options, seen = {"A": A, "B": B, "folds": 2, "memory": "100kB", "threads": 1}, []
    basis = ks.basis.Gaussians(np.arange(6.0), 0.7)
    whole = dga.accumulate(RUNS, basis, 2, **options)

    def stopping(frames):
        seen.append(len(frames))
        if 11_000 < sum(seen) < 12_000:
            seen.append(10**6)
            raise KeyboardInterrupt
        return frames

    with pytest.raises(KeyboardInterrupt):
        dga.accumulate(ks.open(RUNS).map(stopping), basis, 2, store=tmp_path / "run.h5", **options)
    dga.accumulate(ks.open(RUNS).map(stopping), basis, 2, store=tmp_path / "run.h5", **options)
    first = sum(
        dga.accumulate(RUNS, basis, 2, quantities=["committor", "stationary"], shard=(k, 3), **options)
        for k in range(3)
    )
    second = sum(dga.accumulate(RUNS, basis, 2, reweight=first, shard=(k, 3), **options) for k in range(3))
    dga.committor(second).save(tmp_path / "q.h5")
    for other in (ks.load(tmp_path / "run.h5"), second):
        assert dga.rate(other).rate == pytest.approx(dga.rate(whole).rate, rel=1e-9)
    written = ks.open(ks.load(tmp_path / "q.h5")(RUNS).write(tmp_path / "values.h5"))
    np.testing.assert_allclose(written[3][:, 0], dga.committor(whole)(RUNS[3]), atol=1e-9)


def test_a_loaded_store_asks_for_the_users_own_functions(tmp_path):
    whole = dga.accumulate(RUNS, BASES["dense"], 1, A=lambda x: x[:, 0] < 0.5, B=B, store=tmp_path / "run.h5")
    loaded = ks.load(tmp_path / "run.h5")
    assert dga.rate(loaded) == dga.rate(whole)
    with pytest.raises(ks.InputError, match="with_functions"):
        dga.committor(loaded)(STATES)
    with pytest.raises(ks.InputError, match="not the one"):
        loaded.with_functions(A=lambda x: x[:, 0] < 2.5)
    again = loaded.with_functions(basis=BASES["dense"], A=lambda x: x[:, 0] < 0.5)
    np.testing.assert_array_equal(dga.committor(again)(STATES), dga.committor(whole)(STATES))


def test_each_resample_solves_its_own_stationary_weights_and_committor():
    moments = dga.accumulate(RUNS, BASES["bins"], 2, A=A, B=B, folds=20)
    with pytest.raises(ks.InputError, match="data="):
        ks.bootstrap(lambda m: dga.rate(m).rate, moments, n=3)
    found = ks.bootstrap(lambda m: [dga.rate(m).rate, dga.mfpt(m, start="B")], moments, n=3, data=RUNS)
    for sample, draw in zip(found.samples, np.random.default_rng(0).multinomial(20, np.full(20, 0.05), 3), strict=True):
        drawn = dga.accumulate(
            [run for i, run in enumerate(RUNS) for _ in range(draw[i % 20])], BASES["bins"], 2, A=A, B=B
        )
        np.testing.assert_allclose(sample, [dga.rate(drawn).rate, dga.mfpt(drawn, start="B")], rtol=1e-9)


@pytest.mark.parametrize("delay", [1, 2, 3])
def test_delay_takes_the_states_at_the_central_frame(delay):
    runs, centre = slow_process([2000], 1), delay - delay // 2
    basis, weights = ks.basis.Polynomials(2), [1 + runs[0][:, 0] ** 2]
    found = dga.accumulate(
        runs, basis, 2, A=dga.Range("x0", high=-2), B=lambda x: x[:, 0] > 2, delay=delay, weights=weights
    )
    embedded = ks.open(runs).delay(delay)
    by_hand = dga.accumulate(
        embedded,
        basis,
        2,
        A=dga.Range(centre, high=-2),
        B=dga.Range(centre, low=2),
        weights=weights[0][centre:][: 2000 - delay],
    )
    with quietly():  # the basis is a poor one
        np.testing.assert_allclose(
            dga.committor(found.fitted).raw(runs).load()[0][:, 0],
            dga.committor(by_hand.fitted).raw(embedded[0][:]),
            atol=1e-10,
        )
        assert dga.rate(found).fitted.rate == pytest.approx(dga.rate(by_hand).fitted.rate)


def test_the_current_through_any_dividing_surface_is_the_flux():
    line = np.diag(np.full(5, 0.3), 1) + np.diag(np.full(5, 0.2), -1)
    runs = markov_chain(line + np.diag(1 - line.sum(axis=1)), 50, 200)
    moments = dga.accumulate(ks.open(runs, dt=2), BASES["bins"], 1, A=A, B=B)
    found = dga.pathways(moments, runs, bins=np.arange(7) - 0.5, memory="100kB")
    np.testing.assert_allclose(found.current[1:-1, 0], dga.rate(moments).flux)
    plus, minus, ratio = (f(moments)(STATES) for f in (dga.committor, dga.backward_committor, dga.stationary))
    np.testing.assert_allclose(
        found.density, plus * minus * ratio * np.bincount(pairs(runs, 1)[0][:, 0].astype(int)) / 9950, atol=1e-12
    )
    np.testing.assert_allclose(found.committor, plus)


def test_held_out_costs_follow_their_definition():
    moments, (run,) = (
        dga.accumulate(ks.open(RUNS, dt=2), BASES["bins"], 1, A=A, B=B),
        markov_chain(MATRIX, 1, 40_000, seed=9),
    )
    for solution, stops in (
        (dga.committor(moments), np.flatnonzero(run % 5 == 0)),
        (dga.mfpt(moments), np.flatnonzero(run == 0)),
    ):
        frames = np.arange(stops[-1] + 1)
        visits = stops[np.searchsorted(stops, frames)]
        outcome = run[visits] == 5 if solution.problem == "committor" else 2 * (visits - frames)
        assert dga.cost(solution, ks.open([run, run], dt=2)) == pytest.approx(
            np.mean((solution(run[frames]) - outcome) ** 2)
        )


def test_regions():
    data = ks.open(np.array([[3.0, 0], [-3, 0], [0, 0], [0, 2], [1, 1]]))
    for region, text, expected in [
        (dga.Range("x0", 2.5, -2.5, period=2 * np.pi), "arc(x0, 2.5, -2.5)", [1, 1, 0, 0, 0]),
        (
            dga.Ball([3.1, 0], 0.3, period=[2 * np.pi, None]),
            "ball(x0=3.1, x1=0, radius=0.3, period=[6.283, None])",
            [1, 1, 0, 0, 0],
        ),
        (dga.Box([-1, -1], [1, 3]) & ~dga.Range(1, 1), "-1 <= x0 < 1 and not x1 >= 1", [0, 0, 1, 0, 0]),
        (dga.Ball(2, 0.1, columns="x1") | dga.Range(0, high=-1), "'x1' > 1 or -1 > x0", [0, 1, 0, 1, 0]),
    ]:
        assert region(data).load()[0].ravel().tolist() == parse(text)(data).load()[0].ravel().tolist() == expected
    with pytest.raises(ks.InputError, match="not understood"):
        parse("__import__('os').getcwd()")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("psi ALA2 > 2", [1, 0, 0]),
        ("'psi ALA2' > 2", [1, 0, 0]),
        ("arc(psi  ALA2, 2, -2.5)", [1, 1, 0]),
        ("not psi ALA2 > 2 and 1e-1 < distance ALA2-N NME3-C < 0.5", [0, 1, 0]),
        ("psi ALA2 > 2e0 or order of atoms > 0", [1, 0, 1]),
        ("ball(psi ALA2=0, distance ALA2-N NME3-C=1, radius=0.1)", [0, 0, 1]),
    ],
)
def test_regions_take_the_names_of_md_features(text, expected, tmp_path):
    (table := tmp_path / "table.csv").write_text(
        "psi ALA2,distance ALA2-N NME3-C,order of atoms\n3,0.3,0\n-3,0.3,0\n0,1,1\n"
    )
    assert parse(text)(ks.open(table)).load()[0].ravel().tolist() == expected


def test_the_diffusion_map_extends_its_landmarks_and_finds_the_dimension():
    random = np.random.default_rng(0)
    sheet = random.normal(size=(600, 2)) @ np.linalg.qr(random.normal(size=(5, 2)))[0].T
    basis = ks.basis.DiffusionMap(8).fit(sheet)
    assert basis.dimension == pytest.approx(2, abs=0.35)
    inside, (rows, _) = np.abs(sheet[:, 0]) < 0.8, basis.kernel.rows(sheet)
    columns = basis.on_domain(inside, (sheet[:, 0] > 0) * 1.0)(sheet) * inside[:, None]
    values = np.sort(np.linalg.eigvals(rows[np.ix_(inside, inside)]).real)[::-1][:8]
    np.testing.assert_allclose((rows @ columns[:, :-1])[inside], columns[inside, :-1] * values, atol=1e-7)
    guess = np.where(inside, columns[:, -1], sheet[:, 0] > 0)
    np.testing.assert_allclose((rows @ guess)[inside], guess[inside], atol=1e-6)


def test_mueller_brown_at_a_small_size(tmp_path):
    system = ks.systems.mueller_brown()
    reference, runs = system.reference(0.025), system.simulate(4000)
    np.testing.assert_allclose([reference.flux, reference.rate, reference.mfpt], [3.09e-3, 3.77e-3, 59.2], rtol=0.01)
    frames = np.concatenate([run[:-1] for run in runs])  # a state in which no pair starts has no committor
    frames = frames[~(system.A(frames) | system.B(frames))]
    for basis in (ks.basis.DiffusionMap(100, landmarks=700), ks.basis.KMeans(200)):
        with quietly():
            dga.accumulate(
                ks.open(runs, dt=1),
                basis.fit(runs),
                1,
                A=system.A,
                B=system.B,
                store=tmp_path / "run.h5",
                overwrite=True,
            )
            moments = ks.load(tmp_path / "run.h5")
            assert np.sqrt(np.mean((dga.committor(moments)(frames) - reference.committor(frames)) ** 2)) < 0.06
            assert dga.rate(moments).flux == pytest.approx(reference.flux, rel=0.3)
            assert dga.mfpt(moments, start="B") == pytest.approx(reference.mfpt, rel=0.3)


@pytest.mark.parametrize("basis", ["labels", "dense"])
def test_bad_problems_are_named_with_counts(basis):
    def committor(runs, **options):
        with quietly():
            return dga.committor(dga.accumulate(runs, BASES[basis], 1, **{"A": A, "B": B, **options}))

    apart = [*(np.where(run == 3, 2, run) for run in RUNS), np.full(2001, 3)]
    for action, message in [
        (lambda: committor(RUNS, B=dga.Range(0, high=1.5)), r"overlap: [\d,]+ of [\d,]+ frames"),
        (lambda: committor(RUNS, B=dga.Range(0, low=9)), "B is never visited: it holds 0 of the 7,500.*radians"),
        (lambda: committor(apart), r"2,000 of [\d,]+ frames.* can reach neither A nor B"),
        (lambda: committor(RUNS, quantities="mfpt"), "Add it to quantities="),
        (lambda: committor(RUNS, B=None, quantities="rate"), "needs B="),
        (lambda: committor(RUNS, A="x0 < 1"), r"not text.*dga\.Range"),
        (lambda: committor(RUNS, A=lambda x: x[:, 0]), "one boolean"),
        (lambda: dga.rate(dga.accumulate(apart, BASES[basis], 1, A=A, B=B, quantities="committor")), "quantities="),
    ]:
        with pytest.raises(ks.InputError, match=message):
            action()
    with pytest.warns(ks.DataWarning, match="disconnected"):
        moments = dga.accumulate(apart, BASES[basis], 1, A=A, B=B)
    with pytest.raises(ks.InputError, match="disconnected"):
        dga.rate(moments)


def test_a_state_that_is_never_left_has_no_committor_and_a_trap_is_reported():
    moments = dga.accumulate(
        [*(np.where(run == 3, 2, run) for run in RUNS), np.array([2, 3])],
        BASES["labels"],
        1,
        A=A,
        B=B,
        quantities="committor",
    )
    assert np.isnan(dga.committor(moments)(STATES)).tolist() == [False, False, False, True, False, False]
    trapped = [*(np.where(run == 3, 2, run) for run in RUNS), np.r_[2, np.full(25, 3)]]
    with pytest.warns(ks.DataWarning, match=r"states 3\) can reach neither"):
        dga.committor(dga.accumulate(trapped, BASES["labels"], 1, A=A, B=B, quantities="committor"))


def test_a_committor_is_clipped_to_its_range():
    (run,) = slow_process([3000], 1)
    states = {"A": dga.Range(0, high=-3), "B": dga.Range(0, low=3), "quantities": "committor"}
    solution = dga.committor(dga.accumulate(run, lambda x: x, 1, **states).fitted)
    assert solution(run).min() == 0 > solution.raw(run).min()


def test_the_rate_of_alanine_agrees_with_counting(real_data):
    data = ks.open(real_data / "alanine", features=ks.features.Torsions(trig=False), dt=1, unit="ps")
    a, b = dga.Range("psi ALA2", 2.0, -2.9, period=2 * np.pi), dga.Range("psi ALA2", -1.0, 0.2)
    crossings = time_from_a = 0
    for in_a, in_b in zip(a(data).load(), b(data).load(), strict=True):
        visits = np.flatnonzero(in_a | in_b)
        crossings += (np.diff(in_b[visits, 0].astype(int)) == 1).sum()
        time_from_a += np.diff(visits, append=len(in_a))[in_a[visits, 0]].sum()
    with quietly():
        moments = dga.accumulate(
            data, ks.basis.KMeans(50, sample=10_000).fit(data), 10, A=a, B=b, quantities="rate", folds=20
        )
        low, high = ks.bootstrap(lambda m: dga.rate(m).rate, moments, n=30, data=data).interval(0.95)
    assert low < crossings / time_from_a < high < 2 * low
