import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, signal

from denoise import Deblurrer, deblur
from inverse import ConvergenceWarning

SHAKE = np.eye(7)[::-1] * np.arange(1, 8) + np.eye(7, k=3)
SHAKE /= SHAKE.sum()


def psnr(truth, result):
    return 10 * np.log10(255**2 / np.mean((np.asarray(result, float) - truth) ** 2))


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.fixture(scope="module")
def scene(cameraman):
    """The sharp frame, and its blurred view with light from beyond the frame."""
    wide = cameraman[30:164, 60:194]
    return wide[3:-3, 3:-3], signal.convolve(wide, SHAKE, "valid")


@pytest.fixture(scope="module")
def photo(scene):
    return scene[1] + 2 * noise(scene[1].shape)


@pytest.mark.parametrize(
    ("options", "gain"),
    [
        ({}, 8),
        ({"penalty": "tv"}, 8),
        ({"penalty": "tukey"}, 7),
        ({"penalty": "ls"}, 5),
        ({"step": "lsd"}, 7.5),
        ({"sigma": 2}, 8),
        ({"nonnegative": True}, 8),
        ({"method": "descent"}, 4),
        ({"method": "descent", "step": "sd", "nonnegative": True}, 4),
    ],
)
def test_restores_a_photograph(scene, photo, options, gain):
    result, report = deblur(photo, SHAKE, full_output=True, **options)
    assert psnr(scene[0], result) > psnr(scene[0], photo) + gain
    assert report.converged
    assert report.sigma == pytest.approx(2, rel=0.2)
    assert 0.8 < report.misfit < 2.4


@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("reflect", "reflect")])
def test_a_known_boundary_does_as_well_as_the_unknown(scene, boundary, mode):
    data = ndimage.convolve(scene[0], SHAKE, mode=mode) + 2 * noise(scene[0].shape)
    assert psnr(scene[0], deblur(data, SHAKE, boundary=boundary)) > psnr(scene[0], deblur(data, SHAKE)) - 0.3


@pytest.mark.parametrize("size", [(5, 5), (4, 4), (3, 6), (4,), (3, 2, 4)])
@pytest.mark.parametrize("boundary", ["unknown", "periodic", "reflect"])
def test_a_dot_returns_to_its_place(size, boundary):
    psf = np.random.default_rng(3).uniform(0.2, 1, size)
    dot = np.zeros((31, 28, 20)[: len(size)])
    dot[(14, 11, 9)[: len(size)]] = 1
    result = deblur(ndimage.convolve(dot, psf / psf.sum()), psf, boundary=boundary)
    assert result.argmax() == dot.argmax()
    assert result.max() > 0.7


@pytest.mark.parametrize("value", [0, 77])
@pytest.mark.parametrize("dtype", [np.uint8, np.float32, ">u2"])
def test_a_constant_stays_constant(value, dtype):
    result = deblur(np.full((45, 45), value, dtype), "disk:3")
    assert (result.shape, result.dtype) == ((45, 45), dtype)
    assert (result == value).all()


def test_a_noisy_constant_is_level_up_to_the_border():
    assert np.abs(deblur(100 + noise((45, 45)), SHAKE) - 100).max() < 1


def test_units_and_mean_are_kept(photo):
    data = np.interp(photo, (photo.min(), photo.max()), (100, 4000))
    before, result = data.copy(), deblur(data, "gaussian:1")
    assert result.mean() == pytest.approx(data.mean(), rel=2e-3)
    np.testing.assert_allclose(deblur(data * 1e-20 + 1e-15, "gaussian:1"), result * 1e-20 + 1e-15, atol=2e-19)
    np.testing.assert_array_equal(data, before)


def test_overshoot_is_clipped_not_wrapped():
    edge = np.tile(np.repeat([0.0, 255.0], 20), (40, 1))
    result = deblur(np.rint(ndimage.gaussian_filter(edge, 1)).astype(np.uint8), "gaussian:1.3")
    assert result[:, :19].max() < 40
    assert result[:, 21:].min() > 215


