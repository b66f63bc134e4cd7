"""Channels that share nothing are denoised one by one."""

from dataclasses import replace

import numpy as np
import pytest
from skimage import data

from denoise import NoiseModel, deblur, denoise
from denoise.engine import tiles
from denoise.noise.channels import from_channel_models
from denoise.noise.model import white_noise

SCENE = np.dstack([data.camera()[100:228, 100:356] / 4 + 1, np.full((128, 256), 9), np.full((128, 256), 255)])
LEVEL = np.broadcast_to(np.linspace(1, 3, 256), (128, 256))
KNOTS = np.geomspace(1, 70, 20)
MODELS = [
    NoiseModel(5.0, np.eye(1) / 5, np.ones((1, 1, 1)), KNOTS, KNOTS**0.5 / 5),
    replace(white_noise(2.0, np.eye(1), 2), places=np.array([[0.5, 1.5]]), shape=(128, 256)),
    white_noise(0.0, np.eye(1), 2),
]
MODEL = from_channel_models(MODELS)


@pytest.fixture
def image():
    rng = np.random.default_rng(0)
    return np.dstack([rng.poisson(SCENE[..., 0]), rng.normal(9, LEVEL), SCENE[..., 2]]).astype(np.float32)


def test_the_summary_and_the_map(image):
    assert MODEL.sigma == pytest.approx((29 / 3) ** 0.5) and MODEL.describes(3, 2) and not MODEL.is_even
    assert np.array_equal(MODEL.mixing, [[0.2, 0, 0], [0, 0.5, 0]])
    deviation = MODEL.with_sigma(2 * MODEL.sigma).map(image) / 2
    assert np.median(deviation[..., 0] / SCENE[..., 0] ** 0.5) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(deviation[..., 1:], np.dstack([LEVEL, 0 * LEVEL]), rtol=1e-5)
    assert np.isfinite(deblur(image, "gaussian:1", sigma=MODEL)).all()


@pytest.mark.parametrize("method", ["learned", "diffusion", "irls"])
def test_each_channel_is_denoised_as_a_grey_image(image, method):
    image[40, 50, 0] = image[80, 90, 1] = 900
    image[5, 5, 1] = np.nan
    options = {"method": method, "mask": np.isnan(image[..., 1]), "hot_pixels": True, "full_output": True}
    result, report = denoise(image, sigma=MODEL, **options)
    runs = [denoise(image[..., c], sigma=model, **options) for c, model in enumerate(MODELS)]
    np.testing.assert_array_equal(result, np.dstack([values for values, _ in runs]))
    assert report.hot_pixels == 2 and report.iterations == max(run.iterations for _, run in runs)


@pytest.mark.parametrize("method", ["learned", "diffusion"])
def test_chunks_equal_memory(image, method, monkeypatch):
    da = pytest.importorskip("dask.array")
    image[60:64, 70:90, 1] = np.nan
    expected = denoise(image, sigma=MODEL, method=method)
    monkeypatch.setattr(tiles, "TILE_VALUES", 3 * 64**2)
    np.testing.assert_allclose(
        denoise(da.from_array(image, 64), sigma=MODEL, method=method), expected, atol=0.01
    )


@pytest.mark.filterwarnings("ignore::inverse.ConvergenceWarning")
def test_a_callback_sees_the_whole_image_and_can_stop_it(image):
    seen = []
    result = denoise(image, sigma=MODEL, method="learned", callback=lambda state: seen.append(state.x))
    assert np.array_equal(seen[-1], result) and np.array_equal(seen[0][..., 1], image[..., 1])

    def stop(state):
        if state.iteration == len(seen) // 2:
            raise StopIteration

    stopped, report = denoise(image, sigma=MODEL, method="learned", callback=stop, full_output=True)
    assert (
        np.array_equal(stopped, np.dstack([result[..., 0], image[..., 1:]]))
        and report.reason.name == "CALLBACK"
    )
