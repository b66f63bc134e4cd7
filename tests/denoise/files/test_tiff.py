import re

import imagecodecs
import matplotlib
import numpy as np
import pytest
import tifffile
from PIL import Image

from denoise.files.source import open_source


def noise(shape, dtype=np.uint16, seed=0):
    return np.random.default_rng(seed).integers(0, 200, shape).astype(dtype)


def tags_of(path):
    """All but those that must change: where the pixels lie, and the file's identity."""

    def shown(tag):
        return re.sub(r"urn:uuid:[-\w]*", "", repr(tag.value))

    moved = {"StripOffsets", "StripByteCounts", "TileOffsets", "TileByteCounts"}
    with tifffile.TiffFile(path) as tiff:
        pages = [[(t.code, shown(t)) for t in p.aspage().tags if t.name not in moved] for p in tiff.pages]
        return tiff.byteorder, tiff.is_bigtiff, pages


@pytest.mark.parametrize("grows", [False, True])
@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((3, 40, 50), "u2", {"byteorder": ">", "imagej": True, "metadata": {"Info": "é", "axes": "ZYX"}}),
        ((3, 40, 50), "f4", {"imagej": True, "truncate": True}),
        ((2, 3, 2, 40, 50), "u2", {"ome": True, "compression": "zlib", "metadata": {"axes": "TZCYX"}}),
        ((5, 40, 50), "u2", {"bigtiff": True, "compression": "lzw", "predictor": True, "byteorder": ">"}),
        ((40, 50), "f4", {"compression": "zstd", "predictor": True, "tile": (16, 32)}),
        ((40, 50), "i2", {"compression": "packbits", "rowsperstrip": 7}),
        ((40, 50), "f8", {"tile": (16, 16), "extratags": [(33550, "d", 3, (1, 1, 0), False)]}),
        ((3, 40, 50), "u1", {"photometric": "rgb", "planarconfig": "separate", "compression": "lzma"}),
        ((40, 50, 4), "u2", {"photometric": "rgb", "compression": "zlib", "predictor": True}),
        ((40, 50, 3), "u1", {"photometric": "rgb", "compression": "webp"}),
        ((40, 50, 3), "u1", {"photometric": "cielab"}),
        ((40, 50, 6), "u2", {"photometric": "minisblack", "planarconfig": "contig", "compression": "zlib"}),
        ((6, 32, 48), "u2", {"volumetric": True, "tile": (2, 16, 16), "compression": "zlib"}),
        ((6, 40, 1), "u2", {"compression": "zlib", "photometric": "minisblack"}),
    ],
)
def test_only_the_pixels_change(tmp_path, rewrite, shape, dtype, options, grows):
    old, new = (np.ones(shape, dtype), noise(shape, dtype))[:: 1 if grows else -1]
    tifffile.imwrite(tmp_path / "a.tif", old, **options)
    tifffile.imwrite(tmp_path / "new.tif", new, **options)
    out, notes = rewrite(tmp_path / "a.tif", change=lambda _: open_source(tmp_path / "new.tif").read()[0])
    assert np.array_equal(tifffile.imread(out), new)
    assert tags_of(out) == tags_of(tmp_path / "a.tif")
    assert not notes


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "tiff_adobe_deflate", "packbits", "jpeg"])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_libtiff_reads_its_own_files_back(tmp_path, rewrite, rgb, compression, mode):
    Image.fromarray(rgb).convert(mode).save(tmp_path / "a.tif", compression=compression)
    out, _ = rewrite(tmp_path / "a.tif", change=lambda pixels: 255 - pixels)
    total = np.asarray(Image.open(out)).astype(int) + np.asarray(Image.open(tmp_path / "a.tif"))
    assert np.abs(total - 255).max() <= (4 if compression == "jpeg" else 0)


def test_jpeg_tiles_in_ycbcr(tmp_path, rewrite, rgb):
    tifffile.imwrite(tmp_path / "a.tif", rgb, compression="jpeg", tile=(16, 16))
    out, _ = rewrite(tmp_path / "a.tif", change=lambda _: 255 - rgb)
    assert np.abs(np.asarray(Image.open(out)).astype(int) + rgb - 255).mean() < 2