def test_colour_keeps_each_channels_mean(scene):
    truth, colour = (np.dstack([0.9 * grey, 0.3 * grey + 100, 200 - 0.5 * grey]) for grey in scene)
    colour += noise(colour.shape)
    result = deblur(colour, SHAKE)
    np.testing.assert_allclose(result.mean(axis=(0, 1)), truth.mean(axis=(0, 1)), rtol=2e-3)
    assert psnr(0.9 * scene[0], result[..., 0]) > psnr(0.9 * scene[0], colour[..., 0]) + 8
    np.testing.assert_allclose(
        deblur(colour.transpose(2, 0, 1), SHAKE, channel_axis=0)[1], result[..., 1], atol=0.1
    )


def test_a_stack_of_beads_with_photon_noise():
    rng = np.random.default_rng(0)
    beads = 3e4 * ndimage.gaussian_filter(1.0 * (rng.random((20, 48, 48)) < 1e-3), 0.8) + 5
    stack = rng.poisson(ndimage.gaussian_filter(beads, (2, 1.2, 1.2))).astype(np.uint16)
    assert psnr(beads, deblur(stack, "gaussian:2,1.2,1.2", nonnegative=True)) > psnr(beads, stack) + 6


def test_points_of_light_converge_though_they_grow_much_brighter():
    stars = np.zeros((64, 64))
    stars[[20, 31, 45], [15, 40, 22]] = 1e4
    steps = []
    for seed in range(5):  # rounding alone moves one run's count between 30 and 55
        data = np.random.default_rng(seed).normal(ndimage.gaussian_filter(stars, 4), 0.1)
        result, report = deblur(data, "gaussian:4", nonnegative=True, full_output=True)
        assert report.converged and result.max() > 4 * data.max()
        steps.append(report.iterations)
    assert np.median(steps) < 50


def test_strength_orders_smoothness(photo):
    roughness = [np.abs(np.diff(deblur(photo, SHAKE, strength=s))).mean() for s in (0.2, 1, 5)]
    assert roughness == sorted(roughness, reverse=True)
    np.testing.assert_array_equal(deblur(photo, SHAKE, strength=0), photo)


def test_nonnegative_holds_exactly(scene):
    data = signal.convolve(np.maximum(scene[0] - 100.3, 0), SHAKE, "valid") + noise((122, 122))
    assert deblur(data, SHAKE).min() < 0
    assert deblur(data, SHAKE, nonnegative=True).min() == 0
    assert deblur(data.astype(np.float32), SHAKE, nonnegative=True).min() == 0


def as_jpeg(image):
    file = io.BytesIO()
    Image.fromarray(np.rint(image).clip(0, 255).astype(np.uint8)).save(file, "JPEG", quality=85)
    return np.asarray(Image.open(file), float)


@pytest.mark.parametrize(
    "spoil",
    [
        as_jpeg,
        lambda clean: clean + 7 * ndimage.gaussian_filter(noise(clean.shape), 0.7),
        lambda clean: np.random.default_rng(0).poisson(4 * clean.clip(0)) / 4,
    ],
)
def test_real_noise_gets_nearly_the_best_strength(scene, spoil):
    data = spoil(scene[1])
    scores = [psnr(scene[0], deblur(data, SHAKE, strength=s)) for s in (1, 0.25, 0.5, 2, 4)]
    assert scores[0] > max(scores) - 0.7


def test_missing_pixels_stay_and_do_not_spread(scene, photo):
    hole = noise(photo.shape, 1) > 2.3
    hole[50:60, 60:75] = True
    result = deblur(np.where(hole, np.nan, photo), SHAKE)
    np.testing.assert_array_equal(np.isnan(result), hole)
    assert psnr(scene[0][~hole], result[~hole]) > psnr(scene[0], deblur(photo, SHAKE)) - 1
    masked = deblur(np.where(hole, 1e6, photo), SHAKE, mask=hole)
    np.testing.assert_array_equal(masked, np.where(hole, 1e6, result))


