"""`Downsample`, `Radon` and `Fourier` against their peers, complex operators, and the measured response."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from skimage import transform

from inverse.operators import Blur, Downsample, Fourier, Mask, Radon, adjoint_test, as_operator
from inverse.operators.response import Response

ANGLES = [0, 13, 45, 90, 133, 180, 270, 301.5]


def random(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


@pytest.mark.filterwarnings("ignore:Radon transform")
@pytest.mark.parametrize("circle", [True, False])
@pytest.mark.parametrize("shape", [(16, 16), (17, 17), (14, 19), (21, 12), (2, 5)])
def test_radon_is_scikit_images_and_has_its_adjoint(shape, circle):
    radon, x = Radon(shape, ANGLES, circle=circle), random(*shape)
    np.testing.assert_allclose(radon @ x, transform.radon(x, ANGLES, circle=circle), atol=1e-12)
    assert adjoint_test(radon) < 1e-13


def test_radon_projects_each_slice_of_a_volume():
    radon, x = Radon((3, 10, 12), ANGLES, circle=False), random(3, 10, 12)
    np.testing.assert_array_equal((radon @ x)[1], Radon((10, 12), ANGLES, circle=False) @ x[1])
    assert adjoint_test(radon) < 1e-13


def test_radon_gives_the_same_bits_on_any_number_of_threads(monkeypatch):
    radon, x, results = Radon((300, 300), np.arange(0, 180, 6)), random(300, 300).astype("f4"), []
    for threads in "1", "3":
        monkeypatch.setenv("DENOISE_THREADS", threads)
        results.append(radon.T @ (radon @ x))
    assert results[0].dtype == np.float32 and np.array_equal(*results)


@pytest.mark.parametrize(
    ("shape", "factor", "blocks"),
    [((12, 18), 3, (3, 3)), ((8, 6, 3), 2, (2, 2, 1)), ((4, 6, 8), (1, 2, 4), (1, 2, 4))],
)
def test_downsample_averages_blocks(shape, factor, blocks):
    operator, x = Downsample(shape, factor), random(*shape)
    np.testing.assert_allclose(operator @ x, transform.downscale_local_mean(x, blocks))
    assert adjoint_test(operator) < 1e-13


def test_downsample_averages_what_there_is_of_a_last_block():
    np.testing.assert_allclose(Downsample(5, 3) @ [1, 2, 3, 4, 6], [2, 5])


@pytest.mark.parametrize("psf", [random(3, 4), np.outer(random(5), random(4, seed=1))])
@pytest.mark.parametrize("shape", [(13, 18), (13, 18, 3)])
def test_downsample_with_a_psf_blurs_and_decimates(psf, shape):
    operator, x = Downsample(shape, 3, psf), random(*shape)
    blurred = ndimage.convolve(x, psf.reshape(psf.shape + (1,) * (x.ndim - 2)), mode="reflect")
    np.testing.assert_allclose(operator @ x, blurred[::3, ::3])
    assert adjoint_test(operator) < 1e-13
    assert (operator.T @ (operator @ x.astype("f4"))).dtype == np.float32


@pytest.mark.parametrize("shape", [(9,), (8, 11), (4, 5, 6)])
def test_fourier_is_numpys_and_has_its_adjoint(shape):
    mask, x = random(*shape) < 0.5, random(*shape, seed=1) + 1j * random(*shape, seed=2)
    before = x.copy()
    np.testing.assert_allclose(Fourier(mask) @ x, mask * np.fft.fftn(x, norm="ortho"), atol=1e-13)
    centred = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x), norm="ortho"))
    np.testing.assert_allclose(Fourier(mask, centred=True) @ x, mask * centred, atol=1e-13)
    assert max(adjoint_test(Fourier(mask, centred=flag)) for flag in (False, True)) < 1e-13
    np.testing.assert_array_equal(x, before)


def test_real_and_complex_operators_compose():
    phase, blur = np.exp(1j * random(6, 7)), Blur(random(2, 3), (6, 7), "reflect")
    coil = as_operator(sparse.diags(phase.ravel()), (6, 7), allow_complex=True)
    product = Mask(keep := random(6, 7) < 0.7) @ Fourier(np.ones((6, 7))) @ coil @ blur
    x = random(6, 7) + 1j
    expected = keep * np.fft.fft2(phase * ndimage.convolve(x, blur.psf), norm="ortho")
    np.testing.assert_allclose(product @ x, expected, atol=1e-13)
    np.testing.assert_allclose(product.to_scipy() @ x.ravel(), expected.ravel(), atol=1e-13)
    assert adjoint_test(product) < 1e-13


def test_a_transpose_without_the_conjugate_is_caught():
    class Unconjugated(Fourier):
        adjoint = Fourier.forward

    with pytest.raises(ValueError, match="adjoint is wrong"):
        adjoint_test(Unconjugated(np.ones(16)))


def test_the_measured_response_of_a_convolution_is_its_own():
    blur = Blur(np.outer([1, 6, 1], [1, 4, 1]) / 48, (64, 64), "periodic")
    probe = np.random.default_rng(0).standard_normal((64, 64), np.float32)
    ratio = Response.measured(probe[None], blur.gram(probe)[None]).power / blur.squared_response((64, 64))
    assert 0.7 < ratio.min() < ratio.max() < 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Radon((8,), [0]), "image or of a stack"),
        (lambda: Radon((8, 8), [0, np.nan]), "finite"),
        (lambda: Radon((8, 8), 40), "list"),
        (lambda: Radon((8, 8), []), "empty"),
        (lambda: Downsample((8, 8), 1.5), "factor must be positive whole"),
        (lambda: Downsample((8, 8), (2, 2, 2)), "one for each axis"),
        (lambda: Downsample((8, 8), 2, np.ones(3)), "psf has 1 axes"),
        (lambda: Fourier([0.5, 1]), "mask must hold"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("factor", [3, np.float64(-0.5), 1 + 2j])
def test_an_operator_can_be_multiplied_by_a_number(factor):
    operator, x = Downsample((6, 9), 3), random(6, 9).astype(np.float32)
    for multiple in factor * operator, operator * factor, operator / (1 / factor):
        np.testing.assert_allclose(multiple @ x, factor * (operator @ x), rtol=1e-6)
        assert (multiple @ x).real.dtype == np.float32
        assert adjoint_test(multiple) < 1e-12
