"""Noise whose level varies by place: in a model, or as a map."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from denoise import Deblurrer, NoiseModel, deblur, denoise
from denoise.arrays.field import Field
from denoise.arrays.sample import sample_of
from denoise.engine import sigma_map, tiles
from denoise.noise.level import cropped
from denoise.noise.model import white_noise

SCENE = data.camera()[40:200, 130:370].astype(np.float32)
LEVEL = np.linspace(2, 30, 240) * np.linspace(1, 1.5, 160)[:, None]


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def noisy(scene=SCENE, level=LEVEL):
    return np.random.default_rng(0).normal(scene, level).astype(np.float32)


def placed(level, channels=1):
    """Return the model of a multilinear level, from its corners alone."""
    corners, sigma = level[np.ix_(*[[0, -1]] * level.ndim)], rms(level)
    return replace(
        white_noise(sigma, np.eye(channels), level.ndim), places=corners / sigma, shape=level.shape
    )


@pytest.mark.parametrize("shape", [(50, 60), (300, 400), (700, 600), (80, 70, 90)])
def test_tiles_come_from_their_boxes(shape):
    image = np.random.default_rng(0).random(shape)
    sample = sample_of(Field(image))
    assert all(np.array_equal(tile[0], image[box]) for tile, box in sample.placed_noise_tiles())
    for values, boxes in sample.tiles_for_trial(), sample.tiles_for_trial(large=True):
        assert np.array_equal(values[0], np.concatenate([image[box] for box in boxes], np.argmax(shape)))


def test_the_map_is_the_level():
    model = placed(LEVEL)
    np.testing.assert_allclose(model.map(noisy()), LEVEL, rtol=1e-5)
    np.testing.assert_allclose(
        model.with_sigma(2 * model.sigma).map(noisy()[None]), 2 * LEVEL[None], rtol=1e-5
    )
    np.testing.assert_allclose(placed(LEVEL, 3).map(np.dstack([SCENE] * 3))[..., 2], LEVEL, rtol=1e-5)
    assert "by place" in str(pickle.loads(pickle.dumps(model))) and not model.is_even
    assert np.array_equal(model.map(np.ones(9)), np.full(9, model.sigma))


def test_a_grid_is_interpolated_linearly():
    places = np.random.default_rng(0).uniform(0.5, 2, (3, 1, 4))
    model = replace(white_noise(1.0, np.eye(1), 3), places=places, shape=(11, 7, 30))
    expected = ndimage.zoom(places, (11 / 3, 7, 30 / 4), order=1, mode="nearest")
    np.testing.assert_allclose(model.map(np.zeros((11, 7, 30))), expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["learned", "diffusion", "irls", "hybrid"])
def test_every_method_gains_from_the_place(method):
    model = placed(LEVEL)
    even, uneven = (
        denoise(noisy(), sigma=s, method=method) - SCENE for s in (NoiseModel.white(model.sigma), model)
    )
    assert rms(uneven) < 0.97 * rms(even) and rms(uneven[:, :40]) < 0.8 * rms(even[:, :40])


@pytest.mark.parametrize("method", ["learned", "irls"])
def test_deblurring_gains_from_the_place(method):
    model, image = placed(LEVEL / 2), noisy(ndimage.gaussian_filter(SCENE, 1.2), LEVEL / 2)
    even, uneven, mapped = (
        deblur(image, "gaussian:1.2", sigma=s, method=method) for s in (model.sigma, model, LEVEL / 2)
    )
    for error in uneven - SCENE, mapped - SCENE:
        assert rms(error) < rms(even - SCENE) and rms(error[:, :60]) < 0.97 * rms((even - SCENE)[:, :60])
    assert np.array_equal(
        Deblurrer("gaussian:1.2", image.shape, sigma=LEVEL / 2, method=method)(image), mapped
    )


def test_deblurring_by_chunks_finds_its_place(monkeypatch):
    da = pytest.importorskip("dask.array")
    image, options = (
        noisy(ndimage.gaussian_filter(SCENE, 1), LEVEL / 4),
        {"sigma": LEVEL / 4, "method": "irls"},
    )
    expected = deblur(image, "gaussian:1", **options)
    monkeypatch.setattr(tiles, "TILE_VALUES", 80**2)
    assert rms(deblur(da.from_array(image, 80), "gaussian:1", **options).compute() - expected) < 0.3


@pytest.mark.parametrize(
    "restore", [denoise, lambda image, **options: deblur(image, "gaussian:1", **options)]
)
def test_another_shape_drops_the_places(restore):
    model, crop = placed(LEVEL), noisy()[:80, 100:]
    result, report = restore(crop, sigma=model, full_output=True)
    assert np.array_equal(result, restore(crop, sigma=replace(model, places=None)))
    assert any("another shape" in note for note in report.notes)
    assert not any(
        "another shape" in note for note in restore(noisy(), sigma=model, full_output=True)[1].notes
    )


def test_a_cropped_model_keeps_its_place():
    box = np.s_[32:160, 96:240]
    model = cropped(placed(LEVEL), box)
    np.testing.assert_allclose(model.map(SCENE[box]), LEVEL[box], rtol=1e-5)
    whole = denoise(noisy(), sigma=placed(LEVEL))[box]
    assert rms((denoise(noisy()[box], sigma=model) - whole)[48:, 48:]) < 0.05


def mosaic(scene):
    return scene * np.tile([[0.4, 1], [1, 0.6]], (81, 121))[: len(scene), : scene.shape[1]]


@pytest.mark.parametrize("method", ["learned", "diffusion"])
@pytest.mark.parametrize("kind", ["grey", "colour", "mosaic", "volume", "masked"])
def test_chunks_equal_memory(kind, method, monkeypatch):
    da = pytest.importorskip("dask.array")
    scene, level, options = np.tile(SCENE, (1, 2)), np.hstack([LEVEL, LEVEL]), {"method": method}
    if kind == "colour":
        scene, level = np.dstack([scene, scene / 2, scene / 3]), level[..., None]
    elif kind == "mosaic":
        scene = np.tile(mosaic(SCENE), (1, 2))[:-1, :-1]
        level = level[:-1, :-1]
    elif kind == "volume":
        scene, level = np.stack([SCENE[:20]] * 24, 1), LEVEL[:24]
        options["spacing"] = 1, 2, 1
    elif kind == "masked":
        options["mask"] = scene > 240
    image = noisy(scene, level)
    expected, report = denoise(image, sigma=level, full_output=True, **options)
    assert rms(expected - scene) < 0.6 * rms(image - scene)
    assert any("Bayer" in note for note in report.notes) == (kind == "mosaic")
    np.testing.assert_allclose(rms(report.noise.map(image)), rms(level), rtol=0.02)
    monkeypatch.setattr(tiles, "TILE_VALUES", 96**2)
    lazy = denoise(da.from_array(image, 96), sigma=da.from_array(level, 50), **options)
    np.testing.assert_allclose(lazy.compute(), expected, atol=0.02)


def test_a_large_map_is_read_on_a_grid(monkeypatch):
    da = pytest.importorskip("dask.array")
    monkeypatch.setattr(sigma_map, "MAX_NODES", 2000)
    result, report = denoise(noisy(), sigma=LEVEL, full_output=True)
    assert report.noise.places.size <= 2000
    np.testing.assert_allclose(report.noise.map(SCENE), LEVEL, rtol=0.05)
    assert np.array_equal(denoise(noisy(), sigma=da.from_array(LEVEL, 50)), result)
    with pytest.raises(ValueError, match="sigma"):
        denoise(noisy(), sigma=da.from_array(-LEVEL, 50))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("shape", [(240,), (160, 1), (160, 240), (3, 1, 1), (3, 160, 240)])
def test_each_frame_gets_its_own_part_of_a_map(shape, lazy):
    level = np.random.default_rng(1).uniform(5, 20, shape)
    film = noisy(np.stack([SCENE] * 3), level)
    result, report = denoise(film, sigma=level, axes="TYX", method="diffusion", full_output=True)
    for part, frame, expected in zip(report.parts, film, np.broadcast_to(level, film.shape)):
        np.testing.assert_allclose(part.noise.map(frame), expected, rtol=1e-4)
    if lazy:
        chunked = pytest.importorskip("dask.array").from_array(film, (1, 80, 240))
        assert np.array_equal(denoise(chunked, sigma=level, axes="TYX", method="diffusion").compute(), result)


def test_a_map_may_leave_out_colour_or_be_labelled():
    image = noisy(np.dstack([SCENE] * 3), LEVEL[..., None])
    expected = denoise(image, sigma=LEVEL[..., None])
    assert np.array_equal(denoise(image, sigma=LEVEL), expected)
    xarray = pytest.importorskip("xarray")
    level = xarray.DataArray(LEVEL.T, dims=("x", "y"))
    result = denoise(xarray.DataArray(image, dims=("y", "x", "rgb")), sigma=level)
    np.testing.assert_allclose(result, expected, atol=1e-3)


@pytest.mark.parametrize("method", ["learned", "diffusion"])
def test_where_a_map_is_zero_nothing_is_removed(method):
    level = np.where(np.arange(240) < 120, 0, 20)
    image = noisy(level=level)
    assert rms((denoise(image, sigma=level, method=method, hot_pixels=False) - image)[:, :90]) < 0.5
    assert np.array_equal(denoise(image, sigma=0 * level, method=method), image)


@pytest.mark.parametrize("axes", [None, "YX"])
@pytest.mark.parametrize(
    "level", [-LEVEL, LEVEL * np.nan, LEVEL * np.inf, LEVEL.T, np.ones((2, 160, 240)), [], ["a"]]
)
def test_a_bad_map_is_refused(level, axes):
    with pytest.raises((ValueError, TypeError), match=r"^sigma "):
        denoise(SCENE, sigma=level, axes=axes)


def test_frames_share_a_model_under_irls_with_tol():
    film = noisy(np.stack([SCENE[:64, :64]] * 2), 10)
    first, second = denoise(film, axes="TYX", method="irls", tol=0.01, full_output=True)[1].parts
    assert first.noise is second.noise
