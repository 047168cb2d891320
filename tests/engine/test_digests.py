"""A store never gives the sums of frames that have changed, and does no more than it must to find out."""

import os
import shutil
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from proteins import polyalanine
from twins import assert_same

import koopstream as ks
from koopstream.data.spans import Spans
from koopstream.engine import schedulers, verifying
from koopstream.engine.store import codec
from koopstream.engine.store.digests import digests_of
from koopstream.engine.store.ledger import Checks, Evidence
from koopstream.io.arrays.labels import LABELS

SMALL = {"threads": 1, "memory": "100kB"}
UNSAMPLED = slice(2001, 2051)


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def verified():
    """The number of frames in each piece that is read only to be verified."""
    sizes = []
    with mock.patch.object(verifying.NoSums, "__call__", lambda _, batch: sizes.append(batch.spans.n_frames) or {}):
        yield sizes


def walk(length, seed=0, width=3):
    return np.random.default_rng(seed).normal(2, 1, (length, width)).round(3)


def spoilt(frames):
    frames = frames.copy()
    frames[UNSAMPLED] = 99
    return frames


class Counted:
    """The identity function, which counts the frames of a job's pieces and can act once after some of them."""

    def __init__(self, action=None, after=6000):
        self.n_frames, self.action, self.after = 0, action, after

    def __call__(self, frames):
        self.n_frames += len(frames) * (len(frames) > 100)
        if self.action and self.n_frames >= self.after:
            action, self.action = self.action, None
            action()
        return frames


def interrupt():
    raise KeyboardInterrupt


