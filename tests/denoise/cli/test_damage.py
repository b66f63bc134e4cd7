"""Checksums, headers that claim too much, and names that a terminal must not obey."""

import gzip
import hashlib
import os
import struct
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

nibabel, mrcfile, fits = map(pytest.importorskip, ("nibabel", "mrcfile", "astropy.io.fits"))


def edit(name, offset, data):
    content = bytearray(Path(name).read_bytes())
    content[offset : offset + len(data) or None] = data
    Path(name).write_bytes(content)


def flip_bit(name, offset):
    edit(name, offset, bytes([Path(name).read_bytes()[offset] ^ 1]))


def refusal(command, name):
    (line,) = command("denoise --strength 0 -o out.npy", name, status=1).err.splitlines()
    assert name in line and not os.path.exists("out.npy")
    return line


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mrc.gz", "a.fits.gz", "a.img.gz", "a.hdr.gz"])
def test_gzips_checksum_is_verified(command, volume, name):
    np.save("a.npy", data := volume((6, 30, 34)))
    if is_pair := name in ("a.img.gz", "a.hdr.gz"):
        nibabel.Nifti1Pair(data, np.eye(4)).to_filename(name)
    else:
        command(f"denoise a.npy -o {name} --strength 0")
    flip_bit(name, -6)
    assert "CRC" in refusal(command, "a.hdr.gz" if is_pair else name)


