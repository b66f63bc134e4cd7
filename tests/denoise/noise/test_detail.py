"""Detail is not noise: no picture comes out worse than it went in, and real noise is still found."""

import numpy as np
import pytest
from scenes import SCENES, scene
from scipy.ndimage import gaussian_filter, uniform_filter

from denoise import denoise, estimate_noise

pytestmark = pytest.mark.filterwarnings("ignore:fine detail")


def gain(truth, before, after):
    return 10 * np.log10(np.mean((before - truth) ** 2) / np.mean((after - truth) ** 2))


def white(shape):
    return np.random.default_rng(1).standard_normal(shape).astype("f4")


@pytest.mark.parametrize("name", SCENES)
def test_no_scene_comes_out_worse(name):
    clean = scene(name, 224, seed=3)
    for sigma in 2, 5, 15, 50:
        noisy = clean + sigma * white(clean.shape)
        assert gain(clean, noisy, denoise(noisy)) >= 0, sigma


@pytest.mark.parametrize("method", ["learned", "diffusion"])
@pytest.mark.parametrize(
    "name",
    ["tiny_text", "terminal", "screenshot", "scan", "line_art", "halftone", "dither", "fabric", "stripes"],
)
def test_a_clean_one_is_left_alone(name, method):
    clean = scene(name).round().clip(0, 255).astype("u1")
    assert np.std(denoise(clean, method=method) - 1.0 * clean) < 0.6


@pytest.mark.parametrize(
    "name", ["tiny_text", "hatching", "qr_code", "lattice", "fingerprint", "crowded_spots"]
)
def test_the_noise_under_the_detail_is_found_and_the_doubt_is_told(name):
    noisy = scene(name) + 3 * white((256, 256))
    with pytest.warns(UserWarning, match="could not be told from noise"):
        report = denoise(noisy, full_output=True)[1]
    assert (
        report.sigma == pytest.approx(3, rel=0.25) and report.noise.doubtful and "sigma" in report.notes[-1]
    )
    assert not denoise(noisy, sigma=3, full_output=True)[1].notes


def test_a_lattice_in_a_volume():
    clean = np.array([np.roll(scene("lattice", 72), z, 0) for z in range(20)])
    assert estimate_noise(clean + 4 * white(clean.shape)).sigma == pytest.approx(4, rel=0.15)


def test_a_scan_whose_paper_is_clipped():
    clean = scene("scan") + 45
    noisy = (clean + 4 * white(clean.shape)).round().clip(0, 255)
    assert gain(clean.clip(0, 255), noisy, denoise(noisy)) >= 0


def test_texture_on_a_white_floor_is_not_noise():
    for width in 2, 4:
        texture = gaussian_filter(white((256, 256)).T, width)
        noise = estimate_noise(30 * texture / texture.std() + 3 * white((256, 256)))
        assert noise.is_white and noise.sigma == pytest.approx(3, rel=0.12)


NOISES = {
    "sparse photons": lambda x, rng: 1000.0 * rng.poisson(x / 1000),
    "multiplied photons": lambda x, rng: (
        rng.gamma(rng.poisson(x / 200) + 1e-9, 200) + rng.normal(0, 8, x.shape)
    ),
    "uniform": lambda x, rng: x + rng.uniform(-90, 90, x.shape),
    "clipped at both ends": lambda x, rng: rng.normal(x, 90).clip(0, 255),
    "speckle": lambda x, rng: x * rng.exponential(size=x.shape),
    "correlated": lambda x, rng: x + gaussian_filter(rng.normal(0, 90, x.shape), 1),
}


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("blank", [False, True])
def test_strong_noise_is_not_taken_for_detail(cameraman, kind, blank):
    clean = np.full_like(cameraman, 120) if blank else cameraman
    noisy = NOISES[kind](clean, np.random.default_rng(0))
    noise = estimate_noise(noisy)
    assert not noise.doubtful and noise.sigma == pytest.approx(np.std(noisy - clean), rel=0.2)


def test_sigma_overrides_the_doubt():
    """Crowded spots look like correlated speckle, which the user may know them to be."""
    spots = scene("crowded_spots")
    noisy = spots + 2 * white(spots.shape)
    assert estimate_noise(noisy).doubtful
    assert denoise(noisy, sigma=spots.std()).std() < 0.3 * spots.std()


def correlated_speckle(looks=1):
    fields = gaussian_filter(white((2 * looks, 256, 256)), 0.8, axes=(1, 2))
    return (fields**2).mean(axis=0) / fields.var()


def test_correlated_speckle_on_an_even_field_with_sigma():
    assert denoise(correlated_speckle(), sigma=1).std() < 0.3


@pytest.mark.xfail(strict=True, reason="the estimate takes half of it for crowded spots")
def test_correlated_speckle_on_an_even_field():
    assert denoise(correlated_speckle()).std() < 0.5


@pytest.mark.parametrize("looks", [1, 4])
def test_correlated_speckle_on_a_scene(cameraman, looks):
    noisy = (clean := cameraman + 20) * correlated_speckle(looks)
    assert gain(clean, noisy, denoise(noisy)) > 10


def test_speckle_with_bright_targets(cameraman):
    rng = np.random.default_rng(0)
    targets = rng.random(cameraman.shape) < 4e-4
    truth = (cameraman / 255) ** 2 + 0.02 + 300 * targets
    noisy = truth * np.where(targets, 1, rng.exponential(size=truth.shape))
    result = denoise(noisy)
    np.testing.assert_array_equal(result[targets], noisy[targets])
    assert np.log(result / truth).std() < 0.75 * np.log(uniform_filter(noisy, 5) / truth).std()
