"""The smooth model, on data from finer grids than its own."""

import copy

import numpy as np
import pytest
from scipy import ndimage

from inverse import ConvergenceWarning
from inverse.eit import Survey, demo_survey, read_survey, reconstruct, reconstruct_series, simulate
from inverse.eit.bodies import dice
from inverse.eit.synthetic import demo_truth


def void(x, z):
    return np.where((abs(x - 6) < 1.5) & (abs(z + 1.6) < 0.8), 0.001, 0.01)


def at(result, picture, *point):
    return picture[tuple(abs(axis - p).argmin() for axis, p in zip(result.axes.values(), point[::-1]))]


def log_rms(ratio):
    return np.sqrt(np.nanmean(np.log(np.abs(ratio)) ** 2))


def error(result):
    z, x = np.meshgrid(*result.axes.values(), indexing="ij")
    return log_rms((result.resistivity * void(x, z))[(z > -3) & (abs(x - 7.5) < 6)])


@pytest.fixture(scope="module")
def survey(line, measure):
    return measure(line(), void, None, noise=0.02)


@pytest.fixture(scope="module")
def image(survey):
    return reconstruct(survey, model="smooth")


def test_a_void_is_imaged_and_fitted_to_the_errors(survey, image):
    assert at(image, image.resistivity, 6, -1.6) > 400
    assert at(image, image.resistivity, 12, -0.7) == pytest.approx(100, rel=0.15)
    assert 0.7 < image.misfit < 1.3 and image.converged
    assert image.predicted.shape == survey.values.shape
    assert image.misfit == pytest.approx(log_rms(image.predicted / survey.values) / 0.02, rel=0.05)
    assert at(image, image.sensitivity, 7, -0.5) > 10 > 1 > image.sensitivity[-1, 0]


@pytest.mark.filterwarnings("ignore:poor fit")
@pytest.mark.parametrize("model", ["smooth", "level-set"])
def test_the_picture_handed_over_gives_the_predicted_values(survey, model):
    result = reconstruct(survey, model=model)
    z, x = result.axes.values()

    def conductivity(across, up):
        pixels = [(up - z[0]) / (z[1] - z[0]), (across - x[0]) / (x[1] - x[0])]
        return 1 / ndimage.map_coordinates(
            result.resistivity, pixels, order=int(model == "smooth"), mode="nearest"
        )

    assert log_rms(simulate(survey, conductivity) / result.predicted) < 0.01


@pytest.mark.parametrize("penalty", ["huber", "tv"])
def test_blocky_penalties_suit_a_block(survey, image, penalty):
    result = reconstruct(survey, model="smooth", penalty=penalty)
    blocky, smooth, x = np.log(result.resistivity), np.log(image.resistivity), image.axes["x"]
    assert blocky[:, abs(x - 6) > 3.5].std() < smooth[:, abs(x - 6) > 3.5].std() / 2
    assert abs(np.diff(blocky, axis=0)).max() > 1.3 * abs(np.diff(smooth, axis=0)).max()
    assert error(result) < 1.05 * error(image) and result.converged


@pytest.mark.parametrize("seed", range(3))
def test_outliers_are_resisted_and_told(line, measure, seed):
    survey = measure(line(count=24), void, None, noise=0.02)
    spoilt, rng, image = (
        copy.deepcopy(survey),
        np.random.default_rng(seed),
        reconstruct(survey, model="smooth"),
    )
    wrong = rng.choice(np.flatnonzero(~np.isnan(survey.values)), 4, replace=False)
    spoilt.values.flat[wrong] *= [3, 0.3, -1, 10]
    result = reconstruct(spoilt, model="smooth")
    assert error(result) < 1.1 * error(image)
    assert result.converged and result.left_out == {"of the wrong sign": 1, "far from the fit": 3}


@pytest.mark.filterwarnings("ignore:poor fit")
@pytest.mark.parametrize("factor", [None, 0.1, 4])
def test_missing_or_wrong_errors_do_little_harm(survey, image, factor):
    other = copy.deepcopy(survey)
    other.errors = factor and factor * survey.errors
    assert error(reconstruct(other, model="smooth")) < 1.25 * error(image)


@pytest.mark.filterwarnings("ignore:poor fit")
@pytest.mark.parametrize("stated", [True, False])
def test_noise_alone_makes_no_image(line, measure, stated):
    survey = measure(line(), lambda x, z: 0.01, None, noise=0.03)
    survey.errors = survey.errors if stated else None
    assert log_rms(reconstruct(survey, model="smooth").resistivity / 100) < 0.03


