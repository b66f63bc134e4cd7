import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from denoise import denoise
from denoise.arrays.field import Field
from denoise.arrays.sample import sample_of
from denoise.noise.estimate import noise_model
from denoise.pipeline import by_chunks

zarr = pytest.importorskip("zarr")
pytestmark = pytest.mark.usefixtures("small_blocks")


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def metadata(folder):
    return {name: text for name, text in contents(folder).items() if Path(name).name[0] in ".z"}


def names():
    return sorted(path.name for path in Path().iterdir())


def add(group, name, data, **layout):
    group.create_array(name, shape=data.shape, dtype=data.dtype, **layout)[...] = data


def ome(path, levels, version="0.5", axes="tczyx", scale=(1, 1, 2, 0.5, 0.5), chunks=(1, 2, 20, 32, 32)):
    kinds = {"t": {"type": "time"}, "c": {"type": "channel"}}
    multiscale = {
        "axes": [{"name": a, **kinds.get(a, {"type": "space", "unit": "micrometer"})} for a in axes],
        "datasets": [
            {"path": f"s{i}", "coordinateTransformations": [{"type": "scale", "scale": list(scale)}]}
            for i in range(len(levels))
        ],
    }
    if version == "0.5":
        group = zarr.create_group(path, attributes={"ome": {"version": "0.5", "multiscales": [multiscale]}})
    else:
        attributes = {"multiscales": [multiscale | {"version": version}], "omero": {"name": "é"}}
        group = zarr.create_group(path, attributes=attributes, zarr_format=2)
    for i, level in enumerate(levels):
        add(group, f"s{i}", level, chunks=chunks[-level.ndim :])
    return group


@pytest.mark.parametrize(
    "layout",
    [
        {"chunks": (32, 32, 32)},
        {"chunks": (17, 23, 29), "zarr_format": 2, "order": "F", "fill_value": 9},
        {"chunks": (1, 70, 66), "zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {"chunks": (20, 16, 32), "shards": (40, 32, 32)},
        {"chunks": (64, 128, 128)},
    ],
)
def test_an_array_keeps_all_but_its_values(command, volume, same, layout):
    array = zarr.create_array("v.zarr", shape=volume().shape, dtype="u2", attributes={"who": "µ"}, **layout)
    array[...] = volume()
    before = contents("v.zarr")
    (record,) = command("denoise v.zarr --json").records
    same(zarr.open("v_denoised.zarr"), denoise(volume()))
    assert record["sigma"] == pytest.approx(100, rel=0.1)
    assert metadata("v_denoised.zarr") == metadata("v.zarr") and contents("v.zarr") == before
    assert names() == ["v.zarr", "v_denoised.zarr"]


def time_lapse(frames, **options):
    """Each frame, with the noise model of all of them together."""
    noise = noise_model([sample_of(Field(frame)) for frame in frames])
    return np.array([denoise(frame, sigma=noise, **options) for frame in frames])


@pytest.mark.parametrize(("version", "shape"), [("0.4", (20, 51, 47)), ("0.5", (6, 51, 47))])
def test_ome_zarr(command, volume, same, version, shape):
    data = np.array([[volume(shape, t + c, 40 + 160 * c) for c in range(2)] for t in range(2)])
    group = ome("v.ome.zarr", [data, data[..., ::2, ::2], data[..., ::2, :-3:4, :-3:4]], version)
    cells = (data[0, 0] > 3300).astype(np.uint8)
    ome("v.ome.zarr/labels/cells", [cells], version, "zyx", (2, 0.5, 0.5))
    zarr.open_group("v.ome.zarr/labels", zarr_format=group.metadata.zarr_format)
    Path("v.ome.zarr/notes.txt").write_text("kept")
    run = command("denoise v.ome.zarr --json")
    out = zarr.open("v_denoised.ome.zarr")
    assert [part["part"] for part in run.records[0]["parts"]] == ["T1 C1", "T1 C2", "T2 C1", "T2 C2"]
    for channel in range(2):
        same(out["s0"][:, channel], time_lapse(data[:, channel], spacing=(4, 1, 1)))
    padded = np.pad(out["s0"][...].astype(float), [(0, 0)] * 3 + [(0, 1)] * 2, "edge")
    assert np.abs(out["s1"][...] - padded.reshape(2, 2, -1, 26, 2, 24, 2).mean((4, 6))).max() <= 0.5
    means = out["s1"][...][..., :24, :22].reshape(2, 2, -1, 2, 12, 2, 11, 2).mean((3, 5, 7))
    assert np.abs(out["s2"][...] - means).max() <= 0.5
    assert metadata("v_denoised.ome.zarr") == metadata("v.ome.zarr")
    assert contents("v_denoised.ome.zarr/labels") == contents("v.ome.zarr/labels")
    assert "copied unchanged: labels/cells/s0" in run.err
    assert Path("v_denoised.ome.zarr/notes.txt").read_text() == "kept"
    assert "holds labels" in command("denoise v.ome.zarr/labels -o l.zarr", status=1).err


def test_each_image_of_a_plate(command, volume, same):
    zarr.create_group("plate.zarr").create_group("A")
    for well in (1, 2):
        ome(f"plate.zarr/A/{well}", [volume((60, 70), well)], axes="yx", scale=(1, 1))
    command("denoise plate.zarr -o out.zarr")
    for well in (1, 2):
        same(zarr.open(f"out.zarr/A/{well}/s0"), denoise(volume((60, 70), well)))


def test_plain_groups_and_named_axes(command, volume, same):
    group = zarr.create_group("g.zarr")
    frames = volume((3, 60, 70))
    add(group, "heat", frames, dimension_names=("time", "y", "x"))
    add(group, "x", np.arange(70.0))
    command("denoise g.zarr -o out.zarr")
    same(zarr.open("out.zarr/heat"), time_lapse(frames))
    assert contents("out.zarr/x") == contents("g.zarr/x")
    add(group, "cold", frames)
    assert "name one, as in g.zarr/cold" in command("denoise g.zarr", status=1).err.replace("\\", "/")
    command("denoise g.zarr/cold -o out.zarr/ --axes TYX")
    same(zarr.open("out.zarr"), time_lapse(frames))


def test_to_tiff_with_voxel_sizes_and_back(command, volume):
    data = volume((2, 20, 51, 47))
    ome("v.zarr", [data, data[..., ::2, ::2]], axes="czyx", scale=(1, 2, 0.5, 0.25))
    assert "the coarser levels" in command("denoise v.zarr -o v.tif --strength 0").err
    assert np.array_equal(tifffile.imread("v.tif"), data)
    command("denoise v.tif -o back.zarr --strength 0")
    (image,) = zarr.open("back.zarr").attrs["ome"]["multiscales"]
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 2, 0.5, 0.25]
    assert image["axes"][1] == {"name": "z", "type": "space", "unit": "micrometer"}
    assert np.array_equal(zarr.open("back.zarr/0"), data)


