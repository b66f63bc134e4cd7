"""Microscope makers' files, camera raw and further pictures, against what their own libraries read."""

import sys
from contextlib import nullcontext
from pathlib import Path

import imagecodecs
import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data as samples

from denoise import denoise
from denoise.files.formats import FORMATS
from inverse._shared.compiled import prefer_numpy

DEVELOPMENT = {"use_camera_wb": True, "no_auto_bright": True, "adjust_maximum_thr": 0, "output_bps": 16}


def ome_images(path):
    images = tifffile.xml2dict(tifffile.tiffcomment(path))["OME"]["Image"]
    return images if isinstance(images, list) else [images]


@pytest.mark.parametrize("way", ["", "--scheduler threads"])
def test_every_czi_scene_is_restored_with_its_calibration(command, small_blocks, same, volume, way):
    czi = pytest.importorskip("pylibCZIrw.czi")
    scenes = [volume((2, 8, 30, 34)), volume((2, 8, 40, 32), seed=1)]
    with czi.create_czi("a.czi") as file:
        for scene, c, z in np.ndindex(2, 2, 8):
            file.write(
                scenes[scene][c, z, ..., None], (100 * scene, -7), {"C": c, "Z": z, "T": 0}, scene=scene
            )
        file.write_metadata(channel_names={0: "DAPI", 1: "Cy5 µ"}, scale_x=1e-7, scale_y=1e-7, scale_z=3e-7)
    assert "OME-TIFF" in command(f"denoise a.czi {way}").err
    for index, (scene, image) in enumerate(zip(scenes, ome_images("a_denoised.ome.tif"), strict=True)):
        same(
            tifffile.imread("a_denoised.ome.tif", series=index),
            denoise(scene, axes="CZYX", spacing=(3, 1, 1)),
        )
        pixels = image["Pixels"]
        assert (pixels["PhysicalSizeZ"], pixels["PhysicalSizeX"]) == (0.3, 0.1)
        assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "Cy5 µ"]


def test_czi_colour_is_red_first(command):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi("a.czi") as file:
        file.write(np.full((20, 30, 3), (1, 2, 3), "u1"))
    command("denoise a.czi -o o.png")
    assert Image.open("o.png").getpixel((0, 0)) == (3, 2, 1)


def test_the_gaps_of_a_czi_mosaic_are_no_data(command, same, volume):
    czi = pytest.importorskip("pylibCZIrw.czi")
    whole = volume((80, 80)) * np.kron(np.eye(2, dtype="u2"), np.ones((40, 40), "u2"))
    with czi.create_czi("a.czi") as file:
        for start in 0, 40:
            file.write(whole[start : start + 40, start : start + 40, None].copy(), (start, start))
    command("denoise a.czi -o o.npy")
    same(np.load("o.npy"), prefer_numpy()(denoise)(whole, mask=whole == 0))


def test_cmyk_floats_and_further_pictures(command, noisy):
    Image.fromarray(noisy).convert("CMYK").save("a.jp2")
    command("denoise a.jp2 --strength 0")
    assert np.array_equal(Image.open("a_denoised.png").convert("L"), noisy)
    Image.fromarray(noisy / np.float32(7)).save("b.pfm")
    command("denoise b.pfm --strength 0")
    assert np.array_equal(tifffile.imread("b_denoised.tif"), noisy / np.float32(7))
    Path("c.pgm").write_bytes(2 * (b"P5 80 96 255 " + noisy.tobytes()))
    assert "lost: its further pictures" in command("denoise c.pgm").err


