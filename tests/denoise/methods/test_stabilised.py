"""Linear data whose noise spans a wide range."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from denoise import NoiseModel, denoise
from denoise.engine import tiles
from denoise.methods import stabilised

CAMERA = data.camera()[40:296, 130:386] + 10.0
WINDOW = np.zeros((256, 256), bool)
WINDOW[30:150, 110:230] = True
BESIDE = ndimage.binary_dilation(WINDOW, iterations=4) & ~WINDOW
PHOTONS = NoiseModel.poisson_gaussian(1)


def gain(before, after, truth, unit, where=...):
    """Return the decibels by which `after` is nearer to the truth, in local units."""
    old, new = (np.mean(((values - truth) / unit)[where] ** 2) for values in (before, after))
    return 10 * np.log10(old / new)


def speckled(truth, looks):
    knots = np.geomspace(truth.min() / 2, 2 * truth.max(), 24)
    sigma = np.sqrt(np.mean(truth**2) / looks)
    model = NoiseModel(sigma, np.eye(1) / sigma, np.ones((1, 1, 1)), knots, knots / looks**0.5 / sigma)
    return (truth * np.random.default_rng(0).gamma(looks, 1 / looks, truth.shape)).astype(np.float32), model


def counted(truth):
    return np.random.default_rng(0).poisson(truth).astype(np.float32), PHOTONS


def stars():
    points = np.zeros((256, 256))
    points[16::24, 16::24] = np.geomspace(100, 1e6, 100).reshape(10, 10)
    return ndimage.gaussian_filter(points, 1.5) + 5


@pytest.mark.parametrize("method", ["learned", "diffusion", "irls"])
def test_a_bright_window_leaves_the_room_its_detail(method):
    truth = CAMERA * np.where(WINDOW, 1000, 1)
    noisy, model = speckled(truth, 50)
    result = denoise(noisy, sigma=model, method=method)
    for where in WINDOW, BESIDE, ~WINDOW:
        assert gain(noisy, result, truth, truth, where) > (3 if method == "irls" else 5)
        assert result[where].mean() == pytest.approx(
            noisy[where].mean(), rel=0.03 if method == "irls" else 0.01
        )


def test_colours_beside_a_bright_window():
    truth = (data.astronaut()[:256, 128:384] + 5.0) * np.where(WINDOW, 100, 0.1)[..., None] * [1, 0.5, 0.2]
    noisy, model = counted(truth)
    assert gain(noisy, denoise(noisy, sigma=model), truth, truth**0.5, BESIDE) > 5


@pytest.mark.parametrize("strength", [0.3, 1])
@pytest.mark.parametrize("kind", ["few photons", "speckle", "stars"])
def test_it_does_no_harm_and_keeps_the_flux(kind, strength, monkeypatch):
    truth = {"few photons": CAMERA / 32 * np.where(WINDOW, 30, 0.3), "speckle": CAMERA, "stars": stars()}[
        kind
    ]
    noisy, model = speckled(truth, 1) if kind == "speckle" else counted(truth)
    result = denoise(noisy, sigma=model, strength=strength)
    monkeypatch.setattr(stabilised, "_MIN_RANGE", np.inf)
    plain = denoise(noisy, sigma=model, strength=strength)
    assert not np.array_equal(plain, result)
    assert gain(plain, result, truth, model.deviation(truth)) > -0.05
    assert result[~WINDOW].mean() == pytest.approx(noisy[~WINDOW].mean(), rel=0.005)


def test_untouched_pixels_stay_exactly():
    noisy, model = counted(np.dstack([CAMERA / 20 * np.where(WINDOW, 1000, 1)] * 4))
    noisy[..., 3], noisy[200, 50, :3], noisy[10:20, 10:20, 0] = 0.1, 5000.3, np.nan
    mask = CAMERA > 250
    result = denoise(noisy, sigma=model, mask=mask, hot_pixels=False)
    for where in mask, np.s_[..., 3], np.s_[200, 50], np.s_[10:20, 10:20]:
        np.testing.assert_array_equal(result[where], noisy[where])
    assert np.array_equal(np.isnan(result), np.isnan(noisy))


@pytest.mark.parametrize("method", ["learned", "diffusion"])
def test_chunks_equal_memory(method, monkeypatch):
    da = pytest.importorskip("dask.array")
    noisy, model = counted(np.tile(CAMERA / 20 * np.where(WINDOW, 1000, 1), (1, 2)))
    noisy[100:104, 90:110] = np.nan
    expected = denoise(noisy, sigma=model, method=method)
    monkeypatch.setattr(tiles, "TILE_VALUES", 100**2)
    result = denoise(da.from_array(noisy, 100), sigma=model, method=method).compute()
    np.testing.assert_allclose(np.sqrt(result), np.sqrt(expected), atol=1e-3)


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (-5e4, 1), (1e-20, 1e-25), (0, 1e25)])
def test_every_value_finds_its_piece(offset, unit):
    rng = np.random.default_rng(0)
    x = offset + unit * np.append(0, np.sort(np.exp(rng.uniform(-6, 14, 250))))
    slopes = rng.uniform(0.5, 2, 250)
    y = np.append(0, np.cumsum(np.diff(x) * slopes))
    values = np.concatenate([x, offset + unit * np.exp(rng.uniform(-9, 13, 9000))])
    function = stabilised._Piecewise(x, y, slopes)
    np.testing.assert_allclose(function(values)[0], np.interp(values, x, y), rtol=1e-6, atol=1e-9 * unit)
    beyond = function(np.array([x[0] - unit, x[-1] + unit, np.nan]))[0]
    np.testing.assert_allclose(beyond, [-unit * slopes[0], y[-1] + unit * slopes[-1], np.nan], rtol=1e-6)
