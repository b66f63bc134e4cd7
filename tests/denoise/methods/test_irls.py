import numpy as np
import pytest
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

from denoise import denoise
from inverse import ConvergenceWarning

METHODS = pytest.mark.parametrize("method", ["irls", "hybrid"])


def psnr(truth, result):
    return 10 * np.log10(255**2 / np.mean((np.asarray(result, float) - truth) ** 2))


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.fixture(scope="module")
def clean(cameraman):
    return cameraman[20:148, 60:188]


@METHODS
@pytest.mark.parametrize(
    "spoil",
    [
        lambda clean: clean + 20 * noise(clean.shape),
        lambda clean: clean + 30 * ndimage.gaussian_filter(noise(clean.shape), 0.7),
        lambda clean: 3.0 * np.random.default_rng(0).poisson(clean / 3),
    ],
    ids=["white", "correlated", "photon"],
)
def test_is_near_chambolle_at_its_best_weight(clean, method, spoil):
    noisy = spoil(clean)
    best = max(psnr(clean, denoise_tv_chambolle(noisy, weight)) for weight in (5, 8, 12, 17, 24))
    result, report = denoise(noisy, method=method, full_output=True)
    assert psnr(clean, result) > best - 0.5
    assert report.converged
    assert report.beta > 0


@METHODS
def test_colour_types_and_missing_pixels(clean, method):
    truth = np.dstack([clean, 0.8 * clean + 20, 0.6 * clean + 60])
    noisy = (truth + 15 * noise(truth.shape)).astype(np.float32)
    noisy[30:40, 50:70] = np.nan
    result, kept = denoise(noisy, method=method), np.isfinite(noisy)
    assert result.dtype == np.float32
    np.testing.assert_array_equal(np.isfinite(result), kept)
    assert psnr(truth[kept], result[kept]) > psnr(truth[kept], noisy[kept]) + 7


@pytest.mark.parametrize("penalty", ["huber", "tv", "tukey", "ls"])
@pytest.mark.parametrize("shape", [(3000,), (16, 32, 32)])
def test_signals_and_volumes(penalty, shape):
    truth = np.broadcast_to(100.0 * (np.arange(shape[-1]) >= shape[-1] // 2), shape)
    noisy = truth + 20 * noise(shape)
    gain = psnr(truth, denoise(noisy, method="irls", penalty=penalty)) - psnr(truth, noisy)
    assert gain > (5 if penalty == "ls" else 12)


@METHODS
def test_strength_orders_smoothness(clean, method):
    noisy = clean + 20 * noise(clean.shape)
    roughness = [np.abs(np.diff(denoise(noisy, method=method, strength=s))).mean() for s in (0, 0.5, 1, 2)]
    assert np.all(np.diff(roughness) < 0)


def test_running_out_of_steps_warns_and_the_callback_sees_the_image(clean):
    noisy, states = clean + 20 * noise(clean.shape), []
    with pytest.warns(ConvergenceWarning):
        result = denoise(noisy, method="irls", max_iter=2, callback=states.append)
    np.testing.assert_array_equal(states[1].x, result)
