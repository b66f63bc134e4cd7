"""Bands, frames and the two parts of complex values are denoised together."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from denoise import NoiseModel, deblur, denoise, estimate_noise

pytestmark = pytest.mark.filterwarnings("ignore:fine detail")
SCENES = np.array([each[100:164, 200:264] for each in (data.camera(), data.gravel(), data.brick())], float)
SPECTRA = np.exp(-np.square((np.linspace(0, 1, 24)[:, None] - [0.1, 0.5, 0.9]) / 0.3))
CUBE = np.tensordot(SPECTRA, SCENES, 1)


def rms(values):
    return np.sqrt(np.nanmean(np.abs(values) ** 2))


def white(truth, sigma=15):
    return np.random.default_rng(0).normal(truth, sigma)


def notes(*arguments, **options):
    return " ".join(denoise(*arguments, full_output=True, **options)[1].notes)


def test_a_textured_cube_shows_the_noise_of_each_band():
    levels = np.linspace(4, 12, 24)[:, None, None]
    model = estimate_noise(noisy := white(CUBE, levels), channel_axis=0)
    np.testing.assert_allclose(
        model.map(noisy, channel_axis=0), np.broadcast_to(levels, CUBE.shape), rtol=0.1
    )
    assert model.is_white and model.is_even


def test_the_least_components_show_photon_noise_and_correlation():
    model = estimate_noise(np.random.default_rng(0).poisson(SCENES[0] + 9, CUBE.shape), channel_axis=0)
    assert model.gain == pytest.approx(1, rel=0.2)
    smeared = ndimage.correlate1d(white(0 * CUBE, 10), [0.5, 0.5], axis=2)
    assert estimate_noise(CUBE + smeared, channel_axis=0).correlation == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("method", ["learned", "diffusion"])
def test_bands_gain_by_being_joined(method):
    noisy = white(CUBE)
    noisy[3, 20:24, 20:30] = np.nan
    joint = denoise(noisy, axes="CYX", across_channels=True, method=method)
    assert rms(joint - CUBE) < 0.65 * rms(denoise(noisy, axes="CYX", method=method) - CUBE)
    np.testing.assert_array_equal(joint, denoise(noisy, channel_axis=0, method=method))


def test_a_model_made_by_hand_gets_the_same_gain():
    errors = [rms(denoise(white(CUBE), channel_axis=0, sigma=s) - CUBE) for s in (NoiseModel.white(15), None)]
    assert errors[0] < 1.02 * errors[1]


def test_a_spot_in_one_band_survives():
    truth = CUBE.copy()
    truth[7, 30:33, 30:33] += 80
    assert (denoise(white(truth), channel_axis=0) - CUBE)[7, 30:33, 30:33].mean() > 55


@pytest.mark.parametrize("count", [2, 3, 7])
def test_channels_that_share_nothing_cost_nothing(count):
    truth = np.array([data.camera()[50 * i : 50 * i + 64, 180:244] for i in range(1, count + 1)])
    noisy = np.random.default_rng(0).poisson(truth).astype("f4")
    np.testing.assert_array_equal(
        denoise(noisy, axes="CYX", across_channels=True), denoise(noisy, axes="CYX")
    )
    assert "across_channels" not in notes(noisy, axes="CYX")


def test_a_note_suggests_joining_only_where_it_helps():
    still = np.stack([SCENES[0]] * 8)
    moving = np.stack([np.roll(SCENES[0], 5 * i, 1) for i in range(8)])
    assert "across_channels" in notes(white(CUBE[:4]), axes="CYX")
    assert "across_time" in notes(white(still), axes="TYX")
    assert "across" not in notes(white(moving), axes="TYX") + notes(
        white(still), axes="TYX", across_time=True
    )


def test_frames_gain_from_their_neighbours():
    truth = np.stack([SCENES[0]] * 8, axis=2)
    joint = denoise(white(truth), axes="YXT", across_time=True, spacing=(2, 2))
    assert rms(joint - truth) < 0.7 * rms(denoise(white(truth), axes="YXT") - truth)


@pytest.mark.parametrize(
    ("option", "shape", "axes"),
    [
        ("across_channels", (32, 32), None),
        ("across_channels", (5, 32, 32), None),
        ("across_channels", (5, 32, 32), "TYX"),
        ("across_channels", (5, 32, 32, 3), "CYXS"),
        ("across_time", (32, 32), None),
        ("across_time", (5, 32, 32), "CYX"),
    ],
)
def test_joining_needs_its_axis(option, shape, axes):
    with pytest.raises(ValueError, match=f"{option} needs"):
        denoise(np.zeros(shape), axes=axes, **{option: True})


Y, X = np.mgrid[-1:1:128j, -1:1:128j]
WAVE = np.exp(1j * (7 * np.exp(-2 * (X**2 + Y**2)) + 5 * X))


def with_complex_noise(truth, sigma):
    return truth + white(np.zeros((*truth.shape, 2)), sigma) @ [1, 1j]


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_the_phase_is_right_along_its_wraps_too(dtype):
    noisy = with_complex_noise(WAVE, 0.4).astype(dtype)
    noisy[5, 5] = complex(np.nan, 3)
    result, report = denoise(noisy, full_output=True)
    assert result.dtype == dtype and result[5, 5].imag == 3 and report.sigma == pytest.approx(0.4, rel=0.05)
    assert rms(np.angle(result * WAVE.conj())) < 0.08 and np.nanmean(np.abs(result)) == pytest.approx(
        1, abs=0.02
    )


def test_complex_values_gain_on_their_parts_whatever_the_phase():
    truth = data.camera()[100:228, 200:328] * WAVE
    noisy = with_complex_noise(truth, 20)
    errors = [rms(denoise(noisy * turn) / turn - truth) for turn in (1, np.exp(0.8j))]
    assert (
        max(errors) < 1.02 * min(errors) < 0.96 * rms(denoise(noisy.real) + 1j * denoise(noisy.imag) - truth)
    )


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (WAVE[60].repeat(8), {}),
        (np.stack([WAVE[:48, :48]] * 2), {"axes": "TYX"}),
        (np.stack([WAVE[:48, :48]] * 4), {"axes": "CYX", "across_channels": True}),
        (WAVE[:48, :48], {"method": "irls"}),
    ],
)
def test_complex_signals_and_stacks(truth, options):
    assert rms(denoise(with_complex_noise(truth, 0.3), **options) - truth) < 0.16


def test_deblur_refuses_complex_values():
    with pytest.raises(TypeError, match="complex"):
        deblur(WAVE, "gaussian:1")