def test_pictures_both_ways(command, photo, noisy, same):
    photo("a.png")
    command("denoise a.png --format zarr")
    command("denoise a_denoised.zarr -o b.png --strength 0")
    same(np.asarray(Image.open("b.png")), denoise(noisy))


def test_stores_in_a_folder_and_resuming(command, volume):
    for name in "ab":
        zarr.create_array(f"in/{name}.zarr", data=volume((50, 50)))
    assert "2 written" in command("denoise in -r -o out").err
    shutil.rmtree("out/b_denoised.zarr")
    assert "1 written, 1 skipped" in command("denoise in -o out --skip-existing").err
    assert "need a folder" in command("denoise in -o out/a_denoised.zarr", status=1).err


def test_an_input_is_never_changed(command, volume):
    ome("v.zarr", [volume((50, 50)), volume((25, 25))], axes="yx", scale=(1, 1))
    Path("link.zarr").symlink_to("v.zarr")
    np.save("v.zarr/inside.npy", volume((50, 50)))
    Path("folder.zarr").mkdir()
    Path("folder.zarr/precious").touch()
    before = contents("v.zarr")
    for line in (
        *("v.zarr -o v.zarr/", "v.zarr -o link.zarr", "link.zarr -o v.zarr", "v.zarr -o v.zarr/clean.zarr"),
        *("v.zarr -o link.zarr/new/deep", "v.zarr -o v.zarr/s0", "v.zarr -o v.zarr/s0/c/x.tif"),
        *("v.zarr/s0", "v.zarr/s0 -o v.zarr/s1", "v.zarr/s0 -o v.zarr", "v.zarr/inside.npy -o v.zarr"),
    ):
        assert "inputs are never" in command(f"denoise {line}", status=1).err, line
    assert "not a Zarr store" in command("denoise v.zarr -o folder.zarr", status=1).err
    assert contents("v.zarr") == before and not Path("v.zarr/new").exists()
    assert Path("folder.zarr/precious").exists()