def raw_file(path, mosaic, pattern=((0, 1), (1, 2)), orientation=1):
    tags = [
        (50706, "B", 4, (1, 4, 0, 0)),
        (271, "s", 0, "Maker"),
        (272, "s", 0, "One"),
        (274, "H", 1, orientation),
    ]
    tags += [(50717, "H", 1, 4095), (50728, "2I", 3, (1, 1) * 3)]
    if mosaic.ndim == 2:
        tags += [(33421, "H", 2, np.shape(pattern)), (33422, "B", np.size(pattern), tuple(np.ravel(pattern)))]
    model = {"photometric": 32803} if mosaic.ndim == 2 else {"photometric": 34892, "planarconfig": "contig"}
    tifffile.imwrite(path, mosaic.clip(0, 4095).round().astype("u2"), extratags=tags, metadata=None, **model)


X_TRANS = [[int(c) for c in row] for row in ["110112", "112110", "201021", "112110", "110112", "021201"]]


@pytest.mark.parametrize(
    ("pattern", "orientation"), [([[0, 1], [1, 2]], 1), ([[1, 2], [0, 1]], 6), (X_TRANS, 1), (None, 1)]
)
def test_raw_is_denoised_before_demosaicing(command, pattern, orientation):
    rawpy = pytest.importorskip("rawpy")

    def developed(name):
        with rawpy.imread(name) as raw:
            return raw.postprocess(**DEVELOPMENT)

    light = 200 + 3000 * (samples.astronaut() / 255) ** 2.2
    if pattern:
        colours = np.tile(pattern, (256, 256))[:512, :512, None]
        light = np.take_along_axis(light, colours, -1)[..., 0]
    raw_file("clean.dng", light, pattern, orientation)
    counts = 8 * np.random.default_rng(0).poisson(light / 8).astype("u2")
    raw_file("a.dng", counts, pattern, orientation)
    assert ("developed first" in command("denoise a.dng").err) == (pattern is X_TRANS)
    result, truth, noisy = tifffile.imread("a_denoised.tif"), developed("clean.dng"), developed("a.dng")
    assert result.dtype == "u2" and Image.open("a_denoised.tif").getexif()[271] == "Maker"
    assert np.std(result - truth.astype(float)) < 0.8 * np.std(noisy - truth.astype(float))
    if np.size(pattern) == 4:
        phases = prefer_numpy()(denoise)(
            counts.reshape(256, 2, 256, 2).transpose(0, 2, 1, 3).reshape(256, 256, 4)
        )
        raw_file(
            "b.dng",
            phases.reshape(256, 256, 2, 2).transpose(0, 2, 1, 3).reshape(512, 512),
            pattern,
            orientation,
        )
        assert np.mean(result == developed("b.dng")) > 0.98
    command("deblur a.dng --psf gaussian:1 --strength 0")
    assert np.array_equal(tifffile.imread("a_deblurred.tif"), noisy)


def test_raw_is_never_taken_for_a_tiff(command, volume):
    pytest.importorskip("rawpy")
    for name in "a.tif", "b.dng":
        raw_file(name, volume((60, 70)))
    tifffile.imwrite("b.tif", volume((60, 70)))
    outputs = [record["output"] for record in command("denoise a.tif b.dng b.tif --json").records]
    assert outputs == ["a_denoised.tif", "b_dng_denoised.tif", "b_denoised.tif"]
    assert [tifffile.imread(name).ndim for name in outputs] == [3, 3, 2]
    for name in "cut.dng", "cut.nef":
        Path(name).write_bytes(Path("b.dng").read_bytes()[:-2000])
        (line,) = command(f"denoise {name}", status=1).err.splitlines()
        assert "camera raw" in line


@pytest.mark.parametrize(
    ("top", "samples"), [(255, 1), (255, 3), (100, 1), (4095, 1), (4095, 3), (65535, 1), (65535, 3)]
)
@pytest.mark.parametrize("text", [False, True])
def test_netpbm_keeps_its_values_and_its_maximum(command, same, monkeypatch, top, samples, text):
    # NumPy and the kernels may differ in float32's last bit, which is 0.004 of a level here.
    monkeypatch.setattr("denoise.pipeline.job_runner.prefer_numpy", nullcontext)
    values = (
        np.random.default_rng(0)
        .normal(top / 2, top / 20, (30, 34, samples))
        .astype("u1" if top < 256 else ">u2")
    )
    body = " ".join(map(str, values.ravel())).encode() if text else values.tobytes()
    Path("a.pnm").write_bytes(b"P%d\n# mine\n34 30\n%d\n" % (2 + (samples > 1) + 3 * (not text), top) + body)
    command("denoise a.pnm -o o.pnm")
    start, _, body = Path("o.pnm").read_bytes().partition(b"\n%d\n" % top)
    assert start.endswith(b"34 30")
    same(np.frombuffer(body, values.dtype).reshape(values.shape).squeeze(), denoise(values.squeeze()))


