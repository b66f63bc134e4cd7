"""Every solver's callback sees the result so far and a residual; every step rule can be pickled."""

import pickle
import warnings
from functools import partial

import numpy as np
import pytest
from scipy import optimize

import inverse
from inverse.descent import rules
from inverse.descent.names import STEP_NAMES, method_for
from inverse.eit import demo_survey, reconstruct

A, B = np.diag(np.geomspace(1, 100, 30)), np.ones(30)
IMAGE = np.random.default_rng(0).normal(np.arange(40) > 20, 0.2, (36, 40))
rosenbrock = partial(inverse.minimize, optimize.rosen, [-1.2, 1], jac=optimize.rosen_der)


@pytest.mark.parametrize(
    "solver",
    [
        *(partial(inverse.solve, A, 1e20 * B, step=step) for step in ("sd", "lsd", "cg")),
        partial(inverse.solve, A, B, step="sd", accelerate=True),
        rosenbrock,
        partial(inverse.tikhonov, IMAGE, penalty="tv", beta=0.3),
        partial(inverse.tikhonov, IMAGE.astype("f4"), beta=0.3),
        lambda **options: reconstruct(demo_survey(8), cells=8, **options),
    ],
)
def test_x_is_what_stopping_there_returns(solver):
    seen = []

    def stop(state):
        seen.append((state.x.copy(), state.values["residual"]))
        if state.iteration == 2:
            raise StopIteration

    with warnings.catch_warnings(action="ignore", category=inverse.ConvergenceWarning):
        result = solver(callback=stop)
    x, residual = seen[1]
    expected = result.labels if hasattr(result, "labels") else result.x
    assert np.array_equal(x, expected) and x.dtype == expected.dtype
    assert residual == result.history["residual"][-1] > 0


def test_the_residual_of_minimize_is_the_gradients_norm():
    pairs = []
    rosenbrock(
        max_iter=5,
        callback=lambda s: pairs.append((s.values["residual"], np.linalg.norm(optimize.rosen_der(s.x)))),
    )
    assert np.allclose(*zip(*pairs))


@pytest.mark.parametrize(
    "step",
    [*STEP_NAMES, 0.01, rules.relax(rules.alternate(rules.hold(rules.OM, 3), rules.lag(rules.SD)), 0.9)],
)
def test_a_step_rule_survives_pickling(step):
    rule = method_for(step).rule
    steps = [
        inverse.solve(A, B, step=each, max_iter=12).history["step"]
        for each in (rule, pickle.loads(pickle.dumps(rule)))
    ]
    assert np.array_equal(*steps) and len(steps[0]) == 12


@pytest.mark.parametrize(("limit", "success"), [(1e4, True), (np.inf, True), (3.0, False)])
def test_scipy_method_takes_a_float_for_maxiter_as_scipy_does(limit, success):
    options = {"jac": optimize.rosen_der, "options": {"maxiter": limit}}
    for method in "BFGS", inverse.scipy_method("lsd"):
        assert optimize.minimize(optimize.rosen, [-1.2, 1], method=method, **options).success == success
