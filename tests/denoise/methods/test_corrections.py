"""Bias, flux and grain."""

import numpy as np
import pytest
from scipy import ndimage, stats
from skimage import data

from denoise import denoise
from denoise.noise.bias import rician_biases

pytestmark = pytest.mark.filterwarnings("ignore:fine detail")
CAMERA = data.camera()[40:296, 130:386].astype(float)
LEFT = np.indices((128, 256))[1] < 128


def has_note(words, *arguments, **options):
    return any(words in note for note in denoise(*arguments, full_output=True, **options)[1].notes)


@pytest.mark.parametrize("method", ["learned", "diffusion"])
@pytest.mark.parametrize("level", [0, 4, 12])
def test_clipping_lifts_no_shadow_and_dims_no_highlight(method, level):
    truth = np.where(LEFT, level, 255 - level)
    result = denoise(np.random.default_rng(0).normal(truth, 10).clip(0, 255).round(), method=method)
    assert result[:, :120].mean() == pytest.approx(level, abs=0.8) and result.min() >= 0
    assert result[:, 136:].mean() == pytest.approx(255 - level, abs=0.8)


def test_clipped_shadows_stay_neutral():
    truth = 60 * (data.astronaut()[:256, 100:356] / 255) ** 2
    noisy = np.random.default_rng(0).normal(truth, [12, 6, 10]).clip(0, 255).round().astype("u1")
    red, green, blue = (denoise(noisy) - truth)[truth.max(-1) < 3].mean(0)
    assert abs((red + blue) / 2 - green) < 0.8


@pytest.mark.parametrize("peak", [0.6, 4, 20])
def test_zeros_of_photon_counts_and_of_padding_are_not_clipping(peak):
    rng = np.random.default_rng(0)
    counts = rng.poisson(CAMERA * peak / 255)
    amplified = rng.gamma(4 * counts + 1e-300, 5).round()
    padded = np.pad(rng.normal(CAMERA + 60, peak), 21)
    behind_a_curve = (255 * (counts / peak) ** 0.45 + rng.normal(0, 2, counts.shape)).clip(0).round()
    for image in 7.5 * counts, amplified, padded, behind_a_curve:
        assert not has_note("clipped", image)


def test_the_rician_mean_is_scipys():
    [bias] = rician_biases(1, 1.0)
    np.testing.assert_allclose(bias.means[1:50], stats.rice.mean(bias.truths[1:50]), rtol=1e-6)


def phantom(slices):
    y, x = np.indices((slices, 96, 96))[1:]
    dim = np.hypot(y - 48, x - 40) < 16
    truth = np.where(dim, 20.0, 100.0 * (np.hypot(y - 48, x - 48) < 38))
    rng = np.random.default_rng(0)
    return np.hypot(rng.normal(truth, 20), rng.normal(0, 20, truth.shape)), truth


@pytest.mark.parametrize("options", [{}, {"sigma": 20}, {"method": "diffusion"}, {"sigma": np.full(96, 20)}])
def test_dim_tissue_comes_back_at_its_value(options):
    noisy, truth = phantom(12)
    result, report = denoise(noisy, rician=True, full_output=True, **options)
    core = ndimage.binary_erosion(truth == 20, iterations=3)
    assert result[core].mean() == pytest.approx(20, rel=0.12) and report.sigma == pytest.approx(20, rel=0.04)
    assert result[truth == 100].mean() == pytest.approx(100, rel=0.03) and result[:, :6].mean() < 5


def test_a_note_suggests_rician_only_for_a_magnitude():
    noisy, truth = phantom(12)
    assert has_note("rician", noisy) and not has_note("rician", noisy, rician=True)
    assert not has_note("rician", np.random.default_rng(0).poisson(3.65 + truth / 3).astype(float))


@pytest.mark.parametrize(("shift", "words"), [(-30, "never negative"), (1j, "complex")])
def test_rician_needs_a_magnitude(shift, words):
    with pytest.raises(ValueError, match=words):
        denoise(phantom(1)[0] + shift, rician=True)


def spots(photons):
    points = np.zeros((256, 256))
    points[16::32, 16::32] = photons
    noisy = np.random.default_rng(0).poisson(ndimage.gaussian_filter(points, 1.3) + 20).astype("f4")
    return noisy, ndimage.binary_dilation(points >= max(photons, 1), iterations=5)


@pytest.mark.parametrize("method", ["learned", "diffusion"])
def test_faint_spots_keep_their_flux_on_request(method):
    noisy, apertures = spots(90)
    noisy[::9, 3::32] = np.nan
    result = denoise(noisy, method=method, keep_flux=True)
    assert (result - 20)[apertures].sum() == pytest.approx((noisy - 20)[apertures].sum(), rel=0.2)
    assert np.nanmean(result) == pytest.approx(np.nanmean(noisy), rel=1e-4) and np.nanstd(result) < 1.4


def test_faint_spots_are_not_lost_in_silence():
    assert has_note("keep_flux", spots(90)[0]) and not has_note("keep_flux", spots(0)[0])


def test_stars_keep_their_flux_unless_told_not_to():
    noisy, apertures = spots(300)
    auto, kept, smoothed = (denoise(noisy, keep_flux=way) for way in (None, True, False))
    assert np.array_equal(auto, kept) and smoothed[~apertures].std() < 0.6 * auto[~apertures].std()


def test_grain_is_brightness_noise_alone():
    noisy = np.random.default_rng(0).normal(data.astronaut()[:128, 150:278], 10)
    plain = denoise(noisy)
    given_back = denoise(noisy, grain=0.4) - plain
    assert np.ptp(given_back, axis=-1).max() < 1e-9
    np.testing.assert_allclose(given_back[..., 0], 0.4 * (noisy - plain).mean(axis=-1), atol=1e-9)


def test_all_the_grain_is_the_grey_input_without_its_hot_pixels():
    noisy = np.random.default_rng(0).normal(CAMERA[:96, :96], 5)
    noisy[20, 20] += 500
    difference = denoise(noisy, grain=1) - noisy
    assert difference[20, 20] < -450 and np.count_nonzero(np.abs(difference) > 1e-9) == 1


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"grain": 1.5}, ValueError),
        ({"grain": -1}, ValueError),
        ({"stripes": "rows"}, TypeError),
        ({"rician": None}, TypeError),
    ],
)
def test_a_bad_option_is_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        denoise(CAMERA, **options)


@pytest.mark.parametrize("photons", [0.5, 0.8])
def test_a_photomultipliers_faint_light_is_not_taken_for_clipped_noise(photons):
    rng = np.random.default_rng(0)
    image = rng.gamma(2 * rng.poisson(photons, (128, 128)), 15).round()
    assert denoise(image).mean() == pytest.approx(image.mean(), rel=0.02)


@pytest.mark.parametrize(("gamma", "peak"), [(1, 10), (2, 20), (3, 40)])
def test_photon_counts_of_a_textured_scene_are_not_clipped_noise(gamma, peak):
    for scene in data.grass(), data.gravel():
        counts = np.random.default_rng(0).poisson(peak * (scene[:256, :256] / 255) ** gamma).astype("f4")
        assert not any("clipped" in note for note in denoise(counts, full_output=True)[1].notes)