@pytest.mark.parametrize("name", ["a.gif", "a.tga", "a.pcx", "a.qoi", "a.sgi", "a.ico", "a.jp2"])
def test_imageio_reads_the_rest(command, name):
    Image.fromarray(samples.chelsea()[:64, :64]).save(name)
    assert "read but not written" in command(f"denoise {name} --strength 0").err
    assert np.array_equal(imageio.imread("a_denoised.png"), Image.open(name).convert("RGB"))


def test_an_animated_gif_is_a_time_lapse(command, noisy):
    frames = [Image.fromarray(noisy + k) for k in range(3)]
    frames[0].save("a.gif", save_all=True, append_images=frames[1:])
    (record,) = command("denoise a.gif --strength 0 --json").records
    assert (record["output"], record["axes"][0]) == ("a_denoised.tif", "T")
    assert np.array_equal(tifffile.imread("a_denoised.tif").reshape(3, 96, 80, -1)[..., 0], frames)


def test_deep_jpeg_2000_keeps_its_depth(command, volume):
    imagecodecs.imwrite("a.jp2", data := volume((30, 34, 3)), codec="jpeg2k")
    command("denoise a.jp2 --strength 0")
    assert np.array_equal(imagecodecs.imread("a_denoised.png"), data)


@pytest.mark.parametrize("bits", [8, 10, 12])
@pytest.mark.parametrize("grey", [False, True])
def test_avif_goes_back_as_itself(command, noisy, bits, grey):
    pytest.importorskip("PIL._avif")
    data = (noisy if grey else np.dstack([noisy, noisy[::-1], noisy])).astype(
        "u1" if bits == 8 else "u2"
    ) << bits - 8
    Path("a.avif").write_bytes(imagecodecs.avif_encode(data, 100, bitspersample=bits, speed=10))
    command("denoise a.avif")
    result = imagecodecs.imread("a_denoised.avif")
    assert result.shape == data.shape and np.abs(result - denoise(data).astype(int)).mean() < 1.5 * 2 ** (
        bits - 8
    )


def test_avif_keeps_its_orientation(command, noisy):
    pytest.importorskip("PIL._avif")
    tags = Image.Exif()
    tags[274], tags[271] = 6, "Maker"
    Image.fromarray(noisy).convert("RGB").save("a.avif", exif=tags.tobytes())
    command("denoise a.avif")
    assert dict(Image.open("a_denoised.avif").getexif()) == {274: 6, 271: "Maker"}


def test_heic_is_read_by_either_build_of_its_library(command, monkeypatch, noisy):
    library = pytest.importorskip("pillow_heif")
    library.from_pillow(Image.fromarray(noisy)).save("a.heic", quality=-1)
    command("denoise a.heic -o first.png --strength 0")
    monkeypatch.setitem(sys.modules, "pi_heif", library)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    command("denoise a.heic -o second.png --strength 0")
    assert np.array_equal(Image.open("first.png"), noisy) and np.array_equal(Image.open("second.png"), noisy)


STARTS = {
    "CZI": b"ZISRAWFILE",
    "ND2": b"\xda\xce\xbe\x0a",
    "LIF": b"p\0\0\0\0\1\0\0*",
    "NIfTI": bytes(344) + b"n+1\0",
    "DICOM": b"II*\0".ljust(128, b"\0") + b"DICM",
    "MRC": bytes(208) + b"MAP ",
    "FITS": b"SIMPLE  =",
    "HEIC": b"\0\0\0\x18ftypheic",
    "AVIF": b"\0\0\0\x18ftypavif",
    "camera raw": b"II*\0\x10\0\0\0CR\2",
}


