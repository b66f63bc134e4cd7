import copyreg
import pickle

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from denoise import Deblurrer, NoiseModel, deblur, denoise, estimate_noise
from denoise.noise import estimate


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def correlated(shape, sigma):
    noise = gaussian_filter(white(shape), 0.8)
    return noise * (sigma / noise.std())


def camera(clean, gain, read_noise):
    return gain * np.random.default_rng(1).poisson(clean / gain) + read_noise * white(clean.shape)


def forbid_estimates(monkeypatch):
    monkeypatch.setattr(estimate, "_estimate", lambda sample: pytest.fail("the noise was measured"))


@pytest.mark.parametrize(("gain", "read_noise", "black"), [(0.5, 2, 0), (2, 8, 0), (4, 0, 0), (2, 5, 100)])
def test_gain_and_offset_are_the_cameras(gain, read_noise, black):
    ramp = np.broadcast_to(np.linspace(5, 250, 640), (640, 640))
    model = estimate_noise(black + camera(ramp, gain, read_noise))
    assert model.gain == pytest.approx(gain, rel=0.1)
    assert model.offset + model.gain * black == pytest.approx(read_noise**2, abs=10 * gain)


def test_saturation_does_not_tilt_the_gain(cameraman):
    assert estimate_noise(camera(cameraman, 2, 3).clip(max=200)).gain == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("sigma", [0, 7])
def test_even_noise_has_no_gain(sigma):
    model = estimate_noise(50 + sigma * white((200, 200)))
    assert (model.gain, model.offset) == (0, model.sigma**2)


def test_the_spectrum_foretells_filtered_noise_and_the_probe_has_it():
    noise = correlated((300, 300), 10)
    model = estimate_noise(noise)
    for component, tolerance in (model.mixing[0, 0] * noise, 0.3), (model.probe(noise.shape)[0], 0.05):
        variances = [np.diff(component, axis=axis).var() for axis in (0, 1)]
        np.testing.assert_allclose(model.difference_variance()[:, 0], variances, rtol=tolerance)


def test_a_model_pickled_by_version_0_1_loads(cameraman):
    model = estimate_noise(camera(cameraman, 2, 3))
    state = {f"_{name}": getattr(model, name) for name in ("mixing", "spectra", "intensities", "relative")}

    class Released:
        def __reduce__(self):
            members = {"sigma": model.sigma, **state, "_is_white": True, "_is_photonic": True}
            return copyreg._reconstructor, (NoiseModel, object, None), members

    loaded = pickle.loads(pickle.dumps(Released()))
    assert (str(loaded), loaded.gain) == (str(model), model.gain)


@pytest.mark.parametrize("method", ["diffusion", "irls", "hybrid"])
def test_denoise_uses_a_model_whole(cameraman, method, monkeypatch):
    noisy = camera(cameraman[:160, :160], 4, 2).astype("f4")
    expected, model = denoise(noisy, method=method), estimate_noise(noisy)
    forbid_estimates(monkeypatch)
    result, report = denoise(noisy, sigma=model, method=method, full_output=True)
    assert model.signal_dependent and report.noise is model
    assert np.array_equal(result, expected)


def test_chunks_use_a_model_whole(cameraman, monkeypatch):
    da = pytest.importorskip("dask.array")
    noisy = camera(cameraman, 4, 2).astype("f4")
    expected, model = denoise(noisy), estimate_noise(noisy)
    forbid_estimates(monkeypatch)
    np.testing.assert_allclose(denoise(da.from_array(noisy, 100), sigma=model).compute(), expected, atol=0.01)


def test_a_model_gives_a_crop_its_correlation(cameraman):
    noisy, crop = cameraman + correlated(cameraman.shape, 15), np.s_[30:70, 60:100]
    model = estimate_noise(noisy)
    sigmas = model, NoiseModel.white(model.sigma)
    whole, level = (np.std(denoise(noisy[crop], sigma=sigma) - cameraman[crop]) for sigma in sigmas)
    assert whole < 0.8 * level


@pytest.mark.parametrize("shape", [(900,), (40, 40, 3), (12, 30, 30)])
@pytest.mark.parametrize("restore", [denoise, lambda image, sigma: deblur(image, "gaussian:1", sigma=sigma)])
def test_a_model_of_other_channels_or_axes_counts_as_its_level(shape, restore):
    model, image = estimate_noise(correlated((100, 100), 5)), 5 * white(shape)
    assert np.array_equal(restore(image, sigma=model), restore(image, sigma=model.sigma))


@pytest.mark.parametrize("noise", ["correlated", "photons", "colour"])
def test_deblur_gains_from_the_whole_model(cameraman, noise, monkeypatch):
    clean = np.stack([cameraman, cameraman.T, cameraman[::-1]], -1) if noise == "colour" else cameraman
    blurred = gaussian_filter(clean, 1.5, axes=(0, 1))
    noisy = {
        "correlated": lambda: blurred + correlated(clean.shape, 6),
        "photons": lambda: camera(blurred, 4, 0),
        "colour": lambda: blurred + white(clean.shape) * [1, 3, 12],
    }[noise]()
    model = estimate_noise(noisy)
    forbid_estimates(monkeypatch)
    result, report = Deblurrer("gaussian:1.5", noisy.shape, sigma=model)(noisy, full_output=True)
    assert report.noise is model and report.sigma == model.sigma
    assert np.std(result - clean) < np.std(deblur(noisy, "gaussian:1.5", sigma=model.sigma) - clean)


@pytest.mark.parametrize("method", ["irls", "descent"])
@pytest.mark.parametrize("shape", [(60, 60), (1, 60, 60), (60, 60, 1)])
@pytest.mark.parametrize("sigma", [0, 2])
def test_deblur_takes_a_white_model_as_its_level(cameraman, method, shape, sigma):
    noisy = (gaussian_filter(cameraman[50:110, 90:150], 1) + 2 * white((60, 60))).reshape(shape)
    model = estimate_noise(sigma * white((300, 300)))
    whole, level = (
        deblur(noisy, "gaussian:1", sigma=s, method=method, tol=0.02) for s in (model, model.sigma)
    )
    np.testing.assert_allclose(whole, level, atol=0.01)
