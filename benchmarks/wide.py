"""Very many features, by hierarchical TICA."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import koopstream as ks
from synthetic.protein import complex_structure, simulate

from .common import Row, Scale, dgemm, for_terminal, in_new_process, noise, scratch

LAG = 5
SLOW, N_FAST = (100, 50, 25), 30  # timescales in frames; the fast ones take 1


def planted(n_frames: int, n_features: int, seed: int, mixing_seed: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield blocks of frames with their slow modes. A feature has variance 0.01 of each, 30 of the fast, 1 of noise."""
    random, decay = np.random.default_rng(seed), np.exp(-1 / np.r_[SLOW, np.ones(N_FAST)])
    kicks = random.standard_normal((len(decay), n_frames + 1000))
    modes = np.transpose(
        [lfilter([np.sqrt(1 - d**2)], [1, -d], own)[1000:] for d, own in zip(decay, kicks, strict=True)]
    )
    mixing = noise(len(decay), n_features, 1000 + mixing_seed)
    mixing[: len(SLOW)] *= 0.1
    for part in np.array_split(modes.astype(np.float32), max(1, n_frames * n_features >> 25)):
        frames = part @ mixing
        frames += random.standard_normal(frames.shape, np.float32)
        yield frames, part[:, : len(SLOW)]


def _write(path: Path, n_frames: int, n_features: int, seed: int) -> None:
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (n_frames, n_features)}
        )
        for frames, _ in planted(n_frames, n_features, seed, seed):
            frames.tofile(file)


def _study(path: Path) -> dict[str, float]:
    """In a process of its own: from the file to a saved compression, and on to a saved model."""
    return in_new_process(
        f"""import koopstream as ks
path = {str(path)!r}
compression = ks.compress(path, {LAG})
compression.save(path + ".compression", overwrite=True)
ks.tica(ks.accumulate(compression(path), {LAG}, symmetric=True), dim=3).save(path + ".model")
report["dim"] = compression.dim"""
    )


def _recovery(scale: Scale, path: Path) -> Row:
    n_features, found, peak = scale(30_000, 300), [], 0.0
    for seed in range(scale(3, 1)):
        _write(path, scale(10_000, 500), n_features, seed)
        peak = max(peak, _study(path)["MB"])
        compression, model = ks.load(f"{path}.compression"), ks.load(f"{path}.model")
        unseen = [
            (model.transform(compression(x)), truth)
            for x, truth in planted(scale(5000, 500), n_features, 100 + seed, seed)
        ]
        modes, truth = map(np.concatenate, zip(*unseen, strict=True))
        found.append(np.abs(np.corrcoef(truth.T, modes.T)[:3, 3:]).max(axis=1))
    by_mode = " / ".join(f"{value:.3f}" for value in np.mean(found, axis=0))
    case = f"Three slow modes hidden in {n_features:,} features"
    return Row(
        case,
        f"mean of {len(found)} simulations, by mode: {by_mode}; {peak:,.0f} MB",
        f"**{np.min(found):.3f}** at worst",
        "> 0.9; < 2 GB",
        np.min(found) > 0.9 and peak < 2000,
    )


def _block_pass(scale: Scale, path: Path, n_frames: int, n_features: int) -> Row:
    """This is short of dgemm because its sums, 0.5 GB at 100,000 features, are made anew and merged for each piece
    of about 1,000 frames. A larger `memory` makes the pieces longer."""
    from koopstream.linear import compress as compressing

    solving, conclude = [], compressing._Hierarchy.conclude

    def timed(*arguments: object) -> object:
        solving.append(time.perf_counter())
        return conclude(*arguments)

    compressing._Hierarchy.conclude, started = timed, time.perf_counter()
    try:
        ks.compress(path, LAG)
    finally:
        compressing._Hierarchy.conclude = conclude
    product, gflop = dgemm(scale)
    block = compressing._plan(n_features, 1000, None).block
    rate, peak = 2 * block * n_features * n_frames / 1e9 / (solving[0] - started), gflop / scale.seconds(product)[0]
    measured = f"{solving[0] - started:.3g} s, {rate:.0f} GFLOP/s; dgemm {peak:.0f}"
    return Row(
        "Its block pass, reading included",
        measured,
        f"**{100 * rate / peak:.0f} %** of dgemm",
        "≥ 60 %",
        rate >= 0.6 * peak,
    )


