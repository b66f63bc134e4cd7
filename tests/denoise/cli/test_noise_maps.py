"""--sigma FILE and --save-noise."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from denoise import denoise
from denoise.noise.model import NoiseModel
from denoise.pipeline import Denoising, Request, run


def load(name):
    return np.load(name) if name.endswith(".npy") else tifffile.imread(name)


@pytest.mark.parametrize("prog", ["denoise", "deblur --psf gaussian:0.6"])
@pytest.mark.parametrize("name", ["noise.tif", "noise.npy"])
def test_a_saved_map_is_taken_back(command, photo, prog, name):
    photo("a.png")
    command(f"{prog} a.png -o first.png --save-noise {name}")
    saved = load(name)
    assert (saved.dtype, saved.shape) == (np.float32, (96, 80)) and saved.mean() == pytest.approx(12, rel=0.2)
    [record] = command(f"{prog} a.png -o second.png --sigma {name} --json").records
    assert record["sigma"] == pytest.approx(saved.mean(), rel=0.05)


@pytest.mark.parametrize("by_chunks", [False, True])
@pytest.mark.parametrize(
    ("axes", "shape"),
    [("TCYX", (2, 2, 48, 40)), ("ZYX", (40, 70, 90)), ("YXS", (260, 300, 3)), ("X", (500,))],
)
def test_maps_of_any_array(command, axes, shape, by_chunks, request, monkeypatch):
    if by_chunks:
        pytest.importorskip("dask.array")
        request.getfixturevalue("small_blocks")
        monkeypatch.setattr("denoise.engine.sigma_map.MAX_NODES", 200_000)
    scene = np.linspace(100, 400, shape[axes.index("X")]).reshape(-1, *[1] * ("S" in axes))
    image = np.random.default_rng(0).poisson(scene, shape).astype(np.float32)
    np.save("a.npy", image)
    model, where = NoiseModel.poisson_gaussian(1), "threads" if by_chunks else None
    name = "noise.npy" if axes == "X" else "noise.tif"
    wanted = Request(["a.npy"], axes=axes, save_noise=name, scheduler=where)
    [job] = run(wanted, Denoising(sigma=model, method="diffusion"))
    assert job.error is None
    saved = load(name)
    np.testing.assert_allclose(saved, np.broadcast_to(scene**0.5, shape), rtol=0.1)
    if "T" not in axes:
        np.testing.assert_allclose(saved, job.runs[0].report.noise.map(image), rtol=1e-5)
    command(
        f"denoise a.npy -o b.npy --axes {axes} --sigma {name} --method diffusion"
        + " --scheduler threads" * by_chunks
    )
    np.testing.assert_allclose(
        load("b.npy"), denoise(image, axes=axes, sigma=saved, method="diffusion"), atol=0.01
    )


@pytest.mark.parametrize("more", ["", "--scheduler threads"])
@pytest.mark.parametrize("orientation", [3, 6])
def test_a_map_is_upright(command, orientation, more):
    if more:
        pytest.importorskip("dask.array")
    scene = np.linspace(10, 2000, 200) * np.ones((160, 1))
    stored = np.rot90(np.random.default_rng(0).poisson(scene), {3: 2, 6: 1}[orientation]).astype(np.uint16)
    tifffile.imwrite("a.tif", stored, extratags=[(274, "H", 1, orientation, False)])
    command(f"denoise a.tif --save-noise noise.npy {more}")
    np.testing.assert_allclose(load("noise.npy")[:, 40:180], scene[:, 40:180] ** 0.5, rtol=0.25)
    np.save("half.npy", np.where(scene < 1000, 0, scene**0.5))
    command(f"denoise a.tif -o b.tif --sigma half.npy --no-hot-pixels {more}")
    change = np.rot90(load("b.tif") - stored.astype(float), -{3: 2, 6: 1}[orientation])
    assert change[:, :80].std() < 1 and change[:, 120:].std() > 30


@pytest.mark.parametrize("more", ["--axes CYX", "--scheduler threads"])
def test_a_scans_maps_lie_on_it_in_nifti(command, volume, more):
    nibabel, _ = map(pytest.importorskip, ("nibabel", "dask.array"))
    affine = np.array([[0, -2, 0, 10], [1.5, 0, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1]])
    nibabel.Nifti1Image(volume((24, 20, 4)), affine).to_filename("a.nii")
    line = f"denoise a.nii --method diffusion {more}"
    command(f"{line} --save-noise n.npy --save-uncertainty e.npy")
    command(f"{line} --save-noise n.nii --save-uncertainty e.nii.gz")
    for image, same in (nibabel.load("n.nii"), "n.npy"), (nibabel.load("e.nii.gz"), "e.npy"):
        assert np.array_equal(image.affine, affine) and np.array_equal(image.get_fdata(), load(same).T)
    [record] = command(f"{line} --sigma n.nii --json").records
    assert record["sigma"] == pytest.approx(load("n.npy").mean(), rel=0.05)


def test_alpha_and_a_store(command, noisy):
    pytest.importorskip("zarr")
    Image.fromarray(np.dstack([noisy, noisy[::-1], noisy[:, ::-1], np.full_like(noisy, 200)])).save("a.png")
    command("denoise a.png --save-noise noise.tif")
    assert load("noise.tif")[..., :3].min() > 5 and not load("noise.tif")[..., 3].any()
    command("denoise a.png -o b.zarr --sigma noise.tif --json")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--save-noise a.tif", "inputs are never overwritten"),
        ("--save-noise a_denoised.tif", "a name of its own"),
        ("--save-noise noise.png", "use .tif or .npy"),
        ("b.tif --save-noise noise.tif", "takes one input"),
        ("--sigma map.npy -o map.npy", "inputs are never overwritten"),
        ("--sigma map.npy --save-noise noise.tif", "leave out one"),
        ("--sigma map.npy", "sigma has the shape (5, 7)"),
        ("--sigma bad.npy", "--sigma bad.npy: sigma must be finite"),
        ("--sigma absent.tif", "--sigma absent.tif: "),
    ],
)
def test_refusals_write_nothing(command, photo, flags, message):
    photo("a.tif", "b.tif")
    np.save("map.npy", np.ones((5, 7)))
    np.save("bad.npy", np.full((96, 80), np.nan))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in command(f"denoise a.tif {flags}", status=1).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("value", ["-1", "nan", "abc", "1,5"])
def test_a_bad_number_is_not_taken_for_a_file(command, value):
    assert "must be zero or a positive number" in command(f"denoise a.tif --sigma={value}", status=2).err
