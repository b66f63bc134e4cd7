"""Profiles under terrain, against closed forms."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from inverse.eit import Survey, SurveyError, reconstruct, simulate
from inverse.eit.forward import Experiment, discretise
from inverse.eit.plot.fit import pseudo_positions


def uniform(x, z):
    return 1.0


def worst(survey, values, *images):
    """The error against sources at the electrodes and at each set of their mirror images."""
    green = sum(1 / (cdist(survey.electrodes, sources) + 1e-9) for sources in (survey.electrodes, *images))
    return np.nanmax(np.abs(values / (survey.currents.T @ green @ survey.measurements / (4 * np.pi)) - 1))


@pytest.mark.parametrize("degrees", [5, -20, 40])
def test_an_even_slope_is_a_tilted_half_space(line, degrees):
    survey = line(lambda x: 100 + x * np.tan(np.radians(degrees)))
    assert worst(survey, simulate(survey, uniform), survey.electrodes) < 0.01


def test_buried_electrodes_under_a_slope_have_images_across_it():
    x, depths, slope = np.arange(9.0), np.arange(1.0, 7), 0.3
    places = np.vstack(
        [np.column_stack([x, 50 + slope * x]), np.column_stack([4 + 0 * depths, 51.2 - depths])]
    )
    rows = [(a, 0, m, 0) for a in (1, 4, 11, 14) for m in (2, 7, 9, 10, 12, 15)]
    survey = Survey.from_quadrupoles(places, rows, np.ones(len(rows)), geometry="half-space")
    np.testing.assert_allclose(survey.depths, [*0 * x, *depths], atol=1e-9)
    normal = np.array([-slope, 1]) / np.hypot(slope, 1)
    images = places - 2 * np.outer((places - [0, 50]) @ normal, normal)
    assert worst(survey, simulate(survey, uniform), images) < 0.01


def test_a_ridge_of_ninety_degrees_has_three_images(line):
    far = [(7 - 1e4, -1e4 + 10), (7, 10), (7 + 1e4, -1e4 + 10)]
    survey = line(lambda x: 10 - abs(x - 7), surface=far)
    u, v = (survey.electrodes - [7, 10]).T
    images = [np.column_stack([7 + a, 10 + b]) for a, b in ((v, u), (-v, -u), (-u, -v))]
    survey.values[np.abs(simulate(survey, uniform)) < 1e-3] = np.nan  # across the crest some nearly cancel
    assert worst(survey, simulate(survey, uniform), *images) < 0.02


@pytest.mark.parametrize("below", [0.02, 30])
@pytest.mark.parametrize("depth", [0.6, 2.3])
def test_two_layers_to_one_per_cent(line, depth, below):
    survey = line()
    r, n = cdist(survey.electrodes, survey.electrodes) + 1e-9, np.arange(1, 900)[:, None, None]
    green = 1 / r + 2 * np.sum(((below - 1) / (below + 1)) ** n / np.hypot(r, 2 * n * depth), axis=0)
    exact = survey.currents.T @ green @ survey.measurements / (2 * np.pi)
    assert (
        np.nanmax(abs(simulate(survey, lambda x, z: np.where(z > -depth, 1, 1 / below)) / exact - 1)) < 0.01
    )


def test_the_jacobian_under_terrain_passes_the_taylor_test(line):
    survey, rng = line(lambda x: 5 + np.sin(x / 2), 10), np.random.default_rng(0)
    experiment = Experiment(discretise(survey, coarse=True), survey)
    sigma, change = rng.uniform(0.5, 2, (2, len(experiment.domain.volumes)))
    at = experiment.at(sigma)
    left = [
        np.linalg.norm(experiment.at(sigma + h * change).data - at.data - h * at.derivative(change))
        for h in (0.02, 0.01)
    ]
    assert left[0] / left[1] == pytest.approx(4, rel=0.05)


def test_roughness_is_the_true_gradient_on_a_slope(line):
    domain = discretise(line(lambda x: 5 + 0.7 * x))
    region = domain.imaged_region()
    # a node of the grid for each of the region's; at its edge, any beyond
    own = region.to_all_nodes.argmax(axis=0)
    inner = np.asarray(region.to_all_nodes.sum(axis=0) == 1)
    plane = domain.nodes[own] @ [0.6, 0.8]
    squares = (
        region.gradient_network.to_conductances.T
        @ (region.gradient_network.to_voltages @ plane) ** 2
        / region.volumes
    )
    whole = (
        region.gradient_network.to_conductances.T @ (abs(region.gradient_network.to_voltages) @ ~inner) == 0
    )
    assert whole.sum() > 100
    np.testing.assert_allclose(squares[whole], 1, rtol=1e-9)


def test_hills_alone_make_no_image(line):
    survey = line(lambda x: 20 + 1.5 * np.sin(x / 2))
    survey.values = 80 * simulate(survey, uniform)
    result = reconstruct(survey, model="smooth")
    z, x = np.meshgrid(*result.axes.values(), indexing="ij")
    height = z - np.interp(x, *survey.electrodes.T)
    between = (x > 0) & (x < 15)
    assert np.isnan(result.resistivity[between & (height > 0.01)]).all()
    np.testing.assert_allclose(result.resistivity[between & (height < -0.01)], 80, rtol=0.05)
    np.testing.assert_allclose(
        (result.geometric_factors * survey.values)[~np.isnan(survey.values)], 80, rtol=0.02
    )


def test_topography_in_3d_is_refused():
    with pytest.raises(SurveyError, match="topography is not supported in 3D"):
        Survey.from_quadrupoles([(0, 0, 0), (1, 0, 1), (0, 1, 2), (1, 1, 0)], [(1, 2, 3, 4)], [1.0])


@pytest.mark.parametrize(
    ("row", "depth"),
    [((1, 4, 2, 3), 0.519), ((1, 2, 3, 4), 0.416), ((1, 2, 5, 6), 0.962), ((1, 0, 2, 0), 0.867)],
)
def test_pseudo_depths_are_those_of_edwards(row, depth):
    places = np.column_stack([np.arange(6.0), np.zeros(6)])
    survey = Survey.from_quadrupoles(places, [row], [1.0], geometry="half-space")
    assert pseudo_positions(survey)[1] == pytest.approx(depth, abs=2e-3)


def test_a_gradient_array_is_drawn_under_its_potential_pair():
    places = [(-150, 0), (150, 0), (30, 0), (35, 0)]
    survey = Survey.from_quadrupoles(places, [(1, 2, 3, 4)], [1.0], geometry="half-space")
    assert pseudo_positions(survey)[0] == pytest.approx(32.5)
