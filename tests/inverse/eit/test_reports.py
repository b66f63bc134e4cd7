"""What the command gives for a field line with no flags, and its figures."""

import itertools
import json
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image

from inverse.eit import Survey, reconstruct, simulate
from inverse.eit.cli import main
from inverse.eit.plot import View, draw
from inverse.eit.verdict import bodies_suffice

ROWS = [(a + 1, a, a + n + 1, a + n + 2) for a in range(1, 12) for n in range(1, 5) if a + n + 2 <= 12]


def layers(x, z):
    return np.where(z > -1, 0.01 * 10 ** (-x / 11), 0.1)


def resistances(conductivity):
    plan = Survey.from_quadrupoles(
        [(x, 0) for x in range(12)], ROWS, np.ones(len(ROWS)), geometry="half-space"
    )
    values = simulate(plan, conductivity)
    return values[~np.isnan(values)]  # in the order of the rows, which are sorted


def write(path, values, rows=ROWS):
    np.savetxt(
        path,
        np.column_stack([np.subtract(rows, 1), values]),
        "%.7g",
        ",",
        header="Ax,Bx,Mx,Nx,R",
        comments="",
    )


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def layered():
    return resistances(layers)


def test_with_no_model_layered_ground_gets_a_section_too(layered, folder, capsys):
    write("line.csv", layered * np.where(np.arange(len(ROWS)) == 9, -1, 1))
    assert main(["line.csv", "--json", "--section", "section.png", "--range", "5,500", "--error", "1%"]) == 0
    out, err = capsys.readouterr()
    record, options = json.loads(out), json.loads(out)["options"]
    assert (record["model"], record["poor_fit"], record["output"], err) == (
        "level-set",
        True,
        "line_labels.npy",
        "",
    )
    assert record["smooth"]["converged"] and record["smooth"]["left_out"] == {"of the wrong sign": 1}
    assert {path.name for path in folder.iterdir()} == {"line.csv", "section.png", *record["outputs"]}
    assert "line_resistivity.vtk" in record["outputs"] and Image.open("section.png").width == 2000
    assert record["version"] == version("denoise-inverse")
    assert (options["range"], options["error"], options["geometry"]) == ([5, 500], 1, "half-space")
    assert (options["weight"], options["penalty"]) == (record["smooth"]["weight"], "ls")


def test_the_section_leads_the_summary_and_a_named_output_stays_the_bodies(layered, folder, capsys):
    write("line.csv", layered)
    assert main(["line.csv", "-o", "out.npy", "--cells", "26", "--drop-electrodes", "12"]) == 0
    out = capsys.readouterr().out
    assert out.index("model   smooth") < out.index("bodies  were tried first") and "stalled" not in out
    assert "data    4 of 30 readings left out: 4 with a dropped electrode" in out
    assert np.load("out.npy").dtype == np.uint8 and np.load("out_resistivity.npy").max() > 300


