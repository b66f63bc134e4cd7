"""NIfTI, MRC, FITS and DICOM, written and read back by their own libraries."""

import io
import shutil
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile

from denoise import denoise
from inverse._shared.compiled import prefer_numpy

nibabel, mrcfile, pydicom, fits = map(
    pytest.importorskip, ("nibabel", "mrcfile", "pydicom", "astropy.io.fits")
)
AFFINE = np.array([[0, -0.5, 0, 10], [0.5, 0, 0, -20], [0, 0, 1.5, 5], [0, 0, 0, 1]])


def near(result, expected, step=1):
    """Equal, but for the rounding to stored steps."""
    return (
        result.shape == expected.shape and np.nanmax(np.abs(result - expected.astype(float))) <= 1.01 * step
    )


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_keeps_its_header_and_scaling(command, volume, name, kind):
    stored = volume((2, 12, 30, 34)).astype("i2")
    image = kind(stored.T, AFFINE)
    image.header.set_slope_inter(0.25, -100)
    image.header["descrip"] = "T1"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"mine"))
    image.to_filename(name)
    (record,) = command(f"denoise {name} --json").records
    assert (record["output"], record["axes"]) == (name.replace("a.", "a_denoised."), "TZYX")
    old, new = nibabel.load(name), nibabel.load(record["output"])
    assert new.header.binaryblock == old.header.binaryblock and new.header.extensions == old.header.extensions
    assert record["sigma"] == pytest.approx(25, rel=0.1)
    expected = prefer_numpy()(denoise)(old.get_fdata().T, axes="TZYX", spacing=(3, 1, 1))
    assert near(new.get_fdata().T, expected, 0.25)
    command(f"denoise {name} -o exact.nii --dtype float32")
    assert near(nibabel.load("exact.nii").get_fdata().T, expected, 0.02)
    for other in "o.nii", "o.nii.gz":
        command(f"denoise {name} -o {other} --strength 0")
        assert np.array_equal(nibabel.load(other).get_fdata(), old.get_fdata())


