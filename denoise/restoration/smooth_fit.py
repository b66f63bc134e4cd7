"""A rough, smooth fit to the data. It is the starting point, and it tells whether the image is complex."""

import numpy as np
from scipy import ndimage

from inverse.descent.linear import improve
from inverse.descent.vectors import dot, norm
from inverse.irls.circulant import periodic_laplacian_eigenvalues
from inverse.splitting import Denoiser
from inverse.sure import random_signs

from .measurement import Measurement

_SMOOTHNESS = 0.1  # the weight of the squared gradient, over the mean diagonal of AᵀA
_TOLERANCE = 2e-5  # A hole that is still empty leaves only a small residual, at its rim.
_PLAIN_STEPS = 300  # Without a preconditioner, each step fills a hole by one pixel more.
_PRECONDITIONED_STEPS = 6
_KEPT_WIDTH = 2  # pixels; the deviation of the Gaussian that tells coarse structure from detail

# An image is complex if a smooth imaginary part explains this share of what the best real image leaves of
# the data, and this many times the share that it would explain of noise.
_MIN_EXPLAINED = 0.05
_MIN_EXPLAINED_OVER_NOISE = 5
_FINE_WIDTH = 2  # pixels; an imaginary part is sought at this width, and at this fraction of the frame
_COARSE_FRACTION = 1 / 32


def smooth_fit(measurement: Measurement) -> np.ndarray:
    """Return roughly the least-squares fit under a light penalty on the gradient."""
    x = _penalised_fit(measurement, measurement.mean_diagonal, _PRECONDITIONED_STEPS)
    gain = weak_coarse_gain(measurement, x)  # The usual penalty would take away much of such structure.
    return x if gain is None else _penalised_fit(measurement, gain, _PLAIN_STEPS)


def weak_coarse_gain(measurement: Measurement, x: np.ndarray) -> float | None:
    """Return the operator's squared gain for the smooth fit `x`, if it is well below that for noise.

    It is so for a derivative, or any other operator that sees coarse structure only weakly.
    """
    gain = (norm(measurement.term.forward(x)) / norm(x)) ** 2 if x.any() else np.inf
    return gain if gain < measurement.mean_diagonal / 2 else None


def keeping_coarse_structure(denoiser: Denoiser) -> Denoiser:
    """Stop a denoiser from shifting broad levels. Its drifts build up if the data hardly oppose them."""

    def denoise(x: np.ndarray, sigma: float) -> np.ndarray:
        result = denoiser(x, sigma)
        return result + ndimage.gaussian_filter(x - result, (0, *[_KEPT_WIDTH] * (x.ndim - 1)))

    return denoise


def _penalised_fit(measurement: Measurement, gain: float, preconditioned_steps: int) -> np.ndarray:
    """Return the fit with the penalty that suits an operator whose squared gain is `gain`."""
    term, response = measurement.term, measurement.response
    beta = np.float32(_SMOOTHNESS * gain)

    def matrix(p: np.ndarray) -> np.ndarray:
        product = term.gram(p, None)
        for axis in range(2, p.ndim):
            lines, total = np.moveaxis(p, axis, 0), np.moveaxis(product, axis, 0)
            flux = lines[1:] - lines[:-1]
            flux *= beta
            total[1:] += flux
            total[:-1] -= flux
        return product

    M, steps = None, _PLAIN_STEPS
    if response is not None:
        roughness = periodic_laplacian_eigenvalues(response.grid, np.ones(len(response.grid)))
        # The least eigenvalue that is not zero keeps this finite for an operator that does not see the mean.
        M = response.inverse(beta * np.maximum(roughness, np.float32(max(response.grid) ** -2.0)))
        steps = preconditioned_steps
    downhill = term.adjoint(term.data)
    return improve(
        matrix, np.zeros_like(downhill), downhill, step="cg", max_iter=steps, tol=_TOLERANCE, M=M
    ).x


def needs_imaginary_part(measurement: Measurement, x: np.ndarray) -> bool:
    """Return whether complex data call for a complex image, given `x`, the smooth fit of a real one."""
    operator = measurement.operator

    def explained(residual: np.ndarray, widths: np.ndarray) -> float:
        """Return the share of the residual's energy that a step along its smoothed gradient removes."""
        values = operator.forward(ndimage.gaussian_filter(operator.adjoint(residual), (0, *widths)))
        return dot(values, residual) ** 2 / (dot(values, values) * dot(residual, residual) or np.inf)

    # What an imaginary image explains of the residual, a real one explains of the residual over i.
    residual = measurement.term.residual(x)[0][0]
    residual.view(np.complex64)[...] *= -1j
    if np.isrealobj(operator.operator.adjoint(residual.view(np.complex64)[..., 0])):
        return False  # The operator is for real images alone.
    coarse = np.maximum(_COARSE_FRACTION * np.array(x.shape[2:]), _FINE_WIDTH)
    all_widths = coarse, np.full_like(coarse, _FINE_WIDTH)
    shares = [explained(residual, widths) for widths in all_widths]
    noise = np.multiply(random_signs(residual.shape, 0), residual != 0, out=residual)
    return any(
        share > _MIN_EXPLAINED and share > _MIN_EXPLAINED_OVER_NOISE * explained(noise, widths)
        for share, widths in zip(shares, all_widths)
    )
