"""`deblur` removes stripes first, and records its options."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from denoise import deblur

TRUTH = data.camera()[60:188, 130:258].astype(float)
BLURRED = np.random.default_rng(0).normal(ndimage.gaussian_filter(TRUTH, 1.2), 2)
STRIPED = BLURRED + np.random.default_rng(1).normal(0, 3, (128, 1))


def test_stripes_are_not_sharpened(monkeypatch):
    result, report = deblur(STRIPED, "gaussian:1.2", full_output=True)
    monkeypatch.setattr("denoise.deblurring.restorer.find_stripes", lambda sample: ([], sample))
    best, kept = (np.var(deblur(image, "gaussian:1.2") - TRUTH) for image in (BLURRED, STRIPED))
    assert np.var(result - TRUTH) - best < 0.4 * (kept - best) and "stripes" in report.notes[0]


def test_stripes_go_by_chunks_too():
    da = pytest.importorskip("dask.array")
    lazy = deblur(da.from_array(STRIPED, 64), "gaussian:1.2")
    assert np.std(lazy.compute() - deblur(STRIPED, "gaussian:1.2")) < 0.5


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (BLURRED[:48, :48], {"psf": "gaussian:1.2", "strength": 2}),
        (BLURRED[:48, :48], {"psf": np.ones((3, 3)), "nonnegative": True, "sigma": 2}),
        (BLURRED[:48, :48], {"psf": "disk:2", "penalty": "tv", "boundary": "reflect"}),
        (BLURRED[:64, :32].reshape(2, 32, 32), {"psf": ["gaussian:1", "disk:2"], "axes": "CYX"}),
        (ndimage.uniform_filter1d(TRUTH, 7)[:80, :80], {}),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_options_repeat_the_run(image, options):
    result, report = deblur(image, full_output=True, **options)
    np.testing.assert_array_equal(deblur(image, **report.options), result)