@pytest.mark.parametrize(("flags", "poor"), [([], False), (["--model", "level-set"], True)])
def test_no_section_follows_a_good_fit_or_a_named_model(layered, folder, capsys, flags, poor):
    write("line.csv", layered if poor else resistances(lambda x, z: 0.01))
    assert main(["line.csv", "--json", "--cells", "26", "--error", "1", *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["smooth"] is None and record["poor_fit"] == poor and not list(folder.glob("*resistivity*"))


def test_an_output_that_ends_in_a_slash_is_a_folder(folder):
    write("line.csv", resistances(lambda x, z: 0.01))
    assert main(["line.csv", "-o", "results/", "--cells", "12", "--model", "level-set"]) == 0
    assert {path.name for path in (folder / "results").iterdir()} == {"line_labels.npy", "line_labels.png"}


def test_bodies_must_do_better_than_not_poor():
    plan = Survey.from_quadrupoles(
        [(x, 0) for x in range(12)], ROWS, resistances(lambda x, z: 1.0), geometry="half-space"
    )
    result = reconstruct(plan, cells=26)
    assert bodies_suffice(result) and bodies_suffice(replace(result, left_out={"of the wrong sign": 5}))
    assert not bodies_suffice(replace(result, misfit=8.0))
    assert not bodies_suffice(replace(result, left_out={"far from the fit": 5}))


def test_a_folder_is_a_time_lapse_even_if_a_frame_lacks_an_electrode(layered, folder, capsys):
    (folder / "days").mkdir()
    write("days/day1.csv", layered)
    write("days/day2.csv", resistances(lambda x, z: 2 * layers(x, z))[4:], ROWS[4:])  # without the first
    flags = "--reference days/day1.csv --model smooth --cells 26 --plot days.png"
    assert main(f"days {flags}".split()) == 0
    assert "frame   2 (day2.csv): misfit" in capsys.readouterr().out
    first, second = np.load("days_resistivity.npy")
    assert (
        np.nanmedian(second[:4] / first[:4]) == pytest.approx(0.5, rel=0.1) and np.isnan(second[:, 0]).all()
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--range 100,10", "--range: must be two positive numbers"),
        ("--depth -1", "--depth: must be a positive number"),
        ("--error 0", "--error: must be a positive number"),
        ("--drop-electrodes 3,x", "--drop-electrodes: must be numbers from 1"),
        ("--drop-electrodes 13", "line.csv: drop_electrodes: there is no electrode 13"),
        ("--section a.txt", "a.txt: --section writes .png"),
        ("--section a.png --plot a.png", "give --section another name"),
        ("--skip 4", "line.csv: skip: does not apply to a table of readings"),
        ("--electrode-width 0.1", "line.csv: electrode_width: applies to a ring"),
        ("absent.csv", "absent.csv: No such file"),
    ],
)
def test_bad_flags_get_one_line_and_no_output(layered, folder, capsys, flags, message):
    write("line.csv", layered)
    try:
        status = main(["line.csv", *flags.split()])
    except SystemExit as stop:
        status = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert status and message in line and len(list(folder.iterdir())) == 1


def drawn_texts(figure):
    """Return the texts that are really drawn, with their boxes. Ticks beyond an axis are not."""
    drawn, original = {}, Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text():
            drawn[text] = text.get_window_extent(renderer)
        original(text, renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.draw_without_rendering()
    return [(text.get_text(), box) for text, box in drawn.items()]


def assert_fit_for_a_report(figure, result):
    texts = drawn_texts(figure)
    assert [(a, b) for (a, one), (b, other) in itertools.combinations(texts, 2) if one.overlaps(other)] == []
    words = " ".join(text for text, _ in texts)
    assert f"misfit {result.misfit:.3g}" in words and "stalled" not in words
    labels = [label for panel in figure.axes for label in (panel.get_xlabel(), panel.get_ylabel()) if label]
    assert [label for label in labels if not any(unit in label for unit in ("(", "step"))] == []


def test_a_profiles_figures_show_the_fit_the_range_and_the_depth(layered):
    values = layered * np.where(np.arange(len(ROWS)) == 9, -1, 1)
    survey = Survey.from_quadrupoles([(x, 0) for x in range(12)], ROWS, values, geometry="half-space")
    result = reconstruct(survey, model="smooth", cells=26)
    figure = draw({1: result}, View("line"))
    assert result.reason == "stalled"
    assert_fit_for_a_report(figure, result)
    crosses = [c for panel in figure.axes for c in panel.collections if c.get_label() == "left out"]
    assert [len(cross.get_offsets()) for cross in crosses] == [1, 1]
    assert crosses[0].get_offsets()[0, 0] == pytest.approx(np.mean(ROWS[9]) - 1)

    figure = draw({1: result}, View("line", (5, 500), 1.5), with_fit=False)
    assert_fit_for_a_report(figure, result)
    section, bar = figure.axes
    assert bar.get_ylim() == pytest.approx((5, 500)) and section.get_ylim()[0] == pytest.approx(-1.5, abs=0.2)


@pytest.mark.filterwarnings("ignore::inverse.ConvergenceWarning")
def test_slices_of_the_ground_show_its_electrodes():
    places = [(500_000 + x, 5_800_000 + y, 0) for y in range(4) for x in range(12)]
    rows = [np.add(row, 12 * y) for y in range(4) for row in ROWS]
    survey = Survey.from_quadrupoles(places, rows, np.tile(resistances(layers), 4))
    result = reconstruct(survey, model="smooth", cells=14, max_iter=1)
    figure = draw({1: result}, View("grid"), with_fit=False)
    assert_fit_for_a_report(figure, result)
    assert sorted(len(panel.collections[0].get_offsets()) for panel in figure.axes[:6])[-2:] == [48, 48]
    assert all(len(panel.collections[0].get_offsets()) >= 4 for panel in figure.axes[:6])
