"""The method "learned": a denoiser as the prior, from where the gradient penalty leaves off."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from inverse.descent import Reason, Result, State, constant
from inverse.descent.loop import descend
from inverse.fidelity import map_channels
from inverse.irls.circulant import periodic_laplacian_eigenvalues
from inverse.operators.blur import fast_shape
from inverse.operators.response import Response
from inverse.splitting import Scheme, Splitting, Stage

from ...methods.learned.denoiser import suits_shape, trained_denoiser
from ...methods.priors import call_prior
from ..blur import ImageBlur
from .base import DeblurOptions
from .irls import Irls
from .least_squares import Subproblem

# These were tuned on the training photographs, under made-up blurs and inexact kernels.
# The noise levels that the denoiser is told of, at the start and in each step, as multiples of the error of
# the best linear filter.
_SIGMA_SCHEDULE = np.geomspace(2.8, 0.77, 5)[[0, 1, 2, 3, 4, 4]]
_STEPS = len(_SIGMA_SCHEDULE) - 1
# That error is taken to be at most this many times the noise. Beside a very bright body it can be far more,
# and the few steps of a fit could then not hold the scene's border to the data.
_MAX_ERROR_OVER_NOISE = 12
_PRIOR_WEIGHT = 0.6  # of the denoised image, against the data
# β implies a noise level that includes the PSF's error. The measured level moves this far towards that one.
_MODEL_ERROR_WEIGHT = 0.3
_IRLS_FRACTION = 0.25  # The result keeps this much of the first solution, as the two err in different ways.
# Few CG steps suffice, as the preconditioner is exact except for the weights and the border.
_SCHEME = Scheme(damping=0.3, inner_steps=2)
_REFLECTING_SCHEME = _SCHEME._replace(inner_steps=8)


class Learned(Irls):
    """Solves by IRLS, and goes on by half-quadratic splitting with a denoiser as the prior."""

    accepted_options = ("prior", "step", "tol", "max_iter")
    bare_when_named, refines_highlights = False, True
    prior_halo = grid = 32  # as the trained networks need

    @classmethod
    def validate_blur(cls, blur: ImageBlur, options: DeblurOptions) -> None:
        if options.prior is None and not suits_shape(tuple(n for n in blur.shape if n > 1)):
            raise ValueError(
                f"the method 'learned' needs an image of at least 16 pixels a side, not {blur.shape}"
            )

    def solve_component(self, problem: Subproblem) -> tuple[Result, float | None]:
        term, x, choice, block, settings, callback = problem
        if choice.sigma:
            # A calibration's schedule of γ ends with an entry for each step of the splitting. Drop those.
            problem = problem._replace(settings=replace(settings, gammas=settings.gammas[:-_STEPS]))
        irls_result, beta = super().solve_component(problem)
        if irls_result.reason == Reason.CALLBACK or not choice.sigma:
            return irls_result, beta

        denoiser = trained_denoiser
        if self.options.prior is not None:
            denoiser = partial(call_prior, self.options.prior, block.offset, block.unit, block.dtype)

        def denoise_channels(scene: np.ndarray, sigma: float) -> np.ndarray:
            # The grey network does better on separate components than the colour network does on them all.
            return map_channels(lambda channel: denoiser(channel, sigma), scene)

        variance, error = self._noise_variance_and_error(problem)
        irls_x, sigmas = x.copy(), (error * _SIGMA_SCHEDULE).tolist()
        weight = _PRIOR_WEIGHT * term.mean_weight * variance
        schedule = (Stage(weight / before**2, after) for before, after in pairwise(sigmas))
        scheme = _REFLECTING_SCHEME if self.options.boundary == "reflect" else _SCHEME
        response = Response.offered_by(term.operator, term.mean_weight)
        splitting = Splitting(term, x, denoise_channels, schedule, scheme, response)
        splitting.denoise(sigmas[0])

        def blend_into_x() -> None:
            np.add(irls_x, (1 - _IRLS_FRACTION) * (splitting.x - irls_x), out=x)
            if settings.floor is not None:
                np.maximum(x, settings.floor, out=x)

        def after_step(state: State) -> None:
            assert callback
            blend_into_x()  # The callback shows `x`, and not the splitting's own iterate.
            callback(state)

        run = descend(splitting, constant(1), max_iter=_STEPS, callback=callback and after_step)
        blend_into_x()
        return _continued(irls_result, run, term.misfit(x)), beta

    def _noise_variance_and_error(self, problem: Subproblem) -> tuple[float, float]:
        """Return the variance to assume for the data, and the RMS error of the best linear filter."""
        term, x, choice, _, settings, _ = problem
        strength, grid = self.options.strength, fast_shape(x.shape[1:])
        implied_variance = choice.edge_preserving**2 / choice.quadratic
        variance = (
            strength * choice.sigma ** (2 - 2 * _MODEL_ERROR_WEIGHT) * implied_variance**_MODEL_ERROR_WEIGHT
        )
        penalty = (
            strength
            * choice.quadratic
            / term.mean_weight
            * periodic_laplacian_eigenvalues(grid, settings.gradient.scales)
        )
        power = term.operator.squared_response(grid)
        assert power is not None
        amplification = math.sqrt(np.mean(1 / (power + penalty + 1e-9)))
        return variance, math.sqrt(variance) * min(amplification, _MAX_ERROR_OVER_NOISE)


def _continued(first: Result, second: Result, misfit: float) -> Result:
    """Append the splitting's run to that of IRLS. What the splitting does not record keeps its last value."""
    later = {name: values[-second.iterations :] for name, values in second.history.items()}
    history = {
        name: np.append(values, later.get(name, np.full(second.iterations, values[-1] if len(values) else 1)))
        for name, values in first.history.items()
    }
    history["misfit"][-1] = misfit
    reason = second.reason if second.reason == Reason.CALLBACK else first.reason
    iterations = first.iterations + second.iterations
    return replace(first, iterations=iterations, reason=reason, converged=reason.is_success, history=history)
