"""The error map, the record, and the flags for measurements."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from denoise import denoise
from denoise.report import VERSION


def flags(options):
    """Turn a record's options back into flags."""
    for name, value in options.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            yield from (
                [f"--{flag}"]
                if value
                else [f"--no-{flag}"] * (name in ("hot_pixels", "stripes", "keep_flux"))
            )
        elif name == "spacing" and value:
            yield f"--spacing={','.join(map(str, value))}"
        elif value is not None:
            yield from (f"--{flag}={each}" for each in (value if isinstance(value, list) else [value]))


@pytest.fixture
def stack(volume):
    values = volume((5, 40, 44))
    metadata = {"axes": "ZYX", "PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    return lambda: tifffile.imwrite("a.ome.tif", values, metadata=metadata) or values


@pytest.mark.parametrize(
    "given",
    ["--strength 1.4 --grain 0.2", "--step sd --dtype float32", "--axes CYX --across-channels --missing 7"],
)
def test_a_run_is_repeated_from_its_record_without_the_files_metadata(command, stack, given):
    np.save("bare.npy", stack())
    [record] = command(f"denoise a.ome.tif -o first.npy --json {given}").records
    assert record["version"] == VERSION and record["options"]["spacing"][-1] == 0.1
    [again] = command("denoise bare.npy -o second.npy --json", *flags(record["options"])).records
    assert (
        np.array_equal(np.load("first.npy"), np.load("second.npy")) and again["options"] == record["options"]
    )


def test_deblurring_is_repeated_from_its_record(command, stack):
    np.save("bare.npy", stack()[:, :24, :24])
    line = "bare.npy --json -o {}.npy"
    given = "--psf", "confocal:1.4,520", "--spacing", "0.3,0.1,0.1", "--strength", "2"
    [record] = command(f"deblur {line.format('first')}", *given).records
    assert record["options"]["psf"] == "confocal:1.4,520" and record["options"]["strength"] == 2
    command(f"deblur {line.format('second')}", *flags(record["options"]))
    assert np.array_equal(np.load("first.npy"), np.load("second.npy"))


def test_the_error_map_is_saved_upright_plotted_and_summarised(command, noisy, clean):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(noisy)).save("a.png", exif=exif)
    done = command("denoise a.png --save-uncertainty e.tif --plot p.svg")
    result, report = denoise(noisy, uncertainty=True, full_output=True)
    np.testing.assert_allclose(tifffile.imread("e.tif"), report.uncertainty, rtol=0.03)
    [words] = [line.split() for line in done.out.splitlines() if line.startswith("error")]
    assert float(words[1]) == pytest.approx(12, rel=0.1)
    assert float(words[3]) == pytest.approx(np.std(result - clean), rel=0.25)
    with open("p.svg", encoding="utf-8") as plot:
        assert "expected error" in plot.read()


@pytest.mark.parametrize(
    ("shape", "axes"), [((2, 200, 190), "CYX"), ((3, 40, 44), "TYX"), ((6, 80, 90), "CYX --across-channels")]
)
def test_the_error_map_by_chunks(command, volume, small_blocks, same, shape, axes):
    values = volume(shape)
    values[:, 10:14, 10:20] = values[0] = 7
    np.save("a.npy", values[1:] if "across" in axes else values)
    line = f"denoise a.npy --json --missing 7 --axes {axes}"
    [whole] = command(f"{line} -o a1.npy --save-uncertainty e1.npy").records
    [cut] = command(f"{line} -o a2.npy --save-uncertainty e2.npy --scheduler threads").records
    same(np.load("a2.npy"), np.load("a1.npy"))
    np.testing.assert_allclose(np.load("e2.npy"), np.load("e1.npy"), rtol=0.03)
    assert (
        np.array_equal(np.isnan(np.load("e1.npy")), np.load("a.npy") == 7)
        and cut["options"] == whole["options"]
    )
    assert cut["estimated_error"] == pytest.approx(whole["estimated_error"], rel=0.01)


