import tracemalloc

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator
from skimage import data, restoration, transform

from denoise import restore
from inverse import tikhonov
from inverse.operators import Blur, Downsample, Fourier, Identity, Mask, Operator, Radon

pytestmark = pytest.mark.filterwarnings("error")
SHAPE = (64, 64)
GREY, COLOUR = data.camera()[110:174, 250:314] * 1.0, data.astronaut()[80:144, 180:244] * 1.0
KEEP = np.random.default_rng(0).random(SHAPE) < 0.3
LINES = np.repeat(((np.abs(np.fft.fftfreq(64)) < 0.07) | KEEP[0])[:, None], 64, axis=1)
OPERATORS = {
    "mask": Mask(KEEP),
    "downsample": Downsample(SHAPE, 2, np.outer([1, 2, 1], [1, 2, 1]) / 16),
    "radon": Radon(SHAPE, np.arange(14) * 180 / 14, circle=False),
    "fourier": Fourier(LINES),
    "blur": Blur(np.eye(5) / 5, SHAPE, "reflect"),
}


def psnr(truth, result):
    return 10 * np.log10(255**2 / (np.mean(np.abs(result - truth) ** 2) + 1e-12))


def noisy(exact, sigma):
    real, imaginary = np.random.default_rng(1).normal(0, sigma, (2, *exact.shape))
    return exact + real + (1j * imaginary if np.iscomplexobj(exact) else 0)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("level", [2, 20])
def test_it_beats_tikhonov_with_or_without_sigma(name, level):
    operator, sigma = OPERATORS[name], level * (6 if name == "radon" else 1)
    measured = noisy(operator @ GREY, sigma)
    given, (found, report) = (
        restore(measured, operator, sigma=sigma),
        restore(measured, operator, full_output=True),
    )
    plain = tikhonov(measured, operator=operator, sigma=sigma, tol=1e-2).x
    assert given.dtype == found.dtype == np.float64
    assert psnr(GREY, given) > psnr(GREY, plain)
    assert psnr(GREY, found) > psnr(GREY, given) - 1.5  # This crop has hardly a flat place.
    assert level < 20 or report.sigma == pytest.approx(sigma, rel=0.4)


def test_the_measured_noise_does_not_dwindle_as_a_fourfold_enlargement_takes_it_up():
    bell = np.exp(-(np.arange(-5, 6) ** 2) / 6.5)
    truth, operator = (
        data.camera()[100:228, 200:328] * 1.0,
        Downsample((128, 128), 4, np.outer(bell, bell) / bell.sum() ** 2),
    )
    report = restore(noisy(operator @ truth, 20), operator, full_output=True)[1]
    assert report.sigma == pytest.approx(20, rel=0.25)


def test_it_fills_in_better_than_the_biharmonic_and_keeps_exact_data():
    result = restore(np.where(KEEP, GREY, 1e30), Mask(KEEP), sigma=0)
    assert psnr(GREY, result) > psnr(GREY, restoration.inpaint_biharmonic(GREY * KEEP, ~KEEP)) + 1
    np.testing.assert_allclose(result[KEEP], GREY[KEEP], atol=1e-3)


def test_a_wide_hole_takes_the_level_around_it():
    truth, keep = np.tile(np.linspace(0, 200, 160), (64, 1)), np.ones((64, 160), bool)
    keep[8:56, 100:150] = False
    assert np.abs(restore(truth, Mask(keep)) - truth).max() < 10


@pytest.mark.parametrize("name", ["mask", "radon"])
@pytest.mark.parametrize(("gain", "unit", "offset"), [(1e-4, 1, 0), (1e25, 1e-40, 0), (1, 1, 1e7)])
def test_units_do_not_matter(name, gain, unit, offset):
    matrix = OPERATORS[name].to_scipy()
    measured, options = noisy(matrix @ GREY.ravel(), 3), {"shape": SHAPE, "max_iter": 5}
    plain = restore(measured, matrix, sigma=3, **options)
    moved = gain * unit * (measured + matrix @ np.full(GREY.size, offset))
    result = restore(moved, np.float64(gain) * matrix, sigma=3 * gain * unit, **options) / unit - offset
    assert psnr(plain, result) > 50


def test_every_form_of_an_operator_or_of_missing_data_gives_the_same():
    pylops = pytest.importorskip("pylops")
    matrix, options = sparse.identity(GREY.size, format="csr")[KEEP.ravel()], {"sigma": 1, "max_iter": 4}
    expected = restore(GREY, Mask(KEEP), **options)
    for values, operator, shape in [
        (GREY[KEEP], matrix, SHAPE),
        (GREY[KEEP], pylops.Restriction(GREY.size, np.flatnonzero(KEEP)), SHAPE),
        (GREY, pylops.Diagonal(KEEP * 1.0), None),
        (np.where(KEEP, GREY, np.nan), Identity(SHAPE), None),
        (np.ma.masked_array(GREY, ~KEEP), Identity(SHAPE), None),
    ]:
        assert psnr(expected, restore(values, operator, shape=shape, **options)) > 50