@pytest.mark.parametrize("output", ["out.zarr", "out.tif"])
def test_an_interrupted_run_leaves_the_old_output(command, volume, monkeypatch, output):
    zarr.create_array("v.zarr", data=volume(), chunks=(32, 32, 32))
    command(f"denoise v.zarr -o {output} --strength 0")
    before, deliver, calls = contents("."), by_chunks._deliver, iter(range(100))

    def interrupt(*arguments):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return deliver(*arguments)

    monkeypatch.setattr(by_chunks, "_deliver", interrupt)
    command(f"denoise v.zarr -o {output}", status=130)
    assert contents(".") == before and names() == [output, "v.zarr"]


def test_progress_reaches_a_log(command, volume, monkeypatch):
    monkeypatch.setattr("inverse._shared.terminal._LOG_SECONDS", 0)
    zarr.create_array("v.zarr", data=volume((64, 64, 32)), chunks=(32, 32, 32))
    assert "v.zarr: denoising: 3 of 4 blocks" in command("denoise v.zarr").err


def test_the_progress_of_deblur_says_deblurring(command, volume, monkeypatch):
    monkeypatch.setattr("inverse._shared.terminal._LOG_SECONDS", 0)
    zarr.create_array("v.zarr", data=volume((64, 64, 32)), chunks=(32, 32, 32))
    log = command("deblur v.zarr --psf gaussian:1 --strength 0").err
    assert "v.zarr: deblurring: " in log and "denoising" not in log


def test_a_large_part_without_data_is_passed_through_by_deblur(command, volume):
    frames = np.stack([volume((200, 190)), np.full((200, 190), np.nan)]).astype("f4")
    zarr.create_array("v.zarr", data=frames, chunks=(1, 100, 100), dimension_names="tyx")
    assert "1 of 2 parts had no visible" in command("deblur v.zarr --psf gaussian:1 --method irls").err
    result = zarr.open("v_deblurred.zarr")[:]
    assert np.isnan(result[1]).all() and np.isfinite(result[0]).all() and (result[0] != frames[0]).any()


def test_damaged_stores(command, volume):
    ome("v.zarr", [volume((50, 50)), volume((25, 25))], axes="yx", scale=(1, 1))
    Path("v.zarr/s0/c/0/0").write_bytes(b"rubbish")
    assert "chunk of the Zarr array cannot be read" in command("denoise v.zarr", status=1).err
    shutil.rmtree("v.zarr/s1")
    assert "s1, which is not in the store" in command("denoise v.zarr", status=1).err
    Path("v.zarr/zarr.json").write_text("{")
    assert "damaged" in command("denoise v.zarr", status=1).err
    Path("v.zarr/zarr.json").unlink()
    assert "not a Zarr store" in command("denoise v.zarr", status=1).err
    zarr.create_array("v.zarr", data=np.full((40, 40, 40), np.nan), overwrite=True)
    assert "no valid pixel" in command("denoise v.zarr", status=1).err
    assert "only local paths" in command("denoise s3://bucket/v.zarr", status=1).err
    assert names() == ["v.zarr"]


@pytest.mark.parametrize(
    "line",
    [
        *(f"denoise {flag}" for flag in ("--method irls", "--tol 1e-3", "--noise 0.1", "--plot p.png")),
        "deblur --psf gaussian:1 --plot p.png",
    ],
)
def test_what_cannot_run_by_chunks_says_what_to_do(command, volume, line):
    zarr.create_array("v.zarr", data=volume((50, 50)))
    error = command(line, "v.zarr", status=1).err
    assert "cannot run by chunks" in error and "denoise v.zarr -o copy.tif --strength 0" in error
    assert names() == ["v.zarr"]


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("zarr", "v.zarr"),
        ("zarr", "a.png -o a.zarr"),
        ("dask.array", "v.zarr"),
        ("distributed", "v.zarr --scheduler tcp://127.0.0.1:1"),
    ],
)
def test_a_missing_extra(command, volume, photo, monkeypatch, module, line):
    zarr.create_array("v.zarr", data=volume((50, 50)))
    photo("a.png")
    monkeypatch.setitem(sys.modules, module, None)
    error = command(f"denoise {line}", status=1).err
    assert "'dask' extra" in error and "pip install" in error and error.count("\n") == 1


@pytest.mark.parametrize("shape", [(1, 1, 1, 200, 190), (1, 2, 9, 20, 1), (1, 1, 30, 40, 3)])
@pytest.mark.parametrize("suffix", [".tif", ".npy"])
def test_short_axes_are_not_taken_for_colour(command, volume, same, shape, suffix):
    data = volume(shape)
    ome("v.zarr", [data])
    command(f"denoise v.zarr -o out{suffix}")
    result = {".tif": tifffile.imread, ".npy": np.load}[suffix]("out" + suffix).reshape(shape)
    same(result[0, -1], denoise(data[0, -1], spacing=(4, 1, 1), channel_axis=None))
