"""What the command writes for sections and series."""

import json

import numpy as np
import pytest
from PIL import Image

from inverse.eit.cli import main

EAST, NORTH, HEADING = 512345.0, 5812345.0, np.array([0.6, 0.8])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def hillside(line, measure, folder):
    """A protocol and its electrodes on a map: a void 1.5 under the seventh, on a slope of 1 in 4."""
    plan = line(lambda x: 300 + x / 4, 14)
    survey = measure(plan, lambda x, z: np.where(np.hypot(x - 6, z - 300) < 1, 0.001, 0.01), None)
    rows = [
        f"{number} {m.argmax() + 1} {m.argmin() + 1} {a.argmax() + 1} {a.argmin() + 1} {value:.8g}"
        for number, (k, j) in enumerate(np.argwhere(~np.isnan(survey.values)), start=1)
        for a, m, value in [(survey.currents[:, k], survey.measurements[:, j], survey.values[k, j])]
    ]
    (folder / "line.dat").write_text("\n".join([str(len(rows)), *rows, ""]))
    x, z = plan.electrodes.T
    places = np.column_stack([np.outer(x, HEADING) + np.array([EAST, NORTH]), z])
    np.savetxt("gps.csv", places, "%.4f", ",", header="x,y,z", comments="")
    return ["line.dat", "--electrodes", "gps.csv"]


@pytest.fixture
def frames(ring, measure):
    """A reference and three frames of a rod, in columns."""
    plan = ring(np.pi / 2 - np.arange(16) * np.pi / 8, electrode_width=0.1)
    tanks = [
        measure(plan, lambda x, y, at=at: np.where(np.hypot(x - at, y) < 0.25, 0.1, 1), 30).values
        for at in (9, -0.5, 0, 0.5)
    ]
    columns = np.array([values[~np.isnan(values)] for values in tanks]).T
    np.savetxt("water.csv", columns[:, [0, 0, 0]], delimiter=",")
    np.savetxt("rod.csv", columns[:, 1:], delimiter=",")
    return ["rod.csv", "--reference", "water.csv", "--cells", "20"]


def vtk_table(path, heading, rows):
    lines = path.read_text().splitlines()
    start = next(number for number, line in enumerate(lines) if line.startswith(heading))
    count = rows or int(lines[start].split()[1])
    return np.loadtxt(lines[start + 1 : start + 1 + count])


def test_a_smooth_section_is_written_on_the_map(hillside, folder, capsys):
    assert main([*hillside, "--model", "smooth", "--plot", "plot.png"]) == 0
    assert "model   smooth, weight" in capsys.readouterr().out
    image, table = (
        np.load("line_resistivity.npy"),
        np.genfromtxt("line_resistivity.csv", delimiter=",", names=True),
    )
    np.testing.assert_allclose(table["resistivity"], image[~np.isnan(image)], rtol=1e-6)
    places = np.column_stack([table[name] for name in "xyz"])
    void = [EAST + 6 * HEADING[0], NORTH + 6 * HEADING[1], 300]
    np.testing.assert_allclose(places[table["resistivity"].argmax()], void, atol=0.5, rtol=0)

    grid = folder / "line_resistivity.vtk"
    corners = vtk_table(grid, "POINTS", None)[vtk_table(grid, "CELLS", None)[:, 1:].astype(int)]
    np.testing.assert_allclose(corners.mean(axis=1), places, atol=1e-3, rtol=0)
    np.testing.assert_array_equal(vtk_table(grid, "LOOKUP_TABLE", len(table)), table["resistivity"])

    picture = np.array(Image.open("line_resistivity.png"))
    zoom = len(picture) // len(image)
    np.testing.assert_array_equal(picture[::zoom, ::zoom, 3] == 0, np.isnan(image))
    assert Image.open("plot.png").width > 800


def test_the_level_sets_bodies_are_placed_on_the_map(hillside, capsys):
    assert main([*hillside, "--json", "-o", "bodies.csv", "--plot", "plot.svg"]) == 0
    void = [EAST + 6 * HEADING[0], NORTH + 6 * HEADING[1], 300]
    np.testing.assert_allclose(
        json.loads(capsys.readouterr().out)["bodies"][0]["position"], void, atol=0.3, rtol=0
    )
    table = np.genfromtxt("bodies.csv", delimiter=",", names=True)
    assert (
        table["resistivity"][table["label"] == 1].min() > 3 * table["resistivity"][table["label"] == 0].max()
    )


def test_a_series_gives_a_stack(frames, capsys, folder):
    assert main([*frames, "--model", "smooth", "--json", "--plot", "plot.png"]) == 0
    record = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(
        [f["bodies"][0]["centre"][0] for f in record["frames"]], [-0.5, 0, 0.5], atol=0.06
    )
    assert np.load("rod_resistivity.npy").shape == (3, 256, 256)
    assert record["outputs"] == ["rod_resistivity.npy", "rod_resistivity.png"]


def test_frames_can_be_chosen(frames, capsys):
    assert main([*frames, "--frames", "2-3", "--plot", "plot.png"]) == 0
    out, labels = capsys.readouterr().out, np.load("rod_labels.npy")
    assert "frame   2: " in out and "frame   1: " not in out
    assert labels[0, 128, 128] == labels[1, 128, 192] == 1
    assert main([*frames, "--frames", "2-3", "--model", "smooth", "-o", "two.csv"]) == 0
    assert np.genfromtxt("two.csv", delimiter=",", names=True, max_rows=2).dtype.names[-1] == "label_3"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "gps.csv"], "never overwritten"),
        (["--penalty", "tv"], "--penalty: needs --model smooth"),
        (["--model", "smooth", "--kind", "resistive"], "--kind: needs --model level-set"),
        (["--model", "smooth", "--weight", "nan"], "--weight: must be positive"),
        (["--frames", "2"], "line.dat: --frames asks for number 2, and it holds 1"),
        (["--frames", "3-2"], "--frames"),
        (["--order", "fixed"], "line.dat: order: does not apply"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(hillside, capsys, folder, arguments, message):
    try:
        status = main([*hillside, *arguments])
    except SystemExit as stop:
        status = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert status and message in line
    assert {path.name for path in folder.iterdir()} == {"line.dat", "gps.csv"}
