"""PNG, JPEG, WebP and BMP, and conversions between formats, checked with Pillow and libspng."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from denoise.files.source import open_source

PICTURES = [".png", ".jpg", ".tif", ".webp"]
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def displayed(path, mode="RGB"):
    with Image.open(path) as image:
        return np.asarray(ImageOps.exif_transpose(image).convert(mode)).astype(int)


def chunks(path):
    data, position, found = path.read_bytes(), 8, []
    while position < len(data):
        length, kind = struct.unpack_from(">I4s", data, position)
        found.append((kind, data[position + 8 :][:length]))
        position += length + 12
    return found


def test_pngsuite_survives_being_encoded_again(shared_data, rewrite):
    files = sorted((shared_data / "pngsuite").glob("*.png"))
    assert len(files) > 150
    layout = {b"IHDR", b"IDAT", b"PLTE", b"tRNS", b"hIST", b"sBIT", b"bKGD"}
    for path in files:
        out, _ = rewrite(path)
        before, after = (imagecodecs.png_decode(file.read_bytes()) for file in (path, out))
        assert after.dtype == (np.uint16 if path.stem.endswith("16") else np.uint8), path.name
        assert np.array_equal(before, after), path.name
        if after.dtype == np.uint8 and path.stem != "tbbn0g04":  # Pillow misreads that one's colour key.
            assert np.array_equal(displayed(path, "RGBA"), displayed(out, "RGBA")), path.name
        kept = [[chunk for chunk in chunks(file) if chunk[0] not in layout] for file in (path, out)]
        if path.stem == "exif2c08":  # It has a thumbnail, which goes.
            (_, old), (_, new) = kept[0].pop(0), kept[1].pop(0)
            assert b"\xff\xd8" in old and b"\xff\xd8" not in new
            assert dict(Image.open(out).getexif()) == dict(Image.open(path).getexif())
        assert kept[0] == kept[1], path.name


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
@pytest.mark.parametrize("suffix", [".png", ".tif", ".npy"])
def test_sixteen_bits_are_kept(tmp_path, rewrite, samples, suffix):
    pixels = np.random.default_rng(0).integers(0, 65536, (9, 7, samples), np.uint16).squeeze()
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    out, _ = rewrite(tmp_path / "a.png", suffix)
    read = {".png": imagecodecs.imread, ".tif": tifffile.imread, ".npy": np.load}[suffix]
    assert np.array_equal(read(out), pixels)


def test_palette_png_keeps_colours_transparency_and_text(tmp_path, rewrite, rgb):
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "ramp")
    Image.fromarray(rgb).quantize(16).save(tmp_path / "a.png", transparency=b"\0\x80", pnginfo=text)
    out, notes = rewrite(tmp_path / "a.png")
    assert np.array_equal(displayed(out, "RGBA"), displayed(tmp_path / "a.png", "RGBA"))
    assert Image.open(out).text == {"Title": "ramp"}
    assert "palette" in notes


@pytest.mark.parametrize("orientation", range(9))
@pytest.mark.parametrize("suffix", [*PICTURES, ".bmp"])
def test_every_orientation_displays_as_before(tmp_path, rewrite, rgb, orientation, suffix):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(rgb).save(tmp_path / "a.jpg", exif=exif, quality=95)
    out, _ = rewrite(tmp_path / "a.jpg", suffix)
    assert np.abs(displayed(out) - displayed(tmp_path / "a.jpg")).max() <= (5 if suffix == ".jpg" else 0)


@pytest.mark.parametrize("first", PICTURES)
@pytest.mark.parametrize("second", PICTURES)
def test_profile_resolution_and_exif_cross_formats(tmp_path, rewrite, rgb, first, second):
    exif = Image.Exif()
    exif[271] = "Maker"
    exif[34665] = {34855: 6400, 36867: "2020:01:02 03:04:05"}
    exif[34853] = {1: "N", 2: (52.0, 30.0, 0.0)}
    xmp = b"<x:xmpmeta xmlns:x='adobe:ns:meta/'/>"
    Image.fromarray(rgb).save(tmp_path / "a.jpg", exif=exif, icc_profile=ICC, dpi=(300, 150), xmp=xmp)
    middle = rewrite(tmp_path / "a.jpg", first)[0].rename(tmp_path / f"b{first}")
    out, notes = rewrite(middle, second, change=np.flipud)
    with Image.open(out) as image:
        tags = image.getexif()
        assert image.info["icc_profile"] == ICC
        assert image.info["xmp"] == xmp
        assert (image.info.get("dpi") or (tags[282], tags[283])) == pytest.approx((300, 150), abs=0.02)
        assert tags[271] == "Maker"
        assert tags.get_ifd(34665)[34855] == 6400
        assert tags.get_ifd(34853)[2] == (52, 30, 0)
    assert not notes


def test_what_a_format_cannot_hold_is_named(tmp_path, rewrite, rgb):
    Image.fromarray(rgb).save(tmp_path / "a.jpg", icc_profile=ICC, comment="hello")
    assert "lost in BMP: the JPEG comment, the ICC profile" in rewrite(tmp_path / "a.jpg", ".bmp")[1]
    assert Image.open(rewrite(tmp_path / "a.jpg")[0]).info["comment"] == b"hello"


def test_jpeg_is_written_nearly_without_loss(tmp_path, rewrite, cameraman):
    Image.fromarray(cameraman.astype(np.uint8)).save(tmp_path / "a.png")
    out, _ = rewrite(tmp_path / "a.png", ".jpg")
    assert np.std(displayed(out, "L") - cameraman) < 1


@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp", ".bmp"])
def test_alpha_and_hidden_colour_are_exact(tmp_path, rewrite, rgb, suffix):
    rgba = np.dstack([rgb, (rgb[..., 0] > 99) * rgb[..., 1]])
    Image.fromarray(rgba).save(tmp_path / "a.png")
    middle = rewrite(tmp_path / "a.png", suffix)[0].rename(tmp_path / f"b{suffix}")
    assert np.array_equal(np.asarray(Image.open(rewrite(middle)[0])), rgba)


def test_alpha_in_jpeg_is_laid_over_white(tmp_path, rewrite):
    Image.new("RGBA", (16, 16), (255, 0, 0, 0)).save(tmp_path / "a.png")
    out, notes = rewrite(tmp_path / "a.png", ".jpg")
    assert displayed(out).min() == 255
    assert "alpha" in notes


@pytest.mark.parametrize("first", [".jpg", ".tif"])
@pytest.mark.parametrize("second", [".jpg", ".tif", ".png"])
def test_cmyk_is_not_rgba(tmp_path, rewrite, first, second):
    path = tmp_path / f"a{first}"
    Image.new("CMYK", (16, 16), (200, 40, 0, 30)).save(path)
    assert open_source(path).headers[0].alpha is None
    out, notes = rewrite(path, second)
    assert Image.open(out).mode == ("RGB" if second == ".png" else "CMYK")
    assert np.abs(displayed(out) - displayed(path)).max() <= 1
    assert ("CMYK" in notes) == (second == ".png")


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        ([0, 100, 200], ">u2", [0, 100, 200]),
        ([0, 2048, 4095], "u2", [0, 128, 255]),
        ([0, 257, 65535], "u2", [0, 1, 255]),
        ([-0.01, 0.2, 1.02], "f4", [0, 51, 255]),
        ([np.nan, 2e-9, 1e-8], "f8", [0, 51, 255]),
        ([-1000, -600, 1000], "i2", [0, 51, 255]),
    ],
)
def test_deep_values_are_scaled_to_eight_bits(tmp_path, rewrite, values, dtype, expected):
    np.save(tmp_path / "a.npy", np.array([values], dtype))
    out, notes = rewrite(tmp_path / "a.npy", ".bmp")
    assert displayed(out, "L").tolist() == [expected]
    assert "scaled" in notes


@pytest.mark.parametrize("suffix", [*PICTURES, ".bmp", ".npy"])
def test_a_cut_anywhere_is_an_error(tmp_path, suffix):
    pixels, path = np.random.default_rng(0).integers(0, 256, (40, 40, 3), np.uint8), tmp_path / f"a{suffix}"
    np.save(path, pixels) if suffix == ".npy" else Image.fromarray(pixels).save(path)
    data = path.read_bytes()
    for length in [*range(0, 200, 7), *range(200, len(data) - 8, 97)]:
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"truncated|empty|not an image"):
            open_source(path).read()


def test_a_cut_jpeg_with_an_end_marker_is_told_from_a_grey_corner(tmp_path):
    pixels, path = np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8), tmp_path / "a.jpg"
    pixels[32:] = 128
    Image.fromarray(pixels).save(path)
    assert (open_source(path).read()[0][-1] == 128).all()
    path.write_bytes(path.read_bytes()[:-500] + b"\xff\xd9")
    with pytest.raises(ValueError, match="truncated"):
        open_source(path).read()


def test_a_png_with_too_few_rows_is_an_error(tmp_path, rgb):
    data = bytearray(imagecodecs.png_encode(rgb))
    data[20:24] = struct.pack(">I", 80)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        open_source(tmp_path / "a.png").read()


def test_no_pixel_limit_stands_in_the_way_of_a_large_scan(tmp_path, monkeypatch, rgb):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    for suffix in [*PICTURES, ".bmp"]:
        Image.fromarray(rgb).save(tmp_path / f"a{suffix}")
        assert open_source(tmp_path / f"a{suffix}").read()[0].shape == rgb.shape


@pytest.mark.parametrize("suffix", [".png", ".webp"])
def test_animations_are_refused_not_cut_to_a_frame(tmp_path, rgb, suffix):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(rgb).save(path, save_all=True, append_images=[Image.fromarray(255 - rgb)])
    with pytest.raises(ValueError, match="animat"):
        open_source(path)


def test_the_content_decides_the_format(tmp_path, rewrite, rgb):
    Image.fromarray(rgb).save(tmp_path / "a.png", "JPEG")
    assert Image.open(rewrite(tmp_path / "a.png")[0]).format == "PNG"


def test_jpeg_keeps_segments_that_we_do_not_know(tmp_path, rewrite, rgb):
    segment = b"\xff\xe5\x00\x0aThermal\0"
    Image.fromarray(rgb).save(tmp_path / "a.jpg", extra=segment)
    assert rewrite(tmp_path / "a.jpg")[0].read_bytes().count(segment) == 1
    assert "vendor data" in rewrite(tmp_path / "a.jpg", ".png")[1]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp"])
def test_damaged_exif_does_not_stop_a_conversion(tmp_path, rewrite, rgb, suffix):
    exif = Image.Exif()
    exif.update({271: "Maker", 270: "é", 282: 72.0, 283: 72.0, 34665: {34855: 100, 37500: b"notes" * 3}})
    rng = np.random.default_rng(0)
    for _ in range(40):
        block = np.frombuffer(exif.tobytes(), np.uint8).copy()
        block[rng.integers(6, len(block), 3)] = rng.integers(0, 14, 3)
        Image.fromarray(rgb).save(tmp_path / "a.jpg", exif=block.tobytes(), dpi=(300, 300))
        out, _ = rewrite(tmp_path / "a.jpg", suffix)
        assert np.array_equal(open_source(out).read()[0], Image.open(tmp_path / "a.jpg"))
