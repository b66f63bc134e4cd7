"""What the commands write, judged by validators from elsewhere. .ci/run installs the programs among them."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import tifffile
from PIL import Image

pydicom, czi = map(pytest.importorskip, ("pydicom", "pylibCZIrw.czi"))


def validator(*words):
    if not shutil.which(words[0]):
        pytest.skip(f"{words[0]} is not installed")
    done = subprocess.run(words, capture_output=True, text=True, errors="replace", timeout=60)
    return done.returncode, done.stdout + done.stderr


@pytest.fixture
def scenes(command, volume):
    """A CZI file with two calibrated scenes, whose channels have names that XML must escape."""
    data = volume((2, 3, 30, 34))
    with czi.create_czi("a.czi") as file:
        for scene, c, z in np.ndindex(2, 2, 3):
            file.write(data[c, z], (40 * scene, 0), {"C": c, "Z": z}, scene=scene)
        file.write_metadata(channel_names={0: "<DAPI>", 1: "A&B µ"}, scale_x=1e-7, scale_y=1e-7, scale_z=3e-7)
    return data


def test_ome_tiff_follows_its_schema(command, scenes):
    ome_types = pytest.importorskip("ome_types")
    pytest.importorskip("lxml")
    command("denoise a.czi -o b.ome.tif --strength 0")
    command("denoise b.ome.tif -o c.ome.tif --dtype float32 --strength 0")
    for name in "b.ome.tif", "c.ome.tif":
        images = ome_types.from_xml(tifffile.tiffcomment(name), validate=True).images
        assert [channel.name for channel in images[1].pixels.channels] == ["<DAPI>", "A&B µ"]


def test_ome_zarr_follows_its_specification(command, small_blocks, scenes):
    yaozarrs, zarr = map(pytest.importorskip, ("yaozarrs", "zarr"))
    command("denoise a.czi -o b.ome.zarr --strength 0")
    yaozarrs.validate_zarr_store("b.ome.zarr")
    for channel, values in zip(
        zarr.open_group("b.ome.zarr/1").attrs["ome"]["omero"]["channels"], scenes, strict=True
    ):
        assert re.fullmatch("[0-9A-F]{6}", channel["color"])
        assert channel["window"] == {"min": 0, "max": 65535, "start": values[1].min(), "end": values[1].max()}


@pytest.mark.parametrize(
    ("suffix", "words"),
    [("fits", ["fitsverify", "-q"]), ("png", ["pngcheck"]), ("jpg", ["jpeginfo", "--check"])],
)
def test_a_new_and_a_rewritten_file_pass(command, noisy, suffix, words):
    Image.fromarray(noisy).save("a.tif", dpi=(300, 300))
    command(f"denoise a.tif -o b.{suffix} --strength 0")
    command(f"denoise b.{suffix} -o c.{suffix}")
    for name in f"b.{suffix}", f"c.{suffix}":
        status, report = validator(*words, name)
        assert status == 0 and "OK" in report


def test_nifti_passes_its_reference_library(command, volume):
    tifffile.imwrite("a.ome.tif", volume((2, 5, 30, 34)), metadata={"axes": "TZYX", "TimeIncrement": 2})
    command("denoise a.ome.tif -o b.nii.gz --strength 0")
    assert (
        validator("nifti_tool", "-check_hdr", "-check_nim", "-infiles", "b.nii.gz")[1].count("IS GOOD") == 2
    )


@pytest.mark.parametrize(
    "name",
    ["CT_small", "MR_small_RLE", "examples_palette", "examples_ybr_color", "SC_rgb_jpeg_dcmtk", "rtdose"],
)
def test_dicom_gains_no_error(command, name):
    def errors(path):
        return {line for line in validator("dciodvfy", path)[1].splitlines() if line.startswith("Error")}

    path = pydicom.data.get_testdata_file(f"{name}.dcm", download=False)
    command("denoise -o b.dcm --strength 0", path)
    assert errors("b.dcm") <= errors(path)
