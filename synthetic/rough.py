"""Systems that look like real projects on proteins, and yet have exact kinetics. Times are in frames.

A seed draws the landscape and the features as well as the runs, so each data set is a new system.
"""

from dataclasses import dataclass

import numba
import numpy as np
from scipy import ndimage, signal, sparse
from scipy.linalg import expm
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import eigs

PURITY = 0.8  # of a set's frames must lie in its own wells, or it has no exact population


@numba.njit
def _follow(ladder, start, draws):
    cells = np.empty(len(draws), np.int32)
    cells[0] = start
    for t in range(1, len(draws)):
        cells[t] = np.searchsorted(ladder[cells[t - 1]], draws[t])
    return cells


class Chain:
    """A reversible jump process, from symmetric flows and an energy in kT, scaled to a given slowest timescale."""

    def __init__(self, flows, energy, slowest):
        self.stationary = np.exp(energy.min() - energy) / np.exp(energy.min() - energy).sum()
        root = np.sqrt(self.stationary)
        decays, vectors = np.linalg.eigh((np.diag(flows.sum(1)) - flows) / np.outer(root, root))
        self.timescales, self.modes = slowest * decays[1] / decays[1:], vectors[:, 1:] / root[:, None]
        step = (vectors * np.exp(-decays / (decays[1] * slowest))) @ vectors.T * root / root[:, None]
        self.ladder = step.clip(0).cumsum(1)
        self.ladder /= self.ladder[:, -1:]

    @classmethod
    def between(cls, is_neighbour, energy, slowest):
        return cls(is_neighbour * np.exp(-np.add.outer(energy, energy) / 2 + energy.min()), energy, slowest)

    def paths(self, rng, lengths, starts=None):
        starts = rng.choice(len(self.ladder), len(lengths), p=self.stationary) if starts is None else starts
        return [_follow(self.ladder, start, rng.random(n)) for start, n in zip(starts, lengths, strict=True)]

    def lumped(self, set_of_cell):
        """Populations and passage times of the rate model that keeps the sets' integrated correlations."""
        members = np.eye(set_of_cell.max() + 1)[set_of_cell].T * self.stationary
        shares, overlaps = members.sum(1), members @ self.modes
        deviation = (overlaps * self.timescales) @ overlaps.T / shares[:, None]
        return shares, (np.diagonal(deviation) - deviation) / shares


@dataclass
class Project:
    runs: list  # features, (frames, n) for each run
    timescales: np.ndarray  # exact, slowest first
    chain: Chain | None = None  # with the next two, where populations and passage times make sense
    cells: list | None = None
    wells: np.ndarray | None = None  # the well of each cell
    n_wells: int | None = None  # where one number of sets is the right one


def cut(frames, lengths):
    return np.split(np.asarray(frames, "f4"), np.cumsum(lengths)[:-1])


def coloured(rng, lengths, times):
    """Noise of variance 1 with one correlation time for each feature, drawn afresh for each run."""
    decays, noise = np.exp(-1 / np.asarray(times, float)), rng.standard_normal((sum(lengths), len(times)), "f4")
    _relax(noise, decays, np.cumsum([0, *lengths]))
    return noise


@numba.njit
def _relax(noise, decays, edges):
    kicks = np.sqrt(1 - decays**2)
    for run in range(len(edges) - 1):
        for t in range(edges[run] + 1, edges[run + 1]):
            for k in range(len(decays)):
                noise[t, k] = decays[k] * noise[t - 1, k] + kicks[k] * noise[t, k]


def with_sums(*spectra):
    """The timescales of independent parts together: those of each, and of their products."""
    decays = np.zeros(1)
    for times in spectra:
        decays = np.sort(np.add.outer(decays, np.r_[0, 1 / np.asarray(times, float)[:30]]).ravel())[:60]
    return 1 / decays[1:]


def grid_neighbours(*shape):
    places = np.indices(shape).reshape(len(shape), -1).T
    return np.abs(places[:, None] - places).sum(2) == 1


