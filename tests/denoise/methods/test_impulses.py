"""Salt and pepper go, and points of light stay."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from denoise import denoise

CAMERA = data.camera()[40:296, 130:386].astype(float)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def peppered(image, share, low=0, high=255):
    lot = np.random.default_rng(1).random(image.shape)
    return np.select([lot < share / 2, lot > 1 - share / 2], [low, high], image)


def noisy(truth, sigma=5):
    return np.random.default_rng(0).normal(truth, sigma).clip(0, 255).round()


@pytest.mark.parametrize(
    ("truth", "image"),
    [
        (CAMERA, peppered(noisy(CAMERA), 0.01)),
        (CAMERA, peppered(noisy(CAMERA), 0.1).astype("u1")),
        (CAMERA, peppered(CAMERA, 0.05)),
        (CAMERA, peppered(noisy(CAMERA), 0.06, 255, 255)),
        (CAMERA, peppered(np.random.default_rng(0).normal(CAMERA, 15), 0.05)),
        (CAMERA / 2 + 60, np.random.default_rng(0).normal(peppered(CAMERA / 2 + 60, 0.05), 4)),
        (colour := data.astronaut()[:128, 150:278], peppered(noisy(colour), 0.05)),
    ],
    ids=["few", "a tenth", "no noise", "salt alone", "unclipped noise", "noise afterwards", "colour"],
)
@pytest.mark.filterwarnings("ignore:fine detail")
def test_the_result_beats_a_median(truth, image):
    result, report = denoise(image, full_output=True)
    assert rms(result - truth) < 0.85 * rms(ndimage.median_filter(image, 3, axes=(0, 1)) - 1.0 * truth)
    assert report.hot_pixels > 400 and any("salt and pepper" in note for note in report.notes)


def test_any_method_repairs_them_unless_told_not_to():
    image = peppered(noisy(CAMERA), 0.05)
    image[50:60, 50:90] = np.nan
    result = denoise(image, method="diffusion")
    assert rms(result - CAMERA) < 7 and np.array_equal(np.isnan(result), np.isnan(image))
    assert not denoise(image, method="diffusion", hot_pixels=False, full_output=True)[1].hot_pixels


def test_a_white_area_keeps_its_outline():
    truth = CAMERA / 2
    truth[100:140, 100:140] = 255
    assert (
        np.percentile(denoise(peppered(noisy(truth, 2).clip(truth * (truth > 254)), 0.04))[100:140, 101], 10)
        > 245
    )


@pytest.mark.filterwarnings("ignore:fine detail")
@pytest.mark.parametrize("width", [0.5, 0.8])
@pytest.mark.parametrize("flux", [lambda rng, n: 300, lambda rng, n: 60 * 100 ** rng.random(n)])
def test_crowded_stars_and_molecules_stay_even_if_saturated(width, flux):
    rng = np.random.default_rng(0)
    points = (rng.random(CAMERA.shape) < 0.01) * flux(rng, CAMERA.shape)
    image = noisy(20 + ndimage.gaussian_filter(1.0 * points, width), 3)
    assert not any("salt" in note for note in denoise(image, full_output=True)[1].notes)


@pytest.mark.filterwarnings("ignore:fine detail")
@pytest.mark.parametrize("sigma", [None, 0])
def test_hot_pixels_are_repaired_on_request_without_any_noise(sigma):
    image = np.where(np.indices((64, 64))[1] < 30, 50, 90).astype("u1")
    faulty = image.copy()
    faulty[[10, 40], [12, 50]] = 255, 0
    result, report = denoise(faulty, sigma=sigma, hot_pixels=True, full_output=True)
    assert np.array_equal(result, image) and report.hot_pixels == 2 and report.sigma < 0.1


def test_photons_that_saturate_the_detector_stay_but_salt_on_a_blank_goes():
    rng = np.random.default_rng(0)
    photons = noisy(10 + rng.gamma(4 * rng.poisson(0.1, CAMERA.shape), 100), 2)
    assert denoise(photons).mean() == pytest.approx(photons.mean(), rel=0.02)
    assert rms(denoise(peppered(noisy(0 * CAMERA + 10, 2), 0.1, 255, 255)) - 10) < 1
