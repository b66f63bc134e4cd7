"""Missing data and the output's type, in memory and by chunks."""

import base64
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from denoise import deblur, denoise
from inverse._shared.compiled import prefer_numpy

zarr = pytest.importorskip("zarr")
WAYS = ["", "--scheduler threads"]


@pytest.fixture
def field(volume):
    """A large image with holes."""
    values = volume((200, 260)).astype(np.int16)
    holes = np.random.default_rng(1).random(values.shape) < 0.1
    holes[:, :35] = True
    return values, holes


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("mark", [-9999, float(np.finfo("f4").min), np.nan, "a mask"])
def test_gdal_marks_stay_out_of_the_overviews(command, small_blocks, field, way, mark):
    values, holes = field
    image = np.where(holes, 0 if mark == "a mask" else mark, values).astype("f4")
    tags = [] if mark == "a mask" else [(42113, "s", 0, repr(mark), False)]
    with tifffile.TiffWriter("a.tif") as tiff:
        for level in range(3):
            step = 2**level
            tiff.write(
                image[::step, ::step],
                tile=(32, 32),
                compression="zlib",
                extratags=tags,
                subfiletype=int(level > 0),
                metadata=None,
            )
        if mark == "a mask":
            tiff.write(~holes, photometric="mask", subfiletype=4, metadata=None)
    command(f"denoise a.tif -o o.tif {way}")
    full, half, quarter = (tifffile.imread("o.tif", key=level) for level in range(3))
    assert np.array_equal(full[holes], image[holes], equal_nan=True)
    assert np.allclose(full[~holes], denoise(values.astype("f4"), mask=holes)[~holes], atol=0.1)
    means = np.ma.MaskedArray(np.where(holes, 0, full), holes).reshape(100, 2, 130, 2).mean(axis=(1, 3))
    assert np.allclose(half[~means.mask], means.compressed())
    assert np.array_equal(half[means.mask], image[::2, ::2][means.mask], equal_nan=True)
    assert quarter[:, 9:].min() > 2000


def test_gdal_companions(command, same, field):
    values, holes = field
    expected = prefer_numpy()(denoise)(np.where(holes, 7, values), mask=holes)
    for name in "ab":
        tifffile.imwrite(f"{name}.tif", np.where(holes, 7, values))
    Path("a.tif.aux.xml").write_text("<PAMDataset><NoDataValue>7.0E+00</NoDataValue></PAMDataset>")
    tifffile.imwrite("b.tif.msk", np.uint8(255) * ~holes)
    for name in "ab":
        assert "is not copied" in command(f"denoise {name}.tif -o o.tif").err
        same(tifffile.imread("o.tif"), expected)


IN_BASE64 = base64.standard_b64encode(struct.pack("<d", -9999)).decode()


@pytest.mark.parametrize(
    "options",
    [
        {"fill_value": -9999},
        {"attributes": {"_FillValue": -9999}},
        {"attributes": {"_FillValue": IN_BASE64}},
        {"attributes": {"missing_value": [-1, -9999]}},
        {"fill_value": -9999, "zarr_format": 2},
    ],
)
def test_zarr_marks(command, small_blocks, same, field, options):
    values, holes = field
    image = np.where(holes, -9999, values)
    zarr.create_array("a.zarr", data=image, chunks=(50, 50), **options)
    command("denoise a.zarr -o o.zarr")
    same(zarr.open("o.zarr"), denoise(image, mask=holes))
    command("denoise a.zarr -o o.tif --strength 0")
    with tifffile.TiffFile("o.tif") as tiff:
        assert tiff.pages.first.nodata in (-1, -9999)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("flags", ["", "--dtype float32"])
@pytest.mark.filterwarnings("ignore:Consolidated")
def test_xarray_reads_the_same_holes_back(command, field, version, flags):
    xarray = pytest.importorskip("xarray")
    values, holes = field
    heat = xarray.DataArray(
        np.where(holes, np.nan, values / 100), dims=("y", "x"), attrs={"actual_range": [0, 1]}
    )
    packing = {"heat": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -999}}
    heat.to_dataset(name="heat").to_zarr("a.zarr", encoding=packing, zarr_format=version, consolidated=True)
    assert "actual_range" in command(f"denoise a.zarr -o o.zarr {flags}").err
    result = xarray.open_zarr("o.zarr", consolidated=True).heat
    assert np.array_equal(result.isnull(), holes) and "actual_range" not in result.attrs
    assert result.encoding["dtype"] == (flags[8:] or "int16")
    assert np.allclose(result.values[~holes], denoise(values, mask=holes)[~holes] / 100, atol=0.011)


def test_without_a_fill_value_every_chunk_is_written(command, volume):
    image = volume((64, 128)) * (np.arange(128) >= 96)
    zarr.create_array(
        "a.zarr", shape=image.shape, dtype="u2", chunks=(32, 32), zarr_format=2, fill_value=None
    )[:] = image
    command("denoise a.zarr -o o.zarr --strength 0")
    assert len(list(Path("o.zarr").glob("[0-9]*"))) == 8


