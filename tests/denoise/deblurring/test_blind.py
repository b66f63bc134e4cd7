import numpy as np
import pytest
import xarray
from blurs import printed_page, shake
from scipy import ndimage, signal
from skimage import data

from denoise import Deblurrer, deblur, estimate_psf
from denoise.deblurring.blind.canvas import Canvas, adjoint_differences, forward_differences
from denoise.deblurring.blind.evidence import negative_log_evidence
from denoise.deblurring.blind.judge import Judge


def likeness(a, b):
    """Their correlation at the best shift; 1 for equal kernels."""
    a, b = (ndimage.gaussian_filter(np.pad(k, 3), 0.7) for k in (a, b))
    return signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b)


def photograph(psf, scene=None):
    scene = data.astronaut()[20:300, 80:360] if scene is None else scene
    blurred = signal.fftconvolve(scene, psf[..., None], "valid", (0, 1))
    return np.random.default_rng(0).normal(blurred, 1.5)


def test_adjoint_differences_is_the_adjoint_of_forward_differences():
    x, *field = np.random.default_rng(0).normal(size=(3, 7, 9))
    assert np.vdot(forward_differences(x), field) == pytest.approx(
        np.vdot(x, adjoint_differences(np.array(field)))
    )


@pytest.mark.parametrize("psf", [shake(11, 1), shake(19, 2), Deblurrer("disk:4", (99, 99)).psf])
def test_it_finds_shake_and_defocus_of_any_size(psf):
    found = estimate_psf(photograph(psf))
    assert likeness(found, psf) > 0.9 > likeness(np.ones((1, 1)), psf) + 0.2
    assert found.sum() == pytest.approx(1) and found.min() >= 0
    assert np.allclose(ndimage.center_of_mass(found), np.array(found.shape) // 2, atol=0.6)


@pytest.mark.parametrize("name", ["camera", "coins"])
def test_the_true_kernel_is_likelier_than_none_or_a_turned_or_wider_one(name):
    psf = np.pad(shake(13, 4), 3)
    picture = photograph(psf, getattr(data, name)()[60:300, 100:340, None])[..., 0].astype("f4")
    dot = np.pad([[1.0]], len(psf) // 2)
    kernels = psf, dot, psf.T, psf[::-1, ::-1], ndimage.gaussian_filter(psf, 1.5)
    known = np.ones(picture.shape, bool)
    assert (
        np.argmin([negative_log_evidence(Canvas(picture, known, kernel), kernel, 1.5) for kernel in kernels])
        == 0
    )


def test_a_hairline_along_a_side_does_not_ring():
    plain = photograph(psf := shake(15, 3), data.astronaut()[:140, 300:440])
    lined = plain.copy()
    lined[0], lined[:, -2:] = 0.2 * plain[0], 0.2 * plain[:, -2:]  # not plain, as a bar would be
    difference = deblur(lined, psf) - deblur(plain, psf)
    assert np.sqrt(np.mean(difference[4:, :-4] ** 2)) < 2


def test_units_masks_and_clipped_lights_do_not_mislead_it():
    image = (1.3 * photograph(psf := shake(15, 3))).clip(0, 255) * 1e-6 + 5
    image[100:110, 50:90] = np.nan
    assert likeness(estimate_psf(image), psf) > 0.85


def test_deblur_uses_and_reports_the_estimate():
    image = photograph(psf := shake(15, 3))
    result, report = deblur(image, full_output=True)
    assert np.allclose(report.psf, estimate_psf(image), atol=1e-4)
    truth = data.astronaut()[50:270, 110:330, 1].astype(float)

    def error(picture):
        windows = np.lib.stride_tricks.sliding_window_view(picture[..., 1], truth.shape)
        first = 30 - len(psf) // 2 - 2
        return np.sqrt(((windows[first : first + 5, first : first + 5] - truth) ** 2).mean(axis=(2, 3))).min()

    assert error(result) < 0.55 * error(image)


@pytest.mark.parametrize("name", ["camera", "astronaut", "coffee", "text"])
def test_a_sharp_picture_is_left_as_it_is(name):
    picture = getattr(data, name)()
    result, report = deblur(picture, full_output=True)
    assert np.array_equal(result, picture) and "no blur" in report.notes[0] and report.psf.shape == (1, 1)


@pytest.mark.parametrize(
    ("image", "said"),
    [
        (np.full((99, 99), 7), "blank"),
        (np.random.default_rng(0).normal(size=(99, 99)), "blank"),
        (np.eye(30), "too small"),
        (np.arange(999), "a signal"),
        (np.ones((60, 60, 60)), "a volume"),
    ],
)
@pytest.mark.parametrize("function", [deblur, estimate_psf])
def test_what_cannot_be_estimated_asks_for_a_psf(image, said, function):
    with pytest.raises(ValueError, match=f"{said}.*give a psf"):
        function(image)


@pytest.mark.filterwarnings("error", "ignore:'.*' deprecated - use")  # from pyparsing, under old Matplotlib
def test_shaken_print_does_not_pass_for_sharp_and_sharp_print_does():
    psf = shake(23, 1055)  # The first search ends in a dot, and the second finds the path.
    picture = photograph(psf, printed_page(320, 1055)[..., None])[..., 0]
    assert likeness(estimate_psf(picture), psf) > 0.9 > likeness(np.ones((1, 1)), psf)
    assert estimate_psf(printed_page(320, 1055)).shape == (1, 1)


def test_a_failed_estimate_warns_and_leaves_the_picture_as_it_is():
    """Regular bricks pass for a part of the blur."""
    picture = photograph(psf := shake(23, 1036), data.brick()[:200, :200, None])[..., 0]
    with pytest.warns(UserWarning, match="no estimate of the blur holds up"):
        result, report = deblur(picture, full_output=True)
    assert np.array_equal(result, picture)
    assert report.psf.size > 1 and likeness(report.psf, psf) < 0.8


def test_the_judge_prefers_the_true_kernel_and_heeds_the_witnesses():
    psf = shake(13, 4)
    picture = photograph(psf, data.camera()[60:260, 140:340, None])[..., 0].astype("f4")
    known, wrong = np.ones(picture.shape, bool), [psf.T, psf[::-1, ::-1], ndimage.gaussian_filter(psf, 2)]
    agreed, disputed = (Judge(picture, known, 1.5, len(psf), witnesses) for witnesses in ([psf] * 3, wrong))
    assert agreed.signs(psf).score > 2 > 0 > max(agreed.signs(kernel).score for kernel in wrong)
    assert disputed.signs(psf).support < 3 < agreed.signs(psf).support


def test_a_blank_frame_does_not_stop_a_stack():
    frame = photograph(shake(9, 1), data.astronaut()[30:170, 150:290])[..., 1]
    stack = np.stack([np.zeros_like(frame), frame])
    with pytest.warns(UserWarning, match="blank frame"):
        result = deblur(stack, axes="TYX")
    assert not result[0].any() and np.abs(np.diff(result[1])).max() > 1.5 * np.abs(np.diff(frame)).max()


def test_an_estimate_ignores_declared_and_wild_fill_values():
    frame = photograph(shake(9, 1), data.astronaut()[30:170, 150:290])[..., 1]
    gap = np.zeros(frame.shape, bool)
    gap[20:30, 40:70] = True
    expected = estimate_psf(frame, mask=gap)
    labelled = xarray.DataArray(np.where(gap, -999, frame), dims=("y", "x"), attrs={"_FillValue": -999})
    for image in labelled, np.where(gap, 1e30, frame), np.where(gap, -9999, frame):
        np.testing.assert_allclose(estimate_psf(image), expected, atol=1e-6)