def test_units_and_origin_do_not_matter(survey, image):
    moved = copy.deepcopy(survey)
    moved.electrodes = 30 * survey.electrodes + [4e5, 0]
    moved.values, moved.errors = survey.values / 3e4, survey.errors / 3e4
    assert log_rms(1e3 * reconstruct(moved, model="smooth").resistivity / image.resistivity) < 0.02


def test_a_larger_weight_is_smoother_and_fits_worse(survey, image):
    with pytest.warns(ConvergenceWarning, match="poor fit"):
        stiff = reconstruct(survey, model="smooth", weight=100 * image.history["weight"][-1])
    assert stiff.misfit > 2 * image.misfit and np.ptp(stiff.resistivity) < np.ptp(image.resistivity) / 2


@pytest.mark.parametrize("step", ["lsd", "sd"])
def test_other_inner_steps_find_the_same_void(survey, image, step):
    assert error(reconstruct(survey, model="smooth", step=step)) < 1.2 * error(image)


def test_a_reference_with_gaps_leaves_only_the_change(line, measure):
    def ground(x, z):
        return np.where(z > -0.5, 0.02, 0.01)

    before = measure(line(), ground, None)
    after = measure(line(), lambda x, z: ground(x, z) * np.where(np.hypot(x - 10, z + 1.5) < 1, 2, 1), None)
    before.values[3] = np.nan
    result = reconstruct(after, model="smooth", reference=before)
    assert result.converged
    assert at(result, result.change, 10, -1.5) < 0.75
    assert at(result, result.change, 3, -0.3) == pytest.approx(1, abs=0.03)
    assert np.isnan(result.predicted[3]).all() and "left out" in result.notes[0]


def test_magnitudes_give_the_same_image(survey, image):
    unsigned = copy.deepcopy(survey)
    unsigned.values = abs(survey.values)
    result = reconstruct(unsigned, model="smooth")
    np.testing.assert_allclose(result.resistivity, image.resistivity, rtol=1e-6)
    assert np.nanmin(result.predicted) > 0 and np.nanmin(result.geometric_factors) > 0


@pytest.mark.parametrize("options", [{"electrode_width": 0.1}, {"geometry": "prism"}])
def test_a_tank_and_a_trunk(ring, measure, options):
    survey = measure(
        ring(**options), lambda x, y: np.where(np.hypot(x - 0.3, y + 0.3) < 0.35, 0.2, 1), 50, 0.005
    )
    result = reconstruct(survey, model="smooth", cells=24)
    assert result.bodies[0].kind == "resistive" and result.converged and result.outer_iterations < 8
    np.testing.assert_allclose(result.bodies[0].centre, (0.3, -0.3), atol=0.08)
    assert np.isnan(result.resistivity[0, 0]) and result.background == pytest.approx(1, rel=0.15)


def test_a_box():
    result = reconstruct(demo_survey(12), model="smooth", cells=12)
    assert dice(demo_truth(result.axes), result.labels) > 0.6


def test_ground_in_3d(measure):
    places = np.array([(x, y, 0.0) for y in range(4) for x in range(7)])
    rows = [
        7 * y + a + np.array([0, 1, n, n + 1]) for y in range(4) for n in (2, 3, 4) for a in range(1, 7 - n)
    ]
    plan = Survey.from_quadrupoles(places, rows, np.ones(len(rows)))
    survey = measure(
        plan, lambda x, y, z: np.where((abs(x - 3) < 1) & (y < 1.5) & (z < -0.25), 4, 1), 32, 0.02
    )
    result = reconstruct(survey, model="smooth")
    assert (
        at(result, result.resistivity, 3, 0.5, -0.7) < 0.5 < 0.75 < at(result, result.resistivity, 3, 3, -0.7)
    )


