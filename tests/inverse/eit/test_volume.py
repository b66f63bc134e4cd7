"""The accuracy of 3D ground, and the memory of a long profile."""

import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from inverse.eit import Survey, simulate
from inverse.eit.forward import Experiment, discretise, profile

GRID = np.array([(2.0 * x, 2.0 * y, 0) for y in range(4) for x in range(10)])
UNEVEN = GRID + np.random.default_rng(0).uniform(-0.3, 0.3, GRID.shape) * (1, 1, 0)


def dipoles(count, first=0):
    rows = [
        (a + 1, a, a + n + 1, a + n + 2) for a in range(1, count) for n in range(1, 7) if a + n + 2 <= count
    ]
    return np.add(rows, first)


def plan(points, rows):
    return Survey.from_quadrupoles(points, rows, np.ones(len(rows)), geometry="half-space")


def worst_error(survey, conductivity, green, **options):
    exact = survey.currents.T @ green @ survey.measurements / (2 * np.pi)
    return np.nanmax(np.abs(simulate(survey, conductivity, **options) / exact - 1))


LINES = np.vstack([dipoles(10, 10 * y) for y in range(4)])
POLES = [(1, 0, m, 0) for m in range(2, 41)]


@pytest.mark.parametrize("below", [0.1, 10])
@pytest.mark.parametrize(
    ("points", "rows", "cells"),
    [(GRID, LINES, None), (GRID, POLES, None), (UNEVEN, LINES, None), (GRID, LINES, 11)],
    ids=["dipoles", "poles", "uneven", "a cell for each spacing"],
)
def test_a_top_layer_of_half_a_spacing_matches_the_series_of_images(points, rows, cells, below):
    r, n = cdist(points, points) + 1e-9, np.arange(1, 100)[:, None, None]
    green = 1 / r + 2 * np.sum(((below - 1) / (below + 1)) ** n / np.hypot(r, 2 * n), axis=0)
    assert (
        worst_error(plan(points, rows), lambda x, y, z: np.where(z > -1, 1, 1 / below), green, cells=cells)
        < 0.01
    )


def test_boreholes_in_a_top_layer_match_the_series_of_images():
    points = np.array([(x, y, -z) for x, y in ((0, 0), (3, 0), (0, 3)) for z in (0.5, 1.5, 2.5, 3.5)])
    rows = [(1, 4, 2, 3), (4, 3, 8, 7), (2, 6, 3, 7), (4, 0, 3, 0), (1, 0, 12, 0)]
    r, z, n = cdist(points[:, :2], points[:, :2]) + 1e-9, points[:, 2], np.arange(-99, 100)[:, None, None]
    images = sum(1 / np.hypot(r, 2 * n * 4 + z[:, None] + sign * z) for sign in (1, -1))
    green = np.sum((-9 / 11) ** abs(n) * images, axis=0) / 2
    assert worst_error(plan(points, rows), lambda x, y, z: np.where(z > -4, 1, 10), green) < 0.01


def test_a_vertical_contact_matches_its_image():
    """No layers help here, so this measures the grid alone."""
    k, left = 9 / 11, GRID[:, 0] < 9
    r, mirrored = cdist(GRID, GRID) + 1e-9, cdist(GRID, GRID * (-1, 1, 1) + (18, 0, 0)) + 1e-9
    same_side = np.where(left, 1 / r + k / mirrored, 10 * (1 / r - k / mirrored))
    green = np.where(left[:, None] == left, same_side, (1 + k) / r)
    assert worst_error(plan(GRID, LINES), lambda x, y, z: np.where(x < 9, 1, 0.1), green) < 0.015


def response(count):
    survey = plan([(x, 0) for x in range(count)], dipoles(count))
    domain = discretise(survey, count + 2)
    result = Experiment(domain, survey).at(np.exp(np.sin(domain.centres.sum(axis=1))))
    return result.data, result.sensitivities


def test_fields_that_are_solved_again_give_the_same_jacobian(monkeypatch):
    kept = response(20)
    monkeypatch.setattr(profile, "_MAX_FIELD_BYTES", 1)
    for again, first in zip(response(20), kept):
        np.testing.assert_allclose(again, first, atol=1e-6 * abs(first).max())


def test_a_profiles_memory_grows_about_as_its_length(monkeypatch):
    monkeypatch.setattr(profile, "_MAX_FIELD_BYTES", 1)  # as for a line some times longer
    peaks = []
    for count in (32, 128):
        tracemalloc.start()
        response(count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 6 * peaks[0]  # and not 16 times