def basins(is_neighbour, energy):
    """Label each cell by the minimum to which it slides."""
    lowest = np.where(is_neighbour | np.eye(len(energy), dtype=bool), energy, np.inf).argmin(1)
    for _ in range(12):
        lowest = lowest[lowest]
    return np.unique(lowest, return_inverse=True)[1]


def waves(rng, places, n, scale):
    """Smooth random features of some coordinates."""
    return np.cos(places @ rng.normal(0, scale, (places.shape[1], n)) + rng.uniform(0, 2 * np.pi, n)).astype("f4")


def seen(rng, chain, cells, means, noise, **truth):
    """Each cell's mean features, under noise that lasts up to three frames."""
    lengths = [len(path) for path in cells]
    frames = means[np.concatenate(cells)] + noise * coloured(rng, lengths, rng.uniform(0.2, 3, means.shape[1]))
    return Project(cut(frames, lengths), chain.timescales, chain, cells, **truth)


def rough_plane(rng, slowest, side=26, height=2.2):
    """A random surface with some eight basins of unlike depth."""
    energy = ndimage.gaussian_filter(rng.standard_normal((side, side)), 2)
    energy, is_neighbour = (height * energy / energy.std()).ravel(), grid_neighbours(side, side)
    places = np.indices((side, side)).reshape(2, -1).T / side
    return Chain.between(is_neighbour, energy, slowest), places, basins(is_neighbour, energy)


