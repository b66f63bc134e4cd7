"""Nothing that described the old pixels stands beside the new ones."""

import io
import re
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from denoise.pipeline import Denoising, Request, run

UUID = r"urn:uuid:[-\w]+"
RDF = b"<x:xmpmeta><rdf:RDF><rdf:Description %s>%s</rdf:Description></rdf:RDF></x:xmpmeta>"
OLD_XMP = RDF % (
    b'xmp:Rating="4" xmpMM:DocumentID="doc" xmpMM:InstanceID="old one" exif:NativeDigest="old sum"',
    b"<xmp:Thumbnails><rdf:Alt><rdf:li>old picture</rdf:li></rdf:Alt></xmp:Thumbnails>",
)


def negative(pixels):
    return 255 - pixels


def old_exif():
    """A make, an ImageUniqueID and a thumbnail."""
    first = struct.pack("<HHHI4sHHIII", 2, 271, 2, 4, b"Cam\0", 34665, 4, 1, 38, 56)
    inner = struct.pack("<HHHIII", 1, 42016, 2, 8, 86, 0)
    second = struct.pack("<HHHIIHHIII", 2, 513, 4, 1, 94, 514, 4, 1, 11, 0)
    return b"Exif\0\0II*\0\x08\0\0\0" + first + inner + second + b"old id.\0" + b"old picture"


@pytest.mark.parametrize("to", [".png", ".jpg", ".webp", ".tif"])
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp"])
def test_exif_and_xmp(tmp_path, rewrite, rgb, suffix, to):
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", OLD_XMP.decode())
    Image.fromarray(rgb).save(path := tmp_path / f"a{suffix}", exif=old_exif(), xmp=OLD_XMP, pnginfo=text)
    assert path.read_bytes().count(b"old ") == 5
    out, notes = rewrite(path, to, negative)
    assert b"old " not in out.read_bytes() and "the preview" in notes and "identifiers" in notes
    assert (
        Image.open(out).getexif()[271] == "Cam" and b'Rating="4" xmpMM:DocumentID="doc"' in out.read_bytes()
    )


def test_png_chunks_that_are_unsafe_to_copy(tmp_path, rewrite, rgb):
    Image.fromarray(rgb).save(plain := io.BytesIO(), "PNG")
    chunks = [b"prVW1", b"dSIG2", b"myCk3", b"sRGB\0", b"tEXtsignature\0abc"]
    more = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    (tmp_path / "a.png").write_bytes(plain.getvalue()[:33] + more + plain.getvalue()[33:])
    out, notes = rewrite(tmp_path / "a.png", change=negative)
    assert [chunk for chunk in chunks if chunk in out.read_bytes()] == [b"myCk3", b"sRGB\0"]
    assert "prVW" in notes and "dSIG" in notes and "signature" in notes


def jpeg(rgb, *segments, **options):
    Image.fromarray(rgb).save(file := io.BytesIO(), "JPEG", **options)
    more = b"".join(struct.pack(">HH", 0xFFE0 + n, len(body) + 2) + body for n, body in segments)
    return file.getvalue()[:20] + more + file.getvalue()[20:]


def resource(code, data):
    return b"8BIM" + struct.pack(">HHI", code, 0, len(data)) + data


def test_jpeg_previews_go_and_iptc_stays(tmp_path, rewrite, rgb):
    photoshop = b"Photoshop 3.0\0" + resource(1036, b"old pict") + resource(1028, b"caption!")
    (tmp_path / "a.jpg").write_bytes(jpeg(rgb, (0, b"JFXX\0\x10old pict"), (13, photoshop)))
    out, notes = rewrite(tmp_path / "a.jpg", change=negative)
    assert b"old pict" not in out.read_bytes() and b"caption!" in out.read_bytes() and "preview" in notes


