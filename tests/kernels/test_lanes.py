"""The geometry kernels against slow twins in float64."""

import itertools
import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from koopstream.molecules.frames import box_from_cell
from koopstream_kernels import angles, distances, drid, fits

N_FRAMES, N_ATOMS, CUTOFF = 37, 45, 0.45
CELLS = [(0, 0, 0, 90, 90, 90), (3, 3.5, 4, 90, 90, 90), (3, 3, 3, 60, 60, 90), (3, 3, 3, 109.47, 109.47, 109.47)]


@pytest.fixture(params=range(3))
def random(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def starts(random):
    return np.r_[0, np.sort(random.choice(np.arange(1, N_ATOMS), 10, replace=False)), N_ATOMS].astype(np.uint32)


@pytest.fixture
def xyz(random, starts):
    centres = random.normal(0, random.choice([0.4, 1.5]), (N_FRAMES, len(starts) - 1, 3))
    return (centres.repeat(np.diff(starts), axis=1) + random.normal(0, 0.15, (N_FRAMES, N_ATOMS, 3))).astype("f4")


@pytest.fixture
def boxes(random):
    cells = np.array(CELLS, float)[random.integers(len(CELLS), size=N_FRAMES)]
    return box_from_cell(cells[:, :3], cells[:, 3:]).astype("f4")


def slow_image(steps, box):
    """Try every cell nearby."""
    if not box.any():
        return steps
    box = box.astype(float)
    near = steps - np.rint(steps @ np.linalg.inv(box)) @ box
    images = near[..., None, :] + np.array(list(itertools.product(range(-2, 3), repeat=3))) @ box
    return np.take_along_axis(images, (images**2).sum(-1).argmin(-1)[..., None, None], -2)[..., 0, :]


def pairs_of(starts):
    pairs = np.column_stack(np.triu_indices(len(starts) - 1, 1)).astype(np.uint32)
    return pairs, np.arange(len(pairs)) % 3 == 0


def slow_closest(xyz, boxes, starts):
    out = []
    for frame, box in zip(xyz.astype(float), boxes, strict=True):
        for (p, q), imaged in zip(*pairs_of(starts), strict=True):
            steps = frame[starts[p] : starts[p + 1], None] - frame[starts[q] : starts[q + 1]]
            out.append(np.linalg.norm(slow_image(steps, box) if imaged else steps, axis=2).min())
    return np.reshape(out, (len(xyz), -1))


def rows(xyz):
    return xyz.reshape(len(xyz), -1)


def closest(xyz, boxes, starts, *cutoff):
    pairs, imaged = pairs_of(starts)
    out = np.full((len(xyz), len(pairs)), -1, "f4")
    function = distances.contacts if cutoff else distances.closest_distances
    function(rows(xyz), boxes, np.arange(starts[-1], dtype=np.int64), starts, pairs, imaged, *cutoff, out)
    return out


def contacts(xyz, boxes, starts):
    return closest(xyz, boxes, starts, CUTOFF)


def chains_of(length):
    chains = np.arange(N_ATOMS - length)[:, None] + np.arange(length)
    return chains, np.arange(len(chains) * (length - 1)).reshape(len(chains), -1) % 5 < 3


def trig(xyz, boxes, _, length=4):
    chains, imaged = chains_of(length)
    out = np.empty((len(xyz), 2 * len(chains)), "f4")
    angles.angles(rows(xyz), boxes, np.arange(N_ATOMS), chains, imaged, out)
    return out


PARTNERS = abs(np.subtract.outer(np.arange(N_ATOMS), np.arange(N_ATOMS))) > 1


def moments(xyz, *_, partners=PARTNERS):
    out = np.empty((len(xyz), 3 * len(partners)), "f4")
    drid.central_moments(rows(xyz), np.arange(len(partners)), partners, partners.sum(axis=1), out)
    return out


REFERENCES = np.random.default_rng(9).normal(size=(2, N_ATOMS, 3))
REFERENCES -= REFERENCES.mean(axis=1, keepdims=True)


def rmsd(xyz, *_):
    out = np.empty((len(xyz), 2), "f4")
    fits.rmsd(rows(xyz), np.arange(N_ATOMS), REFERENCES, out)
    return out


def test_closest_distances_and_contacts_equal_their_twin(xyz, boxes, starts):
    expected = slow_closest(xyz, boxes, starts)
    np.testing.assert_allclose(closest(xyz, boxes, starts), expected, rtol=3e-7)
    np.testing.assert_array_equal(contacts(xyz, boxes, starts), expected.astype("f4") < np.float32(CUTOFF))
    assert 0 < (expected < CUTOFF).mean() < 1


def test_single_atoms_far_outside_the_box(xyz, boxes):
    xyz[:, ::2] += 700
    starts = np.arange(9, dtype=np.uint32)
    got, expected, (_, imaged) = closest(xyz, boxes, starts), slow_closest(xyz, boxes, starts), pairs_of(starts)
    np.testing.assert_allclose(got, expected, rtol=3e-7)
    assert np.abs(got - expected)[boxes.any(axis=(1, 2))][:, imaged].max() < 1e-6


def test_a_pair_on_the_very_cutoff_is_decided_in_float64(random):
    xyz = np.zeros((2000, 3, 3))
    xyz[:, 0] = random.integers(0, 3000, (2000, 3))
    xyz[:, 2] = xyz[:, 0] + random.permuted(np.tile([150, 300, 300], (2000, 1)), axis=1)
    xyz, starts = xyz.astype("f4") * np.float32(0.001), np.arange(4, dtype=np.uint32)
    expected = np.linalg.norm(xyz[:, 0].astype(float) - xyz[:, 2], axis=1).astype("f4") < np.float32(CUTOFF)
    np.testing.assert_array_equal(contacts(xyz, np.zeros((2000, 3, 3), "f4"), starts)[:, 1], expected)
    assert 0.1 < expected.mean() < 0.9


@pytest.mark.parametrize("length", [3, 4])
def test_angles_equal_their_twin(xyz, boxes, length):
    chains, imaged = chains_of(length)
    steps = np.diff(xyz.astype(float)[:, chains], axis=2)
    steps = np.where(imaged[:, :, None], list(map(slow_image, steps, boxes)), steps)
    units = np.moveaxis(steps / np.linalg.norm(steps, axis=3, keepdims=True), 2, 0)
    if length == 3:
        expected = np.arccos(-(units[0] * units[1]).sum(-1))
    else:
        first, second = np.cross(units[0], units[1]), np.cross(units[1], units[2])
        expected = np.arctan2((np.cross(first, second) * units[1]).sum(-1), (first * second).sum(-1))
    expected = np.stack([np.cos(expected), np.sin(expected)], axis=2)
    np.testing.assert_allclose(trig(xyz, boxes, None, length), rows(expected), atol=1e-7)


def test_drid_equals_its_twin(xyz):
    expected = []
    for atom, partners in enumerate(PARTNERS):
        values = 1 / np.linalg.norm(xyz[:, partners].astype(float) - xyz[:, [atom]], axis=2)
        expected += [values.mean(1), values.std(1), ((values - values.mean(1, keepdims=True)) ** 3).mean(1)]
    np.testing.assert_allclose(moments(xyz), np.transpose(expected), rtol=1e-7, atol=1e-13)


def test_drid_of_two_partners_has_no_skew(xyz):
    assert not moments(xyz, partners=~np.eye(3, dtype=bool))[:, 2::3].any()


def test_rmsd_equals_its_twin(xyz):
    centred = xyz - xyz.mean(axis=1, keepdims=True, dtype=float)
    expected = [[Rotation.align_vectors(a, b)[1] / np.sqrt(N_ATOMS) for b in REFERENCES] for a in centred]
    np.testing.assert_allclose(rmsd(xyz), expected, atol=1e-6)


@pytest.mark.parametrize("function", [closest, contacts, trig, moments, rmsd])
def test_a_frame_has_the_same_bits_among_any_neighbours(function, xyz, boxes, starts):
    alone = [function(xyz[[frame]], boxes[[frame]], starts)[0] for frame in range(N_FRAMES)]
    np.testing.assert_array_equal(function(xyz, boxes, starts), alone)


@pytest.mark.parametrize("odd", [np.nan, np.inf])
@pytest.mark.parametrize("function", [closest, contacts, trig, moments, rmsd])
def test_a_damaged_atom_spoils_its_frame_alone(function, odd, xyz, boxes, starts):
    clean = function(xyz, boxes, starts)
    xyz[5, 20, 1] = odd
    got = function(xyz, boxes, starts)
    assert np.isnan(got[5]).any()
    np.testing.assert_array_equal(np.where(np.isnan(got) & (np.arange(N_FRAMES) == 5)[:, None], clean, got), clean)
    if function in (closest, contacts):
        group = np.searchsorted(starts, 20, side="right") - 1
        np.testing.assert_array_equal(np.isnan(got[5]), (pairs_of(starts)[0] == group).any(axis=1))


@pytest.mark.parametrize("function", [closest, contacts])
def test_a_damaged_box_spoils_what_is_imaged(function, xyz, boxes, starts):
    boxes[5] = np.diag([3, np.nan, 3])
    np.testing.assert_array_equal(np.isnan(function(xyz, boxes, starts)[5]), pairs_of(starts)[1])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 CPU")
def test_four_lanes_give_the_same_distances():
    environment = {**os.environ, "NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2"}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, "-k", "far_outside"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "3 passed" in done.stdout, done.stdout
