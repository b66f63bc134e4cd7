import numpy as np
import pytest

from denoise import denoise, estimate_noise
from denoise.engine import tiles

da = pytest.importorskip("dask.array")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_VALUES", 24**3)


def scene(shape, seed=0):
    """Smooth shapes with edges, from 50 to 200, and the same with noise."""
    grids = np.ogrid[tuple(slice(0, n) for n in shape)]
    wave = sum(np.sin(grid / (5 + 2 * i) + i) for i, grid in enumerate(grids))
    clean = (100 + 50 * (wave > 0.3) + 15 * wave).astype(np.float32)
    return clean, clean + 12 * np.random.default_rng(seed).standard_normal(shape, np.float32)


def agree(result, expected):
    assert result.dtype == expected.dtype
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-5 * np.ptp(expected[np.isfinite(expected)]))


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((50, 61, 73), (16, 16, 16)),
        ((50, 61, 73), (1, 61, 73)),
        ((50, 61, 73), -1),
        ((50, 61, 73), ((1, 47, 2), (60, 1), (7, 0, 66))),
        ((3, 200, 181), (2, 70, 90)),
        ((1, 200, 181), (1, 199, 180)),
        ((301, 257), (100, 13)),
        ((60_001,), 5000),
    ],
)
def test_any_chunking_gives_the_result_in_memory(shape, chunks):
    clean, noisy = scene(shape)
    image = da.from_array(noisy, chunks)
    lazy = denoise(image)
    assert isinstance(lazy, da.Array) and lazy.chunks == image.chunks
    result = lazy.compute()
    agree(result, denoise(noisy))
    assert np.std(result - clean) < 0.6 * 12


@pytest.mark.parametrize("axis", [0, -1])
def test_colour_split_across_chunks(axis):
    noisy = np.stack([scene((190, 170), seed)[1] for seed in range(3)], axis)
    image = da.from_array(noisy).rechunk({axis: 2, 1: 50})
    agree(denoise(image, channel_axis=axis).compute(), denoise(noisy, channel_axis=axis))


def test_photon_noise_with_spacing_and_strength():
    noisy = np.random.default_rng(0).poisson(scene((40, 70, 70))[0] ** 2 / 400).astype(np.uint16)
    options = {"spacing": (3, 1, 1), "strength": 1.5}
    lazy, report = denoise(da.from_array(noisy, 20), full_output=True, **options)
    expected, known = denoise(noisy, full_output=True, **options)
    assert report.sigma == known.sigma == estimate_noise(da.from_array(noisy, 33)).sigma
    assert report.iterations == known.iterations
    assert np.abs(lazy.compute() - expected.astype(int)).max() <= 1
    assert np.mean(lazy.compute() != expected) < 1e-3


def test_missing_values_and_blocks_of_nothing_else():
    noisy = scene((400, 380))[1]
    noisy[:250, :250] = noisy[::17, ::13] = np.nan
    noisy[300, 300] = np.inf
    agree(denoise(da.from_array(noisy, 64)).compute(), denoise(noisy))


def test_a_flat_region_beside_data_and_a_flat_image():
    noisy = scene((400, 380))[1]
    noisy[:250] = 7
    agree(denoise(da.from_array(noisy, 64)).compute(), denoise(noisy))
    assert (denoise(da.full((300, 300), 7, chunks=64)).compute() == 7).all()


def test_masked_arrays_stay_masked():
    noisy = scene((300, 280))[1]
    mask = np.zeros(noisy.shape, bool)
    mask[:190, :190] = mask[::9, ::7] = True
    noisy[mask] = 1e6
    result = denoise(da.ma.masked_array(da.from_array(noisy, 70), mask)).compute()
    expected = denoise(noisy, mask=mask)
    assert np.array_equal(result.mask, mask)
    agree(result.data[~mask], expected[~mask])


@pytest.mark.parametrize("lazy_mask", [False, True])
def test_a_mask_of_its_own(lazy_mask):
    noisy = np.stack([scene((200, 180), seed)[1] for seed in range(3)], -1)
    mask = np.zeros((200, 180), bool)
    mask[40:150, 30:120] = True
    result = denoise(da.from_array(noisy, 70), mask=da.from_array(mask, 33) if lazy_mask else mask).compute()
    assert type(result) is np.ndarray
    agree(result, denoise(noisy, mask=mask))


def test_only_a_sample_is_read_until_the_result_is_asked_for():
    made = []

    def make(block_id=None):
        made.append(block_id)
        return scene((64, 64, 64), block_id)[1]

    image = da.map_blocks(make, chunks=((64,) * 10,) * 3, meta=np.empty((0, 0, 0), np.float32))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "TILE_VALUES", 128**3)
        denoise(image)
    assert 0 < len(made) < 250


def test_blocks_of_a_zarr_array_read_their_own_halos(tmp_path):
    zarr = pytest.importorskip("zarr")
    noisy = scene((50, 61, 73))[1]
    zarr.create_array(tmp_path / "a.zarr", data=noisy, chunks=(25, 25, 25))
    image = da.from_zarr(tmp_path / "a.zarr")
    lazy = denoise(image)
    assert image.name not in lazy.dask.layers
    agree(lazy.compute(), denoise(noisy))
    agree(denoise(image[::-1]).compute(), denoise(noisy[::-1]))


@pytest.mark.parametrize("options", [{"method": "irls"}, {"tol": 1e-3}, {"callback": print}])
def test_options_that_need_the_whole_image_say_so(options):
    with pytest.raises(ValueError, match="cannot run by chunks; leave it out"):
        denoise(da.ones((40, 40)), **options)


def test_bad_arrays():
    image = da.ones((40, 40), chunks=10)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        denoise(image[image[:, 0] > 0])
    with pytest.raises(ValueError, match="1 to 3 axes"):
        denoise(da.ones((5, 5, 5, 5)))
    with pytest.raises(ValueError, match="mask has the shape"):
        denoise(image, mask=np.ones(7, bool))
    with pytest.raises(TypeError, match="numbers"):
        denoise(image.astype(str))
    nothing = da.full((300, 300), np.nan, chunks=100)
    assert np.isnan(denoise(nothing).compute()).all()
