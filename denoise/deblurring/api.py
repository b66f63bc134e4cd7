"""`deblur`, and the `Deblurrer` that it prepares and applies once."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from inverse import ConvergenceWarning
from inverse._checks import choice, count, number, real_array
from inverse.descent import Reason
from inverse.descent.directions import Conjugate
from inverse.descent.loop import Callback, Seed
from inverse.descent.names import Step, method_for
from inverse.irls.lagged import Settings
from inverse.operators import Blur
from inverse.operators.base import as_shape
from inverse.operators.stencil import Gradient
from inverse.penalties import Penalty, penalty_for

from .._arrays import ChannelAxis, Field, channel_axis_of, spacing_of
from ..noise.model import NoiseModel, checked_sigma
from ..report import Report
from .psf import kernel_for
from .restoration import Plan, Restoration

METHODS = ("irls", "descent")  # the default first
COPIES = 28  # of the image, in floats, that a run holds at once


class Deblurrer:
    """`deblur`, prepared once for a PSF and an image shape: ``Deblurrer(psf, shape)(frame)``.

    The arguments are those of `deblur`. They are checked, and the PSF's spectrum is computed, here and
    not for each frame. A deblurrer can be pickled, and called from several threads at once. `psf` holds
    the normalised kernel.
    """

    def __init__(
        self,
        psf: ArrayLike | str,
        shape: Sequence[int],
        *,
        sigma: float | NoiseModel | None = None,
        strength: float = 1.0,
        penalty: str | Penalty = "huber",
        boundary: str = "unknown",
        method: str = "irls",
        step: Step | None = None,
        nonnegative: bool = False,
        beta: float | None = None,
        gamma: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        channel_axis: ChannelAxis = "auto",
        spacing: Sequence[float] | None = None,
    ) -> None:
        self.shape = as_shape(shape)
        self._channel_axis = channel_axis_of(self.shape, channel_axis)
        space = tuple(n for axis, n in enumerate(self.shape) if axis != self._channel_axis)
        self.psf = kernel_for(psf, space)
        choice("method", method, METHODS)
        step = ("cg" if method == "irls" else "lsd") if step is None else step
        if method_for(step).direction is Conjugate and method == "descent" and nonnegative:
            raise ValueError(
                "the method 'descent' cannot be nonnegative with the step 'cg'; use 'lsd' or 'sd'"
            )
        if method == "descent" and not (beta is None and gamma is None):
            raise ValueError("beta and gamma have no meaning for the method 'descent', which has no penalty")
        settings = Settings(
            gradient=Gradient(spacing_of(spacing, len(space)), centred=True),
            tol=(0.02 if method == "irls" else 1e-4) if tol is None else number("tol", tol, zero=True),
            max_iter=(100 if method == "irls" else 500) if max_iter is None else count("max_iter", max_iter),
            step=step,
        )
        self._plan = Plan(
            blur=Blur(self.psf, space, boundary),
            method=method,
            penalty=penalty_for(penalty, gamma),
            sigma=checked_sigma(sigma),
            beta=None if beta is None else number("beta", beta),
            strength=number("strength", strength, zero=True),
            nonnegative=nonnegative,
            settings=settings,
        )
        self._plan.blur.responses(np.dtype(np.float32))

    def __call__(
        self,
        image: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        rng: Seed = None,
        callback: Callback | None = None,
        full_output: bool = False,
    ) -> Any:
        """Deblur one image of the prepared shape."""
        result, report = self._run(image, mask, rng, callback)
        return (result, report) if full_output else result

    def _run(self, image: Any, mask: Any, rng: Seed, callback: Callback | None) -> tuple[np.ndarray, Report]:
        if np.shape(image) != self.shape:
            raise ValueError(f"image has the shape {np.shape(image)}, but this deblurrer is for {self.shape}")
        field, plan = Field(image, self._channel_axis, mask), self._plan
        step = plan.settings.step if isinstance(plan.settings.step, str) else "custom"
        if plan.strength == 0 or (field.low == field.high and not (plan.nonnegative and field.low < 0)):
            return field.unchanged(), Report(
                method=plan.method,
                step=step,
                iterations=0,
                converged=True,
                reason=Reason.STATIONARY,
                sigma=float(plan.sigma or 0.0),
                misfit=0.0,
            )
        result, report = Restoration(plan, field, rng, callback).run(step)
        if not report.converged and report.reason != Reason.CALLBACK:
            message = f"deblur stopped after {report.iterations} steps without converging: {report.reason}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return result, report


def deblur(
    image: ArrayLike,
    psf: ArrayLike | str,
    *,
    sigma: float | NoiseModel | None = None,
    strength: float = 1.0,
    penalty: str | Penalty = "huber",
    boundary: str = "unknown",
    method: str = "irls",
    step: Step | None = None,
    nonnegative: bool = False,
    beta: float | None = None,
    gamma: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    mask: ArrayLike | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
    full_output: bool = False,
) -> Any:
    """Undo a known blur in a signal, image or volume, with the input's shape, type and units.

    Minimises ½‖psf ∗ u − image‖² + β Σ ρ(|∇u|), with β chosen from the image. For images and the default
    penalty, two last steps smooth along the edges. Integers are rounded and clipped; floats are not clipped.

    Parameters
    ----------
    image : 1 to 3 axes of space, and perhaps one of colour.
    psf : An array with the image's axes of space, centred on the sample ``n // 2`` of each as in
        `scipy.ndimage.convolve`; it is normalised to sum to 1. Or a formula, in pixels: "gaussian:2",
        "gaussian:3,1,1", "disk:3", or "motion:15,30" (length, and degrees counter-clockwise).
    sigma : The deviation of the noise, in the image's units, if it is white; or a `NoiseModel`, as for
        `denoise`. By default the noise is measured, with its correlation and its growth with intensity.
    strength : Multiplies β: more is smoother, less is sharper and noisier. 0 returns the input.
    penalty : ρ, as "huber", "tv", "ls" or "tukey", or an object from `inverse.penalties`.
    boundary : What lies beyond the frame: "unknown" (right for any real picture), "periodic" or "reflect".
    method : "irls", or "descent": gradient descent on the misfit alone, stopped at the noise level.
    step : The step rule: of the inner solves ("cg" by default), or of the descent ("lsd" by default).
    nonnegative : Keep u ≥ 0. It sharpens sparse objects on a black ground.
    beta, gamma : Fix β, or the penalty's scale γ, in the image's units.
    tol : Stop when a step's RMS change is below `tol` times the result's standard deviation; 0.02 by default.
    max_iter : The most outer steps. Running out of them warns with `inverse.ConvergenceWarning`.
    channel_axis : The colour axis, or None. By default a last axis of length 3 or 4 is colour.
    spacing : The distance between samples along each axis of space.
    mask : True where a pixel is to be ignored and left as it is. NaN and infinity are masked anyway.
    rng : The seed of random step rules.
    callback : Called with an `inverse.descent.State` after each outer step.
    full_output : Return a `Report` as well.
    """
    deblurrer = Deblurrer(
        psf,
        real_array("image", image).shape,
        sigma=sigma,
        strength=strength,
        penalty=penalty,
        boundary=boundary,
        method=method,
        step=step,
        nonnegative=nonnegative,
        beta=beta,
        gamma=gamma,
        tol=tol,
        max_iter=max_iter,
        channel_axis=channel_axis,
        spacing=spacing,
    )
    result, report = deblurrer._run(image, mask, rng, callback)
    return (result, report) if full_output else result
