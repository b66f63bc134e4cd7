"""The kernels against the definition in NumPy, and the definition against what it must keep."""

import numpy as np
import pytest

from denoise.methods.learned import tiling
from denoise.methods.learned.geometry import Lattice, reach
from denoise.methods.learned.model import stages_for, stride_for
from denoise.methods.learned.reference import Steps
from denoise.methods.learned.tiling import Sweeps

SHAPES = [(1, 64, 64), (1, 37, 91), (1, 3, 50), (1, 1, 1), (3, 45, 70), (1, 9, 22, 31), (1, 20, 2, 17)]


def problem(shape):
    """Steps in noise of an uneven spectrum and level."""
    rng, axes = np.random.default_rng(0), len(shape) - 1
    u = rng.standard_normal(shape) + 6 * (np.indices(shape).sum(axis=0) // 13 % 2)
    level = rng.uniform(0.7, 1.4, [Lattice(stride_for(axes), 1, 0).count(n) for n in shape[1:]])
    return u, level, stages_for(rng.uniform(0.5, 1.5, (shape[0], 64)), axes, elongation=2)


def through(backend, u, level, stages):
    steps = backend(u := u.copy(), level)
    for stage in stages:
        steps.step(stage)
    return u


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_kernels_are_the_definition(shape):
    u, level, stages = problem(shape)
    expected = through(Steps, u, level, stages)
    np.testing.assert_allclose(through(Sweeps, u.astype("f4"), level, stages), expected, atol=2e-3)
    assert u.size == 1 or (expected - u).std() > 0.5


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_mean_is_kept_and_the_offset_and_scale_do_not_matter(shape):
    u, level, stages = problem(shape)
    result, space = through(Steps, u, level, stages), tuple(range(1, u.ndim))
    np.testing.assert_allclose(result.mean(axis=space), u.mean(axis=space), atol=1e-6)
    np.testing.assert_allclose(through(Steps, 7 * u + 30, 7 * level, stages), 7 * result + 30, atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 400, 24), (3, 24, 400), (1, 6, 192, 8), (1, 192, 6, 8)], ids=str)
def test_a_cut_is_not_felt_beyond_the_reach(shape):
    u, level, stages = problem(shape)
    axis, halo = int(np.argmax(shape)), reach([stage.weights.lattice for stage in stages])
    whole = through(Sweeps, u.astype("f4"), np.ones_like(level), stages).swapaxes(0, axis)
    part = np.ascontiguousarray(u.take(range(32, shape[axis] - 32), axis), "f4")
    cut = through(Sweeps, part, np.ones_like(problem(part.shape)[1]), stages).swapaxes(0, axis)
    assert len(cut) > 2 * halo and not np.array_equal(cut, whole[32:-32])
    np.testing.assert_array_equal(cut[halo:-halo], whole[32 + halo : -32 - halo])


@pytest.mark.parametrize("shape", [(1, 48, 64), (3, 40, 48), (1, 12, 16, 32)], ids=str)
def test_faint_noise_keeps_its_precision_beside_bright_edges_and_wild_levels(shape):
    u, level, stages = problem(shape)
    u = (u + 3000 * (np.indices(shape)[-1] > 20)).astype("f4")
    level[..., :3] = 1e-3
    error = through(Sweeps, u, level, stages) - through(Steps, u.astype(float), level, stages)
    assert error.std() < 1e-3


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("height", [1, 2, 3, 7])
@pytest.mark.parametrize("shape", [(1, 90, 40), (3, 70, 40), (1, 6, 50, 18)], ids=str)
def test_any_bands_in_any_order_give_the_same_bits(monkeypatch, shape, height, order):
    def in_bands(work, rows, _):
        return [work(at, min(at + height, rows)) for at in range(0, rows, height)[::order]][::order]

    u, level, stages = problem(shape)
    expected = through(Sweeps, u.astype("f4"), level, stages)
    monkeypatch.setattr(tiling, "in_bands", in_bands)
    np.testing.assert_array_equal(through(Sweeps, u.astype("f4"), level, stages), expected)
