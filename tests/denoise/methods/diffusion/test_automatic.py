"""Diffusion with no parameters, against the truth and against scikit-image's TV at its best weight."""

from functools import partial

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.restoration import denoise_tv_chambolle

import denoise as api
from inverse._shared.compiled import prefer_numpy

denoise = partial(api.denoise, method="diffusion")


def psnr(truth, image):
    return -10 * np.log10(np.mean((np.clip(image, 0, 255) - truth) ** 2) / 255**2)


def best_tv(truth, noisy, **options):
    weights = np.std(noisy - truth) * 1.3 ** np.arange(-3, 3)
    return max(psnr(truth, denoise_tv_chambolle(noisy.astype("f4"), weight=w, **options)) for w in weights)


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype("f4")


NOISES = {
    "white 15": lambda x: x + 15 * white(x.shape),
    "white 50": lambda x: x + 50 * white(x.shape),
    "photons": lambda x: 8.0 * np.random.default_rng(0).poisson(x / 8),
    "correlated": lambda x: x + 50 * gaussian_filter(white(x.shape), 0.7),
    "clipped": lambda x: np.clip(x + 40 * white(x.shape), 0, 255),
}


@pytest.mark.parametrize("kind", NOISES)
def test_it_beats_tuned_tv(cameraman, kind):
    noisy = NOISES[kind](cameraman).astype("f4")
    assert psnr(cameraman, denoise(noisy)) > best_tv(cameraman, noisy)


def test_colour_channels_help_each_other():
    clean = data.astronaut()[30:222, 130:322].astype("f4")
    noisy = clean + 25 * white(clean.shape)
    apart = np.stack([denoise(noisy[..., c]) for c in range(3)], axis=-1)
    together = denoise(noisy)
    assert psnr(clean, together) > psnr(clean, apart) + 1
    np.testing.assert_array_equal(
        denoise(np.moveaxis(noisy, -1, 0), channel_axis=0), np.moveaxis(together, -1, 0)
    )


def test_a_volume_gains_from_its_third_axis_and_its_spacing():
    clean = 60 + 120 * (gaussian_filter(white((128, 48, 48), 1), 4) > 0).astype("f4")
    noisy = clean + 30 * white(clean.shape)
    assert psnr(clean, denoise(noisy)) > psnr(clean, np.stack([denoise(s) for s in noisy])) + 1
    clean, noisy = clean[::4], noisy[::4]
    assert psnr(clean, denoise(noisy, spacing=(4, 1, 1))) > psnr(clean, denoise(noisy, spacing=(1, 4, 4))) + 1


def test_a_signal_keeps_its_jumps():
    clean = np.repeat([40.0, 200, 90, 160, 20], 300)
    result = denoise(clean + 10 * white(clean.shape))
    assert (result - clean).std() < 3.5
    assert abs(result[300] - result[299]) > 130


def test_a_clean_picture_is_left_nearly_alone(cameraman):
    assert psnr(cameraman, denoise(cameraman)) > 40


def test_a_drawing_is_left_alone():
    y, x = np.indices((200, 200))
    drawing = (200 * (np.hypot(y - 90, x - 100) < 60) + 40 * (abs(x - y) < 9)).astype("u1")
    np.testing.assert_array_equal(denoise(drawing), drawing)


@pytest.mark.parametrize("texture", ["grass", "gravel", "brick"])
def test_texture_is_not_taken_for_noise(texture):
    clean = getattr(data, texture)()[:256, :256].astype("f4")
    noisy = clean + 5 * white(clean.shape)
    assert psnr(clean, denoise(noisy)) > psnr(clean, noisy)


@pytest.mark.parametrize("border", [0, 255])
def test_a_flat_border_does_not_hide_the_noise(cameraman, border):
    noisy = np.clip(cameraman + 20 * white(cameraman.shape), 0, 255).astype("f4")
    framed = denoise(np.pad(noisy, 90, constant_values=border))[90:-90, 90:-90]
    assert psnr(cameraman, framed) > psnr(cameraman, denoise(noisy)) - 0.3


def test_a_one_pixel_checkerboard_is_removed_if_declared_noise(cameraman):
    board = np.indices(cameraman.shape).sum(axis=0) % 2 * 2 - 1.0
    assert denoise(100 + 20 * board, sigma=20).std() < 0.5
    assert abs(np.mean((denoise(cameraman + 20 * board, sigma=20) - cameraman) * board)) < 2


def test_more_strength_or_sigma_removes_more(cameraman):
    noisy = (cameraman + 20 * white(cameraman.shape)).astype("f4")
    for name, values in ("strength", (0, 0.1, 0.5, 0.9, 1, 1.1, 2, 8)), ("sigma", (0, 5, 15, 20, 25, 60)):
        removed = [(denoise(noisy, **{name: value}) - noisy).std() for value in values]
        assert removed[0] == 0
        assert np.diff(removed).min() > 0


