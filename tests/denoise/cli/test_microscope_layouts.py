"""Odd layouts and aborted runs, in ND2, LIF, CZI and OME-TIFF files."""

import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from instrument_files import lif_file, lif_image, nd2_file, z_loop

from denoise import denoise
from denoise.files.source import open_source

czi, *_ = map(pytest.importorskip, ("pylibCZIrw.czi", "nd2", "liffile"))
WAYS = ["", "--scheduler threads"]


def pattern(*shape, dtype="u1"):
    """Values that are never 0, and differ along every axis."""
    return np.random.default_rng(0).integers(1, 250, shape).astype(dtype)


def copied(command, name, flags=""):
    """Convert a file to OME-TIFF. Return its series, their Pixels elements, and the notes."""
    notes = command(f"denoise {name} -o out.ome.tif --strength 0 {flags}").err
    with tifffile.TiffFile("out.ome.tif") as tiff:
        pixels = ElementTree.fromstring(tiff.ome_metadata).findall(".//{*}Pixels")
        return [series.asarray() for series in tiff.series], pixels, notes


def phase(count, milliseconds):
    return {"uiCount": count, "dStart": 0.0, "dPeriod": milliseconds, "dDuration": 0.0}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("padding", [0, 6])
@pytest.mark.parametrize(("channels", "samples"), [(1, 3), (2, 3), (3, 1), (1, 4)])
def test_nd2_channels_colours_and_padding(command, channels, samples, padding, compressed):
    frame = pattern(20, 23, channels, samples, dtype="u2")
    nd2_file({0: frame}, padding=padding, compressed=compressed)
    expected = (
        np.moveaxis(frame[..., ::-1], 2, 0) if samples == 3 else np.moveaxis(frame.reshape(20, 23, -1), 2, 0)
    )
    assert np.array_equal(copied(command, "a.nd2")[0][0], expected.squeeze())


@pytest.mark.parametrize(("second", "step"), [(500.0, "0.5"), (4000.0, None)])
def test_nd2_phases_give_a_time_step_or_a_note(command, second, step):
    phases = {"pPeriod": {"p0": phase(2, 500.0), "p1": phase(2, second)}, "pPeriodValid": b"\1\1"}
    nd2_file(dict(enumerate(pattern(4, 20, 23, 1, 1))), (8, phases))
    _, [pixels], notes = copied(command, "a.nd2")
    assert pixels.get("TimeIncrement") == step and ("uneven times" in notes) == (not step)


@pytest.mark.parametrize("way", WAYS)
def test_an_aborted_nd2_run_is_cut_short_and_its_holes_are_missing(command, small_blocks, same, volume, way):
    data = volume((2, 8, 30, 34))
    missing = np.isin(np.arange(16), [2, 13, 14, 15]).reshape(2, 8, 1, 1)
    frames = {
        n: frame[..., None, None] for n, frame in enumerate(data.reshape(16, 30, 34)) if not missing.flat[n]
    }
    nd2_file(frames, (1, phase(5, 100.0)), z_loop(8))
    notes = command(f"denoise a.nd2 -o out.ome.tif {way}").err
    assert "24 of 40 planes were never acquired, and are left out" in notes and "4 of 16 planes" in notes
    same(
        tifffile.imread("out.ome.tif"), denoise(data * ~missing, axes="TZYX", mask=missing, spacing=(4, 1, 1))
    )
    assert way or open_source(Path("out.ome.tif")).headers[0].nodata == (0,)


@pytest.mark.parametrize(
    ("count", "attributes"), [(2 * 10**9, {}), (2, {"uiSequenceCount": 2 * 10**9}), (2, {"uiHeight": 40_000})]
)
def test_an_nd2_file_that_claims_too_much_is_refused(command, count, attributes):
    nd2_file(dict(enumerate(pattern(2, 20, 23, 1, 1))), z_loop(count), **attributes)
    assert "damaged" in command("denoise a.nd2", status=1).err


@pytest.mark.parametrize("padding", [0, 3, 23])
@pytest.mark.parametrize(
    ("order", "tags", "axes"),
    [
        ("ZYX", [0], "ZYX"),
        ("ZCYX", [0, 0], "ZCYX"),
        ("ZYCX", [0, 0], "ZCYX"),
        ("YXC", [0, 0], "CYX"),
        ("YXC", [0, 0, 0], "CYX"),
        ("YZX", [0], "ZYX"),
        ("TYXC", [3, 2, 1], "TYXS"),
        ("YXC", [1, 2, 3], "YXS"),
    ],
)
def test_lif_values_lie_where_their_strides_say(command, order, tags, axes, padding):
    lengths = {"T": 2, "Z": 5, "C": len(tags), "Y": 20, "X": 23 + padding}
    stored = pattern(*map(lengths.get, order), dtype="u2")[tuple(slice(23) for _ in order)]
    lif_file(lif_image("scan", stored, order, tags))
    [result], [pixels], _ = copied(command, "a.lif")
    expected = stored.transpose([order.index(axis) for axis in axes.replace("S", "C")])
    assert np.array_equal(result, expected[..., np.argsort(tags)] if "S" in axes else expected)
    assert (pixels.get("PhysicalSizeX"), pixels.get("TimeIncrement")) == (
        "0.2",
        "3.0" if "T" in axes else None,
    )


