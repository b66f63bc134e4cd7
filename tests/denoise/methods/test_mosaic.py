import numpy as np
import pytest
from scenes import scene
from scipy.ndimage import gaussian_filter
from skimage import data

from denoise import denoise, estimate_noise


def mosaic(colour, gains=(4, 9, 6)):
    y, x = np.indices(colour.shape[:2])
    return 100.0 + (colour * gains)[y, x, y % 2 + x % 2]


def error(truth, image):
    return np.sqrt(np.nanmean((image - truth) ** 2))


@pytest.mark.parametrize("method", ["learned", "diffusion"])
@pytest.mark.parametrize("corner", [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_every_pattern_is_denoised_by_its_phases(method, corner):
    clean = mosaic(data.coffee()[:240, 150:390])[corner[0] :, corner[1] :]
    noisy = np.random.default_rng(0).normal(clean, 50)
    result, report = denoise(noisy, method=method, full_output=True)
    assert "Bayer" in report.notes[0] and report.sigma == pytest.approx(50, rel=0.1)
    assert error(clean, result) < 0.65 * 50
    for row, column in np.ndindex(2, 2):
        assert result[row::2, column::2].mean() == pytest.approx(noisy[row::2, column::2].mean(), rel=1e-3)


def test_a_large_grey_scene_and_a_given_sigma_or_model():
    clean = mosaic(np.tile(data.camera()[..., None], (2, 2, 3)), (5, 10, 5))
    noisy = np.random.default_rng(0).normal(clean, 80).astype("f4")
    result = denoise(noisy)
    assert error(clean, result) < 0.6 * 80
    np.testing.assert_array_equal(denoise(noisy, sigma=estimate_noise(noisy)), result)
    colourful = mosaic(data.chelsea())
    assert "Bayer" in denoise(colourful, sigma=20, full_output=True)[1].notes[0]


@pytest.mark.filterwarnings("ignore:fine detail")
def test_a_busy_scene_with_little_noise_is_recognised():
    clean = mosaic(np.dstack([data.grass()[:256, :256]] * 3), (7, 9, 7))
    report = denoise(np.random.default_rng(0).normal(clean, 20), full_output=True)[1]
    assert any("Bayer" in note for note in report.notes)


def test_a_masked_pixel_leaves_its_neighbours_in():
    clean = mosaic(np.full((96, 96, 3), 100))
    noisy = np.random.default_rng(0).normal(clean, 30)
    noisy[7::16, 8::20] = noisy[40:80, :30] = np.nan
    result = denoise(noisy)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(noisy))
    assert np.nanmax(np.abs(result - clean)) < 30


def test_many_masked_pixels_and_a_stack():
    rng, clean = np.random.default_rng(0), mosaic(data.coffee()[:128, 200:329])
    noisy = rng.normal(clean, 40)
    assert error(clean, denoise(noisy, mask=rng.random(clean.shape) < 0.08)) < 0.85 * 40
    assert error(clean, denoise(rng.normal(clean, 40, (8, *clean.shape)))) < 0.5 * 40


@pytest.mark.parametrize("options", [{"method": "irls"}, {"method": "hybrid"}, {"tol": 2e-3}])
def test_methods_that_need_the_whole_image_split_it_too(options):
    clean = mosaic(data.coffee()[:96, 150:246])
    result, report = denoise(np.random.default_rng(0).normal(clean, 50), full_output=True, **options)
    assert "Bayer" in report.notes[0] and report.misfit > 25
    for y, x in np.ndindex(2, 2):  # Smoothing the mosaic itself would mix its colours.
        assert result[y::2, x::2].mean() == pytest.approx(clean[y::2, x::2].mean(), rel=0.01)


def test_hot_pixels_go_and_stars_stay():
    points = np.zeros((192, 192))
    points[12::25, 12::25] = 4000
    clean = mosaic(np.dstack([30 + gaussian_filter(points, 0.7)] * 3))
    noisy = np.random.default_rng(0).normal(clean, 10)
    noisy[24::25, 24::25] += 3000
    result, report = denoise(noisy, full_output=True)
    assert report.hot_pixels == 49 and np.abs(result - clean).max() < 0.01 * clean.max()


@pytest.mark.filterwarnings("ignore:fine detail")
@pytest.mark.parametrize("name", ["text", "halftone", "stripes", "clouds", "blank", "bar_code", "hatching"])
def test_other_pictures_are_no_mosaics(name):
    noisy = np.random.default_rng(0).normal(scene(name, 128), 5)
    assert not any("Bayer" in note for note in denoise(noisy, full_output=True)[1].notes)
