import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits

from denoise import NoiseModel, denoise, estimate_noise
from denoise.noise import trained
from inverse.noise_level import white_noise_level


def white(shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize("sigma", [10, 25, 50])
def test_white_noise(cameraman, sigma):
    noisy = cameraman + sigma * white(cameraman.shape)
    model = estimate_noise(noisy)
    assert float(model) == model.sigma == pytest.approx(sigma, rel=0.05)
    assert model.correlation == 0 and not model.signal_dependent
    assert str(model).startswith("white noise, sigma")
    assert white_noise_level(noisy) == pytest.approx(sigma, rel=0.05)


@pytest.mark.parametrize(
    "shape", [(5000,), (1, 3000), (40, 50, 60), (2, 200, 200), (900, 900), (120, 130, 3)]
)
def test_any_shape(shape):
    assert estimate_noise(7 + 3 * white(shape)).sigma == pytest.approx(3, rel=0.05)


def test_photon_noise_grows_as_the_root_of_the_intensity(cameraman):
    model = estimate_noise(4.0 * np.random.default_rng(0).poisson(cameraman / 4))
    assert model.signal_dependent
    intensity = np.array([30, 100, 200])
    np.testing.assert_allclose(model.deviation(intensity), np.sqrt(4 * intensity), rtol=0.15)


@pytest.mark.parametrize("blur", [0.5, 0.75, 1.0])
def test_correlated_noise(cameraman, blur):
    noise = gaussian_filter(white(cameraman.shape), blur)
    noise *= 15 / noise.std()
    model = estimate_noise(cameraman + noise)
    assert model.sigma == pytest.approx(15, rel=0.1)
    assert model.correlation == pytest.approx(np.mean(noise[1:] * noise[:-1]) / 15**2, abs=0.1)
    assert str(model).startswith("correlated noise")


def test_clipping_lowers_the_noise_at_the_ends():
    ramp = np.broadcast_to(np.linspace(-10, 265, 400), (400, 400))
    model = estimate_noise(np.clip(ramp + 20 * white(ramp.shape), 0, 255))
    assert model.deviation(128) == pytest.approx(20, rel=0.1)
    assert model.deviation([5, 250]).max() < 16


@pytest.mark.parametrize("share", [0.01, 0.3])
def test_masked_pixels_do_not_count(share):
    image, mask = 5 * white((200, 200)), np.random.default_rng(1).random((200, 200)) < share
    assert estimate_noise(np.where(mask, 1e6, image), mask=mask).sigma == pytest.approx(5, rel=0.07)
    assert estimate_noise(np.where(mask, np.nan, image)).sigma == pytest.approx(5, rel=0.07)


@pytest.mark.filterwarnings("error")
def test_a_volume_of_flat_planes_has_no_noise():
    planes = np.broadcast_to(np.arange(20.0)[:, None, None] ** 2, (20, 32, 32))
    assert estimate_noise(planes).sigma < 1e-3


def test_a_small_object_in_a_wide_empty_field():
    image = np.zeros((3000, 3000), "f4")
    image[1000:1300, 1700:2000] = 100 + 5 * white((300, 300))
    assert estimate_noise(image).deviation(100) == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize("image", [np.zeros((50, 50)), np.full((9, 9, 3), 7, "u1"), np.ones((1, 1))])
def test_no_noise(image):
    assert estimate_noise(image).sigma == 0
    assert str(estimate_noise(image)) == "no noise"


def uneven_photons(cameraman, shape):
    light = np.resize(cameraman, shape[-2:]) * np.linspace(0.5, 1, shape[-1])
    return gaussian_filter(np.random.default_rng(0).poisson(light, shape) * 1.0, 0.5, axes=(-2, -1))


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (3e25, 0), (1, 1e6), (0.37, -500)])
@pytest.mark.parametrize("shape", [(200, 256), (8, 64, 256)])
def test_it_is_free_of_units_and_offset(cameraman, shape, scale, offset):
    image = uneven_photons(cameraman, shape)
    other = scale * image + offset
    np.testing.assert_allclose(
        estimate_noise(other).map(other) / scale, estimate_noise(image).map(image), rtol=1e-3
    )


def test_it_is_the_same_to_the_bit_on_any_number_of_threads(cameraman):
    image, maps = uneven_photons(cameraman, (1500, 1500)), []
    for threads in 1, 2:
        with threadpool_limits(threads):
            maps.append(estimate_noise(image).map(image))
    assert np.array_equal(*maps)


@pytest.mark.parametrize("channels", [2, 5, 9])
def test_each_of_many_channels_has_its_own_level(cameraman, channels):
    deviations = np.linspace(6, 15, channels)
    noisy = cameraman[..., None] + deviations * white((*cameraman.shape, channels))
    found = estimate_noise(noisy, channel_axis=-1).map(noisy, channel_axis=-1)
    np.testing.assert_allclose(found.mean(axis=(0, 1)), deviations, rtol=0.1)


@pytest.mark.parametrize("content", [b"", b"foreign", None])
def test_damaged_weights_are_named(monkeypatch, tmp_path, content):
    monkeypatch.setattr(trained, "WEIGHTS", path := tmp_path / "estimate.npz")
    if content is not None:
        np.savez(path, own=np.eye(2)) if content else path.touch()
    with pytest.raises(OSError, match=r"estimate\.npz: these weights are (missing|damaged); install"):
        estimate_noise(white((40, 40)))
    assert denoise(white((40, 40)), sigma=NoiseModel.white(1)).std() < 0.5