def plain_digest(frames, first_frame):
    def key(number):
        mixed = (number + 1) * 0x9E3779B97F4A7C15 % 2**64
        mixed = (mixed ^ mixed >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        mixed = (mixed ^ mixed >> 27) * 0x94D049BB133111EB % 2**64
        return mixed ^ mixed >> 31 | 1

    words = frames.view(f"u{np.gcd(4, frames[0].nbytes)}")
    numbered = enumerate(words.ravel().tolist(), first_frame * words.shape[1])
    return sum(word * (key(at % 1024) % 2**32) * key(1024 + at // 1024) for at, word in numbered) % 2**64


@given(st.sampled_from(["f8", "f4", "i2", "u1"]), st.integers(1, 5), st.integers(0, 10**9), st.integers(0, 2000))
def test_a_digest_is_that_of_the_plain_formula_however_it_is_cut(dtype, width, first, cut):
    frames = (30 * walk(2000, width=width)).astype(dtype)
    parts = digests_of(Spans.of(7, [first, first + cut], [first + cut, first + 2000]), frames, None)
    assert sum(parts.tolist()) % 2**64 == plain_digest(frames, first)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i2"])
def test_changes_that_a_plain_sum_would_miss_all_give_other_digests(dtype):
    """A block has 256 to 1,024 of these frames, so some changes lie at the same place of two blocks."""
    frames = np.random.default_rng(0).permutation(np.arange(1, 20_001)).reshape(-1, 2).astype(dtype)
    versions = [frames, frames[::-1], frames[:, ::-1], -frames, frames * [1, -1], np.roll(frames, 1024, axis=0)]
    for other in (*range(1, 100), 256, 512, 1024, 2048, 4096):
        swapped, flipped, opposite = (frames.copy() for _ in range(3))
        swapped[[0, other]] = frames[[other, 0]]
        flipped[[0, other], 1] *= -1
        opposite.view(f"i{frames.itemsize}")[[0, other], 0] += np.array([1, -1], np.int16)
        versions += [swapped, flipped, opposite]
    digests = {digests_of(Spans.of(0, 0, len(frames)), each.astype(dtype), None)[0] for each in versions}
    assert len(digests) == len(versions)


VIEWS = {
    "plain": lambda path: ks.open(path),
    "chosen": lambda path: ks.open(path, skip=5, stride=3, columns=[0, 2]),
    "stride over a function": lambda path: ks.open(ks.open(path).map(np.sqrt), skip=2, stride=7),
    "delayed": lambda path: ks.open(ks.open(path, stride=2).delay(3), stride=3),
    "block means": lambda path: ks.open(ks.open(path, skip=1, stride=2).block_means(3)),
    "on a grid": lambda path: ks.open(path, resolution=2**-8),
    "listed views": lambda path: ks.open([ks.open(path, stride=2).map(np.sqrt)]),
}


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_a_touched_file_is_verified_once_and_a_mended_one_is_summed_again(view, verified, caplog):
    def summed(**options):
        return ks.accumulate(view("run.npy"), [1, 40], folds=2, **options)

    np.save("run.npy", spoilt(sound := np.abs(walk(12_000))))
    first = summed(store="out.h5", **SMALL)
    os.utime("run.npy", (1e9, 1e9))
    for is_read in (True, False):
        verified.clear()
        assert_same(summed(store="out.h5", threads=2), first, 0)
        assert bool(verified) == is_read and not caplog.text
    np.save("run.npy", sound)
    assert_same(summed(store="out.h5", **SMALL), summed(**SMALL), 0)
    assert "run.npy may have changed" in caplog.text


REGIONS = {"A": ks.dga.Range(0, high=1), "B": ks.dga.Range(0, low=3)}
BINS = ks.basis.Bins(5, [(0, 4)], columns=0)
ANALYSES = {
    "rates": lambda data, **run: ks.dga.rate(ks.dga.accumulate(data, BINS, 2, delay=1, **REGIONS, **run)).rate,
    "compression": lambda data, **run: ks.compress(data, 1, dim=1, **run)(walk(5)),
    "mbar": lambda data, **run: (
        ks.mbar(ks.Ensembles.umbrella(ks.open(data, columns=0), [1.9, 2.1], 1, kT=1), **run).free_energies
    ),
    "path weights": lambda data, **run: (
        ks.accumulate(
            ks.open(data, stride=2), 2, path_weights=ks.open(data, stride=2, columns=1).map(lambda x: x / 100), **run
        )[2].cov_0t
    ),
}


@pytest.mark.filterwarnings("ignore::koopstream.DataWarning")
@pytest.mark.parametrize("analyse", ANALYSES.values(), ids=ANALYSES)
def test_every_analysis_tells_growth_from_an_edit(analyse, caplog):
    np.save("run0.npy", walk(9000, 1))
    for frames in (walk(9000)[:8001], walk(9000), np.where(spoilt(walk(9000)) == 99, 3.5, walk(9000))):
        assert "may have changed" not in caplog.text
        np.save("run1.npy", frames)
        np.testing.assert_allclose(analyse("run?.npy", store="out.h5", **SMALL), analyse("run?.npy"), 1e-6, 1e-9)
    assert "run1.npy may have changed" in caplog.text


def save_virtual(x):
    with h5py.File("source.h5", "w") as file:
        file["x"] = x
    if not os.path.exists("run.h5"):
        layout = h5py.VirtualLayout(x.shape, x.dtype)
        layout[:] = h5py.VirtualSource("source.h5", "x", x.shape)
        with h5py.File("run.h5", "w") as file:
            file.create_virtual_dataset("x", layout)
    return "run.h5"


def save_external(x):
    x.tofile("raw.bin")
    if not os.path.exists("run.h5"):
        with h5py.File("run.h5", "w") as file:
            file.create_dataset("x", x.shape, x.dtype, external=[(os.path.abspath("raw.bin"), 0, x.nbytes)])
    return "run.h5"


def save_chunks(x, url="run.zarr"):
    zarr.open_array(url, mode="a", shape=x.shape, dtype=x.dtype, chunks=(700, 3))[:] = x
    return url


def save_mapped(x):
    np.save("run.npy", x)
    return np.load("run.npy", mmap_mode="r")


def save_parts(x):
    np.save("a.npy", x[:5000]), np.save("b.npy", x[5000:])
    return [["a.npy", "b.npy"]]


HOLDERS = {
    "virtual": save_virtual,
    "external": save_external,
    "zarr": save_chunks,
    "url": lambda x: save_chunks(x, f"memory://{os.getcwd()}/run.zarr"),
    "text": lambda x: np.savetxt("run.dat", x, "%7.3f") or "run.dat",
    "mapped": save_mapped,
    "array": lambda x: x,
    "parts": save_parts,
}


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_mended_frames_are_summed_again_whatever_holds_them(hold):
    sound = walk(9000)
    ks.accumulate(hold(spoilt(sound)), 1, store="out.h5")
    assert_same(ks.accumulate(hold(sound), 1, store="out.h5"), ks.accumulate(sound, 1))


def test_mended_atoms_are_summed_and_featurised_again():
    def data():
        return ks.open("run.xtc", top="top.pdb", features="distances")

    run = polyalanine(n_frames=900)
    run[0].save("top.pdb"), run.save("run.xtc")
    ks.accumulate(data(), 1, store="out.h5"), ks.featurize(data(), "features.h5")
    run.xyz[101:104] = run.xyz[500]
    run.save("run.xtc")
    assert_same(ks.accumulate(data(), 1, store="out.h5"), ks.accumulate(data(), 1))
    np.testing.assert_array_equal(ks.open(ks.featurize(data(), "features.h5")).load(), data().load())


def test_only_the_fold_of_a_changed_run_is_summed_again_and_only_that_run_is_verified(verified):
    for number in range(4):
        np.save(f"run{number}.npy", walk(6000, number))
    ks.accumulate(ks.open("run?.npy").map(Counted()), 1, folds=2, store="out.h5")
    for mended in (spoilt(walk(6000, 1)), walk(6000, 9)):  # between the samples, and then in all of them
        np.save("run1.npy", mended)
        again = ks.accumulate(ks.open("run?.npy").map(counted := Counted()), 1, folds=2, store="out.h5")
        assert_same(again, ks.accumulate("run?.npy", 1, folds=2))
        assert 12_000 <= counted.n_frames < 18_000 and sum(verified) == 6000


def test_a_moved_folder_and_a_further_part_are_not_verified(verified):
    os.mkdir("here"), np.save("here/a.npy", (x := walk(9000))[:5000])
    ks.accumulate([["here/a.npy"]], 1, store="out.h5")
    shutil.copytree("here", "there"), np.save("there/b.npy", x[5000:])
    assert_same(ks.accumulate([["there/a.npy", "there/b.npy"]], 1, store="out.h5"), ks.accumulate(x, 1))
    assert not verified


def test_a_run_of_a_wider_type_changes_no_digest(caplog):
    narrow = walk(6000).astype("f4")
    ks.accumulate([narrow], 1, store="out.h5"), ks.accumulate([narrow, walk(50, 1)], 1, store="out.h5")
    assert not caplog.text


def test_what_was_only_trusted_is_verified_by_the_next_call_that_verifies(verified, cli):
    np.save("run.npy", spoilt(x := walk(9000))[:8700])
    ks.accumulate("run.npy", 1, store="out.h5"), ks.featurize("run.npy", "features.h5")
    np.save("run.npy", x)
    cli("accumulate", "run.npy", "--lags", 1, "--store", "out.h5", "--no-verify")
    assert not verified
    cli("featurize", "run.npy", "-o", "features.h5", "--no-verify")
    assert_same(ks.load("out.h5"), ks.accumulate(spoilt(x), 1))
    np.testing.assert_array_equal(ks.open("features.h5").load()[0], spoilt(x))
    assert_same(ks.accumulate("run.npy", 1, store="out.h5"), ks.accumulate(x, 1))
    np.testing.assert_array_equal(ks.open(ks.featurize("run.npy", "features.h5")).load()[0], x)


@pytest.mark.parametrize("role", ["weights", "states", "observables", "path_weights"])
def test_mended_values_that_go_with_the_frames_are_counted_again(role):
    def counted(**options):
        return ks.count("run.npy", **{"states": None, role: "values.npy"}, lags=1, **options)

    np.save("run.npy", np.arange(20_000) // 7 % 3)
    np.save("values.npy", values := np.arange(20_000) // 5 % 2)
    counted(store="out.h5")
    values[UNSAMPLED] = 1
    np.save("values.npy", values)
    np.testing.assert_equal(*(repr(sorted(each.terms.items())) for each in (counted(store="out.h5"), counted())))
    np.testing.assert_array_equal(ks.load("out.h5")[1].toarray(), counted()[1].toarray())


@pytest.mark.parametrize("edited", [UNSAMPLED, slice(11_001, 11_051)], ids=["already summed", "still to come"])
def test_an_edit_after_a_kill_is_seen(edited):
    np.save("run.npy", x := walk(12_000))
    with pytest.raises(KeyboardInterrupt):
        ks.accumulate(ks.open("run.npy").map(Counted(interrupt)), 1, store="out.h5", **SMALL)
    x[edited] = 99
    np.save("run.npy", x)
    resumed = ks.accumulate(ks.open("run.npy").map(counted := Counted()), 1, store="out.h5", **SMALL)
    assert_same(resumed, ks.accumulate(x, 1))
    assert (counted.n_frames >= 12_000) == (edited is UNSAMPLED)


@pytest.mark.parametrize("is_put_back", [False, True])
@pytest.mark.parametrize(("hold", "after"), [(save_parts, 6000), (save_parts, 12_500), (save_mapped, 12_500)])
def test_an_edit_within_or_between_passes_is_refused_and_the_next_call_is_right(hold, after, is_put_back):
    def summed(frames, action=None):
        data = ks.open(hold(frames)).map(Counted(action, after))
        return ks.accumulate(data, 1, reweight=True, store="out.h5", **SMALL)

    edited = spoilt(x := walk(12_000))
    with pytest.raises(ks.InputError, match="while it was being read.*repeat the call"):
        summed(x, lambda: hold(edited))
    now = x if is_put_back else edited
    assert_same(summed(now), ks.accumulate(now, 1, reweight=True), 1e-10)


def test_a_file_that_grows_and_is_edited_in_one_pass_is_refused():
    np.save("run.npy", (x := walk(13_000))[:12_000])
    with pytest.raises(ks.InputError, match="while it was being read"):
        ks.accumulate(ks.open("run.npy").map(Counted(lambda: np.save("run.npy", spoilt(x)))), 1, store="a.h5", **SMALL)


def test_a_file_touched_during_a_pass_needs_a_store_or_the_users_word():
    def summed(time, **options):
        data = ks.open("run.npy").map(Counted(lambda: os.utime("run.npy", (time, time))))
        return ks.accumulate(data, 1, **SMALL, **options)

    np.save("run.npy", walk(12_000))
    with pytest.raises(ks.InputError, match="verify=False"):
        summed(1e9)
    assert_same(summed(1.1e9, verify=False), summed(1.2e9, store="out.h5"), 0)


def test_a_pass_without_a_store_takes_no_digests_and_is_safe_to_save():
    np.save("run.npy", spoilt(x := walk(9000)))
    with mock.patch.object(schedulers, "Digesting", side_effect=AssertionError):
        ks.accumulate("run.npy", 1).save("file.h5"), ks.accumulate(spoilt(x), 1).save("array.h5")
    np.save("run.npy", x)
    for data, store in (("run.npy", "file.h5"), (x, "array.h5")):
        assert_same(ks.accumulate(data, 1, store=store), ks.accumulate(x, 1))


@pytest.mark.parametrize("cure", [{"verify": False}, {"overwrite": True}])
def test_a_store_without_digests_is_refused_once_its_input_has_changed(cure):
    os.mkdir("here"), np.save("here/run.npy", (x := walk(9000))[:8000])
    record = ks.accumulate("here/run.npy", 1).record
    ledger = replace(record.ledger, checks=Checks.blank(1, Evidence.OLD))
    codec.write(Path("old.h5").absolute(), replace(record, ledger=ledger))
    shutil.copytree("here", "there"), np.save("there/other.npy", other := walk(100, 1))
    ks.accumulate("there", 1, store="old.h5")
    np.save("there/run.npy", x)
    before = Path("old.h5").read_bytes()
    with pytest.raises(ks.InputError, match="earlier koopstream.*run.npy may have changed.*verify=False.*overwrite"):
        ks.accumulate("there", 1, store="old.h5")
    assert Path("old.h5").read_bytes() == before
    assert_same(ks.accumulate("there", 1, store="old.h5", **cure), ks.accumulate([x, other], 1))


def test_frames_that_were_loaded_before_an_edit_do_not_pass_for_the_new_file():
    def data():
        return ks.open("run.gro", features="distances")

    run = polyalanine(n_frames=200)
    run.save("run.gro")
    opened = data()
    run.xyz[101:104] = run.xyz[50]
    run.save("run.gro")
    ks.accumulate(opened, 1, store="out.h5")
    assert_same(ks.accumulate(data(), 1, store="out.h5"), ks.accumulate(data(), 1))


def test_shards_and_their_merge_follow_an_edit_at_their_border():
    np.save("run.npy", x := walk(12_000))
    sum(ks.accumulate("run.npy", 30, shard=(i, 2), store=f"{i}.h5") for i in range(2)).save("merged.h5")
    x[5990:5995] = 99
    np.save("run.npy", x)
    shards = [ks.accumulate("run.npy", 30, shard=(i, 2), store=f"{i}.h5") for i in range(2)]
    for found in (sum(shards), ks.accumulate("run.npy", 30, store="merged.h5")):
        assert_same(found, ks.accumulate(x, 30))


def test_resamples_refuse_frames_that_were_edited_since():
    np.save("run.npy", x := walk(9000))
    results = [ks.accumulate("run.npy", 1, reweight=True, folds=4, store=store) for store in ("out.h5", None)]
    np.save("run.npy", spoilt(x))
    for moments in results:
        with pytest.raises(ks.InputError, match="run.npy changed after it was summed"):
            ks.bootstrap(lambda each: each.equilibrium[1].mean_0, moments, data="run.npy")


@pytest.mark.parametrize("name", ["out.h5", "out.zarr"])
@pytest.mark.parametrize("resolution", [None, 2**-8])
def test_featurize_computes_only_what_is_new_or_has_changed(name, resolution, verified):
    def n_computed():
        data = ks.open(ks.open("run?.npy").map(counted := Counted()), resolution=resolution)
        counted.n_frames = 0
        written, n_frames = ks.open(ks.featurize(data, name)).load(), counted.n_frames
        np.testing.assert_array_equal(np.concatenate(written), np.concatenate(data.load()))
        return n_frames

    np.save("run1.npy", walk(7000, 1)[:6000]), np.save("run2.npy", spoilt(walk(5000, 2)))
    assert n_computed() == 11_000
    np.save("run0.npy", walk(300)), np.save("run1.npy", walk(7000, 1))
    assert n_computed() == 1300
    np.save("run2.npy", walk(5000, 2))
    assert n_computed() == 5000
    os.utime("run1.npy", (1e9, 1e9))
    for n_verified in (7000, 0):
        verified.clear()
        assert n_computed() == 0 and sum(verified) == 12_300 + n_verified  # the store's own are always read
    os.remove("run0.npy")
    with pytest.raises(ks.InputError, match="already exists"):
        n_computed()


def test_featurize_resumes_with_a_run_that_was_mended_and_grew_meanwhile():
    np.save("run.npy", spoilt(x := walk(13_000))[:12_000])
    with pytest.raises(KeyboardInterrupt):
        ks.featurize(ks.open("run.npy").map(Counted(interrupt)), "out.h5", **SMALL)
    np.save("run.npy", x)
    ks.featurize(ks.open("run.npy").map(counted := Counted()), "out.h5", **SMALL)
    np.testing.assert_array_equal(ks.open("out.h5").load()[0], x)
    assert counted.n_frames < 14_000


def test_a_damaged_feature_store_is_mended_or_refused():
    runs = [walk(6000), walk(6000, 1)]
    ks.featurize(runs, "out.h5")
    with h5py.File("out.h5", "r+") as file:
        file["1"][2345, 1] = 0
    np.testing.assert_array_equal(ks.open(ks.featurize(runs, "out.h5")).load(), runs)
    with h5py.File("out.h5", "r+") as file:
        file.attrs[LABELS] = file.attrs[LABELS].replace(":UEs", ":AAA")
    with pytest.raises(ks.InputError, match="already exists.*overwrite=True"):
        ks.featurize(runs, "out.h5")
    np.testing.assert_array_equal(ks.open(ks.featurize(runs, "out.h5", overwrite=True)).load(), runs)


@pytest.mark.parametrize("store", [None, "sums.h5"])
@pytest.mark.parametrize(("name", "resolution"), [("out.h5", None), ("out.h5", 0.001), ("out.zarr", None)])
def test_a_job_refuses_a_damaged_feature_store_and_both_cures_work(name, resolution, store):
    runs = ks.open([abs(walk(6000)), abs(walk(6000, 1))], resolution=resolution)
    runs[:1].map(np.sin).write("other.h5")

    def summed(data):
        return ks.accumulate(data, [1, 3], folds=3, store=store, **SMALL)

    expected = summed(ks.featurize(runs, name))
    for view in (*(view(name) for view in VIEWS.values()), ks.open([name, "other.h5"], unchecked="columns")):
        ks.accumulate(view, 1)
    with h5py.File(name, "r+") if name == "out.h5" else nullcontext(zarr.open_group(name, mode="r+")) as file:
        file["1"][2345, 1] = 0
    for _ in range(2):
        with pytest.raises(ks.InputError, match=f"^{name}.1: these are no longer"):
            summed(name)
    assert_same(summed(ks.open(name).write("copy.h5")), ks.accumulate(ks.open(name).load(), [1, 3], folds=3), 1e-9)
    assert_same(summed(ks.featurize(runs, name)), expected, 1e-9)


def test_a_cluster_takes_the_same_digests(client, caplog):
    data = save_parts(x := walk(40_000))
    ks.accumulate(data, 3, store="out.h5", client=client, memory="300kB")
    for given_client in (None, client):
        ks.accumulate(save_parts(x), 3, store="out.h5", client=given_client)
    assert "may have changed" not in caplog.text
    assert_same(ks.accumulate(save_parts(spoilt(x)), 3, store="out.h5", client=client), ks.accumulate(spoilt(x), 3))