def test_real_files_keep_every_tag(shared_data, rewrite):
    expected = {
        "Bead_Image1_crop.tif": ("ZYX", "grey"),
        "hela-cells.tif": ("YXS", "channels"),
        "m51.tif": ("YX", "grey"),
        "membrane_2d_timelapse.tif": ("QYX", "grey"),
        "ome.tiff": ("CYX", "grey"),
    }
    for name, meaning in expected.items():
        path = shared_data / "tiff" / name
        header = open_source(path).headers[0]
        assert (header.axes, header.colour) == meaning
        out, _ = rewrite(path, change=lambda pixels: pixels // 2)
        assert np.array_equal(tifffile.imread(out), tifffile.imread(path) // 2)
        assert tags_of(out) == tags_of(path)


@pytest.mark.parametrize("slices", [2, 3, 4, 5])
def test_axes_come_from_the_metadata(tmp_path, slices):
    stack, path = noise((slices, 8, 3), np.uint8), tmp_path / "a.tif"
    for options, axes in [
        ({"imagej": True, "metadata": {"axes": "ZYX"}}, "ZYX"),
        ({"ome": True, "metadata": {"axes": "TYX"}}, "TYX"),
        ({"metadata": None}, "QYX"),
    ]:
        tifffile.imwrite(path, stack, photometric="minisblack", **options)
        header = open_source(path).headers[0]
        assert (header.axes, header.guessed) == (axes, axes == "QYX")


def test_voxel_sizes_share_one_unit(tmp_path):
    stack, path = noise((5, 8, 8)), tmp_path / "a.tif"
    metadata = {"axes": "ZYX", "spacing": 0.5, "unit": "um"}
    tifffile.imwrite(path, stack, imagej=True, resolution=(10, 5), metadata=metadata)
    assert open_source(path).headers[0].spacing == pytest.approx({"Z": 0.5, "Y": 0.2, "X": 0.1})
    sizes = {"PhysicalSizeZ": 0.5, "PhysicalSizeY": 0.2, "PhysicalSizeX": 100, "PhysicalSizeXUnit": "nm"}
    tifffile.imwrite(path, stack, ome=True, metadata={"axes": "ZYX", **sizes})
    assert open_source(path).headers[0].spacing == pytest.approx({"Z": 0.5, "Y": 0.2, "X": 0.1})


@pytest.mark.parametrize("name", ["gray", "gray_r", "viridis", "hot", "jet", "hsv", "turbo"])
def test_intensities_keep_their_display_table(tmp_path, rewrite, name):
    table = matplotlib.colormaps[name](np.arange(256), bytes=True)[:, :3].T.astype(np.uint16) * 257
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8), np.uint8), colormap=table)
    out, _ = rewrite(tmp_path / "a.tif", change=lambda pixels: pixels + 1)
    with tifffile.TiffFile(out) as tiff:
        assert np.array_equal(tiff.asarray(), noise((8, 8)) + 1)
        assert np.array_equal(tiff.pages[0].colormap, table)


@pytest.mark.parametrize("colours", [2, 4, 16, 64, 256])
def test_a_true_palette_becomes_colour(tmp_path, rewrite, rgb, colours):
    image = Image.fromarray(rgb).quantize(colours)
    image.save(tmp_path / "a.tif")
    out, notes = rewrite(tmp_path / "a.tif")
    assert np.array_equal(tifffile.imread(out), np.asarray(image.convert("RGB")))
    assert "palette" in notes


@pytest.mark.skipif(not hasattr(imagecodecs, "ccittfax4_decode"), reason="imagecodecs is too old for fax")
def test_a_bilevel_scan_becomes_grey(tmp_path, rewrite, rgb):
    image = Image.fromarray(rgb).convert("1")
    image.save(tmp_path / "a.tif", compression="group4", dpi=(600, 600))
    with Image.open(rewrite(tmp_path / "a.tif")[0]) as out:
        assert np.array_equal(out, image.convert("L"))
        assert out.info["dpi"] == (600, 600)


def test_white_is_zero_is_turned_over_for_png(tmp_path, rewrite):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8), np.uint8), photometric="miniswhite")
    assert np.array_equal(Image.open(rewrite(tmp_path / "a.tif", ".png")[0]), 255 - noise((8, 8)))


def test_every_series_and_pyramid_level_is_replaced(tmp_path, rewrite):
    base, other = noise((64, 64), np.float32), noise((5, 9, 7))
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as writer:
        writer.write(base, subifds=1, tile=(16, 16), compression="zlib")
        writer.write(base[::2, ::2], subfiletype=1, tile=(16, 16), compression="zlib")
        writer.write(other)
    out, _ = rewrite(tmp_path / "a.tif", change=lambda pixels: pixels + 1)
    assert np.array_equal(tifffile.imread(out, series=1), other + 1)
    assert np.allclose(tifffile.imread(out, level=1), base.reshape(32, 2, 32, 2).mean(axis=(1, 3)) + 1)
    with pytest.raises(ValueError, match="2 arrays"):
        rewrite(tmp_path / "a.tif", ".npy")


def test_ome_xml_names_the_output_not_the_input(tmp_path, rewrite):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, noise((8, 8)), metadata={"UUID": "urn:uuid:1"})
    link = '><UUID FileName="a.ome.tif">urn:uuid:1</UUID></TiffData></Pixels>'
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("/></Pixels>", link))
    out, _ = rewrite(path, change=lambda pixels: pixels + 1)
    assert 'FileName="out.tif"' in tifffile.tiffcomment(out)
    assert np.array_equal(tifffile.imread(out), noise((8, 8)) + 1)


@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"ome": True}, {}, {"metadata": None, "compression": "zlib"}]
)
def test_a_cut_stack_is_an_error_not_a_shorter_stack(tmp_path, options):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise((5, 20, 20)), **options)
    data = path.read_bytes()
    for length in range(4, len(data) - 40, 41):
        path.write_bytes(data[:length])
        try:
            (stack,) = open_source(path).read()
        except ValueError as error:
            assert "truncated" in str(error)
        else:  # ImageJ needs no directory but the first.
            assert "imagej" in options and np.array_equal(stack, noise((5, 20, 20)))


@pytest.mark.parametrize("axes", ["ZYX", "CYX"])
def test_a_label_outranks_storage_as_rgba(tmp_path, axes):
    options = {"photometric": "rgb", "planarconfig": "separate", "metadata": {"axes": axes}}
    tifffile.imwrite(tmp_path / "a.tif", noise((4, 8, 8)), **options)
    header = open_source(tmp_path / "a.tif").headers[0]
    assert (header.axes, header.colour, header.alpha) == (axes, "grey", None)


def test_too_few_strips_are_an_error_not_a_black_half(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((20, 20)), compression="zlib", metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        tiff.pages[0].tags["ImageLength"].overwrite(40)
    with pytest.raises(ValueError, match="truncated"):
        open_source(tmp_path / "a.tif")
