"""What `denoise` promises of any array."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from denoise import denoise
from inverse import ConvergenceWarning

METHODS = pytest.mark.parametrize("method", ["learned", "diffusion"])


@pytest.fixture(scope="module")
def noisy(cameraman):
    image = np.clip(
        cameraman + 20 * np.random.default_rng(0).standard_normal(cameraman.shape), 0, 255
    ).round()
    image.flags.writeable = False
    return image


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("scale", "offset"), [(1 / 255, 0), (16, 0), (1, -500), (1e-12, 0), (1e20, 0), (1, 1e4)]
)
@METHODS
def test_units_and_offset_do_not_matter(noisy, dtype, scale, offset, method):
    result = denoise((noisy * scale + offset).astype(dtype), method=method)
    assert result.dtype == dtype
    np.testing.assert_allclose(
        (result.astype(float) - offset) / scale, denoise(noisy, method=method), atol=0.05
    )


@pytest.mark.parametrize(
    ("dtype", "scale"), [("u1", 1), ("u2", 16), (">u2", 16), ("i2", 16), ("i8", 16), (">f4", 1)]
)
def test_the_type_is_kept_and_integers_are_rounded(noisy, dtype, scale):
    result = denoise((noisy * scale).astype(dtype))
    assert result.dtype == np.dtype(dtype)
    np.testing.assert_allclose(result, denoise(noisy) * scale, atol=0.5 + 0.05 * scale)


@pytest.mark.parametrize("options", [{}, {"method": "diffusion"}, {"tol": 1e-3}])
def test_the_mean_is_kept(cameraman, options):
    noisy = np.random.default_rng(0).normal(cameraman, 20)
    colour = np.stack([noisy, noisy.T / 2, noisy[::-1] + 50], axis=-1)
    np.testing.assert_allclose(
        denoise(colour, **options).mean(axis=(0, 1)), colour.mean(axis=(0, 1)), rtol=1e-9
    )


@pytest.mark.parametrize("options", [{}, {"tol": 1e-4}, {"sigma": 5}, {"method": "irls"}])
@pytest.mark.parametrize("image", [np.zeros((30, 30)), np.full((45, 44, 3), 200, "u1"), np.full((1, 1), 0.3)])
def test_a_constant_comes_back_quietly(image, options):
    with warnings.catch_warnings(action="error"):
        result = denoise(image, **options)
    np.testing.assert_array_equal(result, image)
    assert not np.shares_memory(result, image)


@pytest.mark.parametrize(
    "shape",
    [(1, 64), (64, 1), (45, 44), (1, 45, 44), (2, 9, 300), (300, 2), (17, 301), (2, 33, 16), (19, 3, 17)],
)
@METHODS
def test_odd_shapes(shape, method):
    image = np.random.default_rng(0).standard_normal(shape)
    result = denoise(image, method=method)
    assert result.shape == shape
    assert result.std() < 0.8 * image.std()


@pytest.mark.parametrize(
    ("shape", "options", "method"),
    [
        ((40, 40), {}, "learned"),
        ((40, 40, 3), {"sigma": 1, "strength": 2, "rng": 0}, "learned"),
        ((5, 20, 20), {}, "learned"),
        ((400,), {}, "diffusion"),
        ((9, 400), {"method": "learned"}, "diffusion"),
        *(
            ((40, 40), {name: value}, "diffusion")
            for name, value in [
                ("step", "lsd"),
                ("penalty", "huber"),
                ("gamma", 1),
                ("tol", 0.1),
                ("max_iter", 500),
                ("callback", id),
            ]
        ),
    ],
)
def test_which_method_runs(shape, options, method):
    image = np.random.default_rng(0).standard_normal(shape)
    assert denoise(image, full_output=True, **options)[1].method == method


@METHODS
@pytest.mark.parametrize("shape", [(128, 128), (128, 128, 3), (12, 40, 40)])
def test_the_result_stays_in_range_and_keeps_its_mean(shape, method, monkeypatch):
    stripes = np.indices(shape)[1] // 5 % 2 * (1 + np.indices(shape)[0] // 40 % 2 * np.indices(shape)[-1] % 3)
    image = np.random.default_rng(0).normal(stripes % 2, 0.1).clip(0, 1)
    result = denoise(image, method=method, sigma=0.1)
    assert result.min() >= 0 and result.max() <= 1 and np.abs(result - image).mean() > 0.01
    monkeypatch.setattr(
        "denoise.noise.bias.find_clipping", lambda *_: []
    )  # Removing that bias moves the mean.
    result = denoise(image, method=method, sigma=0.1)
    assert result.mean() == pytest.approx(image.mean(), rel=1e-8)


@pytest.mark.parametrize("method", ["learned", "diffusion", "irls"])
def test_colour_strength_is_for_colour_noise_alone(cameraman, method):
    noisy = np.random.default_rng(0).normal(cameraman[:128, 64:192, None], 20, (128, 128, 3))
    removed = [denoise(noisy, method=method, colour_strength=x) - noisy for x in (0, 0.5, 1, 3)]
    brightness, colour = np.array([(r.mean(axis=-1).std(), r.std(axis=-1).mean()) for r in removed]).T
    assert colour[0] < 0.1 * colour[2] and np.diff(colour).min() > 0
    np.testing.assert_allclose(brightness, brightness[2], rtol=0.1)


def test_layout_does_not_matter(noisy):
    view = noisy[::-2, ::2].T
    np.testing.assert_array_equal(denoise(view), denoise(view.copy()))


@given(
    arrays(
        st.sampled_from(["u1", "i8", "f2", "f4", "f8", "?"]).map(np.dtype),
        array_shapes(min_dims=1, max_dims=3, max_side=12),
        elements={"allow_nan": False, "allow_infinity": False},
    ),
    st.sampled_from([{}, {"tol": 1e-2}, {"sigma": 1.0}, {"penalty": "ls"}]),
)
def test_any_small_array_gives_a_finite_one(image, options):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = denoise(image, max_iter=50, **options)
    assert (result.shape, result.dtype) == (image.shape, image.dtype)
    assert np.isfinite(result).all()


@pytest.mark.parametrize("options", [{}, {"method": "diffusion"}, {"tol": 1e-3}])
def test_what_is_masked_stays_and_does_not_spread(cameraman, noisy, options):
    mask = np.random.default_rng(1).random(noisy.shape) < 0.01
    mask[100:130, 50:90] = True
    junk = np.resize([np.nan, np.inf, -np.inf], noisy.shape)
    result = denoise(np.where(mask, junk, noisy), **options)
    np.testing.assert_array_equal(result[mask], junk[mask])
    assert (result - cameraman)[~mask].std() < 1.1 * (denoise(noisy, **options) - cameraman).std()

    hidden = np.where(mask, 1e9, noisy)
    np.testing.assert_array_equal(denoise(hidden, mask=mask, **options), np.where(mask, 1e9, result))
    masked = denoise(np.ma.array(hidden, mask=mask), **options)
    np.testing.assert_array_equal(masked.mask, mask)
    np.testing.assert_array_equal(masked.compressed(), result[~mask])


@METHODS
def test_a_channel_without_noise_is_kept_exactly(noisy, method):
    alpha = np.where(np.hypot(*np.indices(noisy.shape) - 128) < 90, 1, 0.3)
    image = np.stack([noisy, noisy.T, noisy[::-1], alpha], axis=-1).astype("f4")
    result = denoise(image, method=method)
    np.testing.assert_array_equal(result[..., 3], image[..., 3])
    assert (result - image)[..., :3].std() > 10


@METHODS
def test_grey_stored_as_colour_stays_grey(cameraman, noisy, method):
    result = denoise(np.stack([noisy] * 3, axis=-1), method=method)
    assert np.ptp(result, axis=-1).max() < 1e-3
    assert (result[..., 0] - cameraman).std() < 1.05 * (denoise(noisy, method=method) - cameraman).std()


@METHODS
def test_the_report_and_the_callback(noisy, method):
    states = []
    result, report = denoise(
        noisy, method=method, callback=lambda s: states.append((s.iteration, s.x)), full_output=True
    )
    assert [iteration for iteration, _ in states] == list(range(1, report.iterations + 1))
    np.testing.assert_array_equal(states[-1][1], result)
    assert (report.converged, report.reason) == (True, "noise level")
    assert report.misfit == pytest.approx(np.sqrt(np.mean((result - noisy) ** 2)))
    assert len(report.history["step"]) + 1 == len(report.history["misfit"]) == report.iterations + 1
    assert denoise(noisy, gamma=3, full_output=True)[1].gamma == pytest.approx(3)


@METHODS
def test_a_callback_can_stop_the_run(noisy, method):
    def stop(state):
        raise StopIteration

    with pytest.warns(ConvergenceWarning, match="callback"):
        assert denoise(noisy, method=method, callback=stop, full_output=True)[1].iterations == 1


@pytest.mark.parametrize(
    ("image", "options", "error", "words"),
    [
        (np.zeros((0, 5)), {}, ValueError, "empty"),
        (np.zeros((5, 5), complex), {"dtype": "f4"}, ValueError, "complex"),
        ("photo.png", {}, TypeError, "array of numbers"),
        (np.zeros((2,) * 5), {}, ValueError, "1 to 3 axes"),
        (np.full((5, 5), np.nan), {}, ValueError, "no valid pixel"),
        (np.eye(5), {"step": "newton"}, ValueError, "sd, om"),
        (np.eye(5), {"step": "cg"}, ValueError, "irls"),
        (np.eye(5), {"penalty": "tukey"}, ValueError, "irls"),
        (np.eye(5), {"penalty": "l1"}, ValueError, "huber, tv"),
        (np.eye(5), {"method": "bm3d"}, ValueError, "diffusion, irls"),
        (np.eye(5), {"method": "learned", "step": "sd"}, ValueError, "takes no step"),
        (np.eye(5), {"colour_strength": -1}, ValueError, "colour_strength"),
        (np.eye(5), {"colour_strength": 2, "tol": 0.1}, ValueError, "all colours alike"),
        (np.eye(5), {"hot_pixels": "yes"}, TypeError, "hot_pixels"),
        (np.eye(5), {"tol": -1}, ValueError, "tol"),
        (np.eye(5), {"sigma": np.nan}, ValueError, "sigma"),
        (np.eye(5), {"strength": "2"}, TypeError, "strength"),
        (np.eye(5), {"spacing": (1, 2, 3)}, ValueError, "spacing"),
        (np.eye(5), {"channel_axis": 2}, ValueError, "channel_axis"),
        (np.eye(5), {"mask": np.zeros(4)}, ValueError, "mask"),
    ],
)
def test_bad_input_is_named(image, options, error, words):
    with pytest.raises(error, match=words):
        denoise(image, **options)
