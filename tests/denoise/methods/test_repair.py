import numpy as np
import pytest
from scenes import scene
from scipy.ndimage import gaussian_filter

from denoise import denoise, estimate_noise
from denoise.noise import hot_pixels


def sensor(clean, share=2e-3):
    """Photon counts, the same with hot and dead pixels in every slice, and where those are."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(clean).astype("u2")
    draw = np.broadcast_to(rng.random(clean.shape[-2:]), clean.shape)
    return (
        counts,
        np.where(draw < share / 2, 0, np.where(draw < share, 9000, counts)).astype("u2"),
        draw < share,
    )


@pytest.mark.parametrize("shape", [(256, 256), (6, 128, 128)])
def test_hot_and_dead_pixels_are_repaired_and_counted(shape):
    clean = (
        600 + 4000 * gaussian_filter(np.random.default_rng(1).standard_normal(shape), 5, axes=(-2, -1)) ** 2
    )
    sound, faulty, faults = sensor(clean)
    result, report = denoise(faulty, full_output=True)
    assert report.hot_pixels == faults.sum() > 100
    assert (result - clean).std() < 1.03 * (denoise(sound) - clean).std()
    assert estimate_noise(faulty).sigma == pytest.approx(estimate_noise(sound).sigma, rel=0.03)


@pytest.mark.parametrize("method", ["learned", "diffusion", "irls"])
def test_the_flag_decides(cameraman, method):
    clean = gaussian_filter(cameraman, 1.5)[:128, :128] + 400
    _, faulty, faults = sensor(clean)
    kept, report = denoise(faulty, method=method, hot_pixels=False, full_output=True)
    assert not report.hot_pixels and np.abs(kept - clean)[faults].min() > 200
    assert np.abs(denoise(faulty, method=method, hot_pixels=True) - clean).max() < 70
    assert bool(denoise(faulty, method=method, full_output=True)[1].hot_pixels) == (method == "learned")


def test_a_bright_part_does_not_hide_those_in_the_dark():
    counts = np.random.default_rng(0).poisson(np.where(np.arange(256) < 190, 5, 2000), (256, 256))
    counts[10::24, 10:170:24] += 100
    assert denoise(counts, full_output=True)[1].hot_pixels == 77


@pytest.mark.parametrize("value", [1e6, 1e9, 1e12, 1e30])
def test_one_wild_pixel_does_not_hide_the_noise(cameraman, value):
    noisy = np.random.default_rng(0).normal(cameraman, 8).astype("f4")
    noisy[40, 40] = value
    assert (denoise(noisy) - cameraman).std() < 6


def test_those_that_are_kept_do_not_ring():
    sound, faulty, faults = sensor(np.full((128, 128), 500.0))
    result = denoise(faulty, hot_pixels=False)
    np.testing.assert_array_equal(result[faults], faulty[faults])
    assert np.abs(result - 500.0)[~faults].max() < 8 and not denoise(sound, full_output=True)[1].hot_pixels


def test_corners_pairs_and_single_colours():
    image = np.random.default_rng(0).normal(100, 2, (64, 64, 3))
    image[[0, 63, 0, 30, 31, 10, 10], [0, 63, 40, 30, 31, 50, 51], 1] = image[50, 9] = 255
    result, report = denoise(image, full_output=True)
    assert report.hot_pixels == 8 and np.abs(result - 100).max() < 3


@pytest.mark.parametrize("width", [0.55, 0.8, 1.5])
def test_stars_and_molecules_are_not_hot(width):
    rng, (y, x) = np.random.default_rng(0), np.indices((256, 256)) % 32 - 16
    dy, dx, peak = np.kron(rng.random((3, 8, 8)), np.ones((32, 32)))
    clean = 50 + 30 * 1000**peak * np.exp(-((y - dy) ** 2 + (x - dx) ** 2) / (2 * width**2))
    assert not denoise(rng.poisson(clean), full_output=True)[1].hot_pixels


@pytest.mark.filterwarnings("ignore:fine detail")
@pytest.mark.parametrize("name", ["text", "terminal", "line_art", "dither", "hatching", "pixel_art"])
def test_nor_are_the_dots_of_a_drawing(name):
    noisy = np.random.default_rng(0).normal(scene(name), 2)
    assert not denoise(noisy, full_output=True)[1].hot_pixels


@pytest.mark.parametrize("mean", [0.01, 0.1, 1])
def test_nor_are_single_photons(mean):
    counts = np.random.default_rng(0).poisson(mean, (256, 256)).astype(float)
    result, report = denoise(counts, full_output=True)
    assert not report.hot_pixels and result.mean() == pytest.approx(counts.mean(), rel=1e-4)


@pytest.mark.parametrize("shape", [(1, 150, 203), (2, 5, 61, 70)])
@pytest.mark.parametrize("variance_line", [None, (0.01, 0.0)])
def test_the_quick_screens_lose_no_hot_pixel(monkeypatch, shape, variance_line):
    rng = np.random.default_rng(0)
    image = rng.poisson(np.where(np.indices(shape)[-1] < 40, 0.05, 60)).astype("f4")
    image += rng.choice([0, 9, 90, -55], shape, p=[0.991, 0.003, 0.003, 0.003])
    threshold = hot_pixels.SpikeThreshold(np.full(shape[0], 6.0), np.full(shape[0], 0.5), variance_line)
    search = hot_pixels.HotPixelSearch(image, None, image.dtype)
    found = search.find(threshold)[0]

    def every_pixel(channel, first_row, height, _):
        strip = np.ones_like(image[channel, ..., first_row : first_row + height, :], bool)
        return hot_pixels._places_in_strip(strip, channel, first_row)

    monkeypatch.setattr(search, "_candidates", every_pixel)
    monkeypatch.setattr(search, "_steep_pixels", every_pixel)
    np.testing.assert_array_equal(found, search.find(threshold)[0])
    assert len(found[0]) > 20
