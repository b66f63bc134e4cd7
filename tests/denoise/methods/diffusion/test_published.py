"""The paper's algorithm, which `tol` asks for."""

import numpy as np
import pytest

from denoise import denoise
from inverse import ConvergenceWarning
from inverse.descent.names import STEP_NAMES
from inverse.penalties import Huber

pytestmark = pytest.mark.filterwarnings("ignore::inverse.ConvergenceWarning")


@pytest.fixture(scope="module")
def experiment(cameraman):
    sigma = 0.2 * cameraman.mean()
    return cameraman + sigma * np.random.default_rng(0).standard_normal(cameraman.shape), sigma


def test_lsd_beats_sd_and_the_misfit_finds_the_noise(experiment):
    noisy, sigma = experiment
    lsd, sd = (denoise(noisy, step=step, tol=1e-4, full_output=True)[1] for step in ("lsd", "sd"))
    assert lsd.converged and sd.converged
    assert lsd.iterations <= 0.7 * sd.iterations
    assert lsd.misfit == pytest.approx(sigma, rel=0.1)


def test_history_holds_the_indicators_of_the_iterates(experiment):
    noisy, iterates = experiment[0][:80, :80], []
    result, report = denoise(
        noisy, tol=1e-3, callback=lambda state: iterates.append(state.x), full_output=True
    )
    np.testing.assert_array_equal(iterates[-1], result)
    iterates = np.array([noisy, *iterates])
    change = np.linalg.norm(np.diff(iterates, axis=0), axis=(1, 2)) / np.linalg.norm(
        iterates[1:], axis=(1, 2)
    )
    np.testing.assert_allclose(report.history["change"][1:], change, rtol=1e-6)
    np.testing.assert_allclose(report.history["misfit"], (iterates - noisy).std(axis=(1, 2)), atol=1e-6)
    assert change[-1] <= 1e-3 < change[:-1].min()


def test_gamma_is_the_mean_gradient_over_the_side():
    ramp = 3.0 * np.arange(200)
    report = denoise(ramp, tol=0, max_iter=0, full_output=True)[1]
    assert report.gamma == pytest.approx(3 / 200)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2.5, 1, 1)])
def test_least_squares_damps_a_cosine_as_the_heat_equation_does(spacing):
    z, y, _ = np.indices((8, 10, 6)) + 0.5
    mode = np.cos(3 * np.pi * z / 8) * np.cos(2 * np.pi * y / 10)
    eigenvalue = (2 * np.sin(3 * np.pi / 16) / spacing[0]) ** 2 + (2 * np.sin(2 * np.pi / 20)) ** 2
    result = denoise(mode, penalty="ls", step="const:0.1", tol=0, max_iter=5, spacing=spacing)
    np.testing.assert_allclose(result, (1 - 0.1 * eigenvalue) ** 5 * mode, atol=1e-12)


def test_the_constant_step_is_the_stability_limit(experiment):
    report = denoise(experiment[0][:40, :40], step="const", gamma=2, tol=0, max_iter=3, full_output=True)[1]
    np.testing.assert_allclose(report.history["step"], 2 / 4)
    np.testing.assert_allclose(report.history["limit"], 2 / 4)


@pytest.mark.parametrize(
    "step", [*(name for name in STEP_NAMES if name != "cg"), lambda now: 0.9 * now.back(1).om]
)
@pytest.mark.parametrize("tol", [None, 3e-4])
def test_every_rule_denoises(cameraman, experiment, step, tol):
    clean, noisy = cameraman[40:104, 90:154], experiment[0][40:104, 90:154]
    result = denoise(noisy, step=step, tol=tol, max_iter=300)
    # Long lags repeat the first, large step, which costs the published algorithm much detail.
    assert (result - clean).std() < (0.95 if tol else 0.6) * (noisy - clean).std()


def test_the_iteration_cap_is_not_convergence(experiment):
    with pytest.warns(ConvergenceWarning, match="iteration limit"):
        report = denoise(experiment[0], tol=1e-9, max_iter=2, full_output=True)[1]
    assert (report.iterations, report.converged) == (2, False)


def test_a_step_goes_down_the_gradient_of_the_penalty():
    rng, huber = np.random.default_rng(0), Huber(0.7)
    image, direction = rng.standard_normal((2, 9, 8))

    def penalty(w):
        slopes = (np.diff(w, axis=axis, append=w.take([-1], axis)) for axis in (0, 1))
        return huber.value(np.hypot(*slopes)).sum()

    gradient = (image - denoise(image, penalty=huber, step="const:0.01", tol=0, max_iter=1)) / 0.01
    slope = (penalty(image + 1e-6 * direction) - penalty(image - 1e-6 * direction)) / 2e-6
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-6)
