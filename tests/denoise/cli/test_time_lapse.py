import numpy as np
import pytest
import tifffile


def film(clean, sigmas, axes="TYX"):
    rng = np.random.default_rng(0)
    frames = np.array([rng.normal(clean, sigma) for sigma in sigmas], "f4")
    tifffile.imwrite("a.tif", frames, imagej=True, metadata={"axes": axes})
    return frames


def sigmas(run):
    return np.array([part["sigma"] for part in run.records[0]["parts"]])


def test_the_frames_of_each_channel_share_one_model(command, clean):
    film(np.array([clean, clean]), [np.reshape([5, 20], (2, 1, 1))] * 10, "TCYX")
    found = sigmas(command("denoise a.tif --json")).reshape(10, 2)
    assert (found == found[0]).all() and found[0] == pytest.approx([5, 20], rel=0.08)


def test_a_frame_with_other_noise_keeps_its_own(command, clean):
    film(clean, [8, 8, 8, 30, 8, 8, 8, 8, 8, 8, 8, 8])
    found = sigmas(command("denoise a.tif --json"))
    assert len(set(found)) == 2 and found[[0, 3]] == pytest.approx([8, 30], rel=0.12)


@pytest.mark.parametrize("axes", ["TYX", "TZYX", "TCYX"])
def test_neighbouring_frames_help(command, clean, axes):
    scene = clean if axes == "TYX" else np.array([clean, clean[::-1]])
    film(scene, [20] * 12, axes)
    command("denoise a.tif -o apart.tif")
    run = command("denoise a.tif -o joint.tif --across-time")
    apart, joint = (np.std(tifffile.imread(name) - scene) for name in ("apart.tif", "joint.tif"))
    assert joint < 0.75 * apart and ("not in depth" in run.err) == ("Z" in axes)
    with tifffile.TiffFile("joint.tif") as tiff:
        assert tiff.series[0].axes == axes


def test_across_time_by_chunks_and_into_another_format(command, volume, small_blocks, same):
    zarr = pytest.importorskip("zarr")
    tifffile.imwrite("a.tif", volume(), imagej=True, metadata={"axes": "TYX"})
    command("denoise a.tif -o b.tif --across-time")
    command("denoise a.tif -o b.zarr --across-time")
    same(zarr.open("b.zarr"), tifffile.imread("b.tif"))


@pytest.mark.parametrize("shape", [(3, 70, 66), (3, 200, 190)])
def test_chunks_share_the_same_model(command, volume, small_blocks, same, shape):
    tifffile.imwrite("a.tif", volume(shape), imagej=True, metadata={"axes": "TYX"})
    command("denoise a.tif -o b.tif")
    assert len(set(sigmas(command("denoise a.tif -o c.tif --scheduler threads --json")))) == 1
    same(tifffile.imread("c.tif"), tifffile.imread("b.tif"))


def test_a_still_has_no_time(command, photo):
    photo("a.png")
    assert "no axis of time" in command("denoise a.png --across-time").err
