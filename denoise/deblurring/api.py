"""`deblur`, and the `Deblurrer` that it prepares and applies once."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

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
from ..by_axes import Stack, header_for, spacing_for
from ..casting import LOSSES, checked_type
from ..hints import Boundary, DeblurMethod, DeblurOptions, FrameOptions, KeptLabels, PenaltyName
from ..labelled import is_labelled, restore_labelled
from ..noise.model import NoiseModel, checked_sigma
from ..parts import joint_axes
from ..report import Outcome, Report
from ..time_lapse import Frame
from .prepare import prepare
from .psf import axes_of_psf, fitted_to_psf, kernel_for
from .solve import EarlyStop, GradientPrior, solve

METHODS = {"irls": ("cg", 0.02, 100), "descent": ("lsd", 1e-4, 500)}  # the default step, tol and max_iter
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
        penalty: PenaltyName | Penalty = "huber",
        boundary: Boundary = "unknown",
        method: DeblurMethod = "irls",
        step: Step | None = None,
        nonnegative: bool = False,
        beta: float | None = None,
        gamma: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        channel_axis: ChannelAxis = "auto",
        spacing: Sequence[float] | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        self.shape, self._dtype = as_shape(shape), checked_type(dtype)
        self._channel_axis = channel_axis_of(self.shape, channel_axis)
        space = tuple(n for axis, n in enumerate(self.shape) if axis != self._channel_axis)
        self.psf = kernel_for(psf, space)
        usual_step, usual_tol, most_steps = METHODS[choice("method", method, METHODS)]
        step = usual_step if step is None else step
        if method_for(step).direction is Conjugate and method == "descent" and nonnegative:
            raise ValueError(
                "the method 'descent' cannot be nonnegative with the step 'cg'; use 'lsd' or 'sd'"
            )
        if method == "descent" and not (beta is None and gamma is None):
            raise ValueError("beta and gamma have no meaning for the method 'descent', which has no penalty")
        self._blur = Blur(self.psf, space, boundary)
        self._blur.responses(np.dtype(np.float32))
        self._settings = Settings(
            gradient=Gradient(spacing_of(spacing, len(space)), centred=True),
            tol=usual_tol if tol is None else number("tol", tol, zero=True),
            max_iter=most_steps if max_iter is None else count("max_iter", max_iter),
            step=step,
            watched=self._blur.frame,
        )
        self._method, self._sigma, self._nonnegative = method, checked_sigma(sigma), nonnegative
        self._joint = nonnegative or beta is not None  # a bound or one β is for the channels as they are
        penalty, beta = penalty_for(penalty, gamma), None if beta is None else number("beta", beta)
        strength = number("strength", strength, zero=True)
        self._solver = GradientPrior(strength, penalty, beta) if method == "irls" else EarlyStop(strength)

    @overload
    def __call__(
        self, image: ArrayLike, *, full_output: Literal[False] = False, **options: Unpack[FrameOptions]
    ) -> NDArray[Any]: ...
    @overload
    def __call__(
        self, image: ArrayLike, *, full_output: Literal[True], **options: Unpack[FrameOptions]
    ) -> tuple[NDArray[Any], Report]: ...
    @overload
    def __call__(self, image: ArrayLike, *, full_output: bool, **options: Unpack[FrameOptions]) -> Any: ...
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
        return _delivered(*self._run(image, mask, rng, callback), full_output)

    def _run(self, image: Any, mask: Any, rng: Seed, callback: Callback | None) -> tuple[Any, Report]:
        if np.shape(image) != self.shape:
            raise ValueError(f"image has the shape {np.shape(image)}, but this deblurrer is for {self.shape}")
        field = Field(image, self._channel_axis, mask, result_type=self._dtype)
        if not self._solver.strength or (field.is_constant and not (self._nonnegative and field.low < 0)):
            result, outcome = field.unchanged(), Outcome(notes=field.lost_in_cast())
            sigma, noise = float(self._sigma or 0.0), None
        else:
            floor = -field.offset / field.unit if self._nonnegative else None
            settings, prior = replace(self._settings, rng=rng, floor=floor), self._method != "descent"
            seen = prepare(field, self._blur, self._sigma, settings, prior=prior, joint=self._joint)
            result, outcome = solve(seen, field, self._solver, settings, callback)
            sigma, noise = seen.sigma, seen.noise
        step = self._settings.step if isinstance(self._settings.step, str) else "custom"
        return result, outcome.report(self._method, step, sigma, noise)


def _delivered(result: Any, report: Report, full_output: bool) -> Any:
    for note in report.notes:
        if note in LOSSES:
            warnings.warn(note, stacklevel=3)
    if not report.converged and report.reason != Reason.CALLBACK:
        message = f"deblur stopped after {report.iterations} steps without converging: {report.reason}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return (result, report) if full_output else result


@overload
def deblur(
    image: KeptLabels,
    psf: ArrayLike | str,
    *,
    full_output: Literal[False] = False,
    **options: Unpack[DeblurOptions],
) -> KeptLabels: ...  # type: ignore[overload-overlap]
@overload
def deblur(
    image: KeptLabels, psf: ArrayLike | str, *, full_output: Literal[True], **options: Unpack[DeblurOptions]
) -> tuple[KeptLabels, Report]: ...  # type: ignore[overload-overlap]
@overload
def deblur(
    image: ArrayLike,
    psf: ArrayLike | str,
    *,
    full_output: Literal[False] = False,
    **options: Unpack[DeblurOptions],
) -> NDArray[Any]: ...
@overload
def deblur(
    image: ArrayLike, psf: ArrayLike | str, *, full_output: Literal[True], **options: Unpack[DeblurOptions]
) -> tuple[NDArray[Any], Report]: ...
@overload
def deblur(
    image: Any, psf: ArrayLike | str, *, full_output: bool = False, **options: Unpack[DeblurOptions]
) -> Any: ...
def deblur(
    image: Any,
    psf: ArrayLike | str,
    *,
    sigma: float | NoiseModel | None = None,
    strength: float = 1.0,
    penalty: PenaltyName | Penalty = "huber",
    boundary: Boundary = "unknown",
    method: DeblurMethod = "irls",
    step: Step | None = None,
    nonnegative: bool = False,
    beta: float | None = None,
    gamma: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    axes: str | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    mask: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
    full_output: bool = False,
) -> Any:
    """Undo a known blur in a signal, image or volume, with the input's shape, type and units.

    Minimises ½‖psf ∗ u − image‖² + β Σ ρ(|∇u|), with β chosen from the image. For images and the default
    penalty, two last steps smooth along the edges. Integers are rounded and clipped; floats are not clipped.

    Parameters
    ----------
    image : 1 to 3 axes of space, and perhaps one of colour; or a `DataArray`, as for `denoise`.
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
    axes : A letter for each axis, such as "TCZYX", as for `denoise`. A flat PSF works on each slice of Z.
    channel_axis : The colour axis, or None. By default a last axis of length 3 or 4 is colour.
    spacing : The distance between samples along each axis of space.
    mask : True where a pixel is to be ignored and left as it is. NaN and infinity are masked anyway.
    dtype : The result's type, in the image's units. Rounding or clipping that loses signal warns.
    rng : The seed of random step rules.
    callback : Called with an `inverse.descent.State` after each outer step.
    full_output : Return a `Report` as well.
    """
    arguments = dict(locals())
    if is_labelled(image):
        return restore_labelled(deblur, **arguments)
    options = {name: arguments[name] for name in Deblurrer.__init__.__kwdefaults__ or ()}
    if axes is None:
        deblurrer = Deblurrer(psf, real_array("image", image).shape, **options)
        return _delivered(*deblurrer._run(image, mask, rng, callback), full_output)

    image = image if np.ma.isMaskedArray(image) else real_array("image", image)
    header = fitted_to_psf(header_for(image, axes, channel_axis), axes_of_psf(psf))
    options["channel_axis"] = -1 if "S" in header.axes else None
    options["spacing"] = spacing_for(header, axes, spacing)
    deblurrer = Deblurrer(psf, [header.length(axis) for axis in joint_axes(header)], **options)

    def restore(series: str, frame: Frame, callback: Callback | None) -> tuple[Any, Report]:
        return deblurrer._run(frame[0], frame[2], rng, callback)

    stack, in_turn = Stack.of(image, header, mask), isinstance(rng, np.random.Generator)
    return _delivered(*stack.restored(restore, checked_type(dtype), callback, in_turn=in_turn), full_output)