def test_lif_images_of_one_name_and_an_aborted_one(command):
    whole, cut = pattern(3, 20, 23), pattern(2, 24, 23)
    lif_file(lif_image("cell", whole, "ZYX"), lif_image("cell", cut, "ZYX", planned={"Z": 9}))
    (first, second), _, notes = copied(command, "a.lif")
    assert np.array_equal(first, whole) and np.array_equal(second, cut)
    assert "7 of 12 planes were never acquired" in notes


@pytest.mark.parametrize("axis", "ZYX")
def test_a_lif_file_that_claims_too_much_is_refused(command, axis):
    lif_file(lif_image("cell", pattern(3, 20, 23), "ZYX", planned={axis: 2 * 10**9}))
    assert "damaged" in command("denoise a.lif", status=1).err


def czi_file(*tiles):
    """Write a.czi from tiles, each of them its values, its corner, its plane and its scene."""
    with czi.create_czi("a.czi", exist_ok=True) as file:
        for values, corner, plane, scene in tiles:
            file.write(np.ascontiguousarray(values), corner, plane, scene=scene)


def test_czi_axes_start_anywhere_and_scenes_differ_in_depth(command):
    deep, shallow = pattern(2, 2, 4, 20, 23), pattern(2, 2, 2, 22, 23)
    czi_file(
        *(
            (data[t, c, z], (40 * scene, 0), {"T": t + 7, "C": c + 1, "Z": z + scene}, scene)
            for scene, data in ((2, deep), (3, shallow))
            for t, c, z in np.ndindex(data.shape[:3])
        )
    )
    (first, second), _, notes = copied(command, "a.czi")
    assert np.array_equal(first, deep) and np.array_equal(second, shallow) and "never acquired" in notes


@pytest.mark.parametrize("way", WAYS)
def test_czi_tiles_and_planes_that_are_absent_become_nan(command, small_blocks, way):
    data = pattern(4, 20, 46, dtype="f4")
    halves = [(z, x) for z in (0, 1, 3) for x in (0, 23) if (z, x) != (3, 23)]
    czi_file(*((data[z, :, x : x + 23], (x, 0), {"Z": z}, 0) for z, x in halves))
    data[2] = data[3, :, 23:] = np.nan
    [result], _, notes = copied(command, "a.czi", way)
    assert np.array_equal(result, data, equal_nan=True) and "1 of 4 planes" in notes and "mosaic" in notes


@pytest.mark.parametrize(("corner", "z"), [((0, 0), 2 * 10**9), ((40_000, 40_000), 0)])
def test_a_czi_file_that_claims_too_much_is_refused(command, corner, z):
    czi_file((pattern(20, 23), (0, 0), {"Z": 0}, 0), (pattern(20, 23), corner, {"Z": z}, 0))
    assert "claims" in command("denoise a.czi", status=1).err


@pytest.mark.parametrize("kind", ["czi", "nd2", "lif"])
def test_a_name_that_is_not_utf_8_opens(command, kind):
    data = pattern(20, 23)
    czi_file((data, (0, 0), {}, 0))
    nd2_file({0: data[..., None, None]})
    lif_file(lif_image("cell", data, "YX"))
    name = Path(f"a.{kind}").rename(os.fsdecode(b"M\xfcller." + kind.encode()))
    assert np.array_equal(copied(command, name)[0][0], data)


def ome_file(data, depth, pages):
    """Write the planes `pages` of a stack whose XML plans for `depth` of them."""
    places = "".join(f'<TiffData FirstZ="{z}" IFD="{i}" PlaneCount="1"/>' for i, z in enumerate(pages))
    sizes = f'SizeX="{data.shape[2]}" SizeY="{data.shape[1]}" SizeZ="{depth}" SizeC="1" SizeT="1"'
    pixels = f'<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" {sizes}>{places}</Pixels>'
    xml = f'<?xml version="1.0"?><OME><Image ID="Image:0">{pixels}</Image></OME>'
    tifffile.imwrite("a.ome.tif", data[pages], description=xml, metadata=None, photometric="minisblack")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("output", ["b.ome.tif", "b.npy"])
def test_ome_planes_without_a_page_are_missing(command, small_blocks, same, volume, way, output):
    data, pages = volume((8, 30, 34)), [0, 2, 3, 4, 5]
    ome_file(data, 8, pages)
    missing = ~np.isin(np.arange(8), pages)[:, None, None]
    assert "3 of 8 planes were never acquired" in command(f"denoise a.ome.tif -o {output} {way}").err
    result = np.load(output) if output.endswith("npy") else tifffile.imread(output)
    same(result, denoise(data * ~missing, mask=np.broadcast_to(missing, data.shape)))


def test_ome_xml_that_claims_too_much_is_refused(command, volume):
    ome_file(volume((2, 30, 34)), 2 * 10**9, [0, 1])
    assert "claims 2,000,000,000 planes" in command("denoise a.ome.tif", status=1).err
