"""DICOM frames by their own positions and times, and a series that appears whole or not at all."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

pydicom, nibabel = map(pytest.importorskip, ("pydicom", "nibabel"))
AXIAL = [1, 0, 0, 0, 1, 0]


def dataset(**elements):
    data = pydicom.Dataset()
    data.update(elements)
    return data


def save(path, pixels, kind="CTImageStorage", photometric="MONOCHROME2", **elements):
    data = dataset(SOPClassUID=getattr(pydicom.uid, kind), SeriesInstanceUID="1.2.3", PixelSpacing=[1, 1])
    data.set_pixel_data(pixels, photometric, 8 * pixels.itemsize)
    data.update(elements)
    Path(path).parent.mkdir(exist_ok=True)
    data.save_as(path, enforce_file_format=True)


def frames_at(places):
    """Frames whose first pixel tells their time point and their height in millimetres."""
    noise = np.random.default_rng(0).integers(0, 4, (20, 24))
    return np.array([1000 * t + 10 * z + 500 + noise - noise[0, 0] for t, z in places], "u2")


def enhanced(places, clock):
    def groups(t, z):
        content = {
            "index": {"TemporalPositionIndex": t + 1},
            "stamp": {"FrameAcquisitionDateTime": ["20240101235958", "20240102000000", "20240102000002"][t]},
        }.get(clock, {})
        return dataset(
            PlanePositionSequence=[dataset(ImagePositionPatient=[0, 0, z])],
            FrameContentSequence=[dataset(**content)],
            CardiacSynchronizationSequence=[
                dataset(NominalCardiacTriggerDelayTime=40.0 * t * (clock == "heart"))
            ],
        )

    save(
        "a.dcm",
        frames_at(places),
        "EnhancedMRImageStorage",
        SharedFunctionalGroupsSequence=[
            dataset(PlaneOrientationSequence=[dataset(ImageOrientationPatient=AXIAL)])
        ],
        PerFrameFunctionalGroupsSequence=[groups(*place) for place in places],
    )


def levels_and_heights(command, name):
    notes = command(f"denoise {name} -o out.nii --strength 0").err
    image = nibabel.load("out.nii")
    heights = [(image.affine @ (0, 0, k, 1))[2] for k in range(image.shape[2])]
    return image.get_fdata()[0, 0].T, np.array(heights), image.header, notes


SHUFFLED = [(k // 4, 3 * (k % 4)) for k in np.random.default_rng(0).permutation(12).tolist()]


@pytest.mark.parametrize(("clock", "step"), [("index", None), ("stamp", 2), ("heart", 0.04)])
def test_enhanced_frames_are_sorted_and_go_back_where_they_were(command, clock, step):
    enhanced(SHUFFLED, clock)
    levels, heights, header, _ = levels_and_heights(command, "a.dcm")
    assert np.array_equal(levels, 1000 * np.arange(3)[:, None] + 10 * heights + 500)
    assert header.get_xyzt_units()[1] == ("sec" if step else "unknown")
    assert header.get_zooms()[3] == pytest.approx(step or 1)
    command("denoise a.dcm -o b.dcm --strength 0")
    assert np.array_equal(pydicom.dcmread("b.dcm").pixel_array, frames_at(SHUFFLED))


def test_enhanced_frames_that_were_never_taken_are_missing(command):
    places = [place for place in SHUFFLED if place not in [(2, 6), (2, 9)]]
    enhanced(places, "index")
    levels, heights, _, notes = levels_and_heights(command, "a.dcm")
    assert "2 of 12 planes were never acquired" in notes
    assert np.array_equal(levels[2], (2500 + 10 * heights) * (heights < 6))
    command("denoise a.dcm -o b.dcm --sigma 5")
    assert np.abs(pydicom.dcmread("b.dcm").pixel_array - frames_at(places).astype(int)).max() < 10


@pytest.mark.parametrize("offsets", [[0, -3, -6, -9], [9, 6, 3, 0]], ids=["relative", "absolute"])
def test_a_dose_is_in_gray_and_in_its_place(command, offsets):
    stored = frames_at([(0, z) for z in (9, 6, 3, 0)])
    place = {"ImagePositionPatient": [0, 0, 9], "ImageOrientationPatient": AXIAL}
    save("a.dcm", stored, "RTDoseStorage", DoseGridScaling=0.25, GridFrameOffsetVector=offsets, **place)
    levels, heights, *_ = levels_and_heights(command, "a.dcm")
    assert np.array_equal(levels, 0.25 * (10 * heights + 500))
    command("denoise a.dcm -o b.dcm --strength 0")
    assert np.array_equal(pydicom.dcmread("b.dcm").pixel_array, stored)


def test_gated_tomograms_of_nuclear_medicine(command):
    detector = dataset(ImagePositionPatient=[0, 0, 9], ImageOrientationPatient=AXIAL)
    vectors = {
        "TimeSlotVector": [t + 1 for t, _ in SHUFFLED],
        "SliceVector": [4 - z // 3 for _, z in SHUFFLED],
    }
    geometry = {"SpacingBetweenSlices": -3, "DetectorInformationSequence": [detector]}
    save("a.dcm", frames_at(SHUFFLED), "NuclearMedicineImageStorage", **vectors, **geometry)
    levels, heights, *_ = levels_and_heights(command, "a.dcm")
    assert np.array_equal(levels, 1000 * np.arange(3)[:, None] + 10 * heights + 500)


def test_a_series_follows_its_clock_and_not_its_instance_numbers(command):
    for number, (t, z) in enumerate(SHUFFLED):
        place = {
            "ImagePositionPatient": [0, 0, z],
            "ImageOrientationPatient": AXIAL,
            "InstanceNumber": number,
        }
        save(f"scan/{number}.dcm", frames_at([(t, z)])[0], AcquisitionTime=f"1200{5 * t:02}.5", **place)
    levels, heights, header, _ = levels_and_heights(command, "scan")
    assert np.array_equal(levels, 1000 * np.arange(3)[:, None] + 10 * heights + 500)
    assert header.get_zooms()[3] == 5


@pytest.mark.parametrize("modality", ["US", "NM"])
def test_a_palette_gives_only_what_its_kind_of_image_allows(command, noisy, modality):
    palette = {}
    for colour in "Red", "Green", "Blue":
        palette[f"{colour}PaletteColorLookupTableDescriptor"] = [256, 0, 16]
        palette[f"{colour}PaletteColorLookupTableData"] = (257 * np.arange(256, dtype="<u2")).tobytes()
    kind = {"US": "UltrasoundImageStorage", "NM": "NuclearMedicineImageStorage"}[modality]
    save("a.dcm", noisy, kind, "PALETTE COLOR", Modality=modality, **palette)
    command("denoise a.dcm -o b.dcm --strength 0")
    result = pydicom.dcmread("b.dcm").pixel_array
    assert result.dtype == "u1" and np.array_equal(
        result, np.dstack([noisy] * 3) if modality == "US" else noisy
    )


def series(prefix="a", uid="1.2.3"):
    for z in range(5):
        place = {"ImagePositionPatient": [0, 0, z], "ImageOrientationPatient": AXIAL}
        save(f"scan/{prefix}{z}.dcm", frames_at([(0, z)])[0], SeriesInstanceUID=uid, **place)


@pytest.mark.parametrize("name", ["b0.dcm", "b2.dcm"])
def test_a_slice_cut_anywhere_fails_its_own_series_alone(command, name):
    series()
    series("b", "1.2.44")
    whole = (path := Path("scan", name)).read_bytes()
    header_end = whole.index(b"\xe0\x7f\x10\0")
    for length in 0, 100, whole.index(b"1.2.44") + 3, *range(140, header_end + 20, 50):
        path.write_bytes(whole[:length])
        assert name in command(f"denoise scan -o out{length}/ --strength 0", status=1).err
        assert sorted(os.listdir(f"out{length}")) == [f"a{z}_denoised.dcm" for z in range(5)]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize(("function", "count"), [("fsync", 0), ("replace", 5)])
def test_signals_leave_a_whole_series_or_none(command, monkeypatch, function, count, number):
    series()
    original = getattr(os, function)
    monkeypatch.setattr(os, function, lambda *names: (original(*names), signal.raise_signal(number)))
    command("denoise scan -o out/ --strength 0", status=130)
    assert len(os.listdir("out")) == count


def test_a_slice_that_cannot_be_renamed_brings_the_old_series_back(command, monkeypatch):
    series()
    command("denoise scan -o out/ --strength 0")
    before, replace, failures = (
        {p: p.read_bytes() for p in Path("out").iterdir()},
        os.replace,
        iter([0, 0, 1]),
    )

    def failing(old, new):
        if next(failures, 0):
            raise PermissionError(13, "Permission denied")
        replace(old, new)

    monkeypatch.setattr(os, "replace", failing)
    assert "a2_denoised.dcm: cannot be written" in command("denoise scan -o out/ --strength 0", status=1).err
    assert {p: p.read_bytes() for p in Path("out").iterdir()} == before


@pytest.mark.parametrize("claim", [{"NumberOfFrames": 999_999}, {"Rows": 65535, "Columns": 65535}])
def test_a_file_that_claims_too_much_is_refused(command, claim):
    save("a.dcm", frames_at(SHUFFLED), **claim)
    assert "too short" in command("denoise a.dcm", status=1).err


def test_an_emptied_last_slice_fails_its_series_whatever_its_name(command):
    series()
    Path("scan/a4.dcm").rename("scan/last.dcm").write_bytes(b"")
    command("denoise scan -o out/ --strength 0", status=1)
    assert not os.listdir("out")


@pytest.mark.parametrize("name", ["report.dcm", "XX_0001", "DIRFILE", "notes.dcm", "._a0.dcm"])
def test_what_is_no_slice_does_not_fail_the_series_beside_it(command, name):
    series()
    objects = {
        "report.dcm": dataset(SOPClassUID=pydicom.uid.BasicTextSRStorage),
        "XX_0001": dataset(SOPClassUID=pydicom.uid.RawDataStorage, SeriesInstanceUID="1.2.3"),
        "DIRFILE": dataset(SOPClassUID=pydicom.uid.MediaStorageDirectoryStorage),
    }
    if name in objects:
        objects[name].SOPInstanceUID = "1.9"
        objects[name].save_as(Path("scan", name), implicit_vr=True, enforce_file_format=True)
    else:
        Path("scan", name).write_bytes(b"\0\5\x16\7" + bytes(200))
    assert name in command("denoise -o out/ --strength 0", *Path("scan").iterdir(), status=1).err
    assert sorted(os.listdir("out")) == [f"a{z}_denoised.dcm" for z in range(5)]
