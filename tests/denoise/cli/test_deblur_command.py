from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from scipy import ndimage

from denoise import deblur, estimate_psf
from inverse._shared.compiled import prefer_numpy

KERNEL = np.array([[0, 0, 0, 0, 60], [0, 0, 90, 200, 0], [250, 120, 70, 0, 0]], np.uint8)


@pytest.fixture
def blurred(clean):
    blurred = ndimage.convolve(clean, KERNEL / KERNEL.sum())
    return (blurred + np.random.default_rng(0).normal(0, 1, clean.shape)).round().astype(np.uint8)


def test_a_psf_is_the_same_in_any_file(command, clean, blurred):
    Image.fromarray(blurred).save("a.png")
    np.save("k.npy", KERNEL / 7)
    np.savetxt("k.csv", KERNEL, "%d", ";")
    Image.fromarray(KERNEL).save("k.png")
    Image.fromarray(KERNEL).convert("RGBA").save("k.tif")
    expected = deblur(blurred, KERNEL)
    assert np.std(expected - clean) < 0.6 * np.std(blurred - clean)
    for name in ("k.npy", "k.csv", "k.png", "k.tif"):
        command(f"deblur a.png --psf {name}")
        assert np.abs(np.asarray(Image.open("a_deblurred.png")).astype(int) - expected).max() <= 1


def test_the_psf_applies_to_the_picture_as_displayed(command, blurred):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(blurred)).save("a.png", exif=exif)
    np.save("k.npy", KERNEL)
    command("deblur a.png --psf k.npy")
    assert np.array_equal(
        ImageOps.exif_transpose(Image.open("a_deblurred.png")), prefer_numpy()(deblur)(blurred, KERNEL)
    )


def test_flags_reach_the_function(command, blurred):
    np.save("a.npy", blurred)
    flags = "--psf disk:2 --boundary reflect --nonnegative --sigma 2 --strength 2 --penalty tv"
    (record,) = command(f"deblur a.npy {flags} --json --plot run.png").records
    options = {"boundary": "reflect", "nonnegative": True, "sigma": 2, "strength": 2, "penalty": "tv"}
    assert np.array_equal(np.load("a_deblurred.npy"), deblur(blurred, "disk:2", **options))
    assert record["sigma"] == 2 and Path("run.png").exists()


def test_the_psf_decides_between_slices_and_a_volume(command, blurred):
    stack = np.stack([blurred[n : n + 24, :24] for n in range(5)])
    tifffile.imwrite("z.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    np.save("k.npy", KERNEL)
    assert len(command("deblur z.tif --psf k.npy --json").records[0]["parts"]) == 5
    tifffile.imwrite("q.tif", stack)
    np.save("k.npy", np.ones((3, 3, 3)))
    assert command("deblur q.tif --psf k.npy --json").records[0]["axes"] == "ZYX"


def test_a_psf_in_the_folder_is_neither_deblurred_nor_overwritten(command, photo):
    photo("a.png")
    Image.fromarray(KERNEL).save("k.png")
    assert len(command("deblur . --psf k.png --json").records) == 1
    assert "never overwritten" in command("deblur a.png --psf k.png -o k.png", status=1).err


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        ("absent.png", "no such file"),
        ("gauss:2", "gaussian"),
        ("disk:-1", "disk"),
        (np.array([[1, np.nan]]), "NaN"),
        (np.zeros((3, 3)), "sum"),
        (np.ones((3, 3, 3)), "axes"),
        (np.ones((200, 200)), "larger"),
    ],
)
def test_a_bad_psf_gets_one_line(command, photo, psf, words):
    photo("a.png")
    if not isinstance(psf, str):
        np.save("k.npy", psf)
        psf = "k.npy"
    done = command(f"deblur a.png --psf {psf}", status=1)
    assert words in done.err and done.err.count("\n") == 1
    assert not Path("a_deblurred.png").exists()


def test_without_a_psf_it_is_estimated_saved_and_drawn(command, cameraman):
    shaken = ndimage.convolve(cameraman, KERNEL.repeat(2, 0).repeat(2, 1) / (4 * KERNEL.sum()))
    Image.fromarray(np.random.default_rng(0).normal(shaken, 1).clip(0, 255).astype("u1")).save(
        "a.jpg", quality=92
    )
    summary = command("deblur a.jpg --save-psf k.npy --plot run.png").out
    assert "PSF " in summary and "not used" not in summary
    assert "not used" in command("deblur a.jpg --psf k.npy --strength 0").out
    assert np.allclose(np.load("k.npy"), estimate_psf(np.asarray(Image.open("a.jpg"))), atol=1e-4)
    command("deblur a.jpg --psf k.npy --save-psf k.png")
    assert np.asarray(Image.open("k.png")).max() == 65535 and Path("run.png").exists()
    assert "never overwritten" in command("deblur a.jpg --psf k.npy --save-psf k.npy", status=1).err