@pytest.mark.parametrize("unit", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(("place", "card"), [(b"M51", "CHECKSUM"), (None, "DATASUM")])
def test_fits_checksums_are_verified(command, volume, unit, place, card):
    image = unit(volume((60, 70)), fits.Header({"OBJECT": "M51"}))
    fits.HDUList([fits.PrimaryHDU(), image]).writeto("a.fits", checksum=True)
    command("denoise a.fits --strength 0")
    flip_bit("a.fits", Path("a.fits").read_bytes().index(place) if place else -4000)
    assert card in refusal(command, "a.fits")


def test_a_fits_checksum_that_was_never_worked_out_is_no_fault(command, noisy):
    fits.writeto("a.fits", noisy, fits.Header({"CHECKSUX": "0" * 16}))
    edit("a.fits", Path("a.fits").read_bytes().index(b"CHECKSUX"), b"CHECKSUM")
    command("denoise a.fits --strength 0")


@pytest.mark.parametrize("order", "<>")
def test_the_hashes_of_ome_planes_are_verified(command, order):
    def write(hashed):
        planes = "".join(
            f'<Plane TheZ="{z}" TheC="0" TheT="0">'
            f"<HashSHA1>{hashlib.sha1(plane).hexdigest()}</HashSHA1></Plane>"
            for z, plane in enumerate(hashed.astype(order + "u2"))
        )
        tifffile.imwrite("a.ome.tif", data, metadata={"axes": "ZYX"})
        xml = tifffile.tiffcomment("a.ome.tif").replace("</Pixels>", planes + "</Pixels>")
        tifffile.tiffcomment("a.ome.tif", xml)

    data = np.random.default_rng(0).integers(0, 999, (5, 20, 24), "u2")
    write(data + 1)
    assert "is it damaged?" in command("denoise a.ome.tif --strength 0").err
    write(data)
    assert "damaged" not in command("denoise a.ome.tif --strength 0").err
    flip_bit("a.ome.tif", Path("a.ome.tif").read_bytes().index(data[3].tobytes()))
    assert "HashSHA1" in refusal(command, "a.ome.tif")
    pytest.importorskip("dask.array")
    by_chunks = "denoise a.ome.tif --strength 0 --scheduler threads -o b.npy"
    assert "HashSHA1" in command(by_chunks, status=1).err and not os.path.exists("b.npy")
    write(data)
    assert "damaged" not in command(by_chunks).err


def test_a_webp_animation_of_one_small_frame_is_no_false_claim(command, noisy):
    def chunk(kind, data):
        return kind + struct.pack("<I", len(data)) + data

    def triples(*numbers):
        return b"".join(number.to_bytes(3, "little") for number in numbers)

    Image.fromarray(noisy[:20, :30]).save("a.webp", lossless=True)
    frame = chunk(b"ANMF", triples(2, 3, 29, 19, 100) + b"\0" + Path("a.webp").read_bytes()[12:])
    start = b"WEBP" + chunk(b"VP8X", b"\2\0\0\0" + triples(49, 39)) + chunk(b"ANIM", bytes(6))
    Path("a.webp").write_bytes(chunk(b"RIFF", start + frame))
    command("denoise a.webp -o b.npy --strength 0")
    assert np.array_equal(np.load("b.npy"), Image.open("a.webp"))


@pytest.mark.parametrize("place", [b"Ada", b"IEND"])
def test_every_chunk_of_a_png_is_verified(command, noisy, place):
    text = PngImagePlugin.PngInfo()
    text.add_text("Author", "Ada")
    Image.fromarray(noisy).save("a.png", pnginfo=text)
    flip_bit("a.png", Path("a.png").read_bytes().index(place) - 5 * (place == b"IEND"))
    assert "checksum" in refusal(command, "a.png")


def test_the_checksum_of_a_deflated_strip_is_verified(command, noisy):
    tifffile.imwrite("a.tif", noisy, compression="zlib")
    flip_bit("a.tif", -1)
    assert "damaged" in refusal(command, "a.tif")


def fits_claim(key, value):
    def change(name):
        card = Path(name).read_bytes().rindex(key.ljust(8).encode() + b"=")
        edit(name, card + 10, b"%20d" % value)

    return change


def jpeg_claim(name):
    edit(name, Path(name).read_bytes().index(b"\xff\xc0") + 5, struct.pack(">HH", 20_000, 20_000))


def png_claim(name):
    chunk = b"IHDR" + struct.pack(">IIBB3x", 20_000, 20_000, 8, 0)
    edit(name, 12, chunk + zlib.crc32(chunk).to_bytes(4))


CLAIMS = {
    "axes.fits": fits_claim("NAXIS", 2 * 10**9),
    "rows.fits": fits_claim("NAXIS2", 2 * 10**9),
    "extended.mrc": lambda name: edit(name, 92, struct.pack("<i", 2**31 - 1)),
    "sections.mrc": lambda name: edit(name, 8, struct.pack("<i", 10**5)),
    "slices.nii": lambda name: edit(name, 46, struct.pack("<h", 32_000)),
    "size.jpg": jpeg_claim,
    "size.png": png_claim,
    "size.bmp": lambda name: edit(name, 18, struct.pack("<ii", 20_000, 20_000)),
    "size.avif": lambda name: edit(
        name, Path(name).read_bytes().index(b"ispe") + 8, bytes([0, 0, 40, 0] * 2)
    ),
    "size.gif": lambda name: edit(name, 6, struct.pack("<HH", 20_000, 20_000)),
}


@pytest.mark.parametrize("name", [*CLAIMS, "axes.fits.gz", "extended.mrc.gz", "slices.nii.gz"])
def test_a_false_claim_is_refused_before_memory_is_taken(command, photo, name):
    photo("a.png", "size.gif")
    if (plain := name.removesuffix(".gz")) != "size.gif":
        command(f"denoise a.png -o {plain} --strength 0")
    CLAIMS[plain](plain)
    if plain != name:
        Path(name).write_bytes(gzip.compress(Path(plain).read_bytes()))
    tracemalloc.start()
    try:
        line, peak = refusal(command, name), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert ("damaged" in line or "truncated" in line) and peak < 5e7


def test_a_strip_too_short_for_its_page_is_refused(command, noisy):
    tifffile.imwrite("a.tif", noisy, compression="zlib")
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        for tag in "ImageWidth", "ImageLength", "RowsPerStrip":
            tiff.pages.first.tags[tag].overwrite(60_000)
    assert "cannot hold" in refusal(command, "a.tif")


def test_an_unknown_version_of_npy_is_refused_by_name(command, noisy):
    np.save("a.npy", noisy)
    edit("a.npy", 6, b"\4")
    assert "version 4.0" in refusal(command, "a.npy")


@pytest.mark.parametrize("flags", ["", "--json", "--skip-existing", "--unknown\x1b"])
@pytest.mark.parametrize("others", [[], ["in/bad\x1b[2J\n.png"]])
def test_control_characters_are_escaped(command, noisy, flags, others):
    os.mkdir("in")
    hostile = "a\x1b[2J\n\x07\x9b\u202e"
    Image.fromarray(noisy).save(f"in/{hostile}.png")
    data, kind = Path(f"in/{hostile}.png").read_bytes(), b"a\x1bcD"  # A note will name this chunk.
    chunk = bytes(4) + kind + zlib.crc32(kind).to_bytes(4)
    Path(f"in/{hostile}.png").write_bytes(data[:-12] + chunk + data[-12:])
    for name in others:
        Path(name).write_text("no picture")
    for _ in range(2):
        done = command(f"denoise in {flags}", status=2 if "unknown" in flags else len(others))
        lines = (done.out + done.err).split("\n")
        assert all(map(str.isprintable, lines)) and not any(
            line.startswith((r"\x07", ".png")) for line in lines
        )
        assert any(r"\x1b" in line or r"\u001b" in line for line in lines)


@pytest.mark.parametrize("suffix", ["ome.tif", "nii.gz", "mrc", "fits", "avif", "ome.zarr"])
def test_a_name_that_is_not_utf_8_is_written_and_read(command, noisy, suffix):
    pytest.importorskip("dask.array")
    np.save("a.npy", noisy)
    name = os.fsdecode(b"caf\xe9.") + suffix
    command("denoise a.npy --strength 0 -o", name)
    command("denoise --strength 0 -o b.npy", name)
    assert np.abs(np.load("b.npy").squeeze() - noisy.astype(int)).max() <= 3 * (suffix == "avif")
