"""The choice of β on ill-posed problems, against direct solves."""

import warnings

import numpy as np
import pytest
from ill_posed import PROBLEMS, phillips, shaw, with_noise
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator
from skimage.data import camera

from inverse import tikhonov
from inverse.operators import Blur, Fourier, Operator, Radon


def inverses(matrix, betas):
    slopes = np.diff(np.eye(matrix.shape[1]), axis=0)
    return np.array([np.linalg.solve(matrix.T @ matrix + b * slopes.T @ slopes, matrix.T) for b in betas])


def solved(data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return tikhonov(data, penalty="ls", **options), bool(caught)


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize(("level", "is_given"), [(1e-2, True), (1e-3, False)])
def test_the_default_is_near_the_best_beta_and_seldom_warns(problem, level, is_given):
    matrix, truth = problem(100)
    best, warnings_given = inverses(matrix, np.geomspace(1e-8, 1e3, 45)), 0
    for seed in range(8):
        data, sigma = with_noise(matrix @ truth, level, seed)
        result, warned = solved(data, operator=matrix, sigma=sigma if is_given else None)
        error, warnings_given = np.linalg.norm(result.x - truth), warnings_given + warned
        assert error < 0.5 * np.linalg.norm(truth)
        assert warned or error < 3 * np.linalg.norm(best @ data - truth, axis=1).min()
        assert result.sigma == pytest.approx(sigma, rel=0.25)
    assert warnings_given <= 2


@pytest.mark.parametrize("kind", ["matrix", "blur", "identity"])
def test_the_discrepancy_principle_meets_sigma(kind):
    matrix, truth = phillips(200)
    operator = {"matrix": matrix, "blur": Blur(np.ones(9) / 9, 200, "reflect"), "identity": np.eye(200)}[kind]
    data, sigma = with_noise(operator @ truth, 0.02, 0)
    result = tikhonov(
        data,
        operator=None if kind == "identity" else operator,
        sigma=1.1 * sigma,
        rule="discrepancy",
        penalty="ls",
    )
    assert np.sqrt(np.mean((operator @ result.x - data) ** 2)) == pytest.approx(1.1 * sigma, rel=0.01)


def test_a_sigma_that_cannot_be_met_warns_and_does_no_harm():
    matrix, truth = shaw(100)
    data, sigma = with_noise(matrix @ truth, 0.01, 0)
    with pytest.warns(UserWarning, match="cannot fall to sigma"):
        result = tikhonov(data, operator=matrix, penalty="ls", sigma=0.8 * sigma, rule="discrepancy")
    assert np.linalg.norm(result.x - truth) < 0.5 * np.linalg.norm(truth)


@pytest.mark.parametrize("rule", ["gcv", "sure"])
def test_a_named_rule_minimises_its_own_criterion(rule):
    rng = np.random.default_rng(0)
    matrix, truth = rng.normal(size=(400, 300)) / 20, rng.normal(size=300).cumsum() / 10
    data, betas = rng.normal(matrix @ truth, 0.1), np.geomspace(0.1, 10, 21)
    hats = matrix @ inverses(matrix, betas)
    residuals, freedom = ((hats @ data - data) ** 2).sum(1), np.trace(hats, axis1=1, axis2=2)
    criterion = residuals / (400 - freedom) ** 2 if rule == "gcv" else residuals + 2 * 0.1**2 * freedom
    result = solved(data, operator=matrix, rule=rule, sigma=0.1)[0]
    assert 0.6 < result.beta / betas[criterion.argmin()] < 1.6


def test_a_named_rule_warns_where_it_fits_noise():
    matrix, truth = shaw(100)
    runs = [
        solved(with_noise(matrix @ truth, 0.01, seed)[0], operator=matrix, rule="gcv") for seed in range(12)
    ]
    ruined = [
        warned for result, warned in runs if np.linalg.norm(result.x - truth) > 0.5 * np.linalg.norm(truth)
    ]
    assert ruined and all(ruined)


@pytest.mark.parametrize(("rule", "is_misled"), [("gcv", False), ("sure", False), ("gcv", True)])
def test_on_a_blur_a_named_rule_warns_only_if_it_is_worse_than_the_default(rule, is_misled):
    psf, truth = np.exp(-(np.arange(-8, 9) ** 2) / 18), camera()[200, 100:300] * 1.0
    blur, noise = Blur(psf / psf.sum(), 184), np.random.default_rng(1).normal(0, 0.03 * truth.std(), 184)
    blurred = blur @ truth + (ndimage.gaussian_filter(8 * noise, 1.5) if is_misled else noise)
    sigma = 0.03 * truth.std()
    (named, warned), (default, _) = (
        solved(blurred, operator=blur, rule=r, sigma=sigma) for r in (rule, None)
    )
    errors = [np.linalg.norm((result.x - truth)[blur.frame]) for result in (named, default)]
    assert warned == is_misled == (errors[0] > 1.3 * errors[1])


def test_the_choice_costs_few_solves(cameraman):
    radon = Radon((48, 48), np.arange(12) * 15, circle=False)

    class Counted(Operator):
        input_shape, output_shape, adjoint, calls = radon.input_shape, radon.output_shape, radon.adjoint, 0

        def forward(self, x):
            self.calls += 1
            return radon.forward(x)

    data, choosing, solving = (
        np.random.default_rng(0).normal(radon @ cameraman[40:88, 90:138], 10),
        Counted(),
        Counted(),
    )
    beta = tikhonov(data, operator=choosing, sigma=10, tol=3e-3).beta
    tikhonov(data, operator=solving, beta=beta, tol=3e-3)
    assert choosing.calls < 10 * solving.calls


def test_a_complex_operator_gives_the_direct_solution():
    rng = np.random.default_rng(0)
    fourier = Fourier((rng.random(40) < 0.5) | (np.arange(40) == 0))
    matrix, data = fourier.to_scipy() @ np.eye(40), fourier @ rng.normal(size=40)
    [inverse] = inverses(np.vstack([matrix.real, matrix.imag]), [0.3])
    for operator in fourier, matrix:
        result = tikhonov(data, operator=operator, penalty="ls", beta=0.3)
        np.testing.assert_allclose(result.x, inverse @ np.r_[data.real, data.imag], atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "l-curve"}, "unknown rule"),
        ({"rule": "gcv", "beta": 1}, "not both"),
        ({"rule": "discrepancy", "operator": np.tri(30)}, "needs sigma"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        tikhonov(np.arange(30.0) % 7, **options)


def test_a_complex_nan_is_missing_in_both_of_its_parts():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(9, 6, 2)) @ [1, 1j], rng.normal(size=(9, 2)) @ [1, 1j]
    data[0] = np.nan
    results = [tikhonov(data[i:], operator=matrix[i:], penalty="ls", beta=0.3).x for i in (0, 1)]
    np.testing.assert_allclose(*results, atol=1e-7)


@pytest.mark.parametrize("sigma", [0, 1e-3, 100])
def test_a_wrong_sigma_does_not_mislead_cross_validation(sigma):
    data = np.random.default_rng(0).normal(np.repeat([0.0, 1.0], 50), 0.1)
    assert tikhonov(data, rule="gcv", sigma=sigma).beta == tikhonov(data, rule="gcv").beta


def test_a_wrong_adjoint_or_an_operator_that_sees_nothing_is_named():
    class Sums(Operator):
        input_shape = output_shape = (20,)
        forward = adjoint = staticmethod(np.cumsum)

    for operator, message in (Sums(), "adjoint is wrong"), (np.zeros((20, 20)), "sees nothing"):
        with pytest.warns(UserWarning, match=message):
            tikhonov(np.arange(20.0), operator=operator, beta=1, max_iter=1)
    with pytest.raises(ValueError, match="adjoint is wrong"), pytest.warns(UserWarning, match="adjoint"):
        tikhonov(np.arange(20.0), operator=LinearOperator((20, 20), np.positive, np.negative))