def test_optics_and_voxels_come_from_the_file(command, volume):
    data, sizes = volume((2, 8, 30, 34)), {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    channels = {"EmissionWavelength": [460, 0.67], "EmissionWavelengthUnit": ["nm", "µm"]}
    tifffile.imwrite("a.ome.tif", data, metadata={"axes": "CZYX", "Channel": channels} | sizes)
    assert "does not state the objective's NA" in command("deblur a.ome.tif --psf confocal", status=1).err
    lens = '<Instrument ID="I"><Objective ID="O" LensNA="1.2" Immersion="Water"/></Instrument><Image '
    tifffile.tiffcomment("a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace("<Image ", lens).encode())
    assert "confocal:1.2,670,1.333" in command("deblur a.ome.tif --psf confocal --dtype f4 -o o.npy").err
    expected = deblur(
        data, ["confocal:1.2,460", "confocal:1.2,670"], axes="CZYX", spacing=(0.3, 0.1, 0.1), dtype="f4"
    )
    assert np.allclose(np.load("o.npy"), expected, rtol=1e-3)
    assert "--spacing" in command("deblur o.npy --axes CZYX --psf confocal:1.2,460", status=1).err


def test_a_psf_in_other_voxels_is_resampled(command, volume):
    z, y, x = np.ogrid[-15:16, -5:6, -5:6]
    for name, values, step in (
        ("a.tif", volume((12, 30, 34)), 0.3),
        ("k.tif", np.exp(-(z**2 / 72 + (y**2 + x**2) / 4)), 0.1),
    ):
        labels = {"axes": "ZYX", "spacing": step, "unit": "um"}
        tifffile.imwrite(name, values.astype("f4"), imagej=True, resolution=(10, 10), metadata=labels)
    assert "resampled" in command("deblur a.tif --psf k.tif --save-psf used.tif").err
    profile = tifffile.imread("used.tif").sum(axis=(1, 2))
    assert np.sqrt(profile @ (np.arange(11) - 5) ** 2) == pytest.approx(2, rel=0.06)


def test_a_store_is_deblurred_by_chunks(command, small_blocks, volume):
    import zarr

    zarr.create_array(
        "a.zarr", data=(data := volume((2, 200, 260))), chunks=(1, 50, 50), dimension_names="cyx"
    )
    command("deblur a.zarr --psf gaussian:1.5 --psf disk:2")
    whole = deblur(data, ["gaussian:1.5", "disk:2"], axes="CYX")
    assert np.abs(zarr.open("a_deblurred.zarr")[:] - whole.astype(int)).max() < 0.02 * np.ptp(whole)


def test_a_plot_shows_an_input_that_is_far_dimmer_than_its_result(command):
    stars = 1e4 * (np.random.default_rng(0).random((64, 64)) < 0.01)
    np.save("a.npy", np.random.default_rng(1).poisson(ndimage.gaussian_filter(stars, 2.5) + 1.0) * 1.0)
    command("deblur a.npy --psf gaussian:2.5 --plot run.png")
    assert np.load("a_deblurred.npy").max() > 4 * np.load("a.npy").max()
    within_the_input = np.asarray(Image.open("run.png").convert("L"))[100:420, 40:440]
    assert np.percentile(within_the_input, 99.5) > 128


def test_a_flat_psf_takes_the_spacing_of_a_whole_stack(command):
    stack = np.random.default_rng(0).normal(np.indices((3, 40, 40))[2] // 10 % 2 * 100, 2).astype("f4")
    np.save("a.npy", stack)
    np.save("psf.npy", KERNEL)
    for name, spacing in ("three", "5,1,1"), ("two", "1,1"):
        command(f"deblur a.npy --axes ZYX --psf psf.npy --spacing {spacing} -o {name}.npy")
    assert (
        np.array_equal(np.load("three.npy"), np.load("two.npy")) and np.load("two.npy").shape == stack.shape
    )
