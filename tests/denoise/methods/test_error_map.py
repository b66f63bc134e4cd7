"""The error map against the true error."""

import numpy as np
import pytest
from noises import pairs
from scipy import ndimage
from skimage import data

from denoise import NoiseModel, denoise

CAMERA = data.camera()[40:232, 130:322].astype(float)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values, dtype=float)))


def check(truth, noisy, tolerance=0.2, **options):
    result, report = denoise(noisy, uncertainty=True, full_output=True, **options)
    errors, expected = np.abs(result - truth), report.uncertainty
    assert expected.shape == noisy.shape and rms(expected) == pytest.approx(rms(errors), rel=tolerance)
    assert np.mean(errors > 2 * expected) < 0.1
    np.testing.assert_array_equal(result, denoise(noisy, **options))
    return errors, expected


def white(truth, sigma=15):
    return np.random.default_rng(0).normal(truth, sigma)


@pytest.mark.parametrize("kind", ["white, 25", "Poisson, peak 20", "back-projected", "left to right"])
def test_it_matches_the_error_and_follows_it(kind):
    [((truth,), (noisy,))] = pairs(kind, [CAMERA[None]])
    errors, expected = check(truth, noisy)
    local = ndimage.gaussian_filter(errors**2, 5) ** 0.5
    assert np.corrcoef(local.ravel(), expected.ravel())[0, 1] > 0.7


@pytest.mark.parametrize(
    "options", [{"strength": 0}, {"strength": 0.5}, {"strength": 4}, {"grain": 0.6}, {"method": "diffusion"}]
)
def test_it_holds_for_other_results_than_the_default(options):
    check(CAMERA, white(CAMERA), **options)


def test_colour_volumes_mosaics_signals_and_complex_values():
    colour = data.astronaut()[:128, 150:278] * 1.0
    y, x = np.indices((128, 128))
    volume = np.stack([np.roll(CAMERA[:64, 60:124], shift, 0) for shift in range(12)])
    for truth in colour, volume, (colour * (1, 2, 1.5))[y, x, y % 2 + x % 2]:
        check(truth, white(truth), 0.3)
    check(CAMERA[::8].ravel(), white(CAMERA[::8].ravel()), 0.3)
    wave = CAMERA[:128, :128] * np.exp(0.05j * x)
    check(wave, wave + white(np.zeros((128, 128, 2))) @ [1, 1j])


def test_it_includes_the_rounding():
    truth = ndimage.gaussian_filter(CAMERA, 3)
    check(truth, white(truth, 1).round().astype("u1"), 0.25)


def test_a_stack_with_gaps():
    truth = np.stack([CAMERA[:96, :96]] * 3, axis=1)
    noisy = np.random.default_rng(0).normal(truth, [[5], [20], [1]])
    noisy[:, 2] = noisy[30:40, 0, 30:50] = np.nan
    report = denoise(noisy, axes="YCX", uncertainty=True, full_output=True)[1]
    assert np.array_equal(np.isnan(report.uncertainty), np.isnan(noisy))
    assert rms(report.uncertainty[:, 1]) > 2 * rms(report.uncertainty[:, 0])
    np.testing.assert_array_equal(report.parts[1].uncertainty, report.uncertainty[:, 1])


def test_it_is_in_the_images_units_and_is_0_without_noise():
    noisy = white(CAMERA[:64, :64])
    small, large = (denoise(k * noisy, uncertainty=True, full_output=True)[1].uncertainty for k in (1, 1e30))
    np.testing.assert_allclose(large, 1e30 * small, rtol=0.05)
    for image, sigma in (np.ones((40, 40)), None), (noisy, NoiseModel.white(0)):
        assert not denoise(image, sigma=sigma, uncertainty=True, full_output=True)[1].uncertainty.any()


def test_it_is_labelled_like_the_image():
    xarray = pytest.importorskip("xarray")
    image = xarray.DataArray(
        white(CAMERA[:48, :48]), dims=("y", "x"), attrs={"units": "K", "long_name": "heat"}
    )
    errors = denoise(image, uncertainty=True, full_output=True)[1].uncertainty
    assert errors.dims == image.dims and errors.attrs == {"units": "K"}


def test_it_needs_the_report():
    assert denoise(white(CAMERA[:32, :32]), full_output=True)[1].uncertainty is None
    with pytest.warns(UserWarning, match="full_output"):
        denoise(white(CAMERA[:32, :32]), uncertainty=True)