def test_colours_help_each_other_in_a_mosaic():
    rows, columns, colours = np.indices(COLOUR.shape)
    keep = rows % 2 + columns % 2 == colours
    apart = np.dstack([restore(COLOUR[..., c], Mask(keep[..., c]), max_iter=8) for c in range(3)])
    assert psnr(COLOUR, restore(COLOUR * keep, Mask(keep))) > psnr(COLOUR, apart) + 3


def test_a_grey_operator_is_applied_to_each_channel():
    small, grey = Downsample(COLOUR.shape, 2) @ COLOUR, Downsample(SHAPE, 2)
    expected = restore(small, Downsample(COLOUR.shape, 2), sigma=1, max_iter=3)
    for result in (
        restore(small, grey, sigma=1, max_iter=3),
        restore(small.reshape(-1, 3), grey.to_scipy(), shape=COLOUR.shape, sigma=1, max_iter=3),
        restore(small.transpose(2, 0, 1), grey, channel_axis=0, sigma=1, max_iter=3).transpose(1, 2, 0),
    ):
        assert psnr(expected, result) > 60


def test_the_slices_of_a_volume_help_each_other():
    truth = 200.0 * (ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 32, 32)), 3) > 0)
    keep = np.random.default_rng(1).random(truth.shape) < 0.15
    result = restore(truth, Mask(keep), max_iter=10)
    assert psnr(truth[9], result[9]) > psnr(truth[9], restore(truth[9], Mask(keep[9]), max_iter=10)) + 1


@pytest.mark.parametrize("phase", [np.pi / 2, 0.2 * np.linspace(-1, 1, 64), 9 * np.linspace(-1, 1, 64) ** 2])
def test_an_image_with_a_phase_comes_out_complex(phase):
    truth, fourier = GREY * np.exp(1j * phase), OPERATORS["fourier"]
    measured = noisy(fourier @ truth, 2).astype(np.complex64)
    result = restore(measured, fourier, sigma=2, max_iter=12)
    assert result.dtype == np.complex64
    assert psnr(truth, result) > psnr(truth, fourier.T @ measured) + 2


def test_dtype_decides_between_real_and_complex():
    measured = (fourier := OPERATORS["fourier"]) @ GREY
    for dtype in np.float32, complex:
        assert restore(measured, fourier, dtype=dtype, max_iter=1).dtype == dtype
    assert restore(GREY * 1j, Mask(KEEP), max_iter=1).dtype == complex


def test_an_operator_need_not_say_that_it_is_complex():
    class Silent(Fourier):
        is_complex = False

    measured = Fourier(LINES) @ GREY
    np.testing.assert_array_equal(*(restore(measured, kind(LINES), max_iter=2) for kind in (Silent, Fourier)))


def test_a_bound_helps_with_a_limited_angle():
    truth, angles = 255 * transform.resize(data.shepp_logan_phantom(), SHAPE), np.arange(0, 120, 6)
    sinogram = noisy(transform.radon(truth, angles), 3)
    free, bounded = (
        restore(sinogram, Radon(SHAPE, angles), sigma=3, nonnegative=flag) for flag in (False, True)
    )
    assert bounded.min() == 0 and psnr(truth, bounded) > psnr(truth, free) > 18


@pytest.mark.parametrize("is_precise", [KEEP, np.arange(64) < 32])
def test_an_array_of_sigma_discounts_the_noisy_data(is_precise):
    sigma = np.where(is_precise, 2.0, 60.0) * np.ones(SHAPE)
    measured = np.random.default_rng(0).normal(GREY, sigma)
    weighted, plain = (
        restore(measured, Identity(SHAPE), sigma=s, max_iter=10) for s in (sigma, sigma.mean())
    )
    assert psnr(GREY, weighted) > psnr(GREY, plain) + 1


def test_strength_smooths():
    results = [restore(noisy(GREY, 10), Mask(KEEP), sigma=10, strength=s, max_iter=6) for s in (0.3, 1, 5)]
    roughness = [np.abs(np.diff(result)).mean() for result in results]
    assert roughness == sorted(roughness, reverse=True)


def test_any_denoiser_can_be_the_prior_even_of_a_signal():
    truth, seen = 1000 + np.repeat([0.0, 5, 2, 7], 50), []

    def prior(image, sigma):
        seen.append((image.shape, image.mean(), sigma))
        return restoration.denoise_tv_chambolle(image, sigma)

    result = restore(noisy(truth, 0.2), Mask(np.arange(200) % 2), sigma=0.2, prior=prior)
    assert np.median(np.abs(result - truth)) < 0.1
    assert len(seen) == 22 and seen[-1][:2] == ((200,), pytest.approx(1003.5, abs=0.2))
    assert 0.2 < seen[-1][2] < seen[0][2] < 3