def _against_full_tica(scale: Scale) -> Row:
    n_features, n_frames = scale(4000, 300), scale(100_000, 2000)
    train, test = (
        np.concatenate([x for x, _ in planted(count, n_features, seed)])
        for seed, count in enumerate((n_frames, n_frames // 5))
    )
    found = {}

    def full() -> None:
        found["full"] = ks.tica(ks.accumulate(train, LAG, symmetric=True), dim=3)

    def compressed() -> None:
        found["compression"] = compression = ks.compress(train, LAG)
        found["model"] = ks.tica(ks.accumulate(ks.open(train).map(compression), LAG, symmetric=True), dim=3)

    ours, theirs = scale.seconds(compressed, full, repeats=1)
    score = ks.gmrq(found["model"], ks.accumulate(found["compression"](test), LAG, symmetric=True))
    best = ks.gmrq(found["full"], ks.accumulate(test, LAG, symmetric=True))
    return Row(
        f"{n_features:,} features, {n_frames:,} frames, against full TICA",
        f"held-out GMRQ {score:.4f} against {best:.4f}; {ours:.3g} s against {theirs:.3g} s",
        f"**{100 * score / best:.1f} %** of the score, in **{ours / theirs:.2f}** of the time",
        "≥ 98 %; ≤ 0.25",
        score >= 0.98 * best and ours <= theirs / 4,
    )


def _protein(scale: Scale, folder: Path) -> Row:
    structure, paths = complex_structure(scale(220, 12)), [folder / f"run{seed}.xtc" for seed in range(scale(10, 2))]
    for seed, path in enumerate(paths):
        (run := simulate(structure, scale(1000, 200), seed=seed)).save(path)
    run[0].save(folder / "top.pdb")
    started = time.perf_counter()
    data = ks.open(paths, top=folder / "top.pdb", features="residue-distances")
    compression = ks.compress(data, LAG)
    model = ks.tica(ks.accumulate(data.map(compression), LAG, symmetric=True), dim=5)
    seconds, case = (
        time.perf_counter() - started,
        f"{data.n_features:,} residue distances, {sum(data.lengths):,} frames, from XTC",
    )
    return Row(
        case, f"{compression.dim} features; slowest timescale {model.timescales[0]:.0f} frames", f"**{seconds:.3g} s**"
    )


def compression(scale: Scale) -> Iterator[Row]:
    """From a feature file through `compress` to TICA, with the default settings"""
    with scratch() as folder:
        path, n_frames = folder / "x.npy", scale(20_000, 400, page=10_000)
        for n_features in scale((10_000, 100_000), (300,)):
            _write(path, n_frames, n_features, 0)
            report = _study(path)
            figure, is_met = (
                f"**{report['wall']:.3g} s**, {report['MB']:,.0f} MB",
                report["wall"] <= 120 and report["MB"] <= 4000,
            )
            yield Row(
                f"{n_features:,} features, {n_frames:,} frames",
                f"compressed to {report['dim']} features",
                figure,
                "≤ 120 s; ≤ 4 GB",
                is_met,
            )
        if scale.for_page:
            return
        yield for_terminal(_block_pass(scale, path, n_frames, n_features))
        path.unlink()
        yield for_terminal(_protein(scale, folder))


def compression_accuracy(scale: Scale) -> Iterator[Row]:
    """TICA after `compress`: the correlation of its modes with the true ones, on unseen frames"""
    with scratch() as folder:
        yield _recovery(scale, folder / "x.npy")
    if not scale.for_page:
        yield for_terminal(_against_full_tica(scale))


BENCHMARKS = [compression, compression_accuracy]