@pytest.mark.parametrize("centred", [False, True])
def test_ngff_levels_lie_where_their_metadata_says(command, centred):
    ramp = np.tile(np.arange(64.0), (64, 1))
    shifts = [(2**k - 1) / 2 * centred for k in range(3)]
    moves = [
        [{"type": "scale", "scale": [2**k] * 2}, {"type": "translation", "translation": [s, s]}]
        for k, s in enumerate(shifts)
    ]
    sets = [{"path": str(k), "coordinateTransformations": move} for k, move in enumerate(moves)]
    group = zarr.create_group(
        "a.zarr", attributes={"ome": {"multiscales": [{"axes": ["y", "x"], "datasets": sets}]}}
    )
    for k in range(3):
        group.create_array(str(k), data=ramp[:: 2**k, :: 2**k].copy())
    command("denoise a.zarr -o o.zarr --strength 0")
    for k, shift in enumerate(shifts):
        assert np.array_equal(zarr.open(f"o.zarr/{k}")[0], np.arange(0, 64, 2**k) + shift)


def test_labels_are_refused_as_an_image_but_serve_as_a_mask(command, same, field):
    values, holes = field
    cells = (
        zarr.create_group("a.zarr")
        .create_group("labels")
        .create_group("cells", attributes={"image-label": {}})
    )
    cells.create_array("0", data=holes * np.uint8(3))
    np.save("a.npy", values)
    assert "labels" in command("denoise a.zarr/labels/cells/0 -o o.zarr", status=1).err
    command("denoise a.npy --mask a.zarr/labels/cells/0 -o o.npy")
    same(np.load("o.npy"), prefer_numpy()(denoise)(values, mask=holes))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "flags", ["--missing 0", "--missing -1e3 --missing 0", "--mask m.png", "--mask m.npy"]
)
def test_the_users_marks(command, small_blocks, same, field, way, flags):
    values, holes = field
    stack = np.stack([values, values[::-1]]) * ~holes
    tifffile.imwrite("a.tif", stack, metadata={"axes": "CYX"})
    Image.fromarray(holes).convert("RGB").save("m.png")
    np.save("m.npy", holes)
    command(f"denoise a.tif -o o.tif {flags} {way}")
    same(tifffile.imread("o.tif"), np.stack([denoise(plane, mask=holes) for plane in stack]))


def test_deblur_takes_them_too(command, field):
    values, holes = field
    np.save("a.npy", values * ~holes)
    command("deblur a.npy --psf gaussian:1 --missing 0 --dtype float32 -o o.npy")
    expected = deblur(values * ~holes, "gaussian:1", mask=holes, dtype="f4")
    assert np.allclose(np.load("o.npy"), expected, atol=0.5) and not expected[holes].any()


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_mask_is_drawn_on_the_picture_as_displayed(command, noisy, orientation):
    from PIL import ImageOps

    tags = Image.Exif()
    tags[274] = orientation
    Image.fromarray(noisy).save("a.png", exif=tags)
    shown = np.asarray(ImageOps.exif_transpose(Image.open("a.png")))
    corner = np.zeros(shown.shape, bool)
    corner[:20, :30] = True
    Image.fromarray(corner).save("m.png")
    command("denoise a.png --mask m.png -o o.npy")
    kept = np.load("o.npy") == shown
    assert kept[corner].all() and kept[~corner].mean() < 0.2


def test_a_mask_is_an_input_and_must_fit(command, photo):
    photo("a.png", "m.png")
    np.save("small.npy", np.ones((5, 6)))
    assert "never overwritten" in command("denoise a.png --mask m.png -o m.png", status=1).err
    assert (
        "--mask small.npy: the mask has the shape (5, 6)"
        in command("denoise a.png --mask small.npy", status=1).err
    )
    assert "--mask no.png: No such file" in command("denoise a.png --mask no.png", status=1).err
    assert "number" in command("denoise a.png --missing some", status=2).err
    assert "marks nothing" in command("denoise a.png --missing -5").err


@pytest.mark.parametrize("way", WAYS)
def test_data_never_lands_on_the_mark(command, small_blocks, way):
    image = np.random.default_rng(0).normal(0, 20, (200, 260)).round().astype("i2")
    tifffile.imwrite("a.tif", image, extratags=[(42113, "s", 0, "0", True)])
    assert "--missing none" in command(f"denoise a.tif -o o.tif {way}").err
    assert np.array_equal(tifffile.imread("o.tif") == 0, image == 0)
    command(f"denoise a.tif -o o.tif --missing none {way}")
    assert (tifffile.imread("o.tif") == 0).mean() > 0.3