def test_nifti_pairs_colour_and_labels(command, volume):
    data = volume((12, 30, 34))
    nibabel.Nifti1Pair(data.T, AFFINE).to_filename("a.hdr")
    command("denoise . --strength 0")
    new = nibabel.load("a_denoised.nii")
    assert np.array_equal(new.dataobj, data.T) and np.allclose(new.affine, AFFINE)
    colour = (volume((12, 30, 34, 3)) // 20).astype("u1")
    nibabel.Nifti1Image(colour.view([(c, "u1") for c in "RGB"])[..., 0].T, np.eye(4)).to_filename("c.nii")
    command("denoise c.nii -o o.nii")
    assert near(np.asarray(nibabel.load("o.nii").dataobj)["G"].T, denoise(colour)[..., 1])
    atlas = nibabel.Nifti1Image(data.T % 2, AFFINE)
    atlas.header.set_intent("label")
    atlas.to_filename("atlas.nii")
    assert "labels" in command("denoise atlas.nii", status=1).err
    command("denoise a.hdr --mask atlas.nii -o o.nii")
    assert np.array_equal(np.asarray(nibabel.load("o.nii").dataobj).T[data % 2 == 1], data[data % 2 == 1])


def test_voxel_sizes_cross_formats(command, volume):
    data, sizes = volume((12, 30, 34)), {"PhysicalSizeZ": 2.0, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.25}
    tifffile.imwrite("a.ome.tif", data, metadata={"axes": "ZYX"} | sizes)
    for old, new in ("a.ome.tif", "b.nii.gz"), ("b.nii.gz", "c.mrc"), ("c.mrc", "d.tif"):
        command(f"denoise {old} -o {new} --strength 0")
    assert np.allclose(nibabel.load("b.nii.gz").header.get_zooms(), (0.00025, 0.0005, 0.002))
    assert mrcfile.validate("c.mrc", io.StringIO()) and np.array_equal(tifffile.imread("d.tif"), data)
    pixels = tifffile.xml2dict(tifffile.tiffcomment("d.tif"))["OME"]["Image"]["Pixels"]
    assert {key: pixels[key] for key in sizes} == sizes
    assert "the voxel sizes" in command("denoise c.mrc -o e.fits --strength 0").err
    assert np.array_equal(fits.getdata("e.fits"), data)


@pytest.mark.parametrize(
    ("name", "flags"), [("a.mrc", ""), ("a.map.gz", ""), ("a.rec", "--scheduler threads")]
)
@pytest.mark.parametrize("dtype", ["<i2", ">f4"])
def test_mrc_keeps_its_header_with_new_statistics(command, small_blocks, volume, name, flags, dtype):
    data = volume().astype(dtype)
    with mrcfile.new(name, data, "gzip" if name.endswith("gz") else None) as mrc:
        mrc.voxel_size, mrc.header.origin.x = (2, 2, 6), 7
        mrc.set_extended_header(np.frombuffer(b"tilt angles!", "V1"))
        mrc.header.exttyp = b"MRCO"
    (record,) = command(f"denoise {name} --json {flags}").records
    assert mrcfile.validate(record["output"], io.StringIO())
    with mrcfile.open(record["output"]) as mrc:
        assert near(mrc.data, denoise(data, spacing=(3, 1, 1))) and mrc.data.dtype == dtype
        assert (mrc.voxel_size.z, mrc.header.origin.x, mrc.extended_header.tobytes()) == (
            6,
            7,
            b"tilt angles!",
        )
    command(f"denoise {name} -o o.mrc --dtype float16 {flags}")
    assert mrcfile.read("o.mrc").dtype.name == "float16"


def test_an_mrc_stack_is_no_volume(command, volume):
    with mrcfile.new("a.mrcs", volume((3, 30, 34))) as mrc:
        mrc.set_image_stack()
    done = command("denoise a.mrcs --json")
    assert len(done.records[0]["parts"]) == 3 and "--axes ZYX" in done.err


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
@pytest.mark.filterwarnings("error")
def test_fits_restores_every_image_and_keeps_the_rest(command, volume, name):
    data = volume((60, 70))
    first = fits.PrimaryHDU(data + 30000, fits.Header({"OBJECT": "M51", "DATAMAX": 1, "DATAMEAN": 1}))
    scaled = fits.ImageHDU(np.where(np.eye(60, 70), -1, data.astype("i2")), name="SCI")
    scaled.header.update(BSCALE=0.5, BZERO=10, BLANK=-1)
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])])
    tiled = fits.CompImageHDU(data.astype("f4"), name="TILED", compression_type="GZIP_2", quantize_level=0)
    units = [
        first,
        scaled,
        fits.ImageHDU(data % 4, name="DQ"),
        table,
        tiled,
        fits.CompImageHDU(data, name="WORDS"),
    ]
    fits.HDUList(units).writeto(name, checksum=True)
    done = command(f"denoise {name} --json")
    assert "DQ" in done.err
    with fits.open(done.records[0]["output"], checksum=True) as new, fits.open(name) as old:
        assert [unit.name for unit in new] == [unit.name for unit in old] and "CHECKSUM" in new[0].header
        assert (new[1].header["BITPIX"], new[1].header["BSCALE"], new[0].header["OBJECT"]) == (16, 0.5, "M51")
        for index in 0, 1, 4, 5:
            assert near(new[index].data, denoise(old[index].data)) and type(new[index]) is type(old[index])
        assert np.array_equal(np.isnan(new[1].data), np.eye(60, 70)) and new[0].data.dtype == "u2"
        assert new[0].header["DATAMAX"] == new[0].data.max() and "DATAMEAN" not in new[0].header
        assert np.array_equal(new[2].data, data % 4) and new[3].data["flux"] == 1.5
    command(f"denoise {name} -o o.fits --dtype float32 --strength 0")
    for index in 0, 1, 5:
        assert np.array_equal(fits.getdata("o.fits", index), fits.getdata(name, index), equal_nan=True)