def test_saturated_lights_do_not_ring(scene):
    lit = scene[0].copy()
    lit[20:110:22, 20:110:22] = lit[21:110:22, 20:110:22] = 1000
    data = (ndimage.convolve(lit, SHAKE) + noise(lit.shape)).clip(0, 255).round().astype(np.uint8)
    far = ~ndimage.binary_dilation(lit > 255, iterations=2)
    disguised = data + 0.3 * noise(data.shape)  # no pile at the top, so it is taken at face value
    assert (
        psnr(lit[far], deblur(data, SHAKE)[far])
        > psnr(lit[far], deblur(disguised, SHAKE)[far].clip(0, 255)) + 3
    )


def test_clipped_highlights_do_not_ring(scene):
    truth, exposed = (1.6 * scene[0]).clip(0, 255), 1.6 * scene[1] + noise(scene[1].shape)
    clipped = exposed.clip(0, 255)
    disguised = clipped + 0.01 * noise(clipped.shape, 1)  # no pile at the top, so it is taken at face value
    aware, naive = (psnr(truth, deblur(d, SHAKE).clip(0, 255)) for d in (clipped, disguised))
    assert aware > naive + 1.5


@pytest.mark.parametrize("value", [0, 255])
def test_bars_around_the_picture_are_left_alone(scene, photo, value):
    result = deblur(np.pad(photo, [(20, 12), (0, 9)], constant_values=value), SHAKE)
    assert (result[:20] == value).all()
    assert psnr(scene[0], result[20:-12, :-9]) > psnr(scene[0], deblur(photo, SHAKE)) - 0.7


def test_a_prepared_deblurrer_equals_deblur_in_threads_and_after_pickling(photo):
    frames = [photo, photo[::-1], 255 - photo]
    prepared = pickle.loads(pickle.dumps(Deblurrer(SHAKE, photo.shape, strength=2)))
    with ThreadPoolExecutor(3) as pool:
        for frame, result in zip(frames, pool.map(prepared, frames)):
            np.testing.assert_array_equal(result, deblur(frame, SHAKE, strength=2))
    with pytest.raises(ValueError, match="this deblurrer is for"):
        prepared(photo[1:])


def test_the_reported_beta_reproduces_the_result(photo):
    result, report = deblur(photo, SHAKE, method="irls", full_output=True)
    np.testing.assert_allclose(deblur(photo, SHAKE, beta=report.beta), result, atol=0.01)


def test_running_out_of_steps_warns_and_the_callback_sees_the_image(photo):
    states = []
    with pytest.warns(ConvergenceWarning, match="iteration limit"):
        result = deblur(photo, SHAKE, max_iter=2, callback=states.append)
    np.testing.assert_allclose(states[1].x, result, atol=1e-3)


def test_real_camera_shake(shared_data):
    folder = shared_data / "levin"
    sharp = ndimage.shift(
        np.asarray(Image.open(folder / "sharp/im1.png"), float), (-3.97, 5.16), mode="nearest"
    )
    result = deblur(
        np.asarray(Image.open(folder / "blurred/im1_kernel6_img.png")),
        np.load(folder / "kernels/kernel6.npy"),
    )
    assert psnr(sharp[6:-6, 6:-6], result[6:-6, 6:-6]) > 36


def test_beta_rises_with_the_given_sigma(cameraman):
    blurred = ndimage.gaussian_filter(cameraman, 1.6)[40:168, 60:188]
    blurred = blurred + 2 * np.random.default_rng(0).standard_normal(blurred.shape)
    betas = [deblur(blurred, "gaussian:1.6", sigma=s, full_output=True)[1].beta for s in (0.5, 0.7, 1, 2, 4)]
    assert np.diff(betas).min() > 0
    assert betas[0] > betas[3] / 40
