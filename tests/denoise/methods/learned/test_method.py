"""The default method, against the truth and against plain diffusion."""

import pickle
import shutil
from itertools import pairwise

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

from denoise import denoise, estimate_noise
from denoise.cli import denoise_main
from denoise.engine import tiles
from denoise.engine.part import Part
from denoise.methods import METHODS, Options, plan_for
from denoise.methods.learned import model
from denoise.methods.learned.points import NOTE as FIELD_OF_STARS
from inverse._shared.compiled import prefer_numpy


def lead(truth, result, other):
    """In decibels."""
    return 10 * np.log10(np.mean((other - truth) ** 2) / np.mean((result - truth) ** 2))


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype("f4")


def blobs(shape, width=3):
    return 60 + 120 * gaussian_filter(1.0 * (gaussian_filter(white(shape, 1), width) > 0), 0.7)


NOISES = {
    "white 15": lambda x: x + 15 * white(x.shape),
    "white 50": lambda x: x + 50 * white(x.shape),
    "photons": lambda x: 8.0 * np.random.default_rng(0).poisson(x / 8),
    "correlated": lambda x: (
        x + 50 * gaussian_filter(white(x.shape), 0.7, axes=(0, 1) if x.shape[-1] == 3 else (-2, -1))
    ),
    "speckle": lambda x: x * np.random.default_rng(0).gamma(8, 1 / 8, x.shape),
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("kind", ["grey", "colour", "volume"])
def test_it_beats_diffusion(cameraman, kind, noise):
    clean = {"grey": cameraman, "colour": data.astronaut()[:256, 100:356], "volume": blobs((40, 64, 64))}[
        kind
    ]
    noisy = NOISES[noise](clean).astype("f4")
    assert lead(clean, denoise(noisy), denoise(noisy, method="diffusion")) > 0.3


def test_channels_with_their_own_noise_levels(cameraman):
    clean = np.array([cameraman, cameraman.T, cameraman[::-1], 255 - cameraman, cameraman[:, ::-1]])
    noisy = clean + np.reshape([3, 30, 10, 20, 5], (5, 1, 1)) * white(clean.shape)
    for count in 2, 3, 5:
        result = denoise(noisy[:count], channel_axis=0)
        assert min(map(lead, clean, result, noisy)) > 1


def test_a_volume_gains_from_its_third_axis_whichever_is_coarse():
    clean = blobs((96, 48, 48), 4)
    noisy = clean + 30 * white(clean.shape)
    assert lead(clean, denoise(noisy), np.array([denoise(plane) for plane in noisy])) > 1.5
    clean, noisy = clean[::4], noisy[::4]
    told = denoise(noisy, sigma=30, spacing=(4, 1, 1))
    assert lead(clean, told, denoise(noisy, sigma=30)) > 0
    turned = denoise(noisy.transpose(1, 2, 0), sigma=30, spacing=(1, 1, 4))
    np.testing.assert_allclose(turned.transpose(2, 0, 1), told, atol=0.01)


@pytest.mark.parametrize("shape", [(256, 256), (256, 256, 3), (48, 48, 48)])
def test_pure_noise_comes_out_flat_with_no_pattern(shape):
    result = denoise(white(shape))
    assert result.std() < 0.06
    # The lattice of patches would show as peaks at its own frequencies.
    plane = result[..., 0] if len(shape) == 3 else result
    phases = plane.reshape(-1, 4, plane.shape[1] // 4, 4).mean(axis=(0, 2))
    assert np.ptp(phases) < 0.01


def test_more_strength_or_sigma_removes_more(cameraman):
    noisy = (cameraman + 20 * white(cameraman.shape)).astype("f4")
    for name, values in ("strength", (0, 0.1, 0.5, 0.9, 1, 1.1, 2, 8)), ("sigma", (0, 5, 15, 20, 25, 60)):
        removed = [(denoise(noisy, **{name: value}) - noisy).std() for value in values]
        assert removed[0] == 0 and np.diff(removed).min() > 0


def test_the_history_is_of_the_iterates(cameraman):
    noisy = cameraman[:60, :64] + 20 * white((60, 64))
    iterates = [noisy]
    _, report = denoise(noisy, method="learned", callback=lambda s: iterates.append(s.x), full_output=True)
    misfits = [np.sqrt(np.mean((x - noisy) ** 2)) for x in iterates]
    changes = [np.linalg.norm(b - a) / np.linalg.norm(b) for a, b in pairwise(iterates)]
    np.testing.assert_allclose(report.history["misfit"], misfits, rtol=0.01)
    np.testing.assert_allclose(report.history["change"][1:], changes, rtol=0.01)
    assert len(report.history["limit"]) == len(iterates) and report.history["limit"].min() > 0


@pytest.mark.parametrize("shape", [(100, 90), (60, 70, 3), (12, 30, 30)])
def test_numpy_gives_the_kernels_result(shape):
    noisy = blobs(shape) + 20 * white(shape)
    with prefer_numpy():
        plain = denoise(noisy)
    np.testing.assert_allclose(denoise(noisy), plain, atol=0.05)


@pytest.mark.parametrize("kind", ["photons", "masked", "stars", "mosaic"])
def test_chunks_meet_without_a_seam(monkeypatch, kind):
    da = pytest.importorskip("dask.array")
    monkeypatch.setattr(tiles, "TILE_VALUES", 300**2)
    rng, shape = np.random.default_rng(0), (1201, 90)
    clean = (
        20 + 2000 * gaussian_filter(1.0 * (rng.random(shape) < 0.002), 1.2)
        if kind == "stars"
        else blobs(shape)
    )
    noisy = rng.poisson(clean * (1 + (kind == "mosaic") * (np.indices(shape) % 2).sum(axis=0))).astype("f4")
    noisy[rng.random(shape) < 1e-3] = 4000
    if kind in ("masked", "mosaic"):
        noisy[580:640, 20:50] = noisy[rng.random(shape) < 0.003] = np.nan
    expected, report = denoise(noisy, full_output=True)
    lazy, foreseen = denoise(da.from_array(noisy, (250, 50)), full_output=True)
    np.testing.assert_allclose(lazy.compute(), expected, atol=1e-3)
    assert foreseen.notes == report.notes and len(report.notes) == (kind in ("stars", "mosaic"))
    assert foreseen.hot_pixels == pytest.approx(report.hot_pixels, rel=0.1) and report.hot_pixels > 80
    assert foreseen.misfit > 0


def test_a_plan_is_small(cameraman):
    sample = Part(cameraman + 20 * white(cameraman.shape)).check_and_sample()[1]
    plan, _ = plan_for(METHODS["learned"], sample, None, Options(1.0, None, "lsd"))
    assert len(pickle.dumps(plan)) < 10_000


def test_faint_stars_keep_their_flux():
    points, (y, x) = np.zeros((240, 240)), np.indices((240, 240))
    points[10::20, 10::20] = np.tile([[120, 3000], [9000, 500]], (6, 6))
    sky = 60 + gaussian_filter(points, 1.1)
    frame = np.random.default_rng(0).poisson(sky).astype("f4")
    result, report = denoise(frame, full_output=True)
    faintest = np.hypot(y % 40 - 10, x % 40 - 10) <= 4
    assert (result - 60)[faintest].sum() / (frame - 60)[faintest].sum() == pytest.approx(1, abs=0.12)
    assert lead(sky, result, frame) > 6 and "stars" in report.notes[0] and not report.hot_pixels


@pytest.mark.parametrize("mean", [0.02, 0.3, 2, 50])
def test_bare_photon_noise_is_no_field_of_stars(mean):
    counts = np.random.default_rng(0).poisson(mean, (256, 256))
    assert not denoise(counts, dtype=float, full_output=True)[1].notes


@pytest.mark.filterwarnings("ignore:fine detail")
def test_a_photograph_is_no_field_of_stars(cameraman):
    for clean in cameraman, data.coins(), data.cell(), data.grass():
        assert FIELD_OF_STARS not in denoise(clean + 5 * white(clean.shape), full_output=True)[1].notes


def test_the_weights_are_small_and_plain():
    files = sorted(model.WEIGHTS.iterdir())
    assert [file.name for file in files] == ["colour.npz", "grey.npz", "volume.npz"]
    assert sum(file.stat().st_size for file in files) < 3e6


@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "flipped", "foreign"])
def test_damaged_weights_are_named(monkeypatch, tmp_path, capsys, damage):
    path = shutil.copytree(model.WEIGHTS, tmp_path / "weights") / "grey.npz"
    content = bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 400] = bytes(400)
    path.write_bytes({"empty": b"", "cut": path.read_bytes()[:50_000]}.get(damage, content))
    if damage == "missing":
        path.unlink()
    if damage == "foreign":
        np.savez(path, stages=np.eye(2))
    monkeypatch.setattr(model, "WEIGHTS", path.parent)
    noisy = white((40, 40))
    with pytest.raises(OSError, match=r"grey\.npz: these weights are (missing|damaged); install"):
        denoise(noisy)
    np.save(tmp_path / "a.npy", noisy)
    assert denoise_main([str(tmp_path / "a.npy")]) == 1
    assert "use method 'diffusion'" in capsys.readouterr().err
    assert denoise(noisy, method="diffusion").std() < 0.5 * estimate_noise(noisy).sigma
