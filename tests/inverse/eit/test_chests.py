"""Drives that skip electrodes, rims that are not round, and references that are not uniform."""

import json
import pickle
import warnings

import numpy as np
import pytest

from inverse.eit import Body, Survey, SurveyError, read_survey, reconstruct, simulate
from inverse.eit.cli import main

TURNS = np.arange(16) * np.pi / 8
CIRCLE = np.column_stack([np.sin(TURNS), np.cos(TURNS)])


def frame(conductivity, skips=(0, 0), points=CIRCLE * (1, 0.68), cells=60, noise=0.0, **options):
    drives, senses = (np.eye(16) - np.roll(np.eye(16), 1 + skip, axis=0) for skip in skips)
    survey = Survey(points, drives, senses, np.where(abs(drives).T @ abs(senses), np.nan, 1.0), **options)
    values = simulate(survey, conductivity, cells=cells)
    survey.values = values * np.random.default_rng(int(1e6 * np.nanstd(values))).normal(
        1, noise, values.shape
    )
    return survey


def chest(left, right):
    def conductivity(x, y):
        lungs = [np.hypot((x - at) / 0.25, y / 0.38) < 1 for at in (-0.42, 0.42)]
        return np.select([*lungs, np.hypot(x, y - 0.25) < 0.15], [left, right, 2.0], 1.0)

    return conductivity


def rod(x, y):
    return np.where(np.hypot(x - 0.4, y - 0.2) < 0.25, 0.1, 1.0)


def test_two_equal_lungs_get_equal_sizes_and_their_own_contrasts():
    after, before = (
        frame(chest(*lungs), noise=1e-3, electrode_width=0.08) for lungs in ((0.35, 0.425), (0.5, 0.5))
    )
    result = reconstruct(after, reference=before, cells=30)
    left, right = sorted(result.bodies, key=lambda body: body.centre[0])
    assert [left.size, right.size] == pytest.approx([np.pi * 0.25 * 0.38] * 2, rel=0.25)
    assert [left.contrast, right.contrast] == pytest.approx([0.5 / 0.35, 0.5 / 0.425], abs=0.1)
    row, column = abs(result.axes["y"]).argmin(), abs(result.axes["x"] + 0.42).argmin()
    assert result.change[row, column] == pytest.approx(left.contrast, rel=0.03)
    assert result.resistivity[row, column] == pytest.approx(1 / 0.35, rel=0.3)


def test_a_skip_of_four_with_point_electrodes_shows_the_change():
    after, before = (frame(chest(*lungs), (4, 4)) for lungs in ((0.35, 0.425), (0.5, 0.5)))
    result = reconstruct(after, reference=before, model="smooth", cells=30)
    assert 1.25 < result.change[abs(result.axes["y"]).argmin(), abs(result.axes["x"] + 0.42).argmin()] < 1.6


def test_a_body_is_still_a_tuple_of_three():
    kind, _, size = body = pickle.loads(pickle.dumps(Body("resistive", (0, 0), 2.0, contrast=3.0)))
    assert (kind, size, body.contrast) == ("resistive", 2.0, 3.0)


@pytest.mark.parametrize("skips", [(2, 2), (4, 4), (3, 0), (7, 0), (7, 7)], ids=str)
def test_the_skips_are_told_from_the_values(tmp_path, skips):
    truth = frame(rod, skips, CIRCLE, 20, electrode_width=0.1)
    values, known = truth.values, ~np.isnan(truth.values)
    rotated = np.array([np.roll(row, -drive) for drive, row in enumerate(values)])
    for order, written in (
        ("fixed", values[known]),
        ("fixed", np.nan_to_num(-values, nan=9)),
        ("rotating", rotated[~np.isnan(rotated)]),
    ):
        np.save(tmp_path / "frame.npy", written.ravel())
        survey = read_survey(tmp_path / "frame.npy")
        assert (survey.file_options["order"], survey.file_options["skip"]) == (order, skips)
        np.testing.assert_allclose(simulate(survey, rod, cells=20), survey.values, atol=2e-3)


@pytest.mark.parametrize(
    ("skips", "scene", "form", "doubtful"),
    [
        ((0, 0), rod, "whole", False),
        ((0, 0), rod, "magnitudes", False),
        ((4, 4), rod, "undriven", False),
        ((1, 1), rod, "whole", True),  # much like adjacent pairs, but for the driven electrodes
        ((1, 1), rod, "magnitudes", True),
        ((4, 2), chest(0.25, 0.25), "undriven", True),  # no skip that is tried
        ((7, 0), lambda x, y: np.where(np.hypot(x - 0.1, y) < 0.65, 0.01, 1), "magnitudes", True),
    ],
)
def test_a_skip_that_may_be_wrong_draws_a_warning(tmp_path, skips, scene, form, doubtful):
    drives, senses = (np.eye(16) - np.roll(np.eye(16), 1 + skip, axis=0) for skip in skips)
    values = simulate(Survey(CIRCLE, drives, senses, np.ones((16, 16)), electrode_width=0.1), scene, cells=16)
    undriven = values[abs(drives).T @ abs(senses) == 0]
    np.save(
        tmp_path / "frame.npy", {"whole": values, "undriven": undriven, "magnitudes": abs(undriven)}[form]
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        survey = read_survey(tmp_path / "frame.npy")
    assert any("name it with --skip" in str(warning.message) for warning in caught) == doubtful
    assert doubtful or survey.file_options["skip"] == skips


def test_the_command_takes_a_skip_a_width_and_a_rim(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    corners = [(-0.9, -0.6), (0.9, -0.6), (0.9, 0.6), (-0.9, 0.6)]
    along = np.cumsum([0, 0.9, 1.2, 1.8, 1.2, 0.9])
    path = np.array([(0, 0.6), *corners[2::-1], corners[3], (0, 0.6)])
    points = np.column_stack([np.interp(np.arange(16) * 6 / 16, along, axis) for axis in path.T])
    for name, scene in ("rod", rod), ("water", lambda x, y: 1.0):
        values = frame(scene, (7, 0), points, 40, electrode_width=0.06, boundary=corners).values
        np.savetxt(f"{name}.csv", values[~np.isnan(values)])
    np.savetxt("rim.csv", corners, delimiter=",")
    flags = "--skip opposite --electrode-width 0.06 --boundary rim.csv --cells 20 --json"
    assert main(f"rod.csv --reference water.csv {flags}".split()) == 0
    record = json.loads(capsys.readouterr().out)
    (body,) = record["bodies"]
    assert body["centre"] == pytest.approx([0.4, 0.2], abs=0.03) and body["contrast"] > 5
    assert [record["options"][name] for name in ("skip", "electrode_width", "order")] == [
        [7, 0],
        0.06,
        "fixed",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip": 7}, "expected frames with the skip 7"),
        ({"skip": 4}, "not like a tank's under the skip 4"),
        ({"skip": -1}, "skip: expected one or two whole numbers"),
        ({"boundary": [1, 2]}, "boundary: expected a file"),
        ({"electrode_width": 0.1, "geometry": "prism"}, "only the electrodes of an outline"),
    ],
)
def test_options_that_contradict_the_frame_are_refused(tmp_path, ring, options, message):
    values = simulate(ring(electrode_width=0.1), rod, cells=16)
    np.save(tmp_path / "frame.npy", values[~np.isnan(values)])
    with pytest.raises(SurveyError, match=message):
        read_survey(tmp_path / "frame.npy", **options)