def test_it_stops_near_the_best_time(cameraman):
    noisy = (cameraman + 25 * white(cameraman.shape)).astype("f4")
    scores = [psnr(cameraman, denoise(noisy, strength=s)) for s in (1, 0.6, 0.8, 1.25, 1.6)]
    assert scores[0] > max(scores) - 0.1


def test_huber_and_tv_keep_edges_that_least_squares_smears(cameraman):
    noisy = (cameraman + 25 * white(cameraman.shape)).astype("f4")
    huber, tv, ls = (psnr(cameraman, denoise(noisy, penalty=name)) for name in ("huber", "tv", "ls"))
    assert min(huber, tv) > ls + 1 > psnr(cameraman, noisy) + 5


@pytest.mark.parametrize("step", ["lsd:3", "max-step", "const:1e4"])
def test_wild_steps_do_not_blow_up(step):
    clean = data.astronaut()[:300, 100:400].astype("f4")
    noisy = clean + 20 * gaussian_filter(white(clean.shape), (1, 1, 0.5))
    assert psnr(clean, denoise(noisy, step=step)) > psnr(clean, denoise(noisy, step="const")) - 1


@pytest.mark.parametrize("kind", ["white 15", "photons"])
def test_numpy_gives_the_kernels_result(cameraman, kind):
    noisy = NOISES[kind](cameraman).astype("f4")
    with prefer_numpy():
        plain = denoise(noisy)
    np.testing.assert_allclose(denoise(noisy), plain, atol=0.2)


@pytest.mark.parametrize(("side", "axes", "sigma"), [(16, 3, 10), (32, 3, 1), (45, 2, 1), (200, 2, 1)])
def test_the_edge_of_a_ball_is_not_taken_for_noise(side, axes, sigma):
    clean = 20 + 200 * (((np.indices((side,) * axes) - side / 2) ** 2).sum(axis=0) < (side / 3) ** 2)
    noisy = (clean + sigma * white(clean.shape)).astype("f4")
    assert psnr(clean, denoise(noisy)) > psnr(clean, noisy) + 5


@pytest.mark.parametrize("sigma", [1.3, 2, 4])
def test_faint_noise_does_not_make_detail_look_like_more(cameraman, sigma):
    noisy = (cameraman + sigma * white(cameraman.shape)).astype("f4")
    assert psnr(cameraman, denoise(noisy)) > psnr(cameraman, noisy)


def test_alpha_that_fades_takes_no_part():
    clean = data.astronaut()[::2, ::2]
    noisy = np.clip(clean + 20 * white(clean.shape), 0, 255).astype("u1")
    alpha = (np.indices((256, 256))[1] * 0.7).astype("u1")
    result = denoise(np.dstack([noisy, alpha]))
    np.testing.assert_array_equal(result[..., 3], alpha)
    assert psnr(clean.astype(float), result[..., :3]) > psnr(clean.astype(float), denoise(noisy)) - 0.2


@pytest.mark.parametrize("name", ["d800_iso3200_3", "d800_iso6400_1"])
@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_a_real_photograph_gains(shared_data, name, mode):
    clean, noisy = (
        np.asarray(Image.open(shared_data / "camera_noise" / f"{name}_{kind}.png").convert(mode), "f4")
        for kind in ("mean", "real")
    )
    assert psnr(clean, denoise(noisy)) > psnr(clean, noisy) + (6 if "3200" in name else 3.5)


@pytest.mark.parametrize("kind", ["white", "photons", "uneven", "masked", "signal"])
def test_strips_give_the_bits_of_the_whole(monkeypatch, kind):
    monkeypatch.setattr("denoise.methods.diffusion.automatic._STRIP_VALUES", 1000)
    monkeypatch.setattr("denoise.methods.diffusion.automatic._MIN_STRIP_HALOS", 1)
    monkeypatch.setenv("DENOISE_THREADS", "2")
    rng, (y, x) = np.random.default_rng(0), np.indices((900, 70))
    clean = 10 + 90 * ((y + x) // 37 % 2)
    noisy = rng.poisson(clean) if kind == "photons" else rng.normal(clean, 5 + (kind == "uneven") * y / 40)
    noisy = np.where((kind == "masked") & (y % 100 < 9) & (x > 30), np.nan, noisy).astype("f4")
    noisy = noisy.T.ravel() if kind == "signal" else noisy
    whole = denoise(noisy, method="diffusion", callback=lambda _: None)
    np.testing.assert_array_equal(denoise(noisy, method="diffusion"), whole)
