"""What a file says that its values mean, and whether that reaches the output."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from denoise.files.source import open_source

nibabel, mrcfile, fits, zarr = map(pytest.importorskip, ("nibabel", "mrcfile", "astropy.io.fits", "zarr"))


def ome_header(image="", pixels="", planes="", lenses=""):
    """Return the header of an OME-TIFF with two time points, and these further parts of XML."""
    sizes = 'SizeX="20" SizeY="20" SizeZ="1" SizeC="1" SizeT="2" Type="uint8" DimensionOrder="XYZCT"'
    xml = (
        '<OME xmlns:o="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        f'<o:Instrument>{lenses}</o:Instrument><o:Image Name="a > b">{image}'
        f"<o:Pixels {sizes} {pixels}><o:TiffData/>{planes}</o:Pixels></o:Image></OME>"
    )
    tifffile.imwrite("a.ome.tif", np.ones((2, 20, 20), "u1"), description=xml, metadata=None)
    return open_source(Path("a.ome.tif")).headers[0]


@pytest.mark.parametrize(
    ("unit", "size"), [("&#181;m", 2), ("&#xB5;m", 2), ("&#197;", 2e-4), ("n&#109;", 2e-3)]
)
def test_ome_xml_is_read_as_xml(command, unit, size):
    decoy = '<!-- <o:Pixels PhysicalSizeX="9"> -->'
    header = ome_header(decoy, f"PhysicalSizeX='&#50;' PhysicalSizeXUnit='{unit}'")
    assert header.micrometres and header.spacing == {"X": pytest.approx(size)}


@pytest.mark.parametrize(
    ("immersion", "settings", "index"),
    [
        *(("Oil", "", 1.515), ("Water", "", 1.333), ("WaterDipping", "", 1.333), ("Air", "", 1)),
        *(("Glycerol", "", 1.47), ("Multi", "", None), ("Other", "", None)),
        *(("Multi", 'Medium="Glycerol"', 1.47), ("Oil", 'Medium="Other" RefractiveIndex="1.41"', 1.41)),
    ],
)
def test_every_immersion_of_ome(command, immersion, settings, index):
    lenses = (
        f'<o:Objective ID="O:10" LensNA="0.3"/><o:Objective ID="O:1" LensNA="0.9" Immersion="{immersion}"/>'
    )
    header = ome_header(f'<o:ObjectiveSettings ID="O:1" {settings}/>', lenses=lenses)
    assert (header.aperture, header.immersion) == (0.9, index)


def test_ome_time_steps_have_units_or_come_from_the_planes(command):
    assert ome_header(pixels='TimeIncrement="2" TimeIncrementUnit="min"').seconds == 120
    planes = "".join(f'<o:Plane TheT="{t}" DeltaT="{5 + 250 * t}" DeltaTUnit="ms"/>' for t in range(2))
    assert ome_header(planes=planes).seconds == 0.25


def test_a_time_step_crosses_formats_or_its_loss_is_told(command, small_blocks, volume):
    tifffile.imwrite("a.tif", volume((3, 30, 34)), imagej=True, metadata={"axes": "TYX", "finterval": 2.5})
    for old, new in ("a.tif", "b.zarr"), ("b.zarr", "c.tif"), ("c.tif", "d.nii"):
        assert "time step" not in command(f"denoise {old} -o {new} --strength 0").err
    header = nibabel.load("d.nii").header
    assert (header.get_zooms()[3], header.get_xyzt_units()[1]) == (2.5, "sec")
    for output in "e.npy", "e.mrc", "e.fits", "e.tif --dtype int64":
        assert "the time step" in command(f"denoise d.nii --strength 0 -o {output}").err


@pytest.mark.parametrize("end", ["</PAMRasterBand></PAMDataset>", "<"])
def test_gdals_sidecar_is_read_as_xml(command, volume, end):
    data = np.where(np.eye(30, 34), 7, volume((30, 34)))
    tifffile.imwrite("a.tif", data)
    band = f"<PAMRasterBand><!-- <NoDataValue>{data[0, 1]}</NoDataValue> --><NoDataValue>&#55;</NoDataValue>"
    Path("a.tif.aux.xml").write_text(f"<PAMDataset>{band}{end}")
    assert ("not well-formed" in command("denoise a.tif -o b.tif").err) == (end == "<")
    assert np.array_equal(tifffile.imread("b.tif") == data.diagonal()[0], np.eye(30, 34))
    assert tifffile.imread("b.tif")[0, 1] != data[0, 1]


def test_every_jpeg_comment_is_kept_or_its_loss_is_told(command, noisy):
    Image.fromarray(noisy).save("a.jpg", progressive=True)
    comments = [b"\xff\xfe" + (len(text) + 2).to_bytes(2) + text for text in (b"first", b"Adobe's", b"last")]
    data = Path("a.jpg").read_bytes()
    Path("a.jpg").write_bytes(data[:20] + b"".join(comments[:2]) + data[20:-2] + comments[2] + data[-2:])
    command("denoise a.jpg")
    with Image.open("a_denoised.jpg") as result:
        assert [text for name, text in result.applist if name == "COM"] == [c[4:] for c in comments]
    assert "the JPEG comments" in command("denoise a.jpg -o b.png").err


def ngff_store(version, data):
    axes = [{"name": "c", "type": "channel"}] + [
        {"name": a, "type": "space", "unit": "nanometer"} for a in "yx"
    ]
    steps = [{"type": "scale", "scale": [1, 250, 500]}, {"type": "translation", "translation": [0, 1, 1]}]
    mapping = {
        "type": "sequence",
        "transformations": steps,
        "input": {"path": "0"},
        "output": {"name": "own"},
    }
    systems = [{"name": "slide", "axes": axes[1:]}, {"name": "own", "axes": axes}]
    image = {
        "coordinateSystems": systems,
        "datasets": [{"path": "0", "coordinateTransformations": [mapping]}],
    }
    attributes = {"ome": {"version": version, "multiscales": [image]}}
    zarr.create_group(f"{version}.zarr", attributes=attributes).create_array("0", data=data)


def test_ome_zarr_0_6_is_read_and_a_later_one_refused_by_name(command, volume):
    for version in "0.6", "0.7":
        ngff_store(version, volume((5, 30, 34)))
    [header] = open_source(Path("0.6.zarr")).headers
    assert (header.axes, header.spacing) == ("CYX", {"Y": 0.25, "X": 0.5})
    assert "OME-Zarr 0.7" in command("denoise 0.7.zarr", status=1).err


@pytest.mark.parametrize(
    ("stamp", "extremes", "dtype"),
    [
        (bytes(8), (3, 250), "u1"),
        (bytes(8), (-100, 100), "i1"),
        (b"IMOD\0\0\0\0", (3, 250), "u1"),
        (b"IMOD\1\0\0\0", (-100, 100), "i1"),
    ],
)
def test_mrc_bytes_are_signed_as_the_header_tells(command, stamp, extremes, dtype):
    values = np.linspace(*extremes, 600).reshape(20, 30).astype(dtype)
    mrcfile.write("a.mrc", values.view("i1"))
    data = bytearray(Path("a.mrc").read_bytes())
    data[76:84], data[152:160] = struct.pack("<ff", *extremes), stamp
    Path("a.mrc").write_bytes(data)
    command("denoise a.mrc -o b.npy --strength 0")
    assert np.array_equal(np.load("b.npy"), values)
    command("denoise a.mrc -o c.mrc --dtype int8 --strength 0")
    assert open_source(Path("c.mrc")).headers[0].dtype == "i1"


@pytest.mark.parametrize("name", ["a.mrcs", "a.mrcs.gz", "a.st"])
def test_particles_and_tilt_series_are_no_volume(command, volume, name):
    mrcfile.new(name, volume((3, 30, 34)), "gzip" if name.endswith("gz") else None).close()
    assert command(f"denoise {name} --strength 0 --json").records[0]["axes"] == "TYX"


def test_fits_flags_and_errors_are_left_alone(command, noisy):
    names = "PIXELDQ", "GROUPDQ", "CRMASK", "SEGMAP", "INVVAR", "CCD1.DQ"
    units = [fits.ImageHDU(noisy, name=name) for name in ("SCI", *names)]
    units.append(fits.ImageHDU(noisy, fits.Header({"HDUCLAS2": "QUALITY"}), name="Q"))
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("a.fits")
    command("denoise a.fits -o b.fits")
    with fits.open("b.fits") as result:
        assert [unit.name for unit in result[1:] if not np.array_equal(unit.data, noisy)] == ["SCI"]


def test_fits_science_images_may_have_names_like_those_of_flags(command, noisy):
    names = "SCI", "Segment10", "LONG EXPOSURE", "SIGMA ORI", "VARIABLE STAR", "WAVE1", "SCI_NOMASK"
    units = [fits.ImageHDU(noisy[:20, :20], name=name) for name in (*names, "BAD PIXEL MASK", "ERR2")]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("a.fits")
    assert "describe the image: BAD PIXEL MASK, ERR2\n" in command("denoise a.fits --strength 0").err


@pytest.mark.parametrize("flags", ["", "--method irls", "--scheduler threads"])
def test_a_declared_mosaic_keeps_colours_that_are_fainter_than_its_noise(command, small_blocks, flags):
    tint = np.tile([[4.0, 0], [0, -4]], (40, 40))
    mosaic = np.random.default_rng(0).normal(500 + tint, 20).astype("f4")
    fits.writeto("a.fits", mosaic, fits.Header({"BAYERPAT": "RGGB"}))
    command(f"denoise a.fits -o b.fits {flags}")
    result = fits.getdata("b.fits")
    assert np.mean(result[::2, ::2] - result[1::2, 1::2]) == pytest.approx(8, abs=1.5)
    assert np.std(result - tint) < 8
    assert "Bayer mosaic" in command("deblur a.fits --psf gaussian:1", status=1).err


@pytest.mark.parametrize(
    ("orientation", "output"), [(2, "tif"), (6, "tif"), (7, "npy"), (8, "zarr"), (6, "png")]
)
def test_by_chunks_a_picture_is_restored_as_displayed(command, small_blocks, volume, orientation, output):
    # The PSF has a direction and the mask a place, so both would show a picture that lay the wrong way.
    tifffile.imwrite("a.tif", data := volume((60, 90)), extratags=[(274, "H", 1, orientation)])
    shown = {2: data[:, ::-1], 6: np.rot90(data, -1), 7: np.rot90(data, 2).T, 8: np.rot90(data)}[orientation]
    np.save("shown.npy", shown)
    np.save("mask.npy", np.indices(shown.shape).sum(axis=0) < 20)
    flags = "--psf motion:7,30 --method irls --max-iter 3 --mask mask.npy --scheduler threads"
    command(f"deblur shown.npy -o expected.npy {flags}")
    command(f"deblur a.tif -o b.{output} {flags}")
    command(f"denoise b.{output} -o result.npy --strength 0")
    assert np.abs(np.load("result.npy") - np.load("expected.npy").astype(int)).max() <= 1