@pytest.fixture
def counts():
    discs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 8) > 0
    return np.random.default_rng(1).poisson(0.3 * discs).astype("u2")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("offset", [0, 100])
def test_rounding_photons_away_is_told_and_dtype_keeps_them(command, small_blocks, counts, way, offset):
    tifffile.imwrite("a.tif", counts + offset)
    said = command(f"denoise a.tif -o o.tif {way}").err
    assert "warning: rounding" in said and "--dtype" in said and "dtype=" in said
    assert "warning" not in command(f"denoise a.tif -o o.tif --dtype float32 {way}").err
    assert (tifffile.imread("o.tif") - offset).sum() == pytest.approx(counts.sum(), rel=0.03)


@pytest.mark.parametrize("way", WAYS)
def test_one_value_beyond_a_narrower_type_is_told(command, small_blocks, volume, way):
    image = volume((700, 900)) // 20
    np.save("a.npy", image)
    assert "warning" not in command(f"denoise a.npy -o o.npy --dtype uint8 --strength 0 {way}").err
    image[0, 0] = 300
    np.save("a.npy", image)
    assert "clipped" in command(f"denoise a.npy -o o.npy --dtype uint8 --strength 0 {way}").err
    assert np.array_equal(np.load("o.npy"), np.minimum(image, 255)) and np.load("o.npy").dtype == "u1"


def test_an_ordinary_picture_has_no_warning(command, cameraman):
    blurred = ndimage.gaussian_filter(cameraman * 1.3, 1.5) + np.random.default_rng(0).normal(
        0, 3, cameraman.shape
    )
    np.save("a.npy", blurred.clip(0, 255).astype("u1"))
    assert not command("denoise a.npy").err + command("deblur a.npy --psf gaussian:1.5").err


def test_the_default_name_is_of_a_format_that_holds_the_type(command, noisy):
    alpha = np.tile(np.arange(80, dtype="u1") * 3, (96, 1))
    Image.fromarray(np.dstack([noisy, alpha])).save("a.png")
    (record,) = command("denoise a.png --dtype float32 --json").records
    assert (record["output"], record["output_dtype"]) == ("a_denoised.tif", "float32")
    result = tifffile.imread("a_denoised.tif")
    assert np.allclose(result[..., 1], alpha / 255) and abs(result[..., 0].mean() - noisy.mean()) < 0.5
    assert "PNG cannot hold --dtype float32" in command("denoise a.png --dtype f4 -o o.png", status=1).err
    assert "integer or floating" in command("denoise a.png --dtype complex", status=2).err


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", ["imagej", "ome", "geo", "shaped"])
def test_a_tiff_in_another_type_keeps_its_metadata(command, small_blocks, volume, way, kind):
    labels = {"axes": "ZCYX"}
    options = {
        "imagej": {
            "imagej": True,
            "byteorder": ">",
            "resolution": (4, 4),
            "metadata": labels | {"spacing": 2, "unit": "um", "Info": "é"},
        },
        "ome": {
            "ome": True,
            "compression": "zlib",
            "metadata": labels | {"PhysicalSizeX": 0.25, "Channel": {"Name": ["α", "β"]}},
        },
        "geo": {
            "metadata": labels,
            "extratags": [(33550, "d", 3, (30, 30, 0), True), (42113, "s", 0, "9", True)],
        },
        "shaped": {"metadata": labels | {"stain": "DAPI"}},
    }[kind]
    data = volume((5, 2, 60, 50))
    tifffile.imwrite("a.tif", data, **options)
    assert not command(f"denoise a.tif -o o.tif --dtype float32 --strength 0 {way}").err
    with tifffile.TiffFile("a.tif") as old, tifffile.TiffFile("o.tif") as new:
        assert (new.series[0].axes, new.series[0].dtype, new.series[0].kind) == (
            "ZCYX",
            "f4",
            old.series[0].kind,
        )
        assert np.array_equal(new.asarray(), data)
        assert new.imagej_metadata == old.imagej_metadata and new.shaped_metadata == old.shaped_metadata
        for code in 282, 33550, 42113:
            assert new.pages.first.tags.valueof(code) == old.pages.first.tags.valueof(code)
        if kind == "ome":
            pixels = tifffile.xml2dict(new.ome_metadata)["OME"]["Image"]["Pixels"]
            assert (pixels["Type"], pixels["PhysicalSizeX"], pixels["Channel"][1]["Name"]) == (
                "float",
                0.25,
                "β",
            )


def test_a_type_that_cannot_hold_the_missing_data_is_refused(command, field):
    values, holes = field
    np.save("a.npy", np.where(holes, np.nan, values))
    assert "NaN" in command("denoise a.npy --dtype uint16", status=1).err
    np.save("a.npy", np.where(holes, -5, values))
    assert "cannot hold -5" in command("denoise a.npy --dtype uint16 --missing -5", status=1).err
