"""Readings that are left out, and the errors and electrodes that the user overrides."""

import copy

import numpy as np
import pytest

from inverse import ConvergenceWarning
from inverse.eit import Survey, SurveyError, read_survey, reconstruct, reconstruct_series

MODELS = ["smooth", "level-set"]


def void(x, z):
    return np.where((abs(x - 6) < 1.5) & (abs(z + 1.5) < 0.75), 0.002, 0.01)


def spoil(survey, factors, seed=0):
    """Return a copy with some values multiplied by `factors`, and the mask of those."""
    spoilt, bad = copy.deepcopy(survey), np.zeros(survey.values.shape, bool)
    places = np.random.default_rng(seed).choice(np.flatnonzero(~np.isnan(survey.values)), len(factors), False)
    spoilt.values.flat[places] *= factors
    bad.flat[places] = True
    return spoilt, bad


def left_out(result):
    return np.isnan(result.predicted) & ~np.isnan(result.survey.values)


@pytest.fixture(scope="module")
def survey(line, measure):
    return measure(line(), void, None, noise=0.02)


@pytest.mark.parametrize("model", MODELS)
def test_wrong_signs_and_outliers_are_left_out_and_counted(survey, model):
    spoilt, bad = spoil(survey, [-1, -1, -0.3, 1000, 0.01, 2])
    result = reconstruct(spoilt, model=model)
    assert result.left_out == {"of the wrong sign": 3, "far from the fit": 3}
    np.testing.assert_array_equal(left_out(result), bad)
    assert result.converged and result.misfit < 1.6
    assert result.misfit == pytest.approx(np.nanstd(np.log(result.predicted / spoilt.values)) / 0.02, rel=0.3)
    assert result.bodies[0].kind == "resistive" and result.bodies[0].centre[0] == pytest.approx(6, abs=0.4)


@pytest.mark.filterwarnings("ignore:poor fit")
def test_a_strong_small_body_is_signal_and_no_outlier(line, measure):
    survey = measure(
        line(count=24), lambda x, z: np.where(np.hypot(x - 5.5, z + 0.7) < 0.6, 0.01, 1), None, 0.01
    )
    result = reconstruct(survey, model="smooth")
    assert result.left_out == {} and result.misfit < result.misfit_start / 10


@pytest.mark.parametrize("model", MODELS)
def test_over_a_fifth_of_bad_readings_is_a_poor_fit_instead(survey, model):
    spoilt, _ = spoil(survey, [-1] * 17)  # of 63
    with pytest.warns(ConvergenceWarning) as caught:
        result = reconstruct(spoilt, model=model, max_iter=4)
    assert any("too many to leave out" in str(warning.message) for warning in caught)
    assert result.poor_fit and result.left_out == {} and not left_out(result).any() and result.misfit > 50


@pytest.mark.parametrize("model", MODELS)
def test_potentials_on_a_current_electrode_do_not_spoil_uniform_ground(model):
    rows = [(a + 1, a, a + n + 1, a + n + 2) for n in range(1, 6) for a in range(1, 11 - n)]
    a, b, m, n = np.transpose(rows)
    values = 100 / (2 * np.pi) * (1 / abs(a - m) - 1 / abs(b - m) - 1 / abs(a - n) + 1 / abs(b - n))
    rows, values = [*rows, *((i, i + 2, i, i + 1) for i in (2, 5, 8))], [*values, -2.5, -2.5, -2.5]
    survey = Survey.from_quadrupoles([(x, 0) for x in range(12)], rows, values, geometry="half-space")
    result = reconstruct(survey, model=model)
    assert result.left_out == {"on a current electrode": 3} and result.survey is survey
    np.testing.assert_allclose(result.resistivity, 100, rtol=1e-3)