@pytest.mark.parametrize(
    "options",
    [
        {"model": "blocky"},
        {"weight": 1.0},
        {"penalty": "tv"},
        {"model": "smooth", "kind": "resistive"},
        {"model": "smooth", "penalty": "cubic"},
        {"model": "smooth", "weight": -1},
    ],
)
def test_bad_arguments_are_named(survey, options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        reconstruct(survey, **options)


def test_a_series_follows_a_rod_and_leaves_an_empty_frame_blank(ring, measure):
    plan, places = ring(electrode_width=0.1), [0.5 * np.exp(2j * turn) for turn in range(3)]
    frames = [
        measure(plan, lambda x, y, p=p: np.where(abs(x + 1j * y - p) < 0.2, 0.1, 1), 40) for p in places
    ]
    water = measure(plan, lambda x, y: 1.0, 40)
    *results, empty = reconstruct_series([*frames, water], reference=water, model="smooth")
    for result, place in zip(results, places, strict=True):
        (body,) = result.bodies
        assert body.kind == "resistive" and abs(complex(*body.centre) - place) < 0.06
        assert result.misfit < result.misfit_start / 4
    assert not empty.bodies and log_rms(empty.change) < 1e-3


def test_the_slag_dump(shared_data):
    survey = read_survey(shared_data / "resistivity" / "slagdump.ohm")
    result = reconstruct(survey, model="smooth")
    assert log_rms(result.predicted / survey.values) < 0.0425
    assert at(result, result.resistivity, 27, 112) < 5 < 20 < at(result, result.resistivity, 38, 116)


@pytest.mark.parametrize(("count", "deepest"), [(24, 3), (40, 4)])
def test_thin_layers_under_a_long_line_are_found(count, deepest):
    rows = [(a, a + 1, a + n + 1, a + n + 2) for n in range(1, deepest + 1) for a in range(1, count - 1 - n)]
    survey = Survey.from_quadrupoles(
        [(x, 0) for x in range(count)], rows, np.ones(len(rows)), geometry="half-space"
    )
    survey.values = simulate(survey, lambda x, z: np.where(z > -1, 0.01, 0.05))
    survey.values *= np.random.default_rng(0).normal(1, 0.02, survey.values.shape)
    survey.errors = 0.02 * abs(survey.values)
    result = reconstruct(survey, model="smooth")
    assert result.misfit < 1.3 and at(result, result.resistivity, 12, -0.3) > 80 > 35 > at(
        result, result.resistivity, 12, -2
    )


def test_a_change_under_layers_keeps_the_layers(line, measure):
    before, after = (
        measure(line(), lambda x, z, s=s: np.where(z > -1.2, 0.002, s), None) for s in (0.05, 0.1)
    )
    before.electrodes[:, 0] += 0.07 * np.sin(np.arange(16))  # as a second GPS fix has them
    result = reconstruct(after, reference=before, model="smooth")
    assert at(result, result.change, 8, -0.2) > 0.9 > 0.65 > at(result, result.change, 8, -3)
    assert at(result, result.resistivity, 8, -0.3) > 400 > 30 > at(result, result.resistivity, 8, -3)
    assert not any("left out" in note for note in result.notes)


@pytest.mark.filterwarnings("ignore:poor fit")
def test_a_stray_sign_among_magnitudes_is_an_outlier(survey, image):
    unsigned = copy.deepcopy(survey)
    unsigned.values = abs(survey.values)
    unsigned.values.flat[np.flatnonzero(~np.isnan(survey.values))[20]] *= -1
    assert error(reconstruct(unsigned, model="smooth")) < 1.1 * error(image)


@pytest.mark.filterwarnings("ignore:poor fit")
def test_a_bad_electrode_is_named(line, measure):
    survey = measure(line(count=24), void, None, noise=0.02)
    bad = np.flatnonzero(survey.measurements[16])
    survey.values[:, bad] *= np.random.default_rng(0).lognormal(0, 1, (len(survey.values), len(bad)))
    assert "electrode 17" in reconstruct(survey, model="smooth").notes[0]


@pytest.mark.filterwarnings("ignore:poor fit")
def test_a_glitch_a_gap_and_noise_do_not_spoil_a_series(ring, measure):
    plan, rng = ring(electrode_width=0.1), np.random.default_rng(0)
    water, rod = (
        measure(plan, lambda x, y, s=s: np.where(np.hypot(x - 0.5, y) < 0.2, s, 1), 40) for s in (1, 0.1)
    )
    frames = [copy.deepcopy(frame) for frame in (rod, rod, rod, water)]
    for frame, noise in zip(frames, (0.002, 0.3, 0.002, 0.002)):
        frame.values *= rng.normal(1, noise, frame.values.shape)
    frames[2].values[0, 5] = np.nan
    whole, _, gapped, empty = reconstruct_series(frames, reference=water, model="smooth")
    assert whole.misfit < whole.misfit_start / 5 and len(whole.bodies) == len(gapped.bodies) == 1
    assert gapped.history["weight"][-1] == whole.history["weight"][-1] and not empty.bodies


def test_the_callback_of_a_series_sees_each_frame_and_no_trial(ring, measure):
    plan, seen = ring(electrode_width=0.1), []
    water, *frames = (
        measure(plan, lambda x, y, s=s: np.where(np.hypot(x - 0.5, y) < 0.2, s, 1), 30) for s in (1, 0.3, 3)
    )

    def stop_the_second(state):
        seen.append(state.x.copy())
        if len(seen) == 2:
            raise StopIteration

    results = list(reconstruct_series(frames, reference=water, model="smooth", callback=stop_the_second))
    assert [result.reason for result in results] == ["stalled", "stopped by callback"]
    for x, result in zip(seen, results, strict=True):
        assert np.array_equal(x, result.resistivity, equal_nan=True)
