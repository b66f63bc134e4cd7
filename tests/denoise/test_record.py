"""A report's options repeat its run, and each step gives the same result by chunks."""

from importlib.metadata import version

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from denoise import denoise, estimate_noise
from denoise.engine import tiles

pytestmark = pytest.mark.filterwarnings("ignore:fine detail")
RNG = np.random.default_rng(0)
TRUTH = data.camera()[60:188, 130:322].astype(float)
NOISY = RNG.normal(TRUTH, 10)
LOT = RNG.random(TRUTH.shape)
GAPS = (LOT > 0.3) & (LOT < 0.303)
STARS = RNG.poisson(20 + ndimage.gaussian_filter(900.0 * (LOT < 0.002), 1.3)).astype(float)
CASES = {
    "plain": (NOISY, {}),
    "stripes": (NOISY + RNG.normal(0, 6, (128, 1)) - 300 * (np.arange(192) == 63), {"mask": GAPS}),
    "impulses": (np.select([LOT < 0.02, LOT > 0.98], [-50, 300], NOISY), {"method": "diffusion"}),
    "clipping": (RNG.normal(TRUTH, 25).clip(0, 255), {"grain": 0.3, "strength": 1.3}),
    "rician": (np.hypot(NOISY, RNG.normal(0, 10, TRUTH.shape)), {"rician": True, "keep_flux": True}),
    "stars": (STARS, {}),
    "map": (NOISY, {"sigma": np.linspace(8, 12, 192), "dtype": "f4"}),
    "complex": (NOISY + 1j * RNG.normal(TRUTH[::-1], 10), {"mask": GAPS}),
    "bands": (RNG.normal(TRUTH[:, :96, None], 10, (128, 96, 6)), {"axes": "YXC", "across_channels": True}),
    "frames": (RNG.normal(TRUTH[:40, :40], 10, (3, 40, 40)), {"axes": "TYX"}),
    "time": (
        RNG.normal(TRUTH[:40, :40], 10, (6, 40, 40)),
        {"axes": "TYX", "across_time": True, "spacing": (1, 1)},
    ),
}
WHOLE_ONLY = {
    "signal": (NOISY[50], {}),
    "irls": (NOISY[:48, :48], {"method": "irls", "penalty": "tv", "gamma": 2}),
    "published": (NOISY[:48, :48], {"tol": 1e-3, "step": "sd"}),
    "callback": (NOISY[:48, :48], {"callback": lambda state: None}),
}


@pytest.mark.parametrize("name", CASES | WHOLE_ONLY)
def test_the_options_repeat_the_run(name):
    image, options = (CASES | WHOLE_ONLY)[name]
    result, report = denoise(image, full_output=True, **options)
    np.testing.assert_array_equal(denoise(image, **report.options), result)
    resolved = "method", "strength", "hot_pixels", "stripes", "keep_flux", "grain"
    assert None not in [
        report.options[each] for each in resolved if (name, each) != ("impulses", "hot_pixels")
    ]
    assert report.version == version("denoise-inverse")


@pytest.mark.parametrize("name", CASES)
def test_chunks_equal_memory(name, monkeypatch):
    da = pytest.importorskip("dask.array")
    image, options = CASES[name]
    expected, report = denoise(image, uncertainty=True, full_output=True, **options)
    monkeypatch.setattr(tiles, "TILE_VALUES", image.size // 2)
    lazy, lazy_report = denoise(da.from_array(image, 32), uncertainty=True, full_output=True, **options)
    np.testing.assert_allclose(lazy, expected, atol=0.1)
    np.testing.assert_allclose(lazy_report.uncertainty, report.uncertainty, rtol=0.03)
    assert lazy_report.uncertainty.dtype == report.uncertainty.dtype and lazy_report.notes == report.notes


def test_the_estimate_heeds_an_xarrays_fill_value():
    xarray = pytest.importorskip("xarray")
    holes = np.indices(TRUTH.shape).sum(axis=0) % 40 == 0
    image = xarray.DataArray(np.where(holes, -9999, NOISY), dims=("y", "x"), attrs={"_FillValue": -9999})
    assert estimate_noise(image).sigma == estimate_noise(NOISY, mask=holes).sigma
