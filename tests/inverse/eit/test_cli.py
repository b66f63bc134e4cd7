import json

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from inverse.eit.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def tank(ring, measure):
    """Files in KIT4's layout: a conductor at the upper left, and water alone."""
    plan = ring(np.pi / 2 - np.arange(16) * np.pi / 8, electrode_width=0.025 / 0.14)
    for name, sigma in (("tank.mat", 100), ("water.mat", 1)):
        values = measure(
            plan, lambda x, y, s=sigma: np.where(np.hypot(x + 0.4, y - 0.3) < 0.3, s, 1), 30
        ).values
        savemat(name, {"CurrentPattern": plan.currents, "MeasPattern": plan.measurements, "Uel": values.T})
    return ["tank.mat", "--reference", "water.mat", "--cells", "20"]


def test_tank_gives_labels_a_picture_a_plot_and_a_summary(tank, capsys):
    assert main([*tank, "--plot", "plot.png"]) == 0
    labels = np.load("tank_labels.npy")
    assert labels.shape == (256, 256) and labels[90, 77] == 2
    np.testing.assert_array_equal(Image.open("tank_labels.png"), labels)
    assert Image.open("plot.png").width > 800
    assert "\nbody    conductive  centre x -0.05" in capsys.readouterr().out


def test_demo_reports_json_and_writes_a_volume(capsys, folder):
    assert main(["--demo", "--cells", "12", "--json", "-o", "cube", "--plot", "plot.png"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert {"outer_iterations", "pde_solves", "reason", "seconds"} < record.keys()
    assert record["dice"] > 0.6 and record["misfit"] < record["misfit_start"]
    header, _, cells = (folder / "cube.vtk").read_text().partition("LOOKUP_TABLE default")
    assert "DIMENSIONS 13 13 13" in header
    volume = np.array(cells.split(), int).reshape(12, 12, 12)  # VTK runs through x fastest, and upwards
    assert (volume[4, 4, 3], volume[7, 7, 8]) == (2, 1)
    np.testing.assert_array_equal(volume[::-1, ::-1], np.load("cube.npy"))


def test_a_poor_fit_is_reported(tank, capsys):
    assert main([*tank, "--kind", "resistive", "--contrast", "1.1", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["poor_fit"] and "warning: tank.mat: poor fit" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "either a SURVEY file or --demo"),
        (["absent.dat"], "absent.dat: No such file"),
        (["tank.mat", "--step", "fast"], "unknown step rule"),
        (["tank.mat", "--inner", "0"], "--inner: must be at least 1"),
        (["tank.mat", "--contrast", "0.5"], "--contrast"),
        (["tank.mat", "-o", "tank.mat"], "labels are written as"),
        (["tank.mat", "-o", "absent/a.npy"], "does not exist"),
        (["tank.mat", "-o", "a.png", "--plot", "a.png"], "another name"),
        (["line.png", "-o", "line.png"], "never overwritten"),
        (["tank.mat", "--reference", "line.png"], "line.png: reference: another layout"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(tank, capsys, folder, arguments, message):
    (folder / "line.png").write_text("4\n#x z\n0 0\n1 0\n2 0\n3 0\n1\n#a b m n r\n1 4 2 3 1\n")
    try:
        status = main(arguments)
    except SystemExit as stop:
        status = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert status and message in line
    assert len(list(folder.iterdir())) == 3