@pytest.mark.parametrize(
    ("given", "status", "words"),
    [
        ("--save-uncertainty e.png", 1, ".tif or .npy"),
        ("--save-uncertainty a.npy", 1, "input"),
        ("--save-uncertainty e.npy --save-noise e.npy", 1, "name of its own"),
        ("--rician", 1, "never negative"),
        ("--across-channels", 1, "one axis of channels"),
        ("--grain 2", 2, "from 0 to 1"),
    ],
)
def test_an_option_that_does_not_fit_gets_one_line(command, tmp_path, noisy, given, status, words):
    np.save("a.npy", noisy - 100.0)
    error = command(f"denoise a.npy {given}", status=status).err
    assert words in error and error.count("\n") == 1 and len(list(tmp_path.iterdir())) == 1


def test_fits_and_mrc_get_a_line_of_history(command, noisy):
    fits, mrcfile = pytest.importorskip("astropy.io.fits"), pytest.importorskip("mrcfile")
    np.save("a.npy", noisy.astype("f4"))
    for suffix in "fits", "mrc":
        command(f"denoise a.npy -o b.{suffix} --strength 0.5")
        command(f"denoise b.{suffix} -o c.{suffix} --no-stripes")
    with mrcfile.open("c.mrc") as mrc:
        histories = " ".join(mrc.get_labels()), " ".join(fits.getheader("c.fits")["HISTORY"])
    for history in histories:
        assert history.count(f"denoise-inverse {VERSION}: denoise --method learned") == 2
        assert history.index("--strength 0.5") < history.index("--no-stripes")
    assert mrcfile.validate("c.mrc")


def test_dicom_gets_its_derivation_and_a_magnitude_its_note(command):
    pydicom = pytest.importorskip("pydicom")
    data = pydicom.dcmread(pydicom.data.get_testdata_file("MR_small.dcm"))
    data.ImageType, data.DerivationDescription = ["ORIGINAL", "PRIMARY", "M"], "cropped"
    data.save_as("a.dcm")
    assert "--rician" in command("denoise a.dcm").err
    assert "--rician" not in command("denoise a.dcm --rician").err
    description = pydicom.dcmread("a_denoised.dcm").DerivationDescription
    assert description.startswith("cropped; ") and VERSION in description and "--rician" in description


def test_complex_files(command, clean, small_blocks):
    nibabel = pytest.importorskip("nibabel")
    truth = clean * np.exp(0.1j * np.arange(80))
    noisy = (truth + np.random.default_rng(0).normal(0, 15, (*truth.shape, 2)) @ [1, 1j]).astype("c8")
    np.save("a.npy", noisy)
    nibabel.save(nibabel.Nifti1Image(noisy.T[..., None], np.eye(4)), "a.nii")
    command("denoise a.npy -o chunks.npy --scheduler threads")
    command("denoise a.npy -o new.nii.gz --plot p.png --save-noise n.npy")
    command("denoise a.nii")
    results = [np.asarray(nibabel.load(name).dataobj).T[0] for name in ("a_denoised.nii", "new.nii.gz")]
    for result in *results, np.load("chunks.npy"):
        assert result.dtype == "c8" and np.abs(result - denoise(noisy)).max() < 0.2
    assert np.load("n.npy").mean() == pytest.approx(15, rel=0.1)
    assert "complex" in command("deblur a.npy --psf gaussian:1", status=1).err
    [line] = command("denoise a.npy --dtype float32", status=1).err.splitlines()
    assert "leave out --dtype" in line


def test_the_fourth_axis_of_nifti_may_hold_echoes(command, volume):
    nibabel = pytest.importorskip("nibabel")
    decays = np.exp(-np.arange(8) / 5)[:, None, None, None]
    noisy = np.random.default_rng(0).normal(volume((4, 40, 44), sigma=0) * decays, 50).astype("f4")
    nibabel.save(nibabel.Nifti1Image(noisy.T, np.eye(4)), "a.nii")
    assert "--across-channels" in command("denoise a.nii").err
    [record] = command("denoise a.nii --across-channels --json").records
    assert record["options"]["axes"] == "CZYX" and record["sigma"] == pytest.approx(50, rel=0.05)
