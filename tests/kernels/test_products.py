"""The tiled products against plain NumPy, in every tile shape and through BLAS."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from twins import assert_moments, pairs, slow_process, two_pass

import koopstream as ks
from koopstream.base.teams import Team
from koopstream.engine import pieces
from koopstream_kernels import products
from koopstream_kernels.products import CROSS, DRIFT, SQUARE, STEP, TILES, Products

SHAPES = {
    **{name: replace(tile, blas_from=10**9) for name, tile in TILES.items()},
    "blas": replace(TILES["avx2"], blas_from=1),
}


@pytest.fixture(params=SHAPES)
def tile(request, monkeypatch):
    monkeypatch.setattr(products, "host_tile", lambda: SHAPES[request.param])
    monkeypatch.setattr(products, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(products, "_NARROWEST_PANEL", 1)
    monkeypatch.setattr(products, "_PACKING", 0)
    monkeypatch.setattr(products, "panels", products.panels.__wrapped__)


@given(
    n=st.integers(1, 70) | st.sampled_from([223, 300]),
    kind=st.sampled_from([SQUARE, STEP, CROSS, DRIFT]),
    counts=st.lists(st.integers(0, 300), min_size=1, max_size=4),
    weighted=st.booleans(),
    team=st.sampled_from([1, 2, 9]),
)
def test_products_equal_numpy(tile, n, kind, counts, weighted, team):
    random = np.random.default_rng(n)
    frames, weights, shift = random.normal(size=(400, n)), random.normal(size=400), random.normal(size=n)
    runs = np.column_stack([random.integers(0, 100, (len(counts), 3)), counts])
    x, y, w = (np.concatenate([np.arange(run[c], run[c] + run[3]) for run in runs]) for c in range(3))
    centred, step = frames[x] - shift, frames[y] - frames[x]
    left = (step if kind == STEP else centred) * (weights[w, None] if weighted else 1)
    right = {SQUARE: centred, CROSS: frames[y] - shift}.get(kind, step)
    fast = Products(frames, Team(team))
    fast.centre_on(shift)
    matrix, vector = fast.finish(fast.add(fast.zeros(), kind, runs, weights if weighted else None), kind)
    np.testing.assert_allclose(matrix, left.T @ right, rtol=0, atol=1e-11)
    np.testing.assert_allclose(vector, left.sum(axis=0), rtol=0, atol=1e-11)


@pytest.mark.parametrize("symmetric", [False, True])
def test_every_tile_keeps_the_digits_under_a_large_offset(tile, symmetric):
    runs = [run + 1e6 * run.std(axis=0).round() for run in slow_process([900], 27)] * 2
    moments = ks.accumulate(runs, [1, 40], symmetric=symmetric, memory="300kB")
    for lag in (1, 40):
        assert_moments(moments[lag], two_pass(*pairs(runs, lag), symmetric))


@given(st.integers(1, 140), st.sampled_from([SQUARE, STEP, CROSS, DRIFT]), st.booleans(), st.integers(2, 20))
def test_threads_that_share_a_partial_give_the_bits_of_one(tile, n, kind, weighted, threads):
    random, runs = np.random.default_rng(n), np.array([[0, 7, 0, 290], [300, 303, 5, 111]])
    frames, weights = random.normal(size=(500, n)), random.normal(size=500) if weighted else None

    def summed(team):
        with team:
            fast = Products(frames, team)
            return fast.finish(fast.add(fast.zeros(), kind, runs, weights), kind)

    for alone, shared in zip(summed(Team(1)), summed(Team(threads)), strict=True):
        assert np.array_equal(alone, shared)


@given(st.integers(1, 3000), st.sampled_from([12, 24, 48]), st.integers(1, 128), st.booleans())
def test_panels_cover_the_result_once(width, unit, threads, is_symmetric):
    covered = np.zeros((width, width), np.int8)
    for top, bottom, start, stop in products.panels(width, unit, threads, is_symmetric):
        assert top < bottom and start < stop and (width - bottom) % unit == (width - stop) % unit == 0
        covered[top:bottom, start:stop] += 1
    assert covered.max() == 1 and (covered | covered.T if is_symmetric else covered).all()


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env={**os.environ, **environment}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_the_tile_follows_the_instructions_that_numba_targets():
    code = "from koopstream_kernels.products import host_tile; print(host_tile().name)"
    assert python(code, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="") in ("generic", "neon")
    if os.uname().machine == "x86_64":
        assert python(code, NUMBA_CPU_NAME="skylake-avx512", NUMBA_CPU_FEATURES="+avx512f,+avx2,+fma") == "avx512"
        assert python(code, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx2,+fma") == "avx2"


def test_a_damaged_or_missing_cache_only_costs_a_compilation(tmp_path):
    code = "import numpy as np; from koopstream_kernels.tiles import mirror; "
    code += "m = np.triu(np.ones((3, 3))); mirror(m, 0, 3); print(m.sum())"
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "9.0"
    cached = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert cached
    for path in cached:
        path.write_bytes(b"torn")
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "9.0"
    nowhere = "from numba.core.caching import CacheImpl; CacheImpl._locator_classes = []; "
    assert python(nowhere + code) == "9.0"


@given(
    st.integers(64, 150) | st.just(530),
    st.sampled_from([bool, np.uint8, np.float32]),
    st.integers(60, 5000),
    st.booleans(),
)
def test_contacts_are_counted_exactly(monkeypatch, n, dtype, length, symmetric):
    random = np.random.default_rng(n)
    runs = [(random.random((size, n)) < random.random(n)).astype(dtype) for size in (length, 70)]
    monkeypatch.setattr(Products, "_add_with_tiles", None)
    monkeypatch.setattr(pieces, "_SMALLEST_WORTH_A_THREAD", 1 << 40)  # to merge two pieces rounds the sums
    found = ks.accumulate(runs, [1, 9], symmetric=symmetric, threads=1)[9]
    x, y, _ = (values.astype(float) for values in pairs(runs, 9))
    np.testing.assert_array_equal(found.xty, (x.T @ y + y.T @ x) / 2 if symmetric else x.T @ y)
    np.testing.assert_array_equal(found.yty, (x.T @ x + y.T @ y) / 2 if symmetric else y.T @ y)


@pytest.mark.parametrize("odd", [0.5, 2, np.nan])
def test_one_other_value_among_contacts_is_not_rounded(odd):
    frames = (np.random.default_rng(0).random((300, 70)) < 0.3) * 1.0
    frames[200, 5] = odd
    if np.isnan(odd):
        with pytest.raises(ks.InputError, match="frame 200, column 5"):
            ks.accumulate(frames, 1)
    else:
        assert_moments(ks.accumulate(frames, 1)[1], two_pass(*pairs([frames], 1)))


@given(
    n=st.integers(24, 70) | st.just(150),
    kind=st.sampled_from([SQUARE, STEP, CROSS]),
    counts=st.lists(st.integers(0, 1200), min_size=1, max_size=3),
    # Whole blocks fit; a few bundles do; one just does, and just does not; the differences leave 16 bits.
    size=st.sampled_from([100, 2048, 4093, 4097, 5793, 32767]),
    spikes=st.integers(0, 3),
    team=st.sampled_from([1, 2, 9]),
)
def test_integers_are_exact_at_the_edge_of_overflow(tile, n, kind, counts, size, spikes, team):
    random = np.random.default_rng(n)
    frames = (size * random.choice([-1, 1], (1200, n))).astype(np.int16)
    frames[random.integers(1200, size=spikes), random.integers(n, size=spikes)] = -32768
    runs = np.array([[random.integers(1201 - count), 1200 - count, 0, count] for count in counts])
    x, y = (frames[np.concatenate([np.arange(run[c], run[c] + run[3]) for run in runs])].astype(int) for c in range(2))
    shift = random.integers(-2, 3, n)
    left = y - x if kind == STEP else x - shift
    fast = Products(frames, Team(team))
    fast.centre_on(shift)
    matrix, vector = fast.finish(fast.add(fast.zeros(), kind, runs), kind)
    assert np.array_equal(matrix, left.T @ (y - shift if kind == CROSS else left)) and np.array_equal(
        vector, left.sum(0)
    )


@pytest.mark.parametrize(("dtype", "offset"), [(np.int8, 0), (np.uint16, 100), (np.uint16, 40_000), (np.int64, 2**40)])
def test_integer_input_gives_the_moments_of_its_floats(monkeypatch, dtype, offset):
    monkeypatch.setattr(products, "host_tile", lambda: SHAPES["avx2"])
    runs = [(np.random.default_rng(0).integers(100, size=(size, 30)) + offset).astype(dtype) for size in (900, 70)]
    assert (Products(runs[0], Team(1)).integers is None) == (offset > 2**15)
    assert_moments(ks.accumulate(runs, [1, 9])[9], two_pass(*pairs([run.astype(float) for run in runs], 9)))