@pytest.mark.parametrize("gain_map", [False, True])
def test_a_motion_photo_keeps_its_video_or_drops_the_claim(tmp_path, rewrite, rgb, gain_map):
    video = b"\0\0\0\x18ftypmp42" + b"\xff\xd9" * 500
    packet = RDF % (b'GCamera:MotionPhoto="1" GCamera:MicroVideoOffset="%d"' % len(video), b"")
    (tmp_path / "a.jpg").write_bytes(jpeg(rgb, xmp=packet, progressive=True) + jpeg(rgb) * gain_map + video)
    out, notes = rewrite(tmp_path / "a.jpg", change=negative)
    assert out.read_bytes().endswith(b"\xff\xd9" + video) and Image.open(out).info["xmp"] == packet
    assert out.read_bytes().count(b"JFIF") == 1 and ("further pictures" in notes) == gain_map
    out, notes = rewrite(tmp_path / "a.jpg", ".png", negative)
    assert b"GCamera:M" not in out.read_bytes() and "lost in PNG: the motion photo's video" in notes


def test_exif_longer_than_a_segment(tmp_path, rewrite, rgb):
    block = b"II*\0\x08\0\0\0" + struct.pack("<HHHIII", 1, 270, 2, 70001, 26, 0) + b"x" * 70000 + b"\0"
    (tmp_path / "a.jpg").write_bytes(
        jpeg(rgb, *((1, b"Exif\0\0" + p) for p in (block[:50000], block[50000:])))
    )
    out, _ = rewrite(tmp_path / "a.jpg", change=negative)
    assert Image.open(out).getexif()[270] == "x" * 70000


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_tiff_tags(tmp_path, rewrite, compression):
    stack = np.arange(2 * 20 * 30, dtype="u2").reshape(2, 20, 30) + 10
    gdal = '<Item name="STATISTICS_MEAN" sample="0">old 5</Item><Item name="UNIT">m</Item>'
    tags = [
        (280, "H", 1, 0),
        (281, "H", 1, 4095),
        (340, "H", 1, 10),
        (341, "H", 1, 1209),
        (42112, "s", 0, gdal),
    ]
    tags += [(37724, "B", 10, b"old layers"), (700, "B", len(OLD_XMP), OLD_XMP), (65000, "s", 0, "mine")]
    tifffile.imwrite(
        tmp_path / "a.tif", stack, extratags=[(*tag, False) for tag in tags], compression=compression
    )
    out, notes = rewrite(tmp_path / "a.tif", change=lambda pixels: 2 * pixels)
    assert b"old " not in out.read_bytes() and "statistics" in notes and "layers" in notes
    with tifffile.TiffFile(out) as tiff:
        assert np.array_equal(tiff.asarray(), 2 * stack)
        for page, plane in zip(tiff.pages, 2 * stack, strict=True):
            values = [page.aspage().tags.valueof(code) for code in (280, 281, 340, 341, 37724, 65000)]
            assert values == [0, 4095, plane.min(), plane.max(), None, "mine"]
            assert '"UNIT">m' in page.aspage().tags.valueof(42112)


def test_a_tiff_thumbnail_is_drawn_again_and_a_label_is_not(tmp_path, rewrite):
    ramp = np.tile(np.arange(100, dtype="u2") * 40, (80, 1))
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(ramp, metadata=None)
        tiff.write(np.zeros((16, 20, 3), "u1"), subfiletype=1, metadata=None, compression="lzw")
        tiff.write(np.ones((10, 30, 3), "u1"), subfiletype=1, metadata=None)
    out, _ = rewrite(tmp_path / "a.tif", change=lambda pixels: pixels[:, ::-1])
    assert np.allclose(tifffile.imread(out, key=1)[5, :, 1], np.linspace(255, 5, 20), atol=1)
    assert (tifffile.imread(out, key=2) == 1).all()


def test_an_lsm_thumbnail_follows_the_image(shared_data, rewrite):
    out, _ = rewrite(shared_data / "formats" / "test.lsm", change=negative)
    small = tifffile.imread(out).reshape(3, 128, 4, 128, 4).mean(axis=(2, 4))
    assert np.abs(tifffile.imread(out, series=1) - small).max() <= 0.5