def dicom(path, pixels, photometric="MONOCHROME2", bits=None, **more):
    data = pydicom.Dataset()
    data.SOPClassUID, data.SeriesInstanceUID, data.StudyInstanceUID = (
        pydicom.uid.CTImageStorage,
        "1.2.3",
        "1.2",
    )
    data.PatientName, data.ImageType = "Phantom", ["ORIGINAL", "PRIMARY", "AXIAL"]
    data.set_pixel_data(pixels, photometric, bits or 8 * pixels.itemsize)
    data.update(more)
    Path(path).parent.mkdir(exist_ok=True)
    data.save_as(path, enforce_file_format=True)
    return data


@pytest.fixture
def scan(command, volume):
    """A sagittal series whose files are not in order, and have no suffix. Returns it in physical units."""
    stored = volume((12, 30, 34))
    names = [f"scan/IM{k}" for k in np.random.default_rng(0).permutation(12)]
    slopes = 1 + np.arange(12) % 2
    for z, name in enumerate(names):
        place = {"ImagePositionPatient": [-1.5 * z, 4, 9], "ImageOrientationPatient": [0, 1, 0, 0, 0, -1]}
        scaling = {"RescaleSlope": int(slopes[z]), "RescaleIntercept": -1024, "PixelSpacing": [0.5, 0.5]}
        dicom(name, stored[z] // np.uint16(slopes[z]), **place, **scaling)
    return names, (stored // slopes[:, None, None] * slopes[:, None, None] - 1024).astype("f4")


@pytest.mark.parametrize("folder", [True, False])
def test_a_dicom_series_is_one_volume_and_a_new_series(command, scan, folder):
    names, values = scan
    dicom("scan/scout.dcm", np.ones((20, 20), "u2"), SeriesInstanceUID="1.2.4")
    inputs = ["scan"] if folder else [*sorted(names), "scan/scout.dcm"]
    series, _ = command("denoise -o out --json", *inputs).records
    assert series["shape"] == [12, 30, 34] and series["inputs"] == names
    old, new = (list(map(pydicom.dcmread, series[key])) for key in ("inputs", "outputs"))
    result = np.array([pydicom.pixels.apply_rescale(each.pixel_array, each) for each in new])
    assert near(result, denoise(values, spacing=(3, 1, 1)))
    assert len({each.SeriesInstanceUID for each in old + new}) == 2
    assert len({each.SOPInstanceUID for each in old + new}) == 24
    for was, now in zip(old, new):
        assert (
            now.ImageType[0] == "DERIVED" and now.file_meta.MediaStorageSOPInstanceUID == now.SOPInstanceUID
        )
        assert now.SourceImageSequence[0].ReferencedSOPInstanceUID == was.SOPInstanceUID
        assert all(
            now[key] == was[key] for key in ("PatientName", "StudyInstanceUID", "ImagePositionPatient")
        )
    assert "2 skipped" in command("denoise -o out --skip-existing", *inputs).err


def test_a_series_goes_to_nifti_in_its_place(command, scan):
    _, values = scan
    command("denoise scan -o o.nii --strength 0")
    image = nibabel.load("o.nii")
    assert np.array_equal(image.get_fdata().T, values)
    # Column 2 and row 4 of slice 3 lie 4.5 mm right, 5 mm back and 7 mm up.
    assert np.allclose(image.affine @ [2, 4, 3, 1], [4.5, -5, 7, 1])
    assert "need a folder" in command("denoise scan -o o.dcm", status=1).err
    assert command("denoise scan --dtype float32 --json").records[0]["output"].endswith("_denoised.tif")
    assert "only from DICOM" in command("denoise o.nii -o o.dcm", status=1).err


def test_one_cut_slice_leaves_no_output(command, scan):
    last = Path(scan[0][-1])
    last.write_bytes(last.read_bytes()[:-100])
    assert last.name in command("denoise scan -o out", status=1).err and not list(Path("out").iterdir())


def test_a_series_in_time(command, volume):
    data = volume((2, 4, 30, 34))
    for t, z in np.ndindex(2, 4):
        place = {"ImagePositionPatient": [0, 0, z], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
        dicom(f"scan/{z}_{t}.dcm", data[t, z], InstanceNumber=2 * z + t, **place)
    assert command("denoise scan -o o.tif --strength 0 --json").records[0]["axes"] == "TZYX"
    assert np.array_equal(tifffile.imread("o.tif"), data)


def test_dicom_padding_depth_and_stale_elements(command, volume):
    data = np.where(np.eye(60, 70), 0, volume((60, 70)) + 500).clip(0, 4095).astype("u2")
    written = dicom(
        "a.dcm", data, bits=12, LargestImagePixelValue=9, PixelPaddingValue=0, IconImageSequence=[]
    )
    written.preamble = b"II*\0".ljust(128, b"\1")
    written.save_as("a.tif", enforce_file_format=True)
    command("deblur a.tif --psf gaussian:1 -o o.dcm")
    new = pydicom.dcmread("o.dcm")
    stored = np.frombuffer(new.PixelData, "u2").reshape(60, 70)
    assert stored.max() == 4095 and np.array_equal(stored == 0, np.eye(60, 70)) and not any(new.preamble)
    assert "LargestImagePixelValue" not in new and "IconImageSequence" not in new


CODECS = {
    "JPEGLosslessSV1": lambda frame: imagecodecs.jpeg8_encode(frame, lossless=True, bitspersample=16),
    "JPEGLSLossless": imagecodecs.jpegls_encode,
    "JPEG2000Lossless": lambda frame: imagecodecs.jpeg2k_encode(frame, codecformat="j2k"),
}


@pytest.mark.parametrize("syntax", CODECS)
def test_compressed_dicom_frames(command, volume, syntax):
    film = volume((3, 30, 34))
    data = dicom("a.dcm", film, FrameTime=40)
    data.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)
    data.add_new(
        "PixelData", "OB", pydicom.encaps.encapsulate([bytes(CODECS[syntax](frame)) for frame in film])
    )
    data.save_as("a.dcm", enforce_file_format=True)
    done = command("denoise a.dcm -o o.dcm --strength 0 --json")
    assert done.records[0]["axes"] == "TYX" and "without its compression" in done.err
    assert np.array_equal(pydicom.dcmread("o.dcm").pixel_array, film)


def test_a_dicom_palette_becomes_colour(command, noisy):
    table = np.arange(256, dtype="<u2") * 257
    colours = {
        f"{name}PaletteColorLookupTableData": (table >> i).tobytes()
        for i, name in enumerate(("Red", "Green", "Blue"))
    }
    sizes = {key.replace("Data", "Descriptor"): [256, 0, 16] for key in colours}
    dicom("a.dcm", noisy, "PALETTE COLOR", **colours, **sizes)
    assert "full colour" in command("denoise a.dcm -o o.dcm --strength 0").err
    assert np.array_equal(pydicom.dcmread("o.dcm").pixel_array, table[noisy][..., None] >> [0, 1, 2])


@pytest.mark.parametrize("suffix", ["nii", "nii.gz", "mrc", "mrc.gz", "fits", "fits.gz", "dcm"])
def test_a_cut_file_is_refused_by_its_formats_name(command, volume, suffix):
    np.save("a.npy", data := volume((12, 30, 34)))
    dicom("whole.dcm", data) if suffix == "dcm" else command(f"denoise a.npy -o whole.{suffix} --strength 0")
    whole = Path(f"whole.{suffix}").read_bytes()
    for length in 20, 300, 1200, len(whole) // 2, len(whole) - 3000:
        Path(f"cut.{suffix}").write_bytes(whole[:length])
        (line,) = command(f"denoise cut.{suffix}", status=1).err.splitlines()
        assert "truncated" in line or "damaged" in line


def test_a_folder_passes_over_other_files_with_these_suffixes(command, photo, volume):
    photo("in/a.png")
    for name in "linker.map", "scene.hdr", "README":
        Path("in", name).write_text("text " * 200)
    mrcfile.write("in/tomogram.map", volume((12, 30, 34)))
    tifffile.imwrite("in/cells.lsm", volume((30, 34)))
    shutil.copy("in/cells.lsm", "in/slide.svs")
    command("denoise in -o out")
    assert sorted(path.suffix for path in Path("out").iterdir()) == [".lsm", ".map", ".png", ".svs"]


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_cut_between_its_images(command, volume, name):
    data = volume((40, 36))
    fits.HDUList([fits.PrimaryHDU(data), fits.ImageHDU(data), fits.ImageHDU(data)]).writeto(name)
    whole = Path(name).read_bytes()
    for share in 0.4, 0.5, 0.7, 0.9, 0.99:
        Path(name).write_bytes(whole[: int(share * len(whole))])
        assert "truncated" in command("denoise", name, status=1).err


def test_a_missing_or_doubled_slice_is_told(command, scan):
    names, _ = scan
    shutil.move(names[4], "aside")
    assert "1.5 to 3 mm apart" in command("denoise scan -o o.nii --strength 0").err
    for name in names[4], "scan/copy":
        shutil.copy("aside", name)
    assert "there twice" in command("denoise scan -o o.nii --strength 0").err


def test_a_range_of_padding_and_absent_uids(command, volume):
    data = volume((60, 70))
    data[:8] = np.arange(70)
    written = dicom("a.dcm", data, PixelPaddingValue=69, PixelPaddingRangeLimit=0)
    del written.SOPClassUID, written.SOPInstanceUID
    written.save_as("a.dcm")
    command("denoise a.dcm -o o.dcm")
    assert near(pydicom.dcmread("o.dcm").pixel_array, denoise(data, mask=data < 70))
    command("denoise a.dcm -o o.npy --missing none")
    assert near(np.load("o.npy"), denoise(data))


def test_imods_unsigned_bytes(command, noisy):
    with mrcfile.new("a.mrc", noisy.view("i1")) as mrc:
        mrc.voxel_size = 5
    whole = Path("a.mrc").read_bytes()
    Path("a.mrc").write_bytes(whole[:152] + b"IMOD" + bytes(4) + whole[160:])
    command("denoise a.mrc -o o.mrc")
    assert near(mrcfile.read("o.mrc").view("u1"), denoise(noisy))


def test_a_stack_keeps_its_pixel_size_in_a_tiff(command, volume):
    with mrcfile.new("a.mrc", volume((3, 30, 34))) as mrc:
        mrc.set_image_stack()
        mrc.voxel_size = 20
    command("denoise a.mrc -o o.tif")
    assert 'PhysicalSizeX="0.002"' in tifffile.tiffcomment("o.tif")
    command("denoise a.mrc -o o.tif --axes ZYX")
    assert 'PhysicalSizeZ="0.002"' in tifffile.tiffcomment("o.tif")


def test_nifti_under_another_name_and_analyze(command, volume):
    data = volume((12, 30, 34)).astype("i2")
    Path("a.bak").write_bytes(nibabel.Nifti1Image(data.T, AFFINE).to_bytes())
    nibabel.AnalyzeImage(data.T, np.eye(4)).to_filename("b.hdr")
    for name in "a.bak", "b.hdr":
        command(f"denoise {name} -o o.npy --strength 0")
        assert np.array_equal(np.load("o.npy"), data)
