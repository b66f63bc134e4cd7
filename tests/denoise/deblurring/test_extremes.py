"""Very bright bodies, clipped or not; wild values; crowded stars; and noise that varies by place."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

from denoise import deblur, estimate_noise

RADIUS = np.hypot(*(np.indices((128, 128)) - 64))


def gain(before, after, truth, where=...):
    return 10 * np.log10(np.mean((before - truth)[where] ** 2) / np.mean((after - truth)[where] ** 2))


def cells(brightness):
    rng, scene = np.random.default_rng(1), np.zeros(RADIUS.shape)
    for y, x in rng.uniform(0, 128, (30, 2)):
        scene[np.hypot(*(np.indices(scene.shape) - [[[y]], [[x]]])) < rng.uniform(2, 5)] = rng.uniform(0.4, 1)
    return brightness * ndimage.gaussian_filter(scene, 0.5) + 20


def counted(scene, width=2):
    return np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, width))


@pytest.mark.parametrize("method", [None, "irls"])
@pytest.mark.parametrize(("radius", "peak"), [(8, 15000), (18, 15000), (3, 200000)])
def test_a_clipped_body_gets_no_dark_core_and_the_rest_gains(method, radius, peak):
    truth = np.where(radius > RADIUS, peak, cells(3000))
    image = np.minimum(counted(truth) + 100, 4095).astype(np.uint16)
    result = deblur(image, "gaussian:2", method=method, dtype="f4")
    assert result[radius - 1 > RADIUS].min() > 4000
    assert gain(image, result, truth + 100, radius + 8 < RADIUS) > 4


def test_a_very_bright_body_does_not_make_the_border_ring():
    image = counted(truth := np.where(RADIUS < 8, 1e5, cells(3000))) * 1.0
    assert gain(image, deblur(image, "gaussian:2", method="learned"), truth, RADIUS > 16) > 4


@pytest.mark.parametrize(
    ("value", "method", "wrap"),
    [
        (9.96921e36, None, np.asarray),
        (9.96921e36, None, da.from_array),
        (-1e12, "poisson", np.asarray),
        (1e5, "irls", np.asarray),
    ],
)
def test_wild_values_stay_and_the_rest_is_deblurred(cameraman, value, method, wrap):
    truth = cameraman[40:104, 90:154]
    image = np.random.default_rng(0).normal(ndimage.gaussian_filter(truth, 1.5), 2).astype("f4")
    image[5, 5:7] = value
    result, tame = np.asarray(deblur(wrap(image), "gaussian:1.5", method=method)), np.abs(image) < 1e3
    assert np.array_equal(result[~tame], image[~tame])
    assert gain(image, result, truth, tame) > 2.5


def test_a_bright_point_under_a_flat_psf_is_not_taken_as_wild():
    scene = np.full((48, 48), 100.0)
    scene[24, 24] = 1e6
    image = np.random.default_rng(0).normal(ndimage.uniform_filter(scene, 5), 3)
    assert deblur(image, np.ones((5, 5)))[24, 24] > 5e5


def test_crowded_stars_are_taken_as_photon_counts():
    stars = 1e4 * (np.random.default_rng(0).random((64, 64)) < 0.01) + 1
    result, report = deblur(image := counted(stars, 2.5) * 1.0, "gaussian:2.5", full_output=True)
    assert report.method == "poisson" and gain(image, result, stars) > 2


def test_photon_counts_are_weighted_by_the_noise_of_their_place():
    truth, gains = cells(300), np.geomspace(0.16, 6, 128)
    image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, 2) / gains) * gains
    model = estimate_noise(image)
    heeded, ignored = (
        deblur(image, "gaussian:2", method="poisson", sigma=m) for m in (model, replace(model, places=None))
    )
    assert gain(ignored, heeded, truth) > 0.3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_result_that_overflows_is_refused():
    stars = counted(1e4 * (np.random.default_rng(0).random((48, 48)) < 0.01) + 1)
    with pytest.raises(ValueError, match="overflowed"):
        deblur((3e38 / stars.max() * stars).astype("f4"), "gaussian:2", method="irls")


@pytest.mark.parametrize(("method", "radius"), [("poisson", 12), ("poisson", 44), (None, 56)])
def test_a_clipped_body_does_not_make_the_rest_noisier_or_blame_the_psf(method, radius):
    truth = data.camera()[84:212, 184:312] / 2 + 600 * (radius > RADIUS)
    image = np.minimum(counted(truth, 1.5), 255).astype(np.float32)
    result, report = deblur(image, "gaussian:1.5", method=method, full_output=True)
    assert gain(image, result, truth, radius + 6 < RADIUS) > 1
    assert not any("does not fit" in note for note in report.notes)


def test_a_fill_value_among_faint_counts_is_left_alone():
    image = counted(cells(30) - 19).astype(np.float32)
    filled = image.copy()
    filled[20, 20:22] = 1e30
    expected = deblur(image, "gaussian:2", mask=filled > 1e29)
    np.testing.assert_allclose(
        deblur(filled, "gaussian:2"), np.where(filled > 1e29, filled, expected), atol=0.01
    )


@pytest.mark.parametrize("is_faint", [False, True])
@pytest.mark.parametrize("value", [-9999, 32767])
def test_a_patch_of_a_fill_value_is_treated_as_if_masked(is_faint, value):
    image = counted(cells(30) - 19 if is_faint else cells(200))[:48, :48].astype(np.int16)
    image[10:20, 30:40] = value
    expected = deblur(image, "gaussian:2", method="irls", mask=image == value)
    assert np.abs(deblur(image, "gaussian:2", method="irls") * 1.0 - expected).max() <= 1


@pytest.mark.parametrize("offset", [0, 1e4])
def test_a_channel_that_lies_far_from_the_others_is_not_taken_as_wild(offset):
    truth = cells(200)[:64, :64]
    other = np.full(truth.shape, 3e4) if not offset else counted(truth) + offset
    image = np.dstack([counted(truth), counted(truth), other]).astype(np.float32)
    assert gain(image[..., 0], deblur(image, "gaussian:2")[..., 0], truth) > 0.5


def test_a_star_that_was_blurred_by_fft_without_noise_is_not_taken_as_wild():
    scene = np.zeros((100, 100))
    scene[40, 50] = 1000
    psf = np.outer(*[signal.windows.gaussian(13, 1.5)] * 2)
    image = signal.fftconvolve(scene, psf / psf.sum(), "valid")
    assert deblur(image, psf, method="poisson")[34, 44] > 900