@pytest.mark.parametrize("strength", [0, 1])
def test_an_ome_file_gets_its_own_identity(tmp_path, strength):
    data = np.random.default_rng(0).poisson(50, (4, 40, 40)).astype("u2")
    tifffile.imwrite(path := tmp_path / "a.ome.tif", data, metadata={"axes": "ZYX"})
    xml = tifffile.tiffcomment(path)
    own = f"<UUID FileName='a.ome.tif'>{re.search(UUID, xml)[0]}</UUID></TiffData>"
    own += "<Plane><HashSHA1>abc</HashSHA1></Plane>"
    xml = re.sub("(<TiffData[^>]*)/>", rf"\1>{own}", xml).replace(
        "</OME>", '<BinaryFile FileName="notes.txt"/></OME>'
    )
    tifffile.tiffcomment(path, xml)
    (job,) = run(Request([path], tmp_path / "b&c.ome.tif"), Denoising(strength=strength))
    new = tifffile.tiffcomment(job.output)
    first, second = re.findall(UUID, new)
    assert first == second and first not in xml and "Hash" not in new
    assert re.findall("FileName=.([^'\"]*)", new) == ["b&amp;c.ome.tif", "notes.txt"]
    assert tifffile.imread(job.output).shape == data.shape


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("companion", [False, True])
def test_an_ome_set_points_to_its_own_files(tmp_path, companion, together):
    data = np.random.default_rng(0).poisson(50, (2, 40, 40)).astype("u2")
    ids = [f"urn:uuid:00000000-0000-0000-0000-00000000000{c}" for c in range(3)]
    planes = "".join(
        f'<TiffData FirstC="{c}" IFD="0"><UUID FileName="c{c}.ome.tif">{ids[c]}</UUID></TiffData>'
        for c in range(2)
    )
    root = '<?xml version="1.0"?><OME UUID="{}">{}</OME>'
    sizes = 'SizeX="40" SizeY="40" SizeC="2" SizeZ="1" SizeT="1"'
    image = (
        f'<Image ID="Image:0"><Pixels DimensionOrder="XYCZT" Type="uint16" {sizes}>{planes}</Pixels></Image>'
    )
    if companion:
        (tmp_path / "set.companion.ome").write_text(root.format(ids[2], image))
        image = f'<BinaryOnly MetadataFile="set.companion.ome" UUID="{ids[2]}"/>'
    paths = [tmp_path / f"c{c}.ome.tif" for c in range(2)]
    for c, path in enumerate(paths):
        tifffile.imwrite(path, data[c], description=root.format(ids[c], image), metadata=None)
    batches = [paths] if together else [[path] for path in paths]
    jobs = [job for batch in batches for job in run(Request(batch, f"{tmp_path}/out/"), Denoising())]
    assert [job.error for job in jobs] == [None, None]

    texts = {job.output.name: tifffile.tiffcomment(job.output) for job in jobs}
    texts |= {path.name: path.read_text() for path in (tmp_path / "out").glob("*.companion.ome")}
    own = {name: re.search(UUID, text)[0] for name, text in texts.items()}
    assert len(set(own.values()) - set(ids)) == 2 + companion
    for text in texts.values():
        references = re.findall(rf'(?:FileName|MetadataFile)="([^"]*)"(?:>| UUID=")({UUID})', text)
        assert references and all(own[name] == identifier for name, identifier in references)
    if not companion:
        assert (tifffile.imread(jobs[0].output).std(axis=(1, 2)) < data.std() / 2).all()


@pytest.mark.parametrize("compression", [1, 8])
def test_twelve_bits_stay_twelve_bits(tmp_path, rewrite, compression):
    values = np.random.default_rng(0).integers(0, 4096, (9, 7)).astype("u2")
    rows = np.unpackbits(values.astype(">u2").view("u1")).reshape(9, 7, 16)[..., 4:].reshape(9, -1)
    strip = np.packbits(rows, axis=1).tobytes()
    strip = zlib.compress(strip) if compression == 8 else strip
    tags = {256: 7, 257: 9, 258: 12, 259: compression, 262: 1, 273: 122, 277: 1, 278: 9, 279: len(strip)}
    table = b"".join(struct.pack("<HHII", code, 3, 1, value) for code, value in tags.items())
    Path(path := tmp_path / "a.tif").write_bytes(b"II*\0\x08\0\0\0\x09\0" + table + bytes(4) + strip)
    out, notes = rewrite(path, change=lambda pixels: 4095 - pixels)
    with tifffile.TiffFile(out) as tiff:
        assert (
            tiff.pages.first.bitspersample == 12
            and np.array_equal(tiff.asarray(), 4095 - values)
            and not notes
        )
    out, notes = rewrite(path, ".png")
    assert np.abs(np.asarray(Image.open(out)) / 65535 - values / 4095).max() < 1e-5 and "4095" in notes