def test_x0_is_the_start_and_a_callback_can_stop_the_run():
    def stop(state):
        seen.append(state.x.copy())
        raise StopIteration

    seen, start = [], np.full(SHAPE, 7.0)
    result, report = restore(
        GREY, Mask(KEEP), x0=start, prior=lambda x, s: x, callback=stop, full_output=True
    )
    assert (report.iterations, report.converged, report.reason) == (1, False, "stopped by callback")
    np.testing.assert_allclose(result[~KEEP], 7, atol=1e-3)
    np.testing.assert_array_equal(seen, [result])
    assert (start == 7).all()


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("value", [0, 37])
def test_a_constant_comes_back(name, value):
    result = restore(OPERATORS[name] @ np.full(SHAPE, value), OPERATORS[name], max_iter=3)
    np.testing.assert_allclose(result, value, atol=1e-3)


def test_it_warns_of_data_that_do_not_fit_and_of_an_unseen_mean():
    radon = Radon(SHAPE, np.arange(0, 180, 3), circle=False)
    with pytest.warns(UserWarning, match="no image fits"):
        restore((radon @ GREY)[:, np.random.default_rng(0).permutation(60)], radon, sigma=5, max_iter=6)
    with pytest.warns(UserWarning, match="mean"):
        restore(Fourier(~LINES) @ GREY, Fourier(~LINES), max_iter=1)


def test_it_holds_at_most_twelve_copies():
    image = data.camera().astype(np.float32)
    mask = Mask(np.random.default_rng(0).random(image.shape) < 0.3)
    restore(image, mask, max_iter=1)
    tracemalloc.start()
    restore(image, mask, max_iter=6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * image.nbytes


class Shift(Operator):
    input_shape = output_shape = SHAPE

    def forward(self, x):
        return np.roll(x, 1)

    adjoint = forward


@pytest.mark.parametrize(
    ("operator", "options", "message"),
    [
        (Shift(), {}, "adjoint is wrong"),
        (LinearOperator((4096, 4096), lambda x: x, lambda y: 1.05 * y), {}, "adjoint is wrong"),
        (LinearOperator((4096, 4096), lambda x: x), {}, "no adjoint"),
        (Mask(np.zeros(SHAPE)), {}, "sees nothing"),
        (np.nan * sparse.identity(4096), {}, "NaN"),
        (Mask(KEEP[1:]), {}, "gives shape"),
        (Radon(SHAPE, np.arange(64), circle=False), {}, "same circle="),
        (sparse.eye(4096, 900), {}, "give its shape="),
        (sparse.eye(4096, 900), {"shape": (30, 31)}, "does not fit"),
        (Mask(KEEP), {"shape": (32, 128)}, "shape is"),
        ("mask", {}, "must be an Operator"),
        (Mask(KEEP), {"sigma": -1}, "sigma must"),
        (Mask(KEEP), {"sigma": np.ones(3)}, "sigma has the shape"),
        (Mask(KEEP), {"sigma": np.full(SHAPE, np.inf)}, "no usable value"),
        (Mask(KEEP), {"x0": np.ones(3)}, "x0 must"),
        (Mask(KEEP), {"dtype": "uint8"}, "dtype must"),
        (Mask(KEEP), {"dtype": complex, "nonnegative": True}, "cannot be nonnegative"),
        (Mask(KEEP), {"prior": "bm3d"}, "prior must"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_step(operator, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        restore(GREY, operator, callback=lambda _: pytest.fail("a step was taken"), **options)


@pytest.mark.parametrize("sigma", [None, 2])
def test_broad_levels_come_back_from_an_operator_that_sees_mostly_slopes(sigma):
    slope, eye = sparse.csr_array(np.diff(np.eye(64), axis=0)), sparse.eye(64)
    matrix = sparse.vstack([sparse.kron(slope, eye), sparse.kron(eye, slope), 0.1 * sparse.eye(64 * 64)])
    measured = noisy(matrix @ GREY.ravel(), 2)
    plain = tikhonov(measured, operator=matrix, shape=SHAPE, penalty="ls", beta=1e-6).x
    assert psnr(GREY, restore(measured, matrix, shape=SHAPE, sigma=sigma)) > psnr(GREY, plain) - 3


def test_an_operator_that_cannot_fit_the_data_gets_a_warning_without_sigma():
    angles = np.arange(14) * 180 / 14
    with pytest.warns(UserWarning, match="no image fits"):
        restore(noisy(OPERATORS["radon"] @ GREY, 2), Radon(SHAPE, np.radians(angles), circle=False))
