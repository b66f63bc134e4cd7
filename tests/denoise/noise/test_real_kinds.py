"""Noise as instruments and processing leave it. With no parameters, `denoise` must find and remove it."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data
from skimage.transform import iradon, radon

from denoise import denoise, estimate_noise

pytestmark = pytest.mark.filterwarnings("ignore:fine detail")

SCENE = data.camera().astype(float)
CROP = np.s_[40:296, 130:386]
CAMERA = SCENE[CROP]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def gain(before, after, truth, where=...):
    return 20 * np.log10(rms((before - truth)[where]) / rms((after - truth)[where]))


def bodies(shape, count, radii, seed, edge=1.0):
    """Soft round bodies on black, with a brightness from 0.4 to 1."""
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    for _ in range(count):
        offsets = [axis - rng.uniform(0, length) for axis, length in zip(np.indices(shape), shape)]
        is_inside = np.square(offsets).sum(axis=0) < rng.uniform(*radii) ** 2
        scene[is_inside] = rng.uniform(0.4, 1)
    return ndimage.gaussian_filter(scene, edge)


def test_corners_that_were_brightened(rng):
    radius = np.hypot(*np.mgrid[-1:1:256j, -1:1:256j])
    noisy = rng.normal(CAMERA, deviation := 6 + 9 * radius**2)
    assert gain(noisy, denoise(noisy), CAMERA, radius > 1) > 10
    assert rms(np.log(estimate_noise(noisy).map(noisy) / deviation)) < 0.12


@pytest.mark.parametrize("shape", [(900, 700), (40, 72, 64)])
@pytest.mark.parametrize("axis", [0, -1])
def test_the_map_follows_any_axis(rng, shape, axis):
    deviation = 4 + 12 * np.indices(shape)[axis] / shape[axis]
    noisy = rng.normal(100 * bodies(shape, 12, (8, 20), 1), deviation)
    assert rms(np.log(estimate_noise(noisy).map(noisy) / deviation)) < 0.12


def test_a_straightened_horizon(rng):
    """Interpolation smooths the noise in a grid, whose knots must not stay noisy."""
    truth, noisy = (
        ndimage.rotate(x, 0.7, order=1, reshape=False)[CROP] for x in (SCENE, rng.normal(SCENE, 20))
    )
    result = denoise(noisy)
    assert gain(noisy, result, truth) > 5
    assert ndimage.uniform_filter((result - truth)[:70, 150:] ** 2, 16).max() < 4**2


def test_small_cells_lose_their_photon_noise(rng):
    truth = np.stack([100 * bodies((192, 192), 20, (3, 6), 1) + 2] * 4)
    noisy = rng.poisson(truth).astype("f4")
    assert gain(noisy, denoise(noisy, axes="TYX"), truth, truth > 30) > 6


def test_a_bright_window_does_not_wipe_out_the_room(rng):
    is_window = np.zeros(CAMERA.shape, bool)
    is_window[30:150, 110:230] = True
    truth = (CAMERA + 10) * np.where(is_window, 1000, 1)
    noisy = (truth * rng.gamma(50, 1 / 50, truth.shape)).astype("f4")
    room = ~ndimage.binary_dilation(is_window, iterations=16)
    assert gain(noisy / truth, denoise(noisy) / truth, 1, room) > 5


def test_counts_over_three_decades(rng):
    truth = 0.08 * (CAMERA + 10) * np.geomspace(1, 1000, 256)
    noisy, root = rng.poisson(truth).astype("f4"), np.sqrt(truth)
    assert gain(noisy / root, denoise(noisy) / root, root, np.s_[:, 64:192]) > 4


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 0, 1)])
def test_a_tomogram_from_a_tilt_series(rng, order):
    """Its noise is long along two axes, and those may be any two."""
    solid = bodies((24, 96, 96), 9, (8, 16), 1, edge=0) > 0
    vesicles = -ndimage.gaussian_filter(1.0 * (solid & ~ndimage.binary_erosion(solid, iterations=2)), 1)
    vesicles *= np.hypot(*(np.indices((96, 96)) - 48)) < 44
    tilts = np.arange(-60, 61, 3.0)
    views = np.stack([radon(plane, tilts) for plane in vesicles])
    truth, noise = (
        np.stack([iradon(v, tilts, filter_name="hamming")[16:80, 16:80] for v in stack], 1).transpose(order)
        for stack in (views, rng.normal(size=views.shape))
    )
    noisy = (truth + 3 * truth.std() / noise.std() * noise).astype("f4")
    assert gain(noisy, denoise(noisy, axes="ZYX"), truth) > 12


def test_stains_do_not_print_through(rng):
    spots, nuclei = bodies((256, 256), 150, (1.5, 3), 1), bodies((256, 256), 12, (12, 20), 2)
    truth = 8 * np.stack([spots, np.full(spots.shape, 0.4), nuclei], -1) + 1
    green_error = (denoise(rng.poisson(truth).astype("f4")) - truth)[..., 1]
    assert rms(green_error[(spots > 0.1) | (nuclei > 0.1)]) / 4.2 < 0.03


@pytest.mark.parametrize("name", ["astronaut", "chelsea", "coffee", "rocket"])
@pytest.mark.parametrize("sigma", [3, 60])
def test_a_photograph_is_no_merge_of_stains(rng, name, sigma):
    assert not estimate_noise(rng.normal(getattr(data, name)(), sigma)).channel_models


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
def test_grain_is_not_taken_for_faint_noise_in_silence(rng, name):
    truth = getattr(data, name)()[100:228, 200:328].astype(float)
    result, report = denoise(noisy := rng.normal(truth, 2), full_output=True)
    assert gain(noisy, result, truth) > (-3 if report.noise.doubtful else -0.5)


def test_a_colour_pictures_texture_is_not_taken_for_a_cameras_noise(shared_data, rng):
    for path in sorted(shared_data.glob("bsd/*.png")):
        truth = np.asarray(Image.open(path), float)[100:228, 100:228]
        noisy = rng.normal(truth, 2)
        assert gain(noisy, denoise(noisy), truth) > 0, path.name


def test_blotchy_noise_leaves_no_strands(rng):
    """What is left of pure noise must be faint, and hold no feature far above the rest."""
    fine, coarse = (
        ndimage.gaussian_filter(rng.normal(size=(256, 256)), width, mode="wrap") for width in (0.6, 1.8)
    )
    noise = fine / fine.std() + 0.7 * coarse / coarse.std()
    result = denoise(noise)
    assert np.abs(result - ndimage.gaussian_filter(result, 4)).max() < 0.4 * noise.std()


def test_sigma_has_no_jump(rng):
    noise = ndimage.gaussian_filter(rng.normal(size=CAMERA.shape), 1)
    noisy = CAMERA + 12 * noise / noise.std()
    estimate = estimate_noise(noisy).sigma
    for factors in (0.2475, 0.2525), (0.495, 0.505), (0.66, 0.67), (1.49, 1.51), (1.99, 2.01), (3.98, 4.02):
        lower, higher = (gain(noisy, denoise(noisy, sigma=estimate * factor), CAMERA) for factor in factors)
        assert abs(lower - higher) < 0.3, factors


def test_sigma_may_be_a_map(rng):
    deviation = np.broadcast_to(np.linspace(5, 40, 256), CAMERA.shape)
    noisy = rng.normal(CAMERA, deviation)
    assert gain(noisy, denoise(noisy, sigma=deviation), CAMERA) > 9


@pytest.mark.parametrize("missing", [np.s_[::2], np.s_[:, ::2], np.indices((256, 256)).sum(axis=0) % 2 == 0])
def test_every_other_pixel_missing(rng, missing):
    noisy = rng.normal(CAMERA, 20)
    noisy[missing] = np.nan
    assert denoise(noisy, full_output=True)[1].sigma == pytest.approx(20, rel=0.2)
