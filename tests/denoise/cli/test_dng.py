"""Camera raw to DNG and to TIFF, against what LibRaw makes of the original."""

import hashlib
import io
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms
from skimage import data as samples
from threadpoolctl import threadpool_limits

from denoise.files.metadata import exif
from denoise.files.raw.metadata import read_exif

rawpy = pytest.importorskip("rawpy")
BAYER = [[1, 2], [0, 1]]
X_TRANS = [[int(c) for c in row] for row in ["110112", "112110", "201021", "112110", "110112", "021201"]]
MATRIX = [n for value in (6461, -1164, -857, -3825, 11597, 2534, -416, 1540, 6039) for n in (value, 10000)]
DNG = [(50706, "B", 4, (1, 4, 0, 0)), (50717, "H", 1, 4000), (50721, "2i", 9, MATRIX), (50778, "H", 1, 21)]
DNG += [(50728, "2I", 3, (4731, 10000, 1, 1, 6553, 10000)), (50708, "s", 0, "Maker One")]


def light(pattern):
    """The counts behind a pattern of filters, or in all three colours."""
    scene = 300 + 3000 * (samples.astronaut()[30:174, 150:330] / 255) ** 2.2
    if not pattern:
        return scene
    return np.take_along_axis(scene, np.tile(pattern, (90, 90))[:144, :180, None], -1)[..., 0]


def counts(pattern):
    return 8 * np.random.default_rng(0).poisson(light(pattern) / 8).astype("u2")


def raw_file(name, values, pattern, tags, camera=("Maker", "One"), **options):
    tags = [*tags, (271, "s", 0, camera[0]), (272, "s", 0, camera[1])]
    if pattern:
        tags += [
            (33421, "H", 2, np.shape(pattern)),
            (33422, "B", np.size(pattern), bytes(np.ravel(pattern).tolist())),
        ]
    options |= {"planarconfig": "contig"} if values.ndim == 3 else {}
    tifffile.imwrite(
        name, values, photometric=32803 if pattern else 34892, extratags=tags, metadata=None, **options
    )


def developed(name, **options):
    # At half size, two of X-Trans's greens share a pixel, and LibRaw's threads race to write it.
    with rawpy.imread(name) as raw, threadpool_limits(1, "openmp"):
        return raw.postprocess(output_bps=16, **options).astype(int)


def assert_develop_alike(first, second, **more):
    for options in more, more | {"use_camera_wb": True, "no_auto_bright": True}:
        assert np.abs(developed(first, **options) - developed(second, **options)).max() <= 1