def network(rng, n, slowest):
    """Wells within 2.5 kT of each other, joined by a random tree and a few more edges over unlike barriers."""
    flows = np.zeros((n, n))
    for i, j in [(k, rng.integers(k)) for k in range(1, n)] + [rng.choice(n, 2, replace=False) for _ in range(n // 3)]:
        flows[i, j] = flows[j, i] = np.exp(-rng.uniform(0, 2.5))
    return Chain(flows, rng.uniform(0, 2.5, n), slowest)


def rugged(rng):
    """400 sites on a line that is rough on every scale, so that the spectrum has no gap. 30 features."""
    energy = sum(ndimage.gaussian_filter1d(rng.standard_normal(400), w) * np.sqrt(2.5 * w) for w in (1, 3, 9, 27))
    is_neighbour = grid_neighbours(400)
    chain = Chain.between(is_neighbour, energy, 400)
    means = waves(rng, np.linspace(0, 1, 400)[:, None], 30, 8)
    return seen(rng, chain, chain.paths(rng, [10_000] * 10), means, 0.7)


def tree(rng):
    """256 minima in a hierarchy of eight tiers. Each tier moves the features, the slow ones no more than the fast."""
    tier = np.frexp(np.bitwise_xor.outer(np.arange(256), np.arange(256)))[1]
    energy = sum(rng.normal(0, 0.5, 256 >> k)[np.arange(256) >> k] for k in range(8))
    chain = Chain((tier > 0) * 4.0**-tier * np.exp(-np.add.outer(energy, energy) / 2), energy, 400)
    means = sum(rng.normal(0, 0.3, (256 >> k, 40))[np.arange(256) >> k] for k in range(8))
    return seen(rng, chain, chain.paths(rng, [10_000] * 10), means.astype("f4"), 1, wells=np.arange(256) >> 3)


def folding(rng):
    """A Wako-Saito-Munoz-Eaton chain of ten segments at its midpoint, seen by 300 flickering contacts."""
    native = ((np.arange(1024)[:, None] >> np.arange(10)) & 1).astype(bool)
    ends = np.sort(rng.integers(0, 10, (300, 2)), axis=1)
    is_made = np.stack([native[:, i : j + 1].all(1) for i, j in ends], 1)
    strengths, entropy = rng.exponential(1, 300) * (ends[:, 0] < ends[:, 1]), 1.3 * native.sum(1)
    bonds, is_folded = is_made @ strengths / strengths.sum(), native.sum(1) > 7
    energies = [entropy - depth * bonds for depth in np.linspace(5, 30, 200)]
    energy = min(energies, key=lambda e: abs(np.log(np.exp(-e[is_folded]).sum() / np.exp(-e[~is_folded]).sum())))
    chain = Chain.between((native[:, None] != native).sum(2) == 1, energy, 500)
    lengths = [15_000] * 4
    cells = chain.paths(rng, lengths)
    contacts = 2 * is_made[np.concatenate(cells)].astype("f4") - 1.3 + coloured(rng, lengths, rng.uniform(0.5, 10, 300))
    wells = (chain.modes[:, 0] > chain.modes[[0, -1], 0].mean()).astype(int)
    return Project(cut(contacts > 0, lengths), with_sums(chain.timescales, [10]), chain, cells, wells)


def scarce(rng):
    """About 15 crossings, and 600 features whose noise lasts 10 to 300 frames: more than the independent samples."""
    chain, lengths = Chain(1 - np.eye(2), np.array([0, 0.5]), 1000), [10_000] * 3
    cells, times = chain.paths(rng, lengths), np.geomspace(10, 300, 600)
    shifts = rng.normal(0, 1.5, 600) * (rng.random(600) < 0.1)
    frames = np.outer(np.concatenate(cells), shifts).astype("f4") + coloured(rng, lengths, rng.permutation(times))
    return Project(cut(frames, lengths), np.r_[1000, times[::-1]], chain, cells, np.arange(2), 2)


def no_event(rng):
    """Nothing happens: 140 features that each wander for 10 to 300 frames, in only 10,000 frames."""
    times, lengths = np.geomspace(10, 300, 140), [5000] * 2
    return Project(cut(coloured(rng, lengths, rng.permutation(times)), lengths), times[::-1])


def adaptive(rng):
    """2,500 runs, each a 25th of the slowest timescale, in 25 rounds from the patches that were visited least."""
    chain, places, wells = rough_plane(rng, 1000)
    patches = (places * 9).astype(int) @ [9, 1]
    cells = chain.paths(rng, [40] * 100, [chain.stationary.argmax()] * 100)
    for _ in range(24):
        visited = np.concatenate(cells)
        chances = 1 / np.bincount(patches[visited])[patches[visited]] ** 2.0
        cells += chain.paths(rng, [40] * 100, rng.choice(visited, 100, p=chances / chances.sum()))
    return seen(rng, chain, cells, waves(rng, places, 30, 4), 0.4, wells=wells)


def unequal(rng):
    """Such a surface in one run of 30,000 frames and 1,000 of 5 to 3,000, all of which start from one structure."""
    chain, places, wells = rough_plane(rng, 300)
    lengths = [30_000, *np.exp(rng.normal(3.4, 1.3, 1000)).clip(5, 3000).astype(int).tolist()]
    cells = chain.paths(rng, lengths, [rng.choice(len(places), p=chain.stationary)] * len(lengths))
    return seen(rng, chain, cells, waves(rng, places, 30, 4), 0.4, wells=wells)


def radial(rng):
    """The slow switch sets the radius of a fast rotor. No linear function sees it, but one sees a faster switch."""
    slow, fast = Chain(1 - np.eye(2), np.array([0, 0.5]), 400), Chain(1 - np.eye(2), np.array([0, 0.3]), 60)
    lengths = [10_000] * 10
    radius, side = (np.concatenate(chain.paths(rng, lengths)) for chain in (slow, fast))
    angle = rng.normal(0, 0.8, sum(lengths)).cumsum()
    places = np.c_[(1 + radius) * np.cos(angle), (1 + radius) * np.sin(angle), side, np.zeros((len(side), 7))]
    frames = (places + 0.15 * rng.standard_normal(places.shape)) @ np.linalg.qr(rng.standard_normal((10, 10)))[0]
    return Project(cut(frames, lengths), with_sums([400], [60]))


def gated(rng):
    """A loop opens and closes every 30 frames or so. A slow switch that no feature shows tilts its equilibrium."""
    flows = np.zeros((4, 4))
    flows[[0, 2, 0, 1], [1, 3, 2, 3]] = 1, 1, 0.04, 0.04
    tilt = rng.uniform(0.4, 0.9)
    chain = Chain(flows + flows.T, np.array([0, tilt, tilt, 0]), 600)
    means = np.outer([0, 1, 0, 1], rng.normal(0, 1.5, 20)).astype("f4")
    return seen(rng, chain, chain.paths(rng, [10_000] * 10), means, 1)


def ten_wells(rng):
    """Ten wells in a random network, in 20 features."""
    chain = network(rng, 10, 400)
    means = rng.normal(0, 1, (10, 20)).astype("f4")
    return seen(rng, chain, chain.paths(rng, [10_000] * 10), means, 1, wells=np.arange(10), n_wells=10)


def rotamers(rng):
    """Fifteen independent side chains with three rotamers each, and timescales from 400 down to 40."""
    chains, lengths = [network(rng, 3, slowest) for slowest in np.geomspace(400, 40, 15)], [10_000] * 10
    angles = np.stack([np.concatenate(chain.paths(rng, lengths)) for chain in chains], 1) * 2 * np.pi / 3
    angles += rng.normal(0, 0.3, angles.shape)
    return Project(cut(np.c_[np.cos(angles), np.sin(angles)], lengths), with_sums(*(c.timescales for c in chains)))


def polymer(rng):
    """A disordered (Rouse) chain of 16 beads, seen by its 120 distances. These relax twice as fast as its modes."""
    order, lengths = np.arange(1, 16), [10_000] * 6
    stiffness = np.sin(order * np.pi / 32) ** 2
    times = 400 * stiffness[0] / stiffness
    modes = coloured(rng, lengths, np.repeat(times, 3)).reshape(-1, 15, 3)
    shapes = np.cos(np.outer(np.arange(16) + 0.5, order) * np.pi / 16) / np.sqrt(stiffness)
    beads, (i, j) = shapes.astype("f4") @ modes, np.triu_indices(16, 1)
    decays = np.sort([*np.add.outer(1 / times, 1 / times)[np.triu_indices(15)], 4 / 400, 6 / 400, 8 / 400])
    return Project(cut(np.linalg.norm(beads[:, i] - beads[:, j], axis=2), lengths), 1 / decays)


@numba.njit
def _langevin(x, friction, step, draws, tilt):
    path, v, kept = np.empty(len(draws)), 0.0, np.exp(-friction * step)
    for t in range(len(draws)):
        for kick in draws[t]:
            v += step * (4.5 * np.sin(2 * x) + tilt * np.sin(x))
            x += step * v / 2
            v = kept * v + np.sqrt(1 - kept**2) * kick
            x += step * v / 2
        path[t] = x
    return path


def underdamped(rng):
    """A torsion over barriers of 4.5 kT at low friction: it rings for some ten periods, and recrosses in bursts."""
    friction, step, tilt, n, levels = 0.1, 0.03, rng.uniform(0.2, 0.5), 41, 120
    x, k = 2 * np.pi * np.arange(n) / n, np.fft.fftfreq(n, 1 / n)
    down = np.fft.ifft(1j * k[:, None] * np.fft.fft(np.eye(n), axis=0), axis=0).real
    down -= np.diag(4.5 * np.sin(2 * x) + tilt * np.sin(x)) / 2
    stream = sparse.kron(sparse.diags(np.sqrt(np.arange(1, levels)), -1), down)  # Hermite functions of the velocity
    kramers = stream - stream.T - friction * sparse.kron(sparse.diags(np.arange(levels, dtype=float)), np.eye(n))
    decays = np.sort(-eigs(kramers.tocsc(), 6, sigma=0.01, return_eigenvectors=False).real)[1:]
    angles = [_langevin(np.pi, friction, step, rng.standard_normal((10_200, 20)), tilt)[200:] for _ in range(10)]
    runs = [(np.c_[np.cos(a), np.sin(a)] + rng.normal(0, 0.05, (len(a), 2))).astype("f4") for a in angles]
    return Project(runs, 1 / (decays * 20 * step))


def smoothed(rng):
    """Four wells under heavy noise, in features that were smoothed by a Gaussian of five frames."""
    chain = network(rng, 4, 300)
    means = rng.normal(0, 1, (4, 12)).astype("f4")
    project = seen(rng, chain, chain.paths(rng, [10_000] * 10), means, 2.5, wells=np.arange(4), n_wells=4)
    window = signal.windows.gaussian(41, 5)
    project.runs = [ndimage.convolve1d(run, window / window.sum(), axis=0) for run in project.runs]
    return project


def labels(rng):
    """Cluster labels, in no order, of a rough surface: 81 patches, with flicker at their borders."""
    chain, places, wells = rough_plane(rng, 300)
    cells, names = chain.paths(rng, [10_000] * 10), rng.permutation(81)
    spots = [(places[path] + rng.normal(0, 0.03, (len(path), 2))).clip(0, 0.999) for path in cells]
    return Project([names[(spot * 9).astype(int) @ [9, 1]] for spot in spots], chain.timescales, chain, cells, wells)


def faint(rng):
    """A slow switch moves each of 30 features by a 25th of its noise. A fast one moves them as much as the noise."""
    slow, fast = Chain(1 - np.eye(2), np.array([0, 0.4]), 500), Chain(1 - np.eye(2), np.array([0, 0.2]), 25)
    lengths = [10_000] * 12
    sides = np.column_stack([np.concatenate(chain.paths(rng, lengths)) for chain in (slow, fast)])
    frames = sides @ (rng.choice([-1, 1], (2, 30)) * [[0.04], [1]]) + rng.standard_normal((len(sides), 30))
    return Project(cut(frames, lengths), with_sums([500], [25]))


def decoys(rng):
    """A ligand on a plane with one pocket and four decoys, in 400 short runs from the bulk. It is seen by distances."""
    places, sites = (
        np.indices((24, 24)).reshape(2, -1).T / 23,
        rng.permutation([[2, 2], [2, 8], [8, 2], [8, 8], [5, 5]]),
    )
    squares = ((places[:, None] - (sites / 10 + rng.normal(0, 0.02, (5, 2)))) ** 2).sum(axis=2)
    energy = -np.exp(-squares / 0.006) @ np.r_[7, rng.uniform(4, 5.5, 4)]
    chain = Chain.between(grid_neighbours(24, 24), energy, 150)
    cells = chain.paths(rng, [250] * 400, rng.choice(np.flatnonzero(energy > -0.1), 400))
    return seen(rng, chain, cells, np.sqrt(((places[:, None] - rng.random((25, 2))) ** 2).sum(axis=2)), 0.08)


def traps(rng):
    """A hub with twelve traps whose lifetimes span two decades, so that it relaxes as a stretched exponential."""
    energy, flows = np.r_[0, rng.uniform(1.5, 3, 12)], np.zeros((13, 13))
    flows[0, 1:] = np.exp(-energy[1:]) * 10 ** rng.uniform(0, 2, 12)
    chain = Chain(flows + flows.T, energy, 200)
    means = rng.normal(0, 0.8, (13, 40)).astype("f4")
    return seen(rng, chain, chain.paths(rng, [8000] * 20), means, 1, wells=np.arange(13))


def motor(rng):
    """Six wells on a ring that is driven three times as often one way as the other."""
    forth = np.roll(np.diag(10 ** rng.uniform(-0.5, 0.5, 6)), 1, axis=1)
    rates = forth + forth.T / 3
    rates -= np.diag(rates.sum(axis=1))
    decays = np.sort(-np.linalg.eigvals(rates).real)[1:]
    ladder, lengths = expm(rates / (200 * decays[0])).cumsum(axis=1), [10_000] * 10
    cells = np.concatenate([_follow(ladder / ladder[:, -1:], rng.integers(6), rng.random(n)) for n in lengths])
    frames = rng.normal(0, 1, (6, 15))[cells] + coloured(rng, lengths, rng.uniform(0.2, 3, 15))
    return Project(cut(frames, lengths), 200 * decays[0] / decays)


def spiral(rng):
    """A rough valley that winds twice around itself in three features, so that no linear function follows it."""
    energy = ndimage.gaussian_filter1d(rng.standard_normal(200), 4)
    chain = Chain.between(grid_neighbours(200), 1.5 * energy / energy.std(), 300)
    turn = np.linspace(2 * np.pi, 6 * np.pi, 200)
    means = np.c_[turn * np.cos(turn), turn * np.sin(turn), np.zeros(200)] @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    return seen(rng, chain, chain.paths(rng, [20_000] * 5), means, 1.2)


def outliers(rng):
    """Three wells under noise with heavy tails: Student's, with three degrees of freedom."""
    chain, lengths = network(rng, 3, 250), [5000] * 20
    cells = chain.paths(rng, lengths)
    frames = rng.normal(0, 1, (3, 12))[np.concatenate(cells)] + rng.standard_t(3, (sum(lengths), 12))
    return Project(cut(frames, lengths), chain.timescales, chain, cells, np.arange(3), 3)


def zipper(rng):
    """Fourteen contacts close one after another, over unlike barriers. Each is misread in a fifth of the frames."""
    energy, steps = rng.normal(0, 1, 15), np.diag(10 ** rng.uniform(-1, 1, 14), 1)
    chain, lengths = Chain(steps + steps.T, energy, 250), [2500] * 40
    closed = np.concatenate(chain.paths(rng, lengths))[:, None] > np.arange(14)
    return Project(cut(closed ^ (rng.random(closed.shape) < 0.2), lengths), chain.timescales)


def cube(rng):
    """A rough landscape in three dimensions, in 100 runs from one corner, seen through twelve noisy features."""
    energy = ndimage.gaussian_filter(rng.standard_normal((8, 8, 8)), 1.2).ravel()
    chain = Chain.between(grid_neighbours(8, 8, 8), 2 * energy / energy.std(), 200)
    means = waves(rng, np.indices((8, 8, 8)).reshape(3, -1).T / 8, 12, 3)
    return seen(rng, chain, chain.paths(rng, [1000] * 100, [0] * 100), means, 0.5)


# The rules of the verdict were set on seeds below 200 of these.
_TUNED_ON = (rugged, tree, folding, scarce, no_event, adaptive, unequal, radial, gated, ten_wells, rotamers, polymer)
ROUGH = {make.__name__: make for make in (*_TUNED_ON, underdamped, smoothed, labels)}
# Each of these has a rule of its own, and a test.
SPECIAL = {make.__name__: make for make in (faint, motor)}
# No rule was set on these.
UNSEEN = {make.__name__: make for make in (decoys, traps, spiral, outliers, zipper, cube)}


def project_of(name, seed):
    return (ROUGH | SPECIAL | UNSEEN)[name](np.random.default_rng([seed, *name.encode()]))


def exact_for_sets(project, set_of_frame, n_sets):
    """Give each well to the set that has most of its frames. Return None unless the sets are such unions of wells."""
    n_wells, kept = project.wells.max() + 1, set_of_frame >= 0
    overlap = np.zeros((n_wells, n_sets))
    np.add.at(overlap, (project.wells[np.concatenate(project.cells)][kept], set_of_frame[kept]), 1)
    owners = linear_sum_assignment(overlap, maximize=True)[1] if n_wells == n_sets else overlap.argmax(1)
    for well in np.flatnonzero(overlap.sum(1) == 0):  # one that was never visited joins the nearest in the slow modes
        centres = np.array([project.chain.modes[project.wells == k, :n_sets].mean(0) for k in range(n_wells)])
        distances = np.where(overlap.sum(1) > 0, np.linalg.norm(centres - centres[well], axis=1), np.inf)
        owners[well] = owners[distances.argmin()]
    purities = np.bincount(owners, overlap[np.arange(n_wells), owners], n_sets) / overlap.sum(0).clip(1)
    if purities.min() < PURITY:
        return None
    populations, passages = project.chain.lumped(owners[project.wells])
    return (populations, passages) if passages.min() >= 0 else None
