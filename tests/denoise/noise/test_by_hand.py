"""Models that are made by hand."""

import numpy as np
import pytest
from scipy import ndimage

from denoise import NoiseModel, deblur, denoise
from denoise.noise import estimate


@pytest.fixture(autouse=True)
def _no_estimates(monkeypatch):
    monkeypatch.setattr(estimate, "_estimate", lambda *_: pytest.fail("the noise was measured"))


def smooth_scene(shape):
    scene = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 5)
    return 5 + 200 * (scene - scene.min()) / np.ptp(scene)


def test_they_give_their_numbers_back():
    model = NoiseModel.poisson_gaussian(0.5, -40)
    assert (model.gain, model.offset, model.deviation(1e12 + 80)) == (0.5, -40, 5e11**0.5)
    twice = model.with_sigma(2 * model.sigma)
    assert (twice.gain, twice.offset) == (2, -160) and model.is_poissonian and model.is_white
    white = NoiseModel.white(3)
    assert (white.sigma, white.gain, white.offset, white.is_even) == (3, 0, 9, True)
    assert str(NoiseModel.poisson_gaussian(0, 9)) == str(white) == "white noise, sigma 3"


@pytest.mark.parametrize("arguments", [(-1, 0), (1, np.nan), (0, -1), (1, "2")])
def test_bad_numbers_are_refused(arguments):
    with pytest.raises((ValueError, TypeError), match=r"^(gain|offset) "):
        NoiseModel.poisson_gaussian(*arguments)


@pytest.mark.parametrize("gain", [1e-9, 1e6])
@pytest.mark.parametrize("shape", [(2000,), (90, 80), (90, 80, 3), (20, 40, 40)])
@pytest.mark.parametrize("photons", [False, True])
def test_they_serve_any_image(shape, gain, photons):
    rng, scene = np.random.default_rng(1), smooth_scene(shape)
    image = gain * (100 + rng.normal(rng.poisson(scene) if photons else scene, 8))
    model = NoiseModel.poisson_gaussian(gain, (64 - 100) * gain**2) if photons else NoiseModel.white(8 * gain)
    np.testing.assert_allclose(model.map(image) / gain, np.sqrt(64 + photons * scene), rtol=0.15)
    result, report = denoise(image, sigma=model, full_output=True)
    assert np.std(result / gain - scene) < (0.4 if len(shape) > 1 else 0.7) * np.std(image / gain - scene)
    assert (report.noise.gain, report.noise.offset) == pytest.approx(
        (model.gain, model.offset), rel=1e-6, abs=0
    )
    assert deblur(image, "gaussian:1", sigma=model, full_output=True)[1].sigma == pytest.approx(report.sigma)


def test_alpha_has_no_noise():
    image = np.random.default_rng(1).normal(smooth_scene((64, 64, 4)), 8)
    image[..., 3] = 255
    np.testing.assert_allclose(NoiseModel.white(8).map(image)[5, 5], [8, 8, 8, 0])
    assert (denoise(image, sigma=NoiseModel.white(8))[..., 3] == 255).all()


@pytest.mark.parametrize("model", [NoiseModel.white(0), NoiseModel.white(2), NoiseModel.poisson_gaussian(1)])
@pytest.mark.parametrize("value", [0, 7])
def test_a_constant_image_stays(model, value):
    assert (denoise(np.full((40, 40), value), sigma=model) == value).all()