BLACKS = [(50713, "H", 2, (2, 2)), (50714, "H", 4, (200, 210, 220, 230))]
KINDS = {
    "levels and margins": (BAYER, [*BLACKS, (50829, "I", 4, (3, 5, 140, 171)), (274, "H", 1, 6)], {}),
    "a table, big-endian": (
        BAYER,
        [(50712, "H", 4096, (np.arange(4096) ** 2 // 4096).tolist())],
        {"byteorder": ">"},
    ),
    "X-Trans": (X_TRANS, [(50714, "H", 1, 250)], {}),
    "three colours": (None, [], {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_dng_develops_as_before(command, kind):
    pattern, tags, options = KINDS[kind]
    raw_file("a.dng", counts(pattern), pattern, DNG + tags, **options)
    command("denoise a.dng -o b.dng --strength 0")
    assert_develop_alike("a.dng", "b.dng", half_size=pattern is X_TRANS)  # LibRaw needs 512² for X-Trans.


def test_x_trans_develops_on_any_number_of_threads_as_on_one(command):
    # LibRaw works in bands of 512 rows. On two threads, the short second band would be done first.
    raw_file("a.dng", np.random.default_rng(0).integers(300, 3000, (540, 516), "u2"), X_TRANS, DNG)
    with threadpool_limits(2, "openmp"):
        command("denoise a.dng --strength 0")
    expected = developed("a.dng", use_camera_wb=True, no_auto_bright=True, adjust_maximum_thr=0)
    assert np.array_equal(tifffile.imread("a_denoised.tif"), expected)


@pytest.mark.parametrize(
    ("camera", "orientation"),
    [(("NIKON CORPORATION", "NIKON D700"), 8), (("PENTAX", "PENTAX K-5"), 3), (("Maker", "One"), 5)],
)
def test_a_makers_format_develops_as_before(command, camera, orientation):
    raw_file("a.nef", counts(BAYER), BAYER, [(274, "H", 1, orientation), DNG[4]], camera)
    notes = command("denoise a.nef -o b.dng --strength 0").err
    assert_develop_alike("a.nef", "b.dng")
    assert ("no colour matrix" in notes) == (camera[0] == "Maker")
    with tifffile.TiffFile("b.dng") as tiff:
        tags = tiff.pages.first.tags
        assert tiff.is_dng and (tags["Model"].value, tags["Orientation"].value) == (camera[1], orientation)


def test_the_public_sample_develops_as_before_and_keeps_its_exif(command, shared_data):
    command("denoise -o b.dng --strength 0", path := shared_data / "formats" / "colorchart.dng")
    assert np.array_equal(developed(str(path), half_size=True), developed("b.dng", half_size=True))
    with tifffile.TiffFile(path) as old, tifffile.TiffFile("b.dng") as new:
        for name in "ExifTag", "ColorMatrix1", "AsShotNeutral", "DefaultCropSize":
            assert new.pages.first.tags[name].value == old.pages.first.tags[name].value


@pytest.mark.parametrize("pattern", [BAYER, X_TRANS])
def test_the_edges_in_a_mosaic_with_little_noise_are_not_taken_for_noise(command, pattern):
    raw_file("a.dng", noisy := np.random.default_rng(0).poisson(light(pattern)).astype("u2"), pattern, DNG)
    command("denoise a.dng -o b.dng")
    assert np.std(tifffile.imread("b.dng") - light(pattern)) < np.std(noisy - light(pattern))


@pytest.mark.parametrize("pattern", [BAYER, X_TRANS])
def test_the_mosaic_in_a_dng_is_denoised(command, pattern):
    raw_file("a.dng", noisy := counts(pattern), pattern, [*DNG, (51041, "d", 2, (1e-3, 1e-6))])
    assert "the noise profile" in command("denoise a.dng --format dng").err
    assert np.std(tifffile.imread("a_denoised.dng") - light(pattern)) < 0.75 * np.std(noisy - light(pattern))


@pytest.mark.skipif(not shutil.which("exiftool"), reason="ExifTool is not installed")
def test_exiftool_finds_no_fault(command):
    raw_file("a.nef", counts(BAYER), BAYER, [DNG[4]], ("NIKON CORPORATION", "NIKON D700"))
    command("denoise a.nef -o b.dng --strength 0")
    report = subprocess.run(
        ["exiftool", "-validate", "-warning", "-a", "-s3", "b.dng"], capture_output=True, text=True
    )
    assert report.stdout.strip() == "OK"


def test_what_cannot_become_a_dng(command, photo):
    photo("a.png")
    raw_file("b.dng", counts(BAYER), BAYER, DNG)
    assert "only from camera raw" in command("denoise a.png -o c.dng", status=1).err
    assert "developed pictures" in command("deblur b.dng -o c.dng --psf gaussian:1", status=1).err
    assert "read but not written" in command("denoise b.dng -o c.nef", status=1).err
    raw_file("d.dng", counts(BAYER), BAYER, [*DNG, (50707, "B", 4, (1, 9, 0, 0))])
    assert "DNG 1.9" in command("denoise d.dng", status=1).err


@pytest.mark.parametrize("balance", [True, False])
def test_a_grey_develops_the_same_beside_any_lamp_and_its_profile_tells_its_light(command, balance):
    greys = []
    for lamp in 2000, 3500:
        mosaic = np.full((64, 64), 400, "u2")
        mosaic[:16:2, :16] = lamp
        raw_file("a.dng", mosaic, BAYER, [*DNG[:2], *[(50728, "2I", 3, (1,) * 6)] * balance])
        command("denoise a.dng --strength 0")
        greys.append(tifffile.imread("a_denoised.tif")[40, 40])
    assert np.array_equal(*greys)
    with tifffile.TiffFile("a_denoised.tif") as tiff:
        profile = io.BytesIO(tiff.pages.first.iccprofile)
    grey = Image.fromarray(np.rint(greys[0] / 257).astype("u1")[None, None])
    shown = ImageCms.profileToProfile(grey, profile, ImageCms.createProfile("sRGB"))
    assert np.asarray(shown)[0, 0] == pytest.approx([89] * 3, abs=1)  # That is a tenth of white in sRGB.


def test_a_dngs_digest_is_verified(command):
    values = (np.arange(300 * 280) % 4001).astype("u2").reshape(300, 280)
    digest = bytes.fromhex("0c9fe671797e0eac87d123ab11f728dc")  # from Adobe's DNG SDK, for these values
    raw_file("a.dng", values, BAYER, [*DNG, (51111, "B", 16, digest)])
    command("denoise a.dng -o b.dng --strength 0")
    command("denoise b.dng --strength 0")
    values[290, 270] += 1
    raw_file("a.dng", values, BAYER, [*DNG, (51111, "B", 16, digest)])
    assert "checksum" in command("denoise a.dng", status=1).err


def test_exif_is_found_in_the_boxes_of_a_cr3_file():
    first, details = Image.Exif(), Image.Exif()
    first[272], details[34855] = "EOS R", 6400
    boxes = (
        name + tags.tobytes().removeprefix(exif.PREFIX)
        for name, tags in ((b"CMT1", first), (b"CMT2", details))
    )
    found = Image.Exif()
    found.load(read_exif(io.BytesIO(b"\0\0\0\x18ftypcrx " + b"".join(boxes)), None))
    assert found[272] == "EOS R" and found.get_ifd(34665) == {34855: 6400}


@pytest.mark.parametrize(
    "start", [b"IIU\0" + bytes(20) + exif.PREFIX, b"FUJIFILMCCD-RAW " + exif.PREFIX, b"\0MRM\0TTW\0\0\1\0"]
)
def test_exif_is_found_within_other_containers(start):
    tags, found = Image.Exif(), Image.Exif()
    tags[272], tags[34665] = "One", {34855: 6400, 40962: 1920}
    found.load(read_exif(io.BytesIO(start + tags.tobytes().removeprefix(exif.PREFIX)), None))
    assert found[272] == "One" and found.get_ifd(34665) == {34855: 6400}


def phase_one_file(name, values, gains):
    """Write an IIQ file that is turned by 90 degrees and has a black level. It stores each value in full."""
    height, width = values.shape
    rows = []
    for row in values:
        bits = "".join("0" * 12 * (column % 8 == 0) + f"{value:016b}" for column, value in enumerate(row))
        bits += "0" * (64 + -len(bits) % 32)
        rows.append(b"".join(struct.pack("<I", int(bits[i : i + 32], 2)) for i in range(0, len(bits), 32)))
    offsets = (len(rows[0]) * np.arange(height)).astype("<u4").tobytes()
    body = struct.pack("<3f", *gains) + offsets + b"".join(rows)
    tags = {0x100: 1, 0x107: 12, 0x108: width, 0x109: height, 0x10C: width, 0x10D: height, 0x10E: 3}
    tags |= {0x10F: 24 + len(offsets), 0x21C: 24, 0x21D: 1024}
    table = b"".join(struct.pack("<4I", code, 4, 4, value) for code, value in tags.items())
    start = b"IIII\0waR" + struct.pack("<I", 12 + len(body))
    Path(name).write_bytes(start + body + struct.pack("<II", len(tags), 0) + table + bytes(64))


@pytest.mark.parametrize("gains", [(2, 1, 1.5), (438, 256, 509)])
def test_phase_ones_black_level_and_any_white_balance_are_kept(command, gains):
    phase_one_file("a.iiq", 3 * counts(BAYER)[:, :176], gains)
    command("denoise a.iiq -o b.dng --strength 0")
    assert_develop_alike("a.iiq", "b.dng")


def test_panasonics_dead_pixels_are_filled_in(command):
    # Each block of 16 bytes codes 14 pixels. Here only its first two have values, which the others repeat.
    blocks = np.zeros((1024, 16), "u1")
    blocks[:, 14:] = np.random.default_rng(0).integers((2, 90), (12, 100), (1024, 2))
    blocks[101, 15] = 0
    tags = [(1, 7, 4, 1), (2, 3, 1, 112), (3, 3, 1, 64), (9, 3, 1, 1), (10, 3, 1, 12)]  # version and sensor
    tags += [(36, 3, 1, 500), (37, 3, 1, 256), (38, 3, 1, 400), (45, 3, 1, 4)]  # white balance and coding
    tags += [(271, 2, 10, 200), (280, 4, 1, 256)]  # where the maker's name and the blocks lie
    table = b"".join(struct.pack("<HHII", *tag) for tag in tags)
    start = (b"IIU\0" + struct.pack("<IH", 8, len(tags)) + table).ljust(200, b"\0") + b"Panasonic"
    Path("a.rw2").write_bytes(start.ljust(256, b"\0") + np.roll(blocks, -0x2008).tobytes())
    with rawpy.imread("a.rw2") as raw:
        assert not raw.raw_image_visible.all()
    command("denoise a.rw2 -o b.dng --strength 0")
    assert_develop_alike("a.rw2", "b.dng")
    command("denoise a.rw2 -o c.dng --sigma 30")
    assert tifffile.imread("c.dng")[12, 70:84:2].min() > 1000


@pytest.mark.skipif(not hasattr(rawpy.RawPy, "auto_whitebalance"), reason="this rawpy does not tell")
def test_a_small_raw_is_not_balanced_twice(command):
    tags = [(271, "s", 0, "NIKON CORPORATION"), (272, "s", 0, "NIKON D810"), DNG[4]]
    coded = np.random.default_rng(0).integers(100, 140, (64, 80, 3), "u1")
    tifffile.imwrite("a.nef", coded, metadata=None, extratags=tags)
    with tifffile.TiffFile("a.nef", mode="r+") as tiff:
        for name, value in ("Compression", 34713), ("BitsPerSample", (14, 14, 14)):
            tiff.pages.first.tags[name].overwrite(value)
    command("denoise a.nef -o b.dng --strength 0")
    # LibRaw takes the brightest patch for white in a DNG, and never in this format.
    assert_develop_alike("a.nef", "b.dng", adjust_maximum_thr=0)


def test_a_lossy_dngs_digest_is_verified(command):
    def write(digest):
        values = (counts(None) // 16).astype("u1")
        tags = [DNG[0], *DNG[2:], (51111, "B", 16, digest)]
        tifffile.imwrite("a.dng", values, compression="jpeg", tile=(96, 96), extratags=tags, metadata=None)
        with tifffile.TiffFile("a.dng", mode="r+") as tiff:
            page = tiff.pages.first
            for name in "Compression", "PhotometricInterpretation":
                page.tags[name].overwrite(34892)
            return zip(page.dataoffsets, page.databytecounts)

    spans, data = write(bytes(16)), Path("a.dng").read_bytes()
    digest = hashlib.md5(b"".join(hashlib.md5(data[at : at + n]).digest() for at, n in spans)).digest()
    write(digest)
    command("denoise a.dng -o b.dng --strength 0")
    write(digest[::-1])
    assert "checksum" in command("denoise a.dng", status=1).err