@pytest.mark.parametrize("name", STARTS)
def test_a_format_is_named_when_damaged_or_without_the_extra(command, monkeypatch, name):
    (format,) = [format for format in FORMATS if format.name == name]
    Path(file := "a" + format.suffixes.split()[0]).write_bytes(STARTS[name].ljust(2000, b"\1"))
    (line,) = command("denoise", file, status=1).err.splitlines()
    assert name in line
    for probe in format.needs.probe.split():
        monkeypatch.setitem(sys.modules, probe.partition(":")[0], None)
    (line,) = command("denoise", Path(file).rename("no_suffix"), status=1).err.splitlines()
    assert name in line and "pip install" in line and "denoise-inverse[formats]" in line


def by_own_library(path):
    """The file's arrays, in the order and with the axes of the result."""
    library = pytest.importorskip
    match path.suffix:
        case ".czi":
            with library("pylibCZIrw.czi").open_czi(str(path)) as file:
                return [np.array([file.read(plane={"C": c})[..., ::-1] for c in file.pixel_types])]
        case ".nd2":
            return [library("nd2").imread(path)]
        case ".lif":
            with library("liffile").LifFile(path) as file:
                return [image.asarray() for image in file.images]
        case ".heic":
            return [
                np.array(p)
                for p in sorted(library("pillow_heif").open_heif(path), key=lambda p: not p.info["primary"])
            ]
        case ".dng":
            with library("rawpy").imread(str(path)) as raw:
                return [raw.postprocess(**DEVELOPMENT)]
        case ".dcm":
            return [library("pydicom").dcmread(path).pixel_array]
        case ".nii":
            return [library("nibabel").load(path).get_fdata()]
        case ".map":
            return [library("mrcfile").read(path)]
        case ".fits":
            return [library("astropy.io.fits").getdata(path)]
        case ".tif" | ".lsm":
            with tifffile.TiffFile(path) as tiff:
                return [series.asarray() for series in tiff.series]
    return [imageio.imread(path, index=0)]


def test_the_public_samples(command, shared_data):
    paths = sorted((shared_data / "formats").iterdir())
    assert len(paths) >= 17
    for path in paths:
        if path.suffix == ".iiq":
            assert "camera raw" in command("denoise", path, "-o", "out/", status=1).err
            continue
        expected = by_own_library(path)
        for strength in 1, 0:
            (record,) = command("denoise --json -o out/ --strength", strength, path).records
            found = by_own_library(Path(record["output"]))
            assert [array.shape for array in found] == [array.shape for array in expected], path.name
        assert all(map(np.array_equal, found, expected)), path.name
    (nikon,), (*_, leica) = (ome_images(next(Path("out").glob(f"{name}*"))) for name in ("cluster", "Leica"))
    assert (nikon["Pixels"]["PhysicalSizeZ"], nikon["Pixels"]["Channel"][0]["Name"]) == (0.5, "5-FAM/pH 9.0")
    assert (leica["Name"], leica["Pixels"]["Channel"][1]["Name"]) == ("x_y_z_t_lambdaEmi", "555 nm")
    assert (leica["Pixels"]["PhysicalSizeX"], leica["Pixels"]["TimeIncrement"]) == (0.1048144, 80.91)


@pytest.mark.parametrize("suffix", ["czi", "nd2", "lif", "heic", "avif", "gif", "pgm", "dng"])
def test_a_cut_sample_is_refused(command, shared_data, suffix):
    (path,) = (shared_data / "formats").glob(f"*.{suffix}")
    for share in 0.01, 0.3, 0.7:
        Path(path.name).write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
        assert len(command("denoise", path.name, status=1).err.splitlines()) == 1