@pytest.mark.parametrize("in_reference", [False, True])
def test_a_wild_channel_does_not_hide_a_rod_in_a_tank(ring, measure, in_reference):
    plan = ring(electrode_width=0.1)
    frames = [
        measure(plan, lambda x, y, s=s: np.where(np.hypot(x - 0.5, y) < 0.25, s, 1), 40, 0.003)
        for s in (0.1, 1)
    ]
    frames[in_reference], bad = spoil(frames[in_reference], [3000, -1])
    result = reconstruct(frames[0], reference=frames[1], cells=20)
    np.testing.assert_array_equal(left_out(result), bad)
    (rod,) = result.bodies
    assert rod.centre == pytest.approx((0.5, 0), abs=0.04) and result.background == pytest.approx(1, rel=0.03)


def test_a_given_error_replaces_the_surveys_own(survey):
    understated = copy.deepcopy(survey)
    understated.errors = survey.errors / 50
    result = reconstruct(understated, model="smooth", error=2)
    assert result.converged and result.misfit == pytest.approx(1, abs=0.3)
    np.testing.assert_allclose(result.survey.errors, 0.02 * abs(survey.values))
    np.testing.assert_array_equal(understated.errors, survey.errors / 50)


@pytest.mark.filterwarnings("ignore:poor fit")
def test_a_dropped_electrode_takes_its_readings_with_it(survey):
    uses = np.logical_or.outer(survey.currents[7], survey.measurements[7]) & ~np.isnan(survey.values)
    broken = copy.deepcopy(survey)
    broken.values[uses] = 5.0
    result = reconstruct(broken, model="smooth", drop_electrodes=[8])
    assert result.left_out == {"with a dropped electrode": uses.sum()}
    np.testing.assert_array_equal(left_out(result), uses)
    broken.values[uses] = np.nan
    np.testing.assert_array_equal(result.resistivity, reconstruct(broken, model="smooth").resistivity)


def test_a_series_drops_electrodes_and_keeps_its_shortcut(ring, measure):
    water, rod = (
        measure(ring(electrode_width=0.1), lambda x, y, s=s: np.where(np.hypot(x - 0.5, y) < 0.2, s, 1), 30)
        for s in (1, 0.3)
    )
    rod.values[:, rod.measurements[8] != 0] *= 1.5
    options = {"model": "smooth", "cells": 20, "drop_electrodes": [9]}
    for result in reconstruct_series([rod, rod], reference=water, **options):
        assert result.left_out == {"with a dropped electrode": 52} and result.outer_iterations == 1
        assert result.bodies[0].centre == pytest.approx((0.5, 0), abs=0.06)


def test_a_series_drops_the_same_electrode_where_a_frame_has_other_numbers():
    def frame(start):
        rows = [(a + 1, a, a + 2, a + 3) for a in range(1, 10 - start)]
        places = [(x, 0) for x in range(start, 12)]
        return Survey.from_quadrupoles(places, rows, np.ones(len(rows)), geometry="half-space")

    results = reconstruct_series([frame(0), frame(1)], cells=12, drop_electrodes=iter([3]))
    assert [result.left_out["with a dropped electrode"] for result in results] == [3, 2]  # those at x = 2


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"drop_electrodes": [17]}, SurveyError, "no electrode 17; the survey has 16"),
        ({"drop_electrodes": range(1, 17)}, SurveyError, "no reading is left"),
        ({"drop_electrodes": [0]}, ValueError, "drop_electrodes must be at least 1"),
        ({"error": 0}, ValueError, "error must be positive"),
    ],
)
def test_bad_choices_are_named(survey, options, kind, message):
    with pytest.raises(kind, match=message):
        reconstruct(survey, **options)


def test_the_rifle_line_fits_without_its_bad_readings(shared_data):
    survey = read_survey(shared_data / "resistivity" / "rifleday8.csv")
    result = reconstruct(survey, model="smooth")
    assert np.sqrt(np.nanmean(np.log(result.predicted / survey.values) ** 2)) < 0.03
    assert np.isfinite(result.predicted).sum() > 0.85 * 2269  # the rows of the file
